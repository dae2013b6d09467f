//! Ethernet frames, as AF_XDP delivers them. The relay's parser accepts just what the `etherparse`
//! crate finds to be a whole UDP datagram from a host, with right checksums, and reads the same.

#![no_main]

#[path = "../../relay/src/io/xdp/checksum.rs"]
mod checksum;
#[path = "../../relay/src/io/xdp/parse.rs"]
mod parse;

use std::net::{IpAddr, SocketAddr};

use etherparse::{IpNumber, Ipv4HeaderSlice, Ipv6HeaderSlice, UdpHeader};

use self::parse::{UdpDatagram, parse};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((choice, frame)) = data.split_first() else {
        return;
    };
    let mut frame = frame.to_vec();
    // A fuzzer would seldom hit on the right checksums.
    if choice & 1 == 1
        && let Some(reading) = read(&frame)
    {
        for checksum in reading.checksums {
            frame[checksum.at..][..2].copy_from_slice(&checksum.right.to_be_bytes());
        }
    }
    let expected = read(&frame).filter(Reading::is_acceptable);
    assert_eq!(parse(&frame), expected.map(|reading| reading.datagram));
});

struct Reading<'a> {
    datagram: UdpDatagram<'a>,
    checksums: Vec<Checksum>,
}

struct Checksum {
    at: usize,
    right: u16,
    is_acceptable: bool,
}

impl Reading<'_> {
    fn is_acceptable(&self) -> bool {
        let from = self.datagram.from.ip();
        let is_special = matches!(from, IpAddr::V4(ip) if ip.is_unspecified() || ip.is_broadcast());
        self.checksums.iter().all(|sum| sum.is_acceptable)
            && !(is_special || from.is_loopback() || from.is_multicast())
    }
}

fn read(frame: &[u8]) -> Option<Reading<'_>> {
    let packet = frame.get(14..)?;
    match frame[12..14] {
        [0x08, 0x00] => {
            let ip = Ipv4HeaderSlice::from_slice(packet).ok()?;
            let is_plain = ip.options().is_empty() && !ip.is_fragmenting_payload();
            if !is_plain || ip.protocol() != IpNumber::UDP {
                return None;
            }
            let payload = packet.get(20..ip.total_len().into())?;
            let mut reading = read_udp(ip.source().into(), ip.destination().into(), payload)?;
            // From the bytes, since a parsed header loses the reserved flag.
            let sum = etherparse::checksum::Sum16BitWords::new();
            let sum = sum.add_slice(&packet[..10]).add_slice(&packet[12..20]);
            let right = sum.ones_complement().to_be();
            reading.checksums.push(Checksum {
                at: 24,
                right,
                // There are two ways to write zero.
                is_acceptable: ip.header_checksum() % 0xffff == right % 0xffff,
            });
            Some(reading)
        }
        [0x86, 0xdd] => {
            let ip = Ipv6HeaderSlice::from_slice(packet).ok()?;
            if ip.next_header() != IpNumber::UDP {
                return None;
            }
            let payload = packet[40..].get(..ip.payload_length().into())?;
            read_udp(ip.source().into(), ip.destination().into(), payload)
        }
        _ => None,
    }
}

fn read_udp(from: IpAddr, to: IpAddr, bytes: &[u8]) -> Option<Reading<'_>> {
    let (udp, _) = UdpHeader::from_slice(bytes).ok()?;
    let payload = bytes.get(8..udp.length.into())?;
    let (at, right) = match (from, to) {
        (IpAddr::V4(from), IpAddr::V4(to)) => (
            40,
            udp.calc_checksum_ipv4_raw(from.octets(), to.octets(), payload),
        ),
        (IpAddr::V6(from), IpAddr::V6(to)) => (
            60,
            udp.calc_checksum_ipv6_raw(from.octets(), to.octets(), payload),
        ),
        _ => return None,
    };
    let right = right.ok()?;
    Some(Reading {
        datagram: UdpDatagram {
            from: SocketAddr::new(from, udp.source_port),
            to: SocketAddr::new(to, udp.destination_port),
            payload,
        },
        checksums: vec![Checksum {
            at,
            right,
            is_acceptable: udp.checksum == right || udp.checksum == 0 && from.is_ipv4(),
        }],
    })
}
