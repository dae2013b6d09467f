//! Speech as whole Ethernet frames, past this host's IP stack (`packet(7)`).
//!
//! Across a veth pair the sender's core runs the receiver's stack too. A listener's socket then
//! costs the relay as much as its own sending, and the generator a system call. A frame for
//! another host's hardware address is only copied into a ring here, and dropped.

#![allow(unsafe_code)]

use std::io;
use std::mem::zeroed;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::{Context, Result, bail};
use etherparse::{EtherType, IpNumber, Ipv4HeaderSlice, UdpHeader, UdpHeaderSlice};
use memmap2::{MmapOptions, MmapRaw};
use rustix::net::{AddressFamily, SocketFlags, SocketType, netdevice};

use super::frame::Hop;
use super::socket::{Datagram, Outbox, checked, set_option};
use super::transmitter::Transmitter;

/// Room for the kernel's header and a packet with up to [`Wire::MAX_PAYLOAD`].
const SLOT_LEN: usize = 256;
/// A tenth of a second of the fastest fan-out, for when this thread is not running.
const SLOTS: usize = 1 << 17;
const BLOCK_LEN: usize = 1 << 16;
/// Seats have the even ports from here on. A relay may send RTCP to the odd ones.
const FIRST_PORT: u16 = 10_000;
/// For local experiments (RFC 9542 §3). Binding to 0 would keep the protocol as it is.
const UNUSED: EtherType = EtherType(0x88b5);

/// Clients on an interface, at addresses that this host does not have. It needs `CAP_NET_RAW`.
#[derive(Clone, Debug)]
pub struct Segment {
    pub interface: String,
    pub ip: Ipv4Addr,
    /// The relay's host must have a permanent neighbour entry from `ip` to this.
    pub mac: [u8; 6],
    pub relay_mac: [u8; 6],
}

/// The packet socket through which the clients of a [`Segment`] send and receive.
pub(super) struct Wire {
    segment: Segment,
    interface: u32,
    socket: OwnedFd,
    ring: MmapRaw,
    next_slot: usize,
    outbox: Outbox,
    /// Takes the place of `outbox` until the run ends.
    transmitter: Option<Transmitter>,
    overflows: u64,
}

impl Wire {
    pub const MAX_PAYLOAD: usize = 100;
    /// For [`receive`](Self::receive).
    pub const BUFFER: [u8; SLOT_LEN] = [0; SLOT_LEN];

    pub fn open(segment: &Segment) -> io::Result<Self> {
        let family = AddressFamily::PACKET;
        let kind = SocketType::RAW;
        let socket = rustix::net::socket_with(family, kind, SocketFlags::CLOEXEC, None)?;
        let fd = socket.as_fd();
        let level = libc::SOL_PACKET;
        let version = libc::tpacket_versions::TPACKET_V2 as libc::c_int;
        let ring = libc::tpacket_req {
            tp_block_size: BLOCK_LEN as u32,
            tp_block_nr: (SLOTS * SLOT_LEN / BLOCK_LEN) as u32,
            tp_frame_size: SLOT_LEN as u32,
            tp_frame_nr: SLOTS as u32,
        };
        set_option(fd, level, libc::PACKET_VERSION, version)?;
        set_option(fd, level, libc::PACKET_QDISC_BYPASS, 1)?;
        set_option(fd, level, libc::PACKET_RX_RING, ring)?;
        let ring = MmapOptions::new().len(SLOTS * SLOT_LEN).map_raw(&socket)?;
        Ok(Self {
            segment: segment.clone(),
            interface: netdevice::name_to_index(fd, &segment.interface)?,
            socket,
            ring,
            next_slot: 0,
            outbox: Outbox::new(),
            transmitter: None,
            overflows: 0,
        })
    }

    pub fn seat(&self, number: usize) -> Result<SocketAddrV4> {
        let port = u16::try_from(usize::from(FIRST_PORT) + 2 * number);
        let port = port.context("the clients have run out of ports")?;
        Ok(SocketAddrV4::new(self.segment.ip, port))
    }

    /// Makes a frame in `buffer` of what `write` puts there, as a datagram of one of the clients.
    pub fn frame<'a>(
        &self,
        from: SocketAddr,
        to: SocketAddr,
        udp_checksum: bool,
        buffer: &'a mut [u8],
        write: impl FnOnce(&mut [u8]) -> usize,
    ) -> Result<&'a [u8]> {
        let (SocketAddr::V4(from), SocketAddr::V4(to)) = (from, to) else {
            bail!("frames are made for IPv4 only, and the relay is at {to}");
        };
        let hop = Hop {
            from_mac: self.segment.mac,
            to_mac: self.segment.relay_mac,
            from,
            to,
        };
        let (headers, payload) = buffer.split_at_mut(Hop::HEADERS_LEN);
        let len = write(payload);
        headers.copy_from_slice(&hop.headers(&payload[..len], udp_checksum));
        Ok(&buffer[..Hop::HEADERS_LEN + len])
    }

    /// Sends by AF_XDP until the run ends, which costs less. Where that is refused, the packet
    /// socket serves, and the report says if it was too slow.
    pub fn hurry(&mut self) {
        self.transmitter = Transmitter::open(&self.segment.interface, 0).ok();
    }

    pub fn push(&mut self, frame: &[u8]) -> io::Result<()> {
        match &mut self.transmitter {
            Some(transmitter) => transmitter.push(frame.len(), |to| to.copy_from_slice(frame))?,
            None => self.outbox.push_frame(frame),
        }
        Ok(())
    }

    pub fn flush(&mut self) -> io::Result<()> {
        match &mut self.transmitter {
            Some(transmitter) => transmitter.flush(),
            None => self.outbox.flush(self.socket.as_fd()),
        }
    }

    /// The next datagram that has come for a seat, and that seat's number.
    pub fn receive<'a>(&mut self, buffer: &'a mut [u8; SLOT_LEN]) -> Option<(usize, Datagram<'a>)> {
        loop {
            let (len, arrived) = self.take_packet(buffer)?;
            if let Some((seat, source, start)) = self.read_headers(&buffer[..len]) {
                let datagram = Datagram {
                    bytes: &mut buffer[start..len],
                    source,
                    arrived,
                };
                return Some((seat, datagram));
            }
        }
    }

    /// The seat, the sender, and where the payload begins.
    fn read_headers(&self, packet: &[u8]) -> Option<(usize, SocketAddr, usize)> {
        let ip = Ipv4HeaderSlice::from_slice(packet).ok()?;
        let udp = UdpHeaderSlice::from_slice(&packet[ip.slice().len()..]).ok()?;
        let offset = usize::from(udp.destination_port().checked_sub(FIRST_PORT)?);
        let is_ours = ip.protocol() == IpNumber::UDP && ip.destination_addr() == self.segment.ip;
        let source = (ip.source_addr(), udp.source_port()).into();
        let start = ip.slice().len() + UdpHeader::LEN;
        (is_ours && offset.is_multiple_of(2)).then_some((offset / 2, source, start))
    }

    /// Copies the next IP packet out of the ring. Gives its length and when it arrived.
    fn take_packet(&mut self, buffer: &mut [u8; SLOT_LEN]) -> Option<(usize, u64)> {
        let slot = (self.ring.as_mut_ptr()).wrapping_add(self.next_slot * SLOT_LEN);
        // SAFETY: a slot begins with its aligned status, within a mapping that outlives this use.
        let status = unsafe { AtomicU32::from_ptr(slot.cast()) };
        if status.load(Ordering::Acquire) & libc::TP_STATUS_USER == 0 {
            return None;
        }
        // SAFETY: the slot lies within the mapping and begins with such a header. The kernel
        // leaves it alone until the status is set back.
        let (header, bytes) = unsafe {
            let header = slot.cast::<libc::tpacket2_hdr>().read();
            (header, std::slice::from_raw_parts(slot, SLOT_LEN))
        };
        let end = usize::from(header.tp_mac) + header.tp_snaplen as usize;
        let packet = bytes.get(header.tp_net.into()..end).unwrap_or_default();
        let len = packet.len();
        buffer[..len].copy_from_slice(packet);
        status.store(libc::TP_STATUS_KERNEL, Ordering::Release);
        self.next_slot = (self.next_slot + 1) % SLOTS;
        let arrived = u64::from(header.tp_sec) * 1_000_000_000 + u64::from(header.tp_nsec);
        Some((len, arrived))
    }

    /// Between runs it takes no frames, which would cost another generator's relay a second copy.
    /// It also leaves the interface's queue to other generators.
    pub fn listen(&mut self, listening: bool) -> io::Result<()> {
        self.transmitter = None;
        // SAFETY: `sockaddr_ll` is plain data, for which all zeros are valid.
        let mut address: libc::sockaddr_ll = unsafe { zeroed() };
        address.sll_family = libc::AF_PACKET as u16;
        address.sll_protocol = if listening { EtherType::IPV4 } else { UNUSED }.0.to_be();
        address.sll_ifindex = self.interface as i32;
        let fd = self.socket.as_raw_fd();
        let len = size_of_val(&address) as u32;
        // SAFETY: the pointer and length describe `address`, which outlives the call.
        checked(unsafe { libc::bind(fd, (&raw const address).cast(), len) }).map(drop)
    }

    /// How many frames the kernel has dropped because the ring was full.
    pub fn overflows(&mut self) -> io::Result<u64> {
        let mut counts = libc::tpacket_stats {
            tp_packets: 0,
            tp_drops: 0,
        };
        let fd = self.socket.as_raw_fd();
        let mut len = size_of_val(&counts) as u32;
        let name = libc::PACKET_STATISTICS;
        let out = (&raw mut counts).cast();
        // SAFETY: the kernel writes at most `len` bytes, which is the size of `counts`.
        checked(unsafe { libc::getsockopt(fd, libc::SOL_PACKET, name, out, &mut len) })?;
        // Reading resets the kernel's count.
        self.overflows += u64::from(counts.tp_drops);
        Ok(self.overflows)
    }
}
