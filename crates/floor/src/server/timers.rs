//! T1 to T4, T7, T8 and T20 (TS 24.380 §11.1.3). T1 and T2 also serve as dual floor's T11 and T12.

use std::time::Duration;

use super::state::{Idle, Schedule, Talker, after};
use super::{Audience, EndReason, Event, Output, Server};
use crate::RevokeCause;

impl Server {
    /// When to call [`on_timeout`](Self::on_timeout). Calling it earlier does no harm, so a wake-up
    /// need not be moved when media puts this off.
    pub fn poll_timeout(&self) -> Option<Duration> {
        let talkers = self.talkers.iter().flat_map(|talker| {
            [
                Some(self.media_ends(talker)),
                self.burst_ends(talker),
                self.grace_ends(talker),
                talker.revocation.and_then(|r| r.repeat.due(self.t8())),
                talker.granted_repeat.and_then(|r| r.due(self.t20())),
            ]
        });
        let intruders = self
            .intruders
            .iter()
            .map(|intruder| intruder.repeat.due(self.t8()));
        let idle = self.idle.iter().flat_map(|idle| {
            [
                self.inactive_at(idle),
                idle.repeat.and_then(|r| r.due(self.t7())),
            ]
        });
        talkers.chain(intruders).chain(idle).flatten().min()
    }

    /// Runs the timers that are due. Afterwards [`poll_timeout`](Self::poll_timeout) is later
    /// than `now`.
    pub fn on_timeout(&mut self, now: Duration, out: &mut impl Output) {
        for index in (0..self.talkers.len()).rev() {
            self.run_talker_timers(index, now, out);
        }
        self.settle(now, out);
        self.run_intruder_timers(now, out);
        self.run_idle_timers(now, out);
    }

    fn run_talker_timers(&mut self, index: usize, now: Duration, out: &mut impl Output) {
        let mut talker = self.talkers[index];
        let passed = |deadline: Option<Duration>| deadline.is_some_and(|at| at <= now);
        if passed(self.grace_ends(&talker)) {
            return self.end_burst(index, EndReason::Revoked, now, out);
        }
        if self.media_ends(&talker) <= now {
            return self.end_burst(index, EndReason::EndOfMedia, now, out);
        }
        if passed(self.burst_ends(&talker)) {
            if talker.heard {
                return self.revoke_talker(index, RevokeCause::BurstTooLong, now, out);
            }
            talker.burst_start = now;
        }
        if let Some(revocation) = &mut talker.revocation
            && revocation.repeat.fire(self.t8(), now)
        {
            self.send_revoke(talker.id, revocation.cause, out);
        }
        if talker
            .granted_repeat
            .as_mut()
            .is_some_and(|r| r.fire(self.t20(), now))
        {
            self.send_granted(index, now, out);
        }
        self.talkers[index] = talker;
    }

    fn run_intruder_timers(&mut self, now: Duration, out: &mut impl Output) {
        let t8 = self.t8();
        for index in 0..self.intruders.len() {
            if self.intruders[index].repeat.fire(t8, now) {
                self.send_revoke(self.intruders[index].id, RevokeCause::NoPermission, out);
            }
        }
        self.drop_finished_intruders();
    }

    pub(super) fn drop_finished_intruders(&mut self) {
        let t8 = self.t8();
        self.intruders
            .retain(|intruder| intruder.repeat.due(t8).is_some());
    }

    fn run_idle_timers(&mut self, now: Duration, out: &mut impl Output) {
        let Some(mut idle) = self.idle else { return };
        if idle.repeat.as_mut().is_some_and(|r| r.fire(self.t7(), now)) {
            self.send_idle(Audience::AllExcept(None), false, out);
        }
        if self.inactive_at(&idle).is_some_and(|at| at <= now) {
            idle.since = None;
            out.event(Event::Inactivity);
        }
        self.idle = Some(idle);
    }

    /// T1.
    fn media_ends(&self, talker: &Talker) -> Duration {
        after(talker.last_media, self.config.end_of_media_ms)
    }

    /// T2.
    pub(super) fn burst_ends(&self, talker: &Talker) -> Option<Duration> {
        let limit = self.config.max_talk_ms;
        (limit != 0 && !talker.is_revoked()).then(|| after(talker.burst_start, limit))
    }

    /// T3.
    pub(super) fn grace_ends(&self, talker: &Talker) -> Option<Duration> {
        Some(after(talker.revocation?.since, self.config.revoke_grace_ms))
    }

    /// T4.
    fn inactive_at(&self, idle: &Idle) -> Option<Duration> {
        let limit = self.config.inactivity_ms;
        idle.since
            .filter(|_| limit != 0)
            .map(|since| after(since, limit))
    }

    fn t7(&self) -> Schedule {
        (self.config.idle_repeat_ms, self.config.idle_repeats)
    }

    fn t8(&self) -> Schedule {
        (self.config.revoke_repeat_ms, self.config.revoke_repeats)
    }

    fn t20(&self) -> Schedule {
        (self.config.granted_repeat_ms, self.config.granted_repeats)
    }
}
