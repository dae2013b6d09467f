//! A talker and its listeners. They are ordinary sockets, so the kernel checks every checksum.

use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use crate::network::Host;
use crate::relay::Relay;
use crate::{PATIENCE, wait_until};

pub struct Call {
    pub talker: UdpSocket,
    pub listeners: Vec<UdpSocket>,
    pub port: u16,
    sequence: u16,
}

impl Call {
    /// The talker is on the relay's own host, so that nothing but the relay's packets crosses a link.
    pub fn new(relay: &Relay<'_>, host: &Host, listeners: Vec<UdpSocket>) -> Self {
        Self::with_talker(relay, host.socket("10.1.0.1"), listeners)
    }

    pub fn with_talker(relay: &Relay<'_>, talker: UdpSocket, listeners: Vec<UdpSocket>) -> Self {
        let members = [&talker].into_iter().chain(&listeners);
        let members: Vec<_> = members.map(|socket| socket.local_addr().unwrap()).collect();
        let port = relay.put_call(&members[0].port().to_string(), &members);
        Self {
            talker,
            listeners,
            port,
            sequence: 0,
        }
    }

    pub fn next_packet(&mut self, len: usize) -> Vec<u8> {
        self.sequence = self.sequence.wrapping_add(1);
        let mut packet: Vec<_> = (0..len)
            .map(|at| (at * 31 + usize::from(self.sequence)) as u8)
            .collect();
        let [high, low] = self.sequence.to_be_bytes();
        packet[..12].copy_from_slice(&[0x80, 96, high, low, 0, 0, 0, 0, 0, 0, 0, 7]);
        packet
    }

    pub fn say(&mut self, len: usize) -> Vec<u8> {
        let packet = self.next_packet(len);
        let relay = self.relay_for(self.talker.local_addr().unwrap());
        self.talker.send_to(&packet, relay).unwrap();
        packet
    }

    /// Sends a burst of packets of these lengths. Every listener must get all, in order.
    pub fn talk(&mut self, lengths: &[usize]) {
        let packets: Vec<_> = lengths.iter().map(|&len| self.say(len)).collect();
        self.all_hear(&packets);
    }

    pub fn all_hear(&self, packets: &[Vec<u8>]) {
        let mut buffer = [0; 2048];
        for listener in &self.listeners {
            for packet in packets {
                let (len, from) = listener.recv_from(&mut buffer).unwrap();
                assert_eq!(&buffer[..len], packet, "at {listener:?}");
                assert_eq!(from, self.relay_for(from));
            }
        }
    }

    /// The call's address in the family of `peer`.
    fn relay_for(&self, peer: SocketAddr) -> SocketAddr {
        let relay = if peer.is_ipv4() {
            "10.1.0.1"
        } else {
            "fd01::1"
        };
        SocketAddr::new(relay.parse().unwrap(), self.port)
    }

    /// Talks until, of one burst, just `by_xdp` datagrams have left by AF_XDP.
    pub fn talk_until(&mut self, relay: &Relay<'_>, lengths: &[usize], by_xdp: usize) {
        wait_until(
            &format!("{by_xdp} datagrams of a burst leave by AF_XDP"),
            || {
                let before = relay.sent();
                self.talk(lengths);
                let total = before.0 + (lengths.len() * self.listeners.len()) as u64;
                // The relay counts after it has sent, so a count may lag behind what has arrived.
                let has_counted = (0..100).any(|_| relay.sent().0 >= total);
                has_counted && relay.sent() == (total, before.1 + by_xdp as u64)
            },
        );
    }

    /// Talks, without minding loss, until every listener hears again.
    pub fn talk_until_heard(&mut self) {
        let mut buffer = [0; 2048];
        wait_until("every listener hears", || {
            let packet = self.say(60);
            let hears = |listener: &&UdpSocket| {
                listener
                    .set_read_timeout(Some(Duration::from_millis(100)))
                    .unwrap();
                let mut arrivals = std::iter::from_fn(|| {
                    let len = listener.recv(&mut buffer).ok()?;
                    Some(buffer[..len] == packet)
                });
                let has_heard = arrivals.any(|is_latest| is_latest);
                listener.set_read_timeout(Some(PATIENCE)).unwrap();
                has_heard
            };
            self.listeners.iter().filter(hears).count() == self.listeners.len()
        });
    }
}
