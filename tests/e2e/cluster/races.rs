//! A node that is behind etcd, or does not learn what etcd has done.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, mpsc};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};

use super::member::{on_etcd, second_node};
use super::proxy::{self, Fate};
use super::*;

/// Whether a request to etcd names this key.
fn names(request: &str, key: &str) -> bool {
    request.contains(&BASE64_STANDARD.encode(key))
}

/// Both talk and hear under a new GMK.
fn go_on_under_a_new_key(site: &Site, engine: &mut Radio, ladder: &mut Radio) {
    engine.gmks = vec![site.group_key(FIRE)];
    ladder.gmks.clone_from(&engine.gmks);
    engine.reaches([ladder]);
}

#[test]
#[ignore = "needs etcd; run by scripts/outside-checks"]
fn a_commit_whose_answer_is_lost_still_takes_effect_and_gets_its_events() {
    let (mut site, etcd) = on_etcd();
    let is_deaf = Arc::new(AtomicBool::new(false));
    let loses_answers = is_deaf.clone();
    let url = proxy::start(site.ip, &etcd.url, move |request| {
        if loses_answers.load(Ordering::SeqCst) && names(request, "/mcx/state/head/commit/a") {
            Fate::Unanswered
        } else {
            Fate::Passed
        }
    });
    site.keyctl_settings["store"]["etcd"] = json!([url]);
    site.start();
    let gmk = site.group_key(FIRE);
    let [mut engine, mut ladder] = site.radios(&gmk);
    site.open_call([&mut engine, &mut ladder]);
    let mut events = site.events();

    is_deaf.store(true, Ordering::SeqCst);
    let (status, problem) = site.ask(Method::DELETE, &format!("/v1/keys/{}", gmk.id), &json!({}));
    is_deaf.store(false, Ordering::SeqCst);
    assert_eq!(status, 503);
    assert_eq!(problem["type"], "urn:mcx:problem:unconfirmed");
    events.expect("key_revoked", json!({ "key_id": gmk.id }));
    engine.say(b"too late");
    site.drops("key_revoked", 1);
    go_on_under_a_new_key(&site, &mut engine, &mut ladder);
}

#[test]
#[ignore = "needs etcd; run by scripts/outside-checks"]
fn a_call_that_was_deleted_is_not_brought_back_by_a_late_takeover() {
    const ENDED: &str = "/mcx/state/record/call/ended";
    let (mut a, etcd) = on_etcd();
    let mut b = second_node(&etcd);
    let (arrived, takeover) = mpsc::channel();
    let gate = Arc::new(Mutex::new(()));
    let closed = gate.lock().unwrap();
    let passage = gate.clone();
    let url = proxy::start(b.ip, &etcd.url, move |request| {
        if names(request, ENDED) {
            arrived.send(()).unwrap();
            drop(passage.lock());
        }
        Fate::Passed
    });
    a.keyctl_settings["cluster"]["lease_s"] = lease_s().into();
    b.keyctl_settings["store"]["etcd"] = json!([url]);
    b.start();
    a.start();
    let [mut engine, mut ladder] = a.radios(&a.group_key(FIRE));
    a.call("kept?node=a", json!({}), [&mut engine, &mut ladder]);
    a.put("/v1/calls/ended?node=a", json!({}));
    let mut events = b.events();
    a.kill_keyctl();
    a.kill_relay();

    // As a third node would that had taken the call first, and ended it.
    takeover.recv_timeout(PATIENCE).unwrap();
    run(&mut etcd.ctl(&format!("del {ENDED}")));
    drop(closed);
    let moved = events.expect("call_moved", json!({ "call": "kept" }));
    engine.call = Some(Call::new("/v1/calls/kept", &moved));
    engine.takes_the_floor();
    engine.reaches([&ladder]);
    assert_eq!(run(&mut etcd.ctl(&format!("get --keys-only {ENDED}"))), "");
    assert_eq!(b.ask(Method::GET, "/v1/calls/ended", &json!({})).0, 404);
}

#[test]
#[ignore = "needs etcd; run by scripts/outside-checks"]
fn a_key_whose_record_becomes_unreadable_goes_out_of_use() {
    let (mut site, etcd) = on_etcd();
    site.start();
    let gmk = site.group_key(FIRE);
    let [mut engine, mut ladder] = site.radios(&gmk);
    site.open_call([&mut engine, &mut ladder]);
    engine.reaches([&ladder]);

    // It could have been the key's revocation.
    run(&mut etcd.ctl(&format!("put /mcx/state/record/key/{} nonsense", gmk.id)));
    wait_until("the key to go", || {
        site.ask(Method::GET, &format!("/v1/keys/{}", gmk.id), &json!({}))
            .0
            == 404
    });
    engine.say(b"perhaps revoked");
    site.drops("unknown_key", 1);
    go_on_under_a_new_key(&site, &mut engine, &mut ladder);
}

#[test]
#[ignore = "needs etcd; run by scripts/outside-checks"]
fn a_lease_that_was_never_in_force_lets_the_relay_serve_only_once_it_has_caught_up() {
    let (mut a, etcd) = on_etcd();
    let mut b = second_node(&etcd);
    a.keyctl_settings["cluster"]["lease_s"] = lease_s().into();
    b.start();
    a.start();
    let [mut engine, mut ladder] = a.radios(&a.group_key(FIRE));
    let fields = json!({ "floor_control": "none" });
    a.call("moved?node=a", fields, [&mut engine, &mut ladder]);
    let mut events = b.events();
    a.kill_keyctl();
    let moved = events.expect("call_moved", json!({ "call": "moved" }));

    // As a sidecar leaves it that has joined again and crashed at once.
    let granted = run(&mut etcd.ctl("lease grant 60"));
    let lease = granted.split(' ').nth(1).unwrap();
    run(&mut etcd.ctl(&format!(
        "put --lease {lease} /mcx/state/head/lease/a {}",
        a.api.url()
    )));
    let has_started = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let began = std::time::Instant::now();
            while !has_started.load(Ordering::SeqCst) && began.elapsed() < PATIENCE {
                engine.say(b"to the old address");
                std::thread::sleep(Duration::from_micros(500));
            }
        });
        a.start();
        has_started.store(true, Ordering::SeqCst);
    });
    assert!(a.dropped("fenced") > 0);
    engine.call = Some(Call::new("/v1/calls/moved", &moved));
    engine.reaches([&ladder]);
}
