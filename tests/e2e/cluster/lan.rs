//! A bridge in a namespace of its own, and etcd on it.

use std::net::IpAddr;
use std::process::Command;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use rustix::process::Signal;
use tempfile::TempDir;

use crate::harness::*;

pub const INTERFACE: &str = "lan";
/// The clients', on the bridge.
pub const CLIENTS: &str = "192.0.2.1";
pub const MEMBERS: &str = "192.0.2.21-192.0.2.23";
/// Node c and the members.
pub const BEYOND_B: &str = "192.0.2.13-192.0.2.23";
pub const SERVERS: &str = "192.0.2.11-192.0.2.23";

pub struct Lan {
    pub hub: Namespace,
}

impl Lan {
    pub fn new() -> Self {
        let hub = Namespace::new();
        hub.ip("link add hub address 02:00:00:00:00:01 type bridge");
        hub.ip("link set hub up");
        hub.add_address("hub", CLIENTS.parse().unwrap());
        Self { hub }
    }

    pub fn add_host(&self, address: IpAddr) -> Namespace {
        let (host, port) = (Namespace::new(), format!("to{address}"));
        self.hub.connect(&host, &port);
        self.hub.ip(&format!("link set {port} master hub"));
        host.ip(&format!("link set {port} down"));
        host.ip(&format!("link set {port} name {INTERFACE} up"));
        host.add_address(INTERFACE, address);
        host
    }
}

/// Drops, without a word, all between `host` and a range of addresses.
pub fn cut(host: &Namespace, range: &str) {
    nft(
        host,
        &format!(
            "table ip cut {{ \
             chain from {{ type filter hook input priority 0; iif != lo ip saddr {range} drop; }}; \
             chain to {{ type filter hook postrouting priority 0; oif != lo ip daddr {range} drop; }}; }}"
        ),
    );
}

pub fn heal(host: &Namespace) {
    nft(host, "delete table ip cut");
}

fn nft(host: &Namespace, rules: &str) {
    host.within(|| run(Command::new("nft").arg(rules)));
}

/// A quota that [`Etcd::fill`] reaches quickly.
pub const SMALL_QUOTA: &[&str] = &["--quota-backend-bytes", "8000000"];

pub struct Etcd {
    pub members: [Option<Daemon>; 3],
    hosts: [Namespace; 3],
    folder: TempDir,
    flags: &'static [&'static str],
}

fn member_ip(member: usize) -> IpAddr {
    [192, 0, 2, 21 + member as u8].into()
}

impl Etcd {
    pub fn urls() -> [String; 3] {
        [0, 1, 2].map(|member| format!("http://{}:2379", member_ip(member)))
    }

    pub fn start(lan: &Lan, flags: &'static [&'static str]) -> Self {
        let mut etcd = Self {
            members: [None, None, None],
            hosts: [0, 1, 2].map(|member| lan.add_host(member_ip(member))),
            folder: tempfile::tempdir().unwrap(),
            flags,
        };
        etcd.start_missing();
        etcd
    }

    pub fn start_missing(&mut self) {
        let peer = |member| format!("http://{}:2380", member_ip(member));
        let all = [0, 1, 2]
            .map(|member| format!("m{member}={}", peer(member)))
            .join(",");
        for (member, url) in Self::urls().iter().enumerate() {
            let (mut command, name) = (Command::new("etcd"), format!("m{member}"));
            command.current_dir(self.folder.path());
            command.args(["--name", &name, "--initial-cluster", &all, "--pre-vote"]);
            command.args(["--listen-client-urls", url, "--advertise-client-urls", url]);
            command.args(["--listen-peer-urls", &peer(member)]);
            command.args(["--initial-advertise-peer-urls", &peer(member)]);
            command.args(self.flags);
            let log = self.folder.path().join(format!("{name}.log"));
            let start = || self.hosts[member].within(|| Daemon::spawn(command, &log));
            self.members[member].get_or_insert_with(start);
        }
        wait_until("etcd to have a quorum", || {
            let read = self.hosts[0].within(|| self.command("get anything").output());
            read.expect("etcdctl").status.success()
        });
    }

    fn command(&self, words: &str) -> Command {
        let mut command = Command::new("etcdctl");
        command
            .env("ETCDCTL_API", "3")
            .args(["--endpoints", &Self::urls().join(",")]);
        command.args(["-w", "json"]).args(words.split(' '));
        command
    }

    #[track_caller]
    pub fn ctl(&self, words: &str) -> Value {
        let output = self.hosts[0].within(|| run(&mut self.command(words)));
        serde_json::from_str(&output).unwrap_or_default()
    }

    pub fn leader(&self) -> usize {
        let statuses = self.ctl("endpoint status");
        let leads = |status: &Value| status["leader"] == status["header"]["member_id"];
        (0..3)
            .find(|member| leads(&statuses[member]["Status"]))
            .unwrap()
    }

    pub fn stop(&mut self) {
        self.members = [None, None, None];
    }

    /// Freezes these members for a while.
    pub fn stall(&self, members: &[usize], time: Duration) {
        let signal = |signal| {
            for member in members {
                self.members[*member].as_ref().unwrap().signal(signal);
            }
        };
        signal(Signal::STOP);
        std::thread::sleep(time);
        signal(Signal::CONT);
    }

    /// Holds up a member's writes to its disk for a while. The rest of it runs on.
    pub fn stall_disk(&self, member: usize, time: Duration) {
        let process = self.members[member].as_ref().unwrap().id().to_string();
        let delay = format!("inject=fdatasync:delay_enter={}", time.as_micros());
        let mut command = Command::new("strace");
        command.args(["-f", "-e", "trace=fdatasync", "-e", &delay, "-p", &process]);
        let strace = Daemon::spawn(command, &self.folder.path().join("strace.log"));
        strace.logs("fdatasync(");
        std::thread::sleep(time);
    }

    /// Writes until etcd is at its [`SMALL_QUOTA`].
    pub fn fill(&self) {
        let filler = self.folder.path().join("filler");
        std::fs::write(&filler, vec![b'x'; 1_000_000]).unwrap();
        wait_until("etcd to be full", || {
            let mut put = self.command("put filler");
            put.stdin(std::fs::File::open(&filler).unwrap());
            let output = self.hosts[0].within(|| put.output()).unwrap();
            String::from_utf8_lossy(&output.stderr).contains("database space exceeded")
        });
    }

    /// Does what the runbook says for a full etcd.
    pub fn make_room(&self) {
        let revision = self.ctl("get anything")["header"]["revision"].take();
        self.ctl(&format!("compact --physical {revision}"));
        self.ctl("defrag --cluster");
        self.ctl("alarm disarm");
    }

    /// Ends a node's lease, as some versions of etcd do after a stall.
    pub fn revoke_lease(&self, node: &str) {
        let key = self.ctl(&format!("get /mcx/state/head/lease/{node}"));
        let lease = key["kvs"][0]["lease"].as_u64().unwrap();
        self.ctl(&format!("lease revoke {lease:x}"));
    }

    /// The keys under `/mcx/` and this prefix.
    pub fn entries(&self, prefix: &str) -> Vec<Entry> {
        let page = self.ctl(&format!("get --prefix /mcx/{prefix}"));
        let bytes = |text: &Value| BASE64_STANDARD.decode(text.as_str().unwrap_or("")).unwrap();
        let entry = |entry: &Value| Entry {
            key: String::from_utf8(bytes(&entry["key"])).unwrap(),
            value: bytes(&entry["value"]),
            writes: entry["version"].as_u64().unwrap(),
        };
        page["kvs"]
            .as_array()
            .into_iter()
            .flatten()
            .map(entry)
            .collect()
    }
}

pub struct Entry {
    pub key: String,
    pub value: Vec<u8>,
    pub writes: u64,
}
