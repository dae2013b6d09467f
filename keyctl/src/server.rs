//! Starts and stops the sidecar.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, bail};
use sd_notify::NotifyState;
use tokio::runtime::Runtime;
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::api::{self, Credentials, Entrance, Listener, Token};
use crate::cluster::Node;
use crate::engine::{Engine, Handle};
use crate::identity::Identities;
use crate::service::{Service, status};
use crate::settings::Settings;
use crate::telemetry::Metrics;

const WATCHDOG_INTERVAL: Duration = Duration::from_secs(1);
/// A node that cannot start has failed by then, unless it waits for etcd.
const FIRST_WAIT_FOR_ETCD: Duration = Duration::from_secs(10);

/// A running sidecar, on threads of its own. Dropping it stops it and closes the store.
pub struct Server {
    address: SocketAddr,
    engine: Handle,
    engine_thread: Option<JoinHandle<()>>,
    runtime: Runtime,
}

impl Server {
    /// Starts from a settings file, and returns once the API is listening.
    pub fn start(config: &Path) -> anyhow::Result<Self> {
        let settings = Arc::new(Settings::load(config)?);
        let identities = Identities::load(&settings)?;
        let token = Token::load(&settings.api.token_file)?;
        let runtime = Runtime::new().context("cannot start threads")?;
        // Caught from now on, since it would otherwise end a sidecar that is still starting.
        let hangup = runtime.block_on(async { signal(SignalKind::hangup()) })?;
        let listener = runtime.block_on(Listener::bind(&settings))?;
        let address = listener.address()?;
        let credentials = Credentials::of(&listener, &token);
        let metrics = Arc::new(Metrics::new()?);
        let node =
            |cluster| runtime.block_on(Node::new(&settings, cluster, address, metrics.clone()));
        let node = settings.cluster.as_ref().map(node).transpose()?;
        let entrance = Entrance::new(listener, node.clone(), metrics.clone(), &runtime);
        if let Some(node) = &node {
            runtime.block_on(open_node(node, &settings))?;
        }
        let threads = runtime.handle().clone();
        let engine = Engine::start(settings.clone(), metrics.clone(), threads, node.clone())?;
        if let Some(node) = &node {
            runtime.block_on(async { node.start(&settings, &engine.history) });
        }
        // From here on, a failure must stop the engine.
        let server = Self {
            address,
            engine: engine.handle.clone(),
            engine_thread: Some(engine.thread),
            runtime,
        };
        let runtime = &server.runtime;
        let service = Service::start(
            settings.clone(),
            identities,
            engine.handle,
            engine.history,
            node.clone(),
            metrics,
        );
        let service = runtime
            .block_on(service)
            .with_context(|| config.display().to_string())?;
        let service = Arc::new(service);
        entrance.serve(api::router(service.clone(), token), runtime);
        runtime.spawn(reload_on(hangup, credentials, node, settings));
        runtime.spawn(feed_watchdog(service));
        tracing::info!(%address, "the API is listening");
        Ok(server)
    }

    /// Where the API listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Serves until SIGINT or SIGTERM. Whatever was acknowledged is stored, so nothing is drained.
    pub fn run(self) -> anyhow::Result<()> {
        self.runtime.block_on(async {
            let mut interrupt = signal(SignalKind::interrupt())?;
            let mut terminate = signal(SignalKind::terminate())?;
            drop(sd_notify::notify(&[NotifyState::Ready]));
            tokio::select! {
                _ = interrupt.recv() => Ok(()),
                _ = terminate.recv() => Ok(()),
                () = self.engine.stopped() => bail!("the engine failed"),
            }
        })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // The engine waits on the runtime's sockets and timers, so it must end first.
        self.engine.stop();
        drop(self.engine_thread.take().map(JoinHandle::join));
    }
}

/// A node may wait for etcd for any time. Its relay depends on it meanwhile, so systemd is told
/// that it has started.
async fn open_node(node: &Arc<Node>, settings: &Settings) -> anyhow::Result<()> {
    let mut opening = std::pin::pin!(node.open(settings));
    let mut pause = FIRST_WAIT_FOR_ETCD;
    loop {
        if let Ok(opened) = tokio::time::timeout(pause, &mut opening).await {
            return opened;
        }
        drop(sd_notify::notify(&[
            NotifyState::Ready,
            NotifyState::Watchdog,
        ]));
        pause = WATCHDOG_INTERVAL;
    }
}

/// Reads the token and the certificates again at each signal. The settings stay as they are.
async fn reload_on(
    mut signal: Signal,
    credentials: Credentials,
    node: Option<Arc<Node>>,
    settings: Arc<Settings>,
) {
    while signal.recv().await.is_some() {
        match credentials.reload(&settings.api) {
            Ok(()) => tracing::info!("reloaded the token and the API's certificate"),
            Err(error) => tracing::error!("kept the token and the API's certificate: {error:#}"),
        }
        match node
            .as_ref()
            .map(|node| node.reload_certificates(&settings))
        {
            Some(Ok(())) => tracing::info!("reloaded the cluster's certificates"),
            Some(Err(error)) => tracing::error!("kept the cluster's certificates: {error:#}"),
            None => {}
        }
    }
}

/// Feeds systemd's watchdog for as long as the engine answers.
async fn feed_watchdog(service: Arc<Service>) {
    loop {
        tokio::time::sleep(WATCHDOG_INTERVAL).await;
        service.metrics.tidy();
        if status::check_alive(&service).await.is_ok() {
            drop(sd_notify::notify(&[NotifyState::Watchdog]));
        }
    }
}
