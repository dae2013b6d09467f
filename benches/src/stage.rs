//! Where the contenders run: their namespace, their addresses and their cores.

use std::ffi::OsString;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Result, bail};
use mcx_loadgen::traffic::{Generator, Habits, Segment};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::case::Case;
use crate::contender::Contender;

const UNIT: &str = include_str!("../../packaging/systemd/mcx-relay.service");

/// What `benches/compare` has set up. This process runs in the clients' namespace.
#[derive(Clone, Debug, clap::Args)]
pub struct Network {
    #[arg(long, hide = true)]
    pub mcx: PathBuf,
    #[arg(long, hide = true)]
    relay_namespace: String,
    #[arg(long, hide = true, value_parser = cable)]
    pub cable: Cable,
    /// For a relay with an XDP program, which on the first cable would slow the others down.
    #[arg(long, hide = true, value_parser = cable)]
    second_cable: Cable,
    /// An interface of the relay's that discards what it gets. It leads to `null_network`.
    #[arg(long, hide = true)]
    pub null_card: String,
    /// The first address of a /16.
    #[arg(long, hide = true)]
    pub null_network: Ipv4Addr,
    #[arg(long, hide = true, value_parser = hardware_address)]
    pub frames_mac: [u8; 6],
    #[arg(long, hide = true, value_parser = hardware_address)]
    pub relay_mac: [u8; 6],
    /// Give each listener a UDP socket. On veth the relay's core then pays for delivery to it
    #[arg(long)]
    pub sockets: bool,
    /// Also measure this mcx, such as that of the last release
    #[arg(long, value_name = "PROGRAM")]
    pub earlier: Option<PathBuf>,
}

/// A veth pair between the two namespaces.
#[derive(Clone, Debug)]
pub struct Cable {
    /// The name of both ends.
    pub interface: String,
    pub relay_ip: Ipv4Addr,
    pub client_ip: Ipv4Addr,
    /// Where frames of speech go. No host has this address, or the hardware address.
    frames_ip: Ipv4Addr,
}

/// Reads the fields of a [`Cable`], with commas between them.
fn cable(text: &str) -> Result<Cable> {
    let [interface, relay_ip, client_ip, frames_ip] = text.split(',').collect::<Vec<_>>()[..]
    else {
        bail!("a cable is an interface and three addresses");
    };
    Ok(Cable {
        interface: interface.into(),
        relay_ip: relay_ip.parse()?,
        client_ip: client_ip.parse()?,
        frames_ip: frames_ip.parse()?,
    })
}

fn hardware_address(text: &str) -> Result<[u8; 6], std::num::ParseIntError> {
    let [_, _, bytes @ ..] = u64::from_str_radix(&text.replace(':', ""), 16)?.to_be_bytes();
    Ok(bytes)
}

#[derive(Clone)]
pub struct Stage {
    pub network: Network,
    /// The generator has the first, and relays take theirs from the end.
    pub cores: Vec<usize>,
    pub verbose: bool,
    habits: Habits,
}

impl Stage {
    /// Pins this process, and with it the sidecars that it starts, to the generator's core.
    pub fn new(network: Network, verbose: bool) -> Result<Self> {
        let allowed = sched_getaffinity(None)?;
        let cores: Vec<_> = (0..CpuSet::MAX_CPU)
            .filter(|&core| allowed.is_set(core))
            .collect();
        let [generator, _, ..] = cores[..] else {
            bail!("the comparison needs two cores, one for the relay and one for the generator");
        };
        let mut own = CpuSet::new();
        own.set(generator);
        sched_setaffinity(None, &own)?;
        Ok(Self {
            network,
            cores,
            verbose,
            habits: Habits::default(),
        })
    }

    /// The stage as `contender` has it in `case`.
    pub fn set_for(&self, case: Case, contender: Contender) -> Self {
        let mut stage = self.clone();
        let deaf = case.place_on_null_card().is_some();
        stage.network.sockets = (self.network.sockets || case.has_sockets()) && !deaf;
        if contender == Contender::XdpBoth {
            stage.network.cable = self.network.second_cable.clone();
        }
        stage.habits = Habits {
            // Only at 1:1 does the generator send as many packets as the relay.
            replay: matches!(
                case,
                Case::OneToOne | Case::OneToOneSockets | Case::NullVideo
            ),
            hear_by_sockets: stage.network.sockets,
            // No card checks them for a relay that receives by AF_XDP.
            udp_checksums: contender == Contender::XdpBoth,
            speak_on_grant: case == Case::FirstFrame,
            deaf,
        };
        stage
    }

    /// Clients for one contender.
    pub fn generator(&self) -> Result<Generator> {
        let network = &self.network;
        let cable = &network.cable;
        let mut generator = if network.sockets && !self.habits.replay {
            Generator::new(cable.client_ip.into())
        } else {
            let segment = Segment {
                interface: cable.interface.clone(),
                ip: cable.frames_ip,
                mac: network.frames_mac,
                relay_mac: network.relay_mac,
            };
            Generator::with_frames(cable.client_ip.into(), &segment)?
        };
        generator.habits = self.habits;
        Ok(generator)
    }

    /// Whether a relay with this many workers leaves the generator a core of its own.
    pub fn has_room_for(&self, workers: usize) -> bool {
        self.cores.len() > workers
    }

    /// The words that run a program in the relay's namespace, with a core for each worker and the
    /// environment of our packaged service.
    pub fn wrapper(&self, workers: usize) -> Vec<OsString> {
        let cores: Vec<_> = self
            .cores
            .iter()
            .rev()
            .take(workers)
            .map(usize::to_string)
            .collect();
        let namespace = &self.network.relay_namespace;
        let environment = (UNIT.lines()).filter_map(|line| line.strip_prefix("Environment="));
        let cores = cores.join(",");
        let words = (["ip", "netns", "exec", namespace, "env"].into_iter())
            .chain(environment)
            .chain(["taskset", "-c", &cores]);
        words.map(OsString::from).collect()
    }

    pub fn command(&self, program: impl Into<OsString>) -> Command {
        let words = self.wrapper(1);
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]).arg(program.into());
        command
    }
}
