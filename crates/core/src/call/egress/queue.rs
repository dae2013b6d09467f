//! Packets that wait to be fanned out: a pool for the worker, and two lists for each call.

use std::time::Duration;

use mcx_link::DropReason;

use super::{Recipients, Walk};
use crate::buffer::PacketBuffer;
use crate::call::fanout::{ListRef, ListenerSlot};
use crate::call::legs::LegRef;
use crate::{Channel, Destination};

const POOL_JOBS: usize = 16_384;
/// Media leaves these to floor messages and RTCP.
const KEPT_FOR_CONTROL: usize = 4096;
/// The most media packets, and the most others, that wait in one call.
const CALL_JOBS: usize = 4096;
/// Once half the pool is in use, a call may queue only this much media, so that a few calls
/// with long queues cannot shut out the rest.
const CALL_JOBS_WHEN_SCARCE: usize = 16;
/// The same for other packets, and at any time for RTCP to all legs.
const CONTROL_JOBS_WHEN_SCARCE: usize = 256;
/// Control packets keep their place among media, unless that has been waiting this long.
const OVERTAKE_AFTER: Duration = Duration::from_millis(20);

/// Where a packet goes.
#[derive(Clone, Copy)]
pub(crate) enum Target {
    /// Finished bytes for a list of listeners, but for the talker's own slot in it.
    Listeners {
        list: ListRef,
        talker: Option<ListenerSlot>,
        /// So few listeners that taking the packet in is a good part of all its cost.
        is_short: bool,
    },
    /// Clear RTCP, protected for the leg as it leaves.
    Leg {
        channel: Channel,
        leg: LegRef,
        is_grant: bool,
    },
    /// The same for many legs.
    Legs {
        channel: Channel,
        recipients: Recipients,
        /// It names a talker. The speech before it must leave first, since a listener may find a
        /// talker's key by the last name that it was told.
        is_taken: bool,
    },
    /// Finished bytes for one address.
    Address(Destination),
}

impl Target {
    fn is_short(self) -> bool {
        matches!(self, Self::Listeners { is_short: true, .. })
    }
}

/// A packet that waits to be sent, to one destination or to many.
#[repr(C)]
pub(super) struct Job {
    pub target: Target,
    pub queued_at: Duration,
    /// When speech becomes too old to send.
    pub stale_at: Duration,
    /// How far the fan-out has come, once it has begun.
    pub walk: Option<Walk>,
    order: u64,
    /// No other job of this worker has had it.
    pub serial: u64,
    next: Option<JobId>,
    len: usize,
    buffer: PacketBuffer,
}

impl Job {
    pub fn packet(&self) -> &[u8] {
        &self.buffer[..self.len]
    }

    pub fn moment(&self) -> Moment {
        Moment(self.order)
    }
}

#[derive(Clone, Copy)]
pub(super) struct JobId(u32);

/// A place in the order of jobs. Theirs are the even numbers, unless they are backdated.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Moment(u64);

/// A worker's jobs. The one freed last is used next, so a worker that keeps up touches only a few.
pub(crate) struct JobPool {
    jobs: Vec<Job>,
    free: Vec<JobId>,
    next_order: u64,
    /// While this is set, new jobs count as made at that earlier moment.
    backdated_to: Option<Moment>,
    /// Media jobs with few listeners.
    short_jobs: usize,
}

impl Default for JobPool {
    fn default() -> Self {
        Self {
            jobs: Vec::with_capacity(POOL_JOBS),
            free: Vec::with_capacity(POOL_JOBS),
            next_order: 0,
            backdated_to: None,
            short_jobs: 0,
        }
    }
}

impl JobPool {
    /// The place in the order of all jobs at which new ones begin.
    pub fn moment(&self) -> Moment {
        self.backdated_to.unwrap_or(Moment(self.next_order + 1))
    }

    /// Lets floor messages that are queued from now on go before the speech queued since `moment`.
    pub fn backdate(&mut self, moment: Option<Moment>) {
        self.backdated_to = moment;
    }

    pub fn short_jobs(&self) -> usize {
        self.short_jobs
    }

    pub(super) fn get(&mut self, id: JobId) -> &mut Job {
        &mut self.jobs[id.0 as usize]
    }

    fn available(&self) -> usize {
        POOL_JOBS - self.jobs.len() + self.free.len()
    }

    fn acquire(&mut self, target: Target, now: Duration) -> JobId {
        let id = self.free.pop().unwrap_or_else(|| {
            let buffer = PacketBuffer::default();
            self.jobs.push(Job {
                target,
                queued_at: now,
                stale_at: now,
                walk: None,
                order: 0,
                serial: 0,
                next: None,
                len: 0,
                buffer,
            });
            JobId(self.jobs.len() as u32 - 1)
        });
        self.next_order += 2;
        self.short_jobs += usize::from(target.is_short());
        let order = self
            .backdated_to
            .map_or(self.next_order, |Moment(order)| order);
        let serial = self.next_order;
        let job = self.get(id);
        job.serial = serial;
        job.target = target;
        job.queued_at = now;
        job.walk = None;
        job.order = order;
        job.next = None;
        id
    }
}

#[derive(Default)]
struct List {
    /// The first and the last.
    ends: Option<(JobId, JobId)>,
    len: u32,
}

/// The jobs of one call. Speech and other packets wait apart, so that a floor message can overtake.
#[derive(Default)]
pub(super) struct Queue {
    media: List,
    control: List,
}

impl Queue {
    pub fn is_empty(&self) -> bool {
        self.media.len == 0 && self.control.len == 0
    }

    pub fn has_room_for_media(&self, pool: &JobPool) -> bool {
        let available = pool.available();
        let limit = if available > POOL_JOBS / 2 {
            CALL_JOBS
        } else {
            CALL_JOBS_WHEN_SCARCE
        };
        (self.media.len as usize) < limit && available > KEPT_FOR_CONTROL
    }

    fn has_room_for_control(&self, pool: &JobPool, target: Target) -> bool {
        let is_report = matches!(
            target,
            Target::Legs {
                channel: Channel::Rtcp,
                ..
            }
        );
        let is_plentiful = pool.available() > POOL_JOBS / 2 && !is_report;
        let limit = if is_plentiful {
            CALL_JOBS
        } else {
            CONTROL_JOBS_WHEN_SCARCE
        };
        (self.control.len as usize) < limit && pool.available() > 0
    }

    pub fn push(
        &mut self,
        pool: &mut JobPool,
        target: Target,
        now: Duration,
        stale_at: Duration,
        packet: &[u8],
    ) -> Result<(), DropReason> {
        let has_room = match target {
            Target::Listeners { .. } => self.has_room_for_media(pool),
            _ => self.has_room_for_control(pool, target),
        };
        if !has_room {
            return Err(DropReason::Overloaded);
        }
        let id = pool.acquire(target, now);
        let job = pool.get(id);
        job.stale_at = stale_at;
        job.len = job.buffer.fill(packet).len();
        let list = self.list(target);
        let first = list.ends.map_or(id, |(first, last)| {
            pool.get(last).next = Some(id);
            first
        });
        list.ends = Some((first, id));
        list.len += 1;
        Ok(())
    }

    /// The job to work on.
    pub fn front(&self, pool: &JobPool, now: Duration) -> Option<JobId> {
        let first = |list: &List| list.ends.map(|(id, _)| (id, &pool.jobs[id.0 as usize]));
        match (first(&self.media), first(&self.control)) {
            (Some((id, media)), Some((_, control)))
                if media.order < control.order
                    && (now < media.queued_at + OVERTAKE_AFTER
                        || matches!(control.target, Target::Legs { is_taken: true, .. })) =>
            {
                Some(id)
            }
            (media, control) => control.or(media).map(|(id, _)| id),
        }
    }

    /// Frees a job that [`front`](Self::front) gave.
    pub fn finish(&mut self, pool: &mut JobPool, id: JobId) {
        let job = pool.get(id);
        let target = job.target;
        let list = self.list(target);
        list.ends = job
            .next
            .zip(list.ends)
            .map(|(next, (_, last))| (next, last));
        list.len -= 1;
        pool.short_jobs -= usize::from(target.is_short());
        pool.free.push(id);
    }

    fn list(&mut self, target: Target) -> &mut List {
        match target {
            Target::Listeners { .. } => &mut self.media,
            _ => &mut self.control,
        }
    }
}
