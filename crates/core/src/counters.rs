//! A worker's counters. Only the worker writes them, so counting needs no locked instruction.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use mcx_link::DropReason;

#[derive(Debug, Default)]
pub struct Counter(AtomicU64);

impl Counter {
    pub fn add(&self, count: u64) {
        self.set(self.get().wrapping_add(count));
    }

    pub fn set(&self, value: u64) {
        self.0.store(value, Ordering::Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

#[derive(Debug, Default)]
pub struct Histogram {
    /// One for each of [`Self::BOUNDS_US`], and one for the rest. Not cumulative.
    pub buckets: [Counter; Self::BOUNDS_US.len() + 1],
    pub sum_ns: Counter,
}

impl Histogram {
    pub const BOUNDS_US: [u64; 12] = [
        25, 50, 100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 100_000, 250_000,
    ];

    pub(super) fn record(&self, time: Duration) {
        let ns = time.as_nanos() as u64;
        self.buckets[Self::BOUNDS_US.partition_point(|&bound| bound * 1000 < ns)].add(1);
        self.sum_ns.add(ns);
    }
}

#[derive(Debug, Default)]
#[repr(align(128))]
pub struct Counters {
    pub received: Counter,
    /// Those of `received` that came by AF_XDP.
    pub received_xdp: Counter,
    pub sent: Counter,
    /// Those of `sent` that left by AF_XDP.
    pub sent_xdp: Counter,
    /// RTP packets encrypted: one per group of listeners.
    pub sealed: Counter,
    pub keys_derived: Counter,
    pub floor_grants: Counter,
    /// By `DropReason as usize`.
    pub dropped: [Counter; DropReason::ALL.len()],
    /// From reading an RTP packet to sending a group's last copy.
    pub forwarding_delay: Histogram,
    /// From deciding a grant to sending its Floor Granted.
    pub grant_delay: Histogram,
}
