//! Making floor messages and reports name the SSRCs that a listener sees.

use std::ops::Range;

use mcx_srtp::Ssrc;

use super::listeners::KeyGroup;
use super::own_stream::OwnStream;
use crate::call::egress::Moment;
use crate::call::legs::LegRef;

const SENDER_REPORT: u8 = 200;
const RECEIVER_REPORT: u8 = 201;
const SOURCE_DESCRIPTION: u8 = 202;
const APPLICATION: u8 = 204;
/// The length of a sender report without its report blocks.
const SENDER_INFO_END: usize = 28;
const REPORT_BLOCK_LEN: usize = 24;

/// Floor Taken and Floor Release Multi Talker, which name talkers (TS 24.380 §8.2.2).
const SUBTYPES_NAMING_TALKERS: [u8; 2] = [2, 15];
const SSRC_FIELD: u8 = 14;
const SSRC_LIST_FIELD: u8 = 16;
/// From this field id on, the length takes two bytes.
const FIRST_LONG_FIELD: u8 = 192;

/// How the streams of a call appear to one listener.
#[derive(Clone, Copy)]
pub(crate) struct View<'a>(pub(super) &'a KeyGroup);

impl<'a> View<'a> {
    /// Whether the listener has one stream, and must see no other SSRC.
    pub fn is_single(self) -> bool {
        self.0.listeners.single.is_some()
    }

    /// Whether the listener gets what `talker` sends under `source` in a stream of the relay's own.
    pub fn renumbers(self, talker: LegRef, source: Ssrc) -> bool {
        self.own_stream(talker, source).is_some()
    }

    /// Renames the talkers in floor messages that were made at `moment`.
    pub fn rename_in_floor_messages(self, rtcp: &mut [u8], moment: Moment) {
        for_each_packet(rtcp, |packet| {
            let is_floor_message = packet[1] == APPLICATION && packet.get(8..12) == Some(b"MCPT");
            if !is_floor_message || !SUBTYPES_NAMING_TALKERS.contains(&(packet[0] & 0x0f)) {
                return;
            }
            let mut at = 12;
            while let Some((id, value)) = field_at(packet, at) {
                at = value.end.next_multiple_of(4);
                let ssrcs = match id {
                    SSRC_FIELD => value,
                    // A count and two spare bytes come first.
                    SSRC_LIST_FIELD => value.start + 3..value.end,
                    _ => continue,
                };
                for word in packet.get_mut(ssrcs).unwrap_or_default().as_chunks_mut().0 {
                    if let Some(seen) = self.ssrc_named(Ssrc(u32::from_be_bytes(*word)), moment) {
                        *word = seen.0.to_be_bytes();
                    }
                }
            }
        });
    }

    /// Makes the RTCP in `buf[..len]`, which `talker` sent under `source`, that of the stream which
    /// the listener sees. Gives its new length.
    pub fn rename_in_report(
        self,
        talker: LegRef,
        source: Ssrc,
        buf: &mut [u8],
        len: usize,
    ) -> usize {
        let Some(own) = self.own_stream(talker, source) else {
            return len;
        };
        for_each_packet(&mut buf[..len], |packet| {
            if word(packet, 4) != Some(source.0) {
                return;
            }
            set_word(packet, 4, own.ssrc.0);
            if packet[1] == SENDER_REPORT
                && packet.len() >= SENDER_INFO_END
                && let Some(((_, offset), timestamp)) = own.offsets().zip(word(packet, 16))
            {
                set_word(packet, 16, timestamp.wrapping_add(offset));
                set_word(packet, 20, own.packets);
                set_word(packet, 24, own.octets);
            }
        });
        if self.is_single() {
            reduce_to_sender_report(buf, own.ssrc)
        } else {
            len
        }
    }

    /// Makes the report blocks in the listener's own RTCP name the talkers' SSRCs and indexes.
    pub fn restore_in_report(self, rtcp: &mut [u8]) {
        for_each_packet(rtcp, |packet| {
            let start = match packet[1] {
                SENDER_REPORT => SENDER_INFO_END,
                RECEIVER_REPORT => 8,
                _ => return,
            };
            let count = usize::from(packet[0] & 0x1f);
            let blocks = packet
                .get_mut(start..)
                .unwrap_or_default()
                .chunks_exact_mut(REPORT_BLOCK_LEN);
            for block in blocks.take(count) {
                let about = self.0.streams.iter().find_map(|stream| {
                    let own = stream
                        .own
                        .as_ref()
                        .filter(|own| word(block, 0) == Some(own.ssrc.0))?;
                    Some((stream.source, own.offsets()?.0, word(block, 8)?))
                });
                if let Some((source, index_offset, highest)) = about {
                    set_word(block, 0, source.0);
                    set_word(block, 8, highest.wrapping_sub(index_offset));
                }
            }
        });
    }

    fn own_stream(self, talker: LegRef, source: Ssrc) -> Option<&'a OwnStream> {
        let streams = self.0.streams.iter();
        let of_talker = streams.filter(|stream| stream.talker == talker && stream.source == source);
        of_talker
            .max_by_key(|stream| stream.last_used)?
            .own
            .as_ref()
    }

    fn ssrc_named(self, name: Ssrc, moment: Moment) -> Option<Ssrc> {
        let stream = if self.is_single() {
            self.0.streams.iter().next()?
        } else {
            self.0.streams.named_at(name, moment)?
        };
        Some(stream.own.as_ref()?.ssrc)
    }
}

/// Whether RTCP begins with a whole sender report.
pub(crate) fn is_sender_report(rtcp: &[u8]) -> bool {
    rtcp.len() >= SENDER_INFO_END && rtcp[1] == SENDER_REPORT && rtcp[2..4] >= [0, 6][..]
}

/// Flips the bits of `mask` in the sender's SSRC, in every packet of a compound.
pub(crate) fn mask_sender(rtcp: &mut [u8], mask: u32) {
    let sender = word(rtcp, 4);
    for_each_packet(rtcp, |packet| {
        if let Some(ssrc) = sender.filter(|&ssrc| word(packet, 4) == Some(ssrc)) {
            set_word(packet, 4, ssrc ^ mask);
        }
    });
}

/// Keeps the sender's information alone, with a canonical name that stays when the talker changes.
fn reduce_to_sender_report(buf: &mut [u8], ssrc: Ssrc) -> usize {
    buf[..4].copy_from_slice(&[0x80, SENDER_REPORT, 0, 6]);
    let description = &mut buf[SENDER_INFO_END..][..20];
    description[..4].copy_from_slice(&[0x81, SOURCE_DESCRIPTION, 0, 4]);
    set_word(description, 4, ssrc.0);
    description[8..].copy_from_slice(b"\x01\x09mcx-relay\0");
    SENDER_INFO_END + 20
}

/// Visits the packets of a compound, each at least four bytes long.
fn for_each_packet(mut rtcp: &mut [u8], mut visit: impl FnMut(&mut [u8])) {
    while let Some(&[_, _, high, low]) = rtcp.first_chunk() {
        let len = 4 + 4 * usize::from(u16::from_be_bytes([high, low]));
        let Some((packet, rest)) = rtcp.split_at_mut_checked(len) else {
            return;
        };
        visit(packet);
        rtcp = rest;
    }
}

/// The id of the floor message's field at `at`, and where its value lies.
fn field_at(packet: &[u8], at: usize) -> Option<(u8, Range<usize>)> {
    let &[id, first, second] = packet.get(at..)?.first_chunk()?;
    let value = match id {
        FIRST_LONG_FIELD.. => at + 3..at + 3 + usize::from(u16::from_be_bytes([first, second])),
        _ => at + 2..at + 2 + usize::from(first),
    };
    Some((id, value))
}

fn word(packet: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_be_bytes(*packet.get(at..)?.first_chunk()?))
}

fn set_word(packet: &mut [u8], at: usize, value: u32) {
    packet[at..at + 4].copy_from_slice(&value.to_be_bytes());
}
