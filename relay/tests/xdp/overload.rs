//! A worker that gets more speech than it can forward, on the sockets and by AF_XDP.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use rustix::process::Signal;
use serde_json::json;

use crate::call::Call;
use crate::network::Network;
use crate::relay::Relay;
use crate::{PATIENCE, wait_until};

const OVERFLOWED: &str = "mcx_packets_dropped_total{reason=\"socket_overflow\"}";

fn calls(net: &Network, relay: &Relay<'_>) -> [Call; 100] {
    [(); 100].map(|()| {
        let listeners = [(); 4].map(|()| net.near.socket("10.1.0.2"));
        Call::with_talker(relay, net.near.socket("10.1.0.2"), listeners.into())
    })
}

/// All talk as fast as they can while `act` runs.
fn overload_during(calls: &mut [Call], act: impl FnOnce()) {
    let is_over = AtomicBool::new(false);
    let start = Instant::now();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_over.load(Ordering::Relaxed) && start.elapsed() < PATIENCE {
                calls.iter_mut().for_each(|call| drop(call.say(60)));
            }
        });
        act();
        is_over.store(true, Ordering::Relaxed);
    });
}

/// The size of the smallest receive buffer among the relay's UDP sockets.
fn smallest_buffer(net: &Network) -> u32 {
    let listing = net.relay.run("ss --udp --all --memory");
    let sizes = listing
        .split(',')
        .filter_map(|field| field.strip_prefix("rb"));
    sizes.map(|size| size.parse().unwrap()).min().unwrap()
}

#[test]
#[ignore = "needs root and iproute2; run by scripts/outside-checks"]
fn receive_buffers_are_small_only_while_the_overload_lasts() {
    let net = Network::new();
    let relay = Relay::start(&net.relay, json!({ "xdp": null }));
    let mut calls = calls(&net, &relay);
    let usual = smallest_buffer(&net);
    overload_during(&mut calls, || {
        wait_until("a buffer is small", || smallest_buffer(&net) < usual / 4);
    });
    wait_until("the buffers are back", || smallest_buffer(&net) == usual);
    wait_until("drops are counted", || relay.metrics([OVERFLOWED])[0] > 0);
    calls[0].talk_until_heard();
    calls[0].talk(&[60; 100]);
}

#[test]
#[ignore = "needs root, iproute2 and ethtool; run by scripts/outside-checks"]
fn what_the_xdp_program_sheds_is_counted_and_speech_comes_back() {
    let net = Network::new();
    net.near.run("ethtool -K front tx off");
    net.near.run("ethtool -L front tx 1");
    let xdp = json!({ "interface": "media", "receive": true });
    let relay = Relay::start(&net.relay, json!({ "xdp": xdp }));
    let mut calls = calls(&net, &relay);
    let dropped_by_program = || {
        let counts = net.relay.run("ethtool -S media");
        let mut counts = counts.lines().filter_map(|line| line.split_once(':'));
        let drops = counts.find(|(name, _)| name.ends_with("rx_queue_0_xdp_drops"));
        drops.unwrap().1.trim().parse::<u64>().unwrap()
    };
    // The worker runs only for moments, so that it falls behind however fast the host is.
    wait_until("the program sheds", || {
        for _ in 0..4 {
            relay.signal(Signal::CONT);
            std::thread::sleep(Duration::from_millis(1));
            relay.signal(Signal::STOP);
            for _ in 0..5 {
                calls.iter_mut().for_each(|call| drop(call.say(60)));
            }
        }
        dropped_by_program() > 0
    });
    relay.signal(Signal::CONT);
    wait_until("all that is counted", || {
        relay.metrics([OVERFLOWED])[0] >= dropped_by_program()
    });
    calls[0].talk_until_heard();
    calls[0].talk(&[60; 100]);
}
