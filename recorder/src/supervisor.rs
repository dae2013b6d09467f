//! Finds the calls to record, gives each a task, and passes on what the sidecar says of them.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use sd_notify::NotifyState;
use serde_json::Value;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc::{self, Sender, UnboundedSender};
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::{Instant, interval, timeout};

use crate::call::{self, Order};
use crate::matching::BurstRecord;
use crate::sidecar::Failure;
use crate::{Shared, events, metrics};

/// The list of calls is read this often besides, which finds a call that has changed its group.
const LIST_EVERY: Duration = Duration::from_secs(30);
const TICK: Duration = Duration::from_millis(500);
const WAITING_NOTICES: usize = 4096;
/// How long a recorder that stops takes at most to leave its calls.
const LEAVING: Duration = Duration::from_secs(10);

/// What the supervisor is told.
pub enum Notice {
    /// This call may be new, or may have lost the recorder's leg.
    Check(String),
    /// A burst of this call has ended.
    Burst(String, BurstRecord),
    /// Anything may have happened.
    EventsMissed,
    Listed(Result<Vec<Value>, Failure>),
}

struct Supervisor {
    shared: Arc<Shared>,
    notices: Sender<Notice>,
    calls: HashMap<String, UnboundedSender<Order>>,
    tasks: JoinSet<()>,
    next_list: Instant,
    is_listing: bool,
    has_warned: bool,
}

/// Runs until SIGINT or SIGTERM, and then leaves all calls.
pub async fn run(shared: Arc<Shared>) -> anyhow::Result<()> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    if let Some(address) = shared.settings.metrics.listen {
        metrics::serve(address, shared.metrics.clone()).await?;
    }
    let (notices, mut inbox) = mpsc::channel(WAITING_NOTICES);
    events::follow(&shared, &notices)?;
    tracing::info!(folder = ?shared.settings.recordings.folder, "the recorder has started");
    drop(sd_notify::notify(&[NotifyState::Ready]));
    let mut supervisor = Supervisor {
        shared,
        notices,
        calls: HashMap::new(),
        tasks: JoinSet::new(),
        next_list: Instant::now() + LIST_EVERY,
        is_listing: false,
        has_warned: false,
    };
    let mut ticks = interval(TICK);
    loop {
        tokio::select! {
            Some(notice) = inbox.recv() => supervisor.act_on(notice),
            _ = ticks.tick() => supervisor.tick(),
            _ = interrupt.recv() => break,
            _ = terminate.recv() => break,
        }
    }
    // A task whose orders end leaves its call.
    supervisor.calls.clear();
    drop(timeout(LEAVING, supervisor.tasks.join_all()).await);
    Ok(())
}

impl Supervisor {
    fn act_on(&mut self, notice: Notice) {
        match notice {
            Notice::Check(call) => self.check(call),
            Notice::Burst(call, record) => {
                if let Some(orders) = self.calls.get(&call) {
                    _ = orders.send(Order::Attach(record));
                }
            }
            Notice::EventsMissed => {
                for orders in self.calls.values() {
                    _ = orders.send(Order::Check);
                }
                self.next_list = Instant::now();
                self.list_if_due();
            }
            Notice::Listed(listed) => self.on_listed(listed),
        }
    }

    fn check(&mut self, call: String) {
        let running = self.calls.get(&call);
        if running.is_none_or(|orders| orders.send(Order::Check).is_err()) {
            let (orders, inbox) = mpsc::unbounded_channel();
            self.calls.insert(call.clone(), orders);
            let task = call::record(self.shared.clone(), call, inbox, self.notices.clone());
            self.tasks.spawn(task);
        }
    }

    fn tick(&mut self) {
        drop(sd_notify::notify(&[NotifyState::Watchdog]));
        while self.tasks.try_join_next().is_some() {}
        self.calls.retain(|_, orders| !orders.is_closed());
        self.list_if_due();
    }

    fn list_if_due(&mut self) {
        if self.is_listing || Instant::now() < self.next_list {
            return;
        }
        self.is_listing = true;
        self.next_list = Instant::now() + LIST_EVERY;
        let shared = self.shared.clone();
        let notices = self.notices.clone();
        spawn_blocking(move || _ = notices.blocking_send(Notice::Listed(shared.sidecar.calls())));
    }

    fn on_listed(&mut self, listed: Result<Vec<Value>, Failure>) {
        self.is_listing = false;
        let had_warned = std::mem::replace(&mut self.has_warned, listed.is_err());
        let calls = listed.unwrap_or_else(|failure| {
            if !had_warned {
                tracing::warn!(
                    error = failure.to_string(),
                    "cannot list the calls; trying on"
                );
            }
            self.next_list = Instant::now() + TICK;
            Vec::new()
        });
        for call in calls {
            if let Some(id) = call["id"].as_str()
                && self.shared.settings.wants(call["group"].as_str())
                && self.calls.get(id).is_none_or(|orders| orders.is_closed())
            {
                self.check(id.into());
            }
        }
    }
}
