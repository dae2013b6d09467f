//! The file of the call records, and the one thread that may wait for its disk.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender, SyncSender};
use std::time::{Duration, SystemTime};

use mcx_disk::DiskProbe;

use super::line::{Gap, GapCause, Line};
use crate::files;
use crate::model::NodeName;
use crate::settings::Settings;
use crate::telemetry::Metrics;
use crate::time::{Time, wall_clock};
use crate::trouble::Trouble;

/// The most lines in one write.
const BATCH: usize = 1024;
/// The pause after each write, so that a busy node does not flush its disk for every line.
const REST: Duration = Duration::from_millis(20);
const RETRY: Duration = Duration::from_millis(500);

/// Hands lines to the thread that writes them, without ever waiting.
pub struct Writer {
    queue: SyncSender<String>,
    node: Option<NodeName>,
    /// The lines that found the queue full, until there is room to say so.
    dropped: Option<Gap>,
    metrics: Arc<Metrics>,
}

impl Writer {
    /// `None` without `records.file`. The thread drops `running` when it has written all.
    pub fn start(
        settings: &Settings,
        metrics: Arc<Metrics>,
        running: Sender<()>,
    ) -> io::Result<Option<Self>> {
        let Some(path) = settings.records.file.clone() else {
            return Ok(None);
        };
        let node = settings
            .cluster
            .as_ref()
            .map(|cluster| cluster.node.clone());
        let mut file = RecordFile {
            probe: DiskProbe::start_beside(&path)?,
            path,
            max_bytes: u64::from(settings.records.max_megabytes) << 20,
            keep_files: settings.records.keep_files,
            node: node.clone(),
            metrics: metrics.clone(),
        };
        let (queue, lines) = mpsc::sync_channel(settings.records.queue);
        let thread = std::thread::Builder::new().name("records-file".into());
        thread.spawn(move || {
            file.run(&lines);
            drop(running);
        })?;
        Ok(Some(Self {
            queue,
            node,
            dropped: None,
            metrics,
        }))
    }

    pub fn send(&mut self, line: Line) {
        self.confess();
        if self.dropped.is_none() && self.offer(&line) {
            return;
        }
        self.metrics.records_lost.increment(1);
        let now = wall_clock();
        let gap = self.dropped.get_or_insert(Gap {
            start: Some(Time(now)),
            ..Gap::at(now, GapCause::QueueFull)
        });
        gap.end = Some(Time(now));
        *gap.count.get_or_insert(0) += 1;
    }

    /// Queues the gap that dropped lines have left, if there is room for it now.
    pub fn confess(&mut self) {
        if let Some(gap) = self.dropped.clone()
            && self.offer(&Line::Gap(gap))
        {
            self.dropped = None;
        }
    }

    fn offer(&self, line: &Line) -> bool {
        let text = line.render(self.node.as_deref());
        self.queue.try_send(text).is_ok()
    }
}

struct RecordFile {
    /// Keeps the thread from a frozen disk, where it would stop a killed sidecar from ending.
    probe: DiskProbe,
    path: PathBuf,
    max_bytes: u64,
    keep_files: u32,
    node: Option<NodeName>,
    metrics: Arc<Metrics>,
}

impl RecordFile {
    fn run(&mut self, lines: &Receiver<String>) {
        let gap = self.downtime().unwrap_or_default();
        self.append_patiently(&gap);
        while let Ok(mut batch) = lines.recv() {
            batch.extend(lines.try_iter().take(BATCH - 1));
            self.append_patiently(&batch);
            let count = batch.lines().count();
            self.metrics.records_written.increment(count as u64);
            if count < BATCH {
                std::thread::sleep(REST);
            }
        }
        // The next sidecar takes this for the start of its gap.
        _ = (self.probe.check_not_frozen())
            .and_then(|()| self.open()?.set_modified(SystemTime::now()));
    }

    /// The gap since an earlier sidecar last wrote, if one has.
    fn downtime(&self) -> Option<String> {
        let newest = [self.path.clone(), self.rotated(1)].into_iter();
        let file = newest.flat_map(fs::metadata).find(fs::Metadata::is_file)?;
        let since_1970 = file.modified().ok()?.duration_since(SystemTime::UNIX_EPOCH);
        let gap = Gap {
            start: since_1970.ok().map(|time| Time(time.as_millis() as u64)),
            ..Gap::at(wall_clock(), GapCause::SidecarDown)
        };
        Some(Line::Gap(gap).render(self.node.as_deref()))
    }

    /// Tries until it works. Meanwhile the queue fills.
    fn append_patiently(&mut self, text: &str) {
        let troubles = &self.metrics.troubles;
        while let Err(error) = self
            .probe
            .check_not_frozen()
            .and_then(|()| self.append(text))
        {
            let detail = format!("cannot write {}: {error}", self.path.display());
            troubles.report(Trouble::RecordsFailing, Some(detail));
            std::thread::sleep(RETRY);
        }
        troubles.report(Trouble::RecordsFailing, None);
    }

    /// Opens the file anew each time, so that it can be rotated from outside too.
    fn append(&self, text: &str) -> io::Result<()> {
        if fs::metadata(&self.path).is_ok_and(|file| file.len() >= self.max_bytes) {
            self.rotate()?;
        }
        let mut file = self.open()?;
        let metadata = file.metadata()?;
        if !metadata.is_file() {
            return file.write_all(text.as_bytes());
        }
        let len = metadata.len();
        // A power cut may have left half a line.
        let mut last = *b"\n";
        if len > 0 {
            File::open(&self.path)?.read_exact_at(&mut last, len - 1)?;
        }
        let separator = if last == *b"\n" { "" } else { "\n" };
        file.write_all([separator, text].concat().as_bytes())
            .and_then(|()| file.sync_data())
            .inspect_err(|_| drop(file.set_len(len)))?;
        if len == 0 {
            _ = files::sync_name(&self.path);
        }
        Ok(())
    }

    fn open(&self) -> io::Result<File> {
        files::make_folder_for(&self.path)?;
        files::private().append(true).create(true).open(&self.path)
    }

    /// Each old file gets the next number, and the one with the last number is replaced.
    fn rotate(&self) -> io::Result<()> {
        let is_free = |&number: &u32| !self.rotated(number).exists();
        let last = (1..self.keep_files)
            .find(is_free)
            .unwrap_or(self.keep_files);
        for number in (1..last).rev() {
            fs::rename(self.rotated(number), self.rotated(number + 1))?;
        }
        fs::rename(&self.path, self.rotated(1))
    }

    fn rotated(&self, number: u32) -> PathBuf {
        self.path.with_added_extension(number.to_string())
    }
}
