//! Asking for memory shortly before it is needed.

const CACHE_LINE: usize = 64;

/// Starts to bring the cache lines of `len` bytes into the cache. Any address is harmless.
#[inline]
pub(super) fn prefetch<T>(start: *const T, len: usize) {
    for offset in (0..len).step_by(CACHE_LINE) {
        let _line = start.cast::<u8>().wrapping_add(offset);
        // SAFETY: a prefetch is only a hint, which reads nothing and cannot fault.
        #[cfg(target_arch = "x86_64")]
        unsafe {
            use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
            _mm_prefetch::<_MM_HINT_T0>(_line.cast())
        };
    }
}
