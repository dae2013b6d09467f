//! What `mcx doctor` needs to know of a sidecar.

use std::path::{Path, PathBuf};

use crate::client::Target;
use mcx_keyctl::Identities;
use mcx_keyctl::admin::Folder;
use mcx_keyctl::preflight::{self, Fault};
use mcx_keyctl::settings::Settings;
use mcx_keyctl::time::{seconds_until, wall_clock};

/// Facts about a sidecar's settings and files. Gathering them changes nothing.
#[non_exhaustive]
pub struct SidecarFacts {
    pub link_socket: PathBuf,
    pub store: PathBuf,
    /// Files that other users should not be able to read. They need not exist yet.
    pub secrets: Vec<PathBuf>,
    pub trusts_a_group_manager: bool,
    /// Seconds until the KMS files have no key set for one of our identities, if they have any.
    pub identity_seconds: anyhow::Result<Option<f64>>,
    /// The `/metrics` of the sidecar, if it runs.
    pub metrics: anyhow::Result<String>,
    /// What would keep it from starting.
    pub faults: Vec<Fault>,
}

impl SidecarFacts {
    /// Fails if the settings do.
    pub fn gather(config: &Path) -> anyhow::Result<Self> {
        let settings = Settings::load(config)?;
        let Folder { store, key } = Folder::of(&settings.store);
        let identities = Identities::load(&settings);
        let left = |expiry| seconds_until(Some(expiry), wall_clock());
        let client = Target::of(config).connect();
        let metrics = client.and_then(|client| client.metrics());
        let faults = preflight::faults(&settings, may_be_running(&metrics));
        let mut secrets = vec![settings.api.token_file, key];
        secrets.extend(settings.api.tls_key_file);
        secrets.extend(settings.store.etcd_key_file);
        secrets.extend(settings.store.etcd_password_file);
        secrets.extend(settings.identity.kms_files);
        if let Some(kms) = settings.kms {
            secrets.extend(kms.token_file.into_iter().chain(kms.transport_key_file));
        }
        if let Some(oidc) = settings.oidc {
            let files = [oidc.client_secret_file, oidc.refresh_token_file];
            secrets.extend(files.into_iter().flatten());
        }
        Ok(Self {
            link_socket: settings.link.socket,
            store,
            secrets,
            trusts_a_group_manager: !settings.trust.group_managers.is_empty(),
            identity_seconds: identities.map(|identities| identities.expiry().map(left)),
            metrics,
            faults,
        })
    }

    /// The folder of the store, whose owner is the user that the sidecar runs as.
    pub fn store_folder(config: &Path) -> Option<PathBuf> {
        Some(Settings::load(config).ok()?.store.path)
    }
}

/// A sidecar may run although it cannot be asked, since its token or certificate has been spoilt.
fn may_be_running(metrics: &anyhow::Result<String>) -> bool {
    match metrics {
        Ok(text) => text.contains("mcx_relay_connected"),
        Err(error) => !error.is::<reqwest::Error>(),
    }
}
