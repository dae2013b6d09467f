//! The key file: one key or user on each line.
//!
//! ```text
//! key KEY-ID KEY RAND [user=URI] [cs_id=N]
//! gateway SUITE BASE64
//! a=crypto:1 SUITE inline:BASE64
//! user URI
//! ```

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use mcx_keys::hex_text::{self, InvalidHex};
use mcx_keys::{CsId, Rand};
use mcx_srtp::MasterKey;
use zeroize::Zeroizing;

use crate::{Key, KeyFileError, Keys};

/// The largest key file, in bytes.
pub const MAX_KEY_FILE_LEN: usize = 1 << 20;
const ID_DIGITS: usize = 8;
const KEY_DIGITS: usize = 32;
/// RFC 3830 §6.11 asks for at least 16 bytes.
const USUAL_RAND_DIGITS: usize = 32;

impl Keys {
    /// Adds the keys and users of a key file, in UTF-8 or UTF-16.
    pub fn read(&mut self, file: &[u8]) -> Result<(), KeyFileError> {
        if file.len() > MAX_KEY_FILE_LEN {
            return Err(KeyFileError::File(format!(
                "the file is over the limit of {MAX_KEY_FILE_LEN} bytes"
            )));
        }
        let text = mcx_documents::decode_text(file)
            .map_err(|error| KeyFileError::File(error.to_string()))?;
        let text = Zeroizing::new(text.into_owned());
        let entries = entries(&text);
        if entries.is_empty() {
            return Err(KeyFileError::File("the file holds no key or user".into()));
        }
        entries.into_iter().try_for_each(|Entry { line, words }| {
            (self.read_line(&words)).map_err(|cause| KeyFileError::Line { line, cause })
        })
    }

    fn read_line(&mut self, words: &[&str]) -> Result<(), String> {
        let Some((kind, words)) = words.split_first() else {
            return Ok(());
        };
        let kind = Zeroizing::new(kind.to_ascii_lowercase());
        match (kind.split(':').next().unwrap_or_default(), words) {
            ("key", [_, _, _, ..]) => self.add_key(mikey_key(words)?),
            ("key", _) => return Err("write `key KEY-ID KEY RAND`, all three in hex".into()),
            ("gateway", [suite, key]) | ("a=crypto", [suite, key, ..]) => {
                self.gateways.push(master_key(suite, key)?)
            }
            ("gateway" | "a=crypto", _) => return Err("write `gateway SUITE BASE64`".into()),
            ("user", [uri]) => self.add_user(uri),
            ("user", _) => return Err("write `user URI`, one on each line".into()),
            _ => {
                return Err(
                    "a line begins with `key`, `gateway`, `a=crypto`, `user` or `#`".into(),
                );
            }
        }
        Ok(())
    }
}

fn text(error: impl ToString) -> String {
    error.to_string()
}

/// The words of one line, with those of the lines that continue it.
struct Entry<'a> {
    line: usize,
    words: Vec<&'a str>,
}

/// A line that begins with hex continues a `key` whose RAND is not yet of the usual length.
fn entries(text: &str) -> Vec<Entry<'_>> {
    let mut entries: Vec<Entry> = Vec::new();
    for (line, content) in (1..).zip(text.lines().flat_map(|line| line.split('\r'))) {
        // A file that was put together from several has a byte-order mark for each.
        let words = content.trim_start_matches('\u{feff}').split_whitespace();
        let words: Vec<_> = words.take_while(|word| !word.starts_with('#')).collect();
        let Some(first) = words.first() else {
            continue;
        };
        match entries.last_mut() {
            Some(last) if digits(first).is_some() && is_unfinished_key(&last.words) => {
                last.words.extend(words);
            }
            _ => entries.push(Entry { line, words }),
        }
    }
    entries
}

fn is_unfinished_key(words: &[&str]) -> bool {
    let count: Option<usize> = words[1..].iter().map(|word| digits(word)).sum();
    words[0].eq_ignore_ascii_case("key")
        && count.is_some_and(|count| count < ID_DIGITS + KEY_DIGITS + USUAL_RAND_DIGITS)
}

/// How many digits a word has, if it is hex.
fn digits(word: &str) -> Option<usize> {
    if hex_text::decode(word).err() == Some(InvalidHex::Character) {
        return None;
    }
    let prefixes = word.matches(['x', 'X']).count();
    Some(word.bytes().filter(u8::is_ascii_hexdigit).count() - prefixes)
}

/// Takes one value off the front of `words`: those that have `wanted` digits together, or else one.
fn take_value(words: &mut &[&str], wanted: usize) -> Zeroizing<String> {
    let mut counts = words.iter().scan(0, |count, word| {
        *count += digits(word)?;
        Some(*count)
    });
    let len = counts
        .position(|count| count == wanted)
        .map_or(1, |at| at + 1);
    let (value, rest) = words.split_at(len.min(words.len()));
    *words = rest;
    Zeroizing::new(value.join(" "))
}

/// Each of the three values may have blanks in it, so their lengths tell where they end.
fn mikey_key(mut words: &[&str]) -> Result<Key, String> {
    let id = take_value(&mut words, ID_DIGITS);
    let key = take_value(&mut words, KEY_DIGITS);
    let remaining: usize = words.iter().map_while(|word| digits(word)).sum();
    let rand = take_value(&mut words, remaining.max(USUAL_RAND_DIGITS));
    let mut key = Key::new(
        id.parse().map_err(text)?,
        key.parse().map_err(text)?,
        Rand::try_from(rand.to_string()).map_err(text)?,
    );
    for option in words {
        match option.split_once('=') {
            Some(("user", uri)) => key.user = Some(uri.into()),
            Some(("cs_id", number)) => {
                key.cs_id = Some(CsId(
                    number
                        .parse()
                        .map_err(|_| "cs_id is a number from 0 to 255")?,
                ))
            }
            _ => return Err("only `user=URI` and `cs_id=N` may follow the RAND".into()),
        }
    }
    Ok(key)
}

/// A lifetime and an MKI may follow the key, as in SDP (RFC 4568 §6.1).
fn master_key(suite: &str, key: &str) -> Result<MasterKey, String> {
    let suite = suite.to_ascii_uppercase().parse().map_err(text)?;
    let key = key.strip_prefix("inline:").unwrap_or(key);
    let key = key
        .split('|')
        .next()
        .unwrap_or_default()
        .trim_end_matches('=');
    let bytes = STANDARD_NO_PAD
        .decode(key)
        .map_err(|_| "a gateway's key and salt are written in base64")?;
    MasterKey::new(suite, &Zeroizing::new(bytes)).map_err(text)
}
