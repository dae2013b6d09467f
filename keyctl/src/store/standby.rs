//! SRTCP indexes that are reserved in the store, and held back for when it cannot be written.
//!
//! A relay that restarts needs a new block for each key, since nobody knows how far it had counted.
//! So each reservation takes some more indexes than the relay gets. Which of those are still unused
//! is noted in a [file in memory](super::standby_file), always before the relay gets any. Losing
//! that file only wastes them.

use std::collections::HashMap;

use mcx_link::{IndexBlock, KeyTag};

use super::IndexRequest;
use super::standby_file::StandbyFile;
use crate::settings::Settings;

/// How many indexes of a key are held back.
const STANDBY_LEN: u32 = 1 << 18;
/// How many the relay gets at a time, since a restart loses them. That allows for 32 restarts.
const PIECE_LEN: u32 = 1 << 13;

/// The unused indexes of each key that the relay holds.
pub struct Standby {
    held: HashMap<KeyTag, Held>,
    file: StandbyFile,
    free_slots: Vec<usize>,
}

struct Held {
    /// Its place in the file.
    slot: usize,
    unused: IndexBlock,
}

impl Standby {
    /// Takes up what the last sidecar with these settings has left.
    pub fn open(settings: &Settings) -> Self {
        let (file, slots) = StandbyFile::open(settings);
        let mut held = HashMap::new();
        let mut free_slots = Vec::new();
        for (slot, content) in slots.into_iter().enumerate() {
            match content {
                Some((key, unused)) => drop(held.insert(key, Held { slot, unused })),
                None => free_slots.push(slot),
            }
        }
        Self {
            held,
            file,
            free_slots,
        }
    }

    /// The number of the last start, if the store could not count it. Otherwise 0.
    pub fn uncounted_start(&self) -> u64 {
        self.file.start()
    }

    pub fn set_uncounted_start(&mut self, start: u64) {
        self.file.set_start(start);
    }

    /// What to ask of the store, so that `wanted` can be served and the standby is full again.
    pub fn widen(&self, wanted: &IndexRequest) -> IndexRequest {
        let Some(unused) = self.unused(wanted) else {
            let len = wanted.len.saturating_add(STANDBY_LEN);
            return IndexRequest { len, ..*wanted };
        };
        let start = start_within(unused, wanted);
        let left = unused.end.saturating_sub(start);
        IndexRequest {
            len: wanted.len.saturating_add(STANDBY_LEN.saturating_sub(left)),
            // Whatever the store gives lies above the standby.
            above: wanted.above.filter(|_| start >= unused.end),
            ..*wanted
        }
    }

    /// Divides `reserved`, the store's answer to [`widen`](Self::widen), and gives the relay's part.
    pub fn divide(&mut self, wanted: &IndexRequest, reserved: IndexBlock) -> IndexBlock {
        let mut all = reserved;
        // Going on without a gap lets a running relay keep what it has left.
        if let Some(unused) = self.unused(wanted)
            && unused.end == reserved.start
            && (unused.first == reserved.first || wanted.between_nodes)
        {
            all.start = start_within(unused, wanted).min(unused.end);
        }
        let len = all.end - all.start;
        // The end of a key's range goes out whole, so that the relay can tell when it is used up.
        let kept = if all.last {
            0
        } else {
            STANDBY_LEN.min(len / 2)
        };
        // If the old standby cannot be marked as used, it stays unused.
        self.hand_out(wanted, all, len - kept).unwrap_or(reserved)
    }

    /// A small block for when the store gives none.
    pub fn take(&mut self, wanted: &IndexRequest) -> Option<IndexBlock> {
        let mut unused = self.unused(wanted)?;
        // A long jump would waste the standby. Without it, the relay sends under a new SSRC.
        let start = start_within(unused, wanted);
        if start < unused.end.min(unused.start + PIECE_LEN) {
            unused.start = start;
        }
        // A busy key asks for more, and gets about a minute's worth.
        let share = wanted.len / (IndexBlock::USUAL_LEN / PIECE_LEN);
        self.hand_out(wanted, unused, share.min(unused.end - unused.start))
    }

    /// Gives up the indexes of the keys that are not `needed`.
    pub fn retain(&mut self, needed: impl Fn(KeyTag) -> bool) {
        self.held.retain(|key, held| {
            let is_cleared = !needed(*key) && self.file.write(held.slot, None).is_ok();
            if is_cleared {
                self.free_slots.push(held.slot);
            }
            !is_cleared
        });
    }

    fn unused(&self, wanted: &IndexRequest) -> Option<IndexBlock> {
        let unused = self.held.get(&wanted.key)?.unused;
        // A recovery moves a key to another range.
        (unused.start < unused.end && unused.end <= wanted.range.end).then_some(unused)
    }

    /// Gives the first `len` indexes of `all`, once the rest is noted as the key's standby.
    fn hand_out(&mut self, wanted: &IndexRequest, all: IndexBlock, len: u32) -> Option<IndexBlock> {
        let end = all.start + len;
        let unused = IndexBlock { start: end, ..all };
        let slot = match self.held.get(&wanted.key) {
            Some(held) => held.slot,
            None => self.free_slots.pop().unwrap_or(self.held.len()),
        };
        self.file.write(slot, Some((wanted.key, unused))).ok()?;
        self.held.insert(wanted.key, Held { slot, unused });
        // What lies before the block may be the peer's.
        let first = if wanted.between_nodes {
            all.start
        } else {
            all.first
        };
        Some(IndexBlock { first, end, ..all })
    }
}

/// Where the block for `wanted` would begin. As in the store, a jump leaves out an index.
fn start_within(unused: IndexBlock, wanted: &IndexRequest) -> u32 {
    (wanted.above).map_or(unused.start, |above| above.max(unused.start + 1))
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::model::IndexRange;
    use crate::store::Reserved;

    #[test]
    fn no_index_goes_out_twice_whatever_fails_or_restarts() {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("keyctl.toml");
        let text = "link.socket = 'relay.sock'\nstore.path = 'state'\napi.token_file = 'token'";
        std::fs::write(&file, text).unwrap();
        let settings = Settings::load(&file).unwrap();
        let mut rng = StdRng::seed_from_u64(1);
        let mut standby = Standby::open(&settings);
        let mut stored = [None::<Reserved>; 3];
        let mut ends = [0; 3];
        let mut pieces = 0;
        for _ in 0..2000 {
            let key = rng.random_range(0..3);
            let wanted = IndexRequest {
                key: KeyTag(key as u64),
                range: IndexRange {
                    start: 1 << 30,
                    end: IndexRange::LIMIT,
                },
                len: IndexBlock::USUAL_LEN,
                above: rng.random_bool(0.3).then(|| ends[rng.random_range(0..3)]),
                between_nodes: false,
            };
            let action = rng.random_range(0..10);
            let block = match action {
                0 => {
                    drop(standby);
                    standby = Standby::open(&settings);
                    None
                }
                1 => {
                    standby.retain(|tag| tag != wanted.key);
                    None
                }
                2..=5 => {
                    let (reserved, after) = standby.widen(&wanted).take(stored[key]);
                    stored[key] = Some(after);
                    // In one case the store's answer never comes.
                    (action != 2).then(|| standby.divide(&wanted, reserved))
                }
                _ => standby.take(&wanted).inspect(|_| pieces += 1),
            };
            if let Some(block) = block {
                assert!(ends[key] <= block.start && block.start <= block.end);
                assert!(block.end <= stored[key].unwrap().next);
                if action <= 5 && !block.last {
                    assert!(block.start >= wanted.above.unwrap_or(0));
                    assert!(block.end - block.start > IndexBlock::USUAL_LEN / 2);
                }
                ends[key] = block.end;
            }
        }
        assert!(pieces > 400, "{pieces}");
    }
}
