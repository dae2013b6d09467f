//! What a sidecar in a cluster asks of its relay: to stop when its calls may have moved, and to
//! share its marks with the relays that may get them.

use std::time::{Duration, SystemTime};

use mcx_link::{Refusal, RefusalKind, UsedIndexes};

use super::Relay;
use super::requests::Answers;
use super::validate::refusal;
use crate::worker::Worker;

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

    pub(super) fn import_marks(&self, marks: Vec<UsedIndexes>) -> Result<(), Refusal> {
        let now = wall_clock();
        match marks
            .into_iter()
            .filter(|&used| self.marks.import(used, now).is_err())
            .count()
        {
            0 => Ok(()),
            lost => Err(refusal(
                RefusalKind::Limit,
                format!("marks.capacity has no room for {lost} marks of other nodes"),
            )),
        }
    }
}

fn wall_clock() -> u64 {
    SystemTime::UNIX_EPOCH
        .elapsed()
        .map_or(0, |time| time.as_millis() as u64)
}
