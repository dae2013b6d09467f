//! Starting up, and refusing what is wrong.

use std::fs;

use mcx_loadgen::lab::Api;
use rustix::process::Signal;

use crate::harness::*;

on_both_backends!(a_bad_leg_or_call_is_refused_by_field_and_changes_nothing);

fn a_bad_leg_or_call_is_refused_by_field_and_changes_nothing(backend: Backend) {
    let site = Site::running(backend);
    let [mut engine, mut ladder, mut gateway] = site.radios(&site.group_key(FIRE));
    gateway.use_suite("AES_CM_128_HMAC_SHA1_80".parse().unwrap());
    let call = site.floor_call([&mut engine, &mut ladder]);
    engine.takes_the_floor();
    let described = || site.get(&call.path)["legs"].take();
    let without_status = |mut legs: Value| {
        (legs.as_object_mut().unwrap().values_mut()).for_each(|leg| leg["status"] = Value::Null);
        legs
    };
    let before = without_status(described());

    let srtp = |change: Value| json!({ "srtp": merged(gateway.options["srtp"].clone(), &change) });
    let unused_port = format!("{}:{}", site.ip, call.rtp.port() + 600);
    let changes = [
        (
            "srtp.suite",
            srtp(json!({ "suite": "F8_128_HMAC_SHA1_80" })),
        ),
        ("srtp", srtp(json!({ "send_key": "c2hvcnQ=" }))),
        (
            "roc_rate",
            merged(srtp(json!({})), &json!({ "roc_rate": 1 })),
        ),
        ("roc_rate", json!({ "roc_rate": 65_536 })),
        ("mki_length", json!({ "mki_length": 2 })),
        ("rcc_mode", json!({ "rcc_mode": 2 })),
        ("rtp", json!({ "rtp": call.rtp })),
        ("rtp", json!({ "rtp": unused_port })),
        ("floor", json!({ "floor": call.floor })),
        ("rtcp", json!({ "rtcp": call.rtp })),
        ("rtp", json!({ "rtp": engine.rtp.address() })),
        ("rtp", json!({ "rtp": "nowhere" })),
    ];
    for (field, change) in changes {
        let leg = merged(ladder.leg(), &change);
        let whole = json!({ "group": FIRE, "legs": { "engine": engine.leg(), "ladder": leg } });
        let in_call = format!("legs.ladder.{field}");
        for (path, body, field) in [
            (&*call.leg_path("ladder"), &leg, field),
            (&call.path, &whole, &in_call),
            ("/v1/calls/new", &whole, &in_call),
        ] {
            let (status, problem) = site.ask(Method::PUT, path, body);
            assert!(matches!(status, 400 | 422), "{change}: {problem}");
            assert_eq!(problem["field"], field, "{change}: {problem}");
        }
    }

    assert_eq!(without_status(described()), before);
    assert_eq!(site.ask(Method::GET, "/v1/calls/new", &Value::Null).0, 404);
    assert_eq!(site.metric("mcx_relay_calls"), 1);
    engine.reaches([&ladder]);
    // The request and one packet of speech: nothing circulates.
    assert_eq!(site.metric("mcx_packets_received_total"), 2);
}

#[test]
fn a_bad_message_or_token_is_refused_and_changes_nothing() {
    let site = Site::running(Backend::Auto);
    let gmk = Key::random(KeyType::Gmk);
    let genuine = site.lab.group_message(&gmk, FIRE).unwrap();
    let mut forged = genuine.clone();
    forged[7] ^= 1;
    let by_a_member = site.lab.client_message(&gmk, "sip:engine@example.org");
    let post = |api: &Api, message: &[u8]| {
        let request = api.request(Method::POST, "/v1/mikey");
        let request = request.query(&[("group", FIRE)]).body(message.to_vec());
        request.send().unwrap().status().as_u16()
    };

    let stranger = Api::new(site.api.url(), "guess", None).unwrap();
    assert_eq!(post(&stranger, &genuine), 401);
    assert_eq!(post(&site.api, &genuine[..100]), 400);
    assert_eq!(post(&site.api, &forged), 422);
    assert_eq!(post(&site.api, &by_a_member.unwrap()), 403);
    assert_eq!(site.get("/v1/keys")["keys"], json!([]));
    assert_eq!([(); 2].map(|()| post(&site.api, &genuine)), [201, 200]);
}

#[test]
fn a_bad_setting_is_named_and_nothing_is_made() {
    let cases = [
        ("relay.toml", "media", "worker", json!(2), "workers"),
        ("relay.toml", "media", "dscp", json!(64), "63"),
        ("relay.toml", "media", "ports", json!("9-1"), "line"),
        (
            "relay.toml",
            "media",
            "listen",
            json!(["0.0.0.0"]),
            "advertise",
        ),
        ("keyctl.toml", "api", "token", json!("x"), "token_file"),
        (
            "keyctl.toml",
            "api",
            "listen",
            json!("192.0.2.1:8470"),
            "tls",
        ),
        (
            "keyctl.toml",
            "floor_server",
            "max_talkers",
            json!(0),
            "max_talkers",
        ),
    ];
    for (file, section, name, value, cause) in cases {
        let mut site = Site::new(Backend::Auto);
        let command = if file == "relay.toml" {
            site.relay_settings[section][name] = value;
            site.relay_command()
        } else {
            site.keyctl_settings[section][name] = value;
            site.keyctl_command()
        };
        let (code, output) = finish(command);
        assert_eq!(code, Some(1), "{output}");
        assert_mentions(&output, &[file, cause]);
        assert!(!site.path("run").exists() && !site.path("state").exists());
    }
}

#[test]
fn the_sidecar_may_start_first() {
    let mut site = Site::new(Backend::Auto);
    site.keyctl = Some(site.spawn(site.keyctl_command()));
    wait_until("the API", || site.api.get("/v1/status").is_ok());
    assert!(!site.api.is_ready());
    let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));

    site.start();
    site.open_call([&mut engine, &mut ladder]);
    engine.reaches([&ladder]);
}

#[test]
fn the_relay_may_start_first_and_is_not_ready_alone() {
    let mut site = Site::new(Backend::Auto);
    site.relay = Some(site.spawn(site.relay_command()));
    wait_until("health", || site.relay_status("/healthz") == Some(200));
    assert_eq!(site.relay_status("/readyz"), Some(503));
    site.start();

    for daemon in [site.relay(), site.keyctl()] {
        daemon.signal(Signal::INT);
        assert_eq!(daemon.exit_code(), Some(0));
    }
}

#[test]
fn a_second_relay_or_sidecar_leaves_the_first_alone() {
    let site = Site::running(Backend::Auto);
    let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));
    let call = site.open_call([&mut engine, &mut ladder]);
    for command in [site.relay_command(), site.keyctl_command()] {
        assert_eq!(finish(command).0, Some(1));
    }
    site.join(&call, &mut ladder);
    engine.reaches([&ladder]);
}

#[test]
fn the_api_is_served_over_tls() {
    let mut site = Site::new(Backend::Auto);
    let make = || rcgen::generate_simple_self_signed([site.ip.to_string()]).unwrap();
    let (ours, other) = (make(), make());
    fs::write(site.path("api.crt"), ours.cert.pem()).unwrap();
    fs::write(site.path("api.key"), ours.signing_key.serialize_pem()).unwrap();
    site.keyctl_settings["api"]["tls_certificate_file"] = "api.crt".into();
    site.keyctl_settings["api"]["tls_key_file"] = "api.key".into();
    let url = site.api.url().replace("http:", "https:");
    let trusting = |pem: String| Api::new(&url, &site.token, Some(pem.as_bytes())).unwrap();
    let mistrustful = trusting(other.cert.pem());
    let plain = std::mem::replace(&mut site.api, trusting(ours.cert.pem()));
    site.start();

    assert!(plain.get("/v1/status").is_err() && mistrustful.get("/v1/status").is_err());
    let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));
    site.open_call([&mut engine, &mut ladder]);
    engine.reaches([&ladder]);
}
