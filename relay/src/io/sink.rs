//! The last step on the way in, which datagrams from sockets and frames from AF_XDP share.

use std::time::Duration;

use mcx_core::{Engine, SocketId};

use super::backlog::Backlog;
use super::message::Received;
use super::squeeze::Squeeze;
use super::xdp::Selection;
use super::{Endpoints, Ingress};

/// Frames that the engine takes without having anything to send do not hold up the rest for long.
const FRAMES_PER_TURN: usize = 1024;

/// Where a back end puts the datagrams that it has taken.
pub struct Sink<'a> {
    pub(super) endpoints: &'a mut Endpoints,
    pub(super) engine: &'a mut Engine,
    pub(super) backlog: &'a mut Backlog,
    pub(super) squeeze: &'a mut Squeeze,
    pub(super) ingress: Option<&'a mut Ingress>,
}

impl Sink<'_> {
    #[inline]
    pub(super) fn wants_media(&self) -> bool {
        self.engine.wants_media()
    }

    /// Names the sockets of the next datagrams, so that the engine can fetch their calls in time.
    #[inline]
    pub(super) fn expect(&mut self, sockets: impl Iterator<Item = SocketId>) {
        self.engine.expect(self.endpoints.calls_of(sockets));
    }

    #[inline]
    pub(super) fn hand_over(&mut self, id: SocketId, datagram: Received<'_>) {
        if let Some(ingress) = &mut self.ingress {
            ingress.note_socket_input(id);
            while self.hand_over_frame(Selection::OfCall(id, datagram.arrived)) {}
        }
        let waited = self.backlog.note_wait(datagram.arrived);
        if self.backlog.is_overloaded() {
            self.squeeze
                .note_wait(self.endpoints, id, waited, self.backlog.now());
        }
        self.endpoints.hand_over(self.engine, id, datagram, waited);
    }

    /// Hands over as many frames as the engine wants, up to a limit.
    pub(super) fn hand_over_frames(&mut self) {
        if let Some(ingress) = &self.ingress {
            self.engine
                .expect(self.endpoints.calls_of(ingress.upcoming()));
        }
        for _ in 0..FRAMES_PER_TURN {
            if !(self.wants_media() && self.hand_over_frame(Selection::Oldest)) {
                break;
            }
        }
    }

    /// Says whether there was such a frame.
    pub(super) fn hand_over_frame(&mut self, selection: Selection) -> bool {
        let Some(ingress) = &mut self.ingress else {
            return false;
        };
        ingress.hand_over(selection, |id, datagram| {
            let waited = datagram.map_or(Duration::ZERO, |datagram| {
                self.backlog.note_wait(datagram.arrived)
            });
            self.endpoints
                .hand_over_frame(self.engine, id, datagram, waited);
        })
    }
}
