//! `marks.file`: one page of header, then the table in the host's byte order.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result, ensure};
use mcx_core::Marks;

use super::pages::{PAGE_LEN, PAGE_WORDS, PageFlags};
use super::{FileId, Layout, make_folder_for};

const HEADER_LEN: u64 = 4096;
const MAGIC: &[u8; 12] = b"mcx marks\0\0\0";
const VERSION: u32 = 1;
const DAMAGED: &str = "the file is damaged or is no marks file; removing it forgets which packets were seen and sealed";

const WORD_LEN: usize = size_of::<u64>();
/// The file is read in pieces of this many bytes.
const READ_LEN: usize = 64 << 10;

/// An open marks file whose header has been checked.
pub struct MarkFile {
    file: File,
    layout: Layout,
}

impl MarkFile {
    /// Identifies the file that is at `path` now.
    pub fn id(path: &Path) -> Option<FileId> {
        let metadata = fs::metadata(path).ok()?;
        Some((metadata.dev(), metadata.ino()))
    }

    /// Opens the file for reading, which a full or frozen disk allows. `None` if there is none.
    pub fn open(path: &Path) -> Result<Option<Self>> {
        Self::open_with(OpenOptions::new().read(true), path)
    }

    pub(super) fn open_to_write(path: &Path) -> Result<Option<Self>> {
        Self::open_with(OpenOptions::new().read(true).write(true), path)
    }

    fn open_with(options: &OpenOptions, path: &Path) -> Result<Option<Self>> {
        let file = match options.open(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            opened => opened?,
        };
        let mut header = [[0; 16]; 2];
        file.read_exact_at(header.as_flattened_mut(), 0)
            .context(DAMAGED)?;
        let [[magic @ .., a, b, c, d], salt] = header;
        ensure!(magic == *MAGIC, DAMAGED);
        let version = u32::from_be_bytes([a, b, c, d]);
        ensure!(
            version == VERSION,
            "the file has format {version}, and this release reads format {VERSION}"
        );
        let len = file.metadata()?.len().saturating_sub(HEADER_LEN) as usize;
        ensure!(len > 0 && len.is_multiple_of(Marks::memory_len(1)), DAMAGED);
        let layout = Layout { salt, len };
        Ok(Some(Self { file, layout }))
    }

    /// Makes a file without records. If that fails, it leaves nothing behind.
    pub(super) fn create(path: &Path, layout: Layout) -> Result<Self> {
        make_folder_for(path)?;
        let unfinished = path.with_added_extension("new");
        let file = OpenOptions::new()
            .read(true)
            .write(true)
            .create(true)
            .truncate(true)
            .mode(0o600)
            .open(&unfinished)?;
        let finish = || {
            // On most file systems this keeps the file writable when the disk fills up.
            let len = HEADER_LEN + layout.len as u64;
            rustix::fs::fallocate(&file, rustix::fs::FallocateFlags::empty(), 0, len)
                .map_err(io::Error::from)
                .with_context(|| format!("cannot allocate {len} bytes"))?;
            let header = [&MAGIC[..], &VERSION.to_be_bytes(), &layout.salt].concat();
            file.write_all_at(&header, 0)?;
            file.sync_all()?;
            anyhow::Ok(fs::rename(&unfinished, path)?)
        };
        finish().inspect_err(|_| drop(fs::remove_file(&unfinished)))?;
        Ok(Self { file, layout })
    }

    pub fn layout(&self) -> Layout {
        self.layout
    }

    /// When the file was last written, in nanoseconds since 1970. Never 0.
    pub(super) fn modified(&self) -> io::Result<u64> {
        let since_1970 = self.file.metadata()?.modified()?;
        let since_1970 = since_1970.duration_since(std::time::UNIX_EPOCH);
        Ok((since_1970.unwrap_or_default().as_nanos() as u64).max(1))
    }

    /// Replaces the contents of `table`, which no worker may be using, by the file's.
    pub(super) fn read_into(&self, table: &[AtomicU64]) -> io::Result<()> {
        let mut buffer = vec![0_u8; READ_LEN];
        for (offset, words) in pieces(table) {
            let bytes = &mut buffer[..size_of_val(words)];
            self.file.read_exact_at(bytes, offset)?;
            // SAFETY: both are `bytes.len()` long and do not overlap. Atomics may be written
            // through a shared reference, and no other thread uses these meanwhile. One copy is
            // used, and not a store for each word, because speech may be waiting for it.
            unsafe {
                let target = words.as_ptr().cast::<u8>().cast_mut();
                target.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
            }
        }
        Ok(())
    }

    /// Writes those flagged pages of `table` that the file lacks. Returns whether there were any.
    pub(super) fn update(&self, table: &[AtomicU64], flags: PageFlags<'_>) -> io::Result<bool> {
        let (mut current, mut saved) = ([[0; WORD_LEN]; PAGE_WORDS], [0; PAGE_LEN]);
        let mut has_written = false;
        flags.save_each(|page, has_changed| {
            let words = &table[page * PAGE_WORDS..table.len().min((page + 1) * PAGE_WORDS)];
            for (bytes, word) in current.iter_mut().zip(words) {
                *bytes = word.load(Relaxed).to_ne_bytes();
            }
            let current = current[..words.len()].as_flattened();
            let offset = HEADER_LEN + (page * PAGE_LEN) as u64;
            if !has_changed {
                let saved = &mut saved[..current.len()];
                self.file.read_exact_at(saved, offset)?;
                if saved == current {
                    return Ok(());
                }
            }
            has_written = true;
            self.file.write_all_at(current, offset)
        })?;
        Ok(has_written)
    }

    /// Returns when what was written is on the disk.
    pub(super) fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }
}

/// The table in pieces of [`READ_LEN`] bytes, each with its offset in the file.
fn pieces(table: &[AtomicU64]) -> impl Iterator<Item = (u64, &[AtomicU64])> {
    (HEADER_LEN..)
        .step_by(READ_LEN)
        .zip(table.chunks(READ_LEN / WORD_LEN))
}
