//! The two RTP payload formats of AMR and AMR-WB (RFC 4867 §4.3 and §4.4), for one channel.
//!
//! Both hold a mode request, a table of contents and the frames. The octet-aligned format pads
//! each of these to whole bytes, and the bandwidth-efficient one pads only the end.

use mcx_link::{AmrPacking, Codec};

const MODE_REQUEST_BITS: usize = 4;
const ENTRY_BITS: usize = 6;
/// In an entry of the table of contents: another entry follows.
const FOLLOWED: u8 = 0x20;
/// The quality bit, in an octet-aligned entry and in the header of a stored frame.
const UNDAMAGED: u8 = 0x04;

/// The bits of a frame of each type, for speech and then for silence (TS 26.101, TS 26.201).
const AMR_BITS: &[u16] = &[95, 103, 118, 134, 148, 159, 204, 244, 39];
const AMR_WB_BITS: &[u16] = &[132, 177, 253, 285, 317, 365, 397, 461, 477, 40];
/// AMR-WB's frame type for speech that was lost before it was packed.
const SPEECH_LOST: usize = 14;
const NO_DATA: usize = 15;

/// Writes `payload`, which is packed as `from` says, in the other format, and gives its length.
/// `None` if it is not well formed, or `out` is too short.
pub fn repack(codec: Codec, from: AmrPacking, payload: &[u8], out: &mut [u8]) -> Option<usize> {
    let mut reader = Reader::new(payload, from);
    let mut writer = Writer {
        bytes: out,
        at: 0,
        pads: from == AmrPacking::BandwidthEfficient,
    };
    writer.copy_field(&mut reader, MODE_REQUEST_BITS)?;
    let entries = Entries {
        reader,
        is_over: false,
    };
    for _ in entries.clone() {
        writer.copy_field(&mut reader, ENTRY_BITS)?;
    }
    for frame_type in entries {
        writer.copy_field(&mut reader, frame_bits(codec, frame_type?)?)?;
    }
    // More bytes than the frames need show that the payload is not in this format at all.
    (reader.at.div_ceil(8) == payload.len()).then(|| writer.at.div_ceil(8))
}

/// Whether a payload holds only silence descriptors and empty frames.
pub fn is_silence(codec: Codec, packing: AmrPacking, payload: &[u8]) -> bool {
    let mut reader = Reader::new(payload, packing);
    reader.at = MODE_REQUEST_BITS;
    reader.end_field();
    let first_silence = frame_sizes(codec).len() - 1;
    Entries {
        reader,
        is_over: false,
    }
    .all(|frame_type| frame_type.is_some_and(|frame_type| frame_type >= first_silence))
}

/// The first bytes of a file in the storage format (RFC 4867 §5.1).
pub(crate) fn magic(codec: Codec) -> &'static [u8] {
    if codec == Codec::AmrWb {
        b"#!AMR-WB\n"
    } else {
        b"#!AMR\n"
    }
}

/// A stored frame that plays as 20 ms of silence.
///
/// RFC 4867 §5.3 has the empty frame for this. The narrowband decoder of ffmpeg skips that one,
/// which would shorten the recording, so there it is a frame at 4.75 kbit/s with the lowest gains.
pub(crate) fn silent_frame(codec: Codec) -> &'static [u8] {
    if codec == Codec::AmrWb {
        &[(NO_DATA as u8) << 3 | UNDAMAGED]
    } else {
        &[UNDAMAGED, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0]
    }
}

/// The frames of a payload in the storage format (RFC 4867 §5.3), or `None` if it is not well
/// formed. Silence descriptors and lost or damaged frames, which ffmpeg would skip or refuse,
/// become [`silent_frame`].
pub(crate) fn stored_frames(
    codec: Codec,
    packing: AmrPacking,
    payload: &[u8],
) -> Option<Vec<Vec<u8>>> {
    let mut aligned = payload.to_vec();
    if packing == AmrPacking::BandwidthEfficient {
        aligned.resize(2 * payload.len() + 1, 0);
        let len = repack(codec, packing, payload, &mut aligned)?;
        aligned.truncate(len);
    }
    let body = aligned.get(1..)?;
    let last_entry = body.iter().position(|entry| entry >> 2 & FOLLOWED == 0)?;
    let (entries, mut rest) = body.split_at(last_entry + 1);
    let first_silence = frame_sizes(codec).len() - 1;
    let mut frames = Vec::new();
    for entry in entries {
        let frame_type = usize::from(entry >> 3 & 0x0f);
        let (bits, after) = rest.split_at_checked(frame_bits(codec, frame_type)?.div_ceil(8))?;
        rest = after;
        frames.push(if frame_type < first_silence && entry & UNDAMAGED != 0 {
            [&[entry & 0x7c], bits].concat()
        } else {
            silent_frame(codec).to_vec()
        });
    }
    rest.is_empty().then_some(frames)
}

fn frame_sizes(codec: Codec) -> &'static [u16] {
    if codec == Codec::AmrWb {
        AMR_WB_BITS
    } else {
        AMR_BITS
    }
}

fn frame_bits(codec: Codec, frame_type: usize) -> Option<usize> {
    match frame_type {
        NO_DATA => Some(0),
        SPEECH_LOST if codec == Codec::AmrWb => Some(0),
        _ => frame_sizes(codec).get(frame_type).map(|&bits| bits.into()),
    }
}

/// The frame types in a table of contents. A table that is cut short ends with `None`.
#[derive(Clone)]
struct Entries<'a> {
    reader: Reader<'a>,
    is_over: bool,
}

impl Iterator for Entries<'_> {
    type Item = Option<usize>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.is_over {
            return None;
        }
        let entry = self.reader.read(ENTRY_BITS);
        self.reader.end_field();
        self.is_over = entry.is_none_or(|entry| entry & FOLLOWED == 0);
        Some(entry.map(|entry| usize::from(entry >> 1 & 0x0f)))
    }
}

#[derive(Clone, Copy)]
struct Reader<'a> {
    bytes: &'a [u8],
    /// In bits.
    at: usize,
    is_padded: bool,
}

impl<'a> Reader<'a> {
    fn new(bytes: &'a [u8], packing: AmrPacking) -> Self {
        Self {
            bytes,
            at: 0,
            is_padded: packing == AmrPacking::OctetAligned,
        }
    }

    /// Reads from one to eight bits.
    fn read(&mut self, bits: usize) -> Option<u8> {
        let first = *self.bytes.get(self.at / 8)?;
        let last = *self.bytes.get((self.at + bits - 1) / 8)?;
        let word = u16::from_be_bytes([first, last]) << (self.at % 8);
        self.at += bits;
        Some((word >> (16 - bits)) as u8)
    }

    fn end_field(&mut self) {
        if self.is_padded {
            self.at = self.at.next_multiple_of(8);
        }
    }
}

struct Writer<'a> {
    bytes: &'a mut [u8],
    /// In bits.
    at: usize,
    pads: bool,
}

impl Writer<'_> {
    fn copy_field(&mut self, reader: &mut Reader<'_>, bits: usize) -> Option<()> {
        for done in (0..bits).step_by(8) {
            let count = (bits - done).min(8);
            self.write(reader.read(count)?, count)?;
        }
        reader.end_field();
        if self.pads {
            self.at = self.at.next_multiple_of(8);
        }
        Some(())
    }

    /// Writes from one to eight bits, and zeros after them in the same byte.
    fn write(&mut self, value: u8, bits: usize) -> Option<()> {
        let used = self.at % 8;
        let [high, low] = (u16::from(value) << (16 - bits - used)).to_be_bytes();
        let first = self.bytes.get_mut(self.at / 8)?;
        *first = if used == 0 { high } else { *first | high };
        if used + bits > 8 {
            *self.bytes.get_mut(self.at / 8 + 1)? = low;
        }
        self.at += bits;
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Packs a string of ones and zeros, with zeros after it up to a whole byte.
    fn pack(bits: &str) -> Vec<u8> {
        let byte = |chunk: &[u8]| {
            u8::from_str_radix(&format!("{:0<8}", str::from_utf8(chunk).unwrap()), 2).unwrap()
        };
        bits.as_bytes().chunks(8).map(byte).collect()
    }

    fn repacked(codec: Codec, from: AmrPacking, payload: &[u8]) -> Option<Vec<u8>> {
        let mut out = [0xff; 200];
        repack(codec, from, payload, &mut out).map(|len| out[..len].to_vec())
    }

    /// The fields of the example in RFC 4867 §4.3.5.2: speech at 6.6 kbit/s, a silence descriptor,
    /// an empty frame, and speech at 8.85 kbit/s.
    fn example_fields() -> Vec<String> {
        let frames = [132, 40, 177].map(|bits| "1101001".repeat(30)[..bits].to_owned());
        ["0001", "100001", "110011", "111111", "000011"]
            .map(String::from)
            .into_iter()
            .chain(frames)
            .collect()
    }

    #[test]
    fn the_formats_differ_only_in_their_padding() {
        let efficient = pack(&example_fields().concat());
        let aligned: Vec<_> = example_fields()
            .iter()
            .flat_map(|field| pack(field))
            .collect();
        assert_eq!((efficient.len(), aligned.len()), (48, 50));
        assert_eq!(
            repacked(Codec::AmrWb, AmrPacking::BandwidthEfficient, &efficient),
            Some(aligned.clone())
        );
        assert_eq!(
            repacked(Codec::AmrWb, AmrPacking::OctetAligned, &aligned),
            Some(efficient)
        );
    }

    #[test]
    fn a_payload_of_the_wrong_length_is_refused() {
        let efficient = pack(&example_fields().concat());
        let longer = [&efficient[..], &[0]].concat();
        for payload in (0..efficient.len())
            .map(|len| &efficient[..len])
            .chain([&longer[..]])
        {
            assert_eq!(
                repacked(Codec::AmrWb, AmrPacking::BandwidthEfficient, payload),
                None
            );
        }
    }

    #[test]
    fn frame_type_eight_is_silence_only_in_narrowband() {
        let payload = [0xf0, 8 << 3 | 4, 0, 0, 0, 0, 0];
        assert!(is_silence(Codec::Amr, AmrPacking::OctetAligned, &payload));
        assert!(!is_silence(
            Codec::AmrWb,
            AmrPacking::OctetAligned,
            &payload
        ));
    }
}
