//! This sidecar as one node of several. etcd decides who is alive and who has which call.
//!
//! The engine mirrors the store and takes calls over. The tasks here run beside it, so that a
//! busy engine does not cost the node its lease.

mod events;
mod fence;
mod http;
mod lease;
mod peers;
mod pulse;
mod quorum;
mod roster;
pub mod settings;

use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use tokio::sync::{Notify, watch};

use self::fence::Standing;
pub use self::fence::{Opinion, Question};
pub use self::http::{Lines, describe, http_client};
pub use self::peers::{PEER_HEADER, routes};
pub use self::pulse::Pulse;
use self::quorum::Probe;
pub use self::roster::Roster;
use crate::events::History;
use crate::model::NodeName;
use crate::store::{Revision, Shared};

/// How often a node renews its lease and shares its marks.
const BEAT: Duration = Duration::from_millis(250);

pub struct Node {
    pub name: NodeName,
    url: String,
    lease_s: u32,
    serve_alone: bool,
    pub store: Arc<Shared>,
    http: reqwest::Client,
    /// The engine writes these two.
    pub roster: watch::Sender<Roster>,
    pub mirrored: watch::Sender<Mirrored>,
    probe: watch::Sender<Probe>,
    probe_wanted: Notify,
    standing: Mutex<Standing>,
    fence_moved: Notify,
}

/// How far the engine has come in etcd's history.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Mirrored {
    /// Reads see all up to here.
    pub applied: Revision,
    /// The relay has all up to here in force.
    pub enforced: Revision,
    /// Reads see nothing later than this.
    pub newest: Revision,
}

impl Node {
    /// Opens the store. `listening` is the API's address.
    pub async fn connect(
        all: &crate::settings::Settings,
        cluster: &settings::Settings,
        listening: SocketAddr,
    ) -> anyhow::Result<Arc<Self>> {
        let store = Arc::new(Shared::open(&all.store).await?);
        let url = cluster.url(&all.api, listening, &store.etcd.members()[0])?;
        let roots = cluster.ca_file.iter();
        let node = Self {
            name: cluster.node.clone(),
            http: http_client(url.starts_with("https:"), roots, None)?,
            url,
            lease_s: cluster.lease_s,
            serve_alone: cluster.serve_alone,
            store,
            roster: watch::Sender::default(),
            mirrored: watch::Sender::default(),
            probe: watch::Sender::new(Probe::new()),
            probe_wanted: Notify::new(),
            standing: Mutex::default(),
            fence_moved: Notify::new(),
        };
        node.resume().await?;
        Ok(Arc::new(node))
    }

    /// Starts the tasks, which end with the runtime.
    pub fn start(self: &Arc<Self>, all: &crate::settings::Settings, history: &History) {
        tokio::spawn(self.clone().keep_probing());
        tokio::spawn(self.clone().keep_lease());
        tokio::spawn(self.clone().keep_fence());
        tokio::spawn(self.clone().keep_asking());
        tokio::spawn(self.clone().keep_pulsing(history.clone()));
        tokio::spawn(self.clone().gather_events(history.clone()));
        if all.store.etcd_compaction {
            tokio::spawn(self.clone().keep_compacting());
        }
    }

    /// One node does what is due for all. Two that both think so only waste a commit.
    pub fn is_caretaker(&self) -> bool {
        let roster = self.roster.borrow();
        let first = roster.live().next();
        first.is_none_or(|(name, _)| *name == self.name)
    }

    fn standing(&self) -> MutexGuard<'_, Standing> {
        self.standing.lock().expect("no holder of this lock panics")
    }
}

/// Ticks at once, and then at each beat.
fn beats() -> tokio::time::Interval {
    let mut beats = tokio::time::interval(BEAT);
    beats.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    beats
}
