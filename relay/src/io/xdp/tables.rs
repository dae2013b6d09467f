//! What the kernel knows of links, routes and neighbours. Reading it needs no privilege.

use std::io;
use std::net::IpAddr;
use std::os::fd::OwnedFd;

use rustix::net::{AddressFamily, SocketFlags, SocketType, sockopt};

use super::frame::Mac;
use super::netlink::{Netlink, attribute, field, number};
use super::paths::Flow;

// The sizes of `ifinfomsg`, `rtmsg` and `ndmsg`, and constants that `libc` lacks.
const LINK_HEAD: usize = 16;
const ROUTE_HEAD: usize = 12;
const NEIGHBOUR_HEAD: usize = 12;
const RTAX_MTU: u16 = 2;
const RTAX_HOPLIMIT: u16 = 10;
const RTA_IP_PROTO: u16 = 27;
const IFLA_INET6_CONF: u16 = 2;
const DEVCONF_HOPLIMIT: usize = 1;
const DEVCONF_MTU6: usize = 2;

pub(super) struct Tables {
    netlink: Netlink,
    /// Never bound. It is asked for interface indexes and the default TTL.
    socket: OwnedFd,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Link {
    pub index: u32,
    /// `None` unless it is an Ethernet interface.
    pub mac: Option<Mac>,
    pub is_running: bool,
    pub ipv4: Reach,
    pub ipv6: Option<Reach>,
}

/// What holds on a link unless a route says otherwise.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Reach {
    pub mtu: u32,
    pub hop_limit: u8,
}

/// A plain unicast route.
pub(super) struct Route {
    pub interface: u32,
    pub source: IpAddr,
    pub next_hop: IpAddr,
    pub mtu: Option<u32>,
    pub hop_limit: Option<u8>,
}

pub(super) struct Neighbour {
    pub interface: u32,
    pub address: IpAddr,
    /// `None` while the kernel itself would not send to it.
    pub mac: Option<Mac>,
    pub is_stale: bool,
}

impl Tables {
    pub fn open() -> io::Result<Self> {
        let (family, flags) = (AddressFamily::INET, SocketFlags::CLOEXEC);
        Ok(Self {
            netlink: Netlink::open(0)?,
            socket: rustix::net::socket_with(family, SocketType::DGRAM, flags, None)?,
        })
    }

    pub fn link(&mut self, name: &str) -> io::Result<Link> {
        let index = rustix::net::netdevice::name_to_index(&self.socket, name)?;
        let mut head = [0; LINK_HEAD];
        head[4..8].copy_from_slice(&index.to_ne_bytes());
        let body = self.netlink.ask(libc::RTM_GETLINK, &head, &[])?;
        let ttl = sockopt::ip_ttl(&self.socket)? as u8;
        Link::parse(&body, ttl).ok_or_else(|| io::ErrorKind::InvalidData.into())
    }

    /// The route that a socket would take.
    pub fn route(&mut self, flow: Flow) -> Option<Route> {
        let (to, from) = (octets(flow.to), octets(flow.from));
        let bits = 8 * to.len() as u8;
        let mut head = [0; ROUTE_HEAD];
        head[..4].copy_from_slice(&[family(flow.to), bits, 0, flow.class]);
        let mut attributes = vec![
            (libc::RTA_DST, &to[..]),
            (RTA_IP_PROTO, &[libc::IPPROTO_UDP as u8]),
        ];
        if !flow.from.is_unspecified() {
            head[2] = bits;
            attributes.push((libc::RTA_SRC, &from));
        }
        let body = self.netlink.ask(libc::RTM_GETROUTE, &head, &attributes);
        Route::parse(&body.ok()?, flow)
    }

    pub fn neighbour(&mut self, interface: u32, address: IpAddr) -> Option<Neighbour> {
        let mut head = [0; NEIGHBOUR_HEAD];
        head[0] = family(address);
        head[4..8].copy_from_slice(&interface.to_ne_bytes());
        let attributes = [(libc::NDA_DST, &octets(address)[..])];
        let body = self.netlink.ask(libc::RTM_GETNEIGH, &head, &attributes);
        Neighbour::parse(&body.ok()?)
    }
}

impl Link {
    fn parse(body: &[u8], ttl: u8) -> Option<Self> {
        let attributes = body.get(LINK_HEAD..)?;
        let is_ethernet = u16::from_ne_bytes(field(body, 2)?) == libc::ARPHRD_ETHER;
        let running = (libc::IFF_UP | libc::IFF_RUNNING) as u32;
        let ipv6 = || {
            let families = attribute(attributes, libc::IFLA_AF_SPEC)?;
            let settings = attribute(attribute(families, libc::AF_INET6 as u16)?, IFLA_INET6_CONF)?;
            Some(Reach {
                mtu: number(settings, 4 * DEVCONF_MTU6)?,
                hop_limit: number(settings, 4 * DEVCONF_HOPLIMIT)? as u8,
            })
        };
        Some(Self {
            index: number(body, 4)?,
            mac: mac(attributes, libc::IFLA_ADDRESS).filter(|_| is_ethernet),
            is_running: number(body, 8)? & running == running,
            ipv4: Reach {
                mtu: number(attribute(attributes, libc::IFLA_MTU)?, 0)?,
                hop_limit: ttl,
            },
            ipv6: ipv6(),
        })
    }
}

impl Route {
    fn parse(body: &[u8], flow: Flow) -> Option<Self> {
        let attributes = body.get(ROUTE_HEAD..)?;
        let get = |kind| attribute(attributes, kind);
        if body[7] != libc::RTN_UNICAST || get(libc::RTA_ENCAP).is_some() {
            return None;
        }
        let metric = |kind| number(attribute(get(libc::RTA_METRICS)?, kind)?, 0);
        // A gateway of the other family comes after its family's number.
        let gateway = get(libc::RTA_GATEWAY).or_else(|| get(libc::RTA_VIA)?.get(2..));
        Some(Self {
            interface: number(get(libc::RTA_OIF)?, 0)?,
            source: match flow.from.is_unspecified() {
                true => address(get(libc::RTA_PREFSRC)?)?,
                false => flow.from,
            },
            next_hop: gateway.map_or(Some(flow.to), address)?,
            mtu: metric(RTAX_MTU),
            hop_limit: metric(RTAX_HOPLIMIT).map(|hops| hops as u8),
        })
    }
}

impl Neighbour {
    pub fn parse(body: &[u8]) -> Option<Self> {
        let attributes = body.get(NEIGHBOUR_HEAD..)?;
        if body[10] & libc::NTF_PROXY != 0 {
            return None;
        }
        Some(Self {
            interface: number(body, 4)?,
            address: address(attribute(attributes, libc::NDA_DST)?)?,
            // The kernel gives it only in the states in which it is valid.
            mac: mac(attributes, libc::NDA_LLADDR),
            is_stale: u16::from_ne_bytes(field(body, 8)?) == libc::NUD_STALE,
        })
    }
}

fn mac(attributes: &[u8], kind: u16) -> Option<Mac> {
    attribute(attributes, kind)?.try_into().ok()
}

fn address(bytes: &[u8]) -> Option<IpAddr> {
    let v4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
    v4.or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from))
        .ok()
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

fn family(address: IpAddr) -> u8 {
    match address {
        IpAddr::V4(_) => libc::AF_INET as u8,
        IpAddr::V6(_) => libc::AF_INET6 as u8,
    }
}
