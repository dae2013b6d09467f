//! Accepts connections, with TLS if it is configured.

use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use axum::Router;
use axum::extract::Request;
use axum::http::header;
use axum::middleware::{self, Next};
use axum::response::IntoResponse;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, watch};
use tokio_rustls::TlsAcceptor;

use crate::files;
use crate::problem::Cause;
use crate::settings::{self, Settings};
use crate::tls::tls_provider;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// Also ends idle connections, so it is longer than clients' pools keep theirs.
const HEAD_TIMEOUT: Duration = Duration::from_secs(120);
const REFUSAL_TIMEOUT: Duration = Duration::from_secs(5);
const SPARE_PLACES: usize = 256;
const MAX_HEAD_LEN: usize = 64 << 10;
const MAX_PEM_LEN: usize = 1 << 20;

/// The certificate and key that new connections are served with, if the API has TLS.
#[derive(Clone)]
pub struct Certificate(watch::Sender<Option<TlsAcceptor>>);

impl Certificate {
    pub fn read(api: &settings::Api) -> anyhow::Result<Self> {
        let files = (api.tls_certificate_file.as_ref()).zip(api.tls_key_file.as_ref());
        let tls = files.map(|(chain, key)| acceptor(chain, key)).transpose()?;
        Ok(Self(watch::Sender::new(tls)))
    }

    /// Makes this certificate, and its clones, the same as `new`. Open connections go on.
    pub fn replace(&self, new: &Self) {
        self.0.send_replace(new.0.borrow().clone());
    }
}

/// The API's listening socket, with or without TLS.
pub struct Listener {
    socket: TcpListener,
    certificate: Certificate,
    places: Arc<Semaphore>,
    spare_places: Arc<Semaphore>,
}

impl Listener {
    pub async fn bind(Settings { api, limits, .. }: &Settings) -> anyhow::Result<Self> {
        let certificate = Certificate::read(api)?;
        let socket = TcpListener::bind(api.listen).await;
        Ok(Self {
            socket: socket.with_context(|| format!("api.listen: cannot use {}", api.listen))?,
            certificate,
            places: Arc::new(Semaphore::new(limits.connections)),
            spare_places: Arc::new(Semaphore::new(SPARE_PLACES)),
        })
    }

    pub fn certificate(&self) -> Certificate {
        self.certificate.clone()
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    pub async fn serve(self, router: Router) {
        let refusing = router.clone().layer(middleware::from_fn(refuse));
        loop {
            match self.socket.accept().await {
                Ok((stream, peer)) => self.admit(stream, peer, &router, &refusing),
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(Duration::from_millis(500)).await;
                }
            }
        }
    }

    /// A connection beyond the limit gets one brief answer, or if too many do, none.
    fn admit(&self, stream: TcpStream, peer: SocketAddr, router: &Router, refusing: &Router) {
        let take = |places: &Arc<Semaphore>| places.clone().try_acquire_owned().ok();
        let (place, router, time) = match take(&self.places) {
            Some(place) => (place, router, Duration::MAX),
            None => match take(&self.spare_places) {
                Some(place) => (place, refusing, REFUSAL_TIMEOUT),
                None => return,
            },
        };
        let tls = self.certificate.0.borrow().clone();
        let connection = connect(stream, peer, tls, router.clone());
        tokio::spawn(async move {
            if let Ok(Err(error)) = tokio::time::timeout(time, connection).await {
                tracing::debug!(%peer, %error, "a connection failed");
            }
            drop(place);
        });
    }
}

/// Probes are still answered: a sidecar that is busy is not one to restart.
async fn refuse(request: Request, next: Next) -> impl IntoResponse {
    let response = match request.uri().path() {
        "/healthz" | "/readyz" | "/metrics" => next.run(request).await,
        _ => Cause::Limit
            .because("the setting limits.connections allows no more connections")
            .into_response(),
    };
    ([(header::CONNECTION, "close")], response)
}

async fn connect(
    stream: TcpStream,
    peer: SocketAddr,
    tls: Option<TlsAcceptor>,
    router: Router,
) -> anyhow::Result<()> {
    stream.set_nodelay(true)?;
    // Finds a reader of events whose host has gone.
    rustix::net::sockopt::set_socket_keepalive(&stream, true)?;
    match tls {
        Some(tls) => {
            let stream = tokio::time::timeout(HANDSHAKE_TIMEOUT, tls.accept(stream)).await??;
            converse(stream, peer, router).await
        }
        None => converse(stream, peer, router).await,
    }
}

async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    peer: SocketAddr,
    router: Router,
) -> anyhow::Result<()> {
    let router = TowerToHyperService::new(router);
    let service = service_fn(move |mut request: hyper::Request<_>| {
        request.extensions_mut().insert(peer);
        router.call(request)
    });
    let connection = hyper::server::conn::http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HEAD_TIMEOUT)
        .max_buf_size(MAX_HEAD_LEN)
        .serve_connection(TokioIo::new(stream), service);
    Ok(connection.await?)
}

fn acceptor(chain_file: &Path, key_file: &Path) -> anyhow::Result<TlsAcceptor> {
    let chain = files::read_text(chain_file, MAX_PEM_LEN)?;
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(chain.as_bytes()).collect();
    let chain = chain.unwrap_or_default();
    let chain_name = chain_file.display();
    let key_name = key_file.display();
    ensure!(!chain.is_empty(), "{chain_name} holds no PEM certificate");
    let key = PrivateKeyDer::from_pem_slice(files::read_secret(key_file)?.as_bytes())
        .map_err(|_| anyhow!("{key_name} holds no unencrypted PEM private key"))?;
    let provider = Arc::new(tls_provider());
    let config = rustls::ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(chain, key)
        .with_context(|| format!("cannot use {chain_name} with {key_name}"))?;
    Ok(TlsAcceptor::from(Arc::new(config)))
}
