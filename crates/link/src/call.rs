//! Calls and legs, with every default already applied.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use mcx_keys::CsId;
use mcx_srtp::{Ssrc, Suite};
use serde::{Deserialize, Serialize};

use crate::{Attachment, Codec, KeyChainId, LegId, NetworkId, PayloadFormat};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CallSpec {
    pub media: MediaMode,
    pub floor_control: FloorControl,
    /// Used with [`FloorControl::Server`].
    #[serde(with = "crate::floor_settings")]
    pub floor: mcx_floor::Config,
    /// The relay's SSRC in floor messages: random, and the same for the life of the call.
    pub floor_ssrc: Ssrc,
    /// Opens one socket instead of three. Fixed for the life of the call. It needs
    /// [`FloorControl::None`], and legs get RTCP only with `rtcp_mux`.
    #[serde(default)]
    pub rtp_port_only: bool,
    /// Speech that passes from one group's key to another's always gets a stream of the relay's
    /// own, because the talker may use its own numbering under the other key elsewhere.
    #[serde(default, skip_serializing_if = "is_default")]
    pub own_streams_between_groups: bool,
    /// The codec's RTP clock in hertz, for the timestamps of the relay's own streams. Without it
    /// the relay assumes 8 kHz for the static payload types and 16 kHz for the others.
    #[serde(default, skip_serializing_if = "is_default")]
    pub clock_rate: Option<u32>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub codec: Option<Codec>,
    /// The format of legs that have none of their own.
    #[serde(default, skip_serializing_if = "is_default")]
    pub format: PayloadFormat,
    /// With [`FloorControl::External`]: the relay is a non-controlling function, which names each
    /// member to the controlling one in Track Info (TS 24.380 §6.5).
    #[serde(default, skip_serializing_if = "is_default")]
    pub non_controlling: bool,
    /// It stands for a pre-established session, and has an id from
    /// [`CallId::of_session`](crate::CallId::of_session). Nobody talks in it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_session: bool,
}

impl CallSpec {
    /// A call with verified media, the relay's own floor server, and nothing else set.
    pub fn new(floor_ssrc: Ssrc) -> Self {
        Self {
            media: MediaMode::Verified,
            floor_control: FloorControl::Server,
            floor: mcx_floor::Config::default(),
            floor_ssrc,
            rtp_port_only: false,
            own_streams_between_groups: false,
            clock_rate: None,
            codec: None,
            non_controlling: false,
            is_session: false,
            format: PayloadFormat::default(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum MediaMode {
    Verified,
    /// Legs' [`MediaKeys`] are ignored.
    Opaque,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FloorControl {
    Server,
    /// Floor messages pass between the members and the leg marked `controller`.
    External {
        /// A member may talk only from a Granted that was passed to it until the floor moves on.
        follow_grants: bool,
    },
    None,
}

/// A call's ports. They are the same on each of the relay's addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ports {
    pub rtp: u16,
    pub rtcp: u16,
    pub floor: u16,
}

/// An address for each of a leg's three channels.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Addresses {
    pub rtp: Option<SocketAddr>,
    pub rtcp: Option<SocketAddr>,
    pub floor: Option<SocketAddr>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LegSpec {
    #[serde(default, skip_serializing_if = "is_default")]
    pub user: Option<Arc<str>>,
    pub role: Role,
    /// The floor server of a call under [`FloorControl::External`]. At most one leg is.
    #[serde(default, skip_serializing_if = "is_default")]
    pub controller: bool,

    pub rtp: SocketAddr,
    /// By default the port above `rtp`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub rtcp: Option<SocketAddr>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub rtcp_mux: bool,
    /// Without it the leg gets no floor messages until an address is learnt.
    #[serde(default, skip_serializing_if = "is_default")]
    pub floor: Option<SocketAddr>,
    pub nat: NatPolicy,
    /// Lets a keep-alive that cannot be authenticated set an address that is not yet confirmed.
    #[serde(default, skip_serializing_if = "is_default")]
    pub trust_keepalives: bool,
    /// What the relay last reported, for a leg that it does not have: after its restart.
    #[serde(default, skip_serializing_if = "is_default")]
    pub learnt: Addresses,

    pub media: MediaKeys,
    /// The ROC at which the leg's streams start, for late entry without RCC.
    #[serde(default, skip_serializing_if = "is_default")]
    pub first_roc: u32,
    pub rtcp_keys: ControlKeys,
    pub floor_keys: ControlKeys,
    /// Accepts SRTCP with E=0.
    #[serde(default, skip_serializing_if = "is_default")]
    pub allow_unencrypted_srtcp: bool,

    #[serde(default, skip_serializing_if = "is_default")]
    pub priority: u8,
    #[serde(default, skip_serializing_if = "is_default")]
    pub queueing: bool,
    /// The leg's media is never forwarded, under any kind of floor control.
    #[serde(default, skip_serializing_if = "is_default")]
    pub receive_only: bool,
    /// May pre-empt by signalling an emergency or imminent peril.
    #[serde(default, skip_serializing_if = "is_default")]
    pub may_preempt: bool,
    /// Requests the floor on joining, or in a [`PutLeg`](crate::Request::PutLeg) for a leg that is
    /// there. Not repeated when a whole call is put again or restored.
    #[serde(default, skip_serializing_if = "is_default")]
    pub implicit_request: bool,
    /// The multicast leg that this member hears instead of unicast, while that leg exists.
    #[serde(default, skip_serializing_if = "is_default")]
    pub listening_to: Option<LegId>,

    #[serde(default, skip_serializing_if = "is_default")]
    pub stream: StreamMode,
    /// The IP address from which the member's SIP request came. It counts as signalled.
    #[serde(default, skip_serializing_if = "is_default")]
    pub source: Option<IpAddr>,
    /// Where it differs from the call's. It needs verified media.
    #[serde(default, skip_serializing_if = "is_default")]
    pub format: PayloadFormat,
    /// The payload type of telephone events (RFC 4733). A leg without one is sent none.
    #[serde(default, skip_serializing_if = "is_default")]
    pub events_payload_type: Option<u8>,
    /// The id of the header extension in which the leg gives its audio level (RFC 6464).
    #[serde(default, skip_serializing_if = "is_default")]
    pub audio_level_extension: Option<u8>,
    /// The leg is sent no speech. With `receive_only` it is on hold. The IP address of its `rtp`
    /// may be unspecified, and it is then sent nothing at all.
    #[serde(default, skip_serializing_if = "is_default")]
    pub send_only: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub floor_by: FloorBy,
    /// The SSRC that the leg expects in the header of floor messages. By default the call's.
    #[serde(default, skip_serializing_if = "is_default")]
    pub floor_ssrc: Option<Ssrc>,
    /// The SSRC that signalling gave for the leg's speech, until a packet shows it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub audio_ssrc: Option<Ssrc>,
    /// The network whose addresses of the relay the leg was told. By default the main one.
    #[serde(default, skip_serializing_if = "is_default")]
    pub network: Option<NetworkId>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub floor_options: FloorOptions,
    /// Only for a multicast leg.
    #[serde(default, skip_serializing_if = "is_default")]
    pub tunnel: Option<Tunnel>,
    /// The leg is served through the ports of a pre-established session, in place of the call's.
    #[serde(default, skip_serializing_if = "is_default")]
    pub session: Option<Arc<Attachment>>,
}

/// What call control says of a leg's part in floor control, beyond its priority.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct FloorOptions {
    /// The member has declared an emergency.
    #[serde(skip_serializing_if = "is_default")]
    pub emergency: bool,
    /// The functional alias that Floor Taken announces.
    #[serde(skip_serializing_if = "is_default")]
    pub alias: Option<Arc<str>>,
    /// No floor message names the member's identity, alias or location.
    #[serde(skip_serializing_if = "is_default")]
    pub anonymous: bool,
    /// The member may talk in a broadcast call.
    #[serde(skip_serializing_if = "is_default")]
    pub initiator: bool,
    /// It may remove others' requests from the queue.
    #[serde(skip_serializing_if = "is_default")]
    pub may_cancel_queued: bool,
    /// It may take the floor from a talker.
    #[serde(skip_serializing_if = "is_default")]
    pub may_revoke: bool,
    /// The call has a list of who may talk beside another, and the member is not on it.
    #[serde(skip_serializing_if = "is_default")]
    pub never_multi_talker: bool,
    /// The leg only records. It is told who talks, but does not count as somebody to talk to.
    #[serde(skip_serializing_if = "is_default")]
    pub recorder: bool,
}

/// How a leg asks the relay's floor server for the floor, and gives it back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FloorBy {
    #[default]
    Messages,
    /// Speech asks, and `hang_ms` without any gives it back. Where the level of a packet is known,
    /// it is speech if it is no more than `threshold_db` below full scale. It needs verified media.
    Voice { hang_ms: u32, threshold_db: u8 },
    /// Two keys, by their event codes (RFC 4733), which may be the same. It needs verified media
    /// and [`LegSpec::events_payload_type`].
    Dtmf { press: u8, release: u8 },
}

/// How the talkers of a call are presented to a listener.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum StreamMode {
    /// Each talker has an SSRC.
    #[default]
    PerTalker,
    /// One SSRC with unbroken sequence numbers and timestamps, whoever talks. It needs verified
    /// media, and keys that are not a group's.
    Single,
}

/// Leaving defaults out halves what a restarted relay must read.
pub(crate) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl LegSpec {
    /// A member with clear media and RTCP at `rtp`, and nothing else set.
    pub fn new(rtp: SocketAddr) -> Self {
        Self {
            user: None,
            role: Role::Member,
            controller: false,
            rtp,
            rtcp: None,
            rtcp_mux: false,
            floor: None,
            nat: NatPolicy::Follow,
            trust_keepalives: false,
            learnt: Addresses::default(),
            media: MediaKeys::Clear,
            first_roc: 0,
            rtcp_keys: ControlKeys::Clear,
            floor_keys: ControlKeys::Clear,
            allow_unencrypted_srtcp: false,
            priority: 0,
            queueing: false,
            receive_only: false,
            may_preempt: false,
            implicit_request: false,
            listening_to: None,
            stream: StreamMode::PerTalker,
            source: None,
            format: PayloadFormat::default(),
            events_payload_type: None,
            audio_level_extension: None,
            send_only: false,
            floor_by: FloorBy::Messages,
            floor_ssrc: None,
            audio_ssrc: None,
            network: None,
            tunnel: None,
            session: None,
            floor_options: FloorOptions::default(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    /// Speaks only as its `user`.
    Member,
    /// Another relay, which carries many talkers.
    Trunk,
    /// Only receives: one copy of the media, and Taken and Idle under its `floor_keys`.
    /// Its addresses are multicast groups, or a broadcast centre's unicast ingest.
    Multicast(Box<Multicast>),
}

/// All multicast legs of one address family in a call must agree on `interface` and `ttl`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Multicast {
    /// By default the routing table decides.
    pub interface: Option<String>,
    pub ttl: u8,
    pub bearer: Option<Bearer>,
}

/// The way to a broadcast centre that takes whole IP packets inside UDP (MB2-U). The leg's own
/// addresses are then the destinations of the inner packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tunnel {
    pub to: SocketAddr,
    /// The source of the inner packets, of the same family as their destinations.
    pub source: IpAddr,
}

/// What Map and Unmap Group To Bearer announce (TS 24.380 8.4), and where.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Bearer {
    /// The general purpose subchannel, where Map goes.
    pub control: SocketAddr,
    /// The MSCCK.
    pub keys: ControlKeys,
    /// 3 or 6 bytes.
    pub tmgi: Vec<u8>,
    pub group: Arc<str>,
    /// Positions in the bearer announcement's SDP, 0 to 15.
    pub audio_m_line: u8,
    pub floor_m_line: u8,
    /// The media subchannel as clients see it; the leg's `rtp` unless that is an ingest address.
    pub announced_rtp: SocketAddr,
    pub announced_floor_port: Option<u16>,
}

/// When a leg's address may change. Each of the three is learnt on its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum NatPolicy {
    /// Never.
    Strict,
    /// Until a first authentic packet has confirmed it.
    Latch,
    /// On any fresh authentic packet.
    Follow,
}

/// How a leg's RTP is protected, in both directions.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum MediaKeys {
    /// A key per talker, from a ring of GMKs. A member needs a `user`; a trunk, `mki_length` 8.
    Group {
        ring: KeyChainId,
        /// Further groups whose keys the leg may talk under, during a regroup.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        also_accept: Vec<KeyChainId>,
        mki_length: u8,
        roc_rate: u16,
    },
    /// A PCK, with a crypto session for each direction.
    Private {
        ring: KeyChainId,
        sends: CsId,
        hears: CsId,
        roc_rate: u16,
    },
    /// Rings of one master key each. `receive` is what the relay receives under.
    Own {
        suite: Suite,
        receive: KeyChainId,
        send: KeyChainId,
        roc_rate: u16,
    },
    Clear,
}

/// How a leg's RTCP or floor messages are protected.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ControlKeys {
    /// A CSK, SPK, MKFC, MuSiK or MSCCK, for both directions, with a 4-byte MKI.
    Shared(KeyChainId),
    /// As [`MediaKeys::Own`].
    Own {
        suite: Suite,
        receive: KeyChainId,
        send: KeyChainId,
    },
    Clear,
    /// Nothing is sent, and what arrives is dropped.
    Off,
}
