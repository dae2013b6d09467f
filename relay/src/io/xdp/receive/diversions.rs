//! The calls whose datagrams may be going to their sockets, and their way back to AF_XDP.

use std::collections::VecDeque;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::maps::CallState;

/// The time that a datagram is given to get from the program into its socket.
const ON_ITS_WAY: Duration = Duration::from_micros(200);
/// The program takes any time but zero to mean that a call is diverted.
const LONG_AGO: u64 = 1;

/// The calls that are to be looked at, each in its turn. They are named by small numbers.
#[derive(Default)]
pub(super) struct Diversions {
    line: VecDeque<u32>,
    is_in_line: Vec<bool>,
}

impl Diversions {
    pub fn len(&self) -> usize {
        self.line.len()
    }

    /// Diverts a call whose sockets may hold datagrams that the program has not seen.
    pub fn begin(&mut self, call: u32, state: &CallState) {
        let len = self.is_in_line.len().max(call as usize + 1);
        self.is_in_line.resize(len, false);
        self.line.reserve(len - self.line.len());
        state.diverted_at.fetch_max(LONG_AGO, Ordering::SeqCst);
        self.note(call);
    }

    /// Notes that the program may have diverted a call.
    #[inline]
    pub fn note(&mut self, call: u32) {
        if !std::mem::replace(&mut self.is_in_line[call as usize], true) {
            self.line.push_back(call);
        }
    }

    pub fn next(&mut self) -> Option<u32> {
        let call = self.line.pop_front()?;
        self.is_in_line[call as usize] = false;
        Some(call)
    }
}

/// Ends a call's diversion, unless a frame could then overtake a datagram. `now` is by the
/// program's clock. Says whether the call is now steered.
pub(super) fn try_to_end(
    state: &CallState,
    now: Duration,
    sockets_are_empty: impl FnOnce() -> bool,
) -> bool {
    let last = state.diverted_at.load(Ordering::SeqCst);
    if last == 0 {
        return true;
    }
    // The distance, since the clock may have been set back.
    if now.abs_diff(Duration::from_nanos(last)) < ON_ITS_WAY || !sockets_are_empty() {
        return false;
    }
    // It fails if the program has passed a further datagram meanwhile.
    let diverted_at = &state.diverted_at;
    let swap = diverted_at.compare_exchange(last, 0, Ordering::SeqCst, Ordering::SeqCst);
    swap.is_ok()
}
