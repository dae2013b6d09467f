//! The results as JSON, Markdown and a chart.

mod chart;
mod markdown;
mod targets;

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use serde::Serialize;
use serde_json::json;

use crate::Bench;
use crate::case::Case;

/// The cases that have a capacity, in the order in which they are shown.
const CAPACITY_CASES: [Case; 5] = [
    Case::OneToOne,
    Case::Hundred,
    Case::HundredMixed,
    Case::Thousand,
    Case::ThousandMixed,
];

/// Where and how the figures were taken.
#[derive(Serialize)]
struct Conditions {
    processor: String,
    cores: usize,
    kernel: String,
    rtpengine: Option<String>,
    /// Listeners had sockets, and did not read frames.
    sockets: bool,
    repeats: u16,
    trial_seconds: f64,
    total_seconds: u64,
}

/// Fails now, rather than after the measuring, if there is nowhere to write.
pub fn prepare(folder: &Path) -> Result<()> {
    fs::create_dir_all(folder).with_context(|| format!("cannot make {}", folder.display()))
}

pub fn write(bench: &Bench, elapsed: Duration, folder: &Path) -> Result<()> {
    let conditions = Conditions {
        processor: processor().unwrap_or_else(|| std::env::consts::ARCH.into()),
        cores: bench.stage.cores.len(),
        kernel: fs::read_to_string("/proc/sys/kernel/osrelease")?
            .trim()
            .into(),
        rtpengine: rtpengine_version(),
        sockets: bench.stage.network.sockets,
        repeats: bench.repeats,
        trial_seconds: bench.trial.as_secs_f64(),
        total_seconds: elapsed.as_secs(),
    };
    let targets = targets::judge(&bench.results, bench.reference());
    let markdown = markdown::render(&bench.results, &targets, &conditions);
    let mut json = json!(bench.results);
    json["conditions"] = json!(conditions);
    json["targets"] = json!(targets);
    let files = [
        ("results.json", &format!("{json:#}\n")),
        ("results.md", &markdown),
        ("results.svg", &chart::render(&bench.results)),
    ];
    for (name, text) in files {
        let path = folder.join(name);
        fs::write(&path, text).with_context(|| format!("cannot write {}", path.display()))?;
    }
    println!("\n{markdown}");
    eprintln!(
        "Wrote results.json, results.md and results.svg in {}",
        folder.display()
    );
    Ok(())
}

fn processor() -> Option<String> {
    let info = fs::read_to_string("/proc/cpuinfo").ok()?;
    let line = info.lines().find(|line| line.starts_with("model name"))?;
    Some(line.split_once(':')?.1.trim().into())
}

fn rtpengine_version() -> Option<String> {
    let output = Command::new("rtpengine").arg("--version").output().ok()?;
    let text = String::from_utf8([output.stdout, output.stderr].concat()).ok()?;
    Some(
        text.split_once("Version:")?
            .1
            .split_whitespace()
            .next()?
            .into(),
    )
}
