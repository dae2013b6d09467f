//! The spool: a file for each burst that is not yet in the archive, as its packets came.
//!
//! It is meant to be in memory (a tmpfs), where it outlives the process and never makes the
//! receiving thread wait. A file is a row of entries, each with a byte for its kind and four for
//! its length. A later entry of facts replaces an earlier one, and half an entry is passed over.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, SystemTime};

use anyhow::{Context, ensure};
use mcx_audio::{Format, Track};
use mcx_keyctl::files;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sha2::{Digest, Sha256};

use crate::bursts::{Ending, Talker};
use crate::metrics::Metrics;
use crate::settings::Recordings;

const EXTENSION: &str = "burst";
/// An entry of [`Facts`], as JSON.
const FACTS: u8 = 0;
/// An entry of eight bytes of microseconds since 1970, and a clear RTP packet.
const PACKET: u8 = 1;
/// The type that `statfs` gives for a tmpfs.
const TMPFS: rustix::fs::FsWord = 0x0102_1994;

/// The time since 1970.
pub fn now() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// What is known of a burst besides its packets.
#[derive(Serialize, Deserialize)]
pub struct Facts {
    /// Makes its names unique.
    pub id: u32,
    pub call: String,
    pub group: Option<String>,
    pub format: Option<Format>,
    pub talker: Talker,
    pub ssrc: u32,
    pub start: Duration,
    pub end: Option<Duration>,
    pub ending: Ending,
    /// The sidecar's record of it.
    pub record: Option<Value>,
}

/// The spool's folder, which one process has at a time.
pub struct Spool {
    folder: PathBuf,
    max_bytes: u64,
    metrics: Arc<Metrics>,
    has_warned: AtomicBool,
    _lock: File,
}

impl Spool {
    /// Also makes the folder of the recordings, whose path names the usual spool.
    pub fn open(settings: &Recordings, metrics: Arc<Metrics>) -> anyhow::Result<Self> {
        let recordings = make_folder(&settings.folder).context("recordings.folder")?;
        let usual = || {
            let hash = Sha256::digest(recordings.as_os_str().as_encoded_bytes());
            format!("/dev/shm/mcx-recorder-{}", hex::encode(&hash[..8])).into()
        };
        let folder = settings.spool.clone().unwrap_or_else(usual);
        let name = folder.display().to_string();
        let folder = make_folder(&folder).context("recordings.spool")?;
        let lock = File::open(&folder).with_context(|| format!("cannot open {name}"))?;
        let metadata = lock.metadata()?;
        ensure!(
            metadata.uid() == rustix::process::geteuid().as_raw() && metadata.mode() & 0o077 == 0,
            "recordings.spool: {name} holds speech in clear, so it must be this user's, with mode 0700"
        );
        ensure!(
            settings.recipients()?.is_empty() || rustix::fs::fstatfs(&lock)?.f_type == TMPFS,
            "recordings.spool: {name} would put speech on a disk in clear; with age_recipients it \
             must be in a tmpfs"
        );
        ensure!(
            lock.try_lock().is_ok(),
            "another recorder is using the spool {name}; each needs its own folder and spool"
        );
        Ok(Self {
            folder,
            max_bytes: u64::from(settings.spool_megabytes) << 20,
            metrics,
            has_warned: AtomicBool::new(false),
            _lock: lock,
        })
    }

    /// The files that an earlier process has left.
    pub fn leftovers(&self) -> io::Result<Vec<PathBuf>> {
        let mut paths = Vec::new();
        for entry in fs::read_dir(&self.folder)? {
            let entry = entry?;
            if entry.path().extension() == Some(EXTENSION.as_ref()) {
                self.metrics.spool_bytes.add(entry.metadata()?.len());
                paths.push(entry.path());
            }
        }
        Ok(paths)
    }

    /// `None` if there is no room.
    pub fn create(self: &Arc<Self>, facts: &Facts) -> Option<SpoolFile> {
        let name = format!("{}-{:08x}.{EXTENSION}", facts.start.as_millis(), facts.id);
        let path = self.folder.join(name);
        let open = || files::private().append(true).create_new(true).open(&path);
        let file = self.check_room().and_then(|()| open());
        let mut file = SpoolFile {
            file: file.inspect_err(|error| self.warn(error)).ok()?,
            path,
            spool: self.clone(),
            len: 0,
            unwritten: Vec::new(),
            unwritten_packets: 0,
        };
        self.has_warned.store(false, Ordering::Relaxed);
        file.write_facts(facts);
        Some(file)
    }

    pub fn remove(&self, path: &Path) -> io::Result<()> {
        let len = fs::metadata(path)?.len();
        fs::remove_file(path)?;
        self.metrics.spool_bytes.subtract(len);
        Ok(())
    }

    pub fn remove_if_empty(&self) {
        _ = fs::remove_dir(&self.folder);
    }

    fn check_room(&self) -> io::Result<()> {
        if self.metrics.spool_bytes.get() >= self.max_bytes {
            return Err(io::Error::other(
                "it has reached recordings.spool_megabytes",
            ));
        }
        Ok(())
    }

    fn warn(&self, error: &io::Error) {
        if !self.has_warned.swap(true, Ordering::Relaxed) {
            tracing::error!(spool = ?self.folder, %error, "cannot write the spool, so speech is lost");
        }
    }
}

/// Makes a private folder if there is none, and gives its real path.
pub fn make_folder(path: &Path) -> anyhow::Result<PathBuf> {
    let made = DirBuilder::new().recursive(true).mode(0o700).create(path);
    made.and_then(|()| path.canonicalize())
        .with_context(|| format!("cannot make the folder {}", path.display()))
}

/// The file of a burst that is being heard.
pub struct SpoolFile {
    file: File,
    path: PathBuf,
    spool: Arc<Spool>,
    len: u64,
    unwritten: Vec<u8>,
    unwritten_packets: u64,
}

impl SpoolFile {
    pub fn write_facts(&mut self, facts: &Facts) {
        let json = serde_json::to_vec(facts).expect("facts have only string keys");
        self.push(FACTS, &[], &json);
    }

    pub fn write_packet(&mut self, arrival: Duration, rtp: &[u8]) {
        if let Err(error) = self.spool.check_room() {
            self.spool.warn(&error);
            return self.spool.metrics.packets_dropped.add(1);
        }
        self.push(PACKET, &(arrival.as_micros() as u64).to_be_bytes(), rtp);
        self.unwritten_packets += 1;
    }

    pub fn flush(&mut self) {
        if self.unwritten.is_empty() {
            return;
        }
        let metrics = &self.spool.metrics;
        let packets = std::mem::take(&mut self.unwritten_packets);
        match self.file.write_all(&self.unwritten) {
            Ok(()) => {
                self.len += self.unwritten.len() as u64;
                metrics.spool_bytes.add(self.unwritten.len() as u64);
                metrics.packets.add(packets);
            }
            Err(error) => {
                _ = self.file.set_len(self.len);
                self.spool.warn(&error);
                metrics.packets_dropped.add(packets);
            }
        }
        self.unwritten.clear();
    }

    pub fn close(mut self) -> PathBuf {
        self.flush();
        self.path
    }

    fn push(&mut self, kind: u8, head: &[u8], body: &[u8]) {
        self.unwritten.push(kind);
        let len = (head.len() + body.len()) as u32;
        for part in [&len.to_be_bytes(), head, body] {
            self.unwritten.extend_from_slice(part);
        }
    }
}

/// What a file of the spool holds.
pub struct Spooled {
    pub facts: Facts,
    pub track: Track,
    pub last_packet: Duration,
}

impl Spooled {
    /// `None` without any facts.
    pub fn parse(mut bytes: &[u8]) -> Option<Self> {
        let mut facts = None;
        let mut track = Track::default();
        let mut last_packet = Duration::ZERO;
        while let Some((&[kind, a, b, c, d], rest)) = bytes.split_first_chunk()
            && let len = u32::from_be_bytes([a, b, c, d]) as usize
            && let Some((entry, rest)) = rest.split_at_checked(len)
        {
            bytes = rest;
            if kind == FACTS {
                facts = serde_json::from_slice(entry).ok().or(facts);
            } else if let (PACKET, Some((micros, rtp))) = (kind, entry.split_first_chunk()) {
                last_packet = Duration::from_micros(u64::from_be_bytes(*micros));
                track.push(last_packet, rtp);
            }
        }
        Some(Self {
            facts: facts?,
            track,
            last_packet,
        })
    }
}
