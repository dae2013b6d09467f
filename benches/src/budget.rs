//! Shares the time of a run among its parts, so that a slow host costs repeats and not rows.

use std::time::{Duration, Instant};

/// The time that a run has left, and how much of it the current part may take.
pub struct Budget {
    end: Instant,
    part_began: Instant,
    part_length: Duration,
}

impl Budget {
    pub fn new(length: Duration) -> Self {
        let now = Instant::now();
        Self {
            end: now + length,
            part_began: now,
            part_length: length,
        }
    }

    /// Gives the next part a share of the time that is left.
    pub fn begin_part(&mut self, share: f64) {
        self.part_began = Instant::now();
        let left = self.end.saturating_duration_since(self.part_began);
        self.part_length = left.mul_f64(share);
    }

    /// Whether the current part has used this share of its time.
    pub fn has_used(&self, share: f64) -> bool {
        self.part_began.elapsed() >= self.part_length.mul_f64(share)
    }

    pub fn is_spent(&self) -> bool {
        Instant::now() >= self.end
    }
}
