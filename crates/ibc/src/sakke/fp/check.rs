//! Lets the check under valgrind run each kind of arithmetic, and see that it did.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

static PORTABLE: AtomicBool = AtomicBool::new(false);
static WIDE_MULTIPLICATIONS: AtomicU64 = AtomicU64::new(0);

/// From now on the process does without wide instructions.
pub fn use_portable_code() {
    PORTABLE.store(true, Ordering::Relaxed);
}

/// How many multiplications have used them so far.
pub fn wide_multiplications() -> u64 {
    WIDE_MULTIPLICATIONS.load(Ordering::Relaxed)
}

pub(super) fn is_portable() -> bool {
    PORTABLE.load(Ordering::Relaxed)
}

pub(super) fn count_wide_multiplication() {
    WIDE_MULTIPLICATIONS.fetch_add(1, Ordering::Relaxed);
}
