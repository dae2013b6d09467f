//! Tries what a sidecar does when it starts, for `mcx doctor`, and changes nothing.
//!
//! Each check calls the code that start-up calls, so that the two fail for the same causes.

use std::fs;
use std::net::TcpListener;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use mcx_identity::{Kms, Pending, Provider, SecretText, TokenSource, Vault, Verifier};
use rustix::fs::Access;

use crate::api::{Certificate, Token};
use crate::cluster::store::ClusterStore;
use crate::settings::{self, Settings};
use crate::store::{Folder, Store, StoreKey};
use crate::tls::http_client;

/// Something that would keep the sidecar from starting, or from doing its work.
pub struct Fault {
    /// The settings that have to do with it.
    pub settings: &'static str,
    pub error: anyhow::Error,
}

/// All faults that a start would meet. `is_running` says that a sidecar holds the port and the store.
pub fn faults(settings: &Settings, is_running: bool) -> Vec<Fault> {
    let Settings { api, store, .. } = settings;
    let audit_log = (settings.audit.file.clone()).unwrap_or_else(|| store.path.join("audit.log"));
    let mut checks = vec![
        ("api.token_file", token(&api.token_file)),
        (
            "api.tls_certificate_file and api.tls_key_file",
            Certificate::read(api).map(drop),
        ),
        ("audit.file or store.path", writable(&audit_log)),
        ("[oidc] and [kms]", block_on(servers(settings))),
    ];
    checks.extend(
        settings
            .records
            .file
            .iter()
            .map(|file| ("records.file", writable(file))),
    );
    if !is_running {
        let bound = TcpListener::bind(api.listen).map(drop);
        checks.push((
            "api.listen",
            bound.with_context(|| format!("cannot use {}", api.listen)),
        ));
    }
    match &settings.cluster {
        Some(cluster) => {
            let client = http_client(false, cluster.ca_file.iter(), None);
            checks.push(("cluster.ca_file", client.map(drop)));
            checks.extend(
                store
                    .key_file
                    .iter()
                    .map(|file| ("store.key_file", store_key(file))),
            );
            checks.push(("[store]", block_on(ClusterStore::probe(store))));
        }
        None => checks.push(("[store]", embedded_store(store, is_running))),
    }
    let fault = |(settings, outcome): (_, Result<()>)| {
        let error = outcome.err()?;
        Some(Fault { settings, error })
    };
    checks.into_iter().filter_map(fault).collect()
}

fn block_on(check: impl Future<Output = Result<()>>) -> Result<()> {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_all().build()?.block_on(check)
}

/// The sidecar makes a token if there is none.
fn token(file: &Path) -> Result<()> {
    match file.try_exists() {
        Ok(false) => writable(file),
        _ => Token::read(file).map(drop),
    }
}

/// Whether `file` can be written, or else made with the folders above it.
fn writable(file: &Path) -> Result<()> {
    let cannot = || format!("cannot write {}", file.display());
    let file = std::path::absolute(file).with_context(cannot)?;
    let nearest = file.ancestors().find(|path| path.exists());
    let nearest = nearest.with_context(cannot)?;
    let (is_right_kind, fault) = if nearest == file {
        (!nearest.is_dir(), "is a folder")
    } else {
        (nearest.is_dir(), "is not a folder")
    };
    ensure!(is_right_kind, "{}: {} {fault}", cannot(), nearest.display());
    rustix::fs::access(nearest, Access::WRITE_OK).with_context(cannot)
}

/// Sets up the clients of the OpenID server and the KMS, which reads their files and sends nothing.
async fn servers(settings: &Settings) -> Result<()> {
    let vault = Arc::new(EmptyVault);
    let mut tokens = None;
    if let Some(oidc) = &settings.oidc {
        let verifier = Verifier::new(Provider::new(oidc)?)?;
        tokens = TokenSource::open(verifier, vault.clone()).await?;
    }
    if let Some(kms) = &settings.kms {
        Kms::open(kms, &settings.identity.uris, tokens, vault).await?;
    }
    Ok(())
}

/// Holds nothing, and keeps nothing.
struct EmptyVault;

impl Vault for EmptyVault {
    fn load(&self, _: &'static str) -> Pending<'_, Option<SecretText>> {
        Box::pin(async { Ok(None) })
    }

    fn save(&self, _: &'static str, _: SecretText) -> Pending<'_, ()> {
        Box::pin(async { Ok(()) })
    }
}

fn embedded_store(settings: &settings::Store, is_running: bool) -> Result<()> {
    let Folder { store, key } = Folder::of(settings);
    writable(&store)?;
    if store.exists() {
        let outcome = open_copy(&store, &key);
        // A copy that was made during a write may be torn. A wrong key fails twice.
        return match outcome {
            Err(_) if is_running => open_copy(&store, &key),
            outcome => outcome,
        };
    }
    ensure!(
        !key.exists() || settings.key_file.is_some() || store.with_added_extension("new").exists(),
        "the store {} is missing, though its key is there",
        store.display()
    );
    store_key(&key)
}

/// The sidecar makes a key for a new store, if there is none.
fn store_key(file: &Path) -> Result<()> {
    match file.try_exists() {
        Ok(false) => writable(file),
        _ => StoreKey::read(file).map(drop),
    }
}

/// Opening a store locks it and may repair it, so that is done to a copy. The copy is as sealed as
/// the store, and the key stays where it is.
fn open_copy(store: &Path, key: &Path) -> Result<()> {
    fs::File::open(store).with_context(|| format!("cannot read {}", store.display()))?;
    // Memory comes first, since the disk may be full or frozen.
    let places: [PathBuf; 2] = ["/dev/shm".into(), std::env::temp_dir()];
    let Some(scratch) = places
        .iter()
        .find_map(|place| Scratch::with_copy(place, store).ok())
    else {
        tracing::warn!(
            "there is no room for a copy of the store, so only its key's form is checked"
        );
        return StoreKey::read(key).map(drop);
    };
    let settings = settings::Store {
        path: scratch.0.clone(),
        key_file: Some(key.into()),
        ..settings::Store::default()
    };
    let loaded = Store::open(&settings).and_then(|mut store| store.load(drop));
    loaded.map_err(|error| {
        let folder = store.parent().unwrap_or(store).to_string_lossy();
        anyhow!(format!("{error:#}").replace(&*scratch.0.to_string_lossy(), &folder))
    })
}

/// A private temporary folder, which is removed on drop.
struct Scratch(PathBuf);

impl Scratch {
    /// Makes one in `place`, and copies `file` into it.
    fn with_copy(place: &Path, file: &Path) -> std::io::Result<Self> {
        let path = place.join(format!("mcx-doctor-{:016x}", rand::random::<u64>()));
        fs::DirBuilder::new().mode(0o700).create(&path)?;
        let scratch = Self(path);
        fs::copy(file, scratch.0.join(file.file_name().unwrap_or_default()))?;
        Ok(scratch)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        drop(fs::remove_dir_all(&self.0));
    }
}
