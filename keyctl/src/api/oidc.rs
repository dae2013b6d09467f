//! Tokens of the OpenID server: those of callers and users, and `/v1/login` for our own.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::http::{HeaderMap, Method, header};
use axum::response::Response;
use axum::{Extension, Json};
use futures_util::StreamExt;
use jiff::Timestamp;
use mcx_identity::{Caller, Error, ErrorKind, Right, TokenSource, Verifier};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::extract::Strict;
use super::{App, Shared};
use crate::events::{Actor, Event};
use crate::identity::announce;
use crate::model::Uri;
use crate::problem::{Cause, Problem};

const USER_TOKEN: &str = "MCX-User-Token";

pub async fn caller(verifier: &Verifier, token: &str, method: &Method) -> Result<Caller, Problem> {
    let right = match *method {
        Method::GET | Method::HEAD => Right::Read,
        _ => Right::Write,
    };
    let caller = verifier.caller(token, right).await;
    caller.map_err(|error| refusal(error, Cause::Unauthorized))
}

/// Ends a stream of events when the token that opened it does.
pub fn until(end: Timestamp, response: Response) -> Response {
    let kind = response.headers().get(header::CONTENT_TYPE);
    if kind.is_none_or(|kind| kind != "text/event-stream") {
        return response;
    }
    let left = Duration::try_from(end.duration_since(Timestamp::now())).unwrap_or_default();
    let end = tokio::time::sleep(left);
    response.map(|body| Body::from_stream(body.into_data_stream().take_until(end)))
}

/// The user whose access token came with a message, if one did. It must be the one `named`.
pub async fn user(
    app: &App,
    headers: &HeaderMap,
    named: Option<&Uri>,
) -> Result<Option<Uri>, Problem> {
    let Some(token) = headers.get(USER_TOKEN) else {
        return Ok(None);
    };
    let checked = async {
        let unset = || Cause::Invalid.because("cannot be checked without the [oidc] settings");
        let verifier = app.servers.verifier.as_ref().ok_or_else(unset)?;
        let token = token.to_str().unwrap_or_default().rsplit(' ').next();
        // Not 401, which would tell the caller that its own token is bad.
        let user = verifier.user(token.unwrap_or_default()).await;
        let user = user.map_err(|error| refusal(error, Cause::Forbidden))?;
        let user: Uri = user.parse().map_err(|why| Cause::Forbidden.because(why))?;
        match named {
            Some(named) if *named != user => {
                Err(Cause::Untrusted.because(format_args!("is that of {user}, not of {named}")))
            }
            _ => Ok(Some(user)),
        }
    };
    checked.await.map_err(|problem| problem.within(USER_TOKEN))
}

/// `invalid` is the cause to give if what the caller sent is at fault.
fn refusal(error: Error, invalid: Cause) -> Problem {
    let cause = match error.kind() {
        ErrorKind::Token => invalid,
        ErrorKind::Forbidden | ErrorKind::Refused => Cause::Forbidden,
        ErrorKind::Settings => Cause::Conflict,
        ErrorKind::Store => Cause::Store,
        _ => Cause::Upstream,
    };
    cause.because(error)
}

#[derive(Serialize, ToSchema)]
pub struct LoginBegun {
    /// Open this in a browser within ten minutes.
    url: String,
    /// Where the server will send the browser afterwards.
    redirect_uri: String,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct LoginAnswer {
    /// The whole address that the browser was sent to.
    redirect: String,
}

#[derive(Serialize, ToSchema)]
pub struct LoggedIn {
    user: String,
}

/// Begin the sidecar's own login at the OpenID server.
#[utoipa::path(post, path = "/v1/login", tag = "operation",
    responses((status = 200, description = "Where to log in", body = LoginBegun)))]
pub async fn begin_login(app: Shared) -> Result<Json<LoginBegun>, Problem> {
    let login = tokens(&app)?.begin_login().await;
    let login = login.map_err(|error| refusal(error, Cause::Invalid))?;
    Ok(Json(LoginBegun {
        url: login.url,
        redirect_uri: login.redirect_uri,
    }))
}

/// Finish the login. The sidecar redeems the code, and keeps the tokens.
#[utoipa::path(put, path = "/v1/login", tag = "operation", request_body = LoginAnswer,
    responses((status = 200, description = "The refresh token is stored", body = LoggedIn)))]
pub async fn finish_login(
    app: Shared,
    Extension(by): Extension<Actor>,
    Strict(answer): Strict<LoginAnswer>,
) -> Result<Json<LoggedIn>, Problem> {
    let tokens = tokens(&app)?;
    // A caller who hangs up must not leave a login that is in force but not audited.
    let finish = tokio::spawn(async move {
        let finished = tokens.finish_login(&answer.redirect).await;
        let user = finished.map_err(|error| refusal(error, Cause::Invalid))?;
        announce(
            &app.engine,
            Event::LoggedIn {
                user: user.clone(),
                by,
            },
        )
        .await;
        Ok(Json(LoggedIn { user }))
    });
    finish
        .await
        .map_err(|error| Cause::Internal.because(error))?
}

fn tokens(app: &App) -> Result<Arc<TokenSource>, Problem> {
    let unset = || Cause::Conflict.because("a login needs oidc.client_id in the settings");
    app.servers.tokens.clone().ok_or_else(unset)
}
