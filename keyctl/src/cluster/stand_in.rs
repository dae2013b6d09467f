//! Keeps the relay serving while a sidecar that has just started waits for etcd.
//!
//! The engine cannot run before it has read the store. Until then this connects to the relay in
//! its place, for the one purpose of moving the relay's deadline on. It changes no call or key.

use std::sync::{Arc, Mutex, MutexGuard};

use tokio::time::sleep;

use super::Node;
use crate::events::History;
use crate::relay::{Connection, REDIAL};
use crate::settings::Settings;

/// The connection to the relay that serves until the engine makes its own.
#[derive(Default)]
pub struct StandIn(Mutex<State>);

#[derive(Default)]
struct State {
    connection: Option<Arc<Connection>>,
    has_left: bool,
}

impl StandIn {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().expect("no holder of this lock panics")
    }

    /// Hangs up for good, since the relay admits one sidecar at a time.
    pub fn leave(&self) {
        let mut state = self.state();
        state.has_left = true;
        if let Some(connection) = state.connection.take() {
            connection.close("the engine takes over");
        }
    }

    /// Connects to the relay, and again whenever the connection has ended. It never returns.
    pub async fn keep_connecting(&self, node: &Node, settings: &Settings) -> ! {
        loop {
            let wants_connection = {
                let state = self.state();
                let has_ended = |connection: &Arc<Connection>| connection.closed().is_some();
                !state.has_left && state.connection.as_ref().is_none_or(has_ended)
            };
            // Readers of events are told of a gap after any restart.
            if wants_connection
                && let Ok(Some(connection)) =
                    Connection::dial(&settings.link, History::new(0, 1, None), || ()).await
            {
                node.fence.attach_gently(&connection);
                self.state().connection = Some(connection);
            }
            sleep(5 * REDIAL).await;
        }
    }
}
