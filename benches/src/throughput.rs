//! Capacity, and what happens at half and at twice that. The contenders of a case are up together
//! and take turns trial by trial, so that a change in the host's speed reaches all of them.

use std::time::Duration;

use anyhow::{Context, Result};
use mcx_loadgen::capacity::{Bounds, Search};
use mcx_loadgen::scenario::Calls;
use mcx_loadgen::text::{count, time};

use crate::case::Case;
use crate::contender::{Contender, Running, Trial};
use crate::results::Figure;
use crate::{Bench, Row, TRIAL};

/// Below the relay's default limit of 10,000 packets a second from one leg.
const MAX_TALKER_RATE: f64 = 9000.0;

/// One contender in one case.
struct Entrant {
    case: Case,
    contender: Contender,
    running: Running,
    search: Search,
    bounds: Bounds<Trial>,
    searches_done: u16,
}

pub fn measure(bench: &mut Bench) -> Result<()> {
    let heat = |case: Case| match case {
        Case::TwoWorkers => Case::Hundred,
        other => other.for_peers(),
    };
    let mut visits = visits(bench);
    visits.sort_by_key(|(case, _)| heat(*case));
    for visits in visits.chunk_by(|a, b| heat(a.0) == heat(b.0)) {
        let mut entrants = Vec::new();
        for &(case, contender) in visits {
            bench.attempt(case, contender, |bench| {
                entrants.push(Entrant::start(bench, case, contender)?);
                Ok(())
            })?;
        }
        // Those who are done go on, so that the figures of all are from the same minutes.
        while (entrants.iter()).any(|entrant| entrant.searches_done < bench.repeats) {
            take_turns(bench, &mut entrants, Entrant::search)?;
        }
        // A tail is less steady than a rate.
        for _ in 0..3 * bench.repeats * u16::from(bench.wants(Row::Latency)) {
            take_turns(bench, &mut entrants, Entrant::half_load)?;
        }
        if bench.wants(Row::Overload) {
            entrants.retain(|entrant| matches!(entrant.case, Case::OneToOne | Case::Hundred));
            take_turns(bench, &mut entrants, Entrant::add_floor_calls)?;
            for _ in 0..bench.repeats {
                take_turns(bench, &mut entrants, Entrant::double_load)?;
            }
        }
    }
    Ok(())
}

/// One who fails drops out.
fn take_turns(
    bench: &mut Bench,
    entrants: &mut Vec<Entrant>,
    turn: fn(&mut Entrant, &mut Bench) -> Result<()>,
) -> Result<()> {
    for entrant in &mut *entrants {
        bench.attempt(entrant.case, entrant.contender, |bench| {
            turn(entrant, bench)
        })?;
    }
    entrants.retain(|entrant| !bench.results.has_failed(entrant.case, entrant.contender));
    Ok(())
}

fn visits(bench: &Bench) -> Vec<(Case, Contender)> {
    let mut cases = Vec::new();
    if bench.wants(Row::OneToOne) {
        cases.push(Case::OneToOne);
    }
    if bench.wants(Row::FanOut) {
        cases.extend(Case::FAN_OUT);
    }
    if bench.wants(Row::Overload) || bench.wants(Row::Latency) {
        cases.extend([Case::OneToOne, Case::Hundred]);
    }
    let mut visits = Vec::new();
    for case in cases {
        let runs = |contender: &&Contender| contender.runs(case);
        visits.extend(
            bench
                .contenders
                .iter()
                .filter(runs)
                .map(|&contender| (case, contender)),
        );
    }
    if let Some(ours) = bench.reference().filter(|_| bench.wants(Row::Workers)) {
        visits.extend([(Case::Hundred, ours), (Case::TwoWorkers, ours)]);
    }
    visits.sort();
    visits.dedup();
    visits
}

impl Entrant {
    fn start(bench: &Bench, case: Case, contender: Contender) -> Result<Self> {
        let running = contender.start(&bench.stage, case)?;
        Ok(Self {
            case,
            contender,
            search: new_search(&running, contender, None),
            running,
            bounds: Bounds::default(),
            searches_done: 0,
        })
    }

    fn capacity(&self, bench: &Bench, contender: Contender) -> Option<f64> {
        let figures = bench.results.of(self.case, contender);
        figures.median(Figure::Capacity)
    }

    fn record(&self, bench: &mut Bench, figures: &[(Figure, f64)]) {
        bench.results.record(self.case, self.contender, figures);
    }

    /// Makes one trial. If that ends the search, records it and begins the next.
    fn search(&mut self, bench: &mut Bench) -> Result<()> {
        let trial = self.running.trial(self.search.rate(), bench.trial)?;
        let passed = trial.report.sustained();
        if self.search.note(&mut self.bounds, trial, passed) {
            return Ok(());
        }
        let bounds = std::mem::take(&mut self.bounds);
        let limit = bounds.generator_limit();
        let (_, best) = bounds.sustained.context("it sustained no rate")?;
        // In a short trial a little more can be offered than is carried.
        let capacity = best.report.delivered_per_second;
        let memory = self.running.process().peak_memory()?;
        let mut figures = vec![
            (Figure::Capacity, capacity),
            (Figure::GeneratorLimited, f64::from(limit.is_some())),
            (Figure::CpuNsPerPacket, best.cpu_ns_per_packet),
            (Figure::PeakMemoryBytes, memory as f64),
        ];
        if self.contender == Contender::Xdp {
            figures.push((Figure::XdpShare, self.running.ours()?.xdp_share()?));
        }
        self.record(bench, &figures);
        self.searches_done += 1;
        let hint = self.capacity(bench, self.contender);
        self.search = new_search(&self.running, self.contender, hint);
        eprintln!(
            "[{}/{}] {:<13} {:<10} {:>9}/s at {} a packet{}",
            self.searches_done,
            bench.repeats,
            self.case,
            self.contender,
            count(capacity),
            time(best.cpu_ns_per_packet / 1e3),
            limit.map_or(String::new(), |why| format!(
                "; the generator was the limit: {why}"
            )),
        );
        Ok(())
    }

    fn half_load(&mut self, bench: &mut Bench) -> Result<()> {
        // The forwarder is the yardstick for our latency, so it gets the same load as we do.
        let ours = bench
            .reference()
            .filter(|_| self.contender == Contender::Bare);
        let capacity = ours.and_then(|ours| self.capacity(bench, ours));
        let capacity = capacity.or(self.capacity(bench, self.contender));
        let rate = capacity.context("it has no capacity")? / 2.0;
        let figures = latency(&mut self.running, rate, bench.trial / 2)?;
        self.record(bench, &figures);
        Ok(())
    }

    fn add_floor_calls(&mut self, _: &mut Bench) -> Result<()> {
        let calls = Calls {
            count: 4,
            listeners: 1,
            second_group: 0,
            floor_control: true,
        };
        self.running.load.burst = Duration::from_millis(100);
        self.running.load.pause = Duration::from_millis(20);
        self.running.ours().map_or(Ok(()), |ours| ours.add(calls))
    }

    fn double_load(&mut self, bench: &mut Bench) -> Result<()> {
        let capacity = self.capacity(bench, self.contender);
        let rate = capacity.context("it has no capacity")? * 2.0;
        let figures = overload(&mut self.running, rate, bench.trial * 2)?;
        self.record(bench, &figures);
        Ok(())
    }
}

fn new_search(running: &Running, contender: Contender, hint: Option<f64>) -> Search {
    // A good guess only saves trials.
    let guess = match contender {
        Contender::Rtpengine => 150_000.0,
        Contender::Xdp => 600_000.0,
        _ => 350_000.0,
    };
    Search {
        start: hint.unwrap_or(guess),
        step: if hint.is_some() { 1.055 } else { 1.25 },
        lowest: 5000.0,
        highest: MAX_TALKER_RATE * running.listeners(),
    }
}

fn latency(running: &mut Running, rate: f64, duration: Duration) -> Result<[(Figure, f64); 4]> {
    let report = running.trial(rate, duration)?.report;
    let latency = report
        .latency
        .context("it delivered nothing at half its capacity")?;
    Ok([
        (Figure::LatencyRate, rate),
        (Figure::P50Us, latency.p50_us),
        (Figure::P99Us, latency.p99_us),
        (Figure::P999Us, latency.p999_us),
    ])
}

fn overload(running: &mut Running, rate: f64, duration: Duration) -> Result<Vec<(Figure, f64)>> {
    let report = running.trial(rate, duration)?.report;
    let overflows = report.generator.overflows as f64 / report.seconds;
    let mut figures = vec![
        (
            Figure::OverloadOffered,
            report.packets.expected as f64 / report.seconds,
        ),
        (
            Figure::OverloadDelivered,
            report.delivered_per_second + overflows,
        ),
    ];
    if report.floor.requests > 0 {
        figures.push((Figure::OverloadPresses, report.floor.requests as f64));
        figures.push((Figure::OverloadGrants, report.floor.granted as f64));
    }
    figures.extend(
        report
            .press_to_grant
            .map(|wait| (Figure::OverloadGrantP50Us, wait.p50_us)),
    );
    Ok(figures)
}

/// Keeps one contender under a steady load.
pub fn hold(bench: &Bench, case: Case, rate: Option<f64>, duration: Duration) -> Result<()> {
    let contender = bench.contenders[0];
    let mut running = contender.start(&bench.stage, case)?;
    let rate = match rate {
        Some(rate) => rate,
        None => {
            let search = new_search(&running, contender, None);
            let bounds = search.run(|rate| running.trial(rate, TRIAL))?;
            0.9 * bounds.sustained.context("it sustained no rate")?.0
        }
    };
    let process = running.process().id();
    println!(
        "Holding {contender} at {} packets/s in {case} for {duration:?}:",
        count(rate)
    );
    println!("    perf record -g -p {process} -- sleep 5");
    println!("It {}", running.trial(rate, duration)?);
    if let Ok(ours) = running.ours() {
        println!("The relay's drops: {:?}", ours.scenario.relay_drops()?);
    }
    Ok(())
}
