//! Makes each burst's audio file and record from the spool, on threads that may wait for the disk.
//!
//! A burst leaves the spool only when both files are on the disk. Their names follow from the
//! spool, so a burst that is stored again after a crash replaces itself.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::Context;
use mcx_audio::Recording;
use mcx_keyctl::files;
use mcx_keyctl::time::Time;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::encryption::Recipients;
use crate::metrics::Metrics;
use crate::settings::Recordings;
use crate::spool::{Spool, Spooled, make_folder};

/// A disk flushes several files at once in about the time of one.
const THREADS: usize = 8;
const RETRY: Duration = Duration::from_secs(1);

/// The queue of bursts to store. The size of the spool bounds it.
pub struct Archive {
    queue: Sender<PathBuf>,
    metrics: Arc<Metrics>,
}

struct Writer {
    folder: PathBuf,
    recipients: Recipients,
    spool: Arc<Spool>,
    metrics: Arc<Metrics>,
    queue: Mutex<Receiver<PathBuf>>,
    is_failing: AtomicBool,
}

impl Archive {
    /// Starts the threads, and gives them what an earlier process has left in the spool.
    pub fn start(
        settings: &Recordings,
        spool: &Arc<Spool>,
        metrics: &Arc<Metrics>,
    ) -> anyhow::Result<Self> {
        let (queue, waiting) = mpsc::channel();
        let writer = Arc::new(Writer {
            folder: settings.folder.clone(),
            recipients: settings.recipients()?,
            spool: spool.clone(),
            metrics: metrics.clone(),
            queue: Mutex::new(waiting),
            is_failing: AtomicBool::new(false),
        });
        for _ in 0..THREADS {
            let writer = writer.clone();
            let thread = std::thread::Builder::new().name("archive".into());
            thread.spawn(move || writer.run())?;
        }
        let archive = Self {
            queue,
            metrics: metrics.clone(),
        };
        let leftovers = spool.leftovers().context("cannot read the spool")?;
        if !leftovers.is_empty() {
            let bursts = leftovers.len();
            tracing::warn!(
                bursts,
                "storing what an earlier recorder has left in the spool"
            );
        }
        leftovers.into_iter().for_each(|path| archive.store(path));
        Ok(archive)
    }

    /// Takes a file of the spool that is complete.
    pub fn store(&self, path: PathBuf) {
        self.metrics.unstored.add(1);
        _ = self.queue.send(path);
    }

    /// Returns when all is stored, or after `limit`.
    pub fn wait(&self, limit: Duration) {
        let began = Instant::now();
        while self.metrics.unstored.get() > 0 && began.elapsed() < limit {
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}

impl Writer {
    fn run(&self) {
        while let Some(path) = self.next() {
            while let Err(error) = self.store(&path) {
                self.metrics.write_failures.add(1);
                if !self.is_failing.swap(true, Ordering::Relaxed) {
                    let error = format!("{error:#}");
                    tracing::error!(error, "cannot store recordings; they wait in the spool");
                }
                std::thread::sleep(RETRY);
            }
            if self.is_failing.swap(false, Ordering::Relaxed) {
                tracing::info!("recordings are being stored again");
            }
            self.metrics.unstored.subtract(1);
        }
    }

    fn next(&self) -> Option<PathBuf> {
        self.queue.lock().ok()?.recv().ok()
    }

    fn store(&self, path: &Path) -> anyhow::Result<()> {
        let bytes = match fs::read(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                tracing::error!(
                    ?path,
                    "a burst is lost: its file was removed from the spool"
                );
                return Ok(());
            }
            read => read.with_context(|| format!("cannot read {}", path.display()))?,
        };
        if let Some(burst) = Spooled::parse(&bytes)
            && let Some(recording) = burst.track.to_recording(burst.facts.format)
        {
            self.write(&burst, &recording)?;
        }
        Ok(self.spool.remove(path)?)
    }

    fn write(&self, burst: &Spooled, recording: &Recording) -> anyhow::Result<()> {
        let facts = &burst.facts;
        let stem = mcx_audio::file_stem(facts.start, &facts.call, facts.id);
        let folder = self.folder.join(&stem[..HOUR_LEN]);
        if !folder.is_dir() {
            make_folder(&folder)?;
            files::sync_name(&folder)?;
        }
        let mut name = format!("{stem}.{}", recording.extension);
        let mut audio = recording.bytes.clone();
        if !self.recipients.is_empty() {
            name.push_str(".age");
            audio = self.recipients.encrypt(&audio)?;
        }
        let mut record = facts
            .record
            .clone()
            .unwrap_or_else(|| own_record(burst, recording));
        record["type"] = "burst".into();
        record["group"] = facts.group.clone().into();
        record["recording"] = json!(recording.summary);
        record["recording"]["file"] = name.as_str().into();
        record["recording"]["start"] = json!(time(facts.start));
        record["recording"]["sha256"] = hex::encode(Sha256::digest(&audio)).into();
        if let Some(fields) = record.as_object_mut() {
            fields.retain(|_, value| !value.is_null());
        }
        // The record comes last, so whoever finds one finds its audio.
        let record_path = folder.join(format!("{stem}.json"));
        write_whole(&folder.join(name), &audio)?;
        write_whole(&record_path, format!("{record}\n").as_bytes())?;
        files::sync_name(&record_path)?;
        self.metrics.recordings.add(1);
        self.metrics.bytes.add(audio.len() as u64);
        self.metrics.packets_lost.add(recording.summary.lost);
        (self.metrics.unmatched).add(facts.record.is_none().into());
        Ok(())
    }
}

/// A file's folder is named by the start of its own name: the date and the hour.
pub const HOUR_LEN: usize = "20300131T06".len();

/// The record of a burst for which the sidecar has given none.
fn own_record(burst: &Spooled, recording: &Recording) -> Value {
    let facts = &burst.facts;
    let end = facts.end.unwrap_or(burst.last_packet);
    json!({
        "call": facts.call,
        "user": facts.talker.user,
        "alias": facts.talker.alias,
        "emergency": facts.talker.emergency,
        "ssrc": facts.ssrc,
        "start": time(facts.start),
        "end": time(end),
        "duration_ms": end.saturating_sub(facts.start).as_millis() as u64,
        "packets": recording.summary.packets,
        "lost": recording.summary.lost,
        "cause": facts.ending,
        "incomplete": true,
    })
}

fn time(since_1970: Duration) -> Time {
    Time(since_1970.as_millis() as u64)
}

/// The file appears whole or not at all.
fn write_whole(path: &Path, bytes: &[u8]) -> anyhow::Result<()> {
    let draft = path.with_added_extension("part");
    let write = || {
        let mut options = files::private();
        let mut file = options
            .write(true)
            .create(true)
            .truncate(true)
            .open(&draft)?;
        file.write_all(bytes)?;
        file.sync_data()?;
        fs::rename(&draft, path)
    };
    write()
        .inspect_err(|_| drop(fs::remove_file(&draft)))
        .with_context(|| format!("cannot write {}", path.display()))
}
