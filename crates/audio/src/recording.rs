//! A burst as it is stored: its file, whatever the codec, and the file's name.

use std::time::Duration;

use serde::Serialize;

use crate::{AudioFile, Format, Track};

/// The most characters of a label that go into a file's name.
const MAX_LABEL_LEN: usize = 64;

/// The file of a burst.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Recording {
    pub bytes: Vec<u8>,
    /// How its name ends, without the dot.
    pub extension: &'static str,
    pub summary: Summary,
}

/// What the record beside a file says of it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Summary {
    /// The codec's name in SDP, or `rtpdump`.
    pub format: &'static str,
    pub duration_ms: u64,
    pub packets: u64,
    pub lost: u64,
    pub malformed: u64,
}

impl Track {
    /// The file in the format that was `signalled`, or else in the one that the packets show.
    /// Failing both, it holds the packets as they came, in the rtpdump format that Wireshark reads.
    /// `None` if no packet has a payload.
    pub fn to_recording(&self, signalled: Option<Format>) -> Option<Recording> {
        let by_type = Format::of_static_type(self.payload_type()?);
        let fitting = |format: Option<Format>| {
            (self.to_file(format?)).filter(|file| file.packets > file.malformed)
        };
        let file = fitting(by_type.or(signalled)).or_else(|| fitting(self.guess_format()));
        Some(file.map_or_else(|| self.to_dump(), Recording::from))
    }

    fn to_dump(&self) -> Recording {
        let first = self.arrivals().next().map(|(arrival, _)| arrival);
        let start = first.unwrap_or_default();
        let mut bytes = b"#!rtpplay1.0 0.0.0.0/0\n".to_vec();
        bytes.extend((start.as_secs() as u32).to_be_bytes());
        bytes.extend(start.subsec_micros().to_be_bytes());
        // No address or port of a source.
        bytes.extend([0; 8]);
        let mut summary = Summary {
            format: "rtpdump",
            duration_ms: 0,
            packets: 0,
            lost: self.lost(),
            malformed: 0,
        };
        for (arrival, rtp) in self.arrivals() {
            let Ok(with_header) = u16::try_from(rtp.len() + 8) else {
                continue;
            };
            summary.packets += 1;
            summary.duration_ms = arrival.saturating_sub(start).as_millis() as u64;
            bytes.extend(with_header.to_be_bytes());
            bytes.extend((with_header - 8).to_be_bytes());
            bytes.extend((summary.duration_ms as u32).to_be_bytes());
            bytes.extend_from_slice(rtp);
        }
        Recording {
            bytes,
            extension: "rtpdump",
            summary,
        }
    }
}

impl From<AudioFile> for Recording {
    fn from(file: AudioFile) -> Self {
        Self {
            bytes: file.bytes,
            extension: file.format.extension(),
            summary: Summary {
                format: file.format.name(),
                duration_ms: file.duration.as_millis() as u64,
                packets: file.packets,
                lost: file.lost,
                malformed: file.malformed,
            },
        }
    }
}

/// The name, without an extension, of a burst that began at `start` after 1970. Names sort by
/// time: `20300131T060000.000Z_incident-1_0000002a`. Any text is safe as the `label`.
pub fn file_stem(start: Duration, label: &str, id: u32) -> String {
    let time = jiff::Timestamp::UNIX_EPOCH.checked_add(start);
    let time = time.unwrap_or(jiff::Timestamp::MAX);
    let safe = |character: char| match character {
        'a'..='z' | 'A'..='Z' | '0'..='9' => character,
        _ => '-',
    };
    let label: String = label.chars().take(MAX_LABEL_LEN).map(safe).collect();
    let seconds = time.strftime("%Y%m%dT%H%M%S");
    format!("{seconds}.{:03}Z_{label}_{id:08x}", start.subsec_millis())
}
