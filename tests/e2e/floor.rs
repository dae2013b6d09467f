//! Our floor server, and another one's messages passing through.

use crate::harness::*;

on_both_backends_and_xdp!(
    only_the_holder_of_the_floor_is_heard,
    the_queue_is_served_by_priority,
    an_emergency_pre_empts_after_the_grace,
    a_late_entrant_is_told_the_state_and_hears_the_next_packet,
    the_relays_own_srtcp_is_not_taken_back,
    an_external_servers_messages_pass_between_spk_and_csk,
);

fn only_the_holder_of_the_floor_is_heard(backend: Backend) {
    let site = Site::running(backend);
    let [mut engine, mut ladder, mut medic] = site.radios(&site.group_key(FIRE));
    medic.options["receive_only"] = true.into();
    let call = site.floor_call([&mut engine, &mut ladder, &mut medic]);
    let mut events = site.events();

    medic.press();
    assert_eq!(medic.gets(Kind::Deny).message().reject_cause, Some(5));
    engine.takes_the_floor();
    let taken = ladder.gets(Kind::Taken);
    assert_eq!(taken.message().granted_party, Some(&*engine.user));
    assert_eq!(site.get(&call.path)["status"]["talkers"], json!(["engine"]));

    ladder.press();
    assert_eq!(ladder.gets(Kind::Deny).message().reject_cause, Some(1));
    ladder.say(b"out of turn");
    assert_eq!(ladder.gets(Kind::Revoke).message().reject_cause, Some(3));
    engine.reaches([&ladder, &medic]);

    engine.leaves_the_floor();
    engine.say(b"too late");
    site.drops("not_permitted", 2);
    events.expect("floor_denied", json!({ "leg": "medic", "cause": 5 }));
    let talker = json!({ "call": "incident", "leg": "engine", "user": engine.user });
    events.expect("floor_granted", talker.clone());
    events.expect("floor_released", talker);
    events.expect("floor_idle", json!({ "call": "incident" }));
}

fn the_queue_is_served_by_priority(backend: Backend) {
    let site = Site::running(backend);
    let [mut engine, mut ladder, mut medic] = site.radios(&site.group_key(FIRE));
    ladder.options = json!({ "queueing": true, "priority": 1 });
    medic.options = json!({ "queueing": true, "priority": 5 });
    let call = site.floor_call([&mut engine, &mut ladder, &mut medic]);
    let mut events = site.events();
    engine.takes_the_floor();

    // Each asks for more than it may have.
    for (radio, priority) in [(&mut ladder, 1), (&mut medic, 5)] {
        radio.signal(Message {
            priority: Some(200),
            ..radio.message(Kind::Request)
        });
        let info = radio.gets(Kind::QueuePositionInfo).message().queue_info;
        assert_eq!(
            info.map(|info| (info.position, info.priority)),
            Some((1, priority))
        );
        events.expect("floor_queued", json!({ "leg": radio.name }));
    }
    assert_eq!(
        site.get(&call.path)["status"]["queue"],
        json!(["medic", "ladder"])
    );

    engine.release();
    medic.gets(Kind::Granted);
    medic.reaches([&engine, &ladder]);
    site.leave(&medic);
    ladder.gets(Kind::Granted);
    ladder.reaches([&engine]);
}

fn an_emergency_pre_empts_after_the_grace(backend: Backend) {
    let site = Site::running(backend);
    let [mut engine, mut ladder, mut medic] = site.radios(&site.group_key(FIRE));
    ladder.options["may_preempt"] = false.into();
    let grace = json!({ "floor_server": { "revoke_grace_ms": 60_000 } });
    site.call("incident", grace, [&mut engine, &mut ladder, &mut medic]);
    let mut events = site.events();
    engine.takes_the_floor();

    for radio in [&mut ladder, &mut medic] {
        radio.signal(Message {
            indicator: Some(Indicator::EMERGENCY),
            ..radio.message(Kind::Request)
        });
    }
    ladder.gets(Kind::Deny);
    assert_eq!(engine.gets(Kind::Revoke).message().reject_cause, Some(4));
    events.expect("floor_revoked", json!({ "leg": "engine", "cause": 4 }));
    engine.reaches([&ladder, &medic]);

    engine.release();
    medic.gets(Kind::Granted);
    medic.reaches([&engine, &ladder]);
}

fn a_late_entrant_is_told_the_state_and_hears_the_next_packet(backend: Backend) {
    let site = Site::running(backend);
    let [mut engine, mut ladder, mut medic] = site.radios(&site.group_key(FIRE));
    let call = site.floor_call([&mut engine, &mut ladder]);
    engine.takes_the_floor();
    engine.index = 77 << 16;
    engine.reaches([&ladder]);

    site.join(&call, &mut medic);
    let taken = medic.gets(Kind::Taken);
    assert_eq!(taken.message().granted_party, Some(&*engine.user));
    engine.reaches([&ladder, &medic]);
}

fn the_relays_own_srtcp_is_not_taken_back(backend: Backend) {
    let site = Site::running(backend);
    let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));
    let call = site.floor_call([&mut engine, &mut ladder]);
    let granted = engine.takes_the_floor().packet;

    // One CSK serves both directions, so this has a good tag.
    engine.send_floor(&granted);
    site.port(site.host(2)).send(&granted, call.floor.unwrap());
    site.drops("reflected", 2);
    engine.leaves_the_floor();
}

#[test]
fn a_floor_request_cannot_be_replayed_or_borrowed() {
    let site = Site::running(Backend::Auto);
    let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));
    let call = site.floor_call([&mut engine, &mut ladder]);
    let request = engine.press();
    engine.gets(Kind::Granted);

    // Under its own CSK, but with the talker's SSRC and name.
    ladder.signal(Message {
        user_id: Some(&engine.user),
        ..engine.message(Kind::Release)
    });
    ladder.press();
    ladder.gets(Kind::Deny);

    engine.leaves_the_floor();
    engine.send_floor(&request);
    site.drops("replayed", 1);
    assert_eq!(site.get(&call.path)["status"]["talkers"], json!([]));
}

#[test]
fn a_dispatcher_grants_and_revokes() {
    let site = Site::running(Backend::Auto);
    let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));
    let no_grace = json!({ "floor_server": { "revoke_grace_ms": 0 } });
    let call = site.call("incident", no_grace, [&mut engine, &mut ladder]);
    let floor = format!("{}/floor", call.path);

    site.post(&floor, json!({ "action": "grant", "leg": "ladder" }));
    ladder.gets(Kind::Granted);
    ladder.reaches([&engine]);
    site.post(&floor, json!({ "action": "revoke" }));
    ladder.say(b"cut off");
    ladder.gets(Kind::Revoke);
    site.drops("not_permitted", 1);

    let nobody = json!({ "action": "grant", "leg": "nobody" });
    assert_eq!(site.ask(Method::POST, &floor, &nobody).0, 404);
}

#[test]
fn an_implicit_request_is_granted_and_a_silent_talker_times_out() {
    let site = Site::running(Backend::Auto);
    let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));
    let mut events = site.events();
    engine.options["implicit_request"] = true.into();
    let timers = json!({ "floor_server": { "end_of_media_ms": 100, "inactivity_ms": 100 } });
    site.call("incident", timers, [&mut engine, &mut ladder]);

    engine.gets(Kind::Granted);
    ladder.gets(Kind::Taken);
    ladder.gets(Kind::Idle);
    events.expect("floor_granted", json!({ "leg": "engine" }));
    let resume_at = events.last_id.clone();
    events.expect("floor_inactivity", json!({ "call": "incident" }));

    let mut resumed = site.events_after(Some(&resume_at));
    resumed.expect("floor_idle", json!({ "call": "incident" }));
}

fn an_external_servers_messages_pass_between_spk_and_csk(backend: Backend) {
    let site = Site::running(backend);
    let [mut engine, mut ladder, mut server] = site.radios(&site.group_key(FIRE));
    let spk = site.key(KeyType::Spk, json!({}));
    server.options["floor_key"] = json!(spk.id);
    server.csks = vec![spk];
    let external = json!({ "floor_control": "external", "follow_grants": true });
    site.call(
        "incident",
        external,
        [&mut engine, &mut ladder, &mut server],
    );

    // With a field that we do not know.
    let ssrc = engine.ssrc.to_be_bytes();
    let request = [&[0x80, 204, 0, 3][..], &ssrc, b"MCPT", &[99, 2, 7, 7]].concat();
    let packet = engine.seal_rtcp(&request);
    engine.send_floor(&packet);
    assert_eq!(server.gets(Kind::Request).rtcp, request);
    engine.say(b"not granted yet");
    site.drops("not_permitted", 1);

    let about_engine = |kind| Message {
        ssrc: Some(engine.ssrc),
        ..server.message(kind)
    };
    let (granted, taken) = (about_engine(Kind::Granted), about_engine(Kind::Taken));
    server.signal(granted);
    server.signal(taken);
    assert_eq!(engine.gets(Kind::Granted).message(), granted);
    assert_eq!(ladder.open_rtcp(ladder.floor.receive()).message(), taken);
    engine.reaches([&ladder, &server]);

    server.signal(server.message(Kind::Idle));
    engine.gets(Kind::Idle);
    engine.say(b"no longer");
    site.drops("not_permitted", 2);
    server.reaches([&engine, &ladder]);
}
