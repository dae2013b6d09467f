//! A worker: one thread that drives one engine with one back end.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Context, Result};
use crossbeam::queue::ArrayQueue;
use mcx_link::{CallId, CallSpec, NetworkId};
use rustix::event::{EventfdFlags, eventfd};
use rustix::time::ClockId;
use tokio::sync::{Notify, oneshot};

pub use crate::io::read_clock;
use crate::io::{CallPort, Egress, Outflow, Steering, Transport};
use crate::settings::Settings;
use mcx_core::{CallSockets, Counter, Counters, Engine, Events, Now, Outbox, SharedState};

/// How often a worker shows that it is alive and does its housekeeping.
const TICK: Duration = Duration::from_millis(100);
/// Every call is looked at for stale keys once in this many ticks.
const TIDY_TICKS: usize = 300;
const COMMAND_QUEUE: usize = 4096;
/// Commands between two batches of packets.
const COMMANDS_PER_TURN: usize = 16;

type Command = Box<dyn FnOnce(&mut Worker) -> io::Result<()> + Send>;

/// What others may read of a worker at any time.
#[derive(Default)]
pub struct Vitals {
    pub counters: Arc<Counters>,
    pub ticks: Counter,
    pub cpu_ns: Counter,
}

/// How workers tell the control thread of events. It rings once, until it is armed again.
#[derive(Default)]
pub struct Doorbell {
    armed: AtomicBool,
    rung: Notify,
}

impl Doorbell {
    pub fn arm(&self) {
        self.armed.store(true, Ordering::SeqCst);
    }

    pub async fn rung(&self) {
        self.rung.notified().await;
    }

    fn ring(&self) {
        if self.armed.load(Ordering::Relaxed) && self.armed.swap(false, Ordering::SeqCst) {
            self.rung.notify_one();
        }
    }
}

/// The control thread's end of a worker.
pub struct WorkerHandle {
    commands: Arc<ArrayQueue<Command>>,
    wake: OwnedFd,
    thread: JoinHandle<io::Result<()>>,
    pub vitals: Arc<Vitals>,
    pub backend: &'static str,
}

impl WorkerHandle {
    /// Starts worker `number`, with room for `sockets`. Also gives the reason if it had to do
    /// without io_uring.
    pub fn spawn(
        number: usize,
        settings: &Settings,
        sockets: u32,
        shared: SharedState,
        doorbell: Arc<Doorbell>,
        steering: Option<Arc<Steering>>,
    ) -> Result<(Self, Option<io::Error>)> {
        let (commands, vitals) = (
            Arc::new(ArrayQueue::new(COMMAND_QUEUE)),
            Arc::<Vitals>::default(),
        );
        let wake = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        let (started, outcome) = std::sync::mpsc::channel();
        let (media, their) = (
            settings.media.clone(),
            (commands.clone(), vitals.clone(), wake.try_clone()?),
        );
        let xdp = media.xdp.as_ref();
        let egress = xdp
            .map(|xdp| Egress::start(xdp, number, steering))
            .transpose()?;
        let outflow = Outflow::start()?;
        // A ring belongs to the thread that makes it, and an engine is not `Send`.
        let body = move || {
            let (commands, vitals, wake) = their;
            if let Some(cpu) = media.pin.iter().cycle().nth(number) {
                pin(cpu.0)?;
            }
            let (mut backend, refusal) = crate::io::open(media.io, sockets, wake.as_fd())?;
            let mut ingress = None;
            if let Some(egress) = egress {
                ingress = egress.ingress(vitals.counters.clone())?;
                backend = egress.wrap(backend, vitals.counters.clone());
            }
            let transport = Transport::new(backend, ingress, outflow)?;
            let _ = started.send((transport.name(), refusal));
            let events = shared.events.clone();
            Worker::new(transport, shared, vitals).run(&commands, &events, &doorbell)
        };
        let thread = thread::Builder::new()
            .name(format!("mcx-worker-{number}"))
            .spawn(body)?;
        match outcome.recv() {
            Ok((backend, refusal)) => Ok((
                Self {
                    commands,
                    wake,
                    thread,
                    vitals,
                    backend,
                },
                refusal,
            )),
            Err(_) => Err(join(thread).err().context("a worker ended as it started")?),
        }
    }

    /// Queues `act`, waiting only if the queue is full. The worker runs commands in order, and
    /// an error ends it.
    pub async fn ask<T: Send + 'static>(
        &self,
        act: impl FnOnce(&mut Worker) -> io::Result<T> + Send + 'static,
    ) -> oneshot::Receiver<T> {
        let (reply, answer) = oneshot::channel();
        let mut command: Command =
            Box::new(move |worker| act(worker).map(|value| drop(reply.send(value))));
        while let Err(refused) = self.commands.push(command) {
            command = refused;
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        // Behind another command it needs no waking. An eventfd takes 2^64 writes before one fails.
        if self.commands.len() <= 1 {
            let _ = rustix::io::write(&self.wake, &1u64.to_ne_bytes());
        }
        answer
    }

    pub fn has_ended(&self) -> bool {
        self.thread.is_finished()
    }

    /// Ends the worker, or says why it has ended already.
    pub async fn stop(self) -> Result<()> {
        if !self.has_ended() {
            let stop = |worker: &mut Worker| {
                worker.stopping = true;
                worker.flush()
            };
            drop(self.ask(stop).await);
        }
        join(self.thread)
    }
}

fn join(thread: JoinHandle<io::Result<()>>) -> Result<()> {
    Ok(thread.join().ok().context("a worker panicked")??)
}

fn pin(cpu: usize) -> io::Result<()> {
    let mut set = rustix::thread::CpuSet::new();
    set.set(cpu);
    rustix::thread::sched_setaffinity(None, &set)
        .map_err(|error| io::Error::other(format!("media.pin: cannot run on CPU {cpu}: {error}")))
}

/// The state of a worker's thread. Commands from the control thread act on it.
pub struct Worker {
    pub engine: Engine,
    transport: Transport,
    outbox: Outbox,
    vitals: Arc<Vitals>,
    now: Now,
    next_tick: Duration,
    stopping: bool,
}

impl Worker {
    fn new(transport: Transport, shared: SharedState, vitals: Arc<Vitals>) -> Self {
        Self {
            engine: Engine::new(
                shared,
                vitals.counters.clone(),
                Now::default(),
                rand::random(),
            ),
            transport,
            outbox: Outbox::default(),
            vitals,
            now: Now::default(),
            next_tick: Duration::ZERO,
            stopping: false,
        }
    }

    fn run(
        mut self,
        commands: &ArrayQueue<Command>,
        events: &Events,
        doorbell: &Doorbell,
    ) -> io::Result<()> {
        while !self.stopping {
            self.read_clocks();
            self.transport
                .set_time(self.now.monotonic, &mut self.engine);
            for command in std::iter::from_fn(|| commands.pop()).take(COMMANDS_PER_TURN) {
                command(&mut self)?;
            }
            if self.now.monotonic >= self.next_tick {
                self.tick();
            }
            self.transport.receive(&mut self.engine);
            self.transport.run_timers(&mut self.engine);
            let has_looked = self.send_batch()? && self.transport.send_finds_input();
            if !events.is_empty() {
                doorbell.ring();
            }
            let is_busy = self.engine.has_output()
                || self.transport.has_input()
                || !commands.is_empty()
                || self.stopping;
            if !is_busy {
                let due = match self.engine.next_timer() {
                    Some(timer) if !self.transport.is_paused() => timer.min(self.next_tick),
                    _ => self.next_tick,
                };
                self.transport
                    .sleep(due.saturating_sub(self.now.monotonic))?;
            } else if !has_looked {
                self.transport.poll()?;
            }
        }
        Ok(())
    }

    /// Says whether anything was sent.
    fn send_batch(&mut self) -> io::Result<bool> {
        self.engine.transmit(&mut self.outbox);
        let has_datagrams = !self.outbox.is_empty();
        if has_datagrams {
            self.transport.send(&mut self.outbox)?;
            self.read_clocks();
        }
        self.engine.sent(&mut self.outbox);
        self.transport.count_undelivered(&mut self.engine);
        Ok(has_datagrams)
    }

    fn read_clocks(&mut self) {
        let monotonic = read_clock(ClockId::Monotonic);
        self.now = Now {
            monotonic,
            wall: crate::clock::at(monotonic),
        };
        self.engine.set_time(self.now);
    }

    fn tick(&mut self) {
        self.next_tick = self.now.monotonic + TICK;
        self.vitals.ticks.add(1);
        self.vitals
            .cpu_ns
            .set(read_clock(ClockId::ThreadCPUTime).as_nanos() as u64);
        self.transport.count_kernel_drops(&mut self.engine);
        self.engine.tidy(TIDY_TICKS);
    }

    /// Sends all that is queued.
    pub fn flush(&mut self) -> io::Result<()> {
        while self.engine.has_output() {
            self.send_batch()?;
        }
        Ok(())
    }

    /// A paused worker has sent all that it took in, and leaves the rest in the sockets.
    pub fn set_paused(&mut self, paused: bool) -> io::Result<()> {
        self.transport.set_paused(paused)?;
        while paused && (self.transport.has_input() || self.engine.has_output()) {
            self.transport.receive(&mut self.engine);
            self.send_batch()?;
        }
        Ok(())
    }

    /// Adds an empty call with its ports on the main network.
    pub fn open_call(
        &mut self,
        id: CallId,
        spec: Arc<CallSpec>,
        ports: &[CallPort],
    ) -> io::Result<()> {
        let mut sockets = Ok(CallSockets::default());
        self.engine.open_call(id, spec, |call| {
            sockets = self.transport.add_ports(call, ports);
            sockets.as_ref().copied().unwrap_or_default()
        });
        sockets.map(drop)
    }

    /// Gives a call its ports on a further network.
    pub fn add_network(
        &mut self,
        id: &CallId,
        network: NetworkId,
        ports: &[CallPort],
    ) -> io::Result<()> {
        let mut sockets = Ok(CallSockets::default());
        self.engine.add_network(id, network, |call| {
            sockets = self.transport.add_ports(call, ports);
            sockets.as_ref().copied().unwrap_or_default()
        });
        sockets.map(drop)
    }

    pub fn delete_call(&mut self, id: &CallId) -> io::Result<()> {
        let mut result = Ok(());
        let send = |outbox: &mut Outbox| result = self.transport.send(outbox);
        let sockets = self.engine.delete_call(id, &mut self.outbox, send);
        for id in sockets.unwrap_or_default() {
            self.transport.remove_port(id)?;
        }
        result
    }
}
