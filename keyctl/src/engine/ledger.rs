//! The state in memory, together with the store that makes it durable.

use std::sync::Arc;
use std::time::Instant;

use anyhow::Context;
use mcx_link::{CallId, IndexBlock, RelayInfo, UnixMillis};
use tokio::runtime;

use super::timekeeper::{Moved, Timekeeper};
use crate::cluster::{Absorbed, Follower, Node, WatchUpdate};
use crate::events::{Event, History, Publisher};
use crate::model::KeyChainName;
use crate::plan::features::Features;
use crate::plan::{Change, View};
use crate::problem::{Cause, Problem};
use crate::records::{Note, Records};
use crate::settings::Settings;
use crate::state::{Progress, State, Write};
use crate::store::{IndexRequest, Store};
use crate::telemetry::Metrics;
use crate::time::SECOND;
use crate::trouble::Trouble;

/// Where writes go: to a store of the sidecar's own, or to the cluster's.
enum Storage {
    Own(Store),
    Cluster(Box<Follower>),
}

/// Holds the state, stores changes to it, and publishes their events once they are stored.
pub struct Ledger {
    settings: Arc<Settings>,
    state: State,
    storage: Storage,
    features: Features,
    time: Timekeeper,
    publisher: Publisher,
    records: Records,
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
        let storage = match node {
            Some(node) => runtime.block_on(join(node, &mut state, on_update))?,
            None => load(&settings, &mut state)?,
        };
        let starts = state.progress().starts;
        let time = Timekeeper::resume(state.progress());
        let history = History::new(starts, settings.limits.event_history, state.node().cloned());
        let records = Records::start(&settings, metrics.clone())?;
        let history = history.observed_by(records.observer());
        (state.own_calls()).for_each(|(id, call)| records.adopt(id, call));
        let mut ledger = Self {
            publisher: Publisher::open(&settings, history, metrics.audit_failures.clone())?,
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

    /// Tells the operator of a stepped clock, and of a key table that is nine tenths full.
    pub fn report_troubles(&self) {
        let troubles = &self.metrics.troubles;
        troubles.report(Trouble::ClockStep, self.time.trouble());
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
        self.publisher.history()
    }

    pub fn publish(&self, events: &[Event]) {
        for event in events {
            if let Event::CallTakenOver { call: id, .. } = event
                && let Some(call) = self.state.calls().get(id)
            {
                self.records.adopt(id, call);
            }
        }
        self.publisher.publish(events);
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
    pub fn own_store(&mut self) -> Option<&mut Store> {
        match &mut self.storage {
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

    /// Whether a commit has a chance: etcd has a quorum, and this node is not known to be behind.
    pub fn can_write(&self) -> bool {
        self.follower()
            .is_none_or(|follower| follower.node().quorum.check().is_ok() && !follower.is_behind())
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
        let absorbed = follower.absorb(
            events,
            &mut self.state,
            self.publisher.history(),
            &self.metrics,
        );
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
        if !change.writes.is_empty() {
            let progress = self.time.progress(self.state.progress().starts);
            change.writes.push(Write::Progress(progress));
            change.forget.extend(self.state.take_spent_gateway_keys());
            self.commit(&change)?;
        }
        self.publish(&change.events);
        Ok(())
    }

    /// Stores the ports that calls have got. Other nodes go by the store, so in a cluster what
    /// fails is tried again.
    pub fn store_locations(&mut self, change: Change) {
        let calls: Vec<CallId> = change
            .writes
            .iter()
            .filter_map(Write::call)
            .cloned()
            .collect();
        if self.store_change(change).is_err()
            && let Some(follower) = self.follower_mut()
        {
            follower.note_unsaved(calls);
        }
    }

    fn commit(&mut self, change: &Change) -> Result<(), Problem> {
        let start = Instant::now();
        let result = match &mut self.storage {
            Storage::Own(store) => store
                .commit(&change.writes, &change.forget)
                .map_err(unchanged),
            Storage::Cluster(follower) => {
                follower.node().quorum.check()?;
                self.runtime.block_on(follower.commit(&self.state, change))
            }
        };
        self.account(start, result)
    }

    /// Reserves one block of SRTCP indexes for each of `wanted`.
    pub fn reserve(&mut self, wanted: &[IndexRequest]) -> Result<Vec<IndexBlock>, Problem> {
        if wanted.is_empty() {
            return Ok(Vec::new());
        }
        let start = Instant::now();
        let result = match &mut self.storage {
            Storage::Own(store) => store.reserve(wanted).map_err(unchanged),
            Storage::Cluster(follower) => {
                follower.node().quorum.check()?;
                let reserved = self.runtime.block_on(follower.node().store.reserve(wanted));
                reserved.map_err(|error| unchanged(error.into()))
            }
        };
        let blocks = self.account(start, result)?;
        self.metrics.index_blocks.increment(blocks.len() as u64);
        Ok(blocks)
    }

    fn account<T>(&self, start: Instant, result: Result<T, Problem>) -> Result<T, Problem> {
        self.metrics.store_seconds.record(start.elapsed());
        result.inspect_err(|problem| match problem.cause {
            Cause::Contended | Cause::Moving => self.metrics.cluster_conflicts.increment(1),
            _ => {
                self.metrics.store_failures.increment(1);
                tracing::error!("cannot write the store: {problem}");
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

fn load(settings: &Settings, state: &mut State) -> anyhow::Result<Storage> {
    let mut store = Store::open(&settings.store)?;

    let in_store = || format!("the store in {}", settings.store.path.display());
    store
        .load(|write| drop(state.apply(write)))
        .with_context(in_store)?;
    let stored = state.progress();
    let progress = Write::Progress(Timekeeper::resume(stored).progress(stored.starts + 1));
    store
        .commit(std::slice::from_ref(&progress), &[])
        .with_context(|| format!("cannot write {}", in_store()))?;
    state.apply(progress);
    Ok(Storage::Own(store))
}
