//! What the engine does only in a cluster: following the other nodes' commits, and taking over
//! the calls of a node that has left.

use std::collections::BTreeSet;
use std::time::Duration;

use mcx_link::CallId;

use super::handle::Message;
use super::{Engine, deliver_to};
use crate::cluster::{Follower, WatchUpdate};
use crate::plan::{Change, groups};
use crate::state::Write;
use crate::trouble::Trouble;

const RELOAD_PAUSE: Duration = Duration::from_secs(1);

impl Engine {
    /// Applies whole revisions of etcd to the state, and then to the relay.
    pub(super) fn follow(&mut self, events: &[mcx_etcd::Event]) {
        let Some(absorbed) = self.ledger.absorb(events) else {
            return;
        };
        self.sync_calls(absorbed.own_calls);
        // Puts the changed key chains in force, and binds the hidden CSKs that have met their legs.
        drop(self.run_internal(Change::default()));
        self.ledger.publish(&absorbed.confirmed);
    }

    /// Starts over, when the watch cannot go on from where it was.
    pub(super) fn reload(&mut self) {
        if let Err(error) = self.ledger.reload(deliver_to(self.messages.clone())) {
            tracing::error!("{error:#}");
            let deliver = deliver_to(self.messages.clone());
            self.ledger.runtime().spawn(async move {
                tokio::time::sleep(RELOAD_PAUSE).await;
                deliver(WatchUpdate::Compacted);
            });
        } else if let Some(connection) = self.link.ready() {
            if let Some(follower) = self.ledger.follower_mut() {
                follower.send_marks(&connection);
            }
            self.reconciler(&connection).reconcile();
        }
    }

    pub(super) fn poll_cluster(&mut self) {
        if self.ledger.follower().is_none() {
            return;
        }
        if self.link.ready().is_some() && self.ledger.can_write() {
            self.take_over();
            self.save_locations();
        }
        if self.link.ready().is_some() {
            self.review_calls();
            self.retry_refused();
        }
        let relay = self.link.ready().filter(|relay| relay.closed().is_none());
        if let Some(follower) = self.ledger.follower_mut() {
            if let Some(relay) = &relay {
                follower.send_marks(relay);
            }
            follower.show_progress(relay.is_some());
        }
    }

    /// Unlike any other change this is stored first: the relay gets a call only once it is ours.
    fn take_over(&mut self) {
        let mut change = self.ledger.plan_takeover();
        if change.writes.is_empty() {
            return;
        }
        let calls: BTreeSet<_> = change
            .writes
            .iter()
            .filter_map(Write::call)
            .cloned()
            .collect();
        let undo: Vec<_> = change
            .writes
            .iter()
            .map(|write| self.ledger.apply(write.clone()))
            .collect();
        let events = change.take_events();
        if self.ledger.store_change(change).is_err() {
            for write in undo {
                self.ledger.apply(write);
            }
            return;
        }
        tracing::warn!(
            calls = calls.len(),
            "took over calls of a node that has left"
        );
        self.metrics.cluster_takeovers.increment(calls.len() as u64);
        self.sync_calls(calls);
        self.ledger.publish(&events);
        drop(self.messages.send(Message::Wake));
    }

    /// Tells the relay of calls that have come, gone or changed without its being asked first.
    fn sync_calls(&mut self, calls: BTreeSet<CallId>) {
        if calls.is_empty() {
            return;
        }
        let documented = groups::documented(self.ledger.state(), &calls);
        let Some(follower) = self.ledger.follower_mut() else {
            return;
        };
        follower.note_reviews(documented);
        if let Some(connection) = self.link.ready() {
            follower.send_marks(&connection);
            self.reconciler(&connection).adopt(calls);
        }
    }

    /// Gives the relay again the calls that it has refused.
    fn retry_refused(&mut self) {
        let Some(follower) = self.ledger.follower_mut() else {
            return;
        };
        let due = follower.refused.due();
        let troubles = &self.metrics.troubles;
        troubles.report(Trouble::CallsRefused, follower.refused.trouble());
        if let Some(connection) = self.link.ready()
            && !due.is_empty()
        {
            self.reconciler(&connection).repair(&[], due);
        }
    }

    /// Tries again to store the ports of calls for which that failed.
    fn save_locations(&mut self) {
        let mut change = Change::default();
        while let Some(id) = self.ledger.follower_mut().and_then(Follower::pop_unsaved) {
            let state = self.ledger.state();
            if state.owns(&id) {
                let record = state.calls()[&id].record.clone();
                change.writes.push(Write::Call(id, Some(record)));
            }
        }
        self.ledger.store_locations(change);
    }

    /// Applies to our calls the group documents that other nodes have stored.
    fn review_calls(&mut self) {
        while let Some(id) = self.ledger.follower_mut().and_then(Follower::pop_review) {
            let change = groups::review_held(self.ledger.view(), &id).unwrap_or_default();
            let has_to_wait = !change.writes.is_empty() && !self.ledger.can_write();
            if has_to_wait || self.run_internal(change).is_err() {
                if let Some(follower) = self.ledger.follower_mut() {
                    follower.note_reviews([id]);
                }
                return;
            }
        }
    }
}
