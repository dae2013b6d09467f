//! What the relay and its XDP program tell each other.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicU32, AtomicU64};

use super::bpf::{Map, Shared, SharedArray};
use crate::io::xdp::frame::Mac;

/// More of an interface's addresses than this are served by the sockets.
const MOST_ADDRESSES: u32 = 4096;
/// Every port of both address families.
const MOST_PORTS: u32 = 2 << 16;

/// All maps of the program.
pub(super) struct Maps {
    /// The interface's IP addresses, each with the link-layer address that frames must be sent to.
    pub addresses: Map<AddressKey, Mac>,
    /// The sockets of all calls.
    pub ports: Map<PortKey, Port>,
    /// By [`Port::call`].
    pub calls: SharedArray<CallState>,
    /// A *lane* leads from one queue of the card to one worker. Each worker's lanes lie together.
    pub lanes: SharedArray<LaneState>,
    /// The AF_XDP socket of each lane.
    pub lane_sockets: Map<u32, i32>,
}

impl Maps {
    pub fn create(lanes: usize) -> io::Result<Self> {
        Ok(Self {
            addresses: Map::hash(MOST_ADDRESSES)?,
            ports: Map::hash(MOST_PORTS)?,
            calls: SharedArray::new(1 << u16::BITS)?,
            lanes: SharedArray::new(lanes)?,
            lane_sockets: Map::of_sockets(lanes as u32)?,
        })
    }
}

/// An IP address, in the byte order of a packet.
#[repr(C)]
pub(super) struct AddressKey {
    /// An IPv4 address is followed by zeros.
    pub octets: [u8; 16],
    pub version: u16,
}

impl From<IpAddr> for AddressKey {
    fn from(address: IpAddr) -> Self {
        let mut octets = [0; 16];
        match address {
            IpAddr::V4(address) => octets[..4].copy_from_slice(&address.octets()),
            IpAddr::V6(address) => octets = address.octets(),
        }
        let version = if address.is_ipv4() { 4 } else { 6 };
        Self { octets, version }
    }
}

/// What a socket is bound to.
#[repr(C)]
pub(super) struct PortKey {
    pub address: AddressKey,
    pub port: [u8; 2],
}

impl From<SocketAddr> for PortKey {
    fn from(local: SocketAddr) -> Self {
        Self {
            address: local.ip().into(),
            port: local.port().to_be_bytes(),
        }
    }
}

/// Whom a socket belongs to.
#[repr(C)]
pub(super) struct Port {
    /// The worker's number for the socket.
    pub socket: u32,
    /// The lane from the first queue to that worker.
    pub first_lane: u32,
    /// One of the call's port numbers, which stands for the call.
    pub call: u32,
    pub is_floor: u32,
}

/// The way that a call's datagrams take at present. Times are nanoseconds of `CLOCK_TAI`.
#[repr(C)]
pub(super) struct CallState {
    /// Unless this is zero the call is *diverted*: all its datagrams go to its sockets, and the
    /// last of them did so at this time.
    pub diverted_at: AtomicU64,
    /// Datagrams that the program has dropped.
    pub shed: AtomicU64,
    /// The period in which the call's datagrams are being counted, and how many have come in it.
    pub period: AtomicU64,
    pub count: AtomicU64,
}

/// How many more frames a lane takes.
#[repr(C, align(64))]
pub(super) struct LaneState {
    /// The frames that the program has ever sent down the lane, or is just sending.
    pub steered: AtomicU64,
    /// There is room for speech and RTCP while `steered` is below this.
    pub media_limit: AtomicU64,
    /// The same for floor messages.
    pub floor_limit: AtomicU64,
    /// Datagrams that the program has dropped.
    pub shed: AtomicU64,
    /// Unless this is zero, speech that finds no room is dropped rather than diverted.
    pub is_shedding: AtomicU32,
    /// The index of the interface that the lane's socket is bound to.
    pub interface: AtomicU32,
}

// SAFETY: it has only atomic integers, some of them of 8 bytes.
unsafe impl Shared for CallState {}
// SAFETY: the same.
unsafe impl Shared for LaneState {}

/// What the program writes over a frame's two link-layer addresses, since not every driver has
/// room for data before the frame.
#[derive(Clone, Copy)]
#[repr(C, packed)]
pub(super) struct Stamp {
    /// Nanoseconds of `CLOCK_TAI`.
    pub arrived: u64,
    /// See [`Port::socket`].
    pub socket: u32,
}
