//! The forms in which people and SIP servers hand over a message.

use base64::Engine;
use base64::alphabet;
use base64::engine::general_purpose::STANDARD;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use mcx_keys::hex_text::{self, InvalidHex};

use crate::wire::numbers::VERSION;

/// The longest input that [`decode`] looks at, in bytes.
pub const MAX_INPUT_LEN: usize = 256 * 1024;

const BASE64: GeneralPurpose = GeneralPurpose::new(
    &alphabet::STANDARD,
    GeneralPurposeConfig::new()
        .with_decode_padding_mode(DecodePaddingMode::Indifferent)
        .with_decode_allow_trailing_bits(true),
);

/// Why [`decode`] found no message.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DecodeError {
    #[error("the input is longer than {MAX_INPUT_LEN} bytes")]
    TooLong,
    #[error("the message is empty")]
    Empty,
    #[error("the message in hex has an odd number of digits")]
    OddHex,
    #[error("the a=key-mgmt:mikey line does not hold valid base64")]
    BadAttribute,
    #[error("the a=key-mgmt:mikey lines hold different messages; give one at a time")]
    SeveralMessages,
    #[error("expected a MIKEY message as binary, base64, hex or an a=key-mgmt:mikey line")]
    Unrecognised,
}

/// The binary message in `input`, which is binary, base64, hex, or text with an
/// `a=key-mgmt:mikey` line (RFC 4567), such as a whole SDP. Text may be wrapped and indented,
/// and in UTF-16.
pub fn decode(input: &[u8]) -> Result<Vec<u8>, DecodeError> {
    if input.len() > MAX_INPUT_LEN {
        return Err(DecodeError::TooLong);
    }
    if input.first() == Some(&VERSION) {
        return Ok(input.into());
    }
    let text = as_text(input);
    let text = text.trim_start_matches('\u{feff}');
    let message = match from_attributes(text)? {
        Some(message) => message,
        None => from_bare_text(text)?,
    };
    if message.is_empty() {
        return Err(DecodeError::Empty);
    }
    Ok(message)
}

/// The SDP attribute that carries `message`, without a line ending.
pub fn key_mgmt_line(message: &[u8]) -> String {
    format!("a=key-mgmt:mikey {}", STANDARD.encode(message))
}

/// A message in base64 begins `AQ` or `AR`, so it never passes for hex.
fn from_bare_text(text: &str) -> Result<Vec<u8>, DecodeError> {
    match hex_text::decode(text) {
        Ok(message) => Ok(message.to_vec()),
        Err(InvalidHex::HalfByte) => Err(DecodeError::OddHex),
        Err(_) => match BASE64.decode(text.split_whitespace().collect::<String>()) {
            Ok(message) if message.first() == Some(&VERSION) => Ok(message),
            _ => Err(DecodeError::Unrecognised),
        },
    }
}

/// Reads UTF-16, which its mark or the zero byte of an ASCII character reveals, or else UTF-8.
/// Bad characters are passed over, since other parts of an SDP or SIP body may be in a code page.
fn as_text(input: &[u8]) -> String {
    let code_unit = match input {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => u16::from_be_bytes,
        _ => return String::from_utf8_lossy(input).into_owned(),
    };
    let (pairs, _) = input.as_chunks();
    String::from_utf16_lossy(&pairs.iter().copied().map(code_unit).collect::<Vec<_>>())
}

/// An SDP may repeat one message for each of its media.
fn from_attributes(text: &str) -> Result<Option<Vec<u8>>, DecodeError> {
    let mut found = None;
    let mut lines = text.lines().map(str::trim).peekable();
    while let Some(line) = lines.next() {
        let Some(start) = attribute_value(line) else {
            continue;
        };
        let mut data: String = start.split_whitespace().collect();
        while let Some(more) = lines.next_if(|line| continues(&data, line)) {
            data.push_str(more);
        }
        let message = BASE64.decode(data).map_err(|_| DecodeError::BadAttribute)?;
        if *found.get_or_insert_with(|| message.clone()) != message {
            return Err(DecodeError::SeveralMessages);
        }
    }
    Ok(found)
}

fn attribute_value(line: &str) -> Option<&str> {
    let attribute = after(line, "a=").unwrap_or(line);
    let value = after(after(attribute, "key-mgmt:")?.trim_start(), "mikey")?;
    (value.is_empty() || value.starts_with(char::is_whitespace)).then_some(value)
}

fn after<'a>(text: &'a str, prefix: &str) -> Option<&'a str> {
    let (start, rest) = text.split_at_checked(prefix.len())?;
    start.eq_ignore_ascii_case(prefix).then_some(rest)
}

/// Whether `line` is more of the base64 in `data`, rather than the next line of the SDP.
fn continues(data: &str, line: &str) -> bool {
    let digits = line.trim_end_matches('=');
    let is_digit = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'+' || byte == b'/';
    // "s=" could be either; it is base64 if it needs the padding.
    let padded_too_soon = digits.len() < line.len() && (data.len() + digits.len()) % 4 < 2;
    let after_padding = data.ends_with('=') && !digits.is_empty();
    !line.is_empty() && digits.bytes().all(is_digit) && !padded_too_soon && !after_padding
}
