//! Where the engine's writes go: to a store of its own, or to the cluster's.

use std::time::Instant;

use mcx_link::IndexBlock;

use super::Engine;
use super::follow::Cluster;
use crate::plan::Change;
use crate::problem::{Cause, Problem};
use crate::store::{Failure, Store, Wanted};

pub enum Storage {
    Own(Store),
    Shared(Box<Cluster>),
}

impl Storage {
    pub fn own(&mut self) -> Option<&mut Store> {
        match self {
            Self::Own(store) => Some(store),
            Self::Shared(_) => None,
        }
    }

    pub fn cluster(&mut self) -> Option<&mut Cluster> {
        match self {
            Self::Own(_) => None,
            Self::Shared(cluster) => Some(cluster),
        }
    }
}

impl Engine {
    /// Stores a change that is in memory.
    pub(super) fn write_store(&mut self, change: &Change) -> Result<(), Problem> {
        let (Change { writes, forget, .. }, start) = (change, Instant::now());
        let result = match &mut self.store {
            Storage::Own(store) => store.commit(writes, forget).map_err(unchanged),
            Storage::Shared(cluster) => {
                let Cluster { node, replica, .. } = &mut **cluster;
                node.quorum()?;
                let commit = replica.commit(&self.state, node.lease(), writes, forget);
                let result = self.runtime.block_on(commit);
                cluster.show_progress(false);
                match result {
                    Ok(()) => cluster.unconfirmed.clear(),
                    Err(Failure::Unknown(_)) => {
                        let token = cluster.replica.last_token();
                        cluster.unconfirmed.insert(token, change.events.clone());
                    }
                    Err(_) => {}
                }
                result.map_err(Problem::from)
            }
        };
        self.account(start, result)
    }

    pub(super) fn reserve(&mut self, wanted: &[Wanted]) -> Result<Vec<IndexBlock>, Problem> {
        if wanted.is_empty() {
            return Ok(Vec::new());
        }
        let start = Instant::now();
        let result = match &mut self.store {
            Storage::Own(store) => store.reserve(wanted).map_err(unchanged),
            Storage::Shared(cluster) => {
                cluster.node.quorum()?;
                let reserved = self.runtime.block_on(cluster.node.store.reserve(wanted));
                reserved.map_err(|error| unchanged(error.into()))
            }
        };
        let blocks = self.account(start, result)?;
        self.metrics.index_blocks.increment(blocks.len() as u64);
        Ok(blocks)
    }

    fn account<T>(&self, start: Instant, result: Result<T, Problem>) -> Result<T, Problem> {
        self.metrics.store_seconds.record(start.elapsed());
        result.inspect_err(|problem| match problem.cause {
            Cause::Contended | Cause::Moving => self.metrics.cluster_conflicts.increment(1),
            _ => {
                self.metrics.store_failures.increment(1);
                tracing::error!("cannot write the store: {problem}");
            }
        })
    }
}

fn unchanged(error: anyhow::Error) -> Problem {
    Cause::Store.because(format_args!("nothing was changed: {error:#}"))
}

impl From<Failure> for Problem {
    fn from(failure: Failure) -> Self {
        let cause = match &failure {
            Failure::Conflict => Cause::Contended,
            Failure::NoLease => Cause::Moving,
            Failure::TooLarge(_) => Cause::TooLarge,
            Failure::Unknown(_) => Cause::Unconfirmed,
            Failure::Refused(_) => Cause::Store,
        };
        cause.because(failure)
    }
}
