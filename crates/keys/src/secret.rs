//! The two inputs from which every SRTP key is derived.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use crate::hex_text;

/// Why a key or RAND was refused. It never repeats the rejected text, which may be most of a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidSecret {
    #[error("a key is 16 bytes (32 hex digits)")]
    Key,
    #[error("a RAND is 1 to 255 bytes, in hex")]
    Rand,
}

/// A GMK, PCK, CSK, SPK, MKFC, MSCCK or MuSiK: MIKEY's traffic generating key.
///
/// Wiped on drop, compared in constant time, and never printed. Serialising it gives
/// the key in hex, which is for the link and for encrypted storage only.
#[derive(Clone)]
pub struct Tgk(Zeroizing<[u8; 16]>);

impl Tgk {
    pub fn new(bytes: [u8; 16]) -> Self {
        Self(Zeroizing::new(bytes))
    }

    pub fn expose(&self) -> &[u8; 16] {
        &self.0
    }
}

impl PartialEq for Tgk {
    fn eq(&self, other: &Self) -> bool {
        self.0.ct_eq(&*other.0).into()
    }
}

impl Eq for Tgk {}

impl fmt::Debug for Tgk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Tgk(..)")
    }
}

impl FromStr for Tgk {
    type Err = InvalidSecret;

    fn from_str(text: &str) -> Result<Self, InvalidSecret> {
        let mut key = Self::new([0; 16]);
        hex_text::decode_to_slice(text, &mut *key.0).map_err(|_| InvalidSecret::Key)?;
        Ok(key)
    }
}

impl Serialize for Tgk {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&Zeroizing::new(hex::encode(self.expose())))
    }
}

impl<'de> Deserialize<'de> for Tgk {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = Zeroizing::new(String::deserialize(deserializer)?);
        text.parse().map_err(de::Error::custom)
    }
}

/// The RAND of the message that carried a key (RFC 3830 §6.11). It travels in clear.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Rand(Box<[u8]>);

impl Rand {
    pub fn new(bytes: &[u8]) -> Result<Self, InvalidSecret> {
        match bytes.len() {
            1..=255 => Ok(Self(bytes.into())),
            _ => Err(InvalidSecret::Rand),
        }
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl From<[u8; 16]> for Rand {
    fn from(bytes: [u8; 16]) -> Self {
        Self(bytes.into())
    }
}

impl TryFrom<String> for Rand {
    type Error = InvalidSecret;

    fn try_from(text: String) -> Result<Self, InvalidSecret> {
        Self::new(&hex_text::decode(&text).map_err(|_| InvalidSecret::Rand)?)
    }
}

impl From<Rand> for String {
    fn from(rand: Rand) -> Self {
        hex::encode(rand.0)
    }
}
