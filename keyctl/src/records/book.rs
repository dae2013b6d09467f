//! The running account of each call and leg, from which its line is made when it ends.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use mcx_link::{BurstEnd, CallId, LegId, LegSpec, Role, UnixMillis};

use super::line::{CallLine, Gap, GapCause, LegLine, Line, Span, Totals};
use super::note::{Arrival, CallEnd, LegEnd, Note};
use crate::events::Burst;
use crate::model::Uri;
use crate::time::Time;

/// The relay reports a leg's last burst apart from its answer to the request that ends the leg. So
/// the lines of legs and calls wait this long.
const SETTLING: Duration = Duration::from_millis(300);

/// The accounts of this node's calls.
#[derive(Default)]
pub struct Book {
    calls: HashMap<CallId, CallAccount>,
    /// Lines that a burst may yet be added to, the oldest first.
    settling: VecDeque<(Instant, Line)>,
    relay_away_since: Option<UnixMillis>,
}

#[derive(Default)]
struct CallAccount {
    group: Option<Uri>,
    start: Option<UnixMillis>,
    legs: HashMap<LegId, LegAccount>,
    legs_so_far: u64,
    totals: Totals,
}

struct LegAccount {
    spec: Arc<LegSpec>,
    start: Option<UnixMillis>,
    totals: Totals,
}

impl Book {
    /// Enters what happened at `time`, and gives the line that is complete at once, if any.
    pub fn enter(&mut self, time: UnixMillis, note: Note) -> Option<Line> {
        match note {
            Note::Call {
                call,
                group,
                created,
                arrival,
            } => self.put_call(call, group, created, arrival),
            Note::Leg {
                call,
                leg,
                spec,
                arrival,
            } => self.calls.get_mut(&call)?.put_leg(time, leg, spec, arrival),
            Note::CallEnded { call, cause } => self.end_call(time, call, cause),
            Note::LegEnded {
                call,
                leg,
                cause,
                detail,
            } => self.end_leg(time, call, leg, cause, detail),
            Note::Burst(burst) => return Some(self.add_burst(burst)),
            Note::Granted { .. } => {}
            Note::RelayAway => self.relay_away_since = Some(time),
            Note::RelayBack => return self.end_of_relays_absence(time),
            Note::RelayTooOld => {
                return Some(Line::Gap(Gap {
                    start: Some(Time(time)),
                    end: None,
                    ..Gap::at(time, GapCause::RelayTooOld)
                }));
            }
            Note::RelayEventsLost(count) => {
                let gap = Gap::at(time, GapCause::RelayEventsLost);
                return Some(Line::Gap(Gap { count, ..gap }));
            }
            Note::Failover(call) => {
                let call = Some(call);
                let gap = Gap::at(time, GapCause::Failover);
                return Some(Line::Gap(Gap { call, ..gap }));
            }
        }
        None
    }

    /// The lines that have waited long enough.
    pub fn take_settled(&mut self) -> Vec<Line> {
        let now = Instant::now();
        let count = self.settling.partition_point(|(due, _)| *due <= now);
        self.settling.drain(..count).map(|(_, line)| line).collect()
    }

    /// The lines that are still owed when the sidecar stops.
    pub fn close(&mut self, time: UnixMillis) -> Vec<Line> {
        let gap = self.end_of_relays_absence(time);
        let lines = self.settling.drain(..).map(|(_, line)| line);
        lines.chain(gap).collect()
    }

    fn end_of_relays_absence(&mut self, time: UnixMillis) -> Option<Line> {
        Some(Line::Gap(Gap {
            start: Some(Time(self.relay_away_since.take()?)),
            ..Gap::at(time, GapCause::RelayAway)
        }))
    }

    fn put_call(
        &mut self,
        call: CallId,
        group: Option<Uri>,
        created: Option<UnixMillis>,
        arrival: Arrival,
    ) {
        if arrival != Arrival::Changed {
            self.calls.remove(&call);
        }
        let account = self.calls.entry(call).or_default();
        account.group = group;
        account.start = created;
        account.totals.incomplete |= arrival == Arrival::Adopted;
    }

    fn end_call(&mut self, time: UnixMillis, call: CallId, cause: CallEnd) {
        let account = self.calls.remove(&call).unwrap_or_else(|| {
            let mut unknown = CallAccount::default();
            unknown.totals.incomplete = true;
            unknown
        });
        self.settle(Line::Call(CallLine {
            call,
            group: account.group,
            span: Span::new(account.start, time),
            legs: account.legs_so_far,
            totals: account.totals,
            cause,
        }));
    }

    fn end_leg(
        &mut self,
        time: UnixMillis,
        call: CallId,
        leg: LegId,
        cause: LegEnd,
        detail: Option<String>,
    ) {
        let Some(of_call) = self.calls.get_mut(&call) else {
            return;
        };
        let Some(account) = of_call.legs.remove(&leg) else {
            return;
        };
        let spec = account.spec;
        let line = LegLine {
            call,
            group: of_call.group.clone(),
            leg,
            user: spec.user.clone(),
            alias: spec.floor_options.alias.clone(),
            priority: spec.priority,
            role: match spec.role {
                _ if spec.floor_options.recorder => "recorder",
                Role::Member => "member",
                Role::Trunk => "trunk",
                Role::Multicast(_) => "multicast",
            },
            rtp: spec.rtp,
            span: Span::new(account.start, time),
            totals: account.totals,
            cause,
            detail,
        };
        self.settle(Line::Leg(line));
    }

    fn settle(&mut self, line: Line) {
        self.settling.push_back((Instant::now() + SETTLING, line));
    }

    /// Adds a burst to its call and its leg, either of which may have just ended.
    fn add_burst(&mut self, burst: Burst) -> Line {
        let mut open = self.calls.get_mut(&burst.call);
        let mut group = open.as_ref().and_then(|call| call.group.clone());
        let is_in_open_leg = (open.as_ref()).is_some_and(|call| call.legs.contains_key(&burst.leg));
        let mut of_call = None;
        let mut of_leg = None;
        // Their ids may be in use again already.
        if !is_in_open_leg || matches!(burst.cause, BurstEnd::Left | BurstEnd::CallEnded) {
            for (_, line) in &mut self.settling {
                match line {
                    Line::Leg(leg) if leg.call == burst.call && leg.leg == burst.leg => {
                        of_leg = Some(&mut leg.totals);
                    }
                    Line::Call(call) if call.call == burst.call => {
                        group.clone_from(&call.group);
                        of_call = Some(&mut call.totals);
                    }
                    _ => {}
                }
            }
        }
        if let Some(call) = &mut open {
            let leg = call.legs.get_mut(&burst.leg);
            of_leg = of_leg.or(leg.map(|leg| &mut leg.totals));
            of_call = of_call.or(Some(&mut call.totals));
        }
        for totals in [of_call, of_leg].into_iter().flatten() {
            totals.add(&burst);
        }
        Line::Burst { group, burst }
    }
}

impl CallAccount {
    fn put_leg(&mut self, time: UnixMillis, leg: LegId, spec: Arc<LegSpec>, arrival: Arrival) {
        let account = self.legs.entry(leg).or_insert_with(|| {
            self.legs_so_far += u64::from(!spec.floor_options.recorder);
            LegAccount {
                spec: spec.clone(),
                start: (arrival == Arrival::New).then_some(time),
                totals: Totals {
                    incomplete: arrival != Arrival::New,
                    ..Totals::default()
                },
            }
        });
        account.totals.emergency |= spec.floor_options.emergency;
        self.totals.emergency |= spec.floor_options.emergency;
        account.spec = spec;
    }
}
