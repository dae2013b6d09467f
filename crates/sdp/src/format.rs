//! Payload types, with their `rtpmap` and `fmtp`.

use std::fmt;
use std::ops::RangeInclusive;

use crate::Error;
use crate::error::quote;
use crate::lines::{Section, is_printable};

/// On a port shared with RTCP, these would be taken for it (RFC 5761 §4).
pub(crate) const RTCP_LOOKALIKES: RangeInclusive<u8> = 64..=95;

/// The telephony codecs that need no `rtpmap` (RFC 3551 §6). All have a clock of 8 kHz.
const STATIC_TYPES: [(u8, &str); 7] = [
    (0, "PCMU"),
    (3, "GSM"),
    (4, "G723"),
    (8, "PCMA"),
    (9, "G722"),
    (13, "CN"),
    (18, "G729"),
];

/// Formats that only accompany speech.
const AUXILIARY: [&str; 6] = ["telephone-event", "tone", "CN", "red", "rtx", "ulpfec"];

/// Parameters that change the layout of an AMR payload (RFC 4867 §8.3.1).
const AMR_FRAMING: [&str; 4] = ["octet-align", "crc", "robust-sorting", "interleaving"];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Format {
    pub payload_type: u8,
    pub encoding: String,
    pub clock_rate: u32,
    pub channels: u8,
    /// The value of `a=fmtp`.
    pub parameters: Option<String>,
}

impl Format {
    /// The codec that every MCPTT client has (TS 26.179), in its default framing.
    pub fn amr_wb(payload_type: u8) -> Self {
        Self {
            payload_type,
            encoding: "AMR-WB".into(),
            clock_rate: 16_000,
            channels: 1,
            parameters: None,
        }
    }

    /// Whether payloads of one can be passed on as the other. Payload types may differ.
    pub fn is_compatible(&self, other: &Self) -> bool {
        let same_framing = || {
            AMR_FRAMING
                .iter()
                .all(|name| self.parameter(name) == other.parameter(name))
        };
        self.is(&other.encoding)
            && (self.clock_rate, self.channels) == (other.clock_rate, other.channels)
            && (!(self.is("AMR") || self.is("AMR-WB")) || same_framing())
    }

    pub(crate) fn is(&self, encoding: &str) -> bool {
        self.encoding.eq_ignore_ascii_case(encoding)
    }

    pub(crate) fn is_speech(&self) -> bool {
        !AUXILIARY.iter().any(|name| self.is(name))
    }

    /// 0 is the default of every framing parameter.
    fn parameter(&self, name: &str) -> &str {
        let mut pairs = self
            .parameters
            .iter()
            .flat_map(|all| all.split(';'))
            .filter_map(|pair| pair.split_once('='));
        pairs
            .find(|(key, _)| key.trim().eq_ignore_ascii_case(name))
            .map_or("0", |(_, value)| value.trim())
    }

    /// `None` if nothing says what the payload type is.
    pub(crate) fn read(section: &Section, payload_type: u8) -> Result<Option<Self>, Error> {
        let number = payload_type.to_string();
        let parameters = section
            .about("fmtp", &number)
            .next()
            .filter(|line| !line.value.is_empty());
        let map = section.about("rtpmap", &number).next();
        if let Some(line) = map
            .iter()
            .chain(&parameters)
            .find(|line| !is_printable(line.value))
        {
            return Err(line.invalid("the line holds a character that is not printable ASCII"));
        }
        let mut format = Self {
            payload_type,
            encoding: String::new(),
            clock_rate: 8000,
            channels: 1,
            parameters: parameters.map(|line| line.value.to_owned()),
        };
        let Some(map) = map else {
            let known = STATIC_TYPES.iter().find(|known| known.0 == payload_type);
            return Ok(known.map(|known| Self {
                encoding: known.1.into(),
                ..format
            }));
        };
        let mut words = map
            .value
            .split('/')
            .map(str::trim)
            .filter(|word| !word.is_empty());
        format.encoding = map.word(words.next(), "encoding name")?;
        format.clock_rate = match words.next() {
            // The examples of TS 24.379 leave the rate out.
            None if format.is("AMR") => 8000,
            None if format.is("AMR-WB") => 16_000,
            rate => map.word(rate, "clock rate")?,
        };
        format.channels = map.word(words.next().or(Some("1")), "channel count")?;
        Ok(Some(format))
    }
}

/// As in `a=rtpmap`: `AMR-WB/16000`.
impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.encoding, self.clock_rate)?;
        if self.channels != 1 {
            write!(f, "/{}", self.channels)?;
        }
        Ok(())
    }
}

/// For an error message.
pub(crate) fn list(formats: &[Format]) -> String {
    let names = formats
        .iter()
        .take(8)
        .map(|format| match &format.parameters {
            Some(parameters) => quote(&format!("{format} {parameters}")),
            None => quote(&format.to_string()),
        });
    names.collect::<Vec<_>>().join(", ")
}
