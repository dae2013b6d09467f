//! Finds the innermost UDP datagram in a frame, and puts a shorter payload in its place.

use std::net::{IpAddr, SocketAddr};

use etherparse::checksum::Sum16BitWords;
use etherparse::{LaxNetSlice, LaxSlicedPacket, TransportSlice};
use pcap_file::DataLink;

use crate::layers::{self, Wrapper};

const UDP_HEADER_LEN: usize = 8;
const UDP: u8 = 17;
/// The most IP packets, one inside another, that are looked into.
const MAX_DEPTH: usize = 8;

/// Why a frame holds no datagram that we can read.
pub(crate) enum Skip {
    UnknownLink,
    Fragment,
    NotUdp,
}

/// A UDP datagram, with its position in the captured frame.
pub(crate) struct Datagram<'a> {
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub payload: &'a [u8],
    /// The snapshot length took the end off.
    pub cut: bool,
    frame: &'a [u8],
    /// From the outermost to the datagram's own UDP header.
    wrappers: Vec<Wrapper<'a>>,
}

impl<'a> Datagram<'a> {
    pub fn find(link: DataLink, frame: &'a [u8]) -> Result<Self, Skip> {
        let mut inner = layers::in_frame(link, frame)?;
        let mut wrappers = Vec::new();
        for _ in 0..MAX_DEPTH {
            let ip = inner.ip;
            wrappers.append(&mut inner.wrappers);
            wrappers.push(Wrapper::Ip(ip));
            let packet = LaxSlicedPacket::from_ip(ip).map_err(|_| Skip::NotUdp)?;
            let (from, to, inside): (IpAddr, IpAddr, _) = match &packet.net {
                Some(LaxNetSlice::Ipv4(ip)) => (
                    ip.header().source_addr().into(),
                    ip.header().destination_addr().into(),
                    ip.payload(),
                ),
                Some(LaxNetSlice::Ipv6(ip)) => (
                    ip.header().source_addr().into(),
                    ip.header().destination_addr().into(),
                    ip.payload(),
                ),
                _ => return Err(Skip::NotUdp),
            };
            if inside.fragmented {
                return Err(Skip::Fragment);
            }
            let Some(TransportSlice::Udp(udp)) = &packet.transport else {
                inner = layers::in_ip(inside.ip_number.0, inside.payload).ok_or(Skip::NotUdp)?;
                continue;
            };
            wrappers.push(Wrapper::Udp {
                udp: udp.slice(),
                ip,
            });
            let len = usize::from(udp.length()).saturating_sub(UDP_HEADER_LEN);
            if let Some(tunnelled) = layers::in_udp(udp.destination_port(), udp.payload(), len) {
                inner = tunnelled;
                continue;
            }
            return Ok(Self {
                from: SocketAddr::new(from, udp.source_port()),
                to: SocketAddr::new(to, udp.destination_port()),
                payload: udp.payload(),
                cut: len > udp.payload().len(),
                frame,
                wrappers,
            });
        }
        Err(Skip::NotUdp)
    }

    /// The frame with `payload` instead, and the lengths and checksums that go with it.
    pub fn frame_with(&self, payload: &[u8]) -> Vec<u8> {
        let offset = |part: &[u8]| part.as_ptr().addr() - self.frame.as_ptr().addr();
        let mut frame = [&self.frame[..offset(self.payload)], payload].concat();
        for wrapper in self.wrappers.iter().rev() {
            match *wrapper {
                Wrapper::Ip(ip) => mend_ip(&mut frame[offset(ip)..]),
                Wrapper::Udp { udp, ip } => mend_udp(&mut frame[offset(udp)..], ip),
                Wrapper::Length(field) => {
                    let old = usize::from(u16::from_be_bytes([field[0], field[1]]));
                    let removed = self.payload.len().saturating_sub(payload.len());
                    set_length(&mut frame[offset(field)..], old.saturating_sub(removed));
                }
                Wrapper::GreWithChecksum(gre) => {
                    let gre = &mut frame[offset(gre)..];
                    gre[4..6].fill(0);
                    let sum = Sum16BitWords::new().add_slice(gre).ones_complement();
                    gre[4..6].copy_from_slice(&sum.to_ne_bytes());
                }
            }
        }
        frame
    }
}

fn set_length(field: &mut [u8], len: usize) {
    field[..2].copy_from_slice(&(len as u16).to_be_bytes());
}

fn is_ipv4(ip: &[u8]) -> bool {
    ip[0] >> 4 == 4
}

/// Sets the length and checksum of a packet that fills `ip`.
fn mend_ip(ip: &mut [u8]) {
    let len = ip.len();
    if !is_ipv4(ip) {
        return set_length(&mut ip[4..], len - 40);
    }
    set_length(&mut ip[2..], len);
    ip[10..12].fill(0);
    let sum = Sum16BitWords::new().add_slice(&ip[..4 * usize::from(ip[0] & 0x0f)]);
    ip[10..12].copy_from_slice(&sum.ones_complement().to_ne_bytes());
}

/// Sets the length and checksum of a datagram that fills `udp`, and has the addresses of `ip`.
fn mend_udp(udp: &mut [u8], ip: &[u8]) {
    let len = udp.len();
    set_length(&mut udp[4..], len);
    udp[6..8].fill(0);
    let addresses = if is_ipv4(ip) { &ip[12..20] } else { &ip[8..40] };
    let pseudo_header = Sum16BitWords::new()
        .add_slice(addresses)
        .add_2bytes([0, UDP])
        .add_2bytes([udp[4], udp[5]]);
    let sum = pseudo_header
        .add_slice(udp)
        .to_ones_complement_with_no_zero();
    udp[6..8].copy_from_slice(&sum.to_ne_bytes());
}
