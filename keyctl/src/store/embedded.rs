//! The store of a single node: one redb file.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};
use mcx_link::{IndexBlock, KeyTag};
use redb::{
    Database, DatabaseError, ReadableDatabase, ReadableTable, TableDefinition, WriteTransaction,
};

use super::overlay::Overlay;
use super::{Access, Backend, IndexRequest, RawWrite, Reserved, StoreKey};
use crate::files;

const RECORDS: TableDefinition<&str, &[u8]> = TableDefinition::new("records");
const RESERVED: TableDefinition<u64, &[u8]> = TableDefinition::new("reserved");
/// Release 0.1.0 passes over this table.
const AUDIT: TableDefinition<u64, &[u8]> = TableDefinition::new("audit");

/// Records are read once, so the cache only has to serve writes.
const CACHE_BYTES: usize = 4 << 20;

/// Marks an error that is the file's fault, and not the host's.
#[derive(Debug)]
pub struct Damaged;

impl std::fmt::Display for Damaged {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("it is damaged")
    }
}

/// The redb file of an embedded store.
pub struct Embedded {
    path: PathBuf,
    /// Closed after a failed write, since redb then refuses all others until it is opened again.
    database: Option<Database>,
    /// How `database` was opened.
    access: Access,
}

impl Embedded {
    /// Replaces whatever is at `path`.
    pub fn create(path: &Path) -> anyhow::Result<Self> {
        files::make_folder_for(path)?;
        let mut options = files::private();
        options.write(true).create(true).truncate(true).open(path)?;
        Ok(Self {
            path: path.into(),
            database: Some(Database::create(path)?),
            access: Access::Write,
        })
    }

    /// On a full disk, the file is opened for reading until the first write.
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        match open_checked(path, Access::Write) {
            Err(error) if is_out_of_room(&error) => Self::open_without_writing(path),
            opened => Ok(Self {
                path: path.into(),
                database: Some(opened?),
                access: Access::Write,
            }),
        }
    }

    pub fn open_without_writing(path: &Path) -> anyhow::Result<Self> {
        Ok(Self {
            path: path.into(),
            database: Some(open_checked(path, Access::ReadFirst)?),
            access: Access::ReadFirst,
        })
    }

    /// The database, for reading.
    fn database(&mut self) -> anyhow::Result<&Database> {
        if self.database.is_none() {
            self.access = Access::ReadFirst;
        }
        self.opened()
    }

    fn opened(&mut self) -> anyhow::Result<&Database> {
        let database = match self.database.take() {
            Some(database) => database,
            None => open_checked(&self.path, self.access)?,
        };
        Ok(self.database.insert(database))
    }

    /// Makes all of `change` durable, or none.
    pub fn write<T>(
        &mut self,
        change: impl FnOnce(&WriteTransaction) -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        if std::mem::replace(&mut self.access, Access::Write) != Access::Write {
            self.database = None;
        }
        let attempt = |database: &Database| {
            let transaction = database.begin_write()?;
            let result = change(&transaction)?;
            transaction.commit()?;
            Ok(result)
        };
        attempt(self.opened()?).inspect_err(|_| self.database = None)
    }

    /// The sealed audit entries, by their numbers.
    pub fn audit_entries(&mut self) -> anyhow::Result<BTreeMap<u64, Vec<u8>>> {
        let table = match self.database()?.begin_read()?.open_table(AUDIT) {
            Err(redb::TableError::TableDoesNotExist(_)) => return Ok(BTreeMap::new()),
            table => table?,
        };
        let mut all = BTreeMap::new();
        for entry in table.iter()? {
            let (number, sealed) = entry?;
            all.insert(number.value(), sealed.value().to_vec());
        }
        Ok(all)
    }
}

pub fn write_records(
    transaction: &WriteTransaction,
    writes: &[RawWrite],
    forget: &[KeyTag],
) -> anyhow::Result<()> {
    let mut records = transaction.open_table(RECORDS)?;
    for (name, value) in writes {
        match value {
            Some(value) => records.insert(name.as_str(), value.as_slice())?,
            None => records.remove(name.as_str())?,
        };
    }
    for key in forget {
        transaction.open_table(RESERVED)?.remove(key.0)?;
    }
    Ok(())
}

pub fn add_audit_entry(
    transaction: &WriteTransaction,
    number: u64,
    sealed: &[u8],
) -> anyhow::Result<()> {
    transaction.open_table(AUDIT)?.insert(number, sealed)?;
    Ok(())
}

pub fn remove_audit_entries(transaction: &WriteTransaction, below: u64) -> anyhow::Result<()> {
    let mut table = transaction.open_table(AUDIT)?;
    Ok(table.retain_in(..below, |_, _| false)?)
}

fn open_checked(path: &Path, access: Access) -> anyhow::Result<Database> {
    let mut builder = Database::builder();
    builder
        .set_cache_size(CACHE_BYTES)
        .set_check_integrity_on_open(true);
    let open = || {
        if access == Access::Write {
            return builder.open(path);
        }
        // redb's lock needs a descriptor that could write.
        let file = File::options().read(true).write(true).open(path)?;
        if file.metadata()?.len() == 0 {
            return Err(io::Error::from(ErrorKind::UnexpectedEof).into());
        }
        builder.create_with_backend(Overlay::new(file)?)
    };
    let opened = open().map_err(|error| match error {
        DatabaseError::DatabaseAlreadyOpen => anyhow!("another process is using it"),
        DatabaseError::Storage(redb::StorageError::Io(error)) if error.raw_os_error().is_some() => {
            error.into()
        }
        error => anyhow!(error).context(Damaged),
    });
    opened.with_context(|| format!("cannot open the store {}", path.display()))
}

fn is_out_of_room(error: &anyhow::Error) -> bool {
    let kind = error.downcast_ref().map(io::Error::kind);
    matches!(
        kind,
        Some(ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge)
    )
}

impl Backend for Embedded {
    fn get(&mut self, name: &str) -> anyhow::Result<Option<Vec<u8>>> {
        let records = self.database()?.begin_read()?.open_table(RECORDS)?;
        Ok(records.get(name)?.map(|value| value.value().to_vec()))
    }

    fn load(
        &mut self,
        visit: &mut dyn FnMut(&str, &[u8]) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let records = self.database()?.begin_read()?.open_table(RECORDS)?;
        for record in records.iter()? {
            let (name, value) = record?;
            visit(name.value(), value.value())?;
        }
        Ok(())
    }

    fn commit(&mut self, writes: &[RawWrite], forget: &[KeyTag]) -> anyhow::Result<()> {
        self.write(|transaction| write_records(transaction, writes, forget))
    }

    fn reservations(&mut self, key: &StoreKey) -> anyhow::Result<Vec<(KeyTag, Reserved)>> {
        let table = match self.database()?.begin_read()?.open_table(RESERVED) {
            Err(redb::TableError::TableDoesNotExist(_)) => return Ok(Vec::new()),
            table => table?,
        };
        let mut all = Vec::new();
        for entry in table.iter()? {
            let (tag, value) = entry?;
            let tag = KeyTag(tag.value());
            all.push((tag, Reserved::read(key, tag, value.value())));
        }
        Ok(all)
    }

    fn reserve(
        &mut self,
        key: &StoreKey,
        wanted: &[IndexRequest],
    ) -> anyhow::Result<Vec<IndexBlock>> {
        self.write(|transaction| {
            let mut table = transaction.open_table(RESERVED)?;
            let reserve = |wanted: &IndexRequest| {
                let tag = wanted.key;
                let stored = table.get(wanted.key.0)?;
                let before = stored.map(|stored| Reserved::read(key, tag, stored.value()));
                let (block, after) = wanted.take(before);
                table.insert(tag.0, &after.encode(key, tag)[..])?;
                Ok(block)
            };
            wanted.iter().map(reserve).collect()
        })
    }
}
