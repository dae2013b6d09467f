//! What an operator's core would offer a sidecar, played by the lab. For tests only.

mod annex_d;
mod files;
pub mod gktp;
mod https;
pub mod kms;

/// Accepts what could be a user's or a group's URI.
fn uri(text: &str) -> Result<String, &'static str> {
    let has_scheme = text
        .split_once(':')
        .is_some_and(|(scheme, rest)| !scheme.is_empty() && !rest.is_empty());
    let is_word = !text.contains(|c: char| c.is_whitespace() || c.is_control());
    match has_scheme && is_word {
        true => Ok(text.into()),
        false => Err("must be a URI such as sip:fire@example.org"),
    }
}
