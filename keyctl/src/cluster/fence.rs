//! Until when the relay may serve. It falls silent by itself, before any node can take its calls.
//!
//! Each renewal of the lease moves that time on. Without etcd, so does the word of all other
//! nodes that they are without it too; each of them then takes none of our calls for as long. A
//! majority would not do: one node that still reaches etcd can take every call.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use mcx_link::Request;
use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::lease::Lease;
use super::{BEAT, Node, beats, routes};
use crate::engine::Connection;
use crate::model::NodeName;

/// For clocks that run at different rates, and packets that are on their way out.
const MARGIN: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Standing {
    pub(super) lease: Option<Lease>,
    pub(super) resigned: Option<Instant>,
    pub(super) relay: Option<Arc<Connection>>,
    pub(super) draining: bool,
    /// A reading of [`monotonic`].
    serve_until: Duration,
    relay_heard: Option<Instant>,
    /// Until when other nodes may be serving on our word.
    promises: HashMap<NodeName, Instant>,
}

impl Standing {
    pub(super) fn relay_answers(&self) -> bool {
        let patience = self
            .lease
            .map_or(Duration::from_secs(1), |lease| lease.length / 2);
        self.relay
            .as_ref()
            .is_some_and(|relay| relay.closed().is_none())
            && self.relay_heard.is_some_and(|at| at.elapsed() < patience)
    }

    /// A draining relay that hangs up has exited, and will not be back.
    pub(super) fn has_drained(&self) -> bool {
        self.draining && self.relay.as_ref().is_some_and(|relay| relay.has_hung_up())
    }
}

/// From a node that cannot renew its lease.
#[derive(Serialize, Deserialize)]
pub struct Question {
    node: NodeName,
    lease_s: u16,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Opinion {
    /// We have no quorum either.
    GoOn,
    /// We have one, or have seen the lease end.
    Stop,
}

/// The clock that the relay keeps its deadline by.
pub fn monotonic() -> Duration {
    Duration::try_from(clock_gettime(ClockId::Monotonic)).expect("it is not negative")
}

impl Node {
    pub fn is_serving(&self) -> bool {
        self.standing().serve_until > monotonic()
    }

    /// Gives a relay its deadline, before it gets any call.
    pub fn attach(&self, relay: &Arc<Connection>) {
        let mut standing = self.standing();
        standing.relay = Some(relay.clone());
        standing.draining = false;
        drop(standing);
        drop(self.tell_deadline());
        self.fence_moved.notify_one();
    }

    /// Whether `other` may be serving on our word, though its lease has ended.
    pub fn has_vouched_for(&self, other: &NodeName) -> bool {
        let until = self.standing().promises.get(other).copied();
        until.is_some_and(|until| until > Instant::now())
    }

    pub fn opinion(&self, Question { node, lease_s }: Question) -> Opinion {
        let length = Duration::from_secs(lease_s.into());
        let mut standing = self.standing();
        if self.had_quorum_within(length / 3) || !self.roster.borrow().is_live(&node) {
            return Opinion::Stop;
        }
        standing.promises.insert(node, Instant::now() + length);
        Opinion::GoOn
    }

    /// Lets the relay serve for the length of lease `id`, counted from `since`.
    pub(super) fn serve_on(&self, id: u64, since: Duration) {
        let enforced = self.mirrored.borrow().enforced;
        let mut standing = self.standing();
        if let Some(lease) = standing.lease
            && lease.id == id
            && enforced >= lease.serves_from
        {
            standing.serve_until = standing.serve_until.max(since + lease.length - MARGIN);
            self.fence_moved.notify_one();
        }
    }

    pub(super) fn stop_serving(&self) {
        let mut standing = self.standing();
        standing.lease = None;
        standing.serve_until = Duration::ZERO;
        self.fence_moved.notify_one();
    }

    /// Sends at once. The result says whether the relay has it in force.
    pub(super) fn tell_deadline(&self) -> impl Future<Output = bool> + use<> {
        // Under the lock, so that an older deadline cannot follow a newer one.
        let standing = self.standing();
        let monotonic_ms = Some(standing.serve_until.as_millis() as u64);
        let tell = |relay: &Arc<Connection>| relay.request(Request::ServeUntil { monotonic_ms });
        let answer = standing.relay.as_ref().map(tell);
        async move {
            match answer {
                Some(answer) => matches!(answer.await, Ok(Ok(_))),
                None => false,
            }
        }
    }

    pub(super) async fn keep_fence(self: Arc<Self>) {
        loop {
            drop(timeout(BEAT, self.fence_moved.notified()).await);
            if self.tell_deadline().await {
                self.standing().relay_heard = Some(Instant::now());
            }
        }
    }

    pub(super) async fn keep_asking(self: Arc<Self>) {
        let mut beats = beats();
        loop {
            beats.tick().await;
            let lease = {
                let standing = self.standing();
                standing.lease.filter(|_| standing.relay_answers())
            };
            if let Some(lease) = lease.filter(|lease| lease.renewed.elapsed() > lease.length / 3) {
                let asked = monotonic();
                if self.may_go_on(lease.length).await {
                    self.serve_on(lease.id, asked);
                }
            }
        }
    }

    async fn may_go_on(&self, length: Duration) -> bool {
        let roster = self.roster.borrow().clone();
        let question = Question {
            node: self.name.clone(),
            lease_s: length.as_secs() as u16,
        };
        let others = Vec::from_iter(roster.all().filter(|(name, _)| **name != self.name));
        let asked = Vec::from_iter(
            others
                .iter()
                .map(|(name, _)| timeout(length / 3, self.ask(name, routes::OPINION, &question))),
        );
        let mut all_agree = true;
        for (answer, (_, member)) in join_all(asked).await.into_iter().zip(others) {
            match answer {
                Ok(Ok(Opinion::Stop)) => return false,
                Ok(Ok(Opinion::GoOn)) => {}
                _ => all_agree &= !member.live,
            }
        }
        roster.is_live(&self.name) && (all_agree || self.serve_alone)
    }
}
