//! The table's memory, in huge pages where the kernel allows.
//!
//! Records are scattered over the table. In small pages, each one that a packet touches would cost
//! the processor a walk through the page tables.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

const HUGE_PAGE: usize = 2 << 20;
/// From Linux 6.1 on. Unlike `MADV_HUGEPAGE`, it does not depend on how the tmpfs is mounted.
const MADV_COLLAPSE: libc::c_int = 25;

/// Memory that starts at a multiple of the size of a huge page, as the kernel needs it for those.
pub(super) struct Mapping {
    /// The address range that holds it, with room to spare.
    reserved: *mut libc::c_void,
    start: *mut u8,
    len: usize,
}

// SAFETY: it only owns the memory, and hands out no reference to it.
unsafe impl Send for Mapping {}
// SAFETY: the same.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// Maps `len` bytes of `file`, or of private zeros. All are mapped now, so that no packet can
    /// make the process grow.
    pub fn new(file: Option<&File>, len: usize) -> io::Result<Self> {
        let private = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
        let anywhere = std::ptr::null_mut();
        // SAFETY: the kernel chooses a range that is not in use.
        let reserved =
            unsafe { libc::mmap(anywhere, len + HUGE_PAGE, libc::PROT_NONE, private, -1, 0) };
        if reserved == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        let start = reserved.map_addr(|address| address.next_multiple_of(HUGE_PAGE));
        let mapping = Self {
            reserved,
            start: start.cast(),
            len,
        };
        let (kind, fd) = file.map_or((private, -1), |file| (libc::MAP_SHARED, file.as_raw_fd()));
        let flags = kind | libc::MAP_FIXED | libc::MAP_POPULATE;
        let access = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: this replaces only a part of the range that was just reserved.
        match unsafe { libc::mmap(start, len, access, flags, fd, 0) } {
            libc::MAP_FAILED => Err(io::Error::last_os_error()),
            _ => Ok(mapping),
        }
    }

    /// Moves the contents into huge pages, which later mappings of the file get too. If the kernel
    /// refuses, packets only cost a little more.
    pub fn gather(&self) {
        let whole_pages = self.len / HUGE_PAGE * HUGE_PAGE;
        // SAFETY: the range is within the mapping, and its contents stay as they are.
        unsafe { libc::madvise(self.start.cast(), whole_pages, MADV_COLLAPSE) };
    }

    #[inline]
    pub fn as_ptr(&self) -> *const u8 {
        self.start
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the range is ours, and nothing that was borrowed from it outlives `self`.
        unsafe { libc::munmap(self.reserved, self.len + HUGE_PAGE) };
    }
}
