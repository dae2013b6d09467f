//! What etcd, another node or the relay refuses, and what the operator is told of it.

use std::fs;
use std::net::UdpSocket;
use std::sync::mpsc;

use rcgen::ExtendedKeyUsagePurpose;

use super::member::{Member, on_etcd, refuses_to_start, second_node};
use super::proxy::{self, Fate};
use super::store::certify_for;
use super::*;

fn add_settings(site: &mut Site, store: &Value) {
    let settings = &mut site.keyctl_settings["store"];
    *settings = merged(settings.take(), store);
}

fn carries_speech(site: &Site) {
    let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));
    site.open_call([&mut engine, &mut ladder]);
    engine.reaches([&ladder]);
}

#[test]
#[ignore = "needs etcd; run by scripts/outside-checks"]
fn an_etcd_that_lets_only_root_compact_is_reported() {
    let (mut site, etcd) = on_etcd();
    let newer_etcd = proxy::start(site.ip, &etcd.url, |request| {
        if request.starts_with("POST /v3/kv/compaction ") {
            Fate::Forbidden(r#"{"code":7,"message":"etcdserver: permission denied"}"#)
        } else {
            Fate::Passed
        }
    });
    add_settings(&mut site, &json!({ "etcd": [newer_etcd] }));
    site.start();
    shows_trouble(
        &site,
        "etcd_not_compacted",
        "refuses to discard its history",
    );
    assert_mentions(
        &site.keyctl().log(),
        &["permission denied", "--auto-compaction-retention"],
    );
    carries_speech(&site);

    add_settings(&mut site, &json!({ "etcd_compaction": false }));
    site.restart_keyctl();
    carries_speech(&site);
    assert_eq!(site.get("/v1/status")["troubles"], json!([]));
}

#[test]
#[ignore = "needs etcd; run by scripts/outside-checks"]
fn a_user_works_before_and_after_etcd_turns_authentication_on() {
    let (mut site, etcd) = on_etcd();
    fs::write(site.path("password"), "sesame").unwrap();
    add_settings(
        &mut site,
        &json!({ "etcd_user": "mcx", "etcd_password_file": "password" }),
    );
    site.start();
    shows_trouble(&site, "etcd_login_off", "lets anybody in");
    carries_speech(&site);

    etcd.turn_authentication_on();
    wait_until("the login", || {
        has_trouble(&site, "etcd_login_off") == Some(false)
    });
    carries_speech(&site);
    run(&mut etcd.ctl("--user root:unused auth disable"));
    wait_until("the trouble", || {
        has_trouble(&site, "etcd_login_off") == Some(true)
    });
    carries_speech(&site);
}

#[test]
#[ignore = "needs etcd; run by scripts/outside-checks"]
fn a_gateway_that_cannot_use_the_certificate_of_etcd_is_named() {
    let mut site = Site::new(Backend::Auto);
    let start_etcd = |site: &mut Site, uses| {
        certify_for(site, uses);
        let etcd = Member::start_with(site, true, &[]);
        etcd.serve(site);
        let files = json!({
            "etcd_ca_file": "ca.pem", "etcd_certificate_file": "client.pem", "etcd_key_file": "own.key",
        });
        add_settings(site, &files);
        etcd
    };
    let mut uses = vec![ExtendedKeyUsagePurpose::ServerAuth];
    let etcd = start_etcd(&mut site, uses.clone());
    refuses_to_start(&site, &["gateway", "own certificate", "clientAuth"]);

    drop(etcd);
    uses.push(ExtendedKeyUsagePurpose::ClientAuth);
    let _etcd = start_etcd(&mut site, uses);
    site.start();
    carries_speech(&site);
}

#[test]
#[ignore = "needs etcd; run by scripts/outside-checks"]
fn a_request_between_nodes_can_be_neither_altered_nor_repeated() {
    let (mut a, etcd) = on_etcd();
    let mut b = second_node(&etcd);
    let url = b.api.url().to_owned();
    let (seen, requests) = mpsc::channel();
    let to_b = proxy::start(b.ip, &url, move |request| {
        if !request.starts_with("PUT /v1/calls/kept") {
            return Fate::Passed;
        }
        seen.send(request.to_owned()).unwrap();
        Fate::Forbidden("{}")
    });
    b.keyctl_settings["cluster"]["url"] = to_b.into();
    a.start();
    b.start();
    for site in [&a, &b] {
        let nodes = || site.get("/v1/cluster")["nodes"].take();
        wait_until("both nodes", || {
            [A, B].iter().all(|at| nodes()[at]["load"].is_object())
        });
    }
    a.ask(
        Method::PUT,
        "/v1/calls/kept?node=b",
        &json!({ "group": FIRE }),
    );
    let request = requests.recv_timeout(PATIENCE).unwrap();
    assert_eq!(
        proxy::send(&url, &request.replace("sip:fire@", "sip:fake@")),
        401
    );
    assert_eq!(proxy::send(&url, &request.replace("?node=b", "")), 401);
    assert_eq!(proxy::send(&url, &request), 201);
    assert_eq!(proxy::send(&url, &request), 401);

    let [mut engine, mut ladder] = a.radios(&a.group_key(FIRE));
    a.call("other?node=b", json!({}), [&mut engine, &mut ladder]);
    engine.takes_the_floor();
    engine.reaches([&ladder]);
}

#[test]
#[ignore = "needs etcd; run by scripts/outside-checks"]
fn a_call_that_the_new_relay_refuses_is_tried_again() {
    let (mut a, etcd) = on_etcd();
    let mut b = second_node(&etcd);
    a.keyctl_settings["cluster"]["lease_s"] = lease_s().into();
    b.relay_settings["media"]["ports"] = "4000-4011".into();
    b.start();
    a.start();
    let [mut engine, mut ladder] = a.radios(&a.group_key(FIRE));
    a.call("moved?node=a", json!({}), [&mut engine, &mut ladder]);

    let bind = |port| UdpSocket::bind((b.ip, port));
    let another_program: Vec<_> = (4000..4012).flat_map(bind).collect();
    let mut events = b.events();
    a.kill_keyctl();
    a.kill_relay();
    events.expect("restore_failed", json!({ "call": "moved" }));
    shows_trouble(&b, "calls_refused", "that its relay refuses");

    drop(another_program);
    let moved = events.expect("call_moved", json!({ "call": "moved" }));
    engine.call = Some(Call::new("/v1/calls/moved", &moved));
    engine.takes_the_floor();
    engine.reaches([&ladder]);
    wait_until("the trouble to pass", || {
        has_trouble(&b, "calls_refused") == Some(false)
    });
}
