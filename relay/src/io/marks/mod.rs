//! Where the marks, the record of used packet indexes, are kept.
//!
//! A write to a mapped file waits while its disk is frozen, and kills the process if the disk is
//! full and copies on write. So the workers never touch `marks.file`:
//!
//! | Part | Holds | Outlives |
//! |---|---|---|
//! | [`SharedTable`] | The table that the workers use, in a file system in memory | The process |
//! | [`MarkFile`] | A copy that is a few seconds behind | A reboot |
//!
//! The [`Saver`]'s thread makes the copy, and is the only one that writes to the disk.

mod file;
mod mapping;
mod pages;
mod saver;
mod table;

use std::fs;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

pub use self::file::MarkFile;
pub use self::saver::Saver;
pub use self::table::SharedTable;

/// Device and inode.
pub type FileId = (u64, u64);

/// Makes the folders above `path`, so that no other user can replace what is put there.
pub fn make_folder_for(path: &Path) -> std::io::Result<()> {
    let folder = path.parent().unwrap_or(path);
    fs::DirBuilder::new()
        .recursive(true)
        .mode(0o750)
        .create(folder)
}

/// What a table and its copy must agree in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Layout {
    /// Decides which bucket each record is in.
    pub salt: [u8; 16],
    /// The table's length in bytes.
    pub len: usize,
}
