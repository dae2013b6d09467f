//! Telling speech from silence without decoding more than G.711.

use mcx_audio::amr;
use mcx_audio::g711::Law;
use mcx_link::{AmrPacking, Codec};
use mcx_srtp::RtpHeader;

use super::COMFORT_NOISE;

/// What is known of a leg's packets, and how loud speech must be.
#[derive(Clone, Copy)]
pub(crate) struct Listening {
    pub codec: Option<Codec>,
    pub amr_packing: Option<AmrPacking>,
    /// The id of the header extension with the audio level (RFC 6464).
    pub level_extension: Option<u8>,
    /// Decibels below full scale.
    pub threshold_db: u8,
}

/// Whether a clear RTP packet holds speech: by the level that its sender gives, else by its
/// samples, else by the codec's own frames for silence. What cannot be told counts as speech.
pub(crate) fn is_voice(listening: Listening, header: &RtpHeader, packet: &[u8]) -> bool {
    let payload = header.payload(packet);
    if payload.is_empty() || header.payload_type == COMFORT_NOISE {
        return false;
    }
    if let Some(level_db) = listening
        .level_extension
        .and_then(|id| audio_level(&packet[..header.len], id))
    {
        return level_db <= listening.threshold_db;
    }
    let codec = match header.payload_type {
        0 => Codec::Pcmu,
        8 => Codec::Pcma,
        18 => Codec::G729,
        _ => listening.codec.unwrap_or(Codec::Other),
    };
    match codec {
        Codec::Pcmu => is_loud(payload, Law::Mu, listening.threshold_db),
        Codec::Pcma => is_loud(payload, Law::A, listening.threshold_db),
        Codec::Amr | Codec::AmrWb => !amr::is_silence(
            codec,
            listening
                .amr_packing
                .unwrap_or(AmrPacking::BandwidthEfficient),
            payload,
        ),
        // Each of these sends a frame of at most so many bytes in a pause.
        Codec::G729 | Codec::Opus => payload.len() > 2,
        Codec::Evs => payload.len() > 8,
        Codec::Other => true,
    }
}

fn is_loud(samples: &[u8], law: Law, threshold_db: u8) -> bool {
    let energy: u64 = samples
        .iter()
        .map(|&sample| u64::from(law.decode(sample).unsigned_abs()).pow(2))
        .sum();
    let full_scale = samples.len() as f32 * 32_768.0 * 32_768.0;
    energy as f32 >= full_scale * 10f32.powf(-f32::from(threshold_db) / 10.0)
}

/// The level in the extension `wanted` of an RTP header, in either form of RFC 8285.
fn audio_level(header: &[u8], wanted: u8) -> Option<u8> {
    let (profile, mut rest) = header
        .get(12 + 4 * usize::from(header[0] & 0x0f)..)?
        .split_first_chunk::<4>()?;
    let is_short_form = match u16::from_be_bytes([profile[0], profile[1]]) {
        0xbede => true,
        0x1000..=0x100f => false,
        _ => return None,
    };
    loop {
        let (id, len, value) = match *rest {
            [0, ref after @ ..] => (0, 0, after),
            [first, ref after @ ..] if is_short_form => (first >> 4, (first & 0x0f) + 1, after),
            [id, len, ref after @ ..] => (id, len, after),
            _ => return None,
        };
        if id == wanted && len > 0 {
            return Some(value.first()? & 0x7f);
        }
        rest = value.get(len.into()..)?;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_level_is_found_behind_other_extensions_in_both_forms() {
        let fixed = [0x90, 96, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
        let short = [0xbe, 0xde, 0, 2, 0x21, 1, 2, 0, 0x30, 0x80 | 27, 0, 0];
        let long = [0x10, 0x00, 0, 2, 2, 2, 1, 2, 3, 1, 27, 0];
        for extension in [short, long] {
            let header = [fixed, extension].concat();
            assert_eq!(
                (audio_level(&header, 3), audio_level(&header, 4)),
                (Some(27), None)
            );
        }
    }
}
