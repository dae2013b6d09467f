//! The web console's files, and the parts of the API that it relies on.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::Path;

use mcx_link::{Event, FloorChange, Up};
use reqwest::Method;
use serde_json::{Value, json};

use crate::support::*;

#[test]
fn calls_are_found_by_a_part_of_any_name_a_page_at_a_time() {
    let rig = Rig::new("");
    let aliased = json!({"alias": "sip:Chief@example.org", "group": "sip:rail@example.org"});
    for (id, group, leg, fields) in [
        ("a-harbour", FIRE, "one", member(ENGINE, 5004)),
        ("b", "sip:police@example.org", "Öl", member(ENGINE, 5004)),
        ("c", FIRE, "one", with(member("sip:x@y", 5004), aliased)),
    ] {
        let call = json!({"group": group, "legs": {leg: fields}});
        rig.put(&format!("/v1/calls/{id}"), call).is(201);
    }
    let found = |query: &str| {
        let page = rig.get(&format!("/v1/calls?{query}")).is(200);
        let calls = page["calls"].as_array().unwrap().iter();
        let ids: Vec<_> = calls.map(|call| &call["id"]).collect();
        json!([ids, page["next"]])
    };
    for (query, ids, next) in [
        ("search=", json!(["a-harbour", "b", "c"]), None),
        ("search=HARB", json!(["a-harbour"]), None),
        ("search=police", json!(["b"]), None),
        ("search=%C3%B6L", json!(["b"]), None),
        ("search=chief", json!(["c"]), None),
        ("search=rail", json!(["c"]), None),
        ("search=engine", json!(["a-harbour", "b"]), None),
        ("search=nobody", json!([]), None),
        (
            "search=fire&limit=1",
            json!(["a-harbour"]),
            Some("a-harbour"),
        ),
        ("search=fire&limit=1&after=a-harbour", json!(["c"]), None),
    ] {
        assert_eq!(found(query), json!([ids, next]), "{query}");
    }
    rig.get(&format!("/v1/calls?search={}", "x".repeat(1025)))
        .refused(422, "at most 1024 bytes");
}

#[test]
fn the_events_of_one_call_can_be_read_alone() {
    let rig = Rig::new("");
    let wanted = "a\"b";
    // The second leg's name would pass for the field, if it were not escaped.
    for (call, leg) in [("a\"bc", "1"), ("x", r#""call":"a\"b""#), (wanted, "3")] {
        rig.relay().send(Up::Event(Event::Floor {
            call: call.into(),
            leg: Some(leg.into()),
            user: None,
            change: FloorChange::Granted,
            alias: None,
            location: None,
        }));
    }
    let request = rig.request(Method::GET, "/v1/events?other=1&call=a%22b");
    let stream = request.header("Last-Event-ID", 0).send().unwrap();
    let mut lines = BufReader::new(stream).lines().map(Result::unwrap);
    let first = lines.find(|line| line.starts_with("data: ")).unwrap();
    let first: Value = serde_json::from_str(&first["data: ".len()..]).unwrap();
    assert_eq!(json!([first["call"], first["leg"]]), json!([wanted, "3"]));
}

#[test]
fn the_sidecars_own_token_may_write() {
    let rig = Rig::new("");
    assert_eq!(rig.get("/v1/access").is(200), json!({"write": true}));
}

#[test]
fn every_file_of_the_console_is_served_without_a_token_under_a_strict_policy() {
    let rig = Rig::new("");
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("console");
    let mut served = 0;
    for entry in fs::read_dir(&folder).unwrap() {
        let name = entry.unwrap().file_name().into_string().unwrap();
        let (path, media_type) = match name.rsplit_once('.') {
            Some(("index", "html")) => ("", "text/html"),
            Some((stem, "js")) if stem != "eslint.config" => (&*name, "text/javascript"),
            Some((_, "css")) => (&*name, "text/css"),
            Some((_, "svg")) => (&*name, "image/svg+xml"),
            _ => continue,
        };
        let reply = rig.http.get(rig.url(&format!("/console/{path}"))).send();
        let reply = reply.unwrap();
        assert_eq!(reply.status(), 200, "{name}");
        let header = |name: &str| reply.headers()[name].to_str().unwrap();
        assert!(header("content-type").starts_with(media_type), "{name}");
        let policy = header("content-security-policy");
        assert!(policy.starts_with("default-src 'none';") && !policy.contains("unsafe"));
        let source = fs::read_to_string(folder.join(&name)).unwrap();
        assert!(reply.text().unwrap() == source, "{name}");
        served += 1;
    }
    assert!(served > 10);
    rig.get("/console/package.json").is(404);
    rig.post("/console/", "").is(405);
}
