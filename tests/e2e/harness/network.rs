//! Network namespaces. They have no names, so they vanish with the test, however that ends.

#![allow(unsafe_code)]

use std::fs::File;
use std::net::IpAddr;
use std::os::fd::{AsFd, AsRawFd};
use std::process::Command;

use rustix::thread::{LinkNameSpaceType, UnshareFlags, move_into_link_name_space, unshare_unsafe};

/// Runs an outside program, which must succeed, and gives its output.
#[track_caller]
pub fn run(command: &mut Command) -> String {
    let output = command.output();
    let output = output.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{command:?}: {complaint}");
    String::from_utf8(output.stdout).unwrap()
}

pub struct Namespace(File);

impl Namespace {
    /// With nothing but loopback. Needs root.
    pub fn new() -> Self {
        let make = || {
            // SAFETY: only the network is unshared, not the table of descriptors.
            unsafe { unshare_unsafe(UnshareFlags::NEWNET) }.expect("root, for a namespace");
            Self::current()
        };
        let namespace = std::thread::spawn(make).join().unwrap();
        namespace.ip("link set lo up");
        namespace
    }

    fn current() -> Self {
        Self(File::open("/proc/thread-self/ns/net").unwrap())
    }

    /// The sockets, threads and processes that `act` makes belong to this namespace.
    pub fn within<T>(&self, act: impl FnOnce() -> T) -> T {
        let home = Self::current();
        self.enter();
        let result = act();
        home.enter();
        result
    }

    fn enter(&self) {
        move_into_link_name_space(self.0.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
    }

    #[track_caller]
    pub fn ip(&self, words: &str) -> String {
        self.within(|| run(Command::new("ip").args(words.split(' '))))
    }

    /// Joins the two by a veth pair that is called `name` at both ends.
    pub fn connect(&self, other: &Self, name: &str) {
        let path = format!("/proc/{}/fd/{}", std::process::id(), other.0.as_raw_fd());
        self.ip(&format!(
            "link add {name} type veth peer name {name} netns {path}"
        ));
        for end in [self, other] {
            // A link-local address would come a second later, and make the relay forget its routes.
            end.ip(&format!("link set {name} addrgenmode none"));
            end.ip(&format!("link set {name} up"));
        }
        for end in [self, other] {
            let is_up = || end.ip(&format!("link show {name}")).contains("state UP");
            super::wait_until("the veth to come up", is_up);
        }
    }

    /// Makes a veth send finished checksums, as they would come from a wire.
    pub fn write_checksums(&self, interface: &str) {
        self.within(|| run(Command::new("ethtool").args(["-K", interface, "tx", "off"])));
    }

    pub fn add_address(&self, interface: &str, address: IpAddr) {
        let rest = if address.is_ipv4() { "24" } else { "64 nodad" };
        self.ip(&format!("address add dev {interface} {address}/{rest}"));
    }
}
