//! The store of a cluster: the same sealed records, in etcd.
//!
//! Every node mirrors all of them through a [`Replica`]. A commit is a transaction that holds
//! only if the records which it writes are as the mirror had them.

mod commit;
mod image;
mod indexes;
mod layout;
mod replica;
pub mod upkeep;

use std::ops::Range;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, bail, ensure};
use reqwest::Url;
use zeroize::Zeroizing;

pub use self::commit::{CommitError, WRITES_AT_ONCE};
pub use self::layout::{Layout, Subject, heartbeat_name};
pub use self::replica::{CommitToken, Replica};
use crate::store::{
    CHECK_RECORD, FORMAT, FORMAT_RECORD, StoreKey, check_header, exists, new_lineage,
};
use crate::tls::{ClientCertificate, http_client};
use crate::{files, settings};
use mcx_etcd::{Entry, Guard, Op, Revision};

const CLOSED: &str = "closed";
const STARTS: &str = "starts";
/// The numbers for starts that etcd cannot count. They lie above any that it will.
const UNCOUNTED_STARTS: Range<u64> = 1 << 22..1 << 23;

/// The cluster's store in etcd: the client, the layout of its keys, and the store key.
pub struct ClusterStore {
    pub etcd: mcx_etcd::Client,
    pub layout: Layout,
    key: StoreKey,
    /// When the check record was written. Closing the store writes it anew.
    epoch: AtomicU64,
}

/// How far etcd has come.
pub struct Latest {
    /// Of any write to etcd.
    pub revision: Revision,
    /// Of the latest change or new lease.
    pub change: Revision,
    /// No command has rewritten the store since it was opened.
    pub is_in_epoch: bool,
}

fn newest<'a>(entries: impl IntoIterator<Item = &'a Entry>) -> Revision {
    let revisions = entries.into_iter().map(|entry| entry.revision);
    revisions.max().unwrap_or(0)
}

fn key_file(settings: &settings::Store) -> anyhow::Result<&Path> {
    let key_file = settings.key_file.as_deref();
    key_file.context("store.etcd needs store.key_file")
}

fn closed_by(closed: &Entry) -> String {
    let command = String::from_utf8_lossy(&closed.value);
    format!(
        "`mcx keyctl store {}` has closed the store in etcd; run it again if it broke off",
        command.escape_debug()
    )
}

impl ClusterStore {
    /// Opens the store, or makes one if etcd has none.
    pub async fn open(settings: &settings::Store) -> anyhow::Result<Self> {
        let store = Self::unchecked(settings).await?;
        store.check_open(settings).await?;
        Ok(store)
    }

    /// Needs etcd only if there is no key yet. No write succeeds before [`Self::check_open`].
    pub async fn unchecked(settings: &settings::Store) -> anyhow::Result<Self> {
        Self::unchecked_under(settings, key_file(settings)?).await
    }

    /// Makes the store if etcd has none. Fails if it is not ours, or a command has closed it.
    pub async fn check_open(&self, settings: &settings::Store) -> anyhow::Result<()> {
        self.check(key_file(settings)?).await?;
        if let Some(closed) = self.etcd.get(&self.layout.header(CLOSED)).await? {
            bail!(closed_by(&closed));
        }
        Ok(())
    }

    /// Fails as a sidecar's start would, but writes nothing and makes no file.
    pub async fn probe(settings: &settings::Store) -> anyhow::Result<()> {
        let layout = Layout(settings.etcd_prefix.clone());
        let format = layout.header(FORMAT_RECORD);
        if etcd_client(settings)?.get(&format).await?.is_some() {
            // With a store in etcd, opening it only reads.
            Self::open(settings).await?;
        }
        Ok(())
    }

    /// Reads the files of certificates again. Nothing changes if one of them is unusable.
    pub fn reload_certificates(&self, settings: &settings::Store) -> anyhow::Result<()> {
        self.etcd
            .set_http(etcd_http(settings, self.etcd.members())?);
        Ok(())
    }

    async fn connect(settings: &settings::Store) -> anyhow::Result<Self> {
        Self::connect_under(settings, key_file(settings)?).await
    }

    async fn connect_under(settings: &settings::Store, key_file: &Path) -> anyhow::Result<Self> {
        let store = Self::unchecked_under(settings, key_file).await?;
        store.check(key_file).await?;
        Ok(store)
    }

    async fn unchecked_under(settings: &settings::Store, key_file: &Path) -> anyhow::Result<Self> {
        let etcd = etcd_client(settings)?;
        let layout = Layout(settings.etcd_prefix.clone());
        if !exists(key_file)? {
            ensure!(
                etcd.get(&layout.header(FORMAT_RECORD)).await?.is_none(),
                "the store in etcd cannot be opened without its key, and {} is missing; copy it \
                 from another node",
                key_file.display()
            );
            files::create_secret(key_file)?;
            tracing::info!(file = ?key_file, "made a store key; copy it to the other nodes");
        }
        Ok(Self {
            etcd,
            layout,
            key: StoreKey::read(key_file)?,
            epoch: AtomicU64::new(0),
        })
    }

    async fn check(&self, key_file: &Path) -> anyhow::Result<()> {
        let checked = self.check_header(key_file).await;
        let epoch = checked.context("cannot use the store in etcd")?;
        self.epoch.store(epoch, Ordering::Relaxed);
        Ok(())
    }

    /// Writes the header if there is none, and checks the one that there is. Gives the epoch.
    async fn check_header(&self, key_file: &Path) -> anyhow::Result<Revision> {
        let [format, check] = [FORMAT_RECORD, CHECK_RECORD].map(|name| self.layout.header(name));
        // A full etcd refuses a transaction that could write, even if it would not.
        if self.etcd.get(&format).await?.is_none() {
            let guards = [Guard::absent(&format), Guard::absent(&check)];
            let write = [
                Op::put(&format, &FORMAT.to_be_bytes()),
                self.put_check(&self.key, &new_lineage()),
            ];
            self.etcd.transact(&guards, &write, &[]).await?;
        }
        let format = self.etcd.get(&format).await?;
        let check = self.etcd.get(&check).await?;
        let epoch = check.as_ref().map_or(0, |check| check.revision);
        let value = |entry: Option<Entry>| entry.map(|entry| entry.value);
        check_header(value(format), value(check), &self.key, key_file)?;
        Ok(epoch)
    }

    fn put_check(&self, key: &StoreKey, lineage: &[u8]) -> Op {
        let sealed = key.seal(CHECK_RECORD, lineage);
        Op::put(&self.layout.header(CHECK_RECORD), &sealed)
    }

    /// Holds until the store is closed. Every write of a record or reservation depends on it.
    pub fn in_epoch(&self) -> Guard {
        let epoch = self.epoch.load(Ordering::Relaxed);
        Guard::written_at(&self.layout.header(CHECK_RECORD), epoch)
    }

    /// Reads how far etcd has come, through its leader.
    pub async fn latest(&self) -> Result<Latest, mcx_etcd::Error> {
        let heads = self.layout.heads();
        let check = self.layout.header(CHECK_RECORD);
        let (heads, check) = tokio::try_join!(self.etcd.get_all(&heads), self.etcd.get(&check))?;
        Ok(Latest {
            revision: heads.header.revision,
            change: newest(&heads.entries),
            is_in_epoch: newest(&check) == self.epoch.load(Ordering::Relaxed),
        })
    }

    /// A number that no sidecar of the cluster has had. While etcd is full it is a random one.
    pub async fn count_start(&self) -> Result<u64, mcx_etcd::Error> {
        let key = self.layout.header(STARTS);
        match self.etcd.run(&[Op::put(&key, &[]), Op::get(&key)]).await {
            Err(mcx_etcd::Error::Full(_)) => Ok(rand::random_range(UNCOUNTED_STARTS)),
            outcome => Ok(outcome?.entries().map(|entry| entry.version).sum()),
        }
    }

    /// Only those who have the store key can read or write what is sealed. It opens only for
    /// the same `purpose`, which has a colon where no record's name has one.
    pub fn seal(&self, purpose: &str, plain: &[u8]) -> Vec<u8> {
        self.key.seal(purpose, plain)
    }

    pub fn unseal(&self, purpose: &str, sealed: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
        self.key.open(purpose, sealed)
    }
}

fn etcd_client(settings: &settings::Store) -> anyhow::Result<mcx_etcd::Client> {
    let parse = |url: &String| Url::parse(url).with_context(|| format!("store.etcd: {url}"));
    let members: Vec<Url> = settings.etcd.iter().map(parse).collect::<Result<_, _>>()?;
    let login = match (&settings.etcd_user, &settings.etcd_password_file) {
        (Some(user), Some(file)) => Some(mcx_etcd::Login::new(
            user.clone(),
            files::read_secret(file)?,
        )),
        _ => None,
    };
    let http = etcd_http(settings, &members)?;
    Ok(mcx_etcd::Client::new(http, members, login))
}

fn etcd_http(settings: &settings::Store, members: &[Url]) -> anyhow::Result<reqwest::Client> {
    let certificate = match (&settings.etcd_certificate_file, &settings.etcd_key_file) {
        (Some(chain_file), Some(key_file)) => Some(ClientCertificate {
            chain_file,
            key_file,
        }),
        _ => None,
    };
    let tls = members.iter().any(|url| url.scheme() == "https");
    http_client(tls, settings.etcd_ca_file.iter(), certificate)
}
