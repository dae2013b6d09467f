//! The sidecar's use cases, one function for each, free of HTTP.
//!
//! A use case does its slow work, such as opening a MIKEY message, on the caller's task. It then
//! hands the engine a plan, and builds what the caller is shown once that plan is in force.

pub mod calls;
mod diagnosis;
pub mod documents;
pub mod groups;
mod invitations;
pub mod issue;
pub mod keys;
pub mod log;
pub mod mikey;
pub mod oidc;
mod page;
pub mod routing;
pub mod sdp;
mod search;
mod servers;
pub mod sessions;
pub mod status;
pub mod views;
pub mod xml;

use std::sync::Arc;

use tokio::sync::watch;

use self::invitations::Invitations;
use self::servers::Servers;
use crate::cluster::Node;
use crate::engine::Handle;
use crate::events::History;
use crate::identity::{Identities, Pool};
use crate::plan::Put;
use crate::problem::{Cause, Problem};
use crate::settings::Settings;
use crate::telemetry::Metrics;

/// What all use cases share. Only they can reach the engine.
pub struct Service {
    settings: Arc<Settings>,
    engine: Handle,
    /// Can be replaced at any time. Work that has begun keeps the one that it took.
    identities: watch::Sender<Arc<Identities>>,
    invitations: Invitations,
    pub history: History,
    /// Present in a cluster.
    pub node: Option<Arc<Node>>,
    pub metrics: Arc<Metrics>,
    pub pool: Pool,
    pub servers: Servers,
}

/// The outcome of a request that makes something, or finds it there.
pub struct Stored<T> {
    pub put: Put,
    /// What the caller is shown of it.
    pub shown: T,
}

impl Service {
    /// Also starts the tasks that keep in touch with the KMS and the OpenID server.
    pub async fn start(
        settings: Arc<Settings>,
        identities: Identities,
        engine: Handle,
        history: History,
        node: Option<Arc<Node>>,
        metrics: Arc<Metrics>,
    ) -> Result<Self, mcx_identity::Error> {
        let identities = watch::Sender::new(Arc::new(identities));
        Ok(Self {
            servers: Servers::start(&settings, &engine, &metrics, &identities).await?,
            pool: Pool::new(settings.limits.mikey_queue),
            settings,
            engine,
            identities,
            invitations: Invitations::default(),
            history,
            node,
            metrics,
        })
    }

    /// This node, for a request that makes sense only in a cluster.
    pub fn require_node(&self) -> Result<&Arc<Node>, Problem> {
        let single = || Cause::NotFound.because("this sidecar is not in a cluster");
        self.node.as_ref().ok_or_else(single)
    }

    fn identities(&self) -> Arc<Identities> {
        self.identities.borrow().clone()
    }
}
