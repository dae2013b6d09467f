//! XML in SIP bodies, protected under a CSK or SPK (TS 33.179 9.3).

mod encryption;
mod signature;
mod uri;

pub use encryption::Selection;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use crate::kms::Secret;
use crate::kms::transport::{Purpose, derive_key};

/// The XML protection key (XPK) of 9.3.3, ready for use.
#[derive(Debug)]
pub struct Xpk {
    /// The XPK-ID in base64.
    name: String,
    confidentiality: Secret<16>,
    integrity: Secret<16>,
}

impl Xpk {
    /// With the two keys that F.1.4 derives for the MCPTT ID `user`.
    pub fn derived(id: u32, key: &[u8; 16], user: &str) -> Self {
        let low_half = |purpose| {
            let whole = derive_key(&Secret::new(key), purpose, user, &id.to_be_bytes());
            Secret::from_slice(&whole.expose()[16..]).expect("half of 32 bytes")
        };
        Self {
            confidentiality: low_half(Purpose::Confidentiality),
            integrity: low_half(Purpose::Integrity),
            ..Self::direct(id, key)
        }
    }

    /// With the key as it is, which is how 9.3.4 and 9.3.5 read without 9.3.3.
    pub fn direct(id: u32, key: &[u8; 16]) -> Self {
        Self {
            name: BASE64_STANDARD.encode(id.to_be_bytes()),
            confidentiality: Secret::new(key),
            integrity: Secret::new(key),
        }
    }
}
