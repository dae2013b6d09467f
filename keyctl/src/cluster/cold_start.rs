//! Notices that the whole cluster is starting, as after a power cut.
//!
//! The first node to return would otherwise take every call, at addresses that no client knows.

use std::collections::HashSet;
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use crate::model::NodeName;

/// The time in which this node leaves alone the calls of nodes that it has yet to hear from.
pub struct ColdStart {
    /// How long after one node's return the next one is waited for.
    wait: Duration,
    returns: Mutex<Returns>,
}

#[derive(Default)]
struct Returns {
    nodes: HashSet<NodeName>,
    latest: Option<Instant>,
    is_over: bool,
}

impl ColdStart {
    pub fn new(wait: Duration) -> Self {
        Self {
            wait,
            returns: Mutex::default(),
        }
    }

    fn returns(&self) -> MutexGuard<'_, Returns> {
        let mut returns = self.returns.lock().expect("no holder of this lock panics");
        returns.is_over |= returns.latest.is_some_and(|at| at.elapsed() >= self.wait);
        returns
    }

    /// Notes a sign of life from a node with a lease, this one included. A node that is not
    /// starting shows that the cluster has been running, or has waited for long enough.
    pub fn on_heard(&self, node: &str, is_starting: bool) {
        let mut returns = self.returns();
        returns.is_over |= !is_starting;
        if !returns.is_over && returns.nodes.insert(node.into()) {
            returns.latest = Some(Instant::now());
        }
    }

    pub fn has_returned(&self, node: &str) -> bool {
        self.returns().nodes.contains(node)
    }

    pub fn is_over(&self) -> bool {
        self.returns().is_over
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_ends_with_a_running_node_or_when_no_further_one_returns() {
        let patient = ColdStart::new(Duration::from_secs(3600));
        patient.on_heard("a", true);
        patient.on_heard("b", true);
        assert!(!patient.is_over());
        assert!(patient.has_returned("b") && !patient.has_returned("c"));
        patient.on_heard("c", false);
        assert!(patient.is_over());

        let hasty = ColdStart::new(Duration::ZERO);
        assert!(!hasty.is_over());
        hasty.on_heard("a", true);
        assert!(hasty.is_over());
    }
}
