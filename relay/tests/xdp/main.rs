//! AF_XDP over veth, with the kernel's own stack at the other end.

mod call;
mod network;
mod overload;
mod receiving;
mod relay;

use std::io::Read;
use std::time::{Duration, Instant};

use serde_json::json;
use socket2::{Domain, Socket, Type};

use crate::call::Call;
use crate::network::Network;
use crate::relay::Relay;

const PATIENCE: Duration = Duration::from_secs(60);
/// Odd and even lengths, from one that needs padding to one that fills an IPv6 packet.
const BURST: [usize; 6] = [13, 60, 61, 62, 63, 1452];

fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "waited in vain until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// A call with an IPv4 and an IPv6 listener behind the gateway, both served by AF_XDP.
fn far_call(net: &Network, relay: &Relay<'_>) -> Call {
    let listeners = ["10.3.0.2", "fd03::2"].map(|address| net.far.socket(address));
    let mut call = Call::new(relay, &net.relay, listeners.into());
    call.talk_until(relay, &[60], 2);
    call
}

#[test]
#[ignore = "needs root and iproute2; run by scripts/outside-checks"]
fn a_fan_out_reaches_neighbours_and_hosts_behind_a_gateway() {
    let net = Network::new();
    for io in ["uring", "mmsg"] {
        let relay = Relay::start(&net.relay, json!({ "io": io, "workers": 2 }));
        let places = [
            (&net.near, "10.1.0.2"),
            (&net.near, "fd01::2"),
            (&net.far, "10.3.0.2"),
            (&net.far, "fd03::2"),
        ];
        for _worker in 0..2 {
            let listeners = places
                .iter()
                .cycle()
                .take(100)
                .map(|(host, address)| host.socket(address));
            let mut call = Call::new(&relay, &net.relay, listeners.collect());
            // More frames than the queue has, so each is used again.
            for _ in 0..3 {
                call.talk_until(&relay, &BURST, 100 * BURST.len());
            }
        }
    }
}

#[test]
#[ignore = "needs root and iproute2; run by scripts/outside-checks"]
fn other_interfaces_and_local_listeners_are_served_by_socket() {
    let net = Network::new();
    let relay = Relay::start(&net.relay, json!({}));
    let near = ["10.2.0.2", "10.1.0.2", "fd02::2"].map(|address| net.near.socket(address));
    let local = ["10.1.0.1", "fd01::1"].map(|address| net.relay.socket(address));
    let mut call = Call::new(&relay, &net.relay, near.into_iter().chain(local).collect());
    call.talk_until(&relay, &BURST, BURST.len());
}

#[test]
#[ignore = "needs root and iproute2; run by scripts/outside-checks"]
fn what_is_over_the_mtu_goes_by_socket_and_keeps_its_place() {
    let net = Network::new();
    let relay = Relay::start(&net.relay, json!({}));
    let mut call = far_call(&net, &relay);
    net.relay
        .ip("route change 10.3.0.0/24 via 10.1.0.2 mtu 1300");
    net.relay.ip("link set media mtu 1400");
    for (len, by_xdp) in [(1273, 1), (1272, 2), (1353, 0), (1352, 1)] {
        call.talk_until(&relay, &[len], by_xdp);
    }
    for _ in 0..20 {
        call.talk(&[60, 1400, 60, 60, 1400, 60, 1400, 60]);
    }
}

#[test]
#[ignore = "needs root and iproute2; run by scripts/outside-checks"]
fn headers_are_those_of_the_socket_also_on_a_wildcard_address() {
    let net = Network::new();
    net.relay.set("ipv4/ip_default_ttl", "50");
    net.relay.set("ipv6/conf/media/hop_limit", "40");
    net.relay.set("ipv6/auto_flowlabels", "0");
    net.relay
        .ip("route change 10.3.0.0/24 via 10.1.0.2 hoplimit 30");
    let headers_with = |xdp: serde_json::Value| {
        let by_xdp = if xdp.is_null() { 0 } else { 3 };
        let media = json!({ "listen": ["0.0.0.0", "::"], "advertise": ["10.1.0.1", "fd01::1"], "dscp": 34, "xdp": xdp });
        let relay = Relay::start(&net.relay, media);
        let listeners = vec![
            net.near.socket("10.1.0.2"),
            net.near.socket("fd01::2"),
            net.far.socket("10.3.0.2"),
        ];
        let mut call = Call::new(&relay, &net.relay, listeners);
        call.talk_until(&relay, &[60], by_xdp);
        let taps = [libc::ETH_P_IP, libc::ETH_P_IPV6].map(|protocol| tap(&net, protocol));
        call.talk(&[60]);
        let (mut v4, v6) = (
            [next_udp(&taps[0], 23, 34), next_udp(&taps[0], 23, 34)],
            next_udp(&taps[1], 20, 54),
        );
        for header in &mut v4 {
            // The identification, and with it the checksum, is free to differ.
            header[18..20].fill(0);
            header[24..26].fill(0);
        }
        v4.sort();
        (v4, v6)
    };
    let (v4, v6) =
        headers_with(json!({ "interface": "media", "zero_copy": "off", "first_queue": 1 }));
    assert_eq!(
        [v4[0][15], v4[0][22], v4[1][22], v6[21]],
        [34 << 2, 30, 50, 40]
    );
    assert_eq!((v4, v6), headers_with(json!(null)));
}

/// Sees the frames of one protocol that arrive at the neighbour.
fn tap(net: &Network, protocol: i32) -> Socket {
    let protocol = i32::from((protocol as u16).to_be()).into();
    let tap = net
        .near
        .within(|| Socket::new(Domain::PACKET, Type::RAW, Some(protocol)).unwrap());
    tap.set_read_timeout(Some(PATIENCE)).unwrap();
    tap
}

/// The first `len` bytes of the next frame that has UDP's number at `protocol_at`.
fn next_udp(mut tap: &Socket, protocol_at: usize, len: usize) -> Vec<u8> {
    let mut frame = vec![0; len];
    while tap.read(&mut frame).unwrap() < len || frame[protocol_at] != 17 {}
    frame
}

#[test]
#[ignore = "needs root and iproute2; run by scripts/outside-checks"]
fn a_neighbour_that_silently_changes_its_mac_is_found_again() {
    let net = Network::new();
    for family in ["ipv4", "ipv6"] {
        for (setting, value) in [
            ("base_reachable_time_ms", "3000"),
            ("delay_first_probe_time", "1"),
            ("retrans_time_ms", "200"),
        ] {
            net.relay
                .set(&format!("{family}/neigh/media/{setting}"), value);
        }
    }
    let relay = Relay::start(&net.relay, json!({}));
    let mut call = far_call(&net, &relay);
    net.near.ip("link set front address 02:00:00:00:00:99");
    call.talk_until_heard();
    call.talk_until(&relay, &BURST, 2 * BURST.len());
}

#[test]
#[ignore = "needs root and iproute2; run by scripts/outside-checks"]
fn route_changes_are_followed_without_loss() {
    let net = Network::new();
    let relay = Relay::start(&net.relay, json!({}));
    let mut call = far_call(&net, &relay);
    for (change, by_xdp) in [
        ("route replace 10.3.0.0/24 via 10.2.0.2", 1),
        ("route replace fd03::/64 via fd02::2", 0),
        ("route replace 10.3.0.0/24 via inet6 fd01::2", 1),
        ("route add fd03::/64 via fd01::2 table 7", 1),
        ("-6 rule add from fd01::1 to fd03::/64 table 7", 2),
        ("neigh flush dev media", 2),
    ] {
        net.relay.ip(change);
        call.talk_until(&relay, &BURST, by_xdp * BURST.len());
    }
}

#[test]
#[ignore = "needs root and iproute2; run by scripts/outside-checks"]
fn an_interface_that_goes_down_or_is_made_anew_is_used_again() {
    let net = Network::new();
    let relay = Relay::start(&net.relay, json!({}));
    net.relay.ip("route add 10.3.0.0/24 via 10.2.0.2 metric 9");
    let mut call = Call::new(&relay, &net.relay, vec![net.far.socket("10.3.0.2")]);
    call.talk_until(&relay, &[60], 1);

    net.relay.ip("link set media down");
    call.talk_until(&relay, &BURST, 0);
    net.relay.ip("link set media up");
    net.relay.ip("route add 10.3.0.0/24 via 10.1.0.2");
    call.talk_until(&relay, &BURST, BURST.len());

    net.relay.ip("link delete media");
    net.relay.join("media", 1, &net.near, "front");
    net.relay.ip("route add 10.3.0.0/24 via 10.1.0.2");
    call.talk_until(&relay, &BURST, BURST.len());
}

#[test]
#[ignore = "needs root and iproute2; run by scripts/outside-checks"]
fn the_queue_is_regained_after_an_upgrade_and_after_a_kill() {
    let net = Network::new();
    let mut relay = Relay::start(&net.relay, json!({}));
    let mut call = far_call(&net, &relay);
    let mut old = relay.succeed(true);
    std::thread::scope(|scope| {
        let exit = scope.spawn(|| old.wait_for_exit());
        wait_until("the old relay has gone", || {
            call.talk(&BURST);
            exit.is_finished()
        });
        assert!(exit.join().unwrap());
    });
    call.talk_until(&relay, &BURST, 2 * BURST.len());

    relay.kill();
    relay.succeed(false);
    far_call(&net, &relay).talk_until(&relay, &BURST, 2 * BURST.len());
}

#[test]
#[ignore = "needs root, iproute2 and util-linux; run by scripts/outside-checks"]
fn what_keeps_it_from_starting_is_named() {
    let net = Network::new();
    let no_raw = ["setpriv", "--bounding-set=-net_raw"];
    let no_memory = [
        "prlimit",
        "--memlock=65536",
        "setpriv",
        "--bounding-set=-ipc_lock",
    ];
    for (wrapper, xdp, cause) in [
        (
            &[][..],
            json!({ "interface": "eth9" }),
            "\"eth9\": there is no such interface",
        ),
        (
            &[],
            json!({ "interface": "lo" }),
            "not an Ethernet interface",
        ),
        (
            &[],
            json!({ "interface": "media", "first_queue": 2 }),
            "queue 2 is missing",
        ),
        (
            &[],
            json!({ "interface": "media", "zero_copy": "on" }),
            "the driver does not have it",
        ),
        (&no_raw, json!({ "interface": "media" }), "CAP_NET_RAW"),
        (
            &no_memory,
            json!({ "interface": "media" }),
            "RLIMIT_MEMLOCK",
        ),
    ] {
        let said = relay::refusal(&net.relay, wrapper, &json!({ "xdp": xdp }));
        assert!(
            said.starts_with("media.xdp: ") && said.contains(cause),
            "{said}"
        );
    }
}

#[test]
#[ignore = "needs root and iproute2; run by scripts/outside-checks"]
fn frames_that_the_driver_drops_are_counted() {
    let net = Network::new();
    let relay = Relay::start(&net.relay, json!({}));
    let mut call = far_call(&net, &relay);
    // A veth drops what its peer could not receive.
    net.near.ip("link set front mtu 1280");
    call.talk_until(&relay, &[60], 2);
    for _ in 0..5 {
        call.say(1400);
    }
    call.talk(&[60]);
    wait_until("the drops are counted", || {
        relay.metrics(["mcx_packets_dropped_total{reason=\"send_failed\"}"]) == [10]
    });
}
