//! `/v1/calls`.

use std::ops::Bound;

use axum::Json;
use axum::http::StatusCode;
use mcx_link::{CallId, FloorCommand, LegId, Reply, Request};
use mcx_srtp::Ssrc;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::diagnosis::{KeyCheck, recent_trouble, strangers};
use super::extract::{At, Id, Params, Strict, page};
use super::views::{Call, CallHead, CallStatus, Leg};
use super::{App, Shared, peer};
use crate::engine::Scope;
use crate::model::{CallRequest, LegRequest};
use crate::plan::{Put, View, calls};
use crate::problem::{Cause, Problem};

/// Room for a call with the most legs.
pub const MAX_CALL_LEN: usize = 16 << 20;

/// Make or change a call. It keeps its ports, and legs that stay keep their streams.
#[utoipa::path(put, path = "/v1/calls/{id}", tag = "calls", params(("id" = String, Path),
        ("node" = Option<String>, Query, description = "In a cluster: the node that is to have a new call")),
    request_body = CallRequest,
    responses((status = 201, description = "New", body = Call), (status = 200, description = "Changed", body = Call)))]
pub async fn put_call(
    app: Shared,
    At(id): At<Id>,
    Strict(request): Strict<CallRequest, MAX_CALL_LEN>,
) -> Result<(StatusCode, Json<Call>), Problem> {
    let (id, floor_ssrc): (CallId, _) = (id.to(), Ssrc(rand::random()));
    let (scope, shown) = (Scope::Call(id.clone()), id.clone());
    let plan = move |view: View| calls::put_call(view, &id, &request, floor_ssrc);
    let reply =
        move |view: View, put: Put| Ok((put.into(), Json(Call::new(&shown, view.call(&shown)?))));
    app.engine.change(scope, plan, reply).await
}

/// Show a call and its legs, with what the relay knows of them.
#[utoipa::path(get, path = "/v1/calls/{id}", tag = "calls", params(("id" = String, Path)),
    responses((status = 200, description = "The call", body = Call)))]
pub async fn get_call(app: Shared, At(id): At<Id>) -> Result<Json<Call>, Problem> {
    let id: CallId = id.to();
    let status = inspect(&app, id.clone(), None).await;
    let read = move |view: View| {
        let (call, mut keys) = (view.call(&id)?, KeyCheck::new(view));
        let mut shown = Call::new(&id, call);
        for (leg, record) in shown.legs.values_mut().zip(call.legs.values()) {
            leg.diagnosis = keys.of(record);
        }
        Ok(shown)
    };
    let mut call = app.engine.read(read).await?;
    match status {
        Ok(mut status) => {
            for (id, leg) in &mut call.legs {
                add_status(leg, id, &mut status);
            }
            call.diagnosis = strangers(&status);
            call.status = Some(status.into());
        }
        Err(problem) => call.status_unavailable = Some(problem.to_string()),
    }
    Ok(Json(call))
}

pub async fn inspect(
    app: &App,
    call: CallId,
    legs: Option<Vec<LegId>>,
) -> Result<mcx_link::CallStatus, Problem> {
    let answer = app.engine.ask_relay(Request::Inspect { call, legs }).await;
    // A request about another node's call is answered here only if that node cannot be asked.
    let answer = answer.map_err(|problem| match problem.cause {
        Cause::NotFound if app.node.is_some() => {
            Cause::Moving.because("the call's node does not answer, or its relay lacks the call")
        }
        _ => problem,
    });
    match answer? {
        Reply::Call(status) => Ok(*status),
        _ => Err(Cause::Internal.because("the relay gave another kind of answer")),
    }
}

fn add_status(leg: &mut Leg, id: &LegId, call: &mut mcx_link::CallStatus) {
    leg.status = call.legs.remove(id);
    match &leg.status {
        Some(status) => leg.diagnosis = leg.diagnosis.take().or_else(|| recent_trouble(status)),
        None => leg.status_unavailable = Some("the relay does not have this leg".into()),
    }
}

/// End a call.
#[utoipa::path(delete, path = "/v1/calls/{id}", tag = "calls", params(("id" = String, Path)),
    responses((status = 204, description = "Ended")))]
pub async fn delete_call(app: Shared, At(id): At<Id>) -> Result<StatusCode, Problem> {
    let id: CallId = id.to();
    let scope = Scope::Call(id.clone());
    let plan = move |view: View| calls::delete_call(view, &id);
    app.engine.apply(scope, plan).await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct CallQuery {
    /// By default 100; more than 1,000 counts as 1,000.
    #[param(minimum = 1)]
    limit: Option<usize>,
    /// The `next` of the page before.
    after: Option<String>,
}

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

/// List calls, in the order of their ids.
#[utoipa::path(get, path = "/v1/calls", tag = "calls", params(CallQuery),
    responses((status = 200, description = "One page", body = CallPage)))]
pub async fn list_calls(
    app: Shared,
    Params(query): Params<CallQuery>,
) -> Result<Json<CallPage>, Problem> {
    let read = move |view: View| {
        let after = query.after.map(CallId::from);
        let from = after.map_or(Bound::Unbounded, Bound::Excluded);
        let calls = view.state.calls().range((from, Bound::Unbounded));
        page(calls.map(|(id, call)| CallHead::new(id, call)), query.limit)
    };
    let (heads, more) = app.engine.read(read).await?;
    let next = heads.last().filter(|_| more).map(|head| head.id.clone());
    let asked = heads
        .iter()
        .map(|head| (head.id.clone(), head.node.clone()));
    let mut statuses = peer::statuses(&app, asked.collect()).await;
    let calls = heads.into_iter().map(|head| CallSummary {
        status: statuses.remove(&head.id).map(CallStatus::from),
        head,
    });
    Ok(Json(CallPage {
        calls: calls.collect(),
        next,
    }))
}

/// Join a call, or change a leg.
#[utoipa::path(put, path = "/v1/calls/{id}/legs/{leg}", tag = "calls",
    params(("id" = String, Path), ("leg" = String, Path)), request_body = LegRequest,
    responses((status = 201, description = "New", body = Leg), (status = 200, description = "Changed", body = Leg)))]
pub async fn put_leg(
    app: Shared,
    At((call, id)): At<(Id, Id)>,
    Strict(request): Strict<LegRequest>,
) -> Result<(StatusCode, Json<Leg>), Problem> {
    let (call, id): (CallId, LegId) = (call.to(), id.to());
    let (scope, shown) = (
        Scope::Leg(call.clone(), id.clone()),
        (call.clone(), id.clone()),
    );
    let plan = move |view: View| calls::put_leg(view, &call, &id, &request);
    let reply = move |view: View, put: Put| {
        let (call, id) = (view.call(&shown.0)?, &shown.1);
        Ok((
            put.into(),
            Json(Leg::new(id, calls::find_leg(call, id)?, &call.record)),
        ))
    };
    app.engine.change(scope, plan, reply).await
}

/// Show a leg, with what the relay knows of it.
#[utoipa::path(get, path = "/v1/calls/{id}/legs/{leg}", tag = "calls",
    params(("id" = String, Path), ("leg" = String, Path)),
    responses((status = 200, description = "The leg", body = Leg)))]
pub async fn get_leg(app: Shared, At((call, id)): At<(Id, Id)>) -> Result<Json<Leg>, Problem> {
    let (call, id): (CallId, LegId) = (call.to(), id.to());
    let status = inspect(&app, call.clone(), Some(vec![id.clone()])).await;
    let read = move |view: View| {
        let call = view.call(&call)?;
        let record = calls::find_leg(call, &id)?;
        let mut leg = Leg::new(&id, record, &call.record);
        leg.diagnosis = KeyCheck::new(view).of(record);
        match status {
            Ok(mut status) => add_status(&mut leg, &id, &mut status),
            Err(problem) => leg.status_unavailable = Some(problem.to_string()),
        }
        Ok(Json(leg))
    };
    app.engine.read(read).await
}

/// Leave a call.
#[utoipa::path(delete, path = "/v1/calls/{id}/legs/{leg}", tag = "calls",
    params(("id" = String, Path), ("leg" = String, Path)),
    responses((status = 204, description = "Left")))]
pub async fn delete_leg(app: Shared, At((call, id)): At<(Id, Id)>) -> Result<StatusCode, Problem> {
    let (call, id): (CallId, LegId) = (call.to(), id.to());
    let scope = Scope::Leg(call.clone(), id.clone());
    let plan = move |view: View| calls::delete_leg(view, &call, &id);
    app.engine.apply(scope, plan).await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct FloorOrder {
    action: FloorAction,
    /// Without it, `revoke` takes the floor from every talker.
    #[schema(value_type = Option<String>)]
    leg: Option<LegId>,
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
enum FloorAction {
    Grant,
    Revoke,
}

/// Give or take the floor, as a dispatcher.
#[utoipa::path(post, path = "/v1/calls/{id}/floor", tag = "calls", params(("id" = String, Path)),
    request_body = FloorOrder, responses((status = 204, description = "Done")))]
pub async fn order_floor(
    app: Shared,
    At(call): At<Id>,
    Strict(order): Strict<FloorOrder>,
) -> Result<StatusCode, Problem> {
    let command = match (order.action, order.leg) {
        (FloorAction::Grant, Some(leg)) => FloorCommand::Grant(leg),
        (FloorAction::Grant, None) => return Err(Problem::invalid("leg", "is needed to grant")),
        (FloorAction::Revoke, leg) => FloorCommand::Revoke(leg),
    };
    let call = call.to();
    app.engine
        .order_relay(Request::Floor { call, command })
        .await?;
    Ok(StatusCode::NO_CONTENT)
}
