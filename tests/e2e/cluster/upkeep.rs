//! Backup, restore and a change of the key, for a store in etcd.

use std::fs;

use mcx_srtp::Suite;
use rustix::process::Signal;

use super::member::{Member, on_etcd, refuses_to_start, store_command};
use super::store::keeps_everything;
use super::talk::Talk;
use super::{A, B, C, Cluster, listener};
use crate::harness::*;

/// Below the size of [`add_bulk`]'s group, and above that of 120 legs.
const SMALL_REQUESTS: [&str; 2] = ["--max-request-bytes", "300000"];

#[track_caller]
fn succeeds(site: &Site, words: &str, says: &str) {
    let (code, log) = store_command(site, words);
    assert_eq!(code, Some(0), "{log}");
    assert_mentions(&log, &[says]);
}

#[track_caller]
fn fails(site: &Site, words: &str, says: &str) {
    let (code, log) = store_command(site, words);
    assert_eq!(code, Some(1), "{log}");
    assert_mentions(&log, &[says]);
}

fn stop(site: &mut Site, etcd: &Member) {
    site.kill_keyctl();
    site.kill_relay();
    etcd.end_leases();
}

fn key_state(site: &Site, key: &Key) -> Value {
    site.get(&format!("/v1/keys/{}", key.id))["state"].take()
}

/// More than one transaction holds.
fn add_bulk(site: &Site) {
    let legs = Value::Object((0..130).map(|n| (n.to_string(), listener(n))).collect());
    site.put("/v1/calls/many", json!({ "group": FIRE, "legs": legs }));
    let member = |n| format!("<entry uri='sip:member-{n}-of-a-very-large-group@example.org'/>");
    let document = format!(
        "<group xmlns='urn:oma:xml:poc:list-service'><list-service uri='{POLICE}'><list>{}</list>\
         </list-service></group>",
        String::from_iter((0..7000).map(member))
    );
    let request = site.api.request(Method::POST, "/v1/documents");
    let reply: Value = request.body(document).send().unwrap().json().unwrap();
    assert_eq!(reply["results"][0]["status"], 201, "{reply}");
}

#[test]
#[ignore = "needs etcd; run by scripts/outside-checks"]
fn calls_go_back_to_a_backup_but_keys_and_indexes_do_not() {
    let (mut site, etcd) = on_etcd();
    site.start();
    let (gmk, spk) = (site.group_key(FIRE), site.key(KeyType::Spk, json!({})));
    let [mut engine, mut ladder] = site.radios(&gmk);
    let call = site.floor_call([&mut engine, &mut ladder]);
    succeeds(&site, "backup b.json", "keys: 4, groups: 0, calls: 1");
    site.restart_keyctl();
    let used = engine.takes_the_floor().index;
    site.revoke(&spk);
    site.delete(&call.path);
    site.put("/v1/calls/later", json!({}));
    fails(&site, "restore b.json", "node a is running");
    stop(&mut site, &etcd);

    succeeds(&site, "restore b.json", "carried over");
    site.start();
    assert_eq!(key_state(&site, &spk), "revoked");
    assert_eq!(site.ask(Method::GET, "/v1/calls/later", &json!({})).0, 404);
    assert!(engine.takes_the_floor().index > used);
    engine.reaches([&ladder]);
}

#[test]
#[ignore = "needs etcd; run by scripts/outside-checks"]
fn a_backup_brings_back_a_lost_cluster_without_its_indexes() {
    let (mut site, etcd) = on_etcd();
    let single = Site::new(Backend::Auto).keyctl_settings.clone();
    site.start();
    let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));
    site.open_call([&mut engine, &mut ladder]);
    stop(&mut site, &etcd);
    succeeds(&site, "backup b.json", "calls: 1");
    let seals_no_rtcp = |site: &mut Site, [engine, ladder]: [&mut Radio; 2]| {
        site.start();
        engine.reaches([ladder]);
        let report = engine.seal_rtcp(&receiver_report(engine.ssrc));
        engine.rtcp.send(&report, engine.relay().rtcp.unwrap());
        site.drops("index_exhausted", 1);
    };

    run(&mut etcd.ctl("del --prefix /mcx/"));
    succeeds(
        &site,
        "restore b.json",
        "The keys that seal SRTCP (2) seal no more",
    );
    seals_no_rtcp(&mut site, [&mut engine, &mut ladder]);

    // And as a single node.
    stop(&mut site, &etcd);
    site.keyctl_settings["store"] = single["store"].clone();
    site.keyctl_settings
        .as_object_mut()
        .unwrap()
        .remove("cluster");
    succeeds(&site, "restore b.json --key-file cluster.key", "is missing");
    seals_no_rtcp(&mut site, [&mut engine, &mut ladder]);
}

#[test]
#[ignore = "needs etcd; run by scripts/outside-checks"]
fn a_new_store_key_keeps_everything_in_etcd() {
    let (mut site, etcd) = on_etcd();
    keeps_everything(&mut site, |site, _| {
        let (file, next) = (site.path("cluster.key"), site.path("cluster.key.next"));
        let old = fs::read(&file).unwrap();
        etcd.end_leases();
        succeeds(site, "rekey", "Copy it to every node");

        // As if it had broken off before its last step.
        fs::rename(&file, &next).unwrap();
        fs::write(&file, old).unwrap();
        refuses_to_start(site, &["sealed under another key"]);
        succeeds(site, "rekey", "Copy it to every node");
    });
}

#[test]
#[ignore = "needs etcd; run by scripts/outside-checks"]
fn a_sidecar_that_sleeps_through_a_change_of_the_key_writes_nothing() {
    let (mut site, etcd) = on_etcd();
    site.start();
    let gmk = site.group_key(FIRE);
    site.keyctl().signal(Signal::STOP);
    etcd.end_leases();
    succeeds(&site, "rekey", "new key");
    site.keyctl().signal(Signal::CONT);
    let key = json!({ "key": "11".repeat(16), "rand": "22".repeat(16) });
    let (status, problem) = site.ask(Method::PUT, "/v1/keys/30000001", &key);
    assert_eq!(status, 503);
    assert_mentions(&problem.to_string(), &["new key", "restart"]);
    site.restart_keyctl();
    assert_eq!(key_state(&site, &gmk), "active");
}

#[test]
#[ignore = "needs etcd; run by scripts/outside-checks"]
fn a_command_that_breaks_off_keeps_the_store_closed_until_it_is_finished() {
    let mut site = Site::running(Backend::Auto);
    let gmk = site.group_key(FIRE);
    add_bulk(&site);
    let mut etcd = Member::start(&site);
    stop(&mut site, &etcd);
    etcd.serve(&mut site);
    for (words, other) in [
        ("migrate", "rekey"),
        ("restore b.json", "rekey"),
        ("rekey", "restore b.json"),
    ] {
        let closed = format!("store {}` has closed", words.split(' ').next().unwrap());
        drop(etcd);
        etcd = Member::start_with(&site, false, &SMALL_REQUESTS);
        fails(&site, words, "too large");
        refuses_to_start(&site, &[&closed]);
        fails(&site, other, &closed);
        drop(etcd);
        etcd = Member::start(&site);
        succeeds(&site, words, "");

        site.start();
        assert_eq!(key_state(&site, &gmk), "active");
        assert_eq!(site.metric("mcx_relay_legs"), 130);
        drop(fs::remove_file(site.path("b.json")));
        succeeds(&site, "backup b.json", "keys: 1, groups: 1, calls: 1");
        stop(&mut site, &etcd);
    }
}

#[test]
#[ignore = "needs etcd; run by scripts/outside-checks"]
fn an_altered_reservation_stops_its_key_from_sealing() {
    let (mut site, etcd) = on_etcd();
    site.start();
    let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));
    site.floor_call([&mut engine, &mut ladder]);
    stop(&mut site, &etcd);
    let keys = run(&mut etcd.ctl("get --prefix --keys-only /mcx/indexes/"));
    let first = keys.lines().next().unwrap();
    run(&mut etcd.ctl(&format!("put {first} {}", "A".repeat(24))));
    site.start();
    site.keyctl().logs("record of SRTCP indexes is damaged");
    // One is granted and the other told so, but only one CSK can still seal.
    engine.press();
    wait_until("one message to be dropped and one sent", || {
        site.dropped("index_exhausted") > 0 && site.metric("mcx_packets_sent_total") > 0
    });
}

#[test]
fn a_key_that_only_an_older_copy_of_the_store_knows_seals_no_more_after_a_restore() {
    let mut site = Site::running(Backend::Auto);
    let [mut engine, mut gateway] = site.radios(&site.group_key(FIRE));
    gateway.use_suite(Suite::Aes128Gcm);
    let call = site.open_call([&mut engine, &mut gateway]);
    site.kill_keyctl();
    fs::copy(site.path("state/store.redb"), site.path("older")).unwrap();
    // The gateway's key gets a block that the copy knows nothing of, and is then forgotten.
    site.start();
    site.delete(&call.path);
    succeeds(&site, "backup b.json", "calls: 0");
    site.kill_keyctl();
    site.kill_relay();

    fs::copy(site.path("older"), site.path("state/store.redb")).unwrap();
    succeeds(
        &site,
        "restore b.json",
        "The keys that seal SRTCP (3) seal no more",
    );
    site.start();
    site.open_call([&mut engine, &mut gateway]);
    engine.reaches([&gateway]);
    let report = engine.seal_rtcp(&receiver_report(engine.ssrc));
    engine.rtcp.send(&report, engine.relay().rtcp.unwrap());
    site.drops("index_exhausted", 1);
}

#[test]
#[ignore = "needs libfaketime and etcd; run by scripts/outside-checks"]
fn recover_brings_a_store_in_etcd_back_from_the_future() {
    let (mut site, etcd) = on_etcd();
    crate::clock::give_own_clock(&mut site, "+365d");
    site.start();
    let old = site.key(KeyType::Gmk, json!({ "group": FIRE }));
    let revoked = site.key(KeyType::Gmk, json!({ "group": POLICE }));
    site.revoke(&revoked);
    crate::clock::set_clock(&site, "+0");
    site.restart_keyctl();
    let troubles = |site: &Site| site.get("/v1/status")["troubles"].to_string();
    wait_until("the trouble", || troubles(&site).contains("store recover"));
    fails(&site, "recover", "node a is running");

    site.kill_keyctl();
    etcd.end_leases();
    succeeds(&site, "recover", "dated anew: 2");
    site.start();
    assert_eq!(troubles(&site), "[]");
    let [mut engine, mut ladder] = site.radios(&old);
    site.floor_call([&mut engine, &mut ladder]);
    engine.takes_the_floor();
    engine.reaches([&ladder]);
    assert_eq!(key_state(&site, &revoked), "revoked");
}

#[test]
#[ignore = "needs root, iproute2 and etcd; run by scripts/outside-checks"]
fn three_talking_nodes_are_backed_up_given_a_new_store_key_and_restored() {
    let mut cluster = Cluster::running();
    let talk = Talk::start(&cluster);
    let since = talk.now();
    succeeds(&cluster.nodes[B], "backup b.json", "calls: 6");
    assert_eq!(talk.missed(since), [0; 3]);
    cluster.desk.delete("/v1/calls/speech-a");

    cluster.nodes.iter_mut().for_each(Site::kill_keyctl);
    wait_until("the leases to end", || {
        cluster.etcd.entries("state/head/lease/").is_empty()
    });
    succeeds(&cluster.nodes[B], "restore b.json", "carried over");
    succeeds(&cluster.nodes[B], "rekey", "Copy it to every node");
    for node in [A, C] {
        let key = |node: usize| cluster.nodes[node].path("store.key");
        fs::copy(key(B), key(node)).unwrap();
    }
    for node in [A, B, C] {
        cluster.respawn_sidecar(node);
    }
    cluster.is_whole();
    talk.end();
}
