//! Clients that are not where signalling said.

use std::mem::replace;

use crate::harness::*;

on_both_backends_and_xdp!(
    a_lone_floor_packet_teaches_the_floor_address_only,
    only_a_fresh_authentic_packet_moves_a_leg,
    a_group_key_moves_a_leg_to_another_host_only_after_its_csk_has,
    a_silent_listener_is_reached_from_its_keep_alives,
    strict_never_moves_and_latch_moves_once,
);

fn a_lone_floor_packet_teaches_the_floor_address_only(backend: Backend) {
    let site = Site::running(backend);
    let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));
    site.floor_call([&mut engine, &mut ladder]);
    let mut events = site.events();

    let _signalled = replace(&mut ladder.floor, site.port(site.host(1)));
    ladder.signal(ladder.message(Kind::Ack));
    let learnt = json!({ "leg": "ladder", "floor": ladder.floor.address(), "rtp": null });
    events.expect("address_learnt", learnt);

    engine.takes_the_floor();
    ladder.gets(Kind::Taken);
    engine.reaches([&ladder]);
}

fn only_a_fresh_authentic_packet_moves_a_leg(backend: Backend) {
    let site = Site::running(backend);
    let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));
    let call = site.open_call([&mut engine, &mut ladder]);
    let accepted = engine.say(b"from home");
    ladder.hears(&engine, b"from home");
    let elsewhere = site.port(site.host(1));

    let mut forged = engine.speech(b"forged");
    forged[14] ^= 1;
    elsewhere.send(&forged, call.rtp);
    site.drops("unknown_source", 1);
    ladder.reaches([&engine]);

    elsewhere.send(&accepted, call.rtp);
    site.drops("replayed", 1);
    ladder.reaches([&engine]);

    let home = replace(&mut engine.rtp, elsewhere);
    engine.reaches([&ladder]);
    ladder.reaches([&engine]);
    assert!(home.waiting().is_none());
}

fn a_group_key_moves_a_leg_to_another_host_only_after_its_csk_has(backend: Backend) {
    let site = Site::running(backend);
    let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));
    let call = site.open_call([&mut engine, &mut ladder]);
    engine.reaches([&ladder]);

    // Any member could have made this packet.
    let abroad = site.port(site.host(2));
    abroad.send(&engine.speech(b"from abroad"), call.rtp);
    site.drops("unknown_source", 1);
    ladder.reaches([&engine]);

    engine.rtcp = site.port(site.host(2));
    let report = engine.seal_rtcp(&receiver_report(engine.ssrc));
    engine.rtcp.send(&report, call.rtcp.unwrap());
    ladder.rtcp.receive();
    engine.rtp = abroad;
    engine.reaches([&ladder]);
    ladder.reaches([&engine]);
}

fn a_silent_listener_is_reached_from_its_keep_alives(backend: Backend) {
    let site = Site::running(backend);
    let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));
    let call = site.floor_call([&mut engine, &mut ladder]);
    let mut events = site.events();

    let outside = || site.port(site.host(2));
    let _private = (
        replace(&mut ladder.rtp, outside()),
        replace(&mut ladder.floor, outside()),
    );
    ladder.signal(ladder.message(Kind::Ack));
    events.expect("address_learnt", json!({ "floor": ladder.floor.address() }));
    ladder.send(&[]);
    events.expect("address_learnt", json!({ "rtp": ladder.rtp.address() }));
    ladder.say(b"");
    site.drops("keep_alive", 2);
    assert_eq!(site.get(&call.path)["status"]["talkers"], json!([]));

    engine.takes_the_floor();
    ladder.gets(Kind::Taken);
    engine.reaches([&ladder]);
}

fn strict_never_moves_and_latch_moves_once(backend: Backend) {
    let site = Site::running(backend);
    let [mut strict, mut latching, mut medic] = site.radios(&site.group_key(FIRE));
    strict.options["nat"] = "strict".into();
    latching.options["nat"] = "latch".into();
    let call = site.open_call([&mut strict, &mut latching, &mut medic]);

    let _signalled = replace(&mut latching.rtp, site.port(site.host(1)));
    latching.reaches([&strict, &medic]);
    for radio in [&mut strict, &mut latching] {
        let elsewhere = site.port(site.host(1));
        elsewhere.send(&radio.speech(b"moved"), call.rtp);
    }
    site.drops("unknown_source", 2);
    medic.reaches([&strict, &latching]);
}
