//! Everything that the sidecar knows, in memory. Nothing here does I/O or reads a clock.
//!
//! [`State::apply`] is the only way to change it: for loading, for changes and for undoing them.

mod chains;
mod drawn;
mod groups;
mod key_index;
mod keys;
mod series;
mod sessions;
mod unbound;

use std::collections::{BTreeMap, HashMap, HashSet, hash_map};
use std::ops::Bound;
use std::sync::Arc;

use mcx_clock::KeyClock;
use mcx_identity::SecretText;
use mcx_keys::{KeyId, KeyType};
use mcx_link::{Addresses, CallId, KeyTag, LegId, UnixMillis};
use mcx_srtp::MasterKey;
use serde::{Deserialize, Serialize};

pub use self::drawn::{is_drawn, mark_as_drawn};
pub use self::groups::{Document, Groups};
pub use self::keys::{KeyTable, rank};
use self::series::ChainSpellings;
pub use self::series::Series;
pub use self::sessions::Borrower;
use self::sessions::Borrowers;
use self::unbound::Unbound;
use crate::model::{CallRecord, GroupRecord, KeyChainName, KeyRecord, LegRecord, NodeName, Uri};
use crate::time::ClockDoubt;

/// Sets one record, or with `None` removes it. A call is set before its legs and removed after.
#[derive(Clone, Debug)]
pub enum Write {
    Call(CallId, Option<Arc<CallRecord>>),
    Leg(CallId, LegId, Option<Arc<LegRecord>>),
    Key(KeyId, Option<Arc<KeyRecord>>),
    Group(Uri, Option<Arc<GroupRecord>>),
    /// What the clients of the KMS and the OpenID server keep, by its name.
    Credential(String, Option<SecretText>),
    Progress(Progress),
}

impl Write {
    /// The call that it is about.
    pub fn call(&self) -> Option<&CallId> {
        match self {
            Self::Call(id, _) | Self::Leg(id, ..) => Some(id),
            _ => None,
        }
    }

    pub fn key(record: KeyRecord) -> Self {
        Self::Key(record.id, Some(Arc::new(record)))
    }
}

/// Counts that must never go back, across restarts too.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Progress {
    pub starts: u64,
    /// A time that has surely been reached.
    pub clock: UnixMillis,
    /// Lets a restart tell whether the host's clock has stepped meanwhile.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key_clock: Option<KeyClock>,
}

/// All calls, keys and group documents, with the indexes that planning needs.
pub struct State {
    /// In a cluster the state has every node's calls, and the relay only those of this one.
    node: Option<NodeName>,
    calls: BTreeMap<CallId, Call>,
    borrowers: Borrowers,
    keys: KeyTable,
    groups: Groups,
    credentials: HashMap<String, SecretText>,
    progress: Progress,
    chains: HashMap<KeyChainName, ChainUse>,
    spellings: ChainSpellings,
    unbound: Unbound,
    /// Keys that legs have come to name by their ids since [`State::take_bindings`].
    newly_named: Vec<KeyId>,
    /// Keys that we drew for gateways, and whose last leg has left.
    left_gateway_keys: Vec<KeyChainName>,
    clock_doubt: ClockDoubt,
    /// Key chains whose keys or use changed since [`State::take_changed_chains`].
    changed_chains: HashSet<KeyChainName>,
}

/// A call with its legs. A leg is one party's connection to the call.
pub struct Call {
    pub record: Arc<CallRecord>,
    pub legs: BTreeMap<LegId, Arc<LegRecord>>,
    pub participants: usize,
    pub controller: Option<LegId>,
    /// How many legs name each group of their own.
    pub leg_groups: HashMap<Uri, usize>,
}

/// How many legs name a key chain.
struct ChainUse {
    legs: usize,
    /// Those of `legs` that are in this node's calls.
    own_legs: usize,
    own_key: Option<MasterKey>,
}

impl State {
    /// `overlap` is how long a key is accepted before its activation and after its successor's.
    pub fn new(overlap: u64, node: Option<NodeName>) -> Self {
        Self {
            node,
            calls: BTreeMap::new(),
            borrowers: Borrowers::default(),
            keys: KeyTable::new(overlap),
            groups: Groups::default(),
            credentials: HashMap::new(),
            progress: Progress::default(),
            chains: HashMap::new(),
            spellings: ChainSpellings::default(),
            unbound: Unbound::default(),
            newly_named: Vec::new(),
            left_gateway_keys: Vec::new(),
            clock_doubt: ClockDoubt::default(),
            changed_chains: HashSet::new(),
        }
    }

    /// The calls, after those that stand for pre-established sessions.
    pub fn calls(&self) -> &BTreeMap<CallId, Call> {
        &self.calls
    }

    /// The calls that come after `id`, or all of them, without the pre-established sessions.
    pub fn real_calls(&self, after: Option<CallId>) -> impl Iterator<Item = (&CallId, &Call)> {
        let from = after.map_or(Bound::Unbounded, Bound::Excluded);
        let calls = self.calls.range((from, Bound::Unbounded));
        calls.skip_while(|(_, call)| call.record.spec.is_session)
    }

    pub fn session_count(&self) -> usize {
        let is_session = |call: &&Call| call.record.spec.is_session;
        self.calls.values().take_while(is_session).count()
    }

    pub fn borrowers(&self) -> &Borrowers {
        &self.borrowers
    }

    /// The calls that this node's relay carries.
    pub fn own_calls(&self) -> impl Iterator<Item = (&CallId, &Call)> {
        self.calls
            .iter()
            .filter(|(_, call)| self.is_own(&call.record))
    }

    pub fn owns(&self, id: &CallId) -> bool {
        self.calls
            .get(id)
            .is_some_and(|call| self.is_own(&call.record))
    }

    pub fn node(&self) -> Option<&NodeName> {
        self.node.as_ref()
    }

    fn is_own(&self, call: &CallRecord) -> bool {
        self.node
            .as_ref()
            .zip(call.node())
            .is_none_or(|(this, that)| this == that)
    }

    pub fn keys(&self) -> &KeyTable {
        &self.keys
    }

    pub fn groups(&self) -> &Groups {
        &self.groups
    }

    pub fn credential(&self, name: &str) -> Option<&SecretText> {
        self.credentials.get(name)
    }

    pub fn progress(&self) -> Progress {
        self.progress
    }

    pub fn clock_doubt(&self) -> ClockDoubt {
        self.clock_doubt
    }

    pub fn set_clock_doubt(&mut self, doubt: ClockDoubt) {
        self.clock_doubt = doubt;
    }

    /// The time that has surely been reached when the key time is `now`. Only that wipes a key.
    pub fn proven(&self, now: UnixMillis) -> UnixMillis {
        now.saturating_sub(self.clock_doubt.unproven)
    }

    /// Marks every key chain as changed, for when the key time has jumped.
    pub fn touch_chains(&mut self) {
        self.changed_chains.extend(self.chains.keys().cloned());
    }

    /// Whether `leg` would send under a key that we drew for a gateway, and that no leg has now.
    pub fn has_unused_drawn_key(&self, leg: &LegRecord) -> bool {
        leg.chains.iter().any(|name| {
            matches!(name, KeyChainName::Own { sends: true, .. })
                && !self.chains.contains_key(name)
                && leg.own_key(name).is_some_and(is_drawn)
        })
    }

    /// The keys that we drew for gateways and that no leg has any more. They are refused from now on.
    pub fn take_spent_gateway_keys(&mut self) -> Vec<KeyTag> {
        let left = std::mem::take(&mut self.left_gateway_keys).into_iter();
        let unused = left.filter(|name| !self.chains.contains_key(name));
        let tags = unused.filter_map(|name| match name {
            KeyChainName::Own { tag, .. } => Some(tag),
            _ => None,
        });
        tags.collect()
    }

    /// Returns the write that undoes this one.
    pub fn apply(&mut self, write: Write) -> Write {
        match write {
            Write::Call(id, record) => Write::Call(id.clone(), self.set_call(id, record)),
            Write::Leg(call, id, record) => {
                let old = self.set_leg(&call, &id, record);
                Write::Leg(call, id, old)
            }
            Write::Key(id, record) => Write::Key(id, self.set_key(id, record)),
            Write::Group(uri, record) => {
                let old = self.groups.set(&uri, record);
                Write::Group(uri, old)
            }
            Write::Credential(name, record) => {
                let old = self.credentials.remove(&name);
                self.credentials
                    .extend(record.map(|record| (name.clone(), record)));
                Write::Credential(name, old)
            }
            Write::Progress(new) => Write::Progress(std::mem::replace(&mut self.progress, new)),
        }
    }

    /// Writes that record what legs have revealed: the owners of hidden CSKs, and which CSKs belong
    /// to devices.
    pub fn take_bindings(&mut self) -> Vec<Write> {
        let mut revealed = BTreeMap::new();
        for (id, user) in self.unbound.take_found() {
            if let Some(key) = self.keys.get(id).filter(|key| key.user.is_none()) {
                revealed.entry(id).or_insert_with(|| key.clone()).user = Some(user);
            }
        }
        for id in std::mem::take(&mut self.newly_named) {
            let is_unmarked = |key: &&KeyRecord| {
                key.key_type == KeyType::Csk && key.end.is_none() && !key.is_device_key
            };
            if self.is_in_use(&KeyChainName::Key(id))
                && let Some(key) = self.keys.get(id).filter(is_unmarked)
            {
                revealed
                    .entry(id)
                    .or_insert_with(|| key.clone())
                    .is_device_key = true;
            }
        }
        revealed.into_values().map(Write::key).collect()
    }

    fn set_call(&mut self, id: CallId, record: Option<Arc<CallRecord>>) -> Option<Arc<CallRecord>> {
        let Some(record) = record else {
            let call = self.calls.remove(&id)?;
            let own = self.is_own(&call.record);
            for (leg_id, leg) in &call.legs {
                self.borrowers.remove(&id, leg_id, leg);
            }
            call.legs
                .values()
                .for_each(|leg| self.release_chains(leg, own));
            return Some(call.record);
        };
        let was_own = self.owns(&id);
        let own = self.is_own(&record);
        if let Some(call) = self.calls.get_mut(&id) {
            let old = std::mem::replace(&mut call.record, record);
            if own != was_own {
                for leg in call.legs.values().cloned().collect::<Vec<_>>() {
                    self.use_chains(&leg, own);
                    self.release_chains(&leg, was_own);
                }
            }
            return Some(old);
        }
        let call = Call {
            record,
            legs: BTreeMap::new(),
            participants: 0,
            controller: None,
            leg_groups: HashMap::new(),
        };
        self.calls.insert(id, call);
        None
    }

    fn set_leg(
        &mut self,
        call_id: &CallId,
        id: &LegId,
        record: Option<Arc<LegRecord>>,
    ) -> Option<Arc<LegRecord>> {
        let own = self.owns(call_id);
        let call = self.calls.get_mut(call_id)?;
        let old = call.remove(id);
        if let Some(old) = &old {
            self.borrowers.remove(call_id, id, old);
        }
        // Using comes before releasing, so that a key chain which stays is not marked as changed.
        if let Some(record) = record {
            call.insert(id, record.clone());
            self.borrowers.add(call_id, id, &record);
            self.use_chains(&record, own);
        }
        old.inspect(|old| self.release_chains(old, own))
    }

    fn set_key(&mut self, id: KeyId, record: Option<Arc<KeyRecord>>) -> Option<Arc<KeyRecord>> {
        let old = self.keys.set(id, record.clone());
        if let Some(old) = &old {
            self.unbound.remove_key(old);
        }
        if let Some(record) = &record {
            self.unbound.add_key(record, self.chains.keys());
        }
        let series = old.iter().chain(&record).flat_map(|key| Series::of(key));
        let fed: Vec<_> = series
            .flat_map(|series| self.spellings.fed_by(&series))
            .collect();
        for name in fed {
            self.drop_unused_spelling(&name);
            self.changed_chains.insert(name);
        }
        let by_id = KeyChainName::Key(id);
        if old.is_none() && self.is_in_use(&by_id) {
            self.newly_named.push(id);
        }
        self.changed_chains.insert(by_id);
        old
    }

    fn drop_unused_spelling(&mut self, name: &KeyChainName) {
        let is_keyless = |series| self.keys.live(&self.keys.serving(series)).is_empty();
        if !self.chains.contains_key(name) && Series::feeding(name).into_iter().all(is_keyless) {
            self.spellings.remove(name);
        }
    }

    fn use_chains(&mut self, leg: &LegRecord, own: bool) {
        for name in &leg.chains {
            let usage = self.chains.entry(name.clone()).or_insert_with(|| ChainUse {
                legs: 0,
                own_legs: 0,
                own_key: leg.own_key(name).cloned(),
            });
            usage.legs += 1;
            usage.own_legs += usize::from(own);
            if own && usage.own_legs == 1 {
                self.changed_chains.insert(name.clone());
                if let KeyChainName::Key(id) = name {
                    self.newly_named.push(*id);
                }
            }
            if usage.legs == 1 {
                self.mark_use(name, true);
            }
        }
    }

    fn release_chains(&mut self, leg: &LegRecord, own: bool) {
        for name in &leg.chains {
            if own && let Some(usage) = self.chains.get_mut(name) {
                usage.own_legs -= 1;
                if usage.own_legs == 0 {
                    self.changed_chains.insert(name.clone());
                }
                let is_ours = matches!(name, KeyChainName::Own { sends: true, .. });
                if usage.legs == 1 && is_ours && usage.own_key.as_ref().is_some_and(is_drawn) {
                    self.left_gateway_keys.push(name.clone());
                }
            }
            if count_down(&mut self.chains, name, |usage| &mut usage.legs) {
                self.mark_use(name, false);
            }
        }
    }

    fn mark_use(&mut self, name: &KeyChainName, used: bool) {
        if used {
            self.spellings.add(name);
        } else {
            self.drop_unused_spelling(name);
        }
        match name {
            KeyChainName::Csk(user) => self.unbound.set_user(user, used),
            KeyChainName::Key(id) => self.keys.pin(*id, used),
            _ => {}
        }
    }
}

impl Call {
    /// The relay's addresses, in the family of the first leg.
    pub fn addresses(&self) -> Addresses {
        let first = self.legs.values().next();
        self.record.addresses(first.map(|leg| leg.spec.rtp))
    }

    fn insert(&mut self, id: &LegId, leg: Arc<LegRecord>) {
        self.participants += usize::from(leg.is_participant());
        if leg.spec.controller {
            self.controller = Some(id.clone());
        }
        if let Some(group) = &leg.options.group {
            *self.leg_groups.entry(group.clone()).or_default() += 1;
        }
        self.legs.insert(id.clone(), leg);
    }

    fn remove(&mut self, id: &LegId) -> Option<Arc<LegRecord>> {
        let leg = self.legs.remove(id)?;
        self.participants -= usize::from(leg.is_participant());
        self.controller.take_if(|controller| controller == id);
        if let Some(group) = &leg.options.group {
            count_down(&mut self.leg_groups, group, |legs| legs);
        }
        Some(leg)
    }
}

/// Lowers a reference count, and says whether that removed the entry.
pub fn count_down<K: Clone + Eq + std::hash::Hash, V>(
    map: &mut HashMap<K, V>,
    key: &K,
    count: impl Fn(&mut V) -> &mut usize,
) -> bool {
    let hash_map::Entry::Occupied(mut entry) = map.entry(key.clone()) else {
        return false;
    };
    let count = count(entry.get_mut());
    *count -= 1;
    let last = *count == 0;
    if last {
        entry.remove();
    }
    last
}
