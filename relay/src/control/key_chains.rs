//! The control thread's record of the keys that the workers hold.

use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};
use mcx_core::{ChainKeys, IndexBook};
use mcx_link::{
    IndexBlock, KeyChain, KeyChainId, KeyTag, LinkError, LinkErrorKind, MAX_CHAIN_KEYS,
};

use super::validate::link_error;
use super::workers::{Answers, Workers};

/// How often the relay looks for keys that are running out of SRTCP indexes.
const INDEX_REVIEW: Duration = Duration::from_secs(5);
/// By then the workers have tried to tell the members of restored calls that the floor is idle.
const REVIEW_AFTER_RECONCILIATION: Duration = Duration::from_millis(100);
/// A key with fewer indexes left gets some even while the sidecar's store cannot be written.
const NEARLY_OUT: u32 = 4096;
/// So does a busy one with less than 14 s worth, of a block that is meant to last two hours.
const BLOCK_TO_NEARLY_OUT: u32 = 512;

/// Every key chain, and the SRTCP indexes that the sidecar has reserved for their keys. Each worker
/// has a copy of the chains, and this type keeps those copies the same.
pub(super) struct KeyChains {
    /// Kept for a handover, without their index blocks: a block must be handed out only once.
    chains: HashMap<KeyChainId, KeyChain>,
    indexes: IndexBook,
    last_review: Instant,
    next_review: Instant,
    /// The keys that the last review found in use without any index, and that have got none since.
    starved: HashSet<KeyTag>,
}

/// A key that will soon run out of reserved SRTCP indexes.
pub(super) struct IndexShortage {
    pub key: KeyTag,
    /// How many more indexes to ask for.
    pub wanted: u32,
    pub is_nearly_out: bool,
}

/// A change to one key chain.
struct Change {
    id: KeyChainId,
    /// `None` deletes the chain.
    chain: Option<KeyChain>,
}

impl KeyChains {
    pub fn new() -> Self {
        Self {
            chains: HashMap::default(),
            indexes: IndexBook::default(),
            last_review: Instant::now(),
            next_review: Instant::now() + INDEX_REVIEW,
            starved: HashSet::default(),
        }
    }

    pub fn all(&self) -> &HashMap<KeyChainId, KeyChain> {
        &self.chains
    }

    /// Adds or replaces chains. If one is too long, none changes.
    pub async fn put(
        &mut self,
        workers: &Workers,
        chains: Vec<(KeyChainId, KeyChain)>,
    ) -> Result<Answers, LinkError> {
        let is_too_long =
            |chain: &KeyChain| chain.keys.len().max(chain.withdrawn.len()) > MAX_CHAIN_KEYS;
        if chains.iter().any(|(_, chain)| is_too_long(chain)) {
            return Err(link_error(
                LinkErrorKind::Limit,
                format!("a key chain holds at most {MAX_CHAIN_KEYS} keys"),
            ));
        }
        let changes = chains.into_iter().map(|(id, chain)| Change {
            id,
            chain: Some(chain),
        });
        Ok(self.apply(workers, changes).await)
    }

    pub async fn delete(&mut self, workers: &Workers, id: KeyChainId) -> Answers {
        self.apply(workers, [Change { id, chain: None }]).await
    }

    async fn apply(
        &mut self,
        workers: &Workers,
        changes: impl IntoIterator<Item = Change>,
    ) -> Answers {
        let empty = KeyChain::default();
        let mut updates = Vec::new();
        let mut removes_a_key = false;
        for Change { id, chain } in changes {
            let new = chain.as_ref().unwrap_or(&empty);
            if !self.starved.is_empty() {
                for key in new.keys.iter().filter(|key| key.indexes.is_some()) {
                    self.starved.remove(&key.material.tag());
                }
            }
            updates.push((id.clone(), ChainKeys::new(new, &mut self.indexes)));
            if let Some(old) = self.chains.remove(&id) {
                removes_a_key |= lacks_a_key_of(new, &old);
            }
            if let Some(mut chain) = chain {
                chain.keys.iter_mut().for_each(|key| key.indexes = None);
                self.chains.insert(id, chain);
            }
        }
        workers
            .send_to_all(move |worker| {
                for (id, keys) in updates {
                    worker.engine.put_key_chain(&id, keys);
                }
                // Packets that are queued under a revoked key must not leave after the reply.
                if removes_a_key {
                    worker.flush()?;
                }
                Ok(())
            })
            .await
    }

    pub fn add_indexes(&mut self, key: KeyTag, block: IndexBlock) {
        self.indexes.add(key, block);
        self.starved.remove(&key);
    }

    /// How many keys in use wait for indexes. One whose whole range is used up does not count, as
    /// only a new key helps its members, and the relay serves all others.
    pub fn starved_count(&self) -> usize {
        self.starved.len()
    }

    /// Brings the next review forward, since a sidecar that cannot write gives no indexes.
    pub fn review_soon(&mut self) {
        self.next_review = Instant::now() + REVIEW_AFTER_RECONCILIATION;
    }

    /// The reserved indexes, for a handover.
    pub fn indexes(&mut self) -> &mut IndexBook {
        &mut self.indexes
    }

    /// The keys that need more indexes. It finds none unless a review is due.
    pub fn review_indexes(&mut self) -> Vec<IndexShortage> {
        let now = Instant::now();
        if now < self.next_review {
            return Vec::new();
        }
        let low = self.indexes.review(now - self.last_review);
        self.last_review = now;
        self.next_review = now + INDEX_REVIEW;
        let mut left = HashMap::default();
        if !low.is_empty() {
            let blocks = self.indexes.remaining().into_iter();
            left.extend(blocks.map(|(key, block)| (key, block.end.saturating_sub(block.start))));
        }
        let left_of = |key: &KeyTag| left.get(key).copied().unwrap_or(0);
        let starved = low
            .iter()
            .map(|(key, _)| *key)
            .filter(|key| left_of(key) == 0);
        self.set_starved(starved.collect());
        let shortage = |(key, wanted)| IndexShortage {
            key,
            wanted,
            is_nearly_out: left_of(&key) < NEARLY_OUT.max(wanted / BLOCK_TO_NEARLY_OUT),
        };
        low.into_iter().map(shortage).collect()
    }

    fn set_starved(&mut self, keys: HashSet<KeyTag>) {
        let was_starved = !self.starved.is_empty();
        self.starved = keys;
        if !was_starved && !self.starved.is_empty() {
            tracing::warn!(
                keys = self.starved.len(),
                "no floor message can be sent under keys that have no SRTCP indexes; the relay is \
                 not ready until the sidecar reserves some"
            );
        }
    }
}

fn lacks_a_key_of(new: &KeyChain, old: &KeyChain) -> bool {
    old.keys
        .iter()
        .any(|old| new.keys.iter().all(|new| new.material != old.material))
}
