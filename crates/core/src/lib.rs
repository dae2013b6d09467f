//! The call core: everything that one worker does with packets. It does no I/O and reads no clock.
//!
//! A driver sets the time on an [`Engine`], hands it datagrams and commands, and sends what
//! [`Engine::transmit`] puts into an [`Outbox`]. The relay's workers, the tests and the fuzzer
//! all drive it in this way.
//!
//! A packet costs no lock, allocation or log line. Memory is taken only when a new stream begins,
//! after its first packet has authenticated.
//!
//! # Words
//!
//! | Word | Meaning |
//! |---|---|
//! | Leg | One party's connection to a call: a radio, a gateway, another relay (a *trunk*), or a multicast group |
//! | Floor | The permission to talk |
//! | SSRC | Synchronisation source: the number that names an RTP stream |
//! | ROC | Rollover counter: how often a stream's 16-bit sequence number has wrapped. The two together are a packet's *index* |
//! | MKI | Master key identifier: the field of an SRTP packet that names its key |
//! | GMK | Group master key, from which a key is derived for each talker of a group |
//! | CSK | Client-server key, which protects one client's floor messages and RTCP |
//! | Key chain | The keys that serve one purpose over time, such as a group's GMKs |

#![forbid(unsafe_code)]

mod audio;
mod buffer;
mod cache;
mod call;
mod context;
mod counters;
mod engine;
mod fault;
mod footprint;
mod keys;
mod marks;
mod memberships;
mod outbox;
mod rate;
mod schedule;
mod sockets;
mod tunnel;

pub use self::cache::prefetch_bytes;
pub use self::call::{Arrival, CallState, SessionLoan};
pub use self::context::{Events, Limits, Now, SharedState};
pub use self::counters::{Counter, Counters, Histogram};
pub use self::engine::{CallHandle, Engine};
pub use self::keys::{ChainKeys, IndexBook};
pub use self::marks::{MarkMemory, Marks};
pub use self::outbox::{Datagram, Destination, Outbox, OutgoingPacket, Positions};
pub use self::sockets::{CallSockets, Channel, SocketId};

/// The longest datagram that is relayed.
pub const MAX_DATAGRAM: usize = 2000;

/// Speech that could not even begin to leave within this time of its arrival is of no use to anybody.
pub const STALE_AFTER: std::time::Duration = std::time::Duration::from_millis(500);
