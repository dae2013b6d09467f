//! What the API answers while a node that has just started waits for etcd.
//!
//! The other nodes keep serving only if this one answers their queries, and a floating address
//! stays only while `/readyz` passes. So a node listens before it has read the store.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use hyper::service::Service as _;
use hyper_util::service::TowerToHyperService;
use tokio::runtime::Runtime;
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use super::{Listener, peer};
use crate::cluster::{Node, PEER_HEADER, routes};
use crate::problem::Cause;
use crate::telemetry::Metrics;

/// For this long after the start, requests wait for the whole API.
const REQUEST_WAIT: Duration = Duration::from_secs(4);
const PROBE_WAIT: Duration = Duration::from_millis(500);
const PROBES: [&str; 3] = ["/healthz", "/readyz", "/metrics"];

/// Where requests come in, from when the API's socket is bound.
pub struct Entrance(Stage);

enum Stage {
    /// A single node lets them wait in the socket's backlog.
    Backlog(Listener),
    Lobby(Arc<Lobby>),
}

impl Entrance {
    /// With a `node`, requests are taken from now on.
    pub fn new(
        listener: Listener,
        node: Option<Arc<Node>>,
        metrics: Arc<Metrics>,
        runtime: &Runtime,
    ) -> Self {
        let Some(node) = node else {
            return Self(Stage::Backlog(listener));
        };
        let lobby = Arc::new(Lobby {
            node,
            metrics,
            api: watch::Sender::default(),
            opened: Instant::now(),
        });
        let router = Router::new().fallback(answer).with_state(lobby.clone());
        runtime.spawn(listener.serve(router));
        Self(Stage::Lobby(lobby))
    }

    /// Has `api` answer all requests from now on.
    pub fn serve(self, api: Router, runtime: &Runtime) {
        match self.0 {
            Stage::Backlog(listener) => drop(runtime.spawn(listener.serve(api))),
            Stage::Lobby(lobby) => drop(lobby.api.send_replace(Some(api))),
        }
    }
}

/// Takes a node's requests from its start, and hands them to the whole API once there is one.
struct Lobby {
    node: Arc<Node>,
    metrics: Arc<Metrics>,
    api: watch::Sender<Option<Router>>,
    opened: Instant,
}

impl Lobby {
    /// The router for `path`, or `None` while etcd does not answer.
    async fn router_for(&self, path: &str) -> Option<Router> {
        let mut api = self.api.subscribe();
        if path == routes::QUORUM && api.borrow().is_none() {
            return Some(peer::quorum_router(Some(self.node.clone())));
        }
        let wait = if PROBES.contains(&path) {
            PROBE_WAIT
        } else {
            REQUEST_WAIT
        };
        let handed_over = api.wait_for(Option::is_some);
        let is_late = timeout_at(self.opened + wait, handed_over).await.is_err();
        if is_late && self.node.quorum.check_reachable().is_err() {
            return None;
        }
        api.wait_for(Option::is_some).await.ok()?.clone()
    }
}

async fn answer(State(lobby): State<Arc<Lobby>>, request: Request) -> Response {
    let path = request.uri().path().to_owned();
    if let Some(router) = lobby.router_for(&path).await {
        let Ok(response) = TowerToHyperService::new(router).call(request).await;
        return response;
    }
    let is_serving = lobby.node.fence.is_serving();
    match path.as_str() {
        "/healthz" => "ok\n".into_response(),
        "/readyz" if is_serving => "ready\n".into_response(),
        "/metrics" => {
            lobby.metrics.cluster_fenced.set(u8::from(!is_serving));
            lobby.metrics.render().into_response()
        }
        // The other node then answers a read from what it knows.
        _ if request.headers().contains_key(PEER_HEADER) => StatusCode::BAD_GATEWAY.into_response(),
        _ => Cause::NoQuorum
            .because("this sidecar has just started, and waits for a quorum of etcd; see its log")
            .into_response(),
    }
}
