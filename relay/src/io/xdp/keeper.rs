//! The thread beside each worker that does whatever is slow: netlink, binding and closing.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crossbeam::queue::{ArrayQueue, SegQueue};
use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd};
use rustix::io::Errno;

use super::binder::Binder;
use super::paths::Exchange;
use super::queue::Queue;
use super::receive::{Attacher, Inlet, Steering};
use super::resolver::Resolver;
use crate::settings::Xdp;

/// The worker's end of the thread.
pub(super) struct Keeper {
    mailbox: Arc<Mailbox>,
    thread: Option<JoinHandle<()>>,
}

/// What the worker and the thread pass to each other.
struct Mailbox {
    /// There is one queue at a time, so these two always have room for it.
    bound: ArrayQueue<Queue>,
    given_up: ArrayQueue<(Queue, io::Error)>,
    closing: SegQueue<Inlet>,
    /// The index of the interface that has the configured name, or 0.
    interface: AtomicU32,
    stopping: AtomicBool,
    wake: OwnedFd,
}

impl Mailbox {
    fn wake(&self) {
        // It fails only if the thread has very many wake-ups waiting.
        let _ = rustix::io::write(&self.wake, &1u64.to_ne_bytes());
    }
}

/// Has the thread close a worker's receiving sockets, which takes milliseconds.
pub(super) struct Closer(Arc<Mailbox>);

impl Closer {
    pub fn close(&self, inlet: Inlet) {
        self.0.closing.push(inlet);
        self.0.wake();
    }
}

impl Keeper {
    pub fn start(
        settings: &Xdp,
        worker: usize,
        exchange: Arc<Exchange>,
        steering: Option<Arc<Steering>>,
    ) -> io::Result<Self> {
        let mut resolver = Resolver::new(&settings.interface, exchange).map_err(|error| {
            io::Error::other(match Errno::from_io_error(&error) {
                Some(Errno::NODEV) => "there is no such interface".into(),
                _ => format!("cannot read it by netlink: {error}"),
            })
        })?;
        let link = resolver.link().filter(|link| link.mac.is_some());
        let link = link.ok_or_else(|| io::Error::other("it is not an Ethernet interface"))?;
        let mailbox = Arc::new(Mailbox {
            bound: ArrayQueue::new(1),
            given_up: ArrayQueue::new(1),
            closing: SegQueue::new(),
            interface: link.index.into(),
            stopping: false.into(),
            wake: eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?,
        });
        let attacher = match &steering {
            Some(steering) if worker == 0 => {
                Some(Attacher::start(steering.clone(), &mut resolver)?)
            }
            _ => None,
        };
        let mut binder = Binder::new(settings, worker, steering);
        if let Some(queue) = binder.bind_first(link.index)? {
            mailbox.bound.force_push(queue);
        }
        let theirs = mailbox.clone();
        let thread = thread::Builder::new()
            .name(format!("mcx-xdp-{worker}"))
            .spawn(move || run(&theirs, resolver, binder, attacher))?;
        Ok(Self {
            mailbox,
            thread: Some(thread),
        })
    }

    pub fn take_queue(&self) -> Option<Queue> {
        self.mailbox.bound.pop()
    }

    /// Whether the queue's interface still has the configured name.
    pub fn is_current(&self, queue: &Queue) -> bool {
        self.mailbox.interface.load(Ordering::Relaxed) == queue.interface
    }

    pub fn give_up(&self, queue: Queue, cause: io::Error) {
        self.mailbox.given_up.force_push((queue, cause));
        self.wake();
    }

    pub fn closer(&self) -> Closer {
        Closer(self.mailbox.clone())
    }

    pub fn wake(&self) {
        self.mailbox.wake();
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        self.mailbox.stopping.store(true, Ordering::Release);
        self.wake();
        drop(self.thread.take().map(JoinHandle::join));
    }
}

fn run(
    mailbox: &Mailbox,
    mut resolver: Resolver,
    mut binder: Binder,
    mut attacher: Option<Attacher>,
) {
    while !mailbox.stopping.load(Ordering::Acquire) {
        resolver.follow_changes();
        resolver.answer_questions();
        let has_changed = resolver.take_has_changed();
        if let Some(attacher) = &mut attacher {
            attacher.follow(&mut resolver, has_changed);
        }
        while mailbox.closing.pop().is_some() {}
        let interface = resolver.link().map(|link| link.index);
        mailbox
            .interface
            .store(interface.unwrap_or(0), Ordering::Relaxed);
        if let Some((queue, cause)) = mailbox.given_up.pop() {
            binder.take_back(queue, &cause);
        }
        if let Some(queue) = binder.bind_if_due(interface) {
            mailbox.bound.force_push(queue);
        }
        let retries = [binder.due(), attacher.as_ref().and_then(Attacher::due)];
        let due = retries.into_iter().flatten().min();
        let timeout = match resolver.has_questions() {
            true => Some(Duration::ZERO),
            false => due.map(|due| due - Instant::now()),
        };
        let timeout = timeout.and_then(|timeout| Timespec::try_from(timeout).ok());
        let mut sources = [mailbox.wake.as_fd(), resolver.notifications()]
            .map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN));
        // Whatever ends the wait, the next turn looks at everything.
        let _ = rustix::event::poll(&mut sources, timeout.as_ref());
        let _ = rustix::io::read(&mailbox.wake, &mut [0; 8]);
    }
}
