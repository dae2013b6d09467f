//! The voice recorder, `mcx record`.
//!
//! It is a client of the sidecar's public API. It joins each call of the chosen groups as a
//! gateway that only listens, with keys that it draws itself, so it needs no group's key.
//!
//! ```text
//! sidecar ── events ──▶ supervisor ──▶ a task for each call ──▶ spool ──▶ archive ──▶ folder
//! relay ──── SRTP ───────────────────────────┘
//! ```
//!
//! One thread receives all calls, and writes only to the spool, which is in memory. Other threads
//! make the files from it and wait for the disk. After a crash they make them from what is left.

#![forbid(unsafe_code)]

mod archive;
mod bursts;
mod call;
mod encryption;
mod events;
mod matching;
mod metrics;
mod receiver;
#[cfg(test)]
mod released;
mod retention;
mod settings;
mod sidecar;
mod spool;
mod supervisor;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use self::archive::Archive;
use self::metrics::Metrics;
pub use self::settings::Args;
use self::settings::Settings;
use self::sidecar::Sidecar;
use self::spool::Spool;

/// How many requests may be under way to the sidecar at once.
const REQUESTS: usize = 16;
/// How long a recorder that stops waits for the disk. What is left stays in the spool.
const LAST_WRITES: Duration = Duration::from_secs(20);

/// What all calls share.
struct Shared {
    settings: Settings,
    sidecar: Sidecar,
    spool: Arc<Spool>,
    archive: Archive,
    metrics: Arc<Metrics>,
}

/// Records until SIGINT or SIGTERM.
pub fn run(args: &Args) -> anyhow::Result<()> {
    let settings = Settings::load(args)?;
    raise_file_limit();
    receiver::bind(&settings.media).context("media: cannot open a port")?;
    let sidecar = Sidecar::new(&settings.sidecar)?;
    let metrics = Arc::new(Metrics::default());
    let spool = Arc::new(Spool::open(&settings.recordings, metrics.clone())?);
    let archive = Archive::start(&settings.recordings, &spool, &metrics)?;
    retention::start(&settings.recordings, metrics.clone())?;
    let shared = Arc::new(Shared {
        settings,
        sidecar,
        spool,
        archive,
        metrics,
    });
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .max_blocking_threads(REQUESTS)
        .build()?;
    let result = runtime.block_on(supervisor::run(shared.clone()));
    runtime.shutdown_background();
    shared.archive.wait(LAST_WRITES);
    shared.spool.remove_if_empty();
    result
}

/// Each call takes a socket, and each burst a file.
fn raise_file_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let current = maximum;
    _ = setrlimit(Resource::Nofile, Rlimit { current, maximum });
}
