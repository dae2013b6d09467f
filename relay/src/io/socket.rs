//! One of a call's UDP sockets.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Once;

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::net::sockopt::{self, Ipv4PathMtuDiscovery};
use socket2::{Domain, Socket, Type};

use mcx_core::Channel;

use super::address;
use super::message::{self, ArrivalTime, Envelope, Received};

/// Wishes; the kernel cuts them to `net.core.rmem_max` and `wmem_max`.
const RECEIVE_BUFFER: usize = 512 << 10;
/// A whole fan-out can sit in the network card's queue, and all of it is charged to one socket.
const SEND_BUFFER: usize = 8 << 20;

/// The state of a socket's send buffer, in bytes as the kernel counts them.
#[derive(Clone, Copy)]
pub(super) struct SendBuffer {
    pub used: u32,
    pub size: u32,
}

/// An entry of a socket's error queue.
pub(super) struct ErrorReport {
    /// Where the datagram was going, unless its send has failed with this error already.
    pub undelivered_to: Option<SocketAddr>,
    /// The host is there, and has no socket on that port.
    pub is_port_closed: bool,
}

/// Whether a send may have failed with this `errno` only because ICMP reported it for an earlier
/// datagram. The others say that the host's queues or its firewall have refused this very one.
pub(super) fn may_be_left_by_icmp(errno: i32) -> bool {
    !matches!(errno, libc::EAGAIN | libc::ENOBUFS | libc::EPERM)
}

/// A bound socket, shared by the control thread and the worker that has its call.
pub struct MediaSocket {
    socket: Socket,
    local: SocketAddr,
    channel: Channel,
    fragments_allowed: Once,
}

impl MediaSocket {
    pub fn bind(local: SocketAddr, channel: Channel, dscp: u8) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(local), Type::DGRAM.nonblocking(), None)?;
        let class = u32::from(dscp) << 2;
        if local.is_ipv6() {
            socket.set_only_v6(true)?;
            socket.set_tclass_v6(class)?;
        } else {
            socket.set_tos_v4(class)?;
            // A datagram that may not be fragmented needs no IP id, which is costly to choose.
            sockopt::set_ip_mtu_discover(&socket, Ipv4PathMtuDiscovery::DO)?;
        }
        socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
        socket.set_send_buffer_size(SEND_BUFFER)?;
        socket.bind(&local.into())?;
        fix_flow_hash(&socket, local)?;
        Self::adopt(socket.into(), channel)
    }

    /// A socket that is bound already, as one from another relay is.
    pub fn adopt(fd: OwnedFd, channel: Channel) -> io::Result<Self> {
        let socket = Socket::from(fd);
        let local = socket
            .local_addr()?
            .as_socket()
            .ok_or(io::ErrorKind::InvalidData)?;
        let socket = Self {
            socket,
            local,
            channel,
            fragments_allowed: Once::new(),
        };
        socket.set_flag(libc::SOL_SOCKET, libc::SO_TIMESTAMPNS, true)?;
        Ok(socket)
    }

    pub fn local(&self) -> SocketAddr {
        self.local
    }

    pub fn channel(&self) -> Channel {
        self.channel
    }

    /// Lets the kernel fragment from now on, as it must for a datagram that a path may not fit.
    pub(super) fn allow_fragments(&self) {
        // If this fails, such a datagram is a counted drop.
        self.fragments_allowed.call_once(|| {
            _ = sockopt::set_ip_mtu_discover(&self.socket, Ipv4PathMtuDiscovery::WANT)
        });
    }

    /// `interface` is an index, or 0 to leave it to the routing table.
    pub fn set_multicast(&self, interface: u32, ttl: u8) -> io::Result<()> {
        if self.local.is_ipv6() {
            self.socket.set_multicast_if_v6(interface)?;
            return self.socket.set_multicast_hops_v6(ttl.into());
        }
        let any = Ipv4Addr::UNSPECIFIED;
        sockopt::set_ip_multicast_if_with_ifindex(&self.socket, &any, &any, interface)?;
        self.socket.set_multicast_ttl_v4(ttl.into())
    }

    /// Turns `IP_RECVERR` on or off. Only with it does a send fail when the host's queue drops the
    /// datagram. It also queues a report for each ICMP error, and lets that error fail the next
    /// send or receive. Turning it off discards both.
    pub fn report_errors(&self, on: bool) {
        let (level, option) = self.error_option();
        // If this fails, the relay only knows less of its losses.
        let _ = self.set_flag(level, option, on);
        if !on {
            self.clear_error();
        }
    }

    /// Keeps the last ICMP error from failing a send or receive. Its report stays.
    pub(super) fn clear_error(&self) {
        let _ = self.socket.take_error();
    }

    pub(super) fn has_error_reports(&self) -> bool {
        let mut polled = [PollFd::new(self, PollFlags::empty())];
        rustix::event::poll(&mut polled, Some(&Timespec::default())) != Ok(0)
    }

    /// Takes the reports from the error queue.
    pub(super) fn error_reports(&self) -> impl Iterator<Item = ErrorReport> {
        std::iter::from_fn(|| {
            // Room for a time stamp, the error, and the address that reported it.
            let mut envelope = Envelope::<128>::default();
            let mut header = envelope.for_receiving(&mut []);
            // SAFETY: the header points to `envelope`, and to no buffer.
            unsafe { self.receive_message(&mut header, libc::MSG_ERRQUEUE) }.ok()??;
            let (level, kind) = self.error_option();
            // A `sock_extended_err` begins with the `errno` and its origin.
            let error = message::find(envelope.control(&header), level, kind)?;
            let (errno, rest) = error.split_first_chunk()?;
            let is_from_icmp = matches!(
                *rest.first()?,
                libc::SO_EE_ORIGIN_ICMP | libc::SO_EE_ORIGIN_ICMP6
            );
            Some(ErrorReport {
                undelivered_to: if is_from_icmp {
                    address::parse(&envelope.address.0)
                } else {
                    None
                },
                is_port_closed: i32::from_ne_bytes(*errno) == libc::ECONNREFUSED,
            })
        })
    }

    /// Takes the first datagram, if there is one.
    pub(super) fn receive<'a>(&self, buffer: &'a mut [u8]) -> io::Result<Option<Received<'a>>> {
        self.receive_with(buffer, 0)
    }

    /// When the first datagram arrived, if there is one.
    pub(super) fn peek_arrival(&self) -> io::Result<Option<ArrivalTime>> {
        let datagram = self.receive_with(&mut [], libc::MSG_PEEK)?;
        Ok(datagram.map(|datagram| datagram.arrived))
    }

    fn receive_with<'a>(
        &self,
        buffer: &'a mut [u8],
        flags: libc::c_int,
    ) -> io::Result<Option<Received<'a>>> {
        let mut envelope: Envelope = Envelope::default();
        let mut header = envelope.for_receiving(buffer);
        // SAFETY: the header points to `envelope` and `buffer`.
        let len = unsafe { self.receive_message(&mut header, flags) }?;
        Ok(len.map(|len| envelope.received(&header, &buffer[..len])))
    }

    /// Gives the length of the datagram, or `None` if none is waiting.
    ///
    /// # Safety
    ///
    /// `header` must point to writable memory of the lengths that it states.
    unsafe fn receive_message(
        &self,
        header: &mut libc::msghdr,
        flags: libc::c_int,
    ) -> io::Result<Option<usize>> {
        let flags = flags | libc::MSG_DONTWAIT;
        // SAFETY: passed on to the caller.
        let len = unsafe { libc::recvmsg(self.socket.as_raw_fd(), header, flags) };
        match len.try_into().map_err(|_| io::Error::last_os_error()) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
            result => result.map(Some),
        }
    }

    /// Sends one datagram without waiting.
    pub(super) fn send(
        &self,
        payload: &[u8],
        to: SocketAddr,
        source: Option<IpAddr>,
    ) -> io::Result<()> {
        let mut envelope: Envelope = Envelope::default();
        let header = envelope.for_sending(payload, to, source);
        // SAFETY: the header points to `envelope` and `payload`, which the kernel only reads.
        match unsafe { libc::sendmsg(self.socket.as_raw_fd(), &header, libc::MSG_DONTWAIT) } {
            0.. => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }

    /// The level and name of `IP_RECVERR` in the socket's family.
    fn error_option(&self) -> (libc::c_int, libc::c_int) {
        match self.local {
            SocketAddr::V4(_) => (libc::SOL_IP, libc::IP_RECVERR),
            SocketAddr::V6(_) => (libc::SOL_IPV6, libc::IPV6_RECVERR),
        }
    }

    fn set_flag(&self, level: libc::c_int, option: libc::c_int, on: bool) -> io::Result<()> {
        let value = libc::c_int::from(on);
        let len = size_of_val(&value) as libc::socklen_t;
        let fd = self.socket.as_raw_fd();
        // SAFETY: the kernel reads `len` bytes of `value`, which outlives the call.
        match unsafe { libc::setsockopt(fd, level, option, (&raw const value).cast(), len) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }

    /// How many datagrams the kernel has dropped here. The count wraps.
    pub(super) fn kernel_drops(&self) -> u32 {
        self.memory_info()[libc::SK_MEMINFO_DROPS as usize]
    }

    /// How much of the receive buffer is in use, in bytes as the kernel counts them.
    pub(super) fn bytes_waiting(&self) -> u32 {
        self.memory_info()[libc::SK_MEMINFO_RMEM_ALLOC as usize]
    }

    /// Makes the kernel drop what arrives while that many bytes are waiting.
    pub(super) fn limit_receive_buffer(&self, bytes: u32) {
        // The kernel doubles the number. If this fails, speech is still shed by its age.
        let _ = self.socket.set_recv_buffer_size(bytes as usize / 2);
    }

    pub(super) fn restore_receive_buffer(&self) {
        // The same call succeeded when the socket was made.
        let _ = self.socket.set_recv_buffer_size(RECEIVE_BUFFER);
    }

    pub(super) fn send_buffer(&self) -> SendBuffer {
        let info = self.memory_info();
        SendBuffer {
            used: info[libc::SK_MEMINFO_WMEM_ALLOC as usize],
            size: info[libc::SK_MEMINFO_SNDBUF as usize],
        }
    }

    fn memory_info(&self) -> [u32; libc::SK_MEMINFO_DROPS as usize + 1] {
        let mut info = [0u32; libc::SK_MEMINFO_DROPS as usize + 1];
        let mut len = size_of_val(&info) as libc::socklen_t;
        // SAFETY: the kernel writes at most `len` bytes to `info`, which outlives the call.
        unsafe {
            libc::getsockopt(
                self.socket.as_raw_fd(),
                libc::SOL_SOCKET,
                libc::SO_MEMINFO,
                info.as_mut_ptr().cast(),
                &mut len,
            );
        }
        info
    }
}

impl AsFd for MediaSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// Gives an IPv4 socket one hash for all that it sends, by which the kernel picks a card's queue.
///
/// Otherwise the kernel takes every datagram apart to compute one. Only connecting sets the hash,
/// and it outlasts the connection. Nothing is sent.
fn fix_flow_hash(socket: &Socket, local: SocketAddr) -> io::Result<()> {
    // An IPv6 socket would go on taking datagrams from that one address only, and a port that the
    // kernel chose would be lost with the connection.
    if local.is_ipv4() && local.port() != 0 && socket.connect(&local.into()).is_ok() {
        rustix::net::connect_unspec(socket)?;
    }
    Ok(())
}
