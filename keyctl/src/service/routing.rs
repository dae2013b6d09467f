//! In a cluster: decides which node serves a request about a call, and tries again while the call
//! moves. How a request travels is left to the [`Routable`] that carries it.

use std::time::{Duration, Instant};

use mcx_link::CallId;
use tokio::time::{sleep, timeout};

use super::Service;
use crate::cluster::Node;
use crate::model::NodeName;
use crate::plan::View;
use crate::problem::{Cause, Problem};

/// How long a change waits for its call to reach another node.
const MOVE_WAIT: Duration = Duration::from_secs(10);
/// How long a new call waits for a first node to have a relay.
const START_WAIT: Duration = Duration::from_secs(2);
const PAUSE: Duration = Duration::from_millis(50);
const ANSWER_WAIT: Duration = Duration::from_secs(60);

/// The refusals that another node, or a little time, may get round.
pub const TEMPORARY_CAUSES: [Cause; 5] = [
    Cause::Moving,
    Cause::RelayAway,
    Cause::Draining,
    Cause::Limit,
    Cause::NoQuorum,
];

/// What a request does, which decides whether it can be served while etcd has no quorum.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// It only reads, so any node can answer from what it last saw.
    Read,
    /// It goes to the call's relay, and changes no record.
    Command,
    /// It uses a key. That is allowed only while the cluster lets this node serve, since no
    /// revocation waits for the node beyond that.
    UseKey,
    /// It changes a record.
    Write,
}

/// Where a call that does not exist yet is to be made.
pub enum Placement {
    /// The request makes no call.
    None,
    /// On a node with room.
    Anywhere,
    /// On the node that the caller has named.
    On(NodeName),
}

/// A request about one call, which can be served here or sent to another node, more than once.
pub trait Routable: Sync {
    type Reply: Send;

    fn serve_here(&self) -> impl Future<Output = Self::Reply> + Send;

    fn send_to(&self, node: &NodeName) -> impl Future<Output = anyhow::Result<Self::Reply>> + Send;

    /// The reply that reports `problem`.
    fn refusal(problem: Problem) -> Self::Reply;

    /// Which of [`TEMPORARY_CAUSES`] a reply gives, if any.
    fn temporary_cause(reply: &mut Self::Reply) -> impl Future<Output = Option<Cause>> + Send;
}

/// Waits until this node has seen every acknowledged change, as far as `access` needs that.
pub async fn catch_up(node: &Node, access: Access) -> Result<(), Problem> {
    let works_without_quorum = || match access {
        Access::Read | Access::Command => true,
        Access::UseKey => node.fence.is_sure(),
        Access::Write => false,
    };
    match node.quorum.catch_up().await {
        Err(problem) if problem.cause == Cause::NoQuorum && works_without_quorum() => Ok(()),
        result => result,
    }
}

/// The way of one request to the node that has its call.
pub struct Route<'a> {
    pub service: &'a Service,
    pub node: &'a Node,
    pub call: CallId,
    pub access: Access,
    pub placement: Placement,
}

impl Route<'_> {
    /// Has `request` served by the call's node, or by a suitable one if the call is new.
    pub async fn deliver<R: Routable>(&self, request: &R) -> Result<R::Reply, Problem> {
        let began = Instant::now();
        let mut passed_over = Vec::new();
        let mut last_refusal = None;
        loop {
            catch_up(self.node, self.access).await?;
            let owner = self.owner().await?;
            let is_new = owner.is_none();
            let target = match (owner, &self.placement) {
                (Some(owner), Placement::On(named)) if owner != *named => {
                    let what = self.call.session().map_or("call", |_| "session");
                    let detail = format_args!("the {what} is on node {owner}");
                    return Err(Cause::Conflict.because(detail).within("node"));
                }
                (Some(owner), _) => Ok(owner),
                (None, Placement::On(named)) => self.node.roster.borrow().check_named_node(named),
                (None, Placement::Anywhere) => self.node.roster.borrow().choose_node(&passed_over),
                (None, Placement::None) => return Ok(request.serve_here().await),
            };
            let target = match (target, last_refusal.take()) {
                (Ok(target), _) => target,
                (Err(_), Some(refusal)) => return Ok(refusal),
                (Err(problem), _)
                    if problem.cause == Cause::RelayAway && began.elapsed() < START_WAIT =>
                {
                    sleep(PAUSE).await;
                    continue;
                }
                (Err(problem), _) => return Err(problem),
            };
            let mut response = match self.serve_at(&target, request).await {
                Ok(response) => response,
                Err(_) if self.access == Access::Read => return Ok(request.serve_here().await),
                Err(problem) => R::refusal(problem),
            };
            match R::temporary_cause(&mut response).await {
                _ if began.elapsed() >= MOVE_WAIT => return Ok(response),
                Some(_) if is_new && !matches!(self.placement, Placement::On(_)) => {
                    passed_over.push(target);
                    last_refusal = Some(response);
                }
                Some(Cause::Moving | Cause::RelayAway) => sleep(PAUSE).await,
                _ => return Ok(response),
            }
        }
    }

    async fn owner(&self) -> Result<Option<NodeName>, Problem> {
        let id = self.call.clone();
        let read = move |view: View| {
            let call = view.state.calls().get(&id);
            Ok(call.and_then(|call| call.record.node().cloned()))
        };
        self.service.engine.read(read).await
    }

    async fn serve_at<R: Routable>(
        &self,
        target: &NodeName,
        request: &R,
    ) -> Result<R::Reply, Problem> {
        if *target == self.node.name {
            return Ok(request.serve_here().await);
        }
        let mut roster = self.node.roster.subscribe();
        let left = async { drop(roster.wait_for(|roster| !roster.is_live(target)).await) };
        let why = tokio::select! {
            biased;
            () = left => "has left, and no other has the call yet".into(),
            answer = timeout(ANSWER_WAIT, request.send_to(target)) => match answer {
                Ok(Ok(response)) => return Ok(response),
                Ok(Err(error)) => format!("cannot be reached: {error}"),
                Err(_) => "does not answer".into(),
            },
        };
        Err(Cause::Moving.because(format_args!("node {target} {why}")))
    }
}
