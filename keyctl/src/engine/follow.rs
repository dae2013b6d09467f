//! In a cluster: keeps the state, and with it the relay, in step with etcd.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, mpsc};
use std::time::Instant;

use anyhow::Context;
use mcx_link::{CallId, Request, UsedIndexes};

use super::Engine;
use super::connection::Connection;
use super::handle::Message;
use crate::cluster::{Mirrored, Node, Roster};
use crate::events::Event;
use crate::model::NodeName;
use crate::plan::{Change, View, groups};
use crate::state::{State, Write};
use crate::store::{self, Replica, Subject, Token};
use crate::time::SECOND;

/// Marks wait while the relay is away. Beyond this many, those of further streams are lost.
const MAX_WAITING_MARKS: usize = 1 << 20;
const MARKS_PER_REQUEST: usize = 50_000;
/// Speech in frames of 20 ms.
const PACKETS_PER_SECOND: u64 = 50;

pub struct Cluster {
    pub node: Arc<Node>,
    pub replica: Replica,
    /// Ahead of the node's, which must show nothing that the state lacks.
    pub roster: Roster,
    /// Our calls whose group documents have changed, or may have.
    pub reviews: BTreeSet<CallId>,
    /// Our calls whose new place is not yet stored.
    pub unsaved: BTreeSet<CallId>,
    /// The events of commits that etcd did not answer. At most one of those can still arrive.
    pub unconfirmed: HashMap<Token, Vec<Event>>,
    /// When to look for calls whose node has left.
    pub next_search: Instant,
    /// Other nodes' marks that the relay has yet to get, by their ids.
    marks: HashMap<u64, UsedIndexes>,
    /// What each node was sealing when it last told.
    sealing: HashMap<NodeName, Vec<UsedIndexes>>,
}

impl Cluster {
    /// Reads all of the store into an empty `state`, and has what follows sent to the engine.
    pub(super) async fn load(
        node: Arc<Node>,
        state: &mut State,
        engine: mpsc::Sender<Message>,
    ) -> anyhow::Result<Self> {
        let mut cluster = Self {
            replica: Replica::new(node.store.clone(), node.name.clone()),
            node: node.clone(),
            roster: Roster::default(),
            reviews: BTreeSet::new(),
            unsaved: BTreeSet::new(),
            unconfirmed: HashMap::new(),
            next_search: Instant::now(),
            marks: HashMap::new(),
            sealing: HashMap::new(),
        };
        let prefix = node.store.layout.state();
        let scan = node.store.etcd.scan(&prefix, |entry| {
            let event = entry.into();
            cluster.note_node(&event);
            let writes = cluster.replica.absorb(&event)?;
            writes
                .into_iter()
                .for_each(|write| drop(state.apply(write)));
            Ok(())
        });
        let revision = scan.await.context("cannot read the store in etcd")?;
        cluster.replica.advance(revision);
        cluster.replica.sweep().await;
        for (name, _) in cluster
            .roster
            .clone()
            .all()
            .filter(|(_, member)| !member.live)
        {
            cluster.mourn(name);
        }
        cluster.reviews.extend(groups::documented(
            state,
            state.own_calls().map(|(id, _)| id),
        ));
        tokio::spawn(async move {
            let take = |events| drop(engine.send(Message::Stored(events)));
            node.store.etcd.follow(&prefix, revision, take).await;
            drop(engine.send(Message::Reload));
        });
        Ok(cluster)
    }

    /// Takes in a lease or a pulse, and says whether a node has joined or left.
    fn note_node(&mut self, event: &store::Event) -> Option<Event> {
        match (
            self.node.store.layout.subject(&event.entry.key),
            event.value(),
        ) {
            (Subject::Lease(name), Some(url)) => {
                let member = self.roster.member(name);
                member.live = true;
                member.pulse.url = String::from_utf8_lossy(url).into();
                Some(Event::NodeJoined { node: name.into() })
            }
            (Subject::Lease(name), None) => {
                self.mourn(name);
                Some(Event::NodeLeft { node: name.into() })
            }
            (Subject::Pulse(name), Some(sealed)) => {
                let (pulse, marks) = self.node.read_pulse(name, sealed)?;
                if *name != *self.node.name {
                    let sealing = self.sealing.entry(name.into()).or_default();
                    // Without a relay the node knows no more than it told before.
                    if pulse.load.is_some() && !pulse.continues {
                        sealing.clear();
                    }
                    sealing.extend(marks.iter().filter(|mark| mark.2 != 0));
                    self.add_marks(marks);
                }
                self.roster.member(name).pulse = pulse;
                None
            }
            (Subject::Pulse(name), None) => {
                self.roster.forget(name);
                None
            }
            _ => None,
        }
    }

    /// A node may have gone on sealing for up to the length of its lease after it last told us, so as
    /// many indexes as speech uses in that time count as used too.
    fn mourn(&mut self, name: &str) {
        let member = self.roster.member(name);
        (member.live, member.left) = (false, Some(Instant::now()));
        let untold = PACKETS_PER_SECOND * member.pulse.untold_ms / SECOND;
        let sealing = self.sealing.remove(name).unwrap_or_default().into_iter();
        self.add_marks(sealing.map(|UsedIndexes(id, next, by)| UsedIndexes(id, next + untold, by)));
        self.next_search = Instant::now();
    }

    fn add_marks(&mut self, marks: impl IntoIterator<Item = UsedIndexes>) {
        for mark in marks {
            if self.marks.len() < MAX_WAITING_MARKS || self.marks.contains_key(&mark.0) {
                let known = self.marks.entry(mark.0).or_insert(mark);
                *known = std::cmp::max_by_key(*known, mark, |mark| mark.1);
            }
        }
    }

    /// Comes before any call that the marks are about.
    pub fn give_marks(&mut self, relay: &Arc<Connection>) {
        let marks = Vec::from_iter(std::mem::take(&mut self.marks).into_values());
        for marks in marks.chunks(MARKS_PER_REQUEST) {
            relay.tell(Request::ImportMarks(marks.into()));
        }
    }

    /// `in_force` says that the relay is in step with the state.
    pub fn show_progress(&self, in_force: bool) {
        let (applied, newest) = (self.replica.applied(), self.replica.newest());
        self.node.mirrored.send_if_modified(|shown| {
            let in_force = in_force && self.reviews.is_empty();
            let now = Mirrored {
                applied,
                newest,
                enforced: if in_force { applied } else { shown.enforced },
            };
            std::mem::replace(shown, now) != now
        });
    }

    pub fn show(&self) {
        self.node.roster.send_replace(self.roster.clone());
        self.show_progress(false);
    }
}

impl Engine {
    /// Applies whole revisions.
    pub(super) fn follow(&mut self, events: Vec<store::Event>) {
        let (Some(cluster), Some(last)) = (self.store.cluster(), events.last()) else {
            return;
        };
        let (mut ours, mut documents) = (BTreeSet::new(), Vec::new());
        let mut confirmed = Vec::new();
        for event in &events {
            if let Some(token) = cluster.replica.late_commit(event) {
                confirmed.extend(cluster.unconfirmed.remove(&token).unwrap_or_default());
            }
            if let Some(news) = cluster.note_node(event) {
                self.history.add(Arc::new(news.render()));
            }
            // Stopping here would stop every node.
            let writes = cluster.replica.absorb(event).unwrap_or_else(|error| {
                self.metrics.store_failures.increment(1);
                tracing::error!("{error:#}");
                Vec::from_iter(cluster.replica.withdrawal(event))
            });
            for write in writes {
                let call = write.call().cloned();
                if let Write::Group(uri, _) = &write {
                    documents.push(uri.clone());
                }
                let was_ours = call.as_ref().is_some_and(|id| self.state.owns(id));
                self.state.apply(write);
                ours.extend(call.filter(|id| was_ours || self.state.owns(id)));
            }
        }
        let (state, settings, now) = (&self.state, &*self.settings, self.now);
        for uri in &documents {
            cluster.reviews.extend(groups::affected(
                View {
                    state,
                    settings,
                    now,
                },
                uri,
            ));
        }
        cluster.replica.advance(last.entry.revision);
        cluster.show();
        self.settle_in(ours);
        // Puts the changed rings in force, and binds the hidden CSKs that have met their legs.
        drop(self.run_unasked(Change::default()));
        self.publish(&confirmed);
    }

    /// Starts over, when the watch cannot go on from where it was.
    pub(super) fn reload(&mut self) {
        let Some(node) = self.store.cluster().map(|cluster| cluster.node.clone()) else {
            return;
        };
        let mut state = super::empty_state(&self.settings);
        let load = Cluster::load(node, &mut state, self.messages.clone());
        let cluster = match self.runtime.block_on(load) {
            Ok(cluster) => cluster,
            Err(error) => {
                tracing::error!("{error:#}");
                let messages = self.messages.clone();
                self.runtime.spawn(async move {
                    tokio::time::sleep(std::time::Duration::from_secs(1)).await;
                    drop(messages.send(Message::Reload));
                });
                return;
            }
        };
        tracing::warn!("read the store anew, since etcd had compacted what came next");
        state.apply(Write::Progress(self.state.progress()));
        cluster.show();
        (self.state, self.store) = (state, super::Storage::Shared(Box::new(cluster)));
        if let Some(connection) = self.link.ready() {
            self.reconcile(&connection);
        }
    }
}
