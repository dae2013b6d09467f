//! What a node tells the others through etcd: where it is, its load, and its relay's marks.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use mcx_etcd::{Op, Revision};
use mcx_link::{Load, Reply, Request, UsedIndexes};
use rustix::net::sockopt::set_ip_multicast_if;
use serde::{Deserialize, Serialize};
use tokio::time::Interval;

use super::marks::is_note;
use super::store::{ClusterStore, heartbeat_name};
use super::{BEAT, Node, beats};
use crate::events::History;
use crate::plan::features;
use crate::relay::Connection;

/// A node that has nothing new to report still writes this often.
const IDLE: Duration = Duration::from_secs(1);
/// The least time between two heartbeats for changes of the floor, which bounds the load on etcd.
const NOTES_PAUSE: Duration = Duration::from_millis(25);
const MARK_LEN: usize = 20;
/// More marks go in further heartbeats, of which a watch misses none.
const MARKS_PER_HEARTBEAT: usize = 50_000;
const MAX_UNSENT_MARKS: usize = 1 << 20;

/// The rules that nodes keep towards each other. Release 0.1.0 has 0. From 1 on, a node binds its
/// tokens to their requests, and waits before it takes the calls of a lease that has ended early.
pub const PROTOCOL: u32 = 1;

/// What a node regularly writes to etcd about itself. Readers pass over fields that they do not
/// know, and give missing ones their defaults.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Heartbeat {
    pub url: String,
    pub version: String,
    pub advertised: Vec<IpAddr>,
    /// The first of `advertised` is on an interface of the node.
    pub holds_address: bool,
    /// Missing while the relay is away.
    pub load: Option<Load>,
    pub enforced: Revision,
    pub last_event: u64,
    /// For how long after its last marks the relay may seal, if the lease ends now.
    pub untold_ms: u64,
    /// Its marks go on from those of the heartbeat before.
    pub continues: bool,
    /// What the sidecar can do beyond release 0.1.0.
    pub features: Vec<String>,
    /// The same of its latest relay, once it has met one.
    pub relay_features: Option<Vec<String>>,
    /// See [`PROTOCOL`].
    pub protocol: u32,
    /// The node takes the whole cluster to be starting, and waits for the others to return.
    pub starting: bool,
}

impl Heartbeat {
    fn encode(&self, marks: &[UsedIndexes]) -> Vec<u8> {
        let mut plain = serde_json::to_vec(self).expect("it has only string keys");
        plain.push(b'\n');
        for UsedIndexes(id, next, holder) in marks {
            plain.extend(id.to_be_bytes());
            plain.extend(next.to_be_bytes());
            plain.extend(holder.to_be_bytes());
        }
        plain
    }

    fn differs_from(&self, before: &Self) -> bool {
        let gist = |heartbeat: &Self| {
            let load = heartbeat
                .load
                .map(|load| (load.calls, load.legs, load.draining));
            (load, heartbeat.holds_address)
        };
        gist(self) != gist(before) || self.relay_features != before.relay_features
    }
}

/// Binding would not tell, since a standby may bind addresses that it does not have. Nothing is
/// sent.
fn is_local(address: IpAddr) -> bool {
    let ask = || match address {
        // The kernel looks for the interface that has this address.
        IpAddr::V4(ip) => {
            let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?;
            std::io::Result::Ok(set_ip_multicast_if(&socket, &ip).is_ok())
        }
        // RFC 6724 §5, rule 1: what goes to an address of the host comes from that address.
        IpAddr::V6(ip) => {
            let socket = UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0))?;
            socket.connect((ip, 9))?;
            Ok(socket.local_addr()?.ip() == address)
        }
    };
    address.is_loopback() || ask().unwrap_or(false)
}

/// One heartbeat, with the marks that came with it.
pub struct Report {
    pub heartbeat: Heartbeat,
    pub marks: Vec<UsedIndexes>,
}

impl Report {
    /// Reads what `node` has written to etcd.
    pub fn open(store: &ClusterStore, node: &str, sealed: &[u8]) -> Option<Self> {
        Self::decode(&store.unseal(&heartbeat_name(node), sealed)?)
    }

    fn decode(plain: &[u8]) -> Option<Self> {
        let (json, marks) = plain.split_at(plain.iter().position(|byte| *byte == b'\n')? + 1);
        let number = |bytes: &[u8]| bytes.iter().fold(0, |n, byte| n << 8 | u64::from(*byte));
        let mark = |mark: &[u8]| {
            UsedIndexes(
                number(&mark[..8]),
                number(&mark[8..16]),
                number(&mark[16..]) as u32,
            )
        };
        let marks = marks.chunks_exact(MARK_LEN).map(mark).collect();
        Some(Self {
            heartbeat: serde_json::from_slice(json).ok()?,
            marks,
        })
    }
}

/// The task that writes this node's heartbeats, and gives up the lease when the relay has left.
pub struct HeartbeatWriter {
    node: Arc<Node>,
    history: History,
    /// The next heartbeat.
    heartbeat: Heartbeat,
    /// The marks that go with it, by their ids. They pile up while etcd cannot be written.
    marks: HashMap<u64, UsedIndexes>,
}

impl HeartbeatWriter {
    pub fn new(node: Arc<Node>, history: History) -> Self {
        // Until the relay is back, what the sidecar before this one knew of it still holds.
        let before = node.roster.borrow().get(&node.name).cloned();
        let heartbeat = Heartbeat {
            relay_features: before.and_then(|own| own.heartbeat.relay_features),
            url: node.url.clone(),
            version: env!("CARGO_PKG_VERSION").into(),
            features: features::of_this_sidecar(),
            protocol: PROTOCOL,
            ..Heartbeat::default()
        };
        Self {
            node,
            history,
            heartbeat,
            marks: HashMap::new(),
        }
    }

    pub async fn run(mut self) {
        let mut beats = beats();
        let mut last = None::<(Heartbeat, Instant)>;
        loop {
            self.await_beat(&mut beats).await;
            self.examine_relay().await;
            self.heartbeat.enforced = self.node.progress.borrow().enforced;
            if let Some(lease) = self.node.fence.lease() {
                self.heartbeat.untold_ms = lease.length.as_millis() as u64;
            }
            self.heartbeat.last_event = self.history.last_own();
            self.heartbeat.starting = self.node.is_starting_cold();
            // A lease that is not ours, under our name, is that of another sidecar.
            let is_usurped = self.node.fence.lease().is_none()
                && self.node.roster.borrow().is_live(&self.node.name);
            if is_usurped || self.node.quorum.check_reachable().is_err() {
                continue;
            }
            let has_drained = self.node.fence.has_drained();
            // While etcd is full, no other node could take the calls.
            if (has_drained || self.has_lost_address()) && !self.node.quorum.is_full() {
                self.resign(has_drained).await;
            }
            let is_due = last.as_ref().is_none_or(|(before, at)| {
                self.heartbeat.differs_from(before) || at.elapsed() + BEAT / 2 >= IDLE
            });
            if (is_due || !self.marks.is_empty()) && self.publish().await {
                last = Some((self.heartbeat.clone(), Instant::now()));
            }
        }
    }

    async fn examine_relay(&mut self) {
        let Self {
            node, heartbeat, ..
        } = self;
        heartbeat.load = None;
        let Some(relay) = node.fence.relay() else {
            return;
        };
        let load = relay.request(Request::Load);
        let exported = relay.request(Request::ExportMarks);
        if let (Ok(Ok(Reply::Load(load))), Some(info)) = (load.await, relay.info()) {
            heartbeat.load = Some(load);
            heartbeat.advertised.clone_from(&info.advertised);
            heartbeat.relay_features = Some(info.features.clone());
            heartbeat.holds_address = is_local(info.advertised[0]);
            node.fence.set_draining(load.draining);
        }
        if let Ok(Ok(Reply::Marks(exported))) = exported.await {
            self.keep(exported);
        }
    }

    fn keep(&mut self, exported: Vec<UsedIndexes>) {
        for mark in exported {
            if self.marks.len() < MAX_UNSENT_MARKS || self.marks.contains_key(&mark.0) {
                self.marks.insert(mark.0, mark);
            }
        }
    }

    /// Waits for the next beat. Until then the other nodes are told at once who has each floor, so
    /// that a talker who is granted it just before this node fails keeps it.
    async fn await_beat(&mut self, beats: &mut Interval) {
        let Some(relay) = self.node.fence.relay() else {
            beats.tick().await;
            return;
        };
        let mut not_before = tokio::time::Instant::now();
        loop {
            let floor_changed = async {
                tokio::time::sleep_until(not_before).await;
                relay.floor_changed().await;
            };
            tokio::select! {
                biased;
                _ = beats.tick() => return,
                () = floor_changed => self.publish_notes(&relay).await,
            }
            not_before = tokio::time::Instant::now() + NOTES_PAUSE;
        }
    }

    /// The other marks wait for the beat, which has to name every stream that is being sent.
    async fn publish_notes(&mut self, relay: &Arc<Connection>) {
        if self.node.fence.lease().is_none() || self.node.quorum.check().is_err() {
            return;
        }
        if let Ok(Ok(Reply::Marks(exported))) = relay.request(Request::ExportMarks).await {
            let notes: Vec<_> = exported.iter().copied().filter(is_note).collect();
            self.keep(exported);
            if !notes.is_empty() {
                self.write(&notes, true).await;
            }
        }
    }

    /// Says whether etcd took it.
    async fn publish(&mut self) -> bool {
        let marks: Vec<_> = self.marks.values().copied().collect();
        let written = self.write(&marks, false).await;
        if written {
            self.marks.clear();
        }
        written
    }

    /// `continues` says that `marks` add to those of the heartbeat before.
    async fn write(&mut self, marks: &[UsedIndexes], continues: bool) -> bool {
        let key = self.node.store.layout.heartbeat(&self.node.name);
        let none = marks.is_empty().then_some(&[][..]);
        for (part, marks) in marks.chunks(MARKS_PER_HEARTBEAT).chain(none).enumerate() {
            self.heartbeat.continues = continues || part > 0;
            let sealed = self.node.store.seal(
                &heartbeat_name(&self.node.name),
                &self.heartbeat.encode(marks),
            );
            if self
                .node
                .store
                .etcd
                .run(&[Op::put(&key, &sealed)])
                .await
                .is_err()
            {
                return false;
            }
        }
        true
    }

    fn has_lost_address(&self) -> bool {
        let heartbeat = &self.heartbeat;
        !heartbeat.holds_address
            && heartbeat.load.is_some_and(|load| load.calls > 0)
            && self
                .node
                .roster
                .borrow()
                .has_failover_target(&self.node.name, heartbeat.advertised.first())
    }

    /// Lets the calls move without waiting for the lease to run out.
    async fn resign(&mut self, relay_has_exited: bool) {
        let Some(lease) = self.node.fence.lease() else {
            return;
        };
        tracing::info!("leaving the cluster: the relay has drained, or its address has moved");
        self.node.fence.resign();
        let untold = match relay_has_exited {
            true => 2 * BEAT,
            false if self.node.fence.send_deadline().await => Duration::ZERO,
            false => return,
        };
        self.examine_relay().await;
        self.heartbeat.untold_ms = untold.as_millis() as u64;
        if self.publish().await {
            // If this fails the lease runs out.
            drop(self.node.store.etcd.revoke(lease.id).await);
        }
    }
}
