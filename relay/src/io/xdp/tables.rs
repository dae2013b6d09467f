//! What the kernel knows of links, routes and neighbours. Reading it needs no privilege.

use std::io;
use std::net::IpAddr;
use std::os::fd::OwnedFd;

use netlink_packet_core::{DecodeError, Emitable, NlasIterator, Parseable, ParseableParametrized};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage};
use netlink_packet_route::link::{
    AfSpecInet6, AfSpecUnspec, LinkAttribute, LinkFlags, LinkHeader, LinkLayerType, LinkMessage,
};
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteMessage, RouteMetric, RouteType, RouteVia,
};
use rustix::net::{AddressFamily, SocketFlags, SocketType, sockopt};

use super::frame::Mac;
use super::paths::Flow;
use crate::io::netlink::Netlink;

/// Looks things up in the kernel's tables.
pub(super) struct Tables {
    netlink: Netlink,
    /// Never bound. It is asked for interface indexes and the default TTL.
    socket: OwnedFd,
}

/// A network interface.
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

/// An entry of the ARP or IPv6 neighbour table.
pub(super) struct Neighbour {
    pub interface: u32,
    pub address: IpAddr,
    /// `None` while the kernel itself would not send to it.
    pub mac: Option<Mac>,
    pub is_stale: bool,
}

impl Tables {
    pub fn open() -> io::Result<Self> {
        Ok(Self {
            netlink: Netlink::open(0)?,
            socket: rustix::net::socket_with(
                AddressFamily::INET,
                SocketType::DGRAM,
                SocketFlags::CLOEXEC,
                None,
            )?,
        })
    }

    pub fn link(&mut self, name: &str) -> io::Result<Link> {
        let mut request = LinkMessage::default();
        request.header.index = rustix::net::netdevice::name_to_index(&self.socket, name)?;
        let answer = self.netlink.query(RouteNetlinkMessage::GetLink(request))?;
        let ttl = sockopt::ip_ttl(&self.socket)? as u8;
        Link::parse(&answer, ttl).ok_or_else(|| io::ErrorKind::InvalidData.into())
    }

    /// The addresses of an interface, but for those that are not yet or no longer in use.
    pub fn addresses(&mut self, interface: u32) -> io::Result<Vec<IpAddr>> {
        let unusable = AddressHeaderFlags::Tentative | AddressHeaderFlags::Dadfailed;
        let mut addresses = Vec::new();
        let request = RouteNetlinkMessage::GetAddress(AddressMessage::default());
        self.netlink.dump(request, |payload| {
            if let Ok(message) = AddressMessage::parse(payload)
                && message.header.index == interface
                && !message.header.flags.intersects(unusable)
            {
                addresses.extend(own_address(&message));
            }
        })?;
        Ok(addresses)
    }

    /// The route that a socket would take.
    pub fn route(&mut self, flow: Flow) -> Option<Route> {
        let address_bits = if flow.to.is_ipv4() { 32 } else { 128 };
        let mut request = RouteMessage::default();
        request.header.address_family = flow.to.into();
        request.header.destination_prefix_length = address_bits;
        request.header.tos = flow.class;
        request.attributes = vec![
            RouteAttribute::Destination(flow.to.into()),
            RouteAttribute::IpProto(libc::IPPROTO_UDP as u8),
        ];
        if !flow.from.is_unspecified() {
            request.header.source_prefix_length = address_bits;
            request
                .attributes
                .push(RouteAttribute::Source(flow.from.into()));
        }
        let answer = self.netlink.query(RouteNetlinkMessage::GetRoute(request));
        Route::parse(&answer.ok()?, flow)
    }

    pub fn neighbour(&mut self, interface: u32, address: IpAddr) -> Option<Neighbour> {
        let mut request = NeighbourMessage::default();
        request.header.family = address.into();
        request.header.ifindex = interface;
        request.attributes = vec![NeighbourAttribute::Destination(address.into())];
        let answer = self
            .netlink
            .query(RouteNetlinkMessage::GetNeighbour(request));
        Neighbour::parse(&answer.ok()?).ok()?
    }
}

impl Link {
    fn parse(payload: &[u8], ttl: u8) -> Option<Self> {
        let header = LinkHeader::parse(payload).ok()?;
        let mut mac = None;
        let mut mtu = None;
        let mut ipv6 = None;
        // A link has dozens of attributes, which vary with the driver and the kernel. They are
        // parsed one by one, so that one which the crate cannot read does not hide the others.
        for raw in NlasIterator::new(payload.get(header.buffer_len()..)?).map_while(Result::ok) {
            match LinkAttribute::parse_with_param(&raw, header.interface_family) {
                Ok(LinkAttribute::Address(bytes))
                    if header.link_layer_type == LinkLayerType::Ether =>
                {
                    mac = bytes.try_into().ok();
                }
                Ok(LinkAttribute::Mtu(bytes)) => mtu = Some(bytes),
                Ok(LinkAttribute::AfSpecUnspec(families)) => ipv6 = ipv6_reach(&families),
                _ => {}
            }
        }
        Some(Self {
            index: header.index,
            mac,
            is_running: header.flags.contains(LinkFlags::Up | LinkFlags::Running),
            ipv4: Reach {
                mtu: mtu?,
                hop_limit: ttl,
            },
            ipv6,
        })
    }
}

/// Where a message has a `Local` address, its `Address` may be that of a peer.
fn own_address(message: &AddressMessage) -> Option<IpAddr> {
    let mut own = None;
    for attribute in &message.attributes {
        match *attribute {
            AddressAttribute::Local(address) => return Some(address),
            AddressAttribute::Address(address) => own = Some(address),
            _ => {}
        }
    }
    own
}

fn ipv6_reach(families: &[AfSpecUnspec]) -> Option<Reach> {
    let attributes = families.iter().find_map(|family| match family {
        AfSpecUnspec::Inet6(attributes) => Some(attributes),
        _ => None,
    })?;
    attributes.iter().find_map(|attribute| match attribute {
        AfSpecInet6::DevConf(settings) => Some(Reach {
            mtu: settings.mtu6 as u32,
            hop_limit: settings.hoplimit as u8,
        }),
        _ => None,
    })
}

impl Route {
    /// `None` unless the route is a plain unicast one.
    fn parse(payload: &[u8], flow: Flow) -> Option<Self> {
        let message = RouteMessage::parse(payload).ok()?;
        if message.header.kind != RouteType::Unicast {
            return None;
        }
        let mut interface = None;
        let mut preferred_source = None;
        let mut next_hop = flow.to;
        let mut mtu = None;
        let mut hop_limit = None;
        for attribute in message.attributes {
            match attribute {
                RouteAttribute::Oif(index) => interface = Some(index),
                RouteAttribute::PrefSource(address) => preferred_source = ip_of(address),
                RouteAttribute::Gateway(address) => next_hop = ip_of(address)?,
                // A gateway of the other address family.
                RouteAttribute::Via(RouteVia::Inet(address)) => next_hop = address.into(),
                RouteAttribute::Via(RouteVia::Inet6(address)) => next_hop = address.into(),
                RouteAttribute::Via(_) | RouteAttribute::Encap(_) => return None,
                RouteAttribute::Metrics(metrics) => {
                    for metric in metrics {
                        match metric {
                            RouteMetric::Mtu(bytes) => mtu = Some(bytes),
                            RouteMetric::Hoplimit(hops) => hop_limit = Some(hops as u8),
                            _ => {}
                        }
                    }
                }
                _ => {}
            }
        }
        Some(Self {
            interface: interface?,
            source: if flow.from.is_unspecified() {
                preferred_source?
            } else {
                flow.from
            },
            next_hop,
            mtu,
            hop_limit,
        })
    }
}

fn ip_of(address: RouteAddress) -> Option<IpAddr> {
    match address {
        RouteAddress::Inet(address) => Some(address.into()),
        RouteAddress::Inet6(address) => Some(address.into()),
        _ => None,
    }
}

impl Neighbour {
    /// `None` for a proxy entry, and for one without an IP address, such as a bridge's.
    pub fn parse(payload: &[u8]) -> Result<Option<Self>, DecodeError> {
        let message = NeighbourMessage::parse(payload)?;
        if message.header.flags.contains(NeighbourFlags::Proxy) {
            return Ok(None);
        }
        let mut address = None;
        let mut mac = None;
        for attribute in message.attributes {
            match attribute {
                NeighbourAttribute::Destination(NeighbourAddress::Inet(ip)) => {
                    address = Some(ip.into())
                }
                NeighbourAttribute::Destination(NeighbourAddress::Inet6(ip)) => {
                    address = Some(ip.into())
                }
                // The kernel includes it only in the states in which it is valid.
                NeighbourAttribute::LinkLayerAddress(bytes) => mac = bytes.try_into().ok(),
                _ => {}
            }
        }
        Ok(address.map(|address| Self {
            interface: message.header.ifindex,
            address,
            mac,
            is_stale: message.header.state == NeighbourState::Stale,
        }))
    }
}
