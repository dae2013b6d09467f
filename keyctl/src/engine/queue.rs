//! The changes that wait for the engine, and which of them can share a batch.

use std::collections::{HashSet, VecDeque};
use std::time::{Duration, Instant};

use mcx_link::{CallId, LegId};

use super::handle::{Job, Scope};
use super::ledger::Ledger;
use crate::problem::{Cause, Problem};
use crate::relay::{RelayLink, RelayState};

pub const MAX_JOBS: usize = 1024;
/// How long a change that other nodes keep overtaking is planned again, beyond its wait for the
/// relay.
const CONFLICT_TIMEOUT: Duration = Duration::from_secs(10);

/// The jobs that have yet to run, oldest first.
#[derive(Default)]
pub struct JobQueue {
    jobs: VecDeque<Job>,
}

impl JobQueue {
    pub fn push(&mut self, job: Job) {
        self.jobs.push_back(job);
    }

    /// Puts jobs back at the front, in the order given.
    pub fn put_back(&mut self, jobs: impl DoubleEndedIterator<Item = Job>) {
        for job in jobs.rev() {
            self.jobs.push_front(job);
        }
    }

    /// Takes the jobs that can run now, and fails those that have waited too long for a relay.
    pub fn take_batch(&mut self, ledger: &Ledger, link: &RelayLink) -> Vec<Job> {
        let now = Instant::now();
        let relay = link.state();
        let mut claims = Claims::default();
        let mut batch = Vec::new();
        let mut deferred = Vec::new();
        while let Some(job) = self.jobs.pop_front() {
            match admit(ledger, &job, now) {
                Ok(true) => {}
                Ok(false) => {
                    deferred.push(job);
                    continue;
                }
                Err(problem) => {
                    job.work.finish(Err(problem));
                    continue;
                }
            }
            let needs_relay = match job.scope {
                Scope::Own => false,
                // A relay that is not listening forwards nothing until it has been reconciled.
                Scope::Keys | Scope::Groups => !link.is_absent(),
                Scope::Call(_) | Scope::Leg(..) => true,
            };
            match &relay {
                RelayState::Away(why) if needs_relay && now >= job.deadline => {
                    job.work.finish(Err(Cause::RelayAway.because(why)));
                }
                RelayState::Away(_) if needs_relay => deferred.push(job),
                _ if batch.len() < MAX_JOBS && claims.claim(&job.scope) => batch.push(job),
                _ => {
                    deferred.push(job);
                    break;
                }
            }
        }
        self.put_back(deferred.into_iter());
        batch
    }
}

/// Whether a job can run now, or else has to wait.
fn admit(ledger: &Ledger, job: &Job, now: Instant) -> Result<bool, Problem> {
    let Some(follower) = ledger.follower() else {
        return ledger.check_confirmed().map(|()| true);
    };
    // An announcement stores nothing, and a commit checks for itself.
    if !matches!(job.scope, Scope::Own) {
        follower.node().quorum.check()?;
    }
    if now >= job.deadline + CONFLICT_TIMEOUT {
        let detail = "nothing was changed: this node is behind etcd, or others kept writing first";
        return Err(Cause::Contended.because(detail));
    }
    if let Scope::Call(id) | Scope::Leg(id, _) = &job.scope {
        if ledger.state().calls().contains_key(id) && !ledger.state().owns(id) {
            return Err(Cause::Moving.because("the call is on another node"));
        }
        if follower.node().fence.lease().is_none() {
            return Err(Cause::Moving.because("this node has no lease"));
        }
    }
    Ok(!follower.is_behind())
}

/// The calls and legs that a batch touches. No two of its changes touch the same, so the relay
/// can refuse one and leave the plans of the others sound.
#[derive(Default)]
struct Claims {
    /// A group document has its batch to itself: it may touch any call, or be too large to store.
    all: bool,
    any: bool,
    whole_calls: HashSet<CallId>,
    parts_of_calls: HashSet<CallId>,
    legs: HashSet<(CallId, LegId)>,
}

impl Claims {
    fn claim(&mut self, scope: &Scope) -> bool {
        let is_first = !std::mem::replace(&mut self.any, true);
        match scope {
            _ if self.all => false,
            Scope::Own | Scope::Keys => true,
            Scope::Groups => {
                self.all = is_first;
                self.all
            }
            Scope::Call(id) => {
                !self.parts_of_calls.contains(id) && self.whole_calls.insert(id.clone())
            }
            Scope::Leg(call, id) => {
                self.parts_of_calls.insert(call.clone());
                !self.whole_calls.contains(call) && self.legs.insert((call.clone(), id.clone()))
            }
        }
    }
}
