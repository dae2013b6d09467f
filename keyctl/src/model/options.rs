//! The options that a caller gave a leg or call, in the form that planning uses and the store
//! keeps.
//!
//! These types pass over unknown fields, so a record of a later release loads. Release 0.1.0
//! refuses a record with a field that it does not know. So **a new field is left out unless it is
//! set**, and a call that does not use it stays readable during an upgrade:
//!
//! ```text
//! #[serde(default, skip_serializing_if = "Option::is_none")]
//! pub new_option: Option<T>,
//! ```
//!
//! Each field means what it does in the API's type of the same shape, in `model/request.rs`.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use mcx_keys::KeyId;
use mcx_link::{LegId, NetworkId};
use serde::{Deserialize, Serialize};

use super::{ConnectOptions, FloorBy, KeyChoice, Nat, Srtp, Stream, Uri};

/// The `rtp` of a leg whose request has none.
pub const NO_ADDRESS: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::UNSPECIFIED), 0);

/// What the caller asked of a leg, before defaults are applied.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LegOptions {
    pub user: Option<Uri>,
    pub rtp: SocketAddr,
    pub rtcp: Option<SocketAddr>,
    #[serde(default)]
    pub rtcp_mux: bool,
    pub floor: Option<SocketAddr>,
    pub group: Option<Uri>,
    pub srtp: Option<Srtp>,
    pub mki_length: Option<u8>,
    pub roc_rate: Option<u16>,
    #[serde(default)]
    pub roc: u32,
    pub floor_key: Option<KeyChoice>,
    pub priority: Option<u8>,
    #[serde(default)]
    pub queueing: bool,
    #[serde(default)]
    pub receive_only: bool,
    pub may_preempt: Option<bool>,
    #[serde(default)]
    pub implicit_request: bool,
    pub nat: Option<Nat>,
    #[serde(default)]
    pub trust_keepalives: bool,
    #[serde(default)]
    pub allow_unencrypted_srtcp: bool,
    #[serde(default)]
    pub trunk: bool,
    pub controller: Option<bool>,
    pub multicast: Option<MulticastOptions>,
    pub listening_to: Option<LegId>,
    // Fields above this line are always written. Each one below needs `skip_serializing_if`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stream: Option<Stream>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub source: Option<IpAddr>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub payload_type: Option<u8>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub events_payload_type: Option<u8>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub network: Option<NetworkId>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub floor_by: Option<FloorBy>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub alias: Option<Uri>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub emergency: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub anonymous: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub initiator: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub may_cancel_queued: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub may_revoke: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub recorder: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub connect: Option<Box<ConnectOptions>>,
}

impl LegOptions {
    /// The features that a sidecar must have to load these options, where the leg that they give
    /// may need none.
    pub fn features(&self) -> impl Iterator<Item = &'static str> {
        [
            self.stream.map(|_| "stream"),
            self.source.map(|_| "source"),
            self.payload_type.map(|_| "payload_type"),
            self.events_payload_type.map(|_| "payload_type"),
            self.network.as_ref().map(|_| "network"),
            self.floor_by.map(|_| "floor_by"),
        ]
        .into_iter()
        .flatten()
    }
}

/// How a multicast leg sends.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct MulticastOptions {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub interface: Option<String>,
    pub ttl: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bearer: Option<BearerOptions>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tunnel: Option<SocketAddr>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tunnel_source: Option<IpAddr>,
}

/// The broadcast bearer that a multicast leg announces to members.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct BearerOptions {
    pub control: SocketAddr,
    pub key: KeyChoice,
    pub tmgi: String,
    pub audio_m_line: Option<u8>,
    pub floor_m_line: Option<u8>,
    pub announced_rtp: Option<SocketAddr>,
    pub announced_floor_port: Option<u16>,
}

/// What marks a call between two users, who share a private call key (PCK).
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PrivateCall {
    pub initiator: LegId,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key_id: Option<KeyId>,
}
