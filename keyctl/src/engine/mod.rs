//! The one thread that owns the state, the store and the link.
//!
//! It takes all waiting changes as a batch: plans each and applies it to memory, reserves the
//! indexes that new keys need, pipelines the orders to the relay, and commits once. What the
//! relay refuses or the store fails to take is undone. So a reply means stored and in force,
//! and a crash at any point leaves a store that the relay is then reconciled with.

mod batch;
mod connection;
mod follow;
mod handle;
mod link;
mod mirror;
mod storage;
mod takeover;

use std::collections::VecDeque;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::Context;
use mcx_link::UnixMillis;
use tokio::sync::watch;

pub use self::connection::Connection;
use self::follow::Cluster;
pub use self::handle::{Handle, Relay, Scope};
use self::handle::{Job, Message};
use self::link::Link;
use self::mirror::Mirror;
use self::storage::Storage;
use crate::audit::AuditLog;
use crate::cluster::Node;
use crate::events::{Event, History};
use crate::plan::{View, upkeep};
use crate::settings::Settings;
use crate::state::{Progress, State, Write};
use crate::store::Store;
use crate::telemetry::Metrics;
use crate::time::{SECOND, Time, wall_clock};

/// How often a relay that is away is looked for.
const REDIAL: Duration = Duration::from_millis(10);
const TICK: Duration = Duration::from_millis(250);
/// Purging looks at every key.
const PURGE_EVERY: Duration = Duration::from_secs(60);

pub struct Engine {
    settings: Arc<Settings>,
    state: State,
    store: Storage,
    /// The latest time that the wall clock has shown.
    now: UnixMillis,
    link: Link,
    mirror: Mirror,
    relay: watch::Sender<Relay>,
    jobs: VecDeque<Job>,
    history: History,
    audit: AuditLog,
    metrics: Arc<Metrics>,
    runtime: tokio::runtime::Handle,
    messages: mpsc::Sender<Message>,
    next_dial: Instant,
    next_tick: Instant,
    next_purge: Instant,
}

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
        let (store, state) = match &node {
            Some(node) => runtime.block_on(join(&settings, node.clone(), messages.clone()))?,
            None => load(&settings)?,
        };
        let progress = state.progress();
        let history = History::new(
            progress.starts,
            settings.limits.event_history,
            state.node().cloned(),
        );
        let (relay, watched) = watch::channel(Relay::Away("the sidecar is starting".into()));
        let handle = Handle::new(messages.clone(), watched, node);
        let engine = Self {
            audit: AuditLog::open(&settings)?,
            settings,
            state,
            store,
            now: progress.clock,
            link: Link::Absent,
            mirror: Mirror::default(),
            relay,
            jobs: VecDeque::new(),
            history: history.clone(),
            metrics,
            runtime,
            messages,
            next_dial: Instant::now(),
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
            self.now = self.now.max(wall_clock());
            for message in first
                .into_iter()
                .chain(inbox.try_iter().take(batch::MAX_JOBS))
            {
                match message {
                    Message::Change(job) => self.jobs.push_back(job),
                    Message::Read(read) => read(self.view()),
                    Message::Stored(events) => self.follow(events),
                    Message::Reload => self.reload(),
                    Message::Store(work) => work(self.store.own()),
                    Message::Wake => {}
                    Message::Stop => return self.hang_up(),
                }
            }
            self.tend_link();
            self.tend_cluster();
            self.keep_up();
            wait = match (self.run_batch(), &self.link) {
                (true, _) => Duration::ZERO,
                (false, Link::Ready(_)) => {
                    let search = self.store.cluster().map(|cluster| cluster.next_search);
                    let search = search.filter(|at| *at > Instant::now());
                    let next = search.map_or(self.next_tick, |at| at.min(self.next_tick));
                    next.saturating_duration_since(Instant::now())
                }
                (false, _) => REDIAL,
            };
        }
    }

    fn view(&self) -> View<'_> {
        View {
            state: &self.state,
            settings: &self.settings,
            now: self.now,
        }
    }

    fn keep_up(&mut self) {
        let now = Instant::now();
        if now >= self.next_tick {
            self.next_tick = now + TICK;
            let due = self.is_caretaker().then(|| upkeep::advance(self.view()));
            drop(self.run_unasked(due.unwrap_or_default()));
        }
        if now >= self.next_purge {
            self.next_purge = now + PURGE_EVERY;
            if self.is_caretaker() {
                drop(self.run_unasked(upkeep::purge(self.view())));
            }
        }
    }

    fn publish(&self, events: &[Event]) {
        let mut lines = String::new();
        for event in events {
            let rendered = self.history.publish(event);
            if rendered.audited {
                lines.extend([&rendered.json, "\n"]);
            }
        }
        if !lines.is_empty()
            && let Err(error) = self.audit.append(&lines)
        {
            self.metrics.audit_failures.increment(1);
            tracing::error!(%error, ?lines, "cannot write the audit log");
        }
    }
}

fn empty_state(settings: &Settings) -> State {
    let node = settings
        .cluster
        .as_ref()
        .map(|cluster| cluster.node.clone());
    State::new(u64::from(settings.keys.overlap_s) * SECOND, node)
}

async fn join(
    settings: &Settings,
    node: Arc<Node>,
    messages: mpsc::Sender<Message>,
) -> anyhow::Result<(Storage, State)> {
    let mut state = empty_state(settings);
    let starts = node.store.count_start().await?;
    let cluster = Cluster::load(node, &mut state, messages).await?;
    cluster.show();
    let clock = state.progress().clock.max(wall_clock());
    state.apply(Write::Progress(Progress { starts, clock }));
    Ok((Storage::Shared(Box::new(cluster)), state))
}

fn load(settings: &Settings) -> anyhow::Result<(Storage, State)> {
    let mut store = Store::open(&settings.store)?;
    let mut state = empty_state(settings);
    let in_store = || format!("the store in {}", settings.store.path.display());
    store
        .load(|write| drop(state.apply(write)))
        .with_context(in_store)?;
    let (Progress { starts, clock }, wall) = (state.progress(), wall_clock());
    if clock > wall + SECOND {
        let last = Time(clock);
        tracing::warn!(%last, "the clock went back; keys keep to the latest time that it showed");
    }
    let progress = Write::Progress(Progress {
        starts: starts + 1,
        clock: clock.max(wall),
    });
    store
        .commit(std::slice::from_ref(&progress), &[])
        .with_context(|| format!("cannot write {}", in_store()))?;
    state.apply(progress);
    Ok((Storage::Own(store), state))
}
