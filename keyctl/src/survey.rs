//! What `mcx doctor` needs to know of a sidecar.

use std::path::{Path, PathBuf};

use crate::cli::Target;
use crate::identity::Identities;
use crate::settings::Settings;
use crate::store::Folder;
use crate::time::wall_clock;

/// Facts about a sidecar's settings and files. Taking them changes nothing.
#[non_exhaustive]
pub struct Survey {
    pub link_socket: PathBuf,
    pub store: PathBuf,
    /// Files that other users should not be able to read. They need not exist yet.
    pub secrets: Vec<PathBuf>,
    pub trusts_a_group_manager: bool,
    /// Seconds until the KMS files have no key set for one of our identities, if they have any.
    pub identity_seconds: anyhow::Result<Option<f64>>,
    /// The `/metrics` of the sidecar, if it runs.
    pub metrics: anyhow::Result<String>,
}

impl Survey {
    /// Fails if the settings do.
    pub fn take(config: &Path) -> anyhow::Result<Self> {
        let settings = Settings::load(config)?;
        let Folder { store, key } = Folder::of(&settings.store);
        let identities = Identities::load(&settings);
        let left = |expiry| crate::telemetry::seconds_until(Some(expiry), wall_clock());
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
            metrics: Target::of(config)
                .connect()
                .and_then(|client| client.metrics()),
        })
    }
}
