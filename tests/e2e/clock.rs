//! A wall clock that is wrong for a while, in the real processes.

use std::fs;
use std::time::{Duration, SystemTime};

use crate::harness::*;

/// Gives both processes a wall clock that [`set_clock`] moves, by libfaketime.
pub fn with_own_clock() -> Site {
    at_offset("+0")
}

fn at_offset(offset: &str) -> Site {
    let mut site = Site::new(Backend::Auto);
    give_own_clock(&mut site, offset);
    site.started()
}

/// The same for a site that has yet to start.
pub fn give_own_clock(site: &mut Site, offset: &str) {
    let library = format!(
        "/usr/lib/{}-linux-gnu/faketime/libfaketimeMT.so.1",
        std::env::consts::ARCH
    );
    assert!(fs::exists(&library).unwrap(), "{library} is missing");
    let file = site.path("clock");
    site.adjust = Box::new(move |mut command| {
        command
            .env("LD_PRELOAD", &library)
            .env("FAKETIME_TIMESTAMP_FILE", &file);
        command.envs([
            ("FAKETIME_NO_CACHE", "1"),
            ("FAKETIME_DONT_FAKE_MONOTONIC", "1"),
        ]);
        command
    });
    set_clock(site, offset);
}

pub fn set_clock(site: &Site, offset: &str) {
    fs::write(site.path("clock.new"), offset).unwrap();
    fs::rename(site.path("clock.new"), site.path("clock")).unwrap();
}

fn gmk_for(site: &Site, life: Duration) -> Key {
    let expiry = timestamp(SystemTime::now() + life);
    site.key(KeyType::Gmk, json!({ "group": FIRE, "expiry": expiry }))
}

fn clock_trouble(site: &Site) -> String {
    site.get("/v1/status")["troubles"].to_string()
}

fn step_metric(site: &Site) -> Option<f64> {
    let metrics = site.api.metrics().unwrap();
    metrics.sum("mcx_trouble", &[("kind", "clock_step")])
}

fn run_mcx(site: &Site, words: &str) -> String {
    let mut command = mcx();
    command.args(words.split(' ')).current_dir(site.path(""));
    finish(command).1
}

#[test]
#[ignore = "needs libfaketime; run by scripts/outside-checks"]
fn a_step_of_a_year_costs_no_speech_and_no_key_even_across_restarts() {
    let mut site = with_own_clock();
    let [mut engine, mut ladder] = site.radios(&gmk_for(&site, Duration::from_secs(3600)));
    site.open_call([&mut engine, &mut ladder]);
    assert_eq!(step_metric(&site), Some(0.0));

    set_clock(&site, "+365d");
    site.relay().logs("the host's clock has stepped");
    site.keyctl().logs("stepped 365 days ahead");
    engine.reaches([&ladder]);
    assert_eq!(step_metric(&site), Some(1.0));
    assert_mentions(&clock_trouble(&site), &["clock_step", "365 days ahead"]);
    assert_mentions(&run_mcx(&site, "doctor"), &["clock has stepped"]);
    site.kill_keyctl();
    site.restart_relay();
    engine.reaches([&ladder]);

    // Keys that come meanwhile serve, then and afterwards.
    for offset in ["+365d", "-365d", "+0"] {
        set_clock(&site, offset);
        let gmk = gmk_for(&site, Duration::from_secs(3600));
        engine.gmks = vec![gmk.clone()];
        ladder.gmks = vec![gmk];
        site.client_key(&engine.user);
        engine.reaches([&ladder]);
        site.restart_keyctl();
        engine.reaches([&ladder]);
    }
    assert_eq!(site.metric("mcx_packets_dropped_total"), 0);
}

#[test]
#[ignore = "needs libfaketime; run by scripts/outside-checks"]
fn recover_brings_a_store_back_from_the_future() {
    let mut site = at_offset("+365d");
    let old = site.key(KeyType::Gmk, json!({ "group": FIRE }));
    let revoked = site.key(KeyType::Gmk, json!({ "group": POLICE }));
    site.revoke(&revoked);
    set_clock(&site, "+0");
    site.restart_keyctl();
    wait_until("the trouble", || {
        clock_trouble(&site).contains("store recover")
    });

    site.kill_keyctl();
    let said = run_mcx(&site, "keyctl store recover");
    assert_mentions(&said, &["is now this host's", "dated anew: 2"]);
    site.start();
    assert_eq!(clock_trouble(&site), "[]");
    let [mut engine, mut ladder] = site.radios(&old);
    site.open_call([&mut engine, &mut ladder]);
    engine.reaches([&ladder]);
    let gmk = gmk_for(&site, Duration::from_secs(3600));
    engine.gmks = vec![gmk.clone()];
    ladder.gmks = vec![gmk];
    engine.reaches([&ladder]);
    let state = |key: &Key| site.get(&format!("/v1/keys/{}", key.id))["state"].take();
    assert_eq!([state(&old), state(&revoked)], ["retiring", "revoked"]);
}

#[test]
#[ignore = "needs libfaketime; run by scripts/outside-checks"]
fn no_expired_or_revoked_key_returns_when_the_clock_goes_back() {
    let mut site = with_own_clock();
    let mut events = site.events();
    let expiring = gmk_for(&site, Duration::from_secs(5));
    let revoked = site.group_key(POLICE);
    let [mut engine, mut ladder] = site.radios(&expiring);
    let [mut patrol] = site.radios(&revoked);
    patrol.options["group"] = POLICE.into();
    site.open_call([&mut engine, &mut ladder, &mut patrol]);
    site.revoke(&revoked);

    events.expect("key_expired", json!({ "key_id": expiring.id }));
    set_clock(&site, "-2h");
    for _restart in 0..2 {
        engine.say(b"expired");
        site.drops("key_expired", 1);
        patrol.say(b"revoked");
        site.drops("key_revoked", 1);
        site.kill_keyctl();
        site.restart_relay();
    }
    assert!(ladder.rtp.waiting().is_none());
}
