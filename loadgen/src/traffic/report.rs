//! What a run counted.

use std::collections::BTreeMap;

use hdrhistogram::Histogram;
use serde::Serialize;

/// The most loss at which a rate still counts as carried: 0.01 %.
const MAX_LOSS: f64 = 1e-4;
/// Buffers can hide an overload for seconds, but not the delay that they add.
const MAX_GROWTH_US: f64 = 10_000.0;
const MAX_P99_US: f64 = 100_000.0;
const MAX_MEDIAN_LATENESS_US: f64 = 2_500.0;
const MAX_UNSENT: f64 = 0.01;

/// The result of a run.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Report {
    pub seconds: f64,
    #[serde(flatten)]
    pub packets: Packets,
    /// Copies that never reached the generator's sockets.
    pub lost: u64,
    /// `lost` as a share of `expected`.
    pub loss: f64,
    #[serde(flatten)]
    pub clipping: Clipping,
    pub sent_per_second: f64,
    /// Counts only what arrived before the talkers stopped.
    pub delivered_per_second: f64,
    /// From the time at which a packet was due to be sent until it reached a listener's socket.
    pub latency: Option<Percentiles>,
    /// The same for each size of call.
    pub latency_by_listeners: BTreeMap<usize, Percentiles>,
    /// The median latency in the last quarter of the run, less that in the first.
    pub latency_growth_us: f64,
    pub floor: FloorCounts,
    pub press_to_grant: Option<Percentiles>,
    /// From a press until the last listener has the first frame of the burst.
    pub press_to_last_listener: Option<Percentiles>,
    /// From the time at which a later frame of the burst was due until the last listener has it.
    pub frame_to_last_listener: Option<Percentiles>,
    /// From the request to join a call in which somebody talks until the first packet is heard.
    pub late_entry: Option<Percentiles>,
    /// What was wrong with the first corrupt packet.
    pub first_corruption: Option<String>,
    pub generator: GeneratorHealth,
}

impl Report {
    /// Fails if anything was corrupt.
    pub fn check_intact(&self) -> anyhow::Result<()> {
        let corrupt = self.packets.corrupt;
        match &self.first_corruption {
            Some(first) => anyhow::bail!("{corrupt} packets were corrupt; the first: {first}"),
            None => Ok(()),
        }
    }

    /// Whether the load was offered and carried: under 0.01 % lost, and no queue building up.
    pub fn sustained(&self) -> bool {
        let prompt = |latency: Percentiles| {
            self.latency_growth_us <= MAX_GROWTH_US && latency.p99_us <= MAX_P99_US
        };
        let offered = self.generator.unsent <= MAX_UNSENT && self.generator.overflows == 0;
        let intact = self.loss < MAX_LOSS && self.packets.corrupt == 0;
        offered && intact && self.latency.is_some_and(prompt)
    }
}

/// Counts of speech packets.
#[derive(Clone, Copy, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Packets {
    pub sent: u64,
    /// One for each listener of each packet sent.
    pub expected: u64,
    /// Decrypted and found intact, without duplicates.
    pub received: u64,
    pub reordered: u64,
    pub duplicated: u64,
    /// Speech or floor messages that were damaged, under a wrong key, at a wrong listener, or
    /// under an index that the listener had seen.
    pub corrupt: u64,
}

/// Frames that listeners missed at the edges of talk bursts, counted once for each listener.
#[derive(Clone, Copy, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Clipping {
    /// Without floor control, all that a call's talker says in a run is one burst.
    pub bursts: u64,
    /// Ahead of the first frame that the listener heard; the whole burst if it heard none.
    pub lost_at_start: u64,
    /// Behind the last frame that the listener heard.
    pub lost_at_end: u64,
}

/// Counts of floor requests and of the answers to them.
#[derive(Clone, Copy, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct FloorCounts {
    pub requests: u64,
    /// Sent again after half a second without an answer.
    pub repeated_requests: u64,
    pub granted: u64,
    pub denied: u64,
    pub revoked: u64,
    /// All that the members received and decrypted.
    pub messages: u64,
}

/// How well the generator itself kept up.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct GeneratorHealth {
    /// Why the figures show the generator's limit and not the relay's, if they do.
    pub limit: Option<&'static str>,
    /// The share of the time that it was not waiting.
    pub busy: f64,
    /// How long after their time packets were sent. This is part of the latency.
    pub lateness: Option<Percentiles>,
    /// The share of the schedule that it had not reached when the time was up.
    pub unsent: f64,
    /// Packets that the relay delivered and the generator's full sockets dropped.
    pub overflows: u64,
}

impl GeneratorHealth {
    pub(super) fn new(
        busy: f64,
        lateness: Option<Percentiles>,
        unsent: f64,
        overflows: u64,
    ) -> Self {
        let limit = if overflows > 0 {
            Some("its own sockets overflowed")
        } else if unsent > MAX_UNSENT
            || lateness.is_some_and(|late| late.p50_us > MAX_MEDIAN_LATENESS_US)
        {
            Some("it could not keep to the schedule")
        } else if lateness.is_some_and(|late| late.p99_us > MAX_P99_US / 2.0) {
            Some("it was stalled for more than 50 ms")
        } else {
            None
        };
        Self {
            limit,
            busy,
            lateness,
            unsent,
            overflows,
        }
    }
}

/// A distribution of times, in microseconds.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Percentiles {
    pub count: u64,
    pub p50_us: f64,
    pub p95_us: f64,
    pub p99_us: f64,
    pub p999_us: f64,
    pub max_us: f64,
}

/// Times in nanoseconds, to within 1 %.
#[derive(Clone)]
pub(crate) struct Times(Histogram<u64>);

impl Default for Times {
    fn default() -> Self {
        Self(Histogram::new_with_max(3_600_000_000_000, 2).expect("the bounds are valid"))
    }
}

impl Times {
    pub fn record(&mut self, nanoseconds: u64) {
        self.0.saturating_record(nanoseconds);
    }

    pub fn add(&mut self, other: &Self) {
        self.0.add(&other.0).expect("the bounds are the same");
    }

    pub fn percentiles(&self) -> Option<Percentiles> {
        let at = |quantile| self.0.value_at_quantile(quantile) as f64 / 1e3;
        (!self.0.is_empty()).then(|| Percentiles {
            count: self.0.len(),
            p50_us: at(0.5),
            p95_us: at(0.95),
            p99_us: at(0.99),
            p999_us: at(0.999),
            max_us: at(1.0),
        })
    }
}

/// The counters of a run in progress.
#[derive(Default)]
pub(super) struct Tally {
    pub packets: Packets,
    pub received_in_time: u64,
    pub clipping: Clipping,
    pub floor: FloorCounts,
    pub latency: BTreeMap<usize, Times>,
    pub first_quarter: Times,
    pub last_quarter: Times,
    pub lateness: Times,
    pub press_to_grant: Times,
    pub press_to_last_listener: Times,
    pub frame_to_last_listener: Times,
    pub late_entry: Times,
    pub first_corruption: Option<String>,
}

impl Tally {
    pub fn corrupt(&mut self, seat: usize, source_port: u16, fault: &str) {
        self.packets.corrupt += 1;
        self.first_corruption.get_or_insert_with(|| {
            format!("a packet from port {source_port} to member {seat} {fault}")
        });
    }

    pub fn into_report(self, seconds: f64, generator: GeneratorHealth) -> Report {
        let packets = self.packets;
        let lost = (packets.expected).saturating_sub(packets.received + generator.overflows);
        let mut latency = Times::default();
        self.latency.values().for_each(|times| latency.add(times));
        let quarters = (self.first_quarter.percentiles()).zip(self.last_quarter.percentiles());
        Report {
            seconds,
            packets,
            lost,
            loss: lost as f64 / packets.expected.max(1) as f64,
            clipping: self.clipping,
            sent_per_second: packets.sent as f64 / seconds,
            delivered_per_second: self.received_in_time as f64 / seconds,
            latency: latency.percentiles(),
            latency_by_listeners: (self.latency.iter())
                .filter_map(|(size, times)| Some((*size, times.percentiles()?)))
                .collect(),
            latency_growth_us: quarters.map_or(0.0, |(first, last)| last.p50_us - first.p50_us),
            floor: self.floor,
            press_to_grant: self.press_to_grant.percentiles(),
            press_to_last_listener: self.press_to_last_listener.percentiles(),
            frame_to_last_listener: self.frame_to_last_listener.percentiles(),
            late_entry: self.late_entry.percentiles(),
            first_corruption: self.first_corruption,
            generator,
        }
    }
}
