//! The latest events, for readers who come and go.

use std::collections::VecDeque;
use std::sync::Arc;

use tokio::sync::watch;

use super::{Event, Rendered};
use crate::model::NodeName;

/// The upper bits of an id count the sidecar's starts, so ids rise across restarts.
const RUN_SHIFT: u32 = 40;
/// The most that a reader takes at once, and so the most that a stalled one holds.
const READ_BATCH: usize = 64;

/// The latest events. Readers keep only their place in it.
#[derive(Clone)]
pub struct History {
    all: watch::Sender<Log>,
    /// In a cluster: this node's name, and its own events, which the others read.
    own: Option<(NodeName, watch::Sender<Log>)>,
    observer: Option<Observer>,
}

/// Is called with each event that is published here. It must not wait.
type Observer = Arc<dyn Fn(&Event) + Send + Sync>;

struct Log {
    capacity: usize,
    /// The id of `events[0]`.
    first: u64,
    events: VecDeque<Arc<Rendered>>,
}

impl Log {
    fn end(&self) -> u64 {
        self.first + self.events.len() as u64
    }

    fn push(&mut self, event: Arc<Rendered>) {
        if self.events.len() == self.capacity {
            self.events.pop_front();
            self.first += 1;
        }
        self.events.push_back(event);
    }
}

impl History {
    pub fn new(run: u64, capacity: usize, node: Option<NodeName>) -> Self {
        let log = || {
            watch::Sender::new(Log {
                capacity,
                first: (run << RUN_SHIFT) + 1,
                events: VecDeque::new(),
            })
        };
        Self {
            all: log(),
            own: node.map(|node| (node, log())),
            observer: None,
        }
    }

    pub fn observed_by(self, observer: impl Fn(&Event) + Send + Sync + 'static) -> Self {
        Self {
            observer: Some(Arc::new(observer)),
            ..self
        }
    }

    pub fn publish(&self, event: &Event) -> Arc<Rendered> {
        if let Some(observer) = &self.observer {
            observer(event);
        }
        let event = Arc::new(event.render_at(self.own.as_ref().map(|(node, _)| &**node)));
        if let Some((_, own)) = &self.own {
            own.send_modify(|log| log.push(event.clone()));
        }
        self.add(event.clone());
        event
    }

    /// Adds an event that other nodes do not get from this one.
    pub fn add(&self, event: Arc<Rendered>) {
        self.all.send_modify(|log| log.push(event));
    }

    /// Reads what follows the event `last`, or else what happens from now on. After 0 comes
    /// all that is kept.
    pub fn reader(&self, last: Option<u64>) -> Reader {
        Reader::new(&self.all, last)
    }

    /// Reads only what was published here, with ids of its own.
    pub fn own_reader(&self, last: u64) -> Reader {
        Reader::new(self.own_log(), Some(last))
    }

    pub fn last_own(&self) -> u64 {
        self.own_log().borrow().end() - 1
    }

    fn own_log(&self) -> &watch::Sender<Log> {
        self.own.as_ref().map_or(&self.all, |(_, own)| own)
    }

    pub fn readers(&self) -> usize {
        self.all.receiver_count()
    }
}

/// One client's position in the [`History`].
pub struct Reader {
    log: watch::Receiver<Log>,
    next: u64,
}

impl Reader {
    fn new(log: &watch::Sender<Log>, last: Option<u64>) -> Self {
        Self {
            next: match last {
                None => log.borrow().end(),
                Some(0) => log.borrow().first,
                Some(id) => id.saturating_add(1),
            },
            log: log.subscribe(),
        }
    }

    /// Waits for events, and gives them with their ids. A gap is an `events_lost`.
    pub async fn read(&mut self) -> Option<Vec<(u64, Arc<Rendered>)>> {
        let next = self.next;
        let log = self.log.wait_for(|log| log.end() != next).await.ok()?;
        if !(log.first..log.end()).contains(&next) {
            let same_run = next >> RUN_SHIFT == log.first >> RUN_SHIFT;
            let count = if same_run {
                log.first.checked_sub(next)
            } else {
                None
            };
            self.next = log.first;
            let lost = Event::EventsLost { count }.render();
            return Some(vec![(log.first - 1, Arc::new(lost))]);
        }
        let unread = log.events.range((next - log.first) as usize..).cloned();
        let batch: Vec<_> = (next..).zip(unread).take(READ_BATCH).collect();
        self.next += batch.len() as u64;
        Some(batch)
    }
}
