//! The messages of a handover. Their JSON form is fixed: `tests/released` holds that of each release.
//!
//! A reader passes over fields that it does not know, so a field can be added if it has a default
//! and is left out while it has that value. The pairs that are written as arrays cannot grow.

use std::collections::BTreeMap;
use std::sync::Arc;

use mcx_core::{CallState, Channel};
use mcx_link::{
    CallId, CallSpec, Event, IndexBlock, KeyChain, KeyChainId, KeyTag, LegId, LegSpec, NetworkId,
    Ports,
};
use serde::{Deserialize, Serialize, Serializer};

use crate::io::FileId;

/// A release reads what every earlier one wrote.
pub(super) const VERSION: u32 = 1;

/// One message, in either direction. The [module above](super) shows their order.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Message {
    Ask(HandoverRequest),
    /// The old relay will not hand over, for this reason.
    Refuse(String),
    /// The descriptors of the link, upgrade and HTTP listeners follow it.
    Listeners(ProcessState),
    #[serde(rename = "ring")]
    KeyChain(NamedKeyChain),
    /// The descriptors of the call's sockets follow it.
    Call(Box<RunningCall>),
    State(CallSnapshot),
    Indexes(Vec<UnusedIndexes>),
    /// An event that the sidecar has not been sent yet.
    Event(Event),
    /// The old relay has sent all of a step.
    End,
    /// The new relay has applied all of a step.
    Ready,
    /// The new relay is to start sending packets.
    Go,
}

/// The new relay's request to take over.
#[derive(Serialize, Deserialize)]
pub(super) struct HandoverRequest {
    /// The newest version of the handover that it reads.
    pub version: u32,
    /// Its `marks.file`, or zeros if a full disk has none.
    pub marks: MarksFile,
    /// The table of marks that it has mapped. Release 0.1.0 maps the file itself.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub marks_table: Option<MarksFile>,
    /// Whether it has an XDP program to put in the place of the old relay's.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub wants_xdp_link: bool,
}

/// The state that belongs to no call.
#[derive(Serialize, Deserialize)]
pub(super) struct ProcessState {
    /// Whether a sidecar has ever given the old relay its calls.
    pub was_reconciled: bool,
    /// In a cluster, the end of the node's lease by `CLOCK_MONOTONIC`.
    pub serve_until_ms: Option<u64>,
    /// Whether both relays have the same table of marks. If not, `marks.file` has all records
    /// by the time that the second step begins.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub shares_marks: bool,
    /// Whether the descriptor that keeps the XDP program attached follows those of the listeners.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_xdp_link: bool,
}

/// A call while the old relay is still relaying it.
#[derive(Serialize, Deserialize)]
pub(super) struct RunningCall {
    pub id: CallId,
    pub spec: Arc<CallSpec>,
    pub legs: BTreeMap<LegId, Arc<LegSpec>>,
    pub ports: Ports,
    /// What each of the sockets that follow is for.
    pub channels: Vec<SocketPurpose>,
    /// The call's further networks. The descriptors of their own sockets follow the call's, network
    /// by network.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub networks: BTreeMap<NetworkId, NetworkSockets>,
    pub state: CallState,
}

/// A call's sockets on one further network.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct NetworkSockets {
    /// What each of the sockets that follow is for.
    pub channels: Vec<SocketPurpose>,
    /// Those that it shares with another network, by their places among all the call's descriptors.
    pub shared: Vec<usize>,
}

/// The handover's name for a [`Channel`].
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) enum SocketPurpose {
    Rtp,
    Rtcp,
    Floor,
}

impl From<Channel> for SocketPurpose {
    fn from(channel: Channel) -> Self {
        match channel {
            Channel::Rtp => Self::Rtp,
            Channel::Rtcp => Self::Rtcp,
            Channel::Floor => Self::Floor,
        }
    }
}

impl From<SocketPurpose> for Channel {
    fn from(purpose: SocketPurpose) -> Self {
        match purpose {
            SocketPurpose::Rtp => Self::Rtp,
            SocketPurpose::Rtcp => Self::Rtcp,
            SocketPurpose::Floor => Self::Floor,
        }
    }
}

/// Declares a struct that is written as an array of its fields. The derived reader takes that form.
macro_rules! written_as_array {
    ($(#[$attribute:meta])* $name:ident { $($field:ident: $type:ty),* }) => {
        $(#[$attribute])*
        #[derive(Deserialize)]
        pub(super) struct $name {
            $(pub $field: $type),*
        }

        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                ($(&self.$field),*).serialize(serializer)
            }
        }
    };
}

written_as_array! {
    /// Identifies an open file, whatever its path.
    #[derive(PartialEq, Eq)]
    MarksFile { device: u64, inode: u64 }
}

written_as_array! {
    /// A key chain, without its index blocks.
    NamedKeyChain { id: KeyChainId, chain: KeyChain }
}

written_as_array! {
    /// What packets have changed in a call. It is sent again once the old relay has paused.
    CallSnapshot { id: CallId, state: CallState }
}

written_as_array! {
    /// The SRTCP indexes that are reserved under a key and that the old relay has not used.
    UnusedIndexes { key: KeyTag, block: IndexBlock }
}

impl From<FileId> for MarksFile {
    fn from((device, inode): FileId) -> Self {
        Self { device, inode }
    }
}
