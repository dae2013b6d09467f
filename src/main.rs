//! `mcx`: the relay, its sidecar, and the tools around them.

mod doctor;
mod init;
mod logging;
mod radio;
mod relay;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

/// The media distribution function of a mission-critical push-to-talk (MCPTT) server.
#[derive(Parser)]
#[command(name = "mcx", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    logging: logging::Args,
}

#[derive(Subcommand)]
enum Command {
    /// Run a whole secured group call on loopback, explained as it goes
    Demo(mcx_loadgen::DemoArgs),
    /// Write settings that work, and an API token; no file is overwritten
    Init(init::Args),
    /// Run the relay, which carries the speech and arbitrates the floor
    Relay(relay::Args),
    /// Run the sidecar that holds the keys, or talk to it
    #[command(subcommand)]
    Keyctl(mcx_cli::Command),
    /// Take part in a call as one radio, or write its MIKEY messages
    #[command(subcommand)]
    Radio(radio::Command),
    /// Record the speech of chosen groups, a file for each talk burst
    Record(mcx_recorder::Args),
    /// Simulate clients against a deployment, and measure it
    Loadgen(mcx_loadgen::Args),
    /// Check the settings, the host and the keys, and say what to change
    Doctor(doctor::Args),
    /// Print the completions for a shell
    Completions { shell: clap_complete::Shell },
    /// Write the man pages, for the package
    #[command(hide = true)]
    ManPages { folder: PathBuf },
}

fn main() -> ExitCode {
    if mcx_disk::serve_as_disk_probe() {
        return ExitCode::SUCCESS;
    }
    let cli = Cli::parse();
    match run(cli) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            logging::last_words(&error);
            ExitCode::FAILURE
        }
    }
}

fn run(cli: Cli) -> anyhow::Result<()> {
    forbid_core_dumps()?;
    let _flushes_on_drop = logging::start(&cli.logging)?;
    match cli.command {
        Command::Demo(args) => mcx_loadgen::demo(args),
        Command::Relay(args) => relay::run(&args),
        Command::Keyctl(command) => mcx_cli::run(command),
        Command::Radio(command) => radio::run(command),
        Command::Record(args) => mcx_recorder::run(&args),
        Command::Loadgen(args) => mcx_loadgen::run(args),
        Command::Init(args) => init::run(&args),
        Command::Doctor(args) => doctor::run(args),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "mcx", &mut script);
            print(&script)
        }
        Command::ManPages { folder } => Ok(clap_mangen::generate_to(Cli::command(), folder)?),
    }
}

/// A reader that has had enough, such as `head`, is no error.
fn print(text: &[u8]) -> anyhow::Result<()> {
    match io::stdout().write_all(text) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

/// Memory holds keys. The size limit does not bind a dump that is piped to a collector; the flag
/// does, and also keeps other processes of our user from reading our memory.
fn forbid_core_dumps() -> io::Result<()> {
    use rustix::process::{DumpableBehavior, Resource, Rlimit, set_dumpable_behavior, setrlimit};
    setrlimit(
        Resource::Core,
        Rlimit {
            current: Some(0),
            maximum: Some(0),
        },
    )?;
    Ok(set_dumpable_behavior(DumpableBehavior::NotDumpable)?)
}
