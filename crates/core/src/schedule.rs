//! Which call is served next: for sending, and for its timers.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::time::Duration;

use crate::CallHandle;

/// Timers are rounded up to this, so that many calls share one wake-up.
const TIMER_STEP_MS: u64 = 5;

/// A timer that is brought forward leaves its old entry in the heap, for at most this long.
const LONGEST_TIMER: Duration = Duration::from_secs(60);

/// The calls that have something to send.
#[derive(Default)]
pub(crate) struct SendTurns {
    /// Calls that have not had a turn yet. They go first, so a small call never waits for a
    /// large one's fan-out.
    pub fresh: VecDeque<CallHandle>,
    /// Calls that one turn did not empty.
    pub backlogged: VecDeque<CallHandle>,
}

impl SendTurns {
    pub fn is_empty(&self) -> bool {
        self.fresh.is_empty() && self.backlogged.is_empty()
    }

    /// Makes room for so many calls now, so that no packet has to.
    pub fn reserve(&mut self, calls: usize) {
        self.fresh.reserve(calls);
        self.backlogged.reserve(calls);
    }

    pub fn remove(&mut self, call: CallHandle) {
        self.fresh.retain(|&other| other != call);
        self.backlogged.retain(|&other| other != call);
    }
}

/// When calls want their timers run. A call may have stale entries; it knows which one counts.
pub(crate) struct Timers(BinaryHeap<Reverse<(Duration, CallHandle)>>);

impl Timers {
    pub fn new() -> Self {
        Self(BinaryHeap::with_capacity(4096))
    }

    pub fn next(&self) -> Option<Duration> {
        self.0.peek().map(|Reverse((at, _))| *at)
    }

    /// The time and the call of the earliest entry, if that is due.
    pub fn due(&self, now: Duration) -> Option<(Duration, CallHandle)> {
        let &Reverse((at, call)) = self.0.peek()?;
        (at <= now).then_some((at, call))
    }

    /// Takes out an entry that is due, and gives its time and its call.
    pub fn pop_due(&mut self, now: Duration) -> Option<(Duration, CallHandle)> {
        self.due(now)?;
        self.0.pop().map(|Reverse(entry)| entry)
    }

    /// Sees to it that `call` is woken by `due`. `armed` is the call's entry that counts.
    pub fn arm(
        &mut self,
        call: CallHandle,
        armed: &mut Option<Duration>,
        due: Duration,
        now: Duration,
    ) {
        let due_ms = due.min(now + LONGEST_TIMER).as_millis() as u64;
        let at = Duration::from_millis((due_ms + 1).next_multiple_of(TIMER_STEP_MS));
        if armed.is_none_or(|armed| at < armed) {
            *armed = Some(at);
            self.0.push(Reverse((at, call)));
        }
    }
}
