//! Finds out whether a disk would take a write, before anything depends on one.
//!
//! A write to a frozen file system sleeps until the thaw, and not even SIGKILL ends a process with
//! a thread that sleeps so. It would keep its ports, its sockets and its locks. So the trial write
//! is made by a child process, which holds none of those.

use std::io::{self, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;

/// The name under which the child is started, and by which it knows its job.
const CHILD_NAME: &str = "mcx-disk-probe";
const START_TIMEOUT: Duration = Duration::from_secs(10);
/// How often the disk is tried while nothing is being written.
const PROBE_EVERY: Duration = Duration::from_secs(1);
/// A disk that takes longer over the trial write counts as frozen.
const SILENT_AFTER: Duration = Duration::from_secs(2);

/// Whether this program calls [`serve_as_disk_probe`], and so can be its own child.
static HAS_CHILD_MODE: AtomicBool = AtomicBool::new(false);

/// To be called first in `main`. If a [`DiskProbe`] has started this process, this does
/// that job to its end and returns `true`. In a program that never calls it, a thread has the job.
pub fn serve_as_disk_probe() -> bool {
    HAS_CHILD_MODE.store(true, Ordering::Relaxed);
    let mut words = std::env::args_os();
    if words.next().is_none_or(|name| name != CHILD_NAME) {
        return false;
    }
    if let (Some(folder), Ok(socket)) = (words.next(), io::stdin().as_fd().try_clone_to_owned()) {
        drop(answer(socket.into(), Path::new(&folder)));
    }
    true
}

/// What a trial write has shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Finding {
    /// It worked, and this many bytes are free.
    Room(u64),
    Refused(Errno),
    /// It has not returned.
    Silent,
}

/// Our end of the connection to whoever makes the trial writes.
pub struct DiskProbe {
    folder: PathBuf,
    socket: UnixStream,
    child: Option<Child>,
    asked_at: Instant,
    awaits_answer: bool,
    finding: Finding,
}

impl DiskProbe {
    /// Starts trying the disk of `folder`, which need not exist yet.
    pub fn start(folder: &Path) -> io::Result<Self> {
        let (socket, child) = match spawn_child(folder) {
            Ok((socket, child)) => (socket, Some(child)),
            Err(error) => {
                tracing::debug!(%error, "a thread tries the disk, in place of a process");
                (spawn_thread(folder)?, None)
            }
        };
        Ok(Self {
            folder: folder.into(),
            socket,
            child,
            asked_at: Instant::now(),
            awaits_answer: false,
            finding: Finding::Room(u64::MAX),
        })
    }

    /// The same for the folder that holds `file`.
    pub fn start_beside(file: &Path) -> io::Result<Self> {
        let file = std::path::absolute(file)?;
        Self::start(file.parent().unwrap_or(&file))
    }

    /// The latest finding.
    pub fn finding(&self) -> Finding {
        self.finding
    }

    /// Keeps the finding up to date, without waiting.
    pub fn poll(&mut self) {
        if self.awaits_answer {
            self.receive(Duration::ZERO);
        } else if self.asked_at.elapsed() >= PROBE_EVERY {
            self.ask();
        }
    }

    /// Tries the disk now. Once it is known to be frozen, this returns at once.
    pub fn try_now(&mut self) -> Finding {
        // An answer that is on its way may be from before the trouble began or ended.
        if self.awaits_answer {
            self.receive(SILENT_AFTER.saturating_sub(self.asked_at.elapsed()));
        }
        if !self.awaits_answer {
            self.ask();
            self.receive(SILENT_AFTER);
        }
        self.finding
    }

    /// Fails with [`io::ErrorKind::TimedOut`] if a write would now sleep until a thaw.
    pub fn check_not_frozen(&mut self) -> io::Result<()> {
        match self.try_now() {
            Finding::Silent => Err(io::Error::new(
                io::ErrorKind::TimedOut,
                "the disk does not answer",
            )),
            Finding::Room(_) | Finding::Refused(_) => Ok(()),
        }
    }

    fn ask(&mut self) {
        self.asked_at = Instant::now();
        self.awaits_answer = true;
        // If the other end has gone, receiving finds that out.
        drop(self.socket.write_all(&[0]));
    }

    fn receive(&mut self, timeout: Duration) {
        let mut bytes = [0; size_of::<i64>()];
        let mut read = || {
            self.socket.set_nonblocking(timeout.is_zero())?;
            if !timeout.is_zero() {
                self.socket.set_read_timeout(Some(timeout))?;
            }
            self.socket.read_exact(&mut bytes)
        };
        match read() {
            Ok(()) => {
                self.awaits_answer = false;
                self.finding = match i64::from_ne_bytes(bytes) {
                    free @ 0.. => Finding::Room(free as u64),
                    error => Finding::Refused(Errno::from_raw_os_error(-error as i32)),
                };
            }
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                if !timeout.is_zero() || self.asked_at.elapsed() >= SILENT_AFTER {
                    self.finding = Finding::Silent;
                }
            }
            // Somebody has ended the child.
            Err(_) => {
                self.awaits_answer = false;
                drop(self.child.as_mut().map(Child::try_wait));
                if let Ok(probe) = Self::start(&self.folder) {
                    *self = probe;
                }
            }
        }
    }
}

fn spawn_child(folder: &Path) -> io::Result<(UnixStream, Child)> {
    if !HAS_CHILD_MODE.load(Ordering::Relaxed) {
        return Err(io::ErrorKind::Unsupported.into());
    }
    let (mut ours, theirs) = UnixStream::pair()?;
    // This names our own program even after an upgrade has replaced its file.
    let mut child = Command::new("/proc/self/exe")
        .arg0(CHILD_NAME)
        .arg(folder)
        .stdin(OwnedFd::from(theirs))
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()?;
    ours.set_read_timeout(Some(START_TIMEOUT))?;
    ours.read_exact(&mut [0])
        .inspect_err(|_| drop(child.kill().and_then(|()| child.wait())))?;
    Ok((ours, child))
}

fn spawn_thread(folder: &Path) -> io::Result<UnixStream> {
    let (mut ours, theirs) = UnixStream::pair()?;
    let folder = folder.to_owned();
    let thread = std::thread::Builder::new().name("disk-probe".into());
    thread.spawn(move || answer(theirs, &folder))?;
    ours.read_exact(&mut [0])?;
    Ok(ours)
}

/// Says hello with one byte. Then answers each byte with the free space, or with a negated error
/// number, until the other end has gone.
fn answer(mut socket: UnixStream, folder: &Path) -> io::Result<()> {
    socket.write_all(&[0])?;
    loop {
        socket.read_exact(&mut [0])?;
        let reply = match try_to_write(folder) {
            Err(error @ (Errno::NOSPC | Errno::DQUOT | Errno::ROFS | Errno::IO)) => {
                -i64::from(error.raw_os_error())
            }
            // Other errors are about the trial, which not every file system allows.
            _ => free_bytes(folder).unwrap_or(i64::MAX),
        };
        socket.write_all(&reply.to_ne_bytes())?;
    }
}

/// The file has no name and is never synced, so this leaves nothing behind and costs little.
fn try_to_write(folder: &Path) -> Result<usize, Errno> {
    let flags = OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC;
    rustix::io::write(rustix::fs::open(folder, flags, Mode::WUSR)?, &[0])
}

fn free_bytes(folder: &Path) -> Option<i64> {
    let disk = rustix::fs::statvfs(folder).ok()?;
    // A file system without a size reports none as free.
    if disk.f_blocks == 0 {
        return None;
    }
    disk.f_bavail.saturating_mul(disk.f_frsize).try_into().ok()
}
