//! Session keys and the two families of transform, shared by SRTP and SRTCP.

use aes::Aes128Enc;
use aes::cipher::{InnerIvInit, KeyInit, StreamCipher};
use hmac::{Hmac, Mac};
use sha1::Sha1;
use zeroize::Zeroizing;

use crate::gcm::Gcm;
use crate::{Error, MasterKey, Ssrc};

/// The length in bytes of AES-GCM's authentication tag.
pub const GCM_TAG_LEN: usize = 16;

/// The first of three consecutive labels: cipher key, HMAC key, salt (RFC 3711 §4.3.2).
#[derive(Clone, Copy)]
pub(crate) enum Labels {
    Srtp = 0,
    Srtcp = 3,
}

/// The session keys of one master key, ready for use with their suite's cipher.
#[allow(
    clippy::large_enum_variant,
    reason = "a box would cost each packet a cache miss"
)]
pub(crate) enum Cipher {
    Gcm(Gcm),
    Cm(Cm),
}

impl Cipher {
    pub(crate) fn derive(master: &MasterKey, labels: Labels) -> Self {
        let suite = master.suite();
        let first = labels as u8;
        let mut key = Zeroizing::new([0; 32]);
        let mut salt = Zeroizing::new([0; 14]);
        let key = &mut key[..suite.key_len()];
        master.derive(first, key);
        master.derive(first + 2, &mut salt[..suite.salt_len()]);
        if suite.is_gcm() {
            return Self::Gcm(Gcm::new(suite, key, &salt[..12]));
        }
        let mut auth = Zeroizing::new([0; 20]);
        master.derive(first + 1, &mut *auth);
        Self::Cm(Cm {
            aes: Aes128Enc::new_from_slice(key).expect("a 16-byte key"),
            hmac: Hmac::new_from_slice(&*auth).expect("HMAC takes keys of any length"),
            salt,
        })
    }
}

/// AES in counter mode with HMAC-SHA1 (RFC 3711 §4.1.1, §4.2.1).
pub(crate) struct Cm {
    aes: Aes128Enc,
    hmac: Hmac<Sha1>,
    salt: Zeroizing<[u8; 14]>,
}

impl Cm {
    pub(crate) fn apply_keystream(&self, ssrc: Ssrc, index: u64, data: &mut [u8]) {
        let mut iv = [0; 16];
        iv[..14].copy_from_slice(&mix(*self.salt, ssrc, index));
        let core = ctr::CtrCore::inner_iv_init(&self.aes, &iv.into());
        ctr::Ctr128BE::from_core(core).apply_keystream(data);
    }

    /// Writes the tag over `covered` and `suffix`, cut to the length of `tag`.
    pub(crate) fn sign(&self, covered: &[u8], suffix: &[u8], tag: &mut [u8]) {
        tag.copy_from_slice(&self.mac(covered, suffix).finalize().into_bytes()[..tag.len()]);
    }

    pub(crate) fn verify(&self, covered: &[u8], suffix: &[u8], tag: &[u8]) -> Result<(), Error> {
        self.mac(covered, suffix)
            .verify_truncated_left(tag)
            .map_err(|_| Error::Authentication)
    }

    fn mac(&self, covered: &[u8], suffix: &[u8]) -> Hmac<Sha1> {
        self.hmac.clone().chain_update(covered).chain_update(suffix)
    }
}

/// XORs the SSRC and the 48-bit index into the last ten bytes of a salt.
pub(crate) fn mix<const N: usize>(mut salt: [u8; N], ssrc: Ssrc, index: u64) -> [u8; N] {
    let value = (u128::from(ssrc.0) << 48 | u128::from(index)).to_be_bytes();
    salt.iter_mut()
        .zip(&value[16 - N..])
        .for_each(|(byte, other)| *byte ^= other);
    salt
}

#[cfg(test)]
mod tests {
    use mcx_vectors::bytes;

    use super::*;
    use crate::{Framing, Mki, PacketIndex, RtpHeader, SrtcpFields, SrtcpKey, SrtpFields, SrtpKey};

    #[test]
    fn rfc3711_b2_keystream() {
        let example = mcx_vectors::rfc_example(3711, "B.2");
        let cm = Cm {
            aes: Aes128Enc::new_from_slice(&bytes(&example["session_key"])).unwrap(),
            hmac: Hmac::new_from_slice(&[]).unwrap(),
            salt: Zeroizing::new(bytes(&example["session_salt"]).try_into().unwrap()),
        };
        let mut keystream = [0; 48];
        cm.apply_keystream(Ssrc(0), 0, &mut keystream);
        assert_eq!(keystream[..], bytes(&example["keystream"]));
    }

    /// The RFC starts from session keys, which only this crate can set.
    #[test]
    fn rfc7714_examples() {
        let files = mcx_vectors::files("srtp");
        let mut ran = 0;
        let wanted = files
            .iter()
            .filter(|(_, file)| file["type"] == "session_key");
        let outside = wanted.flat_map(|(_, file)| file["cases"].as_array().unwrap());
        let printed = mcx_vectors::rfc_examples(7714);
        for case in printed.iter().chain(outside) {
            let suite = case["suite"].as_str().unwrap().parse().unwrap();
            let gcm = Gcm::new(
                suite,
                &bytes(&case["session_key"]),
                &bytes(&case["session_salt"]),
            );
            let plain = bytes(&case["plain"]);
            let mut protected = bytes(&case["protected"]);
            let mut sealed = plain.clone();
            sealed.resize(protected.len(), 0);
            let expected = protected.clone();
            match case["kind"].as_str().unwrap() {
                "rtcp" => {
                    let key = SrtcpKey {
                        suite,
                        cipher: Cipher::Gcm(gcm),
                    };
                    let fields = SrtcpFields::parse(&protected, suite, 0).unwrap();
                    let seal = if fields.encrypted {
                        SrtcpKey::seal
                    } else {
                        SrtcpKey::seal_unencrypted
                    };
                    seal(&key, &mut sealed, plain.len(), fields.index, Mki::NONE).unwrap();
                    key.open(&mut protected, &fields).unwrap();
                }
                kind => {
                    let header = RtpHeader::parse(&plain).unwrap();
                    let index = PacketIndex::new(case["roc"].as_u64().unwrap() as u32, header.seq);
                    if kind == "rtp_tag_only" {
                        let tag = gcm.encrypt(header.ssrc, index.get(), &plain, &mut []);
                        sealed[plain.len()..].copy_from_slice(&tag);
                    } else {
                        let key = SrtpKey {
                            suite,
                            cipher: Cipher::Gcm(gcm),
                        };
                        let framing = Framing::new(suite, 0, 0).unwrap();
                        key.seal(&mut sealed, plain.len(), index, Mki::NONE, framing)
                            .unwrap();
                        let fields = SrtpFields::parse(&protected, framing).unwrap();
                        key.open(&mut protected, &fields, index).unwrap();
                    }
                }
            }
            assert_eq!(sealed, expected, "{}", case["name"]);
            assert_eq!(protected[..plain.len()], plain, "{}", case["name"]);
            ran += 1;
        }
        assert!(ran > printed.len() || files.is_empty());
    }
}
