//! Health, metrics and draining.

use std::time::Duration;

use axum::Json;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use mcx_link::{Load, RelayInfo, Reply, Request};
use serde::Serialize;
use utoipa::ToSchema;

use super::Shared;
use crate::engine::Relay;
use crate::identity::HealthReport;
use crate::plan::View;
use crate::problem::{Cause, Problem};
use crate::telemetry::seconds_until;
use crate::time::wall_clock;

/// A scrape does not wait longer for a busy engine, and then has the gauges of the last one.
const SURVEY_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Serialize, ToSchema)]
pub struct Status {
    version: &'static str,
    relay: RelayStatus,
    /// Present if a KMS is set.
    #[serde(skip_serializing_if = "Option::is_none")]
    kms: Option<HealthReport>,
    /// Present if the sidecar gets an access token of its own.
    #[serde(skip_serializing_if = "Option::is_none")]
    token: Option<HealthReport>,
    calls: usize,
    /// Tombstones included.
    keys: usize,
    groups: usize,
}

#[derive(Default, Serialize, ToSchema)]
struct RelayStatus {
    connected: bool,
    /// Why not.
    #[serde(skip_serializing_if = "Option::is_none")]
    detail: Option<String>,
    /// `advertised`, `io` and `workers`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Object>)]
    info: Option<RelayInfo>,
    /// `calls`, `legs`, `free_calls`, `busy` and `draining`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Object>)]
    load: Option<Load>,
}

/// Show the link to the relay, and the relay's load.
#[utoipa::path(get, path = "/v1/status", tag = "operation",
    responses((status = 200, description = "The status", body = Status)))]
pub async fn get_status(app: Shared) -> Result<Json<Status>, Problem> {
    let mut relay = RelayStatus::default();
    match (
        app.engine.ask_relay(Request::Load).await,
        app.engine.relay(),
    ) {
        (Ok(Reply::Load(load)), Relay::Ready(connection)) => {
            relay.connected = true;
            relay.info = connection.info().cloned();
            relay.load = Some(load);
        }
        (answer, _) => relay.detail = answer.err().map(|problem| problem.to_string()),
    }
    let [kms, token] = [&app.servers.kms_health, &app.servers.token_health]
        .map(|health| health.as_ref().map(|health| health.report()));
    let read = move |View { state, .. }: View| {
        Ok(Json(Status {
            version: env!("CARGO_PKG_VERSION"),
            relay,
            kms,
            token,
            calls: state.calls().len(),
            keys: state.keys().count(),
            groups: state.groups().len(),
        }))
    };
    app.engine.read(read).await
}

/// Have the relay refuse new calls, and exit once the running ones have ended.
#[utoipa::path(post, path = "/v1/drain", tag = "operation",
    responses((status = 204, description = "It is draining")))]
pub async fn drain(app: Shared) -> Result<StatusCode, Problem> {
    app.engine.order_relay(Request::Drain).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Prometheus metrics.
#[utoipa::path(get, path = "/metrics", tag = "operation", security(()),
    responses((status = 200, description = "The metrics", body = String)))]
pub async fn metrics(app: Shared) -> impl IntoResponse {
    let (metrics, surveyor) = (&app.metrics, app.metrics.clone());
    let survey = app.engine.read(move |view| {
        surveyor.survey(view);
        Ok(())
    });
    drop(tokio::time::timeout(SURVEY_TIMEOUT, survey).await);
    let identity_seconds = seconds_until(app.identities().expiry(), wall_clock());
    metrics.identity_seconds.set(identity_seconds);
    metrics.mikey_waiting.set(app.pool.admitted() as f64);
    if let Some(node) = &app.node {
        metrics
            .cluster_nodes
            .set(node.roster.borrow().live().count() as f64);
        metrics
            .cluster_quorum_lost
            .set(u8::from(node.quorum().is_err()));
        metrics.cluster_fenced.set(u8::from(!node.is_serving()));
    }
    metrics.event_readers.set(app.history.readers() as f64);
    let text = [(header::CONTENT_TYPE, "text/plain; version=0.0.4")];
    (text, metrics.render())
}

/// Whether the sidecar works, with or without a relay.
#[utoipa::path(get, path = "/healthz", tag = "operation", security(()),
    responses((status = 200, description = "It does", body = String)))]
pub async fn healthz(app: Shared) -> Result<&'static str, Problem> {
    let stuck = || Cause::Busy.because("the engine does not answer");
    app.engine
        .is_alive()
        .await
        .then_some("ok\n")
        .ok_or_else(stuck)
}

/// Whether the relay is connected and reconciled.
#[utoipa::path(get, path = "/readyz", tag = "operation", security(()),
    responses((status = 200, description = "It is", body = String)))]
pub async fn readyz(app: Shared) -> Result<&'static str, Problem> {
    match app.engine.relay() {
        Relay::Ready(_) if app.node.as_ref().is_some_and(|node| !node.is_serving()) => {
            Err(Cause::RelayAway.because("it is fenced; see /v1/cluster"))
        }
        Relay::Ready(_) => Ok("ready\n"),
        Relay::Away(_) => Err(Cause::RelayAway.because("see /v1/status for the cause")),
    }
}
