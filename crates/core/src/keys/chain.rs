//! Key chains: the keys that serve one purpose over time.

use std::cell::{Ref, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use foldhash::HashMap;
use mcx_keys::KeyId;
use mcx_link::{DropReason, KeyChainId, KeyTag, UnixMillis, Withdrawn};

use super::{IndexBook, Key};
use crate::fault::Fault;
use crate::footprint::Footprint;

/// The contents of a chain. Clones share the keys.
#[derive(Clone, Default)]
pub struct ChainKeys {
    keys: Arc<[Key]>,
    withdrawn: Arc<[(KeyId, Withdrawn)]>,
}

impl ChainKeys {
    /// Enters the chain's index blocks in `book`, which keeps one counter for each key.
    pub fn new(chain: &mcx_link::KeyChain, book: &mut IndexBook) -> Self {
        let keys = chain.keys.iter().map(|context| {
            let tag = context.material.tag();
            Key::new(context, tag, book.counter(tag, context.indexes))
        });
        Self {
            keys: keys.collect(),
            withdrawn: chain.withdrawn.as_slice().into(),
        }
    }

    fn ids(&self) -> impl Iterator<Item = KeyId> {
        self.keys.iter().filter_map(|key| key.id)
    }
}

/// A worker's view of one chain. Legs hold on to it, so new keys reach them without a look-up.
pub(crate) struct KeyChain {
    pub id: KeyChainId,
    contents: RefCell<ChainKeys>,
}

impl KeyChain {
    /// The key that an MKI names, if packets under it are accepted now.
    pub fn accepted(&self, id: Option<KeyId>, now: UnixMillis) -> Result<Ref<'_, Key>, Fault> {
        let contents = self.contents.borrow();
        let found = match contents.keys.iter().position(|key| key.id == id) {
            Some(at) => contents.keys[at].check_accepted(now).map(|()| at),
            None => Err(
                match contents
                    .withdrawn
                    .iter()
                    .find(|(other, _)| Some(*other) == id)
                {
                    Some((_, Withdrawn::Revoked)) => DropReason::KeyRevoked,
                    Some((_, Withdrawn::Expired)) => DropReason::KeyExpired,
                    None => DropReason::UnknownKey,
                },
            ),
        };
        let at = found.map_err(|reason| Fault::key(reason, id))?;
        Ok(Ref::map(contents, |contents| &contents.keys[at]))
    }

    pub fn accepts(&self, tag: KeyTag, now: UnixMillis) -> bool {
        self.contents
            .borrow()
            .keys
            .iter()
            .any(|key| key.tag == tag && key.check_accepted(now).is_ok())
    }

    pub fn add_to_footprint(&self, footprint: &mut Footprint) {
        footprint.add(&self.contents);
        footprint.add(&*self.keys());
    }

    pub fn keys(&self) -> Ref<'_, [Key]> {
        Ref::map(self.contents.borrow(), |contents| &*contents.keys)
    }

    /// The key to protect packets under.
    pub fn active(&self, now: UnixMillis) -> Result<Ref<'_, Key>, Fault> {
        Ref::filter_map(self.contents.borrow(), |contents| {
            contents
                .keys
                .iter()
                .filter(|key| key.is_active(now))
                .max_by_key(|key| key.active_from)
        })
        .map_err(|contents| {
            let last = contents
                .ids()
                .last()
                .or(contents.withdrawn.last().map(|(id, _)| *id));
            Fault::key(DropReason::NoSendKey, last)
        })
    }
}

/// A worker's chains. A change costs the same however many there are.
#[derive(Default)]
pub(crate) struct KeyChains {
    by_id: HashMap<KeyChainId, Rc<KeyChain>>,
    by_key: HashMap<KeyId, Vec<KeyChainId>>,
    /// Chains that were empty when last seen, to be dropped once no leg names them.
    empty: std::collections::VecDeque<KeyChainId>,
}

impl KeyChains {
    /// The chain of that name, empty if it was never put.
    pub fn get(&mut self, id: &KeyChainId) -> Rc<KeyChain> {
        let new = || {
            self.empty.push_back(id.clone());
            Rc::new(KeyChain {
                id: id.clone(),
                contents: RefCell::default(),
            })
        };
        self.by_id.entry(id.clone()).or_insert_with(new).clone()
    }

    pub fn put(&mut self, id: &KeyChainId, keys: ChainKeys) {
        let chain = self.get(id);
        let old = chain.contents.replace(keys.clone());
        for key_id in old.ids() {
            let chains = self.by_key.entry(key_id).or_default();
            chains.retain(|other| other != id);
            if chains.is_empty() {
                self.by_key.remove(&key_id);
            }
        }
        keys.ids().for_each(|key_id| {
            self.by_key
                .entry(key_id)
                .or_default()
                .push(chain.id.clone())
        });
        if is_empty(&keys) && !is_empty(&old) {
            self.empty.push_back(id.clone());
        }
    }

    pub fn holding(&self, key_id: KeyId) -> &[KeyChainId] {
        self.by_key.get(&key_id).map_or(&[], Vec::as_slice)
    }

    /// Drops some of the chains that are empty and unused.
    pub fn drop_unused(&mut self) {
        for _ in 0..self.empty.len().min(1024) {
            let Some(id) = self.empty.pop_front() else {
                break;
            };
            match self
                .by_id
                .get(&id)
                .filter(|chain| is_empty(&chain.contents.borrow()))
            {
                Some(chain) if Rc::strong_count(chain) == 1 => drop(self.by_id.remove(&id)),
                Some(_) => self.empty.push_back(id),
                None => {}
            }
        }
    }
}

fn is_empty(chain: &ChainKeys) -> bool {
    chain.keys.is_empty() && chain.withdrawn.is_empty()
}
