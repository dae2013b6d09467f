//! What the nodes of a cluster ask of each other.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{FromRequest, Request, State};
use axum::middleware::{self, Next};
use axum::response::Response;
use axum::routing::post;
use axum::{Extension, Json, Router};
use bytes::Bytes;
use futures_util::stream;
use mcx_link::CallId;
use serde::de::{DeserializeOwned, IgnoredAny};
use tokio::time::timeout;

use super::calls::MAX_CALL_LEN;
use super::{ServiceState, extract};
use crate::cluster::{
    Node, PEER_HEADER, QuorumQuery, QuorumReply, RequestDigest, answer_quorum_query, routes,
};
use crate::events::Reader;
use crate::problem::{Cause, Problem};
use crate::service::{Service, calls};

const EVENTS_HEARTBEAT: Duration = Duration::from_secs(1);

/// The caller in whose name another node sends this request, if one does.
pub fn vouched<T: DeserializeOwned>(
    service: &Service,
    request: &Request,
) -> Option<Result<T, Problem>> {
    let (node, token) = service
        .node
        .as_ref()
        .zip(request.headers().get(PEER_HEADER))?;
    Some(
        node.peers
            .admit(token.as_bytes(), request.method(), request.uri().path()),
    )
}

/// Checks that a request is the one for which another node made its token, and gives it back.
pub async fn redeem(node: &Node, request: Request) -> Result<Request, Problem> {
    let (parts, body) = request.into_parts();
    let token = parts.headers.get(PEER_HEADER).ok_or_else(stranger)?;
    let path = parts.uri.path();
    // No stranger's body is read.
    node.peers
        .admit::<IgnoredAny>(token.as_bytes(), &parts.method, path)?;
    let whole = Request::from_parts(parts.clone(), body);
    let extract::Body(body) = extract::Body::<MAX_CALL_LEN>::from_request(whole, &()).await?;
    let digest = RequestDigest::new(parts.uri.query(), &body);
    node.peers
        .redeem(token.as_bytes(), &parts.method, path, &digest)?;
    Ok(Request::from_parts(parts, Bytes::from_owner(body).into()))
}

fn stranger() -> Problem {
    Cause::Unauthorized.because("this route is for nodes of a cluster")
}

pub fn router(service: &Arc<Service>) -> Router<Arc<Service>> {
    let node = service.node.clone();
    Router::new()
        .route(routes::ENFORCED, post(enforced))
        .route(routes::INSPECT, post(inspect))
        .route(routes::EVENTS, post(events))
        .route_layer(middleware::from_fn_with_state(node.clone(), only_nodes))
        .merge(quorum_router(node))
}

/// The one route that works before the store has been read.
pub fn quorum_router<S: Clone + Send + Sync + 'static>(node: Option<Arc<Node>>) -> Router<S> {
    Router::new()
        .route(routes::QUORUM, post(quorum_query))
        .route_layer(middleware::from_fn_with_state(node, only_nodes))
}

async fn only_nodes(
    State(node): State<Option<Arc<Node>>>,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let node = node.ok_or_else(stranger)?;
    let mut request = redeem(&node, request).await?;
    request.extensions_mut().insert(node);
    Ok(next.run(request).await)
}

async fn quorum_query(
    node: Extension<Arc<Node>>,
    Json(query): Json<QuorumQuery>,
) -> Json<QuorumReply> {
    Json(answer_quorum_query(&node, &query))
}

async fn enforced(node: Extension<Arc<Node>>, Json(revision): Json<u64>) -> Json<()> {
    node.enforced(revision).await;
    Json(())
}

async fn inspect(
    service: ServiceState,
    Json(ids): Json<Vec<CallId>>,
) -> Json<Vec<(CallId, calls::Inspected)>> {
    Json(calls::own_statuses(&service, ids).await)
}

async fn events(service: ServiceState, Json(last): Json<u64>) -> Body {
    let read = |mut reader: Reader| async {
        let mut lines = String::new();
        match timeout(EVENTS_HEARTBEAT, reader.read()).await {
            Ok(events) => {
                for (id, event) in events? {
                    lines += &format!("{id} {} {}\n", event.kind, event.json);
                }
            }
            Err(_) => lines.push('\n'),
        }
        Some((Ok::<_, Infallible>(lines), reader))
    };
    Body::from_stream(stream::unfold(service.history.own_reader(last), read))
}
