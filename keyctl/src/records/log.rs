//! The lines that calls, legs and grants get in the sidecar's log.

use std::time::{Duration, Instant};

use mcx_link::LegId;
use tracing::{debug, info};

use super::note::{Arrival, Note};
use crate::model::Uri;

/// The name by which a log filter picks these lines.
const TARGET: &str = "mcx_calls";
/// More would push the rest of the log out of its queue.
const LINES_PER_SECOND: u64 = 200;

/// Logs notes, up to a rate.
#[derive(Default)]
pub struct CallLog {
    /// When the present second began.
    since: Option<Instant>,
    lines: u64,
}

impl CallLog {
    /// Users' text is logged in quotes, with its control characters escaped.
    pub fn note(&mut self, note: &Note) {
        match note {
            Note::Call {
                call,
                group,
                arrival: Arrival::New,
                ..
            } if self.admits() => {
                let group = group.as_ref().map(Uri::as_str);
                info!(target: TARGET, call = call.as_str(), group, "a call has started");
            }
            Note::CallEnded { call, cause } if self.admits() => {
                let cause = name_of(cause);
                info!(target: TARGET, call = call.as_str(), cause, "a call has ended");
            }
            Note::Leg {
                call,
                leg,
                spec,
                arrival: Arrival::New,
            } if self.admits() => {
                let call = call.as_str();
                let user = spec.user.as_deref();
                info!(target: TARGET, call, leg = leg.as_str(), user, rtp = %spec.rtp, "a leg has joined");
            }
            Note::LegEnded {
                call, leg, cause, ..
            } if self.admits() => {
                let cause = name_of(cause);
                info!(target: TARGET, call = call.as_str(), leg = leg.as_str(), cause, "a leg has left");
            }
            Note::Granted { call, leg, user } if self.admits() => {
                let leg = leg.as_ref().map(LegId::as_str);
                let user = user.as_deref();
                info!(target: TARGET, call = call.as_str(), leg, user, "the floor is granted");
            }
            Note::Burst(burst)
                if tracing::enabled!(target: TARGET, tracing::Level::DEBUG) && self.admits() =>
            {
                debug!(
                    target: TARGET,
                    call = burst.call.as_str(),
                    leg = burst.leg.as_str(),
                    user = burst.user.as_deref(),
                    duration_ms = burst.duration_ms,
                    packets = burst.packets,
                    lost = burst.lost,
                    cause = name_of(&burst.cause),
                    "a burst has ended"
                );
            }
            _ => {}
        }
    }

    /// Ends the present second if it is over, and says how many lines it has left out.
    pub fn tick(&mut self) {
        let is_over = |since: &mut Instant| since.elapsed() >= Duration::from_secs(1);
        if self.since.take_if(is_over).is_none() {
            return;
        }
        let lines = std::mem::take(&mut self.lines).saturating_sub(LINES_PER_SECOND);
        if lines > 0 {
            info!(target: TARGET, lines, "left lines about calls out of the log; the call records have all");
        }
    }

    fn admits(&mut self) -> bool {
        self.since.get_or_insert_with(Instant::now);
        self.lines += 1;
        self.lines <= LINES_PER_SECOND
    }
}

/// A cause as the records write it.
fn name_of(cause: &impl serde::Serialize) -> Option<String> {
    Some(serde_json::to_value(cause).ok()?.as_str()?.to_owned())
}
