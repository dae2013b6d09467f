//! Opus packets (RFC 6716 §3), and their Ogg files (RFC 7845).

use ogg::{PacketWriteEndInfo, PacketWriter};

/// The longest packet, 120 ms, in samples at 48 kHz.
const MAX_TICKS: u32 = 5_760;
const MAX_FRAME_LEN: usize = 1_275;
const STEREO: u8 = 0x04;
/// Players seek by pages, so each holds about a second.
const PACKETS_IN_PAGE: usize = 50;

/// Frames of 20 ms and of 2.5 ms that have only their silence flag set (RFC 6716 §4.3).
pub(crate) const SILENT_PACKETS: [&[u8]; 2] = [&[0xf8, 0xff, 0xfe], &[0xe0, 0xff, 0xfe]];

/// How long a packet lasts, in samples at 48 kHz. `None` if its first bytes break the rules.
pub(crate) fn ticks(packet: &[u8]) -> Option<u32> {
    let (&contents, rest) = packet.split_first()?;
    let configuration = usize::from(contents >> 3);
    let frame = match configuration {
        0..12 => [480, 960, 1_920, 2_880][configuration % 4],
        12..16 => [480, 960][configuration % 2],
        _ => [120, 240, 480, 960][configuration % 4],
    };
    let frames = match contents & 3 {
        0 if rest.len() <= MAX_FRAME_LEN => 1,
        1 if rest.len().is_multiple_of(2) => 2,
        2 if usize::from(*rest.first()?) < rest.len() => 2,
        3 => u32::from(rest.first()? & 0x3f),
        _ => return None,
    };
    Some(frames * frame).filter(|ticks| (1..=MAX_TICKS).contains(ticks))
}

/// The file of `packets`, which follow each other without gaps.
pub(crate) fn ogg_file(serial: u32, packets: &[Vec<u8>]) -> Vec<u8> {
    let is_stereo = packets.iter().any(|packet| packet[0] & STEREO != 0);
    let mut head = b"OpusHead\x01".to_vec();
    head.push(if is_stereo { 2 } else { 1 });
    // No samples are skipped at the start, since a talker's first syllable may be there.
    head.extend(0u16.to_le_bytes());
    head.extend(48_000u32.to_le_bytes());
    // No gain, and the plain mapping of channels.
    head.extend([0, 0, 0]);

    let mut writer = PacketWriter::new(Vec::new());
    let mut write = |packet: &[u8], end, position| {
        let written = writer.write_packet(packet.to_vec(), serial, end, position);
        written.expect("writing to memory cannot fail");
    };
    write(&head, PacketWriteEndInfo::EndPage, 0);
    let tags = b"OpusTags\x09\0\0\0mcx-relay\0\0\0\0";
    write(tags, PacketWriteEndInfo::EndPage, 0);
    let mut position = 0;
    for (number, packet) in (1usize..).zip(packets) {
        position += u64::from(ticks(packet).unwrap_or(0));
        let end = if number == packets.len() {
            PacketWriteEndInfo::EndStream
        } else if number.is_multiple_of(PACKETS_IN_PAGE) {
            PacketWriteEndInfo::EndPage
        } else {
            PacketWriteEndInfo::NormalPacket
        };
        write(packet, end, position);
    }
    writer.into_inner()
}
