//! tshark reads what we send. It is given a capture on its standard input and uses no network.

use std::collections::{BTreeSet, HashSet};
use std::io::Write;
use std::process::{Command, Stdio};

use mcx_floor::{Kind, Message};

use crate::call::{decode, encode};
use crate::{bearer, simulation, wireshark};

const USER_LINK_TYPE: u32 = 147;
const USER_LINK_IS_RTCP: &str = r#"uat:user_dlts:"User 0 (DLT=147)","rtcp","0","","0","""#;

#[test]
#[ignore = "needs tshark; run by scripts/outside-checks"]
fn tshark_decodes_what_the_server_sends() {
    let sent: BTreeSet<_> = (0..12)
        .flat_map(|seed| simulation::run(seed).sent)
        .map(|(_, bytes)| bytes)
        .collect();
    let sent = Vec::from_iter(sent);
    let kinds: HashSet<_> = sent.iter().map(|bytes| decode(bytes).kind).collect();
    use Kind::*;
    assert_eq!(
        kinds,
        [
            Granted,
            Taken,
            Deny,
            Idle,
            Revoke,
            QueuePositionInfo,
            Ack,
            ReleaseMultiTalker
        ]
        .into()
    );
    assert!(sent.iter().any(|bytes| {
        decode(bytes)
            .granted_ssrcs
            .is_some_and(|list| list.iter().count() > 1)
    }));
    println!("{} different messages", sent.len());
    assert_decoded(&sent);
}

#[test]
#[ignore = "needs tshark; run by scripts/outside-checks"]
fn tshark_decodes_the_other_messages_and_fields() {
    let user = Some("sip:engine-7@example.org");
    let messages = [
        Message {
            priority: Some(200),
            user_id: user,
            ..Message::new(Kind::Request, 7)
        },
        Message {
            ack_required: true,
            ..Message::new(Kind::Release, 7)
        },
        Message::new(Kind::QueuePositionRequest, 7),
        Message {
            queue_size: Some(3),
            queued_user_id: user,
            ..Message::new(Kind::Granted, 7)
        },
        Message {
            reject_cause: Some(1),
            reject_phrase: Some("busy"),
            ..Message::new(Kind::Deny, 7)
        },
    ];
    assert_decoded(&messages.each_ref().map(encode));
}

/// tshark 4.0 knows the message only by its earlier name, and does not decode the group.
#[test]
#[ignore = "needs tshark; run by scripts/outside-checks"]
fn tshark_decodes_the_subchannel_and_tmgi() {
    for (address, field) in [("239.1.2.3", "ipv4"), ("ff3e::1", "ipv6")] {
        let mut map = bearer::write(&bearer::map(address, 2, Some([0x00, 0xf1, 0x10])));
        map[8..12].copy_from_slice(b"MCCP");
        let pdml = dissect(&[map]);
        let expected = [
            ("tmgi", "0a:0b:0c:00:f1:10"),
            ("audio_m_line_no", "1"),
            ("floor_m_line_no", "2"),
            ("floor_port_no", "5000"),
            ("media_port_no", "5002"),
            (field, address),
        ];
        for (name, value) in expected {
            let name = format!("rtcp.app_data.mccp.{name}");
            assert!(
                fields(&pdml).any(|field| field == (&name, value)),
                "{name} in {pdml}"
            );
        }
    }
}

fn assert_decoded(datagrams: &[Vec<u8>]) {
    let pdml = dissect(datagrams);
    let packets: Vec<_> = pdml.split("<packet>").skip(1).collect();
    assert_eq!(packets.len(), datagrams.len());
    for (packet, datagram) in packets.into_iter().zip(datagrams) {
        assert!(
            !packet.contains("_ws.malformed") && !packet.contains("_ws.expert"),
            "{packet}"
        );
        assert_eq!(
            wireshark::dissected(fields(packet)),
            wireshark::expected(&decode(datagram))
        );
    }
}

/// The name and value of each field; PDML has one to a line.
fn fields(pdml: &str) -> impl Iterator<Item = (&str, &str)> {
    pdml.lines().filter_map(|line| {
        let attribute = |start| line.split_once(start)?.1.split('"').next();
        // Later versions print a flag as a word.
        let value = attribute(" show=\"").map(|value| if value == "True" { "1" } else { value });
        attribute("<field name=\"").zip(value)
    })
}

fn dissect(datagrams: &[Vec<u8>]) -> String {
    let header = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 0xffff, USER_LINK_TYPE];
    let mut capture = header.map(u32::to_le_bytes).concat();
    for datagram in datagrams {
        let len = datagram.len() as u32;
        capture.extend([0, 0, len, len].map(u32::to_le_bytes).concat());
        capture.extend(datagram);
    }
    let mut tshark = Command::new("tshark")
        .args(["-n", "-r", "-", "-o", USER_LINK_IS_RTCP, "-T", "pdml"])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .expect("tshark is installed");
    let mut input = tshark.stdin.take().unwrap();
    let writer = std::thread::spawn(move || input.write_all(&capture));
    let output = tshark.wait_with_output().unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    writer.join().unwrap().unwrap();
    String::from_utf8(output.stdout).unwrap()
}
