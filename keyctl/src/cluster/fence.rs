//! Until when the relay may serve. It falls silent by itself, before any node can take its calls.
//!
//! Each renewal of the lease moves that deadline on. So does the agreement of all other nodes
//! that etcd is down; see [`super::outage`].

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use mcx_link::{Reply, Request};
use rustix::time::{ClockId, clock_gettime};
use tokio::runtime;
use tokio::sync::{Notify, watch};
use tokio::time::timeout;

use super::lease::Lease;
use super::{BEAT, SyncProgress};
use crate::relay::Connection;

/// For clocks that run at different rates, and packets that are on their way out.
const MARGIN: Duration = Duration::from_millis(100);

/// Lets the others take the calls of a node that has resigned.
const REJOIN_PAUSE: Duration = Duration::from_secs(3);
/// For this long after joining, a node takes no calls from others, who may be starting too.
const SETTLING_TIME: Duration = Duration::from_secs(2);

/// Holds the node's lease, and the deadline that follows from it for the relay.
pub struct Fence {
    state: Mutex<LeaseState>,
    deadline_moved: Notify,
    progress: watch::Receiver<SyncProgress>,
    found_calls: Arc<AtomicBool>,
    runtime: runtime::Handle,
}

#[derive(Default)]
struct LeaseState {
    lease: Option<Lease>,
    resigned: Option<Instant>,
    relay: Option<Arc<Connection>>,
    draining: bool,
    /// A reading of [`monotonic`].
    serve_until: Duration,
    /// The same, but for the time that the node has given itself under `cluster.serve_alone`.
    sure_until: Duration,
    /// The relay has a deadline from the sidecar before this one, which is not to be taken back.
    inherits_deadline: bool,
    relay_heard: Option<Instant>,
}

/// On whose word the relay goes on.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Authority {
    /// That of etcd, or of all other nodes.
    Cluster,
    /// The node's own, under `cluster.serve_alone`.
    Own,
}

impl LeaseState {
    fn may_join(&self) -> bool {
        self.resigned.is_none_or(|at| at.elapsed() >= REJOIN_PAUSE)
    }

    fn extend(&mut self, end: Duration, authority: Authority) {
        self.serve_until = self.serve_until.max(end - MARGIN);
        if authority == Authority::Cluster {
            self.sure_until = self.sure_until.max(end - MARGIN);
        }
    }
}

/// The clock that the relay keeps its deadline by.
pub fn monotonic() -> Duration {
    Duration::try_from(clock_gettime(ClockId::Monotonic)).expect("it is not negative")
}

impl Fence {
    pub(super) fn new(progress: watch::Receiver<SyncProgress>) -> Self {
        Self {
            state: Mutex::default(),
            deadline_moved: Notify::new(),
            progress,
            found_calls: Arc::default(),
            runtime: runtime::Handle::current(),
        }
    }

    fn state(&self) -> MutexGuard<'_, LeaseState> {
        self.state.lock().expect("no holder of this lock panics")
    }

    pub fn lease(&self) -> Option<Lease> {
        self.state().lease
    }

    pub(super) fn set_lease(&self, lease: Lease) {
        self.state().lease = Some(lease);
    }

    /// Records that etcd has renewed lease `id`. Says whether that is still the node's lease.
    pub(super) fn note_renewal(&self, id: u64, length: Duration) -> bool {
        let mut state = self.state();
        let Some(lease) = state.lease.as_mut().filter(|lease| lease.id == id) else {
            return false;
        };
        lease.length = length;
        lease.renewed = Instant::now();
        true
    }

    /// Whether the node has been a member for long enough to take over calls.
    pub(super) fn has_settled(&self) -> bool {
        self.lease()
            .is_some_and(|lease| lease.joined.elapsed() >= SETTLING_TIME)
    }

    /// Gives up the lease, and keeps the node from joining again for a while.
    pub(super) fn resign(&self) {
        self.state().resigned = Some(Instant::now());
        self.stop_serving();
    }

    pub(super) fn may_join(&self) -> bool {
        self.state().may_join()
    }

    /// The latest connection to the relay, which may have ended.
    pub(super) fn relay(&self) -> Option<Arc<Connection>> {
        self.state().relay.clone()
    }

    /// Whether the relay has confirmed a deadline within half a lease.
    pub(super) fn relay_answers(&self) -> bool {
        let state = self.state();
        let limit = state
            .lease
            .map_or(Duration::from_secs(1), |lease| lease.length / 2);
        let connected = state
            .relay
            .as_ref()
            .is_some_and(|relay| relay.closed().is_none());
        connected && state.relay_heard.is_some_and(|at| at.elapsed() < limit)
    }

    pub(super) fn set_draining(&self, draining: bool) {
        self.state().draining = draining;
    }

    /// A draining relay that hangs up has exited, and will not be back.
    pub(super) fn has_drained(&self) -> bool {
        let state = self.state();
        state.draining
            && state
                .relay
                .as_ref()
                .is_some_and(|relay| relay.has_hung_up())
    }

    /// Whether the relay's deadline still lies ahead.
    pub fn is_serving(&self) -> bool {
        self.state().serve_until > monotonic()
    }

    /// Whether it is certain that no call has moved from here, and that no key has been revoked,
    /// without this node's knowing.
    pub fn is_sure(&self) -> bool {
        self.state().sure_until > monotonic()
    }

    /// Whether the lease is known only from the `membership` file, and the relay has fallen silent
    /// since. Nodes that the file does not list may then have taken the calls.
    pub(super) fn has_lapsed_unseen(&self) -> bool {
        let state = self.state();
        let inherited = state
            .relay
            .as_ref()
            .and_then(|relay| relay.first_deadline());
        state.lease.is_some_and(|lease| lease.is_recalled)
            && state.sure_until.is_zero()
            && inherited.is_none_or(|deadline| deadline <= monotonic())
    }

    /// Gives a relay its deadline, before it gets any call.
    pub fn attach(&self, relay: &Arc<Connection>) {
        let load = relay.request(Request::Load);
        let found_calls = self.found_calls.clone();
        self.runtime.spawn(async move {
            if matches!(load.await, Ok(Ok(Reply::Load(load))) if load.calls > 0) {
                found_calls.store(true, Ordering::Relaxed);
            }
        });
        self.set_relay(relay, false);
    }

    /// As [`Self::attach`], but the relay keeps the deadline that it has until there is a new one.
    pub(super) fn attach_gently(&self, relay: &Arc<Connection>) {
        self.set_relay(relay, true);
    }

    fn set_relay(&self, relay: &Arc<Connection>, inherits_deadline: bool) {
        let mut state = self.state();
        state.relay = Some(relay.clone());
        state.draining = false;
        state.inherits_deadline = inherits_deadline;
        drop(state);
        drop(self.send_deadline());
        self.deadline_moved.notify_one();
    }

    /// Whether a relay already had calls when this sidecar connected to it.
    pub(super) fn has_found_calls(&self) -> bool {
        self.found_calls.load(Ordering::Relaxed)
    }

    /// The lease, once the relay has in force all that happened before it began.
    pub(super) fn lease_in_force(&self) -> Option<Lease> {
        let enforced = self.progress.borrow().enforced;
        self.lease().filter(|lease| enforced >= lease.serves_from)
    }

    /// Lets the relay serve until shortly before `end`, if lease `id` is the one in force.
    pub(super) fn serve_on(&self, id: u64, end: Duration) {
        let enforced = self.progress.borrow().enforced;
        let mut state = self.state();
        if let Some(lease) = state.lease
            && lease.id == id
            && enforced >= lease.serves_from
        {
            state.extend(end, Authority::Cluster);
            self.deadline_moved.notify_one();
        }
    }

    /// Lets the relay serve until shortly before `end`, unless the node has resigned.
    pub(super) fn serve_without_etcd(&self, end: Duration, authority: Authority) {
        let mut state = self.state();
        if state.may_join() {
            state.extend(end, authority);
            self.deadline_moved.notify_one();
        }
    }

    /// Forgets the lease. The relay keeps the deadline that it has.
    pub(super) fn forget_lease(&self) {
        self.state().lease = None;
    }

    pub(super) fn stop_serving(&self) {
        let mut state = self.state();
        state.lease = None;
        state.serve_until = Duration::ZERO;
        state.sure_until = Duration::ZERO;
        state.inherits_deadline = false;
        self.deadline_moved.notify_one();
    }

    /// Sends at once. The result says whether the relay has it in force.
    pub(super) fn send_deadline(&self) -> impl Future<Output = bool> + use<> {
        // Under the lock, so that an older deadline cannot follow a newer one.
        let state = self.state();
        let request = if state.inherits_deadline && state.serve_until.is_zero() {
            // This only shows that the relay answers.
            Request::Load
        } else {
            let monotonic_ms = Some(state.serve_until.as_millis() as u64);
            Request::ServeUntil { monotonic_ms }
        };
        let answer = state.relay.as_ref().map(|relay| relay.request(request));
        async move {
            match answer {
                Some(answer) => matches!(answer.await, Ok(Ok(_))),
                None => false,
            }
        }
    }

    pub(super) async fn keep_relay_informed(&self) {
        loop {
            drop(timeout(BEAT, self.deadline_moved.notified()).await);
            if self.send_deadline().await {
                self.state().relay_heard = Some(Instant::now());
            }
        }
    }
}
