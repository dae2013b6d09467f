//! A key as its owner has it.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering};

use mcx_keys::{CsId, KeyId, KeyType, Rand, Tgk, guk_id, master_keys};
use mcx_srtp::{MasterKey, Mki};

use crate::protection::{FloorKey, MediaKey};

/// Counted rather than drawn: among 100,000 random ids of 28 bits some would be equal.
static NEXT_ID: LazyLock<AtomicU32> = LazyLock::new(|| AtomicU32::new(rand::random()));

/// A GMK, CSK or other key, with the RAND of the message that carries it.
#[derive(Clone, Debug)]
pub struct Key {
    pub id: KeyId,
    pub secret: Tgk,
    pub rand: Rand,
}

impl Key {
    /// A fresh key, with an id that this process has not used before.
    pub fn random(key_type: KeyType) -> Self {
        Self {
            id: KeyId::new(key_type, NEXT_ID.fetch_add(1, Ordering::Relaxed)),
            secret: Tgk::new(rand::random()),
            rand: rand::random::<[u8; 16]>().into(),
        }
    }

    /// How the speech of `talker` is protected under this GMK, with the default framing.
    pub fn media_key(&self, talker: &str) -> MediaKey {
        let guk_id = guk_id(&self.secret, self.id, talker);
        let mki = Mki::long(self.id.to_bytes(), guk_id.to_bytes());
        MediaKey::new(&self.master(CsId::GROUP, guk_id), mki, 1)
    }

    pub(crate) fn floor_key(&self) -> FloorKey {
        let mki = Mki::short(self.id.to_bytes());
        FloorKey::new(&self.master(CsId::CSK, self.id), mki)
    }

    fn master(&self, cs_id: CsId, csb_id: KeyId) -> MasterKey {
        let keys = master_keys(&self.secret, cs_id, csb_id, &self.rand);
        MasterKey::aes_128_gcm(&keys.key, &keys.salt)
    }
}
