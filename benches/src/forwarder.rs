//! The limit: an io_uring forwarder that neither reads nor checks a packet.
//!
//! Like the relay it has one unconnected socket per call, and sends to each listener from the
//! buffer that the packet arrived in. Unlike the relay it does not even ask who sent the packet.
//! With a [`Card`] it sends by AF_XDP, and only puts ready-made headers before each copy.

#![allow(unsafe_code)]

use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::path::Path;
use std::sync::atomic::{AtomicU16, Ordering};
use std::{fs, io, slice};

use anyhow::{Context, Result, bail};
use io_uring::types::{BufRingEntry, Fixed};
use io_uring::{IoUring, SubmissionQueue, Submitter, cqueue, opcode, squeue};
use mcx_loadgen::traffic::{Hop, Transmitter};
use rustix::net::sockopt::{
    Ipv4PathMtuDiscovery, set_ip_mtu_discover, set_socket_recv_buffer_size,
};
use serde::{Deserialize, Serialize};
use socket2::SockAddr;

/// The first argument that makes this program the forwarder. The second is the [`Plan`]'s file.
pub const COMMAND: &str = "forward";
pub const READY: &str = "forwarding";

/// Few and small, to stay in the cache; a speech packet has 73 bytes.
const BUFFERS: usize = 2048;
const BUFFER_LEN: usize = 128;
const SUBMISSIONS: u32 = 256;
const SEND: u64 = u64::MAX;

/// Whatever arrives at one of `calls` goes to all of `listeners`.
#[derive(Serialize, Deserialize)]
pub struct Plan {
    pub calls: Vec<SocketAddr>,
    pub listeners: Vec<SocketAddr>,
    pub card: Option<Card>,
}

/// Where frames leave by AF_XDP.
#[derive(Serialize, Deserialize)]
pub struct Card {
    pub interface: String,
    pub queue: u32,
    pub own_mac: [u8; 6],
    pub next_hop: [u8; 6],
}

/// Sends each packet to every listener by AF_XDP, without a UDP checksum.
struct FrameSender {
    transmitter: Transmitter,
    calls: Vec<Copies>,
}

/// The way to each listener of one call, and the headers for packets of one length.
struct Copies {
    hops: Vec<Hop>,
    headers: Vec<[u8; Hop::HEADERS_LEN]>,
    packet_len: Option<usize>,
}

impl FrameSender {
    fn open(plan: &Plan, card: &Card) -> Result<Self> {
        let copies = |&from: &SocketAddr| {
            let hop = |&to: &SocketAddr| match (from, to) {
                (SocketAddr::V4(from), SocketAddr::V4(to)) => Ok(Hop {
                    from_mac: card.own_mac,
                    to_mac: card.next_hop,
                    from,
                    to,
                }),
                _ => bail!("frames are made for IPv4 only"),
            };
            Ok(Copies {
                hops: plan.listeners.iter().map(hop).collect::<Result<_>>()?,
                headers: Vec::new(),
                packet_len: None,
            })
        };
        Ok(Self {
            transmitter: Transmitter::open(&card.interface, card.queue)
                .with_context(|| format!("cannot send by AF_XDP on {}", card.interface))?,
            calls: plan.calls.iter().map(copies).collect::<Result<_>>()?,
        })
    }

    fn send(&mut self, call: usize, packet: &[u8]) -> io::Result<()> {
        let copies = &mut self.calls[call];
        if copies.packet_len.replace(packet.len()) != Some(packet.len()) {
            let headers = copies.hops.iter().map(|hop| hop.headers(packet, false));
            copies.headers = headers.collect();
        }
        for headers in &copies.headers {
            self.transmitter
                .push(headers.len() + packet.len(), |frame| {
                    let (front, rest) = frame.split_at_mut(Hop::HEADERS_LEN);
                    front.copy_from_slice(headers);
                    rest.copy_from_slice(packet);
                })?;
        }
        Ok(())
    }
}

/// Runs until the process is killed.
pub fn run(plan: &Path) -> Result<()> {
    let plan: Plan = serde_json::from_slice(&fs::read(plan)?)?;
    let sockets: Vec<_> = plan.calls.iter().map(bind).collect::<Result<_>>()?;
    let card = plan.card.as_ref();
    let mut frames = card
        .map(|card| FrameSender::open(&plan, card))
        .transpose()?;
    let listeners: &[SockAddr] = Vec::from_iter(plan.listeners.into_iter().map(Into::into)).leak();
    let mut ring: IoUring = IoUring::builder()
        .setup_single_issuer()
        .setup_defer_taskrun()
        .setup_submit_all()
        .setup_cqsize(32_768)
        .build(SUBMISSIONS)
        .context("cannot set up io_uring")?;
    let (mut submitter, mut queue, mut completions) = ring.split();
    submitter.register_files(&Vec::from_iter(sockets.iter().map(AsRawFd::as_raw_fd)))?;
    submitter.register_ring_fd()?;
    let mut buffers = Buffers::register(&submitter)?;
    let mut unarmed: Vec<u32> = (0..sockets.len() as u32).collect();
    let mut used = Vec::with_capacity(BUFFERS);
    println!("{READY}");

    loop {
        // Sends never wait, so once submitted they have finished with their buffers.
        submit(&submitter, &mut queue, usize::from(unarmed.is_empty()))?;
        buffers.give(used.drain(..));
        for call in unarmed.drain(..) {
            let receive = opcode::RecvMulti::new(Fixed(call), 0).build();
            push(&submitter, &mut queue, &receive.user_data(call.into()))?;
        }
        completions.sync();
        // Only a send that failed completes, and the generator will count that as loss.
        for done in completions.by_ref().filter(|done| done.user_data() != SEND) {
            let call = done.user_data() as u32;
            if !cqueue::more(done.flags()) {
                unarmed.push(call);
            }
            let Some(id) = cqueue::buffer_select(done.flags()) else {
                if done.result() != -libc::ENOBUFS {
                    bail!(io::Error::from_raw_os_error(-done.result()));
                }
                continue;
            };
            used.push(id);
            if let Some(frames) = &mut frames {
                // SAFETY: the kernel has written this many bytes, and leaves the buffer alone until
                // it is given back.
                let packet =
                    unsafe { slice::from_raw_parts(buffers.address(id), done.result() as usize) };
                frames.send(call as usize, packet)?;
                continue;
            }
            for to in listeners {
                let send =
                    opcode::Send::new(Fixed(call), buffers.address(id), done.result() as u32)
                        .dest_addr(to.as_ptr().cast())
                        .dest_addr_len(to.len())
                        .flags(libc::MSG_DONTWAIT)
                        .build()
                        .flags(squeue::Flags::SKIP_SUCCESS);
                push(&submitter, &mut queue, &send.user_data(SEND))?;
            }
        }
        completions.sync();
        if let Some(frames) = &mut frames {
            frames.transmitter.flush()?;
        }
    }
}

fn bind(address: &SocketAddr) -> Result<UdpSocket> {
    let socket = UdpSocket::bind(address).with_context(|| format!("cannot bind {address}"))?;
    // A datagram that may not be fragmented needs no IP id, which is costly to choose.
    set_ip_mtu_discover(&socket, Ipv4PathMtuDiscovery::DO)?;
    // As much as the relay asks for, so that both ride out the same stalls of the host.
    set_socket_recv_buffer_size(&socket, 512 << 10)?;
    Ok(socket)
}

fn submit(submitter: &Submitter<'_>, queue: &mut SubmissionQueue<'_>, wait: usize) -> Result<()> {
    queue.sync();
    while let Err(error) = submitter.submit_and_wait(wait) {
        if error.kind() != io::ErrorKind::Interrupted {
            return Err(error.into());
        }
    }
    queue.sync();
    Ok(())
}

fn push(
    submitter: &Submitter<'_>,
    queue: &mut SubmissionQueue<'_>,
    entry: &squeue::Entry,
) -> Result<()> {
    if queue.is_full() {
        submit(submitter, queue, 0)?;
    }
    // SAFETY: entries point only to buffers and addresses that are leaked, and so never freed.
    Ok(unsafe { queue.push(entry) }?)
}

#[repr(C, align(4096))]
struct Memory {
    ring: [BufRingEntry; BUFFERS],
    buffers: [[u8; BUFFER_LEN]; BUFFERS],
}

/// A ring of provided buffers, shared with the kernel for the life of the process.
struct Buffers {
    memory: *mut Memory,
    tail: u16,
}

impl Buffers {
    fn register(submitter: &Submitter<'_>) -> Result<Self> {
        let memory = Box::into_raw(Box::<Memory>::new_zeroed()).cast::<Memory>();
        // SAFETY: the ring stands at the page-aligned start of memory that is never freed.
        unsafe { submitter.register_buf_ring_with_flags(memory as u64, BUFFERS as u16, 0, 0) }?;
        let mut buffers = Self { memory, tail: 0 };
        buffers.give(0..BUFFERS as u16);
        Ok(buffers)
    }

    fn address(&self, id: u16) -> *const u8 {
        // SAFETY: `memory` is valid, and no reference is made to what the kernel may write.
        unsafe { &raw const (*self.memory).buffers[usize::from(id)] }.cast()
    }

    fn give(&mut self, ids: impl Iterator<Item = u16>) {
        for id in ids {
            // SAFETY: zeros are a valid entry, and the kernel reads the ring only while this
            // thread is inside a system call.
            let entry = unsafe { &mut (*self.memory).ring[usize::from(self.tail) % BUFFERS] };
            entry.set_addr(self.address(id) as u64);
            entry.set_len(BUFFER_LEN as u32);
            entry.set_bid(id);
            self.tail = self.tail.wrapping_add(1);
        }
        // SAFETY: the tail is an aligned `u16` inside the ring's first entry.
        let tail =
            unsafe { AtomicU16::from_ptr(BufRingEntry::tail(self.memory.cast()).cast_mut()) };
        tail.store(self.tail, Ordering::Release);
    }
}
