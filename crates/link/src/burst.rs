//! What the relay reports of a talk burst once it is over.

use std::sync::Arc;

use mcx_srtp::Ssrc;
use serde::{Deserialize, Serialize};

use crate::{CallId, Codec, LegId, UnixMillis};

/// One talker's turn: from the grant of the floor to its release, or where the relay is not the
/// floor server, from the first packet of speech to the last.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Burst {
    pub call: CallId,
    pub leg: LegId,
    pub user: Option<Arc<str>>,
    /// The functional alias under which the user talked.
    pub alias: Option<Arc<str>>,
    /// The highest that it had.
    pub priority: u8,
    /// It ranked as an emergency at some time, or its leg had declared one.
    pub emergency: bool,
    pub imminent_peril: bool,
    /// The talker's own, of its first packet.
    pub ssrc: Option<Ssrc>,
    pub codec: Option<Codec>,
    pub start: UnixMillis,
    pub end: UnixMillis,
    /// The RTP packets that the relay accepted from the leg.
    pub packets: u64,
    /// The sequence numbers between the first and the last of them that it did not.
    pub lost: u64,
    pub cause: BurstEnd,
}

/// Why a burst is over.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum BurstEnd {
    /// The talker let go.
    Released,
    /// The talker kept the floor, and sent nothing for as long as the floor server waits.
    EndOfMedia,
    /// It reached the longest time that the floor server allows.
    TooLong,
    /// A more urgent request took the floor.
    Preempted,
    /// A dispatcher or another member took the floor away, or the talker lost its right to it.
    Revoked,
    /// The leg left the call, or another user took it over.
    Left,
    CallEnded,
    /// The call got another kind of floor control.
    CallChanged,
    /// The speech stopped, in a call whose floor the relay does not control.
    Silence,
    /// The speech of such a call goes on in the next burst.
    Continued,
    /// A cause of a later release.
    #[serde(other)]
    Other,
}
