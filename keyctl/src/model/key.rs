//! Keys.

use mcx_keys::{CsId, KeyId, KeyType, Rand, Tgk};
use mcx_link::{KeyMaterial, KeyTag, UnixMillis, Withdrawn};
use mcx_mikey::Uid;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Uri;
use crate::time::DAY;

/// A key, or the tombstone that keeps an ended key from coming back.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct KeyRecord {
    /// Names the record. It is the key's id, unless there is a `shared_id`.
    pub id: KeyId,
    /// The id of a CSK that came while another user's key had that id. Clients draw their ids at
    /// random, so that is common in a large system.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub shared_id: Option<KeyId>,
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
    /// others, and within a second that with the higher `serial`. It starts as
    /// [`Self::stated_time`], and is raised where a wrong clock would put the key too low.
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
    /// A leg has named this CSK by its id, so it belongs to one of its user's several devices.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_device_key: bool,
    /// On a tombstone: what is left of the older tombstones that it stands for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub forgotten: Option<Box<Forgotten>>,
}

/// Enough of some purged tombstones to keep their keys from coming back.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Forgotten {
    /// Their messages were signed, and their keys activated, no later than this.
    pub horizon: UnixMillis,
    /// The fingerprints of those that were revoked.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[serde(with = "packed")]
    pub revoked: Vec<KeyTag>,
    /// The fingerprints of the others whose reserved SRTCP indexes are no longer known.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[serde(with = "packed")]
    pub spent: Vec<KeyTag>,
}

/// The stored form of a list of key fingerprints: their bytes in one base64 string.
///
/// These are all that a store keeps for good, and as JSON numbers they would take twice the room.
mod packed {
    use base64::prelude::{BASE64_STANDARD_NO_PAD, Engine};
    use mcx_link::KeyTag;
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(tags: &[KeyTag], serializer: S) -> Result<S::Ok, S::Error> {
        let bytes: Vec<_> = tags.iter().flat_map(|tag| tag.0.to_be_bytes()).collect();
        serializer.serialize_str(&BASE64_STANDARD_NO_PAD.encode(bytes))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Vec<KeyTag>, D::Error> {
        let text = String::deserialize(deserializer)?;
        let bytes = BASE64_STANDARD_NO_PAD.decode(text).map_err(Error::custom)?;
        let (whole, []) = bytes.as_chunks() else {
            return Err(Error::custom("a fingerprint is cut short"));
        };
        let tag = |bytes: &[u8; 8]| KeyTag(u64::from_be_bytes(*bytes));
        Ok(whole.iter().map(tag).collect())
    }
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
    /// Below the indexes that a key usually has, and far above those that a peer reaches. It is
    /// kept for a key whose usual ones were wasted.
    pub const SPARE: Self = Self {
        start: 1 << 29,
        end: 1 << 30,
    };
}

impl KeyRecord {
    /// Of a PCK whose message gives no expiry. Nothing else would ever wipe it.
    pub const PCK_LIFE: u64 = DAY;

    /// The id that packets and messages name the key by.
    pub fn key_id(&self) -> KeyId {
        self.shared_id.unwrap_or(self.id)
    }

    /// The key's place among its group's or user's, as its sender gave it.
    pub fn stated_time(&self) -> UnixMillis {
        match self.key_type {
            KeyType::Csk => self.signed.unwrap_or(self.activation),
            _ => self.activation,
        }
    }

    /// The later of the activation and the timestamp of the key's message.
    pub fn message_time(&self) -> UnixMillis {
        self.activation.max(self.signed.unwrap_or(0))
    }

    /// Whether the key was wiped for a time that has not come by `now`, as under a wrong clock.
    pub fn was_wiped_early(&self, now: UnixMillis) -> bool {
        !self.is_revoked() && self.end.is_some_and(|end| end.at > now)
    }

    /// Whether the expiry is only our own default for a PCK.
    pub fn has_default_expiry(&self) -> bool {
        (self.key_type, self.origin) == (KeyType::Pck, Origin::Mikey)
            && self.expiry == Some(self.received + Self::PCK_LIFE)
    }

    /// The expiry that holds even while a leg names the key.
    pub fn stated_expiry(&self) -> Option<UnixMillis> {
        if self.has_default_expiry() {
            None
        } else {
            self.expiry
        }
    }

    /// Any user can send a CSK or PCK. The other types come from servers.
    pub fn is_personal(&self) -> bool {
        matches!(self.key_type, KeyType::Csk | KeyType::Pck)
    }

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
            (Some(own), _) => own.is(uri),
            (None, Some(hidden)) => uri.parse().is_ok_and(|uri| hidden.spelling(&uri).is_some()),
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

impl HiddenId {
    /// The spelling of `user` that this is the hash of, if there is one.
    pub fn spelling(&self, user: &Uri) -> Option<Uri> {
        let is_hashed = |uri: &Uri| self.scheme.uids(uri.as_str()).any(|uid| uid == self.uid);
        user.spellings().into_iter().find(is_hashed)
    }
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
