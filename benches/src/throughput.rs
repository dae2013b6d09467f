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
use crate::{Bench, Row, TRIAL, null_card};

/// A little over twice, since calls with floor control pause between bursts.
const OVERLOAD: f64 = 2.04;
/// Listeners with sockets only give a second opinion.
const MAX_SOCKET_SEARCHES: u16 = 3;

/// One contender in one case.
struct Entrant {
    case: Case,
    contender: Contender,
    running: Running,
    search: Search,
    bounds: Bounds<Trial>,
    searches_done: u16,
}

/// The cases of `heat` are those that are compared with each other.
pub fn measure(bench: &mut Bench, heat: &[Case]) -> Result<()> {
    let mut entrants = Vec::new();
    for (case, contender) in visits(bench, heat) {
        bench.attempt(case, contender, |bench| {
            entrants.push(Entrant::start(bench, case, contender)?);
            Ok(())
        })?;
    }
    let has_sockets = heat.iter().any(|case| case.has_sockets());
    let searches = if has_sockets {
        bench.repeats.min(MAX_SOCKET_SEARCHES)
    } else {
        bench.repeats
    };
    let wants_latency = bench.wants(Row::Latency) && !has_sockets;
    let wants_overload = bench.wants(Row::Overload) && heat.iter().any(|&case| is_overloaded(case));
    // The shares of the heat's time by which each stage ends.
    let latency_end = if wants_overload { 0.82 } else { 1.0 };
    let search_end = latency_end - if wants_latency { 0.14 } else { 0.0 };

    // Those who are done go on, so that the figures of all are from the same minutes.
    while let Some(done) = entrants.iter().map(|entrant| entrant.searches_done).min()
        && done < searches
        && (done == 0 || !bench.budget.has_used(search_end))
    {
        take_turns(bench, &mut entrants, Entrant::search)?;
    }
    if wants_latency {
        entrants.retain(|entrant| entrant.case == heat[0]);
        // A tail is less steady than a rate.
        let rounds = bench.repeats.saturating_mul(3);
        repeat(
            bench,
            &mut entrants,
            rounds,
            latency_end,
            Entrant::half_load,
        )?;
    }
    if wants_overload {
        entrants.retain(|entrant| is_overloaded(entrant.case));
        take_turns(bench, &mut entrants, Entrant::add_floor_calls)?;
        repeat(
            bench,
            &mut entrants,
            bench.repeats,
            1.0,
            Entrant::double_load,
        )?;
    }
    Ok(())
}

fn is_overloaded(case: Case) -> bool {
    matches!(case, Case::OneToOne | Case::Hundred)
}

/// Makes at least one round, and stops early once the heat has used the share `until` of its time.
fn repeat(
    bench: &mut Bench,
    entrants: &mut Vec<Entrant>,
    rounds: u16,
    until: f64,
    turn: fn(&mut Entrant, &mut Bench) -> Result<()>,
) -> Result<()> {
    for _ in 0..rounds {
        take_turns(bench, entrants, turn)?;
        if bench.budget.has_used(until) {
            break;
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
    bench.save()?;
    Ok(())
}

/// Who runs in which cases of `heat`, for the rows that were chosen.
pub fn visits(bench: &Bench, heat: &[Case]) -> Vec<(Case, Contender)> {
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
    if bench.wants(Row::Sockets) {
        cases.extend([Case::OneToOneSockets, Case::HundredSockets]);
    }
    let mut visits = bench.visits(&cases);
    if let Some(ours) = bench.reference().filter(|_| bench.wants(Row::Workers)) {
        visits.extend([(Case::Hundred, ours), (Case::TwoWorkers, ours)]);
    }
    visits.retain(|(case, _)| heat.contains(case));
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
        figures.extend(&best.xdp_shares);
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
        let rate = capacity.context("it has no capacity")? * OVERLOAD;
        let figures = overload(&mut self.running, rate, bench.trial * 2)?;
        self.record(bench, &figures);
        Ok(())
    }
}

fn new_search(running: &Running, contender: Contender, hint: Option<f64>) -> Search {
    // A good guess only saves trials.
    let guess = match contender {
        Contender::Rtpengine => 110_000.0,
        Contender::Xdp | Contender::XdpBoth => 400_000.0,
        _ => 220_000.0,
    };
    Search {
        start: hint.unwrap_or(guess),
        step: if hint.is_some() { 1.055 } else { 1.25 },
        lowest: 5000.0,
        highest: running.highest_rate(),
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
    figures.extend(report.latency.map(|it| (Figure::OverloadP99Us, it.p99_us)));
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
    let is_unheard = case.place_on_null_card().is_some();
    let rate = match rate {
        Some(rate) => rate,
        None if is_unheard => 0.9 * null_card::limit(&mut running)?,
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
    if is_unheard {
        println!("It sent {}", null_card::hold(&mut running, rate, duration)?);
        return Ok(());
    }
    println!("It {}", running.trial(rate, duration)?);
    if let Ok(ours) = running.ours() {
        println!("The relay's drops: {:?}", ours.scenario.relay_drops()?);
    }
    Ok(())
}
