//! File formats, link types, damage and limits.

use mcx_capture::{Error, Keys};
use serde_json::json;

use crate::samples::*;
use crate::*;

#[test]
fn every_link_type_decrypts_to_the_frames_that_a_plain_sender_would_make() {
    let (protected, plain) = talk_burst();
    for version in [4, 6] {
        for (link, header) in links(version) {
            let frames = |payloads: &[Vec<u8>]| -> Vec<_> {
                payloads
                    .iter()
                    .map(|payload| [header.clone(), ip(version, payload)].concat())
                    .collect()
            };
            let output = decrypt(&pcap(link, frames(&protected)), KEY_FILE);
            assert_eq!(
                frames_of(&output),
                frames(&plain),
                "link type {link}, IPv{version}"
            );
        }
    }
}

#[test]
fn pcapng_gives_the_same_report_as_pcap() {
    let pcap = capture(talk_burst().0);
    let report = explain(&pcap, KEY_FILE);
    assert_has(
        &report,
        json!({"frames": 5, "start": "2027-01-15T08:00:00Z", "damage": null}),
    );
    assert_eq!(explain(&decrypt(&pcap, ""), KEY_FILE), report);
}

#[test]
fn a_file_cut_anywhere_gives_what_came_before() {
    let pcap = capture(talk_burst().0);
    for file in [decrypt(&pcap, ""), pcap] {
        let mut counts: Vec<_> = (0..=file.len())
            .filter_map(|len| mcx_capture::explain(&file[..len], Keys::default(), None).ok())
            .map(|report| {
                serde_json::to_value(report).unwrap()["frames"]
                    .as_u64()
                    .unwrap()
            })
            .collect();
        counts.dedup();
        assert_eq!(counts, [0, 1, 2, 3, 4, 5]);
        let text = report(&file[..file.len() - 1], KEY_FILE).to_string();
        assert!(text.contains("4 of 4 packets opened\nReading stopped after frame 4: the file ends inside a record"), "{text}");
    }
}

#[test]
fn other_files_are_refused_by_name() {
    let refusal = |file: &[u8]| mcx_capture::explain(file, Keys::default(), None).unwrap_err();
    assert!(matches!(refusal(b""), Error::NotACapture));
    assert!(matches!(refusal(b"INVITE sip:"), Error::NotACapture));
    assert!(matches!(refusal(b"\x1f\x8b\x08\0"), Error::Compressed));
    assert!(matches!(refusal(b"\xd4\xc3\xb2\xa1"), Error::Header(_)));
}

#[test]
fn an_endless_record_is_refused_at_the_limit() {
    use std::io::Read;
    let start = capture(talk_burst().0);
    let endless = start.chain(std::io::repeat(0xff));
    let text = mcx_capture::explain(endless, keys(KEY_FILE), None)
        .unwrap()
        .to_string();
    assert!(
        text.contains("after frame 5") && text.contains("limit of 1 MiB"),
        "{text}"
    );
}

#[test]
fn frames_of_other_kinds_are_counted_and_copied() {
    let mut fragment = ip(4, &rtp(1));
    fragment[6] = 0x20;
    let frames = [
        fragment,
        ip(4, b"INVITE sip:fire@example.org"),
        ip(4, &rtp(1)),
        vec![],
    ];
    let file = pcap(RAW_IP, frames.clone());
    assert_has(
        &explain(&file, KEY_FILE)["skipped"],
        json!({"fragments": 1, "not_rtp": 2, "lone_packets": 1}),
    );
    assert_eq!(frames_of(&decrypt(&file, KEY_FILE)), frames);
    assert_eq!(
        explain(&pcap(105, frames), "")["skipped"]["unknown_link_type"],
        4
    );
}

#[test]
fn a_short_snapshot_length_is_named() {
    let frames = talk_burst()
        .0
        .into_iter()
        .map(|payload| ip(4, &payload)[..50].to_vec());
    let report = explain(&pcap(RAW_IP, frames), KEY_FILE);
    assert_has(
        &report["streams"][1]["problems"][0],
        json!({"reason": "cut", "packets": 3}),
    );
}

#[test]
fn streams_past_the_limit_are_counted() {
    let frame = ip(4, &rtp(1));
    let frames =
        (0..100_003_u32).map(|ssrc| [&frame[..36], &ssrc.to_be_bytes(), &frame[40..]].concat());
    assert_eq!(
        explain(&pcap(RAW_IP, frames), "")["skipped"]["over_stream_limit"],
        3
    );
}

#[test]
fn floor_messages_past_the_limit_are_counted() {
    let requests = b"\x80\xcc\0\x02\0\0\0\x07MCPT".repeat(5000);
    let text = report(&capture(vec![requests; 21]), "").to_string();
    assert!(text.ends_with("and 5000 more, over the limit of 100000\n"));
}
