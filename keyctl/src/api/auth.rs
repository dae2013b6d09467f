//! Lets in only those who have the token, or one from the OpenID server.

use std::net::SocketAddr;
use std::path::Path;
use std::time::Instant;

use anyhow::ensure;
use axum::Extension;
use axum::extract::Request;
use axum::http::{HeaderMap, Method, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use mcx_identity::Caller;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::{App, Shared, oidc, peer};
use crate::events::Actor;
use crate::files;
use crate::problem::{Cause, Problem};

/// Only its hash is kept, so comparing tells nothing of its length either.
pub struct Token([u8; 32]);

impl Token {
    /// Makes the file if there is none.
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        if matches!(path.try_exists(), Ok(false)) {
            files::create_secret(path)?;
            tracing::info!(file = ?path, "made an API token");
        }
        Ok(Self(Sha256::digest(Self::read(path)?.as_bytes()).into()))
    }

    pub fn read(path: &Path) -> anyhow::Result<zeroize::Zeroizing<String>> {
        let token = files::read_secret(path)?;
        ensure!(
            !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic()),
            "{}: a token is one word of printable ASCII",
            path.display()
        );
        Ok(token)
    }

    fn is(&self, shown: &str) -> bool {
        Sha256::digest(shown).as_slice().ct_eq(&self.0).into()
    }
}

/// `None` stands for the holder of the sidecar's own token.
async fn check(app: &App, method: &Method, headers: &HeaderMap) -> Result<Option<Caller>, Problem> {
    let header = headers.get(header::AUTHORIZATION);
    let shown = header.and_then(|value| value.to_str().ok()?.split_once(' '));
    let Some((_, token)) = shown.filter(|(kind, _)| kind.eq_ignore_ascii_case("bearer")) else {
        return Err(Cause::Unauthorized.because("send Authorization: Bearer and the token"));
    };
    match (&app.servers.verifier, token.trim()) {
        (_, token) if app.token.is(token) => Ok(None),
        (Some(verifier), token) if token.contains('.') => {
            oidc::caller(verifier, token, method).await.map(Some)
        }
        _ => Err(Cause::Unauthorized.because("the token is not that of api.token_file")),
    }
}

async fn identify(
    app: &App,
    method: &Method,
    headers: &HeaderMap,
    peer: SocketAddr,
) -> Result<(Actor, Option<Caller>), Problem> {
    let caller = check(app, method, headers).await?;
    // The prefix keeps a subject from passing for the schedule or the KMS.
    let name =
        (caller.as_ref()).map_or("token".into(), |caller| format!("oidc:{}", caller.subject));
    Ok((Actor::client(&name, peer), caller))
}

/// Tells handlers who is asking, and counts the outcome.
pub async fn guard(
    app: Shared,
    Extension(peer): Extension<SocketAddr>,
    mut request: Request,
    next: Next,
) -> Response {
    let start = Instant::now();
    // The node that forwards a request has checked the caller's credential and rights.
    let caller = match peer::vouched(&app, &request) {
        Some(vouched) => vouched.map(|by| (by, None)),
        None => identify(&app, request.method(), request.headers(), peer).await,
    };
    let response = match caller {
        Ok((by, token)) => {
            request.extensions_mut().insert(by);
            let response = next.run(request).await;
            match token {
                Some(token) => oidc::until(token.until, response),
                None => response,
            }
        }
        Err(problem) => problem.into_response(),
    };
    app.metrics.count_request(response.status().as_u16());
    app.metrics.request_seconds.record(start.elapsed());
    response
}
