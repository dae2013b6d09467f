//! Sums up what a relay has sent to many receivers, so that the text of a report stays short.

use std::collections::HashMap;
use std::time::Duration;

use crate::report::{FloorEntry, Protection, StreamReport};

/// So many copies are still shown one by one.
const MAX_SHOWN_APART: usize = 4;
/// The most keys and the most problems that a sum tells apart.
const MAX_KINDS: usize = 8;
/// The copies of a floor message leave within this time, and its repeats later.
const FAN_OUT_TIME: Duration = Duration::from_millis(500);
/// How many other messages may come between the copies of one.
const MAX_INTERLEAVED: usize = 16;

/// The streams, with the many copies of one together. All keep the order of their first frames.
pub(crate) fn streams(all: &[StreamReport]) -> Vec<Vec<&StreamReport>> {
    let mut by_origin = HashMap::<_, Vec<_>>::new();
    for stream in all {
        let origin = (stream.kind, stream.from, &stream.ssrc);
        by_origin.entry(origin).or_default().push(stream);
    }
    let mut groups: Vec<_> = by_origin.into_values().flat_map(apart_if_few).collect();
    groups.sort_by_key(|copies| copies[0].first_frame);
    groups
}

/// The floor messages, with the many copies of one together.
pub(crate) fn messages(all: &[FloorEntry]) -> Vec<Vec<&FloorEntry>> {
    let mut groups: Vec<Vec<&FloorEntry>> = Vec::new();
    for entry in all {
        let is_copy = |copies: &&mut Vec<&FloorEntry>| {
            let first = copies[0];
            first.from == entry.from
                && first.to != entry.to
                && first.said == entry.said
                && first.authenticated == entry.authenticated
                && first.time.0.abs_diff(entry.time.0) < FAN_OUT_TIME
        };
        match groups.iter_mut().rev().take(MAX_INTERLEAVED).find(is_copy) {
            Some(copies) => copies.push(entry),
            None => groups.push(vec![entry]),
        }
    }
    let mut groups: Vec<_> = groups.into_iter().flat_map(apart_if_few).collect();
    groups.sort_by_key(|copies| copies[0].frame);
    groups
}

fn apart_if_few<T>(copies: Vec<T>) -> Vec<Vec<T>> {
    if copies.len() > MAX_SHOWN_APART {
        return vec![copies];
    }
    copies.into_iter().map(|copy| vec![copy]).collect()
}

/// The counts of some copies of a stream, added up.
pub(crate) struct Sum {
    pub total: StreamReport,
    /// Packets that opened under keys which `total` has no room for.
    pub under_other_keys: u64,
    /// Likewise, packets that did not open.
    pub with_other_problems: u64,
}

impl Sum {
    /// There is at least one copy.
    pub fn of(copies: &[&StreamReport]) -> Self {
        let mut sum = Self {
            total: copies[0].clone(),
            under_other_keys: 0,
            with_other_problems: 0,
        };
        for copy in &copies[1..] {
            sum.add_counts(copy);
            sum.add_outcomes(copy);
        }
        sum
    }

    fn add_counts(&mut self, copy: &StreamReport) {
        let total = &mut self.total;
        total.last.0 = total.last.0.max(copy.last.0);
        total.packets += copy.packets;
        total.clear += copy.clear;
        if let (Some(total), Some(copy)) = (&mut total.quality, &copy.quality) {
            total.lost += copy.lost;
            total.duplicates += copy.duplicates;
            total.out_of_order += copy.out_of_order;
            if copy.peak_jitter_ms > total.peak_jitter_ms {
                total.peak_jitter_ms = copy.peak_jitter_ms;
            }
        }
    }

    fn add_outcomes(&mut self, copy: &StreamReport) {
        let without_counts = |key: &Protection| Protection {
            packets: 0,
            unencrypted: 0,
            first_roc: None,
            ..key.clone()
        };
        let keys = &mut self.total.keys;
        for key in &copy.keys {
            let wanted = without_counts(key);
            match keys
                .iter()
                .position(|known| without_counts(known) == wanted)
            {
                Some(at) => {
                    keys[at].packets += key.packets;
                    keys[at].unencrypted += key.unencrypted;
                }
                None if keys.len() < MAX_KINDS => keys.push(key.clone()),
                None => self.under_other_keys += key.packets,
            }
        }
        let problems = &mut self.total.problems;
        for problem in &copy.problems {
            match problems
                .iter()
                .position(|known| known.failure == problem.failure)
            {
                Some(at) => problems[at].packets += problem.packets,
                None if problems.len() < MAX_KINDS => problems.push(problem.clone()),
                None => self.with_other_problems += problem.packets,
            }
        }
    }
}
