//! The `[cluster]` settings, and those of `[store]` that go with them.

use std::net::{SocketAddr, UdpSocket};
use std::path::PathBuf;

use anyhow::{Context, ensure};
use reqwest::Url;
use serde::Deserialize;

use super::{Api, Store};
use crate::model::NodeName;

/// `[cluster]`: this sidecar as a node.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Cluster {
    pub node: NodeName,
    pub url: Option<String>,
    pub ca_file: Option<PathBuf>,
    #[serde(default = "default_lease")]
    pub lease_s: u32,
    #[serde(default)]
    pub serve_alone: bool,
    #[serde(default = "default_return_wait")]
    pub return_wait_s: u32,
}

fn default_return_wait() -> u32 {
    20
}

/// The least that etcd gives with its default election timeout.
fn default_lease() -> u32 {
    2
}

pub fn check(cluster: Option<&Cluster>, store: &Store) -> anyhow::Result<()> {
    let Some(cluster) = cluster else {
        ensure!(store.etcd.is_empty(), "store.etcd needs cluster.node");
        return Ok(());
    };
    ensure!(!store.etcd.is_empty(), "cluster.node needs store.etcd");
    ensure!(
        store.key_file.is_some(),
        "store.etcd needs store.key_file, with the same key on every node"
    );
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b".-_".contains(&byte);
    ensure!(
        (1..=63).contains(&cluster.node.len()) && cluster.node.bytes().all(allowed),
        "cluster.node must be 1 to 63 letters, digits, dots, hyphens and underscores"
    );
    ensure!(
        (1..=300).contains(&cluster.lease_s),
        "cluster.lease_s must be 1 to 300"
    );
    ensure!(
        cluster.return_wait_s <= 3600,
        "cluster.return_wait_s must be 0 to 3600"
    );
    ensure!(
        store.etcd_prefix.ends_with('/'),
        "store.etcd_prefix must end in a slash"
    );
    ensure!(
        store.etcd_user.is_some() == store.etcd_password_file.is_some(),
        "store.etcd_user and store.etcd_password_file must be set together"
    );
    ensure!(
        store.etcd_certificate_file.is_some() == store.etcd_key_file.is_some(),
        "store.etcd_certificate_file and store.etcd_key_file must be set together"
    );
    let urls = store.etcd.iter().map(|url| ("store.etcd", url));
    for (name, url) in urls.chain(cluster.url.iter().map(|url| ("cluster.url", url))) {
        let is_plain =
            |url: Url| matches!(url.scheme(), "http" | "https") && url.password().is_none();
        ensure!(
            Url::parse(url).is_ok_and(is_plain),
            "{name} takes http:// and https:// addresses, without a password"
        );
    }
    Ok(())
}

impl Cluster {
    /// Where other nodes reach the API that listens on `listening`.
    pub fn url(&self, api: &Api, mut listening: SocketAddr, etcd: &Url) -> anyhow::Result<String> {
        if let Some(url) = &self.url {
            return Ok(url.trim_end_matches('/').into());
        }
        if listening.ip().is_unspecified() {
            let towards_etcd = || {
                let socket = UdpSocket::bind((listening.ip(), 0))?;
                socket.connect(&etcd.socket_addrs(|| None)?[..])?;
                socket.local_addr()
            };
            let own = towards_etcd().context("cannot tell this node's address; set cluster.url")?;
            listening.set_ip(own.ip().to_canonical());
        }
        let scheme = api.tls_key_file.as_ref().map_or("http", |_| "https");
        Ok(format!("{scheme}://{listening}"))
    }
}
