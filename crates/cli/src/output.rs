//! Text for a terminal, and input from one.

use std::io::{self, Read, Write};
use std::path::Path;

use anyhow::ensure;
use serde_json::Value;
use unicode_width::UnicodeWidthStr;
use zeroize::Zeroizing;

pub use mcx_documents::printable as harmless;
use mcx_keyctl::files;

/// A column's heading, and the JSON pointer to its value.
pub type Column = (&'static str, &'static str);

/// A reader that has had enough, such as `head`, is no error.
pub fn print(text: &str) -> anyhow::Result<()> {
    match io::stdout().lock().write_all(text.as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

/// The bytes of a file, or for `-` of the standard input.
pub fn input(path: &Path, limit: usize) -> anyhow::Result<Zeroizing<Vec<u8>>> {
    if path != Path::new("-") {
        return files::read(path, limit);
    }
    let mut bytes = Zeroizing::new(Vec::new());
    io::stdin().take(limit as u64 + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() <= limit, "the input is over {limit} bytes");
    Ok(bytes)
}

pub fn json(value: &Value) -> String {
    format!("{value:#}\n")
}

pub fn table<'a>(columns: &[Column], rows: impl IntoIterator<Item = &'a Value>) -> String {
    let headings = columns.iter().map(|(heading, _)| heading.to_string());
    let cells = |row: &Value| {
        columns
            .iter()
            .map(|(_, at)| cell(row.pointer(at)))
            .collect::<Vec<_>>()
    };
    let lines = std::iter::once(headings.collect()).chain(rows.into_iter().map(cells));
    aligned(&Vec::from_iter(lines))
}

/// One line for each of `fields` that has a value.
pub fn fields(fields: &[Column], value: &Value) -> String {
    let lines = fields
        .iter()
        .map(|(name, at)| vec![name.to_string(), cell(value.pointer(at))]);
    aligned(&lines.filter(|line| line[1] != NOTHING).collect::<Vec<_>>())
}

const NOTHING: &str = "-";

/// Pads by the columns that a terminal gives: two for a CJK character, and none for a Thai vowel mark.
fn aligned(lines: &[Vec<String>]) -> String {
    let width = |column: usize| lines.iter().map(|line| line[column].width()).max();
    let widths: Vec<_> = (0..lines.first().map_or(0, Vec::len))
        .filter_map(width)
        .collect();
    let pad = |line: &Vec<String>| {
        let cells = line.iter().zip(&widths);
        let text: String = cells
            .map(|(cell, width)| format!("{cell}{}  ", " ".repeat(width - cell.width())))
            .collect();
        format!("{}\n", text.trim_end())
    };
    lines.iter().map(pad).collect()
}

pub fn cell(value: Option<&Value>) -> String {
    let parts = match value {
        None | Some(Value::Null) => Vec::new(),
        Some(Value::String(text)) => vec![harmless(text)],
        Some(Value::Array(items)) => items.iter().map(|item| cell(Some(item))).collect(),
        Some(Value::Object(fields)) => {
            let fields = fields.iter().filter(|(_, value)| !value.is_null());
            fields
                .map(|(name, v)| format!("{}={}", harmless(name), cell(Some(v))))
                .collect::<Vec<_>>()
        }
        Some(other) => vec![other.to_string()],
    };
    let text = Some(parts.join(", ")).filter(|text| !text.is_empty());
    text.unwrap_or(NOTHING.into())
}
