//! Prometheus metrics. Every series exists from the start.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use mcx_identity::ErrorKind;
use mcx_keys::KeyType;
use mcx_link::UnixMillis;
use metrics::{Counter, Gauge, Histogram, Key, Label, Level, Metadata, Recorder};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle, PrometheusRecorder};

use crate::model::KeyState;
use crate::plan::View;
use crate::problem::Cause;
use crate::time::seconds_until;
use crate::trouble::Troubles;

const SECONDS: [f64; 12] = [
    0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 5.0,
];
/// Measuring the state looks at every key while changes wait, and scraping needs no token. So
/// measurements are this far apart for each key: 2 s at 100,000.
const REST_PER_KEY: Duration = Duration::from_micros(20);
const STATUS_CLASSES: [&str; 3] = ["2xx", "4xx", "5xx"];

macro_rules! results {
    ($($variant:ident $label:literal,)*) => {
        /// What became of a MIKEY message.
        #[derive(Clone, Copy)]
        pub enum MikeyResult { $($variant,)* }
        const MIKEY_RESULTS: &[&str] = &[$($label),*];
    };
}

results! {
    Added "added",
    Repeated "repeated",
    Revoked "revoked",
    Malformed "malformed",
    Unverified "unverified",
    Untrusted "untrusted",
    Stale "stale",
    Conflict "conflict",
    Unavailable "unavailable",
}

impl From<Cause> for MikeyResult {
    fn from(cause: Cause) -> Self {
        match cause {
            Cause::Malformed | Cause::Invalid => Self::Malformed,
            Cause::Unverified => Self::Unverified,
            Cause::Untrusted | Cause::Forbidden => Self::Untrusted,
            Cause::Stale => Self::Stale,
            Cause::Conflict | Cause::KeyRevoked => Self::Conflict,
            _ => Self::Unavailable,
        }
    }
}

/// The metrics of one outside server: the KMS or the OpenID server.
#[derive(Clone)]
pub struct HealthMetrics {
    pub failing: Gauge,
    pub successes: Counter,
    pub failures: Vec<(ErrorKind, Counter)>,
}

/// The handles of all the sidecar's metrics.
pub struct Metrics {
    handle: PrometheusHandle,
    pub relay_connected: Gauge,
    pub relay_connections: Counter,
    pub store_seconds: Histogram,
    pub store_failures: Counter,
    pub audit_failures: Counter,
    pub records_written: Counter,
    pub records_lost: Counter,
    pub index_blocks: Counter,
    pub cluster_nodes: Gauge,
    pub cluster_quorum_lost: Gauge,
    pub cluster_fenced: Gauge,
    pub cluster_takeovers: Counter,
    pub cluster_conflicts: Counter,
    pub mikey_seconds: Histogram,
    pub mikey_waiting: Gauge,
    pub request_seconds: Histogram,
    pub event_readers: Gauge,
    pub identity_seconds: Gauge,
    pub troubles: Troubles,
    pub kms: HealthMetrics,
    pub token: HealthMetrics,
    mikey_results: Vec<Counter>,
    requests: Vec<Counter>,
    keys: HashMap<(KeyType, &'static str), Gauge>,
    next_expiry: Vec<Gauge>,
    calls: Gauge,
    legs: Gauge,
    groups: Gauge,
    last_measured: Mutex<Option<Instant>>,
}

/// Not the global recorder, so that a process can hold more than one server.
struct Registry(PrometheusRecorder);

const METADATA: Metadata = Metadata::new(module_path!(), Level::INFO, None);

type Text = &'static str;

fn key(name: Text, labels: &[(Text, Text)]) -> Key {
    let labels = labels.iter().map(|&(name, value)| Label::new(name, value));
    Key::from_parts(name, Vec::from_iter(labels))
}

impl Registry {
    fn counter(&self, name: Text, help: Text, labels: &[(Text, Text)]) -> Counter {
        self.0.describe_counter(name.into(), None, help.into());
        self.0.register_counter(&key(name, labels), &METADATA)
    }

    fn by_reason(&self, name: Text, help: Text) -> Vec<(ErrorKind, Counter)> {
        let counter = |kind: ErrorKind| self.counter(name, help, &[("reason", kind.label())]);
        Vec::from(ErrorKind::ALL.map(|kind| (kind, counter(kind))))
    }

    fn gauge(&self, name: Text, help: Text, labels: &[(Text, Text)]) -> Gauge {
        self.0.describe_gauge(name.into(), None, help.into());
        self.0.register_gauge(&key(name, labels), &METADATA)
    }

    fn histogram(&self, name: Text, help: Text) -> Histogram {
        self.0.describe_histogram(name.into(), None, help.into());
        self.0.register_histogram(&key(name, &[]), &METADATA)
    }
}

impl Metrics {
    #[rustfmt::skip]
    pub fn new() -> anyhow::Result<Self> {
        let r = Registry(PrometheusBuilder::new().set_buckets(&SECONDS)?.build_recorder());
        let kinds = KeyType::ALL.iter().flat_map(|t| KeyState::ALL.map(|s| (*t, s.name())));
        Ok(Self {
            handle: r.0.handle(),
            relay_connected: r.gauge("mcx_relay_connected", "1 while the relay is connected and reconciled.", &[]),
            relay_connections: r.counter("mcx_relay_connections_total", "Times that a relay was connected and reconciled.", &[]),
            store_seconds: r.histogram("mcx_store_commit_seconds", "Time taken by one commit to the store."),
            store_failures: r.counter("mcx_store_failures_total", "Commits to the store that failed.", &[]),
            audit_failures: r.counter("mcx_audit_failures_total", "Writes to the audit log that failed.", &[]),
            records_written: r.counter("mcx_records_written_total", "Lines written to the call records.", &[]),
            records_lost: r.counter("mcx_records_lost_total", "Lines of the call records that found their queue full.", &[]),
            index_blocks: r.counter("mcx_srtcp_index_blocks_total", "Blocks of SRTCP indexes reserved.", &[]),
            cluster_nodes: r.gauge("mcx_cluster_nodes", "Nodes whose lease lasts, as last seen; 0 without a cluster.", &[]),
            cluster_quorum_lost: r.gauge("mcx_cluster_quorum_lost", "1 while this node reaches no quorum of etcd.", &[]),
            cluster_fenced: r.gauge("mcx_cluster_fenced", "1 while this node's relay may not send.", &[]),
            cluster_takeovers: r.counter("mcx_cluster_takeovers_total", "Calls taken over from other nodes.", &[]),
            cluster_conflicts: r.counter("mcx_cluster_conflicts_total", "Commits that another node's writes made void.", &[]),
            mikey_seconds: r.histogram("mcx_mikey_open_seconds", "Time taken to verify and open one MIKEY message."),
            mikey_waiting: r.gauge("mcx_mikey_queue_length", "MIKEY and document work that is waiting or running.", &[]),
            request_seconds: r.histogram("mcx_api_request_seconds", "Time until the head of an API reply."),
            event_readers: r.gauge("mcx_event_readers", "Clients that are reading /v1/events.", &[]),
            identity_seconds: r.gauge("mcx_identity_expiry_seconds", "Time until one of our identities has no key set; +Inf without identities.", &[]),
            troubles: Troubles::new(|kind| r.gauge("mcx_trouble", "1 while this kind of trouble holds; /v1/status has the details.", &[("kind", kind)])),
            kms: HealthMetrics {
                failing: r.gauge("mcx_kms_failing", "1 if the last round of requests to the KMS failed.", &[]),
                successes: r.counter("mcx_kms_successes_total", "Rounds of requests to the KMS that succeeded.", &[]),
                failures: r.by_reason("mcx_kms_failures_total", "Rounds of requests to the KMS that failed."),
            },
            token: HealthMetrics {
                failing: r.gauge("mcx_token_failing", "1 if the last renewal of our access token failed.", &[]),
                successes: r.counter("mcx_token_successes_total", "Times that our access token was renewed or found fresh.", &[]),
                failures: r.by_reason("mcx_token_failures_total", "Renewals of our access token that failed."),
            },
            mikey_results: MIKEY_RESULTS.iter().map(|result| {
                r.counter("mcx_mikey_messages_total", "MIKEY messages received, by what became of them.", &[("result", result)])
            }).collect::<Vec<_>>(),
            requests: Vec::from(STATUS_CLASSES.map(|class| {
                r.counter("mcx_api_requests_total", "API requests, by the class of their status.", &[("status", class)])
            })),
            keys: kinds.map(|kind @ (key_type, state)| {
                (kind, r.gauge("mcx_keys", "Keys and tombstones held.", &[("type", key_type.name()), ("state", state)]))
            }).collect::<HashMap<_, _>>(),
            next_expiry: Vec::from(KeyType::ALL.map(|key_type| {
                r.gauge("mcx_key_next_expiry_seconds", "Time until a key expires with no successor in force; +Inf if none will.", &[("type", key_type.name())])
            })),
            calls: r.gauge("mcx_stored_calls", "Calls in the store.", &[]),
            legs: r.gauge("mcx_stored_legs", "Legs in the store.", &[]),
            groups: r.gauge("mcx_group_documents", "Group documents held.", &[]),
            last_measured: Mutex::default(),
        })
    }

    pub fn count_mikey(&self, result: MikeyResult) {
        self.mikey_results[result as usize].increment(1);
    }

    pub fn count_request(&self, status: u16) {
        let class = usize::from(status >= 400) + usize::from(status >= 500);
        self.requests[class].increment(1);
    }

    /// Sets the gauges that describe the state.
    pub fn measure_state(&self, View { state, now, .. }: View) {
        let mut last_measured = self
            .last_measured
            .lock()
            .expect("only the engine locks this");
        let rest = REST_PER_KEY * state.keys().count() as u32;
        if last_measured.is_some_and(|last| last.elapsed() < rest) {
            return;
        }
        *last_measured = Some(Instant::now());
        let mut counts = [[0u32; KeyState::ALL.len()]; KeyType::ALL.len()];
        let mut expiries = [None::<UnixMillis>; KeyType::ALL.len()];
        for key in state.keys().after(None) {
            let key_type = key.key_type as usize;
            let key_state = state.keys().state(key, now);
            counts[key_type][key_state as usize] += 1;
            if matches!(key_state, KeyState::Pending | KeyState::Active) {
                let next = &mut expiries[key_type];
                *next = next.iter().copied().chain(state.keys().lapse(key)).min();
            }
        }
        for (index, key_type) in KeyType::ALL.into_iter().enumerate() {
            for (key_state, count) in KeyState::ALL.iter().zip(counts[index]) {
                self.keys[&(key_type, key_state.name())].set(count);
            }
            self.next_expiry[index].set(seconds_until(expiries[index], now));
        }
        let legs: usize = state
            .real_calls(None)
            .map(|(_, call)| call.legs.len())
            .sum();
        self.calls.set(state.real_calls(None).count() as f64);
        self.legs.set(legs as f64);
        self.groups.set(state.groups().len() as f64);
    }

    /// Folds samples into their histograms, which bounds their memory if nobody scrapes.
    pub fn tidy(&self) {
        self.handle.run_upkeep();
    }

    pub fn render(&self) -> String {
        // The exporter writes infinity as Rust does, which not every parser takes.
        self.handle.render().replace(" inf\n", " +Inf\n")
    }
}
