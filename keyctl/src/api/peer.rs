//! What the nodes of a cluster ask of each other.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::Request;
use axum::middleware::{self, Next};
use axum::response::Response;
use axum::routing::post;
use axum::{Extension, Json, Router};
use futures_util::future::join_all;
use futures_util::stream;
use mcx_link::{CallId, CallStatus};
use serde::de::DeserializeOwned;
use tokio::time::timeout;

use super::cluster::node;
use super::{App, Shared, calls};
use crate::cluster::{Node, Opinion, PEER_HEADER, Question, routes};
use crate::events::Reader;
use crate::model::NodeName;
use crate::problem::{Cause, Problem};

const INSPECT_WAIT: Duration = Duration::from_secs(3);
const EVENTS_HEARTBEAT: Duration = Duration::from_secs(1);

/// The caller in whose name another node sends this request, if one does.
pub fn vouched<T: DeserializeOwned>(app: &App, request: &Request) -> Option<Result<T, Problem>> {
    let (node, pass) = app.node.as_ref().zip(request.headers().get(PEER_HEADER))?;
    Some(node.admit(pass.as_bytes(), request.method(), request.uri().path()))
}

/// What the calls' relays know of them, without legs. Each call comes with its node.
pub async fn statuses(
    app: &App,
    calls: Vec<(CallId, Option<NodeName>)>,
) -> HashMap<CallId, CallStatus> {
    let mut by_node = HashMap::<_, Vec<_>>::new();
    for (id, node) in calls {
        by_node.entry(node).or_default().push(id);
    }
    let ask = async |(owner, ids): (Option<NodeName>, Vec<CallId>)| match (&app.node, owner) {
        (Some(node), Some(owner)) if owner != node.name => {
            let asked = timeout(INSPECT_WAIT, node.ask(&owner, routes::INSPECT, &ids));
            asked.await.ok().and_then(Result::ok).unwrap_or_default()
        }
        _ => own_statuses(app, ids).await,
    };
    let answers = join_all(Vec::from_iter(by_node.into_iter().map(ask))).await;
    answers.into_iter().flatten().collect()
}

async fn own_statuses(app: &App, ids: Vec<CallId>) -> Vec<(CallId, CallStatus)> {
    let asked = ids
        .iter()
        .map(|id| calls::inspect(app, id.clone(), Some(Vec::new())));
    let statuses = join_all(Vec::from_iter(asked)).await;
    let both = ids.into_iter().zip(statuses);
    both.filter_map(|(id, status)| Some((id, status.ok()?)))
        .collect()
}

pub fn router(app: &Arc<App>) -> Router<Arc<App>> {
    Router::new()
        .route(routes::OPINION, post(opinion))
        .route(routes::ENFORCED, post(enforced))
        .route(routes::INSPECT, post(inspect))
        .route(routes::EVENTS, post(events))
        .route_layer(middleware::from_fn_with_state(app.clone(), only_nodes))
}

async fn only_nodes(app: Shared, mut request: Request, next: Next) -> Result<Response, Problem> {
    let stranger = || Err(Cause::Unauthorized.because("this route is for nodes of a cluster"));
    vouched::<()>(&app, &request).unwrap_or_else(stranger)?;
    request.extensions_mut().insert(node(&app)?.clone());
    Ok(next.run(request).await)
}

async fn opinion(node: Extension<Arc<Node>>, Json(question): Json<Question>) -> Json<Opinion> {
    Json(node.opinion(question))
}

async fn enforced(node: Extension<Arc<Node>>, Json(revision): Json<u64>) -> Json<()> {
    node.enforced(revision).await;
    Json(())
}

async fn inspect(app: Shared, Json(ids): Json<Vec<CallId>>) -> Json<Vec<(CallId, CallStatus)>> {
    Json(own_statuses(&app, ids).await)
}

async fn events(app: Shared, Json(last): Json<u64>) -> Body {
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
    Body::from_stream(stream::unfold(app.history.own_reader(last), read))
}
