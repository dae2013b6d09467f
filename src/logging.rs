//! Logs go to standard error from a thread of their own. If nobody reads them, lines are dropped
//! and nothing else waits.

use std::io::{IsTerminal, Write};
use std::time::Duration;

use anyhow::Context;
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::EnvFilter;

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
    let logs = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(writer);
    match args.log_format {
        Format::Text => logs
            .with_target(false)
            .with_ansi(std::io::stderr().is_terminal())
            .init(),
        Format::Json => logs.json().flatten_event(true).init(),
    }
    Ok(guard)
}

/// Says why the program ends, without letting a full pipe keep it alive.
pub fn last_words(error: &anyhow::Error) {
    let line = format!("mcx: {error:#}\n");
    let (done, written) = std::sync::mpsc::channel();
    std::thread::spawn(move || done.send(std::io::stderr().write_all(line.as_bytes())));
    let _ = written.recv_timeout(Duration::from_secs(2));
}
