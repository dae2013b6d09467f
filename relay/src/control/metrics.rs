//! Prometheus metrics. Workers only count; the sums are made when somebody asks.

use std::fmt::Write;
use std::sync::{Arc, LazyLock};

use mcx_link::DropReason;
use metrics::{counter, describe_counter, describe_gauge, gauge};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};
use rustix::time::ClockId;

use super::health::Health;
use crate::worker::read_clock;
use mcx_core::{Counter, Counters, Histogram};

/// A metric that is the sum of one counter or histogram over all workers.
struct WorkerMetric<T> {
    name: &'static str,
    help: &'static str,
    pick: fn(&Counters) -> &T,
}

const COUNTERS: [WorkerMetric<Counter>; 7] = [
    WorkerMetric {
        name: "mcx_packets_received_total",
        help: "Datagrams read from the ports of calls.",
        pick: |c| &c.received,
    },
    WorkerMetric {
        name: "mcx_packets_received_xdp_total",
        help: "Those of the datagrams read that came by AF_XDP.",
        pick: |c| &c.received_xdp,
    },
    WorkerMetric {
        name: "mcx_packets_sent_total",
        help: "Datagrams sent: media, RTCP and floor messages.",
        pick: |c| &c.sent,
    },
    WorkerMetric {
        name: "mcx_packets_sent_xdp_total",
        help: "Those of the datagrams sent that left by AF_XDP.",
        pick: |c| &c.sent_xdp,
    },
    WorkerMetric {
        name: "mcx_packets_sealed_total",
        help: "RTP packets encrypted; one per group of listeners.",
        pick: |c| &c.sealed,
    },
    WorkerMetric {
        name: "mcx_keys_derived_total",
        help: "Session keys derived.",
        pick: |c| &c.keys_derived,
    },
    WorkerMetric {
        name: "mcx_floor_grants_total",
        help: "Times that the floor server granted the floor.",
        pick: |c| &c.floor_grants,
    },
];

const HISTOGRAMS: [WorkerMetric<Histogram>; 2] = [
    WorkerMetric {
        name: "mcx_forwarding_delay_seconds",
        help: "From reading an RTP packet to sending a group's last copy.",
        pick: |c| &c.forwarding_delay,
    },
    WorkerMetric {
        name: "mcx_floor_grant_delay_seconds",
        help: "From reading a Floor Request, or a queued one's turn, to sending Granted.",
        pick: |c| &c.grant_delay,
    },
];

/// Renders the relay's metrics in the Prometheus text format.
pub(super) struct Exporter {
    /// Making it calibrates a clock, which spins for up to 200 ms. A start must not wait for that.
    recorder: LazyLock<PrometheusRecorder>,
    health: Arc<Health>,
}

impl Exporter {
    pub fn new(health: Arc<Health>) -> Self {
        Self {
            recorder: LazyLock::new(|| PrometheusBuilder::new().build_recorder()),
            health,
        }
    }

    /// The first call may block.
    pub fn render(&self) -> String {
        metrics::with_local_recorder(&*self.recorder, || self.record());
        let mut text = self.recorder.handle().render();
        self.append_fractional(&mut text)
            .expect("writing to a string");
        text
    }

    fn sum(&self, pick: impl Fn(&Counters) -> &Counter) -> u64 {
        self.health
            .workers
            .iter()
            .map(|worker| pick(&worker.vitals.counters).get())
            .sum()
    }

    fn record(&self) {
        let health = &self.health;
        for WorkerMetric { name, help, pick } in COUNTERS {
            describe_counter!(name, help);
            counter!(name).absolute(self.sum(pick));
        }
        describe_counter!("mcx_packets_dropped_total", "Packets dropped, by reason.");
        for &reason in DropReason::ALL {
            counter!("mcx_packets_dropped_total", "reason" => reason.label())
                .absolute(self.sum(|c| &c.dropped[reason as usize]));
        }
        describe_counter!(
            "mcx_link_refused_total",
            "Connections to the link that were refused."
        );
        counter!("mcx_link_refused_total").absolute(health.refused_links.get());
        describe_gauge!("mcx_io_backend", "1 for a back end that a worker uses.");
        for backend in ["uring", "mmsg"] {
            let in_use = health
                .workers
                .iter()
                .any(|worker| worker.backend == backend);
            gauge!("mcx_io_backend", "backend" => backend).set(u8::from(in_use));
        }
        for (name, help, value) in [
            ("mcx_relay_calls", "Calls in the relay.", health.calls.get()),
            ("mcx_relay_legs", "Legs in the relay.", health.legs.get()),
            (
                "mcx_relay_free_calls",
                "Further calls that the port range has room for.",
                health.free_calls.get(),
            ),
            (
                "mcx_relay_ready",
                "1 while the relay has its calls and SRTCP indexes, and is not draining.",
                health.is_ready().into(),
            ),
            (
                "mcx_relay_keys_without_indexes",
                "Keys in use under which no floor message can be sent until more SRTCP indexes come.",
                health.starved_keys.get(),
            ),
            (
                "mcx_marks_unsaved",
                "1 while marks.file cannot be written, or its disk does not answer.",
                health.marks_unsaved.get(),
            ),
            (
                "mcx_marks_volatile",
                "1 while the marks are in no tmpfs, so that a crash would lose the latest.",
                health.marks_volatile.get(),
            ),
            (
                "mcx_sidecar_connected",
                "1 while the sidecar is connected.",
                health.connected.get(),
            ),
            (
                "mcx_process_resident_bytes",
                "Memory in use.",
                resident_bytes().unwrap_or(0),
            ),
        ] {
            describe_gauge!(name, help);
            gauge!(name).set(value as f64);
        }
    }

    /// What the `metrics` crate has no type for: counters of seconds, and histograms that come
    /// already sorted into buckets.
    fn append_fractional(&self, text: &mut String) -> std::fmt::Result {
        let head = |text: &mut String, name: &str, kind: &str, help: &str| {
            writeln!(text, "# HELP {name} {help}\n# TYPE {name} {kind}")
        };
        let name = "mcx_process_cpu_seconds_total";
        head(text, name, "counter", "CPU time of all threads.")?;
        writeln!(
            text,
            "{name} {}",
            read_clock(ClockId::ProcessCPUTime).as_secs_f64()
        )?;
        let name = "mcx_worker_cpu_seconds_total";
        head(
            text,
            name,
            "counter",
            "CPU time of each worker; its rate is the worker's load.",
        )?;
        for (number, worker) in self.health.workers.iter().enumerate() {
            writeln!(
                text,
                "{name}{{worker=\"{number}\"}} {}",
                worker.vitals.cpu_ns.get() as f64 / 1e9
            )?;
        }
        for WorkerMetric { name, help, pick } in HISTOGRAMS {
            head(text, name, "histogram", help)?;
            let bounds = Histogram::BOUNDS_US
                .iter()
                .map(|&us| (us as f64 / 1e6).to_string());
            let mut count = 0;
            for (at, bound) in bounds.chain(["+Inf".to_owned()]).enumerate() {
                count += self.sum(|c| &pick(c).buckets[at]);
                writeln!(text, "{name}_bucket{{le=\"{bound}\"}} {count}")?;
            }
            writeln!(
                text,
                "{name}_sum {}\n{name}_count {count}",
                self.sum(|c| &pick(c).sum_ns) as f64 / 1e9
            )?;
        }
        Ok(())
    }
}

fn resident_bytes() -> Option<u64> {
    let pages: u64 = std::fs::read_to_string("/proc/self/statm")
        .ok()?
        .split(' ')
        .nth(1)?
        .parse()
        .ok()?;
    Some(pages * rustix::param::page_size() as u64)
}
