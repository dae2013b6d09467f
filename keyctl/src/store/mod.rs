//! Durable state: sealed records, and the SRTCP indexes that were handed out.

mod embedded;
mod guarded;
pub mod image;
pub mod merge;
mod overlay;
pub mod record;
mod reserved;
mod seal;
mod standby;
mod standby_file;
pub mod upkeep;
mod worker;

use std::path::Path;

use anyhow::{Context, bail, ensure};
use mcx_link::{IndexBlock, KeyTag};

use self::embedded::Embedded;

pub use self::guarded::GuardedStore;
pub use self::image::{Backup, Counts};
pub use self::merge::Unknown;
pub use self::reserved::{IndexRequest, Reserved};
pub use self::seal::StoreKey;
pub use self::standby::Standby;
pub use self::upkeep::{Folder, Restored};
pub use self::worker::Worker;
use crate::state::Write;
use crate::{files, settings};

/// The layout of the store as a whole, kept in clear so that it can be told without the key.
pub const FORMAT: u32 = 1;
pub const FORMAT_RECORD: &str = "format";
/// Sealed, so that even a store with nothing else in it tells a wrong key. It holds the
/// lineage, by which a restore knows the store that a backup came from.
pub const CHECK_RECORD: &str = "check";
/// There once the store has been moved into etcd.
const MOVED_RECORD: &str = "moved";
/// The name under which audit entries are sealed. No record has it.
const AUDIT_ENTRY: &str = "audit";

/// The audit lines of one commit, which the store keeps until the audit log has them.
pub struct AuditEntry {
    pub number: u64,
    pub lines: String,
}

/// What a commit does to the stored audit entries.
#[derive(Default)]
struct Journal {
    add: Option<AuditEntry>,
    remove_below: Option<u64>,
}

/// How a store is opened.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Access {
    Write,
    /// The disk is not touched until the first write.
    ReadFirst,
}

/// A record's name and its new value; `None` removes it.
type RawWrite = (String, Option<Vec<u8>>);

/// An ordered key-value store. Every method may block, and returns once its effect is durable.
pub trait Backend: Send {
    fn get(&mut self, name: &str) -> anyhow::Result<Option<Vec<u8>>>;

    /// Visits every record, in the order of the names.
    fn load(
        &mut self,
        visit: &mut dyn FnMut(&str, &[u8]) -> anyhow::Result<()>,
    ) -> anyhow::Result<()>;

    /// Makes all of `writes`, in order, or none. Forgets the reservations of `forget`.
    fn commit(&mut self, writes: &[RawWrite], forget: &[KeyTag]) -> anyhow::Result<()>;

    /// Atomically moves each key's [`Reserved`] on by [`Wanted::take`].
    fn reserve(
        &mut self,
        key: &StoreKey,
        wanted: &[IndexRequest],
    ) -> anyhow::Result<Vec<IndexBlock>>;

    /// What is reserved under each key, for a backup.
    fn reservations(&mut self, key: &StoreKey) -> anyhow::Result<Vec<(KeyTag, Reserved)>>;
}

/// The embedded store of a single sidecar. It encrypts each record under the store key.
pub struct Store {
    backend: Box<Embedded>,
    key: StoreKey,
}

impl Store {
    /// Opens the store, or makes one if there is no trace of any.
    pub fn open(settings: &settings::Store) -> anyhow::Result<Self> {
        Self::open_for(settings, Access::Write)
    }

    fn open_for(settings: &settings::Store, access: Access) -> anyhow::Result<Self> {
        let mut store = Self::open_files(settings, access)?;
        ensure!(
            !store.has_moved()?,
            "the store in {} was moved into etcd, and would repeat SRTCP indexes; set store.etcd",
            settings.path.display()
        );
        Ok(store)
    }

    pub fn has_moved(&mut self) -> anyhow::Result<bool> {
        Ok(self.backend.get(MOVED_RECORD)?.is_some())
    }

    pub fn open_even_if_moved(settings: &settings::Store) -> anyhow::Result<Self> {
        Self::open_files(settings, Access::Write)
    }

    fn open_files(settings: &settings::Store, access: Access) -> anyhow::Result<Self> {
        let Folder { store: file, key } = Folder::of(settings);
        let key_file = &key;
        if !exists(&file)? {
            Self::create(&file, key_file, settings.key_file.is_none())?;
        }
        ensure!(
            exists(key_file)?,
            "the store {} cannot be opened without its key, and {} is missing",
            file.display(),
            key_file.display()
        );
        let mut store = Self {
            key: StoreKey::read(key_file)?,
            backend: Box::new(match access {
                Access::Write => Embedded::open(&file)?,
                Access::ReadFirst => Embedded::open_without_writing(&file)?,
            }),
        };
        store.follow_key_change(key_file)?;
        store
            .check(key_file)
            .with_context(|| format!("cannot use the store {}", file.display()))?;
        Ok(store)
    }

    /// The store gets its name last, so that a crash on the way leaves none or a whole one.
    fn create(file: &Path, key_file: &Path, key_is_own: bool) -> anyhow::Result<()> {
        let draft = file.with_added_extension("new");
        let has_key = exists(key_file)?;
        ensure!(
            !(key_is_own && has_key) || exists(&draft)?,
            "the store {} is missing, though its key is there; restore it, or remove {} to \
             start without keys and calls",
            file.display(),
            key_file.display()
        );
        let cannot = || format!("cannot make the store {}", file.display());
        let mut backend = Embedded::create(&draft).with_context(cannot)?;
        if !has_key {
            files::create_secret(key_file)?;
            tracing::info!(file = ?key_file, "made a store key");
        }
        let check = StoreKey::read(key_file)?.seal(CHECK_RECORD, &new_lineage());
        let header = [
            (FORMAT_RECORD.into(), Some(FORMAT.to_be_bytes().into())),
            (CHECK_RECORD.into(), Some(check)),
        ];
        backend.commit(&header, &[]).with_context(cannot)?;
        drop(backend);
        std::fs::rename(&draft, file).with_context(cannot)?;
        files::sync_name(file).with_context(cannot)
    }

    fn check(&mut self, key_file: &Path) -> anyhow::Result<()> {
        let format = self.backend.get(FORMAT_RECORD)?;
        let check = self.backend.get(CHECK_RECORD)?;
        check_header(format, check, &self.key, key_file)
    }

    /// Gives every record to `apply`, calls before their legs.
    pub fn load(&mut self, mut apply: impl FnMut(Write)) -> anyhow::Result<()> {
        self.backend.load(&mut |name, sealed| {
            if !matches!(name, FORMAT_RECORD | CHECK_RECORD | MOVED_RECORD) {
                let plain = self.key.open(name, sealed).context("it is damaged");
                let write = plain.and_then(|plain| record::decode(name, &plain));
                apply(write.with_context(|| format!("cannot read the stored record {name:?}"))?);
            }
            Ok(())
        })
    }

    /// Oldest first. One that is damaged is left out, since it must not keep the sidecar down.
    fn audit_entries(&mut self) -> anyhow::Result<Vec<AuditEntry>> {
        let open = |(number, sealed): (u64, Vec<u8>)| {
            let plain = self.key.open(AUDIT_ENTRY, &sealed)?;
            let lines = String::from_utf8_lossy(&plain).into_owned();
            Some(AuditEntry { number, lines })
        };
        let sealed = self.backend.audit_entries()?;
        Ok(sealed.into_iter().filter_map(open).collect())
    }

    #[cfg(test)]
    pub fn commit(&mut self, writes: &[Write], forget: &[KeyTag]) -> anyhow::Result<()> {
        self.commit_with(writes, forget, &Journal::default())
    }

    fn commit_with(
        &mut self,
        writes: &[Write],
        forget: &[KeyTag],
        journal: &Journal,
    ) -> anyhow::Result<()> {
        let seal = |write| {
            let name = record::name(write);
            let sealed = record::encode(write).map(|plain| self.key.seal(&name, &plain));
            (name, sealed)
        };
        let writes: Vec<_> = writes.iter().map(seal).collect();
        let seal = |entry: &AuditEntry| self.key.seal(AUDIT_ENTRY, entry.lines.as_bytes());
        let added = journal
            .add
            .as_ref()
            .map(|entry| (entry.number, seal(entry)));
        self.backend.write(|transaction| {
            embedded::write_records(transaction, &writes, forget)?;
            if let Some(number) = journal.remove_below {
                embedded::remove_audit_entries(transaction, number)?;
            }
            if let Some((number, sealed)) = &added {
                embedded::add_audit_entry(transaction, *number, sealed)?;
            }
            Ok(())
        })
    }

    /// All records, to be written into another store.
    pub fn export(&mut self) -> anyhow::Result<image::Image> {
        let mut image = image::Image::read(&mut *self.backend, &self.key)?.whole()?;
        image.records.remove(MOVED_RECORD);
        Ok(image)
    }

    /// Notes that the records now live in etcd, so that no sidecar opens this store again.
    pub fn mark_as_moved(&mut self) -> anyhow::Result<()> {
        let moved = (MOVED_RECORD.into(), Some(self.key.seal(MOVED_RECORD, &[])));
        self.backend.commit(&[moved], &[])
    }

    /// Reserves one block of SRTCP indexes for each of `wanted`, in one commit.
    pub fn reserve(&mut self, wanted: &[IndexRequest]) -> anyhow::Result<Vec<IndexBlock>> {
        self.backend.reserve(&self.key, wanted)
    }
}

pub fn check_header(
    format: Option<Vec<u8>>,
    check: Option<Vec<u8>>,
    key: &StoreKey,
    key_file: &Path,
) -> anyhow::Result<()> {
    let format = format.and_then(|bytes| bytes.try_into().ok());
    let (Some(format), Some(check)) = (format.map(u32::from_be_bytes), check) else {
        bail!("it is damaged: its header is missing");
    };
    ensure!(
        format <= FORMAT,
        "a newer release wrote it in format {format}, and this one reads up to {FORMAT}"
    );
    ensure!(
        key.open(CHECK_RECORD, &check).is_some(),
        "it is sealed under another key than the one in {}",
        key_file.display()
    );
    Ok(())
}

pub fn new_lineage() -> Vec<u8> {
    rand::random::<[u8; 16]>().into()
}

pub fn exists(path: &Path) -> anyhow::Result<bool> {
    path.try_exists()
        .with_context(|| format!("cannot look for {}", path.display()))
}
