//! Makes the receive buffers small while a worker is overloaded.
//!
//! Reading a datagram only to shed it costs a good part of what forwarding it does. A small buffer makes
//! the kernel drop the excess instead, and keeps the wait short for what it does hold.

use std::time::Duration;

use mcx_core::{Channel, SocketId};

use super::backlog::OVERLOADED_LIMIT;
use super::{Endpoint, Endpoints};

/// A buffer is made smaller when its speech has waited this long, which is before it would be shed.
const TOO_LONG: Duration = Duration::from_millis(OVERLOADED_LIMIT.as_millis() as u64 * 3 / 4);
/// The time that a smaller buffer is given to show its effect.
const SETTLING: Duration = Duration::from_millis(150);
/// In bytes as the kernel counts them. It holds about ten frames of speech.
const SMALLEST_BUFFER: u32 = 8 << 10;

/// The sockets whose buffers have been made smaller.
#[derive(Default)]
pub(super) struct Squeeze {
    sockets: Vec<SocketId>,
    /// By [`SocketId`], when that was last done.
    squeezed_at: Vec<Option<Duration>>,
}

impl Squeeze {
    pub fn add(&mut self, id: SocketId) {
        let len = self.squeezed_at.len().max(id.0 as usize + 1);
        self.squeezed_at.resize(len, None);
        self.sockets.reserve(len - self.sockets.len());
    }

    /// The socket may live on with another worker, as that of a pre-established session does.
    pub fn remove(&self, id: SocketId, endpoint: &Endpoint) {
        if self.squeezed_at[id.0 as usize].is_some() {
            endpoint.socket().restore_receive_buffer();
        }
    }

    /// Takes note that, in an overload, a datagram from this socket has `waited` until `now`.
    pub fn note_wait(
        &mut self,
        endpoints: &Endpoints,
        id: SocketId,
        waited: Duration,
        now: Duration,
    ) {
        let squeezed_at = &mut self.squeezed_at[id.0 as usize];
        if waited < TOO_LONG || squeezed_at.is_some_and(|then| now < then + SETTLING) {
            return;
        }
        if let Some(endpoint) = endpoints.get(id)
            && endpoint.channel == Channel::Rtp
        {
            if squeezed_at.replace(now).is_none() {
                self.sockets.push(id);
            }
            let socket = endpoint.socket();
            socket.limit_receive_buffer(SMALLEST_BUFFER.max(socket.bytes_waiting() / 2));
        }
    }

    /// Gives all buffers their usual size again.
    #[inline]
    pub fn release(&mut self, endpoints: &mut Endpoints) {
        while let Some(id) = self.sockets.pop() {
            self.squeezed_at[id.0 as usize] = None;
            if let Some(endpoint) = endpoints.get(id) {
                endpoint.socket().restore_receive_buffer();
                endpoints.expect_drops(id);
            }
        }
    }
}
