//! An AF_XDP socket on one transmit queue, with its rings and frames (the kernel's `af_xdp.rst`).
//!
//! A frame is the kernel's from when it is put into the transmit ring until the completion ring
//! names it. Only frames in `free` are ours.

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use mcx_core::prefetch_bytes;
use rustix::io::Errno;
use rustix::net::xdp::{SocketAddrXdp, SocketAddrXdpFlags, XdpOptionsFlags};
use rustix::net::{AddressFamily, SendFlags, SocketFlags, SocketType, sockopt};

use super::frame::{FRAME_LEN, USUAL_FRAME_LEN};
use super::pool::Pool;
use super::receive::{Inlet, Steering};
use super::ring::Ring;
use crate::settings::ZeroCopy;

/// Frames for sending, and the size of both rings.
const FRAMES: u32 = 1024;
/// A driver in zero-copy mode receives into our frames whatever comes to this queue, and keeps
/// some ready for that.
const DRIVER_FRAMES: u32 = 512;
/// What one system call sends in copy mode, unless the kernel lets us raise it (Linux 6.17).
const DEFAULT_BUDGET: u32 = 32;
const XDP_MAX_TX_SKB_BUDGET: libc::c_int = 9;

/// Short frames start at one of eight places in their buffers, this far apart. If all started at
/// the same place, they would compete for a few cache sets.
const STAGGER: usize = 128;
/// So many frames ahead of the one that is written are fetched into the cache.
const FETCHED_AHEAD: usize = 4;

/// An AF_XDP socket that is bound to one queue of an interface, with the memory of its frames.
pub(super) struct Queue {
    socket: OwnedFd,
    transmit: Ring<libc::xdp_desc>,
    completion: Ring<u64>,
    pool: Arc<Pool>,
    /// Offsets into the pool. The last to come back is used first, while it is still cached.
    free: Vec<u64>,
    pushed: u32,
    dropped: u32,
    pub interface: u32,
    pub is_zero_copy: bool,
    /// Whether the driver has ever finished with a frame.
    pub has_worked: bool,
}

impl Queue {
    /// With `steering`, the queue also has frames for every worker to receive into.
    pub fn bind(
        interface: u32,
        number: u32,
        zero_copy: ZeroCopy,
        steering: Option<&Steering>,
    ) -> io::Result<Self> {
        let (mode, driver_frames) = match zero_copy {
            ZeroCopy::Auto => (SocketAddrXdpFlags::empty(), DRIVER_FRAMES),
            ZeroCopy::On => (SocketAddrXdpFlags::XDP_ZEROCOPY, DRIVER_FRAMES),
            ZeroCopy::Off => (SocketAddrXdpFlags::XDP_COPY, 0),
        };
        let lane_frames = steering.map_or(0, |steering| {
            steering.receivers() as u32 * steering.lane_len()
        });
        let socket = open_socket()?;
        let pool = Pool::register(&socket, FRAMES, lane_frames + driver_frames)?;
        prepare_for_sending(&socket)?;
        let layout = sockopt::xdp_mmap_offsets(&socket)?;
        let transmit = Ring::map(&socket, libc::XDP_PGOFF_TX_RING as u64, layout.tx, FRAMES)?;
        let completions = libc::XDP_UMEM_PGOFF_COMPLETION_RING;
        let completion = Ring::map(&socket, completions, layout.cr, FRAMES)?;
        let offset = |frame: u32| u64::from(frame) * FRAME_LEN as u64;
        let flags = mode | SocketAddrXdpFlags::XDP_USE_NEED_WAKEUP;
        rustix::net::bind(&socket, &SocketAddrXdp::new(flags, interface, number))?;
        let options = sockopt::xdp_options(&socket)?;
        Ok(Self {
            socket,
            transmit,
            completion,
            pool: Arc::new(pool),
            free: (0..FRAMES).map(offset).collect(),
            pushed: 0,
            dropped: 0,
            interface,
            is_zero_copy: options.contains(XdpOptionsFlags::XDP_OPTIONS_ZEROCOPY),
            has_worked: false,
        })
    }

    /// Binds a socket for each worker to receive from this queue, which has that `number`.
    pub fn bind_inlets(&self, number: u32, steering: &Steering) -> io::Result<Vec<Inlet>> {
        let owner = self.socket.as_fd();
        let len = steering.lane_len();
        let bind = |_| Inlet::bind(owner, self.pool.clone(), self.interface, number, len);
        (0..steering.receivers()).map(bind).collect()
    }

    /// Takes back the frames that have been sent.
    pub fn reclaim(&mut self) {
        let end = self.completion.producer().load(Ordering::Acquire);
        let mut index = self.completion.consumer().load(Ordering::Relaxed);
        self.has_worked |= index != end;
        while index != end {
            // SAFETY: the entry is valid, and ours until the consumer index passes it.
            let offset = unsafe { self.completion.entry(index).read() };
            self.free.push(offset - offset % FRAME_LEN as u64);
            index = index.wrapping_add(1);
        }
        self.completion.consumer().store(end, Ordering::Release);
    }

    /// Lets `write` fill a frame of at most `longest` bytes and give its length. Says whether there
    /// was room. The frame leaves with the next [`flush`](Self::flush).
    #[inline]
    pub fn push(&mut self, longest: usize, write: impl FnOnce(&mut [u8]) -> usize) -> bool {
        let Some(buffer) = self.free.pop() else {
            return false;
        };
        if let Some(&later) = self.free.iter().nth_back(FETCHED_AHEAD) {
            let start = later as usize + stagger(later as usize);
            prefetch_bytes(self.pool.bytes_at(start, 0), USUAL_FRAME_LEN);
        }
        let buffer = buffer as usize;
        let skipped = if longest <= FRAME_LEN / 2 {
            stagger(buffer)
        } else {
            0
        };
        let len = FRAME_LEN - skipped;
        let start = self.pool.bytes_at(buffer + skipped, len);
        // SAFETY: the bytes are within one buffer of the pool. It was free, so neither the kernel
        // nor another reference uses it.
        let frame = unsafe { std::slice::from_raw_parts_mut(start, len) };
        let descriptor = libc::xdp_desc {
            addr: (buffer + skipped) as u64,
            len: write(frame) as u32,
            options: 0,
        };
        // SAFETY: the entry is valid. The kernel has read what was there, since the ring has an
        // entry for every frame and we hold one.
        unsafe { self.transmit.entry(self.pushed).write(descriptor) };
        self.pushed = self.pushed.wrapping_add(1);
        true
    }

    /// Hands the driver as many frames as it will take now. After an error the queue is useless.
    pub fn flush(&mut self) -> io::Result<()> {
        self.transmit
            .producer()
            .store(self.pushed, Ordering::Release);
        let mut calls = self.waiting().div_ceil(DEFAULT_BUDGET);
        while calls > 0 {
            match rustix::net::send(&self.socket, &[], SendFlags::DONTWAIT) {
                // The driver dropped one frame, and the kernel stopped there.
                Err(Errno::BUSY) if !self.is_zero_copy => self.dropped += 1,
                Err(Errno::AGAIN | Errno::INTR) => calls -= 1,
                Ok(_) | Err(Errno::BUSY | Errno::NOBUFS | Errno::NOMEM) => break,
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    /// The serial number of the last frame that the driver is known to have taken.
    pub fn taken(&self) -> u32 {
        self.transmit.consumer().load(Ordering::Acquire)
    }

    /// How many frames it has yet to take.
    pub fn waiting(&self) -> u32 {
        self.pushed.wrapping_sub(self.taken())
    }

    /// How many frames the driver has dropped since this was last asked.
    pub fn take_dropped(&mut self) -> u32 {
        std::mem::take(&mut self.dropped)
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        self.pool.close();
    }
}

/// Where a short frame starts within the buffer at this offset.
#[inline]
fn stagger(buffer: usize) -> usize {
    buffer / (2 * FRAME_LEN) % 8 * STAGGER
}

pub(super) fn open_socket() -> io::Result<OwnedFd> {
    let flags = SocketFlags::CLOEXEC;
    let socket = rustix::net::socket_with(AddressFamily::XDP, SocketType::RAW, flags, None)?;
    Ok(socket)
}

fn prepare_for_sending(socket: &OwnedFd) -> io::Result<()> {
    sockopt::set_xdp_umem_completion_ring_size(socket, FRAMES)?;
    sockopt::set_xdp_tx_ring_size(socket, FRAMES)?;
    // In copy mode, what sits in the network card's queue is charged to the socket.
    sockopt::set_socket_send_buffer_size(socket, FRAMES as usize * FRAME_LEN)?;
    let budget = FRAMES;
    // SAFETY: the kernel reads only `budget`, during the call. An older one refuses, which costs
    // no more than further calls in `flush`.
    unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            libc::SOL_XDP,
            XDP_MAX_TX_SKB_BUDGET,
            (&raw const budget).cast(),
            size_of_val(&budget) as libc::socklen_t,
        );
    }
    Ok(())
}
