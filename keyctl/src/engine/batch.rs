//! Carries out many changes with one round trip to the relay and one commit to the store.

use std::collections::BTreeSet;
use std::sync::Arc;

use mcx_link::{CallId, LinkError, Reply, Request};

use super::ledger::{Fallback, Ledger};
use super::reconcile::{Reconciler, record_ports};
use crate::model::KeyChainName;
use crate::plan::Change;
use crate::problem::Problem;
use crate::records::Note;
use crate::relay::{Connection, Lost, RelayKeys};
use crate::state::Write;
use crate::store::IndexRequest;

/// A change that is in memory but not yet stored.
#[derive(Default)]
struct Staged {
    change: Change,
    undo: Vec<Write>,
    refused: Option<Problem>,
}

/// Why a whole batch came to nothing.
pub enum Failure {
    /// The connection to the relay ended on the way.
    Lost,
    Other(Problem),
}

impl From<Lost> for Failure {
    fn from(Lost: Lost) -> Self {
        Self::Lost
    }
}

/// A request that the relay has yet to answer.
struct Pending<F> {
    /// The position in the batch of the change that it belongs to.
    index: usize,
    /// It is that change's only request, so a refusal leaves the relay as it was.
    alone: bool,
    /// The call, if the request puts a whole one.
    call: Option<CallId>,
    answer: F,
}

/// Changes that are applied in memory, and then stand or fall together in the store.
#[derive(Default)]
pub struct Batch {
    stages: Vec<Staged>,
}

impl Batch {
    /// Applies `change` in memory, so that the next one is planned on top of it.
    pub fn stage(&mut self, ledger: &mut Ledger, change: Change) {
        let undo = change
            .writes
            .iter()
            .map(|write| ledger.apply(write.clone()))
            .collect();
        let mut staged = Staged {
            change,
            undo,
            refused: None,
        };
        for binding in ledger.take_bindings() {
            staged.write(ledger, binding);
        }
        self.stages.push(staged);
    }

    /// Puts the changes in force in the relay, if there is one, and stores them. What fails is
    /// undone. Gives the relay's refusal of each change, if any, in the order of staging.
    pub fn execute(
        mut self,
        ledger: &mut Ledger,
        relay_keys: &mut RelayKeys,
        connection: Option<&Arc<Connection>>,
    ) -> Result<Vec<Option<Problem>>, Failure> {
        let mut chains = ledger.take_changed_chains();
        let writes = self.stages.iter().flat_map(|staged| &staged.change.writes);
        // The relay never sees a change that the store is known to have no room for.
        let admitted = ledger.check_room(writes).map_err(Failure::Other);
        let calls_to_repair = match admitted {
            Ok(()) => self.calls(),
            Err(_) => BTreeSet::new(),
        };
        let enforced = admitted.and_then(|()| match connection {
            Some(connection) => self.enforce(ledger, relay_keys, connection, &chains),
            None => Ok(true),
        });
        let reaches_store = enforced.is_ok();
        let result = enforced.and_then(|in_step| self.commit(ledger).map(|()| in_step));
        if result.is_err() {
            let undone = self.undo(ledger);
            // A commit can fail and yet be on the disk.
            if reaches_store {
                ledger.save_later(undone);
            }
        }
        chains.extend(ledger.take_changed_chains());
        match (connection, &result) {
            (None, _) | (_, Err(Failure::Lost)) => {}
            (Some(connection), Ok(true)) => {
                for request in relay_keys.release(ledger.state(), &chains, ledger.now()) {
                    connection.send(request);
                }
            }
            (Some(connection), _) => {
                Reconciler::new(ledger, relay_keys, connection).repair(&chains, calls_to_repair);
            }
        }
        result?;
        Ok(self
            .stages
            .into_iter()
            .map(|staged| staged.refused)
            .collect())
    }

    fn calls(&self) -> BTreeSet<CallId> {
        let writes = self.stages.iter().flat_map(|staged| &staged.change.writes);
        writes.filter_map(Write::call).cloned().collect()
    }

    /// Gives the relay the key chains and the requests. Says whether it is now in step with memory.
    fn enforce(
        &mut self,
        ledger: &mut Ledger,
        relay_keys: &mut RelayKeys,
        connection: &Arc<Connection>,
        chains: &[KeyChainName],
    ) -> Result<bool, Failure> {
        for staged in &self.stages {
            for (write, undo) in staged.change.writes.iter().zip(&staged.undo) {
                if let (Write::Leg(.., Some(new)), Write::Leg(.., Some(old))) = (write, undo) {
                    relay_keys.on_leg_replaced(old, new);
                }
            }
        }
        let mut update = relay_keys.update(ledger.state(), chains, ledger.now());
        let mut reserve = |wanted: &[IndexRequest]| ledger.reserve(wanted, Fallback::None);
        relay_keys.reserve_blocks(&mut update, &mut reserve);
        if let Some(problem) = update.failure.take() {
            // The blocks that other keys have got count as given.
            update
                .into_blocks()
                .for_each(|request| connection.send(request));
            return Err(Failure::Other(problem));
        }
        let chains: Vec<_> = update
            .into_requests()
            .into_iter()
            .map(|r| connection.request(r))
            .collect();
        let mut pending = Vec::new();
        for (index, staged) in self.stages.iter_mut().enumerate() {
            let alone = staged.change.requests.len() == 1;
            for request in staged.change.requests.drain(..) {
                let call = match &request {
                    Request::PutCall { id, .. } => Some(id.clone()),
                    _ => None,
                };
                let answer = connection.request(request);
                pending.push(Pending {
                    index,
                    alone,
                    call,
                    answer,
                });
            }
        }
        for answer in chains {
            let refused = |refusal: LinkError| Failure::Other(refusal.into());
            ledger.runtime().block_on(answer)?.map_err(refused)?;
        }
        let mut in_step = true;
        for Pending {
            index,
            alone,
            call,
            answer,
        } in pending
        {
            let staged = &mut self.stages[index];
            match (ledger.runtime().block_on(answer)?, call) {
                (Ok(Reply::Ports(ports)), Some(call)) if staged.refused.is_none() => {
                    let located = record_ports(ledger.state(), connection, &call, ports);
                    staged.change.events.extend(located.events);
                    for write in located.writes {
                        staged.write(ledger, write);
                    }
                }
                (Ok(_), _) => {}
                (Err(refusal), call) => {
                    staged.refuse(ledger, refusal, call.is_some());
                    in_step &= alone;
                }
            }
        }
        Ok(in_step)
    }

    fn commit(&mut self, ledger: &mut Ledger) -> Result<(), Failure> {
        let mut all = Change::default();
        let mut notes = Vec::new();
        for Staged { change, undo, .. } in &mut self.stages {
            notes.extend(Note::of_change(&change.writes, undo, &change.events));
            all.append(change);
        }
        ledger.store_change(all).map_err(Failure::Other)?;
        ledger.records().note(notes);
        Ok(())
    }

    /// Gives the writes by which it has put memory back.
    fn undo(&mut self, ledger: &mut Ledger) -> Vec<Write> {
        let stages = self.stages.drain(..).rev();
        let writes: Vec<_> = stages
            .flat_map(|staged| staged.undo.into_iter().rev())
            .collect();
        for write in &writes {
            ledger.apply(write.clone());
        }
        writes
    }
}

impl Staged {
    fn write(&mut self, ledger: &mut Ledger, write: Write) {
        self.undo.push(ledger.apply(write.clone()));
        self.change.writes.push(write);
    }

    /// Takes back a change that the relay has refused.
    fn refuse(&mut self, ledger: &mut Ledger, refusal: LinkError, whole_call: bool) {
        let leg = if whole_call {
            refusal.leg.clone()
        } else {
            None
        };
        let problem = Problem::from(refusal);
        self.refused.get_or_insert(match leg {
            Some(leg) => problem.within(&format!("legs.{leg}")),
            None => problem,
        });
        // A key whose owner the change revealed stays bound: that holds either way, and later
        // changes in the batch may build on it.
        let is_key = |write: &Write| matches!(write, Write::Key(..));
        self.change.writes.retain(is_key);
        self.change.events.clear();
        let undo: Vec<_> = self.undo.extract_if(.., |write| !is_key(write)).collect();
        for write in undo.into_iter().rev() {
            ledger.apply(write);
        }
    }
}
