//! Either process is killed, and the clients go on as if nothing had happened.

use std::mem::replace;
use std::time::{Duration, SystemTime};

use mcx_srtp::Suite;

use crate::harness::*;

on_both_backends!(
    speech_and_floor_control_go_on_without_the_sidecar,
    a_relay_killed_at_roc_2_resumes_above_every_srtcp_index,
    a_talker_keeps_the_floor_or_is_told_that_it_is_idle,
    a_learnt_address_survives_and_an_old_packet_cannot_move_it,
);

fn speech_and_floor_control_go_on_without_the_sidecar(backend: Backend) {
    let mut site = Site::running(backend);
    let [mut engine, mut ladder, mut medic] = site.radios(&site.group_key(FIRE));
    engine.use_framing(8, 0);
    engine.index = 65_500;
    site.floor_call([&mut engine, &mut ladder, &mut medic]);
    engine.takes_the_floor();

    under_load(&mut engine, &[&ladder], |load| {
        site.kill_keyctl();
        load.goes_on();
        medic.press();
        medic.gets(Kind::Deny);
        assert_eq!(site.relay_status("/readyz"), Some(200));
        site.start();
    });
    // Reconciling has left the stream and the floor alone.
    assert_eq!(
        site.leg_status(&engine)["streams"][0]["packets"],
        engine.index - 65_500
    );

    site.kill_keyctl();
    engine.leaves_the_floor();
    ladder.takes_the_floor();
    ladder.reaches([&engine]);
}

#[test]
fn keys_activate_and_expire_on_time_without_the_sidecar() {
    let mut site = Site::running(Backend::Auto);
    let [old, new] = [(); 2].map(|()| Key::random(KeyType::Gmk));
    let fire = site.group_key(FIRE);
    let [mut engine] = site.radios(&fire);
    let [mut patrol, mut escort] = site.radios(&old);
    patrol.options["group"] = POLICE.into();
    escort.options["group"] = POLICE.into();
    patrol.gmks.push(new.clone());
    site.open_call([&mut engine, &mut patrol, &mut escort]);

    let change = SystemTime::now() + Duration::from_secs(2);
    site.provision(
        &old,
        json!({ "group": POLICE, "expiry": timestamp(change) }),
    );
    site.provision(
        &new,
        json!({ "group": POLICE, "activation": timestamp(change) }),
    );
    site.kill_keyctl();

    // A packet that was both sent and heard on one side of the change has only one right key.
    wait_until("the change", || {
        let is_after = SystemTime::now() > change + Duration::from_millis(100);
        engine.say(b"now");
        let packet = patrol.hears(&engine, b"now");
        let is_before = SystemTime::now() < change - Duration::from_millis(1);
        let is_under = |key: &Key| packet[packet.len() - 12..].starts_with(&key.id.to_bytes());
        assert!((!is_before || is_under(&old)) && (!is_after || is_under(&new)));
        is_after
    });
    escort.say(b"under the old key");
    site.drops("key_expired", 1);
    patrol.reaches([&engine]);
}

fn a_relay_killed_at_roc_2_resumes_above_every_srtcp_index(backend: Backend) {
    let mut site = Site::running(backend);
    let [mut engine, mut ladder, mut gateway] = site.radios(&site.group_key(FIRE));
    engine.use_framing(8, 0);
    gateway.use_suite(Suite::Aes128Gcm);
    let call = site.open_call([&mut engine, &mut ladder, &mut gateway]);
    let report = |engine: &mut Radio| {
        let packet = engine.seal_rtcp(&receiver_report(engine.ssrc));
        engine.rtcp.send(&packet, call.rtcp.unwrap());
        [&ladder, &gateway].map(|radio| radio.open_rtcp(radio.rtcp.receive()).index)
    };
    for index in (1000..(2 << 16) + 30_000).step_by(20_000) {
        engine.index = index;
        engine.reaches([&ladder, &gateway]);
    }
    let mut indexes = Vec::from_iter((0..=500).map(|_| report(&mut engine)));
    assert_eq!(engine.index >> 16, 2);

    for with_the_sidecar in [false, true] {
        if with_the_sidecar {
            site.kill_keyctl();
        }
        site.restart_relay();
        engine.reaches([&ladder, &gateway]);
        indexes.push(report(&mut engine));
    }
    assert!(indexes.is_sorted_by(|a, b| a[0] < b[0] && a[1] < b[1]));
    assert_eq!(site.get(&call.path)["rtp"], json!(call.rtp));
}

fn a_talker_keeps_the_floor_or_is_told_that_it_is_idle(backend: Backend) {
    let mut site = Site::running(backend);
    let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));
    site.floor_call([&mut engine, &mut ladder]);
    engine.takes_the_floor();
    engine.reaches([&ladder]);

    site.restart_relay();
    engine.say(b"still talking");
    let is_heard = wait_for("speech or Floor Idle", || {
        let is_idle = |packet| engine.open_rtcp(packet).message().kind == Kind::Idle;
        let told = engine.floor.drain().into_iter().any(is_idle);
        ladder.rtp.waiting().map(|_| true).or(told.then_some(false))
    });
    if !is_heard {
        engine.takes_the_floor();
        ladder.rtp.drain();
    }
    engine.reaches([&ladder]);
    ladder.press();
    ladder.gets(Kind::Deny);
}

fn a_learnt_address_survives_and_an_old_packet_cannot_move_it(backend: Backend) {
    let mut site = Site::running(backend);
    let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));
    let call = site.open_call([&mut engine, &mut ladder]);
    let mut events = site.events();
    let _signalled = replace(&mut engine.rtp, site.port(site.host(1)));
    let speech = engine.say(b"recorded");
    ladder.hears(&engine, b"recorded");
    let report = engine.seal_rtcp(&receiver_report(engine.ssrc));
    engine.rtcp.send(&report, call.rtcp.unwrap());
    ladder.rtcp.receive();
    events.expect("address_learnt", json!({ "rtp": engine.rtp.address() }));

    site.kill_keyctl();
    site.restart_relay();
    let recorder = site.port(site.host(1));
    recorder.send(&speech, call.rtp);
    recorder.send(&report, call.rtcp.unwrap());
    wait_until("both drops", || {
        site.dropped("replayed") + site.dropped("too_old") == 2
    });
    ladder.reaches([&engine]);
    let learnt = &site.leg_status(&engine)["learnt"];
    assert_eq!(
        (&learnt["rtp"], &learnt["rtcp"]),
        (&json!(engine.rtp.address()), &Value::Null)
    );
}
