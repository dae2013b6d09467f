//! The parts of what a caller gave a leg or call, in the form that planning uses and the store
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

use std::net::{IpAddr, SocketAddr};

use mcx_keys::KeyId;
use mcx_link::LegId;
use serde::{Deserialize, Serialize};

use super::KeyChoice;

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
