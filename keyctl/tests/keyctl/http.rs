//! What holds for the API as a whole.

use mcx_link::{DropReason, Event, FloorChange, Up};
use reqwest::Method;
use serde_json::{Value, json};

use crate::support::*;

#[test]
fn only_the_probes_need_no_token() {
    let rig = Rig::new("");
    for path in ["/metrics", "/healthz", "/readyz"] {
        rig.send(rig.http.get(rig.url(path))).is(200);
    }
    let description = rig.get("/openapi.json").is(200);
    let paths = description["paths"].as_object().unwrap();
    assert_eq!(paths.len(), 33);
    for (path, operations) in paths.iter().filter(|(path, _)| path.starts_with("/v1")) {
        for method in operations.as_object().unwrap().keys() {
            let request = || {
                rig.http
                    .request(method.to_uppercase().parse().unwrap(), rig.url(path))
            };
            rig.send(request()).is(401);
            rig.send(request().bearer_auth(&TOKEN[1..])).is(401);
        }
    }
    for reference in description
        .to_string()
        .split("#/components/schemas/")
        .skip(1)
    {
        let name = reference.split('"').next().unwrap();
        assert!(
            description["components"]["schemas"][name].is_object(),
            "{name}"
        );
    }
}

#[test]
fn every_refusal_is_a_problem_document() {
    let rig = Rig::new("");
    rig.get("/v2").is(404);
    rig.post("/v1/calls/c", "").is(405);
    rig.post("/metrics", "").is(405);
    rig.get("/v1/calls?limt=1").refused(400, "limt");
    rig.get("/v1/calls?limit=0").refused(422, "limit");
    rig.get("/v1/calls/%00").refused(400, "control characters");
    rig.get("/v1/calls/%ff").is(400);
    rig.get("/v1/keys/123").refused(400, "8 hex digits");
    rig.delete("/v1/keys").refused(400, "user");
    rig.post("/v1/mikey", vec![b'a'; 300_000]).is(413);
    let zipped = rig
        .request(Method::PUT, "/v1/calls/c")
        .header("Content-Encoding", "gzip");
    rig.send(zipped.body("{}")).is(415);
    for body in ["", "{", "{} {}", &"[".repeat(10_000)] {
        rig.put("/v1/calls/c", body).refused(400, "not JSON");
    }
    rig.put("/v1/calls/c", "[]").refused(422, "JSON object");
    assert_eq!(
        rig.put("/v1/calls/c", r#"{"legs": {"a": {}, "a": {}}}"#)
            .is(422)["field"],
        "legs.a"
    );
    rig.put("/v1/calls/c", "\u{feff}{}").is(201);
}

#[test]
fn a_secret_in_the_wrong_place_is_not_repeated() {
    let rig = Rig::new("");
    let own = gateway(5004)["srtp"].clone();
    let srtp =
        |field: &str| json!({"srtp": with(own.clone(), json!({field: format!("{SEND_KEY}!")}))});
    let simple = ["srtp", "rtp", "nat", "priority", "floor_key", "multicast"]
        .map(|field| json!({field: SEND_KEY}));
    for fields in simple.into_iter().chain(["suite", "send_key"].map(srtp)) {
        let problem = rig
            .put(
                "/v1/calls/c",
                json!({"legs": {"g": with(gateway(5004), fields)}}),
            )
            .is(422);
        assert!(!problem.to_string().contains(&SEND_KEY[..12]), "{problem}");
    }
}

#[test]
fn events_resume_and_gaps_are_told() {
    let mut rig = Rig::new("[limits]\nevent_history = 4");
    let mut live = rig.events(0);
    let (first, connected) = live.next().unwrap();
    assert_eq!(connected["type"], "relay_connected");
    for cause in 1..=5 {
        let change = FloorChange::Denied { cause };
        rig.relay().send(Up::Event(Event::Floor {
            call: "c".into(),
            leg: Some("a\nb".into()),
            user: None,
            change,
            alias: None,
            location: None,
        }));
        let (id, event) = live.next().unwrap();
        assert_eq!(
            (id, &event["cause"], &event["leg"]),
            (first + u64::from(cause), &json!(cause), &json!("a\nb"))
        );
    }
    assert_eq!(rig.events(first + 3).next().unwrap().1["cause"], 4);
    let late = Vec::from_iter(
        rig.events(first)
            .take(2)
            .map(|(_, e)| json!([e["type"], e["count"], e["cause"]])),
    );
    assert_eq!(
        json!(late),
        json!([["events_lost", 1, null], ["floor_denied", null, 2]])
    );

    rig.restart();
    let (reason, key_id) = (DropReason::KeyRevoked, "0abc1234".parse().ok());
    rig.relay().send(Up::Event(Event::Problem {
        call: "c".into(),
        leg: "a".into(),
        reason,
        key_id,
        ssrc: None,
    }));
    let (ids, events): (Vec<u64>, Vec<Value>) = rig.events(first + 5).take(3).unzip();
    assert!(ids[0] > first + 5 && ids.is_sorted());
    assert_eq!(
        (&events[0]["type"], &events[2]["detail"]),
        (&json!("events_lost"), &json!("key 0abc1234 is revoked"))
    );
}

#[test]
fn a_connection_too_many_is_told_the_limit() {
    let mut rig = Rig::stopped("[limits]\nconnections = 1");
    rig.restart();
    let idle = std::net::TcpStream::connect(rig.server.as_ref().unwrap().address()).unwrap();
    rig.get("/v1/keys").refused(503, "limits.connections");
    rig.get("/healthz").is(200);
    drop(idle);
    eventually(|| rig.get("/v1/keys").status == 200);
}

#[test]
fn a_bad_setting_is_named() {
    let mut rig = Rig::stopped("");
    for (settings, words) in [
        ("[keys]\noverlap = 5", "line 7"),
        ("tls_key_file = 'k'", "must be set together"),
        (
            "[floor_server]\nmax_talkers = 0",
            "floor_server: max_talkers",
        ),
        ("[identity]\nkms_files = ['absent.xml']", "absent.xml"),
        ("[identity]\nkms_files = ['api.token']", "api.token"),
    ] {
        rig.configure(settings);
        let error = rig.start_error();
        assert!(error.contains(words), "{error}");
    }
    rig.configure("");
    let settings = std::fs::read_to_string(rig.path("keyctl.toml")).unwrap();
    rig.write(
        "keyctl.toml",
        settings.replace("127.0.0.1:0", "192.0.2.1:8470"),
    );
    assert!(rig.start_error().contains("not loopback"));
    assert!(!rig.path("state").exists());
}

#[test]
fn the_example_settings_start() {
    let mut rig = Rig::stopped("");
    let example = include_str!("../../../configs/keyctl.toml").replace(":8470", ":0");
    rig.write("keyctl.toml", &example);
    rig.restart();
    // The defaults that it shows in comments are settings too.
    let shown = |line: &str| {
        line.strip_prefix('#')
            .is_some_and(|rest| rest.starts_with(char::is_alphabetic))
    };
    // The sections from [kms] on name other servers, as etcd's settings do, and are tested with those.
    let own = example.lines().take_while(|line| *line != "#[kms]");
    let lines = own.map(|line| {
        if shown(line) && !line.contains("_file") && !line.starts_with("#etcd") {
            &line[1..]
        } else {
            line
        }
    });
    rig.write("keyctl.toml", Vec::from_iter(lines).join("\n"));
    rig.restart();
    assert_eq!(rig.metric(r#"mcx_keys{type="musik",state="revoked"}"#), 0.0);
    assert_eq!(rig.metric("mcx_mikey_open_seconds_count"), 0.0);
}
