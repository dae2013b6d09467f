//! How other tasks reach the engine.

use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use mcx_link::{CallId, LegId, Reply, Request};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot, watch};

use crate::cluster::{Node, WatchUpdate};
use crate::plan::{Change, Planned, View};
use crate::problem::{Cause, Problem};
use crate::relay::RelayState;
use crate::state::Write;
use crate::store::Store;

/// How long a request waits for a relay, since either process may start first.
const RELAY_WAIT: Duration = Duration::from_secs(2);
const STUCK: Duration = Duration::from_secs(15);
const MAX_WAITING: usize = 8192;

/// What a change touches. That decides which others it can share a batch with, and what it
/// needs of the relay.
#[derive(Clone, Debug)]
pub enum Scope {
    /// Does not concern the relay, as with a stored credential.
    Own,
    /// Needs the relay's confirmation, unless none is listening.
    Keys,
    /// As `Keys`, and may touch any call.
    Groups,
    /// Needs the relay.
    Call(CallId),
    /// Needs the relay.
    Leg(CallId, LegId),
}

impl Scope {
    /// The call that the change is about, if it is about one.
    pub(super) fn call(&self) -> Option<&CallId> {
        match self {
            Self::Call(id) | Self::Leg(id, _) => Some(id),
            Self::Own | Self::Keys | Self::Groups => None,
        }
    }
}

type StoreWork = Box<dyn FnOnce(Option<&mut Store>) + Send>;

/// What the engine's inbox holds.
pub(super) enum Message {
    Change(Job),
    Read(Box<dyn FnOnce(View) + Send>),
    /// What etcd's watch has brought.
    Watch(WatchUpdate),
    Store(StoreWork),
    Wake,
    Stop,
}

/// A change that a request waits for.
pub(super) struct Job {
    pub scope: Scope,
    /// When it stops waiting for the relay.
    pub deadline: Instant,
    pub work: Box<dyn Work>,
}

impl Job {
    /// Plans the change, and refuses one that needs a feature which some process lacks.
    pub fn plan(&mut self, view: View) -> Result<Change, Problem> {
        let change = self.work.plan(view)?;
        for write in &change.writes {
            let checked = view.features.check(view.state, write);
            let checked = checked.and_then(|()| change.check_drawn_key(view.state, write));
            match (&self.scope, write) {
                (Scope::Call(_), Write::Leg(_, id, _)) => {
                    checked.map_err(|problem| problem.within(&format!("legs.{id}")))?;
                }
                (Scope::Call(_) | Scope::Leg(..), _) => checked?,
                // A group's document must take effect, whatever its calls use.
                (Scope::Own | Scope::Keys | Scope::Groups, _) => {}
            }
        }
        Ok(change)
    }
}

/// Plans a job's change, and answers its caller afterwards.
pub(super) trait Work: Send {
    /// May be called again, if the relay was lost on the first try.
    fn plan(&mut self, view: View) -> Result<Change, Problem>;
    fn finish(self: Box<Self>, outcome: Result<View, Problem>);
}

struct Steps<P, F, T, R> {
    plan: P,
    planned: Option<T>,
    reply: F,
    answer: oneshot::Sender<Result<R, Problem>>,
    _permit: OwnedSemaphorePermit,
}

impl<P, F, T: Send, R: Send> Work for Steps<P, F, T, R>
where
    P: Fn(View) -> Planned<T> + Send,
    F: FnOnce(View, T) -> Result<R, Problem> + Send,
{
    fn plan(&mut self, view: View) -> Result<Change, Problem> {
        let (change, planned) = (self.plan)(view)?;
        self.planned = Some(planned);
        Ok(change)
    }

    fn finish(self: Box<Self>, outcome: Result<View, Problem>) {
        let Self {
            planned,
            reply,
            answer,
            ..
        } = *self;
        let reply = |view| reply(view, planned.expect("only planned work succeeds"));
        drop(answer.send(outcome.and_then(reply)));
    }
}

/// The way to the engine's thread, for every other task.
#[derive(Clone)]
pub struct Handle {
    messages: mpsc::Sender<Message>,
    permits: Arc<Semaphore>,
    relay: watch::Receiver<RelayState>,
    node: Option<Arc<Node>>,
}

impl Handle {
    pub(super) fn new(
        messages: mpsc::Sender<Message>,
        relay: watch::Receiver<RelayState>,
        node: Option<Arc<Node>>,
    ) -> Self {
        Self {
            node,
            messages,
            permits: Arc::new(Semaphore::new(MAX_WAITING)),
            relay,
        }
    }

    /// Makes the change that `plan` gives. Once it is stored and in force, `reply` sees the result.
    pub async fn change<T: Send + 'static, R: Send + 'static>(
        &self,
        scope: Scope,
        plan: impl Fn(View) -> Planned<T> + Send + 'static,
        reply: impl FnOnce(View, T) -> Result<R, Problem> + Send + 'static,
    ) -> Result<R, Problem> {
        let (answer, answered) = oneshot::channel();
        let work = Box::new(Steps {
            plan,
            planned: None,
            reply,
            answer,
            _permit: self.permit()?,
        });
        let deadline = Instant::now() + RELAY_WAIT;
        let binds_all = matches!(scope, Scope::Keys | Scope::Groups);
        let job = Job {
            scope,
            deadline,
            work,
        };
        let reply = self.ask(Message::Change(job), answered).await?;
        if binds_all && let Some(node) = &self.node {
            node.confirm().await?;
        }
        Ok(reply)
    }

    /// Makes a change whose reply is empty.
    pub async fn apply(
        &self,
        scope: Scope,
        plan: impl Fn(View) -> Result<Change, Problem> + Send + 'static,
    ) -> Result<(), Problem> {
        let plan = move |view: View| Ok((plan(view)?, ()));
        self.change(scope, plan, |_, ()| Ok(())).await
    }

    /// Looks at the state between changes, so it sees only what is stored.
    pub async fn read<R: Send + 'static>(
        &self,
        read: impl FnOnce(View) -> Result<R, Problem> + Send + 'static,
    ) -> Result<R, Problem> {
        let (answer, answered) = oneshot::channel();
        let permit = self.permit()?;
        let read = move |view: View| drop((answer.send(read(view)), permit));
        self.ask(Message::Read(Box::new(read)), answered).await
    }

    /// Uses the store between changes. A node of a cluster has none of its own.
    pub async fn with_store<R: Send + 'static>(
        &self,
        work: impl FnOnce(Option<&mut Store>) -> Result<R, Problem> + Send + 'static,
    ) -> Result<R, Problem> {
        let (answer, answered) = oneshot::channel();
        let permit = self.permit()?;
        let work = move |store: Option<&mut Store>| drop((answer.send(work(store)), permit));
        self.ask(Message::Store(Box::new(work)), answered).await
    }

    fn permit(&self) -> Result<OwnedSemaphorePermit, Problem> {
        let busy = |_| Cause::Busy.because(format_args!("{MAX_WAITING} requests are waiting"));
        self.permits.clone().try_acquire_owned().map_err(busy)
    }

    async fn ask<R>(
        &self,
        message: Message,
        answered: oneshot::Receiver<Result<R, Problem>>,
    ) -> Result<R, Problem> {
        // If the engine has stopped, the message is dropped, and with it the way to answer.
        drop(self.messages.send(message));
        let stopped = |_| Cause::Busy.because("the sidecar is stopping");
        answered.await.map_err(stopped)?
    }

    pub fn relay(&self) -> RelayState {
        self.relay.borrow().clone()
    }

    /// Asks the relay something that changes no record.
    pub async fn ask_relay(&self, request: Request) -> Result<Reply, Problem> {
        match self.relay() {
            RelayState::Ready(connection) => Ok(connection.request(request).await??),
            RelayState::Away(why) => Err(Cause::RelayAway.because(why)),
        }
    }

    /// As [`Handle::ask_relay`], but first waits a little for a relay.
    pub async fn command_relay(&self, request: Request) -> Result<Reply, Problem> {
        let mut relay = self.relay.clone();
        let ready = async {
            relay
                .wait_for(|r| matches!(r, RelayState::Ready(_)))
                .await
                .is_ok()
        };
        drop(tokio::time::timeout(RELAY_WAIT, ready).await);
        self.ask_relay(request).await
    }

    /// Whether the engine gets round to a read, allowing for a relay that makes it wait.
    pub async fn is_alive(&self) -> bool {
        let (answer, answered) = oneshot::channel();
        let read = move |_: View| drop(answer.send(Ok(())));
        let asked = self.ask(Message::Read(Box::new(read)), answered);
        matches!(tokio::time::timeout(STUCK, asked).await, Ok(Ok(())))
    }

    /// Returns when the engine has ended, as it does if it panics.
    pub async fn stopped(&self) {
        let mut relay = self.relay.clone();
        while relay.changed().await.is_ok() {}
    }

    pub fn stop(&self) {
        drop(self.messages.send(Message::Stop));
    }
}
