//! Keys.

use mcx_keys::{CsId, KeyId, KeyType, Rand, Tgk};
use mcx_link::{KeyMaterial, KeyTag, UnixMillis, Withdrawn};
use mcx_mikey::Uid;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Uri;

/// A key, or the tombstone that keeps an ended key from coming back.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct KeyRecord {
    pub id: KeyId,
    pub key_type: KeyType,
    /// Wiped when the key ends.
    pub secret: Option<Secret>,
    /// Outlives the secret. Missing if the key was revoked before it was ever held.
    pub tag: Option<KeyTag>,
    pub cs_id: CsId,
    pub origin: Origin,
    /// The owner of a CSK or PCK.
    pub user: Option<Uri>,
    /// The owner, if its message hid it.
    pub hidden_user: Option<HiddenId>,
    pub groups: Vec<Uri>,
    /// Of the keys of one group or user, that with the later `issued` second replaces the
    /// others, and within a second that with the higher `serial`.
    pub issued: UnixMillis,
    pub serial: u64,
    pub received: UnixMillis,
    /// The timestamp of the latest message that carried the key.
    pub signed: Option<UnixMillis>,
    pub activation: UnixMillis,
    /// The activation is yet to be announced.
    pub pending: bool,
    pub expiry: Option<UnixMillis>,
    pub indexes: Option<IndexRange>,
    pub end: Option<End>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Secret {
    pub key: Tgk,
    pub rand: Rand,
}

impl Secret {
    pub fn material(&self, id: KeyId, cs_id: CsId) -> KeyMaterial {
        KeyMaterial::Mikey {
            id,
            key: self.key.clone(),
            rand: self.rand.clone(),
            cs_id,
        }
    }
}

/// How a key came: in a MIKEY message, by `PUT`, or made here.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Origin {
    Mikey,
    Provisioned,
    Generated,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct End {
    pub at: UnixMillis,
    pub why: Withdrawn,
}

/// `retiring`: a successor is active, and this key is accepted until the overlap ends.
/// `expired`: it ran out or was replaced.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum KeyState {
    Pending,
    Active,
    Retiring,
    Expired,
    Revoked,
}

impl KeyState {
    pub const ALL: [Self; 5] = [
        Self::Pending,
        Self::Active,
        Self::Retiring,
        Self::Expired,
        Self::Revoked,
    ];

    pub fn name(self) -> &'static str {
        ["pending", "active", "retiring", "expired", "revoked"][self as usize]
    }
}

/// The SRTCP indexes that the relay may seal with under a key: `start..end`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct IndexRange {
    pub start: u32,
    pub end: u32,
}

impl IndexRange {
    /// SRTCP indexes have 31 bits.
    pub const LIMIT: u32 = 1 << 31;
}

impl KeyRecord {
    /// A key that arrives late takes effect when it arrives, so its predecessor's overlap is whole.
    pub fn effective(&self) -> UnixMillis {
        self.activation.max(self.received)
    }

    /// Whether the key replaces older ones. Once it has taken effect it always does, so that
    /// revoking it cannot bring them back.
    pub fn replaces(&self) -> bool {
        let from = self.effective();
        self.tag.is_some()
            && self.expiry.is_none_or(|expiry| expiry > from)
            && self.end.is_none_or(|end| end.at >= from)
    }

    pub fn is_revoked(&self) -> bool {
        self.end.is_some_and(|end| end.why == Withdrawn::Revoked)
    }

    /// The relay seals SRTCP under every type of key but these two.
    pub fn seals_rtcp(&self) -> bool {
        !matches!(self.key_type, KeyType::Gmk | KeyType::Pck)
    }

    /// The tombstone of this key.
    pub fn ended(&self, at: UnixMillis, why: Withdrawn) -> Self {
        Self {
            secret: None,
            pending: false,
            // Revoking a key that had expired must not make it look as if it had served longer.
            end: Some(End {
                at: self.end.map_or(at, |end| end.at),
                why,
            }),
            ..self.clone()
        }
    }

    pub fn owner(&self) -> Signer {
        Signer {
            uri: self.user.clone(),
            hidden: self.hidden_user.clone(),
        }
    }
}

/// Who signed a message: known by URI, by UID, or both.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Signer {
    pub uri: Option<Uri>,
    pub hidden: Option<HiddenId>,
}

impl Signer {
    pub fn is(&self, uri: &str) -> bool {
        match (&self.uri, &self.hidden) {
            (Some(own), _) => own.as_str() == uri,
            (None, Some(hidden)) => hidden.scheme.uids(uri).any(|uid| uid == hidden.uid),
            (None, None) => false,
        }
    }

    fn uid(&self) -> Option<[u8; 32]> {
        self.hidden.as_ref().map(|hidden| hidden.uid)
    }

    pub fn same_as(&self, other: &Self) -> bool {
        match (&self.uri, &other.uri) {
            (_, Some(uri)) => self.is(uri.as_str()),
            (Some(uri), None) => other.is(uri.as_str()),
            (None, None) => self.uid() == other.uid(),
        }
    }
}

impl std::fmt::Display for Signer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match (&self.uri, &self.hidden) {
            (Some(uri), _) => uri.fmt(f),
            (None, Some(hidden)) => write!(f, "UID {}", hex::encode(hidden.uid)),
            (None, None) => f.write_str("nobody"),
        }
    }
}

/// A user who is known only by a hash (TS 33.179 F.2.1).
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct HiddenId {
    pub uid: [u8; 32],
    pub scheme: UidScheme,
}

/// Everything that goes into a UID beside the user's URI.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct UidScheme {
    pub kms: String,
    pub period: u64,
    pub offset: u64,
    /// The key periods that the signer may have used.
    pub numbers: Vec<u64>,
}

impl UidScheme {
    /// The UID of `uri` in each of the periods. It needs no certificate, since a stored key
    /// outlives the one that verified it.
    pub fn uids(&self, uri: &str) -> impl Iterator<Item = [u8; 32]> {
        let uid = move |&number| Uid::derive(uri, &self.kms, self.period, self.offset, number).0;
        self.numbers.iter().map(uid)
    }
}
