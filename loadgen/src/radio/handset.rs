//! A radio that runs by itself: it asks for the floor, talks when it may, and listens.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::Instant;

use anyhow::{Context, Result};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use mcx_floor::{Indicator, Kind, MAX_MESSAGE_LEN, Message, Release};
use mcx_srtp::{MAX_OVERHEAD, MasterKey, Mki, RtpHeader, Suite, is_rtcp};
use serde_json::{Value, json};

use super::button::{Button, Duty};
use super::voice::{Frame, Voice};
use crate::lab::{CallAddresses, Key};
use crate::protection::{FloorContext, FloorKey, MediaKey, ReplayWindows};

const MAX_DATAGRAM: usize = 4096;
/// So many datagrams are read from a socket in one step, so that a flood cannot stop the speech.
const READ_BATCH: usize = 256;

/// What a handset protects its packets with.
pub struct Keys {
    speaks: MediaKey,
    /// Without it, the handset throws away the speech that it gets.
    hears: Option<MediaKey>,
    floor_out: FloorContext,
    floor_in: FloorContext,
    /// The fields of its leg that tell the relay of them.
    leg: Value,
}

impl Keys {
    /// Those of a group's member, which the server has by MIKEY. Such a handset only talks.
    pub fn member(user: &str, gmk: &Key, csk: &Key) -> Self {
        Self {
            speaks: gmk.media_key(user),
            hears: None,
            floor_out: FloorContext::new(csk.floor_key()),
            floor_in: FloorContext::new(csk.floor_key()),
            leg: json!({ "user": user }),
        }
    }

    /// A fresh pair, as a gateway has. The relay re-encrypts, so no group key is needed.
    pub fn gateway(user: &str) -> Self {
        let [ours, theirs] =
            [(); 2].map(|()| MasterKey::aes_128_gcm(&rand::random(), &rand::random()));
        let srtp = json!({
            "suite": Suite::Aes128Gcm.name(),
            "receive_key": BASE64_STANDARD.encode(ours.expose()),
            "send_key": BASE64_STANDARD.encode(theirs.expose()),
        });
        Self {
            speaks: MediaKey::gateway(&ours),
            hears: Some(MediaKey::gateway(&theirs)),
            floor_out: FloorContext::new(FloorKey::new(&ours, Mki::NONE)),
            floor_in: FloorContext::new(FloorKey::new(&theirs, Mki::NONE)),
            leg: json!({ "user": user, "srtp": srtp, "stream": "single" }),
        }
    }
}

/// Something that has happened to a handset.
pub enum News {
    Granted,
    Queued {
        position: Option<u8>,
    },
    Denied {
        cause: Option<u16>,
    },
    /// It has lost the floor. There is no cause if the server simply took it for idle.
    Revoked {
        cause: Option<u16>,
    },
    /// The floor server does not answer its requests.
    Unanswered,
    /// It has sent the last packet of what it had to say.
    Finished,
    Taken {
        by: Option<String>,
    },
    Idle,
    /// An authentic RTP packet, decrypted.
    Speech(Vec<u8>),
}

/// One client in one call. Its owner calls [`step`](Self::step) every few milliseconds.
pub struct Handset {
    /// The floor priority that it asks for.
    pub priority: u8,
    /// What it says if a dispatcher gives it the floor. With nothing, it lets go at once.
    pub answer: Vec<i16>,
    /// It loses one in so many packets of speech, as at the edge of coverage.
    pub loses_one_in: Option<u64>,
    keys: Keys,
    voice: Voice,
    button: Button,
    indicator: Indicator,
    received: ReplayWindows,
    media: UdpSocket,
    floor: UdpSocket,
    made: Instant,
}

impl Handset {
    /// A handset with two fresh ports on `ip`.
    pub fn new(ip: IpAddr, keys: Keys, voice: Voice) -> Result<Self> {
        let bind = || -> io::Result<UdpSocket> {
            let socket = UdpSocket::bind((ip, 0))?;
            socket.set_nonblocking(true)?;
            Ok(socket)
        };
        let failure = || format!("cannot open a port on {ip}");
        Ok(Self {
            priority: 0,
            answer: Vec::new(),
            loses_one_in: None,
            keys,
            voice,
            button: Button::Up,
            indicator: Indicator::NORMAL,
            received: ReplayWindows::default(),
            media: bind().with_context(failure)?,
            floor: bind().with_context(failure)?,
            made: Instant::now(),
        })
    }

    /// Its leg of a call, for the API.
    pub fn leg(&self, has_floor_control: bool) -> Result<Value> {
        let mut leg = self.keys.leg.clone();
        leg["rtp"] = json!(self.media.local_addr()?);
        leg["rtcp_mux"] = true.into();
        if has_floor_control {
            leg["floor"] = json!(self.floor.local_addr()?);
            leg["queueing"] = true.into();
            leg["priority"] = self.priority.into();
        }
        Ok(leg)
    }

    /// Presses the button, to say `samples` once it has the floor.
    pub fn say(&mut self, samples: &[i16], indicator: Indicator) {
        self.voice.load(samples);
        self.indicator = indicator | Indicator::QUEUEING;
        self.button.press();
    }

    /// It neither talks nor waits for the floor server.
    pub fn is_at_rest(&self) -> bool {
        self.button == Button::Up
    }

    /// Reads what has come, and sends what is due. If `relay` has no floor address, a press needs
    /// no grant.
    pub fn step(&mut self, relay: CallAddresses) -> Result<Vec<News>> {
        let mut news = Vec::new();
        self.read_speech(&mut news)?;
        match relay.floor {
            Some(server) => self.read_floor(server, &mut news)?,
            None if self.voice.is_done() => self.button = Button::Up,
            None => self.button = Button::Talking,
        }
        if self.button == Button::Talking {
            self.talk(relay.rtp, &mut news)?;
        }
        if let Some(server) = relay.floor {
            self.signal(server, &mut news)?;
        }
        Ok(news)
    }

    fn read_speech(&mut self, news: &mut Vec<News>) -> Result<()> {
        for mut packet in waiting(&self.media)? {
            let Some(key) = &self.keys.hears else { break };
            if !is_rtcp(&packet)
                && let Some(Ok(opened)) = key.unprotect(&mut packet, &self.received)
                && let Some(index) = opened.index
                && let Ok(header) = RtpHeader::parse(&packet)
                && self.received.accept(header.ssrc, index.get()).is_ok()
            {
                packet.truncate(opened.len);
                news.push(News::Speech(packet));
            }
        }
        Ok(())
    }

    fn read_floor(&mut self, server: SocketAddr, news: &mut Vec<News>) -> Result<()> {
        for mut packet in waiting(&self.floor)? {
            let Ok(len) = self.keys.floor_in.unprotect(&mut packet) else {
                continue;
            };
            for message in mcx_floor::messages(&packet[..len], Release::default()).flatten() {
                if message.ack_required {
                    let ack = Message {
                        acked_subtype: Some(message.kind.subtype()),
                        ..Message::new(Kind::Ack, self.voice.ssrc)
                    };
                    self.send_floor(&ack, server)?;
                }
                news.extend(self.take(&message));
            }
        }
        Ok(())
    }

    fn take(&mut self, message: &Message<'_>) -> Option<News> {
        let before = self.button;
        self.button.hear(message.kind);
        let has_changed = self.button != before;
        let cause = message.reject_cause;
        Some(match message.kind {
            Kind::Granted if has_changed => {
                if before == Button::Up {
                    self.voice.load(&self.answer);
                }
                News::Granted
            }
            Kind::QueuePositionInfo => News::Queued {
                position: message.queue_info.map(|info| info.position),
            },
            Kind::Deny if has_changed => News::Denied { cause },
            Kind::Revoke | Kind::Idle if before == Button::Talking => News::Revoked { cause },
            Kind::Taken => News::Taken {
                by: message.granted_party.map(str::to_owned),
            },
            Kind::Idle => News::Idle,
            _ => return None,
        })
    }

    fn talk(&mut self, relay: SocketAddr, news: &mut Vec<News>) -> Result<()> {
        while let Some(Frame { mut rtp, index }) = self.voice.frame(self.made.elapsed()) {
            let len = rtp.len();
            rtp.resize(len + MAX_OVERHEAD, 0);
            let len = self.keys.speaks.protect(&mut rtp, len, index);
            if self.loses_one_in.is_none_or(|n| index.get() % n != 0) {
                send(&self.media, &rtp[..len], relay)?;
            }
            if self.voice.is_done() {
                news.push(News::Finished);
            }
        }
        if self.voice.is_done() {
            self.button.release();
        }
        Ok(())
    }

    fn signal(&mut self, server: SocketAddr, news: &mut Vec<News>) -> Result<()> {
        match self.button.poll(self.made.elapsed()) {
            Some(Duty::Send(kind)) => {
                let message = Message {
                    indicator: Some(self.indicator),
                    priority: (kind == Kind::Request).then_some(self.priority),
                    ..Message::new(kind, self.voice.ssrc)
                };
                self.send_floor(&message, server)?;
            }
            Some(Duty::GiveUp) => news.push(News::Unanswered),
            None => {}
        }
        Ok(())
    }

    fn send_floor(&mut self, message: &Message<'_>, server: SocketAddr) -> Result<()> {
        let mut buffer = [0; MAX_MESSAGE_LEN];
        let len = self.keys.floor_out.protect(message, &mut buffer)?;
        send(&self.floor, &buffer[..len], server)
    }
}

/// A packet for which the socket has no room is lost, as it could be on the way.
fn send(socket: &UdpSocket, packet: &[u8], to: SocketAddr) -> Result<()> {
    match socket.send_to(packet, to) {
        Err(error) if error.kind() != ErrorKind::WouldBlock => {
            Err(error).with_context(|| format!("cannot send to the relay at {to}"))
        }
        _ => Ok(()),
    }
}

/// The datagrams that have come.
fn waiting(socket: &UdpSocket) -> Result<Vec<Vec<u8>>> {
    let mut buffer = [0; MAX_DATAGRAM];
    let mut datagrams = Vec::new();
    while datagrams.len() < READ_BATCH {
        match socket.recv(&mut buffer) {
            Ok(len) => datagrams.push(buffer[..len].to_vec()),
            Err(error) if error.kind() == ErrorKind::WouldBlock => break,
            Err(error) => return Err(error).context("cannot read from the radio's port"),
        }
    }
    Ok(datagrams)
}
