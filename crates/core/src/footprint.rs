//! Bringing a call's state into the processor's cache before its packet is handled.
//!
//! With thousands of calls, each has left the cache by the time of its next packet. Its state is a
//! tree of some twenty allocations, and following the pointers would wait for memory at each step.
//! So each call has a *footprint*: the addresses that one of its recent packets touched. They are
//! all asked for at once, while the packet before is being decrypted.
//!
//! An address is only ever a hint. One that is out of date costs time, and nothing else.

use std::collections::VecDeque;

use crate::CallHandle;
use crate::cache::{LINE, prefetch_bytes};

const MAX_SPANS: usize = 31;
const LINES_AT_ONCE: usize = 14;
/// A footprint is taken anew after this many packets, since the talker or a key may have changed.
const USEFUL_FOR_PACKETS: u8 = 64;
/// The most packets that a driver can announce at once.
const MAX_EXPECTED: usize = 128;

/// The cache lines that a packet of speech touches in one call.
#[derive(Clone, Default)]
#[repr(C, align(64))]
pub(crate) struct Footprint {
    len: u8,
    packets_left: u8,
    spans: [Span; MAX_SPANS],
}

/// Neighbouring cache lines: the address of the first, with their number in its low bits.
#[derive(Clone, Copy, Default)]
struct Span(usize);

impl Span {
    fn new(start: usize, end: usize) -> Self {
        let first = start / LINE * LINE;
        Self(first | (end - first).div_ceil(LINE).min(LINE - 1))
    }

    fn of<T: ?Sized>(value: &T) -> Self {
        let start = std::ptr::from_ref(value).addr();
        Self::new(start, start + size_of_val(value))
    }

    fn start(self) -> usize {
        self.0 / LINE * LINE
    }

    fn lines(self) -> usize {
        self.0 % LINE
    }

    fn end(self) -> usize {
        self.start() + self.lines() * LINE
    }

    #[inline]
    fn prefetch(self) {
        let start = std::ptr::without_provenance::<u8>(self.start());
        prefetch_bytes(start, self.lines() * LINE);
    }
}

/// Asks for the memory of `value` at once.
#[inline]
pub(crate) fn prefetch<T: ?Sized>(value: &T) {
    Span::of(value).prefetch();
}

impl Footprint {
    /// Adds the memory of `value` itself, not what it points to. A full footprint takes no more.
    pub fn add<T: ?Sized>(&mut self, value: &T) {
        self.add_span(Span::of(value));
    }

    /// Adds the fields of a `#[repr(C)]` type from its start up to and including `last`.
    pub fn add_up_to<T, Field>(&mut self, value: &T, last: &Field) {
        let end = std::ptr::from_ref(last).addr() + size_of::<Field>();
        self.add_span(Span::new(std::ptr::from_ref(value).addr(), end));
    }

    fn add_span(&mut self, new: Span) {
        let len = usize::from(self.len);
        let touches = |old: &&mut Span| old.start() <= new.end() && new.start() <= old.end();
        if let Some(old) = self.spans[..len].iter_mut().rev().take(4).find(touches) {
            *old = Span::new(old.start().min(new.start()), old.end().max(new.end()));
        } else if len < MAX_SPANS {
            self.spans[len] = new;
            self.len += 1;
        }
    }
}

/// The footprints of a worker's calls, and the calls whose packets come next.
pub(crate) struct Prefetcher {
    /// By the calls' handles.
    footprints: Vec<Footprint>,
    expected: VecDeque<CallHandle>,
    /// The call whose state is being asked for.
    fetching: Option<CallHandle>,
    spans_left: usize,
}

impl Prefetcher {
    pub fn new() -> Self {
        Self {
            footprints: Vec::new(),
            expected: VecDeque::with_capacity(MAX_EXPECTED),
            fetching: None,
            spans_left: 0,
        }
    }

    pub fn add_call(&mut self, call: CallHandle) {
        let len = self.footprints.len().max(call.index() + 1);
        self.footprints.resize_with(len, Footprint::default);
        self.footprints[call.index()] = Footprint::default();
    }

    /// Replaces the list of the calls whose packets come next.
    #[inline]
    pub fn expect(&mut self, calls: impl Iterator<Item = CallHandle>) {
        self.expected.clear();
        for call in calls.take(MAX_EXPECTED) {
            if let Some(footprint) = self.footprints.get(call.index()) {
                if self.expected.back() != Some(&call) {
                    prefetch(footprint);
                }
                self.expected.push_back(call);
            }
        }
        self.fetch_next();
    }

    /// Moves on to the next expected call, and asks for the first part of its state.
    #[inline]
    pub fn fetch_next(&mut self) {
        self.fetch(MAX_SPANS * LINE);
        if let Some(call) = self.expected.pop_front()
            && self.fetching.replace(call) != Some(call)
        {
            self.spans_left = self.footprints[call.index()].len.into();
            self.fetch_more();
        }
    }

    /// Asks for a further part. A packet's way calls this before each long computation, since the
    /// processor stalls once it waits for more lines than this at a time.
    #[inline]
    pub fn fetch_more(&mut self) {
        self.fetch(LINES_AT_ONCE);
    }

    #[inline]
    fn fetch(&mut self, wanted_lines: usize) {
        let Some(call) = self.fetching else {
            return;
        };
        let mut lines = 0;
        while lines < wanted_lines && self.spans_left > 0 {
            let footprint = &self.footprints[call.index()];
            let span = footprint.spans[usize::from(footprint.len).saturating_sub(self.spans_left)];
            span.prefetch();
            lines += span.lines();
            self.spans_left -= 1;
        }
    }

    /// Counts a packet of speech. Gives the call's footprint, emptied, if it is to be taken anew.
    #[inline]
    pub fn renew(&mut self, call: CallHandle) -> Option<&mut Footprint> {
        let footprint = &mut self.footprints[call.index()];
        if footprint.packets_left > 0 {
            footprint.packets_left -= 1;
            return None;
        }
        footprint.packets_left = USEFUL_FOR_PACKETS;
        footprint.len = 0;
        Some(footprint)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[repr(align(64))]
    struct Lines([[u8; LINE]; 80]);

    #[test]
    fn a_footprint_joins_neighbours_and_stops_when_full() {
        let Lines(lines) = &Lines([[0; LINE]; 80]);
        let mut footprint = Footprint::default();
        footprint.add(&lines[0][60..]);
        footprint.add(&lines[1][0]);
        assert_eq!(footprint.len, 1);
        assert_eq!(footprint.spans[0].0, Span::of(&lines[..2]).0);

        for line in lines[3..].iter().step_by(2) {
            footprint.add(line);
        }
        assert_eq!(usize::from(footprint.len), MAX_SPANS);
    }
}
