//! Address families, the advertised address, and what the IP header says.

use std::net::{SocketAddr, UdpSocket};

use crate::harness::*;

on_both_backends_and_xdp!(
    ipv4_and_ipv6_members_share_a_call,
    clients_are_told_the_advertised_address,
    all_three_channels_are_marked_and_come_from_the_calls_ports,
    a_call_can_live_on_one_port,
);

fn ipv4_and_ipv6_members_share_a_call(backend: Backend) {
    let mut site = Site::new(backend);
    if site.network.is_none() {
        if UdpSocket::bind((site.host6(1), 0)).is_err() {
            return note("skipped: this host's loopback has no IPv6");
        }
        site.relay_settings["media"]["listen"] = json!([site.ip, site.host6(1)]);
    }
    site.start();
    let gmk = site.group_key(FIRE);
    let [mut engine, mut ladder, mut medic] =
        [site.host6(1), site.host6(1), site.host(1)].map(|host| site.radio_at(host, &gmk));
    let call = site.floor_call([&mut engine, &mut ladder, &mut medic]);
    assert!(call.rtp.is_ipv6() && engine.relay().rtp.is_ipv6());
    assert_eq!(medic.relay().rtp, SocketAddr::new(site.ip, call.rtp.port()));

    engine.takes_the_floor();
    medic.gets(Kind::Taken);
    engine.reaches([&ladder, &medic]);
    engine.leaves_the_floor();
    medic.takes_the_floor();
    medic.say(b"from IPv4");
    let envelope = engine.rtp.envelope();
    assert_eq!((envelope.from, envelope.dscp), (call.rtp, 46));
    engine.hears(&medic, b"from IPv4");
}

fn clients_are_told_the_advertised_address(backend: Backend) {
    let mut site = Site::new(backend);
    // Nothing is sent there.
    site.relay_settings["media"]["advertise"] = json!(["198.51.100.7"]);
    site.start();
    let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));
    let call = site.open_call([&mut engine, &mut ladder]);
    for address in [
        call.rtp,
        call.rtcp.unwrap(),
        call.floor.unwrap(),
        engine.relay().rtp,
    ] {
        assert_eq!(address.ip().to_string(), "198.51.100.7");
    }

    // What the one-to-one NAT in front of the relay would do.
    engine.call.as_mut().unwrap().rtp.set_ip(site.ip);
    engine.reaches([&ladder]);
}

fn all_three_channels_are_marked_and_come_from_the_calls_ports(backend: Backend) {
    let mut site = Site::new(backend);
    site.relay_settings["media"]["dscp"] = 34.into();
    site.start();
    let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));
    let call = site.floor_call([&mut engine, &mut ladder]);

    engine.takes_the_floor();
    engine.say(b"marked");
    let report = engine.seal_rtcp(&receiver_report(engine.ssrc));
    engine.rtcp.send(&report, call.rtcp.unwrap());
    let ports = [&ladder.rtp, &ladder.rtcp, &ladder.floor];
    for (port, source) in ports
        .into_iter()
        .zip([Some(call.rtp), call.rtcp, call.floor])
    {
        let envelope = port.envelope();
        assert_eq!((Some(envelope.from), envelope.dscp), (source, 34));
    }
}

fn a_call_can_live_on_one_port(backend: Backend) {
    let site = Site::running(backend);
    let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));
    let fields = json!({ "floor_control": "none", "rtp_port_only": true });
    let call = site.call("lean", fields, [&mut engine, &mut ladder]);
    assert_eq!((call.rtcp, call.floor), (None, None));
    engine.reaches([&ladder]);
}

#[test]
fn one_socket_serves_calls_on_several_workers() {
    let mut site = Site::new(Backend::Auto);
    site.relay_settings["media"]["workers"] = 3.into();
    site.start();
    let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));
    let mut indexes = Vec::new();
    for number in 0..6 {
        site.call(
            &format!("call-{number}"),
            json!({}),
            [&mut engine, &mut ladder],
        );
        indexes.push(engine.takes_the_floor().index);
        engine.reaches([&ladder]);
    }
    // One CSK serves all six calls, so its indexes are counted across the workers.
    assert!(indexes.is_sorted_by(|a, b| a < b), "{indexes:?}");
}
