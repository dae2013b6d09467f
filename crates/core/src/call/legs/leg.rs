//! One leg.

use std::net::SocketAddr;
use std::sync::Arc;

use mcx_floor::SessionMessage;
use mcx_link::{
    ControlKeys, DropReason, KeyChainId, LegId, LegSpec, MediaKeys, NatPolicy, Role, UnixMillis,
};
use mcx_srtp::Ssrc;

use super::ciphers::ControlCiphers;
use super::{ControlProtection, IndexOrder, LegKeys, Paths, Scheme};
use crate::call::bursts::Talk;
use crate::call::fanout::{ListenerRef, mask_sender};
use crate::call::held::HeldPackets;
use crate::call::ingress::{ControlStreams, MediaStreams};
use crate::call::log::Problems;
use crate::context::{Context, Serial};
use crate::fault::Fault;
use crate::footprint::Footprint;
use crate::marks::Marks;
use crate::rate::Bucket;
use crate::tunnel::InnerHeaders;
use crate::{CallSockets, Channel, Destination};

/// A leg's number in its call. Another leg may get it after this one has left.
pub(crate) type LegIndex = usize;

/// Names a leg for as long as it stays, and no other after it.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct LegRef {
    pub index: LegIndex,
    serial: Serial,
}

/// One party's connection to a call: a radio, a gateway, another relay or a multicast group.
/// Besides its addresses and keys it carries what the other parts of the call keep for each leg.
#[repr(C)]
pub(crate) struct Leg {
    pub index: LegIndex,
    serial: Serial,
    pub spec: Arc<LegSpec>,
    /// It is a trunk or the controlling server, and so speaks for others.
    pub is_trunk: bool,
    /// Its pre-established session is not in this call: not yet, or no longer. Only the session's
    /// own messages pass.
    pub is_outside_call: bool,
    /// It has been silent since a dispatcher gave it the floor.
    pub ignores_grant: bool,
    pub talk: Talk,
    pub received: u64,
    pub media_streams: MediaStreams,
    /// Its place among the listeners, unless it listens by multicast.
    pub listener: Option<ListenerRef>,
    pub budgets: Budgets,
    pub keys: LegKeys,
    // Of the rest, a packet of speech touches only its own path.
    pub id: LegId,
    pub(super) paths: Paths,
    sockets: CallSockets,
    pub ciphers: ControlCiphers,
    pub floor_order: IndexOrder,
    pub report_order: IndexOrder,
    pub control_streams: ControlStreams,
    /// The multicast leg that it listens to, if that is in the call.
    pub multicast: Option<LegIndex>,
    /// The fan-out has given it a place before, or has found that it needs none.
    pub was_placed: bool,
    /// It has asked for its unicast speech to stop (TS 24.380 §8.2.16).
    pub has_stopped_speech: bool,
    /// The last packets of a leg that asks for the floor by its voice, while it does not have it.
    pub onset: HeldPackets,
    /// Leaves out the speech sent to its present `listener`, which counts for itself.
    pub sent: u64,
    /// Packets that count as sent above, and did not leave.
    pub send_failures: u64,
    pub problems: Problems,
    /// How many of those `received` were RTCP or floor messages.
    pub control_received: u64,
}

/// What a client would notice if one leg took the place of another: where packets are sent, and
/// how its SRTCP is numbered.
pub(crate) struct Continuity {
    paths: Paths,
    floor_order: IndexOrder,
    report_order: IndexOrder,
}

/// What a leg has left of each of its rate limits.
#[derive(Default)]
#[repr(C)]
pub(crate) struct Budgets {
    pub media: Bucket,
    // A packet of speech does not touch the rest.
    pub control: Bucket,
    pub new_streams: Bucket,
    pub floor_requests: Bucket,
    pub derivations: Bucket,
    pub retries: Bucket,
    pub moves: Bucket,
}

pub(super) fn carries_many_talkers(spec: &LegSpec) -> bool {
    spec.role == Role::Trunk || spec.controller
}

fn is_session_message(rtcp: &[u8]) -> bool {
    let first = mcx_floor::packets(rtcp).flatten().next();
    first.is_some_and(|packet| matches!(SessionMessage::parse(packet), Ok(Some(_))))
}

impl Leg {
    pub fn new(
        cx: &mut Context,
        index: LegIndex,
        id: LegId,
        spec: Arc<LegSpec>,
        keys: LegKeys,
        sockets: CallSockets,
    ) -> Self {
        Self {
            id,
            index,
            serial: cx.serial(),
            is_trunk: carries_many_talkers(&spec),
            paths: Paths::new(&spec),
            sockets,
            floor_order: IndexOrder::new(keys.leg.variant(1)),
            report_order: IndexOrder::new(keys.leg.variant(2)),
            send_failures: 0,
            spec,
            keys,
            ciphers: ControlCiphers::default(),
            media_streams: MediaStreams::default(),
            control_streams: ControlStreams::default(),
            listener: None,
            multicast: None,
            was_placed: false,
            has_stopped_speech: false,
            is_outside_call: false,
            ignores_grant: false,
            talk: Talk::Uncounted,
            onset: HeldPackets::default(),
            budgets: Budgets::default(),
            received: 0,
            control_received: 0,
            sent: 0,
            problems: Problems::default(),
        }
    }

    pub fn reference(&self) -> LegRef {
        LegRef {
            index: self.index,
            serial: self.serial,
        }
    }

    pub fn paths(&self) -> &Paths {
        &self.paths
    }

    pub fn continuity(&self) -> Continuity {
        Continuity {
            paths: self.paths,
            floor_order: self.floor_order.clone(),
            report_order: self.report_order.clone(),
        }
    }

    pub(super) fn continue_from(&mut self, continuity: Continuity) {
        self.paths = continuity.paths;
        self.paths.signal(&self.spec);
        self.floor_order = continuity.floor_order;
        self.report_order = continuity.report_order;
    }

    /// The far end is a relay like this one, which tells members apart by what we add.
    pub fn is_relay(&self) -> bool {
        self.spec.role == Role::Trunk
    }

    pub fn is_multicast(&self) -> bool {
        matches!(self.spec.role, Role::Multicast(_))
    }

    pub fn is_recorder(&self) -> bool {
        self.spec.floor_options.recorder
    }

    /// Whether it is told the state of the floor without taking part in floor control.
    pub fn only_overhears(&self) -> bool {
        self.is_multicast() || self.is_recorder()
    }

    /// Whether the same party would be behind the leg under `spec`.
    pub fn is_same_party(&self, spec: &LegSpec) -> bool {
        std::mem::discriminant(&self.spec.role) == std::mem::discriminant(&spec.role)
            && self.spec.user == spec.user
            && self.is_recorder() == spec.floor_options.recorder
    }

    /// Whether its address for `channel` may change.
    pub fn may_move(&self, channel: Channel) -> bool {
        match self.spec.nat {
            _ if channel == Channel::Rtcp && self.spec.rtcp_mux => false,
            NatPolicy::Strict => false,
            NatPolicy::Latch => !self.paths.get(channel).confirmed,
            NatPolicy::Follow => true,
        }
    }

    pub fn uses_ssrc(&self, ssrc: Ssrc) -> bool {
        self.control_streams.contains(ssrc) || self.media_streams.position_of(Some(ssrc)).is_some()
    }

    /// Whether its speech could authenticate as that of `other`.
    pub fn may_send_as(&self, other: &Leg) -> bool {
        let Some((ours, theirs)) = self.keys.receive.keyed().zip(other.keys.receive.keyed()) else {
            return false;
        };
        match ours.scheme {
            Scheme::PerTalker => self.is_trunk || self.keys.talker == other.keys.talker,
            scheme => scheme == theirs.scheme && ours.chain.id == theirs.chain.id,
        }
    }

    /// The chains that the relay receives and sends under on `channel`, if they are a gateway's own.
    pub fn own_chains(&self, channel: Channel) -> Option<[&KeyChainId; 2]> {
        let control = match channel {
            Channel::Rtp => {
                return match &self.spec.media {
                    MediaKeys::Own { receive, send, .. } => Some([receive, send]),
                    _ => None,
                };
            }
            Channel::Rtcp => &self.spec.rtcp_keys,
            Channel::Floor => &self.spec.floor_keys,
        };
        match control {
            ControlKeys::Own { receive, send, .. } => Some([receive, send]),
            _ => None,
        }
    }

    /// Counts an accepted packet, which also shows that the channel's address is right.
    pub fn confirm(&mut self, channel: Channel) {
        self.paths.by_channel[channel as usize].confirmed = true;
        self.received += 1;
    }

    /// Adds what a packet of this leg's speech touches.
    pub fn add_to_footprint(&self, marks: &Marks, footprint: &mut Footprint) {
        footprint.add_up_to(self, &self.keys.formats);
        footprint.add(&self.paths.get(Channel::Rtp).confirmed);
        footprint.add(&self.spec.rtcp_mux);
        if let Some(keyed) = self.keys.receive.keyed() {
            keyed.chain.add_to_footprint(footprint);
        }
        self.media_streams.add_to_footprint(marks, footprint);
    }

    /// Where packets of `channel` go, unless the leg takes none.
    pub fn destination(&self, channel: Channel) -> Option<Destination> {
        if channel != Channel::Rtp && matches!(self.keys.control(channel), ControlProtection::Off) {
            return None;
        }
        if channel == Channel::Rtp && (self.spec.send_only || self.has_stopped_speech) {
            return None;
        }
        if channel != Channel::Floor && self.is_outside_call {
            return None;
        }
        let port = match channel {
            Channel::Rtcp if self.spec.rtcp_mux => Channel::Rtp,
            _ => channel,
        };
        let to = self
            .paths
            .current(port)
            .filter(|to| !to.ip().is_unspecified())?;
        self.destination_from(port, to)
    }

    /// The way from the leg's own `port` on the relay to any address.
    pub fn destination_from(&self, port: Channel, to: SocketAddr) -> Option<Destination> {
        let to = self.spec.tunnel.map_or(to, |tunnel| tunnel.to);
        let socket = self.sockets.towards(port, to)?;
        Some(Destination {
            socket,
            to,
            leg: self.index as u32,
        })
    }

    /// The headers for a packet to `destination`, if the leg takes its packets through a tunnel.
    pub fn inner_headers(&self, destination: SocketAddr) -> Option<InnerHeaders> {
        let Role::Multicast(multicast) = &self.spec.role else {
            return None;
        };
        Some(InnerHeaders {
            source: self.spec.tunnel?.source,
            destination,
            ttl: multicast.ttl,
        })
    }

    /// Protects the floor messages or the RTCP in `buf[..len]` for this leg.
    pub fn protect_control(
        &mut self,
        cx: &mut Context,
        channel: Channel,
        buf: &mut [u8],
        len: usize,
    ) -> Result<usize, Fault> {
        if self.is_outside_call && !is_session_message(&buf[..len]) {
            return Err(DropReason::NoRoute.into());
        }
        if channel == Channel::Floor
            && let Some((wanted, sender)) =
                self.spec.floor_ssrc.zip(Ssrc::of_rtcp(&buf[..len]).ok())
        {
            mask_sender(&mut buf[..len], wanted.0 ^ sender.0);
        }
        // A relay has a replay window for each key, and tells members apart by their SSRCs.
        let is_relay = self.is_relay();
        let order = match channel {
            Channel::Floor => &mut self.floor_order,
            _ => &mut self.report_order,
        };
        let mask_for = |cx: &mut Context, key, index| {
            if is_relay {
                0
            } else {
                order.advance(cx, key, index)
            }
        };
        let len = self
            .ciphers
            .protect(cx, self.keys.control(channel), buf, len, mask_for)?;
        let to = self.paths.current(channel).unwrap_or(self.spec.rtp);
        Ok(self
            .inner_headers(to)
            .map_or(Ok(len), |headers| headers.wrap(buf, len))?)
    }

    pub fn wipe_stale_keys(&mut self, now: UnixMillis) {
        let keys = &self.keys;
        let media = keys.receive.keyed();
        self.media_streams
            .retain_keys(|tag| media.is_some_and(|keyed| keyed.accepts(tag, now)));
        self.ciphers.retain(|tag| keys.control_accepts(tag, now));
    }

    pub(super) fn change(&mut self, spec: Arc<LegSpec>, keys: LegKeys, sockets: CallSockets) {
        self.sockets = sockets;
        if self.is_same_party(&spec) && self.spec.network == spec.network {
            self.paths.signal(&spec);
        } else {
            self.paths = Paths::new(&spec);
            self.has_stopped_speech = false;
        }
        self.onset.clear();
        self.is_trunk = carries_many_talkers(&spec);
        self.keys = keys;
        self.spec = spec;
        // The suite or the crypto session may have changed under a key that has not.
        self.ciphers.retain(|_| false);
        self.media_streams.retain_keys(|_| false);
        self.media_streams.expect_restart();
    }
}
