//! The audit log: one JSON line for each change to a key or group, with who caused it.

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::Event;
use crate::files;
use crate::settings::Settings;

/// How much may have been appended after lines that are looked for.
const SEARCH_MARGIN: u64 = 1 << 20;

/// Appends to the audit log, and rotates it when it is full. Its methods wait for the disk.
pub struct AuditLog {
    path: PathBuf,
    max_bytes: u64,
}

impl AuditLog {
    pub fn new(settings: &Settings) -> Self {
        let beside_store = || settings.store.path.join("audit.log");
        Self {
            path: settings.audit.file.clone().unwrap_or_else(beside_store),
            max_bytes: u64::from(settings.audit.max_megabytes) << 20,
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The lines for those of `events` that name who caused them.
    pub fn lines(events: &[Event], node: Option<&str>) -> String {
        let rendered = events.iter().map(|event| event.render_at(node));
        let audited = rendered.filter(|event| event.audited);
        audited.map(|event| event.json + "\n").collect()
    }

    /// Returns once the lines are durable. Opens the file anew each time, so that it can be rotated
    /// from outside too.
    pub fn append(&self, lines: &str) -> io::Result<()> {
        match std::fs::metadata(&self.path) {
            Ok(file) if file.len() >= self.max_bytes => {
                std::fs::rename(&self.path, self.rotated())?
            }
            Ok(_) => {}
            Err(_) => files::make_folder_for(&self.path)?,
        }
        let mut options = files::private();
        let mut file = options.append(true).create(true).open(&self.path)?;
        let before = file.metadata()?;
        // A pipe or a terminal can be neither cut nor synced.
        if !before.is_file() {
            return file.write_all(lines.as_bytes());
        }
        let separator = if self.ends_within_a_line(before.len()) {
            "\n"
        } else {
            ""
        };
        file.write_all([separator, lines].concat().as_bytes())
            .inspect_err(|_| drop(file.set_len(before.len())))?;
        file.sync_data()?;
        if before.len() == 0 {
            files::sync_name(&self.path)?;
        }
        Ok(())
    }

    /// As [`append`](Self::append), for lines of which the log may already have some.
    pub fn append_missing(&self, lines: &str) -> io::Result<()> {
        let reach = lines.len() as u64 + SEARCH_MARGIN;
        let tails = [&self.path, &self.rotated()].map(|path| tail(path, reach).unwrap_or_default());
        let present: HashSet<_> = tails.iter().flat_map(|tail| tail.lines()).collect();
        let missing = lines.lines().filter(|line| !present.contains(line));
        self.append(&missing.flat_map(|line| [line, "\n"]).collect::<String>())
    }

    /// A crash of the host can leave half a line.
    fn ends_within_a_line(&self, len: u64) -> bool {
        let mut last = [0];
        let read = |file: File| file.read_exact_at(&mut last, len - 1);
        len > 0 && File::open(&self.path).and_then(read).is_ok() && last != *b"\n"
    }

    fn rotated(&self) -> PathBuf {
        self.path.with_added_extension("1")
    }
}

fn tail(path: &Path, len: u64) -> io::Result<String> {
    let found = std::fs::metadata(path)?;
    let mut bytes = Vec::new();
    if found.is_file() {
        let mut file = File::open(path)?;
        file.seek(SeekFrom::Start(found.len().saturating_sub(len)))?;
        file.read_to_end(&mut bytes)?;
    }
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}
