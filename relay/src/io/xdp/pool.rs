//! The frames of one queue of the network card, which all AF_XDP sockets on that queue share.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use memmap2::{Advice, MmapOptions, MmapRaw};
use rustix::net::xdp::{XdpUmemReg, XdpUmemRegFlags};
use rustix::net::{RecvFlags, sockopt};

use super::frame::FRAME_LEN;
use super::ring::Ring;

/// The memory of a queue's frames (the kernel's UMEM), and the *fill ring* through which the kernel
/// is lent frames to receive into. The frames for sending come first.
pub(super) struct Pool {
    /// The kernel pins these pages, so unmapping them while it still uses them is harmless.
    frames: MmapRaw,
    /// Workers only ever try this lock, once for a batch, so none waits for another.
    fill: Mutex<Ring<u64>>,
    is_closed: AtomicBool,
}

impl Pool {
    /// Registers new memory with `socket`, and lends the kernel all frames that are `for_receiving`.
    pub fn register(socket: &OwnedFd, for_sending: u32, for_receiving: u32) -> io::Result<Self> {
        let len = (for_sending + for_receiving) as usize * FRAME_LEN;
        let frames = MmapRaw::from(MmapOptions::new().len(len).map_anon()?);
        // Frames are received into in turn, so in small pages nearly each would miss the TLB.
        let _ = frames.advise(Advice::HugePage);
        let memory = XdpUmemReg {
            addr: frames.as_mut_ptr() as u64,
            len: len as u64,
            chunk_size: FRAME_LEN as u32,
            headroom: 0,
            flags: XdpUmemRegFlags::empty(),
            tx_metadata_len: 0,
        };
        sockopt::set_xdp_umem_reg(socket, memory)?;
        let ring_len = for_receiving.next_power_of_two();
        sockopt::set_xdp_umem_fill_ring_size(socket, ring_len)?;
        let layout = sockopt::xdp_mmap_offsets(socket)?.fr;
        let fill = Ring::map(socket, libc::XDP_UMEM_PGOFF_FILL_RING, layout, ring_len)?;
        let lent = for_sending..for_sending + for_receiving;
        lend(&fill, lent.map(|frame| frame * FRAME_LEN as u32));
        Ok(Self {
            frames,
            fill: Mutex::new(fill),
            is_closed: false.into(),
        })
    }

    /// The start of `len` bytes at `offset`, which are checked to lie within the pool.
    #[inline]
    pub fn bytes_at(&self, offset: usize, len: usize) -> *mut u8 {
        assert!(
            offset + len <= self.frames.len(),
            "the kernel names only our frames"
        );
        self.frames.as_mut_ptr().wrapping_add(offset)
    }

    /// Lends the kernel the frames that contain these offsets again, and empties `spent`. It leaves
    /// them there if another worker is doing the same. `socket` is any on this queue.
    pub fn refill(&self, spent: &mut Vec<u32>, socket: &OwnedFd) {
        let Ok(fill) = self.fill.try_lock() else {
            return;
        };
        let start_of_frame = |offset: u32| offset - offset % FRAME_LEN as u32;
        lend(&fill, spent.drain(..).map(start_of_frame));
        let needs_wakeup = fill.needs_wakeup();
        drop(fill);
        if needs_wakeup {
            // It receives nothing. If it fails, the worker's next poll wakes the driver.
            let _ = rustix::net::recv(socket, &mut [0u8; 0], RecvFlags::DONTWAIT);
        }
    }

    /// Tells the workers that receive from this queue to let go of it.
    pub fn close(&self) {
        self.is_closed.store(true, Ordering::Relaxed);
    }

    pub fn is_closed(&self) -> bool {
        self.is_closed.load(Ordering::Relaxed)
    }
}

fn lend(fill: &Ring<u64>, frames: impl Iterator<Item = u32>) {
    let mut index = fill.producer().load(Ordering::Relaxed);
    for offset in frames {
        // SAFETY: the entry is valid. The kernel has read what was there, since the ring has an
        // entry for every frame and we hold one.
        unsafe { fill.entry(index).write(offset.into()) };
        index = index.wrapping_add(1);
    }
    fill.producer().store(index, Ordering::Release);
}
