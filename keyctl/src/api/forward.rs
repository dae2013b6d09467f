//! In a cluster: hands each HTTP request to [`crate::service::routing`], and carries it to other
//! nodes.

use axum::body::Body;
use axum::extract::rejection::RawPathParamsRejection;
use axum::extract::{FromRequest, Query, RawPathParams, Request};
use axum::http::request::Parts;
use axum::http::{HeaderMap, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use mcx_etcd::describe;
use mcx_link::CallId;
use serde::Deserialize;

use super::calls::MAX_CALL_LEN;
use super::{ServiceState, extract, peer};
use crate::cluster::{Node, PEER_HEADER};
use crate::events::Actor;
use crate::model::NodeName;
use crate::problem::{Cause, Problem};
use crate::service::routing::{Access, Placement, Routable, Route, TEMPORARY_CAUSES, catch_up};

const MAX_PROBLEM_LEN: usize = 64 << 10;

/// They tell of this node, and must answer whatever etcd does.
const OWN_ROUTES: [&str; 7] = [
    "/v1/access",
    "/v1/status",
    "/v1/cluster",
    "/v1/drain",
    "/v1/events",
    "/v1/log",
    "/openapi.json",
];

pub async fn dispatch(
    service: ServiceState,
    params: Result<RawPathParams, RawPathParamsRejection>,
    mut request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let is_forwarded = request.headers().contains_key(PEER_HEADER);
    if is_forwarded && let Some(node) = &service.node {
        request = peer::redeem(node, request).await?;
    }
    let path = request.uri().path();
    let node = match &service.node {
        Some(node) if !OWN_ROUTES.contains(&path) => node,
        _ => return Ok(next.run(request).await),
    };
    let access = access(request.method(), path);
    // The first parameter of these routes is the id of the call or the session.
    let id = match params {
        Ok(params) if path.starts_with("/v1/calls/") && !is_forwarded => {
            params.iter().next().map(|(_, id)| CallId::from(id))
        }
        Ok(params) if path.starts_with("/v1/sessions/") && !is_forwarded => {
            params.iter().next().map(|(_, id)| CallId::of_session(id))
        }
        _ => None,
    };
    let Some(id) = id else {
        catch_up(node, access).await?;
        let response = next.run(request).await;
        // The node may have been cut off while the body was arriving.
        if access == Access::UseKey && !node.fence.is_sure() {
            catch_up(node, access).await?;
        }
        return Ok(response);
    };
    let (parts, body) = request.into_parts();
    let whole = Request::from_parts(parts.clone(), body);
    let body = extract::Body::<MAX_CALL_LEN>::from_request(whole, &()).await?;
    let route = Route {
        service: &service,
        node,
        call: id,
        access,
        placement: placement(&parts),
    };
    let request = ForwardedRequest {
        node,
        body: Bytes::from_owner(body.0),
        parts,
        next,
    };
    route.deliver(&request).await
}

fn access(method: &Method, path: &str) -> Access {
    if method.is_safe() {
        Access::Read
    } else if method == Method::POST && path.ends_with("/floor") {
        Access::Command
    } else if path.starts_with("/v1/keys/") && path.contains("/xml/") {
        Access::UseKey
    } else {
        Access::Write
    }
}

fn placement(parts: &Parts) -> Placement {
    #[derive(Default, Deserialize)]
    struct PlacementQuery {
        node: Option<NodeName>,
        /// An SDP offer may make its call.
        #[serde(default)]
        create: bool,
    }

    let Query(query) = Query::<PlacementQuery>::try_from_uri(&parts.uri).unwrap_or_default();
    let puts_call = parts.method == Method::PUT && parts.uri.path().matches('/').count() == 3;
    let offers_session =
        parts.method == Method::POST && parts.uri.path().starts_with("/v1/sessions/");
    if !query.create && !puts_call && !offers_session {
        return Placement::None;
    }
    query.node.map_or(Placement::Anywhere, Placement::On)
}

/// An HTTP request about one call, read whole so that it can be sent again.
struct ForwardedRequest<'a> {
    node: &'a Node,
    parts: Parts,
    body: Bytes,
    next: Next,
}

impl Routable for ForwardedRequest<'_> {
    type Reply = Response;

    fn refusal(problem: Problem) -> Response {
        problem.into_response()
    }

    async fn temporary_cause(response: &mut Response) -> Option<Cause> {
        if response.status() != StatusCode::SERVICE_UNAVAILABLE {
            return None;
        }
        // A body can be read only once, so a copy takes its place.
        let body = std::mem::replace(response.body_mut(), Body::empty());
        let body = axum::body::to_bytes(body, MAX_PROBLEM_LEN)
            .await
            .unwrap_or_default();
        let problem: serde_json::Value = serde_json::from_slice(&body).unwrap_or_default();
        *response.body_mut() = body.into();
        TEMPORARY_CAUSES
            .into_iter()
            .find(|cause| problem["type"] == serde_json::json!(cause))
    }

    async fn serve_here(&self) -> Response {
        let request = Request::from_parts(self.parts.clone(), self.body.clone().into());
        self.next.clone().run(request).await
    }

    /// The caller's credential stays here. The peer token says who it was.
    async fn send_to(&self, target: &NodeName) -> anyhow::Result<Response> {
        let Parts {
            method,
            uri,
            headers,
            extensions,
            ..
        } = &self.parts;
        let path = uri.path_and_query().map_or("/", |path| path.as_str());
        let peers = &self.node.peers;
        let caller = extensions.get::<Actor>();
        let request = peers.request(target, method.clone(), path, self.body.clone(), caller)?;
        let request = request.headers(end_to_end(headers));
        let answer = async {
            let response = request.send().await?;
            let head = (response.status(), end_to_end(response.headers()));
            Ok((head, response.bytes().await?))
        };
        let ((status, headers), body) = answer.await.map_err(|e| anyhow::anyhow!(describe(e)))?;
        anyhow::ensure!(
            status != StatusCode::UNAUTHORIZED,
            "it refuses our token; are the clocks right?"
        );
        anyhow::ensure!(
            status != StatusCode::BAD_GATEWAY,
            "it is not running, or waits for etcd"
        );
        let mut response = Response::new(Body::from(body));
        *response.status_mut() = status;
        *response.headers_mut() = headers;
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
