//! A talk burst, as events and call records show it.

use std::sync::Arc;

use mcx_link::{BurstEnd, CallId, Codec, LegId};
use serde::Serialize;

use crate::time::Time;

/// [`mcx_link::Burst`] explains the fields.
#[derive(Clone, Debug, Serialize)]
pub struct Burst {
    pub call: CallId,
    pub leg: LegId,
    pub user: Option<Arc<str>>,
    alias: Option<Arc<str>>,
    priority: u8,
    pub emergency: bool,
    imminent_peril: bool,
    ssrc: Option<u32>,
    codec: Option<Codec>,
    start: Time,
    end: Time,
    pub duration_ms: u64,
    pub packets: u64,
    pub lost: u64,
    pub cause: BurstEnd,
}

impl From<mcx_link::Burst> for Burst {
    fn from(burst: mcx_link::Burst) -> Self {
        Self {
            call: burst.call,
            leg: burst.leg,
            user: burst.user,
            alias: burst.alias,
            priority: burst.priority,
            emergency: burst.emergency,
            imminent_peril: burst.imminent_peril,
            ssrc: burst.ssrc.map(|ssrc| ssrc.0),
            codec: burst.codec,
            start: Time(burst.start),
            end: Time(burst.end),
            duration_ms: burst.end.saturating_sub(burst.start),
            packets: burst.packets,
            lost: burst.lost,
            cause: burst.cause,
        }
    }
}
