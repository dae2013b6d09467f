//! The table that the workers use. It is a file in a tmpfs, which never waits for a disk, and which
//! the next relay finds again until the host reboots.
//!
//! The first page is a header. Only the stamp changes once it is written:
//!
//! ```text
//! | magic, 8 bytes | stamp, 8 | salt, 16 | epoch, 16 | the path of marks.file, then zeros |
//! ```
//!
//! The records follow, and then a byte for each page of them: the [`PageFlags`].

use std::ffi::OsStr;
use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU8, AtomicU64};

use anyhow::{Context, Result, ensure};
use mcx_core::{MarkMemory, Marks};
use sha2::{Digest, Sha256};

use super::mapping::Mapping;
use super::pages::{PAGE_LEN, PageFlags};
use super::{FileId, Layout, MarkFile};

const HEADER_LEN: usize = 4096;
const MAGIC: &[u8; 8] = b"mcxlive2";
const STAMP_WORD: usize = 1;
const NAME_PREFIX: &str = "mcx-relay-marks-";
/// Serves where the folder of the link socket is not in memory.
const SHARED_MEMORY: &str = "/dev/shm";

/// What the table knows of `marks.file`. It tells the next relay which of the two to believe.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Stamp(pub u64);

impl Stamp {
    /// No relay has served with this table, so it may lack what another relay did meanwhile.
    const UNUSED: Self = Self(0);
    /// The file could not be made yet.
    pub const NO_FILE: Self = Self(u64::MAX - 1);
    /// The file is being written. Any lower value is its modification time after the last save.
    pub const SAVING: Self = Self(u64::MAX);

    /// Whether only the flagged pages can differ from a file that was last written at `modified`.
    pub fn vouches_for(self, modified: u64) -> bool {
        [Self::UNUSED, Self::SAVING, Self(modified)].contains(&self)
    }
}

/// The marks in memory. The two relays of an upgrade map the same one.
pub struct SharedTable {
    mapping: Mapping,
    layout: Layout,
    epoch: u128,
    /// `None` if no tmpfs had room, so that the table ends with the process.
    backing: Option<Backing>,
}

struct Backing {
    path: PathBuf,
    id: FileId,
    /// Holds a shared lock, which shows that the table is not abandoned.
    _file: File,
}

struct Header {
    salt: [u8; 16],
    epoch: u128,
    marks_file: PathBuf,
}

impl MarkMemory for SharedTable {
    fn words(&self) -> &[AtomicU64] {
        &self.all_words()[HEADER_LEN / size_of::<u64>()..]
    }

    fn note_change(&self, word: usize) {
        self.page_flags().note_change(word);
    }
}

impl SharedTable {
    /// Where the table for `marks_file` may be, with the best place first.
    pub fn places(marks_file: &Path, link_socket: &Path) -> Vec<PathBuf> {
        let hash = Sha256::digest(marks_file.as_os_str().as_bytes());
        let hash = u64::from_be_bytes(*hash.first_chunk().expect("32 bytes"));
        let is_in_memory = |folder: &&Path| {
            rustix::fs::statfs(*folder).is_ok_and(|found| found.f_type == libc::TMPFS_MAGIC)
        };
        let folders = link_socket.parent().into_iter();
        folders
            .chain([Path::new(SHARED_MEMORY)])
            .filter(is_in_memory)
            .map(|folder| folder.join(format!("{NAME_PREFIX}{hash:016x}")))
            .collect()
    }

    /// The table that an earlier relay left in one of `places`, or that a running one uses.
    pub fn find(places: &[PathBuf]) -> Option<Self> {
        let attach = |path: &PathBuf| {
            let file = open_ours(path)?;
            file.try_lock_shared()?;
            let header = Header::read(&file)?;
            let table = Self::map(file, path, &header)?;
            ensure!(
                table.stamp() != Stamp::UNUSED,
                "no relay has served with it"
            );
            Ok(table)
        };
        places.iter().find_map(|path| attach(path).ok())
    }

    /// Whether the table has all that `file` has. It has not if the operator has removed or
    /// replaced the file, or if a relay without this table has written to it.
    pub fn covers(&self, file: Option<&MarkFile>) -> io::Result<bool> {
        Ok(match file {
            // The time is read first, as a running relay may be saving.
            Some(file) => file.layout() == self.layout && file.modified()? <= self.stamp().0,
            None => self.stamp() == Stamp::NO_FILE,
        })
    }

    /// Makes an empty table in the first of `places` that has room, or else in this process alone.
    pub fn create(places: &[PathBuf], marks_file: &Path, layout: Layout) -> Result<Self> {
        let header = Header {
            salt: layout.salt,
            epoch: rand::random(),
            marks_file: marks_file.into(),
        };
        let len = HEADER_LEN + layout.len + layout.len.div_ceil(PAGE_LEN);
        let create_at = |path: &Path| {
            let mut options = OpenOptions::new();
            options.read(true).write(true).create_new(true).mode(0o600);
            let file = options.open(path)?;
            file.try_lock_shared()?;
            // A write to a mapped hole in a full tmpfs would kill the process.
            rustix::fs::fallocate(&file, rustix::fs::FallocateFlags::empty(), 0, len as u64)?;
            header.write(&file)?;
            Self::map(file, path, &header).inspect(|table| table.mapping.gather())
        };
        for path in places {
            let _ = fs::remove_file(path);
        }
        for path in places {
            match create_at(path) {
                Ok(table) => return Ok(table),
                Err(error) => {
                    tracing::warn!("cannot keep the marks in {}: {error:#}", path.display());
                    let _ = fs::remove_file(path);
                }
            }
        }
        let mapping = Mapping::new(None, len);
        let mapping = mapping.with_context(|| format!("cannot get {len} bytes of memory"))?;
        mapping.gather();
        Ok(Self {
            mapping,
            layout,
            epoch: header.epoch,
            backing: None,
        })
    }

    fn map(file: File, path: &Path, header: &Header) -> Result<Self> {
        let metadata = file.metadata()?;
        let with_flags = (metadata.len() as usize).saturating_sub(HEADER_LEN);
        let len = with_flags - with_flags.div_ceil(PAGE_LEN + 1);
        ensure!(
            len > 0 && len.is_multiple_of(Marks::memory_len(1)),
            "it has the wrong length"
        );
        Ok(Self {
            mapping: Mapping::new(Some(&file), metadata.len() as usize)?,
            layout: Layout {
                salt: header.salt,
                len,
            },
            epoch: header.epoch,
            backing: Some(Backing {
                path: path.into(),
                id: (metadata.dev(), metadata.ino()),
                _file: file,
            }),
        })
    }

    fn all_words(&self) -> &[AtomicU64] {
        let len = (HEADER_LEN + self.layout.len) / size_of::<u64>();
        // SAFETY: the mapping begins at a page and lives as long as `self`. Any bytes are valid
        // atomics, so another process's writes do no harm. Its pages were allocated beforehand,
        // and the file is private to our user, who does not shorten it.
        unsafe { std::slice::from_raw_parts(self.mapping.as_ptr().cast(), len) }
    }

    #[inline]
    pub(super) fn page_flags(&self) -> PageFlags<'_> {
        let start = HEADER_LEN + self.layout.len;
        let first = self.mapping.as_ptr().wrapping_add(start).cast::<AtomicU8>();
        // SAFETY: as for the words, which end where these bytes begin.
        PageFlags(unsafe { std::slice::from_raw_parts(first, self.mapping.len() - start) })
    }

    /// Replaces the records by those of `file`. The workers must be paused, or not yet started.
    pub fn load(&self, file: &MarkFile) -> Result<()> {
        ensure!(file.layout() == self.layout, "it has been replaced");
        Ok(file.read_into(self.words())?)
    }

    pub fn layout(&self) -> Layout {
        self.layout
    }

    /// A random name that a table gets when it is made. Two relays that have the same one have
    /// used the same memory, so no record was lost between them.
    pub fn epoch(&self) -> u128 {
        self.epoch
    }

    /// `None` if the table ends with the process.
    pub fn id(&self) -> Option<FileId> {
        self.backing.as_ref().map(|backing| backing.id)
    }

    /// Whether the next relay would find this table.
    pub(super) fn can_be_found(&self) -> bool {
        self.backing
            .as_ref()
            .is_some_and(|backing| MarkFile::id(&backing.path) == Some(backing.id))
    }

    /// Keeps later relays from using the table, once one that does not share it has taken over.
    pub fn retire(&self) {
        self.set_stamp(Stamp::UNUSED);
    }

    pub(super) fn stamp(&self) -> Stamp {
        Stamp(self.all_words()[STAMP_WORD].load(SeqCst))
    }

    pub(super) fn set_stamp(&self, stamp: Stamp) {
        self.all_words()[STAMP_WORD].store(stamp.0, SeqCst);
    }

    /// Frees the memory of our user's other tables in the same folder, where no relay runs and
    /// the whole folder of `marks.file` has been deleted. Looking at that may wait for a disk.
    pub(super) fn remove_abandoned(&self) {
        let remove_if_abandoned = |path: &Path| {
            let file = open_ours(path)?;
            let marks_file = Header::read(&file)?.marks_file;
            // Without a file, a missing folder may be one that a full disk had no room for.
            let mut stamp = [0; 8];
            file.read_exact_at(&mut stamp, (STAMP_WORD * size_of::<u64>()) as u64)?;
            let had_a_file = Stamp(u64::from_ne_bytes(stamp)) != Stamp::NO_FILE;
            if had_a_file && !marks_file.parent().context("no path")?.try_exists()? {
                file.try_lock()?;
                fs::remove_file(path)?;
            }
            anyhow::Ok(())
        };
        let folder = self.backing.as_ref().and_then(|own| own.path.parent());
        let entries = folder.and_then(|folder| fs::read_dir(folder).ok());
        for entry in entries.into_iter().flatten().flatten() {
            if (entry.file_name().as_bytes()).starts_with(NAME_PREFIX.as_bytes()) {
                let _ = remove_if_abandoned(&entry.path());
            }
        }
    }
}

/// Anybody can put a file into `/dev/shm`, so only one that is our user's alone is trusted.
fn open_ours(path: &Path) -> Result<File> {
    let file = OpenOptions::new()
        .read(true)
        .write(true)
        .custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK)
        .open(path)?;
    let metadata = file.metadata()?;
    let is_ours = metadata.uid() == rustix::process::geteuid().as_raw();
    ensure!(
        metadata.is_file() && is_ours && metadata.mode() & 0o077 == 0,
        "it is not ours alone"
    );
    Ok(file)
}

impl Header {
    fn read(file: &File) -> Result<Self> {
        let mut page = [[0; 16]; HEADER_LEN / 16];
        file.read_exact_at(page.as_flattened_mut(), 0)?;
        let [magic_and_stamp, salt, epoch, path @ ..] = page;
        ensure!(magic_and_stamp.starts_with(MAGIC), "it is no table");
        let path = path.as_flattened().split(|&byte| byte == 0).next();
        Ok(Self {
            salt,
            epoch: u128::from_ne_bytes(epoch),
            marks_file: OsStr::from_bytes(path.unwrap_or_default()).into(),
        })
    }

    fn write(&self, file: &File) -> Result<()> {
        let stamp = Stamp::UNUSED.0.to_ne_bytes();
        let epoch = self.epoch.to_ne_bytes();
        let path = self.marks_file.as_os_str().as_bytes();
        let bytes = [&MAGIC[..], &stamp, &self.salt, &epoch, path].concat();
        ensure!(
            bytes.len() <= HEADER_LEN,
            "the path of marks.file is too long"
        );
        Ok(file.write_all_at(&bytes, 0)?)
    }
}
