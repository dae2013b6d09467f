//! Hands out UDP ports to calls. A call has the same numbers on each network that it uses.

mod blocks;
mod network;

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use foldhash::HashMap;
use mcx_core::Channel;
use mcx_link::{CallId, LinkError, LinkErrorKind, NetworkId, Ports};

use self::blocks::Blocks;
use self::network::Network;
use super::validate::link_error;
use super::workers::MAX_SOCKETS;
use crate::io::{CallPort, MediaSocket};
use crate::settings::{Media, section_of};

/// Descriptors that media sockets may not take: the link, health checks and an upgrade need some.
const SPARE_DESCRIPTORS: u64 = 64;
const DESCRIPTORS_PER_WORKER: u64 = 12;

/// A killed relay's io_uring frees its ports a moment after the process has gone. For this long
/// after starting, the relay therefore waits for a port that a call had before.
const PORTS_LINGER: Duration = Duration::from_secs(3);
/// The io_uring of Linux 6.1 keeps the sockets of a call that has ended for up to a second.
const ENDED_PORTS_LINGER: Duration = Duration::from_millis(1500);

/// A block of port numbers, and a call's sockets on some or all of them.
#[derive(Clone)]
pub(super) struct PortSet {
    pub ports: Ports,
    pub main: Vec<CallPort>,
    /// The further networks that a leg of the call has named.
    pub networks: BTreeMap<NetworkId, Vec<CallPort>>,
}

impl PortSet {
    pub fn empty(ports: Ports) -> Self {
        Self {
            ports,
            main: Vec::new(),
            networks: BTreeMap::new(),
        }
    }

    /// The ports that serve a leg on `network`, or on the main one for `None`.
    pub fn on(&self, network: Option<&NetworkId>) -> &[CallPort] {
        match network {
            Some(name) => self.networks.get(name).map_or(&[], Vec::as_slice),
            None => &self.main,
        }
    }

    /// The main network's come first. A socket that networks share comes once for each.
    pub fn sockets(&self) -> impl Iterator<Item = &Arc<MediaSocket>> {
        let further = self.networks.values().flatten();
        self.main.iter().chain(further).map(|port| &port.socket)
    }
}

/// Knows which ports are taken and by whom, and keeps their sockets within the limit on open files.
pub(super) struct PortAllocator {
    blocks: Blocks,
    main: Network,
    networks: BTreeMap<NetworkId, Network>,
    allocations: HashMap<CallId, Allocation>,
    descriptor_limit: u64,
    free_descriptors: usize,
    started: Instant,
    /// The ports of calls that have just ended, oldest first, and by when they should be free.
    closing: VecDeque<(Ports, Instant)>,
}

/// What is given back when a call ends.
struct Allocation {
    ports: Ports,
    /// A shared socket counts each time, since it takes a place in the worker's table each time.
    descriptors: usize,
}

impl PortAllocator {
    pub fn new(media: &Media, descriptor_limit: u64) -> Result<Self> {
        let spare = SPARE_DESCRIPTORS + DESCRIPTORS_PER_WORKER * media.workers.0 as u64;
        let dscp = media.dscp.0 as u8;
        let main = Network::new("media", &media.main_network(), dscp)?;
        let mut networks = BTreeMap::new();
        for (name, settings) in &media.networks {
            let network = Network::new(&section_of(name), settings, dscp)?;
            networks.insert(name.clone(), network);
        }
        Ok(Self {
            blocks: Blocks::new(&media.ports.0),
            main,
            networks,
            allocations: HashMap::default(),
            descriptor_limit,
            free_descriptors: descriptor_limit.saturating_sub(spare).min(MAX_SOCKETS) as usize,
            started: Instant::now(),
            closing: VecDeque::new(),
        })
    }

    /// Binds ports on the main network, which are the call's until [`release`](Self::release).
    /// `wanted` are those that it had before a restart; with `None`, any free ones will do.
    pub async fn allocate(
        &mut self,
        call: &CallId,
        channels: &[Channel],
        wanted: Option<Ports>,
    ) -> Result<PortSet, LinkError> {
        self.check_descriptors(call, self.main.ports_for(channels))?;
        let bound = match wanted {
            Some(ports) => self.bind_wanted(ports, channels).await,
            None => self.bind_any(channels).await,
        };
        let set = bound.map_err(|error| self.explain(&error, wanted))?;
        self.record(call, &set);
        Ok(set)
    }

    /// Opens the ports of a call that has `set` on a further network. They count once they are in a
    /// set that has been [recorded](Self::record).
    pub async fn open(
        &self,
        call: &CallId,
        set: &PortSet,
        name: &NetworkId,
        channels: &[Channel],
    ) -> Result<Vec<CallPort>, LinkError> {
        let Some(network) = self.networks.get(name) else {
            let known: Vec<_> = self.networks.keys().map(NetworkId::as_str).collect();
            let name = name.as_str();
            let detail = format!("the relay has no network {name:?}; media.networks has {known:?}");
            return Err(link_error(LinkErrorKind::Invalid, detail));
        };
        self.check_descriptors(call, set.sockets().count() + network.ports_for(channels))?;
        let opened = self.open_when_free(network, set, channels).await;
        opened.map_err(|error| {
            let section = section_of(name);
            let port = set.ports.rtp;
            let detail = format!("{section}: cannot open the call's ports at {port}: {error}");
            link_error(LinkErrorKind::Limit, detail)
        })
    }

    /// Records that the call has `set`, in place of what it had.
    pub fn record(&mut self, call: &CallId, set: &PortSet) {
        self.forget(call);
        let allocation = Allocation {
            ports: set.ports,
            descriptors: set.sockets().count(),
        };
        self.blocks.set_taken(set.ports, true);
        self.free_descriptors = self.free_descriptors.saturating_sub(allocation.descriptors);
        self.allocations.insert(call.clone(), allocation);
    }

    /// Frees the call's ports. The sockets close when their last user drops them.
    pub fn release(&mut self, call: &CallId) {
        let now = Instant::now();
        while self.closing.pop_front_if(|(_, by)| *by <= now).is_some() {}
        if let Some(ports) = self.forget(call) {
            self.closing.push_back((ports, now + ENDED_PORTS_LINGER));
        }
    }

    fn forget(&mut self, call: &CallId) -> Option<Ports> {
        let allocation = self.allocations.remove(call)?;
        self.blocks.set_taken(allocation.ports, false);
        self.free_descriptors += allocation.descriptors;
        Some(allocation.ports)
    }

    /// Makes a socket from an upgrade a port on `network`, which the settings may no longer have.
    pub fn port_on(&self, network: Option<&NetworkId>, socket: Arc<MediaSocket>) -> CallPort {
        match network.map_or(Some(&self.main), |name| self.networks.get(name)) {
            Some(network) => network.port_on(socket),
            None => CallPort {
                socket,
                source: None,
            },
        }
    }

    /// Notices addresses that the host has gained or lost.
    pub fn refresh_addresses(&self) {
        self.all_networks().for_each(Network::refresh);
    }

    /// How many more calls the port range has room for.
    pub fn free_blocks(&self) -> usize {
        self.blocks.free_blocks()
    }

    /// How many more calls on the main network both the range and the limit on open files allow.
    pub fn free_full_sets(&self) -> usize {
        let by_descriptors = self.free_descriptors / self.main.ports_for(&Channel::ALL);
        self.free_blocks().min(by_descriptors)
    }

    /// Whether `address` is one of the relay's ports on any network, or may become one. A port in
    /// the range that another program has bound does not count.
    pub fn is_own(&self, address: SocketAddr) -> bool {
        let Some(is_taken) = self.blocks.is_taken(address.port()) else {
            return false;
        };
        self.all_networks()
            .filter_map(|network| network.listener_for(address.ip()))
            .any(|listen| is_taken || UdpSocket::bind((listen, address.port())).is_ok())
    }

    fn all_networks(&self) -> impl Iterator<Item = &Network> {
        std::iter::once(&self.main).chain(self.networks.values())
    }

    /// Fails unless the call may have `wanted` descriptors in all.
    fn check_descriptors(&self, call: &CallId, wanted: usize) -> Result<(), LinkError> {
        let held = self
            .allocations
            .get(call)
            .map_or(0, |held| held.descriptors);
        if wanted <= held + self.free_descriptors {
            return Ok(());
        }
        let limit = self.descriptor_limit.min(MAX_SOCKETS);
        Err(link_error(
            LinkErrorKind::Limit,
            format!("the relay is at its limit of {limit} open files (LimitNOFILE, ulimit -n)"),
        ))
    }

    /// Binds the next block that is free, both here and on the host, or else one that is closing.
    async fn bind_any(&mut self, channels: &[Channel]) -> io::Result<PortSet> {
        for _ in 0..self.blocks.free_blocks() {
            let Some(ports) = self.blocks.next_free() else {
                break;
            };
            let set = PortSet::empty(ports);
            match self.main.open(&set, channels) {
                Err(error) if error.kind() == io::ErrorKind::AddrInUse => {}
                result => return result.map(|main| PortSet { main, ..set }),
            }
        }
        let mut closing = self.closing.iter().map(|(ports, _)| *ports);
        match closing.find(|ports| self.blocks.is_free(*ports)) {
            Some(ports) => self.bind_wanted(ports, channels).await,
            None => Err(io::ErrorKind::AddrInUse.into()),
        }
    }

    async fn bind_wanted(&self, ports: Ports, channels: &[Channel]) -> io::Result<PortSet> {
        if !self.blocks.is_free(ports) {
            return Err(io::ErrorKind::AddrInUse.into());
        }
        let set = PortSet::empty(ports);
        let main = self.open_when_free(&self.main, &set, channels).await?;
        Ok(PortSet { main, ..set })
    }

    /// Waits for ports that the relay before this one, or a call that has just ended, may still hold.
    async fn open_when_free(
        &self,
        network: &Network,
        set: &PortSet,
        channels: &[Channel],
    ) -> io::Result<Vec<CallPort>> {
        let may_be_freed = || {
            let mut closing = self.closing.iter();
            self.started.elapsed() < PORTS_LINGER
                || closing.any(|(ports, by)| *ports == set.ports && Instant::now() < *by)
        };
        loop {
            match network.open(set, channels) {
                Err(error) if error.kind() == io::ErrorKind::AddrInUse && may_be_freed() => {
                    tokio::time::sleep(Duration::from_millis(2)).await;
                }
                result => return result,
            }
        }
    }

    /// Turns a failure to bind into an error for the sidecar.
    fn explain(&self, error: &io::Error, wanted: Option<Ports>) -> LinkError {
        if error.kind() != io::ErrorKind::AddrInUse {
            let detail = format!("the relay cannot open a socket: {error}");
            return link_error(LinkErrorKind::Limit, detail);
        }
        if let Some(Ports { rtp, .. }) = wanted {
            let detail = format!("the ports at {rtp} are in use or outside media.ports");
            return link_error(LinkErrorKind::PortsTaken, detail);
        }
        let first = self.blocks.range().start();
        let last = self.blocks.range().end();
        let detail = format!("the relay has no free ports in media.ports ({first}-{last})");
        link_error(LinkErrorKind::Limit, detail)
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;
    use crate::settings::{self, PerFamily, PortRange};

    /// A loopback address that no other test uses.
    fn listen() -> PerFamily {
        let ip = Ipv4Addr::from_bits(rand::random_range(0x7f01_0000..0x7fff_0000));
        PerFamily(vec![ip.into()])
    }

    #[tokio::test]
    async fn the_last_ports_are_waited_for_while_an_ended_call_still_holds_them() {
        let media = Media {
            listen: listen(),
            ports: PortRange(4000..=4002),
            ..Media::default()
        };
        let mut ports = PortAllocator::new(&media, 1024).unwrap();
        ports.started -= PORTS_LINGER;
        let call = "incident".into();
        let mut set = ports.allocate(&call, &Channel::ALL, None).await.unwrap();
        for wanted in [None, Some(set.ports)] {
            ports.release(&call);
            // This runs only once the allocation waits.
            tokio::spawn(async move { drop(set) });
            set = ports.allocate(&call, &Channel::ALL, wanted).await.unwrap();
            assert_eq!(set.ports.rtp, 4000);
        }
    }

    #[tokio::test]
    async fn a_call_has_its_numbers_on_each_network_and_gives_all_back() {
        let mut media = Media {
            listen: listen(),
            ports: PortRange(4000..=4008),
            ..Media::default()
        };
        for (name, listen) in [("rail", listen()), ("same", media.listen.clone())] {
            let advertise = PerFamily::default();
            let network = settings::Network { listen, advertise };
            media.networks.insert(name.into(), network);
        }
        let mut ports = PortAllocator::new(&media, 1024).unwrap();
        let descriptors = ports.free_descriptors;
        let call = "incident".into();
        let mut set = ports.allocate(&call, &Channel::ALL, None).await.unwrap();
        for name in ["rail", "same"].map(NetworkId::from) {
            let opened = ports.open(&call, &set, &name, &Channel::ALL).await;
            set.networks.insert(name, opened.unwrap());
        }
        ports.record(&call, &set);
        let rtp = |name: &str| &set.on(Some(&name.into()))[0].socket;
        assert_eq!(rtp("rail").local().port(), 4000);
        assert!(ports.is_own(rtp("rail").local()));
        assert!(Arc::ptr_eq(rtp("same"), &set.main[0].socket));
        assert_eq!(ports.free_descriptors, descriptors - 9);

        let unknown = "sea".into();
        let refused = ports.open(&call, &set, &unknown, &Channel::ALL).await;
        assert!(refused.is_err_and(|error| error.detail.contains("sea")));
        ports.release(&call);
        assert_eq!(ports.free_blocks(), 3);
        assert_eq!(ports.free_descriptors, descriptors);
    }
}
