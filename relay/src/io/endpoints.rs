//! A worker's table of sockets, and the losses that the kernel reports on them.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use mcx_core::{CallHandle, Channel, Engine, Outbox, SocketId};
use mcx_link::DropReason;
use slab::Slab;

use super::message::Received;
use super::{MediaSocket, SourceAddress};

/// A buffer that overflowed gives this many datagrams in a row, and one that keeps up does not.
const BUSY_RUN: u32 = 8;
/// The kernel also drops for other reasons, such as a bad checksum.
const BUSY_AFTER: u32 = 1024;
/// The most system calls that one reading of the kernel's drops makes.
const DROP_READS: usize = 64;
/// The most reports that are taken from one socket's error queue in a turn.
const ERROR_READS: usize = 256;

/// One of a call's ports on one network. Networks that listen on the same address share the socket.
#[derive(Clone)]
pub struct CallPort {
    pub socket: Arc<MediaSocket>,
    pub source: Option<Arc<SourceAddress>>,
}

/// A worker's ports, by [`SocketId`].
#[derive(Default)]
pub struct Endpoints {
    table: Slab<Endpoint>,
    /// The endpoints that each call receives from.
    by_call: BTreeMap<CallHandle, Vec<SocketId>>,
    /// Sockets whose receive buffers may have overflowed.
    busy: Vec<SocketId>,
    /// Sockets whose error queues are to be read.
    troubled: Vec<SocketId>,
    last_socket: Option<SocketId>,
    /// How many datagrams in a row came from `last_socket`.
    run: u32,
}

/// A port as its worker holds it.
pub struct Endpoint {
    port: CallPort,
    pub(super) call: CallHandle,
    pub(super) channel: Channel,
    /// False if another endpoint of the call has the same socket, and this one only sends.
    pub(super) receives: bool,
    /// Datagrams since the send buffer was last looked at.
    pub(super) sent: u32,
    /// Datagrams since the kernel's drops were last read.
    received: u32,
    is_busy: bool,
    is_troubled: bool,
    drops_seen: u32,
}

impl Endpoint {
    pub fn socket(&self) -> &MediaSocket {
        &self.port.socket
    }

    /// The address that its datagrams are told to leave from, where they can.
    #[inline]
    pub(super) fn source(&self) -> Option<IpAddr> {
        self.port.source.as_ref()?.if_local()
    }

    /// The address that a datagram to `peer` must be told to leave from, if any.
    #[inline]
    pub(super) fn source_towards(&self, peer: SocketAddr) -> Option<IpAddr> {
        self.port.source.as_ref()?.towards(peer.ip())
    }

    /// Whether a back end receives from it. Floor ports are read by the [`Intake`](super::Intake).
    pub(super) fn receives_media(&self) -> bool {
        self.receives && self.channel != Channel::Floor
    }
}

impl Endpoints {
    pub fn insert(&mut self, port: CallPort, call: CallHandle) -> SocketId {
        let receiving = self.by_call.entry(call).or_default();
        let has_socket =
            |id: &SocketId| Arc::ptr_eq(&self.table[id.0 as usize].port.socket, &port.socket);
        let receives = !receiving.iter().any(has_socket);
        let id = self.table.insert(Endpoint {
            call,
            channel: port.socket.channel(),
            receives,
            sent: 0,
            received: 0,
            is_busy: false,
            is_troubled: false,
            drops_seen: port.socket.kernel_drops(),
            port,
        });
        let id = SocketId(id as u32);
        if receives {
            receiving.push(id);
        }
        self.busy.reserve(self.table.len());
        self.troubled.reserve(self.table.len());
        id
    }

    /// A call's endpoints are removed together.
    pub fn remove(&mut self, id: SocketId) -> Endpoint {
        let endpoint = self.table.remove(id.0 as usize);
        self.by_call.remove(&endpoint.call);
        endpoint
    }

    #[inline]
    pub fn get(&self, id: SocketId) -> Option<&Endpoint> {
        self.table.get(id.0 as usize)
    }

    #[inline]
    pub(super) fn get_mut(&mut self, id: SocketId) -> Option<&mut Endpoint> {
        self.table.get_mut(id.0 as usize)
    }

    pub fn sockets(&self) -> impl Iterator<Item = &MediaSocket> {
        self.table.iter().map(|(_, endpoint)| endpoint.socket())
    }

    /// The calls of the first batch of these sockets.
    #[inline]
    pub(super) fn calls_of(
        &self,
        sockets: impl Iterator<Item = SocketId>,
    ) -> impl Iterator<Item = CallHandle> {
        let batch = sockets.take(Outbox::CAPACITY);
        batch.filter_map(|id| Some(self.get(id)?.call))
    }

    /// The endpoints that `call` receives from.
    pub(super) fn of_call(&self, call: CallHandle) -> &[SocketId] {
        self.by_call.get(&call).map_or(&[], Vec::as_slice)
    }

    /// Counts what the kernel dropped at some of the busy sockets, longest waiting first.
    pub fn count_kernel_drops(&mut self, engine: &mut Engine) {
        for id in self.busy.drain(..self.busy.len().min(DROP_READS)) {
            let Some(endpoint) = self.table.get_mut(id.0 as usize) else {
                continue;
            };
            let drops = endpoint.socket().kernel_drops();
            let new = drops.wrapping_sub(std::mem::replace(&mut endpoint.drops_seen, drops));
            endpoint.received = 0;
            endpoint.is_busy = false;
            engine.count_lost(endpoint.call, DropReason::SocketOverflow, new.into());
        }
    }

    /// Records that a socket's buffer may have overflowed, so that its drops are read.
    pub(super) fn expect_drops(&mut self, id: SocketId) {
        if let Some(endpoint) = self.get_mut(id)
            && !std::mem::replace(&mut endpoint.is_busy, true)
        {
            self.busy.push(id);
        }
    }

    /// Records that a socket has shown an error, so that its error queue is read.
    pub(super) fn note_error(&mut self, id: SocketId) {
        if let Some(endpoint) = self.get_mut(id)
            && !std::mem::replace(&mut endpoint.is_troubled, true)
        {
            self.troubled.push(id);
        }
    }

    /// Counts on their legs the datagrams that ICMP has reported as undelivered. The reports must
    /// not be left waiting, because they take up the socket's receive buffer.
    pub fn count_undelivered(&mut self, engine: &mut Engine) {
        while let Some(id) = self.troubled.pop() {
            let Some(endpoint) = self.get_mut(id) else {
                continue;
            };
            endpoint.is_troubled = false;
            for report in endpoint.socket().error_reports().take(ERROR_READS) {
                // Many clients open no port for RTCP, and the floor's only after they have joined.
                let is_harmless = report.is_port_closed && endpoint.channel != Channel::Rtp;
                if let Some(to) = report.undelivered_to
                    && !is_harmless
                {
                    engine.count_undelivered(endpoint.call, endpoint.channel, to);
                }
            }
        }
    }

    /// Hands over a datagram that came past the socket, or counts a frame that had none.
    #[inline]
    pub(super) fn hand_over_frame(
        &self,
        engine: &mut Engine,
        id: SocketId,
        datagram: Option<Received<'_>>,
        waited: Duration,
    ) {
        let Some(&Endpoint { call, channel, .. }) = self.get(id) else {
            return;
        };
        match datagram {
            Some(Received {
                from: Some(from),
                payload,
                ..
            }) => engine.receive_after(waited, call, channel, from, payload),
            _ => engine.count_lost(call, DropReason::Malformed, 1),
        }
    }

    #[inline]
    pub(super) fn hand_over(
        &mut self,
        engine: &mut Engine,
        id: SocketId,
        datagram: Received<'_>,
        waited: Duration,
    ) {
        let Some((endpoint, from)) = self.table.get_mut(id.0 as usize).zip(datagram.from) else {
            return;
        };
        endpoint.received = endpoint.received.saturating_add(1);
        if self.last_socket.replace(id) != Some(id) {
            self.run = 0;
        }
        self.run = self.run.saturating_add(1);
        if !endpoint.is_busy && (self.run >= BUSY_RUN || endpoint.received >= BUSY_AFTER) {
            endpoint.is_busy = true;
            self.busy.push(id);
        }
        let Endpoint { call, channel, .. } = *endpoint;
        engine.receive_after(waited, call, channel, from, datagram.payload);
    }
}
