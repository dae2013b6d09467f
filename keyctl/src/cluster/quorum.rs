//! Whether etcd has a quorum, and how far the mirror must come to be up to date.

use std::sync::Arc;
use std::time::{Duration, Instant};

use mcx_etcd::Revision;
use tokio::sync::{Notify, watch};
use tokio::time::timeout;

use super::store::ClusterStore;
use super::{BEAT, SyncProgress};
use crate::problem::{Cause, Problem};

const CATCH_UP: Duration = Duration::from_secs(15);

/// The latest read through etcd's leader. One serves all who asked before it began.
struct Probe {
    began: Instant,
    /// The revision of the latest change, or why it is not known.
    head: Result<Revision, Arc<str>>,
    /// When etcd last answered, or else when the sidecar started.
    answered: Instant,
}

/// Watches whether etcd can be reached, by reading from it at every beat.
pub struct Quorum {
    store: Arc<ClusterStore>,
    progress: watch::Receiver<SyncProgress>,
    probe: watch::Sender<Probe>,
    probe_wanted: Notify,
}

impl Quorum {
    /// For a store that has yet to be opened.
    pub(super) fn new(store: Arc<ClusterStore>, progress: watch::Receiver<SyncProgress>) -> Self {
        let probe = Probe {
            began: Instant::now(),
            head: Err("etcd has not answered yet".into()),
            answered: Instant::now(),
        };
        Self {
            store,
            progress,
            probe: watch::Sender::new(probe),
            probe_wanted: Notify::new(),
        }
    }

    /// Fails unless a write has a chance.
    pub fn check(&self) -> Result<(), Problem> {
        self.check_reachable()?;
        if self.store.etcd.is_full() {
            let why = "running calls go on, but nothing can change: etcd is at its quota";
            return Err(Cause::Store.because(why));
        }
        Ok(())
    }

    /// Fails if the latest read found no quorum.
    pub fn check_reachable(&self) -> Result<(), Problem> {
        let head = self.probe.borrow().head.clone();
        head.map(drop).map_err(|why| {
            Cause::NoQuorum.because(format_args!(
                "running calls go on, but nothing can change: {why}"
            ))
        })
    }

    /// Whether etcd has answered within `time`, and takes writes.
    pub(super) fn could_write_within(&self, time: Duration) -> bool {
        let probe = self.probe.borrow();
        probe.head.is_ok() && probe.began.elapsed() < time && !self.store.etcd.is_full()
    }

    /// Whether etcd answers, but is at its quota.
    pub(super) fn is_full(&self) -> bool {
        self.store.etcd.is_full() && self.probe.borrow().head.is_ok()
    }

    /// How long etcd has been of no use.
    pub(super) fn silence(&self) -> Duration {
        self.probe.borrow().answered.elapsed()
    }

    /// Records the outcome of a read that began at `began`.
    pub(super) fn note(&self, began: Instant, head: Result<Revision, Arc<str>>) {
        self.probe.send_modify(|probe| {
            if head.is_ok() {
                probe.answered = Instant::now();
            }
            probe.began = began;
            probe.head = head;
        });
    }

    /// Returns once reads see every change that any node has acknowledged.
    pub async fn catch_up(&self) -> Result<(), Problem> {
        self.check_reachable()?;
        let asked = Instant::now();
        let mut probes = self.probe.subscribe();
        self.probe_wanted.notify_one();
        let probe = probes.wait_for(|probe| probe.began >= asked || probe.head.is_err());
        let head = probe.await.ok().and_then(|probe| probe.head.clone().ok());
        let Some(head) = head else {
            return self.check_reachable();
        };
        let mut progress = self.progress.clone();
        let reached = async { drop(progress.wait_for(|progress| progress.applied >= head).await) };
        let late = |_| Cause::Busy.because("this node is behind etcd");
        timeout(CATCH_UP, reached).await.map_err(late)
    }

    pub(super) async fn keep_probing(&self) {
        loop {
            let began = Instant::now();
            self.note(began, self.read_head().await);
            drop(timeout(BEAT, self.probe_wanted.notified()).await);
        }
    }

    async fn read_head(&self) -> Result<Revision, Arc<str>> {
        let applied = self.progress.borrow().applied;
        let latest = self.store.latest().await;
        let latest = latest.map_err(|error| error.to_string())?;
        if latest.revision < applied {
            return Err("etcd has lost writes, as if restored from a snapshot".into());
        }
        if !latest.is_in_epoch {
            return Err(
                "the store in etcd was restored or has a new key; restart the sidecar".into(),
            );
        }
        Ok(latest.change)
    }
}
