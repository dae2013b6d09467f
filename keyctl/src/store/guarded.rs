//! The store of a running sidecar, on a disk that may be full, frozen or failing.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use mcx_disk::{DiskProbe, Finding};
use mcx_link::{IndexBlock, KeyTag};
use rustix::process::{Resource, getrlimit};

use super::{Access, AuditEntry, Folder, IndexRequest, Journal, Store, Worker, record};
use crate::settings;
use crate::state::Write;

/// A disk with less room counts as full. What is left then serves for the last audit lines.
const LEAST_ROOM: u64 = 256 << 10;
/// A write copies the pages that lead to its record.
const ROOM_PER_RECORD: u64 = 8 << 10;
/// How long a write may take. It is well below the time after which the engine counts as stuck.
const WRITE_TIMEOUT: Duration = Duration::from_secs(8);
/// How long it stays a trouble that a large change found no room.
const REFUSAL_SHOWN_FOR: Duration = Duration::from_secs(5);
/// A failed write makes the next one check the whole file, so retries of our own keep a distance.
const RETRY_AFTER: Duration = Duration::from_secs(2);
const NO_ANSWER: &str = "the disk does not answer";

/// Something that went wrong.
struct Fault {
    cause: String,
    at: Instant,
}

/// A write that has been given up on, and still holds up the store's thread.
struct Overdue {
    /// Gives something once the thread has got past it.
    finished: Receiver<()>,
}

/// Writes to the store on another thread, and says beforehand whether a write has a chance.
pub struct GuardedStore {
    worker: Worker<Store>,
    probe: DiskProbe,
    file: PathBuf,
    /// Records that may differ between memory and disk, by name. They go with the next commit.
    unsaved: BTreeMap<String, Write>,
    /// Some of `unsaved` are of a change that is in force, and whose commit has not returned.
    has_unconfirmed: bool,
    overdue: Option<Overdue>,
    /// Why the last write failed.
    failure: Option<Fault>,
    /// Why a change was last found too large for the disk.
    refusal: Option<Fault>,
    /// The number of the last audit entry that the store may hold, if it may hold any.
    last_journalled: Option<u64>,
    /// The audit entries below this number are in the audit log.
    logged_below: u64,
}

impl GuardedStore {
    /// Gives every record to `apply`, and returns the audit entries that the log may lack. An
    /// existing store opens even if nothing can be written.
    pub fn open(
        settings: &settings::Store,
        apply: impl FnMut(Write),
    ) -> Result<(Self, Vec<AuditEntry>)> {
        let mut probe = DiskProbe::start(&settings.path).context("cannot watch the disk")?;
        let access = match check_finding(probe.try_now(), LEAST_ROOM) {
            Ok(()) => Access::Write,
            Err(_) => Access::ReadFirst,
        };
        let mut store = Store::open_for(settings, access)?;
        let in_store = || format!("the store in {}", settings.path.display());
        store.load(apply).with_context(in_store)?;
        let entries = store.audit_entries().with_context(in_store)?;
        let guarded = Self {
            worker: Worker::spawn("store", store)?,
            probe,
            file: Folder::of(settings).store,
            unsaved: BTreeMap::new(),
            has_unconfirmed: false,
            overdue: None,
            failure: None,
            refusal: None,
            last_journalled: entries.last().map(|entry| entry.number),
            logged_below: 0,
        };
        Ok((guarded, entries))
    }

    /// Notices that the disk's state has changed. It does not wait.
    pub fn poll(&mut self) {
        self.probe.poll();
        self.overdue
            .take_if(|overdue| overdue.finished.try_recv().is_ok());
    }

    /// Whether touching the disk would hang.
    pub fn is_frozen(&self) -> bool {
        self.overdue.is_some() || self.probe.finding() == Finding::Silent
    }

    /// Why not even a small change could be stored, by what was last seen.
    pub fn obstacle(&self) -> Option<String> {
        if self.overdue.is_some() {
            return Some(NO_ANSWER.into());
        }
        match check_finding(self.probe.finding(), LEAST_ROOM) {
            Ok(()) => self.failure.as_ref().map(|fault| fault.cause.clone()),
            Err(error) => Some(error.to_string()),
        }
    }

    /// What an operator should know.
    pub fn trouble(&self) -> Option<String> {
        let refusal = self.refusal.as_ref();
        let refusal = refusal.filter(|fault| fault.at.elapsed() < REFUSAL_SHOWN_FOR);
        let cause = self
            .obstacle()
            .or(refusal.map(|fault| fault.cause.clone()))?;
        Some(format!("cannot write {}: {cause}", self.file.display()))
    }

    /// Fails if a commit of `writes` would fail, as far as can be told beforehand.
    pub fn check_room(&mut self, writes: &[&Write]) -> Result<()> {
        let encoded = writes.iter().copied().filter_map(record::encode);
        let bytes: usize = encoded.map(|plain| plain.len()).sum();
        self.check_disk(writes.len(), bytes as u64)?;
        // The trial write does not show every fault, so after one only a real write will do.
        if self.failure.is_some() {
            self.flush()?;
        }
        Ok(())
    }

    fn check_disk(&mut self, records: usize, bytes: u64) -> Result<()> {
        self.poll();
        ensure!(self.overdue.is_none(), NO_ANSWER);
        let finding = self.probe.try_now();
        check_finding(finding, LEAST_ROOM)?;
        let file_len = std::fs::metadata(&self.file).map_or(0, |file| file.len());
        // Pages are a power of two in size, so a record can take twice its length.
        let needed = LEAST_ROOM + file_len.min(records as u64 * ROOM_PER_RECORD) + 2 * bytes;
        let limit = getrlimit(Resource::Fsize).current.unwrap_or(u64::MAX);
        let checked = if limit < file_len + 2 * bytes {
            Err(anyhow!("the file may not be longer than {limit} bytes"))
        } else {
            check_finding(finding, needed)
        };
        checked.inspect_err(|error| self.refusal = Some(Fault::of(error)))
    }

    /// Stores `writes` and `audit`, and forgets the reservations of `forget`.
    ///
    /// If the disk stops answering on the way, the commit cannot be called back. It then counts as
    /// made, and [`has_unconfirmed`](Self::has_unconfirmed) holds until it really is.
    pub fn commit(
        &mut self,
        writes: &[Write],
        forget: &[KeyTag],
        audit: Option<AuditEntry>,
    ) -> Result<()> {
        ensure!(self.overdue.is_none(), NO_ANSWER);
        let all: Vec<_> = self.unsaved.values().chain(writes).cloned().collect();
        let forget = forget.to_vec();
        let added = audit.as_ref().map(|entry| entry.number);
        let journal = Journal {
            add: audit,
            remove_below: self.last_journalled.map(|_| self.logged_below),
        };
        self.last_journalled = self.last_journalled.max(added);
        match self.write(move |store| store.commit_with(&all, &forget, &journal)) {
            Ok(()) => {
                self.unsaved.clear();
                self.has_unconfirmed = false;
                self.failure = None;
                let logged_below = self.logged_below;
                self.last_journalled.take_if(|last| *last < logged_below);
                Ok(())
            }
            Err(_) if self.overdue.is_some() => {
                self.save_later(writes.iter().cloned());
                self.has_unconfirmed |= !writes.is_empty();
                Ok(())
            }
            Err(error) => Err(error),
        }
    }

    /// Whether a change is in force that may not be stored.
    pub fn has_unconfirmed(&self) -> bool {
        self.has_unconfirmed
    }

    /// Has `writes`, which are in memory, go with the next commit.
    pub fn save_later(&mut self, writes: impl IntoIterator<Item = Write>) {
        let named = |write| (record::name(&write), write);
        self.unsaved.extend(writes.into_iter().map(named));
    }

    /// Notes that the audit entries below `number` need no longer be kept.
    pub fn note_logged_below(&mut self, number: u64) {
        self.logged_below = number;
    }

    /// Stores what has had to wait, and finds out whether a fault has passed.
    pub fn catch_up(&mut self) {
        let has_spent_entries = self
            .last_journalled
            .is_some_and(|last| last < self.logged_below);
        let is_due = match &self.failure {
            Some(fault) => fault.at.elapsed() >= RETRY_AFTER,
            None => has_spent_entries || !self.unsaved.is_empty(),
        };
        let has_room = !self.is_frozen() && check_finding(self.probe.finding(), LEAST_ROOM).is_ok();
        if is_due && has_room && self.check_disk(self.unsaved.len(), 0).is_ok() {
            drop(self.flush());
        }
    }

    /// Whether the disk has all that is in memory.
    pub fn is_saved(&self) -> bool {
        self.unsaved.is_empty()
    }

    fn flush(&mut self) -> Result<()> {
        self.commit(&[], &[], None)?;
        ensure!(self.overdue.is_none(), NO_ANSWER);
        Ok(())
    }

    /// Reserves one block of SRTCP indexes for each of `wanted`.
    pub fn reserve(&mut self, wanted: &[IndexRequest]) -> Result<Vec<IndexBlock>> {
        self.check_disk(wanted.len(), 0)?;
        self.reserve_regardless(wanted)
    }

    /// The same, even if the disk seems full: the file may have free pages.
    pub fn reserve_regardless(&mut self, wanted: &[IndexRequest]) -> Result<Vec<IndexBlock>> {
        ensure!(!self.is_frozen(), NO_ANSWER);
        if let Some(fault) = &self.failure {
            ensure!(fault.at.elapsed() >= RETRY_AFTER, "{}", fault.cause);
        }
        let wanted = wanted.to_vec();
        self.write(move |store| store.reserve(&wanted))
    }

    /// Runs `work`, which only reads, after the writes so far.
    pub fn read(&self, work: impl FnOnce(&mut Store) + Send + 'static) {
        let done = self.worker.submit(work);
        if self.overdue.is_none() {
            done.recv().unwrap_or_default();
        }
    }

    fn write<T: Send + 'static>(
        &mut self,
        job: impl FnOnce(&mut Store) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let outcome = match self.worker.submit(job).recv_timeout(WRITE_TIMEOUT) {
            Ok(outcome) => outcome,
            Err(RecvTimeoutError::Timeout) => {
                let finished = self.worker.submit(|_| ());
                self.overdue = Some(Overdue { finished });
                Err(anyhow!(NO_ANSWER))
            }
            Err(RecvTimeoutError::Disconnected) => panic!("the store's thread has failed"),
        };
        outcome.inspect_err(|error| self.failure = Some(Fault::of(error)))
    }
}

impl Drop for GuardedStore {
    fn drop(&mut self) {
        self.probe.try_now();
        // Closing the store writes to it. It is as sound without, as after a crash.
        if self.is_frozen() {
            self.worker.abandon();
        }
    }
}

impl Fault {
    fn of(error: &anyhow::Error) -> Self {
        Self {
            cause: format!("{error:#}"),
            at: Instant::now(),
        }
    }
}

fn check_finding(finding: Finding, needed: u64) -> Result<()> {
    match finding {
        Finding::Room(free) if free >= needed => Ok(()),
        Finding::Room(free) => bail!(
            "the disk has too little space left: {} KiB, where {} KiB are needed",
            free >> 10,
            needed >> 10
        ),
        Finding::Refused(error) => Err(std::io::Error::from(error).into()),
        Finding::Silent => bail!(NO_ANSWER),
    }
}
