//! Sends frames through an AF_XDP socket in copy mode, the cheapest way that every interface has.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use memmap2::{MmapOptions, MmapRaw};
use rustix::io::Errno;
use rustix::net::xdp::{
    SocketAddrXdp, SocketAddrXdpFlags, XdpMmapOffsets, XdpUmemReg, XdpUmemRegFlags,
};
use rustix::net::{AddressFamily, SendFlags, SocketFlags, SocketType, netdevice, sockopt};

use super::socket::set_option;

/// The most frames that wait for a flush.
const BATCH: u32 = 256;
/// The size of the rings. The completion ring also has frames that the receiver still holds.
const ENTRIES: u32 = 2048;
/// No frame may cross from one chunk of memory into the next.
const CHUNK: usize = 2048;
const CACHE_LINE: usize = 64;
/// How many frames one system call may send (Linux 6.17). Older kernels keep to 32.
const XDP_MAX_TX_SKB_BUDGET: libc::c_int = 9;
/// The kernel frees a queue a moment after its last user has closed it.
const QUEUE_TIMEOUT: Duration = Duration::from_secs(2);

/// One transmit queue of an interface. It needs `CAP_NET_RAW`.
///
/// In copy mode the kernel has done with a frame's memory once it has taken the frame. So after each
/// flush the same memory is used again, while it is still in the cache.
pub struct Transmitter {
    socket: OwnedFd,
    frames: MmapRaw,
    descriptors: MmapRaw,
    completions: MmapRaw,
    layout: XdpMmapOffsets,
    /// How many frames have been pushed, ever and since the last flush.
    pushed: u32,
    waiting: u32,
    next_offset: usize,
}

impl Transmitter {
    pub fn open(interface: &str, queue: u32) -> io::Result<Self> {
        let open =
            |family, kind| rustix::net::socket_with(family, kind, SocketFlags::CLOEXEC, None);
        let any_socket = open(AddressFamily::INET, SocketType::DGRAM)?;
        let index = netdevice::name_to_index(any_socket, interface)?;
        let socket = open(AddressFamily::XDP, SocketType::RAW)?;
        let frames = MmapRaw::from(MmapOptions::new().len(BATCH as usize * CHUNK).map_anon()?);
        let memory = XdpUmemReg {
            flags: XdpUmemRegFlags::empty(),
            addr: frames.as_ptr() as u64,
            len: frames.len() as u64,
            headroom: 0,
            tx_metadata_len: 0,
            chunk_size: CHUNK as u32,
        };
        sockopt::set_xdp_umem_reg(&socket, memory)?;
        sockopt::set_xdp_tx_ring_size(&socket, ENTRIES)?;
        sockopt::set_xdp_umem_completion_ring_size(&socket, ENTRIES)?;
        // Nothing is received, but the kernel insists on this ring.
        sockopt::set_xdp_umem_fill_ring_size(&socket, 1)?;
        let _ = set_option(socket.as_fd(), libc::SOL_XDP, XDP_MAX_TX_SKB_BUDGET, BATCH);

        let layout = sockopt::xdp_mmap_offsets(&socket)?;
        let map = |ring: u64, first_entry: u64, entry_len: usize| {
            let len = first_entry as usize + ENTRIES as usize * entry_len;
            MmapOptions::new().offset(ring).len(len).map_raw(&socket)
        };
        let descriptor_len = size_of::<libc::xdp_desc>();
        let descriptors = map(
            libc::XDP_PGOFF_TX_RING as u64,
            layout.tx.desc,
            descriptor_len,
        )?;
        let completions = map(libc::XDP_UMEM_PGOFF_COMPLETION_RING, layout.cr.desc, 8)?;
        let address = SocketAddrXdp::new(SocketAddrXdpFlags::XDP_COPY, index, queue);
        let began = Instant::now();
        while let Err(error) = rustix::net::bind(&socket, &address) {
            if error != Errno::BUSY || began.elapsed() > QUEUE_TIMEOUT {
                return Err(error.into());
            }
            std::thread::sleep(Duration::from_millis(2));
        }
        Ok(Self {
            socket,
            frames,
            descriptors,
            completions,
            layout,
            pushed: 0,
            waiting: 0,
            next_offset: 0,
        })
    }

    /// Queues a frame of `len` bytes, at most 2,048, which `write` fills.
    #[inline]
    pub fn push(&mut self, len: usize, write: impl FnOnce(&mut [u8])) -> io::Result<()> {
        assert!(len <= CHUNK, "a frame fits in a chunk");
        if self.waiting >= BATCH {
            self.flush()?;
        }
        if self.next_offset % CHUNK + len > CHUNK {
            self.next_offset = self.next_offset.next_multiple_of(CHUNK);
        }
        let start = self.frames.as_mut_ptr().wrapping_add(self.next_offset);
        // SAFETY: fewer than `BATCH` frames wait and none takes more than a chunk, so this one is
        // within the mapping. The kernel has taken every frame that was there before.
        write(unsafe { std::slice::from_raw_parts_mut(start, len) });
        let first_entry =
            (self.descriptors.as_mut_ptr()).wrapping_add(self.layout.tx.desc as usize);
        let entry =
            (first_entry.cast::<libc::xdp_desc>()).wrapping_add((self.pushed % ENTRIES) as usize);
        // SAFETY: the entry is aligned and within the ring, and the kernel has taken its last frame.
        unsafe {
            entry.write(libc::xdp_desc {
                addr: self.next_offset as u64,
                len: len as u32,
                options: 0,
            });
        }
        self.next_offset += len.next_multiple_of(CACHE_LINE);
        self.pushed = self.pushed.wrapping_add(1);
        self.waiting += 1;
        Ok(())
    }

    /// Returns once the kernel has taken every frame. One that the interface drops shows as loss.
    pub fn flush(&mut self) -> io::Result<()> {
        let XdpMmapOffsets { tx, cr, .. } = self.layout;
        counter(&self.descriptors, tx.producer).store(self.pushed, Ordering::Release);
        let mut refused_since = None;
        while counter(&self.descriptors, tx.consumer).load(Ordering::Acquire) != self.pushed {
            let completed = counter(&self.completions, cr.producer).load(Ordering::Acquire);
            counter(&self.completions, cr.consumer).store(completed, Ordering::Release);
            match rustix::net::send(&self.socket, &[], SendFlags::DONTWAIT) {
                Ok(_) => {}
                Err(Errno::AGAIN | Errno::BUSY | Errno::NOBUFS | Errno::INTR) => {
                    if refused_since.get_or_insert_with(Instant::now).elapsed() > QUEUE_TIMEOUT {
                        return Err(io::ErrorKind::TimedOut.into());
                    }
                }
                Err(error) => return Err(error.into()),
            }
        }
        self.waiting = 0;
        self.next_offset = 0;
        Ok(())
    }
}

/// The producer's or the consumer's position in a ring.
fn counter(ring: &MmapRaw, offset: u64) -> &AtomicU32 {
    // SAFETY: `offset` is the kernel's own, of an aligned number in this mapping that both sides
    // use only atomically.
    unsafe { AtomicU32::from_ptr(ring.as_mut_ptr().add(offset as usize).cast()) }
}
