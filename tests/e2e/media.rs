//! Speech and RTCP through the running relay.

use mcx_keys::CsId;
use mcx_srtp::Suite;

use crate::harness::*;

on_both_backends_and_xdp!(
    listeners_under_the_talkers_key_get_the_same_bytes,
    other_listeners_cost_one_seal_for_each_key,
    every_framing_hears_every_other,
    csrcs_extensions_and_padding_survive_re_encryption,
    forged_and_replayed_packets_are_dropped,
    a_member_cannot_pose_as_another,
    an_opaque_call_forwards_by_address_and_floor,
    a_verified_private_call_has_a_key_for_each_direction,
    rtcp_is_sealed_again_for_each_hop,
    unencrypted_srtcp_passes_only_where_allowed,
    media_waits_for_its_key_and_is_reported_until_then,
);

fn listeners_under_the_talkers_key_get_the_same_bytes(backend: Backend) {
    let site = Site::running(backend);
    let [mut engine, mut ladder, mut medic] = site.radios(&site.group_key(FIRE));
    site.open_call([&mut engine, &mut ladder, &mut medic]);

    let sent = engine.say(b"water on");
    assert_eq!(ladder.hears(&engine, b"water on"), sent);
    assert_eq!(medic.hears(&engine, b"water on"), sent);
    // The talker's first packet is not its own echo.
    ladder.reaches([&engine, &medic]);
    wait_until("four sends", || site.metric("mcx_packets_sent_total") == 4);
    assert_eq!(site.metric("mcx_packets_received_total"), 2);
    assert_eq!(site.metric("mcx_packets_sealed_total"), 0);
}

fn other_listeners_cost_one_seal_for_each_key(backend: Backend) {
    let site = Site::running(backend);
    let [mut engine, mut gateway] = site.radios(&site.group_key(FIRE));
    let [mut patrol, mut escort] = site.radios(&site.group_key(POLICE));
    patrol.options["group"] = POLICE.into();
    escort.options["group"] = POLICE.into();
    gateway.use_suite(Suite::Aes256Gcm);
    site.open_call([&mut engine, &mut gateway, &mut patrol, &mut escort]);

    engine.reaches([&gateway, &patrol, &escort]);
    assert_eq!(site.metric("mcx_packets_sealed_total"), 2);
    patrol.reaches([&engine, &gateway, &escort]);
    gateway.reaches([&engine, &patrol, &escort]);
    assert_eq!(site.metric("mcx_packets_sealed_total"), 6);
}

fn every_framing_hears_every_other(backend: Backend) {
    let site = Site::running(backend);
    let mut radios: [_; 4] = site.radios(&site.group_key(FIRE));
    for (radio, (mki_length, roc_rate)) in radios.iter_mut().zip([(8, 1), (4, 1), (4, 0), (8, 3)]) {
        radio.use_framing(mki_length, roc_rate);
        radio.index = 65_533;
    }
    site.open_call(radios.each_mut());

    for _ in 0..6 * radios.len() {
        let [talker, a, b, c] = &mut radios;
        talker.reaches([a, b, c]);
        radios.rotate_left(1);
    }
}

fn csrcs_extensions_and_padding_survive_re_encryption(backend: Backend) {
    let site = Site::running(backend);
    let [mut engine, mut gateway] = site.radios(&site.group_key(FIRE));
    gateway.use_suite(Suite::Aes128Gcm);
    site.open_call([&mut engine, &mut gateway]);

    let (index, mut rtp) = engine.plain_speech(b"csrc\xbe\xde\0\x01extnspeech\0\0\x03");
    rtp[0] |= 0x31;
    engine.send(&engine.talks_under().seal(&rtp, index));
    let heard = gateway.hears(&engine, b"speech");
    let opened = gateway.hears_under(&engine)[0].open(&heard, index);
    assert_eq!(opened, Some((index, rtp)));
}

fn forged_and_replayed_packets_are_dropped(backend: Backend) {
    let site = Site::running(backend);
    let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));
    site.open_call([&mut engine, &mut ladder]);
    let genuine = engine.say(b"once");
    ladder.hears(&engine, b"once");

    engine.send(&genuine);
    // Were its ROC believed, all that follows would be too old.
    let mut forged = genuine.clone();
    *forged.last_mut().unwrap() = 9;
    engine.send(&forged);
    engine.send(&genuine[..20]);
    engine.reaches([&ladder]);
    let drops = json!({ "replayed": 1, "authentication": 1, "malformed": 1 });
    assert_eq!(site.leg_status(&engine)["drops"], drops);
}

fn a_member_cannot_pose_as_another(backend: Backend) {
    let site = Site::running(backend);
    let [mut engine, mut ladder, mut medic] = site.radios(&site.group_key(FIRE));
    medic.use_framing(4, 1);
    site.open_call([&mut engine, &mut ladder, &mut medic]);

    ladder.user.clone_from(&engine.user);
    ladder.say(b"engine here");
    site.drops("wrong_sender", 1);
    medic.user.clone_from(&engine.user);
    medic.say(b"engine here");
    site.drops("authentication", 1);
    engine.reaches([&ladder, &medic]);
    assert!(engine.rtp.waiting().is_none());
}

fn an_opaque_call_forwards_by_address_and_floor(backend: Backend) {
    let site = Site::running(backend);
    let [mut engine, mut ladder] = site.radios(&Key::random(KeyType::Gmk));
    let private = json!({ "private": { "initiator": "engine" } });
    let call = site.call("private", private, [&mut engine, &mut ladder]);
    assert_eq!(site.get(&call.path)["media"], "opaque");

    engine.takes_the_floor();
    ladder.say(b"out of turn");
    site.drops("not_permitted", 1);
    let stranger = site.port(site.host(2));
    stranger.send(&engine.speech(b"from elsewhere"), call.rtp);
    site.drops("unknown_source", 1);
    let sent = engine.say(b"end to end");
    assert_eq!(ladder.hears(&engine, b"end to end"), sent);

    let opaque = json!({ "media": "opaque", "floor_control": "none" });
    site.call("group", opaque, [&mut engine, &mut ladder]);
    ladder.reaches([&engine]);
}

fn a_verified_private_call_has_a_key_for_each_direction(backend: Backend) {
    let site = Site::running(backend);
    let [mut engine, mut ladder] = site.radios(&Key::random(KeyType::Gmk));
    let pck = site.key(KeyType::Pck, json!({}));
    let [out, back] =
        [CsId::PRIVATE_INITIATOR, CsId::PRIVATE_RECEIVER].map(|id| Keying::private(&pck, id));
    engine.pair = Some([out.clone(), back.clone()]);
    ladder.pair = Some([back, out]);
    let private = json!({
        "private": { "initiator": "engine", "key_id": pck.id },
        "media": "verified",
        "floor_control": "none",
    });
    site.call("private", private, [&mut engine, &mut ladder]);

    let sent = engine.say(b"calling");
    assert_eq!(ladder.hears(&engine, b"calling"), sent);
    ladder.send(&sent);
    site.drops("authentication", 1);
    ladder.reaches([&engine]);
}

fn rtcp_is_sealed_again_for_each_hop(backend: Backend) {
    let site = Site::running(backend);
    let [mut engine, mut muxed, mut gateway] = site.radios(&site.group_key(FIRE));
    muxed.options["rtcp_mux"] = true.into();
    gateway.use_suite(Suite::Aes256Gcm);
    let call = site.open_call([&mut engine, &mut muxed, &mut gateway]);

    let report = receiver_report(engine.ssrc);
    let sent = engine.seal_rtcp(&report);
    engine.rtcp.send(&sent, call.rtcp.unwrap());
    assert_eq!(muxed.open_rtcp(muxed.rtp.receive()).rtcp, report);
    assert_eq!(gateway.open_rtcp(gateway.rtcp.receive()).rtcp, report);
    engine.rtcp.send(&sent, call.rtcp.unwrap());
    site.drops("replayed", 1);

    let report = receiver_report(muxed.ssrc);
    let sent = muxed.seal_rtcp(&report);
    muxed.send(&sent);
    assert_eq!(engine.open_rtcp(engine.rtcp.receive()).rtcp, report);
    assert_eq!(gateway.open_rtcp(gateway.rtcp.receive()).rtcp, report);
}

fn unencrypted_srtcp_passes_only_where_allowed(backend: Backend) {
    let site = Site::running(backend);
    let [mut engine, mut lax, mut medic] = site.radios(&site.group_key(FIRE));
    lax.options["allow_unencrypted_srtcp"] = true.into();
    let call = site.open_call([&mut engine, &mut lax, &mut medic]);

    for radio in [&engine, &lax] {
        let packet = Keying::control(&radio.csks[0]).sign_rtcp(&receiver_report(radio.ssrc), 0);
        radio.rtcp.send(&packet, call.rtcp.unwrap());
    }
    site.drops("unencrypted", 1);
    let encrypted_again = medic.open_rtcp(medic.rtcp.receive());
    assert_eq!(encrypted_again.rtcp, receiver_report(lax.ssrc));
}

fn media_waits_for_its_key_and_is_reported_until_then(backend: Backend) {
    let site = Site::running(backend);
    let gmk = Key::random(KeyType::Gmk);
    let [mut engine, mut ladder] = site.radios(&gmk);
    site.open_call([&mut engine, &mut ladder]);
    let mut events = site.events();

    engine.say(b"too early");
    let report = json!({ "leg": "engine", "reason": "unknown_key", "key_id": gmk.id });
    events.expect("media_problem", report);
    site.provision(&gmk, json!({ "group": FIRE }));
    engine.reaches([&ladder]);
}

#[test]
fn plain_rtp_needs_a_setting() {
    let mut site = Site::running(Backend::Auto);
    let [mut engine, mut recorder] = site.radios(&site.group_key(FIRE));
    let call = site.open_call([&mut engine]);
    recorder.options["srtp"] = "none".into();
    let (status, problem) = site.ask(Method::PUT, &call.leg_path("ladder"), &recorder.leg());
    assert_eq!((status, &problem["field"]), (422, &json!("srtp")));

    site.keyctl_settings["calls"]["allow_plain_rtp"] = true.into();
    site.restart_keyctl();
    site.join(&call, &mut recorder);
    engine.say(b"for the record");
    assert_eq!(recorder.rtp.receive()[12..], *b"for the record");
    let (_, rtp) = recorder.plain_speech(b"recording");
    recorder.send(&rtp);
    engine.hears(&recorder, b"recording");
}
