//! Brings the other nodes' events into this one's history, straight from each of them.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use mcx_etcd::Lines;
use tokio::time::{sleep, timeout};

use super::{BEAT, Node, routes};
use crate::events::{History, Rendered};
use crate::model::NodeName;

/// A node with nothing to tell sends an empty line each second.
const SILENCE: Duration = Duration::from_secs(5);

/// The task that reads the event stream of every other node.
#[derive(Clone)]
pub struct EventCollector {
    node: Arc<Node>,
    history: History,
}

impl EventCollector {
    pub fn new(node: Arc<Node>, history: History) -> Self {
        Self { node, history }
    }

    pub async fn run(self) {
        let mut roster = self.node.roster.subscribe();
        let mut followed = HashSet::new();
        let mut at_start = true;
        loop {
            for (name, member) in roster.borrow_and_update().all() {
                if *name != self.node.name && followed.insert(name.clone()) {
                    // What happened before this sidecar started is not passed on.
                    let last = if at_start && member.live {
                        member.heartbeat.last_event
                    } else {
                        0
                    };
                    tokio::spawn(self.clone().follow_events(name.clone(), last));
                }
            }
            at_start = false;
            drop(roster.changed().await);
        }
    }

    async fn follow_events(self, name: NodeName, mut last: u64) {
        loop {
            let Err(error) = self.read_events(&name, &mut last).await;
            tracing::debug!(node = %name, "cannot read events: {error:#}");
            sleep(BEAT).await;
        }
    }

    /// Each line is an event's id, its type and its JSON.
    async fn read_events(
        &self,
        name: &str,
        last: &mut u64,
    ) -> anyhow::Result<std::convert::Infallible> {
        let request = self.node.peers.query(name, routes::EVENTS, last)?;
        let response = timeout(SILENCE, request.send())
            .await??
            .error_for_status()?;
        let mut lines = Lines::new(response, SILENCE);
        loop {
            let line = String::from_utf8(lines.next().await?)?;
            if let Some((id, rest)) = line.split_once(' ') {
                let (kind, json) = rest.split_once(' ').context("an event has no type")?;
                *last = id.parse()?;
                self.history.add(Arc::new(Rendered {
                    kind: kind.into(),
                    json: json.into(),
                    audited: false,
                }));
            }
        }
    }
}
