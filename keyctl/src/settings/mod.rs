//! `keyctl.toml`. `configs/keyctl.toml` explains each setting.

mod cluster;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use mcx_identity::{KmsSettings, OidcSettings};
use mcx_keys::{CsId, KeyType};
use serde::Deserialize;

pub use self::cluster::Cluster;
use crate::model::{DtmfKey, Nat, Stream};

/// All settings of a sidecar. Each field is a section of the file.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    pub api: Api,
    pub link: Link,
    pub store: Store,
    pub cluster: Option<Cluster>,
    #[serde(default)]
    pub identity: Identity,
    #[serde(default)]
    pub trust: Trust,
    pub kms: Option<KmsSettings>,
    pub oidc: Option<OidcSettings>,
    #[serde(default)]
    pub keys: KeyLifecycle,
    #[serde(default)]
    pub cs_ids: CsIds,
    #[serde(default)]
    pub calls: Calls,
    #[serde(default)]
    pub floor_server: mcx_floor::Config,
    #[serde(default)]
    pub floor_by: FloorBy,
    #[serde(default)]
    pub audit: Audit,
    #[serde(default)]
    pub records: Records,
    #[serde(default)]
    pub limits: Limits,
}

/// `[api]`: where the HTTP API listens, and how it is protected.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Api {
    #[serde(default = "default_listen")]
    pub listen: SocketAddr,
    pub token_file: PathBuf,
    pub tls_certificate_file: Option<PathBuf>,
    pub tls_key_file: Option<PathBuf>,
    #[serde(default)]
    pub allow_plain_http: bool,
}

fn default_listen() -> SocketAddr {
    (Ipv4Addr::LOCALHOST, 8470).into()
}

/// `[link]`: the relay's socket.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Link {
    pub socket: PathBuf,
    pub peer_uid: Option<u32>,
}

/// `[store]`: the embedded store's folder, or how to reach etcd.
#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Store {
    pub path: PathBuf,
    pub key_file: Option<PathBuf>,
    pub etcd: Vec<String>,
    pub etcd_prefix: String,
    pub etcd_compaction: bool,
    pub etcd_ca_file: Option<PathBuf>,
    pub etcd_certificate_file: Option<PathBuf>,
    pub etcd_key_file: Option<PathBuf>,
    pub etcd_user: Option<String>,
    pub etcd_password_file: Option<PathBuf>,
}

impl Default for Store {
    fn default() -> Self {
        Self {
            path: "state".into(),
            key_file: None,
            etcd: Vec::new(),
            etcd_prefix: "/mcx/".into(),
            etcd_compaction: true,
            etcd_ca_file: None,
            etcd_certificate_file: None,
            etcd_key_file: None,
            etcd_user: None,
            etcd_password_file: None,
        }
    }
}

/// `[identity]`: the server's own identities, and the files with their keys.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Identity {
    pub uris: Vec<String>,
    pub kms_files: Vec<PathBuf>,
}

/// `[trust]`: who may sign which keys.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Trust {
    pub group_managers: Vec<String>,
    pub servers: Vec<String>,
}

/// `[keys]`: how long keys overlap, stay fresh and are remembered.
#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct KeyLifecycle {
    pub overlap_s: u32,
    pub csk_freshness_s: u32,
    pub retention_s: u32,
}

impl Default for KeyLifecycle {
    fn default() -> Self {
        Self {
            overlap_s: 60,
            csk_freshness_s: 300,
            retention_s: 86_400,
        }
    }
}

/// `[cs_ids]`: the crypto session id that goes into the derivation from each type of key.
#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct CsIds {
    pub gmk: CsId,
    pub pck_initiator: CsId,
    pub pck_receiver: CsId,
    pub csk: CsId,
    pub spk: CsId,
    pub mkfc: CsId,
    pub mscck: CsId,
    pub musik: CsId,
}

impl Default for CsIds {
    fn default() -> Self {
        Self {
            gmk: CsId::GROUP,
            pck_initiator: CsId::PRIVATE_INITIATOR,
            pck_receiver: CsId::PRIVATE_RECEIVER,
            csk: CsId::CSK,
            // No text assigns these three. Like a CSK, they protect SRTCP.
            spk: CsId::CSK,
            mkfc: CsId::CSK,
            mscck: CsId::CSK,
            musik: CsId::MUSIK,
        }
    }
}

impl CsIds {
    pub fn of(&self, key_type: KeyType) -> CsId {
        match key_type {
            KeyType::Gmk => self.gmk,
            KeyType::Pck => self.pck_initiator,
            KeyType::Csk => self.csk,
            KeyType::Spk => self.spk,
            KeyType::Mkfc => self.mkfc,
            KeyType::Mscck => self.mscck,
            KeyType::Musik => self.musik,
        }
    }
}

/// `[calls]`: what legs may do, and their defaults.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Calls {
    pub allow_plain_rtp: bool,
    pub nat: Nat,
    pub gateway_stream: Stream,
    pub own_streams_between_groups: bool,
}

/// `[floor_by]`: how legs without a floor line ask for the floor, and give it back.
#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct FloorBy {
    pub hang_ms: u32,
    pub threshold_db: u8,
    pub press_key: DtmfKey,
    pub release_key: DtmfKey,
}

impl Default for FloorBy {
    fn default() -> Self {
        Self {
            hang_ms: 800,
            threshold_db: 40,
            press_key: DtmfKey::STAR,
            release_key: DtmfKey::HASH,
        }
    }
}

/// `[audit]`: the audit log.
#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Audit {
    pub file: Option<PathBuf>,
    pub max_megabytes: u32,
}

impl Default for Audit {
    fn default() -> Self {
        Self {
            file: None,
            max_megabytes: 256,
        }
    }
}

/// `[records]`: the call records.
#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Records {
    pub file: Option<PathBuf>,
    pub max_megabytes: u32,
    pub keep_files: u32,
    pub queue: usize,
}

impl Default for Records {
    fn default() -> Self {
        Self {
            file: None,
            max_megabytes: 256,
            keep_files: 10,
            queue: 65_536,
        }
    }
}

/// `[limits]`: bounds on tables and queues.
#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    pub keys: usize,
    pub groups: usize,
    pub mikey_queue: usize,
    pub connections: usize,
    pub event_history: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            keys: 2_000_000,
            groups: 200_000,
            mikey_queue: 256,
            connections: 1024,
            event_history: 16_384,
        }
    }
}

impl Settings {
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        let bytes = crate::files::read(path, mcx_settings::MAX_LEN)?;
        let environment = std::env::vars_os();
        let mut settings: Self = mcx_settings::parse(path, &bytes, "MCX_KEYCTL", environment)?;
        settings
            .check()
            .with_context(|| path.display().to_string())?;
        settings.anchor(path.parent().unwrap_or(Path::new("")));
        Ok(settings)
    }

    fn check(&self) -> anyhow::Result<()> {
        let Self { api, limits, .. } = self;
        let tls = api.tls_certificate_file.is_some();
        ensure!(
            tls == api.tls_key_file.is_some(),
            "api.tls_certificate_file and api.tls_key_file must be set together"
        );
        ensure!(
            tls || api.allow_plain_http || api.listen.ip().to_canonical().is_loopback(),
            "api.listen: {} is not loopback, so keys and the token would cross the network in \
             clear; set api.tls_certificate_file and api.tls_key_file, or api.allow_plain_http",
            api.listen
        );
        ensure!(
            self.cs_ids.pck_initiator != self.cs_ids.pck_receiver,
            "cs_ids.pck_initiator and cs_ids.pck_receiver must differ"
        );
        ensure!(
            self.kms.is_none() || self.identity.kms_files.is_empty(),
            "set [kms] or identity.kms_files, not both: a file would outlive a revocation"
        );
        cluster::check(self.cluster.as_ref(), &self.store)?;
        if let Err(error) = self.floor_server.validate() {
            bail!("floor_server: {error}");
        }
        ensure!(
            (100..=60_000).contains(&self.floor_by.hang_ms),
            "floor_by.hang_ms must be 100 to 60,000"
        );
        // RFC 6464 has no lower level.
        ensure!(
            (1..=127).contains(&self.floor_by.threshold_db),
            "floor_by.threshold_db must be 1 to 127"
        );
        for (name, value) in [
            ("limits.mikey_queue", limits.mikey_queue),
            ("limits.connections", limits.connections),
            ("limits.event_history", limits.event_history),
            ("audit.max_megabytes", self.audit.max_megabytes as usize),
            ("records.max_megabytes", self.records.max_megabytes as usize),
            ("records.keep_files", self.records.keep_files as usize),
            ("records.queue", self.records.queue),
        ] {
            let allowed = 1..=10_000_000;
            ensure!(allowed.contains(&value), "{name} must be 1 to 10,000,000");
        }
        Ok(())
    }

    /// Makes paths relative to the folder of the settings file.
    fn anchor(&mut self, folder: &Path) {
        self.kms.iter_mut().for_each(|kms| kms.anchor(folder));
        self.oidc.iter_mut().for_each(|oidc| oidc.anchor(folder));
        let required = [
            &mut self.api.token_file,
            &mut self.link.socket,
            &mut self.store.path,
        ];
        let paths = required
            .into_iter()
            .chain(&mut self.api.tls_certificate_file)
            .chain(&mut self.api.tls_key_file)
            .chain(&mut self.store.key_file)
            .chain(&mut self.store.etcd_ca_file)
            .chain(&mut self.store.etcd_certificate_file)
            .chain(&mut self.store.etcd_key_file)
            .chain(&mut self.store.etcd_password_file)
            .chain(self.cluster.iter_mut().flat_map(|c| &mut c.ca_file))
            .chain(&mut self.audit.file)
            .chain(&mut self.records.file)
            .chain(&mut self.identity.kms_files);
        for path in paths {
            *path = folder.join(&*path);
        }
    }
}
