//! Strict JSON, with errors that name the field and never repeat its value.

use std::collections::HashSet;
use std::fmt;

use serde::de::{self, DeserializeOwned, Visitor};
use serde::{Deserialize, Deserializer};
use zeroize::Zeroizing;

use crate::problem::{Cause, Problem};

/// Reads an object in which no name is repeated, in UTF-8 or UTF-16.
pub fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Problem> {
    let text = mcx_documents::decode_text(bytes)
        .map_err(|error| Cause::Malformed.because(format_args!("the body is not JSON: {error}")))?;
    let text = Zeroizing::new(text.into_owned());
    let bytes = text.as_bytes();
    let mut check = serde_json::Deserializer::from_slice(bytes);
    let Unrepeated = convert(&mut check)?;
    check.end().map_err(not_json)?;
    if !bytes.trim_ascii_start().starts_with(b"{") {
        return Err(Cause::Invalid.because("the body must be a JSON object"));
    }
    convert(&mut serde_json::Deserializer::from_slice(bytes))
}

pub fn convert<'de, T: Deserialize<'de>>(
    json: impl Deserializer<'de, Error = serde_json::Error>,
) -> Result<T, Problem> {
    serde_path_to_error::deserialize(json).map_err(|error| {
        if !error.inner().is_data() {
            return not_json(error.into_inner());
        }
        let text = error.inner().to_string();
        let text = match error.inner().line() {
            0 => &text,
            _ => text
                .rsplit_once(" at line ")
                .map_or(&*text, |(text, _)| text),
        };
        field_problem(error.path(), text)
    })
}

fn not_json(error: serde_json::Error) -> Problem {
    Cause::Malformed.because(format_args!("the body is not JSON: {error}"))
}

/// Turns one of serde's messages into a problem.
fn field_problem(path: &serde_path_to_error::Path, message: &str) -> Problem {
    let mut problem = Cause::Invalid.because(mcx_settings::with_range(without_value(message)));
    // These two are raised by the object, so the path stops short of the field.
    let named = ["missing field `", "duplicate field `"]
        .iter()
        .find_map(|prefix| message.strip_prefix(prefix)?.strip_suffix('`'));
    if let Some(field) = named {
        problem = problem.within(field);
    }
    match path.iter().next() {
        Some(_) => problem.within(&path.to_string()),
        None => problem,
    }
}

/// A value in the wrong place may well be a key.
fn without_value(message: &str) -> &str {
    let quotes_value = ["invalid type", "invalid value", "unknown variant"]
        .iter()
        .any(|prefix| message.starts_with(prefix));
    match message.rfind(", expected ") {
        Some(at) if quotes_value => &message[at + 2..],
        None if quotes_value => "this value is not allowed",
        _ => message,
    }
}

/// Any JSON value whose objects repeat no name. Serde checks that for structs but not for maps.
struct Unrepeated;

impl<'de> Deserialize<'de> for Unrepeated {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self)
    }
}

macro_rules! accept {
    ($($method:ident($($type:ty)?))*) => {$(
        fn $method<E>(self $(, _: $type)?) -> Result<Self, E> {
            Ok(self)
        }
    )*};
}

impl<'de> Visitor<'de> for Unrepeated {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    accept!(visit_unit() visit_bool(bool) visit_i64(i64) visit_u64(u64) visit_f64(f64) visit_str(&str));

    fn visit_seq<A: de::SeqAccess<'de>>(self, mut items: A) -> Result<Self, A::Error> {
        while let Some(Self) = items.next_element()? {}
        Ok(self)
    }

    fn visit_map<A: de::MapAccess<'de>>(self, mut fields: A) -> Result<Self, A::Error> {
        let mut seen = HashSet::new();
        while let Some(name) = fields.next_key::<String>()? {
            if let Some(name) = seen.replace(name) {
                return Err(de::Error::custom(format_args!("duplicate field `{name}`")));
            }
            fields.next_value::<Self>()?;
        }
        Ok(self)
    }
}
