//! How long speech has waited, and how old it may become before it is shed.

use std::time::Duration;

use mcx_core::STALE_AFTER;

use super::message::ArrivalTime;

/// The limit on the age of speech while the worker is overloaded.
const OVERLOADED_LIMIT: Duration = Duration::from_millis(100);
/// The backlog is judged by the longest wait in each period of this length.
const PERIOD: Duration = Duration::from_millis(250);
/// A backlog that has lasted for this many periods and is not shrinking is an overload.
const LATE_PERIODS: u32 = 4;
/// An overload is over after this many periods without a backlog.
const CALM_PERIODS: u32 = 4;
/// A backlog is shrinking if its longest wait falls by this much from one period to the next.
const SHRINKING: Duration = Duration::from_millis(20);
/// A greater change in the distance between the two clocks means that the wall clock was set.
const CLOCK_STEP: Duration = Duration::from_millis(50);

/// Tells a stall from an overload.
///
/// After a stall the worker catches up, and late speech is better than none. Under an overload it
/// never does, and as much is lost whatever the limit. So the limit is then lowered, and the speech
/// that does get through is still of use in a conversation.
#[derive(Default)]
pub(super) struct Backlog {
    /// The wall clock and the monotonic clock, as last read.
    wall: Duration,
    monotonic: Duration,
    /// No wait is counted from before this time, at which the wall clock was set or a pause ended.
    waits_count_from: Duration,
    period_end: Duration,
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
        self.wall = wall;
        self.monotonic = monotonic;
        if monotonic >= self.period_end {
            self.period_end = monotonic + PERIOD;
            self.end_period();
        }
    }

    /// Excuses what has waited through the pause of an upgrade, which is short and is caught up.
    pub fn end_pause(&mut self, wall: Duration) {
        self.waits_count_from = wall;
    }

    /// Notes that a datagram is handled now, and returns how long it has waited.
    #[inline]
    pub fn note_wait(&mut self, arrived: ArrivalTime) -> Duration {
        let waited = self
            .wall
            .saturating_sub(arrived.0.max(self.waits_count_from));
        self.longest_wait = self.longest_wait.max(waited);
        waited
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

    fn end_period(&mut self) {
        let longest = std::mem::take(&mut self.longest_wait);
        let before = std::mem::replace(&mut self.longest_wait_before, longest);
        if longest > OVERLOADED_LIMIT {
            self.late_periods = self.late_periods.saturating_add(1);
            self.is_overloaded |= self.late_periods >= LATE_PERIODS && longest + SHRINKING > before;
        } else {
            self.late_periods = 0;
        }
        // Shedding itself keeps the waits near the limit.
        if longest > OVERLOADED_LIMIT / 2 {
            self.calm_periods = 0;
        } else {
            self.calm_periods = self.calm_periods.saturating_add(1);
            self.is_overloaded &= self.calm_periods < CALM_PERIODS;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: Duration = Duration::from_secs(1_800_000_000);

    /// The limit in milliseconds after each of a row of periods with these longest waits.
    fn limits(waits_ms: &[u64]) -> Vec<u128> {
        let mut backlog = Backlog::default();
        backlog.set_time(START, Duration::ZERO);
        let mut now = 10 * PERIOD;
        backlog.set_time(START + now, now);
        let period = |&wait: &u64| {
            backlog.note_wait(ArrivalTime(START + now - Duration::from_millis(wait)));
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
