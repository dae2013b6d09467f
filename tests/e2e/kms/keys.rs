use std::thread;
use std::time::Duration;

use base64::Engine;
use mcx_documents::kms::{Role, Secret, TransportKey};
use mcx_keys::KeyType;
use mcx_loadgen::lab::{Key, Radio};
use mcx_mikey::{Keyring, LabKms, Timestamp};
use serde_json::json;

use super::mock::{MockKms, Reply, certificate, now};
use super::site::*;

#[test]
fn changes_of_key_period_under_load_lose_no_packet_and_no_upload() {
    const PERIOD: u64 = 5;
    let site = Site::keyed(MockKms::start(PERIOD, 0), "");
    let (api, lab) = (site.deployment.api(), site.kms.lab());
    let gmk = Key::random(KeyType::Gmk);
    answers(
        site.post(site.message(&lab, MANAGER, &gmk, now())),
        201,
        "gmk",
    );
    let end = now() + 3 * PERIOD;
    let talk = |call: usize| {
        let radio = |n| Radio::new(&format!("sip:unit-{call}-{n}@example.org"), &gmk).unwrap();
        let [mut talker, first, second] = [0, 1, 2].map(radio);
        let legs = json!({ "a": talker.leg(), "b": first.leg(), "c": second.leg() });
        let body = json!({ "group": GROUP, "floor_control": "none", "legs": legs });
        let relay = api.put_call(&call.to_string(), &body).unwrap();
        let mut sent = 0_u32;
        while sent == 0 || now() < end {
            sent += 1;
            let packet = talker.speech(&sent.to_be_bytes());
            talker.send(&packet, relay.rtp).unwrap();
            for listener in [&first, &second] {
                assert_eq!(listener.hear(&talker).unwrap().payload, sent.to_be_bytes());
            }
            thread::sleep(Duration::from_millis(5));
        }
        sent
    };
    // The talkers' own CSKs, from clocks that are right and that are a period slow.
    let upload = |(call, slow): (usize, u64)| {
        let (user, mut taken) = (format!("sip:unit-{call}-0@example.org"), 0_u32);
        while taken == 0 || now() < end {
            let message = site.message(&lab, &user, &Key::random(KeyType::Csk), now() - slow);
            answers(site.post(message), 201, &user);
            taken += 1;
            thread::sleep(Duration::from_millis(50));
        }
        taken
    };
    let (packets, uploads) = thread::scope(|scope| {
        let calls = [0, 1, 2, 3].map(|call| scope.spawn(move || talk(call)));
        let uploaders = [(0, 0), (1, PERIOD)].map(|who| scope.spawn(move || upload(who)));
        (
            calls.map(|call| call.join().unwrap()),
            uploaders.map(|u| u.join().unwrap()),
        )
    });
    println!("{packets:?} packets, {uploads:?} uploads");
    let last = lab.certificate().period_number(Timestamp::from_unix(end));
    site.event(&["key_set_added", &format!("\"period\":{last},")]);
    let relay = site.deployment.relay_metrics().unwrap();
    assert_eq!(relay.sum("mcx_packets_dropped_total", &[]), Some(0.0));
    assert_eq!(site.metric("mcx_kms_failures_total"), 0.0);
}

#[test]
fn an_outage_shows_and_costs_nothing_even_across_a_restart() {
    let kms = MockKms::start(MONTH, 86_400);
    let [first, second] = [1, 2].map(|n| TransportKey::new(n.to_string(), Secret::new(&[n; 32])));
    (kms.state().key, kms.state().new_key) = (Some(first), Some(second.clone()));
    let file = kms.server.file("trk", "01".repeat(32));
    let more = format!("refresh_s = 1\ntransport_key_file = {file:?}\ntransport_key_id = \"1\"");
    let mut site = Site::keyed(kms, &more);
    assert_eq!(site.kms.state().key, Some(second));
    assert_eq!(site.event(&["transport_key_added"])["by"], "kms");
    assert_eq!(site.metric("mcx_kms_failing"), 0.0);

    site.kms.state().instead = Some(Reply::HangUp);
    site.deployment.restart_keyctl().unwrap();
    answers(site.upload(USER), 201, USER);
    assert_eq!(site.event(&["kms_failed"])["reason"], "unreachable");
    assert_eq!(site.metric("mcx_kms_failing"), 1.0);
    assert!(site.metric("mcx_identity_expiry_seconds") > 28.0 * 86_400.0);
    assert_eq!(
        site.deployment.api().get("/v1/status").unwrap()["kms"]["failing"],
        true
    );

    site.kms.state().instead = None;
    site.event(&["kms_recovered"]);
    let lab = site.kms.lab();
    let period = lab.certificate().period_number(Timestamp::from_unix(now()));
    let rsk = lab
        .issue(SERVER, period, &mut rand::rng())
        .unwrap()
        .expose_rsk();
    let store = std::fs::read(site.deployment.folder().join("state/store.redb")).unwrap();
    let written = [
        String::from_utf8_lossy(&store).into(),
        site.audit(),
        site.deployment.keyctl.log(),
    ];
    for secret in [
        hex::encode(&rsk[..16]),
        hex::encode_upper(&rsk[..16]),
        "02".repeat(32),
    ] {
        assert!(!written.iter().any(|text: &String| text.contains(&secret)));
    }
}

#[test]
fn a_revoked_key_set_opens_nothing_once_it_is_announced() {
    let mut site = Site::keyed(MockKms::start(MONTH, 86_400), "refresh_s = 1");
    answers(site.upload(USER), 201, USER);
    site.kms.tamper_with_sets(|set| set.validity.revoked = true);
    assert_eq!(site.event(&["kms_failed"])["reason"], "revoked");
    assert!(site.audit().contains("key_set_revoked"));
    site.kms.state().instead = Some(Reply::HangUp);
    for _ in 0..2 {
        assert!(!site.upload(USER).send().unwrap().status().is_success());
        assert!(site.metric("mcx_identity_expiry_seconds") <= 0.0);
        site.deployment.restart_keyctl().unwrap();
    }
}

#[test]
fn another_domain_speaks_and_is_keyed_only_for_its_own_users() {
    const DRIVER: &str = "sip:ice-4@rail.example";
    let (kms, rng) = (MockKms::start(MONTH, 86_400), &mut rand::rng());
    let rail = LabKms::generate("kms.rail.example", 100 * MONTH, 0, rng).unwrap();
    kms.state().externals = vec![certificate(
        &rail,
        Role::Root,
        &["rail.example", "example.org"],
    )];
    let site = Site::keyed(kms, "");
    for (user, key_type, status, words) in [
        (DRIVER, KeyType::Csk, 201, DRIVER),
        (
            "sip:tug-2@port.example",
            KeyType::Csk,
            403,
            "not in its domains",
        ),
        (USER, KeyType::Csk, 403, "our own domain"),
        (MANAGER, KeyType::Gmk, 403, "our own domain"),
        (SERVER, KeyType::Spk, 403, "our own domain"),
    ] {
        let message = site.message(&rail, user, &Key::random(key_type), now());
        answers(site.post(message), status, words);
    }

    let ours = site.kms.lab();
    for (user, kms) in [(DRIVER, &rail), (USER, &*ours)] {
        let request = json!({ "type": "csk", "recipients": [user] });
        let made = site.deployment.api().post("/v1/keys", &request).unwrap();
        let message = made["messages"][0]["mikey"].as_str().unwrap();
        let message = base64::prelude::BASE64_STANDARD.decode(message).unwrap();
        let period = kms.certificate().period_number(Timestamp::from_unix(now()));
        let keyring = Keyring::new([ours.certificate().clone()], kms.issue(user, period, rng));
        assert!(keyring.open(&message, []).unwrap().initiator.is(SERVER));
    }
}
