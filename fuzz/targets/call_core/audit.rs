//! Opens what the relay sends, and remembers what it sealed under each nonce.

use std::collections::{HashMap, HashSet};

use mcx_srtp::{Framing, PacketIndex, SrtcpFields, SrtpFields, is_rtcp};

use crate::keys::{SESSIONS, Session};

/// The ROCs that clients start at, and those that they can reach.
pub const ROCS: [u32; 5] = [0, 1, 2, 3, u32::MAX];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Nonce {
    pub session: usize,
    pub rtcp: bool,
    pub ssrc: u32,
    pub index: u64,
}

#[derive(Default)]
pub struct Audit {
    /// Clients may reuse a nonce, and passing their packets on is not sealing them.
    by_clients: HashSet<(Nonce, Vec<u8>)>,
    by_relay: HashMap<Nonce, Vec<u8>>,
    seen: HashSet<Vec<u8>>,
}

impl Audit {
    pub fn client_sealed(&mut self, nonce: Nonce, plaintext: &[u8]) {
        self.by_clients.insert((nonce, plaintext.into()));
    }

    pub fn relay_sent(&mut self, packet: &[u8]) {
        if !self.seen.insert(packet.into()) {
            return;
        }
        let open = if is_rtcp(packet) {
            open_srtcp
        } else {
            open_srtp
        };
        let opened = (0..SESSIONS.len()).find_map(|session| open(session, packet));
        if let Some((nonce, plaintext)) = opened.filter(|opened| !self.by_clients.contains(opened))
        {
            let first = self.by_relay.entry(nonce).or_insert(plaintext.clone());
            assert_eq!(*first, plaintext, "{nonce:?} was sealed twice");
        }
    }
}

fn open_srtcp(session: usize, packet: &[u8]) -> Option<(Nonce, Vec<u8>)> {
    let Session {
        suite, mki, srtcp, ..
    } = &SESSIONS[session];
    let fields = SrtcpFields::parse(packet, *suite, mki.as_bytes().len())
        .ok()
        .filter(|fields| fields.mki == *mki)?;
    let mut buf = packet.to_vec();
    let len = srtcp.open(&mut buf, &fields).ok()?;
    let (ssrc, index) = (fields.ssrc.0, fields.index.get().into());
    Some((
        Nonce {
            session,
            rtcp: true,
            ssrc,
            index,
        },
        buf[..len].into(),
    ))
}

fn open_srtp(session: usize, packet: &[u8]) -> Option<(Nonce, Vec<u8>)> {
    let Session {
        suite, mki, srtp, ..
    } = &SESSIONS[session];
    let mki = mki.as_bytes();
    for (mki_len, roc_rate) in [(8, 1), (8, 0), (4, 1), (4, 0), (0, 1), (0, 0)] {
        let fields = Framing::new(*suite, mki_len, roc_rate)
            .ok()
            .and_then(|framing| SrtpFields::parse(packet, framing).ok());
        let Some(fields) = fields.filter(|fields| {
            (mki_len == 0) == mki.is_empty() && mki.starts_with(fields.mki.as_bytes())
        }) else {
            continue;
        };
        let mut buf = packet.to_vec();
        for &roc in fields.roc.as_ref().map_or(&ROCS[..], std::slice::from_ref) {
            let index = PacketIndex::new(roc, fields.header.seq);
            if let Ok(len) = srtp.open(&mut buf, &fields, index) {
                let (ssrc, index) = (fields.header.ssrc.0, index.get());
                return Some((
                    Nonce {
                        session,
                        rtcp: false,
                        ssrc,
                        index,
                    },
                    buf[..len].into(),
                ));
            }
        }
    }
    None
}
