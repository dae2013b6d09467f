//! Turns the bytes of a file into text.

use std::borrow::Cow;

use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use zeroize::Zeroizing;

use crate::{Error, ErrorKind};

/// Reads UTF-8 or UTF-16, with or without a byte-order mark, which is left out.
///
/// Anything else is refused, since a code page could only be guessed. UTF-8 is borrowed and
/// UTF-16 is decoded into one allocation, so wiping the input and the result leaves no copy.
pub fn decode_text(bytes: &[u8]) -> Result<Cow<'_, str>, Error> {
    let (encoding, body) = marked_encoding(bytes)?.unwrap_or((UTF_8, bytes));
    decode_as(encoding, body)
}

/// As [`decode_text`], but takes bytes that are not UTF-8 for Latin-1.
///
/// This is for formats such as SDP, in which all that matters is ASCII and only free text, which
/// the caller does not use, may be in a code page.
pub fn decode_text_or_latin1(bytes: &[u8]) -> Result<Cow<'_, str>, Error> {
    let (encoding, body) = marked_encoding(bytes)?.unwrap_or((UTF_8, bytes));
    if encoding == UTF_8 && str::from_utf8(body).is_err() {
        return decode_as(WINDOWS_1252, body);
    }
    decode_as(encoding, body)
}

/// Someone else's text, with escapes for what a terminal would act on or would not show.
///
/// Combining marks, joiners and wide spaces stay, since Thai, Persian and Japanese need them.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            '"' | '\'' | '\\' | '\u{a0}' | '\u{200c}' | '\u{200d}' | '\u{3000}' => {
                shown.push(character);
            }
            // A `str` escapes a combining mark only at its start, and a `char` always.
            _ => shown.extend(format!(" {character}").escape_debug().skip(1)),
        }
    }
    shown
}

/// The encoding that the first bytes reveal, and what follows its mark.
pub(crate) fn marked_encoding(bytes: &[u8]) -> Result<Option<(&'static Encoding, &[u8])>, Error> {
    Ok(match bytes {
        [0xff, 0xfe, 0, 0, ..]
        | [0, 0, 0xfe, 0xff, ..]
        | [1..=255, 0, 0, 0, ..]
        | [0, 0, 0, 1..=255, ..] => {
            return Err(refusal("the text is UTF-32", 1));
        }
        [0xef, 0xbb, 0xbf, body @ ..] => Some((UTF_8, body)),
        [0xff, 0xfe, body @ ..] => Some((UTF_16LE, body)),
        [0xfe, 0xff, body @ ..] => Some((UTF_16BE, body)),
        // Every format that we read begins with an ASCII character.
        [1..=255, 0, ..] => Some((UTF_16LE, bytes)),
        [0, 1..=255, ..] => Some((UTF_16BE, bytes)),
        _ => None,
    })
}

pub(crate) fn decode_as<'a>(
    encoding: &'static Encoding,
    bytes: &'a [u8],
) -> Result<Cow<'a, str>, Error> {
    let text = match str::from_utf8(bytes) {
        Ok(text) if encoding == UTF_8 => Cow::Borrowed(text),
        _ => Cow::Owned(transcode(encoding, bytes)?),
    };
    match text.split_once('\0') {
        Some((before, _)) => Err(refusal("the text holds a NUL byte", last_line(before))),
        None => Ok(text),
    }
}

fn transcode(encoding: &'static Encoding, bytes: &[u8]) -> Result<String, Error> {
    let mut decoder = encoding.new_decoder_without_bom_handling();
    let room = decoder.max_utf8_buffer_length_without_replacement(bytes.len());
    let mut text = Zeroizing::new(String::with_capacity(room.unwrap_or_default()));
    match decoder.decode_to_string_without_replacement(bytes, &mut text, true) {
        (DecoderResult::InputEmpty, _) => Ok(std::mem::take(&mut text)),
        _ => {
            let cause = format!("the text is not valid {}", encoding.name());
            Err(refusal(&cause, last_line(&text)))
        }
    }
}

fn last_line(text: &str) -> usize {
    text.matches('\n').count() + 1
}

fn refusal(cause: &str, line: usize) -> Error {
    Error::new(ErrorKind::Encoding, format!("{cause}; save it as UTF-8")).on_line(line)
}
