//! The XDP program as the whole process shares it: its maps, its attachment, and the way by which
//! each worker gets its sockets.

use std::io;
use std::net::IpAddr;
use std::os::fd::OwnedFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crossbeam::queue::ArrayQueue;
use rustix::io::Errno;

use super::bpf::{Link, Program};
use super::inlet::Inlet;
use super::maps::Maps;
use super::program;
use crate::io::xdp::frame::Mac;
use crate::settings::{Xdp, ZeroCopy};

/// The frames that may wait for a worker, shared among its lanes.
const FRAMES_PER_WORKER: u32 = 8192;
const SHORTEST_LANE: u32 = 1024;

/// The XDP program, which steers the datagrams of each call to the worker that has the call.
pub struct Steering {
    pub(super) maps: Maps,
    program: Program,
    /// The workers that receive by AF_XDP: all, or none if the program is only there for zero-copy.
    receivers: usize,
    /// By lane, a socket that has been bound and that its worker has yet to take.
    pub(super) new_inlets: Vec<ArrayQueue<Inlet>>,
    /// No worker takes this lock.
    attachment: Mutex<Attachment>,
}

#[derive(Default)]
struct Attachment {
    link: Option<Link>,
    /// The host has forbidden attaching, and is not asked again.
    is_forbidden: bool,
    /// What the map of addresses holds.
    addresses: Vec<IpAddr>,
}

impl Steering {
    /// Loads the program, if the settings need it. Nothing runs until it is attached.
    pub fn load(settings: Option<&Xdp>, workers: usize) -> io::Result<Option<Arc<Self>>> {
        let needs_program = |xdp: &&Xdp| xdp.receive || xdp.zero_copy == ZeroCopy::On;
        let Some(settings) = settings.filter(needs_program) else {
            return Ok(None);
        };
        let receivers = if settings.receive { workers } else { 0 };
        match Self::new(settings.first_queue.into(), receivers).map_err(|error| explain(&error)) {
            Ok(steering) => Ok(Some(Arc::new(steering))),
            Err(error) if settings.receive => Err(io::Error::other(format!(
                "media.xdp: cannot load the program for receive = true: {error}"
            ))),
            Err(error) => {
                tracing::warn!(%error, "zero-copy needs an XDP program; sending in copy mode");
                Ok(None)
            }
        }
    }

    fn new(first_queue: u32, receivers: usize) -> io::Result<Self> {
        let lanes = receivers * receivers;
        let maps = Maps::create(lanes.max(1))?;
        // Without receivers the map of ports stays empty, and the program passes every frame.
        let queues = first_queue..first_queue + receivers.max(1) as u32;
        Ok(Self {
            program: Program::load(&program::assemble(&maps, queues))?,
            maps,
            receivers,
            new_inlets: (0..lanes).map(|_| ArrayQueue::new(1)).collect(),
            attachment: Mutex::default(),
        })
    }

    pub(in crate::io::xdp) fn receivers(&self) -> usize {
        self.receivers
    }

    /// How many frames each lane holds. It is a power of two.
    pub(in crate::io::xdp) fn lane_len(&self) -> u32 {
        (FRAMES_PER_WORKER / self.receivers.next_power_of_two() as u32).max(SHORTEST_LANE)
    }

    /// The number of the lane to `worker` from the queue on which worker `queue_of` sends.
    pub(super) fn lane(&self, worker: usize, queue_of: usize) -> usize {
        worker * self.receivers + queue_of
    }

    /// Gives each worker its socket on the queue that has been bound for worker `queue_of`.
    pub(in crate::io::xdp) fn distribute(&self, queue_of: usize, inlets: Vec<Inlet>) {
        for (worker, inlet) in inlets.into_iter().enumerate() {
            self.new_inlets[self.lane(worker, queue_of)].force_push(inlet);
        }
    }

    /// Attaches the program to this interface, unless it is there already.
    pub(in crate::io::xdp) fn attach(&self, interface: u32) -> io::Result<()> {
        let mut attachment = self.attachment();
        if attachment.is_forbidden {
            return Err(Errno::PERM.into());
        }
        let is_elsewhere = |link: &mut Link| link.interface().ok() != Some(interface);
        attachment.link.take_if(is_elsewhere);
        if attachment.link.is_none() {
            let result = self.program.attach(interface);
            attachment.is_forbidden = result.as_ref().is_err_and(is_forbidden);
            attachment.link = Some(result?);
            tracing::info!("the XDP program is attached");
        }
        Ok(())
    }

    /// Tells the program which frames are for this host.
    pub(in crate::io::xdp) fn set_addresses(&self, mac: Mac, addresses: Vec<IpAddr>) {
        let known = &mut self.attachment().addresses;
        for &gone in known.iter().filter(|known| !addresses.contains(known)) {
            self.maps.addresses.remove(&gone.into());
        }
        for &address in &addresses {
            // If this fails, the sockets serve that address.
            let _ = self.maps.addresses.insert(&address.into(), &mac);
        }
        *known = addresses;
    }

    /// The attachment, for the relay that takes over from this one.
    pub fn link_for_successor(&self) -> Option<OwnedFd> {
        self.attachment().link.as_ref()?.0.try_clone().ok()
    }

    /// Puts this program in the place of the previous relay's. Detaching that one and attaching
    /// ours would make many drivers reset their queues, and lose the packets in them.
    pub fn inherit(&self, link: OwnedFd) {
        let link = Link(link);
        let own_link = &mut self.attachment().link;
        // Otherwise the link ends with the previous relay, and ours is attached in the usual way.
        if own_link.is_none() && self.program.take_over(&link).is_ok() {
            *own_link = Some(link);
            tracing::info!("the XDP program has replaced that of the previous relay");
        }
    }

    fn attachment(&self) -> MutexGuard<'_, Attachment> {
        self.attachment
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }
}

fn is_forbidden(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::PermissionDenied
}

/// Whether attaching has failed because the interface has a program already.
pub(in crate::io::xdp) fn is_occupied(error: &io::Error) -> bool {
    matches!(
        Errno::from_io_error(error),
        Some(Errno::BUSY | Errno::EXIST)
    )
}

/// Adds the likely cause to an error from loading or attaching the program.
pub(in crate::io::xdp) fn explain(error: &io::Error) -> io::Error {
    let cause = match Errno::from_io_error(error) {
        _ if is_occupied(error) => "the interface has another XDP program",
        Some(Errno::PERM) => {
            "it needs the capabilities CAP_BPF and CAP_NET_ADMIN, and the system call bpf"
        }
        Some(Errno::NOSYS) => "the kernel or a sandbox does not offer BPF",
        Some(_) => "the kernel refuses it; some drivers do so at a large MTU",
        None => "the kernel refuses it; it needs Linux 6.1 or later",
    };
    io::Error::other(format!("{cause}: {error}"))
}
