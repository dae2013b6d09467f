//! `/v1/mikey`.

use std::time::Instant;

use axum::http::{HeaderMap, StatusCode};
use axum::{Extension, Json};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use mcx_mikey::{ErrorMessage, MAX_INPUT_LEN, Timestamp};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::extract::{Body, Params, query_uri};
use super::keys::{self, Key};
use super::{App, Shared, oidc};
use crate::events::Actor;
use crate::identity::{Hints, Received, Refused};
use crate::model::Uri;
use crate::plan::Put;
use crate::problem::{Cause, Problem};
use crate::telemetry::MikeyResult;
use crate::time::{SECOND, wall_clock};

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct MikeyQuery {
    /// Names a hidden initiator. It is checked against the message's UID.
    #[serde(default, deserialize_with = "query_uri")]
    user: Option<Uri>,
    /// Names the group where the message does not.
    #[serde(default, deserialize_with = "query_uri")]
    group: Option<Uri>,
}

/// The key that a message carried.
#[derive(Serialize, ToSchema)]
pub struct Taken {
    #[serde(flatten)]
    key: Key,
    /// Where the message departs from the specifications.
    deviations: Vec<&'static str>,
    /// Present if the message revoked its key.
    #[serde(skip_serializing_if = "Option::is_none")]
    detail: Option<&'static str>,
}

/// Receive one I_MESSAGE: binary, base64, hex, or text with an `a=key-mgmt` line.
#[utoipa::path(post, path = "/v1/mikey", tag = "keys", params(MikeyQuery,
        ("MCX-User-Token" = Option<String>, Header, description = "The access token of the user who signed the message")),
    request_body(content = String, content_type = "text/plain"),
    responses((status = 201, description = "New", body = Taken), (status = 200, description = "Already held", body = Taken)))]
pub async fn post_mikey(
    app: Shared,
    Extension(by): Extension<Actor>,
    Params(MikeyQuery { user, group }): Params<MikeyQuery>,
    headers: HeaderMap,
    Body(body): Body<MAX_INPUT_LEN>,
) -> Result<(StatusCode, Json<Taken>), Problem> {
    let message = mcx_mikey::decode(&body).map_err(|error| {
        app.metrics.count_mikey(MikeyResult::Malformed);
        Cause::Malformed.because(error)
    })?;
    let proven = oidc::user(&app, &headers, user.as_ref()).await;
    let proven = proven.inspect_err(|problem| app.metrics.count_mikey(problem.cause.into()))?;
    let hints = Hints {
        has_token: proven.is_some(),
        user: proven.or(user),
        group,
        insist_on_group: true,
        key_type: None,
    };
    let opened = open(&app, message.clone(), hints).await;
    let (put, taken) = take(&app, &message, opened, &by).await?;
    Ok((put.into(), Json(taken)))
}

pub async fn open(app: &App, message: Vec<u8>, hints: Hints) -> Result<Received, Refused> {
    let (identities, settings) = (app.identities(), app.settings.clone());
    let (seconds, now) = (app.metrics.mikey_seconds.clone(), wall_clock());
    let work = move || {
        let start = Instant::now();
        let received = identities.receive(&message, &hints, &settings, now);
        seconds.record(start.elapsed());
        received
    };
    app.pool.run(work).await?
}

/// Stores the key of a message that opened, and accounts for one that did not.
pub async fn take(
    app: &App,
    message: &[u8],
    opened: Result<Received, Refused>,
    by: &Actor,
) -> Result<(Put, Taken), Problem> {
    let store = async {
        let Received {
            offer,
            signer,
            deviations,
        } = opened?;
        let revokes = offer.revokes;
        let (put, key) = keys::take(app, offer, by.relaying(&signer)).await?;
        app.metrics.count_mikey(match put {
            _ if revokes => MikeyResult::Revoked,
            Put::New => MikeyResult::Added,
            Put::Existing => MikeyResult::Repeated,
        });
        let detail = revokes.then_some("the message has status 0, which revokes its key");
        Ok((
            put,
            Taken {
                key,
                deviations,
                detail,
            },
        ))
    };
    store.await.map_err(|Refused(mut problem, number)| {
        app.metrics.count_mikey(problem.cause.into());
        tracing::debug!(detail = ?problem.detail, "a MIKEY message was refused");
        // The V bit (RFC 3830 §6.1) is read here since the message may not parse as a whole.
        let asks = message.get(3).is_some_and(|byte| byte & 0x80 != 0);
        if asks && !problem.is_temporary() {
            let now = Timestamp::from_unix(wall_clock() / SECOND);
            let answer = ErrorMessage::answering(message, number, now).to_bytes();
            problem.mikey_error = answer.ok().map(|bytes| STANDARD.encode(bytes).into());
        }
        problem
    })
}
