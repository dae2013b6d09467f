//! The address that datagrams leave from, where the socket does not say.

use std::net::{IpAddr, Ipv6Addr, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering};

/// The address that clients were told, for a socket that listens on all addresses. The kernel would
/// send from the address of the route, which a client or its firewall does not expect.
#[derive(Debug)]
pub struct SourceAddress {
    ip: IpAddr,
    /// Behind a one-to-one NAT it never is, and a floating address comes and goes.
    is_local: AtomicBool,
}

impl SourceAddress {
    pub fn new(ip: IpAddr) -> Self {
        Self {
            ip,
            is_local: is_local(ip).into(),
        }
    }

    /// Finds out again whether the host has the address.
    pub fn refresh(&self) {
        self.is_local.store(is_local(self.ip), Ordering::Relaxed);
    }

    /// The address, while the host has it.
    #[inline]
    pub(super) fn if_local(&self) -> Option<IpAddr> {
        self.is_local.load(Ordering::Relaxed).then_some(self.ip)
    }

    /// `None` if the choice must be left to the kernel.
    #[inline]
    pub(super) fn towards(&self, peer: IpAddr) -> Option<IpAddr> {
        // For multicast the source would also choose the interface.
        let can_reach = !peer.is_multicast() && (peer.is_loopback() || !self.ip.is_loopback());
        if can_reach { self.if_local() } else { None }
    }
}

/// Whether the host has this address now. That it can be bound shows nothing, since
/// `ip_nonlocal_bind` allows any. Connecting a UDP socket looks up a route and sends nothing.
pub fn is_local(ip: IpAddr) -> bool {
    let from = match ip {
        // IPv4 has no route from an address that the host lacks.
        IpAddr::V4(_) => ip,
        // IPv6 prefers the destination itself as the source, if it can (RFC 6724 §5, rule 1).
        IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    };
    let chosen_source = || {
        let socket = UdpSocket::bind((from, 0))?;
        socket.connect((ip, 9))?;
        socket.local_addr()
    };
    !ip.is_multicast() && chosen_source().is_ok_and(|source| source.ip() == ip)
}
