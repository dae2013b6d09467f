//! `/v1/calls`.

use axum::http::StatusCode;
use axum::{Extension, Json};
use mcx_link::{CallId, FloorCommand, LegId};
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};

use super::extract::{At, Id, Params, Strict};
use super::{ServiceState, created_or_ok};
use crate::events::Actor;
use crate::model::{CallRequest, LegPatch, LegRequest};
use crate::problem::Problem;
use crate::service::calls::{self, CallPage};
use crate::service::views::{Call, Leg};

/// Room for a call with the most legs.
pub const MAX_CALL_LEN: usize = 16 << 20;

/// Make or change a call. It keeps its ports, and legs that stay keep their streams.
#[utoipa::path(put, path = "/v1/calls/{id}", tag = "calls", params(("id" = String, Path),
        ("node" = Option<String>, Query, description = "In a cluster: the node that is to have a new call")),
    request_body = CallRequest,
    responses((status = 201, description = "New", body = Call), (status = 200, description = "Changed", body = Call)))]
pub async fn put_call(
    service: ServiceState,
    At(id): At<Id>,
    Strict(request): Strict<CallRequest, MAX_CALL_LEN>,
) -> Result<(StatusCode, Json<Call>), Problem> {
    Ok(created_or_ok(
        calls::put_call(&service, id.to(), request).await?,
    ))
}

/// Show a call and its legs, with what the relay knows of them.
#[utoipa::path(get, path = "/v1/calls/{id}", tag = "calls", params(("id" = String, Path)),
    responses((status = 200, description = "The call", body = Call)))]
pub async fn get_call(service: ServiceState, At(id): At<Id>) -> Result<Json<Call>, Problem> {
    calls::get_call(&service, id.to()).await.map(Json)
}

/// End a call.
#[utoipa::path(delete, path = "/v1/calls/{id}", tag = "calls", params(("id" = String, Path)),
    responses((status = 204, description = "Ended")))]
pub async fn delete_call(service: ServiceState, At(id): At<Id>) -> Result<StatusCode, Problem> {
    calls::delete_call(&service, id.to()).await?;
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
    /// Only calls with this text, in any case, in their id or group, or in a leg's id, user, alias
    /// or group.
    search: Option<String>,
}

/// List calls, in the order of their ids.
#[utoipa::path(get, path = "/v1/calls", tag = "calls", params(CallQuery),
    responses((status = 200, description = "One page", body = CallPage)))]
pub async fn list_calls(
    service: ServiceState,
    Params(query): Params<CallQuery>,
) -> Result<Json<CallPage>, Problem> {
    let after = query.after.map(CallId::from);
    calls::list_calls(&service, after, query.limit, query.search)
        .await
        .map(Json)
}

/// Join a call, or change a leg.
#[utoipa::path(put, path = "/v1/calls/{id}/legs/{leg}", tag = "calls",
    params(("id" = String, Path), ("leg" = String, Path)), request_body = LegRequest,
    responses((status = 201, description = "New", body = Leg), (status = 200, description = "Changed", body = Leg)))]
pub async fn put_leg(
    service: ServiceState,
    Extension(by): Extension<Actor>,
    At((call, id)): At<(Id, Id)>,
    Strict(request): Strict<LegRequest>,
) -> Result<(StatusCode, Json<Leg>), Problem> {
    let leg = calls::put_leg(&service, call.to(), id.to(), request.into(), by);
    Ok(created_or_ok(leg.await?))
}

/// Change some fields of a leg, and keep the others. `null` gives a field its default.
#[utoipa::path(patch, path = "/v1/calls/{id}/legs/{leg}", tag = "calls",
    params(("id" = String, Path), ("leg" = String, Path)), request_body = LegRequest,
    responses((status = 200, description = "Changed", body = Leg)))]
pub async fn patch_leg(
    service: ServiceState,
    Extension(by): Extension<Actor>,
    At((call, id)): At<(Id, Id)>,
    Strict(patch): Strict<LegPatch>,
) -> Result<Json<Leg>, Problem> {
    let leg = calls::patch_leg(&service, call.to(), id.to(), patch, by);
    leg.await.map(Json)
}

/// Show a leg, with what the relay knows of it.
#[utoipa::path(get, path = "/v1/calls/{id}/legs/{leg}", tag = "calls",
    params(("id" = String, Path), ("leg" = String, Path)),
    responses((status = 200, description = "The leg", body = Leg)))]
pub async fn get_leg(
    service: ServiceState,
    At((call, id)): At<(Id, Id)>,
) -> Result<Json<Leg>, Problem> {
    calls::get_leg(&service, call.to(), id.to()).await.map(Json)
}

/// Leave a call.
#[utoipa::path(delete, path = "/v1/calls/{id}/legs/{leg}", tag = "calls",
    params(("id" = String, Path), ("leg" = String, Path)),
    responses((status = 204, description = "Left")))]
pub async fn delete_leg(
    service: ServiceState,
    Extension(by): Extension<Actor>,
    At((call, id)): At<(Id, Id)>,
) -> Result<StatusCode, Problem> {
    calls::delete_leg(&service, call.to(), id.to(), by).await?;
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
    service: ServiceState,
    At(call): At<Id>,
    Strict(order): Strict<FloorOrder>,
) -> Result<StatusCode, Problem> {
    let command = match (order.action, order.leg) {
        (FloorAction::Grant, Some(leg)) => FloorCommand::Grant(leg),
        (FloorAction::Grant, None) => return Err(Problem::invalid("leg", "is needed to grant")),
        (FloorAction::Revoke, leg) => FloorCommand::Revoke(leg),
    };
    calls::command_floor(&service, call.to(), command).await?;
    Ok(StatusCode::NO_CONTENT)
}
