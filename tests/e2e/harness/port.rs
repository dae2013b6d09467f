//! A client's UDP socket.

#![allow(unsafe_code)]

use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::PATIENCE;

pub struct Port(pub UdpSocket);

/// What the IP and UDP headers of a datagram said.
#[derive(Debug, PartialEq)]
pub struct Envelope {
    pub from: SocketAddr,
    pub dscp: u8,
    pub ttl: u8,
}

impl Port {
    pub fn bind(ip: IpAddr) -> Self {
        Self::from(UdpSocket::bind((ip, 0)).unwrap_or_else(|error| panic!("{ip}: {error}")))
    }

    pub fn address(&self) -> SocketAddr {
        self.0.local_addr().unwrap()
    }

    pub fn send(&self, packet: &[u8], to: SocketAddr) {
        while let Err(error) = self.0.send_to(packet, to) {
            assert_eq!(error.kind(), ErrorKind::WouldBlock, "{to}");
            std::thread::yield_now();
        }
    }

    /// Waits for the next datagram.
    #[track_caller]
    pub fn receive(&self) -> Vec<u8> {
        self.wait();
        self.waiting().expect("a datagram")
    }

    /// Waits for the next datagram, and leaves it to be received.
    #[track_caller]
    pub fn envelope(&self) -> Envelope {
        self.wait();
        let mut envelope = Envelope {
            from: self.0.peek_from(&mut [0]).unwrap().1,
            dscp: 0,
            ttl: 0,
        };
        let mut control = [0u64; 16];
        // SAFETY: zeros are a valid header. The kernel writes well-formed messages to `control`,
        // within its length, and each of the two that we asked for holds a byte or an int.
        unsafe {
            let mut header: libc::msghdr = std::mem::zeroed();
            header.msg_control = control.as_mut_ptr().cast();
            header.msg_controllen = size_of_val(&control) as _;
            assert!(libc::recvmsg(self.0.as_raw_fd(), &mut header, libc::MSG_PEEK) >= 0);
            let mut next = libc::CMSG_FIRSTHDR(&header);
            while let Some(message) = next.as_ref() {
                let data = libc::CMSG_DATA(next);
                match message.cmsg_type {
                    libc::IP_TOS => envelope.dscp = *data >> 2,
                    libc::IPV6_TCLASS => envelope.dscp = *data.cast::<i32>() as u8 >> 2,
                    _ => envelope.ttl = *data.cast::<i32>() as u8,
                }
                next = libc::CMSG_NXTHDR(&header, next);
            }
        }
        envelope
    }

    /// Waits until there is a datagram to read.
    #[track_caller]
    fn wait(&self) {
        let timeout = Timespec::try_from(PATIENCE).unwrap();
        let wait = || poll(&mut [PollFd::new(&self.0, PollFlags::IN)], Some(&timeout));
        let ready = rustix::io::retry_on_intr(wait).unwrap();
        assert_eq!(ready, 1, "nothing came to {}", self.address());
    }

    /// The next datagram, if it is already here.
    pub fn waiting(&self) -> Option<Vec<u8>> {
        let mut buffer = [0; 2048];
        match self.0.recv(&mut buffer) {
            Ok(len) => Some(buffer[..len].to_vec()),
            Err(error) if error.kind() == ErrorKind::WouldBlock => None,
            Err(error) => panic!("{}: {error}", self.address()),
        }
    }

    /// All the datagrams that are already here.
    pub fn drain(&self) -> Vec<Vec<u8>> {
        std::iter::from_fn(|| self.waiting()).collect()
    }
}

impl From<UdpSocket> for Port {
    fn from(socket: UdpSocket) -> Self {
        socket.set_nonblocking(true).unwrap();
        let options = match socket.local_addr().unwrap() {
            SocketAddr::V4(_) => [libc::IP_RECVTOS, libc::IP_RECVTTL].map(|o| (libc::SOL_IP, o)),
            SocketAddr::V6(_) => {
                [libc::IPV6_RECVTCLASS, libc::IPV6_RECVHOPLIMIT].map(|o| (libc::SOL_IPV6, o))
            }
        };
        for (level, option) in options {
            let on = std::ptr::from_ref(&1i32).cast();
            // SAFETY: the kernel reads the four bytes of a constant.
            let result = unsafe { libc::setsockopt(socket.as_raw_fd(), level, option, on, 4) };
            assert_eq!(result, 0);
        }
        Self(socket)
    }
}
