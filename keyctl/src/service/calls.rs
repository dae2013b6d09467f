//! Making, showing and ending calls and legs.

use std::collections::HashMap;
use std::time::Duration;

use futures_util::future::{join, join_all};
use mcx_link::{CallId, FloorCommand, LegId, Reply, Request};
use mcx_srtp::Ssrc;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;
use utoipa::ToSchema;

use super::diagnosis::{KeyCheck, strangers, trouble};
use super::page::page;
use super::search::Search;
use super::views::{Call, CallHead, CallStatus, Leg};
use super::{Service, Stored};
use crate::cluster::routes;
use crate::engine::Scope;
use crate::events::Actor;
use crate::model::{CallRequest, LegOptions, LegPatch, LegRecord, NodeName};
use crate::plan::{Planned, Put, View, calls, recorders};
use crate::problem::{Cause, Problem};
use crate::relay::RelayState;

/// How long a list of calls waits for another node's statuses.
const INSPECT_WAIT: Duration = Duration::from_secs(3);

#[derive(Serialize, ToSchema)]
pub struct CallPage {
    calls: Vec<CallSummary>,
    #[schema(value_type = Option<String>)]
    next: Option<CallId>,
}

#[derive(Serialize, ToSchema)]
struct CallSummary {
    #[serde(flatten)]
    head: CallHead,
    /// Missing while the relay is away.
    #[serde(skip_serializing_if = "Option::is_none")]
    status: Option<CallStatus>,
}

/// What a relay knows of a call, as one node tells another.
#[derive(Serialize, Deserialize)]
pub struct Inspected {
    #[serde(flatten)]
    status: mcx_link::CallStatus,
    /// The time since its last packet.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    idle_ms: Option<u64>,
}

/// Makes or changes a call.
pub async fn put_call(
    service: &Service,
    id: CallId,
    request: CallRequest,
) -> Result<Stored<Call>, Problem> {
    let floor_ssrc = Ssrc(rand::random());
    let scope = Scope::Call(id.clone());
    let shown_id = id.clone();
    let plan = move |view: View| calls::put_call(view, &id, &request, floor_ssrc);
    let reply = move |view: View, put| {
        let shown = Call::new(view, &shown_id, view.call(&shown_id)?);
        Ok(Stored { put, shown })
    };
    service.engine.change(scope, plan, reply).await
}

/// Makes or changes a leg.
pub async fn put_leg(
    service: &Service,
    call: CallId,
    id: LegId,
    options: LegOptions,
    by: Actor,
) -> Result<Stored<Leg>, Problem> {
    let plan = move |view: View, call: &CallId, id: &LegId| {
        recorders::put_leg(view, call, id, &options, &by)
    };
    change_leg(service, call, id, plan).await
}

/// Changes some fields of a leg, and keeps the others.
pub async fn patch_leg(
    service: &Service,
    call: CallId,
    id: LegId,
    patch: LegPatch,
    by: Actor,
) -> Result<Leg, Problem> {
    let plan = move |view: View, call_id: &CallId, id: &LegId| {
        let call = view.call(call_id)?;
        let leg = calls::find_leg(call, id)?;
        let options = patch.options(leg)?;
        match patch.session(leg, &options) {
            Some(session) if !options.recorder => {
                let call = &*call.record;
                let settled = Some(calls::Settled { call, session });
                calls::put_settled_leg(view, call_id, id, &options, settled)
            }
            // Where a recorder's speech goes is audited at each change.
            _ => recorders::put_leg(view, call_id, id, &options, &by),
        }
    };
    Ok(change_leg(service, call, id, plan).await?.shown)
}

async fn change_leg(
    service: &Service,
    call: CallId,
    id: LegId,
    plan: impl Fn(View, &CallId, &LegId) -> Planned<Put> + Send + 'static,
) -> Result<Stored<Leg>, Problem> {
    let scope = Scope::Leg(call.clone(), id.clone());
    let shown_call = call.clone();
    let shown_id = id.clone();
    let plan = move |view: View| plan(view, &call, &id);
    let reply = move |view: View, put| {
        let call = view.call(&shown_call)?;
        let shown = Leg::new(
            view,
            &shown_id,
            calls::find_leg(call, &shown_id)?,
            &call.record,
        );
        Ok(Stored { put, shown })
    };
    service.engine.change(scope, plan, reply).await
}

/// A call and its legs, with what the relay knows of them.
pub async fn get_call(service: &Service, id: CallId) -> Result<Call, Problem> {
    let status = inspect(service, id.clone(), None);
    let (mut status, idle_ms) = join(status, idle_ms(service, id.clone())).await;
    let read = move |view: View| {
        let call = view.call(&id)?;
        let mut keys = KeyCheck::new(view);
        let mut shown = Call::new(view, &id, call);
        for (leg, (id, record)) in shown.legs.values_mut().zip(&call.legs) {
            leg.diagnosis = keys.of(record);
            if let Ok(status) = &mut status {
                add_status(leg, record, status.legs.remove(id));
            }
        }
        match status {
            Ok(status) => {
                shown.head.note_last_packet(idle_ms);
                shown.diagnosis = strangers(&status);
                shown.status = Some(status.into());
            }
            Err(problem) => shown.status_unavailable = Some(problem.to_string()),
        }
        Ok(shown)
    };
    service.engine.read(read).await
}

/// A leg, with what the relay knows of it.
pub async fn get_leg(service: &Service, call: CallId, id: LegId) -> Result<Leg, Problem> {
    let status = inspect(service, call.clone(), Some(vec![id.clone()])).await;
    let read = move |view: View| {
        let call = view.call(&call)?;
        let record = calls::find_leg(call, &id)?;
        let mut leg = Leg::new(view, &id, record, &call.record);
        leg.diagnosis = KeyCheck::new(view).of(record);
        match status {
            Ok(mut status) => add_status(&mut leg, record, status.legs.remove(&id)),
            Err(problem) => leg.status_unavailable = Some(problem.to_string()),
        }
        Ok(leg)
    };
    service.engine.read(read).await
}

/// Ends a call.
pub async fn delete_call(service: &Service, id: CallId) -> Result<(), Problem> {
    let scope = Scope::Call(id.clone());
    let plan = move |view: View| calls::delete_call(view, &id);
    service.engine.apply(scope, plan).await
}

/// Removes a leg from its call.
pub async fn delete_leg(
    service: &Service,
    call: CallId,
    id: LegId,
    by: Actor,
) -> Result<(), Problem> {
    let scope = Scope::Leg(call.clone(), id.clone());
    let plan = move |view: View| recorders::delete_leg(view, &call, &id, &by);
    service.engine.apply(scope, plan).await
}

/// One page of the calls of all nodes, in the order of their ids.
pub async fn list_calls(
    service: &Service,
    after: Option<CallId>,
    limit: Option<usize>,
    search: Option<String>,
) -> Result<CallPage, Problem> {
    let mut search = Search::new(&search.unwrap_or_default())?;
    let read = move |view: View| {
        let calls = view.state.real_calls(after);
        let calls = calls.filter(|(id, call)| search.matches(id, call));
        page(calls.map(|(id, call)| CallHead::new(id, call)), limit)
    };
    let page = service.engine.read(read).await?;
    let next = page.continues_after().map(|head| head.id.clone());
    let mut statuses = statuses(service, &page.items).await;
    let calls = page.items.into_iter().map(|mut head| {
        let inspected = statuses.remove(&head.id);
        head.note_last_packet(inspected.as_ref().and_then(|call| call.idle_ms));
        let status = inspected.map(|call| call.status.into());
        CallSummary { head, status }
    });
    Ok(CallPage {
        calls: calls.collect(),
        next,
    })
}

/// Gives or takes the floor, which is the right to talk.
pub async fn command_floor(
    service: &Service,
    call: CallId,
    command: FloorCommand,
) -> Result<(), Problem> {
    service
        .engine
        .command_relay(Request::Floor { call, command })
        .await
        .map(drop)
}

async fn inspect(
    service: &Service,
    call: CallId,
    legs: Option<Vec<LegId>>,
) -> Result<mcx_link::CallStatus, Problem> {
    let answer = service
        .engine
        .ask_relay(Request::Inspect { call, legs })
        .await;
    // A request about another node's call is answered here only if that node cannot be asked.
    let answer = answer.map_err(|problem| match problem.cause {
        Cause::NotFound if service.node.is_some() => {
            Cause::Moving.because("the call's node does not answer, or its relay lacks the call")
        }
        _ => problem,
    });
    match answer? {
        Reply::Call(status) => Ok(*status),
        _ => Err(Cause::Internal.because("the relay gave another kind of answer")),
    }
}

/// The time since the last packet of a call, if this node's relay knows it.
async fn idle_ms(service: &Service, call: CallId) -> Option<u64> {
    let RelayState::Ready(relay) = service.engine.relay() else {
        return None;
    };
    Some(relay.idle_times(Some(call)).await?.first()?.idle_ms)
}

fn add_status(leg: &mut Leg, record: &LegRecord, status: Option<mcx_link::LegStatus>) {
    match &status {
        Some(status) if leg.diagnosis.is_none() => leg.diagnosis = trouble(&record.spec, status),
        Some(_) => {}
        None => leg.status_unavailable = Some("the relay does not have this leg".into()),
    }
    leg.status = status;
}

/// What the calls' relays know of them, without legs.
async fn statuses(service: &Service, calls: &[CallHead]) -> HashMap<CallId, Inspected> {
    let mut by_node = HashMap::<_, Vec<_>>::new();
    for call in calls {
        by_node
            .entry(call.node.clone())
            .or_default()
            .push(call.id.clone());
    }
    let ask = async |(owner, ids): (Option<NodeName>, Vec<CallId>)| match (&service.node, owner) {
        (Some(node), Some(owner)) if owner != node.name => {
            let asked = timeout(INSPECT_WAIT, node.peers.ask(&owner, routes::INSPECT, &ids));
            asked.await.ok().and_then(Result::ok).unwrap_or_default()
        }
        _ => own_statuses(service, ids).await,
    };
    let answers = join_all(by_node.into_iter().map(ask).collect::<Vec<_>>()).await;
    answers.into_iter().flatten().collect()
}

/// What this node's relay knows of the calls, as pairs because that is how nodes send them.
pub async fn own_statuses(service: &Service, ids: Vec<CallId>) -> Vec<(CallId, Inspected)> {
    let ask = async |id: CallId| {
        let status = inspect(service, id.clone(), Some(Vec::new()));
        let (status, idle_ms) = join(status, idle_ms(service, id.clone())).await;
        let status = status.ok()?;
        Some((id, Inspected { status, idle_ms }))
    };
    let answers = join_all(ids.into_iter().map(ask).collect::<Vec<_>>()).await;
    answers.into_iter().flatten().collect()
}
