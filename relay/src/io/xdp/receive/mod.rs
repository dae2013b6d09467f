//! Receiving by AF_XDP. An XDP [program] sends the datagrams of each call down a *lane* to the
//! worker that has the call, and passes all else to the kernel, where the sockets still serve.
//!
//! A frame carries the time of its arrival, as a datagram from a socket does. So the
//! [`Intake`](crate::io::Intake) can keep the two in order, and speech is shed by the same rule.

mod assembler;
mod attacher;
mod bpf;
mod diversions;
mod inlet;
mod lanes;
mod maps;
mod program;
mod steering;
mod waiting;

use std::io;
use std::net::SocketAddr;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use mcx_core::{CallHandle, Channel, Counters, Engine, SocketId};
use mcx_link::DropReason;
use rustix::time::{ClockId, DynamicClockId, clock_gettime_dynamic};

pub(super) use self::attacher::Attacher;
use self::diversions::Diversions;
pub(super) use self::inlet::Inlet;
use self::lanes::{LaneFrame, Lanes};
use self::maps::Port;
pub use self::steering::Steering;
use self::waiting::Waiting;
use super::keeper::Closer;
use super::parse::parse;
use crate::io::message::{ArrivalTime, Received};
use crate::io::{Endpoint, read_clock};

/// How often the lanes and the diverted calls are looked at, while the worker is awake.
const REVIEW_EVERY: Duration = Duration::from_millis(2);
/// The most diverted calls that are looked at each time. Each costs a system call for a socket.
const REVIEWED_CALLS: usize = 16;

/// One worker's way in by AF_XDP.
pub struct Ingress {
    steering: Arc<Steering>,
    lanes: Lanes,
    /// By [`SocketId`].
    ports: Vec<Option<SteeredPort>>,
    /// A call has the number of its first socket.
    calls: Vec<Option<SteeredCall>>,
    waiting: Waiting<Arrival>,
    /// The calls for which a floor message is among the waiting frames.
    floor_calls: Vec<u32>,
    diversions: Diversions,
    /// How far the program's clock is ahead of the one that stamps the sockets' datagrams.
    clock_offset: Duration,
    next_review: Duration,
    shed_counted: u64,
    counters: Arc<Counters>,
}

#[derive(Clone, Copy)]
struct SteeredPort {
    local: SocketAddr,
    call: u32,
    is_floor: bool,
}

struct SteeredCall {
    handle: CallHandle,
    /// Where the program has the call's state.
    slot: u16,
    last_floor_message: Option<ArrivalTime>,
    shed_counted: u64,
}

/// A frame that has been taken from its lane.
struct Arrival {
    frame: LaneFrame,
    socket: SocketId,
    time: ArrivalTime,
}

/// A call for which floor messages have come by AF_XDP.
pub(in crate::io) struct FloorInput {
    pub call: CallHandle,
    pub last_arrived: ArrivalTime,
}

/// Which of the waiting frames are to be handed over.
#[derive(Clone, Copy)]
pub(in crate::io) enum Selection {
    Oldest,
    /// The oldest for the call that has this socket, if it had come by then.
    OfCall(SocketId, ArrivalTime),
}

impl Ingress {
    pub(super) fn new(
        steering: Arc<Steering>,
        worker: usize,
        closer: Closer,
        counters: Arc<Counters>,
    ) -> io::Result<Self> {
        let frames = steering.receivers() * steering.lane_len() as usize;
        Ok(Self {
            lanes: Lanes::new(steering.clone(), worker, closer)?,
            steering,
            ports: Vec::new(),
            calls: Vec::new(),
            // Frames that are taken out of turn leave gaps.
            waiting: Waiting::with_capacity(2 * frames),
            floor_calls: Vec::with_capacity(frames),
            diversions: Diversions::default(),
            clock_offset: Duration::ZERO,
            next_review: Duration::ZERO,
            shed_counted: 0,
            counters,
        })
    }

    /// Readable while a lane has new frames.
    pub(in crate::io) fn readiness(&self) -> BorrowedFd<'_> {
        self.lanes.readiness()
    }

    /// Steers a socket's datagrams to this worker. `first` is the first socket of its call.
    pub(in crate::io) fn add(&mut self, id: SocketId, endpoint: &Endpoint, first: SocketId) {
        let len = self.ports.len().max(id.0 as usize + 1);
        self.ports.resize(len, None);
        self.calls.resize_with(len, || None);
        self.waiting.add_call(first.0);
        let local = endpoint.socket().local();
        let maps = &self.steering.maps;
        let call = self.calls[first.0 as usize].get_or_insert_with(|| {
            let state = maps.calls.get(local.port().into());
            SteeredCall {
                handle: endpoint.call,
                slot: local.port(),
                last_floor_message: None,
                shed_counted: state.shed.load(Ordering::Relaxed),
            }
        });
        let state = maps.calls.get(call.slot.into());
        self.diversions.begin(first.0, state);
        let is_floor = endpoint.channel == Channel::Floor;
        self.ports[id.0 as usize] = Some(SteeredPort {
            local,
            call: first.0,
            is_floor,
        });
        let port = Port {
            socket: id.0,
            first_lane: self.lanes.first(),
            call: call.slot.into(),
            is_floor: is_floor.into(),
        };
        // If the kernel has no memory for the entry, the socket serves.
        let _ = maps.ports.insert(&local.into(), &port);
    }

    /// A call's sockets are removed together, and what was waiting for them is discarded.
    pub(in crate::io) fn remove(&mut self, id: SocketId) {
        let Some(port) = self.ports.get_mut(id.0 as usize).and_then(Option::take) else {
            return;
        };
        self.steering.maps.ports.remove(&port.local.into());
        self.calls[port.call as usize] = None;
        while let Some(arrival) = self.waiting.pop_first_of(port.call) {
            self.lanes.give_back(arrival.frame);
        }
    }

    /// While it is paused all datagrams go to the sockets, where another relay can read them.
    pub(in crate::io) fn set_paused(&mut self, is_paused: bool) {
        self.lanes.set_paused(is_paused);
    }

    pub(in crate::io) fn has_input(&self) -> bool {
        !self.waiting.is_empty() || self.lanes.have_new_frames()
    }

    /// The longest that the worker may sleep.
    pub(in crate::io) fn longest_wait(&self) -> Duration {
        if self.diversions.len() > 0 && self.lanes.are_open() {
            REVIEW_EVERY
        } else {
            Duration::MAX
        }
    }

    /// Takes the frames that have arrived, so that they wait in the order of their arrival.
    pub(in crate::io) fn take_frames(&mut self) {
        self.lanes.look();
        while !self.waiting.is_full()
            && let Some((stamp, frame)) = self.lanes.take()
        {
            let Some(Some(port)) = self.ports.get(stamp.socket as usize) else {
                // Its call has ended.
                self.lanes.give_back(frame);
                continue;
            };
            let time = Duration::from_nanos(stamp.arrived).saturating_sub(self.clock_offset);
            let arrival = Arrival {
                frame,
                socket: SocketId(stamp.socket),
                time: ArrivalTime(time),
            };
            if port.is_floor
                && let Some(call) = &mut self.calls[port.call as usize]
                && call.last_floor_message.replace(arrival.time).is_none()
            {
                self.floor_calls.push(port.call);
            }
            self.waiting.push(port.call, arrival);
        }
    }

    /// The sockets of the waiting frames, oldest first.
    pub(in crate::io) fn upcoming(&self) -> impl Iterator<Item = SocketId> {
        self.waiting.iter().map(|arrival| arrival.socket)
    }

    /// A call for which [`take_frames`](Self::take_frames) has found floor messages.
    pub(in crate::io) fn next_floor_input(&mut self) -> Option<FloorInput> {
        loop {
            if let Some(call) = &mut self.calls[self.floor_calls.pop()? as usize]
                && let Some(last_arrived) = call.last_floor_message.take()
            {
                return Some(FloorInput {
                    call: call.handle,
                    last_arrived,
                });
            }
        }
    }

    /// Gives `receive` one frame's datagram, or `None` if the kernel would have refused it. Says
    /// whether there was such a frame.
    #[inline]
    pub(in crate::io) fn hand_over(
        &mut self,
        selection: Selection,
        receive: impl FnOnce(SocketId, Option<Received<'_>>),
    ) -> bool {
        let call = self.select(selection);
        let Some(arrival) = call.and_then(|call| self.waiting.pop_first_of(call)) else {
            return false;
        };
        if let Some(next) = self.waiting.iter().next() {
            self.lanes.prefetch(&next.frame);
        }
        let (bytes, interface) = self.lanes.read(&arrival.frame);
        match parse(bytes) {
            None => receive(arrival.socket, None),
            Some(datagram) if self.is_bound_to(arrival.socket, datagram.to) => {
                self.counters.received_xdp.add(1);
                let received = Received {
                    from: Some(with_scope(datagram.from, interface)),
                    arrived: arrival.time,
                    payload: datagram.payload,
                };
                receive(arrival.socket, Some(received));
            }
            // Its call has ended, and another has the socket's number.
            Some(_) => {}
        }
        self.lanes.give_back(arrival.frame);
        true
    }

    /// Notes that a datagram has come through a socket, so that its call may be diverted.
    #[inline]
    pub(in crate::io) fn note_socket_input(&mut self, id: SocketId) {
        if let Some(port) = self.port(id) {
            self.diversions.note(port.call);
        }
    }

    /// Returns the frames that have been handed over to the kernel.
    #[inline]
    pub(in crate::io) fn refill(&mut self) {
        self.lanes.refill();
    }

    /// Now and then, follows changes of the queues, and ends the diversion of calls for which
    /// `sockets_are_empty`. In an overload they never are, and only AF_XDP can end the overload.
    /// Then calls return regardless, and their frames overtake what is left in the sockets.
    pub(in crate::io) fn review(
        &mut self,
        monotonic: Duration,
        is_overloaded: bool,
        mut sockets_are_empty: impl FnMut(CallHandle) -> bool,
    ) {
        if monotonic < self.next_review {
            return;
        }
        self.next_review = monotonic + REVIEW_EVERY;
        let now = self.read_program_clock();
        let were_open = self.lanes.are_open();
        self.lanes.maintain();
        if !self.lanes.are_open() {
            return;
        }
        let state_of = |call: &SteeredCall| self.steering.maps.calls.get(call.slot.into());
        if !were_open {
            for (number, call) in self.calls.iter().enumerate() {
                if let Some(call) = call {
                    self.diversions.begin(number as u32, state_of(call));
                }
            }
        }
        for _ in 0..self.diversions.len().min(REVIEWED_CALLS) {
            if let Some(number) = self.diversions.next()
                && let Some(call) = &self.calls[number as usize]
            {
                let state = state_of(call);
                if is_overloaded {
                    state.diverted_at.store(0, Ordering::SeqCst);
                } else if !diversions::try_to_end(state, now, || sockets_are_empty(call.handle)) {
                    self.diversions.note(number);
                }
            }
        }
    }

    /// Counts on their calls the datagrams that the program has dropped.
    pub(in crate::io) fn count_shed(&mut self, engine: &mut Engine) {
        let total = self.lanes.shed();
        if std::mem::replace(&mut self.shed_counted, total) == total {
            return;
        }
        for call in self.calls.iter_mut().flatten() {
            let state = self.steering.maps.calls.get(call.slot.into());
            let shed = state.shed.load(Ordering::Relaxed);
            let new = shed - std::mem::replace(&mut call.shed_counted, shed);
            if new > 0 {
                engine.count_lost(call.handle, DropReason::SocketOverflow, new);
            }
        }
    }

    #[inline]
    fn port(&self, id: SocketId) -> Option<&SteeredPort> {
        self.ports.get(id.0 as usize)?.as_ref()
    }

    #[inline]
    fn select(&self, selection: Selection) -> Option<u32> {
        match selection {
            Selection::Oldest => self.waiting.first_call(),
            Selection::OfCall(socket, until) => {
                let call = self.port(socket)?.call;
                (self.waiting.first_of(call)?.time <= until).then_some(call)
            }
        }
    }

    #[inline]
    fn is_bound_to(&self, id: SocketId, to: SocketAddr) -> bool {
        self.port(id).is_some_and(|&SteeredPort { local, .. }| {
            let takes_any = local.ip().is_unspecified() && local.is_ipv4() == to.is_ipv4();
            local.port() == to.port() && (local.ip() == to.ip() || takes_any)
        })
    }

    /// A program cannot read the wall clock, but it can read atomic time (TAI), which is ahead of
    /// that by a whole number of seconds. This also finds out that number.
    fn read_program_clock(&mut self) -> Duration {
        let before = read_clock(ClockId::Realtime);
        let now = clock_gettime_dynamic(DynamicClockId::Tai).ok();
        let now = now.and_then(|now| now.try_into().ok()).unwrap_or(before);
        let offset = Duration::from_secs(now.saturating_sub(before).as_secs());
        // Unless the thread was held up for long between the two.
        if read_clock(ClockId::Realtime).abs_diff(before) < Duration::from_secs(1) {
            self.clock_offset = offset;
        }
        now
    }
}

/// A socket reports a link-local sender with the interface that it is on.
#[inline]
fn with_scope(mut address: SocketAddr, interface: u32) -> SocketAddr {
    if let SocketAddr::V6(address) = &mut address
        && address.ip().is_unicast_link_local()
    {
        address.set_scope_id(interface);
    }
    address
}
