//! What a sidecar leaves on its own disk, so that the next one can start while etcd is down.
//!
//! That is the node's lease and who the other nodes are. With them the next sidecar can ask the
//! others to let its relay go on, answer their queries, and keep the promises of this one.

use std::fs;
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use mcx_etcd::Revision;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::lease::Lease;
use super::outage::LONG_OUTAGE;
use super::store::ClusterStore;
use super::{BEAT, Node, Roster};
use crate::model::NodeName;
use crate::{files, settings};

const FILE_NAME: &str = "membership";
const MAX_FILE_LEN: usize = 1 << 20;

/// The cluster as one node last knew it.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Membership {
    /// Present once the relay has in force all that happened before the lease began.
    lease: Option<SavedLease>,
    nodes: Vec<SavedNode>,
    /// Promises may have been extended.
    in_outage: bool,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct SavedLease {
    id: u64,
    revision: Revision,
    seconds: u64,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct SavedNode {
    name: NodeName,
    url: String,
    live: bool,
    joined_at: Revision,
    lease_ms: u64,
    /// It has no lease, but may be serving on this node's promise.
    promised: bool,
}

impl Membership {
    fn of(node: &Node, in_outage: bool) -> Self {
        let lease = node.fence.lease_in_force().map(|lease| SavedLease {
            id: lease.id,
            revision: lease.revision,
            seconds: lease.length.as_secs(),
        });
        let roster = node.roster.borrow();
        let nodes = roster.all().map(|(name, member)| SavedNode {
            name: name.clone(),
            url: member.heartbeat.url.clone(),
            live: member.live,
            joined_at: member.joined_at,
            lease_ms: member.heartbeat.untold_ms,
            promised: !member.live && node.promises.covers(name),
        });
        Self {
            lease,
            nodes: nodes.collect(),
            in_outage,
        }
    }

    /// Puts a node that has just started where the sidecar before it left off.
    pub fn restore(&self, node: &Node) {
        let mut roster = Roster::default();
        node.promises.allow_extensions(self.in_outage);
        for saved in &self.nodes {
            let member = roster.member(&saved.name);
            member.live = saved.live;
            member.joined_at = saved.joined_at;
            member.heartbeat.url.clone_from(&saved.url);
            member.heartbeat.untold_ms = saved.lease_ms;
            // The sidecar before this one may have given it a promise just now.
            let length = Duration::from_millis(saved.lease_ms);
            if saved.name != node.name && (saved.live || saved.promised) {
                node.promises.give_if(&saved.name, length, true, |_| true);
            }
        }
        node.promises.allow_extensions(false);
        node.roster.send_replace(roster);
        if let Some(saved) = &self.lease {
            let mut lease = Lease::new(saved.id, saved.revision, saved.seconds);
            lease.serves_from = 0;
            lease.is_recalled = true;
            // Its next renewal is overdue.
            lease.renewed = lease
                .joined
                .checked_sub(lease.length)
                .unwrap_or(lease.joined);
            node.fence.set_lease(lease);
        }
    }
}

/// The file that holds a [`Membership`], sealed under the store key.
pub struct MembershipFile {
    path: PathBuf,
    /// Binds the file to one node of one cluster.
    purpose: String,
    store: Arc<ClusterStore>,
    /// The file has been removed for good. The lock is held while it is written.
    is_void: Mutex<bool>,
}

impl MembershipFile {
    pub fn new(settings: &settings::Store, node: &str, store: Arc<ClusterStore>) -> Self {
        Self {
            path: settings.path.join(FILE_NAME),
            purpose: format!("membership:{node} {}", settings.etcd_prefix),
            store,
            is_void: Mutex::new(false),
        }
    }

    fn lock(&self) -> MutexGuard<'_, bool> {
        self.is_void.lock().expect("no holder of this lock panics")
    }

    /// `None` if there is no file, or it is not this node's under the present store key.
    pub fn read(&self) -> Option<Membership> {
        let sealed = files::read(&self.path, MAX_FILE_LEN).ok()?;
        serde_json::from_slice(&self.store.unseal(&self.purpose, &sealed)?).ok()
    }

    /// A sidecar that has found the store unusable must not later go on from what it knew before.
    pub fn forget_after(&self, failure: &anyhow::Error) {
        if !mcx_etcd::Error::is_outage(failure) {
            *self.lock() = true;
            drop(fs::remove_file(&self.path));
        }
    }

    fn write(&self, membership: &Membership) -> io::Result<()> {
        let is_void = self.lock();
        if *is_void {
            return Err(io::Error::other("the store in etcd is unusable"));
        }
        let sealed = self
            .store
            .seal(&self.purpose, &serde_json::to_vec(membership)?);
        let replace = || {
            let draft = self.path.with_added_extension("new");
            files::make_folder_for(&draft)?;
            let mut options = files::private();
            let mut file = options
                .write(true)
                .create(true)
                .truncate(true)
                .open(&draft)?;
            file.write_all(&sealed)?;
            file.sync_all()?;
            fs::rename(&draft, &self.path)?;
            files::sync_name(&self.path)
        };
        // No file is safer than one that is out of date.
        replace().inspect_err(|_| drop(fs::remove_file(&self.path)))
    }
}

/// The task that writes the file whenever it has fallen behind. It holds `saved` now.
pub async fn keep_saving(node: Arc<Node>, mut saved: Option<Membership>) {
    let mut roster = node.roster.subscribe();
    let mut has_failed = false;
    loop {
        drop(timeout(BEAT, roster.changed()).await);
        // Promises are extended only while the file says that they may be.
        let is_outage = node.quorum.silence() > LONG_OUTAGE;
        if !is_outage {
            node.promises.allow_extensions(false);
        }
        let now = Membership::of(&node, is_outage || node.promises.is_any_extended());
        if !now.nodes.is_empty() && saved.as_ref() != Some(&now) {
            let writer = node.clone();
            let write = move || writer.membership.write(&now).map(|()| now);
            let Ok(written) = tokio::task::spawn_blocking(write).await else {
                return;
            };
            if let (Err(error), false) = (&written, has_failed) {
                let file = &node.membership.path;
                tracing::warn!(?file, %error, "this sidecar could not restart without etcd");
            }
            has_failed = written.is_err();
            saved = written.ok();
        }
        node.promises.allow_extensions(is_outage && saved.is_some());
    }
}
