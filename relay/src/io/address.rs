//! Socket addresses as the kernel writes them, handled as plain bytes.

use std::net::{SocketAddr, SocketAddrV4, SocketAddrV6};

/// A `sockaddr_in` or `sockaddr_in6`.
#[derive(Clone, Copy, Default)]
#[repr(C, align(4))]
pub(super) struct RawAddress(pub [u8; Self::LEN]);

const INET: [u8; 2] = (libc::AF_INET as u16).to_ne_bytes();
const INET6: [u8; 2] = (libc::AF_INET6 as u16).to_ne_bytes();

impl RawAddress {
    pub const LEN: usize = size_of::<libc::sockaddr_in6>();

    /// Writes `address` and returns its length.
    pub fn set(&mut self, address: SocketAddr) -> libc::socklen_t {
        self.0 = [0; Self::LEN];
        self.0[2..4].copy_from_slice(&address.port().to_be_bytes());
        match address {
            SocketAddr::V4(address) => {
                self.0[..2].copy_from_slice(&INET);
                self.0[4..8].copy_from_slice(&address.ip().octets());
                size_of::<libc::sockaddr_in>() as libc::socklen_t
            }
            SocketAddr::V6(address) => {
                self.0[..2].copy_from_slice(&INET6);
                self.0[8..24].copy_from_slice(&address.ip().octets());
                self.0[24..].copy_from_slice(&address.scope_id().to_ne_bytes());
                Self::LEN as libc::socklen_t
            }
        }
    }
}

/// Leaves out IPv6's flow label, which is no part of who sent a packet.
pub(super) fn parse(bytes: &[u8]) -> Option<SocketAddr> {
    let (&[a, b, high, low], rest) = bytes.split_first_chunk()?;
    let port = u16::from_be_bytes([high, low]);
    match [a, b] {
        INET => Some(SocketAddrV4::new((*rest.first_chunk::<4>()?).into(), port).into()),
        INET6 => {
            let (&ip, rest) = rest.get(4..)?.split_first_chunk::<16>()?;
            Some(
                SocketAddrV6::new(ip.into(), port, 0, u32::from_ne_bytes(*rest.first_chunk()?))
                    .into(),
            )
        }
        _ => None,
    }
}
