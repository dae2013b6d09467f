//! In a cluster: which changes this node may make, and taking the calls of one that has left.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use mcx_link::CallId;

use super::Engine;
use super::handle::{Job, Scope};
use crate::events::Event;
use crate::plan::{Change, groups};
use crate::problem::{Cause, Problem};
use crate::state::Write;
use crate::store::Replica;

/// How long a change is planned again and again, beyond its wait for the relay.
const CONTEST: Duration = Duration::from_secs(10);
const SEARCH_AGAIN: Duration = Duration::from_millis(50);
/// A lease that ends starts a search at once.
const SEARCH_ANYWAY: Duration = Duration::from_secs(10);

impl Engine {
    /// Whether a job can run now, or else has to wait.
    pub(super) fn admit(&mut self, job: &Job, now: Instant) -> Result<bool, Problem> {
        let Some(cluster) = self.store.cluster() else {
            return Ok(true);
        };
        // An announcement stores nothing, and a commit checks for itself.
        if !matches!(job.scope, Scope::Own) {
            cluster.node.quorum()?;
        }
        if now >= job.deadline + CONTEST {
            let detail =
                "nothing was changed: this node is behind etcd, or others kept writing first";
            return Err(Cause::Contended.because(detail));
        }
        if let Scope::Call(id) | Scope::Leg(id, _) = &job.scope {
            if self.state.calls().contains_key(id) && !self.state.owns(id) {
                return Err(Cause::Moving.because("the call is on another node"));
            }
            if cluster.node.lease().is_none() {
                return Err(Cause::Moving.because("this node has no lease"));
            }
        }
        Ok(!cluster.replica.is_behind())
    }

    /// Whether it is for this node to make the changes that time brings.
    pub(super) fn is_caretaker(&mut self) -> bool {
        self.can_write()
            && self
                .store
                .cluster()
                .is_none_or(|cluster| cluster.node.is_caretaker())
    }

    pub(super) fn can_write(&mut self) -> bool {
        let cluster = self.store.cluster();
        cluster.is_none_or(|cluster| cluster.node.quorum().is_ok() && !cluster.replica.is_behind())
    }

    pub(super) fn tend_cluster(&mut self) {
        if self.store.cluster().is_none() {
            return;
        }
        if self.link.ready().is_some() && self.can_write() {
            self.take_over();
            self.save_places();
            self.review_calls();
        }
        let relay = self.link.ready().filter(|relay| relay.closed().is_none());
        if let Some(cluster) = self.store.cluster() {
            relay.iter().for_each(|relay| cluster.give_marks(relay));
            cluster.show_progress(relay.is_some());
        }
    }

    /// Unlike any other change this is stored first: the relay gets a call only once it is ours.
    fn take_over(&mut self) {
        let mut change = self.plan_takeover();
        if change.writes.is_empty() {
            return;
        }
        let calls = BTreeSet::from_iter(change.writes.iter().filter_map(Write::call).cloned());
        let undo = Vec::from_iter(
            change
                .writes
                .iter()
                .map(|write| self.state.apply(write.clone())),
        );
        let events = std::mem::take(&mut change.events);
        if self.store_change(change).is_err() {
            return undo
                .into_iter()
                .for_each(|write| drop(self.state.apply(write)));
        }
        tracing::warn!(
            calls = calls.len(),
            "took over calls of a node that has left"
        );
        self.metrics.cluster_takeovers.increment(calls.len() as u64);
        self.settle_in(calls);
        self.publish(&events);
        drop(self.messages.send(super::Message::Wake));
    }

    fn plan_takeover(&mut self) -> Change {
        let (mut change, now) = (Change::default(), Instant::now());
        let Some(cluster) = self
            .store
            .cluster()
            .filter(|cluster| now >= cluster.next_search)
        else {
            return change;
        };
        let (node, roster) = (&cluster.node, &cluster.roster);
        let load = roster.get(&node.name).and_then(|member| member.pulse.load);
        // The load is from before the calls that were taken since.
        let places = load.filter(|_| node.has_settled());
        let places = places.map_or(0, |load| load.calls + load.free_calls);
        let room = places.saturating_sub(self.state.own_calls().count());
        let mut pause = SEARCH_ANYWAY;
        for (id, call) in self.state.calls() {
            let owner = call.record.node().filter(|owner| **owner != node.name);
            let Some(owner) = owner.filter(|owner| !roster.is_live(owner)) else {
                continue;
            };
            pause = SEARCH_AGAIN;
            if change.writes.len() >= room.min(Replica::WRITES_AT_ONCE) {
                break;
            }
            let address = call
                .record
                .place
                .as_ref()
                .and_then(|place| place.addresses.first());
            if roster.heir(id, owner, address) == Some(&node.name) && !node.has_vouched_for(owner) {
                let record = Arc::new(call.record.given_to(&node.name));
                change.writes.push(Write::Call(id.clone(), Some(record)));
                let (call, from) = (id.clone(), owner.clone());
                change.events.push(Event::CallTakenOver { call, from });
            }
        }
        cluster.next_search = if change.writes.is_empty() {
            now + pause
        } else {
            now
        };
        change
    }

    /// Tells the relay of calls that have come, gone or changed without its being asked first.
    pub(super) fn settle_in(&mut self, calls: BTreeSet<CallId>) {
        let Some(cluster) = self.store.cluster().filter(|_| !calls.is_empty()) else {
            return;
        };
        cluster
            .reviews
            .extend(groups::documented(&self.state, &calls));
        let Some(connection) = self.link.ready() else {
            return;
        };
        cluster.give_marks(&connection);
        // Clients take an index below the last node's for a replay, so a key that the relay
        // already has needs a new block too.
        let ours = calls.iter().filter(|id| self.state.owns(id));
        let legs = ours.flat_map(|id| self.state.calls()[id].legs.values());
        let rings: HashSet<_> = legs.flat_map(|leg| &leg.rings).collect();
        let held = rings
            .into_iter()
            .flat_map(|ring| self.mirror.sealing_in(ring));
        let asked = held.map(|key| (*key, 0)).collect();
        self.add_indexes(&connection, &asked);
        let rings = self.state.take_changed_rings();
        self.repair(&connection, &rings, calls);
    }

    fn save_places(&mut self) {
        let Some(cluster) = self.store.cluster() else {
            return;
        };
        let mut change = Change::default();
        for id in std::mem::take(&mut cluster.unsaved) {
            if self.state.owns(&id) {
                let record = self.state.calls()[&id].record.clone();
                change.writes.push(Write::Call(id, Some(record)));
            }
        }
        self.store_places(change);
    }

    /// Applies to our calls the documents that other nodes have stored.
    fn review_calls(&mut self) {
        while let Some(id) = self
            .store
            .cluster()
            .and_then(|cluster| cluster.reviews.pop_first())
        {
            let change = groups::review_held(self.view(), &id).unwrap_or_default();
            if self.run_unasked(change).is_err() {
                self.store
                    .cluster()
                    .map(|cluster| cluster.reviews.insert(id));
                return;
            }
        }
    }
}
