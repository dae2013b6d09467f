//! Keys, packets, frames and files for the tests.

use etherparse::PacketBuilder;
use mcx_floor::{Kind, Message};
use mcx_keys::{CsId, KeyId, Tgk};
use mcx_srtp::*;

pub const ENGINE: &str = "sip:engine-7@example.org";
pub const LADDER: &str = "sip:ladder-2@example.org";
pub const GMK: KeyId = KeyId(0x0abc_1234);
pub const PCK: KeyId = KeyId(0x1abc_1234);
pub const CSK: KeyId = KeyId(0x2abc_1234);
pub const RAW_IP: u32 = 101;

/// Each key is its id four times over, and the gateway's is all twos.
pub const KEY_FILE: &str = "\
key 0abc1234 0abc12340abc12340abc12340abc1234 55555555555555555555555555555555
key 1abc1234 1abc12341abc12341abc12341abc1234 55555555555555555555555555555555
key 2abc1234 2abc12342abc12342abc12342abc1234 55555555555555555555555555555555 user=sip:ladder-2@example.org
gateway AEAD_AES_128_GCM AgICAgICAgICAgICAgICAgICAgICAgICAgICAg==
user sip:engine-7@example.org
";

pub struct Sender {
    pub master: MasterKey,
    pub mki: Mki,
}

fn tgk(id: KeyId) -> Tgk {
    Tgk::new(id.to_bytes().repeat(4).try_into().unwrap())
}

impl Sender {
    fn derived(id: KeyId, cs_id: CsId, csb_id: KeyId, mki: Mki) -> Self {
        let keys = mcx_keys::master_keys(&tgk(id), cs_id, csb_id, &[0x55; 16].into());
        let master = MasterKey::aes_128_gcm(&keys.key, &keys.salt);
        Self { master, mki }
    }

    pub fn in_group(gmk: KeyId, user: &str) -> Self {
        let guk_id = mcx_keys::guk_id(&tgk(gmk), gmk, user);
        Self::derived(
            gmk,
            CsId::GROUP,
            guk_id,
            Mki::long(gmk.to_bytes(), guk_id.to_bytes()),
        )
    }

    pub fn under(id: KeyId, cs_id: CsId) -> Self {
        Self::derived(id, cs_id, id, Mki::short(id.to_bytes()))
    }

    pub fn gateway(suite: Suite) -> Self {
        let master = MasterKey::new(suite, &vec![2; suite.master_len()]).unwrap();
        Self {
            master,
            mki: Mki::short([0, 0, 0, 1]),
        }
    }

    pub fn srtp(&self, index: u64, mki_len: usize, roc_rate: u16) -> Vec<u8> {
        let framing = Framing::new(self.master.suite(), mki_len, roc_rate).unwrap();
        let (key, at) = (
            SrtpKey::new(&self.master),
            PacketIndex::from_u64(index).unwrap(),
        );
        sealed(&rtp(index), |buf, len| {
            key.seal(buf, len, at, self.mki, framing)
        })
    }

    pub fn srtcp(&self, rtcp: &[u8], index: u32) -> Vec<u8> {
        let (key, index) = (SrtcpKey::new(&self.master), SrtcpIndex::new(index).unwrap());
        sealed(rtcp, |buf, len| key.seal(buf, len, index, self.mki))
    }
}

pub fn sealed(
    plain: &[u8],
    seal: impl FnOnce(&mut [u8], usize) -> Result<usize, Error>,
) -> Vec<u8> {
    let mut buf = [plain, &[0; MAX_OVERHEAD]].concat();
    let len = seal(&mut buf, plain.len()).unwrap();
    buf[..len].into()
}

/// 20 ms at 16 kHz, from SSRC 7. Its length is odd, which checksums must mind.
pub fn rtp(index: u64) -> Vec<u8> {
    let (seq, timestamp) = (index as u16, (index as u32).wrapping_mul(320));
    [
        &[0x80, 96],
        &seq.to_be_bytes()[..],
        &timestamp.to_be_bytes(),
        &[0, 0, 0, 7],
        b"engine 7 on scene",
    ]
    .concat()
}

pub fn floor(kind: Kind, talker: &str) -> Vec<u8> {
    let message = Message {
        granted_party: Some(talker),
        ..Message::new(kind, 7)
    };
    let mut buf = [0; mcx_floor::MAX_MESSAGE_LEN];
    let len = message.encode(&mut buf).unwrap();
    buf[..len].into()
}

pub fn ip(version: u8, payload: &[u8]) -> Vec<u8> {
    let host = |last| std::net::Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, last).octets();
    let builder = match version {
        4 => PacketBuilder::ipv4([192, 0, 2, 7], [192, 0, 2, 1], 64),
        _ => PacketBuilder::ipv6(host(7), host(1), 64),
    };
    let port = if is_rtcp(payload) { 2 } else { 0 };
    let mut packet = Vec::new();
    builder
        .udp(41_000 + port, 42_000 + port)
        .write(&mut packet, payload)
        .unwrap();
    packet
}

/// Each link type, with the header that it puts before an IP packet.
pub fn links(version: u8) -> Vec<(u32, Vec<u8>)> {
    let (ether_type, family): (&[u8], _) = match version {
        4 => (&[8, 0], 2),
        _ => (&[0x86, 0xdd], 30),
    };
    vec![
        (0, vec![family, 0, 0, 0]),
        (108, vec![0, 0, 0, family]),
        (1, [&[2; 12], ether_type].concat()),
        (
            1,
            [&[2; 12][..], &[0x88, 0xa8, 0, 5, 0x81, 0, 0, 6], ether_type].concat(),
        ),
        (113, [&[0, 0, 0, 1, 0, 6][..], &[2; 8], ether_type].concat()),
        (
            276,
            [ether_type, &[0, 0, 0, 0, 0, 1, 0, 1, 0, 6], &[2; 8]].concat(),
        ),
        (RAW_IP, Vec::new()),
    ]
}

/// A little-endian pcap file of frames, each with its time in milliseconds.
pub fn timed_pcap(link: u32, frames: impl IntoIterator<Item = (u32, Vec<u8>)>) -> Vec<u8> {
    let mut file = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 262_144, link]
        .map(u32::to_le_bytes)
        .concat();
    for (millis, frame) in frames {
        let len = frame.len() as u32;
        file.extend(
            [
                1_800_000_000 + millis / 1000,
                millis % 1000 * 1000,
                len,
                len,
            ]
            .map(u32::to_le_bytes)
            .concat(),
        );
        file.extend(frame);
    }
    file
}

pub fn pcap(link: u32, frames: impl IntoIterator<Item = Vec<u8>>) -> Vec<u8> {
    timed_pcap(link, (0..).step_by(20).zip(frames))
}

/// A capture of these UDP payloads.
pub fn capture(payloads: impl IntoIterator<Item = Vec<u8>>) -> Vec<u8> {
    pcap(RAW_IP, payloads.into_iter().map(|payload| ip(4, &payload)))
}

/// Floor Taken, speech and Floor Idle, as a listener gets them: protected, and plain.
pub fn talk_burst() -> (Vec<Vec<u8>>, Vec<Vec<u8>>) {
    let (talker, server) = (Sender::in_group(GMK, ENGINE), Sender::under(CSK, CsId::CSK));
    let control = |kind, index| {
        (
            server.srtcp(&floor(kind, ENGINE), index),
            floor(kind, ENGINE),
        )
    };
    let speech = (1..4).map(|index| (talker.srtp(index, 8, 1), rtp(index)));
    [control(Kind::Taken, 0)]
        .into_iter()
        .chain(speech)
        .chain([control(Kind::Idle, 1)])
        .unzip()
}
