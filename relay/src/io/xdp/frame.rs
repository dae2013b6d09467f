//! Ethernet frames that carry one UDP datagram.

use std::net::IpAddr;

use super::checksum::{fold, sum};

pub(super) type Mac = [u8; 6];

const ETHERNET_LEN: usize = 14;
const IPV4_LEN: usize = 20;
const IPV6_LEN: usize = 40;
const UDP_LEN: usize = 8;
const UDP: u8 = 17;
/// Not every driver pads a frame that it sends without copying.
const SHORTEST_FRAME: usize = 60;
/// About how long a frame of speech is.
pub(super) const USUAL_FRAME_LEN: usize = 128;
const TEMPLATE_LEN: usize = 64;
/// The size of a frame's buffer: the least that the kernel allows.
pub(super) const FRAME_LEN: usize = 2048;

/// What all packets from one of our addresses to one host have in common.
#[derive(Clone, Copy)]
pub(super) struct Fields {
    pub own_mac: Mac,
    pub from: IpAddr,
    pub to: IpAddr,
    /// The type of service or traffic class.
    pub class: u8,
    pub hop_limit: u8,
    pub mtu: u32,
}

/// The headers for one host, in which the next hop, lengths, ports and checksums are still zero.
pub(super) struct Headers {
    bytes: [u8; ETHERNET_LEN + IPV6_LEN],
    is_ipv4: bool,
    longest_payload: u16,
    ipv4_sum: u16,
    pseudo_header_sum: u16,
}

/// Ready-made headers for one listener. They lack only the next hop and what depends on the payload.
pub(super) struct Template {
    /// A whole cache line, which is copied faster than just the headers.
    bytes: [u8; TEMPLATE_LEN],
    is_ipv4: bool,
    longest_payload: u16,
    ipv4_sum: u16,
    udp_sum: u16,
}

/// A datagram's bytes and their part of the UDP checksum, which all copies of a fan-out share.
#[derive(Clone, Copy)]
pub(super) struct Payload<'a> {
    bytes: &'a [u8],
    sum: u16,
}

impl<'a> Payload<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Self {
        // The length is in the pseudo-header too.
        let lengths = 2 * (UDP_LEN + bytes.len()) as u64;
        let sum = fold(sum(bytes) + lengths);
        Self { bytes, sum }
    }

    /// The most bytes that writing a frame with it touches.
    #[inline]
    pub fn room_needed(self) -> usize {
        TEMPLATE_LEN + self.bytes.len()
    }
}

/// The sums of recent packets, so that a fan-out which takes several batches sums its packet once.
pub(super) struct Sums([(Option<u64>, u16); Self::LEN]);

impl Sums {
    /// A prime, so that serial numbers in any step use all places.
    const LEN: usize = 61;

    pub fn new() -> Self {
        Self([(None, 0); Self::LEN])
    }

    /// `serial` must come with the same `bytes` each time.
    #[inline]
    pub fn payload<'a>(&mut self, serial: Option<u64>, bytes: &'a [u8]) -> Payload<'a> {
        let Some(number) = serial else {
            return Payload::new(bytes);
        };
        let (known, sum) = &mut self.0[number as usize % Self::LEN];
        if known.replace(number) != serial {
            *sum = Payload::new(bytes).sum;
        }
        Payload { bytes, sum: *sum }
    }
}

impl Headers {
    /// `None` if the addresses are of two families, or the MTU has no room for the headers.
    pub fn new(fields: Fields) -> Option<Self> {
        let mut bytes = [0; ETHERNET_LEN + IPV6_LEN];
        let (ethernet, ip) = bytes.split_at_mut(ETHERNET_LEN);
        ethernet[6..12].copy_from_slice(&fields.own_mac);
        let (ether_type, addresses) = match (fields.from, fields.to) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                // With Don't Fragment, the identification may stay zero (RFC 6864 §4.1).
                ip[..2].copy_from_slice(&[0x45, fields.class]);
                ip[6..10].copy_from_slice(&[0x40, 0, fields.hop_limit, UDP]);
                ip[12..16].copy_from_slice(&from.octets());
                ip[16..20].copy_from_slice(&to.octets());
                (libc::ETH_P_IP, 12..IPV4_LEN)
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                put(ip, 0, 6 << 12 | u16::from(fields.class) << 4);
                ip[6..8].copy_from_slice(&[UDP, fields.hop_limit]);
                ip[8..24].copy_from_slice(&from.octets());
                ip[24..40].copy_from_slice(&to.octets());
                (libc::ETH_P_IPV6, 8..IPV6_LEN)
            }
            _ => return None,
        };
        put(ethernet, 12, ether_type as u16);
        let longest_packet = (fields.mtu as usize).min(FRAME_LEN - ETHERNET_LEN);
        Some(Self {
            is_ipv4: fields.to.is_ipv4(),
            longest_payload: longest_packet.checked_sub(addresses.end + UDP_LEN)? as u16,
            ipv4_sum: fold(sum(&ip[..IPV4_LEN])),
            pseudo_header_sum: fold(sum(&ip[addresses]) + u64::from(UDP)),
            bytes,
        })
    }

    pub fn with_ports(&self, from_port: u16, to_port: u16) -> Template {
        let mut bytes = [0; TEMPLATE_LEN];
        bytes[..self.bytes.len()].copy_from_slice(&self.bytes);
        let udp_at = ETHERNET_LEN + if self.is_ipv4 { IPV4_LEN } else { IPV6_LEN };
        put(&mut bytes, udp_at, from_port);
        put(&mut bytes, udp_at + 2, to_port);
        let words = [self.pseudo_header_sum, from_port, to_port];
        Template {
            bytes,
            is_ipv4: self.is_ipv4,
            longest_payload: self.longest_payload,
            ipv4_sum: self.ipv4_sum,
            udp_sum: fold(words.into_iter().map(u64::from).sum()),
        }
    }
}

impl Template {
    #[inline]
    pub fn has_room_for(&self, payload: Payload<'_>) -> bool {
        payload.bytes.len() <= self.longest_payload.into()
    }

    /// Gives the frame's length. There must be [room](Self::has_room_for) for the payload.
    #[inline]
    pub fn write(&self, frame: &mut [u8], next_hop: Mac, payload: Payload<'_>) -> usize {
        // The zeros behind the headers also pad a short frame.
        let headers = frame.first_chunk_mut().expect("a frame has room for these");
        *headers = self.bytes;
        headers[..next_hop.len()].copy_from_slice(&next_hop);
        let udp_len = (UDP_LEN + payload.bytes.len()) as u16;
        let udp_at = if self.is_ipv4 {
            let total_len = udp_len + IPV4_LEN as u16;
            put(headers, ETHERNET_LEN + 2, total_len);
            put(headers, ETHERNET_LEN + 10, !add(self.ipv4_sum, total_len));
            ETHERNET_LEN + IPV4_LEN
        } else {
            put(headers, ETHERNET_LEN + 4, udp_len);
            ETHERNET_LEN + IPV6_LEN
        };
        // Zero would mean "no checksum" (RFC 768).
        let udp_checksum = match !add(self.udp_sum, payload.sum) {
            0 => 0xffff,
            other => other,
        };
        put(headers, udp_at + 4, udp_len);
        put(headers, udp_at + 6, udp_checksum);
        let end = udp_at + usize::from(udp_len);
        frame[udp_at + UDP_LEN..end].copy_from_slice(payload.bytes);
        end.max(SHORTEST_FRAME)
    }
}

#[inline]
fn put(bytes: &mut [u8], at: usize, word: u16) {
    bytes[at..at + 2].copy_from_slice(&word.to_be_bytes());
}

/// Adds two folded sums.
#[inline]
fn add(left: u16, right: u16) -> u16 {
    let (sum, carry) = left.overflowing_add(right);
    sum + u16::from(carry)
}

#[cfg(test)]
mod tests {
    use super::super::parse::parse;
    use super::*;

    const V4: (&str, &str) = ("192.0.2.1", "198.51.100.7");
    const V6: (&str, &str) = ("2001:db8::1", "2001:db8:1::7");

    fn headers((from, to): (&str, &str), mtu: u32) -> Option<Headers> {
        Headers::new(Fields {
            own_mac: [2, 0, 0, 0, 0, 1],
            from: from.parse().unwrap(),
            to: to.parse().unwrap(),
            class: 46 << 2,
            hop_limit: 64,
            mtu,
        })
    }

    fn frame(addresses: (&str, &str), bytes: &[u8]) -> Vec<u8> {
        let mut buffer = [0xaa; FRAME_LEN];
        let template = headers(addresses, 9000).unwrap().with_ports(20_000, 5004);
        let len = template.write(&mut buffer, [2, 0, 0, 0, 0, 2], Payload::new(bytes));
        buffer[..len].to_vec()
    }

    /// As a receiver checks: all 16-bit words add up to a multiple of 0xffff.
    fn verifies(parts: &[&[u8]]) -> bool {
        let bytes = parts.concat();
        let weighted = bytes.iter().zip([256, 1].into_iter().cycle());
        weighted
            .map(|(&byte, weight)| u64::from(byte) * weight)
            .sum::<u64>()
            % 0xffff
            == 0
    }

    #[test]
    fn the_sum_is_that_of_rfc_1071_section_3() {
        assert_eq!(fold(sum(&[0, 1, 0xf2, 3, 0xf4, 0xf5, 0xf6, 0xf7])), 0xddf2);
    }

    #[test]
    fn a_short_ipv4_frame_has_its_fields_in_place_and_is_padded_with_zeros() {
        let frame = frame(V4, b"abc");
        assert_eq!(frame[..14], [2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1, 8, 0]);
        assert_eq!(frame[14..24], [0x45, 0xb8, 0, 31, 0, 0, 0x40, 0, 64, 17]);
        assert_eq!(frame[26..34], [192, 0, 2, 1, 198, 51, 100, 7]);
        assert_eq!(frame[34..40], [0x4e, 0x20, 0x13, 0x8c, 0, 11]);
        assert_eq!(frame[42..], [&b"abc"[..], &[0; 15]].concat());
    }

    #[test]
    fn an_ipv6_frame_has_its_fields_in_place() {
        let frame = frame(V6, b"abc");
        assert_eq!(frame[12..22], [0x86, 0xdd, 0x6b, 0x80, 0, 0, 0, 11, 17, 64]);
        assert_eq!((frame[37], frame[53]), (1, 7));
        assert_eq!(frame[54..60], [0x4e, 0x20, 0x13, 0x8c, 0, 11]);
        assert_eq!(frame[62..], *b"abc");
    }

    #[test]
    fn checksums_verify_at_every_length() {
        let bytes: Vec<_> = (0..1500u32).map(|at| !(at * at / 7) as u8).collect();
        for len in 0..=bytes.len() {
            let (v4, v6) = (frame(V4, &bytes[..len]), frame(V6, &bytes[..len]));
            assert!(verifies(&[&v4[14..34]]), "{len}");
            assert!(verifies(&[&[0, UDP], &v4[38..40], &v4[26..]]), "{len}");
            assert!(verifies(&[&[0, UDP], &v6[58..60], &v6[22..]]), "{len}");
        }
    }

    #[test]
    fn a_frame_is_read_back_unless_it_is_cut_or_a_covered_bit_is_wrong() {
        // IPv6 has no checksum over its traffic class, flow label and hop limit.
        for (addresses, uncovered) in [(V4, &[][..]), (V6, &[14, 15, 16, 17, 21])] {
            let frame = frame(addresses, b"more speech than needs padding.");
            let datagram = parse(&frame).unwrap();
            assert_eq!(datagram.payload, b"more speech than needs padding.");
            assert_eq!(datagram.from.ip().to_string(), addresses.0);
            assert_eq!((datagram.from.port(), datagram.to.port()), (20_000, 5004));
            assert_eq!(parse(&[&frame[..], &[7; 9]].concat()), Some(datagram));
            assert!((0..frame.len()).all(|len| parse(&frame[..len]).is_none()));
            for at in (12..frame.len()).filter(|at| !uncovered.contains(at)) {
                for bit in 0..8 {
                    let mut damaged = frame.clone();
                    damaged[at] ^= 1 << bit;
                    assert_eq!(parse(&damaged), None, "bit {bit} of byte {at}");
                }
            }
        }
    }

    #[test]
    fn a_kept_sum_serves_only_its_own_packet() {
        let mut sums = Sums::new();
        for number in (0..200u8).chain(0..200) {
            let bytes = [number; 3];
            for serial in [Some(number.into()), None, Some(number.into())] {
                assert_eq!(sums.payload(serial, &bytes).sum, Payload::new(&bytes).sum);
            }
        }
    }

    #[test]
    fn a_checksum_of_zero_is_sent_as_all_ones() {
        let cancelling = &frame(V6, &[0, 0])[60..62];
        assert_eq!(frame(V6, cancelling)[60..62], [0xff, 0xff]);
    }

    #[test]
    fn a_payload_must_fit_both_the_mtu_and_the_buffer() {
        for (addresses, mtu, longest) in [(V4, 1500, 1472), (V6, 1280, 1232), (V4, 9000, 2006)] {
            let template = headers(addresses, mtu).unwrap().with_ports(1, 2);
            assert!(template.has_room_for(Payload::new(&vec![0; longest])));
            assert!(!template.has_room_for(Payload::new(&vec![0; longest + 1])));
        }
        assert!(headers(V6, 47).is_none());
        assert!(headers((V4.0, V6.1), 1500).is_none());
    }
}
