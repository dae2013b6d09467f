//! Receiving by AF_XDP. The link has two queues, over which the kernel spreads the talkers.

use std::os::fd::AsRawFd;
use std::time::Duration;

use rustix::process::Signal;
use serde_json::{Value, json};
use socket2::{Domain, Socket, Type};

use crate::call::Call;
use crate::network::Network;
use crate::relay::{self, Relay};
use crate::{BURST, wait_until};

const RELAY_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
/// Makes the veth send finished checksums, as they would come from a wire.
const FINISH_CHECKSUMS: &str = "ethtool -K front tx off";

fn network() -> Network {
    let net = Network::new();
    net.relay.ip("link set media address 02:00:00:00:00:01");
    net.near.ip("neigh flush dev front");
    net.near.run(FINISH_CHECKSUMS);
    net
}

fn settings() -> Value {
    json!({ "workers": 2, "xdp": { "interface": "media", "receive": true } })
}

fn by_xdp(relay: &Relay<'_>) -> u64 {
    relay.metrics(["mcx_packets_received_xdp_total"])[0]
}

/// Talks until a whole burst has come by AF_XDP.
fn talk_until_steered(call: &mut Call, relay: &Relay<'_>) {
    wait_until("a burst comes by AF_XDP", || {
        let before = by_xdp(relay);
        call.talk(&BURST);
        by_xdp(relay) == before + BURST.len() as u64
    });
}

/// A call whose talker is at this address of the neighbour, and is being received by AF_XDP.
fn steered_call(net: &Network, relay: &Relay<'_>, talker: &str) -> Call {
    let listener = net.near.socket("10.1.0.2");
    rustix::net::sockopt::set_socket_recv_buffer_size_force(&listener, 8 << 20).unwrap();
    let mut call = Call::with_talker(relay, net.near.socket(talker), vec![listener]);
    talk_until_steered(&mut call, relay);
    call
}

fn has_program(net: &Network) -> bool {
    String::from_utf8_lossy(&net.relay.ip("link show media")).contains("prog/xdp")
}

#[test]
#[ignore = "needs root, iproute2, ethtool and util-linux; run by scripts/outside-checks"]
fn every_worker_gets_its_calls_from_every_queue_with_the_stated_capabilities() {
    let net = network();
    let wrapper = [
        "setpriv",
        "--bounding-set=-all,+bpf,+net_admin,+net_raw,+ipc_lock",
    ];
    for (io, listen) in [
        ("uring", ["10.1.0.1", "fd01::1"]),
        ("mmsg", ["0.0.0.0", "::"]),
    ] {
        let mut media = settings();
        media["io"] = json!(io);
        media["listen"] = json!(listen);
        media["advertise"] = json!(["10.1.0.1", "fd01::1"]);
        let relay = Relay::start_under(&net.relay, &wrapper, media);
        let talkers = ["10.1.0.2", "10.1.0.2", "fd01::2", "fd01::2"].repeat(4);
        let mut calls: Vec<_> = (talkers.iter())
            .map(|talker| steered_call(&net, &relay, talker))
            .collect();
        // More frames than the queues have, so each is used again.
        let before = by_xdp(&relay);
        for _ in 0..15 {
            calls.iter_mut().for_each(|call| call.talk(&[60; 100]));
        }
        assert!(by_xdp(&relay) > before + 20_000);
    }
}

#[test]
#[ignore = "needs root, iproute2 and ethtool; run by scripts/outside-checks"]
fn what_is_not_a_calls_goes_to_the_kernel() {
    let net = network();
    net.relay.ip("addr add 10.1.0.7/24 dev media");
    let relay = Relay::start(&net.relay, settings());
    let call = steered_call(&net, &relay, "10.1.0.2");
    let same_port = || std::net::UdpSocket::bind(("10.1.0.7", call.port)).unwrap();
    for stranger in [net.relay.socket("10.1.0.1"), net.relay.within(same_port)] {
        stranger.set_read_timeout(Some(crate::PATIENCE)).unwrap();
        let address = stranger.local_addr().unwrap();
        call.talker.send_to(b"not a call's", address).unwrap();
        assert_eq!(stranger.recv(&mut [0; 64]).unwrap(), 12);
    }
}

#[test]
#[ignore = "needs root, iproute2 and ethtool; run by scripts/outside-checks"]
fn fragments_long_frames_and_unfinished_checksums_go_by_socket_and_keep_their_place() {
    let net = network();
    let relay = Relay::start(&net.relay, settings());
    let mut calls = ["10.1.0.2", "fd01::2"].map(|talker| steered_call(&net, &relay, talker));
    for mtu in [1500, 2500] {
        net.near.ip(&format!("link set front mtu {mtu}"));
        net.relay.ip(&format!("link set media mtu {mtu}"));
        for call in &mut calls {
            for _ in 0..5 {
                talk_until_steered(call, &relay);
                call.talk(&[60, 60, 1900, 60, 60, 1900, 60]);
            }
        }
    }
    net.near.run("ethtool -K front tx on");
    let before = by_xdp(&relay);
    calls.iter_mut().for_each(|call| call.talk(&BURST));
    assert_eq!(by_xdp(&relay), before);
}

type Damage = fn(&mut Vec<u8>);

/// An IPv4 frame from the talker to the relay, without a UDP checksum. `damage` comes before the
/// IP header's checksum is added to its field.
fn frame(call: &Call, payload: &[u8], damage: Damage) -> Vec<u8> {
    let udp_len = 8 + payload.len() as u16;
    let from_port = call.talker.local_addr().unwrap().port();
    let ip = [0x4500, 20 + udp_len, 0, 0, 0x4011, 0, 0x0a01, 2, 0x0a01, 1];
    let words = [&[0x0800][..], &ip, &[from_port, call.port, udp_len, 0]].concat();
    let mut frame = [RELAY_MAC, [2, 0, 0, 0, 0, 2]].concat();
    frame.extend(words.into_iter().flat_map(u16::to_be_bytes));
    frame.extend(payload);
    damage(&mut frame);
    let word = |pair: &[u8]| u32::from(u16::from_be_bytes([pair[0], pair[1]]));
    let sum = frame[14..34].chunks(2).map(word).sum::<u32>() % 0xffff;
    frame[24..26].copy_from_slice(&(!(sum as u16)).to_be_bytes());
    frame
}

fn send_frame(socket: &Socket, interface: u32, frame: &[u8]) {
    let mut address = [0u8; size_of::<libc::sockaddr_ll>()];
    address[..2].copy_from_slice(&(libc::AF_PACKET as u16).to_ne_bytes());
    address[4..8].copy_from_slice(&interface.to_ne_bytes());
    #[allow(unsafe_code)]
    // SAFETY: the kernel reads the stated lengths of `frame` and `address`, during the call.
    let sent = unsafe {
        let to = address.as_ptr().cast();
        let bytes = frame.as_ptr().cast();
        libc::sendto(
            socket.as_raw_fd(),
            bytes,
            frame.len(),
            0,
            to,
            address.len() as _,
        )
    };
    assert_eq!(sent, frame.len() as isize);
}

#[test]
#[ignore = "needs root, iproute2 and ethtool; run by scripts/outside-checks"]
fn damaged_frames_fare_as_they_do_in_the_kernel() {
    let damages: [(&str, bool, Damage); 12] = [
        ("none", true, |_| {}),
        ("padding", true, |frame| frame.extend([9; 7])),
        ("another host's MAC", false, |frame| frame[5] = 9),
        ("IP version", false, |frame| frame[14] = 0x55),
        ("IP length, too long", false, |frame| frame[17] += 1),
        ("IP length, too short", false, |frame| frame[17] -= 1),
        ("a lone fragment", false, |frame| frame[20] = 0x20),
        ("IP checksum", false, |frame| frame[25] = 1),
        ("another host's address", false, |frame| frame[33] = 9),
        ("UDP length, too long", false, |frame| frame[39] += 1),
        ("UDP length, below a header", false, |frame| frame[39] = 7),
        ("UDP checksum", false, |frame| frame[41] = 1),
    ];
    let net = network();
    let wire = net
        .near
        .within(|| Socket::new(Domain::PACKET, Type::RAW, None).unwrap());
    let front = rustix::net::netdevice::name_to_index(&wire, "front").unwrap();
    for receive in [false, true] {
        let mut media = settings();
        media["xdp"]["receive"] = json!(receive);
        let relay = Relay::start(&net.relay, media);
        let listeners = vec![net.near.socket("10.1.0.2")];
        let mut call = Call::with_talker(&relay, net.near.socket("10.1.0.2"), listeners);
        for (name, is_heard, damage) in damages {
            println!("receive = {receive}, damage: {name}");
            if receive {
                talk_until_steered(&mut call, &relay);
            }
            let packets = [call.next_packet(60), call.next_packet(60)];
            send_frame(&wire, front, &frame(&call, &packets[0], damage));
            if is_heard {
                call.all_hear(&packets[..1]);
            }
            send_frame(&wire, front, &frame(&call, &packets[1], |_| {}));
            call.all_hear(&packets[1..]);
        }
        let [malformed] = relay.metrics(["mcx_packets_dropped_total{reason=\"malformed\"}"]);
        assert_eq!(malformed, if receive { 6 } else { 0 });
    }
}

#[test]
#[ignore = "needs root, iproute2 and ethtool; run by scripts/outside-checks"]
fn an_upgrade_keeps_the_attachment_and_every_packet_and_a_kill_leaves_no_program() {
    let net = network();
    let mut relay = Relay::start(&net.relay, settings());
    let mut calls = ["10.1.0.2", "fd01::2"].map(|talker| steered_call(&net, &relay, talker));
    for _ in 0..3 {
        let mut old = relay.succeed(true);
        std::thread::scope(|scope| {
            let exit = scope.spawn(|| old.wait_for_exit());
            while !exit.is_finished() {
                calls.iter_mut().for_each(|call| call.talk(&BURST));
            }
            assert!(exit.join().unwrap());
        });
        assert!(has_program(&net));
        (calls.iter_mut()).for_each(|call| talk_until_steered(call, &relay));
    }

    relay.kill();
    wait_until("the program is gone", || !has_program(&net));
    relay.succeed(false);
    steered_call(&net, &relay, "10.1.0.2");
}

#[test]
#[ignore = "needs root, iproute2 and ethtool; run by scripts/outside-checks"]
fn a_lane_that_fills_while_its_worker_is_stopped_overflows_into_the_sockets() {
    const CALLS: usize = 48;
    const PACKETS: usize = 200;
    let net = network();
    // All traffic then comes down the one lane, which has 8,192 frames.
    net.near.run("ethtool -L front tx 1");
    let mut media = settings();
    media["workers"] = json!(1);
    let relay = Relay::start(&net.relay, media);
    let mut calls = [(); CALLS].map(|()| steered_call(&net, &relay, "10.1.0.2"));
    let counts = || {
        relay.metrics([
            "mcx_packets_received_total",
            "mcx_packets_received_xdp_total",
            "mcx_packets_dropped_total{reason=\"socket_overflow\"}",
        ])
    };
    let before = counts();

    relay.signal(Signal::STOP);
    std::thread::sleep(Duration::from_millis(50));
    for _ in 0..PACKETS {
        calls.iter_mut().for_each(|call| drop(call.say(60)));
    }
    relay.signal(Signal::CONT);
    let all = before[0] + (CALLS * PACKETS) as u64;
    wait_until("every packet is read", || counts()[0] == all);
    let [_, by_xdp, overflowed] = counts();
    assert!((7000..8192).contains(&(by_xdp - before[1])), "{by_xdp}");
    assert_eq!(overflowed, 0);
    // Some may have been too old by then.
    calls.iter_mut().for_each(Call::talk_until_heard);
    (calls.iter_mut()).for_each(|call| talk_until_steered(call, &relay));
}

#[test]
#[ignore = "needs root, iproute2 and ethtool; run by scripts/outside-checks"]
fn an_interface_that_goes_down_or_is_made_anew_is_received_from_again() {
    let net = network();
    let relay = Relay::start(&net.relay, settings());
    let mut call = steered_call(&net, &relay, "10.1.0.2");

    net.relay.ip("link set media down");
    net.relay.ip("link set media up");
    call.talk_until_heard();
    talk_until_steered(&mut call, &relay);

    net.relay.ip("link delete media");
    net.relay.join("media", 1, &net.near, "front");
    net.near.run(FINISH_CHECKSUMS);
    call.talk_until_heard();
    talk_until_steered(&mut call, &relay);
}

#[test]
#[ignore = "needs root, iproute2 and util-linux; run by scripts/outside-checks"]
fn what_keeps_it_from_receiving_is_named() {
    let net = Network::new();
    for missing in ["-bpf,-sys_admin", "-net_admin,-sys_admin"] {
        let wrapper = ["setpriv", &format!("--bounding-set={missing}")];
        let said = relay::refusal(&net.relay, &wrapper, &settings());
        assert!(said.starts_with("media.xdp: "), "{said}");
        assert!(said.contains("CAP_BPF and CAP_NET_ADMIN"), "{said}");
    }
}
