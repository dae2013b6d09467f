//! The thread that copies the marks to `marks.file`. Nothing waits for it without a time limit.

use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use mcx_core::MarkMemory;
use mcx_disk::DiskProbe;

use super::table::Stamp;
use super::{MarkFile, SharedTable};

/// A host that crashes loses the records of about this long.
const SAVE_EVERY: Duration = Duration::from_secs(5);
/// A disk that takes longer than this over one save is reported.
const STALLED_AFTER: Duration = Duration::from_secs(3);

/// The control thread's handle to the saving thread, which ends when this is dropped.
pub struct Saver {
    orders: Sender<Order>,
    status: Arc<SharedStatus>,
    table: Arc<SharedTable>,
}

enum Order {
    Create(Sender<Result<()>>),
    /// Save now, and then regularly. It has the stamp that the table had until now.
    Start(Stamp),
    /// Save now, without waiting for the disk to confirm it, and then leave the file alone.
    Finish(Sender<Result<()>>),
}

#[derive(Default)]
struct Status {
    /// When the thread began what it is doing now.
    busy_since: Option<Instant>,
    /// Why the last save failed.
    error: Option<String>,
    /// Somebody has removed the table from its tmpfs.
    table_is_lost: bool,
}

/// Its lock is never held while the disk is used.
#[derive(Default)]
struct SharedStatus(Mutex<Status>);

impl SharedStatus {
    fn get(&self) -> MutexGuard<'_, Status> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Saver {
    /// The thread saves nothing before [`start`](Self::start), as the file may still be the
    /// running relay's.
    pub fn spawn(table: Arc<SharedTable>, path: PathBuf) -> Result<Self> {
        let (orders, received) = mpsc::channel();
        let status = Arc::<SharedStatus>::default();
        let thread = SavingThread {
            table: table.clone(),
            path,
            status: status.clone(),
            stamp_at_start: None,
            probe: None,
        };
        std::thread::Builder::new()
            .name("mcx-marks".into())
            .spawn(move || thread.run(&received))?;
        Ok(Self {
            orders,
            status,
            table,
        })
    }

    /// Makes the file. A full or stalled disk is no error: a later save makes up for it.
    pub fn create_file(&self) -> Result<()> {
        let may_pass = |error: &anyhow::Error| {
            let kind = error.downcast_ref().map(io::Error::kind);
            matches!(
                kind,
                Some(ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::TimedOut)
            )
        };
        match self.ask(Order::Create, STALLED_AFTER) {
            Some(Err(error)) if !may_pass(&error) => Err(error),
            _ => Ok(()),
        }
    }

    /// Begins or resumes saving. From now on the next relay may rely on the table.
    pub fn start(&self, has_a_file: bool) {
        let stamp = if has_a_file {
            Stamp::SAVING
        } else {
            Stamp::NO_FILE
        };
        let before = self.table.stamp();
        self.table.set_stamp(stamp);
        let _ = self.orders.send(Order::Start(before));
    }

    /// Brings the file up to date, and stops saving.
    pub fn finish(&self, timeout: Duration) -> Result<()> {
        self.ask(Order::Finish, timeout)
            .unwrap_or_else(|| Err(anyhow!("the disk does not answer")))
    }

    /// `None` if the answer takes too long.
    fn ask(&self, order: fn(Sender<Result<()>>) -> Order, timeout: Duration) -> Option<Result<()>> {
        let (reply, answer) = mpsc::channel();
        self.orders.send(order(reply)).ok()?;
        answer.recv_timeout(timeout).ok()
    }

    /// Why the file is falling behind the table, if it is.
    pub fn trouble(&self) -> Option<String> {
        let status = self.status.get();
        match status.busy_since {
            Some(began) if began.elapsed() > STALLED_AFTER => {
                Some("the disk does not answer".into())
            }
            _ => status.error.clone(),
        }
    }

    /// Whether the table would end with this process.
    pub fn table_is_lost(&self) -> bool {
        self.table.id().is_none() || self.status.get().table_is_lost
    }
}

struct SavingThread {
    table: Arc<SharedTable>,
    path: PathBuf,
    status: Arc<SharedStatus>,
    /// Stands in for the table's stamp in the first save.
    stamp_at_start: Option<Stamp>,
    /// Keeps this thread from a frozen disk, where it would stop a killed relay from ending.
    probe: Option<DiskProbe>,
}

impl SavingThread {
    fn run(mut self, orders: &Receiver<Order>) {
        let mut is_saving = false;
        let mut has_tidied = false;
        loop {
            match orders.recv_timeout(SAVE_EVERY) {
                Ok(Order::Create(reply)) => {
                    let create = |this: &mut Self| this.create().map(drop);
                    let _ = reply.send(self.attempt(create));
                }
                Ok(Order::Finish(reply)) => {
                    is_saving = false;
                    let _ = reply.send(self.attempt(|this| this.copy().map(drop)));
                }
                Ok(Order::Start(stamp)) => {
                    is_saving = true;
                    self.stamp_at_start = Some(stamp);
                }
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
            if is_saving {
                let _ = self.attempt(Self::save);
                if !std::mem::replace(&mut has_tidied, true) {
                    self.table.remove_abandoned();
                }
            }
        }
    }

    /// Does `work`, and lets the control thread see how it goes.
    fn attempt(&mut self, work: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        self.status.get().busy_since = Some(Instant::now());
        let result = self.check_not_frozen().and_then(|()| work(self));
        let status = Status {
            busy_since: None,
            error: result.as_ref().err().map(|error| format!("{error:#}")),
            table_is_lost: !self.table.can_be_found(),
        };
        *self.status.get() = status;
        result
    }

    fn check_not_frozen(&mut self) -> Result<()> {
        let probe = match &mut self.probe {
            Some(probe) => probe,
            None => self.probe.insert(DiskProbe::start_beside(&self.path)?),
        };
        Ok(probe.check_not_frozen()?)
    }

    fn create(&self) -> Result<MarkFile> {
        MarkFile::create(&self.path, self.table.layout())
    }

    fn save(&mut self) -> Result<()> {
        if let Some(changed) = self.copy()? {
            // After a failed sync, the kernel's cache may show what never reached the disk.
            let rewrite = |_: &_| self.table.page_flags().change_all();
            changed.sync().inspect_err(rewrite)?;
        }
        Ok(())
    }

    /// Returns the file if it has changed. It is opened anew each time, so that one which was
    /// removed is made again.
    fn copy(&mut self) -> Result<Option<MarkFile>> {
        let file = match MarkFile::open_to_write(&self.path)? {
            Some(file) => file,
            None => {
                self.table.set_stamp(Stamp::NO_FILE);
                self.stamp_at_start = None;
                self.create()?
            }
        };
        ensure!(
            file.layout() == self.table.layout(),
            "another marks file has been put in its place"
        );
        let modified = file.modified()?;
        let stamp = self.stamp_at_start.take().unwrap_or(self.table.stamp());
        if !stamp.vouches_for(modified) {
            self.table.page_flags().doubt_all();
        }
        self.table.set_stamp(Stamp::SAVING);
        let has_changed = file.update(self.table.words(), self.table.page_flags())?;
        self.table.set_stamp(Stamp(file.modified()?));
        Ok(has_changed.then_some(file))
    }
}
