//! Finds the calls of nodes that have left, and decides which of them this node takes.

use std::sync::Arc;
use std::time::{Duration, Instant};

use mcx_link::CallId;

use super::{Node, Roster, WRITES_AT_ONCE};
use crate::events::Event;
use crate::plan::Change;
use crate::state::{State, Write};

/// The pause between searches while some call has no live node.
const SEARCH_AGAIN: Duration = Duration::from_millis(50);

/// A lease that ends starts a search at once.
const SEARCH_ANYWAY: Duration = Duration::from_secs(10);

/// The recurring search for calls without a live node.
pub struct TakeoverSearch {
    next: Instant,
}

impl TakeoverSearch {
    /// A search that is due at once.
    pub fn due_now() -> Self {
        Self {
            next: Instant::now(),
        }
    }

    pub fn due_at(&self) -> Instant {
        self.next
    }

    /// The change that gives this node its share of those calls. It is empty if no search is due.
    pub fn plan(&mut self, node: &Node, roster: &Roster, state: &State) -> Change {
        let mut change = Change::default();
        let now = Instant::now();
        if now < self.next {
            return change;
        }
        let load = roster
            .get(&node.name)
            .and_then(|member| member.heartbeat.load);
        // A fenced relay would drop the floor messages with which it greets the members.
        let can_serve = node.fence.has_settled() && node.fence.is_serving();
        // The load is from before the calls that were taken since.
        let capacity = match load {
            Some(load) if can_serve => load.calls + load.free_calls,
            _ => 0,
        };
        let room = capacity.saturating_sub(
            state
                .real_calls(None)
                .filter(|(id, _)| state.owns(id))
                .count(),
        );
        let has_sessions = state
            .calls()
            .keys()
            .next()
            .is_some_and(|id| id.session().is_some());
        let is_starting_cold = node.is_starting_cold();
        let mut pause = SEARCH_ANYWAY;
        for (id, call) in state.calls() {
            let owner = call.record.node().filter(|owner| **owner != node.name);
            let Some(owner) = owner.filter(|owner| !roster.is_live(owner)) else {
                continue;
            };
            pause = SEARCH_AGAIN;
            if change.writes.len() >= room.min(WRITES_AT_ONCE) {
                break;
            }
            let address = call
                .record
                .location
                .as_ref()
                .and_then(|location| location.addresses.first());
            // A call whose floating address is here loses nothing by moving.
            let is_awaited = is_starting_cold
                && roster.get(owner).is_some()
                && !node.cold_start.has_returned(owner)
                && !roster.get(&node.name).is_some_and(|own| own.holds(address));
            if is_awaited {
                continue;
            }
            // A session joins only calls on its own node, so all of a node's go to the same one.
            let group = if has_sessions {
                CallId::from(&**owner)
            } else {
                id.clone()
            };
            if roster.failover_target(&group, owner, address) == Some(&node.name)
                && !node.promises.covers(owner)
            {
                let record = Arc::new(call.record.given_to(&node.name));
                change.writes.push(Write::Call(id.clone(), Some(record)));
                let call = id.clone();
                let from = owner.clone();
                change.events.push(Event::CallTakenOver { call, from });
            }
        }
        self.next = if change.writes.is_empty() {
            now + pause
        } else {
            now
        };
        change
    }
}
