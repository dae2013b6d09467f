//! Payload types, AMR packings and directions, which may differ from leg to leg.

use mcx_core::Channel::Rtp;
use mcx_floor::Kind::{Idle, Request};
use mcx_link::*;

use crate::client::Client;
use crate::sim::*;

fn amr_wb_call(floor_control: FloorControl) -> CallSpec {
    let format = PayloadFormat {
        speech: Some(96),
        amr_packing: Some(AmrPacking::OctetAligned),
    };
    CallSpec {
        codec: Some(Codec::AmrWb),
        format,
        ..call_spec(floor_control)
    }
}

/// A silence descriptor, octet-aligned and bandwidth-efficient.
const ALIGNED: [u8; 7] = [0xf0, 0x4c, 0xff, 0x00, 0xff, 0x00, 0xff];
const EFFICIENT: [u8; 7] = [0xf4, 0xff, 0xc0, 0x3f, 0xc0, 0x3f, 0xc0];

#[test]
fn each_leg_hears_its_own_number_at_one_encryption_for_each_key_and_number() {
    let [mut talker, same, mut other, mut like_other] =
        [1, 2, 3, 4].map(|n| Client::member(n, &gmk(1)));
    let [mut gateway, mut shares_its_key] = [5, 6].map(|n| Client::gateway(n, n, 9));
    for (leg, number) in [
        (&mut other, 104),
        (&mut like_other, 104),
        (&mut gateway, 107),
        (&mut shares_its_key, 114),
    ] {
        leg.spec.format.speech = Some(number);
    }
    let listeners = [&same, &other, &like_other, &gateway, &shares_its_key];
    let mut sim = Sim::new();
    sim.put_call(
        "call",
        amr_wb_call(FloorControl::None),
        &[&listeners[..], &[&talker]].concat(),
    );
    let sent = sim.frame(&mut talker, 96, &ALIGNED);
    let heard = listeners.map(|listener| listener.opens(&talker, &sent).remove(0));
    assert_eq!(
        heard.each_ref().map(|packet| packet[1]),
        [96, 104, 104, 107, 114]
    );
    assert!(heard.iter().all(|packet| packet[12..] == ALIGNED));
    assert_eq!(sim.counters.sealed.get(), 3);
    // One key and one SSRC must not cover two headers.
    assert_ne!(ssrc_for(&same, &sent), ssrc_for(&other, &sent));
    assert_ne!(ssrc_for(&gateway, &sent), ssrc_for(&shares_its_key, &sent));

    for number in [104, 96] {
        let sent = sim.frame(&mut other, number, &ALIGNED);
        assert_eq!(
            [&same, &like_other].map(|listener| listener.opens(&other, &sent)[0][1]),
            [96, 104]
        );
    }
}

#[test]
fn amr_is_repacked_both_ways() {
    let mut radio = Client::member(1, &gmk(1));
    let mut phone = Client::gateway(2, 2, 3);
    phone.spec.format.amr_packing = Some(AmrPacking::BandwidthEfficient);
    let mut sim = Sim::new();
    sim.put_call("call", amr_wb_call(FloorControl::None), &[&radio, &phone]);
    let sent = sim.frame(&mut radio, 96, &ALIGNED);
    assert_eq!(phone.hears(&radio, &sent), [EFFICIENT]);
    let sent = sim.frame(&mut phone, 96, &EFFICIENT);
    assert_eq!(radio.hears(&phone, &sent), [ALIGNED]);
    sim.assert_drops(DropReason::Malformed, |sim| {
        sim.frame(&mut phone, 96, &EFFICIENT[..3])
    });
}

#[test]
fn telephone_events_go_under_each_legs_number_and_not_to_a_leg_without_one() {
    let [mut a, mut b, radio] = [1, 2, 3].map(|n| Client::gateway(n, n, 10 + n));
    a.spec.events_payload_type = Some(101);
    b.spec.events_payload_type = Some(110);
    let mut sim = Sim::new();
    sim.put_call("call", amr_wb_call(FloorControl::None), &[&a, &b, &radio]);
    let sent = sim.frame(&mut a, 101, &[5, 10, 0, 160]);
    assert_eq!((b.opens(&a, &sent)[0][1], sent.len()), (110, 1));
    let sent = sim.frame(&mut a, 96, &ALIGNED);
    assert_eq!(radio.hears(&a, &sent), [ALIGNED]);
}

#[test]
fn a_leg_on_hold_loses_the_floor_and_hears_again_when_it_resumes() {
    let [mut a, mut b] = [1, 2].map(|n| Client::member(n, &gmk(1)));
    let mut sim = Sim::with_call(FloorControl::Server, &[&a, &b]);
    sim.floor(&mut a, Request);
    let mut held = a.clone();
    held.spec.send_only = true;
    held.spec.receive_only = true;
    let mut sent = sim.join("call", &held);
    sent.extend(sim.advance(std::time::Duration::from_secs(4)));
    assert_eq!(b.is_told(&sent), [Idle]);
    sim.floor(&mut b, Request);
    assert!(sim.talk(&mut b).iter().all(|sent| sent.channel != Rtp));
    sim.join("call", &a);
    assert_eq!(a.hears(&b.clone(), &sim.talk(&mut b)).len(), 1);
}

#[test]
fn a_leg_gets_floor_messages_under_the_ssrc_that_it_asked_for() {
    let [mut a, mut b] = [1, 2].map(|n| Client::member(n, &gmk(1)));
    b.spec.floor_ssrc = Some(mcx_srtp::Ssrc(0x0102_0304));
    let mut sim = Sim::with_call(FloorControl::Server, &[&a, &b]);
    assert_eq!(
        b.floor_datagrams(&sim.floor(&mut a, Request))[0][4..8],
        [1, 2, 3, 4]
    );
}
