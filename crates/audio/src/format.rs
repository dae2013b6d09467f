//! The payload formats that have a file format.

use mcx_link::AmrPacking;
use serde::{Deserialize, Serialize};

use crate::g711::Law;

/// A codec, with all that is needed to read its payloads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Format {
    Amr(AmrPacking),
    AmrWb(AmrPacking),
    Opus,
    G711(Law),
}

impl Format {
    /// The format that a static payload type stands for (RFC 3551 §6).
    pub fn of_static_type(payload_type: u8) -> Option<Self> {
        match payload_type {
            0 => Some(Self::G711(Law::Mu)),
            8 => Some(Self::G711(Law::A)),
            _ => None,
        }
    }

    /// The form of AMR in which the most of `payloads` are well formed, if that is over half of
    /// them. Opus cannot be recognised, since nearly any bytes are a valid packet.
    pub fn guess_amr<'a>(payloads: impl Iterator<Item = &'a [u8]> + Clone) -> Option<Self> {
        // The last of equals wins. An aligned frame at 4.75 kbit/s also passes for an efficient
        // one, but not the other way round.
        let packings = [AmrPacking::BandwidthEfficient, AmrPacking::OctetAligned];
        let candidates = packings.map(Self::Amr).into_iter();
        let fitting = |format: &Self| {
            let fits = |payload: &&[u8]| format.frames(payload).is_some();
            payloads.clone().filter(fits).count()
        };
        let best = candidates
            .chain(packings.map(Self::AmrWb))
            .max_by_key(fitting)?;
        (2 * fitting(&best) > payloads.clone().count()).then_some(best)
    }

    /// The codec's name in SDP.
    pub fn name(self) -> &'static str {
        match self {
            Self::Amr(_) => "AMR",
            Self::AmrWb(_) => "AMR-WB",
            Self::Opus => "opus",
            Self::G711(Law::Mu) => "PCMU",
            Self::G711(Law::A) => "PCMA",
        }
    }

    /// How the name of a file ends, without the dot.
    pub fn extension(self) -> &'static str {
        match self {
            Self::Amr(_) => "amr",
            Self::AmrWb(_) => "awb",
            Self::Opus => "opus",
            Self::G711(_) => "wav",
        }
    }

    /// The RTP clock in hertz.
    pub fn clock_rate(self) -> u32 {
        match self {
            Self::Amr(_) | Self::G711(_) => 8_000,
            Self::AmrWb(_) => 16_000,
            Self::Opus => 48_000,
        }
    }
}

/// A call's `codec`, as the API writes it: `96 AMR-WB/16000 octet-align=1`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RtpMap {
    pub payload_type: u8,
    /// `None` for a codec that has no file format here.
    pub format: Option<Format>,
}

impl RtpMap {
    /// `None` unless the text begins with a payload type and a name.
    pub fn parse(text: &str) -> Option<Self> {
        let text = text.to_ascii_lowercase();
        let mut words = text.split([' ', ';']).filter(|word| !word.is_empty());
        let payload_type = words.next()?.parse().ok().filter(|&number| number < 128)?;
        let name = words.next()?.split('/').next()?;
        let packing = if words.any(|word| word == "octet-align=1") {
            AmrPacking::OctetAligned
        } else {
            AmrPacking::BandwidthEfficient
        };
        let format = match name {
            "amr" => Some(Format::Amr(packing)),
            "amr-wb" => Some(Format::AmrWb(packing)),
            "opus" => Some(Format::Opus),
            "pcmu" => Some(Format::G711(Law::Mu)),
            "pcma" => Some(Format::G711(Law::A)),
            _ => None,
        };
        Some(Self {
            payload_type,
            format,
        })
    }
}
