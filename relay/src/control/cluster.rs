//! What a sidecar in a cluster asks of its relay: to stop when its calls may have moved, and to
//! share its marks with the relays that may get them.

use std::time::Duration;

use mcx_link::UsedIndexes;

use super::Relay;
use super::requests::Answers;
use crate::worker::{Worker, wall_clock};

/// A worker dates a mark by a clock that it read a moment before.
const EXPORT_OVERLAP_MS: u64 = 200;
const FIRST_EXPORT_MS: u64 = 5_000;

impl Relay {
    pub(super) async fn serve_until(&mut self, monotonic_ms: Option<u64>) -> Answers {
        self.serve_until_ms = monotonic_ms;
        let deadline = monotonic_ms.map_or(Duration::MAX, Duration::from_millis);
        let act = move |worker: &mut Worker| {
            worker.engine.serve_until(deadline);
            Ok(())
        };
        self.ask_all(act).await
    }

    pub(super) fn export_marks(&mut self) -> Vec<UsedIndexes> {
        let now = wall_clock();
        let last = self
            .exported
            .replace(now)
            .unwrap_or(now.saturating_sub(FIRST_EXPORT_MS));
        self.marks
            .export(last.min(now).saturating_sub(EXPORT_OVERLAP_MS))
    }

    pub(super) fn import_marks(&self, marks: Vec<UsedIndexes>) {
        let now = wall_clock();
        let is_lost = |&used: &UsedIndexes| self.marks.import(used, now).is_err();
        let (lost, total) = (
            marks.into_iter().filter(is_lost).count(),
            &self.health.lost_marks,
        );
        let before = total.get();
        total.add(lost as u64);
        // They come several times a second, so this is said each time that the count doubles.
        if total.get().checked_ilog2() != before.checked_ilog2() {
            tracing::error!(
                lost = total.get(),
                "marks.capacity has no room for other nodes' marks"
            );
        }
    }
}
