//! Floor messages, speech and timers take effect in the order of their arrival, and speech that is
//! too old is shed. A stopped relay finds all of them waiting at once.

use std::thread::sleep;
use std::time::Duration;

use rustix::process::Signal;

use crate::harness::*;

on_both_backends_and_xdp!(
    whole_turns_that_wait_in_the_sockets_keep_their_order,
    order_holds_while_sockets_wait_for_their_turn,
    a_timer_waits_for_the_speech_that_restarts_it,
    speech_that_is_too_old_is_shed_and_fresh_speech_is_not,
);

#[test]
#[ignore = "needs root, iproute2 and ethtool; run by scripts/outside-checks"]
fn all_of_that_holds_when_receiving_by_af_xdp() {
    whole_turns_that_wait_in_the_sockets_keep_their_order(Backend::XdpBothWays);
    order_holds_while_sockets_wait_for_their_turn(Backend::XdpBothWays);
    a_timer_waits_for_the_speech_that_restarts_it(Backend::XdpBothWays);
    speech_that_is_too_old_is_shed_and_fresh_speech_is_not(Backend::XdpBothWays);
}

#[test]
#[ignore = "needs root, iproute2 and ethtool; run by scripts/outside-checks"]
fn order_holds_when_a_call_changes_from_af_xdp_to_its_sockets_within_a_turn() {
    let site = Site::running(Backend::XdpBothWays);
    let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));
    site.floor_call([&mut engine, &mut ladder]);
    let by_xdp = || site.metric("mcx_packets_received_xdp_total");
    let before = by_xdp();
    wait_until("the call to be steered", || {
        engine.say(b"without the floor");
        by_xdp() > before
    });

    while_stopped(&site, || {
        engine.press();
        engine.say(b"as a frame");
        // Only the kernel can put this together, and the rest must follow it there.
        engine.say(&[7; 1600]);
        engine.say(b"through the socket");
        engine.release();
    });
    ladder.hears(&engine, b"as a frame");
    ladder.hears(&engine, &[7; 1600]);
    ladder.hears(&engine, b"through the socket");
}

/// Does `act` while the relay is stopped.
fn while_stopped(site: &Site, act: impl FnOnce()) {
    site.relay().signal(Signal::STOP);
    wait_until("the relay to stop", || {
        let tasks = std::fs::read_dir(format!("/proc/{}/task", site.relay().id())).unwrap();
        let mut states = tasks.map(|task| std::fs::read(task.unwrap().path().join("stat")));
        states.all(|stat| stat.is_ok_and(|stat| stat.windows(3).any(|part| part == b") T")))
    });
    act();
    site.relay().signal(Signal::CONT);
}

/// The talker presses, says `frames`, releases, and says one frame too many.
fn take_a_turn(talker: &mut Radio, frames: u8) {
    talker.press();
    for number in 0..frames {
        talker.say(&[number; 20]);
    }
    talker.release();
    talker.say(b"after the release");
}

#[track_caller]
fn hears_a_turn(listener: &Radio, talker: &Radio, frames: u8) {
    for number in 0..frames {
        listener.hears(talker, &[number; 20]);
    }
}

fn whole_turns_that_wait_in_the_sockets_keep_their_order(backend: Backend) {
    let site = Site::running(backend);
    let [mut engine, mut ladder, mut medic] = site.radios(&site.group_key(FIRE));
    site.floor_call([&mut engine, &mut ladder, &mut medic]);

    while_stopped(&site, || {
        // It makes the speech port the first to be ready.
        engine.say(b"before the request");
        take_a_turn(&mut engine, 40);
        take_a_turn(&mut ladder, 5);
    });
    hears_a_turn(&medic, &engine, 40);
    hears_a_turn(&medic, &ladder, 5);
    site.drops("not_permitted", 3);
}

fn order_holds_while_sockets_wait_for_their_turn(backend: Backend) {
    let site = Site::running(backend);
    let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));
    site.floor_call([&mut engine, &mut ladder]);
    // More sockets than one wait reports, and more datagrams than the receive buffers hold.
    let others: Vec<_> = (0..80)
        .map(|number| site.call(&format!("other-{number}"), json!({}), []))
        .collect();
    let stranger = site.port(site.host(2));
    let crowd = || {
        for call in &others {
            (0..16).for_each(|_| stranger.send(&[0x80; 40], call.rtp));
        }
    };

    while_stopped(&site, || {
        crowd();
        take_a_turn(&mut engine, 10);
    });
    hears_a_turn(&ladder, &engine, 10);
    site.drops("not_permitted", 1);
    site.drops("unknown_source", 80 * 16);
}

fn a_timer_waits_for_the_speech_that_restarts_it(backend: Backend) {
    let site = Site::running(backend);
    let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));
    let fields = json!({ "floor_server": { "end_of_media_ms": 1000 } });
    site.call("incident", fields, [&mut engine, &mut ladder]);
    engine.takes_the_floor();

    while_stopped(&site, || {
        sleep(Duration::from_millis(1100));
        engine.say(b"still here");
    });
    ladder.hears(&engine, b"still here");
}

fn speech_that_is_too_old_is_shed_and_fresh_speech_is_not(backend: Backend) {
    let site = Site::running(backend);
    let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));
    site.open_call([&mut engine, &mut ladder]);
    engine.reaches([&ladder]);

    while_stopped(&site, || {
        (0..10).for_each(|_| drop(engine.say(b"too old")));
        sleep(Duration::from_millis(600));
        engine.say(b"fresh");
    });
    ladder.hears(&engine, b"fresh");
    assert_eq!(
        site.leg_status(&engine)["drops"],
        json!({ "overloaded": 10 })
    );
}
