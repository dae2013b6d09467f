//! The messages between the sidecar and the relay, and their framing.
//!
//! The relay listens on a Unix socket and the sidecar connects. Each side first sends its
//! hello. The sidecar then sends [`Request`]s, which may be pipelined; the relay applies them in
//! order and answers each once it is in force. A request that fails changes nothing.
//!
//! The sidecar decides policy and the relay enforces it: legs name key [`KeyChain`]s, and a ring
//! says which keys hold when. So a rekey is one message, however many legs use the ring.

mod burst;
mod call;
mod feature;
#[path = "floor.rs"]
pub mod floor_settings;
mod format;
mod frame;
mod id;
pub mod log_filter;
mod message;
mod reason;
mod ring;
mod session;
mod status;

pub use burst::{Burst, BurstEnd};
pub use call::{
    Addresses, Bearer, CallSpec, ControlKeys, FloorBy, FloorControl, FloorOptions, LegSpec,
    MediaKeys, MediaMode, Multicast, NatPolicy, Ports, Role, StreamMode, Tunnel,
};
pub use feature::features;
pub use format::{AmrPacking, Codec, PayloadFormat};
pub use frame::{FrameError, HEADER_LEN, MAX_FRAME_LEN, Wiped, decode, encode, frame_len};
pub use id::{CallId, KeyChainId, KeyTag, LegId, NetworkId};
pub use message::{
    Down, Event, FloorChange, FloorCommand, LinkError, LinkErrorKind, RelayInfo, RelayTroubles,
    Reply, Request, Up, UsedIndexes,
};
pub use reason::DropReason;
pub use ring::{IndexBlock, KeyChain, KeyContext, KeyMaterial, UnixMillis, Withdrawn};
pub use session::{Attachment, ConnectOutcome, ConnectReport};
pub use status::{CallStatus, IdleTime, LastProblem, LegStatus, Load, StreamStatus};

/// Raised only for a change that an older peer would misread. Fields with defaults and new
/// events can be added without it.
pub const VERSION: u32 = 1;

/// The most legs in one call.
pub const MAX_LEGS: usize = 20_000;

/// The most keys in one ring, and the most withdrawn ids.
pub const MAX_CHAIN_KEYS: usize = 32;

/// The name of [`KeyChain`] in release 0.1.0.
#[deprecated = "use `KeyChain`"]
pub type Ring = KeyChain;
/// The name of [`KeyChainId`] in release 0.1.0.
#[deprecated = "use `KeyChainId`"]
pub type RingId = KeyChainId;
/// The name of [`LinkError`] in release 0.1.0.
#[deprecated = "use `LinkError`"]
pub type Refusal = LinkError;
/// The name of [`LinkErrorKind`] in release 0.1.0.
#[deprecated = "use `LinkErrorKind`"]
pub type RefusalKind = LinkErrorKind;
/// The name of [`MAX_CHAIN_KEYS`] in release 0.1.0.
#[deprecated = "use `MAX_CHAIN_KEYS`"]
pub const MAX_RING_KEYS: usize = MAX_CHAIN_KEYS;
