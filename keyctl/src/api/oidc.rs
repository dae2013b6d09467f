//! Tokens of the OpenID server: those of callers and users, and `/v1/login` for our own.

use axum::http::{HeaderMap, Method};
use axum::{Extension, Json};
use mcx_identity::{Caller, Right, Verifier};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::ServiceState;
use super::extract::Strict;
use crate::events::Actor;
use crate::problem::{Cause, Problem};
use crate::service::oidc::{self, LoginBegun, USER_TOKEN, refusal};

pub async fn caller(verifier: &Verifier, token: &str, method: &Method) -> Result<Caller, Problem> {
    let right = match *method {
        Method::GET | Method::HEAD => Right::Read,
        _ => Right::Write,
    };
    let caller = verifier.caller(token, right).await;
    caller.map_err(|error| refusal(error, Cause::Unauthorized))
}

/// The access token of the user in whose name a request comes. One that is not text counts as
/// empty.
pub fn user_token(headers: &HeaderMap) -> Option<&str> {
    let value = headers.get(USER_TOKEN)?;
    Some(value.to_str().unwrap_or_default())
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
pub async fn begin_login(service: ServiceState) -> Result<Json<LoginBegun>, Problem> {
    let login = oidc::begin_login(&service).await?;
    Ok(Json(login))
}

/// Finish the login. The sidecar redeems the code, and keeps the tokens.
#[utoipa::path(put, path = "/v1/login", tag = "operation", request_body = LoginAnswer,
    responses((status = 200, description = "The refresh token is stored", body = LoggedIn)))]
pub async fn finish_login(
    service: ServiceState,
    Extension(by): Extension<Actor>,
    Strict(answer): Strict<LoginAnswer>,
) -> Result<Json<LoggedIn>, Problem> {
    let user = oidc::finish_login(&service, answer.redirect, by).await?;
    Ok(Json(LoggedIn { user }))
}
