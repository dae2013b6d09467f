//! The one thread that owns the state, the store and the link.
//!
//! It takes all waiting changes as a batch: plans each and applies it to memory, checks that the
//! disk has room, reserves the indexes that new keys need, pipelines the requests to the relay, and
//! commits once. What the relay refuses or the store fails to take is undone. So a reply means
//! stored and in force, and a crash at any point leaves a store that the relay is then reconciled
//! with.

mod audit_trail;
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

use std::collections::HashMap;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use mcx_link::{Addresses, CallId, ConnectReport, LegId, RelayTroubles};

use self::batch::{Batch, Failure};
use self::handle::Message;
pub use self::handle::{Handle, Scope};
use self::idle::IdleWatch;
use self::ledger::{Fallback, Ledger};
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
use crate::trouble::Trouble;

/// How often keys are checked for activation and expiry.
const TICK: Duration = Duration::from_millis(250);
/// How often old tombstones are removed, which looks at every key.
const PURGE_EVERY: Duration = Duration::from_secs(60);
/// How often keys that have gone without SRTCP indexes are tried again.
const RESERVE_AGAIN: Duration = Duration::from_secs(1);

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
    next_reservation: Instant,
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
            next_reservation: Instant::now(),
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
                    Message::Store(work) => match self.ledger.own_store() {
                        Some(store) => store.read(|store| work(Some(store))),
                        None => work(None),
                    },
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
            self.ledger.catch_up();
            self.ledger.report_troubles();
            self.report_relay_troubles();
            self.serve_waiting_keys(now);
            let due = self
                .ledger
                .is_leader()
                .then(|| upkeep::advance(self.ledger.view()));
            drop(self.run_internal(due.unwrap_or_default()));
            self.end_idle_calls(now);
        }
        if now >= self.next_purge {
            self.next_purge = now + PURGE_EVERY;
            if self.link.ready().is_some() {
                self.ledger
                    .retain_standby(|key| self.relay_keys.sends_under(key));
            }
            // In a cluster, it may be this node's clock that is behind those which dated the keys.
            if self.ledger.follower().is_none() {
                drop(self.run_internal(upkeep::redate_keys(self.ledger.view())));
            }
            if self.ledger.is_leader() {
                drop(self.run_internal(upkeep::purge(self.ledger.view())));
            }
        }
    }

    fn serve_waiting_keys(&mut self, now: Instant) {
        if now >= self.next_reservation
            && self.ledger.can_write()
            && let Some(connection) = self.link.ready()
        {
            self.next_reservation = now + RESERVE_AGAIN;
            self.reconciler(&connection).serve_waiting_keys();
        }
    }

    fn report_relay_troubles(&self) {
        let RelayTroubles {
            keys_without_indexes,
            marks_unsaved,
            marks_volatile,
        } = self
            .link
            .ready()
            .map(|relay| relay.troubles())
            .unwrap_or_default();
        let starved = (keys_without_indexes > 0).then(|| {
            format!("keys in use for which the relay has no SRTCP indexes: {keys_without_indexes}")
        });
        self.metrics.troubles.report(Trouble::NoIndexes, starved);
        let marks = match (marks_unsaved, marks_volatile) {
            (false, false) => None,
            (true, false) => Some("the relay cannot write marks.file"),
            (false, true) => Some("the relay's marks are in no tmpfs"),
            (true, true) => {
                Some("the relay cannot write marks.file, and its marks are in no tmpfs")
            }
        };
        self.metrics
            .troubles
            .report(Trouble::MarksAtRisk, marks.map(String::from));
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

    /// Acts on what the relay has reported. While etcd cannot be written, most of that stays queued.
    fn take_updates(&mut self, connection: &Arc<Connection>) {
        let nearly_out = connection.take_keys_nearly_out();
        if !nearly_out.is_empty() {
            self.reconciler(connection)
                .add_indexes(&nearly_out, Fallback::Standby);
        }
        let can_write = self.ledger.can_write();
        if (can_write || self.ledger.own_store().is_some())
            && let Some(mut updates) = connection.take_updates()
        {
            // The relay asks again for what it does not get.
            if can_write {
                updates
                    .indexes_wanted
                    .retain(|key, _| !nearly_out.contains_key(key));
                self.reconciler(connection)
                    .add_indexes(&updates.indexes_wanted, Fallback::None);
            }
            sessions::share_learnt(self.ledger.view(), &mut updates.learnt);
            self.learn(&updates.learnt);
            if !can_write || self.follow_connects(updates.connects.values()).is_err() {
                connection.keep_connects(updates.connects);
            }
        }
    }

    /// A relay that restarts needs the learnt addresses even if the disk cannot take them yet.
    fn learn(&mut self, learnt: &HashMap<(CallId, LegId), Addresses>) {
        let is_stored = self.ledger.can_write()
            && (self.run_internal(upkeep::learn(self.ledger.view(), learnt))).is_ok();
        if !is_stored && self.ledger.own_store().is_some() {
            let change = upkeep::learn(self.ledger.view(), learnt);
            for write in &change.writes {
                self.ledger.apply(write.clone());
            }
            self.ledger.save_later(change.writes);
            self.ledger.publish(&change.events);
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
        let outcome = self.execute(batch).and_then(|refusals| {
            self.ledger.check_confirmed().map_err(Failure::Other)?;
            Ok(refusals)
        });
        match outcome {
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
