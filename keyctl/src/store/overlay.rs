//! Lets redb read a file that cannot be written.
//!
//! Opening a database writes to it, and after a crash redb refuses to open one for reading only.
//! Here those writes go to memory, and are thrown away.

use std::fs::File;
use std::io;
use std::ops::Bound;
use std::sync::{Mutex, MutexGuard, PoisonError};

use redb::backends::FileBackend;
use redb::{BackendError, StorageBackend};

type Result<T> = std::result::Result<T, BackendError>;

/// A file as it would be after some writes. It takes the file's locks as a real writer does.
#[derive(Debug)]
pub struct Overlay {
    file: FileBackend,
    changes: Mutex<Changes>,
}

#[derive(Debug)]
struct Changes {
    len: u64,
    /// From here on the file's own bytes have been cut off.
    file_len: u64,
    /// Oldest first. Opening makes only a few.
    writes: Vec<Patch>,
}

#[derive(Debug)]
struct Patch {
    offset: u64,
    bytes: Vec<u8>,
}

impl Overlay {
    pub fn new(file: File) -> io::Result<Self> {
        let len = file.metadata()?.len();
        Ok(Self {
            file: FileBackend::new(file),
            changes: Mutex::new(Changes {
                len,
                file_len: len,
                writes: Vec::new(),
            }),
        })
    }

    fn changes(&self) -> MutexGuard<'_, Changes> {
        self.changes.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl StorageBackend for Overlay {
    fn len(&self) -> Result<u64> {
        Ok(self.changes().len)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        let changes = self.changes();
        let end = offset.saturating_add(out.len() as u64);
        if end > changes.len {
            return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
        }
        let in_file = changes.file_len.min(end).saturating_sub(offset);
        let (stored, added) = out.split_at_mut(in_file as usize);
        self.file.read(offset, stored)?;
        added.fill(0);
        for patch in &changes.writes {
            let from = patch.offset.max(offset);
            let to = end.min(patch.offset + patch.bytes.len() as u64);
            if from < to {
                let len = (to - from) as usize;
                let bytes = &patch.bytes[(from - patch.offset) as usize..][..len];
                out[(from - offset) as usize..][..len].copy_from_slice(bytes);
            }
        }
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<()> {
        let mut changes = self.changes();
        changes.len = len;
        changes.file_len = changes.file_len.min(len);
        for patch in &mut changes.writes {
            let kept = len.saturating_sub(patch.offset);
            patch.bytes.truncate(kept as usize);
        }
        Ok(())
    }

    fn sync_data(&self) -> Result<()> {
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<()> {
        let mut changes = self.changes();
        changes.len = changes.len.max(offset + data.len() as u64);
        let bytes = data.to_vec();
        changes.writes.push(Patch { offset, bytes });
        Ok(())
    }

    fn close(&self) -> Result<()> {
        self.file.close()
    }

    fn try_lock_range(&self, start: Bound<u64>, end: Bound<u64>) -> Result<bool> {
        self.file.try_lock_range(start, end)
    }

    fn try_lock_shared_range(&self, start: Bound<u64>, end: Bound<u64>) -> Result<bool> {
        self.file.try_lock_shared_range(start, end)
    }

    fn lock_range(&self, start: Bound<u64>, end: Bound<u64>) -> Result<()> {
        self.file.lock_range(start, end)
    }

    fn lock_shared_range(&self, start: Bound<u64>, end: Bound<u64>) -> Result<()> {
        self.file.lock_shared_range(start, end)
    }

    fn unlock_range(&self, start: Bound<u64>, end: Bound<u64>) -> Result<()> {
        self.file.unlock_range(start, end)
    }

    fn query_lock_range(&self, start: Bound<u64>, end: Bound<u64>) -> Result<bool> {
        self.file.query_lock_range(start, end)
    }
}
