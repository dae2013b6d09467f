//! The relay's control side, which runs on one thread beside the workers and handles no packets.
//!
//! [`Relay`] joins the parts, each of which owns its state:
//!
//! | Part | Job |
//! |---|---|
//! | [`Sidecar`] | The connection to the sidecar, and the events that wait for it |
//! | [`Reconciliation`] | Finds out what a newly connected sidecar no longer has |
//! | [`KeyChains`] | The keys that the workers hold, and the SRTCP indexes reserved for them |
//! | [`Calls`] | The calls and legs that the workers hold, with their ports |
//! | [`MarkStore`] | Keeps the record of used packet indexes for the next process |
//! | [`MarkExchange`] | Shares that record with the other nodes of a cluster |
//! | [`Workers`] | The threads that carry packets |
//! | [`Drain`] | A planned stop |

mod calls;
mod drain;
mod handover;
mod health;
mod http;
mod key_chains;
mod link;
mod listeners;
mod marks;
mod metrics;
mod ports;
mod process;
mod reconciliation;
mod requests;
mod sidecar;
mod validate;
mod workers;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use mcx_core::SharedState;
use mcx_link::{RelayInfo, RelayTroubles, Up};
use sd_notify::NotifyState;
use tokio::time::MissedTickBehavior;

use self::calls::Calls;
use self::drain::Drain;
use self::health::Health;
use self::key_chains::{IndexShortage, KeyChains};
use self::listeners::{Listeners, to_async};
use self::marks::{MarkExchange, MarkStore};
use self::ports::PortAllocator;
use self::process::{Signals, notify, raise_descriptor_limit};
use self::reconciliation::Reconciliation;
use self::sidecar::Sidecar;
use self::workers::Workers;
use crate::Settings;
use crate::worker::Doorbell;

/// Events are gathered for this long, so that a busy relay seldom wakes its control thread.
const GATHER_EVENTS: Duration = Duration::from_millis(10);
/// How often the timers run while no worker has an event.
const IDLE_POLL: Duration = Duration::from_millis(500);

/// How the relay begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Start {
    /// Empty, until the sidecar connects.
    Fresh,
    /// With the sockets and calls of the relay that runs with the same link socket.
    Upgrade,
}

/// Runs the relay until it is stopped, drained or replaced.
///
/// SIGINT stops it and SIGTERM drains it. On SIGHUP it runs `successor`, which should start a
/// relay with [`Start::Upgrade`].
pub fn run(settings: Settings, start: Start, successor: std::process::Command) -> Result<()> {
    crate::clock::start(&settings.link.socket).context("cannot start the clock's thread")?;
    // The one extra thread answers health checks even while this one blocks in a handover.
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(1)
        .thread_name("mcx-control")
        .enable_all()
        .build()?;
    runtime.block_on(async {
        let signals = Signals::new()?;
        let (relay, listeners) = match start {
            Start::Fresh => {
                let listeners = Listeners::bind(&settings)?;
                let relay = Relay::start(&settings, start)?;
                relay.mark_store.start_saving();
                (relay, listeners)
            }
            Start::Upgrade => handover::take_over(&settings).await?,
        };
        let health = relay.health.clone();
        tokio::select! {
            result = relay.serve(listeners, signals, successor.into()) => result,
            error = health.watch() => Err(error),
        }
    })
}

/// The running relay process. It passes the sidecar's requests, signals and timers to its parts.
struct Relay {
    sidecar: Sidecar,
    reconciliation: Reconciliation,
    key_chains: KeyChains,
    calls: Calls,
    mark_store: MarkStore,
    marks: MarkExchange,
    workers: Workers,
    drain: Drain,
    health: Arc<Health>,
}

impl Relay {
    /// Starts the workers, with no calls yet.
    fn start(settings: &Settings, start: Start) -> Result<Self> {
        let descriptor_limit = raise_descriptor_limit();
        let ports = PortAllocator::new(&settings.media, descriptor_limit)?;
        let mark_store = MarkStore::open(settings, start)?;
        let marks = mark_store.marks();
        let shared = SharedState::new(
            marks.clone(),
            Arc::default(),
            settings.limits,
            mark_store.epoch(),
        );
        let doorbell = Arc::<Doorbell>::default();
        let workers = Workers::spawn(settings, descriptor_limit, &shared, &doorbell)?;
        let networks = settings.media.networks.iter();
        let info = RelayInfo {
            advertised: settings.media.main_network().advertised(),
            io: workers.backend().into(),
            workers: workers.count(),
            features: RelayInfo::current_features(),
            networks: networks
                .map(|(name, network)| (name.clone(), network.advertised()))
                .collect(),
        };
        tracing::info!(
            io = workers.backend(),
            workers = info.workers,
            addresses = ?info.advertised,
            "relay started"
        );
        let health = Arc::new(Health::new(workers.handles()));
        Ok(Self {
            sidecar: Sidecar::new(info, settings.link.peer_uid, shared.events, doorbell),
            reconciliation: Reconciliation::default(),
            key_chains: KeyChains::new(),
            calls: Calls::new(ports, health.clone()),
            mark_store,
            marks: MarkExchange::new(marks),
            workers,
            drain: Drain::new(settings.drain.seconds),
            health,
        })
    }

    async fn serve(
        mut self,
        listeners: Listeners,
        mut signals: Signals,
        mut successor: tokio::process::Command,
    ) -> Result<()> {
        let link = to_async(&listeners.link)?;
        let upgrade = to_async(&listeners.upgrade)?;
        http::serve(listeners.http.try_clone()?, self.health.clone())?;
        notify(&[NotifyState::MainPid(std::process::id()), NotifyState::Ready]);
        let mut poll = tokio::time::interval(IDLE_POLL);
        poll.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let doorbell = self.sidecar.doorbell();
        while !self.drain.is_over(self.calls.count()) && !self.workers.any_has_ended() {
            tokio::select! {
                biased;
                _ = signals.interrupt.recv() => break,
                _ = signals.terminate.recv() => self.drain.begin(self.calls.count()),
                _ = signals.hangup.recv() => handover::start_successor(&mut successor),
                () = doorbell.rung() => poll.reset_after(GATHER_EVENTS),
                _ = poll.tick() => self.run_timers(),
                incoming = self.sidecar.next_request() => if let Some(incoming) = incoming {
                    let reply = self.handle(incoming.request).await;
                    self.sidecar.reply(incoming.id, reply);
                },
                Ok((stream, _)) = link.accept() => {
                    let deadline = self.workers.serve_until_ms();
                    if self.sidecar.accept(stream, deadline, &self.health.refused_links) {
                        self.reconciliation.require();
                    }
                }
                Ok((stream, _)) = upgrade.accept() => {
                    if handover::hand_over(&mut self, stream, &listeners).await {
                        tracing::info!("a new relay has taken over");
                        return self.workers.stop().await;
                    }
                }
            }
            self.publish_health();
        }
        notify(&[NotifyState::Stopping]);
        self.sidecar.disconnect().await;
        self.workers.stop().await?;
        self.mark_store.close();
        tracing::info!("relay stopped");
        Ok(())
    }

    fn run_timers(&mut self) {
        self.calls.ports().refresh_addresses();
        // Until then the sidecar may not know the calls that the events are about.
        if self.reconciliation.is_done() {
            self.sidecar.send_events();
        }
        let trouble = self.mark_store.review();
        self.health.marks_unsaved.set(trouble.unsaved.into());
        self.health.marks_volatile.set(trouble.volatile.into());
        for shortage in self.key_chains.review_indexes() {
            let IndexShortage { key, wanted, .. } = shortage;
            self.sidecar.send_if_room(Up::IndexesLow { key, wanted });
            if shortage.is_nearly_out {
                self.sidecar
                    .send_if_room(Up::IndexesNearlyOut { key, wanted });
            }
        }
    }

    /// Copies what the health checks and metrics report to where their thread can read it, and
    /// tells the sidecar what is wrong.
    fn publish_health(&mut self) {
        let health = &self.health;
        health.calls.set(self.calls.count() as u64);
        health.legs.set(self.calls.leg_count() as u64);
        health.free_calls.set(self.calls.free_port_blocks() as u64);
        health.connected.set(self.sidecar.is_connected().into());
        let starved_keys = self.key_chains.starved_count();
        health.starved_keys.set(starved_keys as u64);
        let is_ready =
            self.reconciliation.has_its_calls() && !self.drain.has_begun() && starved_keys == 0;
        health.ready.set(is_ready.into());
        self.sidecar.report(RelayTroubles {
            keys_without_indexes: starved_keys,
            marks_unsaved: health.marks_unsaved.get() == 1,
            marks_volatile: health.marks_volatile.get() == 1,
        });
    }
}
