//! Encrypts records, each bound to its name, and signs reservations.

use std::path::Path;

use aes_gcm::aead::{Aead, Payload};
use aes_gcm::{Aes256Gcm, KeyInit};
use anyhow::anyhow;
use hmac::{Hmac, Mac};
use sha2::Sha256;
use zeroize::Zeroizing;

use crate::files;

const SALT_LEN: usize = 24;
pub const MAC_LEN: usize = 16;

/// The key under which everything that is stored is encrypted or signed.
pub struct StoreKey(Hmac<Sha256>);

impl StoreKey {
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        let mut key = Zeroizing::new([0; 32]);
        mcx_keys::hex_text::decode_to_slice(&files::read_secret(path)?, &mut *key)
            .map_err(|_| anyhow!("{}: a store key is 64 hex digits", path.display()))?;
        let keyed = Hmac::new_from_slice(&*key).expect("HMAC takes keys of any length");
        Ok(Self(keyed))
    }

    pub fn seal(&self, name: &str, plain: &[u8]) -> Vec<u8> {
        let salt: [u8; SALT_LEN] = rand::random();
        let cipher = self.cipher(&salt);
        let sealed = cipher.encrypt(&Default::default(), payload(name, plain));
        [
            &salt[..],
            &sealed.expect("a record is far below GCM's limit"),
        ]
        .concat()
    }

    pub fn open(&self, name: &str, record: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
        let (salt, sealed) = record.split_first_chunk()?;
        let cipher = self.cipher(salt);
        let plain = cipher.decrypt(&Default::default(), payload(name, sealed));
        plain.ok().map(Zeroizing::new)
    }

    /// For what is no secret but must not be altered. Only the last part may vary in length.
    pub fn sign(&self, parts: &[&[u8]]) -> [u8; MAC_LEN] {
        let mac = self.mac(parts).finalize().into_bytes();
        *mac.first_chunk().expect("32 bytes")
    }

    pub fn verify(&self, parts: &[&[u8]], mac: &[u8; MAC_LEN]) -> bool {
        self.mac(parts).verify_truncated_left(mac).is_ok()
    }

    fn mac(&self, parts: &[&[u8]]) -> Hmac<Sha256> {
        let start = self.0.clone().chain_update("mcx signed");
        parts.iter().fold(start, |mac, part| mac.chain_update(part))
    }

    /// Each write has a key of its own: random nonces under one key are safe for only 2^32
    /// writes, which a busy store makes in weeks.
    fn cipher(&self, salt: &[u8; SALT_LEN]) -> Aes256Gcm {
        let mac = self.0.clone().chain_update("mcx record").chain_update(salt);
        let key: Zeroizing<[u8; 32]> = Zeroizing::new(mac.finalize().into_bytes().into());
        Aes256Gcm::new((&*key).into())
    }
}

fn payload<'a>(name: &'a str, msg: &'a [u8]) -> Payload<'a, 'a> {
    let aad = name.as_bytes();
    Payload { msg, aad }
}
