//! Logs go to standard error from a thread of their own. If nobody reads them, lines are dropped
//! and nothing else waits.

use std::io::{IsTerminal, Write};
use std::time::Duration;

use anyhow::Context;
use mcx_link::log_filter::{self, LogFilter};
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::filter::LevelFilter;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{EnvFilter, Registry, fmt, reload};

const QUEUED_LINES: usize = 4096;

#[derive(clap::Args)]
#[group(id = "logging")]
#[command(next_help_heading = "Logging")]
pub struct Args {
    /// What to log: error, warn, info, debug or trace, or filters such as mcx_keyctl=debug
    #[arg(
        long,
        global = true,
        env = "MCX_LOG",
        default_value = "info",
        value_name = "LEVEL"
    )]
    log: String,
    /// How to write each line
    #[arg(
        long,
        global = true,
        env = "MCX_LOG_FORMAT",
        default_value = "text",
        value_name = "FORMAT"
    )]
    log_format: Format,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

pub fn start(args: &Args) -> anyhow::Result<WorkerGuard> {
    let filter = EnvFilter::try_new(&args.log).context("--log")?;
    let (writer, guard) = NonBlockingBuilder::default()
        .buffered_lines_limit(QUEUED_LINES)
        .thread_name("mcx-log")
        .finish(std::io::stderr());
    let (filter, handle) = reload::Layer::new(filter);
    log_filter::install(Changeable(handle));
    let logs = tracing_subscriber::registry().with(filter);
    match args.log_format {
        Format::Text => {
            let lines = fmt::layer().with_writer(writer).with_target(false);
            logs.with(lines.with_ansi(std::io::stderr().is_terminal()))
                .init();
        }
        Format::Json => {
            let lines = fmt::layer().with_writer(writer).json();
            logs.with(lines.flatten_event(true)).init();
        }
    }
    Ok(guard)
}

/// The filter of the running process.
struct Changeable(reload::Handle<EnvFilter, Registry>);

impl LogFilter for Changeable {
    fn current(&self) -> String {
        self.0.with_current(ToString::to_string).unwrap_or_default()
    }

    fn replace(&self, text: &str) -> Result<(), String> {
        // A misspelt level would pass for the name of a module, and silence all others.
        let is_clear = |part: &str| {
            part.contains('=') || (!part.is_empty() && part.parse::<LevelFilter>().is_ok())
        };
        let parts: Vec<_> = text.split(',').map(str::trim).collect();
        let filter = match EnvFilter::try_new(parts.join(",")) {
            Ok(filter) if parts.iter().copied().all(is_clear) => filter,
            _ => {
                return Err(
                    "a filter is error, warn, info, debug or trace, or a list such as \
                            info,mcx_keyctl=debug"
                        .into(),
                );
            }
        };
        // Said before the change, which may silence it.
        tracing::warn!(filter = ?text, "the log filter changes");
        self.0.reload(filter).map_err(|error| error.to_string())
    }
}

/// Says why the program ends, without letting a full pipe keep it alive.
pub fn last_words(error: &anyhow::Error) {
    let line = format!("mcx: {error:#}\n");
    let (done, written) = std::sync::mpsc::channel();
    std::thread::spawn(move || done.send(std::io::stderr().write_all(line.as_bytes())));
    let _ = written.recv_timeout(Duration::from_secs(2));
}
