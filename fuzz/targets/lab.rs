//! The identities that the MIKEY seeds and target share.

use mcx_mikey::{KeySet, LabKms, Signer, Timestamp};
use rand::SeedableRng;
use rand::rngs::StdRng;

/// An input that begins with this byte is signed anew.
pub const SIGN_AGAIN: u8 = 0xff;

pub fn now() -> Timestamp {
    Timestamp::from_unix(1_800_000_000)
}

pub fn rng() -> StdRng {
    StdRng::seed_from_u64(7)
}

pub fn client_and_server() -> (Signer, KeySet) {
    let kms = LabKms::from_seed("kms.example.org", 2_592_000, 0, &[1; 32]).unwrap();
    let period = kms.certificate().period_number(now());
    let client = kms.issue_signer("sip:engine-7@example.org", period, &mut rng());
    let server = kms.issue("sip:mcptt.example.org", period, &mut rng());
    (client.unwrap(), server.unwrap())
}
