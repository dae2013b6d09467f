//! The recorder's metrics, for Prometheus.

use std::fmt::Write;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::Context;
use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::get;

/// A counter or a gauge.
#[derive(Default)]
pub struct Metric(AtomicU64);

impl Metric {
    pub fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Ordering::Relaxed);
    }

    pub fn subtract(&self, amount: u64) {
        let less = |value: u64| Some(value.saturating_sub(amount));
        _ = (self.0).fetch_update(Ordering::Relaxed, Ordering::Relaxed, less);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

macro_rules! metrics {
    ($($field:ident $name:literal $help:literal,)*) => {
        /// All metrics. Those whose names end in `_total` are counters.
        #[derive(Default)]
        pub struct Metrics {
            $(#[doc = $help] pub $field: Metric,)*
        }

        impl Metrics {
            pub fn render(&self) -> String {
                let mut text = String::new();
                $(describe(&mut text, $name, $help, self.$field.get());)*
                text
            }
        }
    };
}

metrics! {
    sidecars "mcx_recorder_sidecars" "Sidecars whose events the recorder is following.",
    calls "mcx_recorder_calls" "Calls that the recorder is in.",
    calls_waiting "mcx_recorder_calls_unjoined" "Calls of the chosen groups that it has yet to join.",
    join_failures "mcx_recorder_join_failures_total" "Attempts to join a call that failed.",
    talkers "mcx_recorder_talkers" "Bursts that are being heard.",
    packets "mcx_recorder_packets_total" "Packets of speech taken into the spool.",
    packets_dropped "mcx_recorder_packets_dropped_total" "Packets of speech for which the spool had no room.",
    packets_refused "mcx_recorder_packets_refused_total" "Datagrams that were not authentic, or were replayed.",
    packets_lost "mcx_recorder_packets_lost_total" "Packets missing from the recordings that were stored.",
    spool_bytes "mcx_recorder_spool_bytes" "The size of the spool.",
    unstored "mcx_recorder_unstored_bursts" "Bursts that are over and wait for the disk.",
    recordings "mcx_recorder_recordings_total" "Recordings stored.",
    unmatched "mcx_recorder_incomplete_records_total" "Recordings stored without the sidecar's record.",
    bytes "mcx_recorder_stored_bytes_total" "Bytes of audio stored.",
    write_failures "mcx_recorder_write_failures_total" "Attempts to store or delete recordings that failed.",
    expired "mcx_recorder_expired_total" "Recordings deleted at the end of their retention time.",
}

fn describe(text: &mut String, name: &str, help: &str, value: u64) {
    let kind = match name.ends_with("_total") {
        true => "counter",
        false => "gauge",
    };
    _ = writeln!(
        text,
        "# HELP {name} {help}\n# TYPE {name} {kind}\n{name} {value}"
    );
}

/// Starts to serve `/metrics`, `/healthz` and `/readyz`.
pub async fn serve(address: SocketAddr, metrics: Arc<Metrics>) -> anyhow::Result<()> {
    type Shown = State<Arc<Metrics>>;
    let listener = tokio::net::TcpListener::bind(address).await;
    let listener = listener.with_context(|| format!("metrics.listen: cannot use {address}"))?;
    let readiness = async |metrics: Shown| match metrics.sidecars.get() {
        0 => (StatusCode::SERVICE_UNAVAILABLE, "no sidecar answers\n"),
        _ => (StatusCode::OK, "ready\n"),
    };
    let router = Router::new()
        .route("/metrics", get(async |metrics: Shown| metrics.render()))
        .route("/healthz", get(async || "alive\n"))
        .route("/readyz", get(readiness))
        .with_state(metrics);
    tokio::spawn(axum::serve(listener, router).into_future());
    Ok(())
}
