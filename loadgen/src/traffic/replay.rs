//! Moves the generator's own work out of a run, so that it can outpace a fast relay.
//!
//! Frames are encrypted and given their headers before the run. What listeners hear is stored with
//! its time of arrival, and decrypted and checked after the run.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::ops::Range;

use super::socket::Datagram;

/// A run whose packets, sent and heard, would take more memory than this is made live.
pub const MAX_BYTES: f64 = 6e8;
/// About what is kept of each packet besides its payload.
pub const BYTES_PER_PACKET: usize = 110;

/// The frames that a run will send, and the datagrams that it has heard.
#[derive(Default)]
pub struct Replay {
    frames: Vec<u8>,
    /// Where each frame that is yet to be sent lies in `frames`.
    unsent: VecDeque<Range<usize>>,
    datagrams: Vec<u8>,
    arrivals: Vec<Arrival>,
}

struct Arrival {
    seat: usize,
    source: SocketAddr,
    time: u64,
    bytes: Range<usize>,
}

impl Replay {
    pub fn prepare(&mut self, frame: &[u8]) {
        self.unsent.push_back(append(&mut self.frames, frame));
    }

    /// Makes room to hear `count` datagrams of about `len` bytes, and touches it, since a page
    /// fault during the run would hold up the sending.
    pub fn reserve(&mut self, count: usize, len: usize) {
        self.datagrams.resize(count * len, 1);
        self.datagrams.clear();
        self.arrivals.resize_with(count, || Arrival {
            seat: 0,
            source: ([0; 4], 0).into(),
            time: 0,
            bytes: 0..0,
        });
        self.arrivals.clear();
    }

    /// The frames come in the order in which they were prepared.
    pub fn next_frame(&mut self) -> Option<&[u8]> {
        Some(&self.frames[self.unsent.pop_front()?])
    }

    pub fn store(&mut self, seat: usize, datagram: &Datagram<'_>) {
        self.arrivals.push(Arrival {
            seat,
            source: datagram.source,
            time: datagram.arrived,
            bytes: append(&mut self.datagrams, datagram.bytes),
        });
    }

    /// Gives `hear` each stored datagram, with its seat.
    pub fn play_back(mut self, mut hear: impl FnMut(usize, Datagram<'_>)) {
        for arrival in self.arrivals {
            let datagram = Datagram {
                bytes: &mut self.datagrams[arrival.bytes],
                source: arrival.source,
                arrived: arrival.time,
            };
            hear(arrival.seat, datagram);
        }
    }
}

fn append(store: &mut Vec<u8>, bytes: &[u8]) -> Range<usize> {
    store.extend_from_slice(bytes);
    store.len() - bytes.len()..store.len()
}
