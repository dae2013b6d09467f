//! The framing of `rtnetlink(7)`.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::net::netlink::SocketAddrNetlink;
use rustix::net::{AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, sockopt};

const HEADER_LEN: usize = 16;
const ATTRIBUTE_HEADER_LEN: usize = 4;
/// Clears the flags in an attribute's type.
const ATTRIBUTE_TYPE: u16 = 0x3fff;
const LONGEST_DATAGRAM: usize = 32 << 10;
const RECEIVE_BUFFER: usize = 1 << 20;

pub(super) struct Netlink {
    socket: OwnedFd,
    buffer: Vec<u8>,
    sequence: u32,
}

pub(super) struct Message<'a> {
    pub kind: u16,
    sequence: u32,
    pub body: &'a [u8],
}

impl Netlink {
    /// `groups` is a mask of the notifications to receive.
    pub fn open(groups: u32) -> io::Result<Self> {
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let socket =
            rustix::net::socket_with(AddressFamily::NETLINK, SocketType::RAW, flags, None)?;
        sockopt::set_socket_recv_buffer_size(&socket, RECEIVE_BUFFER)?;
        rustix::net::bind(&socket, &SocketAddrNetlink::new(0, groups))?;
        Ok(Self {
            socket,
            buffer: vec![0; LONGEST_DATAGRAM],
            sequence: 0,
        })
    }

    /// Gives the body of the answer, which the kernel has queued by the time the request is sent.
    pub fn ask(
        &mut self,
        kind: u16,
        head: &[u8],
        attributes: &[(u16, &[u8])],
    ) -> io::Result<Vec<u8>> {
        self.sequence = self.sequence.wrapping_add(1);
        let sequence = self.sequence;
        let request = encode(kind, sequence, head, attributes);
        rustix::net::send(&self.socket, &request, SendFlags::empty())?;
        loop {
            let Some(answer) = self.receive()?.find(|message| message.sequence == sequence) else {
                continue;
            };
            if answer.kind != libc::NLMSG_ERROR as u16 {
                return Ok(answer.body.to_vec());
            }
            let code = field(answer.body, 0).map_or(0, i32::from_ne_bytes);
            return Err(io::Error::from_raw_os_error(code.saturating_abs()));
        }
    }

    /// The messages of one datagram. It does not wait.
    pub fn receive(&mut self) -> io::Result<impl Iterator<Item = Message<'_>>> {
        let (len, whole_len) =
            rustix::net::recv(&self.socket, &mut self.buffer[..], RecvFlags::TRUNC)?;
        if len < whole_len {
            return Err(rustix::io::Errno::MSGSIZE.into());
        }
        Ok(messages(&self.buffer[..len]))
    }

    /// Empties the queue. After an overflow, what is in it is older than what was lost.
    pub fn discard(&mut self) {
        while self.receive().is_ok() {}
    }
}

impl AsFd for Netlink {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

fn encode(kind: u16, sequence: u32, head: &[u8], attributes: &[(u16, &[u8])]) -> Vec<u8> {
    let mut bytes = vec![0; HEADER_LEN];
    bytes.extend(head);
    for (kind, value) in attributes {
        bytes.extend(((ATTRIBUTE_HEADER_LEN + value.len()) as u16).to_ne_bytes());
        bytes.extend(kind.to_ne_bytes());
        bytes.extend(*value);
        bytes.resize(bytes.len().next_multiple_of(4), 0);
    }
    let len = bytes.len() as u32;
    bytes[..4].copy_from_slice(&len.to_ne_bytes());
    bytes[4..6].copy_from_slice(&kind.to_ne_bytes());
    bytes[6..8].copy_from_slice(&(libc::NLM_F_REQUEST as u16).to_ne_bytes());
    bytes[8..12].copy_from_slice(&sequence.to_ne_bytes());
    bytes
}

fn messages(mut bytes: &[u8]) -> impl Iterator<Item = Message<'_>> {
    std::iter::from_fn(move || {
        let len = number(bytes, 0)? as usize;
        let message = Message {
            kind: u16::from_ne_bytes(field(bytes, 4)?),
            sequence: number(bytes, 8)?,
            body: bytes.get(HEADER_LEN..len)?,
        };
        bytes = bytes.get(len.next_multiple_of(4)..).unwrap_or_default();
        Some(message)
    })
}

/// The value of the first attribute of type `kind`.
pub(super) fn attribute(mut attributes: &[u8], kind: u16) -> Option<&[u8]> {
    loop {
        let len = usize::from(u16::from_ne_bytes(field(attributes, 0)?));
        let value = attributes.get(ATTRIBUTE_HEADER_LEN..len)?;
        if u16::from_ne_bytes(field(attributes, 2)?) & ATTRIBUTE_TYPE == kind {
            return Some(value);
        }
        attributes = attributes.get(len.next_multiple_of(4)..)?;
    }
}

pub(super) fn field<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

pub(super) fn number(bytes: &[u8], at: usize) -> Option<u32> {
    field(bytes, at).map(u32::from_ne_bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cut_and_empty_items_end_the_parse() {
        let bytes = encode(26, 7, &[], &[(1, b"abcde"), (2 | 0x8000, b"f")]);
        let message = messages(&bytes).next().unwrap();
        assert_eq!(attribute(message.body, 2), Some(&b"f"[..]));
        assert_eq!(attribute(&message.body[..16], 2), None);
        assert_eq!(attribute(&[0; 8], 1), None);
        assert_eq!(messages(&[0; 32]).count(), 0);
        assert!((0..bytes.len()).all(|len| messages(&bytes[..len]).count() == 0));
    }
}
