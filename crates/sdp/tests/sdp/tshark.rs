//! Wireshark reads our answers as we mean them.

use std::io::Write;
use std::process::{Command, Stdio};

use mcx_sdp::Description;

use crate::samples::*;

/// A classic capture file of one packet of link type 147, the first for private use.
fn capture(packet: &[u8]) -> Vec<u8> {
    let length = packet.len() as u32;
    let words = [
        0xa1b2_c3d4,
        0x0004_0002,
        0,
        0,
        65_535,
        147,
        0,
        0,
        length,
        length,
    ];
    [words.map(u32::to_le_bytes).as_flattened(), packet].concat()
}

fn dissect(sdp: &str, fields: &str) -> String {
    let mut tshark = Command::new("tshark")
        .args(["-n", "-r", "-", "-T", "fields", "-o"])
        .arg(r#"uat:user_dlts:"User 0 (DLT=147)","sdp","0","","0","""#)
        .args(fields.split(' ').flat_map(|field| ["-e", field]))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .expect("tshark is installed");
    tshark
        .stdin
        .take()
        .unwrap()
        .write_all(&capture(sdp.as_bytes()))
        .unwrap();
    String::from_utf8(tshark.wait_with_output().unwrap().stdout).unwrap()
}

#[test]
#[ignore = "needs tshark; run by scripts/outside-checks"]
fn tshark_reads_an_answer() {
    let offer = format!(
        "{GATEWAY}m=video 7000 RTP/AVP 31\nm=application 6002 udp MCPTT\nc=IN IP4 192.0.2.9"
    );
    let (answer, _) = Description::parse(&offer)
        .unwrap()
        .answer(&keyed_answer())
        .unwrap();
    let fields = "_ws.expert.message sdp.connection_info.address sdp.media.port sdp.media.proto sdp.mime.type \
        sdp.crypto.tag sdp.crypto.crypto_suite";
    assert_eq!(
        dissect(&answer, fields),
        "\t192.0.2.1\t20000,0,20002\tRTP/SAVP,RTP/AVP,udp\tPCMU\t2\tAEAD_AES_128_GCM\n"
    );
}
