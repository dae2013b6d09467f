//! Keeps the engine's state in step with what all nodes write to etcd.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Instant;

use anyhow::Context;
use mcx_etcd::Revision;
use mcx_link::CallId;

use super::heartbeat::Report;
use super::marks::PeerMarks;
use super::refused::RefusedCalls;
use super::store::{CommitError, CommitToken, Replica, Subject};
use super::takeover::TakeoverSearch;
use super::{Node, Roster, SyncProgress};
use crate::events::{Event, History};
use crate::model::Uri;
use crate::plan::features::NodeFeatures;
use crate::plan::{Change, View, groups};
use crate::problem::Problem;
use crate::relay::Connection;
use crate::state::{State, Write};
use crate::telemetry::Metrics;

/// What the watch on etcd brings.
pub enum WatchUpdate {
    /// Whole revisions, in order.
    Events(Vec<mcx_etcd::Event>),
    /// etcd has discarded what comes next, so the store has to be read anew.
    Compacted,
}

/// What some revisions of etcd meant for this node.
#[derive(Default)]
pub struct Absorbed {
    /// The changed calls that are this node's, or were before.
    pub own_calls: BTreeSet<CallId>,
    /// The groups whose documents changed.
    pub documents: Vec<Uri>,
    /// The events of this node's commits that turned out to have been stored after all.
    pub confirmed: Vec<Event>,
}

/// The engine's view of the cluster. It reads etcd into the state, and commits the state's changes.
pub struct Follower {
    node: Arc<Node>,
    replica: Replica,
    /// Ahead of the node's roster, which must show nothing that the state lacks.
    roster: Roster,
    /// Our calls whose group documents have changed, or may have.
    reviews: BTreeSet<CallId>,
    /// Our calls whose new ports are not yet stored.
    unsaved: BTreeSet<CallId>,
    /// The events of commits that etcd did not answer. At most one of those can still arrive.
    unconfirmed: HashMap<CommitToken, Vec<Event>>,
    search: TakeoverSearch,
    marks: PeerMarks,
    pub refused: RefusedCalls,
}

impl Follower {
    /// Reads all of the store into an empty `state`, and has what follows sent to the engine.
    pub async fn load(
        node: Arc<Node>,
        state: &mut State,
        on_update: impl Fn(WatchUpdate) + Send + Sync + 'static,
    ) -> anyhow::Result<Self> {
        let mut follower = Self {
            replica: Replica::new(node.store.clone(), node.name.clone()),
            node: node.clone(),
            roster: Roster::default(),
            reviews: BTreeSet::new(),
            unsaved: BTreeSet::new(),
            unconfirmed: HashMap::new(),
            search: TakeoverSearch::due_now(),
            marks: PeerMarks::default(),
            refused: RefusedCalls::default(),
        };
        let prefix = node.store.layout.state();
        let scan = node.store.etcd.scan(&prefix, |entry| {
            let event = entry.into();
            follower.note_node(&event);
            let writes = follower.replica.absorb(&event)?;
            writes
                .into_iter()
                .for_each(|write| drop(state.apply(write)));
            Ok(())
        });
        let scanned = scan.await.context("cannot read the store in etcd");
        let revision = scanned.inspect_err(|error| node.membership.forget_after(error))?;
        node.stand_in.leave();
        follower.replica.advance(revision);
        follower.replica.sweep().await;
        for (name, _) in follower
            .roster
            .clone()
            .all()
            .filter(|(_, member)| !member.live)
        {
            follower.on_node_lost(name);
        }
        follower.reviews.extend(groups::documented(
            state,
            state.own_calls().map(|(id, _)| id),
        ));
        tokio::spawn(async move {
            let take = |events| on_update(WatchUpdate::Events(events));
            node.store.etcd.follow(&prefix, revision, take).await;
            on_update(WatchUpdate::Compacted);
        });
        Ok(follower)
    }

    /// Takes in a lease or a heartbeat, and says whether a node has joined or left.
    fn note_node(&mut self, event: &mcx_etcd::Event) -> Option<Event> {
        // What is read at the start may be of any age.
        let is_fresh = self.replica.applied() > 0;
        match (
            self.node.store.layout.subject(&event.entry.key),
            event.value(),
        ) {
            (Subject::Lease(name), Some(url)) => {
                let member = self.roster.member(name);
                member.live = true;
                member.joined_at = event.entry.revision;
                member.heartbeat.url = String::from_utf8_lossy(url).into();
                if is_fresh {
                    self.node.cold_start.on_heard(name, true);
                }
                Some(Event::NodeJoined { node: name.into() })
            }
            (Subject::Lease(name), None) => {
                self.on_node_lost(name);
                Some(Event::NodeLeft { node: name.into() })
            }
            (Subject::Heartbeat(name), Some(sealed)) => {
                let report = Report::open(&self.node.store, name, sealed)?;
                if *name != *self.node.name {
                    self.marks.on_report(name, &report);
                }
                let member = self.roster.member(name);
                member.heartbeat = report.heartbeat;
                if is_fresh && member.heartbeat.load.is_some() {
                    member.heard = Some(Instant::now());
                    if member.live {
                        let is_starting = member.heartbeat.starting;
                        self.node.cold_start.on_heard(name, is_starting);
                    } else {
                        // It may be serving on promises, and no further lease will end.
                        self.marks.on_node_lost(name, member.heartbeat.untold_ms);
                    }
                }
                None
            }
            (Subject::Heartbeat(name), None) => {
                self.roster.forget(name);
                None
            }
            _ => None,
        }
    }

    fn on_node_lost(&mut self, name: &str) {
        let member = self.roster.member(name);
        member.live = false;
        member.left = Some(Instant::now());
        self.node.promises.give(name, member.time_left());
        self.marks.on_node_lost(name, member.heartbeat.untold_ms);
        self.search = TakeoverSearch::due_now();
    }

    pub fn node(&self) -> &Arc<Node> {
        &self.node
    }

    /// What the other live nodes can do. One of release 0.1.0 lists nothing.
    pub fn features_of_others(&self) -> Vec<NodeFeatures> {
        let live = self.roster.live();
        let others = live.filter(|(name, _)| **name != self.node.name);
        others
            .map(|(name, member)| NodeFeatures {
                node: name.clone(),
                sidecar: member.heartbeat.features.clone(),
                relay: member.heartbeat.relay_features.clone(),
            })
            .collect()
    }

    /// Whether a commit has failed because of a write that the watch has yet to bring.
    pub fn is_behind(&self) -> bool {
        self.replica.is_behind()
    }

    /// Applies `events` to the state. [`Self::finish_revision`] must follow.
    pub fn absorb(
        &mut self,
        events: &[mcx_etcd::Event],
        state: &mut State,
        history: &History,
        metrics: &Metrics,
    ) -> Absorbed {
        let mut absorbed = Absorbed::default();
        for event in events {
            if let Some(token) = self.replica.late_commit(event) {
                absorbed
                    .confirmed
                    .extend(self.unconfirmed.remove(&token).unwrap_or_default());
            }
            if let Some(joined_or_left) = self.note_node(event) {
                history.add(Arc::new(joined_or_left.render()));
            }
            // Stopping here would stop every node.
            let writes = self.replica.absorb(event).unwrap_or_else(|error| {
                metrics.store_failures.increment(1);
                tracing::error!("{error:#}");
                self.replica.withdrawal(event).into_iter().collect()
            });
            for write in writes {
                let call = write.call().cloned();
                if let Write::Group(uri, _) = &write {
                    absorbed.documents.push(uri.clone());
                }
                let was_ours = call.as_ref().is_some_and(|id| state.owns(id));
                state.apply(write);
                absorbed
                    .own_calls
                    .extend(call.filter(|id| was_ours || state.owns(id)));
            }
        }
        absorbed
    }

    /// Notes that the state has everything up to `revision`, in which `documents` changed.
    pub fn finish_revision(&mut self, revision: Revision, view: View, documents: &[Uri]) {
        for uri in documents {
            self.reviews.extend(groups::affected(view, uri));
        }
        self.replica.advance(revision);
        self.show();
    }

    /// Stores a change that `state` already has.
    pub async fn commit(&mut self, state: &State, change: &Change) -> Result<(), Problem> {
        let lease = self.node.fence.lease().map(|lease| lease.revision);
        let result = self
            .replica
            .commit(state, lease, &change.writes, &change.forget)
            .await;
        self.show_progress(false);
        match result {
            Ok(()) => self.unconfirmed.clear(),
            Err(CommitError::Unknown(_)) => {
                let token = self.replica.last_token();
                self.unconfirmed.insert(token, change.events.clone());
            }
            Err(_) => {}
        }
        result.map_err(Problem::from)
    }

    pub fn plan_takeover(&mut self, state: &State) -> Change {
        self.search.plan(&self.node, &self.roster, state)
    }

    /// When to look next for calls whose node has left.
    pub fn next_search(&self) -> Instant {
        self.search.due_at()
    }

    /// Gives the relay the other nodes' marks. This must come before any call that they are about.
    pub fn send_marks(&mut self, relay: &Arc<Connection>) {
        self.marks.send_to(relay);
    }

    /// Notes calls that have to be checked against their group documents.
    pub fn note_reviews(&mut self, calls: impl IntoIterator<Item = CallId>) {
        self.reviews.extend(calls);
    }

    pub fn pop_review(&mut self) -> Option<CallId> {
        self.reviews.pop_first()
    }

    /// Notes calls whose new ports could not be stored.
    pub fn note_unsaved(&mut self, calls: Vec<CallId>) {
        self.unsaved.extend(calls);
    }

    pub fn pop_unsaved(&mut self) -> Option<CallId> {
        self.unsaved.pop_first()
    }

    /// Lets the node's tasks see how far the engine has come.
    /// `in_force` says that the relay is in step with the state.
    pub fn show_progress(&self, in_force: bool) {
        let applied = self.replica.applied();
        let newest = self.replica.newest();
        self.node.progress.send_if_modified(|shown| {
            let in_force = in_force && self.reviews.is_empty();
            let now = SyncProgress {
                applied,
                newest,
                enforced: if in_force { applied } else { shown.enforced },
            };
            std::mem::replace(shown, now) != now
        });
    }

    /// Lets the node's tasks see the roster and the progress.
    pub fn show(&self) {
        self.node.roster.send_replace(self.roster.clone());
        self.show_progress(false);
    }
}
