//! The listeners of a call, grouped by how they want a packet protected.

use mcx_link::{KeyChainId, StreamMode};
use mcx_srtp::Framing;
use slab::Slab;

use super::Formats;
use super::single::SingleListener;
use super::streams::{Stream, Streams};
use crate::Destination;
use crate::call::legs::{Leg, LegRef, MediaProtection, Scheme};
use crate::context::Serial;
use crate::footprint::prefetch;
use crate::marks::Marks;
use crate::tunnel::InnerHeaders;

/// The listeners who share a key and their payload formats. A packet is encrypted at most once for all of them.
pub(super) struct KeyGroup {
    pub serial: Serial,
    /// Its framing is only that of the first listener; each framing group has its own.
    pub protection: MediaProtection,
    pub listeners: Listeners,
    pub streams: Streams,
    pub key: GroupKey,
}

/// What the listeners of a [`KeyGroup`] have in common.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct GroupKey {
    protection: Protection,
    pub formats: Formats,
    /// A listener with a single stream is a group by itself.
    single: Option<LegRef>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
enum Protection {
    Opaque,
    Clear,
    Keyed(KeyChainId, Scheme),
}

/// Who is in a key group, and what they can be expected to know of its streams.
pub(super) struct Listeners {
    pub framings: Vec<FramingGroup>,
    /// Some are not told the rollover counter in every packet. They start at 0 and count wraps.
    pub some_guess_roc: bool,
    /// Goes up whenever one of those may have come with no knowledge of the running streams.
    pub newcomers: u32,
    pub single: Option<SingleListener>,
}

/// The listeners of a key group who also share a trailer, and so get the very same bytes.
///
/// A listener keeps its slot while others join and leave, so a fan-out that is under way neither
/// skips nor repeats anybody.
pub(super) struct FramingGroup {
    pub framing: Option<Framing>,
    /// For a listener behind a tunnel.
    pub tunnel: Option<InnerHeaders>,
    guesses_roc: bool,
    pub listeners: Slab<Listener>,
}

/// All that sending speech needs of a leg, kept together so that a fan-out reads little memory.
pub(crate) struct Listener {
    pub destination: Destination,
    pub sent: u64,
}

/// A listener's position in its framing group.
pub(crate) type ListenerSlot = usize;

/// Names a framing group, for as long as its key group lasts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct ListRef {
    pub(super) key_group: usize,
    pub(super) serial: Serial,
    pub(super) framing_group: usize,
}

/// Names a listener.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct ListenerRef {
    pub list: ListRef,
    pub(super) slot: ListenerSlot,
}

impl GroupKey {
    pub fn of(leg: &Leg) -> Self {
        let protection = match &leg.keys.send {
            MediaProtection::Opaque => Protection::Opaque,
            MediaProtection::Clear => Protection::Clear,
            MediaProtection::Keyed(keyed) => {
                Protection::Keyed(keyed.chain.id.clone(), keyed.scheme)
            }
        };
        // Under a group's keys each talker has a key of its own, so there can be no one stream.
        let can_be_single = !matches!(
            protection,
            Protection::Opaque | Protection::Keyed(_, Scheme::PerTalker)
        );
        let is_single = can_be_single && leg.spec.stream == StreamMode::Single;
        Self {
            protection,
            formats: leg.keys.formats,
            single: is_single.then(|| leg.reference()),
        }
    }
}

impl KeyGroup {
    /// An empty group for listeners like `leg`.
    pub fn new(serial: Serial, leg: &Leg) -> Self {
        let key = GroupKey::of(leg);
        Self {
            serial,
            protection: leg.keys.send.clone(),
            listeners: Listeners {
                framings: Vec::new(),
                some_guess_roc: false,
                newcomers: 0,
                single: key
                    .single
                    .map(|_| SingleListener::new(leg.index, leg.keys.leg)),
            },
            streams: Streams::default(),
            key,
        }
    }

    /// Asks the processor for what the group points to.
    #[inline]
    pub fn prefetch_state(&self) {
        prefetch(&self.listeners.framings[..]);
        if let Some(keyed) = self.protection.keyed() {
            prefetch(&*keyed.chain);
        }
        if let Some(stream) = self.streams.only() {
            prefetch(stream);
        }
    }

    /// Asks for what that in turn points to, once it has come.
    #[inline]
    pub fn prefetch_records(&self, marks: &Marks) {
        if let Some(keyed) = self.protection.keyed() {
            prefetch(&*keyed.chain.keys());
        }
        if let Some(nonces) = self.streams.only().and_then(Stream::nonces) {
            prefetch(marks.memory_of(nonces));
        }
        if let Some(note) = (self.listeners.single.as_ref()).and_then(SingleListener::position_note)
        {
            prefetch(marks.memory_of(note));
        }
    }

    /// Whether `leg` belongs in the framing group at `at`.
    pub fn suits(&self, at: usize, leg: &Leg) -> bool {
        self.key == GroupKey::of(leg) && self.listeners.framings[at].suits(leg)
    }
}

impl Listeners {
    /// Adds a listener, and gives the position of its framing group and its slot there.
    pub fn add(&mut self, leg: &Leg, destination: Destination) -> (usize, ListenerSlot) {
        let at = self
            .framings
            .iter()
            .position(|group| group.suits(leg))
            .unwrap_or_else(|| {
                let guesses_roc = leg
                    .keys
                    .send
                    .keyed()
                    .is_some_and(|keyed| !keyed.always_carries_roc);
                self.framings.push(FramingGroup {
                    framing: framing_of(leg),
                    tunnel: leg.inner_headers(leg.spec.rtp),
                    guesses_roc,
                    listeners: Slab::new(),
                });
                self.framings.len() - 1
            });
        self.note_newcomer(at);
        self.some_guess_roc |= self.framings[at].guesses_roc;
        (
            at,
            self.framings[at].listeners.insert(Listener {
                destination,
                sent: 0,
            }),
        )
    }

    pub fn remove(&mut self, at: usize, slot: ListenerSlot) -> Listener {
        let listener = self.framings[at].listeners.remove(slot);
        self.some_guess_roc = self
            .framings
            .iter()
            .any(|group| group.guesses_roc && !group.listeners.is_empty());
        listener
    }

    /// Notes that a listener of the framing group at `at` may know nothing of the running streams.
    pub fn note_newcomer(&mut self, at: usize) {
        self.newcomers = self
            .newcomers
            .wrapping_add(self.framings[at].guesses_roc.into());
    }

    pub fn len(&self) -> usize {
        self.framings
            .iter()
            .map(|group| group.listeners.len())
            .sum()
    }
}

impl FramingGroup {
    fn suits(&self, leg: &Leg) -> bool {
        self.framing == framing_of(leg) && self.tunnel == leg.inner_headers(leg.spec.rtp)
    }
}

fn framing_of(leg: &Leg) -> Option<Framing> {
    leg.keys.send.keyed().map(|keyed| keyed.framing)
}
