//! Lets in only those who have the token, or one from the OpenID server.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Extension;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::{HeaderMap, Method, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use futures_util::StreamExt;
use jiff::Timestamp;
use mcx_identity::Caller;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use tokio::sync::watch;

use super::{oidc, peer};
use crate::events::Actor;
use crate::files;
use crate::problem::{Cause, Problem};
use crate::service::Service;

/// The API's own bearer token. Only its hash is kept, so comparing reveals nothing of its length.
#[derive(Clone)]
pub struct Token(watch::Sender<[u8; 32]>);

impl Token {
    /// Makes the file if there is none.
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        if matches!(path.try_exists(), Ok(false)) {
            files::create_secret(path)?;
            tracing::info!(file = ?path, "made an API token");
        }
        Self::read(path)
    }

    pub fn read(path: &Path) -> anyhow::Result<Self> {
        let hash = Sha256::digest(files::read_token(path)?.as_bytes());
        Ok(Self(watch::Sender::new(hash.into())))
    }

    /// Makes this token, and its clones, the same as `new`.
    pub fn replace(&self, new: &Self) {
        let new = *new.0.borrow();
        (self.0).send_if_modified(|hash| std::mem::replace(hash, new) != new);
    }

    fn is(&self, shown: &str) -> bool {
        let hash = *self.0.borrow();
        Sha256::digest(shown).as_slice().ct_eq(&hash).into()
    }

    /// Completes when another token takes the place of the present one.
    fn replaced(&self) -> impl Future<Output = ()> + use<> {
        let mut hash = self.0.subscribe();
        async move { drop(hash.changed().await) }
    }
}

/// Ends a stream of events when `end` completes, which is when its token is no longer good.
fn until(end: impl Future<Output = ()> + Send + 'static, response: Response) -> Response {
    let kind = response.headers().get(header::CONTENT_TYPE);
    if kind.is_none_or(|kind| kind != "text/event-stream") {
        return response;
    }
    response.map(|body| Body::from_stream(body.into_data_stream().take_until(end)))
}

async fn expiry(end: Timestamp) {
    let left = Duration::try_from(end.duration_since(Timestamp::now())).unwrap_or_default();
    tokio::time::sleep(left).await;
}

/// What [`guard`] checks callers against.
#[derive(Clone)]
pub struct Gate {
    service: Arc<Service>,
    token: Token,
}

impl Gate {
    pub fn new(service: Arc<Service>, token: Token) -> Self {
        Self { service, token }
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
    let replaced = gate.token.replaced();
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
                Some(token) => until(expiry(token.until), response),
                None => until(replaced, response),
            }
        }
        Err(problem) => problem.into_response(),
    };
    service.metrics.count_request(response.status().as_u16());
    service.metrics.request_seconds.record(start.elapsed());
    response
}
