//! The lines of the file. `docs/records.md` explains their fields.

use std::net::SocketAddr;
use std::sync::Arc;

use mcx_link::{CallId, LegId, UnixMillis};
use serde::Serialize;
use serde_json::Value;

use super::note::{CallEnd, LegEnd};
use crate::events::Burst;
use crate::model::Uri;
use crate::time::Time;

#[derive(Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum Line {
    Call(CallLine),
    Leg(LegLine),
    Burst {
        group: Option<Uri>,
        #[serde(flatten)]
        burst: Burst,
    },
    Gap(Gap),
}

#[derive(Serialize)]
pub struct CallLine {
    pub call: CallId,
    pub group: Option<Uri>,
    #[serde(flatten)]
    pub span: Span,
    /// How many legs have been in it, without recorders.
    pub legs: u64,
    #[serde(flatten)]
    pub totals: Totals,
    pub cause: CallEnd,
}

#[derive(Serialize)]
pub struct LegLine {
    pub call: CallId,
    pub group: Option<Uri>,
    pub leg: LegId,
    pub user: Option<Arc<str>>,
    pub alias: Option<Arc<str>>,
    pub priority: u8,
    pub role: &'static str,
    pub rtp: SocketAddr,
    #[serde(flatten)]
    pub span: Span,
    #[serde(flatten)]
    pub totals: Totals,
    pub cause: LegEnd,
    pub detail: Option<String>,
}

/// From when to when something lasted.
#[derive(Serialize)]
pub struct Span {
    start: Option<Time>,
    end: Time,
    duration_ms: Option<u64>,
}

impl Span {
    pub fn new(start: Option<UnixMillis>, end: UnixMillis) -> Self {
        Self {
            start: start.map(Time),
            end: Time(end),
            duration_ms: start.map(|start| end.saturating_sub(start)),
        }
    }
}

/// The sum of the bursts of a call or leg.
#[derive(Default, Serialize)]
pub struct Totals {
    pub emergency: bool,
    pub bursts: u64,
    pub talk_ms: u64,
    pub packets: u64,
    pub lost: u64,
    /// This process has not seen all of it.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub incomplete: bool,
}

impl Totals {
    pub fn add(&mut self, burst: &Burst) {
        self.emergency |= burst.emergency;
        self.bursts += 1;
        self.talk_ms += burst.duration_ms;
        self.packets += burst.packets;
        self.lost += burst.lost;
    }
}

/// A time of which records may be missing.
#[derive(Clone, Serialize)]
pub struct Gap {
    pub cause: GapCause,
    pub start: Option<Time>,
    pub end: Option<Time>,
    /// How many records or events are missing, where that is known.
    pub count: Option<u64>,
    /// The only call that it concerns.
    pub call: Option<CallId>,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum GapCause {
    QueueFull,
    SidecarDown,
    RelayAway,
    RelayEventsLost,
    RelayTooOld,
    Failover,
}

impl Gap {
    /// A gap that ends at `time`, of which no more is known.
    pub fn at(time: UnixMillis, cause: GapCause) -> Self {
        Self {
            cause,
            start: None,
            end: Some(Time(time)),
            count: None,
            call: None,
        }
    }
}

impl Line {
    /// The line with its newline, and without fields that have no value.
    pub fn render(&self, node: Option<&str>) -> String {
        let Ok(Value::Object(mut fields)) = serde_json::to_value(self) else {
            unreachable!("a line serialises as an object");
        };
        fields.insert("node".into(), node.into());
        fields.retain(|_, value| !value.is_null());
        format!("{}\n", Value::Object(fields))
    }
}
