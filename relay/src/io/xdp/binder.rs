//! Gets a worker its queue, at the start and whenever it has lost it.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::io::Errno;

use super::queue::Queue;
use super::receive::Steering;
use crate::settings::{Xdp, ZeroCopy};

const FIRST_RETRY: Duration = Duration::from_millis(50);
const LONGEST_RETRY: Duration = Duration::from_secs(2);
/// How long the locked memory of a relay that has just died may still count against the limit.
const MEMORY_TIMEOUT: Duration = Duration::from_secs(2);

/// Binds a worker's AF_XDP socket to its queue of the interface, and tries again while that fails.
pub(super) struct Binder {
    interface: String,
    worker: usize,
    number: u32,
    zero_copy: ZeroCopy,
    steering: Option<Arc<Steering>>,
    /// `None` while the worker has the queue.
    due: Option<Instant>,
    pause: Duration,
    last_error: Option<io::ErrorKind>,
}

impl Binder {
    pub fn new(settings: &Xdp, worker: usize, steering: Option<Arc<Steering>>) -> Self {
        Self {
            interface: settings.interface.clone(),
            number: u32::from(settings.first_queue) + worker as u32,
            zero_copy: settings.zero_copy,
            worker,
            steering,
            due: None,
            pause: FIRST_RETRY,
            last_error: None,
        }
    }

    /// Fails for all that waiting will not mend. A queue that is taken will come free when the
    /// relay that we replace has gone.
    pub fn bind_first(&mut self, interface: u32) -> io::Result<Option<Queue>> {
        let start = Instant::now();
        loop {
            let result = self.bind(interface);
            match result.as_ref().map_err(Errno::from_io_error) {
                Ok(_) | Err(Some(Errno::BUSY)) => return Ok(self.note(result)),
                Err(Some(Errno::NOBUFS)) if start.elapsed() < MEMORY_TIMEOUT => {
                    std::thread::sleep(FIRST_RETRY);
                }
                Err(_) => return result.map(Some).map_err(|error| self.explain(&error)),
            }
        }
    }

    pub fn due(&self) -> Option<Instant> {
        self.due
    }

    pub fn bind_if_due(&mut self, interface: Option<u32>) -> Option<Queue> {
        self.due.filter(|&due| due <= Instant::now())?;
        let interface = interface.ok_or_else(|| Errno::NODEV.into());
        self.note(interface.and_then(|index| self.bind(index)))
    }

    /// Closes a queue that the worker has given up, which takes too long to be done there.
    pub fn take_back(&mut self, queue: Queue, error: &io::Error) {
        let interface = &self.interface;
        tracing::warn!(interface, queue = self.number, %error, "AF_XDP has stopped; sending by socket");
        if queue.has_worked {
            self.pause = FIRST_RETRY;
        } else if queue.is_zero_copy && self.zero_copy == ZeroCopy::Auto {
            // A driver may accept zero-copy and then send nothing.
            self.zero_copy = ZeroCopy::Off;
        }
        self.schedule();
    }

    fn bind(&self, interface: u32) -> io::Result<Queue> {
        let steering = self.steering.as_deref();
        // Intel's and Mellanox's drivers accept zero-copy without a program, and then send nothing.
        let zero_copy = match steering {
            Some(steering) if steering.attach(interface).is_ok() => self.zero_copy,
            _ => ZeroCopy::Off,
        };
        let queue = Queue::bind(interface, self.number, zero_copy, steering)?;
        if let Some(steering) = steering {
            steering.distribute(self.worker, queue.bind_inlets(self.number, steering)?);
        }
        Ok(queue)
    }

    fn schedule(&mut self) {
        self.due = Some(Instant::now() + self.pause);
        self.pause = LONGEST_RETRY.min(2 * self.pause);
    }

    fn note(&mut self, result: io::Result<Queue>) -> Option<Queue> {
        let interface = &self.interface;
        let queue = self.number;
        match &result {
            Ok(bound) => {
                tracing::info!(
                    interface,
                    queue,
                    zero_copy = bound.is_zero_copy,
                    "sending by AF_XDP"
                );
                (self.due, self.last_error) = (None, None);
            }
            Err(error) => {
                if self.last_error.replace(error.kind()) != Some(error.kind()) {
                    let error = self.explain(error);
                    tracing::warn!(interface, queue, %error, "sending by socket until AF_XDP can be had");
                }
                self.schedule();
            }
        }
        result.ok()
    }

    fn explain(&self, error: &io::Error) -> io::Error {
        let number = self.number;
        let cause = match Errno::from_io_error(error) {
            Some(Errno::PERM | Errno::ACCESS) => "AF_XDP needs the capability CAP_NET_RAW".into(),
            Some(Errno::AFNOSUPPORT) => "the kernel or a sandbox does not offer AF_XDP".into(),
            Some(Errno::NOBUFS) => {
                "each worker locks 3 MiB of memory, or 19 to 67 MiB to receive too; \
                 raise RLIMIT_MEMLOCK or grant CAP_IPC_LOCK"
                    .into()
            }
            Some(Errno::OPNOTSUPP) if self.zero_copy == ZeroCopy::On => {
                "zero_copy is \"on\", but the driver does not have it".into()
            }
            Some(Errno::BUSY) => format!("another process has queue {number}"),
            Some(Errno::INVAL) => format!(
                "queue {number} is missing or unusable; each worker needs its own, from first_queue on (see ethtool -l)"
            ),
            _ => format!("cannot bind queue {number}"),
        };
        io::Error::other(format!("{cause}: {error}"))
    }
}
