//! Sound as a stream of G.711 packets. It does no I/O and reads no clock.

use std::collections::VecDeque;
use std::time::Duration;

use mcx_audio::g711::Law;
use mcx_srtp::PacketIndex;

/// G.711's samples in a second.
pub const SAMPLE_RATE: u32 = 8000;
const FRAME: Duration = Duration::from_millis(20);
const FRAME_SAMPLES: usize = 160;
const MARKER: u8 = 0x80;

/// A radio's one RTP stream, and what it has yet to say on it.
pub struct Voice {
    pub ssrc: u32,
    law: Law,
    payload_type: u8,
    next_index: u64,
    /// The timestamp that stands for time zero.
    first_timestamp: u32,
    unsaid: VecDeque<i16>,
    /// When the next packet is due, once a talk burst has begun.
    due: Option<Duration>,
}

/// A clear RTP packet, and the index to protect it under.
pub struct Frame {
    pub rtp: Vec<u8>,
    pub index: PacketIndex,
}

impl Voice {
    pub fn new(law: Law, payload_type: u8) -> Self {
        Self {
            ssrc: rand::random(),
            law,
            payload_type,
            // Far from the first wrap, which a receiver could miss (RFC 3711 §3.3.1).
            next_index: rand::random_range(0..0x8000),
            first_timestamp: rand::random(),
            unsaid: VecDeque::new(),
            due: None,
        }
    }

    /// Makes `samples` the next talk burst, in place of what is left of the present one.
    pub fn load(&mut self, samples: &[i16]) {
        self.unsaid = samples.iter().copied().collect();
        self.due = None;
    }

    pub fn is_done(&self) -> bool {
        self.unsaid.is_empty()
    }

    /// The next packet, if it is due. Silence fills up the last one.
    pub fn frame(&mut self, now: Duration) -> Option<Frame> {
        let due = self.due.unwrap_or(now);
        if self.is_done() || now < due {
            return None;
        }
        let marker = if self.due.is_none() { MARKER } else { 0 };
        self.due = Some(due + FRAME);
        let index = PacketIndex::from_u64(self.next_index).expect("far below 2^48");
        self.next_index += 1;
        let ticks = due.as_micros() * u128::from(SAMPLE_RATE) / 1_000_000;

        let mut rtp = vec![0x80, marker | self.payload_type];
        rtp.extend(index.seq().to_be_bytes());
        rtp.extend((self.first_timestamp.wrapping_add(ticks as u32)).to_be_bytes());
        rtp.extend(self.ssrc.to_be_bytes());
        let samples = (0..FRAME_SAMPLES).map(|_| self.unsaid.pop_front().unwrap_or(0));
        rtp.extend(samples.map(|sample| self.law.encode(sample)));
        Some(Frame { rtp, index })
    }
}
