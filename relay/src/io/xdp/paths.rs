//! A worker's cache of the ways to its destinations.
//!
//! It never waits for the resolver: it leaves a question, and the socket serves until the answer
//! has come. A change to the routes voids all answers at once, by raising the epoch.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};

use crossbeam::queue::ArrayQueue;
use foldhash::{HashMap, HashMapExt};

use super::frame::{Headers, Mac};

/// The cache starts afresh when it has this many flows, far more than a worker can feed at once.
const MOST_FLOWS: usize = 100_000;
const MOST_QUESTIONS: usize = 4096;
const ANSWERS_PER_TURN: usize = 256;
/// A path in use is looked up again this often, for what the kernel does not announce: a path
/// MTU, a redirect, a default TTL.
const REFRESH_SECONDS: u32 = 5;

/// What selects a route.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Flow {
    /// Unspecified for a socket that listens on all addresses.
    pub from: IpAddr,
    pub to: IpAddr,
    pub class: u8,
}

/// What a frame of one flow needs besides its payload.
pub(super) struct Path {
    pub headers: Headers,
    pub next_hop: Arc<NextHop>,
}

/// A neighbour's link-layer address. The resolver keeps it current, and is the last to drop it.
#[derive(Default)]
pub(super) struct NextHop(AtomicU64);

impl NextHop {
    const VALID: u64 = 1 << 48;
    const STALE: u64 = 1 << 49;

    pub fn set(&self, mac: Option<Mac>, is_stale: bool) {
        let word = mac.map_or(0, |[a, b, c, d, e, f]| {
            u64::from_le_bytes([a, b, c, d, e, f, 0, 0]) | Self::VALID
        });
        self.0.store(
            word | if is_stale { Self::STALE } else { 0 },
            Ordering::Relaxed,
        );
    }

    /// The address for one datagram, or `None` if that must go by the socket. The kernel probes
    /// a stale neighbour only when it has something to send there, so it is given one datagram.
    #[inline]
    pub fn for_datagram(&self) -> Option<Mac> {
        let word = self.0.load(Ordering::Relaxed);
        if word & Self::STALE != 0 {
            self.0.fetch_and(!Self::STALE, Ordering::Relaxed);
            return None;
        }
        let [mac @ .., _, _] = word.to_le_bytes();
        (word & Self::VALID != 0).then_some(mac)
    }
}

/// What the resolver found for a flow. Without a path, the flow goes by the ordinary socket.
pub(super) struct Answer {
    pub flow: Flow,
    pub epoch: u32,
    pub path: Option<Path>,
}

/// Between the cache and the resolver. Every question gets one answer, and there is room for it.
pub(super) struct Exchange {
    pub questions: ArrayQueue<Flow>,
    pub answers: ArrayQueue<Answer>,
    pub epoch: AtomicU32,
}

impl Default for Exchange {
    fn default() -> Self {
        Self {
            questions: ArrayQueue::new(MOST_QUESTIONS),
            answers: ArrayQueue::new(MOST_QUESTIONS),
            epoch: AtomicU32::new(0),
        }
    }
}

/// What the cache knows of one flow.
#[derive(Default)]
pub(super) struct Entry {
    path: Option<Path>,
    /// Frames of the flow may be waiting for the driver.
    pub may_have_frames: bool,
    /// The last batch in which one of its datagrams was left to the socket.
    pub diverted_in: Option<u64>,
    epoch: u32,
    refresh_at: u32,
    is_asked: bool,
}

/// Where the cache has a flow. It is valid until the cache starts afresh.
#[derive(Clone, Copy)]
pub(super) struct Position(u32);

/// Says for how long a copy of a path may be used.
#[derive(Clone, Copy)]
pub(super) struct Lease {
    generation: u32,
    /// The second in which the path is to be looked up again.
    ends: u32,
}

/// The cache. Only its worker uses it.
pub(super) struct Paths {
    exchange: Arc<Exchange>,
    /// Entries lie apart from the table, so that the few in use share a few pages.
    positions: HashMap<Flow, u32>,
    entries: Vec<Entry>,
    open_questions: usize,
    has_asked: bool,
    epoch: u32,
    /// Goes up with the epoch, and when the cache starts afresh. That ends all leases.
    generation: u32,
    second: u32,
}

impl Paths {
    pub fn new(exchange: Arc<Exchange>) -> Self {
        Self {
            exchange,
            positions: HashMap::with_capacity(MOST_FLOWS),
            entries: Vec::with_capacity(MOST_FLOWS),
            open_questions: 0,
            has_asked: false,
            epoch: 0,
            generation: 0,
            second: 0,
        }
    }

    /// Takes in the time and what the resolver has found.
    pub fn update(&mut self, second: u32) {
        self.second = second;
        for answer in std::iter::from_fn(|| self.exchange.answers.pop()).take(ANSWERS_PER_TURN) {
            self.open_questions -= 1;
            if let Some(&position) = self.positions.get(&answer.flow) {
                let entry = &mut self.entries[position as usize];
                entry.may_have_frames &= answer.path.is_some();
                entry.path = answer.path;
                entry.epoch = answer.epoch;
                entry.refresh_at = second + REFRESH_SECONDS;
                entry.is_asked = false;
            }
        }
        let epoch = self.exchange.epoch.load(Ordering::Relaxed);
        if std::mem::replace(&mut self.epoch, epoch) != epoch {
            self.generation = self.generation.wrapping_add(1);
        }
    }

    /// Finds a flow, and asks for its path if that is unknown or old.
    pub fn look_up(&mut self, flow: Flow) -> Position {
        let position = self.positions.get(&flow).copied();
        let position = position.unwrap_or_else(|| self.insert(flow));
        let entry = &mut self.entries[position as usize];
        if entry.epoch != self.epoch {
            entry.path = None;
            entry.refresh_at = 0;
        }
        if entry.refresh_at <= self.second
            && !entry.is_asked
            && self.open_questions < MOST_QUESTIONS
            && self.exchange.questions.push(flow).is_ok()
        {
            self.open_questions += 1;
            entry.is_asked = true;
            self.has_asked = true;
        }
        Position(position)
    }

    /// The path of a flow that has just been looked up, for frames to be made from it.
    pub fn lend(&mut self, position: Position) -> Option<(&Path, Lease)> {
        let entry = &mut self.entries[position.0 as usize];
        let lease = Lease {
            generation: self.generation,
            ends: entry.refresh_at,
        };
        let path = entry.path.as_ref()?;
        entry.may_have_frames = true;
        Some((path, lease))
    }

    #[inline]
    pub fn honours(&self, lease: Lease) -> bool {
        lease.generation == self.generation && self.second < lease.ends
    }

    #[inline]
    pub fn entry(&mut self, position: Position) -> &mut Entry {
        &mut self.entries[position.0 as usize]
    }

    /// Whether the resolver has been left questions since the last call.
    pub fn take_has_asked(&mut self) -> bool {
        std::mem::take(&mut self.has_asked)
    }

    #[cold]
    fn insert(&mut self, flow: Flow) -> u32 {
        if self.entries.len() == MOST_FLOWS {
            self.positions.clear();
            self.entries.clear();
            self.generation = self.generation.wrapping_add(1);
        }
        let position = self.entries.len() as u32;
        self.entries.push(Entry::default());
        self.positions.insert(flow, position);
        position
    }
}

#[cfg(test)]
mod tests {
    use super::super::frame::Fields;
    use super::*;

    fn flow(host: u32) -> Flow {
        Flow {
            from: [192, 0, 2, 1].into(),
            to: host.to_be_bytes().into(),
            class: 0,
        }
    }

    fn lease(paths: &mut Paths, host: u32) -> Option<Lease> {
        let position = paths.look_up(flow(host));
        paths.lend(position).map(|(_, lease)| lease)
    }

    /// Answers every question, and says how many there were.
    fn answer(exchange: &Exchange, epoch: u32) -> usize {
        let count = exchange.questions.len();
        while let Some(flow @ Flow { from, to, class }) = exchange.questions.pop() {
            let fields = Fields {
                own_mac: [2; 6],
                from,
                to,
                class,
                hop_limit: 64,
                mtu: 1500,
            };
            let path = Headers::new(fields).map(|headers| Path {
                headers,
                next_hop: Arc::default(),
            });
            assert!(exchange.answers.push(Answer { flow, epoch, path }).is_ok());
        }
        count
    }

    #[test]
    fn a_path_is_asked_for_once_and_serves_while_it_is_refreshed() {
        let exchange = Arc::<Exchange>::default();
        let mut paths = Paths::new(exchange.clone());
        assert!((0..3).all(|_| lease(&mut paths, 1).is_none()));
        assert_eq!(answer(&exchange, 0), 1);
        for (second, questions) in [(0, 0), (REFRESH_SECONDS - 1, 0), (REFRESH_SECONDS, 1)] {
            paths.update(second);
            assert!(lease(&mut paths, 1).is_some());
            assert_eq!(answer(&exchange, 0), questions);
        }
    }

    #[test]
    fn an_answer_from_before_a_change_is_not_used() {
        let exchange = Arc::<Exchange>::default();
        let mut paths = Paths::new(exchange.clone());
        paths.look_up(flow(1));
        answer(&exchange, 0);
        exchange.epoch.store(1, Ordering::Relaxed);
        paths.update(0);
        assert!(lease(&mut paths, 1).is_none());
        assert_eq!(answer(&exchange, 1), 1);
        paths.update(0);
        assert!(lease(&mut paths, 1).is_some());
    }

    #[test]
    fn a_lease_ends_with_a_change_a_refresh_or_a_fresh_start() {
        let endings: [fn(&mut Paths); 3] = [
            |paths| {
                paths.exchange.epoch.store(1, Ordering::Relaxed);
                paths.update(0);
            },
            |paths| paths.update(REFRESH_SECONDS),
            |paths| (0..=MOST_FLOWS as u32).for_each(|host| _ = paths.look_up(flow(host))),
        ];
        for end in endings {
            let mut paths = Paths::new(Arc::default());
            paths.look_up(flow(1));
            answer(&paths.exchange, 0);
            paths.update(0);
            let lease = lease(&mut paths, 1).unwrap();
            assert!(paths.honours(lease));
            end(&mut paths);
            assert!(!paths.honours(lease));
        }
    }

    #[test]
    fn the_cache_and_its_questions_are_bounded() {
        let exchange = Arc::<Exchange>::default();
        let mut paths = Paths::new(exchange.clone());
        let room = (paths.positions.capacity(), paths.entries.capacity());
        for host in 0..MOST_FLOWS as u32 + 10 {
            paths.look_up(flow(host));
        }
        assert_eq!((paths.positions.capacity(), paths.entries.capacity()), room);
        assert_eq!(answer(&exchange, 0), MOST_QUESTIONS);
        paths.update(0);
        paths.look_up(flow(MOST_FLOWS as u32));
        assert_eq!(answer(&exchange, 0), 1);
    }

    #[test]
    fn a_stale_neighbour_costs_one_datagram_by_the_socket() {
        let next_hop = NextHop::default();
        let mac = Some([1, 2, 3, 4, 5, 6]);
        assert_eq!(next_hop.for_datagram(), None);
        next_hop.set(mac, true);
        assert_eq!([(); 3].map(|()| next_hop.for_datagram()), [None, mac, mac]);
    }
}
