//! Off the network, SRTP and SRTCP share a master key from the GMK or PCK (TS 33.179 7.6).

use std::process::Command;

use mcx_floor::Kind;
use mcx_keys::CsId;
use mcx_srtp::{Mki, is_rtcp};
use serde_json::json;

use crate::samples::*;
use crate::*;

const INDEXES: std::ops::Range<u64> = 65_533..65_539;

/// `protect` gets Floor Granted, speech across a wrap, and Floor Release. It adds no ROC.
fn check(protect: impl Fn(&Sender, &[Vec<u8>]) -> Vec<Vec<u8>>) {
    let short = Sender {
        mki: Mki::short(GMK.to_bytes()),
        ..Sender::in_group(GMK, ENGINE)
    };
    let senders = [
        (
            Sender::in_group(GMK, LADDER),
            json!({"key_id": GMK, "user": LADDER, "mki_length": 8}),
        ),
        (
            short,
            json!({"key_id": GMK, "user": ENGINE, "mki_length": 4}),
        ),
        (
            Sender::under(PCK, CsId::PRIVATE_INITIATOR),
            json!({"key_id": PCK, "cs_id": 0}),
        ),
        (
            Sender::under(PCK, CsId::PRIVATE_RECEIVER),
            json!({"key_id": PCK, "cs_id": 1}),
        ),
    ];
    let mut plain = vec![floor(Kind::Granted, ENGINE)];
    plain.extend(INDEXES.map(rtp).chain([floor(Kind::Release, ENGINE)]));
    for (sender, expected) in senders {
        for rcc in [false, true] {
            let mut packets = protect(&sender, &plain);
            for (packet, index) in packets[1..].iter_mut().zip(INDEXES).filter(|_| rcc) {
                packet.extend(((index >> 16) as u32).to_be_bytes());
            }
            let file = capture(packets);
            let report = explain(&file, KEY_FILE);
            for stream in 0..2 {
                assert_has(&report["streams"][stream]["keys"][0], expected.clone());
            }
            assert_eq!(report["streams"][1]["keys"][0]["roc_rate"], u8::from(rcc));
            assert_has(
                &report["floor"][1],
                json!({"message": "Floor Release", "authenticated": true}),
            );
            let frames: Vec<_> = plain.iter().map(|packet| ip(4, packet)).collect();
            assert_eq!(frames_of(&decrypt(&file, KEY_FILE)), frames);
        }
    }
}

#[test]
fn our_own_packets_open() {
    check(|sender, packets| {
        let protect = |(at, packet): (u32, &Vec<u8>)| match is_rtcp(packet) {
            true => sender.srtcp(packet, at),
            false => sender.srtp(
                INDEXES.start + u64::from(at) - 1,
                sender.mki.as_bytes().len(),
                0,
            ),
        };
        (0..).zip(packets).map(protect).collect()
    });
}

#[test]
#[ignore = "needs gcc and libsrtp2-dev; run by scripts/outside-checks"]
fn libsrtps_packets_open() {
    let folder = tempfile::tempdir().unwrap();
    let program = folder.path().join("protect");
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/capture/protect.c");
    let built = Command::new("cc")
        .args([source, "-lsrtp2", "-o"])
        .arg(&program)
        .status();
    assert!(built.expect("a C compiler").success());
    check(|sender, packets| {
        let output = Command::new(&program)
            .args([sender.master.expose(), sender.mki.as_bytes()].map(hex::encode))
            .args(packets.iter().map(hex::encode))
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
        let lines = String::from_utf8(output.stdout).unwrap();
        lines
            .lines()
            .map(|line| hex::decode(line).unwrap())
            .collect()
    });
}
