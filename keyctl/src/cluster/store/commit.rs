//! Commits writes to etcd, within its default limits on a transaction.
//!
//! Each transaction also writes the node's commit key, and holds only if that is as the node last
//! saw it. So one that is sent twice is carried out once, and one whose answer was lost either
//! reaches the state through the watch or never takes effect.

use std::collections::BTreeMap;
use std::fmt;

use mcx_link::{CallId, KeyTag, LegId};

use super::layout::Generation;
use super::replica::{Head, Replica, call_name};
use crate::problem::{Cause, Problem};
use crate::state::{Call, State, Write};
use crate::store::record;
use mcx_etcd::{Guard, Op, Revision, end_of};

/// etcd allows 128 operations and as many guards. A few are for the commit itself.
pub(super) const MAX_OPS: usize = 120;
/// etcd allows 1.5 MiB.
pub(super) const MAX_BYTES: usize = 1_400_000;
/// So many writes usually fit one transaction.
pub const WRITES_AT_ONCE: usize = 100;

/// Why a commit to etcd failed.
#[derive(Debug)]
pub enum CommitError {
    /// Another node wrote one of the records first.
    Conflict,
    /// Calls are written only under the node's lease.
    NoLease,
    /// The name of a record that no transaction can hold.
    TooLarge(String),
    /// It was sent, and etcd has not said whether it took effect.
    Unknown(String),
    Refused(String),
}

impl fmt::Display for CommitError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Conflict => write!(f, "another node wrote the same record first"),
            Self::NoLease => write!(f, "this node has no lease"),
            Self::TooLarge(name) => {
                write!(f, "{name} is over {MAX_BYTES} bytes, too long for etcd")
            }
            Self::Unknown(why) => write!(f, "the change may yet be stored: {why}"),
            Self::Refused(why) => write!(f, "nothing was changed: etcd refused: {why}"),
        }
    }
}

impl std::error::Error for CommitError {}

impl From<mcx_etcd::Error> for CommitError {
    fn from(error: mcx_etcd::Error) -> Self {
        match error {
            mcx_etcd::Error::Unreachable(_) | mcx_etcd::Error::Full(_) => {
                Self::Unknown(error.to_string())
            }
            mcx_etcd::Error::Refused(why) => Self::Refused(why),
        }
    }
}

/// What must go into one transaction.
#[derive(Default)]
struct Part {
    guards: Vec<Guard>,
    ops: Vec<Op>,
    /// The records that it is about.
    names: Vec<String>,
}

impl Part {
    fn new(guards: &[Guard], ops: impl IntoIterator<Item = Op>) -> Self {
        Self {
            guards: guards.into(),
            ops: Vec::from_iter(ops),
            names: Vec::new(),
        }
    }

    fn fits_with(&self, other: &Self) -> bool {
        let ops = || self.ops.iter().chain(&other.ops);
        ops().count() <= MAX_OPS
            && self.guards.len() + other.guards.len() <= MAX_OPS
            && ops().map(|op| op.len).sum::<usize>() <= MAX_BYTES
    }
}

/// Transactions to make, in order.
#[derive(Default)]
struct Script(Vec<Part>);

impl Script {
    fn add(&mut self, name: &str, part: Part) -> Result<(), CommitError> {
        match self.0.last_mut() {
            Some(last) if last.fits_with(&part) => {
                last.ops.extend(part.ops);
                last.names.push(name.into());
                for guard in part.guards {
                    if !last.guards.contains(&guard) {
                        last.guards.push(guard);
                    }
                }
            }
            _ => self.add_apart(name, part)?,
        }
        Ok(())
    }

    fn add_apart(&mut self, name: &str, mut part: Part) -> Result<(), CommitError> {
        if !part.fits_with(&Part::default()) {
            return Err(CommitError::TooLarge(name.into()));
        }
        part.names.push(name.into());
        self.0.push(part);
        Ok(())
    }
}

/// The last write to each record.
#[derive(Default)]
struct Sorted<'a> {
    calls: BTreeMap<&'a CallId, CallWrites<'a>>,
    others: BTreeMap<String, &'a Write>,
    progress: Option<&'a Write>,
}

#[derive(Default)]
struct CallWrites<'a> {
    head: bool,
    legs: BTreeMap<&'a LegId, &'a Write>,
}

impl<'a> Sorted<'a> {
    fn new(writes: &'a [Write]) -> Self {
        let mut sorted = Self::default();
        for write in writes {
            match write {
                Write::Call(id, _) => sorted.calls.entry(id).or_default().head = true,
                Write::Leg(call, id, _) => {
                    sorted.calls.entry(call).or_default().legs.insert(id, write);
                }
                Write::Progress(_) => sorted.progress = Some(write),
                _ => drop(sorted.others.insert(record::name(write), write)),
            }
        }
        sorted
    }
}

impl Replica {
    /// Stores `writes`, which `state` already has. `lease` is the revision at which the node's
    /// began.
    ///
    /// A call with its legs is stored whole or not at all, and so is any other record. If the
    /// writes need several transactions and a later one fails, the watch brings the earlier ones.
    pub async fn commit(
        &mut self,
        state: &State,
        lease: Option<Revision>,
        writes: &[Write],
        forget: &[KeyTag],
    ) -> Result<(), CommitError> {
        let sorted = Sorted::new(writes);
        let layout = &self.store.layout;
        let mut script = Script::default();
        let mut heads = Vec::new();
        for (name, write) in &sorted.others {
            let put = self.op(&self.key_of(name), &[], write);
            script.add(name, Part::new(&[self.unchanged(name)], [put]))?;
        }
        for (id, writes) in &sorted.calls {
            let guards = self.call_guards(id, lease.ok_or(CommitError::NoLease)?);
            let call = state.calls().get(id);
            heads.push((
                *id,
                self.script_call(&mut script, id, call, writes, &guards)?,
            ));
        }
        for key in forget {
            script.add("", Part::new(&[], [Op::delete(&layout.indexes(*key))]))?;
        }
        let progress = sorted.progress.and_then(|write| self.seal(write));
        let lease = if heads.is_empty() { None } else { lease };
        self.play(script, &progress.unwrap_or_default(), lease)
            .await?;
        for (id, head) in heads {
            match head {
                Some(head) => self.heads.insert(id.clone(), head),
                None => self.heads.remove(id),
            };
        }
        Ok(())
    }

    fn unchanged(&self, name: &str) -> Guard {
        let own = self.ahead.get(name).copied().unwrap_or(0);
        Guard::not_written_after(&self.key_of(name), self.applied.max(own))
    }

    fn key_of(&self, name: &str) -> String {
        match record::is_per_node(name) {
            true => self.store.layout.own_record(&self.node, name),
            false => self.store.layout.record(name),
        }
    }

    /// Only a call's owner writes its legs, so they need no guards of their own. To take a call,
    /// its owner must have no lease, and all that it wrote must be known.
    fn call_guards(&self, id: &CallId, lease: Revision) -> Vec<Guard> {
        let layout = &self.store.layout;
        let mut guards = vec![
            self.unchanged(&call_name(id)),
            Guard::written_at(&layout.lease(&self.node), lease),
        ];
        // To etcd, a record that was removed has never been written.
        if self.heads.contains_key(id) {
            guards.push(Guard::present(&layout.record(&call_name(id))));
        }
        let owner = self.heads.get(id).and_then(|head| head.owner.as_ref());
        if let Some(other) = owner.filter(|owner| **owner != self.node) {
            guards.push(Guard::absent(&layout.lease(other)));
            guards.push(Guard::not_written_after(
                &layout.commit(other),
                self.applied,
            ));
        }
        guards
    }

    /// Returns the head that the call will have.
    fn script_call(
        &self,
        script: &mut Script,
        id: &CallId,
        call: Option<&Call>,
        writes: &CallWrites,
        guards: &[Guard],
    ) -> Result<Option<Head>, CommitError> {
        let name = call_name(id);
        let layout = &self.store.layout;
        let Some(call) = call else {
            let ops = [
                Op::delete(&layout.record(&name)),
                Op::delete_all(&layout.legs(id)),
            ];
            return script.add(&name, Part::new(guards, ops)).map(|()| None);
        };
        let owner = call.record.node().cloned();
        let generation = self.heads.get(id).map(|head| head.generation);
        let generation = generation.unwrap_or_else(rand::random);
        let head = writes.head.then(|| self.put_head(id, call, generation));
        let prefix = layout.generation(id, generation);
        let legs = writes.legs.iter().take(MAX_OPS + 1);
        let legs = legs.map(|(leg, write)| self.op(&format!("{prefix}{leg}"), &[], write));
        let in_place = Part::new(guards, head.into_iter().chain(legs));
        let generation = match in_place.fits_with(&Part::default()) {
            true => script.add(&name, in_place).map(|()| generation)?,
            false => self.script_generation(script, id, call, guards)?,
        };
        Ok(Some(Head { generation, owner }))
    }

    /// Writes all legs anew under a generation that no call names yet, and then switches the call
    /// to that generation in one step.
    fn script_generation(
        &self,
        script: &mut Script,
        id: &CallId,
        call: &Call,
        guards: &[Guard],
    ) -> Result<Generation, CommitError> {
        let name = call_name(id);
        let layout = &self.store.layout;
        let generation = rand::random();
        let all = layout.legs(id);
        let new = layout.generation(id, generation);
        for (leg, record) in &call.legs {
            let write = Write::Leg(id.clone(), leg.clone(), Some(record.clone()));
            let put = self.op(&format!("{new}{leg}"), &[], &write);
            script.add(&name, Part::new(guards, [put]))?;
        }
        let ops = [
            self.put_head(id, call, generation),
            Op::delete_range(&all, &new),
            Op::delete_range(&end_of(&new), &end_of(&all)),
        ];
        let mut turn = Part::new(guards, ops);
        // Whoever removes the new legs meanwhile takes the first one with them.
        let first = call.legs.keys().next();
        let first = first.map(|leg| Guard::present(&format!("{new}{leg}")));
        turn.guards.extend(first);
        script.add_apart(&name, turn).map(|()| generation)
    }

    fn put_head(&self, id: &CallId, call: &Call, generation: Generation) -> Op {
        let key = self.store.layout.record(&call_name(id));
        let write = Write::Call(id.clone(), Some(call.record.clone()));
        self.op(&key, &generation.to_be_bytes(), &write)
    }

    fn op(&self, key: &str, preamble: &[u8], write: &Write) -> Op {
        match self.seal(write) {
            Some(sealed) => Op::put(key, &[preamble, &sealed].concat()),
            None => Op::delete(key),
        }
    }

    fn seal(&self, write: &Write) -> Option<Vec<u8>> {
        let plain = record::encode(write)?;
        Some(self.store.key.seal(&record::name(write), &plain))
    }

    /// Notes what was written only if all of it was.
    async fn play(
        &mut self,
        script: Script,
        progress: &[u8],
        lease: Option<Revision>,
    ) -> Result<(), CommitError> {
        let etcd = &self.store.etcd;
        let layout = &self.store.layout;
        let own = layout.commit(&self.node);
        let mut last = self.committed;
        let read = [Op::get_all(&layout.heads())];
        let mut written = Vec::new();
        for mut part in script.0 {
            self.last_token = rand::random();
            let value = [&self.last_token, progress].concat();
            part.guards.push(Guard::written_at(&own, last));
            part.guards.push(self.store.in_epoch());
            part.ops.push(Op::put(&own, &value));
            let outcome = etcd.transact(&part.guards, &part.ops, &read).await?;
            // The answer may be that to the second of two copies.
            let ours = outcome.entries().find(|entry| entry.value == value);
            last = match ours {
                _ if outcome.succeeded => outcome.header.revision,
                Some(entry) => entry.revision,
                None => {
                    let revisions = || outcome.entries().map(|entry| entry.revision);
                    self.awaited = revisions().max().unwrap_or(0);
                    return Err(match lease {
                        Some(lease) if revisions().all(|at| at != lease) => CommitError::NoLease,
                        _ => CommitError::Conflict,
                    });
                }
            };
            written.extend(part.names.into_iter().map(|name| (name, last)));
        }
        self.committed = last;
        self.ahead.extend(written);
        Ok(())
    }
}

impl From<CommitError> for Problem {
    fn from(failure: CommitError) -> Self {
        let cause = match &failure {
            CommitError::Conflict => Cause::Contended,
            CommitError::NoLease => Cause::Moving,
            CommitError::TooLarge(_) => Cause::TooLarge,
            CommitError::Unknown(_) => Cause::Unconfirmed,
            CommitError::Refused(_) => Cause::Store,
        };
        cause.because(failure)
    }
}
