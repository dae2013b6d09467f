//! What the relay reports of talk bursts, and how it treats a recorder.

use std::time::Duration;

use mcx_core::Channel::Rtcp;
use mcx_floor::Kind::*;
use mcx_link::*;

use crate::client::Client;
use crate::sim::*;

fn pair(floor_control: FloorControl) -> (Sim, Client, Client) {
    let [mut a, mut b] = [1, 2].map(|n| Client::member(n, &gmk(1)));
    a.spec.priority = 7;
    a.spec.floor_options.alias = Some("sip:driver@example.org".into());
    b.spec.floor_options.emergency = true;
    (Sim::with_call(floor_control, &[&a, &b]), a, b)
}

fn speak(sim: &mut Sim, talker: &mut Client, frames: usize) -> Vec<Sent> {
    let sent = (0..frames).flat_map(|_| sim.frame(talker, 0, &[0x90; 160]));
    sent.collect()
}

#[test]
fn a_burst_has_its_talker_its_times_and_only_its_own_packets_and_losses() {
    let (mut sim, mut a, _) = pair(FloorControl::Server);
    for _ in 0..2 {
        // Neither speech without the floor nor a gap between bursts is counted.
        a.index += 40;
        let start = sim.now.wall;
        sim.floor(&mut a, Request);
        speak(&mut sim, &mut a, 10);
        a.index += 3;
        sim.send(Rtcp, a.rtcp_address(), &a.report());
        speak(&mut sim, &mut a, 5);
        sim.floor(&mut a, Release);
        speak(&mut sim, &mut a, 1);
        let expected = Burst {
            call: "call".into(),
            leg: a.id(),
            user: a.spec.user.clone(),
            alias: a.spec.floor_options.alias.clone(),
            priority: 7,
            emergency: false,
            imminent_peril: false,
            ssrc: Some(mcx_srtp::Ssrc(a.ssrc)),
            codec: None,
            start,
            end: start + 300,
            packets: 15,
            lost: 3,
            cause: BurstEnd::Released,
        };
        assert_eq!(sim.bursts(), [expected]);
    }
}

#[test]
fn each_way_to_lose_the_floor_has_its_cause() {
    type Ending = fn(&mut Sim, &mut Client, &mut Client);
    let endings: [(BurstEnd, Ending); 6] = [
        (BurstEnd::EndOfMedia, |sim, _, _| {
            sim.advance(Duration::from_secs(10));
        }),
        (BurstEnd::TooLong, |sim, a, _| {
            speak(sim, a, 2_000);
        }),
        (BurstEnd::Preempted, |sim, a, b| {
            sim.floor(b, Request);
            sim.floor(a, Release);
        }),
        (BurstEnd::Revoked, |sim, a, _| {
            let revoke = FloorCommand::Revoke(None);
            sim.engine.floor_command(&"call".into(), &revoke);
            sim.floor(a, Release);
        }),
        (BurstEnd::Left, |sim, a, _| {
            sim.leave("call", a);
        }),
        (BurstEnd::CallEnded, |sim, _, _| {
            sim.engine
                .delete_call(&"call".into(), &mut sim.outbox, |_| {});
        }),
    ];
    for (cause, end) in endings {
        let (mut sim, mut a, mut b) = pair(FloorControl::Server);
        sim.floor(&mut a, Request);
        speak(&mut sim, &mut a, 5);
        end(&mut sim, &mut a, &mut b);
        let causes: Vec<_> = sim.bursts().iter().map(|burst| burst.cause).collect();
        assert_eq!(causes, [cause]);
    }
}

/// A driver reads all of a call's sockets before it runs a timer, which it cannot afford for every
/// talker.
#[test]
fn no_timer_of_a_call_is_due_while_its_talker_goes_on() {
    for floor_control in [FloorControl::None, FloorControl::Server] {
        let (mut sim, mut a, _) = pair(floor_control);
        sim.floor(&mut a, Request);
        for _ in 0..500 {
            assert_eq!(sim.talk(&mut a).len(), 1);
            sim.now.monotonic += Duration::from_millis(20);
            sim.now.wall += 20;
            sim.engine.set_time(sim.now);
            assert_eq!(sim.engine.call_with_due_timer(), None);
        }
        sim.advance(Duration::from_secs(5));
        assert_eq!(sim.bursts().len(), 1);
    }
}

#[test]
fn without_floor_control_a_pause_ends_each_talkers_burst() {
    let (mut sim, mut a, mut b) = pair(FloorControl::None);
    let start = sim.now.wall;
    for _ in 0..40 {
        speak(&mut sim, &mut a, 1);
        speak(&mut sim, &mut b, 1);
    }
    sim.advance(Duration::from_millis(900));
    speak(&mut sim, &mut b, 1);
    sim.advance(Duration::from_millis(1_100));
    let summary = |burst: &Burst| {
        assert_eq!(burst.cause, BurstEnd::Silence);
        let times = [burst.start - start, burst.end - start];
        (burst.leg.clone(), times, burst.packets, burst.emergency)
    };
    assert_eq!(
        sim.bursts().iter().map(summary).collect::<Vec<_>>(),
        [
            (a.id(), [20, 1_580], 40, false),
            (b.id(), [40, 2_520], 41, true)
        ]
    );
}

#[test]
fn a_burst_stays_whole_through_an_upgrade_and_begins_again_after_a_crash() {
    for (is_upgrade, packets) in [(true, 12), (false, 7)] {
        let (mut sim, mut a, _) = pair(FloorControl::Server);
        sim.floor(&mut a, Request);
        speak(&mut sim, &mut a, 5);
        sim.restart(is_upgrade);
        speak(&mut sim, &mut a, 7);
        sim.floor(&mut a, Release);
        let counts: Vec<_> = sim.bursts().iter().map(|burst| burst.packets).collect();
        assert_eq!(counts, [packets]);
    }
}

fn recorder() -> Client {
    let mut recorder = Client::gateway(9, 1, 2);
    recorder.spec.floor_options.recorder = true;
    recorder
}

#[test]
fn a_recorder_is_nobody_to_talk_to_and_cannot_talk() {
    let [mut a, b] = [1, 2].map(|n| Client::member(n, &gmk(1)));
    let mut recorder = recorder();
    let mut sim = Sim::with_call(FloorControl::Server, &[&a, &recorder]);
    let sent = sim.floor(&mut a, Request);
    assert_eq!(a.is_told(&sent), [Deny]);
    sim.join("call", &b);
    assert_eq!(sim.floor(&mut recorder, Request), []);
    assert_eq!(sim.talk(&mut recorder), []);
    assert_eq!(recorder.is_told(&sim.floor(&mut a, Request)), [Taken]);
    let sent = speak(&mut sim, &mut a, 3);
    assert_eq!(recorder.hears(&a, &sent).len(), 3);
}

#[test]
fn first_words_wait_for_a_member_even_if_a_recorder_listens() {
    let [mut caller, called] = [1, 2].map(|n| Client::member(n, &gmk(1)));
    caller.spec.implicit_request = true;
    let recorder = recorder();
    let mut sim = Sim::with_call(FloorControl::Server, &[&caller]);
    sim.join("call", &recorder);
    assert_eq!(speak(&mut sim, &mut caller, 30), []);
    sim.join("call", &called);
    let sent = sim.advance(Duration::from_secs(1));
    for listener in [&called, &recorder] {
        assert_eq!(listener.hears(&caller, &sent).len(), 30);
    }
}
