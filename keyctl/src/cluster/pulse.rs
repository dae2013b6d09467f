//! What a node tells the others through etcd: where it is, its load, and its relay's marks.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use mcx_link::{Load, Reply, Request, UsedIndexes};
use rustix::net::sockopt::set_ip_multicast_if;
use serde::{Deserialize, Serialize};

use super::{BEAT, Node, beats};
use crate::events::History;
use crate::store::{Op, Revision, pulse_name};

/// A node that has no news still writes this often.
const IDLE: Duration = Duration::from_secs(1);
const MARK_LEN: usize = 20;
/// More marks go in further pulses, of which a watch misses none.
const MARKS_PER_PULSE: usize = 50_000;
const MAX_UNSENT_MARKS: usize = 1 << 20;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Pulse {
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
    /// Its marks go on from those of the pulse before.
    pub continues: bool,
}

impl Pulse {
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

    fn decode(plain: &[u8]) -> Option<(Self, Vec<UsedIndexes>)> {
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
        Some((serde_json::from_slice(json).ok()?, marks))
    }

    fn is_news_after(&self, before: &Self) -> bool {
        let gist = |pulse: &Self| {
            let load = pulse
                .load
                .map(|load| (load.calls, load.legs, load.draining));
            (load, pulse.holds_address)
        };
        gist(self) != gist(before)
    }
}

/// Binding would not tell, since a standby may bind addresses that it does not have. Nothing is sent.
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

/// The next pulse.
struct Draft {
    pulse: Pulse,
    /// By their ids. They pile up while etcd cannot be written.
    marks: HashMap<u64, UsedIndexes>,
}

impl Node {
    pub fn read_pulse(&self, node: &str, sealed: &[u8]) -> Option<(Pulse, Vec<UsedIndexes>)> {
        Pulse::decode(&self.store.unseal(&pulse_name(node), sealed)?)
    }

    pub(super) async fn keep_pulsing(self: Arc<Self>, history: History) {
        let pulse = Pulse {
            url: self.url.clone(),
            version: env!("CARGO_PKG_VERSION").into(),
            ..Pulse::default()
        };
        let marks = HashMap::new();
        let (mut draft, mut beats) = (Draft { pulse, marks }, beats());
        let mut last = None::<(Pulse, Instant)>;
        loop {
            beats.tick().await;
            self.examine_relay(&mut draft).await;
            draft.pulse.enforced = self.mirrored.borrow().enforced;
            if let Some(lease) = self.standing().lease {
                draft.pulse.untold_ms = lease.length.as_millis() as u64;
            }
            draft.pulse.last_event = history.last_own();
            // A lease that is not ours, under our name, is that of another sidecar.
            let is_usurped = self.lease().is_none() && self.roster.borrow().is_live(&self.name);
            if is_usurped || self.quorum().is_err() {
                continue;
            }
            let has_drained = self.standing().has_drained();
            if has_drained || self.has_lost_address(&draft.pulse) {
                self.resign(&mut draft, has_drained).await;
            }
            let is_due = last.as_ref().is_none_or(|(before, at)| {
                draft.pulse.is_news_after(before) || at.elapsed() + BEAT / 2 >= IDLE
            });
            if (is_due || !draft.marks.is_empty()) && self.publish(&mut draft).await {
                last = Some((draft.pulse.clone(), Instant::now()));
            }
        }
    }

    async fn examine_relay(&self, Draft { pulse, marks }: &mut Draft) {
        pulse.load = None;
        let Some(relay) = self.standing().relay.clone() else {
            return;
        };
        let (load, exported) = (
            relay.request(Request::Load),
            relay.request(Request::ExportMarks),
        );
        if let (Ok(Ok(Reply::Load(load))), Some(info)) = (load.await, relay.info()) {
            pulse.load = Some(load);
            pulse.advertised.clone_from(&info.advertised);
            pulse.holds_address = is_local(info.advertised[0]);
            self.standing().draining = load.draining;
        }
        if let Ok(Ok(Reply::Marks(exported))) = exported.await {
            for mark in exported {
                if marks.len() < MAX_UNSENT_MARKS || marks.contains_key(&mark.0) {
                    marks.insert(mark.0, mark);
                }
            }
        }
    }

    /// Says whether etcd took it.
    async fn publish(&self, draft: &mut Draft) -> bool {
        let (key, marks) = (
            self.store.layout.pulse(&self.name),
            Vec::from_iter(draft.marks.values().copied()),
        );
        let none = marks.is_empty().then_some(&[][..]);
        for (part, marks) in marks.chunks(MARKS_PER_PULSE).chain(none).enumerate() {
            draft.pulse.continues = part > 0;
            let sealed = self
                .store
                .seal(&pulse_name(&self.name), &draft.pulse.encode(marks));
            if self
                .store
                .etcd
                .run(&[Op::put(&key, &sealed)])
                .await
                .is_err()
            {
                return false;
            }
        }
        draft.marks.clear();
        true
    }

    fn has_lost_address(&self, pulse: &Pulse) -> bool {
        !pulse.holds_address
            && pulse.load.is_some_and(|load| load.calls > 0)
            && self
                .roster
                .borrow()
                .has_heir(&self.name, pulse.advertised.first())
    }

    /// Lets the calls move without waiting for the lease to run out.
    async fn resign(&self, draft: &mut Draft, relay_has_exited: bool) {
        let Some(lease) = self.standing().lease else {
            return;
        };
        tracing::info!("leaving the cluster: the relay has drained, or its address has moved");
        self.standing().resigned = Some(Instant::now());
        self.stop_serving();
        let untold = match relay_has_exited {
            true => 2 * BEAT,
            false if self.tell_deadline().await => Duration::ZERO,
            false => return,
        };
        self.examine_relay(draft).await;
        draft.pulse.untold_ms = untold.as_millis() as u64;
        if self.publish(draft).await {
            // If this fails the lease runs out.
            drop(self.store.etcd.revoke(lease.id).await);
        }
    }
}
