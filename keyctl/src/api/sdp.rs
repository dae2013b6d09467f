//! Joining and leaving by SDP. Every route is a `POST`, which any SIP server's script can send.

use std::sync::Arc;

use axum::Extension;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use mcx_documents::multipart::{self, Part};
use mcx_keys::{KeyId, KeyType};
use mcx_link::{CallId, LegId};
use mcx_mikey::ErrorNumber;
use mcx_sdp::Description;
use mcx_srtp::Ssrc;
use serde::Deserialize;
use utoipa::IntoParams;

use super::extract::{At, Body, Id, Params};
use super::{App, Shared, mikey, oidc};
use crate::engine::Scope;
use crate::events::Actor;
use crate::identity::{Hints, Refused};
use crate::model::{CallRequest, Fingerprint};
use crate::plan::sdp::{self, Exchange, FreshKeys, Gateway, Negotiation, Remote, Sdp, Terms};
use crate::plan::{Change, Planned, Put, View, calls};
use crate::problem::{Cause, Problem};

const MAX_BODY_LEN: usize = 1 << 20;
/// A call that was made for a member can end before the member is in it, as its last one leaves.
const MAX_CREATIONS: usize = 8;
const EXAMPLE: &str = "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n\
    m=audio 5004 RTP/SAVP 96\r\na=rtpmap:96 AMR-WB/16000\r\nm=application 5006 udp MCPTT\r\n";

/// Join a call or change a leg by the member's offer, and get the answer.
#[utoipa::path(post, path = "/v1/calls/{id}/legs/{leg}/offer", tag = "sdp",
    params(("id" = String, Path), ("leg" = String, Path), Terms),
    request_body(description = "Alone or in a multipart body, under any type",
        content((String = "application/sdp"), (String = "text/plain", example = json!(EXAMPLE)))),
    responses((status = 201, description = "New", body = String, content_type = "application/sdp"),
        (status = 200, description = "Changed", body = String, content_type = "application/sdp")))]
pub async fn post_offer(
    app: Shared,
    Extension(by): Extension<Actor>,
    At(ids): At<(Id, Id)>,
    Params(terms): Params<Terms>,
    headers: HeaderMap,
    Body(body): Body<MAX_BODY_LEN>,
) -> Result<Response, Problem> {
    let asked = exchange(ids, terms);
    let (offer, pck) = read(&app, &asked.terms, &headers, &body, &by).await?;
    let call = (asked.terms).call(&asked.leg, offer.description.floor.is_some(), pck)?;
    let scope = Scope::Leg(asked.call.clone(), asked.leg.clone());
    let answer = move |leg: Negotiation| leg.answer(&offer);
    let (put, answer) = negotiate(&app, asked, scope, Some(call), answer).await?;
    Ok(reply(put.into(), &answer))
}

/// Get an offer for a member whom the server invites. The leg is made when the answer comes.
#[utoipa::path(post, path = "/v1/calls/{id}/legs/{leg}/invite", tag = "sdp",
    params(("id" = String, Path), ("leg" = String, Path), Terms),
    responses((status = 200, description = "The offer", body = String, content_type = "application/sdp")))]
pub async fn invite(
    app: Shared,
    At(ids): At<(Id, Id)>,
    Params(terms): Params<Terms>,
) -> Result<Response, Problem> {
    let asked = exchange(ids, terms);
    let (scope, call) = (
        invitation(&asked),
        asked.terms.call(&asked.leg, true, None)?,
    );
    let offer = negotiate(&app, asked, scope, Some(call), |leg| leg.invite()).await?;
    Ok(reply(StatusCode::OK, &offer))
}

/// Join an invited member by its answer. Give the parameters that the invitation had.
#[utoipa::path(post, path = "/v1/calls/{id}/legs/{leg}/answer", tag = "sdp",
    params(("id" = String, Path), ("leg" = String, Path), Terms),
    request_body(description = "Alone or in a multipart body, under any type",
        content((String = "application/sdp"), (String = "text/plain", example = json!(EXAMPLE)))),
    responses((status = 204, description = "Joined")))]
pub async fn post_answer(
    app: Shared,
    Extension(by): Extension<Actor>,
    At(ids): At<(Id, Id)>,
    Params(terms): Params<Terms>,
    headers: HeaderMap,
    Body(body): Body<MAX_BODY_LEN>,
) -> Result<StatusCode, Problem> {
    let asked = exchange(ids, terms);
    let (answer, _) = read(&app, &asked.terms, &headers, &body, &by).await?;
    let scope = invitation(&asked);
    // A call that has ended since the invitation is not made again.
    negotiate(&app, asked, scope, None, move |leg| leg.accept(&answer)).await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct LeaveQuery {
    /// Also ends the call, if no other leg is in it.
    end_if_empty: Option<bool>,
}

/// Leave a call, or withdraw an invitation. Succeeds also if there is nothing to leave.
#[utoipa::path(post, path = "/v1/calls/{id}/legs/{leg}/leave", tag = "sdp",
    params(("id" = String, Path), ("leg" = String, Path), LeaveQuery),
    responses((status = 204, description = "Not in the call")))]
pub async fn leave(
    app: Shared,
    At((call, leg)): At<(Id, Id)>,
    Params(query): Params<LeaveQuery>,
) -> Result<StatusCode, Problem> {
    let (call, leg): (CallId, LegId) = (call.to(), leg.to());
    let (scope, end) = (Scope::Call(call.clone()), query.end_if_empty == Some(true));
    let plan = move |view: View| sdp::leave(view, &call, &leg, end);
    app.engine.apply(scope, plan).await?;
    Ok(StatusCode::NO_CONTENT)
}

fn exchange((call, leg): (Id, Id), terms: Terms) -> Arc<Exchange> {
    Arc::new(Exchange {
        call: call.to(),
        leg: leg.to(),
        terms,
        fresh: FreshKeys::draw(&mut rand::rng()),
    })
}

/// The keys that a gateway is offered are kept with the call.
fn invitation(asked: &Exchange) -> Scope {
    match asked.terms.srtp {
        Some(Gateway::Sdes) => Scope::Call(asked.call.clone()),
        _ => Scope::Leg(asked.call.clone(), asked.leg.clone()),
    }
}

/// It may hold a gateway's key.
fn reply(status: StatusCode, text: &Sdp) -> Response {
    let headers = [
        (header::CONTENT_TYPE, "application/sdp"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    (status, headers, text.to_string()).into_response()
}

/// Carries out `plan`. SDP needs the call's ports, so a missing call is made first, as a step of
/// its own, and is ended again if the member is refused.
async fn negotiate<T: Send + 'static>(
    app: &App,
    asked: Arc<Exchange>,
    scope: Scope,
    call: Option<CallRequest>,
    plan: impl Fn(Negotiation) -> Planned<T> + Send + Sync + 'static,
) -> Result<T, Problem> {
    let (plan, call) = (Arc::new(plan), call.filter(|_| asked.terms.create));
    let mut created = false;
    for _ in 0..MAX_CREATIONS {
        let (exchange, plan) = (asked.clone(), plan.clone());
        let plan = move |view: View| plan(exchange.within(view)?);
        let outcome = app.engine.change(scope.clone(), plan, |_, done| Ok(done));
        match (outcome.await, &call) {
            (Err(problem), Some(call)) if problem.cause == Cause::NotFound => {
                created = create(app, asked.call.clone(), call.clone()).await? == Put::New;
            }
            (Err(problem), _) if created => {
                end_unused(app, asked.call.clone()).await;
                return Err(problem);
            }
            (outcome, _) => return outcome,
        }
    }
    Err(Cause::Busy.because("the call keeps ending"))
}

async fn create(app: &App, id: CallId, request: CallRequest) -> Result<Put, Problem> {
    let (scope, floor_ssrc) = (Scope::Call(id.clone()), Ssrc(rand::random()));
    let plan = move |view: View| match view.call(&id) {
        Ok(_) => Ok((Change::default(), Put::Existing)),
        Err(_) => calls::put_call(view, &id, &request, floor_ssrc),
    };
    app.engine.change(scope, plan, |_, put| Ok(put)).await
}

async fn end_unused(app: &App, id: CallId) {
    let scope = Scope::Call(id.clone());
    let plan = move |view: View| match view.call(&id) {
        Ok(call) if call.legs.is_empty() => calls::delete_call(view, &id),
        _ => Ok(Change::default()),
    };
    if let Err(problem) = app.engine.apply(scope, plan).await {
        tracing::warn!(detail = ?problem.detail, "a call made for a refused member stays, empty");
    }
}

/// Reads a SIP body and takes its keys. Gives the id of a PCK among them.
async fn read(
    app: &App,
    terms: &Terms,
    headers: &HeaderMap,
    body: &[u8],
    by: &Actor,
) -> Result<(Remote, Option<KeyId>), Problem> {
    let content_type = headers.get(header::CONTENT_TYPE);
    let parts = multipart::split(body, content_type.and_then(|value| value.to_str().ok()))?;
    let of_type = |name| parts.iter().find(|part| part.media_type() == Some(name));
    let only = || parts.first().filter(|_| parts.len() == 1);
    let part: &Part = (of_type("application/sdp").or_else(only))
        .ok_or_else(|| Cause::Invalid.because("the body has no application/sdp part"))?;
    let text = mcx_documents::decode_text(part.body()?)?;
    let mut remote = Remote {
        description: Description::parse(&text)?,
        fingerprint: Fingerprint::of(&text),
        not_for_us: None,
    };
    let proven = oidc::user(app, headers, terms.user.as_ref()).await?;
    let hints = Hints {
        has_token: proven.is_some(),
        user: proven.or(terms.user.clone()),
        group: terms.group.clone(),
        insist_on_group: true,
        key_type: None,
    };
    if let Some(part) = of_type("application/mikey") {
        let message = mcx_mikey::decode(part.body()?).map_err(|e| Cause::Malformed.because(e))?;
        let opened = mikey::open(app, message.clone(), hints.clone()).await;
        mikey::take(app, &message, opened, by).await?;
    }
    let Some(message) = &remote.description.audio.mikey else {
        return Ok((remote, None));
    };
    let pck = match mikey::open(app, message.clone(), hints).await {
        Err(Refused(problem, ErrorNumber::INVALID_ID)) if problem.cause == Cause::Unverified => {
            remote.not_for_us = Some(problem.within("sdp.key-mgmt"));
            None
        }
        opened => {
            let id = opened.as_ref().ok().map(|received| received.offer.id);
            let taken = mikey::take(app, message, opened, by).await;
            taken.map_err(|problem| problem.within("sdp.key-mgmt"))?;
            id.filter(|id| id.key_type() == Some(KeyType::Pck))
        }
    };
    Ok((remote, pck))
}
