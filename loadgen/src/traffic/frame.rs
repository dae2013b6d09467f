//! The headers that make a datagram an Ethernet frame.

use std::net::SocketAddrV4;

use etherparse::{EtherType, Ethernet2Header, IpNumber, Ipv4Header, UdpHeader};

/// The two ends of a frame's way over one link.
#[derive(Clone, Copy, Debug)]
pub struct Hop {
    pub from_mac: [u8; 6],
    pub to_mac: [u8; 6],
    pub from: SocketAddrV4,
    pub to: SocketAddrV4,
}

impl Hop {
    pub const HEADERS_LEN: usize = Ethernet2Header::LEN + Ipv4Header::MIN_LEN + UdpHeader::LEN;

    /// The Ethernet, IPv4 and UDP headers for `payload`. UDP's checksum is optional.
    pub fn headers(&self, payload: &[u8], udp_checksum: bool) -> [u8; Self::HEADERS_LEN] {
        const FITS: &str = "a frame's payload is far shorter than a datagram may be";
        let ethernet = Ethernet2Header {
            source: self.from_mac,
            destination: self.to_mac,
            ether_type: EtherType::IPV4,
        };
        let mut udp =
            UdpHeader::without_ipv4_checksum(self.from.port(), self.to.port(), payload.len())
                .expect(FITS);
        let source = self.from.ip().octets();
        let destination = self.to.ip().octets();
        let mut ip =
            Ipv4Header::new(udp.length, 64, IpNumber::UDP, source, destination).expect(FITS);
        ip.header_checksum = ip.calc_header_checksum();
        if udp_checksum {
            udp.checksum = udp.calc_checksum_ipv4(&ip, payload).expect(FITS);
        }
        let mut headers = [0; Self::HEADERS_LEN];
        let (first, rest) = headers.split_at_mut(Ethernet2Header::LEN);
        let (second, third) = rest.split_at_mut(Ipv4Header::MIN_LEN);
        first.copy_from_slice(&ethernet.to_bytes());
        second.copy_from_slice(&ip.to_bytes());
        third.copy_from_slice(&udp.to_bytes());
        headers
    }
}
