//! From one talker's RTP packets to a file.

use std::time::Duration;

use mcx_link::Codec;
use mcx_srtp::RtpHeader;

use crate::{Format, amr, opus, wav};

/// A timestamp is believed unless it is this much later than the packets' arrival suggests. That
/// also bounds how much silence a sender can have written.
const MAX_LEAD: Duration = Duration::from_secs(10);
/// A longer pause is shortened to this.
const MAX_PAUSE: Duration = Duration::from_secs(600);
/// A greater step of the sequence number begins a new numbering (RFC 3550 §A.1).
const SEQUENCE_STEPS: std::ops::RangeInclusive<i64> = -100..=3_000;

/// The packets of one talker, in the order of their arrival.
#[derive(Default)]
pub struct Track {
    packets: Vec<Packet>,
}

struct Packet {
    header: RtpHeader,
    /// Rises with each new SSRC or jump of the sequence number.
    numbering: u32,
    /// The sequence number, counted on across its wraps.
    index: i64,
    arrival: Duration,
    rtp: Vec<u8>,
}

/// A finished file, and what went into it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AudioFile {
    pub format: Format,
    pub bytes: Vec<u8>,
    pub duration: Duration,
    /// The packets whose speech is in the file.
    pub packets: u64,
    /// The sequence numbers that never came.
    pub lost: u64,
    /// The packets of the speech's payload type that were not in its format.
    pub malformed: u64,
}

/// The speech of one payload, in the pieces that its file holds.
pub(crate) struct Frames {
    pieces: Vec<Vec<u8>>,
    /// How long it lasts, by the RTP clock.
    ticks: u64,
}

impl Track {
    /// Adds a clear RTP packet that came at `arrival`, by any one clock. Packets may be repeated
    /// or out of order. What is not RTP is left out.
    pub fn push(&mut self, arrival: Duration, rtp: &[u8]) {
        let Ok(header) = RtpHeader::parse(rtp) else {
            return;
        };
        let mut packet = Packet {
            header,
            numbering: 0,
            index: 0,
            arrival,
            rtp: rtp.to_vec(),
        };
        if let Some(last) = self.packets.last() {
            let step = i64::from(header.seq.wrapping_sub(last.header.seq) as i16);
            let goes_on = header.ssrc == last.header.ssrc && SEQUENCE_STEPS.contains(&step);
            packet.numbering = last.numbering + u32::from(!goes_on);
            packet.index = last.index + step;
        }
        self.packets.push(packet);
    }

    /// The payload type that carries the most bytes. Any others are taken for comfort noise and
    /// telephone events.
    pub fn payload_type(&self) -> Option<u8> {
        let mut bytes = [0; 128];
        for packet in &self.packets {
            bytes[usize::from(packet.header.payload_type)] += packet.payload().len();
        }
        let most = (0..128u8).max_by_key(|&number| bytes[usize::from(number)])?;
        (bytes[usize::from(most)] > 0).then_some(most)
    }

    /// The format, as far as the packets show it: G.711 by its payload type, AMR by its sizes.
    pub fn guess_format(&self) -> Option<Format> {
        let speech = self.payload_type()?;
        let packets = self.packets.iter();
        let of_speech = packets.filter(|packet| packet.is_speech(speech));
        Format::of_static_type(speech)
            .or_else(|| Format::guess_amr(of_speech.map(|packet| packet.payload())))
    }

    /// The file, or `None` if no packet holds speech in `format`.
    pub fn to_file(&self, format: Format) -> Option<AudioFile> {
        let speech = self.payload_type()?;
        let mut packets = self.in_order();
        packets.retain(|packet| packet.is_speech(speech));

        let mut timeline = Timeline::new(format, packets.first()?);
        let mut placed = 0;
        for packet in &packets {
            if let Some(frames) = format.frames(packet.payload()) {
                timeline.place(packet, frames);
                placed += 1;
            }
        }
        (placed > 0).then(|| AudioFile {
            format,
            bytes: format.file(packets[0].header.ssrc.0, &timeline.pieces),
            duration: Duration::from_micros(
                timeline.end * 1_000_000 / u64::from(format.clock_rate()),
            ),
            packets: placed,
            lost: self.lost(),
            malformed: packets.len() as u64 - placed,
        })
    }

    /// Each packet with the time of its arrival.
    pub(crate) fn arrivals(&self) -> impl Iterator<Item = (Duration, &[u8])> {
        (self.packets.iter()).map(|packet| (packet.arrival, &packet.rtp[..]))
    }

    pub(crate) fn lost(&self) -> u64 {
        let packets = self.in_order();
        let neighbours = packets.windows(2);
        neighbours
            .filter(|pair| pair[0].numbering == pair[1].numbering)
            .map(|pair| pair[1].index.abs_diff(pair[0].index) - 1)
            .sum()
    }

    /// The packets as they were sent, each once.
    fn in_order(&self) -> Vec<&Packet> {
        let mut packets: Vec<_> = self.packets.iter().collect();
        packets.sort_by_key(|packet| (packet.numbering, packet.index));
        packets.dedup_by_key(|packet| (packet.numbering, packet.index));
        packets
    }
}

impl Packet {
    fn payload(&self) -> &[u8] {
        self.header.payload(&self.rtp)
    }

    fn is_speech(&self, payload_type: u8) -> bool {
        self.header.payload_type == payload_type && !self.payload().is_empty()
    }
}

/// Lays speech end to end, with silence where there was none. Times are by the RTP clock.
struct Timeline<'a> {
    format: Format,
    pieces: Vec<Vec<u8>>,
    end: u64,
    first_arrival: Duration,
    previous: &'a Packet,
    /// Where the previous packet belongs.
    previous_start: u64,
}

impl<'a> Timeline<'a> {
    fn new(format: Format, first: &'a Packet) -> Self {
        Self {
            format,
            pieces: Vec::new(),
            end: 0,
            first_arrival: first.arrival,
            previous: first,
            previous_start: 0,
        }
    }

    fn place(&mut self, packet: &'a Packet, frames: Frames) {
        let start = self.start_of(packet).min(self.end + self.ticks(MAX_PAUSE));
        let silence = self.format.silence(start.saturating_sub(self.end));
        for part in [silence, frames] {
            self.pieces.extend(part.pieces);
            self.end += part.ticks;
        }
        self.previous = packet;
        self.previous_start = start;
    }

    /// Where a packet belongs: by its timestamp if that makes sense, and otherwise by its arrival.
    fn start_of(&self, packet: &Packet) -> u64 {
        let previous = self.previous;
        let elapsed = packet.arrival.saturating_sub(self.first_arrival);
        let step = (packet.header.timestamp).wrapping_sub(previous.header.timestamp);
        let by_timestamp = self.previous_start + u64::from(step);
        let is_believable = packet.numbering == previous.numbering
            && step.cast_signed() >= 0
            && by_timestamp <= self.end.max(self.ticks(elapsed.saturating_add(MAX_LEAD)));
        if is_believable {
            return by_timestamp;
        }
        let waited = packet.arrival.saturating_sub(previous.arrival);
        self.end.max(self.previous_start + self.ticks(waited))
    }

    fn ticks(&self, time: Duration) -> u64 {
        let millis = time.as_millis().min(u32::MAX.into()) as u64;
        millis * u64::from(self.format.clock_rate() / 1000)
    }
}

impl Format {
    /// `None` if the payload is not in this format.
    pub(crate) fn frames(self, payload: &[u8]) -> Option<Frames> {
        let whole = |ticks| Frames {
            pieces: vec![payload.to_vec()],
            ticks,
        };
        match self {
            Self::Amr(packing) | Self::AmrWb(packing) => {
                amr::stored_frames(self.amr_codec(), packing, payload)
                    .map(|pieces| self.amr_frames(pieces))
            }
            Self::Opus => opus::ticks(payload).map(|ticks| whole(ticks.into())),
            Self::G711(_) => Some(whole(payload.len() as u64)),
        }
    }

    /// As much silence as fits into `ticks`.
    fn silence(self, ticks: u64) -> Frames {
        match self {
            Self::Amr(_) | Self::AmrWb(_) => {
                let count = ticks * 50 / u64::from(self.clock_rate());
                self.amr_frames(vec![
                    amr::silent_frame(self.amr_codec()).to_vec();
                    count as usize
                ])
            }
            Self::Opus => {
                let [long, short] = opus::SILENT_PACKETS;
                let mut pieces = vec![long.to_vec(); ticks as usize / 960];
                pieces.extend(vec![short.to_vec(); ticks as usize % 960 / 120]);
                Frames {
                    pieces,
                    ticks: ticks - ticks % 120,
                }
            }
            Self::G711(law) => Frames {
                pieces: vec![vec![law.encode(0); ticks as usize]],
                ticks,
            },
        }
    }

    fn file(self, serial: u32, pieces: &[Vec<u8>]) -> Vec<u8> {
        match self {
            Self::Amr(_) | Self::AmrWb(_) => {
                [amr::magic(self.amr_codec()), &pieces.concat()].concat()
            }
            Self::Opus => opus::ogg_file(serial, pieces),
            Self::G711(law) => wav::of_g711(law, &pieces.concat()),
        }
    }

    /// There are 50 frames of AMR to a second.
    fn amr_frames(self, pieces: Vec<Vec<u8>>) -> Frames {
        Frames {
            ticks: pieces.len() as u64 * u64::from(self.clock_rate() / 50),
            pieces,
        }
    }

    fn amr_codec(self) -> Codec {
        match self {
            Self::AmrWb(_) => Codec::AmrWb,
            _ => Codec::Amr,
        }
    }
}
