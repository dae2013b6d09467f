//! `mcx relay`.

use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use mcx_dataplane::{Settings, Start};

#[derive(clap::Args)]
pub struct Args {
    /// The settings file; MCX_RELAY__SECTION__KEY overrides a setting [default: relay.toml, here or
    /// in /etc/mcx]
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Take over the calls of the running relay, without loss (SIGHUP does the same)
    #[arg(long)]
    upgrade: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let start = if args.upgrade {
        Start::Upgrade
    } else {
        Start::Fresh
    };
    // Looked up now: once the package is replaced, the path of the running program is stale.
    let mut successor = std::process::Command::new(std::env::current_exe()?);
    successor
        .args(std::env::args_os().skip(1))
        .args((!args.upgrade).then_some("--upgrade"));
    let config = mcx_settings::locate(args.config.as_deref(), "relay.toml");
    mcx_dataplane::run(load(&config)?, start, successor)
}

pub fn load(file: &Path) -> Result<Settings> {
    let name = || file.display().to_string();
    let mut bytes = Vec::new();
    let limit = mcx_settings::MAX_LEN as u64 + 1;
    std::fs::File::open(file)
        .and_then(|opened| opened.take(limit).read_to_end(&mut bytes))
        .with_context(name)?;
    let settings: Settings = mcx_settings::parse(file, &bytes, "MCX_RELAY", std::env::vars_os())?;
    settings
        .resolve(file.parent().unwrap_or(Path::new("")))
        .with_context(name)
}
