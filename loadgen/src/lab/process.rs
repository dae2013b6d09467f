//! A child process that does not outlive its owner.

#![allow(unsafe_code)]

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc;
use std::time::Duration;
use std::{io, thread};

use anyhow::{Context, Result, bail};
use rustix::process::{Signal, set_parent_process_death_signal};

/// A running program whose output goes to a file. Dropping it kills the program.
pub struct Process {
    child: Child,
    log: PathBuf,
    _parent_thread: mpsc::Sender<()>,
}

impl Process {
    /// Starts `command` in a process group of its own, so that Ctrl-C reaches only the owner,
    /// who may still need it to clean up. Its output is appended to `log`.
    pub fn start(mut command: Command, log: &Path) -> Result<Self> {
        let output = File::options().create(true).append(true).open(log);
        let output = output.with_context(|| format!("cannot write {}", log.display()))?;
        let program = command.get_program().to_owned();
        command.stdin(Stdio::null()).process_group(0);
        command.stdout(output.try_clone()?).stderr(output);
        // SAFETY: the closure makes one system call, and neither allocates nor locks.
        unsafe {
            command.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::KILL))?));
        }
        // That signal comes when the spawning *thread* ends, so one is kept for the purpose.
        let (keep, kept) = mpsc::channel();
        let (spawned, child) = mpsc::channel();
        thread::spawn(move || {
            let _ = spawned.send(command.spawn());
            let _ = kept.recv();
        });
        Ok(Self {
            child: (child.recv()?)
                .with_context(|| format!("cannot start {}", program.display()))?,
            log: log.into(),
            _parent_thread: keep,
        })
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// All that it has written so far.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    /// Fails, quoting the end of the log, if the program has exited.
    pub fn check_running(&mut self) -> Result<()> {
        let Some(status) = self.child.try_wait()? else {
            return Ok(());
        };
        let log = self.log();
        let lines: Vec<_> = log.lines().collect();
        let tail = lines[lines.len().saturating_sub(10)..].join("\n");
        bail!("it ended ({status}) after writing:\n{tail}")
    }

    /// The processor time of all its threads, in user and kernel mode.
    pub fn cpu_time(&self) -> Result<Duration> {
        let mut clock = 0;
        let mut time = libc::timespec {
            tv_sec: 0,
            tv_nsec: 0,
        };
        // SAFETY: both calls write only to the variables that they are given.
        let failed = unsafe {
            libc::clock_getcpuclockid(self.id() as libc::pid_t, &mut clock) != 0
                || libc::clock_gettime(clock, &mut time) != 0
        };
        if failed {
            return Err(io::Error::last_os_error()).context("cannot read a process's CPU time");
        }
        Ok(Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
    }

    /// The most memory that it has had resident, in bytes.
    pub fn peak_memory(&self) -> Result<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.id()))?;
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
        let kibibytes = line.and_then(|line| line.split_whitespace().next());
        Ok(kibibytes.context("the process has ended")?.parse::<u64>()? * 1024)
    }

    /// Ends it as a crash would.
    pub fn kill(&mut self) {
        // These fail only if it has been ended before.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}
