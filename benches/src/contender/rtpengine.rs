//! rtpengine in user space, driven by its ng protocol.
//!
//! It authenticates and decrypts AEAD_AES_128_GCM, and sends plain RTP. That is never more
//! cryptography than mcx does, and less wherever mcx re-encrypts. The first listener of a call
//! answers the talker's offer, and the others subscribe to the talker.

use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use mcx_loadgen::interrupt;
use mcx_loadgen::lab::Process;
use mcx_loadgen::scenario::Calls;
use mcx_loadgen::traffic::{Call, MediaKey, Member};
use mcx_srtp::{MasterKey, Suite};
use serde_json::{Value, json};

use super::{Peer, wait_until};
use crate::stage::Stage;

const NG_PORT: u16 = 2223;
const SUITE: Suite = Suite::Aes128Gcm;

pub fn start(stage: &Stage, calls: Calls) -> Result<Peer> {
    let cable = &stage.network.cable;
    let mut generator = stage.generator()?;
    let seats = generator.seats(calls.listeners + 1)?;

    let control = SocketAddr::from((cable.relay_ip, NG_PORT));
    let mut command = stage.command("rtpengine");
    command
        .args([
            "--config-file=none",
            "--foreground",
            "--log-stderr",
            "--log-level=2",
        ])
        .args([
            "--table=-1",
            "--num-threads=1",
            "--port-min=10000",
            "--port-max=60000",
        ])
        // Listeners are silent, and a held case runs for long.
        .args(["--timeout=86400", "--silent-timeout=86400"])
        .arg(format!("--interface={}", cable.relay_ip))
        .arg(format!("--listen-ng={control}"));
    let folder = tempfile::tempdir()?;
    let mut process = Process::start(command, &folder.path().join("log"))?;

    let mut ng = Ng {
        socket: UdpSocket::bind((cable.client_ip, 0))?,
        control,
        cookie: 0,
    };
    ng.socket
        .set_read_timeout(Some(Duration::from_millis(50)))?;
    wait_until(&mut process, |_| {
        ng.ask(json!({ "command": "ping" })).is_ok()
    })?;
    ng.socket.set_read_timeout(Some(Duration::from_secs(30)))?;
    for call in 0..calls.count {
        generator.add(ng.set_up(&format!("call-{call}"), &seats)?);
    }
    Ok(Peer {
        process,
        generator: generator.into(),
        _folder: folder,
    })
}

struct Ng {
    socket: UdpSocket,
    control: SocketAddr,
    cookie: u64,
}

impl Ng {
    fn set_up(&mut self, call: &str, seats: &[SocketAddr]) -> Result<Call> {
        let key = MasterKey::new(SUITE, &rand::random::<[u8; 28]>())?;
        let crypto = format!(
            "a=crypto:1 {SUITE} inline:{}",
            BASE64_STANDARD.encode(key.expose())
        );
        let message = |command: &str, seat: usize| {
            json!({
                "command": command, "call-id": call, "from-tag": "talker",
                "to-tag": format!("listener-{seat}"), "ICE": "remove", "DTLS": "off",
            })
        };
        let with = |mut message: Value, field: &str, value: &str| {
            message[field] = value.into();
            message
        };
        let in_clear = |message| with(message, "transport-protocol", "RTP/AVP");

        let offer = with(
            message("offer", 1),
            "sdp",
            &sdp(seats[0], "RTP/SAVP", &crypto),
        );
        let first_listener = media_port(&self.ask(in_clear(offer))?)?;
        let answer = with(
            message("answer", 1),
            "sdp",
            &sdp(seats[1], "RTP/AVP", "a=sendrecv"),
        );
        let talker = media_port(&self.ask(answer)?)?;
        let mut ports = vec![talker, first_listener];
        for (seat, &address) in seats.iter().enumerate().skip(2) {
            interrupt::check()?;
            ports.push(media_port(
                &self.ask(in_clear(message("subscribe request", seat)))?,
            )?);
            let sdp = sdp(address, "RTP/AVP", "a=recvonly");
            self.ask(with(message("subscribe answer", seat), "sdp", &sdp))?;
        }

        let member = |(seat, relay_port)| Member {
            group: usize::from(seat > 0),
            relay_port,
        };
        Ok(Call::new(
            (self.control.ip(), talker).into(),
            ports.into_iter().enumerate().map(member).collect(),
            vec![MediaKey::gateway(&key), MediaKey::CLEAR],
        ))
    }

    fn ask(&mut self, message: Value) -> Result<Value> {
        self.cookie += 1;
        let (cookie, command) = (format!("{} ", self.cookie), &message["command"]);
        self.socket
            .send_to(format!("{cookie}{message}").as_bytes(), self.control)?;
        let mut buffer = [0; 16_384];
        loop {
            let len = (self.socket.recv(&mut buffer))
                .with_context(|| format!("rtpengine did not answer {command}"))?;
            if let Some(reply) = buffer[..len].strip_prefix(cookie.as_bytes()) {
                let reply: Value = serde_json::from_slice(reply)?;
                let reason = &reply["error-reason"];
                ensure!(
                    reply["result"] != "error",
                    "rtpengine refused {command}: {reason}"
                );
                return Ok(reply);
            }
        }
    }
}

fn sdp(address: SocketAddr, profile: &str, attribute: &str) -> String {
    let (ip, port) = (address.ip(), address.port());
    format!(
        "v=0\r\no=- 1 1 IN IP4 {ip}\r\ns=-\r\nc=IN IP4 {ip}\r\nt=0 0\r\n\
         m=audio {port} {profile} 96\r\na=rtpmap:96 AMR-WB/16000\r\n{attribute}\r\n"
    )
}

fn media_port(reply: &Value) -> Result<u16> {
    let port = || {
        reply["sdp"]
            .as_str()?
            .split_once("m=audio ")?
            .1
            .split(' ')
            .next()?
            .parse()
            .ok()
    };
    port().with_context(|| format!("rtpengine's reply names no port: {reply}"))
}
