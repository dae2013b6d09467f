//! The one thread that owns the state, the store and the link.
//!
//! It takes all waiting changes as a batch: plans each and applies it to memory, reserves the
//! indexes that new keys need, pipelines the requests to the relay, and commits once. What the
//! relay refuses or the store fails to take is undone. So a reply means stored and in force,
//! and a crash at any point leaves a store that the relay is then reconciled with.

mod batch;
mod failover;
mod handle;
mod idle;
mod ledger;
mod queue;
mod reconcile;
mod timekeeper;
#[cfg(test)]
mod years;

use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use mcx_link::ConnectReport;

use self::batch::{Batch, Failure};
use self::handle::Message;
pub use self::handle::{Handle, Scope};
use self::idle::IdleWatch;
use self::ledger::Ledger;
use self::queue::{JobQueue, MAX_JOBS};
use self::reconcile::Reconciler;
use self::timekeeper::Moved;
use crate::cluster::{Node, WRITES_AT_ONCE, WatchUpdate};
use crate::events::{Event, History};
use crate::plan::{Change, calls, sessions, upkeep};
use crate::problem::{Cause, Problem};
use crate::relay::{Connection, LinkEvent, REDIAL, RelayKeys, RelayLink};
use crate::settings::Settings;
use crate::telemetry::Metrics;

/// How often keys are checked for activation and expiry.
const TICK: Duration = Duration::from_millis(250);
/// How often old tombstones are removed, which looks at every key.
const PURGE_EVERY: Duration = Duration::from_secs(60);

/// The loop that makes every change. It only decides the order in which its parts run.
pub struct Engine {
    ledger: Ledger,
    link: RelayLink,
    relay_keys: RelayKeys,
    jobs: JobQueue,
    idle: IdleWatch,
    metrics: Arc<Metrics>,
    /// The sending end of the engine's own inbox.
    messages: mpsc::Sender<Message>,
    next_tick: Instant,
    next_purge: Instant,
}

/// A running engine.
pub struct Started {
    pub handle: Handle,
    pub history: History,
    pub thread: JoinHandle<()>,
}

impl Engine {
    /// Loads the store, and starts the thread.
    pub fn start(
        settings: Arc<Settings>,
        metrics: Arc<Metrics>,
        runtime: tokio::runtime::Handle,
        node: Option<Arc<Node>>,
    ) -> anyhow::Result<Started> {
        let (messages, inbox) = mpsc::channel();
        let on_update = deliver_to(messages.clone());
        let ledger = Ledger::open(
            settings.clone(),
            metrics.clone(),
            runtime,
            node.clone(),
            on_update,
        )?;
        let history = ledger.history().clone();
        let waker = messages.clone();
        let wake = move || drop(waker.send(Message::Wake));
        let link = RelayLink::new(settings, history.clone(), metrics.clone(), wake);
        let handle = Handle::new(messages.clone(), link.subscribe(), node);
        let engine = Self {
            ledger,
            link,
            relay_keys: RelayKeys::default(),
            jobs: JobQueue::default(),
            idle: IdleWatch::default(),
            metrics,
            messages,
            next_tick: Instant::now(),
            next_purge: Instant::now(),
        };
        let thread = std::thread::Builder::new().name("engine".into());
        let thread = thread.spawn(move || engine.run(&inbox))?;
        Ok(Started {
            handle,
            history,
            thread,
        })
    }

    fn run(mut self, inbox: &mpsc::Receiver<Message>) {
        let mut wait = Duration::ZERO;
        loop {
            let first = inbox.recv_timeout(wait).ok();
            if self.ledger.advance_clock() == Moved::Back {
                drop(self.run_internal(upkeep::redate_keys(self.ledger.view())));
            }
            for message in first.into_iter().chain(inbox.try_iter().take(MAX_JOBS)) {
                match message {
                    Message::Change(job) => self.jobs.push(job),
                    Message::Read(read) => read(self.ledger.view()),
                    Message::Watch(WatchUpdate::Events(events)) => self.follow(&events),
                    Message::Watch(WatchUpdate::Compacted) => self.reload(),
                    Message::Store(work) => work(self.ledger.own_store()),
                    Message::Wake => {}
                    Message::Stop => return self.link.hang_up(),
                }
            }
            self.poll_link();
            self.poll_cluster();
            self.run_timers();
            wait = if self.run_batch() {
                Duration::ZERO
            } else {
                self.idle_time()
            };
        }
    }

    /// How long the engine may sleep if no message comes.
    fn idle_time(&self) -> Duration {
        if self.link.ready().is_none() {
            return REDIAL;
        }
        let now = Instant::now();
        let search = self
            .ledger
            .follower()
            .map(|follower| follower.next_search());
        let next = match search {
            Some(search) if search > now => search.min(self.next_tick),
            _ => self.next_tick,
        };
        next.saturating_duration_since(now)
    }

    fn run_timers(&mut self) {
        let now = Instant::now();
        if now >= self.next_tick {
            self.next_tick = now + TICK;
            self.ledger.report_troubles();
            let due = self
                .ledger
                .is_leader()
                .then(|| upkeep::advance(self.ledger.view()));
            drop(self.run_internal(due.unwrap_or_default()));
            self.end_idle_calls(now);
        }
        if now >= self.next_purge {
            self.next_purge = now + PURGE_EVERY;
            // In a cluster, it may be this node's clock that is behind those which dated the keys.
            if self.ledger.follower().is_none() {
                drop(self.run_internal(upkeep::redate_keys(self.ledger.view())));
            }
            if self.ledger.is_leader() {
                drop(self.run_internal(upkeep::purge(self.ledger.view())));
            }
        }
    }

    fn end_idle_calls(&mut self, now: Instant) {
        // A relay that has fallen silent for want of a lease accepts no packets, whoever talks.
        let follower = self.ledger.follower();
        let is_serving = follower.is_none_or(|follower| follower.node().fence.is_serving());
        let (Some(relay), true) = (self.link.ready(), is_serving) else {
            return self.idle.reset();
        };
        if !self.ledger.can_write() || !self.idle.is_due(self.ledger.state(), now) {
            return;
        }
        let Some(times) = self.ledger.runtime().block_on(relay.idle_times(None)) else {
            return;
        };
        let mut change = Change::default();
        let answered = Instant::now();
        for id in self.idle.expired(self.ledger.state(), &times, answered) {
            let ending = calls::end_idle(self.ledger.view(), &id).unwrap_or_default();
            let is_full = change.writes.len() + ending.writes.len() > self.max_writes();
            if is_full && self.run_internal(std::mem::take(&mut change)).is_err() {
                return;
            }
            change.absorb(ending);
        }
        drop(self.run_internal(change));
    }

    /// The most writes that several changes may put into one commit.
    fn max_writes(&self) -> usize {
        match self.ledger.follower() {
            Some(_) => WRITES_AT_ONCE,
            None => usize::MAX,
        }
    }

    fn poll_link(&mut self) {
        match self.link.poll(self.ledger.runtime()) {
            Some(LinkEvent::Greeted(connection)) => self.on_connected(&connection),
            Some(LinkEvent::Ready(connection)) => self.take_updates(&connection),
            None => {}
        }
    }

    fn on_connected(&mut self, connection: &Arc<Connection>) {
        self.ledger.note_relay(connection.info());
        self.idle.reset();
        if let Some(follower) = self.ledger.follower_mut() {
            follower.node().fence.attach(connection);
            follower.send_marks(connection);
        }
        self.reconciler(connection).reconcile();
        if connection.closed().is_none() {
            let calls = self.ledger.state().own_calls().count();
            tracing::info!(calls, "the relay is connected");
            self.link.set_ready(connection.clone());
            self.take_updates(connection);
        }
    }

    /// Acts on what the relay has reported. While the store cannot be written, that stays queued.
    fn take_updates(&mut self, connection: &Arc<Connection>) {
        if self.ledger.can_write()
            && let Some(mut updates) = connection.take_updates()
        {
            self.reconciler(connection)
                .add_indexes(&updates.indexes_wanted);
            sessions::share_learnt(self.ledger.view(), &mut updates.learnt);
            drop(self.run_internal(upkeep::learn(self.ledger.view(), &updates.learnt)));
            if self.follow_connects(updates.connects.values()).is_err() {
                connection.keep_connects(updates.connects);
            }
        }
    }

    fn follow_connects<'a>(
        &mut self,
        reports: impl Iterator<Item = &'a ConnectReport>,
    ) -> Result<(), Failure> {
        let mut change = Change::default();
        for report in reports {
            change.absorb(sessions::follow_connect(self.ledger.view(), report).unwrap_or_default());
            if change.writes.len() >= self.max_writes() {
                self.run_internal(std::mem::take(&mut change))?;
            }
        }
        self.run_internal(change)
    }

    /// Plans and executes the jobs that can run now. Says whether there were any.
    fn run_batch(&mut self) -> bool {
        let jobs = self.jobs.take_batch(&self.ledger, &self.link);
        if jobs.is_empty() {
            return false;
        }
        let max_writes = self.max_writes();
        let mut batch = Batch::default();
        let mut planned = Vec::new();
        let mut idle_restarts = Vec::new();
        let mut writes = 0;
        let mut jobs = jobs.into_iter();
        while let Some(mut job) = jobs.next() {
            match job.plan(self.ledger.view()) {
                Ok(change) if writes > 0 && writes + change.writes.len() > max_writes => {
                    self.jobs.put_back([job].into_iter().chain(jobs));
                    break;
                }
                Ok(change) => {
                    writes += change.writes.len();
                    idle_restarts.push(!change.events.iter().any(Event::is_recorders_request));
                    batch.stage(&mut self.ledger, change);
                    planned.push(job);
                }
                Err(problem) => job.work.finish(Err(problem)),
            }
        }
        match self.execute(batch) {
            Ok(refusals) => {
                let outcomes = refusals.into_iter().zip(idle_restarts);
                for (job, (refusal, restarts_idle)) in planned.into_iter().zip(outcomes) {
                    if let (Some(call), None, true) = (job.scope.call(), &refusal, restarts_idle) {
                        self.idle.on_change(call);
                    }
                    job.work.finish(refusal.map_or(Ok(self.ledger.view()), Err));
                }
            }
            Err(Failure::Other(problem)) if problem.cause != Cause::Contended => {
                for job in planned {
                    job.work.finish(Err(problem.clone()));
                }
            }
            // The relay was lost, or another node wrote first: plan them again.
            Err(_) => self.jobs.put_back(planned.into_iter()),
        }
        true
    }

    /// Makes a change that no request waits for. If it fails, it is planned again when next due.
    fn run_internal(&mut self, change: Change) -> Result<(), Failure> {
        let mut batch = Batch::default();
        batch.stage(&mut self.ledger, change);
        self.execute(batch).map(drop)
    }

    fn execute(&mut self, batch: Batch) -> Result<Vec<Option<Problem>>, Failure> {
        let connection = self.link.ready();
        let outcome = batch.execute(&mut self.ledger, &mut self.relay_keys, connection.as_ref());
        if matches!(outcome, Err(Failure::Lost)) {
            self.poll_link();
        }
        outcome
    }

    fn reconciler<'a>(&'a mut self, connection: &'a Arc<Connection>) -> Reconciler<'a> {
        Reconciler::new(&mut self.ledger, &mut self.relay_keys, connection)
    }
}

/// Passes what etcd's watch brings to the engine's inbox.
fn deliver_to(inbox: mpsc::Sender<Message>) -> impl Fn(WatchUpdate) + Send + Sync + 'static {
    move |update| drop(inbox.send(Message::Watch(update)))
}
