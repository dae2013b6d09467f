//! This node's calls that its relay has refused, whole or in part, and when to try them again.
//!
//! What a relay refuses after a failover it may take later: a port comes free, or a call ends.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use mcx_link::CallId;

use crate::events::Event;

const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(16);

/// The calls that are to be given to the relay again.
#[derive(Default)]
pub struct RefusedCalls {
    calls: BTreeSet<CallId>,
    next_try: Option<Instant>,
    /// It doubles with each try.
    pause: Duration,
}

impl RefusedCalls {
    /// Notes the `events` that came of giving the relay the calls in `tried`.
    pub fn note(&mut self, tried: &BTreeSet<CallId>, events: &[Event]) {
        self.calls.retain(|call| !tried.contains(call));
        for event in events {
            if let Event::RestoreFailed { call, .. } = event {
                self.calls.insert(call.clone());
            }
        }
    }

    /// The calls whose next try is due. Some may have ended or moved since.
    pub fn due(&mut self) -> BTreeSet<CallId> {
        if self.calls.is_empty() {
            *self = Self::default();
            return BTreeSet::new();
        }
        let now = Instant::now();
        if now < *self.next_try.get_or_insert(now + FIRST_PAUSE) {
            return BTreeSet::new();
        }
        self.pause = (2 * self.pause).clamp(FIRST_PAUSE, LONGEST_PAUSE);
        self.next_try = Some(now + self.pause);
        self.calls.clone()
    }

    /// What to tell the operator, if any call is refused.
    pub fn trouble(&self) -> Option<String> {
        let first = self.calls.first()?;
        Some(format!(
            "calls that the relay refuses, whole or in part: {}, among them {:?}",
            self.calls.len(),
            first.as_str()
        ))
    }
}
