//! Keeps etcd from filling up, and tells the operator what is wrong with it or with this node.

use std::sync::Arc;
use std::time::{Duration, Instant};

use mcx_etcd::{Error, Revision};
use tokio::time::sleep;

use super::{Node, beats};
use crate::telemetry::Metrics;
use crate::trouble::Trouble;

/// History is kept for this long at least, and twice as long at most.
const COMPACT_EVERY: Duration = Duration::from_secs(60);
/// Compacting up to here discards nothing, and shows whether etcd allows it.
const FIRST_REVISION: Revision = 1;
/// Every node starts without etcd and fenced, so neither is a trouble at once.
const GRACE: Duration = Duration::from_secs(2);

/// The task that reports the troubles of a node.
pub async fn keep_reporting(node: Arc<Node>, metrics: Arc<Metrics>) {
    let troubles = &metrics.troubles;
    let mut beats = beats();
    let mut last_served = Instant::now();
    loop {
        beats.tick().await;
        let outage = node.quorum.check_reachable().err();
        let outage = outage.map(|problem| problem.to_string());
        if outage.is_none() || node.quorum.silence() > GRACE {
            metrics.cluster_quorum_lost.set(u8::from(outage.is_some()));
            troubles.report(Trouble::QuorumLost, outage);
        }

        // A relay that is away has an alert of its own.
        if node.fence.is_serving() || !node.fence.relay_answers() {
            last_served = Instant::now();
        }
        let is_fenced = last_served.elapsed() > GRACE;
        let etcd = &node.store.etcd;
        for (trouble, holds) in [
            (Trouble::Fenced, is_fenced),
            (Trouble::EtcdFull, etcd.is_full()),
            (Trouble::EtcdLoginOff, etcd.is_login_off()),
        ] {
            troubles.report(trouble, holds.then(|| trouble.describe().summary.into()));
        }
    }
}

/// The task that discards etcd's history. Marks would fill etcd in hours, and the history still
/// holds the keys that were wiped. Nodes other than the leader only find out whether they could.
pub async fn keep_compacting(node: Arc<Node>, metrics: Arc<Metrics>) {
    let mut earlier = FIRST_REVISION;
    loop {
        let revision = if node.is_leader() {
            earlier
        } else {
            FIRST_REVISION
        };
        let troubles = &metrics.troubles;
        match node.store.etcd.compact(revision).await {
            Ok(()) => troubles.report(Trouble::EtcdNotCompacted, None),
            // An outage is reported as such.
            Err(Error::Unreachable(_)) => {}
            Err(refusal) => {
                let detail =
                    format!("cannot discard etcd's history, so it will fill up: {refusal}");
                troubles.report(Trouble::EtcdNotCompacted, Some(detail));
            }
        }
        earlier = node.progress.borrow().applied;
        sleep(COMPACT_EVERY).await;
    }
}
