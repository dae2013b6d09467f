//! Small real file systems that can be filled and frozen. They need root.

#![allow(unsafe_code)]

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::thread::{UnshareFlags, unshare_unsafe};

use crate::harness::run;

const SIZE: u64 = 32 << 20;

/// A file system that only the calling thread and its children see.
///
/// Dropping it thaws it. Have that happen before the processes on it are ended.
pub struct Disk {
    pub folder: PathBuf,
}

impl Disk {
    /// Makes it with the program `mkfs`, in an image file beside `folder`.
    pub fn in_image(folder: PathBuf, mkfs: &[&str]) -> Self {
        let image = folder.with_added_extension("img");
        File::create(&image).unwrap().set_len(SIZE).unwrap();
        run(Command::new(mkfs[0]).args(&mkfs[1..]).arg(&image));
        Self::mount(folder, &["-oloop"], &image)
    }

    /// An ext4 that keeps no blocks back for root.
    pub fn ext4(folder: PathBuf) -> Self {
        Self::in_image(folder, &["mkfs.ext4", "-m0", "-b4096"])
    }

    /// It cannot be frozen.
    pub fn tmpfs(folder: PathBuf) -> Self {
        let options = format!("-osize={SIZE},mode=700");
        Self::mount(folder, &["-ttmpfs", &options], Path::new("tmpfs"))
    }

    fn mount(folder: PathBuf, options: &[&str], source: &Path) -> Self {
        // SAFETY: only the mounts are unshared, not the table of descriptors.
        unsafe { unshare_unsafe(UnshareFlags::NEWNS) }.expect("root, for a namespace");
        run(Command::new("mount").args(["--make-rprivate", "/"]));
        fs::create_dir(&folder).unwrap();
        run(Command::new("mount").args(options).arg(source).arg(&folder));
        Self { folder }
    }

    pub fn fill(&self) {
        let mut filler = self.filler();
        // Each sync gives back some space that had only been reserved.
        for len in [1 << 20, 1 << 16, 4096, 4096] {
            while filler.write_all(&vec![1; len]).is_ok() {}
            let _ = filler.sync_all();
        }
    }

    /// Fills it but for about `bytes`.
    pub fn leave_room(&self, bytes: u64) {
        self.fill();
        let filler = self.filler();
        let len = filler.metadata().unwrap().len();
        filler.set_len(len - bytes).unwrap();
        self.sync();
    }

    pub fn make_room(&self) {
        fs::remove_file(self.folder.join("filler")).unwrap();
        self.sync();
    }

    pub fn freeze(&self) {
        run(&mut self.fsfreeze("--freeze"));
    }

    pub fn thaw(&self) {
        run(&mut self.fsfreeze("--unfreeze"));
    }

    fn filler(&self) -> File {
        let mut options = File::options();
        let filler = options.create(true).append(true);
        filler.open(self.folder.join("filler")).unwrap()
    }

    fn sync(&self) {
        run(Command::new("sync").arg("--file-system").arg(&self.folder));
    }

    fn fsfreeze(&self, action: &str) -> Command {
        let mut command = Command::new("fsfreeze");
        command.arg(action).arg(&self.folder);
        command
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        // Only a file system in an image can have been frozen.
        if self.folder.with_added_extension("img").exists() {
            let _ = self.fsfreeze("--unfreeze").output();
        }
        let _ = Command::new("umount").arg("-l").arg(&self.folder).status();
    }
}
