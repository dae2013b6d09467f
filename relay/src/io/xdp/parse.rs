//! Reads a received Ethernet frame, and refuses what the kernel's IP and UDP code would refuse.
//!
//! The XDP program has checked whom the frame is for, and leaves IP options, IPv6 extension headers
//! and fragments to the kernel. They are refused here all the same, so that this code is safe alone.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use super::checksum::{fold, sum};

const UDP: u8 = 17;
const UDP_LEN: usize = 8;

/// A UDP datagram whose headers and checksums are right.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct UdpDatagram<'a> {
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub payload: &'a [u8],
}

struct IpPacket<'a> {
    from: IpAddr,
    to: IpAddr,
    /// Of both addresses, which UDP's checksum covers.
    address_sum: u64,
    payload: &'a [u8],
}

/// The datagram in a frame. The two link-layer addresses are not looked at.
#[inline]
pub(super) fn parse(frame: &[u8]) -> Option<UdpDatagram<'_>> {
    let (ethernet, packet) = frame.split_first_chunk::<14>()?;
    let packet = match word(ethernet, 12) {
        0x0800 => ipv4(packet)?,
        0x86dd => ipv6(packet)?,
        _ => return None,
    };
    let header = packet.payload.first_chunk::<UDP_LEN>()?;
    // What follows the length that UDP states is cut off, as the kernel does.
    let datagram = packet.payload.get(..word(header, 4).into())?;
    let payload = datagram.get(UDP_LEN..)?;
    let is_intact = if word(header, 6) == 0 {
        // Only IPv4 may do without a checksum (RFC 768; RFC 8200 §8.1).
        packet.from.is_ipv4()
    } else {
        let pseudo_header = packet.address_sum + u64::from(UDP) + datagram.len() as u64;
        fold(pseudo_header + sum(datagram)) == 0xffff
    };
    is_intact.then_some(UdpDatagram {
        from: SocketAddr::new(packet.from, word(header, 0)),
        to: SocketAddr::new(packet.to, word(header, 2)),
        payload,
    })
}

#[inline]
fn ipv4(packet: &[u8]) -> Option<IpPacket<'_>> {
    const VERSION_4_WITHOUT_OPTIONS: u8 = 0x45;
    const MORE_FRAGMENTS_AND_OFFSET: u16 = 0x3fff;
    let header = packet.first_chunk::<20>()?;
    let addresses = &header[12..];
    let from = Ipv4Addr::from(*addresses.first_chunk::<4>()?);
    // RFC 1122 §3.2.1.3
    let is_no_host =
        from.is_unspecified() || from.is_loopback() || from.is_multicast() || from.is_broadcast();
    if header[0] != VERSION_4_WITHOUT_OPTIONS
        || word(header, 6) & MORE_FRAGMENTS_AND_OFFSET != 0
        || header[9] != UDP
        || fold(sum(header)) != 0xffff
        || is_no_host
    {
        return None;
    }
    Some(IpPacket {
        from: from.into(),
        to: IpAddr::from(*addresses.last_chunk::<4>()?),
        address_sum: sum(addresses),
        payload: packet.get(header.len()..word(header, 2).into())?,
    })
}

#[inline]
fn ipv6(packet: &[u8]) -> Option<IpPacket<'_>> {
    let (header, rest) = packet.split_first_chunk::<40>()?;
    let addresses = &header[8..];
    let from = Ipv6Addr::from(*addresses.first_chunk::<16>()?);
    // RFC 4291 §2.5.3 and §2.7
    if header[0] >> 4 != 6 || header[6] != UDP || from.is_loopback() || from.is_multicast() {
        return None;
    }
    Some(IpPacket {
        from: from.into(),
        to: IpAddr::from(*addresses.last_chunk::<16>()?),
        address_sum: sum(addresses),
        payload: rest.get(..word(header, 4).into())?,
    })
}

#[inline]
fn word<const LEN: usize>(header: &[u8; LEN], at: usize) -> u16 {
    u16::from_be_bytes([header[at], header[at + 1]])
}
