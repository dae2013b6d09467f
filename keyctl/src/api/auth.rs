//! Lets in only those who have the token, or one from the OpenID server.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use axum::Extension;
use axum::extract::{Request, State};
use axum::http::{HeaderMap, Method, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use mcx_identity::Caller;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::{oidc, peer};
use crate::events::Actor;
use crate::files;
use crate::problem::{Cause, Problem};
use crate::service::Service;

/// The API's own bearer token. Only its hash is kept, so comparing reveals nothing of its length.
pub struct Token([u8; 32]);

impl Token {
    /// Makes the file if there is none.
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        if matches!(path.try_exists(), Ok(false)) {
            files::create_secret(path)?;
            tracing::info!(file = ?path, "made an API token");
        }
        Ok(Self(
            Sha256::digest(files::read_token(path)?.as_bytes()).into(),
        ))
    }

    fn is(&self, shown: &str) -> bool {
        Sha256::digest(shown).as_slice().ct_eq(&self.0).into()
    }
}

/// What [`guard`] checks callers against.
#[derive(Clone)]
pub struct Gate {
    service: Arc<Service>,
    token: Arc<Token>,
}

impl Gate {
    pub fn new(service: Arc<Service>, token: Token) -> Self {
        Self {
            service,
            token: Arc::new(token),
        }
    }
}

/// `None` stands for the holder of the sidecar's own token.
async fn check(
    gate: &Gate,
    method: &Method,
    headers: &HeaderMap,
) -> Result<Option<Caller>, Problem> {
    let header = headers.get(header::AUTHORIZATION);
    let shown = header.and_then(|value| value.to_str().ok()?.split_once(' '));
    let Some((_, token)) = shown.filter(|(kind, _)| kind.eq_ignore_ascii_case("bearer")) else {
        return Err(Cause::Unauthorized.because("send Authorization: Bearer and the token"));
    };
    match (&gate.service.servers.verifier, token.trim()) {
        (_, token) if gate.token.is(token) => Ok(None),
        (Some(verifier), token) if token.contains('.') => {
            oidc::caller(verifier, token, method).await.map(Some)
        }
        _ => Err(Cause::Unauthorized.because("the token is not that of api.token_file")),
    }
}

async fn identify(
    gate: &Gate,
    method: &Method,
    headers: &HeaderMap,
    peer: SocketAddr,
) -> Result<(Actor, Option<Caller>), Problem> {
    let caller = check(gate, method, headers).await?;
    // The prefix keeps a subject from passing for the schedule or the KMS.
    let name =
        (caller.as_ref()).map_or("token".into(), |caller| format!("oidc:{}", caller.subject));
    Ok((Actor::client(&name, peer), caller))
}

/// Tells handlers who is asking, and counts the outcome.
pub async fn guard(
    State(gate): State<Gate>,
    Extension(peer): Extension<SocketAddr>,
    mut request: Request,
    next: Next,
) -> Response {
    let start = Instant::now();
    let service = &gate.service;
    // The node that forwards a request has checked the caller's credential and rights.
    let caller = match peer::vouched(service, &request) {
        Some(vouched) => vouched.map(|by| (by, None)),
        None => identify(&gate, request.method(), request.headers(), peer).await,
    };
    let response = match caller {
        Ok((by, token)) => {
            request.extensions_mut().insert(by);
            request.extensions_mut().insert(token.clone());
            let response = next.run(request).await;
            match token {
                Some(token) => oidc::until(token.until, response),
                None => response,
            }
        }
        Err(problem) => problem.into_response(),
    };
    service.metrics.count_request(response.status().as_u16());
    service.metrics.request_seconds.record(start.elapsed());
    response
}
