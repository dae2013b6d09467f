//! Keys, re-encryption, and the invariants that concern RTP.

use std::collections::BTreeSet;
use std::time::Duration;

use mcx_core::Channel::Rtp;
use mcx_keys::KeyType;
use mcx_link::DropReason::*;
use mcx_link::*;

use crate::client::Client;
use crate::sim::*;

const OPEN: FloorControl = FloorControl::None;

fn pair() -> (Sim, Client, Client) {
    let (a, b) = (Client::member(1, &gmk(1)), Client::member(2, &gmk(1)));
    (Sim::with_call(OPEN, &[&a, &b]), a, b)
}

#[test]
fn each_other_key_costs_one_seal_whatever_its_listeners_and_framings() {
    let mut talker = Client::member(0, &gmk(1));
    let framings = [(8, 1), (4, 1), (8, 0), (8, 4)];
    let member = |n: u16| {
        Client::member(n, &gmk(u32::from(n % 3) + 1)).framed(
            framings[usize::from(n % 4)].0,
            framings[usize::from(n % 4)].1,
        )
    };
    let listeners: Vec<_> = (1..=120)
        .map(member)
        .chain((121..124).map(|n| Client::gateway(n, n, 9)))
        .collect();
    let mut sim = Sim::with_call(OPEN, &listeners.iter().chain([&talker]).collect::<Vec<_>>());
    talker.index = (1 << 16) - 3;
    for round in 1..=6 {
        let packet = talker.speech(b"all units");
        let sent = sim.send(Rtp, talker.spec.rtp, &packet);
        assert_eq!(sent.len(), listeners.len());
        listeners
            .iter()
            .for_each(|listener| assert_eq!(listener.hears(&talker, &sent), [b"all units"]));
        assert_eq!(
            sent.iter().filter(|sent| sent.bytes == packet).count(),
            if round == 4 { 20 } else { 10 }
        );
        assert_eq!(sim.counters.sealed.get(), 3 * round);
    }
}

#[test]
fn a_forged_packet_changes_nothing() {
    let (mut sim, mut a, b) = pair();
    sim.talk(&mut a);
    let before = sim.status("call").legs[&a.id()].streams.clone();
    for (ssrc, index) in [(a.ssrc, 9 << 16), (5, 7)] {
        let mut packet = Client {
            ssrc,
            index,
            ..a.clone()
        }
        .speech(b"forged");
        packet[13] ^= 1;
        sim.assert_drops(Authentication, |sim| sim.send(Rtp, a.spec.rtp, &packet));
    }
    assert_eq!(sim.status("call").legs[&a.id()].streams, before);
    let sent = sim.talk(&mut a);
    assert_eq!(b.hears(&a, &sent).len(), 1);
}

#[test]
fn a_leg_speaks_only_as_itself() {
    for (mki_length, reason) in [(8, WrongSender), (4, Authentication)] {
        let [mut a, b] = [1, 2].map(|n| Client::member(n, &gmk(1)).framed(mki_length, 1));
        let mut sim = Sim::with_call(OPEN, &[&a, &b]);
        sim.assert_drops(reason, |sim| sim.send(Rtp, b.spec.rtp, &a.speech(b"as a")));
    }
}

#[test]
fn a_replay_is_refused_after_a_rejoin_a_restart_and_an_upgrade() {
    let (mut sim, a, b) = pair();
    let mut a = a.framed(8, 0);
    a.spec.first_roc = 2;
    a.index = (3 << 16) - 2;
    sim.join("call", &a);
    let changes: [fn(&mut Sim, &Client); 3] = [
        |sim, a| drop((sim.leave("call", a), sim.join("call", a))),
        |sim, _| drop(sim.restart(false)),
        |sim, _| drop(sim.restart(true)),
    ];
    for change in changes {
        let packet = a.speech(b"once");
        assert_eq!(b.hears(&a, &sim.send(Rtp, a.spec.rtp, &packet)).len(), 1);
        change(&mut sim, &a);
        sim.assert_drops(Replayed, |sim| sim.send(Rtp, a.spec.rtp, &packet));
    }
}

#[test]
fn an_index_that_another_call_has_used_is_heard_under_another_ssrc() {
    let (mut a, b, gateway) = (
        Client::member(1, &gmk(1)),
        Client::member(2, &gmk(1)),
        Client::gateway(3, 3, 9),
    );
    let mut sim = Sim::with_call(OPEN, &[&a, &gateway]);
    sim.put_call("other", call_spec(OPEN), &[&a, &b, &gateway]);
    let (mut a_again, mut b) = (
        a.clone(),
        Client {
            ssrc: a.ssrc,
            index: 500,
            ..b
        },
    );
    assert_eq!(sim.talk(&mut a).len(), 1);

    let sent = sim.send_to("other", Rtp, a.spec.rtp, &a_again.speech(b"other words"));
    assert_eq!(gateway.hears(&a, &sent), [b"other words"]);
    let second = ssrc_for(&gateway, &sent);
    sim.leave("other", &a);
    let sent = sim.send_to("other", Rtp, b.spec.rtp, &b.speech(b"later index"));
    assert_eq!(gateway.hears(&b, &sent), [b"later index"]);
    assert_eq!(
        BTreeSet::from([a.ssrc, second, ssrc_for(&gateway, &sent)]).len(),
        3
    );
    assert_eq!(sim.events(), []);
}

#[test]
fn the_relay_keeps_clear_of_a_talkers_own_use_of_a_key() {
    let (mut in_one, mut in_two, listener) = (
        Client::member(1, &gmk(1)),
        Client::member(1, &gmk(2)),
        Client::member(2, &gmk(2)),
    );
    let mut sim = Sim::with_call(OPEN, &[&in_two, &listener]);
    sim.put_call("other", call_spec(OPEN), &[&in_one, &listener]);
    sim.talk(&mut in_two);
    let sent = sim.send_to("other", Rtp, in_one.spec.rtp, &in_one.speech(b"same index"));
    assert_eq!(listener.hears(&in_one, &sent), [b"same index"]);
    assert_ne!(ssrc_for(&listener, &sent), in_one.ssrc);
}

#[test]
fn keys_come_and_go_on_time_without_the_sidecar() {
    let (mut a, mut b) = (Client::member(1, &gmk(1)), Client::member(2, &gmk(2)));
    let mut sim = Sim::with_call(OPEN, &[&a, &b]);
    for (old, new) in [(gmk(1), gmk(11)), (gmk(2), gmk(12))] {
        let next = KeyContext {
            accept_from: START + 8_000,
            active_from: START + 10_000,
            ..in_force(&new)
        };
        let keys = vec![
            KeyContext {
                until: Some(START + 12_000),
                ..in_force(&old)
            },
            next,
        ];
        sim.put_ring(
            &ring_of(&old),
            KeyChain {
                keys,
                withdrawn: vec![],
            },
        );
    }
    sim.assert_drops(KeyNotActive, |sim| {
        sim.talk(&mut Client {
            talks_under: gmk(11),
            ..a.clone()
        })
    });
    for (step, talks, hears) in [(9, 11, 2), (0, 1, 2), (1, 1, 12), (1, 11, 12)] {
        sim.advance(Duration::from_secs(step));
        (a.talks_under, b.hears_under) = (gmk(talks), gmk(hears));
        let sent = sim.talk(&mut a);
        assert_eq!(b.hears(&a, &sent).len(), 1);
    }
    sim.advance(Duration::from_secs(1));
    sim.assert_drops(KeyExpired, |sim| {
        sim.talk(&mut Client {
            talks_under: gmk(1),
            ..a
        })
    });
}

#[test]
fn without_a_key_nothing_leaves_and_the_cause_is_reported_once() {
    let (mut a, b) = (Client::member(1, &gmk(1)), Client::member(2, &gmk(2)));
    let mut sim = Sim::with_call(OPEN, &[&a, &b]);
    assert_eq!(sim.talk(&mut a).len(), 1);
    for (number, reason) in [(2, NoSendKey), (1, KeyRevoked)] {
        let id = mcx_keys::KeyId::new(KeyType::Gmk, number);
        sim.put_ring(
            &ring_of(&gmk(number)),
            KeyChain {
                keys: vec![],
                withdrawn: vec![(id, Withdrawn::Revoked)],
            },
        );
        (0..3).for_each(|_| sim.assert_drops(reason, |sim| sim.talk(&mut a)));
        assert_eq!(
            sim.events(),
            [Event::Problem {
                call: "call".into(),
                leg: a.id(),
                reason,
                key_id: Some(id),
                ssrc: None
            }]
        );
    }
}

#[test]
fn queued_bytes_never_reach_a_leg_that_took_anothers_place() {
    let (mut a, mut clear, keyed) = (
        Client::member(1, &gmk(1)),
        Client::member(2, &gmk(1)),
        Client::member(3, &gmk(2)),
    );
    clear.spec.media = MediaKeys::Clear;
    let mut sim = Sim::with_call(OPEN, &[&a, &clear]);
    sim.engine
        .receive(sim.handle("call"), Rtp, a.spec.rtp, &a.speech(b"in clear"));
    sim.engine.delete_leg(&"call".into(), &clear.id());
    assert_eq!(sim.join("call", &keyed), []);
}

#[test]
fn a_trunk_carries_talkers_unknown_to_us_and_a_loop_dies_out() {
    let spk = mikey_key(KeyType::Spk, 1);
    let [east, west] = [10, 11].map(|n| Client::remote(n, Role::Trunk, &gmk(1), &spk));
    let (mut local, other_group) = (Client::member(1, &gmk(1)), Client::member(2, &gmk(2)));
    for media in [MediaMode::Verified, MediaMode::Opaque] {
        let mut sim = Sim::new();
        sim.put_call(
            "call",
            CallSpec {
                media,
                ..call_spec(OPEN)
            },
            &[&east, &west, &local, &other_group],
        );
        for mut far in (100..140).map(|n| Client::member(n, &gmk(1))) {
            let packet = far.speech(b"from afar");
            let sent = sim.send(Rtp, east.spec.rtp, &packet);
            assert_eq!((sent.len(), local.hears(&far, &sent).len()), (3, 1));
            far.spec.user = None;
            assert!(media == MediaMode::Opaque || other_group.hears(&far, &sent).len() == 1);
            sim.assert_drops(Replayed, |sim| sim.send(Rtp, west.spec.rtp, &packet));
        }
        let ours = sim.talk(&mut local);
        sim.assert_drops(SsrcClash, |sim| {
            sim.send(Rtp, west.spec.rtp, &ours[0].bytes)
        });
    }
}

#[test]
fn made_up_guk_ids_on_a_trunk_are_neither_kept_nor_all_tried() {
    let trunk = Client::remote(10, Role::Trunk, &gmk(1), &mikey_key(KeyType::Spk, 1));
    let mut sim = Sim::with_call(OPEN, &[&trunk, &Client::member(1, &gmk(1))]);
    let mut known = Client::member(100, &gmk(1));
    sim.send(Rtp, trunk.spec.rtp, &known.speech(b"first"));
    let mut packet = Client::member(101, &gmk(1)).speech(b"guess");
    for n in 0..5_000u16 {
        let guk_id_end = packet.len() - 4;
        packet[guk_id_end - 2..guk_id_end].copy_from_slice(&n.to_be_bytes());
        packet[8..10].copy_from_slice(&(n + 1).to_be_bytes());
        sim.send(Rtp, trunk.spec.rtp, &packet);
    }
    assert_eq!(
        (sim.dropped(Authentication), sim.dropped(RateLimited)),
        (2_000, 3_000)
    );
    assert_eq!(sim.status("call").legs[&trunk.id()].streams.len(), 1);
    assert_eq!(
        sim.send(Rtp, trunk.spec.rtp, &known.speech(b"second"))
            .len(),
        1
    );
}

#[test]
fn a_stream_that_was_pushed_out_comes_back_with_its_roc() {
    let (mut sim, a, b) = pair();
    let mut a = Client {
        index: 65_535,
        ..a.framed(8, 0)
    };
    sim.join("call", &a);
    for step in [1, 30_000, 30_000, 30_000, 0] {
        sim.talk(&mut a);
        a.index += step;
    }
    for ssrc in 1..=8 {
        sim.advance(Duration::from_millis(20));
        assert_eq!(
            sim.talk(&mut Client {
                ssrc,
                index: 0,
                ..a.clone()
            })
            .len(),
            1
        );
    }
    assert!(
        sim.status("call").legs[&a.id()]
            .streams
            .iter()
            .all(|stream| stream.roc == 0)
    );
    let sent = sim.talk(&mut a);
    assert_eq!((a.index >> 16, b.hears(&a, &sent).len()), (2, 1));
}

#[test]
fn two_groups_that_share_a_key_both_hear() {
    let (mut a, b, mut c) = (
        Client::member(1, &gmk(1)),
        Client::member(2, &gmk(2)),
        Client::member(3, &gmk(2)),
    );
    let ring = KeyChainId::from("the other group");
    c.spec.media = MediaKeys::Group {
        ring: ring.clone(),
        also_accept: vec![],
        mki_length: 8,
        roc_rate: 1,
    };
    let mut sim = Sim::with_call(OPEN, &[&a, &b, &c]);
    sim.put_ring(
        &ring,
        KeyChain {
            keys: vec![in_force(&gmk(2))],
            withdrawn: vec![],
        },
    );
    let sent = sim.talk(&mut a);
    assert_eq!(
        [&b, &c].map(|listener| listener.hears(&a, &sent).len()),
        [1, 1]
    );
    assert_eq!(sent[0].bytes, sent[1].bytes);
}
