//! The rings that an AF_XDP socket shares with the kernel.

use std::io;
use std::marker::PhantomData;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicU32, Ordering};

use memmap2::{MmapOptions, MmapRaw};
use rustix::net::xdp::XdpRingOffset;

/// A ring of `T` with one producer and one consumer, of which the kernel is one.
pub(super) struct Ring<T> {
    map: MmapRaw,
    layout: XdpRingOffset,
    mask: u32,
    entry: PhantomData<T>,
}

impl<T> Ring<T> {
    /// `len` is the power of two that the socket was given as this ring's size.
    pub fn map(socket: &OwnedFd, which: u64, layout: XdpRingOffset, len: u32) -> io::Result<Self> {
        let bytes = layout.desc as usize + len as usize * size_of::<T>();
        Ok(Self {
            map: MmapOptions::new()
                .offset(which)
                .len(bytes)
                .map_raw(socket)?,
            layout,
            mask: len - 1,
            entry: PhantomData,
        })
    }

    fn word(&self, offset: u64) -> &AtomicU32 {
        // SAFETY: the kernel gave this offset of an aligned word within the mapping, which lives
        // as long as `self`. Both sides access the word only atomically.
        unsafe { AtomicU32::from_ptr(self.map.as_mut_ptr().add(offset as usize).cast()) }
    }

    pub fn producer(&self) -> &AtomicU32 {
        self.word(self.layout.producer)
    }

    pub fn consumer(&self) -> &AtomicU32 {
        self.word(self.layout.consumer)
    }

    /// Whether the driver has stopped looking at the ring, until a system call wakes it.
    pub fn needs_wakeup(&self) -> bool {
        let flags = self.layout.flags.map(|offset| self.word(offset));
        flags.is_some_and(|flags| flags.load(Ordering::Relaxed) & libc::XDP_RING_NEED_WAKEUP != 0)
    }

    /// Always aligned and within the mapping.
    pub fn entry(&self, index: u32) -> *mut T {
        let entries = self
            .map
            .as_mut_ptr()
            .wrapping_add(self.layout.desc as usize);
        entries
            .cast::<T>()
            .wrapping_add((index & self.mask) as usize)
    }
}
