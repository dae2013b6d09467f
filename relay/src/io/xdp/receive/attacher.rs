//! Keeps the XDP program on the interface, and its list of the interface's addresses current.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::steering::{Steering, explain, is_occupied};
use crate::io::xdp::resolver::Resolver;

const RETRY: Duration = Duration::from_millis(500);

/// Follows the interface for the program. The first worker's keeper has the only one.
pub(in crate::io::xdp) struct Attacher {
    steering: Arc<Steering>,
    /// When to try again, after a failure.
    due: Option<Instant>,
}

impl Attacher {
    /// Fails for all that waiting will not mend. The program of the relay that we replace will go.
    pub fn start(steering: Arc<Steering>, resolver: &mut Resolver) -> io::Result<Self> {
        let mut attacher = Self {
            steering,
            due: None,
        };
        match attacher.attach(resolver) {
            Err(error) if attacher.steering.receivers() > 0 && !is_occupied(&error) => {
                let error = explain(&error);
                let text = format!("cannot attach the program for receive = true: {error}");
                return Err(io::Error::other(text));
            }
            result => attacher.note(result),
        }
        Ok(attacher)
    }

    pub fn due(&self) -> Option<Instant> {
        self.due
    }

    pub fn follow(&mut self, resolver: &mut Resolver, has_changed: bool) {
        if has_changed || self.due.is_some_and(|due| due <= Instant::now()) {
            let result = self.attach(resolver);
            self.note(result);
        }
    }

    fn attach(&self, resolver: &mut Resolver) -> io::Result<()> {
        let Some(link) = resolver.link() else {
            // The kernel will announce the interface when it is back.
            return Ok(());
        };
        let mac = link.mac.unwrap_or_default();
        // An address that is not known to be there must not be served.
        let addresses = resolver.addresses(link);
        let known = addresses.as_deref().unwrap_or_default();
        self.steering.set_addresses(mac, known.to_vec());
        addresses?;
        self.steering.attach(link.index)
    }

    fn note(&mut self, result: io::Result<()>) {
        if let Err(error) = &result
            && self.due.is_none()
        {
            let error = explain(error);
            tracing::warn!(%error, "without the XDP program, receiving is by socket and sending copies");
        }
        self.due = result.err().map(|_| Instant::now() + RETRY);
    }
}
