//! Keeps calls running while etcd is down or full.
//!
//! A node that cannot renew its lease asks all others whether they cannot write to etcd either. If
//! none can, its relay serves for another lease, and for that long each of them takes none of its
//! calls. A majority would not do: one node that still reaches etcd can take every call.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use mcx_etcd::Revision;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::fence::{Authority, monotonic};
use super::promises::EXTENSION;
use super::{Node, beats, routes};
use crate::model::NodeName;

/// After this long without etcd, promises are extended. An election is usually over sooner.
pub const LONG_OUTAGE: Duration = Duration::from_secs(2);

/// Asks whether the receiver has lost etcd too. It comes from a node that cannot renew its lease.
/// Release 0.1.0 knows only the first two fields.
#[derive(Serialize, Deserialize)]
pub struct QuorumQuery {
    node: NodeName,
    lease_s: u16,
    /// The revision at which the asking node got the lease that it believes to have.
    #[serde(default)]
    joined_at: Option<Revision>,
    /// It would like an extended promise.
    #[serde(default)]
    extend: bool,
    /// etcd is too full to give it a lease. It will read what has changed before it serves.
    #[serde(default)]
    catches_up: bool,
}

/// Whether the node that asked may go on serving. The answers that allow more come later.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum QuorumReply {
    /// We can write to etcd, or may have taken the calls.
    Stop,
    /// We cannot write either, and leave the calls alone for one lease.
    GoOn,
    /// The same, for longer.
    GoOnExtended,
}

/// Answers another node's query. Agreeing is a promise to leave its calls alone.
pub fn answer_quorum_query(node: &Node, query: &QuorumQuery) -> QuorumReply {
    let length = Duration::from_secs(query.lease_s.into());
    // While this is borrowed, the engine cannot show that the lease has ended and take the calls.
    let roster = node.roster.borrow();
    let Some(member) = roster.get(&query.node) else {
        return QuorumReply::Stop;
    };
    let is_out_of_date = query.joined_at.is_some_and(|at| at < member.joined_at);
    let agrees = |is_promised: bool| {
        let has_its_calls = (member.live || is_promised) && !is_out_of_date;
        let may_serve = has_its_calls || (query.catches_up && node.quorum.is_full());
        may_serve && !node.quorum.could_write_within(length / 3)
    };
    node.promises
        .give_if(&query.node, length, query.extend, agrees)
}

/// The task that asks the other nodes whenever etcd neither renews the lease nor gives a new one.
pub async fn keep_asking(node: Arc<Node>) {
    let mut beats = beats();
    loop {
        beats.tick().await;
        let lease = node.fence.lease();
        let usual_length = Duration::from_secs(node.lease_s.into());
        let length = lease.map_or(usual_length, |lease| lease.length);
        let is_overdue = match lease {
            Some(lease) => lease.renewed.elapsed() > length / 3,
            None => !node.quorum.could_write_within(length / 3),
        };
        if is_overdue && node.fence.relay_answers() {
            ask_to_go_on(&node, length).await;
        }
    }
}

async fn ask_to_go_on(node: &Node, length: Duration) {
    let lease = node.fence.lease_in_force();
    let query = QuorumQuery {
        node: node.name.clone(),
        lease_s: length.as_secs() as u16,
        joined_at: lease.map(|lease| lease.revision),
        extend: node.quorum.silence() > LONG_OUTAGE,
        catches_up: node.fence.lease().is_none() && node.quorum.is_full(),
    };
    let is_member = lease.is_some() && node.roster.borrow().is_live(&node.name);
    // A node that has served without a break knows that none of its calls has moved.
    if !(is_member || node.fence.is_sure() || query.catches_up) {
        return;
    }
    let asked = monotonic();
    let (length, authority) = match poll_others(node, &query, length / 3).await {
        Some(QuorumReply::GoOnExtended) => (length + EXTENSION, Authority::Cluster),
        Some(QuorumReply::GoOn) => (length, Authority::Cluster),
        None if node.serve_alone => (length, Authority::Own),
        Some(QuorumReply::Stop) | None => return,
    };
    if !query.catches_up || timeout(length / 3, catch_up(node)).await == Ok(true) {
        node.fence.serve_without_etcd(asked + length, authority);
    }
}

/// The least that any other node allows. `None` if one that has a lease does not answer, or if
/// none answers a node that cannot tell who has joined.
async fn poll_others(node: &Node, query: &QuorumQuery, limit: Duration) -> Option<QuorumReply> {
    let roster = node.roster.borrow().clone();
    let others: Vec<_> = roster
        .all()
        .filter(|(name, _)| **name != node.name)
        .collect();
    let asked: Vec<_> = others
        .iter()
        .map(|(name, _)| timeout(limit, node.peers.ask(name, routes::QUORUM, query)))
        .collect();
    let answers = join_all(asked).await;
    let has_witness = answers.iter().any(|answer| matches!(answer, Ok(Ok(_))));
    if !has_witness && node.fence.has_lapsed_unseen() {
        return None;
    }
    let mut least = Some(if query.extend {
        QuorumReply::GoOnExtended
    } else {
        QuorumReply::GoOn
    });
    for (answer, (_, member)) in answers.into_iter().zip(others) {
        least = least.min(match answer {
            Ok(Ok(QuorumReply::Stop)) => return Some(QuorumReply::Stop),
            Ok(Ok(reply)) => Some(reply),
            _ if member.live => None,
            // It could join as soon as etcd is back, and take calls one lease later.
            _ => Some(QuorumReply::GoOn),
        });
    }
    least
}

/// Says whether the relay now has in force all that is in etcd, and no other sidecar has this
/// node's name.
async fn catch_up(node: &Node) -> bool {
    if node.quorum.catch_up().await.is_err() {
        return false;
    }
    let applied = node.progress.borrow().applied;
    node.enforced(applied).await;
    !node.roster.borrow().is_live(&node.name)
}
