//! Framings found by trial, reception figures and reasons.

use mcx_floor::Kind;
use mcx_keys::{CsId, KeyId};
use mcx_srtp::{SrtcpIndex, SrtcpKey, Suite};
use serde_json::{Value, json};

use crate::samples::*;
use crate::*;

fn only_stream(payloads: impl IntoIterator<Item = Vec<u8>>, key_file: &str) -> Value {
    let mut report = explain(&capture(payloads), key_file);
    assert_eq!(report["streams"].as_array().unwrap().len(), 1, "{report:#}");
    report["streams"][0].take()
}

/// Twenty indexes across a wrap of the sequence number.
fn across_wrap(roc: u64) -> std::ops::Range<u64> {
    let wrap = (roc + 1) << 16;
    wrap - 10..wrap + 10
}

#[test]
fn every_group_framing_is_found() {
    let talker = Sender::in_group(GMK, ENGINE);
    for mki_length in [4, 8] {
        for (roc_rate, roc) in [(1, 0), (1, 0xffff_fff0), (0, 0), (0, 255), (4, 3)] {
            let packets = across_wrap(roc).map(|index| talker.srtp(index, mki_length, roc_rate));
            assert_has(
                &only_stream(packets, KEY_FILE)["keys"][0],
                json!({"type": "gmk", "key_id": "0abc1234", "user": ENGINE, "packets": 20,
                       "mki_length": mki_length, "roc_rate": roc_rate, "first_roc": roc}),
            );
        }
    }
}

#[test]
fn a_gateways_key_opens_under_each_suite() {
    use base64::Engine;
    for (suite, mki_length) in Suite::ALL
        .into_iter()
        .flat_map(|suite| [(suite, 0), (suite, 4)])
    {
        let gateway = Sender::gateway(suite);
        let key = base64::prelude::BASE64_STANDARD.encode(gateway.master.expose());
        let key_file = format!(
            "gateway AES_CM_128_HMAC_SHA1_32 {}\na=crypto:1 {suite} inline:{key}|2^31",
            "A".repeat(40)
        );
        let packets = across_wrap(2).map(|index| gateway.srtp(index, mki_length, 0));
        assert_has(
            &only_stream(packets, &key_file)["keys"][0],
            json!({"gateway": 2, "suite": suite, "mki_length": mki_length, "first_roc": 2, "packets": 20}),
        );
    }
}

#[test]
fn an_unusual_crypto_session_is_found_or_can_be_given() {
    let opened = |cs_id, key_file: &str| {
        let sender = Sender::under(PCK, CsId(cs_id));
        only_stream([sender.srtp(1, 4, 0)], key_file)["keys"][0]["cs_id"].clone()
    };
    assert_eq!(opened(2, KEY_FILE), 2);
    assert_eq!(opened(99, KEY_FILE), Value::Null);
    assert_eq!(opened(99, &KEY_FILE.replace("55\n", "55 cs_id=99\n")), 99);
}

#[test]
fn a_rekey_in_mid_stream_loses_nothing() {
    let key_file = format!(
        "{KEY_FILE}key 0def5678 {} {}",
        "0def5678".repeat(4),
        "55".repeat(16)
    );
    let keys = [GMK, KeyId(0x0def_5678)].map(|gmk| Sender::in_group(gmk, ENGINE));
    let packets =
        across_wrap(9).map(|index| keys[usize::from(index as u16 / 5 == 1)].srtp(index, 8, 0));
    let stream = only_stream(packets, &key_file);
    assert_has(
        &stream["keys"][0],
        json!({"key_id": "0abc1234", "packets": 15}),
    );
    assert_has(
        &stream["keys"][1],
        json!({"key_id": "0def5678", "packets": 5, "first_roc": 10}),
    );
}

#[test]
fn floor_taken_names_the_talker_for_a_short_mki() {
    let taken =
        Sender::under(CSK, CsId::CSK).srtcp(&floor(Kind::Taken, "sip:medic-4@example.org"), 0);
    let speech = Sender::in_group(GMK, "sip:medic-4@example.org").srtp(1, 4, 1);
    let report = explain(&capture([speech.clone(), taken, speech]), KEY_FILE);
    assert_has(
        &report["streams"][0]["problems"][0],
        json!({"reason": "unknown_talker", "packets": 1}),
    );
    assert_eq!(
        report["streams"][0]["keys"][0]["user"],
        "sip:medic-4@example.org"
    );
    assert_has(
        &report["streams"][1]["keys"][0],
        json!({"type": "csk", "user": LADDER}),
    );
}

#[test]
fn each_failure_has_its_reason() {
    let reason = |sender: &Sender, mki_length, roc_rate, key_file: &str| {
        let stream = only_stream(
            (1..9).map(|index| sender.srtp(index, mki_length, roc_rate)),
            key_file,
        );
        assert_has(&stream, json!({"packets": 8, "opened": 0}));
        let problem = &stream["problems"][0];
        json!([problem["reason"], problem["key_id"]])
    };
    let (engine, ladder) = (Sender::in_group(GMK, ENGINE), Sender::in_group(GMK, LADDER));
    let (other_rand, no_users) = (
        KEY_FILE.replace("55", "56"),
        KEY_FILE.lines().next().unwrap(),
    );
    for roc_rate in [0, 1] {
        assert_eq!(
            reason(&engine, 8, roc_rate, ""),
            json!(["missing_key", GMK])
        );
        assert_eq!(
            reason(&engine, 4, roc_rate, ""),
            json!(["missing_key", GMK])
        );
        assert_eq!(
            reason(&engine, 8, roc_rate, &other_rand),
            json!(["wrong_key", GMK])
        );
        assert_eq!(
            reason(&ladder, 4, roc_rate, no_users),
            json!(["unknown_talker", GMK])
        );
        assert_eq!(
            reason(&Sender::gateway(Suite::Aes256Gcm), 0, roc_rate, KEY_FILE),
            json!(["no_key_fits", null])
        );
    }
    assert_eq!(
        only_stream((1..9).map(rtp), KEY_FILE)["problems"][0]["reason"],
        "no_key_fits"
    );
}

#[test]
fn a_forged_packet_is_reported_and_spoils_no_figure() {
    let talker = Sender::in_group(GMK, ENGINE);
    let mut packets: Vec<_> = [1, 20_000, 2].map(|index| talker.srtp(index, 8, 0)).into();
    packets[1][15] ^= 1;
    let stream = only_stream(packets, KEY_FILE);
    assert_has(
        &stream["problems"][0],
        json!({"reason": "damaged", "packets": 1}),
    );
    assert_eq!(
        (&stream["opened"], &stream["quality"]["lost"]),
        (&json!(2), &json!(0))
    );
}

#[test]
fn loss_duplicates_and_order_are_counted_across_a_wrap() {
    let indexes = [65_534, 65_533, 65_536, 65_536, 65_535, 65_540];
    assert_has(
        &only_stream(indexes.map(rtp), "")["quality"],
        json!({"lost": 3, "duplicates": 1, "out_of_order": 2}),
    );
}

#[test]
fn jitter_follows_rfc_3550_and_ignores_pauses() {
    let arrivals = [0, 20, 56, 76, 5000, 5020];
    let file = timed_pcap(
        RAW_IP,
        arrivals
            .into_iter()
            .zip((1..).map(|index| ip(4, &rtp(index)))),
    );
    assert_has(
        &explain(&file, "")["streams"][0]["quality"],
        json!({"peak_jitter_ms": 1.0, "clock_rate": 16_000}),
    );
}

#[test]
fn the_timeline_says_what_was_unprotected_and_escapes_text() {
    let server = Sender::under(CSK, CsId::CSK);
    let (key, index) = (SrtcpKey::new(&server.master), SrtcpIndex::new(1).unwrap());
    let readable = sealed(&floor(Kind::Granted, ENGINE), |buf, len| {
        key.seal_unencrypted(buf, len, index, server.mki)
    });
    let malformed = server.srtcp(b"\x81\xcc\0\x03\0\0\0\x07MCPT\x04\x09ab", 2);
    let text = report(
        &capture([readable, floor(Kind::Taken, "\x1b[2J\n"), malformed]),
        KEY_FILE,
    )
    .to_string();
    for expected in [
        "1 authenticated but not encrypted\n  1 unprotected\n",
        "0.000 s  192.0.2.7:41002 -> 192.0.2.1:42002  Floor Granted, sip:engine-7@example.org\n",
        "Floor Taken, \\u{1b}[2J\\n (unprotected)\n",
        "Malformed, field 4 is cut short",
    ] {
        assert!(text.contains(expected), "{expected:?} in {text}");
    }
}

#[test]
fn the_manual_shows_a_true_report() {
    let text = report(&capture(talk_burst().0), KEY_FILE).to_string();
    assert!(
        include_str!("../../../../docs/capture.md").contains(&text),
        "{text}"
    );
}
