//! Each listener's ready-made headers, so that a copy of a packet needs no look-up in a hash table.
//!
//! They lie in one array for each socket, in the order of the call's legs. A fan-out therefore
//! reads them one after another.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use mcx_core::{Destination, SocketId, prefetch_bytes};

use super::frame::{Payload, Template};
use super::paths::{Flow, Lease, NextHop, Paths, Position};
use super::queue::Queue;
use crate::io::Endpoints;

/// The headers of the leg this far on are fetched into the cache, since it is likely to follow.
const FETCHED_AHEAD: usize = 6;

/// All that a frame for one leg needs besides its payload. It fills two cache lines.
#[repr(align(64))]
pub(super) struct Ready {
    to: SocketAddr,
    lease: Lease,
    /// Where the cache of paths has the flow.
    pub flow: Position,
    next_hop: Arc<NextHop>,
    template: Template,
}

impl Ready {
    /// Puts a frame into the queue, or says that the datagram must go by the socket.
    #[inline]
    pub fn push(&self, payload: Payload<'_>, queue: &mut Queue) -> bool {
        if !self.template.has_room_for(payload) {
            return false;
        }
        let Some(next_hop) = self.next_hop.for_datagram() else {
            return false;
        };
        let write = |frame: &mut [u8]| self.template.write(frame, next_hop, payload);
        queue.push(payload.room_needed(), write)
    }
}

/// One of the worker's sockets, with the headers of those whom it sends to.
pub(super) struct Origin {
    id: SocketId,
    local: SocketAddr,
    class: u8,
    /// For a socket that listens on all addresses, the one that the headers were made with.
    source: Option<IpAddr>,
    /// By the index of the leg. It grows when a leg with a new index is first sent to.
    by_leg: Vec<Option<Ready>>,
}

impl Origin {
    pub fn new(id: SocketId, local: SocketAddr, class: u8) -> Self {
        Self {
            id,
            local,
            class,
            source: None,
            by_leg: Vec::new(),
        }
    }

    /// Drops the headers if the address to send from has come to the host, or gone from it.
    #[inline]
    pub fn check_source(&mut self, endpoints: &Endpoints) {
        if self.local.ip().is_unspecified() {
            let source = endpoints.get(self.id).and_then(|port| port.source());
            if std::mem::replace(&mut self.source, source) != source {
                self.by_leg.clear();
            }
        }
    }

    /// The headers for `destination`. Without a path to it, says where the cache has its flow.
    #[inline]
    pub fn headers_for(
        &mut self,
        destination: &Destination,
        paths: &mut Paths,
        endpoints: &Endpoints,
    ) -> Result<&Ready, Position> {
        let leg = destination.leg_index();
        let later = self.by_leg.as_ptr().wrapping_add(leg + FETCHED_AHEAD);
        prefetch_bytes(later, size_of::<Ready>());
        let is_current = |ready: &Ready| ready.to == destination.to && paths.honours(ready.lease);
        if !matches!(self.by_leg.get(leg), Some(Some(ready)) if is_current(ready)) {
            self.prepare(destination, paths, endpoints)?;
        }
        Ok(self.by_leg[leg].as_ref().expect("it is prepared"))
    }

    #[cold]
    fn prepare(
        &mut self,
        destination: &Destination,
        paths: &mut Paths,
        endpoints: &Endpoints,
    ) -> Result<(), Position> {
        let to = destination.to;
        let source = match endpoints.get(self.id) {
            Some(endpoint) if self.local.ip().is_unspecified() => endpoint.source_towards(to),
            _ => None,
        };
        let flow = paths.look_up(Flow {
            from: source.unwrap_or(self.local.ip()),
            to: to.ip(),
            class: self.class,
        });
        if to.port() == 0 {
            return Err(flow);
        }
        let (path, lease) = paths.lend(flow).ok_or(flow)?;
        let leg = destination.leg_index();
        if self.by_leg.len() <= leg {
            self.by_leg.resize_with(leg + 1, || None);
        }
        self.by_leg[leg] = Some(Ready {
            to,
            lease,
            flow,
            next_hop: path.next_hop.clone(),
            template: path.headers.with_ports(self.local.port(), to.port()),
        });
        Ok(())
    }
}
