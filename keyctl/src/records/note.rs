//! What the call records are told: the few facts that they need of a change or an event.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use mcx_link::{CallId, LegId, LegSpec, UnixMillis};
use serde::Serialize;

use crate::events::{Burst, EndCause, Event};
use crate::model::{CallRecord, Uri};
use crate::state::{Call, Write};

/// One thing that has happened.
pub enum Note {
    Call {
        call: CallId,
        group: Option<Uri>,
        created: Option<UnixMillis>,
        arrival: Arrival,
    },
    CallEnded {
        call: CallId,
        cause: CallEnd,
    },
    Leg {
        call: CallId,
        leg: LegId,
        /// It names keys, and holds none.
        spec: Arc<LegSpec>,
        arrival: Arrival,
    },
    LegEnded {
        call: CallId,
        leg: LegId,
        cause: LegEnd,
        detail: Option<String>,
    },
    Granted {
        call: CallId,
        leg: Option<LegId>,
        user: Option<Arc<str>>,
    },
    Burst(Burst),
    /// This node has taken a call over from another.
    Failover(CallId),
    RelayEventsLost(Option<u64>),
    RelayAway,
    RelayBack,
    /// The relay that has connected is of a release that reports no bursts.
    RelayTooOld,
}

/// How a call or leg has come to be noted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Arrival {
    New,
    Changed,
    /// It began before this process had it.
    Adopted,
}

#[derive(Clone, Copy, Debug, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum CallEnd {
    /// By a request.
    Deleted,
    #[serde(untagged)]
    BySidecar(EndCause),
}

#[derive(Clone, Copy, Debug, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum LegEnd {
    /// By a request.
    Left,
    /// By the sidecar.
    Removed,
    /// The leg was put again with another user.
    Replaced,
    CallEnded,
}

impl Note {
    /// The notes of one change. `undo` has, for each of its `writes`, the record that was there.
    pub fn of_change(writes: &[Write], undo: &[Write], events: &[Event]) -> Vec<Self> {
        let causes = Causes::of(writes, events);
        let mut notes = Vec::new();
        for (write, before) in writes.iter().zip(undo) {
            if write.call().is_some_and(|call| call.session().is_some()) {
                continue;
            }
            match (write, before) {
                (Write::Call(call, Some(new)), Write::Call(_, old)) => {
                    let arrival = old.as_ref().map_or(Arrival::New, |_| Arrival::Changed);
                    notes.push(Self::of_call(call, new, arrival));
                }
                (Write::Call(call, None), Write::Call(_, Some(_))) => {
                    notes.push(causes.end_of_call(call));
                }
                (Write::Leg(call, leg, Some(new)), Write::Leg(.., old)) => {
                    let arrival = match old {
                        None => Arrival::New,
                        Some(old) if old.spec.user == new.spec.user => Arrival::Changed,
                        Some(_) => {
                            notes.push(Self::of_leg_end(call, leg, LegEnd::Replaced, None));
                            Arrival::New
                        }
                    };
                    notes.push(Self::of_leg(call, leg, &new.spec, arrival));
                }
                (Write::Leg(call, leg, None), Write::Leg(.., Some(_))) => {
                    notes.push(causes.end_of_leg(call, leg));
                }
                _ => {}
            }
        }
        notes
    }

    pub(super) fn of_adopted(id: &CallId, call: &Call) -> Vec<Self> {
        if call.record.spec.is_session {
            return Vec::new();
        }
        let mut notes = vec![Self::of_call(id, &call.record, Arrival::Adopted)];
        for (leg, record) in &call.legs {
            notes.push(Self::of_leg(id, leg, &record.spec, Arrival::Adopted));
        }
        notes
    }

    pub(super) fn of_event(event: &Event) -> Option<Self> {
        Some(match event {
            Event::BurstEnded(burst) => Self::Burst(burst.clone()),
            Event::FloorGranted(floor) => Self::Granted {
                call: floor.call.clone(),
                leg: floor.leg.clone(),
                user: floor.requester.user.clone(),
            },
            Event::CallTakenOver { call, .. } if call.session().is_none() => {
                Self::Failover(call.clone())
            }
            Event::EventsLost { count } => Self::RelayEventsLost(*count),
            Event::RelayDisconnected => Self::RelayAway,
            Event::RelayConnected => Self::RelayBack,
            _ => return None,
        })
    }

    fn of_call(call: &CallId, record: &CallRecord, arrival: Arrival) -> Self {
        Self::Call {
            call: call.clone(),
            group: record.group.clone(),
            created: record.created,
            arrival,
        }
    }

    fn of_leg(call: &CallId, leg: &LegId, spec: &Arc<LegSpec>, arrival: Arrival) -> Self {
        Self::Leg {
            call: call.clone(),
            leg: leg.clone(),
            spec: spec.clone(),
            arrival,
        }
    }

    fn of_leg_end(call: &CallId, leg: &LegId, cause: LegEnd, detail: Option<&str>) -> Self {
        Self::LegEnded {
            call: call.clone(),
            leg: leg.clone(),
            cause,
            detail: detail.map(String::from),
        }
    }
}

/// Why the calls and legs that one change removes have ended.
#[derive(Default)]
struct Causes<'a> {
    ended_calls: HashSet<&'a CallId>,
    of_calls: HashMap<&'a CallId, EndCause>,
    of_legs: HashMap<(&'a CallId, &'a LegId), &'a str>,
}

impl<'a> Causes<'a> {
    fn of(writes: &'a [Write], events: &'a [Event]) -> Self {
        let mut causes = Self::default();
        for write in writes {
            if let Write::Call(call, None) = write {
                causes.ended_calls.insert(call);
            }
        }
        for event in events {
            if let Event::CallEnded { call, cause, .. } = event {
                causes.of_calls.insert(call, *cause);
            } else if let Event::LegEnded { call, leg, detail } = event {
                causes.of_legs.insert((call, leg), detail);
            }
        }
        causes
    }

    fn end_of_call(&self, call: &CallId) -> Note {
        let cause = self.of_calls.get(call).copied();
        Note::CallEnded {
            call: call.clone(),
            cause: cause.map_or(CallEnd::Deleted, CallEnd::BySidecar),
        }
    }

    fn end_of_leg(&self, call: &CallId, leg: &LegId) -> Note {
        let detail = self.of_legs.get(&(call, leg)).copied();
        let cause = match detail {
            Some(_) => LegEnd::Removed,
            None if self.ended_calls.contains(call) => LegEnd::CallEnded,
            None => LegEnd::Left,
        };
        Note::of_leg_end(call, leg, cause, detail)
    }
}
