//! The store of a cluster: the same sealed records, in etcd.
//!
//! Every node mirrors all of them through a [`Replica`]. A commit is a transaction that holds
//! only if the records which it writes are as the mirror had them.

mod commit;
mod indexes;
mod layout;
mod migrate;
mod replica;

use std::path::Path;

use anyhow::{Context, ensure};
use zeroize::Zeroizing;

pub use self::commit::Failure;
pub use self::layout::{Layout, Subject};
pub use self::migrate::migrate;
pub use self::replica::Replica;
use super::etcd::{self, Guard, Op};
use super::seal::StoreKey;
use super::{CHECK_RECORD, FORMAT, FORMAT_RECORD, check_header, exists};
use crate::{files, settings};

/// There while an embedded store is being moved in.
const MIGRATING: &str = "migrating";
const STARTS: &str = "starts";

/// What all of a node's tasks need to use the store.
pub struct Shared {
    pub etcd: etcd::Client,
    pub layout: Layout,
    key: StoreKey,
}

impl Shared {
    /// Opens the store, or makes one if etcd has none.
    pub async fn open(settings: &settings::Store) -> anyhow::Result<Self> {
        let store = Self::connect(settings).await?;
        let migrating = Op::get(&store.layout.header(MIGRATING));
        ensure!(
            store.etcd.run(&[migrating]).await?.entries().count() == 0,
            "a store is being moved into etcd; run `mcx keyctl store migrate` again if that broke off"
        );
        Ok(store)
    }

    async fn connect(settings: &settings::Store) -> anyhow::Result<Self> {
        let key_file = settings.key_file.as_ref();
        let key_file = key_file.context("store.etcd needs store.key_file")?;
        let etcd = etcd::Client::new(settings)?;
        let layout = Layout(settings.etcd_prefix.clone());
        if !exists(key_file)? {
            let format = etcd.run(&[Op::get(&layout.header(FORMAT_RECORD))]).await?;
            ensure!(
                format.entries().count() == 0,
                "the store in etcd cannot be opened without its key, and {} is missing; copy it \
                 from another node",
                key_file.display()
            );
            files::create_secret(key_file)?;
            tracing::info!(file = ?key_file, "made a store key; copy it to the other nodes");
        }
        let key = StoreKey::read(key_file)?;
        let store = Self { etcd, layout, key };
        let checked = store.check(key_file).await;
        checked.context("cannot use the store in etcd")?;
        Ok(store)
    }

    /// Writes the header if there is none, and checks the one that there is.
    async fn check(&self, key_file: &Path) -> anyhow::Result<()> {
        let [format, check] = [FORMAT_RECORD, CHECK_RECORD].map(|name| self.layout.header(name));
        let guards = [Guard::absent(&format), Guard::absent(&check)];
        let write = [
            Op::put(&format, &FORMAT.to_be_bytes()),
            Op::put(&check, &self.key.seal(CHECK_RECORD, &[])),
        ];
        let read = [Op::get(&format), Op::get(&check)];
        let outcome = self.etcd.transact(&guards, &write, &read).await?;
        if outcome.succeeded {
            return Ok(());
        }
        let [format, check] = [format, check].map(|key| {
            let found = outcome.entries().find(|entry| entry.key == key);
            found.map(|entry| entry.value.clone())
        });
        check_header(format, check, &self.key, key_file)
    }

    /// A number that no sidecar of the cluster has had.
    pub async fn count_start(&self) -> Result<u64, etcd::Error> {
        let key = self.layout.header(STARTS);
        let outcome = self.etcd.run(&[Op::put(&key, &[]), Op::get(&key)]).await?;
        Ok(outcome.entries().map(|entry| entry.version).sum())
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
