//! `mcx loadgen`.

mod args;
mod sessions;
pub(crate) mod summary;
mod target;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

pub use self::args::Args;
pub(crate) use self::args::seconds;
use self::args::{Command, Common, Tolerance};
pub(crate) use self::target::address_towards;
use crate::capacity::Search;
use crate::interrupt;
use crate::scenario::{CALLS_INSPECTED, Outcome, Scenario};
use crate::services::{gktp, kms};
use crate::text::{Progress, count, say, time};
use crate::traffic::{Load, Packets};

/// Packets a second from one talker.
const SPEECH_RATE: f64 = 50.0;

/// Runs `mcx loadgen`.
pub fn run(args: Args) -> Result<()> {
    match args.command {
        Command::Init { folder } => target::init(&folder),
        Command::Kms(args) => kms::run(&args),
        Command::Gktp(args) => gktp::run(&args),
        Command::Sessions(args) => sessions::run(&args),
        Command::Run {
            seconds,
            rate,
            tolerance,
            common,
        } => with_calls(&common, |session| session.steady(rate, seconds, tolerance)),
        Command::Capacity {
            seconds,
            max_rate,
            common,
        } => with_calls(&common, |session| session.capacity(max_rate, seconds)),
    }
}

/// Sets the calls up, does `work`, and removes them however that went.
fn with_calls(common: &Common, work: impl FnOnce(&mut Session<'_>) -> Result<()>) -> Result<()> {
    let calls = common.shape.calls();
    ensure!(
        calls.floor_control || common.churn().csk_changes == 0.0,
        "--csk-changes needs --floor server, since only floor control uses CSKs"
    );
    interrupt::catch();
    let mut reached = target::reach(&common.target, calls.count)?;
    let mut session = Session {
        scenario: Scenario::new(
            &reached.api,
            &reached.lab,
            common.target.keys,
            reached.client_ip,
        ),
        common,
        progress: Progress::new(),
    };
    if reached.own.is_some() {
        session
            .progress
            .note("Started a relay and a sidecar on this host, for this run only.");
    }
    let result = session.set_up().and_then(|()| work(&mut session));
    session.progress.clear();
    if let Some(own) = &mut reached.own {
        return own.check_running().and(result);
    }
    session.progress.note("Removing the calls and keys.");
    let removed = session.scenario.remove();
    if let (Err(_), Err(error)) = (&result, &removed) {
        session.progress.note(&format!("{error:#}"));
    }
    result.and(removed)
}

/// One invocation of `run` or `capacity`: its calls, its options and its progress line.
struct Session<'a> {
    scenario: Scenario,
    common: &'a Common,
    progress: Progress,
}

impl Session<'_> {
    fn set_up(&mut self) -> Result<()> {
        let calls = self.common.shape.calls();
        let began = Instant::now();
        let [all_keys, all_calls] =
            [calls.count * calls.keys(), calls.count].map(|n| count(n as f64));
        self.scenario.add(calls, &|keys, made| {
            self.progress.update(|| {
                let [keys, made] = [keys, made].map(|n| count(n as f64));
                format!("Setting up: {keys} of {all_keys} keys, {made} of {all_calls} calls")
            });
        })?;
        let seconds = began.elapsed().as_secs_f64();
        (self.progress).note(&format!(
            "Set up {all_keys} keys and {all_calls} calls in {seconds:.1} s."
        ));
        Ok(())
    }

    fn trial(&mut self, load: &Load) -> Result<Outcome> {
        let mut before = (Duration::ZERO, Packets::default());
        let mut show = |elapsed: Duration, now: &Packets| {
            let (then, earlier) = std::mem::replace(&mut before, (elapsed, *now));
            let rate = |packets: u64| count(packets as f64 / (elapsed - then).as_secs_f64());
            self.progress.update(|| {
                format!(
                    "{:>4} s   sent {}/s   heard {}/s   lost or on the way {}   corrupt {}",
                    elapsed.as_secs(),
                    rate(now.sent - earlier.sent),
                    rate(now.received - earlier.received),
                    count(now.expected.saturating_sub(now.received) as f64),
                    now.corrupt,
                )
            });
        };
        let outcome = self.scenario.run(load, &self.common.churn(), &mut show);
        self.progress.clear();
        outcome
    }

    fn steady(&mut self, rate: f64, seconds: Duration, tolerance: Tolerance) -> Result<()> {
        let outcome = self.trial(&self.common.shape.load(rate, seconds))?;
        let report = &outcome.traffic;
        let drops = self.relay_drops();
        if self.common.json {
            self.print_json(json!(outcome), &drops);
        } else {
            self.print(&outcome, &drops);
            if let Some(warning) = summary::generator_warning(&outcome) {
                say!("\n{warning}");
            }
        }
        report.check_intact()?;
        interrupt::check()?;
        ensure!(report.packets.sent > 0, "no talker was granted the floor");
        ensure!(report.packets.received > 0, "no listener heard anything");
        let loss = report.loss * 100.0;
        ensure!(
            tolerance.max_loss.is_none_or(|most| loss <= most),
            "{loss:.4} % was lost, which is more than --max-loss allows"
        );
        let clipped = report.clipping.lost_at_start + report.clipping.lost_at_end;
        ensure!(
            tolerance.max_clipped.is_none_or(|most| clipped <= most),
            "{clipped} frames were lost at the start or end of bursts, which is more than \
             --max-clipped allows"
        );
        Ok(())
    }

    fn capacity(&mut self, max_rate: f64, seconds: Duration) -> Result<()> {
        let search = Search {
            start: SPEECH_RATE.max(20_000.0 / self.scenario.listeners() as f64),
            step: 2.0,
            lowest: 1.0,
            highest: max_rate,
        };
        let mut trials = Vec::new();
        let bounds = search.run(|rate| {
            let load = self.common.shape.load(rate, seconds);
            let mut outcome = self.capacity_trial(&load, &mut trials)?;
            // One stall of the host should not halve the result.
            if !outcome.traffic.sustained() {
                outcome = self.capacity_trial(&load, &mut trials)?;
            }
            Ok(outcome)
        })?;
        let limit = match (&bounds.failed, bounds.generator_limit()) {
            (None, _) => "max_rate",
            (_, Some(_)) => "generator",
            (_, None) => "relay",
        };
        let drops = self.relay_drops();
        let (_, best) = (bounds.sustained.as_ref())
            .with_context(|| format!("no rate was sustained; the relay's drops: {drops:?}"))?;
        let capacity = best.traffic.delivered_per_second;
        if self.common.json {
            let listeners = (capacity / SPEECH_RATE).floor() as u64;
            let report = json!({
                "capacity_per_second": capacity, "capacity_listeners": listeners,
                "limit": limit, "best": best, "trials": trials,
            });
            self.print_json(report, &drops);
            return Ok(());
        }
        self.print(best, &drops);
        let packets = count(capacity);
        let listeners = count(capacity / SPEECH_RATE);
        say!(
            "\nCapacity: {packets} packets a second, which is {listeners} listeners hearing speech at once."
        );
        if let Some(reason) = bounds.generator_limit() {
            say!("The generator was the limit: {reason}. The relay may carry more.");
        } else if bounds.failed.is_none() {
            say!("That was at --max-rate. Ask for more calls or listeners to go higher.");
        }
        Ok(())
    }

    fn capacity_trial(&mut self, load: &Load, trials: &mut Vec<Value>) -> Result<Outcome> {
        let outcome = self.trial(load)?;
        let report = &outcome.traffic;
        report.check_intact()?;
        interrupt::check()?;
        let offered = report.packets.expected as f64 / report.seconds;
        let sustained = report.sustained();
        let p99 = report.latency.map(|times| times.p99_us);
        self.progress.note(&format!(
            "Offered {:>9}/s   lost {:>8.4} %   p99 {:>8}   {}",
            count(offered),
            report.loss * 100.0,
            p99.map_or("-".into(), time),
            match (sustained, report.generator.limit) {
                (true, _) => "sustained",
                (false, None) => "too much",
                (false, Some(_)) => "too much for the generator",
            },
        ));
        trials.push(json!({
            "offered_per_second": offered, "loss": report.loss, "p99_us": p99,
            "sustained": sustained, "generator_limit": report.generator.limit,
        }));
        Ok(outcome)
    }

    /// What was measured is still worth printing if the API has gone away since.
    fn relay_drops(&self) -> BTreeMap<String, u64> {
        self.scenario.relay_drops().unwrap_or_else(|error| {
            self.progress
                .note(&format!("Cannot read the relay's drops: {error:#}"));
            BTreeMap::new()
        })
    }

    fn print_json(&self, mut report: Value, drops: &BTreeMap<String, u64>) {
        let calls = self.common.shape.calls();
        report["calls"] = calls.count.into();
        report["listeners"] = calls.listeners.into();
        report["second_group"] = calls.second_group.into();
        report["relay_drops"] = json!(drops);
        say!("{report:#}");
    }

    fn print(&self, outcome: &Outcome, drops: &BTreeMap<String, u64>) {
        let calls = self.common.shape.calls();
        let second_group = match calls.second_group {
            0 => String::new(),
            listeners => format!(" ({listeners} in a second group)"),
        };
        let [all, listeners] = [calls.count, calls.listeners].map(|n| count(n as f64));
        let seconds = outcome.traffic.seconds;
        say!("\nCalls           {all}, each 1:{listeners}{second_group}, for {seconds:.1} s");
        say!("{}", summary::counts(outcome).join("\n"));
        for (reason, dropped) in drops {
            let part = match calls.count > CALLS_INSPECTED {
                true => format!(", in the first {CALLS_INSPECTED} calls"),
                false => String::new(),
            };
            say!(
                "Relay dropped   {} as {}{part}",
                count(*dropped as f64),
                reason.escape_debug()
            );
        }
        say!("\n{}", summary::delays(outcome).join("\n"));
    }
}
