//! Gets audit lines into the audit log, whatever becomes of its disk or of the sidecar.
//!
//! A single node commits the lines of a change together with the change, and removes them from the
//! store once the log has them. So after a crash the log is made to match the store.

use std::io;
use std::path::PathBuf;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use anyhow::Context;
use metrics::Counter;

use crate::events::AuditLog;
use crate::settings::Settings;
use crate::store::{AuditEntry, Worker};

/// How long a reply waits for its lines to become durable.
const WRITE_TIMEOUT: Duration = Duration::from_secs(2);
const RETRY_AFTER: Duration = Duration::from_secs(1);
/// Beyond this many waiting bytes, further lines go to the sidecar's own log only.
const MAX_BACKLOG: usize = 16 << 20;

/// The audit lines on their way to the log.
pub struct AuditTrail {
    worker: Worker<AuditLog>,
    path: PathBuf,
    /// The lines that the log may lack, oldest first.
    backlog: String,
    /// The number of the next entry.
    next: u64,
    /// The log has the entries below this number.
    logged_below: u64,
    attempt: Option<Attempt>,
    /// Why the last attempt has not succeeded.
    failure: Option<String>,
    last_try: Instant,
    /// The log may have some of the backlog already.
    may_repeat: bool,
    failures: Counter,
}

/// A write that has been begun.
struct Attempt {
    /// How much of the backlog it covers, in bytes and as the number of the entry after it.
    len: usize,
    next: u64,
    outcome: Receiver<io::Result<()>>,
}

impl AuditTrail {
    /// `stored` are the entries that the store has kept. Unless the disk `is_frozen`, this fails if
    /// the log cannot be written for a reason that waiting does not mend.
    pub fn open(
        settings: &Settings,
        stored: Vec<AuditEntry>,
        is_frozen: bool,
        failures: Counter,
    ) -> anyhow::Result<Self> {
        let log = AuditLog::new(settings);
        let mut trail = Self {
            path: log.path().into(),
            worker: Worker::spawn("audit", log)?,
            next: stored.last().map_or(0, |entry| entry.number + 1),
            may_repeat: !stored.is_empty(),
            backlog: stored.into_iter().map(|entry| entry.lines).collect(),
            logged_below: 0,
            attempt: None,
            failure: None,
            last_try: Instant::now(),
            failures,
        };
        if !is_frozen {
            use io::ErrorKind::{QuotaExceeded, StorageFull, TimedOut};
            trail.begin();
            match trail.finish(WRITE_TIMEOUT) {
                Err(error) if matches!(error.kind(), StorageFull | QuotaExceeded | TimedOut) => {}
                outcome => outcome.with_context(|| trail.cannot_write())?,
            }
        }
        Ok(trail)
    }

    /// The entry under which the store is to keep `lines`, which must be [added](Self::add) next.
    pub fn entry(&self, lines: &str) -> Option<AuditEntry> {
        (!lines.is_empty() && self.has_room()).then(|| AuditEntry {
            number: self.next,
            lines: lines.into(),
        })
    }

    /// Returns once `lines` are durable, unless the log is in trouble or its disk `is_frozen`.
    pub fn add(&mut self, lines: &str, is_frozen: bool) {
        if lines.is_empty() {
            return;
        }
        if self.has_room() {
            self.backlog += lines;
            self.next += 1;
            drop(self.finish(Duration::ZERO));
            let is_worth_a_try = self.failure.is_none() || self.last_try.elapsed() >= RETRY_AFTER;
            if self.attempt.is_none() && is_worth_a_try && !is_frozen {
                self.begin();
                if self.finish(WRITE_TIMEOUT).is_ok() {
                    return;
                }
            }
        }
        self.failures.increment(1);
        tracing::error!(?lines, "cannot write the audit log now");
    }

    /// Goes on with the backlog, without waiting.
    pub fn catch_up(&mut self, is_frozen: bool) {
        drop(self.finish(Duration::ZERO));
        let has_work = !self.backlog.is_empty() || self.failure.is_some();
        let is_due = self.attempt.is_none() && self.last_try.elapsed() >= RETRY_AFTER;
        if has_work && is_due && !is_frozen {
            self.begin();
        }
    }

    pub fn logged_below(&self) -> u64 {
        self.logged_below
    }

    /// What an operator should know.
    pub fn trouble(&self) -> Option<String> {
        let cause = self.failure.as_ref()?;
        Some(format!("{}: {cause}", self.cannot_write()))
    }

    fn cannot_write(&self) -> String {
        format!("cannot write the audit log {}", self.path.display())
    }

    fn has_room(&self) -> bool {
        self.backlog.len() < MAX_BACKLOG
    }

    fn begin(&mut self) {
        let lines = self.backlog.clone();
        let append = match self.may_repeat {
            true => AuditLog::append_missing,
            false => AuditLog::append,
        };
        self.last_try = Instant::now();
        self.attempt = Some(Attempt {
            len: lines.len(),
            next: self.next,
            outcome: self.worker.submit(move |log| append(log, &lines)),
        });
    }

    /// Waits up to `timeout` for the attempt, if one is running.
    fn finish(&mut self, timeout: Duration) -> io::Result<()> {
        let Some(attempt) = &self.attempt else {
            return Ok(());
        };
        let Ok(outcome) = attempt.outcome.recv_timeout(timeout) else {
            if self.last_try.elapsed() >= WRITE_TIMEOUT {
                self.failure = Some("the disk does not answer".into());
            }
            return Err(io::ErrorKind::TimedOut.into());
        };
        if outcome.is_ok() {
            self.backlog.drain(..attempt.len);
            self.logged_below = attempt.next;
        }
        self.attempt = None;
        self.may_repeat = outcome.is_err();
        self.failure = outcome.as_ref().err().map(io::Error::to_string);
        outcome
    }
}

impl Drop for AuditTrail {
    fn drop(&mut self) {
        drop(self.finish(WRITE_TIMEOUT));
        if self.attempt.is_some() {
            self.worker.abandon();
        }
    }
}
