//! What a call counts, and what it tells the sidecar.

use std::sync::Arc;
use std::time::Duration;

use mcx_floor::Location;
use mcx_link::{CallId, DropReason, Event, FloorChange, LastProblem};

use super::bursts::Bursts;
use super::legs::Leg;
use crate::context::Context;
use crate::fault::{Drops, Fault};

/// One event for each leg and cause is enough for this long.
const REPORT_EVERY: Duration = Duration::from_secs(10);

/// The counters of a call, and the source of its events.
#[repr(C)]
pub(super) struct CallLog {
    pub received: u64,
    pub sent: u64,
    /// When a packet last passed ingress.
    pub last_accepted: Option<Duration>,
    // A packet of speech does not touch the rest.
    pub id: CallId,
    drops: Drops,
    /// Overload is not reported again before this time.
    quiet_until: Duration,
    pub bursts: Bursts,
}

/// Whom a floor event is about.
#[derive(Default)]
pub(super) struct Member {
    pub user: Option<Arc<str>>,
    pub alias: Option<Arc<str>>,
    pub location: Option<Location>,
}

impl CallLog {
    pub fn new(id: CallId) -> Self {
        Self {
            bursts: Bursts::new(id.clone()),
            id,
            received: 0,
            sent: 0,
            last_accepted: None,
            drops: Drops::default(),
            quiet_until: Duration::ZERO,
        }
    }

    pub fn drops(&self) -> &Drops {
        &self.drops
    }

    /// Counts drops that belong to no leg.
    pub fn count_drops(&mut self, cx: &Context, reason: DropReason, count: u64) {
        self.count(cx, reason, count);
        let is_overload = matches!(reason, DropReason::Overloaded | DropReason::SocketOverflow);
        if is_overload && count > 0 && cx.now.monotonic >= self.quiet_until {
            self.quiet_until = cx.now.monotonic + REPORT_EVERY;
            let call = self.id.clone();
            cx.events.push(Event::Overloaded { call, reason });
        }
    }

    fn count(&mut self, cx: &Context, reason: DropReason, count: u64) {
        cx.counters.dropped[reason as usize].add(count);
        self.drops.add(reason, count);
    }

    /// Counts a packet from or for `leg` that goes no further.
    pub fn drop_packet(&mut self, cx: &Context, leg: Option<&mut Leg>, fault: Fault) {
        self.count(cx, fault.reason, 1);
        if let Some(leg) = leg
            && leg.problems.note(fault, cx.now.monotonic)
        {
            cx.events.push(Event::Problem {
                call: self.id.clone(),
                leg: leg.id.clone(),
                reason: fault.reason,
                key_id: fault.key_id,
                ssrc: fault.ssrc,
            });
        }
    }

    pub fn report_learnt(&self, cx: &Context, leg: &Leg) {
        cx.events.push(Event::Learnt {
            call: self.id.clone(),
            leg: leg.id.clone(),
            addresses: leg.paths().learnt(),
        });
    }

    pub fn report_floor(
        &self,
        cx: &Context,
        leg: Option<&Leg>,
        member: Member,
        change: FloorChange,
    ) {
        cx.events.push(Event::Floor {
            call: self.id.clone(),
            leg: leg.map(|leg| leg.id.clone()),
            user: member.user,
            change,
            alias: member.alias,
            location: member.location,
        });
    }
}

/// The drops of one leg, and which of them have been reported lately.
#[derive(Default)]
pub(super) struct Problems {
    drops: Drops,
    last: Option<(Fault, Duration)>,
    /// A bit for each reason that was reported in the period that ends at `quiet_until`.
    reported: u64,
    quiet_until: Duration,
}

impl Problems {
    pub fn drops(&self) -> &Drops {
        &self.drops
    }

    pub fn last(&self, now: Duration) -> Option<LastProblem> {
        self.last.map(|(fault, at)| LastProblem {
            reason: fault.reason,
            key_id: fault.key_id,
            ms_ago: now.saturating_sub(at).as_millis() as u64,
        })
    }

    /// Counts a drop, and says whether it deserves an event.
    fn note(&mut self, fault: Fault, now: Duration) -> bool {
        self.drops.add(fault.reason, 1);
        if fault.reason != DropReason::KeepAlive {
            self.last = Some((fault, now));
        }
        if !fault.is_reported() {
            return false;
        }
        if now >= self.quiet_until {
            self.reported = 0;
            self.quiet_until = now + REPORT_EVERY;
        }
        let before = self.reported;
        self.reported |= 1 << fault.reason as u8;
        self.reported != before
    }
}
