//! All that a worker has between its engine and the kernel.

use std::io;
use std::time::Duration;

use mcx_core::{CallHandle, CallSockets, Engine, Outbox, SocketId};

use super::{Backend, CallPort, Endpoints, Ingress, Intake, Outflow};

/// A worker's sockets, and the ways in and out of them.
pub struct Transport {
    backend: Box<dyn Backend>,
    endpoints: Endpoints,
    intake: Intake,
    outflow: Outflow,
    /// Another relay may be using the sockets, as one does during an upgrade.
    is_paused: bool,
}

impl Transport {
    pub fn new(
        mut backend: Box<dyn Backend>,
        ingress: Option<Ingress>,
        outflow: Outflow,
    ) -> io::Result<Self> {
        Ok(Self {
            intake: Intake::new(&mut *backend, ingress)?,
            backend,
            endpoints: Endpoints::default(),
            outflow,
            is_paused: false,
        })
    }

    /// The name of the back end.
    pub fn name(&self) -> &'static str {
        self.backend.name()
    }

    pub fn add_ports(&mut self, call: CallHandle, ports: &[CallPort]) -> io::Result<CallSockets> {
        let mut sockets = CallSockets::default();
        for port in ports {
            let id = self.endpoints.insert(port.clone(), call);
            let endpoint = self.endpoints.get(id).expect("it has just been inserted");
            sockets.insert(port.socket.channel(), port.socket.local(), id);
            self.backend.add(id, endpoint)?;
            self.intake.add(&self.endpoints, id, endpoint)?;
            if !self.is_paused {
                port.socket.report_errors(true);
            }
        }
        Ok(sockets)
    }

    pub fn remove_port(&mut self, id: SocketId) -> io::Result<()> {
        let endpoint = self.endpoints.remove(id);
        self.intake.remove(id, &endpoint)?;
        self.backend.remove(id, &endpoint)
    }

    pub fn is_paused(&self) -> bool {
        self.is_paused
    }

    /// While it is paused, nothing more is taken from the sockets and no timer runs. What was taken
    /// is still delivered.
    pub fn set_paused(&mut self, is_paused: bool) -> io::Result<()> {
        if std::mem::replace(&mut self.is_paused, is_paused) == is_paused {
            return Ok(());
        }
        // The other relay may be of release 0.1.0, which would lose packets to the errors.
        for socket in self.endpoints.sockets() {
            socket.report_errors(!is_paused);
        }
        self.intake.set_paused(is_paused, &mut self.endpoints);
        self.backend.set_receiving(!is_paused)
    }

    /// `monotonic` must have been read just now.
    pub fn set_time(&mut self, monotonic: Duration, engine: &mut Engine) {
        self.intake.set_time(monotonic, engine);
    }

    /// Returns when there is input, the worker has been woken, or `timeout` has passed.
    pub fn sleep(&mut self, timeout: Duration) -> io::Result<()> {
        self.backend.wait(self.intake.before_sleep(timeout))
    }

    /// Looks for input without waiting.
    pub fn poll(&mut self) -> io::Result<()> {
        self.backend.wait(Duration::ZERO)
    }

    /// Whether [`receive`](Self::receive) has more to do without waiting.
    pub fn has_input(&self) -> bool {
        self.has_taken_input() || !self.is_paused && self.intake.has_input()
    }

    /// Whether datagrams are waiting that no other relay could find in the sockets.
    fn has_taken_input(&self) -> bool {
        self.backend.has_input() || self.intake.has_frames()
    }

    /// Hands over what has arrived, as far as the engine wants it.
    pub fn receive(&mut self, engine: &mut Engine) {
        if !self.is_paused || self.has_taken_input() {
            self.intake
                .receive(&mut *self.backend, &mut self.endpoints, engine);
        }
    }

    /// Runs the engine's timers, none of them ahead of a datagram that is waiting for its call.
    pub fn run_timers(&mut self, engine: &mut Engine) {
        if !self.is_paused {
            self.intake
                .run_timers(&mut *self.backend, &mut self.endpoints, engine);
        }
    }

    /// Returns once every datagram has left or is marked as failed.
    pub fn send(&mut self, outbox: &mut Outbox) -> io::Result<()> {
        self.outflow
            .send(&mut *self.backend, &mut self.endpoints, outbox)
    }

    /// Whether [`send`](Self::send) also looks for input, as a wait of no time would.
    pub fn send_finds_input(&self) -> bool {
        self.backend.send_finds_input()
    }

    /// Counts the datagrams that ICMP has reported as undelivered since the last time.
    pub fn count_undelivered(&mut self, engine: &mut Engine) {
        self.endpoints.count_undelivered(engine);
    }

    /// Counts what the kernel has dropped from receive buffers.
    pub fn count_kernel_drops(&mut self, engine: &mut Engine) {
        self.endpoints.count_kernel_drops(engine);
        self.intake.count_shed(engine);
    }
}
