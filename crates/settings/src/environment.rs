//! Settings that environment variables give.
//!
//! A variable's text does not say what type it has: `7` may be a number, a name or a list of one.
//! So each possible reading is tried in turn, until the setting takes one.

use std::collections::VecDeque;

use toml::{Table, Value};

use crate::Error;

/// A setting that an environment variable gives in place of the file's.
pub(crate) struct Override {
    name: String,
    /// The sections, and then the key.
    pub keys: Vec<String>,
    /// The readings that have not been refused yet. The first one is applied.
    readings: VecDeque<Value>,
    /// The most telling of the refusals so far.
    refusal: Option<Refusal>,
}

/// Why a setting did not take one reading.
struct Refusal {
    cause: String,
    is_wrong_type: bool,
}

impl Override {
    /// `None` if the variable's name does not begin with `prefix`.
    pub fn new(prefix: &str, name: &str, text: &str) -> Option<Self> {
        let path = name.strip_prefix(prefix)?.strip_prefix("__")?;
        Some(Self {
            name: name.to_owned(),
            keys: path.split("__").map(str::to_ascii_lowercase).collect(),
            readings: readings(text),
            refusal: None,
        })
    }

    pub fn apply(&self, mut table: &mut Table) {
        let (Some((key, sections)), Some(reading)) =
            (self.keys.split_last(), self.readings.front())
        else {
            return;
        };
        for section in sections {
            let value = table.entry(section).or_insert(Value::Boolean(false));
            if !value.is_table() {
                *value = Table::new().into();
            }
            table = value.as_table_mut().expect("made a table just above");
        }
        table.insert(key.clone(), reading.clone());
    }

    /// Drops the reading that was refused for `cause`, and fails if it was the last. The error is
    /// that of the first reading of the right type, since the others only say what type that is.
    pub fn try_next_reading(&mut self, cause: String, is_wrong_type: bool) -> Result<(), Error> {
        let refusal = match self.refusal.take() {
            Some(earlier) if is_wrong_type || !earlier.is_wrong_type => earlier,
            _ => Refusal {
                cause,
                is_wrong_type,
            },
        };
        self.readings.pop_front();
        if self.readings.is_empty() {
            return Err(Error {
                location: self.name.clone(),
                cause: refusal.cause,
            });
        }
        self.refusal = Some(refusal);
        Ok(())
    }
}

/// What `text` may mean, from the most literal reading to the least.
fn readings(text: &str) -> VecDeque<Value> {
    let trimmed = text.trim();
    let mut readings = VecDeque::new();
    readings.extend(trimmed.parse::<Value>().ok());
    readings.extend([text.into(), trimmed.into()]);
    match trimmed.to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => readings.push_back(true.into()),
        "false" | "no" | "off" | "0" => readings.push_back(false.into()),
        _ => {}
    }
    let inside = trimmed
        .strip_prefix('[')
        .and_then(|rest| rest.strip_suffix(']'));
    let list = inside.unwrap_or(trimmed);
    for separators in [&[','][..], &[',', ' ']] {
        let items = list.split(separators).map(str::trim);
        let items: Vec<_> = items.filter(|item| !item.is_empty()).collect();
        let typed = |item: &&str| item.parse().unwrap_or_else(|_| Value::from(*item));
        readings.push_back(Value::Array(items.iter().map(typed).collect()));
        readings.push_back(items.into());
    }
    readings
}
