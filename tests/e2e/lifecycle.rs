//! Keys that change while people talk.

use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;
use std::time::{Duration, SystemTime};

use crate::harness::*;

on_both_backends_and_xdp!(
    a_rekey_of_both_groups_loses_no_packet,
    a_csk_change_loses_no_speech_and_no_floor_message,
    a_revocation_lets_nothing_through_after_its_reply,
);

fn a_rekey_of_both_groups_loses_no_packet(backend: Backend) {
    let site = Site::running(backend);
    let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));
    let [mut patrol] = site.radios(&site.group_key(POLICE));
    patrol.options["group"] = POLICE.into();
    site.open_call([&mut engine, &mut ladder, &mut patrol]);
    let [fire, police] = [(); 2].map(|()| Key::random(KeyType::Gmk));
    ladder.gmks.push(fire.clone());
    patrol.gmks.push(police.clone());

    under_load(&mut engine, &[&ladder, &patrol], |load| {
        let message = site.lab.group_message(&fire, FIRE).unwrap();
        site.api.post_mikey(&message).unwrap();
        // The talker is slow to change over.
        load.goes_on();
        load.with_talker(|talker| talker.gmks = vec![fire]);

        let soon = SystemTime::now() + Duration::from_millis(300);
        site.provision(
            &police,
            json!({ "group": POLICE, "activation": timestamp(soon) }),
        );
        wait_until("the activation", || SystemTime::now() > soon);
    });

    ladder.gmks.remove(0);
    patrol.gmks.remove(0);
    engine.reaches([&ladder, &patrol]);
    assert_eq!(site.metric("mcx_packets_dropped_total"), 0);
}

fn a_csk_change_loses_no_speech_and_no_floor_message(backend: Backend) {
    let site = Site::running(backend);
    let [mut engine, mut ladder, mut medic] = site.radios(&site.group_key(FIRE));
    site.floor_call([&mut engine, &mut ladder, &mut medic]);
    engine.takes_the_floor();

    under_load(&mut engine, &[&ladder], |load| {
        let csk = Key::random(KeyType::Csk);
        let message = site.lab.client_message(&csk, &medic.user).unwrap();
        medic.csks.insert(0, csk);
        let mut is_answered = |upload_is_done: bool| {
            medic.press();
            medic.gets(Kind::Deny);
            upload_is_done
        };
        thread::scope(|scope| {
            let upload = scope.spawn(|| site.api.post_mikey(&message).unwrap());
            wait_until("the upload", || is_answered(upload.is_finished()));
        });
        medic.csks.truncate(1);
        medic.press();
        medic.gets(Kind::Deny);

        let csk = site.client_key("sip:engine@example.org");
        load.with_talker(|talker| talker.csks = vec![csk]);
    });
    engine.leaves_the_floor();
    assert_eq!(site.metric("mcx_packets_dropped_total"), 0);
}

fn a_revocation_lets_nothing_through_after_its_reply(backend: Backend) {
    let mut site = Site::running(backend);
    let gmk = Key::random(KeyType::Gmk);
    let message = site.lab.group_message(&gmk, FIRE).unwrap();
    site.api.post_mikey(&message).unwrap();
    let [mut engine, mut ladder] = site.radios(&gmk);
    site.open_call([&mut engine, &mut ladder]);

    // The talker never pauses, and goes on for 200 packets after the reply.
    let (next, stop_at) = (AtomicU64::new(0), AtomicU64::new(u64::MAX));
    let mut heard = Vec::new();
    let at_reply = thread::scope(|scope| {
        let revoke = scope.spawn(|| {
            wait_until("speech", || next.load(Ordering::SeqCst) > 1100);
            site.revoke(&gmk);
            let at_reply = next.load(Ordering::SeqCst);
            stop_at.store(at_reply + 200, Ordering::SeqCst);
            at_reply
        });
        while !revoke.is_finished() || engine.index < stop_at.load(Ordering::SeqCst).min(50_000) {
            next.store(engine.index + 1, Ordering::SeqCst);
            engine.say(b"still talking");
            heard.extend(ladder.rtp.drain());
            thread::sleep(Duration::from_micros(200));
        }
        revoke.join().unwrap()
    });
    wait_until("the drops", || site.dropped("key_revoked") >= 200);
    heard.extend(ladder.rtp.drain());
    let last = heard
        .iter()
        .map(|packet| ladder.open(&engine, packet).0)
        .max();
    assert!(last.unwrap() < at_reply);
    let diagnosis = site.get(&engine.relay().leg_path("engine"))["diagnosis"].to_string();
    assert_mentions(&diagnosis, &[&gmk.id.to_string(), "revoked"]);

    site.kill_keyctl();
    site.restart_relay();
    let refusal = site.api.post_mikey(&message).unwrap_err();
    assert_mentions(&refusal.to_string(), &["409", "revoked"]);
    engine.say(b"after the restart");
    site.drops("key_revoked", 1);
    assert!(ladder.rtp.waiting().is_none());
}
