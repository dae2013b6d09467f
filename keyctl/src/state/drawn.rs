//! Recognises the keys that a sidecar has drawn for a gateway's SDP, without a record of them.
//!
//! The SRTCP indexes of such a key are forgotten when its last leg ends, so it must never be sent
//! under again. Its salt therefore ends in a checksum of the rest. The key itself stays random.

use mcx_srtp::MasterKey;
use sha2::{Digest, Sha256};

/// One in 2^32 of the keys that others draw passes for ours, and is refused.
const CHECKSUM_LEN: usize = 4;

/// Marks random bytes, a key followed by its salt, as drawn by us.
pub fn mark_as_drawn(master: &mut [u8]) {
    if let Some((rest, end)) = master.split_last_chunk_mut() {
        *end = checksum(rest);
    }
}

pub fn is_drawn(key: &MasterKey) -> bool {
    let parts = key.expose().split_last_chunk();
    parts.is_some_and(|(rest, end)| *end == checksum(rest))
}

fn checksum(bytes: &[u8]) -> [u8; CHECKSUM_LEN] {
    let hash = Sha256::new_with_prefix("mcx drawn key").chain_update(bytes);
    *hash.finalize().first_chunk().expect("32 bytes")
}
