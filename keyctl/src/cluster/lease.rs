//! The node's lease. It is renewed only while the relay answers, so the calls move if either
//! process, the host or the way to etcd fails.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use mcx_etcd::{Guard, Op, Revision};

use super::fence::monotonic;
use super::heartbeat::Report;
use super::{Node, beats};

/// The node's lease in etcd. While it lasts, no other node takes this one's calls.
#[derive(Clone, Copy)]
pub struct Lease {
    pub id: u64,
    /// When its key was written.
    pub revision: Revision,
    /// What the relay must have in force before it serves: calls may have moved until then.
    pub serves_from: Revision,
    pub length: Duration,
    pub joined: Instant,
    pub renewed: Instant,
    /// It is from the `membership` file, and etcd has not confirmed it since.
    pub is_recalled: bool,
}

/// The task that gets the node a lease, and renews it.
pub struct LeaseKeeper {
    node: Arc<Node>,
}

impl LeaseKeeper {
    pub fn new(node: Arc<Node>) -> Self {
        Self { node }
    }

    /// Goes on with the lease of this sidecar's last run, so that a quick restart moves no call.
    pub async fn resume(&self) -> anyhow::Result<()> {
        let etcd = &self.node.store.etcd;
        let key = self.node.store.layout.lease(&self.node.name);
        let mut beats = beats();
        let began = Instant::now();
        loop {
            beats.tick().await;
            let Some(held) = etcd.get(&key).await? else {
                self.node.fence.forget_lease();
                return Ok(());
            };
            // We listen at this address, so whoever had it has gone.
            if held.value == self.node.url.as_bytes() {
                let mut lease = Lease::new(held.lease, held.revision, self.node.lease_s.into());
                // A relay that had caught up under this lease need not wait to be reconciled.
                let recalled = self.node.fence.lease_in_force();
                if recalled.is_some_and(|recalled| recalled.id == held.lease)
                    || self.last_enforced().await? >= held.revision
                {
                    lease.serves_from = 0;
                }
                self.node.fence.set_lease(lease);
                self.renew(lease).await;
                return Ok(());
            }
            ensure!(
                began.elapsed().as_secs() < u64::from(self.node.lease_s) + 2,
                "cluster.node: {} is the name of the sidecar at {:?}",
                self.node.name,
                String::from_utf8_lossy(&held.value)
            );
        }
    }

    /// What this node's latest heartbeat says that its relay had in force.
    async fn last_enforced(&self) -> anyhow::Result<Revision> {
        let Node { store, name, .. } = &*self.node;
        let held = store.etcd.get(&store.layout.heartbeat(name)).await?;
        let report = held.and_then(|entry| Report::open(store, name, &entry.value));
        Ok(report.map_or(0, |report| report.heartbeat.enforced))
    }

    pub async fn run(self) {
        let mut beats = beats();
        let mut complaint = String::new();
        loop {
            beats.tick().await;
            let fence = &self.node.fence;
            if !fence.relay_answers() {
                continue;
            }
            if let Some(lease) = fence.lease() {
                self.renew(lease).await;
            }
            if fence.lease().is_none() && fence.may_join() {
                let why = self.join().await.err().map(|error| format!("{error:#}"));
                if let Some(why) = why.as_ref().filter(|why| **why != complaint) {
                    tracing::warn!("cannot join the cluster: {why}");
                }
                complaint = why.unwrap_or_default();
            }
        }
    }

    async fn join(&self) -> anyhow::Result<()> {
        self.node.quorum.check()?;
        let etcd = &self.node.store.etcd;
        let key = self.node.store.layout.lease(&self.node.name);
        let granted = etcd.grant(self.node.lease_s).await?;
        let put = Op::put_leased(&key, self.node.url.as_bytes(), granted.id);
        let guards = [Guard::absent(&key)];
        let read = [Op::get(&key)];
        let outcome = etcd.transact(&guards, &[put, Op::get(&key)], &read).await?;
        let held = outcome.entries().next().context("the lease ran out")?;
        ensure!(
            held.lease == granted.id,
            "node {} is still held by the sidecar at {:?}",
            self.node.name,
            String::from_utf8_lossy(&held.value)
        );
        tracing::info!(node = %self.node.name, lease_s = granted.seconds, "joined the cluster");
        let lease = Lease::new(granted.id, held.revision, granted.seconds);
        self.node.fence.set_lease(lease);
        self.renew(lease).await;
        Ok(())
    }

    async fn renew(&self, lease: Lease) {
        // etcd counts from when it hears us, which is later.
        let sent = monotonic();
        let Ok(renewed) = self.node.store.etcd.renew(lease.id, lease.length).await else {
            return;
        };
        let fence = &self.node.fence;
        if !fence.note_renewal(lease.id, Duration::from_secs(renewed.seconds)) {
            return;
        }
        if renewed.seconds > 0 {
            fence.serve_on(lease.id, sent + Duration::from_secs(renewed.seconds));
        } else if fence.is_sure() && self.node.roster.borrow().is_all_current() {
            // Some versions of etcd end live leases after a stall. The other nodes notice that
            // too, and leave this one's calls alone until the relay's deadline has passed.
            tracing::warn!("etcd has ended the lease early; calls go on while this node rejoins");
            fence.forget_lease();
        } else {
            tracing::error!("the lease has ended; the relay is silent until it has a new one");
            fence.stop_serving();
        }
    }
}

impl Lease {
    pub(super) fn new(id: u64, revision: Revision, seconds: u64) -> Self {
        Self {
            id,
            revision,
            serves_from: revision,
            length: Duration::from_secs(seconds),
            joined: Instant::now(),
            renewed: Instant::now(),
            is_recalled: false,
        }
    }
}
