//! Making, changing and ending calls and legs.

use std::collections::BTreeMap;
use std::sync::Arc;

use mcx_keys::KeyType;
use mcx_link::{CallId, CallSpec, FloorControl, LegId, LegSpec, MAX_LEGS, MediaMode, Request};
use mcx_srtp::Ssrc;

use super::leg::{Leg, may_control, require};
use super::policy::Policy;
use super::{Change, Planned, Put, View, recorders, speech};
use crate::events::{EndCause, Event};
use crate::model::{
    CallRecord, CallRequest, FloorMode, LegOptions, LegRecord, Media, Session, check_id,
};
use crate::problem::{Cause, Problem};
use crate::state::{Call, Write};

/// Every leg is looked for in the list, so its length is bounded.
const MAX_MULTI_TALKERS: usize = 1024;

pub type Legs = BTreeMap<LegId, Arc<LegRecord>>;

/// `floor_ssrc` serves if the call is new.
pub fn put_call(view: View, id: &CallId, request: &CallRequest, floor_ssrc: Ssrc) -> Planned<Put> {
    let policy = Policy::held(view);
    let old = view.state.calls().get(id);
    check_call(request, old)?;
    policy.check_enabled(request.group.as_ref())?;
    let mut spec = call_spec(policy, request, old, floor_ssrc)?;
    spec.is_session = id.session().is_some();
    let record = CallRecord {
        group: request.group.clone(),
        private: request.private.clone().map(Into::into),
        spec: Arc::new(spec),
        location: old.and_then(|old| old.record.location.clone()),
        offered_keys: old.map_or_else(BTreeMap::new, |old| old.record.offered_keys.clone()),
        codec: (request.codec.clone()).or_else(|| old?.record.codec.clone()),
        created: old.map_or(Some(view.now), |old| old.record.created),
        idle_timeout_s: request.idle_timeout_s,
        multi_talkers: request.multi_talkers.clone(),
    };
    let kept = old.iter().flat_map(|old| &old.legs);
    let kept = kept.map(|(id, leg)| (id, &leg.options));
    let requests = recorders::legs_to_put(request, &record, old, kept)?;
    let legs = resolve_legs(policy, id, &record, &requests, old)?;
    let participants = legs.values().filter(|leg| leg.is_participant()).count();
    if participants > old.map_or(0, |old| old.participants) {
        policy.check_participants(record.group.as_ref(), participants)?;
    }
    let mut events = recorders::departures(id, old, |leg| !legs.contains_key(leg));
    if old.is_none() && id.session().is_none() {
        events.push(Event::CallStarted {
            call: id.clone(),
            group: record.group.clone(),
        });
    }
    let mut change = replace(id, old, record, legs);
    change.events = events;
    Ok((change, Put::over(old)))
}

fn call_spec(
    policy: Policy,
    request: &CallRequest,
    old: Option<&Call>,
    floor_ssrc: Ssrc,
) -> Result<CallSpec, Problem> {
    let view = policy.view;
    // A call keeps its floor SSRC, and what is known of its codec.
    let mut spec = match old {
        Some(old) => (*old.record.spec).clone(),
        None => CallSpec::new(floor_ssrc),
    };
    spec.media = media(policy, request);
    spec.floor_control = floor_control(request);
    spec.floor = floor_server(policy, request).map_err(|p| p.within("floor_server"))?;
    spec.non_controlling = request.non_controlling;
    if let Some(users) = &request.multi_talkers {
        let allows_several =
            spec.floor_control == FloorControl::Server && spec.floor.max_talkers > 1;
        let detail = "needs floor_control server, and floor_server.max_talkers above 1";
        require(allows_several, "multi_talkers", detail)?;
        let detail = format!("has at most {MAX_MULTI_TALKERS} users");
        require(users.len() <= MAX_MULTI_TALKERS, "multi_talkers", &detail)?;
    }
    spec.rtp_port_only = request.rtp_port_only;
    spec.own_streams_between_groups = view.settings.calls.own_streams_between_groups
        && view.features.has("own_streams_between_groups");
    if let Some(codec) = &request.codec {
        speech::describe(&mut spec, codec);
    }
    Ok(spec)
}

fn check_call(request: &CallRequest, old: Option<&Call>) -> Result<(), Problem> {
    let refuse = |field, detail| Err(Problem::invalid(field, detail));
    if request.idle_timeout_s == Some(0) {
        return refuse("idle_timeout_s", "is at least 1; leave it out for no limit");
    }
    if (request.codec.as_ref()).is_some_and(|codec| codec.0.clock_rate == 0) {
        return refuse("codec", "needs a clock rate above 0");
    }
    if request.follow_grants && request.floor_control != Some(FloorMode::External) {
        return refuse("follow_grants", "needs floor_control external");
    }
    if request.non_controlling && request.floor_control != Some(FloorMode::External) {
        return refuse("non_controlling", "needs floor_control external");
    }
    if request.rtp_port_only && request.floor_control != Some(FloorMode::None) {
        return refuse("rtp_port_only", "needs floor_control none");
    }
    if old.is_some_and(|old| old.record.spec.rtp_port_only != request.rtp_port_only) {
        let problem = Cause::Conflict.because("cannot change while the call lasts");
        return Err(problem.within("rtp_port_only"));
    }
    let Some(private) = &request.private else {
        return Ok(());
    };
    let lacks_initiator =
        |legs: &BTreeMap<_, _>| legs.len() >= 2 && !legs.contains_key(&private.initiator);
    match private.key_id {
        _ if request.group.is_some() => refuse("group", "a private call has no group"),
        _ if request.legs.as_ref().is_some_and(lacks_initiator) => {
            refuse("private.initiator", "is not one of the legs")
        }
        Some(id) if id.key_type() != Some(KeyType::Pck) => {
            refuse("private.key_id", "a PCK-ID begins with 1")
        }
        None if request.media == Some(Media::Verified) => {
            refuse("private.key_id", "is needed for a verified call")
        }
        _ => Ok(()),
    }
}

fn media(policy: Policy, request: &CallRequest) -> MediaMode {
    let document = policy.document(request.group.as_ref());
    let keyless =
        request.private.is_some() || document.is_some_and(|doc| !doc.policy.protect_media);
    match request.media {
        Some(Media::Opaque) => MediaMode::Opaque,
        None if keyless => MediaMode::Opaque,
        _ => MediaMode::Verified,
    }
}

fn floor_control(request: &CallRequest) -> FloorControl {
    let follow_grants = request.follow_grants;
    match request.floor_control {
        None | Some(FloorMode::Server) => FloorControl::Server,
        Some(FloorMode::External) => FloorControl::External { follow_grants },
        Some(FloorMode::None) => FloorControl::None,
    }
}

fn floor_server(policy: Policy, request: &CallRequest) -> Result<mcx_floor::Config, Problem> {
    let mut config = policy.view.settings.floor_server.clone();
    if !policy.view.features.has("floor_server") {
        config = without_newer_settings(config);
    }
    config.temporary_group |= !policy.constituents(request.group.as_ref()).is_empty();
    if let Some(fields) = &request.floor_server {
        let mut merged = serde_json::to_value(config).expect("settings have only string keys");
        for (name, value) in fields {
            merged[name] = value.clone();
        }
        config = crate::json::convert(merged)?;
    }
    let invalid = |error: mcx_floor::ConfigError| Problem::invalid(error.field(), error);
    config.validate().map_err(invalid).map(|()| config)
}

/// The floor settings as far as release 0.1.0 has them.
fn without_newer_settings(config: mcx_floor::Config) -> mcx_floor::Config {
    mcx_floor::Config {
        default_priority: None,
        audio_cut_in: false,
        protect_preemptive_talker: false,
        audio_ssrc: false,
        idle_after_overridden: false,
        ..config
    }
}

fn resolve_legs(
    policy: Policy,
    call_id: &CallId,
    call: &CallRecord,
    requests: &[(&LegId, &LegOptions)],
    old: Option<&Call>,
) -> Result<Legs, Problem> {
    if requests.len() > MAX_LEGS {
        let detail = format_args!("a call has at most {MAX_LEGS} legs");
        return Err(Problem::invalid("legs", detail));
    }
    let controller = choose_controller(call, requests, old)?;
    let resolve = |&(id, options): &(&LegId, &LegOptions)| {
        check_id(id.as_str()).map_err(|detail| Problem::invalid("legs", detail))?;
        let leg = Leg {
            policy,
            call_id,
            call,
            id,
            options,
            old: old.and_then(|old| old.legs.get(id)).map(Arc::as_ref),
            controller: controller == Some(id),
        };
        let record = leg.resolve().map_err(|p| p.within(&format!("legs.{id}")))?;
        Ok((id.clone(), Arc::new(record)))
    };
    requests.iter().map(resolve).collect()
}

/// The leg that says so, else the one that has been it, else the only one with an SPK.
fn choose_controller<'a>(
    call: &CallRecord,
    requests: &[(&'a LegId, &LegOptions)],
    old: Option<&Call>,
) -> Result<Option<&'a LegId>, Problem> {
    let those = |test: &dyn Fn(&LegOptions) -> bool| {
        requests
            .iter()
            .filter(|leg| test(leg.1))
            .map(|leg| leg.0)
            .collect::<Vec<_>>()
    };
    let stated = those(&|leg| leg.controller == Some(true));
    let candidates = those(&|leg| may_control(call, leg));
    let before = old.and_then(|old| old.controller.as_ref());
    match (&stated[..], &candidates[..]) {
        ([first, second, ..], _) => Err(one_controller(first).within(&format!("legs.{second}"))),
        ([only], _) | ([], [only]) => Ok(Some(only)),
        _ => Ok(candidates.into_iter().find(|id| Some(*id) == before)),
    }
}

fn one_controller(other: &LegId) -> Problem {
    let detail = format_args!("leg {other} is already the call's controller");
    Problem::invalid("controller", detail)
}

/// Writes what differs, and gives the relay the whole call.
pub fn replace(id: &CallId, old: Option<&Call>, record: CallRecord, legs: Legs) -> Change {
    let mut writes = Vec::new();
    let mut specs = BTreeMap::new();
    let mut emergencies = Vec::new();
    let spec = record.spec.clone();
    if old.is_none_or(|old| *old.record != record) {
        writes.push(Write::Call(id.clone(), Some(Arc::new(record))));
    }
    let before = old.iter().flat_map(|old| old.legs.keys());
    let gone = before.filter(|leg| !legs.contains_key(leg));
    writes.extend(gone.map(|leg| Write::Leg(id.clone(), leg.clone(), None)));
    for (leg_id, leg) in legs {
        let before = old.and_then(|old| old.legs.get(&leg_id));
        let spec = spec_to_send(&leg, before.map(Arc::as_ref));
        // The relay takes the request of a leg that it has only from a put of that one leg.
        if before.is_some() && spec.implicit_request {
            emergencies.push(Request::PutLeg {
                call: id.clone(),
                id: leg_id.clone(),
                spec,
            });
            specs.insert(leg_id.clone(), leg.spec.clone());
        } else {
            specs.insert(leg_id.clone(), spec);
        }
        if before != Some(&leg) {
            writes.push(Write::Leg(id.clone(), leg_id, Some(leg)));
        }
    }
    let request = Request::PutCall {
        id: id.clone(),
        spec,
        legs: specs,
        ports: None,
    };
    let mut change = with_request(writes, request);
    change.requests.append(&mut emergencies);
    change
}

/// A leg makes its implicit request when it joins, or newly declares an emergency. A repeated put
/// or a restored call must not request again, so the stored spec never has it.
fn spec_to_send(leg: &LegRecord, old: Option<&LegRecord>) -> Arc<LegSpec> {
    let mut spec = leg.spec.clone();
    let is_occasion = old.is_none_or(|old| leg.options.emergency && !old.options.emergency);
    if is_occasion && leg.options.implicit_request {
        Arc::make_mut(&mut spec).implicit_request = true;
    }
    spec
}

fn with_request(writes: Vec<Write>, request: Request) -> Change {
    Change {
        writes,
        requests: vec![request],
        ..Change::default()
    }
}

pub fn delete_call(view: View, id: &CallId) -> Result<Change, Problem> {
    let legs = view.call(id)?.legs.keys();
    let legs = legs.map(|leg| Write::Leg(id.clone(), leg.clone(), None));
    let writes = legs.chain([Write::Call(id.clone(), None)]).collect();
    let mut change = with_request(writes, Request::DeleteCall { id: id.clone() });
    change.events = recorders::departures(id, view.call(id).ok(), |_| true);
    Ok(change)
}

/// Ends a call that has outlasted its `idle_timeout_s`.
pub fn end_idle(view: View, id: &CallId) -> Option<Change> {
    let seconds = view.call(id).ok()?.record.idle_timeout_s?;
    let mut change = delete_call(view, id).ok()?;
    change.events.push(Event::CallEnded {
        call: id.clone(),
        cause: EndCause::IdleTimeout,
        detail: format!("it was idle for {seconds} s, without a packet or a change"),
    });
    Some(change)
}

/// Costs the same however many legs the call has.
pub fn put_leg(view: View, call_id: &CallId, id: &LegId, options: &LegOptions) -> Planned<Put> {
    put_settled_leg(view, call_id, id, options, None)
}

/// What an offer and its answer have just made of a leg's session, and of its call.
pub struct Settled<'a> {
    pub call: &'a CallRecord,
    pub session: Arc<Session>,
}

/// As [`put_leg`]. It is the caller who writes the call, if that has changed.
pub fn put_settled_leg(
    view: View,
    call_id: &CallId,
    id: &LegId,
    options: &LegOptions,
    settled: Option<Settled>,
) -> Planned<Put> {
    let policy = Policy::held(view);
    let call = view.call(call_id)?;
    let old = call.legs.get(id).map(Arc::as_ref);
    if old.is_none() && call.legs.len() >= MAX_LEGS {
        return Err(Cause::Limit.because(format_args!("a call has at most {MAX_LEGS} legs")));
    }
    recorders::check_unchanged(old, options)?;
    let other = call.controller.as_ref().filter(|other| *other != id);
    let controller = match (options.controller, other) {
        (Some(true), Some(other)) => return Err(one_controller(other)),
        (Some(stated), _) => stated,
        (None, _) => other.is_none() && may_control(&call.record, options),
    };
    let leg = Leg {
        policy,
        call_id,
        call: settled
            .as_ref()
            .map_or(&call.record, |settled| settled.call),
        id,
        options,
        old,
        controller,
    }
    .resolve_with(settled.map(|settled| settled.session))?;
    if leg.is_participant() && !old.is_some_and(LegRecord::is_participant) {
        policy.check_participants(call.record.group.as_ref(), call.participants + 1)?;
    }
    let request = Request::PutLeg {
        call: call_id.clone(),
        id: id.clone(),
        spec: spec_to_send(&leg, old),
    };
    let write =
        (old != Some(&leg)).then(|| Write::Leg(call_id.clone(), id.clone(), Some(Arc::new(leg))));
    Ok((with_request(Vec::from_iter(write), request), Put::over(old)))
}

pub fn delete_leg(view: View, call: &CallId, id: &LegId) -> Result<Change, Problem> {
    find_leg(view.call(call)?, id)?;
    let call = call.clone();
    let id = id.clone();
    let write = Write::Leg(call.clone(), id.clone(), None);
    Ok(with_request(vec![write], Request::DeleteLeg { call, id }))
}

pub fn find_leg<'a>(call: &'a Call, id: &LegId) -> Result<&'a LegRecord, Problem> {
    let leg = call.legs.get(id).map(Arc::as_ref);
    leg.ok_or_else(|| Cause::NotFound.because(format_args!("the call has no leg {id}")))
}
