//! `relay.toml`.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use serde::Deserialize;

use mcx_core::Limits;
use mcx_link::NetworkId;

/// The relay's settings. `configs/relay.toml` explains each.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub(crate) media: Media,
    pub(crate) link: Link,
    pub(crate) metrics: Metrics,
    pub(crate) limits: Limits,
    pub(crate) marks: Marks,
    pub(crate) drain: Drain,
}

/// `[media]`: where and how the relay carries packets.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Media {
    pub listen: PerFamily,
    pub advertise: PerFamily,
    pub ports: PortRange,
    pub workers: Bounded<1, 256>,
    pub pin: Vec<Bounded<0, 1023>>,
    pub io: Io,
    pub dscp: Bounded<0, 63>,
    pub xdp: Option<Xdp>,
    pub networks: BTreeMap<NetworkId, Network>,
}

impl Default for Media {
    fn default() -> Self {
        Self {
            listen: PerFamily(vec![Ipv4Addr::LOCALHOST.into()]),
            advertise: PerFamily(Vec::new()),
            ports: PortRange(20_000..=29_999),
            workers: Bounded(1),
            pin: Vec::new(),
            io: Io::Auto,
            dscp: Bounded(46),
            xdp: None,
            networks: BTreeMap::new(),
        }
    }
}

impl Media {
    /// The network of legs that name none.
    pub fn main_network(&self) -> Network {
        Network {
            listen: self.listen.clone(),
            advertise: self.advertise.clone(),
        }
    }

    fn check_networks(&self) -> Result<()> {
        self.main_network().check("media")?;
        for (name, network) in &self.networks {
            let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_".contains(c);
            ensure!(
                matches!(name.as_str().len(), 1..=64) && name.as_str().chars().all(is_plain),
                "media.networks: {:?} is not a name of 1 to 64 letters, digits, - and _",
                name.as_str()
            );
            network.check(&section_of(name))?;
            // A call has the same ports on all its networks, and the main one's are bound first.
            for &any in network.listen.0.iter().filter(|ip| ip.is_unspecified()) {
                let others = self.networks.values().map(|other| &other.listen);
                let mut all = others.chain([&self.listen]);
                ensure!(
                    self.listen.like(any) == Some(any)
                        || all.all(|listen| listen.like(any).is_none_or(|ip| ip == any)),
                    "{}.listen: {any} covers the address of another network; name one address \
                     here, or put {any} in media.listen too",
                    section_of(name)
                );
            }
        }
        Ok(())
    }
}

/// `[media.networks.NAME]`: a further set of the relay's addresses, for the legs that name it.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Network {
    pub listen: PerFamily,
    #[serde(default)]
    pub advertise: PerFamily,
}

/// The name of a network's section in the file.
pub(crate) fn section_of(network: &NetworkId) -> String {
    format!("media.networks.{network}")
}

impl Network {
    /// The addresses that clients are given, in the order of `listen`.
    pub fn advertised(&self) -> Vec<IpAddr> {
        let told = |&address| self.advertise.like(address).unwrap_or(address);
        self.listen.0.iter().map(told).collect()
    }

    fn check(&self, section: &str) -> Result<()> {
        ensure!(
            !self.listen.0.is_empty(),
            "{section}.listen: at least one address is needed"
        );
        for address in &self.advertise.0 {
            ensure!(
                self.listen.like(*address).is_some(),
                "{section}.advertise: {section}.listen has no address of {address}'s family"
            );
        }
        for address in self.advertised() {
            ensure!(
                !address.is_unspecified(),
                "{section}.advertise: clients cannot be told {address}; name the address that they should use"
            );
        }
        Ok(())
    }
}

/// Which I/O back end the workers use.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Io {
    Auto,
    Uring,
    Mmsg,
}

/// `[media.xdp]`: sending and receiving by AF_XDP, past the kernel's network stack.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Xdp {
    pub interface: String,
    #[serde(default)]
    pub first_queue: u16,
    #[serde(default)]
    pub zero_copy: ZeroCopy,
    #[serde(default)]
    pub receive: bool,
}

impl Xdp {
    /// Each worker needs a socket on every worker's queue, and frames for it.
    const MOST_RECEIVERS: usize = 32;
}

/// Whether the network card reads AF_XDP frames straight from the relay's memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum ZeroCopy {
    #[default]
    Auto,
    On,
    Off,
}

/// `[link]`: where the sidecar connects.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Link {
    pub socket: PathBuf,
    pub peer_uid: Option<u32>,
}

impl Default for Link {
    fn default() -> Self {
        Self {
            socket: "run/relay.sock".into(),
            peer_uid: None,
        }
    }
}

/// `[metrics]`: where metrics and health checks are served.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Metrics {
    pub listen: SocketAddr,
}

impl Default for Metrics {
    fn default() -> Self {
        Self {
            listen: (Ipv4Addr::LOCALHOST, 9464).into(),
        }
    }
}

/// `[marks]`: the file that records which packet indexes have been used.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Marks {
    pub file: Option<PathBuf>,
    pub capacity: Bounded<1024, { 1 << 28 }>,
}

impl Default for Marks {
    fn default() -> Self {
        Self {
            file: None,
            capacity: Bounded(1 << 19),
        }
    }
}

/// `[drain]`: how long running calls get when the relay is asked to stop.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Drain {
    pub seconds: u32,
}

impl Default for Drain {
    fn default() -> Self {
        Self { seconds: 30 }
    }
}

impl Settings {
    /// Makes paths relative to `folder`, and checks the settings that depend on each other.
    pub fn resolve(mut self, folder: &Path) -> Result<Self> {
        self.link.socket = folder.join(&self.link.socket);
        self.marks.file = self.marks.file.map(|file| folder.join(file));
        self.media.check_networks()?;
        let receives = self.media.xdp.as_ref().is_some_and(|xdp| xdp.receive);
        ensure!(
            !receives || self.media.workers.0 <= Xdp::MOST_RECEIVERS,
            "media.xdp.receive: it serves at most {} workers",
            Xdp::MOST_RECEIVERS
        );
        Ok(self)
    }

    pub(crate) fn marks_file(&self) -> PathBuf {
        self.marks
            .file
            .clone()
            .unwrap_or_else(|| self.link.socket.with_extension("marks"))
    }

    /// Where a new relay asks to take over.
    pub(crate) fn upgrade_socket(&self) -> PathBuf {
        self.link.socket.with_extension("next")
    }
}

/// At most one IPv4 and one IPv6 address.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(try_from = "Vec<IpAddr>")]
pub(crate) struct PerFamily(pub Vec<IpAddr>);

impl PerFamily {
    /// The address of the same family as `other`.
    pub fn like(&self, other: IpAddr) -> Option<IpAddr> {
        self.0
            .iter()
            .copied()
            .find(|address| address.is_ipv4() == other.is_ipv4())
    }
}

impl TryFrom<Vec<IpAddr>> for PerFamily {
    type Error = &'static str;

    fn try_from(addresses: Vec<IpAddr>) -> Result<Self, Self::Error> {
        let v4 = addresses.iter().filter(|address| address.is_ipv4()).count();
        if v4 > 1 || addresses.len() - v4 > 1 {
            return Err("give at most one IPv4 and one IPv6 address");
        }
        if addresses.iter().any(IpAddr::is_multicast) {
            return Err("a multicast address cannot be the relay's own");
        }
        Ok(Self(addresses))
    }
}

/// A range of UDP ports, written as `"20000-29999"`, with room for at least one call.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct PortRange(pub RangeInclusive<u16>);

impl TryFrom<String> for PortRange {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let port = |text: &str| text.trim().parse::<u16>().ok().filter(|&port| port > 0);
        let ends = text
            .split_once('-')
            .and_then(|(first, last)| port(first).zip(port(last)));
        let (first, last) = ends.ok_or("write two ports from 1 to 65535, as in \"20000-29999\"")?;
        if u32::from(first).next_multiple_of(2) + 2 > last.into() {
            return Err("the range needs room for a call: three ports, from an even one");
        }
        Ok(Self(first..=last))
    }
}

/// A whole number from `MIN` to `MAX`.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "i64")]
pub(crate) struct Bounded<const MIN: usize, const MAX: usize>(pub usize);

impl<const MIN: usize, const MAX: usize> TryFrom<i64> for Bounded<MIN, MAX> {
    type Error = String;

    fn try_from(value: i64) -> Result<Self, String> {
        let fits = usize::try_from(value)
            .ok()
            .filter(|value| (MIN..=MAX).contains(value));
        fits.map(Self)
            .ok_or_else(|| format!("{value} is not between {MIN} and {MAX}"))
    }
}
