//! Asking for memory shortly before it is needed.

/// The bytes in one line of the processor's cache.
pub(crate) const LINE: usize = 64;

/// Starts to bring the cache lines of `len` bytes into the cache. Any address is harmless.
#[inline]
pub fn prefetch_bytes<T>(start: *const T, len: usize) {
    for offset in (0..len).step_by(LINE) {
        branches::prefetch_read_data::<_, 0>(start.cast::<u8>().wrapping_add(offset));
    }
}
