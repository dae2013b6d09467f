//! Which key chains the connected relay holds, and so which keys need a block of SRTCP indexes.

use std::collections::{BTreeMap, HashMap, HashSet};

use mcx_keys::KeyType;
use mcx_link::{IndexBlock, KeyChain, KeyMaterial, KeyTag, Request, UnixMillis};

use super::succession::{Reserve, SendingKey, Succession, reserve_in_order};
use crate::model::{IndexRange, KeyChainName, LegRecord};
use crate::problem::Problem;
use crate::state::State;
use crate::store::IndexRequest;
use crate::time::SECOND;

/// A key uses up a block each time that it enters the relay, and has about 900. So a key chain with
/// such keys stays for a while after its last leg has left: the next call is seldom far.
const LINGER: u64 = 6 * 3600 * SECOND;
const MAX_LINGERING: usize = 16_384;
/// Enough to spread the cost of a request, and few enough not to hold up a worker's packets.
const CHAINS_PER_REQUEST: usize = 32;

/// The sidecar's record of the key chains that the connected relay holds.
#[derive(Default)]
pub struct RelayKeys {
    chains: HashMap<KeyChainName, Held>,
    /// The keys that protect SRTCP.
    sealing: HashMap<KeyTag, SendingKey>,
    /// For a key chain in use: the end of the indexes of the keys that its legs had before.
    floors: HashMap<KeyChainName, u32>,
    /// Key chains whose keys may need blocks.
    unchecked: HashSet<KeyChainName>,
    /// Key chains that no leg names, oldest first.
    lingering: BTreeMap<Released, KeyChainName>,
    released: u64,
    /// Some key may have gone without a block.
    has_waiting_keys: bool,
}

/// When the last leg left a key chain.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Released {
    at: UnixMillis,
    /// Tells apart the chains of one millisecond.
    serial: u64,
}

/// A key chain that the relay holds.
#[derive(Default)]
struct Held {
    /// Oldest first.
    sealing: Vec<KeyTag>,
    is_in_use: bool,
    lingers: Option<Released>,
}

/// What the relay has to be sent: key chains, and blocks of indexes for their keys and others.
#[derive(Default)]
pub struct Update {
    chains: Vec<(KeyChainName, KeyChain)>,
    blocks: BTreeMap<KeyTag, IndexBlock>,
    /// Why some keys have not got the blocks that they need.
    pub failure: Option<Problem>,
}

impl Update {
    /// A block travels with its key, so that the relay never sends under the key without it.
    pub fn into_requests(mut self) -> Vec<Request> {
        let mut requests = Vec::new();
        let mut chains = self.chains.into_iter().peekable();
        while chains.peek().is_some() {
            let mut part = Vec::new();
            for (name, mut chain) in chains.by_ref().take(CHAINS_PER_REQUEST) {
                if !self.blocks.is_empty() && may_send_rtcp(&name) {
                    for key in &mut chain.keys {
                        key.indexes = self.blocks.remove(&key.material.tag());
                    }
                }
                part.push((name.id(), chain));
            }
            requests.push(Request::PutRings(part));
        }
        requests.extend(block_requests(self.blocks));
        requests
    }

    /// The requests for the blocks alone.
    pub fn into_blocks(self) -> impl Iterator<Item = Request> {
        block_requests(self.blocks)
    }
}

fn block_requests(blocks: BTreeMap<KeyTag, IndexBlock>) -> impl Iterator<Item = Request> {
    let request = |(key, block)| Request::AddIndexes { key, block };
    blocks.into_iter().map(request)
}

impl RelayKeys {
    /// Starts over for a relay that is given everything anew. Returns the former contents.
    pub fn reset(&mut self, state: &State) -> Self {
        let former = std::mem::take(self);
        // The legs go on, though some of their keys may have ended while the relay was away.
        for name in state.chains_in_use() {
            self.raise_floor(name, former.end_of(name));
        }
        former
    }

    /// Prepares those of `names` that the relay holds or needs, and records them as held. The
    /// caller must send the result.
    pub fn update(&mut self, state: &State, names: &[KeyChainName], now: UnixMillis) -> Update {
        let mut update = Update::default();
        for name in names {
            if (state.is_in_use(name) || self.chains.contains_key(name))
                && let Some(chain) = state.chain(name, now)
            {
                self.put(state, name, &chain);
                update.chains.push((name.clone(), chain));
            }
            if !state.is_in_use(name) {
                self.floors.remove(name);
            }
        }
        update
    }

    fn put(&mut self, state: &State, name: &KeyChainName, chain: &KeyChain) {
        let requests = chain.keys.iter();
        let requests = requests.filter_map(|key| wanted(state, name, &key.material));
        let mut tags = Vec::new();
        for request in requests {
            let entry = self.sealing.entry(request.key);
            let sending = entry.or_insert_with(|| SendingKey::new(request));
            if !sending.chains.contains(name) {
                sending.chains.push(name.clone());
            }
            tags.push(request.key);
        }
        if !tags.is_empty() {
            self.unchecked.insert(name.clone());
        }
        let held = self.chains.entry(name.clone()).or_default();
        let was_in_use = std::mem::replace(&mut held.is_in_use, state.is_in_use(name));
        let mut gone = std::mem::replace(&mut held.sealing, tags);
        gone.retain(|tag| !held.sealing.contains(tag));
        if was_in_use {
            let end = gone.iter().map(|tag| self.sealing[tag].end).max();
            self.raise_floor(name, end.unwrap_or(0));
        }
        self.drop_keys(name, &gone);
    }

    fn drop_keys(&mut self, name: &KeyChainName, tags: &[KeyTag]) {
        for tag in tags {
            if let Some(key) = self.sealing.get_mut(tag) {
                key.chains.retain(|holder| holder != name);
                if key.chains.is_empty() {
                    self.sealing.remove(tag);
                }
            }
        }
    }

    /// Notes that a running leg is put again, perhaps with other keys. [`Self::update`] must follow.
    pub fn on_leg_replaced(&mut self, old: &LegRecord, new: &LegRecord) {
        for (from, to) in old.rtcp_chains().into_iter().zip(new.rtcp_chains()) {
            if let (Some(from), Some(to)) = (from, to)
                && from != to
            {
                self.raise_floor(to, self.end_of(from));
                self.unchecked.insert(to.clone());
            }
        }
    }

    /// The indexes that the legs of a key chain have been sent stay below this.
    fn end_of(&self, name: &KeyChainName) -> u32 {
        let keys = self.chains.get(name).into_iter();
        let keys = keys.flat_map(|held| &held.sealing);
        let ends = keys.map(|tag| self.sealing[tag].end);
        ends.chain(self.floors.get(name).copied())
            .max()
            .unwrap_or(0)
    }

    fn raise_floor(&mut self, name: &KeyChainName, index: u32) {
        if index > 0 {
            let floor = self.floors.entry(name.clone()).or_default();
            *floor = index.max(*floor);
        }
    }

    /// Notes that the relay needs `len` more indexes under `key`, if it holds that key.
    pub fn want_more(&mut self, key: KeyTag, len: u32) {
        if let Some(sending) = self.sealing.get_mut(&key) {
            sending.want(len);
            self.unchecked.extend(sending.chains.iter().cloned());
        }
    }

    /// Adds to `update` the blocks that keys have come to need: because they are new to the relay,
    /// because it wants more, or because they would not lie above their predecessors.
    pub fn reserve_blocks(&mut self, update: &mut Update, reserve: Reserve) {
        let mut successions = Vec::new();
        for name in std::mem::take(&mut self.unchecked) {
            let Some(held) = self.chains.get(&name) else {
                continue;
            };
            let keys = held.sealing.iter().copied();
            if held.is_in_use {
                let floor = self.floors.get(&name).copied().unwrap_or(0);
                let keys = keys.collect();
                successions.push(Succession { floor, keys });
            } else {
                // Nobody receives under these keys, so each keeps its random start.
                successions.extend(keys.map(|key| Succession {
                    floor: 0,
                    keys: [key].into(),
                }));
            }
        }
        let blocks = &mut update.blocks;
        update.failure = reserve_in_order(&mut self.sealing, successions, reserve, blocks).err();
        self.has_waiting_keys |= update.failure.is_some();
    }

    /// Has [`Self::reserve_blocks`] look again at the keys that have gone without a block. Says
    /// whether there may be any.
    pub fn recheck_waiting(&mut self) -> bool {
        if !std::mem::take(&mut self.has_waiting_keys) {
            return false;
        }
        let waiting = self.sealing.values().filter(|key| key.is_waiting());
        self.unchecked
            .extend(waiting.flat_map(|key| key.chains.iter().cloned()));
        true
    }

    /// Whether the relay may protect SRTCP under `key`.
    pub fn sends_under(&self, key: KeyTag) -> bool {
        self.sealing.contains_key(&key)
    }

    /// Looks at the use of `names`, and gives the requests that delete what the relay can lose.
    pub fn release(
        &mut self,
        state: &State,
        names: &[KeyChainName],
        now: UnixMillis,
    ) -> Vec<Request> {
        let mut spent = Vec::new();
        for name in names {
            let Some(held) = self.chains.get_mut(name) else {
                continue;
            };
            if let Some(since) = held.lingers.take() {
                self.lingering.remove(&since);
            }
            match (state.is_in_use(name), held.sealing.is_empty()) {
                (true, _) => {}
                (false, true) => spent.push(name.clone()),
                (false, false) => {
                    self.released += 1;
                    let released = Released {
                        at: now,
                        serial: self.released,
                    };
                    held.lingers = Some(released);
                    self.lingering.insert(released, name.clone());
                }
            }
        }
        while let Some((oldest, _)) = self.lingering.first_key_value()
            && (oldest.at + LINGER <= now || self.lingering.len() > MAX_LINGERING)
        {
            spent.extend(self.lingering.pop_first().map(|(_, name)| name));
        }
        let delete = |name: KeyChainName| {
            let held = self.chains.remove(&name)?;
            self.drop_keys(&name, &held.sealing);
            Some(Request::DeleteRing { id: name.id() })
        };
        spent.into_iter().filter_map(delete).collect()
    }

    /// Notes that the keys of a key chain need new blocks, above those of every other node.
    pub fn want_fresh(&mut self, state: &State, name: &KeyChainName, now: UnixMillis) {
        if may_send_rtcp(name) {
            // The relay may hold a key through another key chain.
            for key in state.chain(name, now).unwrap_or_default().keys {
                self.want_more(key.material.tag(), 0);
            }
        }
    }
}

fn may_send_rtcp(name: &KeyChainName) -> bool {
    !matches!(
        name,
        KeyChainName::Gmk(_) | KeyChainName::Own { sends: false, .. }
    )
}

/// `None` for a key that seals no SRTCP.
fn wanted(state: &State, chain: &KeyChainName, material: &KeyMaterial) -> Option<IndexRequest> {
    // Peers count up from 0, so we keep to the upper half. The start counts only for a key's
    // first block; it is random so that a key is unlikely to repeat one even if the store is lost.
    let usual = || IndexRange {
        start: (1 << 30) + rand::random_range(0..1 << 28),
        end: IndexRange::LIMIT,
    };
    let (range, between_nodes) = match material {
        KeyMaterial::Mikey { id, .. } => {
            let tag = Some(material.tag());
            let mut keys = state.keys().with_id(*id);
            let key = keys.find(|key| key.tag == tag && key.seals_rtcp())?;
            let is_open_spk = key.key_type == KeyType::Spk && key.indexes.is_none();
            (key.indexes.unwrap_or_else(usual), is_open_spk)
        }
        KeyMaterial::Master(_) if matches!(chain, KeyChainName::Own { sends: true, .. }) => {
            (usual(), false)
        }
        KeyMaterial::Master(_) => return None,
    };
    Some(IndexRequest {
        key: material.tag(),
        range,
        len: IndexBlock::USUAL_LEN,
        above: None,
        between_nodes,
    })
}
