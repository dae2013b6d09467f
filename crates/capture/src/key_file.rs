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
use mcx_keys::{CsId, Rand};
use mcx_srtp::MasterKey;
use zeroize::Zeroizing;

use crate::{Key, KeyFileError, Keys};

/// The largest key file, in bytes.
pub const MAX_KEY_FILE_LEN: usize = 1 << 20;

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
        let mut is_empty = true;
        for (line, content) in (1..).zip(text.lines().flat_map(|line| line.split('\r'))) {
            // A file that was put together from several has a byte-order mark for each.
            let words = content.trim_start_matches('\u{feff}').split_whitespace();
            let words: Vec<_> = words.take_while(|word| !word.starts_with('#')).collect();
            is_empty &= words.is_empty();
            self.read_line(&words)
                .map_err(|cause| KeyFileError::Line { line, cause })?;
        }
        if is_empty {
            return Err(KeyFileError::File("the file holds no key or user".into()));
        }
        Ok(())
    }

    fn read_line(&mut self, words: &[&str]) -> Result<(), String> {
        let Some((kind, words)) = words.split_first() else {
            return Ok(());
        };
        let kind = Zeroizing::new(kind.to_ascii_lowercase());
        match (kind.split(':').next().unwrap_or_default(), words) {
            ("key", [id, key, rand, options @ ..]) => {
                self.add_key(mikey_key(id, key, rand, options)?)
            }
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

fn mikey_key(id: &str, key: &str, rand: &str, options: &[&str]) -> Result<Key, String> {
    let rand = Rand::try_from(rand.to_owned());
    let mut key = Key::new(
        id.parse().map_err(text)?,
        key.parse().map_err(text)?,
        rand.map_err(text)?,
    );
    for option in options {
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
