//! What `mcx doctor` needs to know of a relay.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::os::fd::AsFd;
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;

use rustix::event::{EventfdFlags, eventfd};
use rustix::net::netdevice;

use crate::Settings;
use crate::io::{Steering, is_local};
use crate::settings::{Io, Xdp, section_of};

/// What a relay's settings ask of the host.
#[non_exhaustive]
pub struct HostRequirements {
    pub listen: Vec<IpAddr>,
    /// The networks besides the main one.
    pub networks: Vec<NetworkRequirements>,
    pub ports: RangeInclusive<u16>,
    pub workers: usize,
    pub link_socket: PathBuf,
    pub metrics: SocketAddr,
    pub backend: io::Result<BackendTrial>,
    /// With `[media.xdp]`.
    pub xdp: Option<XdpTrial>,
}

/// What can be learnt of AF_XDP without taking a queue from a running relay.
#[non_exhaustive]
pub struct XdpTrial {
    pub interface: String,
    pub has_interface: bool,
    /// The outcome of loading the XDP program, if the relay is to receive by it.
    pub program: Option<io::Result<()>>,
}

/// What one `[media.networks.NAME]` asks of the host.
#[non_exhaustive]
pub struct NetworkRequirements {
    /// The name of its section in the settings.
    pub section: String,
    pub listen: Vec<IpAddr>,
    pub advertised: Vec<IpAddr>,
}

/// The outcome of opening an I/O back end as a worker would.
#[non_exhaustive]
pub struct BackendTrial {
    /// `uring` or `mmsg`.
    pub name: &'static str,
    /// Why the host refused io_uring, if it did.
    pub uring_error: Option<io::Error>,
}

impl HostRequirements {
    /// Whether the host has `ip` now. With `ip_nonlocal_bind`, one that it lacks can be bound too.
    pub fn host_has(ip: IpAddr) -> bool {
        ip.is_unspecified() || is_local(ip)
    }

    /// Opens no port, so a relay may be running.
    pub fn of(settings: &Settings) -> Self {
        let media = &settings.media;
        let networks = media
            .networks
            .iter()
            .map(|(name, network)| NetworkRequirements {
                section: section_of(name),
                listen: network.listen.0.clone(),
                advertised: network.advertised(),
            });
        Self {
            listen: media.listen.0.clone(),
            networks: networks.collect(),
            ports: media.ports.0.clone(),
            workers: media.workers.0,
            link_socket: settings.link.socket.clone(),
            metrics: settings.metrics.listen,
            backend: try_backend(media.io),
            xdp: media.xdp.as_ref().map(|xdp| try_xdp(xdp, media.workers.0)),
        }
    }
}

fn try_xdp(settings: &Xdp, workers: usize) -> XdpTrial {
    let index = |socket| netdevice::name_to_index(socket, &settings.interface).ok();
    let load = || Steering::load(Some(settings), workers).map(drop);
    XdpTrial {
        interface: settings.interface.clone(),
        has_interface: UnixDatagram::unbound().ok().and_then(index).is_some(),
        program: settings.receive.then(load),
    }
}

fn try_backend(choice: Io) -> io::Result<BackendTrial> {
    let wake = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
    let (backend, uring_error) = crate::io::open(choice, 16, wake.as_fd())?;
    Ok(BackendTrial {
        name: backend.name(),
        uring_error,
    })
}
