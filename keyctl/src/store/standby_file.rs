//! The file that carries the [standby indexes](super::standby) from one sidecar to the next.
//!
//! It is in a tmpfs, so writing it never waits for a disk, and a reboot removes it as a whole. An
//! older state of it can therefore never come back, which would hand out indexes twice.
//!
//! ```text
//! header, 4096 bytes: | magic, 8 | uncounted start, 8 | the folder of the store, then zeros |
//! each slot, 32:      | key, 8 | first, 4 | start, 4 | end, 4 | shared end, 4 | zeros |
//! ```

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use mcx_link::{IndexBlock, KeyTag};
use rustix::fs::OFlags;
use sha2::{Digest, Sha256};

use crate::files;
use crate::settings::Settings;

const NAME_PREFIX: &str = "mcx-keyctl-standby-";
const MAGIC: &[u8; 8] = b"mcxstby1";
const HEADER_LEN: usize = 4096;
const START_AT: usize = 8;
const FOLDER_AT: usize = 16;
const SLOT_LEN: usize = 32;
/// A sidecar in another mount namespace may only be restarting.
const ABANDONED_AFTER: Duration = Duration::from_secs(600);
const TMPFS_MAGIC: rustix::fs::FsWord = 0x0102_1994;

/// What a slot holds: a key with its unused indexes, or nothing.
pub type Slot = Option<(KeyTag, IndexBlock)>;

/// The file, locked for as long as this sidecar runs.
pub struct StandbyFile {
    /// `None` if no tmpfs has room, so that the standby ends with the process.
    file: Option<File>,
    start: u64,
}

impl StandbyFile {
    /// Also gives the slots that are there.
    pub fn open(settings: &Settings) -> (Self, Vec<Slot>) {
        let store = std::path::absolute(&settings.store.path).unwrap_or_default();
        let mut hash = Sha256::new_with_prefix(store.as_os_str().as_bytes());
        if let Some(cluster) = &settings.cluster {
            hash.update(format!("\0{}", cluster.node));
        }
        let name = format!("{NAME_PREFIX}{}", hex::encode(&hash.finalize()[..8]));
        for folder in folders(settings) {
            remove_abandoned(&folder, &name);
            match Self::open_at(&folder.join(&name), &store) {
                Ok(opened) => return opened,
                Err(error) => tracing::debug!(?folder, %error, "no place for standby indexes"),
            }
        }
        tracing::warn!(
            "no tmpfs takes the standby SRTCP indexes, neither beside link.socket nor in /dev/shm; \
             while the store cannot be written, floor control would not outlast a restart of both \
             sidecar and relay"
        );
        let nowhere = Self {
            file: None,
            start: 0,
        };
        (nowhere, Vec::new())
    }

    fn open_at(path: &Path, store: &Path) -> Result<(Self, Vec<Slot>)> {
        let mut file = open_ours(path, true)?;
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes)?;
        if bytes.len() < HEADER_LEN || !bytes.starts_with(MAGIC) {
            bytes = [&MAGIC[..], &[0; 8], store.as_os_str().as_bytes()].concat();
            bytes.resize(HEADER_LEN, 0);
            file.set_len(0)?;
            file.write_all_at(&bytes, 0)?;
        }
        let opened = Self {
            file: Some(file),
            start: u64::from_ne_bytes(bytes[START_AT..FOLDER_AT].try_into()?),
        };
        let slots = bytes[HEADER_LEN..].as_chunks().0.iter();
        Ok((opened, slots.map(decode).collect()))
    }

    pub fn start(&self) -> u64 {
        self.start
    }

    pub fn set_start(&mut self, start: u64) {
        if let Some(file) = &self.file
            && start != self.start
        {
            // If this fails, the next sidecar's event ids may repeat ours.
            drop(file.write_all_at(&start.to_ne_bytes(), START_AT as u64));
        }
        self.start = start;
    }

    /// Once this has succeeded, no sidecar will read what the slot held before.
    pub fn write(&mut self, slot: usize, content: Slot) -> io::Result<()> {
        let Some(file) = &self.file else {
            return Ok(());
        };
        let offset = (HEADER_LEN + slot * SLOT_LEN) as u64;
        match file.write_all_at(&encode(content), offset) {
            // A full tmpfs refuses only a new page, in which nothing was before.
            Err(error) if error.kind() == io::ErrorKind::StorageFull => Ok(()),
            Err(_) => {
                file.set_len(0)?;
                self.file = None;
                Ok(())
            }
            Ok(()) => Ok(()),
        }
    }
}

/// The folders in memory where the file may be, the best first. systemd names the first.
fn folders(settings: &Settings) -> Vec<PathBuf> {
    let is_in_memory = |folder: &PathBuf| {
        rustix::fs::statfs(folder).is_ok_and(|found| found.f_type == TMPFS_MAGIC)
    };
    let folders = [
        std::env::var_os("RUNTIME_DIRECTORY").map(PathBuf::from),
        settings.link.socket.parent().map(PathBuf::from),
        Some("/dev/shm".into()),
    ];
    folders.into_iter().flatten().filter(is_in_memory).collect()
}

/// Opens and locks the file. Anybody can put one into `/dev/shm`, so it must be our user's alone.
fn open_ours(path: &Path, create: bool) -> Result<File> {
    let mut options = files::private();
    options.read(true).write(true).create(create);
    options.custom_flags((OFlags::NOFOLLOW | OFlags::NONBLOCK).bits() as i32);
    let file = options.open(path)?;
    let found = file.metadata()?;
    let is_ours = found.uid() == rustix::process::geteuid().as_raw();
    ensure!(
        found.is_file() && is_ours && found.mode() & 0o077 == 0,
        "it is not ours alone"
    );
    file.try_lock()?;
    Ok(file)
}

/// Frees the files of our user's other sidecars that have stopped, and whose stores are gone.
fn remove_abandoned(folder: &Path, own_name: &str) {
    let remove_if_abandoned = |path: &Path| {
        let mut header = [0; HEADER_LEN];
        // Locking a file that is still needed could keep its sidecar from taking it up.
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        File::from(rustix::fs::open(path, flags, 0.into())?).read_exact(&mut header)?;
        let store = header[FOLDER_AT..].split(|&byte| byte == 0).next();
        let store = Path::new(OsStr::from_bytes(store.unwrap_or_default()));
        let is_old = fs::metadata(path)?.modified()?.elapsed()? > ABANDONED_AFTER;
        if is_old && !store.parent().unwrap_or(store).try_exists()? {
            let _locked = open_ours(path, false)?;
            fs::remove_file(path)?;
        }
        anyhow::Ok(())
    };
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        let name = entry.file_name();
        if name != own_name && name.as_bytes().starts_with(NAME_PREFIX.as_bytes()) {
            drop(remove_if_abandoned(&entry.path()));
        }
    }
}

fn encode(content: Slot) -> [u8; SLOT_LEN] {
    let mut bytes = [0; SLOT_LEN];
    if let Some((key, block)) = content {
        let numbers = [block.first, block.start, block.end, block.shared_end];
        bytes[..8].copy_from_slice(&key.0.to_ne_bytes());
        bytes[8..24].copy_from_slice(numbers.map(u32::to_ne_bytes).as_flattened());
    }
    bytes
}

fn decode(bytes: &[u8; SLOT_LEN]) -> Slot {
    let (key, numbers) = bytes.split_first_chunk()?;
    let numbers: &[[u8; 4]; 4] = numbers.as_chunks().0.first_chunk()?;
    let [first, start, end, shared_end] = numbers.map(u32::from_ne_bytes);
    let block = IndexBlock {
        first,
        start,
        end,
        last: false,
        shared_end,
    };
    (end > 0).then_some((KeyTag(u64::from_ne_bytes(*key)), block))
}
