//! Requests as people and their tools write them, and the schema of events.

use std::collections::BTreeSet;

use reqwest::Method;
use serde_json::json;

use crate::commands::keyctl_at;
use crate::support::domain::*;
use crate::support::*;

const OFFER: &str = "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n\
    m=audio 5004 RTP/SAVP 96\r\na=rtpmap:96 AMR-WB/16000\r\nm=application 5006 udp MCPTT\r\n";

/// Both byte orders, each with and without its mark.
fn in_utf16(text: &str) -> Vec<Vec<u8>> {
    let mut forms = Vec::new();
    for text in [text.to_owned(), format!("\u{feff}{text}")] {
        for order in [u16::to_le_bytes, u16::to_be_bytes] {
            forms.push(text.encode_utf16().flat_map(order).collect());
        }
    }
    forms
}

fn spellings(hex: &str) -> [String; 5] {
    let pairs: Vec<_> = (0..hex.len())
        .step_by(2)
        .map(|at| &hex[at..at + 2])
        .collect();
    [
        pairs.join(":").to_uppercase(),
        pairs.join(" "),
        pairs.join("\r\n"),
        format!("0x{hex}"),
        format!("0x{}", pairs.join(", 0x")),
    ]
}

#[test]
fn hex_is_read_in_every_usual_spelling() {
    let mut rig = Rig::with_identity("", "");
    rig.put_key("20000001", json!({"user": ENGINE})).is(201);
    // Only the same key under the same id gives 200.
    for (key, rand) in spellings(&secret("20000001"))
        .iter()
        .zip(spellings(&"09".repeat(16)))
    {
        let body = json!({"key": key, "rand": rand, "user": ENGINE});
        rig.put("/v1/keys/0x20000001", &body).is(200);
        rig.put("/v1/keys/20:00:00:01", &body).is(200);
    }
    rig.fire_call();
    for id in spellings("20000001") {
        let leg = with(member(ENGINE, 5004), json!({"floor_key": id}));
        assert_eq!(
            rig.put("/v1/calls/c/legs/a", leg).is(200)["floor_key"],
            "20000001"
        );
    }
    let csk = message("20000002", 1, 0).by(LADDER);
    rig.post("/v1/mikey", &csk).is(201);
    for text in spellings(&hex::encode(csk)) {
        rig.post("/v1/mikey", text).is(200);
    }

    let key_file = std::env::var(ETCD_URL).map_or("state/store.key", |_| "store.key");
    let store_key = std::fs::read_to_string(rig.path(key_file)).unwrap();
    rig.write(key_file, &spellings(store_key.trim())[0]);
    rig.restart();
    assert_eq!(rig.key_state("20000002"), "active");
}

#[test]
fn a_key_may_expire_on_the_last_day_of_9999() {
    let mut rig = Rig::new("");
    let cases = [
        ("00000001", "9999-12-31T23:59:59Z", "9999-12-31T23:59:59Z"),
        ("00000002", "9999-12-31T00:00:00Z", "9999-12-31T00:00:00Z"),
        ("00000003", "9999-12-31", "9999-12-31T23:59:59Z"),
        (
            "00000004",
            "9999-12-31T23:59:59-08:00",
            "9999-12-31T23:59:59Z",
        ),
        (
            "00000005",
            "2999-01-01T02:00:00.5+02:00",
            "2999-01-01T00:00:00.5Z",
        ),
    ];
    for (id, expiry, _) in cases {
        let group = format!("sip:{id}@example.org");
        rig.put_key(id, json!({"group": group, "expiry": expiry}))
            .is(201);
    }
    rig.restart();
    for (id, _, shown) in cases {
        let key = rig.get(&format!("/v1/keys/{id}")).is(200);
        assert_eq!([&key["state"], &key["expiry"]], ["active", shown]);
    }
    // In any other year the zone matters.
    rig.put_key("00000006", json!({"group": FIRE, "expiry": "2999-01-01"}))
        .refused(422, "RFC 3339");
}

#[test]
fn every_kind_of_body_may_be_in_utf16() {
    let rig = Rig::with_identity("", "");
    let csk = message("20000001", 1, 0).by(ENGINE);
    rig.post("/v1/mikey", &csk).is(201);
    for body in in_utf16(&mcx_mikey::key_mgmt_line(&csk)) {
        rig.post("/v1/mikey", body).is(200);
    }
    rig.fire_call();
    let group = "sip:消防@example.org";
    for body in in_utf16(&json!({"group": group}).to_string()) {
        let request = rig.request(Method::PUT, "/v1/calls/d").body(body);
        assert_eq!(rig.send(request).body["group"], group);
    }
    for body in in_utf16(OFFER) {
        rig.post(&format!("/v1/calls/c/legs/a/offer?user={ENGINE}"), body)
            .is(200);
    }
    for body in in_utf16(&format!(
        "<list-service uri='{POLICE}'><list/></list-service>"
    )) {
        assert_eq!(rig.post("/v1/documents", &body).is(200)["refused"], 0);
        rig.post("/v1/keys/20000001/xml/sign?content_id=a", body)
            .is(200);
    }
}

#[test]
fn free_text_in_sdp_may_be_in_a_code_page() {
    let rig = Rig::new("");
    rig.fire_call();
    let (start, end) = OFFER.split_once("s=-").unwrap();
    // Latin-1, Windows-1252 and Shift JIS.
    for name in [&b"L\xf6schzug"[..], b"\x85\x81 \x80", b"\x8f\xc1\x96h"] {
        let sdp = [
            start.as_bytes(),
            b"s=",
            name,
            b"\r\ni=",
            name,
            end.as_bytes(),
        ]
        .concat();
        let head = b"--b\r\nContent-Type: application/sdp\r\n\r\n";
        for body in [[head, &sdp[..], b"\r\n--b--\r\n"].concat(), sdp] {
            rig.post(&format!("/v1/calls/c/legs/a/offer?user={ENGINE}"), body)
                .is(200);
        }
    }
}

#[test]
fn thai_and_cjk_names_are_printed_and_aligned() {
    let rig = Rig::new("");
    // Each name with the columns that a terminal gives it.
    let names = [
        ("fire", 4),
        ("หน่วยกู้ภัย", 7),
        ("消防\u{3000}一課", 10),
        ("소방서", 6),
    ];
    for (name, _) in names {
        rig.put(&format!("/v1/calls/{name}"), json!({"group": FIRE}))
            .is(201);
    }
    let table = keyctl_at(&rig, "calls list").unwrap();
    for (name, width) in names {
        let row = format!("\n{name}{}  {FIRE}", " ".repeat(10 - width));
        assert!(table.contains(&row), "{table}");
    }
    let screen = keyctl_at(&rig, "top --once --interval 0.2").unwrap();
    assert!(
        names.iter().all(|(name, _)| screen.contains(name)),
        "{screen}"
    );
}

#[test]
fn sdp_comes_as_plain_text_to_a_client_that_accepts_only_that() {
    let rig = Rig::new("");
    rig.fire_call();
    for (accepted, kind) in [
        ("*/*", "application/sdp"),
        ("text/plain", "text/plain; charset=utf-8"),
    ] {
        let request = rig.request(
            Method::POST,
            &format!("/v1/calls/c/legs/a/offer?user={ENGINE}"),
        );
        let reply = request
            .header("accept", accepted)
            .body(OFFER)
            .send()
            .unwrap();
        assert_eq!(reply.headers()["content-type"], kind);
        assert!(reply.text().unwrap().starts_with("v=0"));
    }
}

#[test]
fn the_schema_of_events_has_every_type_and_field() {
    let rig = Rig::new("");
    let schemas = rig.get("/openapi.json").is(200)["components"]["schemas"].take();
    let names = schemas["EventType"]["enum"].as_array().unwrap().iter();
    let types: BTreeSet<_> = names
        .map(|name| name.as_str().unwrap().replace('_', ""))
        .collect();

    let source = include_str!("../../src/events/mod.rs");
    let (_, variants) = source.split_once("pub enum Event {").unwrap();
    let (variants, _) = variants.split_once("\n}").unwrap();
    let mut checked = 0;
    for line in variants.lines().map(str::trim) {
        let name = line.split([' ', '(', ',', ':']).next().unwrap();
        if name.starts_with(char::is_uppercase) {
            assert!(
                types.contains(&name.to_lowercase()),
                "{name} is not in api/event_schema.rs"
            );
            checked += 1;
        } else if line.contains(": ") && !line.starts_with(['/', '#']) {
            let is_flattened = ["addresses", "notice"].contains(&name);
            let is_known = schemas["Event"]["properties"][name].is_object();
            assert!(
                is_flattened || is_known,
                "{name} is not in api/event_schema.rs"
            );
        }
    }
    assert!(checked > 30);

    rig.put_key("00000001", json!({"group": FIRE})).is(201);
    for field in rig.event("key_added").as_object().unwrap().keys() {
        assert!(schemas["Event"]["properties"][field].is_object(), "{field}");
    }
}
