//! In a cluster: brings each request to the node that has its call, and up to date with etcd.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::body::{Body, Bytes};
use axum::extract::rejection::RawPathParamsRejection;
use axum::extract::{FromRequest, Query, RawPathParams, Request};
use axum::http::request::Parts;
use axum::http::{HeaderMap, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use mcx_link::CallId;
use serde::Deserialize;
use tokio::time::{sleep, timeout};

use super::calls::MAX_CALL_LEN;
use super::{App, Shared, extract};
use crate::cluster::{Node, PEER_HEADER, describe};
use crate::events::Actor;
use crate::model::NodeName;
use crate::plan::View;
use crate::problem::{Cause, Problem};

/// How long a change waits for its call to reach another node.
const MOVE_WAIT: Duration = Duration::from_secs(10);
/// How long a new call waits for a first node to have a relay.
const START_WAIT: Duration = Duration::from_secs(2);
const PAUSE: Duration = Duration::from_millis(50);
const ANSWER_WAIT: Duration = Duration::from_secs(60);
const MAX_PROBLEM_LEN: usize = 64 << 10;

/// They tell of this node, and must answer whatever etcd does.
const OWN_ROUTES: [&str; 5] = [
    "/v1/status",
    "/v1/cluster",
    "/v1/drain",
    "/v1/events",
    "/openapi.json",
];

pub async fn dispatch(
    app: Shared,
    params: Result<RawPathParams, RawPathParamsRejection>,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let path = request.uri().path();
    let Some(node) = app.node.as_ref().filter(|_| !OWN_ROUTES.contains(&path)) else {
        return Ok(next.run(request).await);
    };
    // The first parameter of these routes is the call's id.
    let id = params.ok().filter(|_| path.starts_with("/v1/calls/"));
    let id = id.and_then(|params| params.iter().next().map(|(_, id)| CallId::from(id)));
    let Some(id) = id.filter(|_| !request.headers().contains_key(PEER_HEADER)) else {
        catch_up(node, request.method(), path).await?;
        return Ok(next.run(request).await);
    };
    let (parts, body) = request.into_parts();
    let whole = Request::from_parts(parts.clone(), body);
    let body = extract::Body::<MAX_CALL_LEN>::from_request(whole, &()).await?;
    let errand = Errand {
        app: &app,
        node,
        id,
        body: Bytes::from_owner(body.0),
        parts,
        next,
    };
    errand.run().await
}

/// Without a quorum, what changes no record is answered from what this node last saw. Keys are
/// used only while it may serve, since no revocation waits for it beyond that.
async fn catch_up(node: &Node, method: &Method, path: &str) -> Result<(), Problem> {
    let protects_xml = path.starts_with("/v1/keys/") && path.contains("/xml/");
    let stores_nothing = method.is_safe() || (method == Method::POST && path.ends_with("/floor"));
    match node.catch_up().await {
        Err(problem) if problem.cause == Cause::NoQuorum && protects_xml && node.is_serving() => {
            Ok(())
        }
        Err(problem) if problem.cause == Cause::NoQuorum && stores_nothing => Ok(()),
        result => result,
    }
}

/// A request about one call.
struct Errand<'a> {
    app: &'a App,
    node: &'a Arc<Node>,
    id: CallId,
    parts: Parts,
    body: Bytes,
    next: Next,
}

#[derive(Default, Deserialize)]
struct Wish {
    node: Option<NodeName>,
    /// An SDP offer may make its call.
    #[serde(default)]
    create: bool,
}

impl Errand<'_> {
    async fn run(self) -> Result<Response, Problem> {
        let (began, mut passed_over) = (Instant::now(), Vec::new());
        let (method, path) = (&self.parts.method, self.parts.uri.path());
        let Query(wish) = Query::<Wish>::try_from_uri(&self.parts.uri).unwrap_or_default();
        let makes_call = wish.create || (method == Method::PUT && path.matches('/').count() == 3);
        let wish = wish.node.filter(|_| makes_call);
        let mut last_refusal = None;
        loop {
            catch_up(self.node, method, path).await?;
            let owner = self.owner().await?;
            let is_new = owner.is_none();
            let target = match (owner, &wish) {
                (Some(owner), Some(wish)) if owner != *wish => {
                    let detail = format_args!("the call is on node {owner}");
                    return Err(Cause::Conflict.because(detail).within("node"));
                }
                (Some(owner), _) => Ok(owner),
                (None, Some(wish)) => self.node.roster.borrow().grant(wish),
                (None, None) if makes_call => self.node.roster.borrow().place(&passed_over),
                (None, None) => return Ok(self.here().await),
            };
            let target = match (target, last_refusal.take()) {
                (Ok(target), _) => target,
                (Err(_), Some(refusal)) => return Ok(refusal),
                (Err(problem), _)
                    if problem.cause == Cause::RelayAway && began.elapsed() < START_WAIT =>
                {
                    sleep(PAUSE).await;
                    continue;
                }
                (Err(problem), _) => return Err(problem),
            };
            let response = match self.at(&target).await {
                Ok(response) => response,
                Err(_) if method.is_safe() => return Ok(self.here().await),
                Err(problem) => problem.into_response(),
            };
            let (cause, response) = temporary_cause(response).await;
            match cause {
                _ if began.elapsed() >= MOVE_WAIT => return Ok(response),
                Some(_) if is_new && wish.is_none() => {
                    passed_over.push(target);
                    last_refusal = Some(response);
                }
                Some(Cause::Moving | Cause::RelayAway) => sleep(PAUSE).await,
                _ => return Ok(response),
            }
        }
    }

    async fn owner(&self) -> Result<Option<NodeName>, Problem> {
        let id = self.id.clone();
        let read = move |view: View| {
            let call = view.state.calls().get(&id);
            Ok(call.and_then(|call| call.record.node().cloned()))
        };
        self.app.engine.read(read).await
    }

    async fn here(&self) -> Response {
        let request = Request::from_parts(self.parts.clone(), self.body.clone().into());
        self.next.clone().run(request).await
    }

    async fn at(&self, target: &NodeName) -> Result<Response, Problem> {
        if *target == self.node.name {
            return Ok(self.here().await);
        }
        let mut roster = self.node.roster.subscribe();
        let left = async { drop(roster.wait_for(|roster| !roster.is_live(target)).await) };
        let why = tokio::select! {
            biased;
            () = left => "has left, and no other has the call yet".into(),
            answer = timeout(ANSWER_WAIT, self.send_to(target)) => match answer {
                Ok(Ok(response)) => return Ok(response),
                Ok(Err(error)) => format!("cannot be reached: {error}"),
                Err(_) => "does not answer".into(),
            },
        };
        Err(Cause::Moving.because(format_args!("node {target} {why}")))
    }

    /// The caller's credential stays here. The pass says who it was.
    async fn send_to(&self, target: &str) -> anyhow::Result<Response> {
        let Parts {
            method,
            uri,
            headers,
            extensions,
            ..
        } = &self.parts;
        let path = uri.path_and_query().map_or("/", |path| path.as_str());
        let request = self
            .node
            .request(target, method.clone(), path, extensions.get::<Actor>())?;
        let request = request.headers(end_to_end(headers)).body(self.body.clone());
        let answer = async {
            let response = request.send().await?;
            let head = (response.status(), end_to_end(response.headers()));
            Ok((head, response.bytes().await?))
        };
        let ((status, headers), body) = answer.await.map_err(|e| anyhow::anyhow!(describe(e)))?;
        anyhow::ensure!(
            status != StatusCode::UNAUTHORIZED,
            "it refuses our pass; are the clocks right?"
        );
        let mut response = Response::new(Body::from(body));
        (*response.status_mut(), *response.headers_mut()) = (status, headers);
        Ok(response)
    }
}

fn end_to_end(headers: &HeaderMap) -> HeaderMap {
    let mut headers = headers.clone();
    for name in [
        header::AUTHORIZATION,
        header::CONNECTION,
        header::CONTENT_LENGTH,
        header::EXPECT,
        header::HOST,
        header::TRANSFER_ENCODING,
        header::UPGRADE,
    ] {
        headers.remove(name);
    }
    headers
}

/// The cause of a refusal that another node, or a little time, may get round.
async fn temporary_cause(response: Response) -> (Option<Cause>, Response) {
    if response.status() != StatusCode::SERVICE_UNAVAILABLE {
        return (None, response);
    }
    let (head, body) = response.into_parts();
    let body = axum::body::to_bytes(body, MAX_PROBLEM_LEN)
        .await
        .unwrap_or_default();
    let problem: serde_json::Value = serde_json::from_slice(&body).unwrap_or_default();
    let causes = [
        Cause::Moving,
        Cause::RelayAway,
        Cause::Draining,
        Cause::Limit,
        Cause::NoQuorum,
    ];
    let cause = causes
        .into_iter()
        .find(|cause| problem["type"] == serde_json::json!(cause));
    (cause, Response::from_parts(head, body.into()))
}
