//! Answers the cache's questions from the kernel's tables, and follows their changes.

use std::collections::HashMap;
use std::io;
use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::frame::{Fields, Headers};
use super::paths::{Answer, Exchange, Flow, NextHop, Path};
use super::tables::{Link, Neighbour, Tables};
use crate::io::netlink::Netlink;

const NOTIFICATIONS: u32 = (libc::RTMGRP_LINK
    | libc::RTMGRP_NEIGH
    | libc::RTMGRP_IPV4_IFADDR
    | libc::RTMGRP_IPV4_ROUTE
    | libc::RTMGRP_IPV4_RULE
    | libc::RTMGRP_IPV6_IFADDR
    | libc::RTMGRP_IPV6_ROUTE) as u32
    | 1 << (libc::RTNLGRP_IPV6_RULE - 1)
    | 1 << (libc::RTNLGRP_NEXTHOP - 1);
/// Notifications and questions take turns, so that neither starves the other.
const TURN: usize = 256;
/// The link and a neighbour are read again for a question, but no more often than this.
const RECHECK: Duration = Duration::from_secs(1);
const PRUNE: Duration = Duration::from_secs(60);

/// Works out the headers and next hop of each flow that a worker asks about, and withdraws its
/// answers when the kernel's tables change.
pub(super) struct Resolver {
    interface: String,
    tables: Tables,
    notifications: Netlink,
    exchange: Arc<Exchange>,
    link: Option<Link>,
    link_read: Instant,
    neighbours: HashMap<IpAddr, Known>,
    pruned: Instant,
    has_changed: bool,
}

/// A neighbour that some path uses, and when it was last read from the kernel.
#[derive(Default)]
struct Known {
    next_hop: Arc<NextHop>,
    read: Option<Instant>,
}

impl Resolver {
    pub fn new(interface: &str, exchange: Arc<Exchange>) -> io::Result<Self> {
        // First, so that no change falls between reading and listening.
        let notifications = Netlink::open(NOTIFICATIONS)?;
        let mut tables = Tables::open()?;
        Ok(Self {
            interface: interface.into(),
            link: Some(tables.link(interface)?),
            link_read: Instant::now(),
            tables,
            notifications,
            exchange,
            neighbours: HashMap::new(),
            pruned: Instant::now(),
            has_changed: false,
        })
    }

    /// `None` while no interface has the name.
    pub fn link(&self) -> Option<Link> {
        self.link
    }

    /// The addresses at which `link` takes packets.
    pub fn addresses(&mut self, link: Link) -> io::Result<Vec<IpAddr>> {
        self.tables.addresses(link.index)
    }

    /// Whether links, addresses or routes have changed since the last call.
    pub fn take_has_changed(&mut self) -> bool {
        std::mem::take(&mut self.has_changed)
    }

    /// Readable when the kernel has sent a notification.
    pub fn notifications(&self) -> BorrowedFd<'_> {
        self.notifications.as_fd()
    }

    pub fn has_questions(&self) -> bool {
        !self.exchange.questions.is_empty()
    }

    pub fn follow_changes(&mut self) {
        let mut has_changed = false;
        let mut has_missed = false;
        for _ in 0..TURN {
            match self.notifications.receive() {
                Ok(messages) => {
                    for message in messages {
                        let kind = message.message_type();
                        if !matches!(kind, libc::RTM_NEWNEIGH..=libc::RTM_GETNEIGH) {
                            has_changed = true;
                            continue;
                        }
                        let Ok(neighbour) = Neighbour::parse(message.payload()) else {
                            has_missed = true;
                            continue;
                        };
                        if let Some(neighbour) = neighbour
                            && self
                                .link
                                .is_some_and(|link| link.index == neighbour.interface)
                            && let Some(known) = self.neighbours.get(&neighbour.address)
                        {
                            let mac = if kind == libc::RTM_NEWNEIGH {
                                neighbour.mac
                            } else {
                                None
                            };
                            known.next_hop.set(mac, neighbour.is_stale);
                        }
                    }
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                Err(_) => has_missed = true,
            }
        }
        if has_missed {
            self.notifications.discard();
            self.forget_neighbours();
        }
        if has_changed || has_missed {
            self.read_link();
            self.void_paths();
        }
    }

    pub fn answer_questions(&mut self) {
        let now = Instant::now();
        if now - self.link_read >= RECHECK {
            self.read_link();
        }
        for _ in 0..TURN {
            let Some(flow) = self.exchange.questions.pop() else {
                break;
            };
            let epoch = self.exchange.epoch.load(Ordering::Relaxed);
            let path = self.resolve(flow, now);
            self.exchange
                .answers
                .force_push(Answer { flow, epoch, path });
        }
        if now - self.pruned >= PRUNE {
            self.pruned = now;
            self.neighbours
                .retain(|_, known| Arc::strong_count(&known.next_hop) > 1);
        }
    }

    fn read_link(&mut self) {
        let link = self.tables.link(&self.interface).ok();
        self.link_read = Instant::now();
        if link != self.link {
            self.link = link;
            self.forget_neighbours();
            self.void_paths();
        }
    }

    fn void_paths(&mut self) {
        self.has_changed = true;
        self.exchange.epoch.fetch_add(1, Ordering::Relaxed);
    }

    fn forget_neighbours(&mut self) {
        for known in self.neighbours.values_mut() {
            known.next_hop.set(None, false);
            known.read = None;
        }
    }

    fn resolve(&mut self, flow: Flow, now: Instant) -> Option<Path> {
        let link = self.link.filter(|link| link.is_running && is_plain(flow))?;
        let route = self
            .tables
            .route(flow)
            .filter(|route| route.interface == link.index)?;
        let reach = if flow.to.is_ipv4() {
            link.ipv4
        } else {
            link.ipv6?
        };
        let headers = Headers::new(Fields {
            own_mac: link.mac?,
            from: route.source,
            to: flow.to,
            class: flow.class,
            hop_limit: route.hop_limit.unwrap_or(reach.hop_limit),
            mtu: route.mtu.unwrap_or(reach.mtu).min(link.ipv4.mtu),
        })?;
        let known = self.neighbours.entry(route.next_hop).or_default();
        if known.read.is_none_or(|read| now - read >= RECHECK) {
            known.read = Some(now);
            match self.tables.neighbour(link.index, route.next_hop) {
                Some(neighbour) => known.next_hop.set(neighbour.mac, neighbour.is_stale),
                // What goes by the socket meanwhile makes the kernel look for it.
                None => known.next_hop.set(None, false),
            }
        }
        Some(Path {
            headers,
            next_hop: known.next_hop.clone(),
        })
    }
}

/// Whether the route alone decides what a socket would do with the flow.
fn is_plain(flow: Flow) -> bool {
    let is_special = |address: IpAddr| match address {
        IpAddr::V6(v6) if v6.is_unicast_link_local() || v6.to_ipv4_mapped().is_some() => true,
        _ => address.is_loopback() || address.is_multicast(),
    };
    !(is_special(flow.from) || is_special(flow.to) || flow.to.is_unspecified())
}
