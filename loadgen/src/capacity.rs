//! Finding the highest rate that a relay sustains.

use anyhow::Result;

use crate::traffic::Report;

/// The search ends when a rate that is sustained is within this factor of one that is not.
const PRECISION: f64 = 1.03;

/// Where to look, in whatever unit the trial takes.
#[derive(Clone, Copy, Debug)]
pub struct Search {
    pub start: f64,
    /// The factor of the first step away from `start`; later steps grow, up to a doubling.
    pub step: f64,
    pub lowest: f64,
    pub highest: f64,
}

/// The two trials between which the capacity lies, each with its rate.
#[derive(Debug)]
pub struct Bounds<T> {
    /// `None` if not even the lowest rate was sustained.
    pub sustained: Option<(f64, T)>,
    /// `None` if even the highest was.
    pub failed: Option<(f64, T)>,
}

impl<T: AsRef<Report>> Bounds<T> {
    /// Why the search ended at the generator's limit rather than the relay's, if it did.
    pub fn generator_limit(&self) -> Option<&'static str> {
        let (_, failed) = self.failed.as_ref()?;
        failed.as_ref().generator.limit
    }
}

impl<T> Default for Bounds<T> {
    fn default() -> Self {
        Self {
            sustained: None,
            failed: None,
        }
    }
}

impl Search {
    /// Runs `trial` at one rate after another. A rate that the generator could not keep up counts
    /// as not sustained.
    pub fn run<T: AsRef<Report>>(self, trial: impl FnMut(f64) -> Result<T>) -> Result<Bounds<T>> {
        self.bisect(trial, |result| result.as_ref().sustained())
    }

    /// The rate to try next.
    pub fn rate(&self) -> f64 {
        self.start.clamp(self.lowest, self.highest)
    }

    /// Puts the result of a trial at [`rate`](Self::rate) into `bounds`, and says whether the
    /// search goes on.
    pub fn note<T>(&mut self, bounds: &mut Bounds<T>, result: T, passed: bool) -> bool {
        match passed {
            true => bounds.sustained = Some((self.rate(), result)),
            false => bounds.failed = Some((self.rate(), result)),
        }
        self.start = match (&bounds.sustained, &bounds.failed) {
            (Some((low, _)), Some((high, _))) if high / low > PRECISION => (low * high).sqrt(),
            (Some((low, _)), None) if *low < self.highest => low * self.step,
            (None, Some((high, _))) if *high > self.lowest => high / self.step,
            _ => return false,
        };
        self.step = (self.step * self.step).min(2.0);
        true
    }

    fn bisect<T>(
        mut self,
        mut trial: impl FnMut(f64) -> Result<T>,
        passed: impl Fn(&T) -> bool,
    ) -> Result<Bounds<T>> {
        let mut bounds = Bounds::default();
        loop {
            let result = trial(self.rate())?;
            let passed = passed(&result);
            if !self.note(&mut bounds, result, passed) {
                return Ok(bounds);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn find(capacity: f64) -> (Option<f64>, Option<f64>, usize) {
        let search = Search {
            start: 100.0,
            step: 1.1,
            lowest: 1.0,
            highest: 10_000.0,
        };
        let mut trials = 0;
        let trial = |rate| {
            trials += 1;
            Ok(rate <= capacity)
        };
        let Bounds { sustained, failed } = search.bisect(trial, |passed| *passed).unwrap();
        (sustained.map(|it| it.0), failed.map(|it| it.0), trials)
    }

    #[test]
    fn the_capacity_is_enclosed_closely_from_either_side() {
        for capacity in [1.5, 37.0, 100.0, 101.0, 2_345.0, 9_999.0] {
            let (Some(low), Some(high), trials) = find(capacity) else {
                panic!("{capacity} was not enclosed");
            };
            assert!(low <= capacity && capacity < high && high / low <= PRECISION);
            assert!(trials <= 16, "{trials} trials for {capacity}");
        }
    }

    #[test]
    fn the_search_stops_at_its_bounds() {
        assert!(matches!(find(0.0), (None, Some(1.0), _)));
        assert!(matches!(find(1e9), (Some(10_000.0), None, _)));
    }
}
