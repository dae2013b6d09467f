//! HTTP, as spoken to etcd and to other nodes.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};
use reqwest::{Certificate, Client, Identity, Response};
use zeroize::Zeroizing;

use crate::api::tls_provider;
use crate::files;

const MAX_PEM_LEN: usize = 1 << 20;
/// etcd sends up to 1,000 revisions in one line.
const MAX_LINE_LEN: usize = 1 << 30;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// Trusts the certificates in `roots`, or those of the system if there are none. `identity` is
/// the files of a client certificate and its key.
pub fn http_client<'a>(
    tls: bool,
    roots: impl Iterator<Item = &'a PathBuf>,
    identity: Option<(&PathBuf, &PathBuf)>,
) -> anyhow::Result<Client> {
    let mut trusted = Vec::new();
    for file in roots {
        let pem = files::read_text(file, MAX_PEM_LEN)?;
        let bundle = Certificate::from_pem_bundle(pem.as_bytes()).unwrap_or_default();
        ensure!(
            !bundle.is_empty(),
            "{} holds no PEM certificate",
            file.display()
        );
        trusted.extend(bundle);
    }
    drop(tls_provider().install_default());
    let mut builder = Client::builder()
        .no_proxy()
        .redirect(reqwest::redirect::Policy::none())
        .connect_timeout(CONNECT_TIMEOUT);
    if !tls || !trusted.is_empty() {
        builder = builder.tls_certs_only(trusted);
    }
    if let Some((certificate, key)) = identity {
        let (chain, secret) = (
            files::read_text(certificate, MAX_PEM_LEN)?,
            files::read_secret(key)?,
        );
        let pem = Zeroizing::new([chain.as_str(), secret.as_str()].join("\n"));
        let cannot = || {
            format!(
                "cannot use {} with {}",
                certificate.display(),
                key.display()
            )
        };
        builder = builder.identity(Identity::from_pem(pem.as_bytes()).with_context(cannot)?);
    }
    Ok(builder.build()?)
}

/// Who could not be reached, and the first cause.
pub fn describe(error: reqwest::Error) -> String {
    let origin = error.url().map(|url| url.origin().ascii_serialization());
    let cause = anyhow::Error::from(error).root_cause().to_string();
    origin.map_or(cause.clone(), |origin| format!("{origin}: {cause}"))
}

/// The lines of an endless reply.
pub struct Lines {
    response: Response,
    silence: Duration,
    buffer: Vec<u8>,
    /// Where the next line begins, and how far it is known not to end.
    start: usize,
    searched: usize,
}

impl Lines {
    /// Nothing for the time of `silence` is an error.
    pub fn new(response: Response, silence: Duration) -> Self {
        Self {
            response,
            silence,
            buffer: Vec::new(),
            start: 0,
            searched: 0,
        }
    }

    pub async fn next(&mut self) -> anyhow::Result<Vec<u8>> {
        loop {
            let unsearched = &self.buffer[self.searched..];
            if let Some(at) = unsearched.iter().position(|byte| *byte == b'\n') {
                let line = self.buffer[self.start..self.searched + at].to_vec();
                self.searched += at + 1;
                self.start = self.searched;
                return Ok(line);
            }
            self.buffer.drain(..std::mem::take(&mut self.start));
            self.searched = self.buffer.len();
            ensure!(self.searched <= MAX_LINE_LEN, "a line is too long");
            let chunk = tokio::time::timeout(self.silence, self.response.chunk()).await;
            let chunk = chunk.context("it fell silent")??;
            self.buffer
                .extend_from_slice(&chunk.context("it was closed")?);
        }
    }
}
