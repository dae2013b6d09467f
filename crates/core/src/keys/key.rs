//! One key, and what is derived from it.

use std::sync::Arc;

use mcx_keys::{CsId, KeyId, UserSalt};
use mcx_link::{DropReason, KeyContext, KeyMaterial, KeyTag, UnixMillis};
use mcx_srtp::{MasterKey, Mki, Ssrc};

use super::indexes::SendIndexes;
use crate::marks::RecordId;

/// A key that the sidecar handed over, with the times between which it serves.
pub(crate) struct Key {
    /// `None` for a gateway's key, which no MKI names.
    pub id: Option<KeyId>,
    pub tag: KeyTag,
    accept_from: UnixMillis,
    pub(super) active_from: UnixMillis,
    until: UnixMillis,
    material: KeyMaterial,
    pub indexes: Arc<SendIndexes>,
}

/// Names one master key without holding it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Derivation {
    pub tag: KeyTag,
    pub key_id: Option<KeyId>,
    pub cs_id: CsId,
    /// Present for a GMK.
    pub salt: Option<UserSalt>,
}

impl Key {
    pub(super) fn new(context: &KeyContext, tag: KeyTag, indexes: Arc<SendIndexes>) -> Self {
        Self {
            id: match context.material {
                KeyMaterial::Mikey { id, .. } => Some(id),
                KeyMaterial::Master(_) => None,
            },
            tag,
            accept_from: context.accept_from,
            active_from: context.active_from,
            until: context.until.unwrap_or(UnixMillis::MAX),
            material: context.material.clone(),
            indexes,
        }
    }

    pub(super) fn check_accepted(&self, now: UnixMillis) -> Result<(), DropReason> {
        if now >= self.until {
            Err(DropReason::KeyExpired)
        } else if now < self.accept_from {
            Err(DropReason::KeyNotActive)
        } else {
            Ok(())
        }
    }

    pub(super) fn is_active(&self, now: UnixMillis) -> bool {
        (self.active_from..self.until).contains(&now)
    }

    /// An SSRC that no relay has made up under this key before. It is a permutation of one of the
    /// key's reserved SRTCP indexes, which are handed out only once, so it needs the key to have some.
    pub fn unused_ssrc(&self) -> Option<Ssrc> {
        let mixed = (self.indexes.take_spare()? ^ self.tag.0 as u32).wrapping_mul(0x9e37_79b1);
        Some(Ssrc(mixed ^ mixed >> 15))
    }

    /// The note that the marks may lack indexes which were used under this key.
    pub fn lost_records_note(&self) -> RecordId {
        RecordId::new(&[b"lost records", &self.tag.0.to_be_bytes()])
    }

    pub fn user_salt(&self, user: &str) -> Option<UserSalt> {
        match &self.material {
            KeyMaterial::Mikey { key, .. } => Some(mcx_keys::user_salt(key, user)),
            KeyMaterial::Master(_) => None,
        }
    }

    /// `cs_id` overrides the key's own, for a direction of a private call.
    pub fn derivation(&self, cs_id: Option<CsId>, salt: Option<UserSalt>) -> Derivation {
        let own = match self.material {
            KeyMaterial::Mikey { cs_id, .. } => cs_id,
            KeyMaterial::Master(_) => CsId(0),
        };
        Derivation {
            tag: self.tag,
            key_id: self.id,
            cs_id: cs_id.unwrap_or(own),
            salt,
        }
    }

    pub fn master(&self, derivation: Derivation) -> MasterKey {
        match &self.material {
            KeyMaterial::Mikey { id, key, rand, .. } => {
                let csb_id = derivation.csb_id().unwrap_or(*id);
                let keys = mcx_keys::master_keys(key, derivation.cs_id, csb_id, rand);
                MasterKey::aes_128_gcm(&keys.key, &keys.salt)
            }
            KeyMaterial::Master(master) => master.clone(),
        }
    }
}

impl Derivation {
    /// The longest MKI; a framing cuts it to its own length.
    pub fn mki(self) -> Mki {
        match (self.key_id, self.salt) {
            (Some(id), Some(salt)) => Mki::long(id.to_bytes(), id.salted(salt).to_bytes()),
            (Some(id), None) => Mki::short(id.to_bytes()),
            (None, _) => Mki::NONE,
        }
    }

    /// The record of all SRTP indexes that anybody has used with this master key and `ssrc`.
    pub fn nonces(self, ssrc: Ssrc) -> RecordId {
        let csb_id = self.csb_id().map_or([0; 4], KeyId::to_bytes);
        RecordId::new(&[
            b"srtp",
            &self.tag.0.to_be_bytes(),
            &[self.cs_id.0],
            &csb_id,
            &ssrc.0.to_be_bytes(),
        ])
    }

    fn csb_id(self) -> Option<KeyId> {
        self.key_id
            .map(|id| self.salt.map_or(id, |salt| id.salted(salt)))
    }
}
