//! Buffers that the kernel picks from when a datagram arrives (`io_uring_register_buf_ring(3)`).
//!
//! A buffer is the kernel's from when it is put into the ring until a completion names it, and
//! ours from then until it is given back. A [`Filled`] stands for that second span.

use std::io;
use std::sync::atomic::{AtomicU16, Ordering};

use io_uring::Submitter;
use io_uring::types::BufRingEntry;
use mcx_core::MAX_DATAGRAM;
use mcx_core::prefetch_bytes;
use memmap2::{Advice, MmapOptions, MmapRaw};

use super::RECEIVE_LEN;
use super::address::RawAddress;
use super::message::ARRIVAL_LEN;

/// It also holds `io_uring_recvmsg_out`, the address and the time of arrival. Not a power of two, or
/// the starts of all buffers would compete for a few cache sets.
const BUFFER_LEN: usize = RECEIVE_LEN + 64;
const _: () = assert!(BUFFER_LEN > 16 + RawAddress::LEN + ARRIVAL_LEN + MAX_DATAGRAM);
const HUGE_PAGE: usize = 2 << 20;
/// How much of a buffer a usual packet of speech fills, with what the kernel puts before it.
const USUAL_LEN: usize = 192;
/// About as many datagrams arrive between two system calls when the worker is busy.
const FETCHED_AHEAD: u16 = 64;

pub(super) struct BufferRing {
    entries: MmapRaw,
    buffers: MmapRaw,
    count: u16,
    tail: u16,
    /// Buffers that no completion has named yet, as far as we have looked.
    free: u16,
    /// The buffers in the ring before this position have been fetched into the cache.
    fetched: u16,
}

/// A buffer that a completion handed to us. It cannot be copied, so it is given back once.
pub(super) struct Filled {
    id: u16,
    len: usize,
}

impl BufferRing {
    /// `count` is a power of two.
    ///
    /// # Safety
    ///
    /// The result must not be dropped until `group` is unregistered and no receive is in flight.
    pub unsafe fn register(submitter: &Submitter<'_>, group: u16, count: u16) -> io::Result<Self> {
        let map = |len: usize| MmapOptions::new().len(len).map_anon().map(MmapRaw::from);
        // Buffers are used in turn, so in small pages nearly every packet would miss the TLB.
        let buffers = map((usize::from(count) * BUFFER_LEN).next_multiple_of(HUGE_PAGE))?;
        let _ = buffers.advise(Advice::HugePage);
        let mut ring = Self {
            entries: map(usize::from(count) * size_of::<BufRingEntry>())?,
            buffers,
            count,
            tail: 0,
            free: 0,
            fetched: 0,
        };
        (0..count).for_each(|id| ring.give_back(Filled { id, len: 0 }));
        // SAFETY: `entries` is page-aligned and holds `count` entries, and the caller keeps it
        // and `buffers` mapped for as long as the kernel uses them.
        unsafe {
            submitter.register_buf_ring_with_flags(
                ring.entries.as_mut_ptr() as u64,
                count,
                group,
                0,
            )?
        };
        Ok(ring)
    }

    pub fn free(&self) -> usize {
        self.free.into()
    }

    /// # Safety
    ///
    /// A completion must just have said that it wrote `len` bytes to buffer `id` of this ring.
    pub unsafe fn take(&mut self, id: u16, len: usize) -> Filled {
        self.free -= 1;
        Filled { id, len }
    }

    pub fn bytes<'a>(&'a self, buffer: &'a Filled) -> &'a [u8] {
        // SAFETY: the range is within one buffer of the mapping, and the kernel does not touch
        // that until `give_back` consumes `buffer`, which this borrow prevents.
        unsafe { std::slice::from_raw_parts(self.start_of(buffer.id), buffer.len.min(BUFFER_LEN)) }
    }

    /// Starts to bring a filled buffer into the cache, shortly before it is read.
    #[inline]
    pub fn prefetch(&self, buffer: &Filled) {
        prefetch_bytes(self.start_of(buffer.id), USUAL_LEN);
    }

    /// The same for the buffers that the kernel will fill next. All are used in turn, so each has
    /// left the cache since it was last used.
    pub fn prefetch_next_free(&mut self) {
        let head = self.tail.wrapping_sub(self.free);
        let wanted = self.free.min(FETCHED_AHEAD);
        let done = Some(self.fetched.wrapping_sub(head)).filter(|&done| done <= wanted);
        let entries = self.entries.as_ptr().cast::<BufRingEntry>();
        for ahead in done.unwrap_or(0)..wanted {
            let index = head.wrapping_add(ahead) & (self.count - 1);
            // SAFETY: the index is below `count`, and only we write the entries.
            let id = unsafe { (*entries.add(index.into())).bid() };
            prefetch_bytes(self.start_of(id), USUAL_LEN);
        }
        self.fetched = head.wrapping_add(wanted);
    }

    pub fn give_back(&mut self, buffer: Filled) {
        let entries = self.entries.as_mut_ptr().cast::<BufRingEntry>();
        // SAFETY: the index is below `count`. The kernel has consumed the entry at the tail,
        // since the ring has an entry for every buffer and we hold one. The shared tail overlays
        // a field of the first entry that the setters leave alone and only we write.
        let entry = unsafe { &mut *entries.add(usize::from(self.tail & (self.count - 1))) };
        entry.set_addr(self.start_of(buffer.id) as u64);
        entry.set_len(BUFFER_LEN as u32);
        entry.set_bid(buffer.id);
        self.tail = self.tail.wrapping_add(1);
        self.free += 1;
        // SAFETY: `entries` is the start of the ring, so this is its aligned tail, which lives
        // as long as `self`. The release makes the entry visible first.
        unsafe { AtomicU16::from_ptr(BufRingEntry::tail(entries).cast_mut()) }
            .store(self.tail, Ordering::Release);
    }

    fn start_of(&self, id: u16) -> *mut u8 {
        assert!(
            id < self.count,
            "the kernel names only buffers that we gave it"
        );
        self.buffers
            .as_mut_ptr()
            .wrapping_add(usize::from(id) * BUFFER_LEN)
    }
}
