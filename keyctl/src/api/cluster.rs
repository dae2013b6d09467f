//! `/v1/cluster`.

use std::net::IpAddr;
use std::sync::Arc;

use axum::Json;
use mcx_link::Load;
use serde::Serialize;
use utoipa::ToSchema;

use super::{App, Shared};
use crate::cluster::Node;
use crate::model::NodeName;
use crate::problem::{Cause, Problem};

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

/// Show the nodes of the cluster, with their loads.
#[utoipa::path(get, path = "/v1/cluster", tag = "operation",
    responses((status = 200, description = "The nodes", body = Cluster)))]
pub async fn get_cluster(app: Shared) -> Result<Json<Cluster>, Problem> {
    let node = node(&app)?;
    let roster = node.roster.borrow().clone();
    let nodes = roster.all().map(|(name, member)| Member {
        name: name.clone(),
        live: member.live,
        url: member.pulse.url.clone(),
        version: member.pulse.version.clone(),
        advertised: member.pulse.advertised.clone(),
        standby: member.live && roster.is_standby(member),
        load: member.pulse.load.filter(|_| member.live),
    });
    Ok(Json(Cluster {
        node: node.name.clone(),
        quorum: node.quorum().is_ok(),
        serving: node.is_serving(),
        nodes: nodes.collect(),
    }))
}

pub(super) fn node(app: &App) -> Result<&Arc<Node>, Problem> {
    let single = || Cause::NotFound.because("this sidecar is not in a cluster");
    app.node.as_ref().ok_or_else(single)
}
