//! Client sockets, written and read in batches.
//!
//! The kernel stamps each datagram as it arrives. So a socket can be left to fill and then be
//! read with one call, without the wait showing up as latency.

#![allow(unsafe_code)]

use std::io;
use std::mem::{size_of, zeroed};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::ptr;

use socket2::{SockAddr, SockRef};

/// Datagrams per system call.
pub const BATCH: usize = 64;
pub const DATAGRAM: usize = 1536;
const RECEIVE_BUFFER: libc::c_int = 16 << 20;

/// The UDP socket of one seat, which the kernel stamps arrivals on.
pub struct Socket {
    socket: UdpSocket,
    pub address: SocketAddr,
}

impl Socket {
    pub fn bind(ip: IpAddr) -> io::Result<Self> {
        let socket = UdpSocket::bind((ip, 0))?;
        let address = socket.local_addr()?;
        let this = Self { socket, address };
        let set = |level, name, value: libc::c_int| set_option(this.as_fd(), level, name, value);
        set(libc::SOL_SOCKET, libc::SO_TIMESTAMPNS, 1)?;
        // Only root may go beyond net.core.rmem_max; others get what it allows.
        set(libc::SOL_SOCKET, libc::SO_RCVBUFFORCE, RECEIVE_BUFFER)
            .or_else(|_| SockRef::from(&this).set_recv_buffer_size(RECEIVE_BUFFER as usize))?;
        if ip.is_ipv4() {
            // A datagram that may not be fragmented needs no IP id, which is costly to choose.
            set(libc::SOL_IP, libc::IP_MTU_DISCOVER, libc::IP_PMTUDISC_DO)?;
        }
        Ok(this)
    }

    /// How many datagrams the kernel has dropped because this socket was full.
    pub fn overflows(&self) -> io::Result<u64> {
        let mut info = [0_u32; libc::SK_MEMINFO_DROPS as usize + 1];
        let fd = self.socket.as_raw_fd();
        let mut len = size_of_val(&info) as u32;
        let out = info.as_mut_ptr().cast();
        // SAFETY: the kernel writes at most `len` bytes, which is the size of `info`.
        checked(unsafe {
            libc::getsockopt(fd, libc::SOL_SOCKET, libc::SO_MEMINFO, out, &mut len)
        })?;
        Ok(info[libc::SK_MEMINFO_DROPS as usize].into())
    }

    pub fn send_to(&self, datagram: &[u8], to: SocketAddr) -> io::Result<()> {
        self.socket.send_to(datagram, to).map(drop)
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

pub fn set_option<T: Copy>(
    socket: BorrowedFd<'_>,
    level: libc::c_int,
    name: libc::c_int,
    value: T,
) -> io::Result<()> {
    let fd = socket.as_raw_fd();
    let len = size_of::<T>() as u32;
    // SAFETY: the pointer and length describe `value`, which outlives the call.
    checked(unsafe { libc::setsockopt(fd, level, name, (&raw const value).cast(), len) }).map(drop)
}

pub fn checked(result: libc::c_int) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}

/// Datagrams that wait to leave through one socket.
pub struct Outbox {
    buffers: Vec<[u8; DATAGRAM]>,
    queued: Vec<(usize, Option<SockAddr>)>,
    vectors: Vec<libc::iovec>,
    headers: Vec<libc::mmsghdr>,
}

impl Outbox {
    pub fn new() -> Self {
        Self {
            buffers: vec![[0; DATAGRAM]; BATCH],
            queued: Vec::with_capacity(BATCH),
            vectors: Vec::with_capacity(BATCH),
            headers: Vec::with_capacity(BATCH),
        }
    }

    /// Queues what `write` puts into a buffer. At most [`BATCH`] fit between two flushes.
    pub fn push(&mut self, to: SocketAddr, write: impl FnOnce(&mut [u8]) -> usize) {
        let len = write(&mut self.buffers[self.queued.len()]);
        self.queued.push((len, Some(to.into())));
    }

    /// The same for a packet socket, whose frames say where they go.
    pub fn push_frame(&mut self, frame: &[u8]) {
        self.buffers[self.queued.len()][..frame.len()].copy_from_slice(frame);
        self.queued.push((frame.len(), None));
    }

    pub fn flush(&mut self, socket: BorrowedFd<'_>) -> io::Result<()> {
        self.vectors.clear();
        self.headers.clear();
        let datagrams = self.buffers.iter_mut().zip(&self.queued);
        self.vectors
            .extend(datagrams.map(|(buffer, (len, _))| vector(&mut buffer[..*len])));
        for (vector, (_, to)) in self.vectors.iter_mut().zip(&self.queued) {
            self.headers.push(match to {
                Some(to) => header(vector, to.as_ptr().cast_mut().cast(), to.len()),
                None => header(vector, ptr::null_mut(), 0),
            });
        }
        let mut rest = &mut self.headers[..];
        while !rest.is_empty() {
            let fd = socket.as_raw_fd();
            let count = rest.len() as u32;
            // SAFETY: each header points into `vectors`, `buffers` and `queued`, which are not
            // touched until the call has returned.
            match checked(unsafe { libc::sendmmsg(fd, rest.as_mut_ptr(), count, 0) }) {
                Ok(sent) => rest = &mut rest[sent..],
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                // The interface dropped a frame, which shows as loss.
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => rest = &mut rest[1..],
                Err(error) => return Err(error),
            }
        }
        self.queued.clear();
        Ok(())
    }
}

fn vector(buffer: &mut [u8]) -> libc::iovec {
    libc::iovec {
        iov_base: buffer.as_mut_ptr().cast(),
        iov_len: buffer.len(),
    }
}

fn header(vector: *mut libc::iovec, name: *mut libc::c_void, name_len: u32) -> libc::mmsghdr {
    // SAFETY: all zeros is a valid `mmsghdr`: null pointers with lengths of zero.
    let mut header: libc::mmsghdr = unsafe { zeroed() };
    header.msg_hdr.msg_iov = vector;
    header.msg_hdr.msg_iovlen = 1;
    header.msg_hdr.msg_name = name;
    header.msg_hdr.msg_namelen = name_len;
    header
}

/// The only control message that these sockets ask for.
#[repr(C)]
struct Stamp {
    header: libc::cmsghdr,
    time: libc::timespec,
}

#[repr(C)]
struct Slot {
    vector: libc::iovec,
    /// Large enough for either family, whose ports lie at the same offset.
    source: libc::sockaddr_in6,
    stamp: Stamp,
    bytes: [u8; DATAGRAM],
}

/// A received datagram, borrowed from the buffer that it was read into.
pub struct Datagram<'a> {
    pub bytes: &'a mut [u8],
    pub source: SocketAddr,
    /// Nanoseconds since 1970.
    pub arrived: u64,
}

fn address(raw: &libc::sockaddr_in6) -> SocketAddr {
    let ip = match raw.sin6_family.into() {
        // An IPv4 address lies where IPv6 has its flow label.
        libc::AF_INET => IpAddr::from(raw.sin6_flowinfo.to_ne_bytes()),
        _ => IpAddr::from(raw.sin6_addr.s6_addr),
    };
    SocketAddr::new(ip, u16::from_be(raw.sin6_port))
}

/// Room for one batch of received datagrams.
pub struct Inbox {
    slots: Vec<Slot>,
    headers: Vec<libc::mmsghdr>,
}

impl Inbox {
    pub fn new() -> Self {
        // SAFETY: a `Slot` holds only integers and raw pointers, for which zero is valid.
        let slots = (0..BATCH).map(|_| unsafe { zeroed() }).collect();
        Self {
            slots,
            headers: vec![header(ptr::null_mut(), ptr::null_mut(), 0); BATCH],
        }
    }

    /// Takes what is waiting, up to [`BATCH`] datagrams, and never blocks.
    pub fn receive(
        &mut self,
        socket: &Socket,
    ) -> io::Result<impl ExactSizeIterator<Item = Datagram<'_>> + use<'_>> {
        for (slot, entry) in self.slots.iter_mut().zip(&mut self.headers) {
            slot.vector = vector(&mut slot.bytes);
            entry.msg_hdr.msg_iov = &raw mut slot.vector;
            entry.msg_hdr.msg_name = (&raw mut slot.source).cast();
            entry.msg_hdr.msg_namelen = size_of::<libc::sockaddr_in6>() as u32;
            entry.msg_hdr.msg_control = (&raw mut slot.stamp).cast();
            entry.msg_hdr.msg_controllen = size_of::<Stamp>() as _;
        }
        let fd = socket.socket.as_raw_fd();
        let headers = self.headers.as_mut_ptr();
        // SAFETY: there are `BATCH` headers, each pointing into its own slot with the right
        // lengths, and the slots are not touched until the call has returned.
        let result = unsafe {
            libc::recvmmsg(
                fd,
                headers,
                BATCH as u32,
                libc::MSG_DONTWAIT as _,
                ptr::null_mut(),
            )
        };
        let count = match checked(result) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => 0,
            other => other?,
        };
        let filled = self.slots.iter_mut().zip(&self.headers[..count]);
        Ok(filled.map(|(slot, entry)| Datagram {
            bytes: &mut slot.bytes[..entry.msg_len as usize],
            source: address(&slot.source),
            arrived: slot.stamp.time.tv_sec as u64 * 1_000_000_000 + slot.stamp.time.tv_nsec as u64,
        }))
    }
}
