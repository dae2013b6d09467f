//! Egress: a call's packets wait in its queue, and go into the outbox a few copies at a time.

mod queue;

use mcx_link::DropReason;
use mcx_srtp::Ssrc;

pub(super) use self::queue::Target;
use self::queue::{JobId, Queue};
pub(crate) use self::queue::{JobPool, Moment};
use super::fanout::{FanOut, ListRef, ListenerSlot, View};
use super::legs::{Leg, LegIndex, LegRef, Legs};
use super::log::CallLog;
use crate::buffer::PacketBuffer;
use crate::context::Context;
use crate::fault::Fault;
use crate::outbox::Timed;
use crate::tunnel::InnerHeaders;
use crate::{CallHandle, Channel, Outbox, prefetch_bytes};

/// The listener this far on is fetched into the cache. Each batch's system call pushes them all out.
const FETCHED_AHEAD: usize = 8;

/// What a call has yet to send.
pub(super) struct Egress {
    call: CallHandle,
    queue: Queue,
    /// Once the host has dropped copies, each fan-out starts at another listener, so that a queue
    /// which overflows does not always cost the same ones their speech.
    rotation: Option<u32>,
}

/// The way of one packet through a table of listeners or legs, which may take several turns.
#[derive(Clone, Copy)]
struct Walk {
    next: usize,
    left: usize,
    len: usize,
}

impl Walk {
    fn new(len: usize, rotation: &mut Option<u32>) -> Self {
        let next = rotation.as_mut().map_or(0, |fraction| {
            // Steps of the golden ratio spread evenly over any number of listeners.
            *fraction = fraction.wrapping_add(0x9e37_79b9);
            ((u64::from(*fraction) * len as u64) >> 32) as usize
        });
        Self {
            next,
            left: len,
            len,
        }
    }

    #[inline]
    fn advance(&mut self) {
        self.left -= 1;
        self.next = if self.next + 1 == self.len {
            0
        } else {
            self.next + 1
        };
    }
}

/// Who gets RTCP or a floor message that is not for one leg.
#[derive(Clone, Copy)]
pub(crate) struct Recipients {
    pub except: [Option<LegIndex>; 2],
    /// Those who listen by multicast get it there and not by unicast.
    pub by_multicast: bool,
    /// Limits it to the legs that may only listen, or to the others.
    pub receive_only: Option<bool>,
    /// Present for a report that one leg sent to the others.
    pub report: Option<Report>,
}

/// The origin of a report that is passed on.
#[derive(Clone, Copy)]
pub(crate) struct Report {
    pub from: LegRef,
    pub ssrc: Ssrc,
    pub is_sender_report: bool,
    /// The SSRC is another leg's in this call.
    pub clashes: bool,
}

impl Report {
    fn suits(self, listener: &Leg, view: Option<View<'_>>) -> bool {
        let is_renamed = view.is_some_and(|view| view.renumbers(self.from, self.ssrc));
        if view.is_some_and(View::is_single) {
            return is_renamed && self.is_sender_report;
        }
        // Under an SSRC that the listener uses itself, it would disturb its SRTCP context.
        is_renamed || !(self.clashes || listener.control_streams.contains(self.ssrc))
    }
}

impl Recipients {
    pub fn all_but(leg: Option<LegIndex>) -> Self {
        Self {
            except: [leg, None],
            by_multicast: true,
            receive_only: None,
            report: None,
        }
    }

    fn include(&self, legs: &Legs, fan_out: &FanOut, index: LegIndex, channel: Channel) -> bool {
        let Some(leg) = legs.get(index) else {
            return false;
        };
        let is_served_here = if self.by_multicast {
            leg.multicast
                .is_none_or(|other| legs[other].destination(channel).is_none())
        } else {
            !leg.is_multicast()
        };
        is_served_here
            && self
                .receive_only
                .is_none_or(|wanted| wanted == (leg.spec.receive_only && !leg.is_multicast()))
            && !self.except.contains(&Some(index))
            && leg.destination(channel).is_some()
            && self
                .report
                .is_none_or(|report| report.suits(leg, fan_out.view_of(legs, index)))
    }
}

impl Egress {
    pub fn new(call: CallHandle) -> Self {
        Self {
            call,
            queue: Queue::default(),
            rotation: None,
        }
    }

    pub fn note_loss(&mut self) {
        self.rotation.get_or_insert(0);
    }

    pub fn has_output(&self) -> bool {
        !self.queue.is_empty()
    }

    pub fn has_room_for_media(&self, cx: &Context) -> bool {
        self.queue.has_room_for_media(&cx.jobs)
    }

    #[inline]
    pub fn dispatch<'a>(&'a mut self, cx: &'a mut Context, log: &'a mut CallLog) -> Dispatch<'a> {
        Dispatch {
            cx,
            egress: self,
            log,
        }
    }
}

/// A call's queue, borrowed with the worker's pool of jobs and with the place where drops count.
pub(super) struct Dispatch<'a> {
    pub cx: &'a mut Context,
    egress: &'a mut Egress,
    log: &'a mut CallLog,
}

/// How far a turn got with a job.
#[derive(PartialEq, Eq)]
enum Progress {
    Done,
    /// The turn's quota is used up.
    Unfinished,
}

impl Dispatch<'_> {
    #[inline]
    pub fn try_enqueue(&mut self, target: Target, packet: &[u8]) -> Result<(), DropReason> {
        let now = self.cx.now.monotonic;
        let stale_at = now + self.cx.stale_after.saturating_sub(self.cx.waited);
        self.egress
            .queue
            .push(&mut self.cx.jobs, target, now, stale_at, packet)
    }

    /// The same for a listener behind a tunnel.
    #[inline(never)]
    pub fn try_enqueue_wrapped(
        &mut self,
        target: Target,
        headers: InnerHeaders,
        packet: &[u8],
    ) -> Result<(), DropReason> {
        let mut buffer = PacketBuffer::default();
        buffer.fill(packet);
        let len = headers.wrap(&mut buffer, packet.len())?;
        self.try_enqueue(target, &buffer[..len])
    }

    /// Queues a packet, or counts it as dropped.
    pub fn enqueue(&mut self, target: Target, packet: &[u8]) {
        if let Err(reason) = self.try_enqueue(target, packet) {
            self.log.count_drops(self.cx, reason, 1);
        }
    }

    pub fn drop_packet(&mut self, leg: &mut Leg, fault: Fault) {
        self.log.drop_packet(self.cx, Some(leg), fault);
    }

    /// Adds at most `quota` datagrams, for which `outbox` has room.
    #[inline]
    pub fn transmit(
        &mut self,
        legs: &mut Legs,
        fan_out: &mut FanOut,
        quota: usize,
        outbox: &mut Outbox,
    ) {
        let before = outbox.len();
        let mut turn = Turn {
            outbox,
            left: quota,
        };
        while turn.left > 0
            && let Some(id) = self
                .egress
                .queue
                .front(&self.cx.jobs, self.cx.now.monotonic)
        {
            if self.cx.is_fenced() {
                self.log.count_drops(self.cx, DropReason::Fenced, 1);
            } else if self.work_on(legs, fan_out, id, &mut turn) == Progress::Unfinished {
                break;
            }
            self.egress.queue.finish(&mut self.cx.jobs, id);
        }
        self.log.sent += (outbox.len() - before) as u64;
    }

    #[inline]
    fn work_on(
        &mut self,
        legs: &mut Legs,
        fan_out: &mut FanOut,
        id: JobId,
        turn: &mut Turn<'_>,
    ) -> Progress {
        let job = self.cx.jobs.get(id);
        match job.target {
            Target::Listeners { list, talker, .. } => {
                return self.send_speech(fan_out, id, list, talker, turn);
            }
            Target::Leg { leg, is_grant, .. } => {
                if is_grant {
                    turn.outbox.time(Timed::Grant, job.queued_at);
                }
                if legs.contains(leg) {
                    self.send_control(legs, fan_out, id, leg.index, turn);
                }
            }
            Target::Legs {
                channel,
                recipients,
                ..
            } => {
                let mut walk = job
                    .walk
                    .unwrap_or_else(|| Walk::new(legs.index_limit(), &mut self.egress.rotation));
                while walk.left > 0 {
                    if recipients.include(legs, fan_out, walk.next, channel) {
                        if turn.left == 0 {
                            self.cx.jobs.get(id).walk = Some(walk);
                            return Progress::Unfinished;
                        }
                        self.send_control(legs, fan_out, id, walk.next, turn);
                    }
                    walk.advance();
                }
            }
            Target::Address(destination) => {
                turn.outbox
                    .add_packet(self.egress.call, job.packet(), job.serial);
                turn.outbox.add_destination(destination);
                turn.left -= 1;
            }
        }
        Progress::Done
    }

    /// Stores the packet in the outbox once, and adds as many of its listeners as the turn allows.
    #[inline]
    fn send_speech(
        &mut self,
        fan_out: &mut FanOut,
        id: JobId,
        list: ListRef,
        talker: Option<ListenerSlot>,
        turn: &mut Turn<'_>,
    ) -> Progress {
        let job = self.cx.jobs.get(id);
        if job.walk.is_none() && self.cx.now.monotonic > job.stale_at {
            self.log.count_drops(self.cx, DropReason::Overloaded, 1);
            return Progress::Done;
        }
        let Some(listeners) = fan_out.listeners(list) else {
            return Progress::Done;
        };
        let mut walk = job.walk.unwrap_or_else(|| {
            // A walk that began in the free slots behind the last listener would favour the first.
            let len = listeners.iter().next_back().map_or(0, |(last, _)| last + 1);
            Walk::new(len, &mut self.egress.rotation)
        });
        let mut is_stored = false;
        while walk.left > 0 {
            if let Some(listener) = listeners.get_mut(walk.next)
                && Some(walk.next) != talker
            {
                if turn.left == 0 {
                    job.walk = Some(walk);
                    return Progress::Unfinished;
                }
                if !is_stored {
                    turn.outbox
                        .add_packet(self.egress.call, job.packet(), job.serial);
                    is_stored = true;
                }
                let later = std::ptr::from_ref(listener).wrapping_add(FETCHED_AHEAD);
                prefetch_bytes(later, 1);
                turn.outbox.add_destination(listener.destination);
                listener.sent += 1;
                turn.left -= 1;
            }
            walk.advance();
        }
        turn.outbox.time(Timed::Media, job.queued_at);
        Progress::Done
    }

    /// Protects a job's RTCP for one leg. The key, the index and the SSRCs that it names are those
    /// of the moment that it leaves.
    fn send_control(
        &mut self,
        legs: &mut Legs,
        fan_out: &mut FanOut,
        id: JobId,
        index: LegIndex,
        turn: &mut Turn<'_>,
    ) {
        turn.left -= 1;
        let job = self.cx.jobs.get(id);
        let (channel, report) = match job.target {
            Target::Legs {
                channel,
                recipients,
                ..
            } => (channel, recipients.report),
            Target::Leg { channel, .. } => (channel, None),
            Target::Listeners { .. } | Target::Address(_) => return,
        };
        let Some(destination) = legs[index].destination(channel) else {
            return;
        };
        let mut len = job.packet().len();
        let buf = turn.outbox.draft(job.packet());
        match (fan_out.view_of(legs, index), report) {
            (Some(view), Some(report)) => {
                len = view.rename_in_report(report.from, report.ssrc, buf, len)
            }
            (Some(view), None) if channel == Channel::Floor => {
                view.rename_in_floor_messages(&mut buf[..len], job.moment())
            }
            _ => {}
        }
        let leg = &mut legs[index];
        let key_before = leg.floor_order.key();
        match leg.protect_control(self.cx, channel, buf, len) {
            Ok(len) => {
                turn.outbox.add_draft(self.egress.call, len, None);
                turn.outbox.add_destination(destination);
                leg.sent += 1;
            }
            Err(fault) => self.drop_packet(leg, fault),
        }
        // A client that has brought a new CSK may have rebooted.
        if key_before.is_some() && key_before != leg.floor_order.key() && leg.spec.user.is_some() {
            fan_out.note_fresh_start(self.cx, legs, index);
        }
    }
}

/// A call's turn at sending.
struct Turn<'a> {
    outbox: &'a mut Outbox,
    /// How many more datagrams it may add.
    left: usize,
}
