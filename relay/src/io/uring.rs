//! The io_uring back end: a multishot receive on every socket, and one system call per batch.
//!
//! A receive ends when it finds no buffer. Its socket then waits in line to be armed again,
//! which under overload gives each call its turn and leaves the waiting to the kernel.

use std::collections::VecDeque;
use std::io;
use std::mem::ManuallyDrop;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::time::Duration;

use io_uring::types::{CancelBuilder, Fd, Fixed, RecvMsgOut, SubmitArgs, Timespec};
use io_uring::{IoUring, cqueue, opcode, squeue};

use super::address::{self, RawAddress};
use super::buffer_ring::{BufferRing, Filled};
use super::message::{ARRIVAL_LEN, ArrivalTime, Envelope, Received, empty_header};
use super::socket::may_be_left_by_icmp;
use super::{Backend, Endpoint, Endpoints, Sink};
use mcx_core::{Datagram, Outbox, Positions, SocketId};

const SUBMISSIONS: u32 = 256;
/// More than all buffers, sends and submissions together, since an overflow ends receives.
const COMPLETIONS: u32 = 4096;
/// Four batches. Once they are full, datagrams wait in their sockets and are then taken several at
/// a time, which costs less in the kernel and finds their call in the cache.
const BUFFERS: u16 = 256;
const BUFFER_GROUP: u16 = 0;
/// A receive takes up to this many datagrams in one go.
const BUFFERS_PER_ARM: usize = 32;

/// What a completion is for, as `user_data`.
#[derive(Clone, Copy)]
enum Token {
    Receive(Socket),
    FloorPorts,
    Send(usize),
    Wake,
    Lanes,
    Cancel,
}

/// A socket, told apart from earlier ones with its id.
#[derive(Clone, Copy)]
struct Socket {
    id: SocketId,
    generation: u16,
}

impl Token {
    fn encode(self) -> u64 {
        match self {
            Self::Receive(socket) => u64::from(socket.generation) << 32 | u64::from(socket.id.0),
            Self::FloorPorts => 1 << 48,
            Self::Send(position) => 2 << 48 | position as u64,
            Self::Wake => 3 << 48,
            Self::Lanes => 4 << 48,
            Self::Cancel => 5 << 48,
        }
    }

    fn decode(word: u64) -> Self {
        match word >> 48 {
            0 => Self::Receive(Socket {
                id: SocketId(word as u32),
                generation: (word >> 32) as u16,
            }),
            1 => Self::FloorPorts,
            2 => Self::Send(word as u32 as usize),
            3 => Self::Wake,
            4 => Self::Lanes,
            _ => Self::Cancel,
        }
    }
}

/// Memory that requests point into.
struct Lent {
    buffers: BufferRing,
    /// Tells a receive how much room to leave for the address and the time of arrival.
    receive_header: libc::msghdr,
    /// By position in the outbox. Only a send with a source address needs a header.
    send_headers: [libc::msghdr; Outbox::CAPACITY],
    envelopes: [Envelope; Outbox::CAPACITY],
}

impl Lent {
    #[inline]
    fn datagram<'a>(&'a self, buffer: &'a Filled) -> Option<Received<'a>> {
        let bytes = self.buffers.bytes(buffer);
        let message = RecvMsgOut::parse(bytes, &self.receive_header).ok()?;
        Some(Received {
            from: address::parse(message.name_data()),
            arrived: ArrivalTime::parse(message.control_data()),
            payload: &bytes[bytes.len() - message.payload_data().len()..],
        })
    }
}

pub(super) struct Uring {
    ring: IoUring,
    /// Freed only when the kernel is known to be done with it.
    lent: ManuallyDrop<Box<Lent>>,
    received: VecDeque<(Socket, Filled)>,
    unarmed: VecDeque<Socket>,
    /// Sockets whose receives an ICMP error has ended.
    troubled: Vec<SocketId>,
    wake: OwnedFd,
    wake_armed: bool,
    floor_ports: Option<OwnedFd>,
    floor_armed: bool,
    floor_is_readable: bool,
    lanes: Option<OwnedFd>,
    lanes_armed: bool,
    /// These two are by [`SocketId`].
    generations: Vec<u16>,
    descriptors: Vec<RawFd>,
    receiving: bool,
    receives_in_flight: usize,
    sends_in_flight: usize,
    failed_sends: Positions,
    sends_in_doubt: Positions,
}

impl Uring {
    pub fn new(sockets: u32, wake: BorrowedFd<'_>) -> io::Result<Self> {
        // These flags need Linux 6.1, which also has everything else that is used here.
        let ring = IoUring::builder()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .setup_taskrun_flag()
            .setup_submit_all()
            .setup_cqsize(COMPLETIONS)
            .build(SUBMISSIONS)?;
        // A seccomp filter may refuse any one of the three system calls.
        ring.submit()?;
        ring.submitter().register_files_sparse(sockets)?;
        let wake = wake.try_clone_to_owned()?;
        let mut receive_header = empty_header();
        receive_header.msg_namelen = RawAddress::LEN as libc::socklen_t;
        receive_header.msg_controllen = ARRIVAL_LEN as _;
        // SAFETY: the buffers go into `lent`, which `drop` frees only after it has ended all
        // receives and unregistered the group.
        let buffers = unsafe { BufferRing::register(&ring.submitter(), BUFFER_GROUP, BUFFERS)? };
        Ok(Self {
            ring,
            lent: ManuallyDrop::new(Box::new(Lent {
                buffers,
                receive_header,
                send_headers: [empty_header(); Outbox::CAPACITY],
                envelopes: [Envelope::default(); Outbox::CAPACITY],
            })),
            received: VecDeque::with_capacity(BUFFERS.into()),
            unarmed: VecDeque::with_capacity(sockets as usize),
            troubled: Vec::with_capacity(COMPLETIONS as usize),
            wake,
            wake_armed: false,
            floor_ports: None,
            floor_armed: false,
            floor_is_readable: false,
            lanes: None,
            lanes_armed: false,
            generations: vec![0; sockets as usize],
            descriptors: vec![-1; sockets as usize],
            receiving: true,
            receives_in_flight: 0,
            sends_in_flight: 0,
            failed_sends: 0,
            sends_in_doubt: 0,
        })
    }

    /// # Safety
    ///
    /// What `entry` points to must stay valid and in place until it completes.
    unsafe fn push(&mut self, entry: squeue::Entry, token: Token) -> io::Result<()> {
        let entry = entry.user_data(token.encode());
        // SAFETY: passed on to the caller.
        while unsafe { self.ring.submission().push(&entry) }.is_err() {
            self.enter(0, None)?;
        }
        Ok(())
    }

    fn cancel(&mut self, which: CancelBuilder) -> io::Result<()> {
        // SAFETY: a cancellation points to nothing.
        unsafe { self.push(opcode::AsyncCancel2::new(which).build(), Token::Cancel) }
    }

    /// Completes each time that `fd` becomes readable, so it need not be read.
    fn poll(&mut self, fd: RawFd, token: Token) -> io::Result<()> {
        let entry = opcode::PollAdd::new(Fd(fd), libc::POLLIN as u32).multi(true);
        // SAFETY: a poll points to nothing.
        unsafe { self.push(entry.build(), token) }
    }

    /// Arms the floor ports, and as many of the waiting sockets as the free buffers can serve.
    fn arm(&mut self) -> io::Result<()> {
        if self.receiving
            && !self.floor_armed
            && let Some(ports) = &self.floor_ports
        {
            self.floor_armed = true;
            self.poll(ports.as_raw_fd(), Token::FloorPorts)?;
        }
        for _ in 0..self.armable() {
            let Some(socket) = self.unarmed.pop_front() else {
                break;
            };
            if self.is_current(socket) {
                let header = &self.lent.receive_header;
                // Not as a registered file. On older kernels such as 6.1, a request that uses one
                // keeps every socket open that is unregistered later, and this one can last for days.
                let descriptor = Fd(self.descriptors[socket.id.0 as usize]);
                let entry = opcode::RecvMsgMulti::new(descriptor, header, BUFFER_GROUP);
                // SAFETY: the header and the buffers are in `lent`, which outlives every receive.
                unsafe { self.push(entry.build(), Token::Receive(socket))? };
                self.receives_in_flight += 1;
            }
        }
        Ok(())
    }

    fn armable(&self) -> usize {
        if self.receiving {
            let can_serve = self.lent.buffers.free() / BUFFERS_PER_ARM;
            self.unarmed.len().min(can_serve)
        } else {
            0
        }
    }

    /// The place among the received datagrams of the first one from this socket.
    fn first_of(&self, id: SocketId) -> Option<usize> {
        let is_wanted =
            |&(socket, _): &(Socket, Filled)| socket.id == id && self.is_current(socket);
        self.received.iter().position(is_wanted)
    }

    #[inline]
    fn hand_over(&mut self, socket: Socket, buffer: Filled, sink: &mut Sink<'_>) {
        if self.is_current(socket)
            && let Some(datagram) = self.lent.datagram(&buffer)
        {
            sink.hand_over(socket.id, datagram);
        }
        self.lent.buffers.give_back(buffer);
    }

    fn is_current(&self, socket: Socket) -> bool {
        self.generations[socket.id.0 as usize] == socket.generation
    }

    /// Submits, lets deferred receives run, waits for `want` completions, and sorts them.
    fn enter(&mut self, want: usize, timeout: Option<Duration>) -> io::Result<()> {
        self.lent.buffers.prefetch_next_free();
        let result = match timeout.map(Timespec::from) {
            Some(timeout) => self
                .ring
                .submitter()
                .submit_with_args(want, &SubmitArgs::new().timespec(&timeout)),
            None => self.ring.submit_and_wait(want),
        };
        if let Err(error) = result
            && !matches!(
                error.raw_os_error(),
                Some(libc::ETIME | libc::EINTR | libc::EBUSY | libc::EAGAIN)
            )
        {
            return Err(error);
        }
        for completion in self.ring.completion() {
            let result = completion.result();
            let flags = completion.flags();
            match Token::decode(completion.user_data()) {
                Token::Receive(socket) => {
                    if let Some(id) = cqueue::buffer_select(flags) {
                        let len = result.try_into().unwrap_or(0);
                        // SAFETY: this completion names the buffer.
                        let buffer = unsafe { self.lent.buffers.take(id, len) };
                        self.received.push_back((socket, buffer));
                    }
                    if cqueue::more(flags) {
                        continue;
                    }
                    self.receives_in_flight -= 1;
                    if result < 0 && !matches!(-result, libc::ENOBUFS | libc::ECANCELED) {
                        // It has not had its turn.
                        self.unarmed.push_front(socket);
                        self.troubled.push(socket.id);
                    } else {
                        self.unarmed.push_back(socket);
                    }
                }
                Token::FloorPorts => {
                    self.floor_armed = cqueue::more(flags);
                    self.floor_is_readable = true;
                }
                Token::Send(position) => {
                    self.sends_in_flight -= 1;
                    if result < 0 && may_be_left_by_icmp(-result) {
                        self.sends_in_doubt |= 1 << position;
                    } else if result < 0 {
                        self.failed_sends |= 1 << position;
                    }
                }
                Token::Wake => self.wake_armed = cqueue::more(flags),
                Token::Lanes => self.lanes_armed = false,
                Token::Cancel => {}
            }
        }
        Ok(())
    }

    fn submit_sends(&mut self, endpoints: &Endpoints, outbox: &Outbox) -> io::Result<()> {
        for Datagram {
            position,
            socket,
            to,
            payload,
        } in outbox.datagrams()
        {
            // A full socket gives a counted drop, where a retry would reorder the stream.
            let flags = libc::MSG_DONTWAIT;
            let lent = &mut **self.lent;
            let envelope = &mut lent.envelopes[position];
            let endpoint = endpoints.get(socket);
            let entry = match endpoint.and_then(|endpoint| endpoint.source_towards(to)) {
                None => opcode::Send::new(Fixed(socket.0), payload.as_ptr(), payload.len() as u32)
                    .dest_addr_len(envelope.address.set(to))
                    .dest_addr(envelope.address.0.as_ptr().cast())
                    .flags(flags)
                    .build(),
                source => {
                    let header = &mut lent.send_headers[position];
                    *header = envelope.for_sending(payload, to, source);
                    let entry = opcode::SendMsg::new(Fixed(socket.0), header);
                    entry.flags(flags as u32).build()
                }
            };
            // SAFETY: `send` keeps the outbox borrowed, and the headers and envelopes unchanged,
            // until every send has completed, or else ends the process.
            unsafe { self.push(entry, Token::Send(position))? };
            self.sends_in_flight += 1;
        }
        self.arm()?;
        // Even with nothing to send, since this also looks for input.
        self.enter(self.sends_in_flight, None)?;
        while self.sends_in_flight > 0 {
            self.enter(self.sends_in_flight, None)?;
        }
        Ok(())
    }

    fn end_receives(&mut self) -> io::Result<()> {
        while self.receives_in_flight > 0 {
            self.cancel(CancelBuilder::any().all())?;
            self.enter(1, Some(Duration::from_millis(10)))?;
        }
        Ok(())
    }
}

impl Backend for Uring {
    fn name(&self) -> &'static str {
        "uring"
    }

    fn watch_floor_ports(&mut self, ports: BorrowedFd<'_>) -> io::Result<()> {
        self.floor_ports = Some(ports.try_clone_to_owned()?);
        Ok(())
    }

    fn watch_lanes(&mut self, lanes: BorrowedFd<'_>) -> io::Result<()> {
        self.lanes = Some(lanes.try_clone_to_owned()?);
        Ok(())
    }

    fn add(&mut self, id: SocketId, endpoint: &Endpoint) -> io::Result<()> {
        let fd = endpoint.socket().as_fd().as_raw_fd();
        self.ring.submitter().register_files_update(id.0, &[fd])?;
        if endpoint.receives_media() {
            self.descriptors[id.0 as usize] = fd;
            let generation = self.generations[id.0 as usize];
            self.unarmed.push_back(Socket { id, generation });
        }
        Ok(())
    }

    fn remove(&mut self, id: SocketId, endpoint: &Endpoint) -> io::Result<()> {
        if endpoint.receives_media() {
            let generation = &mut self.generations[id.0 as usize];
            let old = Socket {
                id,
                generation: std::mem::replace(generation, generation.wrapping_add(1)),
            };
            self.cancel(CancelBuilder::user_data(Token::Receive(old).encode()))?;
            // Now, so that nothing which is still queued can find the next socket in this place.
            self.enter(0, None)?;
        }
        self.ring
            .submitter()
            .register_files_update(id.0, &[-1])
            .map(drop)
    }

    fn wait(&mut self, timeout: Duration) -> io::Result<()> {
        if !std::mem::replace(&mut self.wake_armed, true) {
            self.poll(self.wake.as_raw_fd(), Token::Wake)?;
        }
        self.arm()?;
        if timeout.is_zero() {
            let submissions = self.ring.submission();
            let has_work = !submissions.is_empty() || submissions.taskrun();
            drop(submissions);
            return if has_work {
                self.enter(1, Some(timeout))
            } else {
                Ok(())
            };
        }
        // Only for one wake-up, since a worker that is awake looks at the lanes itself.
        if let Some(lanes) = &self.lanes
            && !std::mem::replace(&mut self.lanes_armed, true)
        {
            let entry = opcode::PollAdd::new(Fd(lanes.as_raw_fd()), libc::POLLIN as u32);
            // SAFETY: a poll points to nothing.
            unsafe { self.push(entry.build(), Token::Lanes)? };
        }
        self.enter(1, Some(timeout))
    }

    fn has_input(&self) -> bool {
        !self.received.is_empty() || self.armable() > 0 || self.receiving && self.floor_is_readable
    }

    fn take_input(&mut self, endpoints: &mut Endpoints, _: bool) -> bool {
        while let Some(id) = self.troubled.pop() {
            endpoints.note_error(id);
        }
        // The floor ports' poll may be among the work that the kernel has put off.
        let may_be_unreported =
            !self.received.is_empty() && (!self.floor_armed || self.ring.submission().taskrun());
        std::mem::take(&mut self.floor_is_readable) || may_be_unreported
    }

    fn deliver(&mut self, sink: &mut Sink<'_>) {
        sink.expect(self.received.iter().map(|(socket, _)| socket.id));
        while sink.wants_media()
            && let Some((socket, buffer)) = self.received.pop_front()
        {
            if let Some((_, next)) = self.received.front() {
                self.lent.buffers.prefetch(next);
            }
            self.hand_over(socket, buffer, sink);
        }
    }

    fn first_arrival(&self, id: SocketId) -> Option<ArrivalTime> {
        let (_, buffer) = &self.received[self.first_of(id)?];
        let datagram = self.lent.datagram(buffer);
        Some(datagram.map_or_else(ArrivalTime::default, |datagram| datagram.arrived))
    }

    fn deliver_first(&mut self, id: SocketId, sink: &mut Sink<'_>) -> bool {
        let first = self.first_of(id).and_then(|at| self.received.remove(at));
        let Some((socket, buffer)) = first else {
            return false;
        };
        self.hand_over(socket, buffer, sink);
        true
    }

    fn send(&mut self, endpoints: &Endpoints, outbox: &mut Outbox) -> io::Result<Positions> {
        if let Err(error) = self.submit_sends(endpoints, outbox) {
            // Returning would let the outbox be reused while the kernel may still read it.
            tracing::error!(%error, "io_uring failed with sends in flight");
            std::process::abort();
        }
        outbox.mark_failed(std::mem::take(&mut self.failed_sends));
        Ok(std::mem::take(&mut self.sends_in_doubt))
    }

    fn set_receiving(&mut self, receiving: bool) -> io::Result<()> {
        self.receiving = receiving;
        if receiving {
            Ok(())
        } else {
            self.end_receives()
        }
    }
}

impl Drop for Uring {
    fn drop(&mut self) {
        let ended = self.end_receives();
        let submitter = self.ring.submitter();
        // Closing the ring would free the ports too, but some time later.
        let _ = submitter.unregister_files();
        if ended.is_ok() && submitter.unregister_buf_ring(BUFFER_GROUP).is_ok() {
            // SAFETY: no request that points into it is in flight, and it is not used again.
            unsafe { ManuallyDrop::drop(&mut self.lent) };
        }
    }
}
