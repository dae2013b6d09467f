//! The rows that need no network: the cipher, the call core, and opening an I_MESSAGE.
//!
//! The last two are benchmarks of their own crates, which `benches/compare` builds and this runs.

pub mod cipher;

use std::fmt;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use mcx_loadgen::interrupt;
use mcx_loadgen::lab::Process;
use serde::{Serialize, Serializer};

use crate::Bench;

const TIMEOUT: Duration = Duration::from_secs(120);
/// Each run of those benchmarks is itself the middle of many measurements.
const MAX_RUNS: u16 = 3;

/// Something whose time is measured.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Work {
    Encrypt(cipher::Trial),
    OneCall,
    TenThousandCalls,
    OpenMessage,
    OpenMessageInWolfssl,
}

impl fmt::Display for Work {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Encrypt(trial) => write!(f, "{trial}"),
            Self::OneCall => f.write_str("The call core re-encrypts a packet of one call"),
            Self::TenThousandCalls => f.write_str("The same with 10,000 calls taking turns"),
            Self::OpenMessage => f.write_str("mcx opens an I_MESSAGE"),
            Self::OpenMessageInWolfssl => f.write_str("wolfSSL opens it"),
        }
    }
}

impl Serialize for Work {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

pub fn call_core(bench: &mut Bench) -> Result<()> {
    let lines = [
        (Work::OneCall, "test 1:1/re-encrypt ... bench:"),
        (
            Work::TenThousandCalls,
            "test 1:1/re-encrypt/10,000 calls ... bench:",
        ),
    ];
    let arguments = [
        "^1:1/re-encrypt(/10,000 calls)?$",
        "--bench",
        "--output-format=bencher",
        "--warm-up-time=0.5",
        "--measurement-time=1.5",
    ];
    time_program(bench, "bench-core", &arguments, lines, 1.0)
}

pub fn i_message(bench: &mut Bench) -> Result<()> {
    // wolfSSL's version stands between its name and its time.
    let lines = [
        (Work::OpenMessage, "mcx-mikey"),
        (Work::OpenMessageInWolfssl, "wolfSSL "),
    ];
    time_program(bench, "bench-wolfssl", &[], lines, 1e6)
}

/// Runs a program that lies beside `mcx`. The time of each work is the first number after its
/// label, in units of `unit_ns`.
fn time_program(
    bench: &mut Bench,
    name: &str,
    arguments: &[&str],
    labels: [(Work, &str); 2],
    unit_ns: f64,
) -> Result<()> {
    let program = bench.stage.network.mcx.with_file_name(name);
    for _ in 0..bench.repeats.min(MAX_RUNS) {
        let output = output_of(&program, arguments)?;
        for (work, label) in labels {
            let time = number_after(label, &output)
                .with_context(|| format!("{name} gave no time after {label:?}: {output}"))?;
            eprintln!("{work}: {:.0} ns", time * unit_ns);
            bench.results.record_time(work, time * unit_ns);
        }
        if bench.budget.has_used(0.7) {
            break;
        }
    }
    Ok(())
}

fn output_of(program: &Path, arguments: &[&str]) -> Result<String> {
    let folder = tempfile::tempdir()?;
    let mut command = Command::new(program);
    // Criterion keeps its history there, and would otherwise ask cargo for a place.
    command.args(arguments).env("CRITERION_HOME", folder.path());
    command.env("CARGO_TARGET_DIR", folder.path());
    let mut process = Process::start(command, &folder.path().join("log"))?;
    let began = Instant::now();
    while process.check_running().is_ok() {
        ensure!(
            began.elapsed() < TIMEOUT,
            "{} did not end",
            program.display()
        );
        interrupt::sleep(Duration::from_millis(100))?;
    }
    Ok(process.log())
}

fn number_after(label: &str, output: &str) -> Option<f64> {
    let rest = output.lines().find_map(|line| line.strip_prefix(label))?;
    rest.split_whitespace()
        .find_map(|word| word.replace(',', "").parse().ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_found_past_versions_and_with_thousands_set_apart() {
        let output =
            "wolfSSL 5.5.4      17.85   17.19\ntest a ... bench:   1,234 ns/iter (+/- 5)\n";
        assert_eq!(number_after("wolfSSL ", output), Some(17.85));
        assert_eq!(number_after("test a ... bench:", output), Some(1234.0));
        assert_eq!(number_after("mcx-mikey", output), None);
    }
}
