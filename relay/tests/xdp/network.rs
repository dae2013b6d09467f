//! Three network namespaces in a row: the relay's, a neighbour's, and one behind that.
//!
//! ```text
//! Relay  media .1 ── 10.1.0.0/24, fd01::/64 ── .2 front  Near  back .1 ── 10.3.0.0/24, fd03::/64 ── .2 front  Far
//!        other .1 ── 10.2.0.0/24, fd02::/64 ── .2 side
//! ```

use std::fs::File;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsFd;
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use crate::{PATIENCE, wait_until};

pub struct Host {
    pub name: String,
}

impl Host {
    fn new() -> Self {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let count = COUNT.fetch_add(1, Ordering::Relaxed);
        let name = format!("mcx-xdp-{}-{count}", std::process::id());
        ip(&format!("netns add {name}"));
        let host = Self { name };
        host.ip("link set lo up");
        host.set("ipv6/conf/default/accept_dad", "0");
        host
    }

    pub fn ip(&self, arguments: &str) -> Vec<u8> {
        ip(&format!("-n {} {arguments}", self.name))
    }

    /// Runs a program on this host, and gives its output.
    pub fn run(&self, command: &str) -> String {
        String::from_utf8(ip(&format!("netns exec {} {command}", self.name))).unwrap()
    }

    pub fn set(&self, setting: &str, value: &str) {
        self.within(|| std::fs::write(format!("/proc/sys/net/{setting}"), value).unwrap());
    }

    pub fn within<T: Send>(&self, act: impl FnOnce() -> T + Send) -> T {
        let namespace = File::open(format!("/run/netns/{}", self.name)).unwrap();
        let enter =
            || move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network));
        std::thread::scope(|scope| {
            scope
                .spawn(|| enter().map(|()| act()).unwrap())
                .join()
                .unwrap()
        })
    }

    pub fn socket(&self, address: &str) -> UdpSocket {
        let address = SocketAddr::new(address.parse().unwrap(), 0);
        let socket = self.within(|| UdpSocket::bind(address).unwrap());
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket
    }

    /// Joins the two hosts by subnet `net`, in which this one is 1 and `peer` is 2.
    pub fn join(&self, own_end: &str, net: u8, peer: &Self, peer_end: &str) {
        let queues = "numtxqueues 2 numrxqueues 2";
        self.ip(&format!(
            "link add {own_end} {queues} type veth peer name {peer_end} {queues} netns {}",
            peer.name
        ));
        for (host, end, number) in [(self, own_end, 1), (peer, peer_end, 2)] {
            host.ip(&format!("addr add 10.{net}.0.{number}/24 dev {end}"));
            host.ip(&format!("addr add fd0{net}::{number}/64 dev {end} nodad"));
            host.ip(&format!("link set {end} up"));
        }
        // The kernel notices the carrier up to a second late, and does not answer IPv6 before.
        for (host, end) in [(self, own_end), (peer, peer_end)] {
            let link_local = format!("-6 addr show dev {end} scope link -tentative");
            wait_until("the link is ready", || !host.ip(&link_local).is_empty());
        }
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        let _ = Command::new("ip")
            .args(["netns", "delete", &self.name])
            .status();
    }
}

fn ip(arguments: &str) -> Vec<u8> {
    let output = Command::new("ip").args(arguments.split(' ')).output();
    let output = output.expect("iproute2 is needed");
    assert!(output.status.success(), "ip {arguments}: {output:?}");
    output.stdout
}

pub struct Network {
    pub relay: Host,
    pub near: Host,
    pub far: Host,
}

impl Network {
    pub fn new() -> Self {
        crate::relay::run_if_asked();
        let (relay, near, far) = (Host::new(), Host::new(), Host::new());
        relay.join("media", 1, &near, "front");
        relay.join("other", 2, &near, "side");
        near.join("back", 3, &far, "front");
        near.set("ipv4/ip_forward", "1");
        near.set("ipv6/conf/all/forwarding", "1");
        for setting in ["all", "side"] {
            near.set(&format!("ipv4/conf/{setting}/rp_filter"), "0");
        }
        relay.ip("route add 10.3.0.0/24 via 10.1.0.2");
        relay.ip("route add fd03::/64 via fd01::2");
        far.ip("route add default via 10.3.0.1");
        far.ip("route add default via fd03::1");
        Self { relay, near, far }
    }
}
