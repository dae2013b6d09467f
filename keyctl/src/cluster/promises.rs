//! The promises that this node has given to leave other nodes' calls alone.
//!
//! Another node may be serving on such a promise although its lease has ended. Until the promise
//! runs out, this node neither takes that node's calls nor takes a key to be revoked there.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use super::QuorumReply;
use crate::model::NodeName;

/// How much longer than a lease a promise lasts in a long outage. It outlasts a sidecar's restart.
pub const EXTENSION: Duration = Duration::from_secs(8);

/// Until when each of the other nodes may be serving on this one's word.
#[derive(Default)]
pub struct Promises(Mutex<Given>);

#[derive(Default)]
struct Given {
    until: HashMap<NodeName, Instant>,
    /// The end of the latest promise that was extended.
    extended_until: Option<Instant>,
    /// A sidecar that starts after this one would know to keep extended promises.
    may_extend: bool,
}

impl Promises {
    fn given(&self) -> MutexGuard<'_, Given> {
        self.0.lock().expect("no holder of this lock panics")
    }

    /// Promises to leave the calls of `other` alone for `length`.
    pub fn give(&self, other: &str, length: Duration) {
        self.given().add(other, Instant::now() + length);
    }

    /// Gives a promise if `agrees` says so, and extends it if that is wanted and allowed. `agrees`
    /// is told whether an earlier promise still runs, and no takeover can come in between.
    pub fn give_if(
        &self,
        other: &str,
        length: Duration,
        extend: bool,
        agrees: impl FnOnce(bool) -> bool,
    ) -> QuorumReply {
        let mut given = self.given();
        let until = Instant::now() + length;
        if !agrees(given.covers(other)) {
            QuorumReply::Stop
        } else if extend && given.may_extend {
            given.add(other, until + EXTENSION);
            given.extended_until = given.extended_until.max(Some(until + EXTENSION));
            QuorumReply::GoOnExtended
        } else {
            given.add(other, until);
            QuorumReply::GoOn
        }
    }

    pub fn allow_extensions(&self, allowed: bool) {
        self.given().may_extend = allowed;
    }

    pub fn is_any_extended(&self) -> bool {
        self.given().extended_until > Some(Instant::now())
    }

    /// Whether a promise to `other` still runs.
    pub fn covers(&self, other: &str) -> bool {
        self.given().covers(other)
    }
}

impl Given {
    fn covers(&self, other: &str) -> bool {
        self.until.get(other).copied() > Some(Instant::now())
    }

    fn add(&mut self, other: &str, until: Instant) {
        let known = self.until.entry(other.into()).or_insert(until);
        *known = until.max(*known);
    }
}
