//! Many clients on one thread: talkers on a fixed schedule, and listeners who check everything.
//!
//! Legs of one call need distinct addresses, but calls can share them. So the generator has a row
//! of *seats*, each with its sockets, and member `n` of every call sits at seat `n`.

mod bursts;
mod call;
mod floor;
mod frame;
mod hear;
mod reach;
mod replay;
mod report;
mod run;
mod socket;
mod transmitter;
mod wire;

use std::net::{IpAddr, SocketAddr};
use std::sync::mpsc;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, ensure};
use foldhash::HashMap;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

pub use self::call::{Call, Member};
pub use self::frame::Hop;
pub(crate) use self::report::Times;
pub use self::report::{Clipping, FloorCounts, GeneratorHealth, Packets, Percentiles, Report};
use self::socket::Socket;
pub use self::transmitter::Transmitter;
pub use self::wire::Segment;
use self::wire::Wire;
pub use crate::protection::MediaKey;
use crate::speech;

/// How many members of a call take turns at talking.
pub(crate) const MAX_TALKERS: usize = 4;

/// What the talkers do in one run.
#[derive(Clone, Copy, Debug)]
pub struct Load {
    /// Packets a second from each call's talker. Speech has 50.
    pub rate: f64,
    pub duration: Duration,
    /// Bytes after the RTP header, 20 to 1,400.
    pub payload: usize,
    /// Under floor control, how long a talker talks.
    pub burst: Duration,
    /// Under floor control, the time from Floor Idle to the next press.
    pub pause: Duration,
    /// Never sleeps, which keeps the schedule more exactly but needs a core of its own.
    pub spin: bool,
}

impl Default for Load {
    fn default() -> Self {
        Self {
            rate: 50.0,
            duration: Duration::from_secs(10),
            payload: speech::USUAL_PAYLOAD,
            burst: Duration::from_secs(5),
            pause: Duration::from_millis(200),
            spin: false,
        }
    }
}

/// Ways in which a benchmark's clients differ from the usual ones.
#[derive(Clone, Copy, Debug, Default)]
pub struct Habits {
    /// Frames of calls without floor control are made before a run, and all are checked after it.
    /// Progress then shows nothing heard, and frames that were never sent count as clipped.
    pub replay: bool,
    /// Frames have a UDP checksum. Without one the relay's kernel checks none, as behind a network
    /// card that does that work.
    pub udp_checksums: bool,
    /// A talker sends its first frame as soon as it has the floor, and not in its next slot.
    pub speak_on_grant: bool,
    /// Speech is sent as frames, but heard through a UDP socket for each seat.
    pub hear_by_sockets: bool,
    /// The listeners are out of the generator's reach, so it only sends.
    pub deaf: bool,
}

/// The simulated clients of any number of calls.
pub struct Generator {
    pub habits: Habits,
    ip: IpAddr,
    /// Speech is sent through this if it is there. `media` stays empty if it is heard there too.
    wire: Option<Wire>,
    media: Vec<Socket>,
    floor: Vec<Socket>,
    calls: Vec<Call>,
    /// The numbers of the calls whose speech comes from each of the relay's ports.
    calls_by_port: HashMap<u16, Vec<usize>>,
    /// Seats from here on are for guests, who come and go and are not counted in the loss.
    first_guest: usize,
    first_ssrc: u32,
    clock: Clock,
    changes: mpsc::Receiver<Change>,
    remote: mpsc::Sender<Change>,
}

impl Generator {
    /// A generator whose clients are at `ip`.
    pub fn new(ip: IpAddr) -> Self {
        let (remote, changes) = mpsc::channel();
        Self {
            habits: Habits::default(),
            ip,
            wire: None,
            media: Vec::new(),
            floor: Vec::new(),
            calls: Vec::new(),
            calls_by_port: HashMap::default(),
            first_guest: 0,
            first_ssrc: rand::random_range(1..1 << 31),
            clock: Clock::new(),
            changes,
            remote,
        }
    }

    /// The same, but for speech, which is sent and heard as frames on `segment`.
    pub fn with_frames(ip: IpAddr, segment: &Segment) -> Result<Self> {
        let cannot = || format!("cannot open a packet socket on {}", segment.interface);
        Ok(Self {
            wire: Some(Wire::open(segment).with_context(cannot)?),
            ..Self::new(ip)
        })
    }

    /// The addresses at which the first `count` seats send and hear speech.
    pub fn seats(&mut self, count: usize) -> Result<Vec<SocketAddr>> {
        if !self.hears_frames() {
            return open(&mut self.media, self.ip, count);
        }
        (0..count).map(|seat| self.address_of(seat)).collect()
    }

    fn address_of(&self, seat: usize) -> Result<SocketAddr> {
        match &self.wire {
            Some(wire) if self.hears_frames() => Ok(wire.seat(seat)?.into()),
            _ => Ok(self.media[seat].address),
        }
    }

    fn hears_frames(&self) -> bool {
        self.wire.is_some() && !self.habits.hear_by_sockets
    }

    pub(crate) fn floor_seats(&mut self, count: usize) -> Result<Vec<SocketAddr>> {
        open(&mut self.floor, self.ip, count)
    }

    /// Seats behind those of the largest call so far.
    pub(crate) fn guest_seats(&mut self, count: usize) -> Result<Vec<SocketAddr>> {
        let first = self.first_guest;
        Ok(self.seats(first + count)?.split_off(first))
    }

    /// Adds a call that the relay already has, with its members at [`seats`](Self::seats).
    pub fn add(&mut self, call: Call) {
        self.first_guest = self.first_guest.max(call.members.len());
        let number = self.calls.len();
        for listener in &call.members {
            let calls = self
                .calls_by_port
                .entry(listener.member.relay_port)
                .or_default();
            if calls.last() != Some(&number) {
                calls.push(number);
            }
        }
        self.calls.push(call);
    }

    /// The SSRC with which the talker at `seat` sends in call number `call`.
    fn ssrc(&self, call: usize, seat: usize) -> u32 {
        self.first_ssrc + (call * MAX_TALKERS + seat) as u32
    }

    /// How many copies the relay sends when each call's talker sends one packet.
    pub fn listeners(&self) -> usize {
        self.calls.iter().map(Call::listeners).sum()
    }

    /// Runs the calls for the load's duration, or until Ctrl-C, and waits for the last packets.
    /// `progress` gets the time so far and the counts once a second.
    pub fn run(
        &mut self,
        load: &Load,
        progress: &mut dyn FnMut(Duration, &Packets),
    ) -> Result<Report> {
        ensure!(!self.calls.is_empty(), "there is no call to run");
        ensure!(load.rate > 0.0, "the rate must be above 0");
        let payloads = speech::MIN_PAYLOAD..=speech::MAX_PAYLOAD;
        ensure!(
            payloads.contains(&load.payload),
            "the payload must be 20 to 1,400 bytes"
        );
        ensure!(
            !self.hears_frames() || self.habits.deaf || load.payload <= Wire::MAX_PAYLOAD,
            "in frames, the payload must be at most {} bytes",
            Wire::MAX_PAYLOAD
        );
        let listens = self.hears_frames();
        self.wire.iter_mut().try_for_each(|w| w.listen(listens))?;
        let report = run::Run::new(self, load).and_then(|run| run.complete(progress));
        self.wire.iter_mut().try_for_each(|w| w.listen(false))?;
        report
    }

    pub(crate) fn remote(&self) -> Remote {
        Remote {
            changes: self.remote.clone(),
            clock: self.clock,
        }
    }
}

fn open(sockets: &mut Vec<Socket>, ip: IpAddr, count: usize) -> Result<Vec<SocketAddr>> {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let current = maximum;
    // Should this fail, binding says so if it matters.
    let _ = setrlimit(Resource::Nofile, Rlimit { current, maximum });
    while sockets.len() < count {
        let number = sockets.len() + 1;
        sockets.push(
            Socket::bind(ip).with_context(|| {
                format!("cannot open client socket {number} of {count} on {ip}")
            })?,
        );
    }
    Ok(sockets[..count]
        .iter()
        .map(|socket| socket.address)
        .collect())
}

/// Something to do to one call, on the generator's thread.
struct Change {
    call: usize,
    apply: Box<dyn FnOnce(&mut Call) + Send>,
}

/// Changes calls from other threads while the generator runs.
pub(crate) struct Remote {
    changes: mpsc::Sender<Change>,
    clock: Clock,
}

impl Remote {
    /// The change is made before any packet that arrives after this call is looked at.
    pub fn change(&self, call: usize, change: impl FnOnce(&mut Call) + Send + 'static) {
        let apply = Box::new(change);
        // Without a generator there is nothing left to change.
        let _ = self.changes.send(Change { call, apply });
    }

    pub fn now(&self) -> u64 {
        self.clock.now()
    }
}

/// Nanoseconds since the generator was made.
#[derive(Clone, Copy)]
struct Clock(Instant);

impl Clock {
    fn new() -> Self {
        Self(Instant::now())
    }

    fn now(self) -> u64 {
        self.0.elapsed().as_nanos() as u64
    }

    /// Takes back the time since `then`.
    fn turn_back_to(&mut self, then: u64) {
        self.0 += Duration::from_nanos(self.now().saturating_sub(then));
    }

    /// This clock's zero on the wall clock, by which the kernel stamps packets.
    fn origin(self) -> u64 {
        // Being descheduled between the two readings makes the result too small, never too large.
        let reading = |_| {
            let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
            (wall.as_nanos() as u64).saturating_sub(self.now())
        };
        (0..4).map(reading).max().unwrap_or_default()
    }
}
