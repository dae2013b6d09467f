//! A relay and its sidecar in a temporary folder.
//!
//! Each site has a loopback address of its own, so sites never compete for a port, not even while
//! a process restarts.

use std::fs;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use mcx_loadgen::lab::{Api, Metrics};
use tempfile::TempDir;

use super::{Daemon, Lab, Namespace, Port, Value, json, mcx, wait_until};

static LAB: LazyLock<Lab> = LazyLock::new(|| Lab::generate().unwrap());

const SENT_BY_XDP: &str = "mcx_packets_sent_xdp_total";
const RECEIVED_BY_XDP: &str = "mcx_packets_received_xdp_total";

/// How the relay moves packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backend {
    /// io_uring, unless the host forbids it.
    Auto,
    Mmsg,
    /// AF_XDP, on a [wired](Site::wired) site. The test fails if none of its packets went that way.
    Xdp,
    /// The same, receiving by AF_XDP too.
    XdpBothWays,
}

/// Changes a command before it is run.
type Adjust = Box<dyn Fn(Command) -> Command + Sync>;

pub struct Site {
    pub relay: Option<Daemon>,
    pub keyctl: Option<Daemon>,
    pub lab: &'static Lab,
    pub api: Api,
    /// The relay's `/metrics`, `/healthz` and `/readyz`.
    pub relay_http: Api,
    pub token: String,
    /// Where the relay takes media.
    pub ip: IpAddr,
    /// The relay's namespace and the clients', if they are not ours.
    pub network: Option<[Namespace; 2]>,
    /// The two files' contents, written at each start.
    pub relay_settings: Value,
    pub keyctl_settings: Value,
    /// Applied to the commands of both processes.
    pub adjust: Adjust,
    pub(super) radios_made: AtomicUsize,
    /// What the relay had counted when its warm-up for AF_XDP was over.
    pub(super) warm: Option<Metrics>,
    starts: AtomicUsize,
    folder: TempDir,
}

impl Site {
    /// The name of the veth of a [`wired`](Self::wired) site.
    pub const INTERFACE: &str = "mcx0";

    /// With both processes ready.
    pub fn running(backend: Backend) -> Self {
        Self::new(backend).started()
    }

    /// With nothing started, so that settings can still be changed.
    pub fn new(backend: Backend) -> Self {
        match backend {
            Backend::Xdp | Backend::XdpBothWays => Self::wired(backend),
            _ => Self::prepare(backend, None),
        }
    }

    /// As [`new`](Self::new), but the relay and the clients each have a network namespace, joined
    /// by a veth. The relay listens on IPv4 and IPv6. Needs root.
    pub fn wired(backend: Backend) -> Self {
        let network = [Namespace::new(), Namespace::new()];
        network[0].connect(&network[1], Self::INTERFACE);
        let mut site = Self::prepare(backend, Some(network));
        let [relay, clients] = site.network.as_ref().unwrap();
        let listen = [site.host(100), site.host6(100)];
        for address in listen {
            relay.add_address(Self::INTERFACE, address);
        }
        for address in [site.host(1), site.host(2), site.host(3), site.host6(1)] {
            clients.add_address(Self::INTERFACE, address);
        }
        site.ip = listen[0];
        site.relay_settings["media"]["listen"] = json!(listen);
        if matches!(backend, Backend::Xdp | Backend::XdpBothWays) {
            site.relay_settings["media"]["xdp"] = json!({ "interface": Self::INTERFACE });
        }
        if backend == Backend::XdpBothWays {
            site.relay_settings["media"]["xdp"]["receive"] = true.into();
            site.network.as_ref().unwrap()[1].write_checksums(Self::INTERFACE);
        }
        site
    }

    fn prepare(backend: Backend, network: Option<[Namespace; 2]>) -> Self {
        let folder = tempfile::Builder::new().prefix("mcx-").tempdir().unwrap();
        let ip = Ipv4Addr::from_bits(rand::random_range(0x7f01_0000..0x7fff_0000));
        let api = format!("{ip}:18470");
        let metrics = format!("{ip}:19464");
        let token = hex::encode(rand::random::<[u8; 32]>());
        let token_file = folder.path().join("api.token");
        fs::write(&token_file, &token).unwrap();
        fs::set_permissions(token_file, PermissionsExt::from_mode(0o600)).unwrap();
        LAB.save(folder.path()).unwrap();
        let client = |address: &str| {
            let make = || Api::new(&format!("http://{address}"), &token, None).unwrap();
            (network.as_ref()).map_or_else(make, |[relay, _]| relay.within(make))
        };
        let io = match backend {
            Backend::Mmsg => "mmsg",
            _ => "auto",
        };
        Self {
            relay: None,
            keyctl: None,
            lab: &LAB,
            api: client(&api),
            relay_http: client(&metrics),
            token,
            ip: ip.into(),
            network,
            relay_settings: json!({
                "media": { "listen": [ip], "ports": "4000-9999", "io": io },
                "link": { "socket": "run/relay.sock" },
                "metrics": { "listen": metrics },
                "marks": { "capacity": 16_384 },
            }),
            keyctl_settings: json!({
                "api": { "listen": api, "token_file": "api.token" },
                "link": { "socket": "run/relay.sock" },
                "store": { "path": "state" },
                "identity": {
                    "uris": [Lab::SERVER], "kms_files": ["kms-init.xml", "kms-keyprov.xml"],
                },
                "trust": { "group_managers": [Lab::GROUP_MANAGER] },
                // No floor ends, and no Idle is repeated, because the machine is slow.
                "floor_server": { "end_of_media_ms": 600_000, "max_talk_ms": 0, "idle_repeats": 0 },
            }),
            adjust: Box::new(|command| command),
            radios_made: AtomicUsize::new(0),
            warm: None,
            starts: AtomicUsize::new(0),
            folder,
        }
    }

    /// A file in the folder that holds the settings, the store (`state`) and the link (`run`).
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// The address of client host 1, 2 or 3. Radios are on the first.
    pub fn host(&self, number: u8) -> IpAddr {
        match self.network {
            Some(_) => [192, 0, 2, number].into(),
            None => [127, 0, 0, number].into(),
        }
    }

    /// The same in IPv6, where there is only host 1.
    pub fn host6(&self, number: u16) -> IpAddr {
        match self.network {
            Some(_) => [0x2001, 0xdb8, 0, 0, 0, 0, 0, number].into(),
            None => Ipv6Addr::LOCALHOST.into(),
        }
    }

    /// A fresh socket on a client host.
    pub fn port(&self, host: IpAddr) -> Port {
        self.on_client_host(|| Port::bind(host))
    }

    /// The sockets and processes that `act` makes belong to the clients' side of the network.
    pub fn on_client_host<T>(&self, act: impl FnOnce() -> T) -> T {
        match &self.network {
            Some([_, clients]) => clients.within(act),
            None => act(),
        }
    }

    pub fn relay_command(&self) -> Command {
        self.command(&["relay"], "relay.toml", &self.relay_settings)
    }

    pub fn keyctl_command(&self) -> Command {
        self.command(&["keyctl", "serve"], "keyctl.toml", &self.keyctl_settings)
    }

    fn command(&self, words: &[&str], file: &str, settings: &Value) -> Command {
        fs::write(self.path(file), toml::to_string(settings).unwrap()).unwrap();
        let mut command = mcx();
        command.args(words).arg("--config").arg(self.path(file));
        (self.adjust)(command)
    }

    /// Starts a process on the relay's host, with a log of its own in the site's folder.
    pub fn spawn(&self, command: Command) -> Daemon {
        let number = self.starts.fetch_add(1, Ordering::Relaxed);
        let log = self.path(&format!("{number}.log"));
        match &self.network {
            Some([relay, _]) => relay.within(|| Daemon::spawn(command, &log)),
            None => Daemon::spawn(command, &log),
        }
    }

    /// Starts whichever process is not there, and waits until both are ready.
    #[track_caller]
    pub fn start(&mut self) {
        let is_first = *self.starts.get_mut() == 0;
        if self.relay.is_none() {
            self.relay = Some(self.spawn(self.relay_command()));
            // Spares the sidecar its pause between attempts to connect.
            wait_until("the relay to listen", || {
                assert!(!self.relay().has_ended(), "the relay has ended");
                self.relay_http.metrics().is_ok()
            });
        }
        if self.keyctl.is_none() {
            self.keyctl = Some(self.spawn(self.keyctl_command()));
        }
        self.wait_until_ready();
        if is_first && self.relay_settings["media"].get("xdp").is_some() {
            self.warm_up();
        }
    }

    /// A host's first packets go by socket, and many tests send no more than that.
    fn warm_up(&mut self) {
        for host in [self.host(1), self.host6(1)] {
            let [talker, listener] = [host; 2].map(|host| self.port(host));
            let legs =
                json!({ "a": { "rtp": talker.address() }, "b": { "rtp": listener.address() } });
            let call = json!({ "media": "opaque", "floor_control": "none", "legs": legs });
            let mut relay = self.api.put_call("warm-up", &call).unwrap().rtp;
            // It may advertise another.
            relay.set_ip(if host.is_ipv4() {
                self.ip
            } else {
                self.host6(100)
            });
            let before = self.metric(SENT_BY_XDP);
            wait_until("a packet to leave by AF_XDP", || {
                talker.send(&[0x80; 40], relay);
                listener.receive();
                // The worker answers this only after it has counted the packet.
                self.get("/v1/calls/warm-up");
                self.metric(SENT_BY_XDP) > before
            });
            self.delete("/v1/calls/warm-up");
        }
        self.warm = Some(self.relay_http.metrics().unwrap());
    }

    fn check_xdp_was_used(&mut self) {
        if self.warm.is_some() {
            wait_until("AF_XDP to be used", || self.metric(SENT_BY_XDP) > 0);
            if self.relay_settings["media"]["xdp"]["receive"] == true {
                let is_used = || self.metric(RECEIVED_BY_XDP) > 0;
                wait_until("AF_XDP to be used for receiving", is_used);
            }
            self.warm = None;
        }
    }

    #[track_caller]
    pub fn started(mut self) -> Self {
        self.start();
        self
    }

    #[track_caller]
    pub fn wait_until_ready(&self) {
        wait_until("both processes to be ready", || {
            assert!(!self.keyctl().has_ended(), "the sidecar has ended");
            self.relay_http.is_ready()
                && self.api.is_ready()
                && self.metric("mcx_sidecar_connected") == 1
        });
    }

    pub fn relay(&self) -> &Daemon {
        self.relay.as_ref().expect("a relay")
    }

    pub fn keyctl(&self) -> &Daemon {
        self.keyctl.as_ref().expect("a sidecar")
    }

    /// As a crash would. [`start`](Self::start) brings it back.
    pub fn kill_relay(&mut self) {
        self.check_xdp_was_used();
        self.relay = None;
    }

    pub fn kill_keyctl(&mut self) {
        self.keyctl = None;
    }

    #[track_caller]
    pub fn restart_relay(&mut self) {
        self.kill_relay();
        self.start();
    }

    #[track_caller]
    pub fn restart_keyctl(&mut self) {
        self.kill_keyctl();
        self.start();
    }

    /// Starts `mcx relay --upgrade`, without waiting for it.
    pub fn spawn_successor(&self) -> Daemon {
        let mut command = self.relay_command();
        command.arg("--upgrade");
        self.spawn(command)
    }

    #[track_caller]
    pub fn upgrade_relay(&mut self) {
        self.hand_over_to(self.spawn_successor());
        self.wait_until_ready();
    }

    /// Waits until `successor` is the relay.
    #[track_caller]
    pub fn hand_over_to(&mut self, successor: Daemon) {
        wait_until("the old relay to end", || {
            assert!(!successor.has_ended(), "the new relay has ended");
            self.relay().has_ended()
        });
        assert_eq!(self.relay().exit_code(), Some(0), "the old relay's end");
        self.relay = Some(successor);
        self.warm = None;
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let metrics = self
                .relay_http
                .metrics()
                .map_or(String::new(), |text| text.0);
            let counts = |line: &&str| line.starts_with("mcx_packets") && !line.ends_with(" 0");
            (metrics.lines().filter(counts)).for_each(|line| eprintln!("{line}"));
        } else {
            self.check_xdp_was_used();
        }
    }
}
