//! A worker's lanes, one from each queue of the card, and how much the program may send down them.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use rustix::event::epoll::{self, EventData, EventFlags};

use super::inlet::{Frame, Inlet};
use super::maps::{LaneState, Stamp};
use super::steering::Steering;
use crate::io::xdp::keeper::Closer;

/// A driver shows the frames of a batch in the ring only at its end. Batches have at most 64.
const UNSEEN: u32 = 128;
/// Speech leaves this many of a lane's frames to floor messages.
const KEPT_FOR_FLOOR: u32 = 128;
/// The longest wait for frames that the program has counted. It is reached only if the kernel has
/// dropped one on the way.
const SETTLE_TIMEOUT: Duration = Duration::from_millis(100);

/// The worker's ends of its lanes.
pub(super) struct Lanes {
    steering: Arc<Steering>,
    /// The program's number for the first of them.
    first: usize,
    lanes: Vec<Option<Lane>>,
    /// An epoll of their sockets.
    sockets: OwnedFd,
    closer: Closer,
    is_paused: bool,
}

struct Lane {
    inlet: Inlet,
    /// The program's count of the lane's frames, less those that have shown up in this inlet.
    steered_before: u32,
    is_stopped: bool,
}

/// A frame, and which of the worker's lanes it came down.
pub(super) struct LaneFrame {
    lane: usize,
    frame: Frame,
}

impl Lanes {
    pub fn new(steering: Arc<Steering>, worker: usize, closer: Closer) -> io::Result<Self> {
        Ok(Self {
            first: steering.lane(worker, 0),
            lanes: (0..steering.receivers()).map(|_| None).collect(),
            sockets: epoll::create(epoll::CreateFlags::CLOEXEC)?,
            steering,
            closer,
            is_paused: false,
        })
    }

    /// Readable while a lane has new frames.
    pub fn readiness(&self) -> BorrowedFd<'_> {
        self.sockets.as_fd()
    }

    pub fn first(&self) -> u32 {
        self.first as u32
    }

    /// Whether the program may send frames down any lane.
    pub fn are_open(&self) -> bool {
        self.lanes.iter().flatten().any(|lane| !lane.is_stopped)
    }

    pub fn have_new_frames(&self) -> bool {
        let mut lanes = self.lanes.iter().flatten();
        lanes.any(|lane| lane.inlet.has_new_frames())
    }

    /// How many datagrams the program has ever dropped for want of room in them.
    pub fn shed(&self) -> u64 {
        let shed = |lane| self.state(lane).shed.load(Ordering::Acquire);
        (0..self.lanes.len()).map(shed).sum()
    }

    /// Makes the frames that have arrived by now available to [`take`](Self::take).
    #[inline]
    pub fn look(&mut self) {
        for lane in self.lanes.iter_mut().flatten() {
            lane.inlet.look();
        }
    }

    /// The oldest frame in any lane.
    #[inline]
    pub fn take(&mut self) -> Option<(Stamp, LaneFrame)> {
        let heads = self.lanes.iter_mut().enumerate().filter_map(|(at, lane)| {
            let inlet = &mut lane.as_mut()?.inlet;
            Some((inlet.peek()?, at, inlet))
        });
        let (stamp, lane, inlet) = heads.min_by_key(|(stamp, ..)| stamp.arrived)?;
        let frame = inlet.take()?;
        Some((stamp, LaneFrame { lane, frame }))
    }

    #[inline]
    pub fn prefetch(&self, frame: &LaneFrame) {
        if let Some(lane) = &self.lanes[frame.lane] {
            lane.inlet.prefetch(&frame.frame);
        }
    }

    /// The frame's bytes, and the index of the interface that received it.
    #[inline]
    pub fn read<'a>(&'a self, frame: &'a LaneFrame) -> (&'a [u8], u32) {
        let lane = self.lanes[frame.lane].as_ref();
        let inlet = &lane.expect("a lane outlasts its frames").inlet;
        (inlet.bytes(&frame.frame), inlet.interface)
    }

    #[inline]
    pub fn give_back(&mut self, frame: LaneFrame) {
        if let Some(lane) = &mut self.lanes[frame.lane] {
            lane.inlet.give_back(frame.frame);
        }
    }

    /// Returns spent frames to the kernel, and tells the program of the room that this makes.
    #[inline]
    pub fn refill(&mut self) {
        for at in 0..self.lanes.len() {
            let lane = self.lanes[at].as_mut();
            if lane.is_some_and(|lane| lane.inlet.refill()) {
                self.publish_room(at);
            }
        }
    }

    /// Once a pause has begun, all frames that will ever come are in the rings.
    pub fn set_paused(&mut self, is_paused: bool) {
        self.is_paused = is_paused;
        if is_paused {
            (0..self.lanes.len()).for_each(|at| self.stop(at));
        }
    }

    /// Lets go of queues that have been given up, and starts on those that have been bound.
    pub fn maintain(&mut self) {
        for at in 0..self.lanes.len() {
            match &mut self.lanes[at] {
                None => self.open(at),
                Some(lane) if lane.inlet.is_closed() => self.close(at),
                Some(lane) => {
                    lane.is_stopped = self.is_paused;
                    self.publish_room(at);
                }
            }
        }
    }

    fn state(&self, at: usize) -> &LaneState {
        self.steering.maps.lanes.get(self.first + at)
    }

    fn open(&mut self, at: usize) {
        let number = self.first + at;
        let Some(inlet) = self.steering.new_inlets[number].pop() else {
            return;
        };
        let connect = || {
            epoll::add(&self.sockets, &inlet, EventData::new_u64(0), EventFlags::IN)?;
            let sockets = &self.steering.maps.lane_sockets;
            sockets.insert(&(number as u32), &inlet.as_fd().as_raw_fd())
        };
        if let Err(error) = connect() {
            tracing::warn!(%error, "cannot receive by AF_XDP from a queue; receiving by socket");
            return self.closer.close(inlet);
        }
        tracing::info!(lane = number, "receiving by AF_XDP");
        let state = self.state(at);
        state.interface.store(inlet.interface, Ordering::Relaxed);
        self.lanes[at] = Some(Lane {
            inlet,
            steered_before: state.steered.load(Ordering::Relaxed) as u32,
            is_stopped: self.is_paused,
        });
        self.publish_room(at);
    }

    fn close(&mut self, at: usize) {
        self.stop(at);
        if let Some(lane) = self.lanes[at].take_if(|lane| lane.inlet.is_drained()) {
            // Closing the socket does the same, but later.
            let _ = epoll::delete(&self.sockets, &lane.inlet);
            self.closer.close(lane.inlet);
        }
    }

    /// Makes the program divert all that comes, and waits for what it has sent already.
    fn stop(&mut self, at: usize) {
        let state = self.steering.maps.lanes.get(self.first + at);
        let Some(lane) = self.lanes[at].as_mut().filter(|lane| !lane.is_stopped) else {
            return;
        };
        lane.is_stopped = true;
        state.is_shedding.store(0, Ordering::SeqCst);
        state.media_limit.store(0, Ordering::SeqCst);
        state.floor_limit.store(0, Ordering::SeqCst);
        let start = Instant::now();
        loop {
            let steered = state.steered.load(Ordering::SeqCst) as u32;
            let before = steered.wrapping_sub(lane.inlet.arrived());
            if before == lane.steered_before || start.elapsed() >= SETTLE_TIMEOUT {
                lane.steered_before = before;
                return;
            }
            std::thread::yield_now();
        }
    }

    fn publish_room(&self, at: usize) {
        let Some(lane) = self.lanes[at].as_ref().filter(|lane| !lane.is_stopped) else {
            return;
        };
        let state = self.state(at);
        // In this order, a frame that comes in between counts twice rather than not at all.
        let steered = state.steered.load(Ordering::Acquire);
        let room = lane.inlet.room();
        let limit = |kept: u32| steered + u64::from(room.saturating_sub(kept));
        let media_limit = limit(UNSEEN + KEPT_FOR_FLOOR);
        state.media_limit.store(media_limit, Ordering::Release);
        state.floor_limit.store(limit(UNSEEN), Ordering::Release);
        // A lane that fills while its worker is held up overflows into the sockets, and nothing is
        // lost. One that fills while the worker runs is overloaded, and the sockets would cost more.
        let is_shedding = room < self.steering.lane_len() / 2;
        let flag = u32::from(is_shedding);
        state.is_shedding.store(flag, Ordering::Relaxed);
    }
}
