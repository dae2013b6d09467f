//! Hands datagrams to the engine, a call's speech and floor messages in the order of their arrival.
//!
//! The two come to different sockets, so only the kernel's time stamps tell which was first. Most
//! of the time no floor message is waiting, and speech goes straight from the back end to the
//! engine. A call that has one *catches up*: the first datagrams in its sockets are compared, and
//! the oldest is handed over, until no floor message is left. A call also catches up before one of
//! its timers runs. That costs two system calls for each datagram, but only in that call.
//!
//! Floor ports have an epoll of their own, so they are read however much speech is waiting.
//!
//! With AF_XDP, most datagrams come as frames, which are in order already. A datagram from a socket
//! then follows its call's older frames, and a call with a floor message among its frames catches up.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use mcx_core::{CallHandle, Channel, Engine, SocketId};
use rustix::buffer::spare_capacity;
use rustix::event::Timespec;
use rustix::event::epoll::{self, EventData, EventFlags};
use rustix::time::ClockId;

use super::backlog::Backlog;
use super::message::ArrivalTime;
use super::squeeze::Squeeze;
use super::xdp::Selection;
use super::{Backend, Endpoint, Endpoints, Ingress, RECEIVE_LEN, Sink, read_clock};

/// The most floor ports that are read in one turn.
const FLOOR_PORTS: usize = 1024;
/// Floor messages in one turn, shared among the ports that have any. Under a flood the rest wait,
/// and the call's speech may then overtake them.
const FLOOR_MESSAGES: usize = 512;
/// The least share of one port.
const FLOOR_MESSAGES_PER_PORT: usize = 16;
/// The most timers that run in one turn while a whole batch waits to be sent.
const TIMERS_UNDER_LOAD: usize = 8;

/// The way in: from a worker's sockets to its engine.
pub struct Intake {
    floor_ports: OwnedFd,
    ready: Vec<epoll::Event>,
    /// A floor port may have input of which the back end will not tell.
    has_leftovers: bool,
    /// The sockets of the call that is catching up.
    heads: Vec<Head>,
    buffer: Box<[u8; RECEIVE_LEN]>,
    backlog: Backlog,
    squeeze: Squeeze,
    ingress: Option<Ingress>,
    /// Frames and sockets take turns at going first, so that neither starves the other.
    frames_go_first: bool,
}

/// A socket, and the time of arrival of its first datagram that the engine has not had.
#[derive(Clone, Copy)]
struct Head {
    id: SocketId,
    is_floor: bool,
    arrived: Option<ArrivalTime>,
}

/// How far a call is to catch up.
#[derive(Clone, Copy)]
struct Goal {
    /// What came later is left, since something older may have come to a socket that looked empty.
    until: ArrivalTime,
    floor_messages: usize,
    /// Also the speech that came after the last floor message.
    all_speech: bool,
}

impl Goal {
    fn everything_until(until: ArrivalTime) -> Self {
        Self {
            until,
            floor_messages: FLOOR_MESSAGES,
            all_speech: true,
        }
    }
}

impl Intake {
    pub fn new(backend: &mut dyn Backend, ingress: Option<Ingress>) -> io::Result<Self> {
        let floor_ports = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        backend.watch_floor_ports(floor_ports.as_fd())?;
        if let Some(ingress) = &ingress {
            backend.watch_lanes(ingress.readiness())?;
        }
        Ok(Self {
            floor_ports,
            ready: Vec::with_capacity(FLOOR_PORTS),
            has_leftovers: false,
            heads: Vec::new(),
            buffer: Box::new([0; RECEIVE_LEN]),
            backlog: Backlog::default(),
            squeeze: Squeeze::default(),
            ingress,
            frames_go_first: false,
        })
    }

    pub fn add(
        &mut self,
        endpoints: &Endpoints,
        id: SocketId,
        endpoint: &Endpoint,
    ) -> io::Result<()> {
        self.squeeze.add(id);
        self.heads.reserve(endpoints.of_call(endpoint.call).len());
        if is_floor_port(endpoint) {
            let data = EventData::new_u64(id.0.into());
            epoll::add(&self.floor_ports, endpoint.socket(), data, EventFlags::IN)?;
        }
        if let Some(ingress) = &mut self.ingress
            && endpoint.receives
        {
            ingress.add(id, endpoint, endpoints.of_call(endpoint.call)[0]);
        }
        Ok(())
    }

    pub fn remove(&mut self, id: SocketId, endpoint: &Endpoint) -> io::Result<()> {
        self.squeeze.remove(id, endpoint);
        if let Some(ingress) = &mut self.ingress {
            ingress.remove(id);
        }
        if is_floor_port(endpoint) {
            epoll::delete(&self.floor_ports, endpoint.socket())?;
        }
        Ok(())
    }

    /// `monotonic` must have been read just now.
    #[inline]
    pub fn set_time(&mut self, monotonic: Duration, engine: &mut Engine) {
        self.backlog.set_time(now().0, monotonic);
        engine.shed_after(self.backlog.age_limit());
    }

    /// Speech that has waited through the pause of an upgrade is not shed for that.
    pub fn set_paused(&mut self, is_paused: bool, endpoints: &mut Endpoints) {
        if let Some(ingress) = &mut self.ingress {
            ingress.set_paused(is_paused);
        }
        if is_paused {
            self.squeeze.release(endpoints);
        } else {
            self.backlog.end_pause(now().0);
        }
    }

    /// Whether frames have come by AF_XDP that [`receive`](Self::receive) has yet to hand over.
    pub fn has_frames(&self) -> bool {
        self.ingress.as_ref().is_some_and(Ingress::has_input)
    }

    /// Notes that the worker has nothing to do for `timeout`, and says how long it may sleep.
    pub fn before_sleep(&mut self, timeout: Duration) -> Duration {
        let longest = self.ingress.as_ref().map(Ingress::longest_wait);
        let timeout = timeout.min(longest.unwrap_or(timeout));
        self.backlog.note_sleep(timeout);
        timeout
    }

    /// Counts what the XDP program has dropped.
    pub fn count_shed(&mut self, engine: &mut Engine) {
        if let Some(ingress) = &mut self.ingress {
            ingress.count_shed(engine);
        }
    }

    /// Whether [`receive`](Self::receive) has floor messages to read without waiting.
    pub fn has_input(&self) -> bool {
        self.has_leftovers
    }

    /// Hands over the floor messages that have arrived, and as much speech as the engine wants.
    pub fn receive(
        &mut self,
        backend: &mut dyn Backend,
        endpoints: &mut Endpoints,
        engine: &mut Engine,
    ) {
        if !self.backlog.is_overloaded() {
            self.squeeze.release(endpoints);
        }
        // The speech is taken first, so that any floor message which came before it is found.
        let may_have_floor_input = backend.take_input(endpoints, engine.wants_media());
        if may_have_floor_input || self.has_leftovers {
            self.read_floor_ports(backend, endpoints, engine);
        }
        if self.ingress.is_some() {
            return self.receive_with_frames(backend, endpoints, engine);
        }
        backend.deliver(&mut self.sink(endpoints, engine));
    }

    fn receive_with_frames(
        &mut self,
        backend: &mut dyn Backend,
        endpoints: &mut Endpoints,
        engine: &mut Engine,
    ) {
        self.take_frames();
        while let Some(input) = self.ingress.as_mut().and_then(Ingress::next_floor_input) {
            let goal = Goal::everything_until(input.last_arrived);
            self.catch_up(input.call, goal, backend, endpoints, engine);
        }
        self.frames_go_first = !self.frames_go_first;
        let frames_go_first = self.frames_go_first;
        let mut sink = self.sink(endpoints, engine);
        if frames_go_first {
            sink.hand_over_frames();
            backend.deliver(&mut sink);
        } else {
            backend.deliver(&mut sink);
            sink.hand_over_frames();
        }
        if let Some(ingress) = &mut self.ingress {
            ingress.refill();
            let is_overloaded = self.backlog.is_overloaded();
            ingress.review(self.backlog.now(), is_overloaded, |call| {
                (0..endpoints.of_call(call).len()).all(|at| {
                    let id = endpoints.of_call(call)[at];
                    first_arrival(id, now(), backend, endpoints).is_none()
                })
            });
        }
    }

    fn take_frames(&mut self) {
        if let Some(ingress) = &mut self.ingress {
            ingress.take_frames();
        }
    }

    fn sink<'a>(&'a mut self, endpoints: &'a mut Endpoints, engine: &'a mut Engine) -> Sink<'a> {
        Sink {
            endpoints,
            engine,
            backlog: &mut self.backlog,
            squeeze: &mut self.squeeze,
            ingress: self.ingress.as_mut(),
        }
    }

    /// Runs the timers that are due, each after all that is waiting for its call.
    pub fn run_timers(
        &mut self,
        backend: &mut dyn Backend,
        endpoints: &mut Endpoints,
        engine: &mut Engine,
    ) {
        for count in 0.. {
            // Catching up takes in speech however much is queued, which must be sent in between.
            if count >= TIMERS_UNDER_LOAD && !engine.wants_media() {
                break;
            }
            let Some(call) = engine.call_with_due_timer() else {
                break;
            };
            let goal = Goal::everything_until(now());
            self.take_frames();
            self.catch_up(call, goal, backend, endpoints, engine);
            for at in 0.. {
                let Some(session) = engine.talking_session(call, at) else {
                    break;
                };
                self.catch_up(session, goal, backend, endpoints, engine);
            }
            engine.run_next_timer();
        }
    }

    fn read_floor_ports(
        &mut self,
        backend: &mut dyn Backend,
        endpoints: &mut Endpoints,
        engine: &mut Engine,
    ) {
        let until = now();
        self.take_frames();
        self.ready.clear();
        let space = spare_capacity(&mut self.ready);
        let result = epoll::wait(&self.floor_ports, space, Some(&Timespec::default()));
        self.has_leftovers = result.is_err() || self.ready.len() >= FLOOR_PORTS;
        for at in 0..self.ready.len() {
            let epoll::Event { flags, data, .. } = self.ready[at];
            let id = SocketId(data.u64() as u32);
            if flags.contains(EventFlags::ERR) {
                endpoints.note_error(id);
            }
            let goal = Goal {
                until,
                floor_messages: (FLOOR_MESSAGES / self.ready.len()).max(FLOOR_MESSAGES_PER_PORT),
                all_speech: false,
            };
            if let Some(endpoint) = endpoints.get(id) {
                self.catch_up(endpoint.call, goal, backend, endpoints, engine);
            }
        }
    }

    fn catch_up(
        &mut self,
        call: CallHandle,
        mut goal: Goal,
        backend: &mut dyn Backend,
        endpoints: &mut Endpoints,
        engine: &mut Engine,
    ) {
        for at in 0..endpoints.of_call(call).len() {
            let id = endpoints.of_call(call)[at];
            let channel = endpoints.get(id).map(|endpoint| endpoint.channel);
            if channel != Some(Channel::Rtcp) {
                self.heads.push(Head {
                    id,
                    is_floor: channel == Some(Channel::Floor),
                    arrived: first_arrival(id, goal.until, backend, endpoints),
                });
            }
        }
        let mut sink = Sink {
            endpoints,
            engine,
            backlog: &mut self.backlog,
            squeeze: &mut self.squeeze,
            ingress: self.ingress.as_mut(),
        };
        while let Some(head) = next_head(&mut self.heads, goal) {
            goal.floor_messages -= usize::from(head.is_floor);
            if !backend.deliver_first(head.id, &mut sink)
                && let Some(endpoint) = sink.endpoints.get(head.id)
            {
                match endpoint.socket().receive(&mut self.buffer[..]) {
                    Ok(Some(datagram)) => sink.hand_over(head.id, datagram),
                    Ok(None) => {}
                    Err(_) => sink.endpoints.note_error(head.id),
                }
            }
            head.arrived = first_arrival(head.id, goal.until, backend, sink.endpoints);
        }
        if goal.all_speech
            && let Some(head) = self.heads.first()
        {
            while sink.hand_over_frame(Selection::OfCall(head.id, goal.until)) {}
        }
        let is_left = |head: &Head| head.is_floor && head.arrived.is_some();
        self.has_leftovers |= self.heads.iter().any(is_left);
        self.heads.clear();
    }
}

fn is_floor_port(endpoint: &Endpoint) -> bool {
    endpoint.receives && endpoint.channel == Channel::Floor
}

/// The time by the clock that stamps datagrams.
fn now() -> ArrivalTime {
    ArrivalTime(read_clock(ClockId::Realtime))
}

/// The socket whose datagram is to be handed over next, or `None` once the goal is reached.
fn next_head(heads: &mut [Head], goal: Goal) -> Option<&mut Head> {
    let is_due = |head: &Head| head.arrived.is_some_and(|arrived| arrived <= goal.until);
    let has_floor_message = heads.iter().any(|head| head.is_floor && is_due(head));
    if goal.floor_messages == 0 || !(has_floor_message || goal.all_speech) {
        return None;
    }
    let due = heads.iter_mut().filter(|head| is_due(head));
    due.min_by_key(|head| head.arrived)
}

/// When the first datagram arrived that is waiting for a socket, in the back end or the kernel.
fn first_arrival(
    id: SocketId,
    until: ArrivalTime,
    backend: &dyn Backend,
    endpoints: &mut Endpoints,
) -> Option<ArrivalTime> {
    /// Each ICMP error fails one receive.
    const ATTEMPTS: usize = 8;
    let mut first = backend.first_arrival(id);
    if first.is_none() {
        for _ in 0..ATTEMPTS {
            match endpoints.get(id)?.socket().peek_arrival() {
                Ok(arrived) => {
                    first = arrived;
                    break;
                }
                Err(_) => endpoints.note_error(id),
            }
        }
    }
    let arrived = first?;
    // A time in the future is from before the clock was set back, and must not be waited for.
    let is_in_future = arrived > until && arrived > now();
    Some(if is_in_future { until } else { arrived })
}
