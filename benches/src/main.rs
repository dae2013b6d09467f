//! The side-by-side benchmark. `benches/compare` prepares its network and runs it.

mod budget;
mod case;
mod computing;
mod contender;
mod forwarder;
mod null_card;
mod plan;
mod report;
mod results;
mod service;
mod stage;
mod throughput;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use clap::{Parser, ValueEnum};
use mcx_loadgen::interrupt;

use crate::budget::Budget;
use crate::case::Case;
use crate::contender::Contender;
use crate::results::Results;
use crate::stage::{Network, Stage};

/// The length of one trial, unless `--seconds` gives another.
const TRIAL: Duration = Duration::from_millis(600);

/// Compare mcx with rtpengine and with a forwarder that does no cryptography
#[derive(Debug, Parser)]
#[command(
    name = "benches/compare",
    bin_name = "benches/compare",
    args_override_self = true
)]
struct Args {
    /// What to measure [default: all]
    #[arg(long, value_enum, value_delimiter = ',')]
    rows: Vec<Row>,
    /// Whom to measure [default: all]
    #[arg(long, value_enum, value_delimiter = ',')]
    contenders: Vec<Contender>,
    /// Of the cases that the rows need, run only these
    #[arg(long, value_enum, value_delimiter = ',')]
    cases: Vec<Case>,
    /// How often each figure is measured; the median is reported
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u16).range(1..))]
    repeats: u16,
    /// The length of one trial [default: 0.6, or 60 with --hold]
    #[arg(long, value_parser = seconds)]
    seconds: Option<Duration>,
    /// The most that the run may take. Each row has a share, and makes fewer repeats to keep to it
    #[arg(long, default_value_t = 17, value_parser = clap::value_parser!(u16).range(1..))]
    minutes: u16,
    /// Use the programs as they were last built. With --help, they are built and nothing is run
    #[arg(long)]
    no_build: bool,
    /// Keep the first contender under this load and print its process id, for a profiler
    #[arg(long, value_enum, value_name = "CASE", conflicts_with_all = ["rows", "cases"])]
    hold: Option<Case>,
    /// Delivered packets a second to hold [default: 90 % of the capacity]
    #[arg(long, requires = "hold", value_parser = clap::value_parser!(u32).range(1..))]
    rate: Option<u32>,
    /// Print every trial
    #[arg(long)]
    verbose: bool,
    /// Where results.json, results.md and results.svg go
    #[arg(long, value_name = "FOLDER", default_value = "target/compare")]
    out: PathBuf,
    #[command(flatten)]
    network: Network,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Row {
    /// 200 calls of one listener, decrypted and re-encrypted
    OneToOne,
    /// 100 and 1,000 listeners, also with half in another group
    FanOut,
    /// 1:1 and 1:100 with a UDP socket for each listener
    Sockets,
    /// Sending to a card that costs nothing: 1:1,000, a key for each listener, and 1,200 bytes
    NullCard,
    /// Twice the capacity
    Overload,
    /// Half the capacity
    Latency,
    /// Small calls beside one of 1,000 listeners
    Fairness,
    /// 10,000 calls against 1,000
    Scale,
    /// 1,000 joins or key changes a second
    Churn,
    /// A join among 5,000 against one among 50
    JoinCost,
    /// Press to grant among 10, 100 and 1,000
    Grants,
    /// Press to the first frame at the last of 1,000 listeners
    FirstFrame,
    /// A killed relay's return, with 1,000 calls
    Restart,
    /// Two workers against one
    Workers,
    /// AES-GCM in the crates aes-gcm and ring
    Cipher,
    /// The call core alone, with 10,000 calls against one
    CallCore,
    /// Opening a MIKEY-SAKKE message, against wolfSSL
    IMessage,
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text
        .parse()
        .ok()
        .filter(|seconds| (0.1..=86_400.0).contains(seconds));
    seconds
        .map(Duration::from_secs_f64)
        .ok_or("must be a number from 0.1 to 86400")
}

/// One run of the comparison.
struct Bench {
    stage: Stage,
    rows: Vec<Row>,
    contenders: Vec<Contender>,
    cases: Vec<Case>,
    repeats: u16,
    trial: Duration,
    budget: Budget,
    results: Results,
    report: report::Writer,
}

impl Bench {
    fn wants(&self, row: Row) -> bool {
        self.rows.contains(&row)
    }

    /// The back end that stands for mcx where only one is measured.
    fn reference(&self) -> Option<Contender> {
        self.contenders
            .iter()
            .copied()
            .find(|contender| contender.is_ours() && *contender != Contender::XdpBoth)
    }

    /// Each of `cases` with each chosen contender that has a part in it.
    fn visits(&self, cases: &[Case]) -> Vec<(Case, Contender)> {
        let mut visits = Vec::new();
        for &case in cases {
            let running = self.contenders.iter().filter(|it| it.runs(case));
            visits.extend(running.map(|&contender| (case, contender)));
        }
        visits
    }

    /// Writes what has been measured so far.
    fn save(&self) -> Result<()> {
        self.report.write(self).map(drop)
    }

    /// Does `measure` if there is time left. A panic in it is a failure like any other.
    fn guarded(&mut self, measure: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        ensure!(
            !self.budget.is_spent(),
            "the run was out of time; see --minutes"
        );
        catch_unwind(AssertUnwindSafe(|| measure(self)))
            .unwrap_or_else(|_| Err(anyhow!("the benchmark panicked")))
    }

    /// Measures something, and notes a failure instead of losing the other results to it.
    fn attempt(
        &mut self,
        case: Case,
        contender: Contender,
        measure: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        if !self.cases.contains(&case) || self.results.has_failed(case, contender) {
            return Ok(());
        }
        let outcome = self.guarded(measure);
        interrupt::check()?;
        if let Err(error) = outcome {
            eprintln!("{case}, {contender}: FAILED: {error:#}");
            self.results.fail(case, contender, format!("{error:#}"));
        }
        Ok(())
    }
}

fn or_all<T: ValueEnum>(chosen: Vec<T>) -> Vec<T> {
    if chosen.is_empty() {
        T::value_variants().to_vec()
    } else {
        chosen
    }
}

fn main() -> ExitCode {
    run().map_or_else(
        |error| {
            eprintln!("benches/compare: {error:#}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn run() -> Result<()> {
    let mut words = std::env::args_os().skip(1);
    if let (Some(first), Some(plan)) = (words.next(), words.next())
        && first == forwarder::COMMAND
    {
        return forwarder::run(plan.as_ref());
    }
    let args = Args::parse();
    interrupt::catch();
    let mut contenders = or_all(args.contenders);
    if args.network.earlier.is_none() {
        contenders.retain(|&contender| !contender.is_earlier());
    }
    if args.network.sockets {
        // A socket on veth leaves its checksum undone, and the XDP program passes such frames on.
        contenders.retain(|&contender| contender != Contender::XdpBoth);
    }
    ensure!(
        !contenders.is_empty(),
        "none of these contenders can run with these options"
    );
    contenders.sort();
    contenders.dedup();
    let stage = Stage::new(args.network, args.verbose)?;
    let mut bench = Bench {
        rows: or_all(args.rows),
        contenders,
        cases: or_all(args.cases),
        repeats: args.repeats,
        trial: args.seconds.unwrap_or(TRIAL),
        budget: Budget::new(Duration::from_mins(args.minutes.into())),
        results: Results::default(),
        report: report::Writer::new(&stage, args.out)?,
        stage,
    };
    if let Some(case) = args.hold {
        let time = args.seconds.unwrap_or(Duration::from_secs(60));
        return throughput::hold(&bench, case, args.rate.map(f64::from), time);
    }
    // Even an interrupted run leaves what it has measured.
    let finished = plan::run(&mut bench);
    bench.report.finish(&bench)?;
    finished?;
    let failures = &bench.results.failures;
    ensure!(
        !failures.iter().any(|failure| failure.contender.is_ours())
            && bench.results.failed_rows.is_empty(),
        "some figures of mcx could not be measured; see above"
    );
    Ok(())
}
