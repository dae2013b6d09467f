//! Requests, replies and events.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use mcx_floor::Location;
use mcx_keys::KeyId;
use mcx_srtp::Ssrc;
use serde::{Deserialize, Serialize};

use crate::{
    Addresses, CallId, CallSpec, CallStatus, DropReason, IdleTime, IndexBlock, KeyChain,
    KeyChainId, KeyTag, LegId, LegSpec, Load, NetworkId, Ports,
};

/// From the sidecar to the relay.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Down {
    Hello { version: u32 },
    Request { id: u64, request: Request },
}

/// From the relay to the sidecar. A frame that a peer cannot read is skipped, unless a reply
/// is waited for.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Up {
    Hello {
        version: u32,
        relay: RelayInfo,
        /// The last [`Request::ServeUntil`], which may have come from an earlier sidecar.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        serves_until_ms: Option<u64>,
    },
    Reply {
        id: u64,
        result: Result<Reply, LinkError>,
    },
    Event(Event),
    /// Asks for [`Request::AddIndexes`] with at least `wanted` more. Repeated until answered.
    IndexesLow {
        key: KeyTag,
        wanted: u32,
    },
    /// Follows [`Up::IndexesLow`] for a key whose indexes may not last until the next review.
    IndexesNearlyOut {
        key: KeyTag,
        wanted: u32,
    },
    /// Sent when they change. On a new connection there are none until this says so.
    Troubles(RelayTroubles),
}

/// The lasting states of a relay that an operator must hear of.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct RelayTroubles {
    /// Keys in use under which no floor message can be sent, until the sidecar reserves indexes.
    pub keys_without_indexes: usize,
    /// `marks.file` cannot be written.
    pub marks_unsaved: bool,
    /// The marks would not outlive the process.
    pub marks_volatile: bool,
}

/// What a relay says of itself in its hello.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RelayInfo {
    /// The addresses to give to clients: at most one of each family, the preferred one first.
    pub advertised: Vec<IpAddr>,
    /// `uring` or `mmsg`.
    pub io: String,
    pub workers: usize,
    /// What it can serve beyond release 0.1.0, which lists nothing.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub features: Vec<String>,
    /// As `advertised`, for each of its further networks.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub networks: BTreeMap<NetworkId, Vec<IpAddr>>,
}

impl RelayInfo {
    /// The feature of a relay that knows [`Request::IdleTimes`]. One without it closes the link.
    pub const IDLE_TIMES: &str = "idle_timeout_s";
    /// Likewise for [`Request::LogFilter`].
    pub const LOG_FILTER: &str = "log_filter";

    /// The features of a relay of this release: those of calls and legs, and the newer requests.
    pub fn current_features() -> Vec<String> {
        let names = crate::features().chain([Self::IDLE_TIMES, Self::LOG_FILTER]);
        names.map(String::from).collect()
    }
}

/// Deleting what is not there succeeds.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    /// Opens a reconciliation, in which the sidecar puts all its rings and calls, each call
    /// after its rings. Live streams are not touched.
    BeginSync,
    /// Removes every ring and call that was not put since [`Request::BeginSync`], and makes the
    /// relay ready.
    EndSync,
    /// Once this is answered, nothing more leaves under a key that it removed. Workers take them
    /// in one go, so send a few dozen at most.
    PutRings(Vec<(KeyChainId, KeyChain)>),
    DeleteRing {
        id: KeyChainId,
    },
    AddIndexes {
        key: KeyTag,
        block: IndexBlock,
    },
    /// Makes a call, or changes it and replaces its set of legs. Legs that stay keep their
    /// streams. Answered with [`Reply::Ports`].
    PutCall {
        id: CallId,
        spec: Arc<CallSpec>,
        legs: BTreeMap<LegId, Arc<LegSpec>>,
        /// The ports that the call had, if the relay may have lost it. With `None` a new call
        /// gets free ones. A call that the relay has keeps its own.
        ports: Option<Ports>,
    },
    DeleteCall {
        id: CallId,
    },
    PutLeg {
        call: CallId,
        id: LegId,
        spec: Arc<LegSpec>,
    },
    DeleteLeg {
        call: CallId,
        id: LegId,
    },
    /// A dispatcher's order to the floor server.
    Floor {
        call: CallId,
        command: FloorCommand,
    },
    /// Answered with [`Reply::Call`], covering `legs`, or all legs for `None`.
    Inspect {
        call: CallId,
        legs: Option<Vec<LegId>>,
    },
    /// Answered with [`Reply::Load`].
    Load,
    /// Answered with [`Reply::IdleTimes`], covering `call`, or all calls for `None`. It needs the
    /// feature [`RelayInfo::IDLE_TIMES`].
    IdleTimes {
        call: Option<CallId>,
    },
    /// Puts `new` in force, if it is given. Answered with [`Reply::LogFilter`]. It needs the feature
    /// [`RelayInfo::LOG_FILTER`].
    LogFilter {
        new: Option<String>,
    },
    /// For a cluster: from this reading of the host's `CLOCK_MONOTONIC`, in milliseconds, the
    /// relay drops everything, until it is given a later one. `None` lifts the limit.
    ServeUntil {
        monotonic_ms: Option<u64>,
    },
    /// For a cluster: answered with [`Reply::Marks`], holding the marks that packets have moved
    /// since the last such request. The first one gives those of the last few seconds.
    ExportMarks,
    /// For a cluster: takes every index up to another relay's marks as used.
    ImportMarks(Vec<UsedIndexes>),
    /// The relay turns unready, refuses new calls, and exits when the running ones have ended
    /// or its drain time is over.
    Drain,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FloorCommand {
    Grant(LegId),
    /// From this leg, or from every talker.
    Revoke(Option<LegId>),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reply {
    Done,
    Ports(Ports),
    Call(Box<CallStatus>),
    Load(Load),
    Marks(Vec<UsedIndexes>),
    IdleTimes(Vec<IdleTime>),
    LogFilter(String),
}

/// How far a stream has been received or sealed: its mark's id, one more than its highest index,
/// and who it was sealed for (or 0). It holds no secret, and only relays interpret it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct UsedIndexes(pub u64, pub u64, pub u32);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, thiserror::Error)]
#[error("{detail}")]
pub struct LinkError {
    pub kind: LinkErrorKind,
    /// The leg at fault, if one is.
    pub leg: Option<LegId>,
    /// The field at fault, as the API names it.
    pub field: Option<String>,
    pub detail: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LinkErrorKind {
    Invalid,
    NotFound,
    /// Not possible in the call's present state.
    Conflict,
    /// The ports that were asked for are in use, or outside the range.
    PortsTaken,
    /// Out of ports, descriptors or legs.
    Limit,
    Draining,
}

/// Something that the application server may want to know. While the sidecar is away the relay
/// keeps a bounded number.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Event {
    Floor {
        call: CallId,
        leg: Option<LegId>,
        user: Option<Arc<str>>,
        change: FloorChange,
        /// The functional alias of the member who asked for the floor.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        alias: Option<Arc<str>>,
        /// The location in its request.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        location: Option<Location>,
    },
    /// The relay is too busy for packets of a call, whose legs it cannot name. At most one per call
    /// in 10 s.
    Overloaded { call: CallId, reason: DropReason },
    /// Packets are being dropped for a cause that someone can mend: a key that is missing,
    /// revoked, expired or used up, or an SSRC clash. At most one per leg and cause in 10 s.
    Problem {
        call: CallId,
        leg: LegId,
        reason: DropReason,
        key_id: Option<KeyId>,
        ssrc: Option<Ssrc>,
    },
    /// All that is now learnt of a leg. The sidecar keeps it for [`LegSpec::learnt`]. Sent again
    /// after each reconciliation.
    Learnt {
        call: CallId,
        leg: LegId,
        addresses: Addresses,
    },
    /// A client has answered a Connect, or failed to. Sent again after each reconciliation, until
    /// the sidecar has acted on it.
    Connect(crate::ConnectReport),
    /// A talk burst is over. Release 0.1.0 neither sends nor reads this.
    Burst(crate::Burst),
    /// This many events were discarded.
    Lost { count: u64 },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FloorChange {
    Granted,
    Queued,
    Denied { cause: u16 },
    Revoked { cause: u16 },
    Released,
    Idle,
    Inactivity,
}
