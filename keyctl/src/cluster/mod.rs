//! This sidecar as one node of several. etcd decides who is alive and who has which call.
//!
//! | Part | Job |
//! |---|---|
//! | `store` | The records in etcd, and the transactions that write them |
//! | `follower`, `takeover`, `marks`, `refused` | Run on the engine's thread: follow etcd, and take over calls |
//! | `lease`, `fence` | Keep the node alive in etcd, and silence the relay when it is not |
//! | `outage`, `promises` | Keep the relay serving while no node can write to etcd |
//! | `membership`, `stand_in` | Do the same for a sidecar that starts at such a time |
//! | `cold_start` | Wait for the other nodes when all are starting |
//! | `health` | Compact etcd, and report troubles |
//! | `quorum` | Whether etcd can be reached, and how far this node is behind it |
//! | `heartbeat`, `roster` | What the nodes know of each other |
//! | `peers`, `token`, `events`, `confirm` | Requests from node to node |
//!
//! The node's tasks run beside the engine, so that a busy engine does not cost the node its lease.

mod cold_start;
mod confirm;
mod events;
mod fence;
mod follower;
mod health;
mod heartbeat;
mod lease;
mod marks;
mod membership;
mod outage;
mod peers;
mod promises;
mod quorum;
mod refused;
mod roster;
mod stand_in;
pub mod store;
mod takeover;
mod token;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mcx_etcd::Revision;
use tokio::sync::watch;
use tokio::time::sleep;

use self::cold_start::ColdStart;
use self::events::EventCollector;
use self::fence::Fence;
pub use self::follower::{Absorbed, Follower, WatchUpdate};
use self::heartbeat::HeartbeatWriter;
use self::lease::LeaseKeeper;
use self::membership::MembershipFile;
pub use self::outage::{QuorumQuery, QuorumReply, answer_quorum_query};
use self::peers::Peers;
pub use self::peers::{PEER_HEADER, routes};
use self::promises::Promises;
use self::quorum::Quorum;
pub use self::roster::Roster;
use self::stand_in::StandIn;
use self::store::ClusterStore;
pub use self::store::WRITES_AT_ONCE;
pub use self::token::RequestDigest;
use crate::events::History;
use crate::model::NodeName;
use crate::settings::{self, Settings};
use crate::telemetry::Metrics;
use crate::tls::http_client;

/// How often a node renews its lease and shares its marks.
const BEAT: Duration = Duration::from_millis(250);

/// This sidecar's membership of the cluster: the parts that its tasks and requests share.
pub struct Node {
    pub name: NodeName,
    /// Where the other nodes reach this one's API.
    url: String,
    lease_s: u32,
    serve_alone: bool,
    pub store: Arc<ClusterStore>,
    /// The nodes, as far as the engine has read etcd. Only the engine writes it.
    pub roster: watch::Sender<Roster>,
    /// Only the engine writes it.
    progress: watch::Sender<SyncProgress>,
    pub peers: Peers,
    pub quorum: Quorum,
    pub fence: Fence,
    promises: Promises,
    cold_start: ColdStart,
    membership: MembershipFile,
    stand_in: StandIn,
    /// It has been a member before, so it waits for an etcd that does not answer.
    is_returning: bool,
    metrics: Arc<Metrics>,
}

/// How far the engine has come in etcd's history.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct SyncProgress {
    /// Reads see all up to here.
    pub applied: Revision,
    /// The relay has all up to here in force.
    pub enforced: Revision,
    /// Reads see nothing later than this.
    pub newest: Revision,
}

impl Node {
    /// Starts what can run without etcd. `listening` is the API's address.
    pub async fn new(
        all: &Settings,
        cluster: &settings::Cluster,
        listening: SocketAddr,
        metrics: Arc<Metrics>,
    ) -> anyhow::Result<Arc<Self>> {
        let store = Arc::new(ClusterStore::unchecked(&all.store).await?);
        let membership = MembershipFile::new(&all.store, &cluster.node, store.clone());
        let saved = membership.read();
        let url = cluster.url(&all.api, listening, &store.etcd.members()[0])?;
        let http = peer_client(&url, cluster)?;
        let roster = watch::Sender::default();
        let progress = watch::Sender::default();
        let node = Arc::new(Self {
            name: cluster.node.clone(),
            peers: Peers::new(
                cluster.node.clone(),
                http,
                store.clone(),
                roster.subscribe(),
            ),
            quorum: Quorum::new(store.clone(), progress.subscribe()),
            fence: Fence::new(progress.subscribe()),
            promises: Promises::default(),
            cold_start: ColdStart::new(Duration::from_secs(cluster.return_wait_s.into())),
            membership,
            stand_in: StandIn::default(),
            is_returning: saved.is_some(),
            metrics,
            url,
            lease_s: cluster.lease_s,
            serve_alone: cluster.serve_alone,
            store,
            roster,
            progress,
        });
        if let Some(saved) = &saved {
            saved.restore(&node);
        }
        tokio::spawn(membership::keep_saving(node.clone(), saved));
        tokio::spawn(outage::keep_asking(node.clone()));
        tokio::spawn(health::keep_reporting(node.clone(), node.metrics.clone()));
        let informer = node.clone();
        tokio::spawn(async move { informer.fence.keep_relay_informed().await });
        Ok(node)
    }

    /// Opens the store, and goes on with the lease of the sidecar before. A node that has been a
    /// member waits for as long as etcd is down, and keeps its relay serving meanwhile.
    pub async fn open(self: &Arc<Self>, all: &Settings) -> anyhow::Result<()> {
        let stand_in = async {
            sleep(BEAT).await;
            self.stand_in.keep_connecting(self, all).await
        };
        let opened = tokio::select! {
            opened = self.open_store(&all.store) => opened,
            never = stand_in, if self.is_returning => never,
        };
        opened.inspect_err(|error| self.membership.forget_after(error))
    }

    async fn open_store(self: &Arc<Self>, settings: &settings::Store) -> anyhow::Result<()> {
        loop {
            let began = Instant::now();
            let attempt = async {
                self.store.check_open(settings).await?;
                LeaseKeeper::new(self.clone()).resume().await
            };
            match attempt.await {
                Ok(()) => {
                    self.quorum.note(Instant::now(), Ok(0));
                    return Ok(());
                }
                Err(error) if self.is_returning && mcx_etcd::Error::is_outage(&error) => {
                    self.quorum.note(began, Err(format!("{error:#}").into()));
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// Starts the tasks that need the engine. They end with the runtime.
    pub fn start(self: &Arc<Self>, all: &Settings, history: &History) {
        let node = self.clone();
        tokio::spawn(async move { node.quorum.keep_probing().await });
        tokio::spawn(LeaseKeeper::new(self.clone()).run());
        tokio::spawn(HeartbeatWriter::new(self.clone(), history.clone()).run());
        tokio::spawn(EventCollector::new(self.clone(), history.clone()).run());
        if all.store.etcd_compaction {
            tokio::spawn(health::keep_compacting(self.clone(), self.metrics.clone()));
        }
    }

    /// Reads again the certificates for etcd and for the other nodes. Nothing changes if one of
    /// them is unusable.
    pub fn reload_certificates(&self, all: &Settings) -> anyhow::Result<()> {
        let Some(cluster) = &all.cluster else {
            return Ok(());
        };
        let http = peer_client(&self.url, cluster)?;
        self.store.reload_certificates(&all.store)?;
        self.peers.set_http(http);
        Ok(())
    }

    /// Whether the whole cluster may be starting. It is not if this node's relay kept its calls.
    fn is_starting_cold(&self) -> bool {
        !self.cold_start.is_over() && !self.fence.has_found_calls()
    }

    /// The leader is the live node whose name sorts first. It does the housekeeping for all. If two
    /// both take themselves for the leader, that only wastes a commit.
    pub fn is_leader(&self) -> bool {
        let roster = self.roster.borrow();
        let first = roster.live().next();
        first.is_none_or(|(name, _)| *name == self.name)
    }
}

/// The client for requests to other nodes, of a node that is at `url` itself.
fn peer_client(url: &str, cluster: &settings::Cluster) -> anyhow::Result<reqwest::Client> {
    http_client(url.starts_with("https:"), cluster.ca_file.iter(), None)
}

/// Ticks at once, and then at each beat.
fn beats() -> tokio::time::Interval {
    let mut beats = tokio::time::interval(BEAT);
    beats.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    beats
}
