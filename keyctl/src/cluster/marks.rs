//! The SRTP packet indexes that other nodes' relays have used.
//!
//! A *mark* records how far one stream has come under one key. A relay that takes over a call needs
//! the last node's marks, so that it neither accepts a replay nor uses a key stream twice.

use std::collections::HashMap;
use std::sync::Arc;

use mcx_link::{Request, UsedIndexes};

use super::heartbeat::Report;
use crate::model::NodeName;
use crate::relay::Connection;
use crate::time::SECOND;

/// Marks wait while the relay is away. Beyond this many, those of further streams are lost.
const MAX_WAITING_MARKS: usize = 1 << 20;
const MARKS_PER_REQUEST: usize = 50_000;
/// Speech comes in frames of 20 ms.
const PACKETS_PER_SECOND: u64 = 50;

/// Whether a mark counts the packets that a relay has encrypted, which an odd holder says.
fn is_sent_stream(UsedIndexes(_, _, holder): &UsedIndexes) -> bool {
    holder % 2 == 1
}

/// Whether a mark holds some other value of the relay's, such as who has a call's floor.
pub(super) fn is_note(UsedIndexes(_, _, holder): &UsedIndexes) -> bool {
    *holder != 0 && holder % 2 == 0
}

/// Collects the other nodes' marks for this node's relay.
#[derive(Default)]
pub struct PeerMarks {
    /// Those that the relay has yet to get, by their ids.
    waiting: HashMap<u64, UsedIndexes>,
    /// The streams that each node was encrypting at its last heartbeat.
    sending: HashMap<NodeName, Vec<UsedIndexes>>,
}

impl PeerMarks {
    pub fn on_report(&mut self, node: &str, report: &Report) {
        let sending = self.sending.entry(node.into()).or_default();
        // Without a relay the node knows no more than it reported before.
        if report.heartbeat.load.is_some() && !report.heartbeat.continues {
            sending.clear();
        }
        sending.extend(report.marks.iter().filter(|mark| is_sent_stream(mark)));
        for mark in &report.marks {
            self.add(*mark);
        }
    }

    /// A node may have gone on sending for `untold_ms` after its last heartbeat, so as many indexes
    /// as speech uses in that time count as used too.
    pub fn on_node_lost(&mut self, node: &str, untold_ms: u64) {
        let unreported = PACKETS_PER_SECOND * untold_ms / SECOND;
        for UsedIndexes(id, next, holder) in self.sending.remove(node).unwrap_or_default() {
            self.add(UsedIndexes(id, next + unreported, holder));
        }
    }

    fn add(&mut self, mark: UsedIndexes) {
        let UsedIndexes(id, ..) = mark;
        if self.waiting.len() < MAX_WAITING_MARKS || self.waiting.contains_key(&id) {
            let known = self.waiting.entry(id).or_insert(mark);
            *known = std::cmp::max_by_key(*known, mark, |UsedIndexes(_, next, _)| *next);
        }
    }

    pub fn send_to(&mut self, relay: &Arc<Connection>) {
        let marks: Vec<_> = self.waiting.drain().map(|(_, mark)| mark).collect();
        // One large burst must not make every later call walk its capacity.
        self.waiting.shrink_to_fit();
        for marks in marks.chunks(MARKS_PER_REQUEST) {
            relay.send(Request::ImportMarks(marks.into()));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::heartbeat::Heartbeat;

    #[test]
    fn only_sent_streams_skip_ahead_when_their_node_is_lost() {
        let received = UsedIndexes(1, 10, 0);
        let sent = UsedIndexes(2, 10, 7);
        let note = UsedIndexes(3, 10, 8);
        let report = Report {
            heartbeat: Heartbeat::default(),
            marks: vec![received, sent, note],
        };
        let mut marks = PeerMarks::default();
        marks.on_report("a", &report);
        marks.on_node_lost("a", 2 * SECOND);
        let waiting = [1, 2, 3].map(|id| marks.waiting[&id]);
        assert_eq!(waiting, [received, UsedIndexes(2, 110, 7), note]);
    }
}
