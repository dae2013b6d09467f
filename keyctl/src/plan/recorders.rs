//! Legs that record. They come and go by requests of their own, which are audited, and the
//! application server need not know of them.

use mcx_link::{CallId, LegId, MediaMode};

use super::{Change, Planned, Put, View, calls};
use crate::events::{Actor, Event};
use crate::model::{CallRecord, CallRequest, LegOptions, LegRecord};
use crate::problem::{Cause, Problem};
use crate::state::Call;

/// As [`calls::put_leg`], and says who has put a recorder.
pub fn put_leg(
    view: View,
    call: &CallId,
    leg: &LegId,
    options: &LegOptions,
    by: &Actor,
) -> Planned<Put> {
    let (mut change, put) = calls::put_leg(view, call, leg, options)?;
    if options.recorder {
        change.events.push(Event::RecorderJoined {
            call: call.clone(),
            leg: leg.clone(),
            rtp: options.rtp,
            by: by.clone(),
        });
    }
    Ok((change, put))
}

/// As [`calls::delete_leg`], and says who has removed a recorder.
pub fn delete_leg(view: View, call: &CallId, leg: &LegId, by: &Actor) -> Result<Change, Problem> {
    let mut change = calls::delete_leg(view, call, leg)?;
    if calls::find_leg(view.call(call)?, leg)?.options.recorder {
        change.events.push(Event::RecorderLeft {
            call: call.clone(),
            leg: leg.clone(),
            by: Some(by.clone()),
        });
    }
    Ok(change)
}

/// Keeps a recorder and a member that have chosen the same id from taking each other's leg.
pub(super) fn check_unchanged(old: Option<&LegRecord>, new: &LegOptions) -> Result<(), Problem> {
    if old.is_some_and(|old| old.options.recorder != new.recorder) {
        let problem = Cause::Conflict.because("cannot change while the leg lasts");
        return Err(problem.within("recorder"));
    }
    Ok(())
}

/// The legs that `request` leaves a call with, of which `kept` are the present ones. Its recorders
/// stay even if the request lists the legs, unless it gets another group or becomes opaque.
pub(super) fn legs_to_put<'a>(
    request: &'a CallRequest,
    new: &CallRecord,
    old: Option<&Call>,
    kept: impl Iterator<Item = (&'a LegId, &'a LegOptions)>,
) -> Result<Vec<(&'a LegId, &'a LegOptions)>, Problem> {
    let is_same_group = |old: &Call| match (&old.record.group, &new.group) {
        (Some(old), Some(new)) => old.matches(new),
        (old, new) => old == new,
    };
    let recorders_stay = new.spec.media == MediaMode::Verified && old.is_some_and(is_same_group);
    let Some(listed) = &request.legs else {
        return Ok(kept
            .filter(|(_, leg)| recorders_stay || !leg.recorder)
            .collect());
    };
    if let Some((id, _)) = listed.iter().find(|(_, leg)| leg.recorder) {
        let problem = Problem::invalid("recorder", "a recorder joins by a PUT of its own leg");
        return Err(problem.within(&format!("legs.{id}")));
    }
    let staying =
        kept.filter(|(id, leg)| recorders_stay && leg.recorder && !listed.contains_key(id));
    Ok(listed.iter().chain(staying).collect())
}

/// The events for those of a call's recorders that are among the legs which `go`.
pub(super) fn departures(
    id: &CallId,
    call: Option<&Call>,
    go: impl Fn(&LegId) -> bool,
) -> Vec<Event> {
    let legs = call.into_iter().flat_map(|call| &call.legs);
    let recorders = legs.filter(|(leg, record)| record.options.recorder && go(leg));
    let event = |(leg, _): (&LegId, _)| Event::RecorderLeft {
        call: id.clone(),
        leg: leg.clone(),
        by: None,
    };
    recorders.map(event).collect()
}
