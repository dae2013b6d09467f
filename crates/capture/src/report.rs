//! The findings, in the shape of their JSON.

use std::net::SocketAddr;
use std::ops::Not;
use std::time::Duration;

use mcx_keys::{CsId, KeyId, KeyType};
use mcx_srtp::Suite;
use serde::{Serialize, Serializer};

/// What a capture holds. It displays as text for a terminal, serialises for programs, and has no
/// key in it.
#[derive(Debug, Default, Serialize)]
pub struct Report {
    pub(crate) frames: u64,
    pub(crate) start: Option<Time>,
    /// Why reading ended before the file did.
    pub(crate) damage: Option<String>,
    pub(crate) skipped: Skipped,
    pub(crate) streams: Vec<StreamReport>,
    pub(crate) floor: Vec<FloorEntry>,
    pub(crate) unlisted_floor_messages: u64,
}

/// Since 1970. It serialises by RFC 3339, or as null if it is no date.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Time(pub Duration);

impl Time {
    pub fn date(self) -> Option<jiff::Timestamp> {
        jiff::Timestamp::UNIX_EPOCH.checked_add(self.0).ok()
    }
}

impl Serialize for Time {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.date().serialize(serializer)
    }
}

/// Frames that belong to no stream.
#[derive(Debug, Default, Serialize)]
pub(crate) struct Skipped {
    pub not_rtp: u64,
    pub lone_packets: u64,
    pub fragments: u64,
    pub unknown_link_type: u64,
    pub over_stream_limit: u64,
}

/// Whether a stream is media or control.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Kind {
    Rtp,
    Rtcp,
}

/// What the report says about one stream.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct StreamReport {
    pub kind: Kind,
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub ssrc: String,
    pub first_frame: u64,
    pub first: Time,
    pub last: Time,
    pub packets: u64,
    pub opened: u64,
    /// Unprotected RTCP. Unprotected RTP cannot be told from SRTP under an unknown key.
    pub clear: u64,
    pub keys: Vec<Protection>,
    pub quality: Option<Quality>,
    pub problems: Vec<Problem>,
}

/// A key and framing under which packets opened.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) struct Protection {
    #[serde(rename = "type")]
    pub key_type: Option<KeyType>,
    pub key_id: Option<KeyId>,
    /// Counted from 1 in the order given.
    pub gateway: Option<usize>,
    /// The talker under a GMK, and otherwise the key's owner.
    pub user: Option<String>,
    pub guk_id: Option<KeyId>,
    pub cs_id: Option<CsId>,
    pub suite: Suite,
    pub mki_length: usize,
    pub roc_rate: Option<u16>,
    pub first_roc: Option<u32>,
    pub packets: u64,
    pub unencrypted: u64,
}

/// The loss, duplicates, reordering and jitter of an RTP stream.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Quality {
    pub payload_type: u8,
    pub lost: u64,
    pub duplicates: u64,
    pub out_of_order: u64,
    pub peak_jitter_ms: Option<f64>,
    pub clock_rate: Option<u32>,
}

/// One reason for which packets of a stream could not be decrypted, and how many it affects.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Problem {
    #[serde(flatten)]
    pub failure: Failure,
    pub packets: u64,
    pub diagnosis: String,
}

/// Why a packet did not open.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(tag = "reason", rename_all = "snake_case")]
pub(crate) enum Failure {
    MissingKey { key_id: KeyId },
    WrongKey { key_id: KeyId },
    UnknownTalker { key_id: KeyId },
    Damaged { key_id: KeyId },
    NoKeyFits,
    Cut,
    SearchLimit,
}

/// One line of the report's timeline of floor and bearer messages.
#[derive(Debug, Serialize)]
pub(crate) struct FloorEntry {
    pub frame: u64,
    pub time: Time,
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub ssrc: String,
    pub authenticated: bool,
    #[serde(flatten)]
    pub said: ControlMessage,
}

/// A floor or bearer message. Its text is the sender's to choose.
#[derive(Debug, Default, PartialEq, Serialize)]
pub(crate) struct ControlMessage {
    pub message: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub group: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub priority: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub duration_secs: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub queue_position: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cause: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub text: Option<String>,
    #[serde(skip_serializing_if = "Not::not")]
    pub emergency: bool,
    #[serde(skip_serializing_if = "Not::not")]
    pub imminent_peril: bool,
}
