//! Packet I/O. All of the relay's `unsafe` is in this module.
//!
//! A worker's [`Transport`] receives through an [`Intake`] and sends through an [`Outflow`]. Both
//! work on the sockets in its [`Endpoints`], and leave the batched system calls to a [`Backend`].
//! With AF_XDP, an [`Egress`] and an [`Ingress`] take most datagrams past those sockets.

#![allow(unsafe_code)]

mod address;
mod backlog;
mod buffer_ring;
mod endpoints;
mod intake;
mod marks;
mod message;
mod mmsg;
mod neighbours;
mod netlink;
mod outflow;
mod sink;
mod socket;
mod source;
mod squeeze;
mod transport;
mod uring;
mod xdp;

use std::io;
use std::os::fd::BorrowedFd;
use std::time::Duration;

use mcx_core::{Outbox, Positions, SocketId};
use rustix::time::{ClockId, clock_gettime};

pub use self::endpoints::{CallPort, Endpoint, Endpoints};
pub use self::intake::Intake;
pub use self::marks::{FileId, Layout, MarkFile, Saver, SharedTable, make_folder_for};
use self::message::ArrivalTime;
pub use self::outflow::Outflow;
pub use self::sink::Sink;
pub use self::socket::MediaSocket;
pub use self::source::{SourceAddress, is_local};
pub use self::transport::Transport;
pub use self::xdp::{Egress, Ingress, Steering};
use crate::settings::Io;

/// Longer than any datagram that the engine takes, so a cut one is known to be too long.
const RECEIVE_LEN: usize = 2048;

/// A way to move datagrams between sockets and the engine.
pub trait Backend {
    /// `uring` or `mmsg`.
    fn name(&self) -> &'static str;

    /// From now on a wait also ends when this epoll of the floor ports is readable.
    fn watch_floor_ports(&mut self, ports: BorrowedFd<'_>) -> io::Result<()>;

    /// From now on a wait also ends when this epoll of the AF_XDP sockets is readable.
    fn watch_lanes(&mut self, lanes: BorrowedFd<'_>) -> io::Result<()>;

    fn add(&mut self, id: SocketId, endpoint: &Endpoint) -> io::Result<()>;

    fn remove(&mut self, id: SocketId, endpoint: &Endpoint) -> io::Result<()>;

    /// Returns when there is input, the worker has been woken, or `timeout` has passed.
    fn wait(&mut self, timeout: Duration) -> io::Result<()>;

    /// Whether there is more to take or deliver without waiting.
    fn has_input(&self) -> bool;

    /// Takes datagrams from the sockets, unless waiting has done that. Returns false only if no
    /// floor message can be waiting that came before one of them.
    fn take_input(&mut self, endpoints: &mut Endpoints, wants_media: bool) -> bool;

    /// Hands over what has been taken. It may keep some while the engine wants no media.
    fn deliver(&mut self, sink: &mut Sink<'_>);

    /// When the first datagram arrived that has been taken from this socket and not delivered.
    fn first_arrival(&self, id: SocketId) -> Option<ArrivalTime>;

    /// Hands over that datagram, and says whether there was one.
    fn deliver_first(&mut self, id: SocketId, sink: &mut Sink<'_>) -> bool;

    /// Returns once the kernel has taken or refused every datagram. It never waits for room.
    /// Refused ones are marked as failed, or returned if the error may have been about another.
    fn send(&mut self, endpoints: &Endpoints, outbox: &mut Outbox) -> io::Result<Positions>;

    /// Whether [`send`](Self::send) also looks for input, as a wait of no time would.
    fn send_finds_input(&self) -> bool {
        true
    }

    /// While this is off, nothing more is taken from the sockets; what was taken is still delivered.
    fn set_receiving(&mut self, receiving: bool) -> io::Result<()>;
}

/// Opens a back end for the calling thread, with room for `sockets`. A write to the eventfd
/// `wake` ends its wait. Under [`Io::Auto`], also gives the reason if io_uring was refused.
pub fn open(
    choice: Io,
    sockets: u32,
    wake: BorrowedFd<'_>,
) -> io::Result<(Box<dyn Backend>, Option<io::Error>)> {
    let refusal = match (choice != Io::Mmsg).then(|| uring::Uring::new(sockets, wake)) {
        Some(Ok(uring)) => return Ok((Box::new(uring), None)),
        Some(Err(error)) if choice == Io::Uring => {
            return Err(io::Error::other(format!(
                "media.io is \"uring\", but io_uring is not available: {error}"
            )));
        }
        Some(Err(error)) => Some(error),
        None => None,
    };
    Ok((Box::new(mmsg::Mmsg::new(wake)?), refusal))
}

pub fn read_clock(clock: ClockId) -> Duration {
    clock_gettime(clock).try_into().unwrap_or_default()
}
