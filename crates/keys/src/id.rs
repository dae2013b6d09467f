//! Key identifiers.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// What a key is for. The value is the purpose tag (TS 33.179 7.3.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum KeyType {
    /// Group master key: protects a group's speech.
    Gmk = 0,
    /// Private call key: protects the speech between two users.
    Pck = 1,
    /// Client-server key: protects one client's floor messages and RTCP.
    Csk = 2,
    /// Signalling protection key: protects floor messages and RTCP between two servers.
    Spk = 3,
    /// Multicast floor control key: protects floor messages that go by multicast.
    Mkfc = 4,
    /// MBMS subchannel control key: protects the messages that map groups to broadcast bearers.
    Mscck = 5,
    /// Multicast signalling key: takes the place of the MKFC in later releases.
    Musik = 6,
}

impl KeyType {
    /// Every type, in the order of the purpose tags.
    pub const ALL: [Self; 7] = [
        Self::Gmk,
        Self::Pck,
        Self::Csk,
        Self::Spk,
        Self::Mkfc,
        Self::Mscck,
        Self::Musik,
    ];

    /// The name used in JSON and in metric labels.
    pub fn name(self) -> &'static str {
        ["gmk", "pck", "csk", "spk", "mkfc", "mscck", "musik"][self as usize]
    }
}

impl fmt::Display for KeyType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// The id of a key, of a talker's key in a group (GUK-ID), or of a MIKEY crypto session bundle (CSB
/// ID). It has a 4-bit purpose tag and 28 more bits. As text, it is 8 hex digits.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct KeyId(pub u32);

const LOW_28_BITS: u32 = 0x0fff_ffff;

impl KeyId {
    /// An id with the purpose tag of `key_type` and the low 28 of `bits`.
    pub fn new(key_type: KeyType, bits: u32) -> Self {
        Self((key_type as u32) << 28 | bits & LOW_28_BITS)
    }

    /// The type that the purpose tag names, if it is an assigned one.
    pub fn key_type(self) -> Option<KeyType> {
        KeyType::ALL.get((self.0 >> 28) as usize).copied()
    }

    /// Turns a GMK-ID into a user's GUK-ID, and back.
    pub fn salted(self, salt: UserSalt) -> Self {
        Self(self.0 ^ salt.0)
    }

    /// The salt that turns this GMK-ID into `guk_id`, unless their purpose tags differ.
    pub fn salt_of(self, guk_id: Self) -> Option<UserSalt> {
        let bits = self.0 ^ guk_id.0;
        (bits <= LOW_28_BITS).then_some(UserSalt(bits))
    }

    pub fn to_bytes(self) -> [u8; 4] {
        self.0.to_be_bytes()
    }

    pub fn from_bytes(bytes: [u8; 4]) -> Self {
        Self(u32::from_be_bytes(bytes))
    }
}

/// The error for text that is not a key id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a key id is 8 hex digits")]
pub struct InvalidKeyId;

impl FromStr for KeyId {
    type Err = InvalidKeyId;

    fn from_str(text: &str) -> Result<Self, InvalidKeyId> {
        let mut bytes = [0; 4];
        crate::hex_text::decode_to_slice(text, &mut bytes).map_err(|_| InvalidKeyId)?;
        Ok(Self::from_bytes(bytes))
    }
}

impl TryFrom<String> for KeyId {
    type Error = InvalidKeyId;

    fn try_from(text: String) -> Result<Self, InvalidKeyId> {
        text.parse()
    }
}

impl From<KeyId> for String {
    fn from(id: KeyId) -> Self {
        id.to_string()
    }
}

impl fmt::Display for KeyId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08x}", self.0)
    }
}

impl fmt::Debug for KeyId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "KeyId({self})")
    }
}

/// The 28 bits that set one user's GUK-ID apart from the GMK-ID (TS 33.179 F.1.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct UserSalt(u32);

impl UserSalt {
    /// Keeps the low 28 of `bits`.
    pub fn new(bits: u32) -> Self {
        Self(bits & LOW_28_BITS)
    }
}

/// MIKEY crypto session id: an input of the key derivation, so both ends must agree on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct CsId(pub u8);

impl CsId {
    /// MCPTT group media (TS 33.180 table E.1.3-1).
    pub const GROUP: Self = Self(4);
    /// What the caller of a private call sends.
    pub const PRIVATE_INITIATOR: Self = Self(0);
    /// What the called user sends.
    pub const PRIVATE_RECEIVER: Self = Self(1);
    /// SRTCP under a CSK.
    pub const CSK: Self = Self(6);
    /// SRTCP under a MuSiK.
    pub const MUSIK: Self = Self(7);
}
