//! Keys in SDP: `a=crypto` (RFC 4568, RFC 7714 §14.1) and `a=key-mgmt` (RFC 4567).

use std::fmt;

use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_STANDARD_NO_PAD};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use crate::Error;
use crate::error::quote;
use crate::lines::Line;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Suite {
    AeadAes128Gcm,
    AeadAes256Gcm,
    AesCm128HmacSha1_80,
    AesCm128HmacSha1_32,
}

impl Suite {
    const ALL: [Self; 4] = [
        Self::AeadAes128Gcm,
        Self::AeadAes256Gcm,
        Self::AesCm128HmacSha1_80,
        Self::AesCm128HmacSha1_32,
    ];

    /// As registered with IANA.
    pub fn name(self) -> &'static str {
        match self {
            Self::AeadAes128Gcm => "AEAD_AES_128_GCM",
            Self::AeadAes256Gcm => "AEAD_AES_256_GCM",
            Self::AesCm128HmacSha1_80 => "AES_CM_128_HMAC_SHA1_80",
            Self::AesCm128HmacSha1_32 => "AES_CM_128_HMAC_SHA1_32",
        }
    }

    /// In any case.
    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL
            .into_iter()
            .find(|suite| suite.name().eq_ignore_ascii_case(name))
    }

    /// Of the master key and the master salt together, in bytes.
    pub fn key_length(self) -> usize {
        match self {
            Self::AeadAes128Gcm => 16 + 12,
            Self::AeadAes256Gcm => 32 + 12,
            Self::AesCm128HmacSha1_80 | Self::AesCm128HmacSha1_32 => 16 + 14,
        }
    }
}

/// A master key and then its salt. Wiped on drop, compared in constant time, never printed.
#[derive(Clone)]
pub struct SrtpKey {
    suite: Suite,
    bytes: Zeroizing<Vec<u8>>,
}

impl SrtpKey {
    /// `None` unless the length is [`Suite::key_length`].
    pub fn new(suite: Suite, key_and_salt: &[u8]) -> Option<Self> {
        (key_and_salt.len() == suite.key_length()).then(|| Self {
            suite,
            bytes: Zeroizing::new(key_and_salt.to_vec()),
        })
    }

    pub fn suite(&self) -> Suite {
        self.suite
    }

    pub fn expose(&self) -> &[u8] {
        &self.bytes
    }

    pub(crate) fn to_base64(&self) -> Zeroizing<String> {
        Zeroizing::new(BASE64_STANDARD.encode(self.expose()))
    }
}

impl PartialEq for SrtpKey {
    fn eq(&self, other: &Self) -> bool {
        self.suite == other.suite && self.expose().ct_eq(other.expose()).into()
    }
}

impl Eq for SrtpKey {}

impl fmt::Debug for SrtpKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SrtpKey({}, ..)", self.suite.name())
    }
}

/// One `a=crypto` line: the key that its writer sends under.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Crypto {
    pub tag: u32,
    pub key: SrtpKey,
}

impl Crypto {
    /// In a malformed line any word may be the key, so only what looks like a name is quoted.
    pub(crate) fn read(line: Line) -> Result<Self, Error> {
        let mut words = line.value.split_whitespace();
        let (Some(Ok(tag)), Some(suite), Some(keys)) =
            (words.next().map(str::parse), words.next(), words.next())
        else {
            return Err(line.invalid("a=crypto needs a tag, a suite and a key"));
        };
        let suite = Suite::from_name(suite)
            .ok_or_else(|| line.unsupported(&format!("the SRTP suite{}", name(suite))))?;
        // WSH is a hint, and a leading hyphen marks a parameter as optional (§6.3.6, §6.3.7).
        if let Some(word) = words.find(|word| !word.starts_with('-') && !word.starts_with("WSH=")) {
            return Err(line.unsupported(&format!("the a=crypto session parameter{}", name(word))));
        }
        Ok(Self {
            tag,
            key: read_key(line, suite, keys)?,
        })
    }
}

/// The word up to any `=`, as an aside, if it has the look of a registered name.
fn name(word: &str) -> String {
    let name = word.split('=').next().unwrap_or_default();
    let registered = name
        .bytes()
        .all(|b| b.is_ascii_uppercase() || b.is_ascii_digit() || b == b'_');
    if registered && name.len() < 32 {
        format!(" {name}")
    } else {
        String::new()
    }
}

/// A lifetime is accepted: it binds the sender, who must offer a new key in time.
fn read_key(line: Line, suite: Suite, keys: &str) -> Result<SrtpKey, Error> {
    let inline = keys
        .split_once(':')
        .filter(|(method, _)| method.eq_ignore_ascii_case("inline"));
    let (_, info) =
        inline.ok_or_else(|| line.unsupported("an a=crypto key method other than inline"))?;
    let info = info.trim_end_matches(';');
    if info.contains(';') {
        return Err(line.unsupported("more than one key in a=crypto"));
    }
    if info.contains(':') {
        return Err(line.unsupported("an MKI in a=crypto"));
    }
    let bytes = decode_base64(info.split('|').next().unwrap_or_default());
    let bytes = bytes.ok_or_else(|| line.invalid("the a=crypto key is not base64"))?;
    SrtpKey::new(suite, &bytes).ok_or_else(|| {
        let (found, name, length) = (bytes.len(), suite.name(), suite.key_length());
        line.invalid(format!(
            "the a=crypto key and salt have {found} bytes, and {name} needs {length}"
        ))
    })
}

/// The message of an `a=key-mgmt` line.
pub(crate) fn read_mikey(line: Line) -> Result<Vec<u8>, Error> {
    let mut words = line.value.split_whitespace();
    let protocol = words.next().unwrap_or_default();
    if !protocol.eq_ignore_ascii_case("mikey") {
        return Err(line.unsupported(&format!("the key management protocol {}", quote(protocol))));
    }
    let message = decode_base64(&words.collect::<String>()).filter(|message| !message.is_empty());
    Ok(message
        .ok_or_else(|| line.invalid("the MIKEY message is empty or not base64"))?
        .to_vec())
}

/// With or without padding.
fn decode_base64(text: &str) -> Option<Zeroizing<Vec<u8>>> {
    let mut bytes = Zeroizing::new(Vec::new());
    BASE64_STANDARD_NO_PAD
        .decode_vec(text.trim_end_matches('='), &mut bytes)
        .ok()?;
    Some(bytes)
}
