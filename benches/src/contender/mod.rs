//! The relays that are compared, behind one interface.

mod bare;
mod ours;
mod rtpengine;
mod unheard;

use std::fmt;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use mcx_loadgen::interrupt;
use mcx_loadgen::lab::{Metrics, Process};
use mcx_loadgen::scenario::Churn;
use mcx_loadgen::text::{count, time};
use mcx_loadgen::traffic::{Generator, Load, Report};
use serde::Serialize;
use tempfile::TempDir;

pub use self::ours::Ours;
use self::unheard::Unheard;
use crate::case::{self, Case};
use crate::null_card;
use crate::results::Figure;
use crate::stage::Stage;

/// Below the relay's default limit of 10,000 packets a second from one leg.
const MAX_TALKER_RATE: f64 = 9000.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Contender {
    /// mcx on io_uring
    Uring,
    /// mcx on recvmmsg and sendmmsg
    Mmsg,
    /// mcx on io_uring, sending by AF_XDP
    Xdp,
    /// mcx receiving and sending by AF_XDP
    XdpBoth,
    /// The mcx that --earlier names, on io_uring
    Earlier,
    /// The same, sending to the null card by AF_XDP
    EarlierXdp,
    /// rtpengine in user space, with one thread
    Rtpengine,
    /// io_uring without cryptography or checks
    Bare,
    /// The same, sending by AF_XDP
    BareXdp,
}

impl Contender {
    pub fn is_ours(self) -> bool {
        matches!(self, Self::Uring | Self::Mmsg) || self.is_ours_on_xdp()
    }

    pub fn is_ours_on_xdp(self) -> bool {
        matches!(self, Self::Xdp | Self::XdpBoth)
    }

    pub fn is_earlier(self) -> bool {
        matches!(self, Self::Earlier | Self::EarlierXdp)
    }

    /// Whether it has figures of its own in `case`.
    pub fn runs(self, case: Case) -> bool {
        use Contender::{Bare, BareXdp, Earlier, EarlierXdp, Rtpengine, Uring, Xdp, XdpBoth};
        match case {
            _ if self == EarlierXdp => case.place_on_null_card().is_some(),
            Case::NullThousand | Case::NullOwnKeys if self == Earlier => true,
            Case::OneToOne => self != BareXdp,
            Case::OneToOneSockets => matches!(self, Uring | Rtpengine | Bare),
            Case::HundredSockets => matches!(self, Uring | Xdp | Rtpengine | Bare),
            Case::HundredMixed | Case::ThousandMixed | Case::NullOwnKeys => {
                matches!(self, Uring | Xdp)
            }
            Case::NullThousand => matches!(self, Uring | Xdp | Bare | BareXdp),
            Case::NullVideo | Case::NullOwnKeysVideo => self == Xdp,
            _ => !matches!(self, XdpBoth | BareXdp),
        }
    }

    /// Starts it with the calls of `case`, and sends a first few packets through each.
    pub fn start(self, stage: &Stage, case: Case) -> Result<Running> {
        ensure!(self.runs(case), "{self} has no part in {case}");
        let stage = &stage.set_for(case, self);
        let relay = match self {
            Self::Rtpengine => Relay::Peer(rtpengine::start(stage, case.calls())?),
            Self::Bare | Self::BareXdp => Relay::Peer(bare::start(stage, self, case)?),
            _ if case.place_on_null_card().is_some() => {
                Relay::Unheard(Unheard::start(stage, self, case)?.into())
            }
            _ => Relay::Ours(Ours::start(stage, self, case)?.into()),
        };
        let mut running = Running {
            relay,
            stage: stage.clone(),
            contender: self,
            case,
            spoilt: false,
            load: Load {
                // The null card's counters are read by another thread on the generator's core.
                spin: stage.has_room_for(case.workers()) && case.place_on_null_card().is_none(),
                payload: case.payload(),
                ..Load::default()
            },
        };
        running.warm_up()?;
        Ok(running)
    }
}

impl fmt::Display for Contender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&case::name(self))
    }
}

/// Another relay, and the clients of its calls.
struct Peer {
    process: Process,
    generator: Box<Generator>,
    _folder: TempDir,
}

enum Relay {
    Ours(Box<Ours>),
    Unheard(Box<Unheard>),
    Peer(Peer),
}

/// A contender with calls.
pub struct Running {
    relay: Relay,
    stage: Stage,
    contender: Contender,
    case: Case,
    /// rtpengine gives up for good on a socket whose queue was too long too often. So that one
    /// trial does not count against the next, it is started afresh after any with loss.
    spoilt: bool,
    /// All but the rate and duration of each trial.
    pub load: Load,
}

pub struct Trial {
    pub report: Report,
    /// Of all the relay's threads, for each packet that reached the generator.
    pub cpu_ns_per_packet: f64,
    /// How much of the traffic went by AF_XDP, if it was meant to.
    pub xdp_shares: Vec<(Figure, f64)>,
}

impl AsRef<Report> for Trial {
    fn as_ref(&self) -> &Report {
        &self.report
    }
}

impl fmt::Display for Trial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let report = &self.report;
        write!(
            f,
            "delivered {}/s at {:.0} ns a packet; lost {:.4} %; p99 {}; generator {:.0} % busy",
            count(report.delivered_per_second),
            self.cpu_ns_per_packet,
            report.loss * 100.0,
            report
                .latency
                .map_or("-".into(), |latency| time(latency.p99_us)),
            report.generator.busy * 100.0,
        )?;
        (report.generator.limit).map_or(Ok(()), |why| write!(f, ", and the limit: {why}"))
    }
}

impl Running {
    pub fn process(&mut self) -> &mut Process {
        match &mut self.relay {
            Relay::Ours(ours) => &mut ours.deployment.relay,
            Relay::Unheard(ours) => &mut ours.deployment.relay,
            Relay::Peer(peer) => &mut peer.process,
        }
    }

    pub fn ours(&mut self) -> Result<&mut Ours> {
        match &mut self.relay {
            Relay::Ours(ours) => Ok(ours),
            _ => anyhow::bail!("only mcx can do this, with listeners who hear"),
        }
    }

    /// The relay's metrics, if it is meant to use AF_XDP.
    fn xdp_metrics(&self) -> Result<Option<Metrics>> {
        let deployment = match &self.relay {
            Relay::Ours(ours) => &ours.deployment,
            Relay::Unheard(ours) => &ours.deployment,
            Relay::Peer(_) => return Ok(None),
        };
        let is_on_xdp = self.contender.is_ours_on_xdp();
        is_on_xdp.then(|| deployment.relay_metrics()).transpose()
    }

    /// The null card, as this relay's namespace has it.
    pub fn null_card(&mut self) -> null_card::Gauge {
        null_card::Gauge {
            process: self.process().id(),
            card: self.stage.network.null_card.clone(),
        }
    }

    /// The most delivered packets a second that its talkers may cause.
    pub fn highest_rate(&self) -> f64 {
        MAX_TALKER_RATE * self.listeners()
    }

    pub fn listeners(&self) -> f64 {
        match &self.relay {
            Relay::Ours(ours) => ours.scenario.listeners() as f64,
            Relay::Unheard(ours) => ours.generator.listeners() as f64,
            Relay::Peer(peer) => peer.generator.listeners() as f64,
        }
    }

    /// Offers speech that should make `rate` delivered packets a second.
    pub fn trial(&mut self, rate: f64, duration: Duration) -> Result<Trial> {
        if self.spoilt {
            self.process().kill();
            self.relay = self.contender.start(&self.stage, self.case)?.relay;
        }
        let load = Load {
            rate: rate / self.listeners(),
            duration,
            ..self.load
        };
        let metrics_before = self.xdp_metrics()?;
        let before = self.process().cpu_time()?;
        let quiet = &mut |_: Duration, _: &_| ();
        let report = match &mut self.relay {
            Relay::Ours(ours) => ours.scenario.run(&load, &Churn::default(), quiet)?.traffic,
            Relay::Unheard(ours) => ours.generator.run(&load, quiet)?,
            Relay::Peer(peer) => peer.generator.run(&load, quiet)?,
        };
        self.check(&report)?;
        self.spoilt = self.contender == Contender::Rtpengine && report.lost > 0;
        let cpu = self.process().cpu_time()? - before;
        let delivered = report.packets.received + report.generator.overflows;
        let xdp_shares = match metrics_before.zip(self.xdp_metrics()?) {
            Some((before, after)) => ours::xdp_shares(self.contender, &before, &after)?,
            None => Vec::new(),
        };
        let trial = Trial {
            xdp_shares,
            cpu_ns_per_packet: cpu.as_nanos() as f64 / delivered.max(1) as f64,
            report,
        };
        if self.stage.verbose && self.case.place_on_null_card().is_none() {
            let (case, contender) = (self.case, self.contender);
            eprintln!("    {case} {contender}, offered {}/s: {trial}", count(rate));
        }
        Ok(trial)
    }

    /// Fails if the figures of `report` must not be used.
    pub fn check(&mut self, report: &Report) -> Result<()> {
        interrupt::check()?;
        self.process()
            .check_running()
            .context("the relay is not running")?;
        report.check_intact()
    }

    /// Lets keys be derived and neighbours be found before anything is measured.
    fn warm_up(&mut self) -> Result<()> {
        const RATE: f64 = 40_000.0;
        let two_packets_each = 2.0 * self.listeners() / RATE;
        let duration = Duration::from_secs_f64(two_packets_each.max(0.25));
        // On a stalled host, a trial can end before any talker has been granted the floor.
        for tries in 1..=3 {
            let duration = duration * tries;
            let delivered = match self.case.place_on_null_card() {
                Some(_) => null_card::count_delivered(self, RATE, duration)?,
                None => self.trial(RATE, duration)?.report.packets.received,
            };
            if delivered > 0 {
                return Ok(());
            }
        }
        anyhow::bail!("it delivered nothing")
    }
}

fn wait_until(process: &mut Process, mut ready: impl FnMut(&Process) -> bool) -> Result<()> {
    let began = Instant::now();
    while !ready(process) {
        process.check_running()?;
        ensure!(
            began.elapsed().as_secs() < 30,
            "not ready after 30 s: {}",
            process.log()
        );
        interrupt::sleep(Duration::from_millis(10))?;
    }
    Ok(())
}
