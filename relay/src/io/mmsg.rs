//! The back end for hosts that refuse io_uring: epoll, `recvmmsg` and `sendmmsg`.

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use mcx_core::{Outbox, Positions, SocketId};
use rustix::buffer::spare_capacity;
use rustix::event::epoll::{self, EventData, EventFlags};
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::io::Errno;

use super::message::{ArrivalTime, Envelope, Received, empty_header};
use super::socket::may_be_left_by_icmp;
use super::{Backend, Endpoint, Endpoints, MediaSocket, RECEIVE_LEN, Sink};

/// Sockets taken from epoll at once. It moves them to the back of its list, so each has its turn.
const SOCKETS: usize = 64;
/// Datagrams taken from one socket in its turn.
const RECEIVES: usize = 32;
/// Sockets are read until there is a batch to send, and the last one may give all its `RECEIVES`.
const SLOTS: usize = Outbox::CAPACITY + RECEIVES;
/// Not a power of two, or the starts of all buffers would compete for a few cache sets.
const BUFFER_LEN: usize = RECEIVE_LEN + 64;
const WAKE: u64 = u64::MAX;
const FLOOR_PORTS: u64 = u64::MAX - 1;
const LANES: u64 = u64::MAX - 2;

pub(super) struct Mmsg {
    epoll: OwnedFd,
    wake: OwnedFd,
    events: Vec<epoll::Event>,
    readable: VecDeque<Readable>,
    /// The last wait, whose sockets are still unread, showed that no floor port had input.
    floor_is_quiet: bool,
    receiving: bool,
    inbox: Inbox,
    sends: Box<Batch<{ Outbox::CAPACITY }>>,
}

/// A socket that epoll has reported.
struct Readable {
    id: SocketId,
    has_error: bool,
}

/// The arguments of one `recvmmsg` or `sendmmsg`. It is boxed, since it points into itself.
struct Batch<const LEN: usize> {
    headers: [libc::mmsghdr; LEN],
    envelopes: [Envelope; LEN],
}

impl<const LEN: usize> Batch<LEN> {
    fn new() -> Box<Self> {
        let header = libc::mmsghdr {
            msg_hdr: empty_header(),
            msg_len: 0,
        };
        Box::new(Self {
            headers: [header; LEN],
            envelopes: [Envelope::default(); LEN],
        })
    }
}

/// The datagrams that have been taken from the sockets in this turn.
struct Inbox {
    batch: Box<Batch<SLOTS>>,
    buffers: Vec<[u8; BUFFER_LEN]>,
    /// For each slot in use, its socket, or `None` once it has been delivered.
    sockets: Vec<Option<SocketId>>,
}

impl Inbox {
    fn new() -> Self {
        let mut inbox = Self {
            batch: Batch::new(),
            buffers: vec![[0; BUFFER_LEN]; SLOTS],
            sockets: vec![None; SLOTS],
        };
        inbox.clear();
        inbox
    }

    /// Frees the slots, and restores the headers that the kernel has written to.
    fn clear(&mut self) {
        for slot in 0..self.sockets.len() {
            let buffer = &mut self.buffers[slot][..RECEIVE_LEN];
            self.batch.headers[slot].msg_hdr = self.batch.envelopes[slot].for_receiving(buffer);
        }
        self.sockets.clear();
    }

    fn has_room(&self) -> bool {
        self.sockets.len() + RECEIVES < SLOTS
    }

    /// Returns how many datagrams it took. There must be [room](Self::has_room).
    fn take_from(&mut self, id: SocketId, socket: &MediaSocket) -> usize {
        let headers = &mut self.batch.headers[self.sockets.len()..][..RECEIVES];
        // SAFETY: these headers point to buffers and envelopes of the stated lengths on the heap
        // of `self`, and the kernel is done with them when the call returns.
        let count = unsafe {
            libc::recvmmsg(
                socket.as_fd().as_raw_fd(),
                headers.as_mut_ptr(),
                RECEIVES as u32,
                libc::MSG_DONTWAIT as _,
                std::ptr::null_mut(),
            )
        };
        let count = count.try_into().unwrap_or(0);
        self.sockets.resize(self.sockets.len() + count, Some(id));
        count
    }

    fn first_slot_of(&self, id: SocketId) -> Option<usize> {
        self.sockets.iter().position(|&socket| socket == Some(id))
    }

    #[inline]
    fn datagram(&self, slot: usize) -> Received<'_> {
        let header = &self.batch.headers[slot];
        let payload = &self.buffers[slot][..header.msg_len as usize];
        self.batch.envelopes[slot].received(&header.msg_hdr, payload)
    }
}

impl Mmsg {
    pub fn new(wake: BorrowedFd<'_>) -> io::Result<Self> {
        let epoll = epoll::create(epoll::CreateFlags::CLOEXEC)?;
        let wake = wake.try_clone_to_owned()?;
        epoll::add(&epoll, &wake, EventData::new_u64(WAKE), EventFlags::IN)?;
        Ok(Self {
            epoll,
            wake,
            events: Vec::with_capacity(SOCKETS),
            readable: VecDeque::with_capacity(SOCKETS),
            floor_is_quiet: false,
            receiving: true,
            inbox: Inbox::new(),
            sends: Batch::new(),
        })
    }

    fn clear_wake(&self) {
        // It fails only if there was nothing to clear.
        let _ = rustix::io::read(&self.wake, &mut [0; 8]);
    }
}

impl Backend for Mmsg {
    fn name(&self) -> &'static str {
        "mmsg"
    }

    fn watch_floor_ports(&mut self, ports: BorrowedFd<'_>) -> io::Result<()> {
        let data = EventData::new_u64(FLOOR_PORTS);
        Ok(epoll::add(&self.epoll, ports, data, EventFlags::IN)?)
    }

    fn watch_lanes(&mut self, lanes: BorrowedFd<'_>) -> io::Result<()> {
        let data = EventData::new_u64(LANES);
        Ok(epoll::add(&self.epoll, lanes, data, EventFlags::IN)?)
    }

    fn add(&mut self, id: SocketId, endpoint: &Endpoint) -> io::Result<()> {
        if endpoint.receives_media() {
            let data = EventData::new_u64(id.0.into());
            epoll::add(&self.epoll, endpoint.socket(), data, EventFlags::IN)?;
        }
        Ok(())
    }

    fn remove(&mut self, id: SocketId, endpoint: &Endpoint) -> io::Result<()> {
        if endpoint.receives_media() {
            self.readable.retain(|readable| readable.id != id);
            epoll::delete(&self.epoll, endpoint.socket())?;
        }
        Ok(())
    }

    fn wait(&mut self, timeout: Duration) -> io::Result<()> {
        let timeout = Timespec::try_from(timeout).map_err(io::Error::other)?;
        self.events.clear();
        let result = match self.receiving {
            true if self.has_input() => return Ok(()),
            true => epoll::wait(
                &self.epoll,
                spare_capacity(&mut self.events),
                Some(&timeout),
            ),
            false => rustix::event::poll(
                &mut [PollFd::new(&self.wake, PollFlags::IN)],
                Some(&timeout),
            )
            .inspect(|_| self.clear_wake()),
        };
        self.floor_is_quiet = self.receiving && result.is_ok() && self.events.len() < SOCKETS;
        for &epoll::Event { flags, data, .. } in &self.events {
            match data.u64() {
                WAKE => self.clear_wake(),
                FLOOR_PORTS => self.floor_is_quiet = false,
                LANES => {}
                id => self.readable.push_back(Readable {
                    id: SocketId(id as u32),
                    has_error: flags.contains(EventFlags::ERR),
                }),
            }
        }
        match result {
            Ok(_) | Err(Errno::INTR) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    fn has_input(&self) -> bool {
        !self.readable.is_empty()
    }

    fn take_input(&mut self, endpoints: &mut Endpoints, wants_media: bool) -> bool {
        let mut may_have_floor_input = !std::mem::take(&mut self.floor_is_quiet);
        while wants_media
            && self.inbox.has_room()
            && let Some(Readable { id, has_error }) = self.readable.pop_front()
        {
            let Some(endpoint) = endpoints.get(id) else {
                continue;
            };
            if has_error {
                // It would fail the receive.
                endpoint.socket().clear_error();
            }
            // Only a socket's first datagram is sure to have come before epoll looked.
            let count = self.inbox.take_from(id, endpoint.socket());
            may_have_floor_input |= count > 1 || has_error;
            if has_error {
                endpoints.note_error(id);
            }
        }
        may_have_floor_input
    }

    fn deliver(&mut self, sink: &mut Sink<'_>) {
        sink.expect(self.inbox.sockets.iter().flatten().copied());
        for (slot, id) in self.inbox.sockets.iter().enumerate() {
            if let Some(id) = *id {
                sink.hand_over(id, self.inbox.datagram(slot));
            }
        }
        self.inbox.clear();
    }

    fn first_arrival(&self, id: SocketId) -> Option<ArrivalTime> {
        Some(self.inbox.datagram(self.inbox.first_slot_of(id)?).arrived)
    }

    fn deliver_first(&mut self, id: SocketId, sink: &mut Sink<'_>) -> bool {
        let Some(slot) = self.inbox.first_slot_of(id) else {
            return false;
        };
        self.inbox.sockets[slot] = None;
        sink.hand_over(id, self.inbox.datagram(slot));
        true
    }

    fn send(&mut self, endpoints: &Endpoints, outbox: &mut Outbox) -> io::Result<Positions> {
        let mut sockets = [SocketId(0); Outbox::CAPACITY];
        let mut positions = [0; Outbox::CAPACITY];
        let mut count = 0;
        for datagram in outbox.datagrams() {
            let endpoint = endpoints.get(datagram.socket);
            let source = endpoint.and_then(|endpoint| endpoint.source_towards(datagram.to));
            self.sends.headers[count].msg_hdr =
                self.sends.envelopes[count].for_sending(datagram.payload, datagram.to, source);
            sockets[count] = datagram.socket;
            positions[count] = datagram.position;
            count += 1;
        }
        let mut in_doubt = 0;
        let mut at = 0;
        while let rest @ [first, ..] = &sockets[at..count] {
            let run = rest.iter().take_while(|&socket| socket == first).count();
            let fd = endpoints
                .get(*first)
                .map_or(-1, |endpoint| endpoint.socket().as_fd().as_raw_fd());
            // SAFETY: these `run` headers point to payloads in `outbox` and envelopes in `self`,
            // which the kernel only reads, and only during the call.
            let sent = unsafe {
                libc::sendmmsg(
                    fd,
                    self.sends.headers[at..].as_mut_ptr(),
                    run as u32,
                    libc::MSG_DONTWAIT as _,
                )
            };
            if sent < 1 {
                let error = io::Error::last_os_error().raw_os_error();
                if error.is_some_and(may_be_left_by_icmp) {
                    in_doubt |= 1 << positions[at];
                } else {
                    outbox.mark_failed(1 << positions[at]);
                }
            }
            at += sent.max(1) as usize;
        }
        Ok(in_doubt)
    }

    fn send_finds_input(&self) -> bool {
        false
    }

    fn set_receiving(&mut self, receiving: bool) -> io::Result<()> {
        self.receiving = receiving;
        self.floor_is_quiet = false;
        self.readable.clear();
        Ok(())
    }
}
