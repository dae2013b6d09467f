//! The recorder's end of one call: a UDP port, and the keys that it has drawn for it.

use std::collections::HashMap;
use std::io;
use std::net::{SocketAddr, UdpSocket};

use base64::prelude::{BASE64_STANDARD, Engine};
use mcx_srtp::{
    Error, Framing, MasterKey, ReplayWindow, RtpStream, SrtcpFields, SrtcpKey, SrtpFields, SrtpKey,
    Ssrc, Suite,
};
use serde_json::{Value, json};
use zeroize::Zeroizing;

use crate::settings::Media;

const SUITE: Suite = Suite::Aes128Gcm;
/// Every packet carries its rollover counter, so the recorder can enter a stream anywhere.
const ROC_RATE: u16 = 1;
/// With more SSRCs than this in one call, their replay windows are forgotten.
const MAX_STREAMS: usize = 65_536;

/// Opens a free port.
pub fn bind(media: &Media) -> io::Result<UdpSocket> {
    let ports = media.ports.as_ref().map_or(0..=0, |ports| ports.0.clone());
    let first = rand::random_range(ports.clone());
    let mut result = Err(io::ErrorKind::AddrInUse.into());
    for port in (first..=*ports.end()).chain(*ports.start()..first) {
        result = UdpSocket::bind((media.listen, port));
        if !(result.as_ref()).is_err_and(|error| error.kind() == io::ErrorKind::AddrInUse) {
            break;
        }
    }
    result.and_then(|socket| socket.set_nonblocking(true).map(|()| socket))
}

/// What an authentic datagram holds, in clear.
pub enum Received<'a> {
    Rtp(Ssrc, &'a [u8]),
    /// Reports or floor messages.
    Rtcp(&'a [u8]),
}

/// Takes speech, reports and floor messages on one port, which keeps them in order. The key
/// shows that a packet is the relay's, so it may come from anywhere, as after a failover.
pub struct Receiver {
    pub socket: tokio::net::UdpSocket,
    /// Where the relay is to send.
    pub address: SocketAddr,
    master: MasterKey,
    srtp: SrtpKey,
    srtcp: SrtcpKey,
    framing: Framing,
    streams: HashMap<Ssrc, RtpStream>,
    reporters: HashMap<Ssrc, ReplayWindow>,
}

impl Receiver {
    pub fn open(media: &Media) -> io::Result<Self> {
        let socket = tokio::net::UdpSocket::from_std(bind(media)?)?;
        let master = fresh_key();
        Ok(Self {
            address: SocketAddr::new(media.advertised(), socket.local_addr()?.port()),
            socket,
            srtp: SrtpKey::new(&master),
            srtcp: SrtcpKey::new(&master),
            master,
            framing: Framing::new(SUITE, 0, ROC_RATE).expect("GCM can carry the ROC"),
            streams: HashMap::new(),
            reporters: HashMap::new(),
        })
    }

    /// The body of the request that joins a call. The key to send under is not kept.
    pub fn leg(&self, media: &Media) -> Value {
        json!({
            "recorder": true,
            "rtp": self.address,
            "rtcp_mux": true,
            "floor": self.address,
            "source": self.address.ip(),
            "nat": "strict",
            "network": media.network,
            "stream": "per_talker",
            "roc_rate": ROC_RATE,
            "srtp": {
                "suite": SUITE.name(),
                "send_key": BASE64_STANDARD.encode(self.master.expose()),
                "receive_key": BASE64_STANDARD.encode(fresh_key().expose()),
            },
        })
    }

    /// Authenticates and decrypts in place.
    pub fn unprotect<'a>(&mut self, packet: &'a mut [u8]) -> Result<Received<'a>, Error> {
        if self.streams.len() + self.reporters.len() > MAX_STREAMS {
            self.streams.clear();
            self.reporters.clear();
        }
        // No payload type maps to these (RFC 3551 §6).
        if matches!(packet.get(1), Some(200..=207)) {
            let fields = SrtcpFields::parse(packet, SUITE, 0)?;
            let len = self.srtcp.open(packet, &fields)?;
            let window = self.reporters.entry(fields.ssrc).or_default();
            window.check(fields.index.get().into())?;
            window.commit(fields.index.get().into());
            return Ok(Received::Rtcp(&packet[..len]));
        }
        let fields = SrtpFields::parse(packet, self.framing)?;
        let ssrc = fields.header.ssrc;
        let mut stream = self.streams.get(&ssrc).copied().unwrap_or_default();
        let opened = stream.unprotect(&self.srtp, packet, &fields)?;
        self.streams.insert(ssrc, stream);
        Ok(Received::Rtp(ssrc, &packet[..opened.len]))
    }
}

fn fresh_key() -> MasterKey {
    let key = Zeroizing::new(rand::random::<[u8; 16]>());
    MasterKey::aes_128_gcm(&key, &rand::random())
}
