//! The state in memory, together with the store that makes it durable.

use std::sync::Arc;
use std::time::Instant;

use mcx_link::{CallId, IndexBlock, KeyTag, RelayInfo, UnixMillis};
use tokio::runtime;

use super::audit_trail::AuditTrail;
use super::timekeeper::{Moved, Timekeeper};
use crate::cluster::{Absorbed, Follower, Node, WatchUpdate};
use crate::events::{AuditLog, Event, History};
use crate::model::KeyChainName;
use crate::plan::features::Features;
use crate::plan::{Change, View};
use crate::problem::{Cause, Problem};
use crate::records::{Note, Records};
use crate::settings::Settings;
use crate::state::{Progress, State, Write};
use crate::store::{AuditEntry, GuardedStore, IndexRequest, Standby};
use crate::telemetry::Metrics;
use crate::time::SECOND;
use crate::trouble::Trouble;

/// Where writes go: to a store of the sidecar's own, or to the cluster's.
enum Storage {
    Own(Box<GuardedStore>),
    Cluster(Box<Follower>),
}

/// What to do for a key if the store reserves it no SRTCP indexes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fallback {
    /// It goes without. The relay still has some, or the change that needs them is refused.
    None,
    /// It gets some of its standby, since floor control depends on that.
    Standby,
}

/// Holds the state, stores changes to it, and publishes their events once they are stored.
pub struct Ledger {
    settings: Arc<Settings>,
    state: State,
    storage: Storage,
    features: Features,
    time: Timekeeper,
    records: Records,
    standby: Standby,
    history: History,
    audit: AuditTrail,
    metrics: Arc<Metrics>,
    runtime: runtime::Handle,
}

impl Ledger {
    /// Loads the state. In a cluster, `on_update` then gets what the other nodes write.
    pub fn open(
        settings: Arc<Settings>,
        metrics: Arc<Metrics>,
        runtime: runtime::Handle,
        node: Option<Arc<Node>>,
        on_update: impl Fn(WatchUpdate) + Send + Sync + 'static,
    ) -> anyhow::Result<Self> {
        let mut state = empty_state(&settings);
        let mut standby = Standby::open(&settings);
        let mut unlogged = Vec::new();
        let storage = match node {
            Some(node) => runtime.block_on(join(node, &mut state, on_update))?,
            None => load(&settings, &mut state, &mut standby, &mut unlogged)?,
        };
        let starts = state.progress().starts;
        let time = Timekeeper::resume(state.progress());
        let history = History::new(starts, settings.limits.event_history, state.node().cloned());
        let records = Records::start(&settings, metrics.clone())?;
        let history = history.observed_by(records.observer());
        (state.own_calls()).for_each(|(id, call)| records.adopt(id, call));
        let is_frozen = matches!(&storage, Storage::Own(store) if store.is_frozen());
        let audit_failures = metrics.audit_failures.clone();
        let mut ledger = Self {
            audit: AuditTrail::open(&settings, unlogged, is_frozen, audit_failures)?,
            history,
            standby,
            records,
            settings,
            state,
            storage,
            features: Features::default(),
            time,
            metrics,
            runtime,
        };
        ledger.note_nodes();
        ledger.advance_clock();
        ledger.report_troubles();
        Ok(ledger)
    }

    /// In a cluster: reads the whole store anew, in place of the present state.
    pub fn reload(
        &mut self,
        on_update: impl Fn(WatchUpdate) + Send + Sync + 'static,
    ) -> anyhow::Result<()> {
        let Some(follower) = self.follower() else {
            return Ok(());
        };
        let mut state = empty_state(&self.settings);
        let load = Follower::load(follower.node().clone(), &mut state, on_update);
        let follower = self.runtime.block_on(load)?;
        tracing::warn!("read the store anew, since etcd had compacted what came next");
        state.apply(Write::Progress(self.state.progress()));
        follower.show();
        self.state = state;
        self.state.set_clock_doubt(self.time.doubt());
        self.storage = Storage::Cluster(Box::new(follower));
        self.note_nodes();
        Ok(())
    }

    /// Records what the relay that has just said hello can do.
    pub fn note_relay(&mut self, info: Option<&RelayInfo>) {
        self.features.relay = info.cloned();
        if info.is_some_and(|info| !info.features.iter().any(|name| name == "recorder")) {
            self.records.note(vec![Note::RelayTooOld]);
        }
    }

    fn note_nodes(&mut self) {
        if let Some(follower) = self.follower() {
            self.features.nodes = follower.features_of_others();
        }
    }

    pub fn state(&self) -> &State {
        &self.state
    }

    pub fn view(&self) -> View<'_> {
        View {
            state: &self.state,
            settings: &self.settings,
            features: &self.features,
            now: self.time.now(),
        }
    }

    pub fn now(&self) -> UnixMillis {
        self.time.now()
    }

    /// Reads the clocks. If the key time has jumped, the next batch sends every key chain anew.
    pub fn advance_clock(&mut self) -> Moved {
        let moved = self.time.advance();
        self.state.set_clock_doubt(self.time.doubt());
        if moved != Moved::Steadily {
            self.state.touch_chains();
        }
        moved
    }

    /// Looks at the disks, and writes what has had to wait for them.
    pub fn catch_up(&mut self) {
        if let Storage::Own(store) = &mut self.storage {
            store.poll();
            store.note_logged_below(self.audit.logged_below());
            store.catch_up();
            if store.is_saved() {
                self.standby.set_uncounted_start(0);
            }
        }
        self.audit.catch_up(self.is_frozen());
    }

    /// The audit log is most often on the store's disk, so it is left alone too while this holds.
    fn is_frozen(&self) -> bool {
        self.own_store().is_some_and(GuardedStore::is_frozen)
    }

    /// Tells the operator of a stepped clock, a disk in trouble, and a key table that is nine
    /// tenths full.
    pub fn report_troubles(&self) {
        let troubles = &self.metrics.troubles;
        troubles.report(Trouble::ClockStep, self.time.trouble());
        let store_trouble = self.own_store().and_then(GuardedStore::trouble);
        troubles.report(Trouble::StoreUnwritable, store_trouble);
        troubles.report(Trouble::AuditUnwritable, self.audit.trouble());
        let held = self.state.keys().count_against_limit();
        let limit = self.settings.limits.keys;
        let detail = || format!("{held} of the {limit} keys that limits.keys allows are held");
        troubles.report(
            Trouble::KeyTableFull,
            (held >= limit - limit / 10).then(detail),
        );
    }

    /// The runtime on which the engine's thread waits for the relay and for etcd.
    pub fn runtime(&self) -> &runtime::Handle {
        &self.runtime
    }

    pub fn records(&self) -> &Records {
        &self.records
    }

    pub fn history(&self) -> &History {
        &self.history
    }

    /// Publishes events that go with no commit of this node.
    pub fn publish(&mut self, events: &[Event]) {
        self.publish_with(events, &self.audit_lines(events));
    }

    fn audit_lines(&self, events: &[Event]) -> String {
        AuditLog::lines(events, self.state.node().map(|node| &**node))
    }

    fn publish_with(&mut self, events: &[Event], audit_lines: &str) {
        self.audit.add(audit_lines, self.is_frozen());
        for event in events {
            if let Event::CallTakenOver { call: id, .. } = event
                && let Some(call) = self.state.calls().get(id)
            {
                self.records.adopt(id, call);
            }
            self.history.publish(event);
        }
    }

    /// Changes memory only, and returns the write that undoes this one.
    pub fn apply(&mut self, write: Write) -> Write {
        self.state.apply(write)
    }

    pub fn take_bindings(&mut self) -> Vec<Write> {
        self.state.take_bindings()
    }

    pub fn take_changed_chains(&mut self) -> Vec<KeyChainName> {
        self.state.take_changed_chains()
    }

    /// The embedded store. A node of a cluster has none.
    pub fn own_store(&self) -> Option<&GuardedStore> {
        match &self.storage {
            Storage::Own(store) => Some(store),
            Storage::Cluster(_) => None,
        }
    }

    /// Present in a cluster.
    pub fn follower(&self) -> Option<&Follower> {
        match &self.storage {
            Storage::Own(_) => None,
            Storage::Cluster(follower) => Some(follower),
        }
    }

    pub fn follower_mut(&mut self) -> Option<&mut Follower> {
        match &mut self.storage {
            Storage::Own(_) => None,
            Storage::Cluster(follower) => Some(follower),
        }
    }

    /// Whether a commit has a chance: the disk takes writes, or etcd has a quorum and this node is
    /// not known to be behind.
    pub fn can_write(&self) -> bool {
        match &self.storage {
            Storage::Own(store) => store.obstacle().is_none(),
            Storage::Cluster(follower) => {
                follower.node().quorum.check().is_ok() && !follower.is_behind()
            }
        }
    }

    /// Refuses `writes` if the disk would not take them, before they are put in force.
    pub fn check_room<'a>(
        &mut self,
        writes: impl Iterator<Item = &'a Write>,
    ) -> Result<(), Problem> {
        let writes: Vec<_> = writes.collect();
        let (Storage::Own(store), false) = (&mut self.storage, writes.is_empty()) else {
            return Ok(());
        };
        let checked = store.check_room(&writes).map_err(unchanged);
        checked.inspect_err(|_| {
            self.metrics.store_failures.increment(1);
            self.report_troubles();
        })
    }

    /// Fails while a change is in force whose commit has not returned. Nothing may be acknowledged
    /// until it has, not even a repeat of that change, which would write nothing.
    pub fn check_confirmed(&self) -> Result<(), Problem> {
        if self.own_store().is_some_and(GuardedStore::has_unconfirmed) {
            return Err(Cause::Unconfirmed.because(
                "the disk stopped answering while a change was being stored; send the request \
                 again later",
            ));
        }
        Ok(())
    }

    /// Whether it is for this sidecar to make the changes that time brings, such as expiring keys.
    pub fn is_leader(&self) -> bool {
        self.can_write()
            && self
                .follower()
                .is_none_or(|follower| follower.node().is_leader())
    }

    /// In a cluster: applies what etcd's watch has brought.
    pub fn absorb(&mut self, events: &[mcx_etcd::Event]) -> Option<Absorbed> {
        let Storage::Cluster(follower) = &mut self.storage else {
            return None;
        };
        let absorbed = follower.absorb(events, &mut self.state, &self.history, &self.metrics);
        self.features.nodes = follower.features_of_others();
        let view = View {
            features: &self.features,
            state: &self.state,
            settings: &self.settings,
            now: self.time.now(),
        };
        follower.finish_revision(events.last()?.entry.revision, view, &absorbed.documents);
        Some(absorbed)
    }

    /// In a cluster: the change that takes over calls from nodes that have left.
    pub fn plan_takeover(&mut self) -> Change {
        match &mut self.storage {
            Storage::Own(_) => Change::default(),
            Storage::Cluster(follower) => follower.plan_takeover(&self.state),
        }
    }

    /// Stores a change that is already in memory, and publishes its events.
    pub fn store_change(&mut self, mut change: Change) -> Result<(), Problem> {
        let audit_lines = self.audit_lines(&change.events);
        if !change.writes.is_empty() {
            let progress = self.time.progress(self.state.progress().starts);
            change.writes.push(Write::Progress(progress));
            change.forget.extend(self.state.take_spent_gateway_keys());
            self.commit(&change, self.audit.entry(&audit_lines))?;
        }
        self.publish_with(&change.events, &audit_lines);
        Ok(())
    }

    /// Stores the ports that calls have got. What fails is tried again.
    pub fn store_locations(&mut self, change: Change) {
        let writes = change.writes.clone();
        let checked = self.check_room(writes.iter());
        if checked.and_then(|()| self.store_change(change)).is_ok() {
            return;
        }
        match &mut self.storage {
            Storage::Own(store) => store.save_later(writes),
            Storage::Cluster(follower) => {
                let calls: Vec<CallId> = writes.iter().filter_map(Write::call).cloned().collect();
                follower.note_unsaved(calls);
            }
        }
    }

    /// On a single node: has `writes`, which are in memory, go with the next commit.
    pub fn save_later(&mut self, writes: Vec<Write>) {
        if let Storage::Own(store) = &mut self.storage {
            store.save_later(writes);
        }
    }

    fn commit(&mut self, change: &Change, audit: Option<AuditEntry>) -> Result<(), Problem> {
        let start = Instant::now();
        let result = match &mut self.storage {
            Storage::Own(store) => {
                store.note_logged_below(self.audit.logged_below());
                let committed = store.commit(&change.writes, &change.forget, audit);
                committed.map_err(unchanged)
            }
            Storage::Cluster(follower) => {
                follower.node().quorum.check()?;
                self.runtime.block_on(follower.commit(&self.state, change))
            }
        };
        self.account(start, result)
    }

    /// Reserves one block of SRTCP indexes for each of `wanted`.
    pub fn reserve(
        &mut self,
        wanted: &[IndexRequest],
        fallback: Fallback,
    ) -> Vec<Result<IndexBlock, Problem>> {
        let problem = match self.reserve_in_store(wanted, GuardedStore::reserve) {
            Ok(blocks) => return blocks.into_iter().map(Ok).collect(),
            Err(problem) => problem,
        };
        let mut blocks = vec![Err(problem); wanted.len()];
        if fallback == Fallback::None {
            return blocks;
        }
        let mut unserved = Vec::new();
        for (request, block) in wanted.iter().zip(&mut blocks) {
            match self.standby.take(request) {
                Some(piece) => *block = Ok(piece),
                None => unserved.push(*request),
            }
        }
        if self.own_store().is_some()
            && !unserved.is_empty()
            && let Ok(found) = self.reserve_in_store(&unserved, GuardedStore::reserve_regardless)
        {
            let missing = blocks.iter_mut().filter(|block| block.is_err());
            missing
                .zip(found)
                .for_each(|(block, found)| *block = Ok(found));
        }
        blocks
    }

    /// `on_disk` is how a single node asks its store.
    fn reserve_in_store(
        &mut self,
        wanted: &[IndexRequest],
        on_disk: fn(&mut GuardedStore, &[IndexRequest]) -> anyhow::Result<Vec<IndexBlock>>,
    ) -> Result<Vec<IndexBlock>, Problem> {
        let start = Instant::now();
        let widened: Vec<_> = wanted.iter().map(|one| self.standby.widen(one)).collect();
        let result = match &mut self.storage {
            Storage::Own(store) => on_disk(store, &widened).map_err(unchanged),
            Storage::Cluster(follower) => {
                follower.node().quorum.check()?;
                let reserve = follower.node().store.reserve(&widened);
                let reserved = self.runtime.block_on(reserve);
                reserved.map_err(|error| unchanged(error.into()))
            }
        };
        let blocks = self.account(start, result)?;
        self.metrics.index_blocks.increment(blocks.len() as u64);
        let divide = |(wanted, block)| self.standby.divide(wanted, block);
        Ok(wanted.iter().zip(blocks).map(divide).collect())
    }

    /// Gives up the standby indexes of the keys that are not `needed`.
    pub fn retain_standby(&mut self, needed: impl Fn(KeyTag) -> bool) {
        self.standby.retain(needed);
    }

    fn account<T>(&self, start: Instant, result: Result<T, Problem>) -> Result<T, Problem> {
        self.metrics.store_seconds.record(start.elapsed());
        result.inspect_err(|problem| match problem.cause {
            Cause::Contended | Cause::Moving => self.metrics.cluster_conflicts.increment(1),
            _ => {
                self.metrics.store_failures.increment(1);
                tracing::error!("cannot write the store: {problem}");
                self.report_troubles();
            }
        })
    }
}

fn unchanged(error: anyhow::Error) -> Problem {
    Cause::Store.because(format_args!("nothing was changed: {error:#}"))
}

fn empty_state(settings: &Settings) -> State {
    let node = settings
        .cluster
        .as_ref()
        .map(|cluster| cluster.node.clone());
    State::new(u64::from(settings.keys.overlap_s) * SECOND, node)
}

async fn join(
    node: Arc<Node>,
    state: &mut State,
    on_update: impl Fn(WatchUpdate) + Send + Sync + 'static,
) -> anyhow::Result<Storage> {
    let starts = node.store.count_start().await?;
    let follower = Follower::load(node, state, on_update).await?;
    follower.show();
    state.apply(Write::Progress(Progress {
        starts,
        ..state.progress()
    }));
    Ok(Storage::Cluster(Box::new(follower)))
}

/// Also counts this start, and puts the audit entries that the log may lack into `unlogged`.
fn load(
    settings: &Settings,
    state: &mut State,
    standby: &mut Standby,
    unlogged: &mut Vec<AuditEntry>,
) -> anyhow::Result<Storage> {
    let (mut store, entries) =
        GuardedStore::open(&settings.store, |write| drop(state.apply(write)))?;
    *unlogged = entries;
    let stored = state.progress();
    let starts = stored.starts.max(standby.uncounted_start()) + 1;
    let progress = Write::Progress(Timekeeper::resume(stored).progress(starts));
    state.apply(progress.clone());
    store.save_later([progress]);
    store.catch_up();
    standby.set_uncounted_start(if store.is_saved() { 0 } else { starts });
    Ok(Storage::Own(Box::new(store)))
}
