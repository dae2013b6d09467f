//! What `mcx doctor` needs to know of a relay.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::os::fd::AsFd;
use std::path::PathBuf;

use rustix::event::{EventfdFlags, eventfd};

use crate::Settings;
use crate::settings::Io;

/// What a relay's settings ask of the host.
#[non_exhaustive]
pub struct Survey {
    pub listen: Vec<IpAddr>,
    pub ports: RangeInclusive<u16>,
    pub workers: usize,
    pub link_socket: PathBuf,
    pub metrics: SocketAddr,
    /// The back end that a worker got in a trial, and why io_uring was refused if it was.
    pub backend: io::Result<(&'static str, Option<io::Error>)>,
}

impl Survey {
    /// Opens no port, so a relay may be running.
    pub fn take(settings: &Settings) -> Self {
        let media = &settings.media;
        Self {
            listen: media.listen.0.clone(),
            ports: media.ports.0.clone(),
            workers: media.workers.0,
            link_socket: settings.link.socket.clone(),
            metrics: settings.metrics.listen,
            backend: try_backend(media.io),
        }
    }
}

fn try_backend(choice: Io) -> io::Result<(&'static str, Option<io::Error>)> {
    let wake = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
    let (backend, refusal) = crate::io::open(choice, 16, wake.as_fd())?;
    Ok((backend.name(), refusal))
}
