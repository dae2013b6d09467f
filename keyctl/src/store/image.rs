//! A whole store in memory, and the backup that holds one.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, anyhow, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use mcx_link::KeyTag;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use utoipa::ToSchema;
use zeroize::Zeroizing;

use super::embedded::Embedded;
use super::{Backend, CHECK_RECORD, FORMAT, FORMAT_RECORD, Reserved, Store, StoreKey, Wanted};
use crate::files;
use crate::model::IndexRange;

/// The name that a backup's digest is sealed under. No record has it.
const DIGEST: &str = "backup";

/// All records, still sealed under the store key, and the SRTCP indexes that were handed out.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Backup {
    /// The format of the store.
    format: u32,
    /// In base64, by name.
    records: BTreeMap<String, String>,
    /// The first index and the next one, by a fingerprint of the key.
    #[schema(value_type = BTreeMap<String, Vec<u32>>)]
    reserved: BTreeMap<KeyTag, (u32, u32)>,
    /// A sealed digest of the rest, so that nothing can be left out or changed unnoticed.
    seal: String,
}

#[derive(Default)]
pub(super) struct Image {
    /// The content of the check record. It is random, and shared only with the store's backups.
    pub lineage: Vec<u8>,
    /// In clear, without the header.
    pub records: BTreeMap<String, Zeroizing<Vec<u8>>>,
    pub reserved: BTreeMap<KeyTag, Reserved>,
    /// The names of records that the key does not open.
    pub damaged: Vec<String>,
}

impl Store {
    pub fn backup(&mut self) -> anyhow::Result<Backup> {
        let reserved = self.backend.reservations()?.into_iter();
        let mut backup = Backup {
            format: FORMAT,
            records: BTreeMap::new(),
            reserved: BTreeMap::from_iter(reserved.map(|(key, r)| (key, (r.first, r.next)))),
            seal: String::new(),
        };
        self.backend.load(&mut |name, sealed| {
            if name != FORMAT_RECORD {
                let text = BASE64_STANDARD.encode(sealed);
                backup.records.insert(name.into(), text);
            }
            Ok(())
        })?;
        backup.seal = BASE64_STANDARD.encode(self.key.seal(DIGEST, &backup.digest()));
        Ok(backup)
    }
}

impl Backup {
    pub fn count(&self, kind: &str) -> usize {
        let is_of_kind = |name: &&String| name.split('/').next() == Some(kind);
        self.records.keys().filter(is_of_kind).count()
    }

    fn digest(&self) -> Vec<u8> {
        let json = serde_json::to_vec(&(self.format, &self.records, &self.reserved));
        Sha256::digest(json.expect("its keys are strings and numbers")).to_vec()
    }

    pub(super) fn open(&self, keys: &[StoreKey]) -> anyhow::Result<Image> {
        ensure!(
            self.format <= FORMAT,
            "a newer release wrote it in format {}, and this one reads up to {FORMAT}",
            self.format
        );
        let seal = BASE64_STANDARD.decode(&self.seal).unwrap_or_default();
        let mut opened = keys
            .iter()
            .filter_map(|k| Some((k, k.open(DIGEST, &seal)?)));
        let (key, digest) = opened.next().ok_or_else(|| {
            anyhow!("it is sealed under another store key; name that with --key-file")
        })?;
        ensure!(*digest == self.digest(), "it is damaged or was edited");
        let mut image = Image::default();
        for (name, text) in &self.records {
            image.add(key, name, &BASE64_STANDARD.decode(text)?);
        }
        let reserved = self.reserved.iter();
        image.reserved = BTreeMap::from_iter(
            reserved.map(|(&key, &(first, next))| (key, Reserved { first, next })),
        );
        image.whole()
    }
}

impl Image {
    pub fn read(backend: &mut dyn Backend, key: &StoreKey) -> anyhow::Result<Self> {
        let mut image = Self {
            reserved: BTreeMap::from_iter(backend.reservations()?),
            ..Self::default()
        };
        backend.load(&mut |name, sealed| {
            image.add(key, name, sealed);
            Ok(())
        })?;
        Ok(image)
    }

    fn add(&mut self, key: &StoreKey, name: &str, sealed: &[u8]) {
        match (name, key.open(name, sealed)) {
            (FORMAT_RECORD, _) => {}
            (CHECK_RECORD, Some(lineage)) => self.lineage = lineage.to_vec(),
            (_, Some(plain)) => drop(self.records.insert(name.into(), plain)),
            (_, None) => self.damaged.push(name.into()),
        }
    }

    pub fn whole(self) -> anyhow::Result<Self> {
        match self.damaged.first() {
            Some(name) => Err(anyhow!("the record {name:?} is damaged")),
            None => Ok(self),
        }
    }

    /// Takes the place of the store at `file` in one step, so a crash leaves that or this.
    pub fn install(&self, file: &Path, key: &StoreKey) -> anyhow::Result<()> {
        // Not the name under which an empty store is made: a start would take that for its own.
        let draft = file.with_added_extension("draft");
        let written = self.write(&draft, key).and_then(|()| {
            std::fs::rename(&draft, file)?;
            Ok(files::sync_name(file)?)
        });
        written
            .inspect_err(|_| drop(std::fs::remove_file(&draft)))
            .with_context(|| format!("cannot write the store {}", file.display()))
    }

    fn write(&self, file: &Path, key: &StoreKey) -> anyhow::Result<()> {
        let seal = |name: &str, plain: &[u8]| (name.to_owned(), Some(key.seal(name, plain)));
        let mut writes = vec![
            (FORMAT_RECORD.into(), Some(FORMAT.to_be_bytes().into())),
            seal(CHECK_RECORD, &self.lineage),
        ];
        writes.extend(self.records.iter().map(|(name, plain)| seal(name, plain)));
        let as_one_block = |(&key, reserved): (&KeyTag, &Reserved)| Wanted {
            key,
            range: IndexRange {
                start: reserved.first,
                end: reserved.next,
            },
            len: u32::MAX,
            between_nodes: false,
        };
        let mut backend = Embedded::create(file)?;
        backend.commit(&writes, &[])?;
        backend.reserve(&Vec::from_iter(self.reserved.iter().map(as_one_block)))?;
        Ok(())
    }
}
