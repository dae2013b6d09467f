//! The results as JSON, Markdown and a chart.

mod chart;
mod line_rate;
mod markdown;
mod targets;

use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result};
use serde::Serialize;
use serde_json::json;

use crate::Bench;
use crate::case::Case;
use crate::stage::Stage;

/// The cases that have a capacity, in the order in which they are shown.
const CAPACITY_CASES: [Case; 5] = [
    Case::OneToOne,
    Case::Hundred,
    Case::HundredMixed,
    Case::Thousand,
    Case::ThousandMixed,
];

/// Where the figures were taken.
#[derive(Serialize)]
struct Machine {
    processor: String,
    cores: usize,
    kernel: String,
    rtpengine: Option<String>,
}

/// Where and how the figures were taken.
#[derive(Serialize)]
struct Conditions<'a> {
    #[serde(flatten)]
    machine: &'a Machine,
    /// Listeners had sockets, and did not read frames.
    sockets: bool,
    repeats: u16,
    trial_seconds: f64,
    total_seconds: u64,
}

/// Writes the files of one run, again and again as its results come in.
pub struct Writer {
    folder: PathBuf,
    began: Instant,
    machine: Machine,
}

impl Writer {
    /// Fails now, rather than after the measuring, if there is nowhere to write.
    pub fn new(stage: &Stage, folder: PathBuf) -> Result<Self> {
        fs::create_dir_all(&folder).with_context(|| format!("cannot make {}", folder.display()))?;
        let kernel = fs::read_to_string("/proc/sys/kernel/osrelease")?;
        Ok(Self {
            folder,
            began: Instant::now(),
            machine: Machine {
                processor: processor().unwrap_or_else(|| std::env::consts::ARCH.into()),
                cores: stage.cores.len(),
                kernel: kernel.trim().into(),
                rtpengine: rtpengine_version(),
            },
        })
    }

    /// Returns the Markdown.
    pub fn write(&self, bench: &Bench) -> Result<String> {
        let conditions = Conditions {
            machine: &self.machine,
            sockets: bench.stage.network.sockets,
            repeats: bench.repeats,
            trial_seconds: bench.trial.as_secs_f64(),
            total_seconds: self.began.elapsed().as_secs(),
        };
        let line_rate = line_rate::judge(&bench.results, &bench.rows);
        let targets = targets::judge(&bench.results, bench.reference());
        let markdown = markdown::render(&bench.results, &line_rate, &targets, &conditions);
        let mut json = json!(bench.results);
        json["conditions"] = json!(conditions);
        json["line_rate_targets"] = json!(line_rate);
        json["targets"] = json!(targets);
        let files = [
            ("results.json", &format!("{json:#}\n")),
            ("results.md", &markdown),
            ("results.svg", &chart::render(&bench.results)),
        ];
        for (name, text) in files {
            let path = self.folder.join(name);
            fs::write(&path, text).with_context(|| format!("cannot write {}", path.display()))?;
        }
        Ok(markdown)
    }

    /// Writes the files for the last time, and prints the tables.
    pub fn finish(&self, bench: &Bench) -> Result<()> {
        println!("\n{}", self.write(bench)?);
        let folder = self.folder.display();
        eprintln!("Wrote results.json, results.md and results.svg in {folder}");
        Ok(())
    }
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
