//! Sending to a card that costs nothing, which leaves only the sender's own work.
//!
//! The card is an `ifb` device without a queue, which counts each frame and frees it. Nobody hears
//! the frames, so there is no search for a rate without loss. A relay is offered a little more than
//! it can send, and the card's count over the middle of the trial is its rate.

#![allow(unsafe_code)]

use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use anyhow::{Context, Result, bail, ensure};
use mcx_loadgen::interrupt;
use mcx_loadgen::text::{count, time};

use crate::Bench;
use crate::case::Case;
use crate::contender::{Contender, Running, Trial};
use crate::results::Figure;
use crate::stage::Network;

/// How much more is offered than was last sent.
const EXCESS: f64 = 1.2;
/// A relay that sends less than this share of what it is offered is at its limit.
const SATURATED: f64 = 0.95;
const FIRST_OFFER: f64 = 400_000.0;
const MAX_TRIALS: usize = 12;
/// The part of a trial that is measured. Before it a backlog builds up.
const WINDOW: [f64; 2] = [0.2, 0.95];
/// Ethernet's preamble, checksum and gap between frames, which the card does not count.
const WIRE_OVERHEAD: f64 = 24.0;
const LONGEST_BACKLOG: Duration = Duration::from_secs(20);

/// The addresses of `count` listeners behind the card, each on a host of its own.
pub fn listeners(network: &Network, count: usize) -> Vec<SocketAddr> {
    let hosts = (network.null_network.to_bits() + 1..).map(Ipv4Addr::from_bits);
    hosts.take(count).map(|ip| (ip, 5004).into()).collect()
}

/// Reads the counters of the card, and of the process that sends to it.
pub struct Gauge {
    pub process: u32,
    pub card: String,
}

/// The counters at one moment.
struct Reading {
    at: Instant,
    packets: u64,
    bytes: u64,
    cpu: Duration,
    /// The kernel notes at each tick of its timer whether a process is in user space.
    user_ticks: Duration,
    all_ticks: Duration,
}

/// The kinds of a process's CPU clock, as the kernel numbers them.
#[derive(Clone, Copy)]
enum CpuClock {
    AllTicks = 0,
    UserTicks = 1,
    Exact = 2,
}

impl Gauge {
    fn read(&self) -> Result<Reading> {
        let table = fs::read_to_string(format!("/proc/{}/net/dev", self.process))?;
        let at = Instant::now();
        let row = table.lines().find_map(|line| {
            let (name, numbers) = line.split_once(':')?;
            (name.trim() == self.card).then_some(numbers)
        });
        // The card counts what it is given as received.
        let mut numbers = row.context("there is no null card")?.split_whitespace();
        let mut next = || {
            anyhow::Ok(
                numbers
                    .next()
                    .context("the card has no counters")?
                    .parse()?,
            )
        };
        Ok(Reading {
            at,
            bytes: next()?,
            packets: next()?,
            cpu: self.cpu_time(CpuClock::Exact)?,
            user_ticks: self.cpu_time(CpuClock::UserTicks)?,
            all_ticks: self.cpu_time(CpuClock::AllTicks)?,
        })
    }

    /// `/proc` has these times too, but scaled by the process's whole life and in steps of 10 ms.
    fn cpu_time(&self, kind: CpuClock) -> io::Result<Duration> {
        let clock = !(self.process as libc::clockid_t) << 3 | kind as libc::clockid_t;
        let mut time = libc::timespec::default();
        // SAFETY: the call writes only to `time`.
        if unsafe { libc::clock_gettime(clock, &mut time) } != 0 {
            return Err(io::Error::last_os_error());
        }
        Ok(Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
    }

    /// Waits until the card has got nothing for a while, so that the next relay has it alone.
    fn read_when_quiet(&self) -> Result<Reading> {
        let first = self.read()?;
        let mut packets = first.packets;
        loop {
            interrupt::sleep(Duration::from_millis(40))?;
            let reading = self.read()?;
            if reading.packets == packets {
                return Ok(reading);
            }
            ensure!(
                first.at.elapsed() < LONGEST_BACKLOG,
                "it does not stop sending"
            );
            packets = reading.packets;
        }
    }
}

/// Runs a trial, and returns how many packets the card got.
pub fn count_delivered(running: &mut Running, rate: f64, duration: Duration) -> Result<u64> {
    let gauge = running.null_card();
    let before = gauge.read()?;
    running.trial(rate, duration)?;
    // The first packets may be slow, since keys are derived for them.
    interrupt::sleep(Duration::from_millis(200))?;
    Ok(gauge.read_when_quiet()?.packets - before.packets)
}

/// What a relay did in the measured part of one trial.
struct Sample {
    rate: f64,
    figures: Vec<(Figure, f64)>,
    summary: String,
}

fn sample(running: &mut Running, offer: f64, duration: Duration) -> Result<Sample> {
    let gauge = running.null_card();
    let idle = gauge.read()?;
    let watch = || {
        // The generator takes a moment to begin.
        while gauge.read()?.packets == idle.packets && idle.at.elapsed() < duration * 5 {
            thread::sleep(Duration::from_millis(2));
        }
        let [start, end] = WINDOW.map(|share| duration.mul_f64(share));
        thread::sleep(start);
        let first = gauge.read()?;
        thread::sleep(end - start);
        anyhow::Ok([first, gauge.read()?])
    };
    let (trial, readings) = thread::scope(|scope| {
        let watcher = scope.spawn(watch);
        (running.trial(offer, duration), watcher.join())
    });
    let Trial {
        report, xdp_shares, ..
    } = trial?;
    let [first, last] = readings.expect("reading counters does not panic")?;
    gauge.read_when_quiet()?;

    let packets = (last.packets - first.packets) as f64;
    ensure!(packets > 0.0, "it delivered nothing");
    let seconds = (last.at - first.at).as_secs_f64();
    let rate = packets / seconds;
    let cpu_ns = (last.cpu - first.cpu).as_nanos() as f64 / packets;
    let bits = 8.0 * ((last.bytes - first.bytes) as f64 + WIRE_OVERHEAD * packets);
    let sent = report.packets.expected as f64 / report.seconds;
    // A generator that fell behind was no limit if the relay fell further behind.
    let generator_limited = report.generator.limit.is_some() && rate >= SATURATED * sent;
    let mut figures = vec![
        (Figure::SendingRate, rate),
        (Figure::GeneratorLimited, f64::from(generator_limited)),
        (Figure::CpuNsPerPacket, cpu_ns),
        (Figure::WireGigabits, bits / seconds / 1e9),
        (
            Figure::UserSeconds,
            (last.user_ticks - first.user_ticks).as_secs_f64(),
        ),
        (
            Figure::CpuSeconds,
            (last.all_ticks - first.all_ticks).as_secs_f64(),
        ),
    ];
    figures.extend(xdp_shares);
    Ok(Sample {
        rate,
        figures,
        summary: format!("{:>9}/s at {} a packet", count(rate), time(cpu_ns / 1e3)),
    })
}

/// One contender in one case.
struct Entrant {
    case: Case,
    contender: Contender,
    running: Running,
    offer: f64,
}

/// Changes `offer` until the relay just cannot keep up, and leaves it ready for the next time.
fn saturate(running: &mut Running, offer: &mut f64, duration: Duration) -> Result<Sample> {
    for _ in 0..MAX_TRIALS {
        let offered = *offer;
        let sample = sample(running, offered, duration)?;
        if sample.rate < SATURATED * offered {
            *offer = EXCESS * sample.rate;
            // An offer far beyond the limit would measure the dropping of packets.
            if offered < 2.0 * sample.rate {
                return Ok(sample);
            }
        } else {
            *offer = running.highest_rate().min(1.6 * offered);
        }
    }
    bail!(
        "no offer was just beyond its limit; the last was {}/s",
        count(*offer)
    );
}

/// The contenders of all cases are up together, and take turns.
pub fn measure(bench: &mut Bench) -> Result<()> {
    let mut entrants = Vec::new();
    for (case, contender) in bench.visits(&Case::NULL_CARD) {
        bench.attempt(case, contender, |bench| {
            entrants.push(Entrant {
                case,
                contender,
                running: contender.start(&bench.stage, case)?,
                offer: FIRST_OFFER,
            });
            Ok(())
        })?;
    }
    // A sample is one trial, where a capacity takes several.
    let rounds = 2 * u32::from(bench.repeats);
    for round in 1..=rounds {
        for entrant in &mut entrants {
            let Entrant {
                case, contender, ..
            } = *entrant;
            bench.attempt(case, contender, |bench| {
                // The time in user space is a count of timer ticks, and needs many of them.
                let is_profiled = case == Case::NullThousand && contender == Contender::Xdp;
                let duration = bench.trial * if is_profiled { 5 } else { 1 };
                if round == 1 {
                    saturate(&mut entrant.running, &mut entrant.offer, bench.trial / 2)?;
                }
                let sample = saturate(&mut entrant.running, &mut entrant.offer, duration)?;
                eprintln!(
                    "[{round}/{rounds}] {case:<26} {contender:<10} {}",
                    sample.summary
                );
                bench.results.record(case, contender, &sample.figures);
                Ok(())
            })?;
        }
        if bench.budget.has_used(1.0) {
            break;
        }
    }
    Ok(())
}

/// The most packets a second that `running` sends.
pub fn limit(running: &mut Running) -> Result<f64> {
    let mut offer = FIRST_OFFER;
    Ok(saturate(running, &mut offer, crate::TRIAL)?.rate)
}

/// Holds a load, and says what the relay did.
pub fn hold(running: &mut Running, rate: f64, duration: Duration) -> Result<String> {
    Ok(sample(running, rate, duration)?.summary)
}
