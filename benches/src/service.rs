//! The rows in which mcx is compared with itself, on the first back end that was chosen.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use mcx_loadgen::interrupt;
use mcx_loadgen::scenario::{Calls, Churn};
use mcx_loadgen::traffic::{Load, Percentiles};
use serde_json::json;

use crate::case::Case;
use crate::contender::Running;
use crate::results::Figure;
use crate::{Bench, Row};

/// Packets a second from a talker.
const SPEECH: f64 = 50.0;
/// Delivered packets a second in both cases of scale.
const SCALE_RATE: f64 = 90_000.0;
pub const CHANGES_PER_SECOND: f64 = 1000.0;
const JOINS_TIMED: usize = 200;
/// How often the relay saves its marks.
const SAVING_PERIOD: Duration = Duration::from_secs(5);

type Figures = Vec<(Figure, f64)>;
type Measurement = fn(&mut Running, Case, Duration) -> Result<Figures>;

pub fn measure(bench: &mut Bench, row: Row) -> Result<()> {
    match row {
        Row::Fairness => in_turn(bench, &[Case::SmallCalls], fairness),
        Row::Scale => in_turn(bench, &[Case::ThousandCalls, Case::TenThousandCalls], scale),
        Row::Churn => in_turn(bench, &[Case::Joins, Case::Rekeys], churn),
        Row::JoinCost => in_turn(bench, &[Case::JoinFifty, Case::JoinFiveThousand], join_cost),
        Row::Grants => in_turn(bench, &Case::GRANTS, grants),
        Row::FirstFrame => in_turn(bench, &[Case::FirstFrame], first_frame),
        Row::Restart => in_turn(bench, &[Case::Restart], restart),
        _ => unreachable!("{row:?} is measured elsewhere"),
    }
}

/// Cases that are compared with each other stay up together, and take turns.
fn in_turn(bench: &mut Bench, cases: &[Case], measurement: Measurement) -> Result<()> {
    let Some(contender) = bench.reference() else {
        return Ok(());
    };
    let mut started: Vec<Option<Running>> = cases.iter().map(|_| None).collect();
    for repeat in 1..=bench.repeats {
        for (&case, slot) in cases.iter().zip(&mut started) {
            bench.attempt(case, contender, |bench| {
                let mut running = match slot.take() {
                    Some(running) => running,
                    None => contender.start(&bench.stage, case)?,
                };
                let figures = measurement(&mut running, case, bench.trial * 3)?;
                let shown = figures
                    .iter()
                    .map(|(figure, value)| format!(" {figure:?} {value:.3}"));
                let shown: String = shown.collect();
                eprintln!(
                    "[{repeat}/{}] {case:<13} {contender:<10}{shown}",
                    bench.repeats
                );
                bench.results.record(case, contender, &figures);
                // Fairness adds a call, so each of its repeats needs a fresh relay.
                *slot = (case != Case::SmallCalls).then_some(running);
                Ok(())
            })?;
        }
        if bench.budget.has_used(1.0) {
            break;
        }
    }
    for (&case, running) in cases.iter().zip(&mut started) {
        if let (Case::TenThousandCalls, Some(running)) = (case, running) {
            bench.attempt(case, contender, |bench| {
                let figures = [(Figure::IdleCpuShare, idle(running)?)];
                bench.results.record(case, contender, &figures);
                Ok(())
            })?;
        }
    }
    Ok(())
}

fn fairness(running: &mut Running, case: Case, duration: Duration) -> Result<Figures> {
    let (small, large) = (case.calls(), Case::Thousand.calls());
    let latency = |running: &mut Running, sizes: [usize; 2]| -> Result<[Percentiles; 2]> {
        let report = running
            .trial(SPEECH * running.listeners(), duration)?
            .report;
        let [first, second] = sizes.map(|size| report.latency_by_listeners.get(&size).copied());
        first
            .zip(second)
            .map(Into::into)
            .context("a call delivered nothing")
    };
    let [alone, _] = latency(running, [small.listeners; 2])?;
    running.ours()?.add(Calls { count: 1, ..large })?;
    let [beside, fan_out] = latency(running, [small.listeners, large.listeners])?;
    Ok(vec![
        (Figure::AloneP99Us, alone.p99_us),
        (Figure::BesideLargeP99Us, beside.p99_us),
        // The median listener is half-way through. The tail would measure the host's stalls.
        (Figure::LargeFanOutUs, 2.0 * fan_out.p50_us),
    ])
}

fn scale(running: &mut Running, _: Case, duration: Duration) -> Result<Figures> {
    let trial = running.trial(SCALE_RATE, duration)?;
    let relay = running.process();
    Ok(vec![
        (Figure::CpuNsPerPacket, trial.cpu_ns_per_packet),
        (Figure::Lost, trial.report.lost as f64),
        (Figure::PeakMemoryBytes, relay.peak_memory()? as f64),
    ])
}

/// The relay saves the marks of its last packets within two periods, and is idle only then.
fn idle(running: &mut Running) -> Result<f64> {
    let relay = running.process();
    interrupt::sleep(2 * SAVING_PERIOD)?;
    let (before, began) = (relay.cpu_time()?, Instant::now());
    interrupt::sleep(SAVING_PERIOD)?;
    Ok((relay.cpu_time()? - before).div_duration_f64(began.elapsed()))
}

fn churn(running: &mut Running, case: Case, duration: Duration) -> Result<Figures> {
    let mut churn = Churn::default();
    match case {
        Case::Joins => churn.joins = CHANGES_PER_SECOND,
        _ => churn.rekeys = CHANGES_PER_SECOND,
    }
    // The sidecar and the API's clients share the generator's core, so it must not spin.
    let load = Load {
        duration,
        ..Load::default()
    };
    let outcome = running
        .ours()?
        .scenario
        .run(&load, &churn, &mut |_, _| ())?;
    running.check(&outcome.traffic)?;
    let changes = outcome.churn.joins.or(outcome.churn.rekeys);
    Ok(vec![
        (
            Figure::ChangesPerSecond,
            changes.map_or(0.0, |changes| changes.per_second),
        ),
        (Figure::Lost, outcome.traffic.lost as f64),
    ])
}

/// One member joins and leaves again and again. Only the joins are timed, but the processor time
/// of both processes covers the leaving too.
fn join_cost(running: &mut Running, _: Case, _: Duration) -> Result<Figures> {
    let deployment = &running.ours()?.deployment;
    let api = deployment.api();
    let calls = api.get("/v1/calls")?;
    let call = calls["calls"][0]["id"]
        .as_str()
        .context("the call is not listed")?;
    let path = format!("/v1/calls/{call}/legs/visitor");
    let first_member = api.get(&format!("/v1/calls/{call}/legs/unit-0"))?;
    let (ip, _) = (first_member["rtp"]
        .as_str()
        .and_then(|rtp| rtp.rsplit_once(':')))
    .context("a leg is shown without its address")?;
    // Nobody talks meanwhile, so nothing is sent to this port.
    let leg = json!({ "user": "sip:visitor@example.org", "rtp": format!("{ip}:5004") });

    let cpu = || anyhow::Ok(deployment.relay.cpu_time()? + deployment.keyctl.cpu_time()?);
    let before = cpu()?;
    let mut times = Vec::new();
    for _ in 0..JOINS_TIMED {
        interrupt::check()?;
        let began = Instant::now();
        api.put(&path, &leg)?;
        times.push(began.elapsed());
        api.delete(&path)?;
    }
    let each = (cpu()? - before) / JOINS_TIMED as u32;
    times.sort();
    Ok(vec![
        (Figure::JoinUs, times[JOINS_TIMED / 2].as_secs_f64() * 1e6),
        (Figure::JoinCpuUs, each.as_secs_f64() * 1e6),
    ])
}

fn grants(running: &mut Running, _: Case, duration: Duration) -> Result<Figures> {
    running.load.burst = Duration::from_millis(20);
    running.load.pause = Duration::from_millis(10);
    let report = running
        .trial(SPEECH * running.listeners(), duration)?
        .report;
    let wait = report
        .press_to_grant
        .context("the floor was never granted")?;
    Ok(vec![
        (Figure::GrantP50Us, wait.p50_us),
        (Figure::GrantP99Us, wait.p99_us),
    ])
}

/// The pause lets Floor Idle reach everybody before the next press.
fn first_frame(running: &mut Running, _: Case, duration: Duration) -> Result<Figures> {
    running.load.burst = Duration::from_millis(100);
    running.load.pause = Duration::from_millis(40);
    let report = running
        .trial(SPEECH * running.listeners(), duration)?
        .report;
    let first = report.press_to_last_listener;
    let first = first.context("no first frame reached every listener")?;
    let later = report.frame_to_last_listener;
    let later = later.context("no later frame reached every listener")?;
    Ok(vec![
        (Figure::PressToLastListenerUs, first.p50_us),
        (Figure::FrameToLastListenerUs, later.p50_us),
        (Figure::Lost, report.lost as f64),
    ])
}

/// From starting a new relay, just after the old one was killed, until its workers have every call
/// again. A short load then shows that they carry speech without any signalling.
fn restart(running: &mut Running, _: Case, duration: Duration) -> Result<Figures> {
    running.process().kill();
    let began = Instant::now();
    running.ours()?.deployment.restart_relay()?;
    let took = began.elapsed();
    let report = running.trial(SCALE_RATE, duration)?.report;
    ensure!(report.packets.received > 0, "no speech after the restart");
    Ok(vec![
        (Figure::RestartUs, took.as_secs_f64() * 1e6),
        (Figure::Lost, report.lost as f64),
    ])
}
