//! A batch of packets on its way to the kernel.

use std::net::SocketAddr;
use std::ops::Range;
use std::time::Duration;

use crate::buffer::PacketBuffer;
use crate::{CallHandle, Counters, SocketId};

/// A set of a batch's destinations: bit `n` stands for the one at position `n`.
pub type Positions = u64;

const _: () = assert!(Outbox::CAPACITY <= Positions::BITS as usize);

/// What the core hands to a back end: packets, each stored once with the list of its listeners.
///
/// Nothing here moves or grows after it is made, so the kernel may point into it during a send.
pub struct Outbox {
    bytes: Box<[u8]>,
    used: usize,
    packets: Vec<Stored>,
    destinations: Vec<Destination>,
    /// Destinations that one back end has served, and that the next must pass over.
    taken: Positions,
    failed: Positions,
    timed: Vec<(Timed, Duration)>,
}

struct Stored {
    bytes: Range<usize>,
    first_destination: usize,
    call: CallHandle,
    serial: Option<u64>,
}

/// Where one copy of a packet goes.
#[derive(Clone, Copy, Debug)]
pub struct Destination {
    pub socket: SocketId,
    pub to: SocketAddr,
    /// The index of the leg on which a failure is counted.
    pub(crate) leg: u32,
}

impl Destination {
    /// A small number that no other leg of the call has at present. A back end may keep what it
    /// knows of each destination in an array by this number.
    #[inline]
    pub fn leg_index(&self) -> usize {
        self.leg as usize
    }
}

/// One packet and its listeners.
#[derive(Clone, Copy)]
pub struct OutgoingPacket<'a> {
    pub payload: &'a [u8],
    /// A packet for many listeners comes in several batches. It has this number in each, and no
    /// other packet of the worker has.
    pub serial: Option<u64>,
    destinations: &'a [Destination],
    first_position: usize,
    taken: Positions,
}

impl<'a> OutgoingPacket<'a> {
    /// The destinations that are still to be served, each with its position in the batch.
    #[inline]
    pub fn destinations(self) -> impl Iterator<Item = (usize, &'a Destination)> {
        (self.first_position..)
            .zip(self.destinations)
            .filter(move |(position, _)| self.taken >> position & 1 == 0)
    }
}

/// One copy of a packet, for a reader that has no use for the sharing.
#[derive(Clone, Copy, Debug)]
pub struct Datagram<'a> {
    /// Its position in the batch.
    pub position: usize,
    pub socket: SocketId,
    pub to: SocketAddr,
    pub payload: &'a [u8],
}

/// Which delay a packet counts towards once it has left.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Timed {
    Media,
    Grant,
}

impl Default for Outbox {
    fn default() -> Self {
        Self {
            bytes: vec![0; Self::CAPACITY * PacketBuffer::LEN].into(),
            used: 0,
            packets: Vec::with_capacity(Self::CAPACITY),
            destinations: Vec::with_capacity(Self::CAPACITY),
            taken: 0,
            failed: 0,
            timed: Vec::with_capacity(Self::CAPACITY),
        }
    }
}

impl Outbox {
    /// The most destinations in a batch. It is large enough that the system call does not count,
    /// and small enough that a packet which arrives meanwhile waits only a fraction of a millisecond.
    pub const CAPACITY: usize = 64;

    /// The number of destinations, which is the number of datagrams that will leave.
    pub fn len(&self) -> usize {
        self.destinations.len()
    }

    pub fn is_empty(&self) -> bool {
        self.destinations.is_empty()
    }

    /// The packets, in the order in which they must leave.
    #[inline]
    pub fn packets(&self) -> impl Iterator<Item = OutgoingPacket<'_>> {
        self.packets.iter().enumerate().map(|(at, stored)| {
            let next = self.packets.get(at + 1);
            let end = next.map_or(self.len(), |next| next.first_destination);
            OutgoingPacket {
                payload: &self.bytes[stored.bytes.clone()],
                serial: stored.serial,
                destinations: &self.destinations[stored.first_destination..end],
                first_position: stored.first_destination,
                taken: self.taken,
            }
        })
    }

    /// Every copy that is still to be sent, in order.
    #[inline]
    pub fn datagrams(&self) -> impl Iterator<Item = Datagram<'_>> {
        self.packets().flat_map(|packet| {
            packet
                .destinations()
                .map(move |(position, destination)| Datagram {
                    position,
                    socket: destination.socket,
                    to: destination.to,
                    payload: packet.payload,
                })
        })
    }

    /// Records that these destinations need no more sending, so that a back end which is given
    /// the batch afterwards passes over them.
    pub fn mark_taken(&mut self, positions: Positions) {
        self.taken |= positions;
    }

    /// Records that the copies for these destinations did not leave.
    pub fn mark_failed(&mut self, positions: Positions) {
        self.failed |= positions;
    }

    pub(crate) fn room(&self) -> usize {
        Self::CAPACITY - self.len()
    }

    /// Copies a packet to where the next one goes, and gives that place, in which it may be
    /// changed. There must be [room](Self::room).
    #[inline]
    pub(crate) fn draft(&mut self, packet: &[u8]) -> &mut [u8] {
        let space = &mut self.bytes[self.used..][..PacketBuffer::LEN];
        space[..packet.len()].copy_from_slice(packet);
        space
    }

    /// Makes the first `len` bytes of the draft a packet. At least one destination must follow.
    #[inline]
    pub(crate) fn add_draft(&mut self, call: CallHandle, len: usize, serial: Option<u64>) {
        let bytes = self.used..self.used + len;
        self.used = bytes.end;
        self.packets.push(Stored {
            bytes,
            first_destination: self.len(),
            call,
            serial,
        });
    }

    #[inline]
    pub(crate) fn add_packet(&mut self, call: CallHandle, packet: &[u8], serial: u64) {
        self.draft(packet);
        self.add_draft(call, packet.len(), Some(serial));
    }

    /// Adds a listener to the packet that was added last.
    #[inline]
    pub(crate) fn add_destination(&mut self, destination: Destination) {
        self.destinations.push(destination);
    }

    pub(crate) fn time(&mut self, what: Timed, since: Duration) {
        if self.timed.len() < Self::CAPACITY {
            self.timed.push((what, since));
        }
    }

    pub(crate) fn record_delays(&self, counters: &Counters, now: Duration) {
        for &(what, since) in &self.timed {
            let histogram = match what {
                Timed::Media => &counters.forwarding_delay,
                Timed::Grant => &counters.grant_delay,
            };
            histogram.record(now.saturating_sub(since));
        }
    }

    /// The copies that did not leave, each with its call.
    pub(crate) fn failures(&self) -> impl Iterator<Item = (CallHandle, Destination)> {
        let past_last = (Positions::BITS - self.failed.leading_zeros()) as usize;
        (0..past_last.min(self.len()))
            .filter(|position| self.failed >> position & 1 == 1)
            .map(|position| {
                let starts_by_then = |stored: &Stored| stored.first_destination <= position;
                let packet = &self.packets[self.packets.partition_point(starts_by_then) - 1];
                (packet.call, self.destinations[position])
            })
    }

    pub(crate) fn clear(&mut self) {
        self.used = 0;
        self.taken = 0;
        self.failed = 0;
        self.packets.clear();
        self.destinations.clear();
        self.timed.clear();
    }
}
