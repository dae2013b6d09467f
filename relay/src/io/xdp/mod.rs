//! AF_XDP: a back end that writes whole frames to a queue of the network card, and leaves every
//! datagram that it cannot serve to the socket back end that it wraps. [`receive`] is the way in.
//!
//! A flow keeps its order when it changes ways. Frames leave before the rest of their batch, so
//! once a flow has a datagram in that rest, its later ones follow it there.

mod binder;
mod checksum;
mod frame;
mod keeper;
mod parse;
mod paths;
mod pool;
mod queue;
mod ready;
mod receive;
mod resolver;
mod ring;
mod tables;

use std::io;
use std::net::SocketAddr;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::io::Errno;

use self::frame::Sums;
use self::keeper::Keeper;
use self::paths::{Exchange, Paths};
use self::queue::Queue;
use self::ready::Origin;
pub(super) use self::receive::Selection;
pub use self::receive::{Ingress, Steering};
use super::{ArrivalTime, Backend, Endpoint, Endpoints, Sink};
use crate::settings::Xdp;
use mcx_core::{Counters, Outbox, Positions, SocketId};

/// How soon frames that a busy driver has left are offered again.
const RETRY: Duration = Duration::from_micros(200);
/// How long a flow's waiting frames may hold up its datagram for the socket.
const OVERTAKE_AFTER: Duration = Duration::from_millis(2);
/// A driver that takes nothing for this long loses the queue. The speech in it is too old anyway.
const STALL: Duration = Duration::from_millis(250);

/// One worker's way out by AF_XDP.
pub struct Egress {
    queue: Option<Queue>,
    keeper: Keeper,
    paths: Paths,
    sums: Sums,
    /// By [`SocketId`].
    origins: Vec<Option<Origin>>,
    worker: usize,
    steering: Option<Arc<Steering>>,
    started: Instant,
    batch: u64,
    /// The last frame that the driver took, and since when others have waited behind it.
    stuck: Option<(u32, Instant)>,
    /// Frames that were lost and are not yet counted.
    lost: u32,
}

impl Egress {
    /// Call it from a thread that is not pinned: the thread that it starts inherits the CPUs.
    pub fn start(
        settings: &Xdp,
        worker: usize,
        steering: Option<Arc<Steering>>,
    ) -> io::Result<Self> {
        let exchange = Arc::<Exchange>::default();
        let keeper = Keeper::start(settings, worker, exchange.clone(), steering.clone());
        let keeper = keeper.map_err(|error| {
            io::Error::other(format!(
                "media.xdp: interface {:?}: {error}",
                settings.interface
            ))
        })?;
        Ok(Self {
            queue: None,
            keeper,
            paths: Paths::new(exchange),
            sums: Sums::new(),
            origins: Vec::new(),
            worker,
            steering,
            started: Instant::now(),
            batch: 0,
            stuck: None,
            lost: 0,
        })
    }

    /// The same worker's way in, if the settings ask for one.
    pub fn ingress(&self, counters: Arc<Counters>) -> io::Result<Option<Ingress>> {
        match &self.steering {
            Some(steering) if steering.receivers() > 0 => {
                let closer = self.keeper.closer();
                Ingress::new(steering.clone(), self.worker, closer, counters).map(Some)
            }
            _ => Ok(None),
        }
    }

    pub fn wrap(self, sockets: Box<dyn Backend>, counters: Arc<Counters>) -> Box<dyn Backend> {
        Box::new(XdpBackend {
            egress: self,
            sockets,
            counters,
        })
    }

    /// Takes in what the keeper has done.
    fn update(&mut self) {
        match &self.queue {
            None => self.queue = self.keeper.take_queue(),
            Some(queue) if self.keeper.is_current(queue) => {}
            Some(_) => self.lost += self.give_up(Errno::NODEV.into()),
        }
        self.paths.update(self.started.elapsed().as_secs() as u32);
    }

    /// Sends what it can of the batch, and says which datagrams those were.
    fn send(&mut self, endpoints: &Endpoints, outbox: &Outbox) -> Positions {
        self.update();
        let (mut framed, overtaken) = self.write_frames(endpoints, outbox);
        let abandoned = match overtaken {
            true => self.drain(),
            false => self.flush(),
        };
        // Those of this batch can still go by the socket.
        self.lost += abandoned - take_last(&mut framed, abandoned).count_ones();
        if self.paths.take_has_asked() {
            self.keeper.wake();
        }
        framed
    }

    /// Also says whether a datagram that is left may have frames of its flow waiting ahead of it.
    fn write_frames(&mut self, endpoints: &Endpoints, outbox: &Outbox) -> (Positions, bool) {
        let mut framed = 0;
        let mut overtaken = false;
        let Some(queue) = &mut self.queue else {
            return (framed, overtaken);
        };
        queue.reclaim();
        self.batch += 1;
        let batch = Some(self.batch);
        let paths = &mut self.paths;
        let mut has_diverted = false;
        for packet in outbox.packets() {
            let payload = self.sums.payload(packet.serial, packet.payload);
            for (position, destination) in packet.destinations() {
                let Some(origin) = &mut self.origins[destination.socket.0 as usize] else {
                    continue;
                };
                origin.check_source(endpoints);
                let flow = match origin.headers_for(destination, paths, endpoints) {
                    Ok(ready) => {
                        let must_follow =
                            has_diverted && paths.entry(ready.flow).diverted_in == batch;
                        if !must_follow && ready.push(payload, queue) {
                            framed |= 1 << position;
                            continue;
                        }
                        ready.flow
                    }
                    Err(flow) => flow,
                };
                let entry = paths.entry(flow);
                entry.diverted_in = batch;
                has_diverted = true;
                overtaken |= entry.may_have_frames && queue.waiting() > 0;
            }
        }
        (framed, overtaken)
    }

    fn has_waiting_frames(&self) -> bool {
        self.queue.as_ref().is_some_and(|queue| queue.waiting() > 0)
    }

    /// Offers the driver the waiting frames. If the queue fails, says how many went with it.
    fn flush(&mut self) -> u32 {
        let Some(queue) = &mut self.queue else {
            return 0;
        };
        let result = queue.flush();
        self.lost += queue.take_dropped();
        match (result, self.stuck) {
            (Err(error), _) => return self.give_up(error),
            _ if queue.waiting() == 0 => self.stuck = None,
            (_, Some((taken, since))) if taken == queue.taken() => {
                if since.elapsed() >= STALL {
                    return self.give_up(Errno::TIMEDOUT.into());
                }
            }
            _ => self.stuck = Some((queue.taken(), Instant::now())),
        }
        0
    }

    /// As [`flush`](Self::flush), but gives a busy driver a moment to take them all.
    fn drain(&mut self) -> u32 {
        let start = Instant::now();
        loop {
            let abandoned = self.flush();
            if !self.has_waiting_frames() || start.elapsed() >= OVERTAKE_AFTER {
                return abandoned;
            }
        }
    }

    /// Says how many frames were still waiting.
    fn give_up(&mut self, cause: io::Error) -> u32 {
        self.stuck = None;
        self.queue.take().map_or(0, |mut queue| {
            queue.reclaim();
            let waiting = queue.waiting();
            self.keeper.give_up(queue, cause);
            waiting
        })
    }
}

impl Drop for Egress {
    fn drop(&mut self) {
        self.drain();
    }
}

/// Moves up to `count` of the last positions out of `set`.
fn take_last(set: &mut Positions, count: u32) -> Positions {
    let before = *set;
    for _ in 0..count.min(before.count_ones()) {
        *set ^= 1 << set.ilog2();
    }
    before ^ *set
}

struct XdpBackend {
    egress: Egress,
    sockets: Box<dyn Backend>,
    counters: Arc<Counters>,
}

impl Backend for XdpBackend {
    fn name(&self) -> &'static str {
        self.sockets.name()
    }

    fn watch_floor_ports(&mut self, ports: BorrowedFd<'_>) -> io::Result<()> {
        self.sockets.watch_floor_ports(ports)
    }

    fn watch_lanes(&mut self, lanes: BorrowedFd<'_>) -> io::Result<()> {
        self.sockets.watch_lanes(lanes)
    }

    fn add(&mut self, id: SocketId, endpoint: &Endpoint) -> io::Result<()> {
        let socket = endpoint.socket();
        // The socket is asked, since one from before an upgrade keeps the settings of its time.
        let class = match socket.local() {
            SocketAddr::V4(_) => rustix::net::sockopt::ip_tos(socket)?,
            SocketAddr::V6(_) => rustix::net::sockopt::ipv6_tclass(socket)? as u8,
        };
        let origins = &mut self.egress.origins;
        origins.resize_with(origins.len().max(id.0 as usize + 1), || None);
        origins[id.0 as usize] = Some(Origin::new(id, socket.local(), class));
        self.sockets.add(id, endpoint)
    }

    fn remove(&mut self, id: SocketId, endpoint: &Endpoint) -> io::Result<()> {
        self.egress.origins[id.0 as usize] = None;
        self.sockets.remove(id, endpoint)
    }

    fn wait(&mut self, timeout: Duration) -> io::Result<()> {
        // A worker that does not sleep is about to send, which does the same.
        if !timeout.is_zero() {
            self.egress.update();
        }
        self.egress.lost += self.egress.flush();
        self.sockets.wait(match self.egress.has_waiting_frames() {
            true => timeout.min(RETRY),
            false => timeout,
        })
    }

    fn has_input(&self) -> bool {
        self.sockets.has_input()
    }

    fn take_input(&mut self, endpoints: &mut Endpoints, wants_media: bool) -> bool {
        self.sockets.take_input(endpoints, wants_media)
    }

    fn deliver(&mut self, sink: &mut Sink<'_>) {
        self.sockets.deliver(sink);
    }

    fn first_arrival(&self, id: SocketId) -> Option<ArrivalTime> {
        self.sockets.first_arrival(id)
    }

    fn deliver_first(&mut self, id: SocketId, sink: &mut Sink<'_>) -> bool {
        self.sockets.deliver_first(id, sink)
    }

    fn send(&mut self, endpoints: &Endpoints, outbox: &mut Outbox) -> io::Result<Positions> {
        let framed = self.egress.send(endpoints, outbox);
        // The kernel does not say which frames it dropped, so as many of the latest stand for them.
        let mut sent = framed;
        let failed = take_last(&mut sent, self.egress.lost);
        self.egress.lost -= failed.count_ones();
        outbox.mark_failed(failed);
        self.counters.sent_xdp.add(sent.count_ones().into());
        outbox.mark_taken(framed);
        if framed.count_ones() as usize == outbox.len() {
            return Ok(0);
        }
        self.sockets.send(endpoints, outbox)
    }

    fn send_finds_input(&self) -> bool {
        false
    }

    fn set_receiving(&mut self, receiving: bool) -> io::Result<()> {
        self.sockets.set_receiving(receiving)
    }
}
