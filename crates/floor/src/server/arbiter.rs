//! Who gets the floor, who waits and who loses it (TS 24.380 §6.3.4, §6.3.6).

use std::time::Duration;

use super::state::{Claim, Idle, Repeat, Revocation, Talker, after};
use super::{Audience, EndReason, Event, Output, ParticipantId, Server};
use crate::{DenyCause, RevokeCause};

/// Media and floor messages travel apart, so the last packets of a burst can come this much after
/// its end. They are dropped without a Floor Revoke.
const STRAGGLER_MS: u32 = 500;

impl Server {
    /// Grants, queues or denies a request from somebody who is not talking.
    pub(super) fn contend(&mut self, claim: Claim, now: Duration, out: &mut impl Output) {
        let id = claim.id;
        if let Some(index) = self.queue_index(id) {
            let waiting = &mut self.queue[index];
            if waiting.rank == claim.rank || waiting.is_dispatched() {
                // A repeat keeps its place, and is answered again.
                waiting.told = None;
                waiting.talking_rank = waiting.talking_rank.max(claim.rank);
                return self.settle(now, out);
            }
            self.queue.remove(index);
        } else if self.admits(&claim) {
            self.start_burst(claim, self.config.ack_granted, now, out);
            return self.settle(now, out);
        } else if !self.talkers.iter().any(|talker| claim.preempts(talker)) {
            if !self.may_wait(&claim) {
                return self.deny(id, DenyCause::AnotherHasPermission, out);
            }
            if self.queue.len() >= self.queue_limit() {
                return self.deny(id, DenyCause::QueueFull, out);
            }
        }
        let place = self
            .queue
            .partition_point(|waiting| waiting.rank >= claim.rank);
        self.queue.insert(place, claim);
        self.settle(now, out);
    }

    /// Ends the graces that are over, grants and pre-empts until nothing is left to do, then
    /// tells those who wait. Does nothing if nothing has changed.
    pub(super) fn settle(&mut self, now: Duration, out: &mut impl Output) {
        loop {
            let cut_off = |talker: &Talker| self.grace_ends(talker).is_some_and(|end| end <= now);
            if let Some(index) = self.talkers.iter().position(cut_off) {
                self.end_burst(index, EndReason::Revoked, now, out);
            } else if self.queue.first().is_some_and(|next| self.admits(next)) {
                let next = self.queue.remove(0);
                self.start_burst(next, true, now, out);
            } else if let Some(index) = self.talker_to_preempt() {
                self.revoke_talker(index, RevokeCause::Preempted, now, out);
            } else {
                break;
            }
        }
        if self.talkers.is_empty() && self.idle.is_none() {
            self.idle = Some(Idle {
                since: Some(now),
                repeat: Some(Repeat::start(now)),
            });
            self.send_idle(Audience::AllExcept(None), false, out);
            out.event(Event::Idle);
        }
        self.trim_queue(out);
        self.report_positions(out);
    }

    /// Whether the request can be granted without anybody having to stop.
    pub(super) fn admits(&self, claim: &Claim) -> bool {
        self.talkers.len() < self.talker_limit()
            || matches!(&self.talkers[..], [only] if self.config.dual_floor && claim.preempts(only))
    }

    /// `repeat` starts T20, for a client that is not repeating a request of its own.
    pub(super) fn start_burst(
        &mut self,
        claim: Claim,
        repeat: bool,
        now: Duration,
        out: &mut impl Output,
    ) {
        let Claim {
            id,
            talking_rank: rank,
            ..
        } = claim;
        let index = self.talkers.len();
        self.idle = None;
        self.forget_intruder(id);
        let dispatched = claim.is_dispatched();
        self.queue
            .iter_mut()
            .for_each(|waiting| waiting.passed_over |= dispatched);
        self.talkers.push(Talker {
            id,
            rank,
            overriding: index >= self.talker_limit(),
            dispatched,
            heard: false,
            last_media: now,
            burst_start: now,
            granted_repeat: repeat.then(|| Repeat::start(now)),
            revocation: None,
        });
        self.send_granted(index, now, out);
        out.event(Event::Granted {
            id,
            priority: rank.priority,
        });
        self.announce_talker(index, out);
    }

    /// If this was the last talker, `settle` follows with the next grant or Floor Idle.
    pub(super) fn end_burst(
        &mut self,
        index: usize,
        reason: EndReason,
        now: Duration,
        out: &mut impl Output,
    ) {
        let dual = self.talkers.iter().any(|talker| talker.overriding);
        let Talker { id, overriding, .. } = self.talkers[index];
        if self.talkers.len() > 1 && !dual {
            self.send_release_multi_talker(id, out);
        }
        self.talkers.remove(index);
        self.expect_stragglers(id, now);
        out.event(Event::Released { id, reason });
        if dual {
            if overriding {
                self.send_idle(Audience::AllExcept(None), true, out);
            }
            self.talkers[0].overriding = false;
            self.announce_talker(0, out);
        } else if !self.talkers.is_empty() && reason != EndReason::Left {
            self.send_state(id, out);
        }
    }

    pub(super) fn revoke_talker(
        &mut self,
        index: usize,
        cause: RevokeCause,
        now: Duration,
        out: &mut impl Output,
    ) {
        let talker = &mut self.talkers[index];
        if talker.is_revoked() {
            return;
        }
        talker.granted_repeat = None;
        talker.revocation = Some(Revocation {
            cause,
            since: now,
            repeat: Repeat::start(now),
        });
        let id = talker.id;
        self.send_revoke(id, cause, out);
        out.event(Event::Revoked { id, cause });
    }

    /// The participant no longer wants the floor.
    pub(super) fn give_up(
        &mut self,
        id: ParticipantId,
        reason: EndReason,
        now: Duration,
        out: &mut impl Output,
    ) {
        self.forget_intruder(id);
        if let Some(index) = self.talker_index(id) {
            self.end_burst(index, reason, now, out);
        } else if let Some(index) = self.queue_index(id) {
            self.queue.remove(index);
            out.event(Event::Dequeued { id });
        }
    }

    /// Revokes a talker or denies a waiting request. `false` if the participant has neither.
    pub(super) fn withdraw(
        &mut self,
        id: ParticipantId,
        if_talking: RevokeCause,
        if_waiting: DenyCause,
        now: Duration,
        out: &mut impl Output,
    ) -> bool {
        if let Some(index) = self.talker_index(id) {
            self.revoke_talker(index, if_talking, now, out);
        } else if let Some(index) = self.queue_index(id) {
            self.queue.remove(index);
            self.deny(id, if_waiting, out);
        } else {
            return false;
        }
        true
    }

    pub(super) fn deny(&self, id: ParticipantId, cause: DenyCause, out: &mut impl Output) {
        self.send_deny(id, cause, out);
        out.event(Event::Denied { id, cause });
    }

    pub(super) fn forget_intruder(&mut self, id: ParticipantId) {
        self.intruders.retain(|intruder| intruder.id != id);
    }

    pub(super) fn expect_stragglers(&mut self, id: ParticipantId, now: Duration) {
        if let Some(member) = self.member_mut(id) {
            member.intruding = false;
            member.quiet_until = after(now, STRAGGLER_MS);
        }
    }

    /// One who is already revoked, or else of the lowest rank; among equals, the earliest granted.
    pub(super) fn weakest_talker(&self, among: impl Fn(&Talker) -> bool) -> Option<usize> {
        let candidates = self
            .talkers
            .iter()
            .enumerate()
            .filter(|(_, talker)| among(talker));
        candidates
            .min_by_key(|(_, t)| (!t.is_revoked(), t.rank))
            .map(|(index, _)| index)
    }

    /// Each revoked talker is making room for one request at the head of the queue.
    fn vacancies(&self) -> usize {
        self.talkers
            .iter()
            .filter(|talker| talker.is_revoked())
            .count()
    }

    fn talker_to_preempt(&self) -> Option<usize> {
        let vacancies = self.vacancies();
        let claim = self.queue.get(vacancies)?;
        // Under dual floor it can only get in by overriding the talker who stays.
        let overrides = vacancies == 0 && self.talkers.iter().all(|talker| claim.preempts(talker));
        if self.config.dual_floor && !overrides {
            return None;
        }
        self.weakest_talker(|talker| !talker.is_revoked() && claim.preempts(talker))
    }

    /// A dispatcher's grant lapses when a later one has displaced it.
    fn may_wait(&self, claim: &Claim) -> bool {
        !claim.is_dispatched() && self.participant(claim.id).is_some_and(|p| p.queueing)
    }

    /// Behind the requests for which room is being made, only those stay that can queue and fit.
    fn trim_queue(&mut self, out: &mut impl Output) {
        let vacancies = self.vacancies();
        let mut index = vacancies;
        while let Some(claim) = self.queue.get(index) {
            let cause = if !self.may_wait(claim) {
                DenyCause::AnotherHasPermission
            } else if index >= vacancies + self.queue_limit() {
                DenyCause::QueueFull
            } else {
                index += 1;
                continue;
            };
            let id = self.queue.remove(index).id;
            self.deny(id, cause, out);
        }
    }

    fn report_positions(&mut self, out: &mut impl Output) {
        for index in 0..self.queue.len() {
            let claim = self.queue[index];
            let (id, position) = (claim.id, index as u8 + 1);
            if claim.told != Some(position) && self.may_wait(&claim) {
                self.send_position(id, Some(index), out);
            }
            if !claim.reported {
                out.event(Event::Queued { id, position });
            }
            self.queue[index] = Claim {
                told: Some(position),
                reported: true,
                ..claim
            };
        }
    }
}
