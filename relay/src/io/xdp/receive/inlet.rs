//! An AF_XDP socket through which one worker receives from one queue of the card.
//!
//! A frame is ours from when the receive ring names it until it is put into the fill ring. A
//! [`Frame`] stands for that span.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use mcx_core::prefetch_bytes;
use rustix::net::sockopt;
use rustix::net::xdp::{SocketAddrXdp, SocketAddrXdpFlags, SocketAddrXdpWithSharedUmem};

use super::maps::Stamp;
use crate::io::xdp::frame::USUAL_FRAME_LEN;
use crate::io::xdp::pool::Pool;
use crate::io::xdp::queue::open_socket;
use crate::io::xdp::ring::Ring;

/// So many frames ahead of the one that is taken are fetched into the cache.
const FETCHED_AHEAD: u32 = 8;

/// A receive ring, on a queue whose frames belong to the socket that sends there.
pub(in crate::io::xdp) struct Inlet {
    socket: OwnedFd,
    ring: Ring<libc::xdp_desc>,
    pool: Arc<Pool>,
    len: u32,
    pub interface: u32,
    /// The next entry to take, and the end of those that the last [look](Self::look) found.
    next: u32,
    end: u32,
    /// Frames that have been taken and are not yet back in the fill ring, `spent` included.
    held: u32,
    spent: Vec<u32>,
}

/// A received frame. It cannot be copied, so it is given back once.
pub(super) struct Frame {
    offset: u32,
    len: u32,
}

impl Inlet {
    /// Binds a ring of `len` entries beside `owner`, the socket that has registered `pool`.
    pub fn bind(
        owner: BorrowedFd<'_>,
        pool: Arc<Pool>,
        interface: u32,
        queue: u32,
        len: u32,
    ) -> io::Result<Self> {
        let socket = open_socket()?;
        sockopt::set_xdp_rx_ring_size(&socket, len)?;
        let layout = sockopt::xdp_mmap_offsets(&socket)?.rx;
        let ring = Ring::map(&socket, libc::XDP_PGOFF_RX_RING as u64, layout, len)?;
        let address = SocketAddrXdpWithSharedUmem {
            addr: SocketAddrXdp::new(SocketAddrXdpFlags::XDP_SHARED_UMEM, interface, queue),
            shared_umem_fd: owner,
        };
        rustix::net::bind(&socket, &address)?;
        Ok(Self {
            socket,
            ring,
            pool,
            len,
            interface,
            next: 0,
            end: 0,
            held: 0,
            spent: Vec::with_capacity(len as usize),
        })
    }

    /// Whether the queue has been given up, so that the socket is to be closed.
    pub fn is_closed(&self) -> bool {
        self.pool.is_closed()
    }

    /// How many frames the kernel has ever put into the ring. The count wraps.
    pub fn arrived(&self) -> u32 {
        self.ring.producer().load(Ordering::Acquire)
    }

    pub fn has_new_frames(&self) -> bool {
        self.arrived() != self.next
    }

    /// How many more frames this worker may be sent, before it would take those of the others.
    pub fn room(&self) -> u32 {
        let in_ring = self.arrived().wrapping_sub(self.next);
        self.len.saturating_sub(in_ring + self.held)
    }

    /// Whether no frame of it is waiting anywhere.
    pub fn is_drained(&self) -> bool {
        !self.has_new_frames() && self.held as usize == self.spent.len()
    }

    /// Makes the frames that have arrived by now available to [`take`](Self::take).
    #[inline]
    pub fn look(&mut self) {
        self.end = self.arrived();
        (0..FETCHED_AHEAD).for_each(|ahead| self.prefetch_stamp(ahead));
    }

    /// The stamp of the frame that would be taken next.
    #[inline]
    pub(super) fn peek(&self) -> Option<Stamp> {
        let frame = self.frame(0)?;
        let start = self
            .pool
            .bytes_at(frame.offset as usize, size_of::<Stamp>());
        // SAFETY: the bytes are within the pool, in a frame that the kernel has handed over. A
        // stamp needs no alignment, and any bits are valid for it.
        Some(unsafe { start.cast::<Stamp>().read() })
    }

    #[inline]
    pub(super) fn take(&mut self) -> Option<Frame> {
        let frame = self.frame(0)?;
        self.prefetch_stamp(FETCHED_AHEAD);
        self.next = self.next.wrapping_add(1);
        self.held += 1;
        Some(frame)
    }

    /// Starts to bring a frame that was taken from this inlet into the cache.
    #[inline]
    pub(super) fn prefetch(&self, frame: &Frame) {
        prefetch_bytes(
            self.pool.bytes_at(frame.offset as usize, 0),
            USUAL_FRAME_LEN,
        );
    }

    /// The bytes of a frame that was taken from this inlet.
    #[inline]
    pub(super) fn bytes<'a>(&'a self, frame: &'a Frame) -> &'a [u8] {
        let len = frame.len as usize;
        let start = self.pool.bytes_at(frame.offset as usize, len);
        // SAFETY: the bytes are within the pool, and the kernel does not touch them until
        // `give_back` consumes `frame`, which this borrow prevents.
        unsafe { std::slice::from_raw_parts(start, len) }
    }

    #[inline]
    pub(super) fn give_back(&mut self, frame: Frame) {
        self.spent.push(frame.offset);
    }

    /// Lends the kernel the frames that have been given back. Says whether there were any.
    pub fn refill(&mut self) -> bool {
        if self.spent.is_empty() {
            return false;
        }
        self.ring.consumer().store(self.next, Ordering::Release);
        let before = self.spent.len();
        self.pool.refill(&mut self.spent, &self.socket);
        self.held -= (before - self.spent.len()) as u32;
        true
    }

    /// The frame that many entries past the next, if the last look found it.
    #[inline]
    fn frame(&self, ahead: u32) -> Option<Frame> {
        if ahead >= self.end.wrapping_sub(self.next) {
            return None;
        }
        // SAFETY: the entry is valid, and ours until the consumer index passes it.
        let entry = unsafe { self.ring.entry(self.next.wrapping_add(ahead)).read() };
        Some(Frame {
            offset: entry.addr as u32,
            len: entry.len,
        })
    }

    #[inline]
    fn prefetch_stamp(&self, ahead: u32) {
        if let Some(frame) = self.frame(ahead) {
            prefetch_bytes(
                self.pool.bytes_at(frame.offset as usize, 0),
                size_of::<Stamp>(),
            );
        }
    }
}

impl AsFd for Inlet {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
