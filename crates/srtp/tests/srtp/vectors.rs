//! Streams that libsrtp protected: each packet must get libsrtp's verdict and bytes.

use std::collections::HashMap;

use mcx_srtp::*;
use mcx_vectors::bytes;
use serde_json::Value;

struct Endpoint {
    framing: Framing,
    allow_unencrypted: bool,
    keys: Vec<(Mki, SrtpKey, SrtcpKey)>,
    rtp: HashMap<Ssrc, RtpStream>,
    rtcp: HashMap<Ssrc, ReplayWindow>,
}

impl Endpoint {
    fn new(case: &Value) -> Self {
        let suite = case["suite"].as_str().unwrap().parse().unwrap();
        let key = |key: &Value| {
            let joined = [bytes(&key["master_key"]), bytes(&key["master_salt"])].concat();
            let master = MasterKey::new(suite, &joined).unwrap();
            (
                Mki::new(&bytes(&key["mki"])).unwrap(),
                SrtpKey::new(&master),
                SrtcpKey::new(&master),
            )
        };
        let keys: Vec<_> = case["keys"].as_array().unwrap().iter().map(key).collect();
        let rate = case["rcc_rate"].as_u64().unwrap() as u16;
        Self {
            framing: Framing::new(suite, keys[0].0.as_bytes().len(), rate).unwrap(),
            allow_unencrypted: case["srtcp_encrypted"] == false,
            keys,
            rtp: HashMap::new(),
            rtcp: HashMap::new(),
        }
    }

    fn receive(&mut self, packet: &Value, buf: &mut [u8]) -> Option<usize> {
        let find = |mki| self.keys.iter().find(|key| key.0 == mki);
        if packet["kind"] == "rtp" {
            let fields = SrtpFields::parse(buf, self.framing).ok()?;
            let stream = self.rtp.entry(fields.header.ssrc).or_default();
            if let Some(roc) = packet["signalled_roc"].as_u64() {
                *stream = RtpStream::at_roc(roc as u32);
            }
            return Some(
                stream
                    .unprotect(&find(fields.mki)?.1, buf, &fields)
                    .ok()?
                    .len,
            );
        }
        let fields = SrtcpFields::parse(buf, self.framing.suite(), self.framing.mki_len()).ok()?;
        let window = self.rtcp.entry(fields.ssrc).or_default();
        window.check(fields.index.get().into()).ok()?;
        let len = find(fields.mki)?.2.open(buf, &fields).ok()?;
        assert!(fields.encrypted || self.allow_unencrypted);
        window.commit(fields.index.get().into());
        Some(len)
    }

    fn send(&self, packet: &Value) -> Vec<u8> {
        let (mki, srtp, srtcp) = &self.keys[packet["key"].as_u64().unwrap() as usize];
        let mut buf = bytes(&packet["plain"]);
        let len = buf.len();
        buf.resize(len + MAX_OVERHEAD, 0);
        let sealed = if packet["kind"] == "rtp" {
            let seq = RtpHeader::parse(&buf).unwrap().seq;
            let index = PacketIndex::new(packet["roc"].as_u64().unwrap() as u32, seq);
            srtp.seal(&mut buf, len, index, *mki, self.framing)
        } else {
            let index = SrtcpIndex::new(packet["srtcp_index"].as_u64().unwrap() as u32).unwrap();
            let seal = if self.allow_unencrypted {
                SrtcpKey::seal_unencrypted
            } else {
                SrtcpKey::seal
            };
            seal(srtcp, &mut buf, len, index, *mki)
        };
        buf.truncate(sealed.unwrap());
        buf
    }
}

#[test]
fn streams_match_libsrtp() {
    let files = mcx_vectors::files("srtp");
    let (mut accepted, mut rejected) = (0, 0);
    for (name, file) in files.iter().filter(|(_, file)| file["type"] == "stream") {
        for case in file["cases"].as_array().unwrap() {
            let mut endpoint = Endpoint::new(case);
            for (n, packet) in case["packets"].as_array().unwrap().iter().enumerate() {
                let place = format!("{name} {} packet {n}", case["name"]);
                let protected = bytes(&packet["protected"]);
                let mut buf = protected.clone();
                let result = endpoint.receive(packet, &mut buf);
                if packet["expect"] == "accept" {
                    assert_eq!(
                        buf[..result.expect(&place)],
                        bytes(&packet["plain"]),
                        "{place}"
                    );
                    assert_eq!(endpoint.send(packet), protected, "{place}");
                    accepted += 1;
                } else {
                    assert_eq!((result, buf), (None, protected), "{place}");
                    rejected += 1;
                }
            }
        }
    }
    assert!(files.is_empty() || (accepted > 0 && rejected > 0));
}

#[test]
fn no_kind_of_vector_file_is_overlooked() {
    for (name, file) in mcx_vectors::files("srtp") {
        assert!(
            ["stream", "kdf", "session_key"].contains(&file["type"].as_str().unwrap()),
            "{name}"
        );
    }
}
