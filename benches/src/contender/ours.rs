//! mcx: the real relay and sidecar, set up through the API.

use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::{Context, Result, ensure};
use mcx_loadgen::lab::{Deployment, Launch, Metrics};
use mcx_loadgen::scenario::{Calls, Keying, Scenario};

use super::{Contender, wait_until};
use crate::case::Case;
use crate::results::Figure;
use crate::stage::Stage;

/// Relays that are compared with each other run side by side, so each needs its own port.
static STARTED: AtomicUsize = AtomicUsize::new(0);

pub struct Ours {
    pub deployment: Deployment,
    pub scenario: Scenario,
}

impl Ours {
    pub(super) fn start(stage: &Stage, contender: Contender, case: Case) -> Result<Self> {
        let deployment = deploy(stage, contender, case)?;
        let (api, lab) = (deployment.api(), deployment.lab());
        let scenario = Scenario::with_generator(api, lab, Keying::Direct, stage.generator()?);
        let mut ours = Self {
            deployment,
            scenario,
        };
        ours.add(case.calls())?;
        Ok(ours)
    }

    pub fn add(&mut self, calls: Calls) -> Result<()> {
        self.scenario.add(calls, &|_, _| ())
    }
}

/// Starts a relay and a sidecar without calls.
pub(super) fn deploy(stage: &Stage, contender: Contender, case: Case) -> Result<Deployment> {
    let network = &stage.network;
    let ip = network.cable.relay_ip;
    let workers = case.workers();
    let io = if contender == Contender::Mmsg {
        "mmsg"
    } else {
        "uring"
    };
    let metrics_port = 9000 + STARTED.fetch_add(1, Ordering::Relaxed) % 1000;
    let mut settings = format!(
        "metrics.listen = '{ip}:{metrics_port}'\n\
         [media]\nlisten = ['{ip}']\nports = '10000-59999'\nio = '{io}'\nworkers = {workers}\n"
    );
    if contender.is_ours_on_xdp() || contender == Contender::EarlierXdp {
        // Cases that run side by side have a queue each.
        let (interface, queue) = match case.place_on_null_card() {
            // The queue in between is the bare sender's.
            Some(place) if contender.is_earlier() => {
                (&network.null_card, Case::NULL_CARD.len() + 1 + place)
            }
            Some(place) => (&network.null_card, place),
            None => (&network.cable.interface, (case != case.for_peers()).into()),
        };
        settings += &format!("[media.xdp]\ninterface = '{interface}'\nfirst_queue = {queue}\n");
    }
    if contender == Contender::XdpBoth {
        settings += "receive = true\n";
    }
    let program = match contender {
        Contender::Earlier | Contender::EarlierXdp => {
            network.earlier.as_ref().context("it needs --earlier")?
        }
        _ => &network.mcx,
    };
    let mut deployment = Deployment::start(&Launch {
        relay_settings: settings,
        relay_wrapper: stage.wrapper(workers),
        ..Launch::new(program)
    })?;
    let in_use = deployment
        .relay_metrics()?
        .sum("mcx_io_backend", &[("backend", io)]);
    ensure!(in_use == Some(1.0), "the relay does not run on {io}");
    if contender == Contender::XdpBoth {
        wait_until(&mut deployment.relay, |relay| {
            relay.log().contains("receiving by AF_XDP")
        })?;
    }
    Ok(deployment)
}

/// The shares of the packets between two scrapes that went by AF_XDP and not by a socket.
pub(super) fn xdp_shares(
    contender: Contender,
    before: &Metrics,
    after: &Metrics,
) -> Result<Vec<(Figure, f64)>> {
    let increase = |name: String| {
        let missing = || format!("the relay has no {name}");
        let total = |metrics: &Metrics| metrics.sum(&name, &[]).with_context(missing);
        anyhow::Ok(total(after)? - total(before)?)
    };
    let share = |way: &str| {
        let all = increase(format!("mcx_packets_{way}_total"))?;
        anyhow::Ok(increase(format!("mcx_packets_{way}_xdp_total"))? / all.max(1.0))
    };
    let mut shares = vec![(Figure::XdpShare, share("sent")?)];
    if contender == Contender::XdpBoth {
        shares.push((Figure::XdpReceivedShare, share("received")?));
    }
    Ok(shares)
}
