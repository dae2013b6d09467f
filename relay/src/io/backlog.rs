//! How long speech has waited, and how old it may become before it is shed.

use std::time::Duration;

use mcx_core::STALE_AFTER;

use super::message::ArrivalTime;

/// The limit on the age of speech while the worker is overloaded.
pub(super) const OVERLOADED_LIMIT: Duration = Duration::from_millis(100);
/// The backlog is judged by the longest wait in each period of this length.
const PERIOD: Duration = Duration::from_millis(250);
/// A backlog that has lasted for this many periods and is not shrinking is an overload.
const LATE_PERIODS: u32 = 4;
/// An overload is over after this many periods without a backlog.
const CALM_PERIODS: u32 = 4;
/// A backlog is shrinking if its longest wait falls by this much from one period to the next.
const SHRINKING: Duration = Duration::from_millis(20);
/// A turn that takes this much longer than the sleep which it asked for was stalled.
const STALL: Duration = Duration::from_millis(5);
/// A greater change in the distance between the two clocks means that the wall clock was set.
const CLOCK_STEP: Duration = Duration::from_millis(50);

/// Tells a stall from an overload.
///
/// After a stall the worker catches up, and late speech is better than none. Under an overload it
/// never does, and as much is lost whatever the limit. So the limit is then lowered, and the speech
/// that does get through is still of use in a conversation.
///
/// A long wait that no stall explains, at a worker that has been busy all that time, is an overload
/// at once. After a stall, it takes a backlog that lasts and does not shrink.
#[derive(Default)]
pub(super) struct Backlog {
    /// The wall clock and the monotonic clock, as last read.
    wall: Duration,
    monotonic: Duration,
    /// No wait is counted from before this time, at which the wall clock was set or a pause ended.
    waits_count_from: Duration,
    /// The longest that the worker has meant to sleep since the clocks were read.
    sleep: Duration,
    awake_since: Duration,
    /// The length of all stalls since there was last no backlog, and when the last one ended.
    stalled: Duration,
    stall_ended: Duration,
    period_end: Duration,
    has_slept_in_period: bool,
    longest_wait: Duration,
    longest_wait_before: Duration,
    late_periods: u32,
    calm_periods: u32,
    is_overloaded: bool,
}

impl Backlog {
    #[inline]
    pub fn set_time(&mut self, wall: Duration, monotonic: Duration) {
        let expected = self.wall + monotonic.saturating_sub(self.monotonic);
        if wall.abs_diff(expected) > CLOCK_STEP {
            self.waits_count_from = wall;
        }
        if !self.sleep.is_zero() {
            self.awake_since = monotonic;
        }
        let overdue = monotonic.saturating_sub(self.monotonic + std::mem::take(&mut self.sleep));
        self.wall = wall;
        self.monotonic = monotonic;
        if overdue > STALL {
            self.note_stall(overdue);
        }
        if monotonic >= self.period_end {
            self.period_end = monotonic + PERIOD;
            self.end_period();
        }
    }

    /// Excuses what has waited through the pause of an upgrade, which is short and is caught up.
    pub fn end_pause(&mut self, wall: Duration) {
        self.waits_count_from = wall;
        self.note_stall(STALE_AFTER);
    }

    /// Notes that the worker has nothing to do, and is going to sleep for at most `timeout`.
    pub fn note_sleep(&mut self, timeout: Duration) {
        self.sleep = timeout;
        self.has_slept_in_period = true;
    }

    /// Notes that a datagram is handled now, and returns how long it has waited.
    #[inline]
    pub fn note_wait(&mut self, arrived: ArrivalTime) -> Duration {
        let waited = self
            .wall
            .saturating_sub(arrived.0.max(self.waits_count_from));
        self.longest_wait = self.longest_wait.max(waited);
        // Catching up takes time of its own, in which the waits of some sockets still grow.
        if waited > OVERLOADED_LIMIT
            && waited > OVERLOADED_LIMIT + 2 * self.stalled
            && self.monotonic > self.awake_since + OVERLOADED_LIMIT
        {
            self.is_overloaded = true;
        }
        waited
    }

    /// The monotonic clock, as last read.
    pub fn now(&self) -> Duration {
        self.monotonic
    }

    pub fn is_overloaded(&self) -> bool {
        self.is_overloaded
    }

    /// The age at which speech is to be shed.
    pub fn age_limit(&self) -> Duration {
        if self.is_overloaded {
            OVERLOADED_LIMIT
        } else {
            STALE_AFTER
        }
    }

    fn note_stall(&mut self, length: Duration) {
        self.stalled += length;
        self.stall_ended = self.monotonic;
    }

    fn end_period(&mut self) {
        let longest = std::mem::take(&mut self.longest_wait);
        let before = std::mem::replace(&mut self.longest_wait_before, longest);
        if longest > OVERLOADED_LIMIT {
            self.late_periods = self.late_periods.saturating_add(1);
            self.is_overloaded |= self.late_periods >= LATE_PERIODS && longest + SHRINKING > before;
        } else {
            self.late_periods = 0;
        }
        // Shedding keeps the waits near the limit, and small buffers keep them lower still.
        let has_slept = std::mem::take(&mut self.has_slept_in_period);
        if longest > OVERLOADED_LIMIT / 2 || !has_slept {
            self.calm_periods = 0;
        } else {
            self.calm_periods = self.calm_periods.saturating_add(1);
            self.is_overloaded &= self.calm_periods < CALM_PERIODS;
        }
        if longest <= OVERLOADED_LIMIT / 2 && self.monotonic > self.stall_ended + PERIOD {
            self.stalled = Duration::ZERO;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: Duration = Duration::from_secs(1_800_000_000);

    /// The limit in milliseconds after a stall and each of a row of periods with these longest waits.
    fn limits(waits_ms: &[u64]) -> Vec<u128> {
        let mut backlog = Backlog::default();
        backlog.set_time(START, Duration::ZERO);
        let mut now = 10 * PERIOD;
        backlog.set_time(START + now, now);
        let period = |&wait: &u64| {
            backlog.note_wait(ArrivalTime(START + now - Duration::from_millis(wait)));
            backlog.note_sleep(PERIOD);
            now += PERIOD;
            backlog.set_time(START + now, now);
            backlog.age_limit().as_millis()
        };
        waits_ms.iter().map(period).collect()
    }

    #[test]
    fn a_backlog_that_shrinks_keeps_the_generous_limit() {
        assert_eq!(limits(&[400, 450, 380, 300, 220, 140, 60, 1]), [500; 8]);
    }

    #[test]
    fn a_backlog_that_lasts_lowers_the_limit_until_it_is_gone() {
        assert_eq!(
            limits(&[120, 250, 380, 500, 500, 5, 90, 5, 5, 5, 5]),
            [500, 500, 500, 100, 100, 100, 100, 100, 100, 100, 500]
        );
    }

    /// Lets the worker take turns of a millisecond, in each of which a datagram has waited so long.
    fn work(backlog: &mut Backlog, turns: u32, wait_ms: u64) {
        for _ in 0..turns {
            let now = backlog.monotonic + Duration::from_millis(1);
            backlog.set_time(START + now, now);
            backlog.note_wait(ArrivalTime(START + now - Duration::from_millis(wait_ms)));
        }
    }

    #[test]
    fn a_long_wait_that_no_stall_explains_lowers_the_limit_at_once() {
        for (stall_ms, slept_ms, limit_ms) in [(0, 0, 100), (100, 100, 100), (100, 0, 500)] {
            let mut backlog = Backlog::default();
            work(&mut backlog, 1000, 0);
            backlog.note_sleep(Duration::from_millis(slept_ms));
            let now = backlog.monotonic + Duration::from_millis(stall_ms);
            backlog.set_time(START + now, now);
            work(&mut backlog, 120, 130);
            assert_eq!(backlog.age_limit().as_millis(), limit_ms);
        }
    }

    #[test]
    fn a_late_datagram_at_a_worker_that_has_just_slept_is_no_overload() {
        let mut backlog = Backlog::default();
        work(&mut backlog, 1000, 0);
        backlog.note_sleep(Duration::from_millis(100));
        work(&mut backlog, 1, 130);
        assert!(!backlog.is_overloaded());
    }

    #[test]
    fn an_overload_lasts_until_the_worker_has_time_to_sleep() {
        let mut backlog = Backlog::default();
        work(&mut backlog, 1000, 0);
        work(&mut backlog, 1, 110);
        work(&mut backlog, 3000, 20);
        assert!(backlog.is_overloaded());
        for _ in 0..15 {
            backlog.note_sleep(Duration::ZERO);
            work(&mut backlog, 100, 20);
        }
        assert!(!backlog.is_overloaded());
    }

    #[test]
    fn setting_the_clock_ages_nothing() {
        let year = Duration::from_secs(365 * 86_400);
        for wall in [START + year, START - year] {
            let mut backlog = Backlog::default();
            backlog.set_time(START, Duration::ZERO);
            backlog.set_time(wall, PERIOD);
            assert_eq!(backlog.note_wait(ArrivalTime(START)), Duration::ZERO);
            backlog.set_time(wall + PERIOD, 2 * PERIOD);
            assert_eq!(backlog.note_wait(ArrivalTime(wall)), PERIOD);
        }
    }
}
