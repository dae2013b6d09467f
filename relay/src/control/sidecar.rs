//! The relay's view of its sidecar, which may come and go.

use std::sync::Arc;

use mcx_core::{Counter, Events};
use mcx_link::{RelayInfo, RelayTroubles, Up};
use tokio::net::UnixStream;

use super::link::{Connection, IncomingRequest, PendingReply, is_trusted};
use crate::worker::Doorbell;

/// Admits one sidecar at a time, and sends it the workers' events. While there is none, the events
/// wait in their bounded queue.
pub(super) struct Sidecar {
    connection: Option<Connection>,
    /// What the relay says of itself in its hello.
    info: RelayInfo,
    /// A user who may connect, besides root and the relay's own.
    peer_uid: Option<u32>,
    /// What the connected sidecar has been told.
    reported: RelayTroubles,
    events: Arc<Events>,
    doorbell: Arc<Doorbell>,
}

impl Sidecar {
    pub fn new(
        info: RelayInfo,
        peer_uid: Option<u32>,
        events: Arc<Events>,
        doorbell: Arc<Doorbell>,
    ) -> Self {
        Self {
            connection: None,
            info,
            peer_uid,
            reported: RelayTroubles::default(),
            events,
            doorbell,
        }
    }

    /// The events that have not been sent yet.
    pub fn events(&self) -> &Events {
        &self.events
    }

    /// A worker rings it when it has queued an event.
    pub fn doorbell(&self) -> Arc<Doorbell> {
        self.doorbell.clone()
    }

    /// Whether a sidecar is connected and has sent its hello.
    pub fn is_connected(&self) -> bool {
        self.connection.as_ref().is_some_and(Connection::has_hello)
    }

    /// Returns whether the peer was admitted. If it was not, that is counted in `refused`.
    pub fn accept(
        &mut self,
        stream: UnixStream,
        serves_until_ms: Option<u64>,
        refused: &Counter,
    ) -> bool {
        let cause = if !is_trusted(&stream, self.peer_uid) {
            "its user is not root, the relay's own, or link.peer_uid"
        } else if self.connection.is_some() {
            "another sidecar is connected, and the two would undo each other's calls"
        } else {
            self.connection = Some(Connection::start(
                stream,
                self.info.clone(),
                serves_until_ms,
            ));
            self.reported = RelayTroubles::default();
            return true;
        };
        refused.add(1);
        // A sidecar tries many times a second, so this is logged each time that the count doubles.
        if refused.get().is_power_of_two() {
            tracing::warn!(cause, "a connection to the link was refused");
        }
        false
    }

    /// Waits for a request, or returns `None` once when the sidecar goes. It is cancel safe.
    pub async fn next_request(&mut self) -> Option<IncomingRequest> {
        let Some(connection) = &mut self.connection else {
            return std::future::pending().await;
        };
        let request = connection.next_request().await;
        if request.is_none() {
            if connection.has_hello() {
                tracing::warn!("the sidecar has gone; calls go on");
            }
            self.connection = None;
        }
        request
    }

    pub fn reply(&self, id: u64, reply: PendingReply) {
        if let Some(connection) = &self.connection {
            connection.reply(id, reply);
        }
    }

    /// Sends as many of the waiting events as the connection has room for.
    pub fn send_events(&self) {
        let Some(connection) = &self.connection else {
            return;
        };
        while connection.has_room_for_updates()
            && let Some(event) = self.events.pop()
        {
            connection.send(Up::Event(event));
        }
        self.doorbell.arm();
    }

    /// For an update that may be lost, because it is repeated until it is answered.
    pub fn send_if_room(&self, update: Up) {
        if let Some(connection) = &self.connection
            && connection.has_room_for_updates()
        {
            connection.send(update);
        }
    }

    /// Tells the sidecar of `troubles` if they are news. To be called again until it has room.
    pub fn report(&mut self, troubles: RelayTroubles) {
        if troubles != self.reported
            && let Some(connection) = &self.connection
            && connection.has_hello()
            && connection.has_room_for_updates()
        {
            connection.send(Up::Troubles(troubles));
            self.reported = troubles;
        }
    }

    /// Closes the connection, after the replies that are still owed.
    pub async fn disconnect(&mut self) {
        if let Some(connection) = self.connection.take() {
            connection.close().await;
        }
    }
}
