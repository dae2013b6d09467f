//! What an operator asks: health, metrics, the cluster's nodes, a backup, and draining.

use std::net::IpAddr;
use std::time::Duration;

use mcx_link::{Load, RelayInfo, Reply, Request};
use serde::Serialize;
use utoipa::ToSchema;

use super::Service;
use super::servers::HealthReport;
use crate::model::NodeName;
use crate::plan::View;
use crate::problem::{Cause, Problem};
use crate::relay::RelayState;
use crate::store::Backup;
use crate::time::{seconds_until, wall_clock};
use crate::trouble::TroubleReport;

/// A scrape does not wait longer for a busy engine, and then has the gauges of the last one.
const MEASURE_TIMEOUT: Duration = Duration::from_secs(2);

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
    /// Pre-established sessions.
    sessions: usize,
    /// Tombstones included.
    keys: usize,
    groups: usize,
    /// What needs an operator's attention now.
    troubles: Vec<TroubleReport>,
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

/// The state of the link, the outside servers and the store.
pub async fn status(service: &Service) -> Result<Status, Problem> {
    let mut relay = RelayStatus::default();
    match (
        service.engine.ask_relay(Request::Load).await,
        service.engine.relay(),
    ) {
        (Ok(Reply::Load(load)), RelayState::Ready(connection)) => {
            relay.connected = true;
            relay.info = connection.info().cloned();
            relay.load = Some(load);
        }
        (answer, _) => relay.detail = answer.err().map(|problem| problem.to_string()),
    }
    let [kms, token] = [&service.servers.kms_health, &service.servers.token_health]
        .map(|health| health.as_ref().map(|health| health.report()));
    let troubles = service.metrics.troubles.current();
    let read = move |View { state, .. }: View| {
        Ok(Status {
            version: env!("CARGO_PKG_VERSION"),
            relay,
            kms,
            token,
            calls: state.calls().len() - state.session_count(),
            sessions: state.session_count(),
            keys: state.keys().count(),
            groups: state.groups().len(),
            troubles,
        })
    };
    service.engine.read(read).await
}

/// Has the relay refuse new calls, and exit once the running ones have ended.
pub async fn drain(service: &Service) -> Result<(), Problem> {
    service.engine.command_relay(Request::Drain).await.map(drop)
}

/// Brings the gauges up to date, and gives all metrics in Prometheus's text format.
pub async fn metrics(service: &Service) -> String {
    let metrics = &service.metrics;
    let gauges = service.metrics.clone();
    let measured = service.engine.read(move |view| {
        gauges.measure_state(view);
        Ok(())
    });
    drop(tokio::time::timeout(MEASURE_TIMEOUT, measured).await);
    let identity_seconds = seconds_until(service.identities().expiry(), wall_clock());
    metrics.identity_seconds.set(identity_seconds);
    metrics.mikey_waiting.set(service.pool.admitted() as f64);
    if let Some(node) = &service.node {
        metrics
            .cluster_nodes
            .set(node.roster.borrow().live().count() as f64);
        metrics
            .cluster_quorum_lost
            .set(u8::from(node.quorum.check_reachable().is_err()));
        metrics
            .cluster_fenced
            .set(u8::from(!node.fence.is_serving()));
    }
    metrics.event_readers.set(service.history.readers() as f64);
    metrics.render()
}

/// Fails if the engine is stuck.
pub async fn check_alive(service: &Service) -> Result<(), Problem> {
    if service.engine.is_alive().await {
        Ok(())
    } else {
        Err(Cause::Busy.because("the engine does not answer"))
    }
}

/// Fails unless the relay is connected, reconciled and allowed to send, floor messages too.
pub fn check_ready(service: &Service) -> Result<(), Problem> {
    match service.engine.relay() {
        RelayState::Ready(_)
            if service
                .node
                .as_ref()
                .is_some_and(|node| !node.fence.is_serving()) =>
        {
            Err(Cause::RelayAway.because("it is fenced; see /v1/cluster"))
        }
        RelayState::Ready(relay) if relay.troubles().keys_without_indexes > 0 => {
            Err(Cause::Store.because("floor control lacks SRTCP indexes; see /v1/status"))
        }
        RelayState::Ready(_) => Ok(()),
        RelayState::Away(_) => Err(Cause::RelayAway.because("see /v1/status for the cause")),
    }
}

/// The store's records as of one moment, still sealed.
pub async fn backup(service: &Service) -> Result<Backup, Problem> {
    let failed = |error| Cause::Store.because(format_args!("cannot read the store: {error:#}"));
    if let Some(node) = &service.node {
        node.quorum.check_reachable()?;
        return node.store.backup().await.map_err(failed);
    }
    let backup = service.engine.with_store(move |store| {
        let store = store.expect("only a node of a cluster has no store of its own");
        store.backup().map_err(failed)
    });
    backup.await
}

#[derive(Serialize, ToSchema)]
pub struct Cluster {
    /// The node that answers.
    #[schema(value_type = String)]
    node: NodeName,
    /// It reaches a quorum of etcd. If not, `nodes` is what it last saw.
    quorum: bool,
    /// Its relay may send.
    serving: bool,
    nodes: Vec<Member>,
}

#[derive(Serialize, ToSchema)]
struct Member {
    #[schema(value_type = String)]
    name: NodeName,
    /// Its lease lasts.
    live: bool,
    url: String,
    version: String,
    #[schema(value_type = Vec<String>)]
    advertised: Vec<IpAddr>,
    /// The address that it advertises is now on another node.
    standby: bool,
    /// As in `/v1/status`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Object>)]
    load: Option<Load>,
}

/// The nodes of the cluster, with their loads.
pub fn cluster(service: &Service) -> Result<Cluster, Problem> {
    let node = service.require_node()?;
    let roster = node.roster.borrow().clone();
    let nodes = roster.all().map(|(name, member)| Member {
        name: name.clone(),
        live: member.live,
        url: member.heartbeat.url.clone(),
        version: member.heartbeat.version.clone(),
        advertised: member.heartbeat.advertised.clone(),
        standby: member.live && roster.is_standby(member),
        load: if member.live {
            member.heartbeat.load
        } else {
            None
        },
    });
    Ok(Cluster {
        node: node.name.clone(),
        quorum: node.quorum.check_reachable().is_ok(),
        serving: node.fence.is_serving(),
        nodes: nodes.collect(),
    })
}
