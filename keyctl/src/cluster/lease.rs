//! The node's lease. It is renewed only while the relay answers, so the calls move if either
//! process, the host or the way to etcd fails.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};

use super::fence::monotonic;
use super::{Node, beats};
use crate::store::{Guard, Op, Revision};

/// Lets the others take the calls of a node that has resigned.
const REJOIN_PAUSE: Duration = Duration::from_secs(3);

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
}

impl Node {
    /// The revision that guards this node's writes to its calls.
    pub fn lease(&self) -> Option<Revision> {
        self.standing().lease.map(|lease| lease.revision)
    }

    /// A node that has just joined takes no calls from others, who may be starting too.
    pub fn has_settled(&self) -> bool {
        let lease = self.standing().lease;
        lease.is_some_and(|lease| lease.joined.elapsed() >= Duration::from_secs(2))
    }

    /// Goes on with the lease of this sidecar's last run, so that a quick restart moves no call.
    pub(super) async fn resume(&self) -> anyhow::Result<()> {
        let (etcd, key) = (&self.store.etcd, self.store.layout.lease(&self.name));
        let (mut beats, began) = (beats(), Instant::now());
        loop {
            beats.tick().await;
            let held = etcd.run(&[Op::get(&key)]).await?;
            let Some(held) = held.entries().next() else {
                return Ok(());
            };
            // We listen at this address, so whoever had it has gone.
            if held.value == self.url.as_bytes() {
                let mut lease = Lease::new(held.lease, held.revision, self.lease_s.into());
                // A relay that had caught up under this lease need not wait to be reconciled.
                if self.last_enforced().await? >= held.revision {
                    lease.serves_from = 0;
                }
                self.standing().lease = Some(lease);
                self.renew(lease).await;
                return Ok(());
            }
            ensure!(
                began.elapsed().as_secs() < u64::from(self.lease_s) + 2,
                "cluster.node: {} is the name of the sidecar at {:?}",
                self.name,
                String::from_utf8_lossy(&held.value)
            );
        }
    }

    /// What this node's latest pulse says that its relay had in force.
    async fn last_enforced(&self) -> anyhow::Result<Revision> {
        let read = [Op::get(&self.store.layout.pulse(&self.name))];
        let held = self.store.etcd.run(&read).await?;
        let pulse = (held.entries()).find_map(|entry| self.read_pulse(&self.name, &entry.value));
        Ok(pulse.map_or(0, |(pulse, _)| pulse.enforced))
    }

    pub(super) async fn keep_lease(self: Arc<Self>) {
        let (mut beats, mut complaint) = (beats(), String::new());
        loop {
            beats.tick().await;
            let (lease, relay_answers, may_join) = {
                let standing = self.standing();
                let may_join = standing
                    .resigned
                    .is_none_or(|at| at.elapsed() >= REJOIN_PAUSE);
                (standing.lease, standing.relay_answers(), may_join)
            };
            match lease {
                Some(lease) if relay_answers => self.renew(lease).await,
                None if relay_answers && may_join => {
                    let why = self.join().await.err().map(|error| format!("{error:#}"));
                    if let Some(why) = why.as_ref().filter(|why| **why != complaint) {
                        tracing::warn!("cannot join the cluster: {why}");
                    }
                    complaint = why.unwrap_or_default();
                }
                _ => {}
            }
        }
    }

    async fn join(&self) -> anyhow::Result<()> {
        self.quorum()?;
        let (etcd, key) = (&self.store.etcd, self.store.layout.lease(&self.name));
        let granted = etcd.grant(self.lease_s).await?;
        let put = Op::put_leased(&key, self.url.as_bytes(), granted.id);
        let (guards, read) = ([Guard::absent(&key)], [Op::get(&key)]);
        let outcome = etcd.transact(&guards, &[put, Op::get(&key)], &read).await?;
        let held = outcome.entries().next().context("the lease ran out")?;
        ensure!(
            held.lease == granted.id,
            "node {} is still held by the sidecar at {:?}",
            self.name,
            String::from_utf8_lossy(&held.value)
        );
        tracing::info!(node = %self.name, lease_s = granted.seconds, "joined the cluster");
        let lease = Lease::new(granted.id, held.revision, granted.seconds);
        self.standing().lease = Some(lease);
        self.renew(lease).await;
        Ok(())
    }

    async fn renew(&self, lease: Lease) {
        // etcd counts from when it hears us, which is later.
        let sent = monotonic();
        let Ok(renewed) = self.store.etcd.renew(lease.id, lease.length).await else {
            return;
        };
        let mut standing = self.standing();
        let Some(held) = standing.lease.as_mut().filter(|held| held.id == lease.id) else {
            return;
        };
        (held.length, held.renewed) = (Duration::from_secs(renewed.seconds), Instant::now());
        drop(standing);
        if renewed.seconds > 0 {
            self.serve_on(lease.id, sent);
        } else {
            tracing::error!("the lease has ended; the relay is silent until it has a new one");
            self.stop_serving();
        }
    }
}

impl Lease {
    fn new(id: u64, revision: Revision, seconds: u64) -> Self {
        Self {
            id,
            revision,
            serves_from: revision,
            length: Duration::from_secs(seconds),
            joined: Instant::now(),
            renewed: Instant::now(),
        }
    }
}
