//! Lets in only those who have the token.

use std::net::SocketAddr;
use std::path::Path;
use std::time::Instant;

use anyhow::ensure;
use axum::Extension;
use axum::extract::Request;
use axum::http::header;
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::Shared;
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

    fn check(&self, request: &Request) -> Result<(), Problem> {
        let header = request.headers().get(header::AUTHORIZATION);
        let shown = header.and_then(|value| value.to_str().ok()?.split_once(' '));
        let Some((_, token)) = shown.filter(|(kind, _)| kind.eq_ignore_ascii_case("bearer")) else {
            return Err(Cause::Unauthorized.because("send Authorization: Bearer and the token"));
        };
        let right = bool::from(Sha256::digest(token.trim()).as_slice().ct_eq(&self.0));
        let wrong = || Cause::Unauthorized.because("the token is not that of api.token_file");
        right.then_some(()).ok_or_else(wrong)
    }
}

/// Tells handlers who is asking, and counts the outcome.
pub async fn guard(
    app: Shared,
    Extension(peer): Extension<SocketAddr>,
    mut request: Request,
    next: Next,
) -> Response {
    let start = Instant::now();
    let response = match app.token.check(&request) {
        Ok(()) => {
            request
                .extensions_mut()
                .insert(Actor::client("token", peer));
            next.run(request).await
        }
        Err(problem) => problem.into_response(),
    };
    app.metrics.count_request(response.status().as_u16());
    app.metrics.request_seconds.record(start.elapsed());
    response
}
