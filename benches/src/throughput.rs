//! Capacity, and what happens at half and at twice that. The contenders take turns within each
//! repeat, so that a change in the host's speed reaches all of them.

use std::time::Duration;

use anyhow::{Context, Result};
use mcx_loadgen::capacity::{Bounds, Search};
use mcx_loadgen::scenario::Calls;
use mcx_loadgen::text::{count, time};

use crate::case::Case;
use crate::contender::{Contender, Running, Trial};
use crate::results::Figure;
use crate::{Bench, Row};

/// Below the relay's default limit of 10,000 packets a second from one leg.
const MAX_TALKER_RATE: f64 = 9000.0;

pub fn measure(bench: &mut Bench) -> Result<()> {
    let visits = visits(bench);
    for repeat in 1..=bench.repeats {
        for &(case, contender) in &visits {
            bench.attempt(case, contender, |bench| {
                let line = visit(bench, case, contender)?;
                eprintln!(
                    "[{repeat}/{}] {case:<13} {contender:<10} {line}",
                    bench.repeats
                );
                Ok(())
            })?;
        }
    }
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

/// Takes all of one contender's figures in one case, and returns a line about them.
fn visit(bench: &mut Bench, case: Case, contender: Contender) -> Result<String> {
    let mut running = contender.start(&bench.stage, case)?;
    let earlier = |case| bench.results.of(case, contender).median(Figure::Capacity);
    let hint = earlier(case).or_else(|| earlier(case.for_peers()));
    let bounds = search(&mut running, contender, hint, bench.trial)?;
    let limit = bounds.generator_limit();
    let (_, best) = bounds.sustained.context("it sustained no rate")?;
    // In a short trial a little more can be offered than is carried.
    let capacity = best.report.delivered_per_second;
    let figures = [
        (Figure::Capacity, capacity),
        (Figure::GeneratorLimited, f64::from(limit.is_some())),
        (Figure::CpuNsPerPacket, best.cpu_ns_per_packet),
        (
            Figure::PeakMemoryBytes,
            running.process().peak_memory()? as f64,
        ),
    ];
    bench.results.record(case, contender, &figures);
    if contender == Contender::Xdp {
        let share = running.ours()?.xdp_share()?;
        bench
            .results
            .record(case, contender, &[(Figure::XdpShare, share)]);
    }

    if bench.wants(Row::Latency) {
        // The forwarder is the yardstick for our latency, so it gets the same load as we do.
        let ours = bench.reference().filter(|_| contender == Contender::Bare);
        let ours = ours.and_then(|ours| bench.results.of(case, ours).median(Figure::Capacity));
        let figures = latency(&mut running, ours.unwrap_or(capacity) / 2.0, bench.trial)?;
        bench.results.record(case, contender, &figures);
    }
    if bench.wants(Row::Overload) && matches!(case, Case::OneToOne | Case::Hundred) {
        let figures = overload(&mut running, capacity * 2.0, bench.trial * 2)?;
        bench.results.record(case, contender, &figures);
    }
    let cpu = time(best.cpu_ns_per_packet / 1e3);
    let limit = limit.map_or(String::new(), |why| {
        format!("; the generator was the limit: {why}")
    });
    Ok(format!("{:>9}/s at {cpu} a packet{limit}", count(capacity)))
}

fn search(
    running: &mut Running,
    contender: Contender,
    hint: Option<f64>,
    trial: Duration,
) -> Result<Bounds<Trial>> {
    // A good guess only saves trials.
    let guess = match contender {
        Contender::Rtpengine => 100_000.0,
        Contender::Xdp => 400_000.0,
        _ => 220_000.0,
    };
    let search = Search {
        start: hint.unwrap_or(guess),
        step: if hint.is_some() { 1.055 } else { 1.25 },
        lowest: 5000.0,
        highest: MAX_TALKER_RATE * running.listeners(),
    };
    search.run(|rate| running.trial(rate, trial))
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
    if let Ok(ours) = running.ours() {
        ours.add(Calls {
            count: 4,
            listeners: 1,
            second_group: 0,
            floor_control: true,
        })?;
    }
    running.load.burst = Duration::from_millis(100);
    running.load.pause = Duration::from_millis(20);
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
            let bounds = search(&mut running, contender, None, Duration::from_millis(700))?;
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
