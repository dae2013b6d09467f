//! What all calls of a worker share.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use crossbeam::queue::ArrayQueue;
use mcx_link::{Event, UnixMillis};
use rand::SeedableRng;
use rand::rngs::StdRng;
use serde::Deserialize;

use super::call::{Hints, JobPool};
use super::footprint::Prefetcher;
use super::keys::KeyChains;
use super::marks::RecordId;
use super::memberships::Memberships;
use super::rate::{Bucket, Rate};
use super::{Counters, Marks};

/// The two clocks.
#[derive(Clone, Copy, Debug, Default)]
pub struct Now {
    /// For timers. Its origin is the same for all processes on a host.
    pub monotonic: Duration,
    /// For keys. It never goes back.
    pub wall: UnixMillis,
}

/// What one leg may send. Only authentic packets count, so a forger cannot use up the allowance.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    /// RTP packets a second, with a burst of two seconds' worth. A trunk may send 100 times that.
    pub leg_packets_per_second: std::num::NonZeroU32,
    /// The same for RTCP and floor messages together.
    pub leg_control_packets_per_second: std::num::NonZeroU32,
}

impl Default for Limits {
    fn default() -> Self {
        let count = |n| std::num::NonZeroU32::new(n).expect("not zero");
        Self {
            leg_packets_per_second: count(10_000),
            leg_control_packets_per_second: count(500),
        }
    }
}

/// The rates of one kind of leg.
pub(super) struct LegRates {
    pub media: Rate,
    pub control: Rate,
    pub new_streams: Rate,
    /// A request can cost a Floor Taken and a Floor Idle for every leg.
    pub floor_requests: Rate,
    /// RTP streams that are held at once, and as many for RTCP. One that is pushed out comes back
    /// from its record in the marks.
    pub max_streams: usize,
}

impl LegRates {
    fn new(limits: Limits, factor: u64, max_streams: usize) -> Self {
        let rate = |per_second: u32| {
            let per_second = u64::from(per_second) * factor;
            Rate::new(per_second, 2 * per_second)
        };
        Self {
            media: rate(limits.leg_packets_per_second.get()),
            control: rate(limits.leg_control_packets_per_second.get()),
            new_streams: Rate::new(factor, 64 * factor),
            floor_requests: Rate::new(25 * factor, 100 * factor),
            max_streams,
        }
    }
}

/// Events on their way to the sidecar. When it is full, the oldest are lost and counted.
pub struct Events {
    queue: ArrayQueue<Event>,
    lost: AtomicU64,
}

impl Default for Events {
    fn default() -> Self {
        Self {
            queue: ArrayQueue::new(16_384),
            lost: AtomicU64::new(0),
        }
    }
}

impl Events {
    pub fn push(&self, event: Event) {
        if self.queue.force_push(event).is_some() {
            self.lost.fetch_add(1, Ordering::Relaxed);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    pub fn pop(&self) -> Option<Event> {
        match self.lost.swap(0, Ordering::Relaxed) {
            0 => self.queue.pop(),
            count => Some(Event::Lost { count }),
        }
    }
}

/// What all workers share.
#[derive(Clone)]
pub struct SharedState {
    pub marks: Marks,
    pub events: Arc<Events>,
    pub limits: Limits,
    /// Changes whenever the marks may have lost their latest records, as when the host reboots.
    pub boot_id: u128,
    memberships: Memberships,
}

impl SharedState {
    pub fn new(marks: Marks, events: Arc<Events>, limits: Limits, boot_id: u128) -> Self {
        Self {
            marks,
            events,
            limits,
            boot_id,
            memberships: Memberships::default(),
        }
    }
}

/// What every call of a worker needs at hand: the time, the keys, the counters and the limits.
pub(super) struct Context {
    pub now: Now,
    /// How long the datagram in hand had waited before it was handed to the engine.
    pub waited: Duration,
    /// The age at which speech is shed.
    pub stale_after: Duration,
    /// See [`Marks::boot`].
    pub boot: RecordId,
    pub memberships: Memberships,
    pub hints: Hints,
    /// For the numbering of the relay's own streams.
    pub rng: StdRng,
    /// From then on the calls may be another node's.
    pub serve_until: Duration,
    pub counters: Arc<Counters>,
    pub marks: Marks,
    pub events: Arc<Events>,
    pub chains: KeyChains,
    pub jobs: JobPool,
    pub prefetcher: Prefetcher,
    /// Spent on finding out whose a packet from an unknown address is.
    pub search_budget: Bucket,
    /// The call in hand may now have a timer that is due earlier than the engine knows.
    pub timers_changed: bool,
    member_rates: LegRates,
    trunk_rates: LegRates,
    last_serial: u64,
}

impl Context {
    pub fn new(shared: SharedState, counters: Arc<Counters>, now: Now, seed: u64) -> Self {
        Self {
            now,
            waited: Duration::ZERO,
            stale_after: crate::STALE_AFTER,
            boot: shared.marks.boot(shared.boot_id),
            memberships: shared.memberships,
            hints: Hints::default(),
            rng: StdRng::seed_from_u64(seed),
            serve_until: Duration::MAX,
            counters,
            marks: shared.marks,
            events: shared.events,
            chains: KeyChains::default(),
            jobs: JobPool::default(),
            prefetcher: Prefetcher::new(),
            search_budget: Bucket::default(),
            timers_changed: false,
            member_rates: LegRates::new(shared.limits, 1, 8),
            trunk_rates: LegRates::new(shared.limits, 100, 1024),
            last_serial: 0,
        }
    }

    pub fn is_fenced(&self) -> bool {
        self.now.monotonic >= self.serve_until
    }

    pub fn rates(&self, trunk: bool) -> &LegRates {
        if trunk {
            &self.trunk_rates
        } else {
            &self.member_rates
        }
    }

    pub fn serial(&mut self) -> Serial {
        self.last_serial += 1;
        Serial(self.last_serial)
    }
}

/// A number that a worker gives out once. It tells a leg or a stream from an earlier one that had
/// the same slot in a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct Serial(u64);
