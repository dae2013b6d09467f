//! WAV files of linear samples or of G.711.

use crate::g711::Law;

const LINEAR: u16 = 1;
const FLOAT: u16 = 3;
const A_LAW: u16 = 6;
const MU_LAW: u16 = 7;
/// The real format then stands at the start of the sub-format's id.
const EXTENSIBLE: u16 = 0xfffe;
const SAMPLE_RATES: std::ops::RangeInclusive<u32> = 4_000..=384_000;

/// Why a file cannot be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("it is not a WAV file")]
    NotWav,
    #[error("the WAV file has no whole `{0}` chunk")]
    Missing(&'static str),
    #[error("WAV format {format} with {bits} bits cannot be read; use linear samples or G.711")]
    Encoding { format: u16, bits: u16 },
    #[error("a WAV file needs at least one channel, and from 4,000 to 384,000 samples a second")]
    Layout,
}

/// One channel of linear samples.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sound {
    /// In hertz.
    pub sample_rate: u32,
    pub samples: Vec<i16>,
}

impl Sound {
    /// Reads a WAV file, and mixes its channels into one. A length that reaches beyond the file's
    /// end, as programs write into a pipe, means all that is there.
    pub fn from_wav(file: &[u8]) -> Result<Self, Error> {
        if !file.starts_with(b"RIFF") || file.get(8..12) != Some(b"WAVE") {
            return Err(Error::NotWav);
        }
        let layout = find_chunk(file, "fmt ")?;
        let word = |at: usize| match layout.get(at..at + 2) {
            Some(&[low, high]) => Ok(u16::from_le_bytes([low, high])),
            _ => Err(Error::Missing("fmt ")),
        };
        let format = match word(0)? {
            EXTENSIBLE => word(24)?,
            format => format,
        };
        let channels = usize::from(word(2)?);
        let sample_rate = u32::from(word(4)?) | u32::from(word(6)?) << 16;
        let bits = word(14)?;
        let decode: fn(&[u8]) -> i16 = match (format, bits) {
            (LINEAR, 8) => |sample| (i16::from(sample[0]) - 128) << 8,
            (LINEAR, 16 | 24 | 32) => {
                |sample| i16::from_le_bytes([sample[sample.len() - 2], sample[sample.len() - 1]])
            }
            (FLOAT, 32) => |sample| {
                (f32::from_le_bytes([sample[0], sample[1], sample[2], sample[3]]) * 32_768.0) as i16
            },
            (A_LAW, 8) => |sample| Law::A.decode(sample[0]),
            (MU_LAW, 8) => |sample| Law::Mu.decode(sample[0]),
            _ => return Err(Error::Encoding { format, bits }),
        };
        if channels == 0 || !SAMPLE_RATES.contains(&sample_rate) {
            return Err(Error::Layout);
        }
        let width = usize::from(bits / 8);
        let instants = find_chunk(file, "data")?.chunks_exact(channels * width);
        let samples = instants.map(|instant| mean(instant.chunks(width).map(decode)));
        Ok(Self {
            sample_rate,
            samples: samples.collect(),
        })
    }

    /// A WAV file of 16-bit samples.
    pub fn to_wav(&self) -> Vec<u8> {
        let bytes = self.samples.iter().flat_map(|sample| sample.to_le_bytes());
        write(LINEAR, self.sample_rate, 2, &bytes.collect::<Vec<_>>())
    }

    /// The same sound at another rate. Each new sample is the mean of those that it covers, which
    /// is good enough for speech.
    pub fn resample(&self, sample_rate: u32) -> Self {
        let from = u64::from(self.sample_rate);
        let to = u64::from(sample_rate);
        let samples = (0..self.samples.len() as u64 * to / from).map(|at| {
            let first = (at * from / to) as usize;
            let end = (((at + 1) * from / to) as usize).max(first + 1);
            mean(self.samples[first..end].iter().copied())
        });
        Self {
            sample_rate,
            samples: samples.collect(),
        }
    }
}

fn mean(samples: impl ExactSizeIterator<Item = i16>) -> i16 {
    let count = samples.len() as i64;
    (samples.map(i64::from).sum::<i64>() / count) as i16
}

fn find_chunk<'a>(file: &'a [u8], name: &'static str) -> Result<&'a [u8], Error> {
    let mut rest = &file[12..];
    while let Some((header, body)) = rest.split_first_chunk::<8>() {
        let len = u32::from_le_bytes([header[4], header[5], header[6], header[7]]) as usize;
        if header.starts_with(name.as_bytes()) {
            return Ok(&body[..len.min(body.len())]);
        }
        rest = body.get(len.saturating_add(len % 2)..).unwrap_or_default();
    }
    Err(Error::Missing(name))
}

/// A WAV file that holds G.711 as it is.
pub(crate) fn of_g711(law: Law, samples: &[u8]) -> Vec<u8> {
    let format = match law {
        Law::Mu => MU_LAW,
        Law::A => A_LAW,
    };
    write(format, 8_000, 1, samples)
}

/// A file of one channel, whose samples have `width` bytes.
fn write(format: u16, sample_rate: u32, width: u16, samples: &[u8]) -> Vec<u8> {
    let mut layout = Vec::new();
    layout.extend(format.to_le_bytes());
    layout.extend(1u16.to_le_bytes());
    layout.extend(sample_rate.to_le_bytes());
    layout.extend((sample_rate * u32::from(width)).to_le_bytes());
    layout.extend(width.to_le_bytes());
    layout.extend((8 * width).to_le_bytes());
    let mut body = b"WAVE".to_vec();
    if format == LINEAR {
        append_chunk(&mut body, b"fmt ", &layout);
    } else {
        // Other formats give the length of their further fields, and their number of samples.
        layout.extend([0, 0]);
        append_chunk(&mut body, b"fmt ", &layout);
        append_chunk(&mut body, b"fact", &(samples.len() as u32).to_le_bytes());
    }
    append_chunk(&mut body, b"data", samples);
    let mut file = Vec::new();
    append_chunk(&mut file, b"RIFF", &body);
    file
}

fn append_chunk(out: &mut Vec<u8>, name: &[u8; 4], body: &[u8]) {
    out.extend(name);
    out.extend((body.len() as u32).to_le_bytes());
    out.extend_from_slice(body);
    out.resize(out.len().next_multiple_of(2), 0);
}
