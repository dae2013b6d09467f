//! One run: send what is due, read the sockets whose turn it is, wait.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};
use std::net::SocketAddr;
use std::num::NonZero;
use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;
use std::{hint, thread};

use anyhow::{Context, Result};
use mcx_floor::{Kind, MAX_MESSAGE_LEN, Message};
use rustix::buffer::spare_capacity;
use rustix::event::{Timespec, epoll};

use super::floor::{Action, Rhythm};
use super::hear::{self, Span};
use super::replay::{self, Replay};
use super::report::{GeneratorHealth, Packets, Report, Tally};
use super::socket::{BATCH, DATAGRAM, Inbox, Outbox, Socket};
use super::wire::Wire;
use super::{Generator, Load, MAX_TALKERS};
use crate::interrupt;

const MICROSECOND: u64 = 1_000;
const MILLISECOND: u64 = 1_000_000;
const SECOND: u64 = 1_000_000_000;

/// A socket is read when about this many packets should be waiting in it.
const READ_BATCH: f64 = 16.0;
const LONGEST_UNREAD: u64 = 50 * MILLISECOND;
const WIRE_POLL: u64 = 200 * MICROSECOND;
const FLOOR_POLL: u64 = 500 * MICROSECOND;
const FLOOR_SOCKETS_PER_POLL: usize = 16;
/// Shorter sleeps cost more than sending in batches does.
const SHORTEST_SLEEP: u64 = 50 * MICROSECOND;
/// After the last packet was sent, the rest is lost once nothing has come for this long.
const SILENCE: u64 = 250 * MILLISECOND;
const LONGEST_DRAIN: u64 = 10 * SECOND;
/// About what RTP and SRTP add to a payload.
const PACKET_OVERHEAD: usize = 40;

const CANNOT_SEND_FRAMES: &str = "cannot send frames to the relay";

/// A floor message that is sent once the speech ahead of it has left.
struct QueuedMessage {
    call: usize,
    seat: usize,
    kind: Kind,
}

/// One run of a [`Generator`], from its first packet to its report.
pub struct Run<'a> {
    generator: &'a mut Generator,
    load: &'a Load,
    times: Span,
    /// The calls take the slots of the schedule in turn.
    slot_length: f64,
    next_slot: u64,
    outboxes: Vec<Outbox>,
    floor_outbox: Vec<QueuedMessage>,
    inbox: Inbox,
    frame: [u8; DATAGRAM],
    /// It is there while the talkers talk, if the run is replayed.
    replay: Option<Replay>,
    /// When each seat is next read, its number, and the time between its readings.
    readings: BinaryHeap<Reverse<(u64, usize, u64)>>,
    floor_poll: OwnedFd,
    floor_events: Vec<epoll::Event>,
    next_floor_poll: u64,
    call_of_floor: HashMap<SocketAddr, usize>,
    last_heard: u64,
    waited: u64,
    tally: Tally,
}

impl<'a> Run<'a> {
    pub fn new(generator: &'a mut Generator, load: &'a Load) -> Result<Self> {
        rustix::thread::set_current_timer_slack(NonZero::new(MICROSECOND))?;
        let floor_poll = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        for (seat, socket) in (0..).zip(&generator.floor) {
            let seat = epoll::EventData::new_u64(seat);
            epoll::add(&floor_poll, socket, seat, epoll::EventFlags::IN)?;
        }
        let floors = generator.calls.iter().enumerate();
        let call_of_floor = floors
            .filter_map(|(number, call)| Some((call.floor.as_ref()?.relay, number)))
            .collect();
        let intervals = match generator.hears_frames() {
            true => vec![WIRE_POLL],
            false => reading_intervals(generator, load.rate),
        };

        let start = generator.clock.now() + 5 * MILLISECOND;
        let rhythm = Rhythm {
            burst: load.burst.as_nanos() as u64,
            pause: load.pause.as_nanos() as u64,
            interval: (SECOND as f64 / load.rate).ceil() as u64,
            end: start + load.duration.as_nanos() as u64,
        };
        let calls = generator.calls.len() as f64;
        let seats = intervals.len() as u64;
        for (number, call) in generator.calls.iter_mut().enumerate() {
            if let Some(floor) = &mut call.floor {
                floor.turns.begin(start, number as f64 / calls, rhythm);
            }
        }
        let first_reading = |(seat, interval): (usize, u64)| {
            Reverse((start + interval * seat as u64 / seats, seat, interval))
        };
        Ok(Self {
            times: Span {
                origin: generator.clock.origin(),
                start,
                rhythm,
            },
            generator,
            load,
            slot_length: SECOND as f64 / (load.rate * calls),
            next_slot: 0,
            outboxes: (0..MAX_TALKERS).map(|_| Outbox::new()).collect(),
            floor_outbox: Vec::new(),
            inbox: Inbox::new(),
            frame: [0; DATAGRAM],
            replay: None,
            readings: intervals
                .into_iter()
                .enumerate()
                .map(first_reading)
                .collect(),
            floor_poll,
            floor_events: Vec::with_capacity(FLOOR_SOCKETS_PER_POLL),
            next_floor_poll: start,
            call_of_floor,
            last_heard: start,
            waited: 0,
            tally: Tally::default(),
        })
    }

    pub fn complete(mut self, progress: &mut dyn FnMut(Duration, &Packets)) -> Result<Report> {
        self.prepare()?;
        let overflows_before = self.overflows()?;
        let began = self.now();
        self.talk(progress)?;
        let busy = 1.0 - self.waited as f64 / (self.now() - began).max(1) as f64;
        let length = (self.times.rhythm.end.saturating_sub(self.times.start)).max(1) as f64;
        let unsent = (1.0 - self.next_slot as f64 * self.slot_length / length).max(0.0);
        if let Some(replay) = self.replay.take() {
            replay.play_back(|seat, datagram| {
                hear::speech(self.generator, seat, datagram, self.times, &mut self.tally);
            });
        }
        if !self.generator.habits.deaf {
            self.drain()?;
        }
        for call in &mut self.generator.calls {
            call.bursts.end_run(&mut self.tally.clipping);
        }
        let overflows = self.overflows()? - overflows_before;
        let lateness = self.tally.lateness.percentiles();
        let health = GeneratorHealth::new(busy, lateness, unsent, overflows);
        Ok(self.tally.into_report(length / SECOND as f64, health))
    }

    /// Does what can be done ahead of a fast run. The generator's clock stands still meanwhile,
    /// since each frame holds the time at which it is due.
    fn prepare(&mut self) -> Result<()> {
        let began = self.now();
        let habits = self.generator.habits;
        let listeners = if habits.deaf {
            0.0
        } else {
            self.generator.listeners() as f64
        };
        let Some(wire) = &mut self.generator.wire else {
            return Ok(());
        };
        if !habits.replay && !habits.deaf {
            return Ok(());
        }
        wire.hurry();
        let rounds = self.load.rate * self.load.duration.as_secs_f64();
        let packets = rounds * (self.generator.calls.len() as f64 + listeners);
        let bytes = packets * (self.load.payload + replay::BYTES_PER_PACKET) as f64;
        if habits.replay && bytes <= replay::MAX_BYTES {
            let mut replay = Replay::default();
            let heard = (rounds.ceil() * listeners) as usize;
            replay.reserve(heard, self.load.payload + PACKET_OVERHEAD);
            while self.slot_time() < self.times.rhythm.end {
                let due = self.slot_time();
                let number = self.take_slot();
                if self.generator.calls[number].floor.is_none() {
                    let len = self.make_frame(number, 0, due)?;
                    replay.prepare(&self.frame[..len]);
                }
            }
            self.next_slot = 0;
            self.replay = Some(replay);
        }
        self.generator.clock.turn_back_to(began);
        self.times.origin = self.generator.clock.origin();
        Ok(())
    }

    fn talk(&mut self, progress: &mut dyn FnMut(Duration, &Packets)) -> Result<()> {
        let mut next_progress = self.times.start + SECOND;
        loop {
            let now = self.now();
            if interrupt::requested() {
                self.times.rhythm.end = self.times.rhythm.end.min(now);
            }
            self.send_due(now)?;
            // A stall just before the end should not count as falling behind.
            let end = self.times.rhythm.end;
            if self.slot_time() >= end || now >= end + 20 * MILLISECOND {
                return Ok(());
            }
            if now >= next_progress {
                progress(
                    Duration::from_nanos(now - self.times.start),
                    &self.tally.packets,
                );
                next_progress = now + SECOND - (now - self.times.start) % SECOND;
            }
            self.listen(now)?;
            self.wait(self.slot_time());
        }
    }

    /// Hears the packets that are still on their way, and gives the floors back.
    fn drain(&mut self) -> Result<()> {
        let began = self.now();
        let mut next_check = began;
        self.last_heard = began;
        loop {
            let now = self.now();
            self.listen(now)?;
            if now >= next_check {
                let quiet = self.release_floors(now.max(self.times.rhythm.end))?;
                let Packets {
                    expected, received, ..
                } = self.tally.packets;
                let all_read = self.next_reading() + LONGEST_UNREAD > now;
                let silent = all_read && now > self.last_heard + SILENCE;
                if quiet && (received >= expected || silent) || now > began + LONGEST_DRAIN {
                    return Ok(());
                }
                next_check = now + 5 * MILLISECOND;
            }
            self.wait(next_check);
        }
    }

    fn release_floors(&mut self, now: u64) -> Result<bool> {
        let mut quiet = true;
        for number in 0..self.generator.calls.len() {
            if let Some(floor) = &self.generator.calls[number].floor {
                quiet &= floor.turns.is_quiet();
                self.turn(number, now);
            }
        }
        self.flush_floor()?;
        Ok(quiet)
    }

    fn now(&self) -> u64 {
        self.generator.clock.now()
    }

    fn slot_time(&self) -> u64 {
        self.times.start + (self.next_slot as f64 * self.slot_length) as u64
    }

    fn next_reading(&self) -> u64 {
        self.readings.peek().map_or(u64::MAX, |next| next.0.0)
    }

    fn send_due(&mut self, now: u64) -> Result<()> {
        for _ in 0..BATCH {
            let due = self.slot_time();
            if due > now || due >= self.times.rhythm.end {
                break;
            }
            let number = self.take_slot();
            if let Some(seat) = self.turn(number, due) {
                self.speak(number, seat, due)?;
                self.tally.lateness.record(now - due);
            }
        }
        self.flush()
    }

    /// Moves on in the schedule, and returns the number of the call whose slot it was.
    fn take_slot(&mut self) -> usize {
        self.next_slot += 1;
        ((self.next_slot - 1) % self.generator.calls.len() as u64) as usize
    }

    /// Queues the next packet of the talker at `seat` in call `number`.
    fn speak(&mut self, number: usize, seat: usize, due: u64) -> Result<()> {
        let ssrc = self.generator.ssrc(number, seat);
        let call = &mut self.generator.calls[number];
        self.tally.packets.sent += 1;
        self.tally.packets.expected += call.listeners() as u64;
        if self.generator.wire.is_none() {
            self.outboxes[seat].push(call.relay, |buffer| {
                call.speak(seat, ssrc, due, self.load.payload, buffer)
            });
            return Ok(());
        }
        let frame = match &mut self.replay {
            Some(replay) if call.floor.is_none() => {
                replay.next_frame().expect("each slot has its frame")
            }
            _ => {
                let len = self.make_frame(number, seat, due)?;
                &self.frame[..len]
            }
        };
        let wire = self.generator.wire.as_mut().expect("it was there above");
        wire.push(frame).context(CANNOT_SEND_FRAMES)
    }

    /// Writes the same packet to `self.frame` with its headers, and returns the length.
    fn make_frame(&mut self, number: usize, seat: usize, due: u64) -> Result<usize> {
        let ssrc = self.generator.ssrc(number, seat);
        let checksum = self.generator.habits.udp_checksums;
        let from = self.generator.address_of(seat)?;
        let wire = self.generator.wire.as_ref().expect("frames need a wire");
        let call = &mut self.generator.calls[number];
        let frame = wire.frame(from, call.relay, checksum, &mut self.frame, |buffer| {
            call.speak(seat, ssrc, due, self.load.payload, buffer)
        })?;
        Ok(frame.len())
    }

    fn flush(&mut self) -> Result<()> {
        for (outbox, socket) in self.outboxes.iter_mut().zip(&self.generator.media) {
            (outbox.flush(socket.as_fd())).with_context(|| cannot_send(socket))?;
        }
        let wire = self.generator.wire.as_mut();
        (wire.map_or(Ok(()), Wire::flush)).context(CANNOT_SEND_FRAMES)?;
        self.flush_floor()
    }

    /// Lets a call use its slot for floor control. Returns the seat that speaks in it, if any.
    fn turn(&mut self, number: usize, now: u64) -> Option<usize> {
        let call = &mut self.generator.calls[number];
        let Some(floor) = &mut call.floor else {
            return Some(0);
        };
        let action = floor.turns.step(now, self.times.rhythm, &mut self.tally);
        let seat = floor.turns.talker;
        let kind = match action {
            Action::Wait => return None,
            Action::Speak => return Some(seat),
            Action::SpeakAndRelease => Kind::Release,
            Action::Send(kind) => kind,
        };
        if kind == Kind::Request {
            call.bursts.end_burst(now, &mut self.tally.clipping);
        }
        self.floor_outbox.push(QueuedMessage {
            call: number,
            seat,
            kind,
        });
        (action == Action::SpeakAndRelease).then_some(seat)
    }

    fn flush_floor(&mut self) -> Result<()> {
        for QueuedMessage { call, seat, kind } in self.floor_outbox.drain(..) {
            let message = Message::new(kind, self.generator.ssrc(call, seat));
            let floor = self.generator.calls[call].floor.as_mut();
            let floor = floor.expect("only calls with floor control take turns");
            let mut buffer = [0; MAX_MESSAGE_LEN];
            let len = floor.contexts[seat].protect(&message, &mut buffer)?;
            let socket = &self.generator.floor[seat];
            (socket.send_to(&buffer[..len], floor.relay)).with_context(|| cannot_send(socket))?;
        }
        Ok(())
    }

    /// Reads one seat, so that sending is not held up; or all that are overdue, so that
    /// sending cannot starve the listeners.
    fn listen(&mut self, now: u64) -> Result<()> {
        while let Some(&Reverse((due, seat, interval))) = self.readings.peek()
            && due <= now
        {
            self.readings.pop();
            let has_more = match self.generator.hears_frames() {
                true => self.read_frames(now),
                false => self.read_speech(seat, now).map(|()| false)?,
            };
            let next = now + if has_more { 1 } else { interval };
            self.readings.push(Reverse((next, seat, interval)));
            if self.next_reading() + LONGEST_UNREAD > now {
                break;
            }
        }
        if now >= self.next_floor_poll {
            self.poll_floor(now)?;
        }
        Ok(())
    }

    fn read_speech(&mut self, seat: usize, now: u64) -> Result<()> {
        let generator = &mut *self.generator;
        for _ in 0..4 {
            let datagrams = self.inbox.receive(&generator.media[seat])?;
            let count = datagrams.len();
            apply_changes(generator);
            for datagram in datagrams {
                self.last_heard = now;
                match &mut self.replay {
                    Some(replay) => replay.store(seat, &datagram),
                    None => hear::speech(generator, seat, datagram, self.times, &mut self.tally),
                }
            }
            if count < BATCH {
                break;
            }
        }
        Ok(())
    }

    /// Says whether more may be waiting. Under a backlog it reads as much as one round of
    /// sending can bring, which for a large fan-out is thousands.
    fn read_frames(&mut self, now: u64) -> bool {
        let generator = &mut *self.generator;
        let mut buffer = Wire::BUFFER;
        for _ in 0..BATCH * generator.first_guest {
            let wire = generator.wire.as_mut();
            let Some((seat, datagram)) = wire.and_then(|wire| wire.receive(&mut buffer)) else {
                return false;
            };
            self.last_heard = now;
            if let Some(replay) = &mut self.replay {
                replay.store(seat, &datagram);
                continue;
            }
            apply_changes(generator);
            hear::speech(generator, seat, datagram, self.times, &mut self.tally);
        }
        true
    }

    fn poll_floor(&mut self, now: u64) -> Result<()> {
        if self.generator.floor.is_empty() {
            self.next_floor_poll = u64::MAX;
            return Ok(());
        }
        self.floor_events.clear();
        let events = spare_capacity(&mut self.floor_events);
        let ready = epoll::wait(&self.floor_poll, events, Some(&Timespec::default()))?;
        if ready < FLOOR_SOCKETS_PER_POLL {
            self.next_floor_poll = now + FLOOR_POLL;
        }
        for event in &self.floor_events {
            let seat = event.data.u64() as usize;
            let datagrams = self.inbox.receive(&self.generator.floor[seat])?;
            apply_changes(self.generator);
            for datagram in datagrams {
                let port = datagram.source.port();
                let call = self.call_of_floor.get(&datagram.source);
                let heard = call
                    .ok_or("comes from no call's floor address")
                    .and_then(|&call| {
                        let call = &mut self.generator.calls[call];
                        hear::floor(call, seat, datagram, self.times, &mut self.tally)
                    });
                if let Err(fault) = heard {
                    self.tally.corrupt(seat, port, fault);
                }
            }
        }
        if self.generator.habits.speak_on_grant && now < self.times.rhythm.end {
            self.speak_first_frames()?;
        }
        Ok(())
    }

    fn speak_first_frames(&mut self) -> Result<()> {
        for number in 0..self.generator.calls.len() {
            if let Some(floor) = &self.generator.calls[number].floor
                && floor.turns.is_about_to_speak()
            {
                self.speak(number, floor.turns.talker, self.now())?;
                self.flush()?;
            }
        }
        Ok(())
    }

    fn wait(&mut self, deadline: u64) {
        let until = deadline.min(self.next_reading()).min(self.next_floor_poll);
        let began = self.now();
        if until <= began {
            return;
        }
        if self.load.spin {
            while self.now() < until {
                hint::spin_loop();
            }
        } else {
            thread::sleep(Duration::from_nanos((until - began).max(SHORTEST_SLEEP)));
        }
        self.waited += self.now() - began;
    }

    fn overflows(&mut self) -> Result<u64> {
        if self.generator.hears_frames()
            && let Some(wire) = &mut self.generator.wire
        {
            return Ok(wire.overflows()?);
        }
        let members = self.generator.media.iter().take(self.generator.first_guest);
        members.map(|socket| Ok(socket.overflows()?)).sum()
    }
}

fn cannot_send(socket: &Socket) -> String {
    format!("cannot send from {} to the relay", socket.address)
}

/// For each seat, the time in which a batch of packets gathers there.
fn reading_intervals(generator: &Generator, rate: f64) -> Vec<u64> {
    let mut calls_at = vec![0_u32; generator.media.len()];
    for call in &generator.calls {
        let first_listener = usize::from(call.talkers.len() == 1);
        let seats = &mut calls_at[first_listener..call.members.len()];
        seats.iter_mut().for_each(|calls| *calls += 1);
    }
    calls_at[generator.first_guest..].fill(generator.calls.len() as u32);
    let interval = |calls| (READ_BATCH * SECOND as f64 / (f64::from(calls) * rate)) as u64;
    (calls_at.into_iter())
        .map(|calls| interval(calls).clamp(1, LONGEST_UNREAD))
        .collect()
}

fn apply_changes(generator: &mut Generator) {
    for change in generator.changes.try_iter() {
        (change.apply)(&mut generator.calls[change.call]);
    }
}
