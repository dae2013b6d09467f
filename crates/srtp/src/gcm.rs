//! AES-GCM, which encrypts and authenticates in one step (RFC 7714).
//!
//! The cipher is `ring`'s, for its speed. This module adds two things that `ring` does not do: it
//! wipes the key, and it leaves a packet intact that fails authentication.

use ring::aead::{AES_128_GCM, AES_256_GCM, Aad, Algorithm, LessSafeKey, Nonce, Tag, UnboundKey};
use zeroize::Zeroizing;

use crate::cipher::{GCM_TAG_LEN, mix};
use crate::{Error, Ssrc, Suite};

/// A payload is copied before it is decrypted, to a space of one of these sizes if it fits.
const SPEECH_LEN: usize = 256;
const LONGEST_ON_STACK: usize = 2048;

/// A session key and its salt.
pub(crate) struct Gcm {
    /// "Less safe" only in that the caller makes the nonces, as SRTP prescribes.
    key: LessSafeKey,
    salt: Zeroizing<[u8; 12]>,
}

impl Gcm {
    pub(crate) fn new(suite: Suite, key: &[u8], salt: &[u8]) -> Self {
        let algorithm = match suite {
            Suite::Aes256Gcm => &AES_256_GCM,
            _ => &AES_128_GCM,
        };
        Self {
            key: expand(algorithm, key),
            salt: Zeroizing::new(salt.try_into().expect("a 12-byte salt")),
        }
    }

    #[inline]
    pub(crate) fn encrypt(
        &self,
        ssrc: Ssrc,
        index: u64,
        aad: &[u8],
        data: &mut [u8],
    ) -> [u8; GCM_TAG_LEN] {
        let tag = (self.key)
            .seal_in_place_separate_tag(self.nonce(ssrc, index), Aad::from(aad), data)
            .expect("a datagram is far below GCM's length limit");
        tag.as_ref().try_into().expect("a 16-byte tag")
    }

    /// Leaves `data` as it was if the tag is wrong, so the caller may try another index.
    #[inline]
    pub(crate) fn decrypt(
        &self,
        ssrc: Ssrc,
        index: u64,
        aad: &[u8],
        data: &mut [u8],
        tag: &[u8],
    ) -> Result<(), Error> {
        let nonce = self.nonce(ssrc, index);
        let tag = Tag::try_from(tag).map_err(|_| Error::Malformed)?;
        let len = data.len();
        let open = |spare: &mut [u8]| {
            spare.copy_from_slice(data);
            (self.key)
                .open_in_place_separate_tag(nonce, Aad::from(aad), tag, data, 0..)
                .map(drop)
                .map_err(|_| {
                    data.copy_from_slice(spare);
                    Error::Authentication
                })
        };
        if len <= SPEECH_LEN {
            open(&mut [0; SPEECH_LEN][..len])
        } else if len <= LONGEST_ON_STACK {
            open(&mut [0; LONGEST_ON_STACK][..len])
        } else {
            open(&mut vec![0; len])
        }
    }

    #[inline]
    fn nonce(&self, ssrc: Ssrc, index: u64) -> Nonce {
        Nonce::assume_unique_for_key(mix(*self.salt, ssrc, index))
    }
}

impl Drop for Gcm {
    /// Overwrites the round keys and the hash key with those of a key of zeros.
    fn drop(&mut self) {
        let algorithm = self.key.algorithm();
        self.key = expand(algorithm, &[0; 32][..algorithm.key_len()]);
        std::hint::black_box(&mut self.key);
    }
}

fn expand(algorithm: &'static Algorithm, key: &[u8]) -> LessSafeKey {
    LessSafeKey::new(UnboundKey::new(algorithm, key).expect("a key of the suite's length"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wrong_tag_leaves_a_payload_of_any_length_intact() {
        let gcm = Gcm::new(Suite::Aes128Gcm, &[1; 16], &[2; 12]);
        for len in [0, 33, SPEECH_LEN + 1, LONGEST_ON_STACK + 1] {
            let mut data = vec![7; len];
            let tag = gcm.encrypt(Ssrc(3), 4, b"header", &mut data);
            let ciphertext = data.clone();
            let refusal = gcm.decrypt(Ssrc(3), 5, b"header", &mut data, &tag);
            assert_eq!(refusal, Err(Error::Authentication));
            assert_eq!(data, ciphertext);
            gcm.decrypt(Ssrc(3), 4, b"header", &mut data, &tag).unwrap();
            assert_eq!(data, vec![7; len]);
        }
    }

    /// With the processor's AES instructions, the first round key is the key itself.
    #[test]
    #[cfg(all(target_os = "linux", target_arch = "x86_64"))]
    fn a_dropped_key_leaves_no_trace_in_its_memory() {
        use std::os::unix::fs::FileExt;

        let key = b"a session key that is a secret!!";
        let memory = std::fs::File::open("/proc/self/mem").unwrap();
        for suite in [Suite::Aes128Gcm, Suite::Aes256Gcm] {
            let mut held = vec![Gcm::new(suite, &key[..suite.key_len()], &[2; 12])];
            let address = held.as_ptr().expose_provenance() as u64;
            let has_key = || {
                let mut bytes = [0; size_of::<Gcm>()];
                memory.read_exact_at(&mut bytes, address).unwrap();
                bytes.windows(16).any(|window| window == &key[..16])
            };
            assert!(has_key() || !is_x86_feature_detected!("aes"));
            held.clear();
            assert!(!has_key());
        }
    }
}
