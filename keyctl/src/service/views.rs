//! Calls and legs as replies show them: with their defaults, and without secrets.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use mcx_link::{
    Addresses, CallId, ControlKeys, DropReason, FloorControl, LegId, LegSpec, MediaKeys, MediaMode,
    NatPolicy, NetworkId, Role, StreamMode,
};
use mcx_srtp::Suite;
use serde::Serialize;
use utoipa::ToSchema;

use crate::model::{
    BearerRequest, CallRecord, Codec, FloorBy, FloorMode, KeyChoice, LegRecord, Media,
    MulticastOptions, MulticastRequest, NodeName, Private, Srtp, Uri,
};
use crate::plan::View;
use crate::state;
use crate::time::{Time, wall_clock};

/// An address for each channel, as `ip:port`.
#[derive(Serialize, ToSchema)]
pub struct Channels {
    #[schema(value_type = Option<String>)]
    rtp: Option<SocketAddr>,
    #[schema(value_type = Option<String>)]
    rtcp: Option<SocketAddr>,
    #[schema(value_type = Option<String>)]
    floor: Option<SocketAddr>,
}

impl From<Addresses> for Channels {
    fn from(Addresses { rtp, rtcp, floor }: Addresses) -> Self {
        Self { rtp, rtcp, floor }
    }
}

/// A call without its legs. `rtp`, `rtcp` and `floor` are the relay's.
#[derive(Serialize, ToSchema)]
pub struct CallHead {
    #[schema(value_type = String)]
    pub id: CallId,
    #[serde(skip_serializing_if = "Option::is_none")]
    group: Option<Uri>,
    media: Media,
    floor_control: FloorMode,
    #[serde(skip_serializing_if = "Option::is_none")]
    private: Option<Private>,
    #[serde(flatten)]
    relay: Channels,
    leg_count: usize,
    /// In a cluster, the node that has the call.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub node: Option<NodeName>,
    /// Missing for a call that release 0.1.0 made.
    #[serde(skip_serializing_if = "Option::is_none")]
    created: Option<Time>,
    /// When the relay last accepted a packet of the call. Missing until it has.
    #[serde(skip_serializing_if = "Option::is_none")]
    last_packet: Option<Time>,
    #[serde(skip_serializing_if = "Option::is_none")]
    idle_timeout_s: Option<u32>,
}

#[derive(Serialize, ToSchema)]
pub struct Call {
    #[serde(flatten)]
    pub head: CallHead,
    #[serde(skip_serializing_if = "Option::is_none")]
    codec: Option<Codec>,
    #[serde(skip_serializing_if = "Option::is_none")]
    floor_server: Option<mcx_floor::Config>,
    follow_grants: bool,
    non_controlling: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    multi_talkers: Option<Vec<Uri>>,
    rtp_port_only: bool,
    #[schema(value_type = BTreeMap<String, Leg>)]
    pub legs: BTreeMap<LegId, Leg>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub status: Option<CallStatus>,
    /// Why there is no `status` in the reply to a `GET`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub status_unavailable: Option<String>,
    /// What is wrong, in words, where it cannot be laid to one leg.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub diagnosis: Option<String>,
}

impl CallHead {
    pub fn new(id: &CallId, call: &state::Call) -> Self {
        let CallRecord {
            group,
            private,
            spec,
            ..
        } = &*call.record;
        Self {
            id: id.clone(),
            group: group.clone(),
            media: match spec.media {
                MediaMode::Verified => Media::Verified,
                MediaMode::Opaque => Media::Opaque,
            },
            floor_control: match spec.floor_control {
                FloorControl::Server => FloorMode::Server,
                FloorControl::External { .. } => FloorMode::External,
                FloorControl::None => FloorMode::None,
            },
            private: private.as_ref().map(|private| Private {
                initiator: private.initiator.clone(),
                key_id: private.key_id,
            }),
            relay: call.addresses().into(),
            leg_count: call.legs.len(),
            node: call.record.node().cloned(),
            created: call.record.created.map(Time),
            last_packet: None,
            idle_timeout_s: call.record.idle_timeout_s,
        }
    }

    /// Sets `last_packet` from what the relay has just said.
    pub fn note_last_packet(&mut self, idle_ms: Option<u64>) {
        let before_now = |ms| Time(wall_clock().saturating_sub(ms));
        self.last_packet = idle_ms.map(before_now);
    }
}

impl Call {
    pub fn new(view: View, id: &CallId, call: &state::Call) -> Self {
        let spec = &call.record.spec;
        let legs = call.legs.iter();
        let legs = legs.map(|(id, leg)| (id.clone(), Leg::new(view, id, leg, &call.record)));
        Self {
            head: CallHead::new(id, call),
            codec: call.record.codec.clone(),
            floor_server: (spec.floor_control == FloorControl::Server).then(|| spec.floor.clone()),
            follow_grants: spec.floor_control
                == FloorControl::External {
                    follow_grants: true,
                },
            non_controlling: spec.non_controlling,
            multi_talkers: call.record.multi_talkers.clone(),
            rtp_port_only: spec.rtp_port_only,
            legs: legs.collect(),
            diagnosis: None,
            status: None,
            status_unavailable: None,
        }
    }
}

/// Counters start when the relay process first gets the call.
#[derive(Serialize, ToSchema)]
pub struct CallStatus {
    #[schema(value_type = Vec<String>)]
    talkers: Vec<LegId>,
    #[schema(value_type = Vec<String>)]
    queue: Vec<LegId>,
    received: u64,
    sent: u64,
    #[schema(value_type = BTreeMap<String, u64>)]
    drops: BTreeMap<DropReason, u64>,
}

impl From<mcx_link::CallStatus> for CallStatus {
    fn from(status: mcx_link::CallStatus) -> Self {
        Self {
            talkers: status.talkers,
            queue: status.queue,
            received: status.received,
            sent: status.sent,
            drops: status.drops,
        }
    }
}

#[derive(Serialize, ToSchema)]
pub struct Leg {
    #[schema(value_type = String)]
    id: LegId,
    #[serde(skip_serializing_if = "Option::is_none")]
    user: Option<Uri>,
    #[serde(flatten)]
    signalled: Channels,
    rtcp_mux: bool,
    /// The relay's addresses, on this leg's network and in its family.
    relay: Channels,
    #[serde(skip_serializing_if = "Option::is_none")]
    group: Option<Uri>,
    #[serde(skip_serializing_if = "Option::is_none")]
    srtp: Option<Protection>,
    /// Of a leg that was settled by SDP.
    #[serde(skip_serializing_if = "Option::is_none")]
    codec: Option<Codec>,
    #[serde(skip_serializing_if = "Option::is_none")]
    mki_length: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    roc_rate: Option<u16>,
    roc: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    floor_key: Option<KeyChoice>,
    priority: u8,
    queueing: bool,
    receive_only: bool,
    may_preempt: bool,
    implicit_request: bool,
    #[schema(value_type = crate::model::Nat)]
    nat: NatPolicy,
    trust_keepalives: bool,
    allow_unencrypted_srtcp: bool,
    trunk: bool,
    controller: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    multicast: Option<MulticastRequest>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    listening_to: Option<LegId>,
    #[schema(value_type = crate::model::Stream)]
    stream: StreamMode,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    source: Option<IpAddr>,
    /// Missing while the leg hears whichever number the talker sends.
    #[serde(skip_serializing_if = "Option::is_none")]
    payload_type: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    events_payload_type: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    network: Option<NetworkId>,
    floor_by: FloorBy,
    #[serde(skip_serializing_if = "Option::is_none")]
    alias: Option<Uri>,
    emergency: bool,
    anonymous: bool,
    initiator: bool,
    may_cancel_queued: bool,
    may_revoke: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    #[schema(required = false)]
    recorder: bool,
    /// The pre-established session through which it has joined. `relay` has that session's ports.
    #[serde(skip_serializing_if = "Option::is_none")]
    session: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    session_identity: Option<String>,
    /// `learnt`, `received`, `sent`, `drops`, `last_problem`, `media_key`, `floor_key`, `streams`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Object>)]
    pub status: Option<mcx_link::LegStatus>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub status_unavailable: Option<String>,
    /// What is wrong, in words.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub diagnosis: Option<String>,
}

/// `none`, or the suite.
#[derive(Serialize, ToSchema)]
#[serde(untagged)]
enum Protection {
    Plain(&'static str),
    Own {
        #[schema(value_type = String)]
        suite: Suite,
    },
}

impl Leg {
    pub fn new(view: View, id: &LegId, leg: &LegRecord, call: &CallRecord) -> Self {
        let LegRecord { options, spec, .. } = leg;
        let attachment = spec.session.as_deref();
        let session = attachment.and_then(|used| view.state.calls().get(&used.session));
        let with_ports = session.map_or(call, |session| &session.record);
        let (mki_length, roc_rate) = match spec.media {
            MediaKeys::Group {
                mki_length,
                roc_rate,
                ..
            } => (Some(mki_length), Some(roc_rate)),
            MediaKeys::Private { roc_rate, .. } => (Some(4), Some(roc_rate)),
            MediaKeys::Own { roc_rate, .. } => (None, Some(roc_rate)),
            MediaKeys::Clear => (None, None),
        };
        let above = spec.rtp.port().checked_add(u16::from(!spec.rtcp_mux));
        let usual_rtcp = above.map(|port| SocketAddr::new(spec.rtp.ip(), port));
        let clear = (spec.floor_keys == ControlKeys::Clear).then_some(KeyChoice(None));
        Self {
            id: id.clone(),
            user: options.user.clone(),
            signalled: Channels {
                rtp: Some(spec.rtp),
                rtcp: spec.rtcp.or(usual_rtcp),
                floor: spec.floor,
            },
            rtcp_mux: spec.rtcp_mux,
            relay: with_ports
                .addresses_in(spec.network.as_ref(), Some(spec.rtp))
                .into(),
            group: options.group.clone().or_else(|| call.group.clone()),
            srtp: options.srtp.as_ref().map(|srtp| match srtp {
                Srtp::None => Protection::Plain("none"),
                Srtp::Keys { send, .. } => Protection::Own {
                    suite: send.suite(),
                },
            }),
            codec: leg.session.as_ref().map(|session| session.codec.clone()),
            mki_length,
            roc_rate,
            roc: spec.first_roc,
            floor_key: options.floor_key.or(clear),
            priority: spec.priority,
            queueing: spec.queueing,
            receive_only: spec.receive_only,
            may_preempt: spec.may_preempt,
            implicit_request: options.implicit_request,
            nat: spec.nat,
            trust_keepalives: spec.trust_keepalives,
            allow_unencrypted_srtcp: spec.allow_unencrypted_srtcp,
            trunk: spec.role == Role::Trunk,
            controller: spec.controller,
            multicast: multicast(spec, options.multicast.as_ref()),
            listening_to: spec.listening_to.clone(),
            stream: spec.stream,
            source: spec.source,
            payload_type: spec.format.or(call.spec.format).speech,
            events_payload_type: spec.events_payload_type,
            network: spec.network.clone(),
            floor_by: spec.floor_by.into(),
            alias: options.alias.clone(),
            emergency: options.emergency,
            anonymous: options.anonymous,
            initiator: options.initiator,
            may_cancel_queued: options.may_cancel_queued,
            may_revoke: options.may_revoke,
            recorder: options.recorder,
            session: attachment.and_then(|used| Some(used.session.session()?.into())),
            session_identity: attachment.map(|used| used.identity.to_string()),
            status: None,
            status_unavailable: None,
            diagnosis: None,
        }
    }
}

fn multicast(spec: &LegSpec, options: Option<&MulticastOptions>) -> Option<MulticastRequest> {
    let Role::Multicast(multicast) = &spec.role else {
        return None;
    };
    let asked = options.and_then(|options| options.bearer.clone());
    let bearer = multicast.bearer.as_ref().zip(asked);
    Some(MulticastRequest {
        interface: multicast.interface.clone(),
        ttl: Some(multicast.ttl),
        tunnel: spec.tunnel.map(|tunnel| tunnel.to),
        tunnel_source: spec.tunnel.map(|tunnel| tunnel.source),
        bearer: bearer.map(|(bearer, asked)| BearerRequest {
            audio_m_line: Some(bearer.audio_m_line),
            floor_m_line: Some(bearer.floor_m_line),
            announced_rtp: Some(bearer.announced_rtp),
            announced_floor_port: bearer.announced_floor_port,
            control: asked.control,
            key: asked.key,
            tmgi: asked.tmgi,
        }),
    })
}
