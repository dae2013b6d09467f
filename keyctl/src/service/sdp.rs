//! Joining and leaving calls by SDP offer and answer.

use std::sync::Arc;

use mcx_documents::multipart::{self, Part};
use mcx_keys::{KeyId, KeyType};
use mcx_link::{CallId, LegId};
use mcx_mikey::ErrorNumber;
use mcx_sdp::Description;
use mcx_srtp::Ssrc;

use super::{Service, Stored, mikey, oidc};
use crate::engine::Scope;
use crate::events::Actor;
use crate::identity::{Hints, Refused};
use crate::model::{CallRequest, Fingerprint};
use crate::plan::sdp::{self, Exchange, Gateway, Invitation, Negotiation, Remote, Sdp, Terms};
use crate::plan::{Change, Planned, Put, View, calls};
use crate::problem::{Cause, Problem};
use crate::state::Write;

/// A call that was made for a member can end before the member is in it, as its last one leaves.
const MAX_ATTEMPTS: usize = 8;

/// The body of a SIP message, as the SIP server passes it on.
#[derive(Clone, Copy)]
pub struct SipBody<'a> {
    pub bytes: &'a [u8],
    pub content_type: Option<&'a str>,
    /// The access token of the member who sent it.
    pub user_token: Option<&'a str>,
}

/// What a [`SipBody`] held.
struct Read {
    remote: Remote,
    /// The private call key that came with it.
    pck: Option<KeyId>,
}

/// Joins or changes a leg by the member's offer, and gives our answer.
pub async fn answer_offer(
    service: &Service,
    asked: Exchange,
    body: SipBody<'_>,
    by: &Actor,
) -> Result<Stored<Sdp>, Problem> {
    let Read { remote: offer, pck } = read(service, &asked.terms, body, by).await?;
    let floor = offer.description.floor;
    let has_floor = floor.is_some_and(|floor| !floor.parameters.no_floor_control);
    let call = asked.terms.call(&asked.leg, has_floor, pck)?;
    let answer = move |leg: Negotiation| leg.answer(&offer);
    let (put, answer) = negotiate(service, Arc::new(asked), Some(call), answer).await?;
    Ok(Stored { put, shown: answer })
}

/// Our offer to a member whom the server invites. The leg is made when the answer comes.
pub async fn invite(service: &Service, mut asked: Exchange) -> Result<Sdp, Problem> {
    service.invitations.recall(&mut asked);
    let asked = Arc::new(asked);
    let call = asked.terms.call(&asked.leg, true, None)?;
    let offer = negotiate(service, asked.clone(), Some(call), |leg| leg.invite()).await?;
    let invitation = Invitation {
        ssrcs: asked.ssrcs,
        fingerprint: Fingerprint::of(&offer),
    };
    let invitations = &service.invitations;
    invitations.remember(asked.call.clone(), asked.leg.clone(), invitation);
    Ok(offer)
}

/// Joins an invited member by its answer.
pub async fn accept_answer(
    service: &Service,
    mut asked: Exchange,
    body: SipBody<'_>,
    by: &Actor,
) -> Result<(), Problem> {
    let answer = read(service, &asked.terms, body, by).await?.remote;
    service.invitations.recall(&mut asked);
    let asked = Arc::new(asked);
    // A call that has ended since the invitation is not made again.
    negotiate(service, asked.clone(), None, move |leg| leg.accept(&answer)).await?;
    let invitations = &service.invitations;
    invitations.forget(asked.call.clone(), asked.leg.clone());
    Ok(())
}

/// Removes a leg or its invitation, if there is one.
pub async fn leave(
    service: &Service,
    call: CallId,
    leg: LegId,
    end_if_empty: bool,
) -> Result<(), Problem> {
    service.invitations.forget(call.clone(), leg.clone());
    let scope = Scope::Call(call.clone());
    let plan = move |view: View| sdp::leave(view, &call, &leg, end_if_empty);
    service.engine.apply(scope, plan).await
}

/// Carries out `plan`. SDP needs the call's ports, so a missing call is made first, as a step of
/// its own, and is ended again if the member is refused.
///
/// Most plans touch one leg, and many of those can share a batch. One that turns out to change the
/// call too, by its codec or a gateway's keys, is made again with the call to itself.
async fn negotiate<T: Send + 'static>(
    service: &Service,
    asked: Arc<Exchange>,
    call: Option<CallRequest>,
    plan: impl Fn(Negotiation) -> Planned<T> + Send + Sync + 'static,
) -> Result<T, Problem> {
    let plan = Arc::new(plan);
    let call = if asked.terms.create { call } else { None };
    let mut created = false;
    let mut has_whole_call = false;
    for _ in 0..MAX_ATTEMPTS {
        let scope = match has_whole_call {
            true => Scope::Call(asked.call.clone()),
            false => Scope::Leg(asked.call.clone(), asked.leg.clone()),
        };
        let exchange = asked.clone();
        let plan = plan.clone();
        let plan = move |view: View| {
            let (change, done) = plan(exchange.within(view)?)?;
            let changes_call = |write| matches!(write, &Write::Call(..));
            if !has_whole_call && change.writes.iter().any(changes_call) {
                return Ok((Change::default(), None));
            }
            Ok((change, Some(done)))
        };
        let outcome = service.engine.change(scope, plan, |_, done| Ok(done));
        match (outcome.await, &call) {
            (Ok(Some(done)), _) => return Ok(done),
            (Ok(None), _) => has_whole_call = true,
            (Err(problem), Some(call)) if problem.cause == Cause::NotFound => {
                created = create(service, asked.call.clone(), call.clone()).await? == Put::New;
                has_whole_call |= created;
            }
            (Err(problem), _) => {
                if created {
                    end_unused(service, asked.call.clone()).await;
                }
                return Err(problem);
            }
        }
    }
    Err(Cause::Busy.because("the call keeps ending"))
}

async fn create(service: &Service, id: CallId, request: CallRequest) -> Result<Put, Problem> {
    let scope = Scope::Call(id.clone());
    let floor_ssrc = Ssrc(rand::random());
    let plan = move |view: View| match view.call(&id) {
        Ok(_) => Ok((Change::default(), Put::Existing)),
        Err(_) => calls::put_call(view, &id, &request, floor_ssrc),
    };
    service.engine.change(scope, plan, |_, put| Ok(put)).await
}

async fn end_unused(service: &Service, id: CallId) {
    let scope = Scope::Call(id.clone());
    let plan = move |view: View| match view.call(&id) {
        Ok(call) if call.legs.values().all(|leg| leg.options.recorder) => {
            calls::delete_call(view, &id)
        }
        _ => Ok(Change::default()),
    };
    if let Err(problem) = service.engine.apply(scope, plan).await {
        tracing::warn!(detail = ?problem.detail, "a call made for a refused member stays, empty");
    }
}

/// Reads a SIP body and takes its keys.
async fn read(
    service: &Service,
    terms: &Terms,
    body: SipBody<'_>,
    by: &Actor,
) -> Result<Read, Problem> {
    let parts = multipart::split(body.bytes, body.content_type)?;
    let of_type = |name| parts.iter().find(|part| part.media_type() == Some(name));
    let only = || match &parts[..] {
        [only] => Some(only),
        _ => None,
    };
    let part: &Part = (of_type("application/sdp").or_else(only))
        .ok_or_else(|| Cause::Invalid.because("the body has no application/sdp part"))?;
    let text = mcx_documents::decode_text_or_latin1(part.body()?)?;
    let unprotected = Description::parse_unprotected(&text).ok();
    let description = match (Description::parse(&text), &unprotected) {
        // Optional keys that we cannot use do not matter to a leg without protection.
        (Err(_), Some(plain)) if terms.srtp == Some(Gateway::None) => plain.clone(),
        (parsed, _) => parsed?,
    };
    let mut remote = Remote {
        description,
        unprotected,
        fingerprint: Fingerprint::of(&text),
        not_for_us: None,
    };
    let proven = oidc::user(service, body.user_token, terms.user.as_ref()).await?;
    let hints = Hints {
        has_token: proven.is_some(),
        user: proven.or(terms.user.clone()),
        group: terms.group.clone(),
        insist_on_group: true,
        key_type: None,
    };
    if let Some(part) = of_type("application/mikey") {
        let message = mcx_mikey::decode(part.body()?).map_err(|e| Cause::Malformed.because(e))?;
        let opened = mikey::open(service, message.clone(), hints.clone()).await;
        mikey::take(service, &message, opened, by).await?;
    }
    let Some(message) = &remote.description.audio.mikey else {
        return Ok(Read { remote, pck: None });
    };
    let pck = match mikey::open(service, message.clone(), hints).await {
        Err(Refused {
            problem,
            number: ErrorNumber::INVALID_ID,
        }) if problem.cause == Cause::Unverified => {
            remote.not_for_us = Some(problem.within("sdp.key-mgmt"));
            None
        }
        opened => {
            let id = opened.as_ref().ok().map(|received| received.incoming.id);
            let taken = mikey::take(service, message, opened, by).await;
            taken.map_err(|problem| problem.within("sdp.key-mgmt"))?;
            id.filter(|id| id.key_type() == Some(KeyType::Pck))
        }
    };
    Ok(Read { remote, pck })
}
