//! Captures as mirror ports and busy relays give them: compressed, tunnelled, and full of other
//! things.

use std::io::Write;

use etherparse::{IpNumber, PacketBuilder};
use mcx_floor::Kind;
use mcx_keys::CsId;
use serde_json::json;

use crate::samples::*;
use crate::*;

const RELAY: [u8; 4] = [192, 0, 2, 1];

fn udp(from_port: u16, to: [u8; 4], to_port: u16, payload: &[u8]) -> Vec<u8> {
    let mut packet = Vec::new();
    let builder = PacketBuilder::ipv4(RELAY, to, 64).udp(from_port, to_port);
    builder.write(&mut packet, payload).unwrap();
    packet
}

fn in_udp(port: u16, parts: &[&[u8]]) -> Vec<u8> {
    udp(50_000, [198, 51, 100, 1], port, &parts.concat())
}

fn in_ip(protocol: u8, parts: &[&[u8]]) -> Vec<u8> {
    let mut packet = Vec::new();
    let builder = PacketBuilder::ipv4(RELAY, [198, 51, 100, 1], 64);
    (builder.write(&mut packet, IpNumber(protocol), &parts.concat())).unwrap();
    packet
}

fn length(len: usize) -> [u8; 2] {
    (len as u16).to_be_bytes()
}

/// An IPv4 packet inside each kind of tunnel, by name.
pub fn tunnelled(ip: &[u8]) -> Vec<(&'static str, Vec<u8>)> {
    let ethernet = |parts: &[&[u8]]| [vec![2; 12], parts.concat()].concat();
    let frame = &ethernet(&[&[8, 0], ip])[..];
    let vxlan = |frame: &[u8]| in_udp(4789, &[&[8, 0, 0, 0, 0, 0, 7, 0], frame]);
    let gtp = in_udp(2152, &[&[0x30, 0xff], &length(ip.len()), &[0, 0, 0, 9], ip]);
    let container = [0, 0, 0, 9, 0, 0, 0, 0x85, 1, 0x10, 9, 0];
    let mut summed = [&[0xa0, 0, 8, 0, 0, 0, 0, 0, 0, 0, 0, 7], ip].concat();
    let sum = etherparse::checksum::Sum16BitWords::new().add_slice(&summed);
    summed[4..6].copy_from_slice(&sum.ones_complement().to_ne_bytes());
    let labels = [0, 1, 0, 64, 0, 2, 1, 64];
    let pppoe = [0x88, 0x64, 0x11, 0, 0, 1];
    let erspan_2 = [0x10, 0, 0x88, 0xbe, 0, 0, 0, 1, 0x10, 0, 0, 1, 0, 0, 0, 0];
    let erspan_3 = [0x10, 0, 0x22, 0xeb, 0, 0, 0, 1, 0x20, 0, 0, 1];
    let geneve = [1, 0, 0x65, 0x58, 0, 0, 7, 0, 1, 8, 1, 0];
    vec![
        ("GTP-U in VXLAN", vxlan(&ethernet(&[&[8, 0], &gtp]))),
        ("GTP-U", gtp),
        (
            "GTP-U of 5G",
            in_udp(
                2152,
                &[&[0x34, 0xff], &length(ip.len() + 8), &container, ip],
            ),
        ),
        ("VXLAN", vxlan(frame)),
        (
            "VXLAN of Linux",
            in_udp(8472, &[&[8, 0, 0, 0, 0, 0, 7, 0], frame]),
        ),
        (
            "VXLAN-GPE",
            in_udp(4790, &[&[0x0c, 0, 0, 1, 0, 0, 7, 0], ip]),
        ),
        ("Geneve", in_udp(6081, &[&geneve, frame])),
        (
            "TZSP",
            in_udp(37_008, &[&[1, 0, 0, 1, 40, 4, 0, 0, 0, 1, 0, 1], frame]),
        ),
        ("GRE", in_ip(47, &[&[0, 0, 8, 0], ip])),
        ("GRE with a checksum", in_ip(47, &[&summed])),
        (
            "GRE of Ethernet",
            in_ip(47, &[&[0x20, 0, 0x65, 0x58, 0, 0, 0, 7], frame]),
        ),
        ("GRE in UDP", in_udp(4754, &[&[0, 0, 8, 0], ip])),
        ("ERSPAN I", in_ip(47, &[&[0, 0, 0x88, 0xbe], frame])),
        ("ERSPAN II", in_ip(47, &[&erspan_2, frame])),
        ("ERSPAN III", in_ip(47, &[&erspan_3, &[0; 8], frame])),
        ("IP in IP", in_ip(4, &[ip])),
        ("EtherIP", in_ip(97, &[&[0x30, 0], frame])),
        ("MPLS", vxlan(&ethernet(&[&[0x88, 0x47], &labels, ip]))),
        ("MPLS in UDP", in_udp(6635, &[&labels, ip])),
        (
            "PPPoE",
            vxlan(&ethernet(&[&pppoe, &length(ip.len() + 2), &[0, 0x21], ip])),
        ),
        ("MB2-U", in_udp(7000, &[ip])),
    ]
}

#[test]
fn every_tunnel_is_read_and_is_whole_again_after_decryption() {
    let (protected, plain) = talk_burst();
    let expected = explain(&capture(protected.clone()), KEY_FILE);
    for (at, (name, _)) in tunnelled(&[]).into_iter().enumerate() {
        let frames = |payloads: &[Vec<u8>]| -> Vec<_> {
            let wrap = |payload: &Vec<u8>| tunnelled(&ip(4, payload)).remove(at).1;
            payloads.iter().map(wrap).collect()
        };
        let file = pcap(RAW_IP, frames(&protected));
        assert_eq!(explain(&file, KEY_FILE), expected, "{name}");
        assert_eq!(
            frames_of(&decrypt(&file, KEY_FILE)),
            frames(&plain),
            "{name}"
        );
    }
}

#[test]
fn a_tunnel_that_is_cut_or_damaged_anywhere_is_passed_over() {
    let mut frames = Vec::new();
    for (_, frame) in tunnelled(&ip(4, &talk_burst().0[1])) {
        for at in 0..frame.len().min(120) {
            frames.push(frame[..at].to_vec());
            for value in [0, 0xff] {
                let mut damaged = frame.clone();
                damaged[at] = value;
                frames.push(damaged);
            }
        }
    }
    let written = decrypt(&pcap(RAW_IP, frames.clone()), KEY_FILE);
    assert_eq!(frames_of(&written).len(), frames.len());
}

#[test]
fn media_on_the_port_of_a_tunnel_is_still_media() {
    for port in [2152, 4754, 4789, 4790, 6081, 6635, 8472, 37_008] {
        let frames = talk_burst()
            .0
            .into_iter()
            .map(|payload| in_udp(port, &[&payload]));
        let text = report(&pcap(RAW_IP, frames), KEY_FILE).to_string();
        assert!(text.contains("5 of 5 packets opened"), "{port}: {text}");
    }
}

#[test]
fn a_compressed_capture_is_read_also_in_several_pieces() {
    type Packer = fn(&[u8]) -> Vec<u8>;
    let packers: [Packer; 3] = [
        |bytes| {
            let mut packer = flate2::write::GzEncoder::new(Vec::new(), Default::default());
            packer.write_all(bytes).unwrap();
            packer.finish().unwrap()
        },
        |bytes| {
            ruzstd::encoding::compress_to_vec(bytes, ruzstd::encoding::CompressionLevel::Fastest)
        },
        |bytes| {
            let mut packer = lz4_flex::frame::FrameEncoder::new(Vec::new());
            packer.write_all(bytes).unwrap();
            packer.finish().unwrap()
        },
    ];
    let file = capture(talk_burst().0);
    let (start, end) = file.split_at(file.len() - 10);
    for pack in packers {
        for packed in [pack(&file), [pack(start), pack(end)].concat()] {
            assert_eq!(explain(&packed, KEY_FILE), explain(&file, KEY_FILE));
        }
        let cut = explain(&[&pack(start)[..], &pack(end)[..8]].concat(), KEY_FILE);
        assert!(cut["frames"] == 4 && cut["damage"].is_string(), "{cut}");
    }
}

#[test]
fn dns_and_ipsec_beside_the_call_are_not_called_media() {
    let query = |id: u16| {
        let rest = b"\x01\0\0\x01\0\0\0\0\0\0\x03kms\x07example\x03org\0\0\x01\0\x01";
        [&id.to_be_bytes()[..], rest].concat()
    };
    let mut frames: Vec<_> = talk_burst().0.iter().map(|packet| ip(4, packet)).collect();
    // Ids that begin as RTP does, and as RTCP does.
    for id in [0x8012, 0x8012, 0x8060, 0x80c8, 0x81c9] {
        frames.extend([53, 5353, 5355, 8600].map(|port| in_udp(port, &[&query(id)])));
    }
    frames.extend((1..4).map(|count| in_udp(4500, &[&[0x80, 1, 2, 3, 0, 0, 0, count], &[7; 40]])));
    let found = explain(&pcap(RAW_IP, frames), KEY_FILE);
    let alone = explain(&capture(talk_burst().0), KEY_FILE);
    assert_eq!(found["streams"], alone["streams"]);
    assert_has(&found["skipped"], json!({"not_rtp": 23, "lone_packets": 0}));
}

#[test]
fn the_copies_for_five_thousand_listeners_are_summed_up() {
    const LISTENERS: u16 = 5000;
    let host = |listener: u16| [10, 0, (listener >> 8) as u8, listener as u8];
    let taken = Sender::under(CSK, CsId::CSK).srtcp(&floor(Kind::Taken, ENGINE), 0);
    let mut frames: Vec<_> = (0..LISTENERS)
        .map(|listener| (0, udp(42_002, host(listener), 41_002, &taken)))
        .collect();
    // The packets do not carry their ROC, which takes 200 trials to find.
    for number in 1..4 {
        let packet = Sender::in_group(GMK, ENGINE).srtp((200 << 16) + u64::from(number), 8, 0);
        let reached = (0..LISTENERS).filter(|&listener| (listener, number) != (7, 2));
        frames.extend(reached.map(|to| (20 * number, udp(42_000, host(to), 41_000, &packet))));
    }
    let report = report(&timed_pcap(RAW_IP, frames), KEY_FILE);
    let text = report.to_string();
    for words in [
        "19999 of 19999 packets opened",
        "RTP 192.0.2.1:42000 -> 5000 receivers",
        "14999 opened with GMK 0abc1234, sent by sip:engine-7@example.org",
        "to 10.0.0.7:41000: 1 lost or not opened",
        "192.0.2.1:42002 -> 5000 receivers  Floor Taken",
    ] {
        assert!(text.contains(words), "{words} in {text:.2000}");
    }
    assert!(text.lines().count() < 20, "{text:.2000}");
}
