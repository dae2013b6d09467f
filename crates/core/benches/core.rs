//! The call core without the kernel: what a packet, a key change and a join cost.

#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../tests/engine/client.rs"]
mod client;
#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../tests/engine/sim.rs"]
mod sim;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use criterion::{BatchSize, Criterion, criterion_group, criterion_main};
use mcx_core::{CallHandle, ChainKeys, Channel, Marks};
use mcx_floor::Kind;
use mcx_link::{DropReason, FloorControl, KeyChain, StreamMode};

use crate::client::Client;
use crate::sim::{Sim, call_spec, gmk, in_force, ring_of};

/// The packets that a busy worker takes from the kernel at once.
const BATCH: u32 = 32;

/// An engine with calls that each have one talker.
struct Traffic {
    sim: Sim,
    talkers: Vec<(CallHandle, Client)>,
    turn: usize,
}

struct Packet {
    call: CallHandle,
    channel: Channel,
    from: SocketAddr,
    bytes: Vec<u8>,
}

impl Traffic {
    /// `members` gives the legs of a call by its number, the talker first.
    fn new(
        calls: u32,
        idle_keys: u32,
        floor: FloorControl,
        members: impl Fn(u32) -> Vec<Client>,
    ) -> Self {
        let mut sim = Sim::new();
        sim.shared.marks = Marks::in_memory(1 << 19);
        sim.restart(false);
        (0..idle_keys).for_each(|n| sim.provide(&gmk(1 << 24 | n)));
        let mut talkers = Vec::new();
        for call in 0..calls {
            let name = call.to_string();
            let members = members(call);
            sim.put_call(&name, call_spec(floor), &members.iter().collect::<Vec<_>>());
            talkers.push((sim.handle(&name), members[0].clone()));
        }
        Self {
            sim,
            talkers,
            turn: 0,
        }
    }

    /// A frame of the next talker.
    fn speech(&mut self) -> Packet {
        self.turn = (self.turn + 1) % self.talkers.len();
        let (call, talker) = &mut self.talkers[self.turn];
        Packet {
            call: *call,
            channel: Channel::Rtp,
            from: talker.spec.rtp,
            bytes: talker.speech(&[7; 33]),
        }
    }

    fn floor_message(&mut self, kind: Kind) -> Packet {
        let (call, talker) = &mut self.talkers[self.turn];
        Packet {
            call: *call,
            channel: Channel::Floor,
            from: talker.floor_address(),
            bytes: talker.floor_message(kind),
        }
    }

    /// Gives the time from the packets' arrival until the outbox has had all their copies.
    fn relay(&mut self, packets: &[Packet], pause: Duration) -> Duration {
        let sim = &mut self.sim;
        sim.now.monotonic += pause;
        let start = Instant::now();
        sim.engine.set_time(sim.now);
        sim.engine.expect(packets.iter().map(|packet| packet.call));
        for packet in packets {
            sim.engine
                .receive(packet.call, packet.channel, packet.from, &packet.bytes);
        }
        while sim.engine.has_output() {
            sim.engine.transmit(&mut sim.outbox);
            sim.engine.sent(&mut sim.outbox);
        }
        start.elapsed()
    }

    /// Relays a batch of `len` frames, and gives the time for each.
    fn relay_speech(&mut self, len: u32) -> Duration {
        let batch: Vec<_> = (0..len).map(|_| self.speech()).collect();
        self.relay(&batch, Duration::from_millis(len.into())) / len
    }
}

/// Measures `step`. The traffic is only set up if the benchmark is among those chosen.
fn measure(
    c: &mut Criterion,
    name: &str,
    set_up: impl Fn() -> Traffic,
    step: impl Fn(&mut Traffic) -> Duration,
) {
    let mut traffic = None;
    c.bench_function(name, |b| {
        let traffic = traffic.get_or_insert_with(|| {
            let mut traffic = set_up();
            // Each talker's first packet derives its keys.
            for _ in 0..traffic.talkers.len().div_ceil(BATCH as usize) {
                step(&mut traffic);
            }
            traffic
        });
        b.iter_custom(|steps| (0..steps).map(|_| step(traffic)).sum());
        for &reason in DropReason::ALL.iter() {
            assert_eq!(traffic.sim.dropped(reason), 0, "{reason:?}");
        }
    });
}

fn forwarding(c: &mut Criterion) {
    let mut one_to_one = |name, calls, idle_keys, other_group| {
        let members = |call| {
            vec![
                Client::member(0, &gmk(2 * call)),
                Client::member(1, &gmk(2 * call + other_group)),
            ]
        };
        let set_up = || Traffic::new(calls, idle_keys, FloorControl::None, members);
        measure(c, name, set_up, |traffic| traffic.relay_speech(BATCH));
    };
    one_to_one("1:1/verify", 1, 0, 0);
    one_to_one("1:1/re-encrypt", 1, 0, 1);
    one_to_one("1:1/re-encrypt/100,000 keys", 1, 100_000, 1);
    one_to_one("1:1/re-encrypt/10,000 calls", 10_000, 80_000, 1);
}

fn fan_out(c: &mut Criterion) {
    let call_of = |floor, listeners, listener: fn(u16) -> Client| {
        let members = move |_| {
            let talker = Client::member(0, &gmk(0));
            [talker]
                .into_iter()
                .chain((1..=listeners).map(listener))
                .collect()
        };
        move || Traffic::new(1, 0, floor, members)
    };
    let frame = |traffic: &mut Traffic| traffic.relay_speech(1);
    let in_two_groups = |n| Client::member(n, &gmk(u32::from(n % 2)));
    let in_one_group = |n| Client::member(n, &gmk(0));
    let phone = |n| {
        let mut phone = Client::gateway(n, 2 * n, 2 * n + 1);
        phone.spec.stream = StreamMode::Single;
        phone
    };
    let open = FloorControl::None;
    measure(
        c,
        "1:100/two groups",
        call_of(open, 100, in_two_groups),
        frame,
    );
    measure(
        c,
        "1:1,000/one group",
        call_of(open, 1000, in_one_group),
        frame,
    );
    measure(
        c,
        "1:1,000/a key and a stream each",
        call_of(open, 1000, phone),
        frame,
    );

    let press = |traffic: &mut Traffic| {
        let packets = [traffic.floor_message(Kind::Request), traffic.speech()];
        let time = traffic.relay(&packets, Duration::from_millis(100));
        let release = traffic.floor_message(Kind::Release);
        traffic.relay(&[release], Duration::ZERO);
        time
    };
    let with_floor = call_of(FloorControl::Server, 1000, in_one_group);
    measure(c, "1:1,000/press and first frame", with_floor, press);
}

fn key_changes(c: &mut Criterion) {
    for keys in [100, 100_000] {
        let mut sim = Sim::new();
        (0..keys).for_each(|n| sim.provide(&gmk(n)));
        let mut n = 0;
        let mut next = || {
            n = (n + 7919) % keys;
            (
                ring_of(&gmk(n)),
                KeyChain {
                    keys: vec![in_force(&gmk(n))],
                    withdrawn: vec![],
                },
            )
        };
        let mut change = |(id, ring): &mut (_, KeyChain)| {
            sim.engine
                .put_key_chain(id, ChainKeys::new(ring, &mut sim.book))
        };
        c.bench_function(&format!("key change/{keys} keys"), |b| {
            b.iter_batched_ref(&mut next, &mut change, BatchSize::NumIterations(256))
        });
    }
}

fn joins(c: &mut Criterion) {
    for legs in [50, 5000] {
        let members: Vec<_> = (1..legs).map(|n| Client::member(n, &gmk(1))).collect();
        let mut sim = Sim::with_call(FloorControl::None, &members.iter().collect::<Vec<_>>());
        let (call, guest) = ("call".into(), Client::member(0, &gmk(1)));
        let (id, spec) = (guest.id(), Arc::new(guest.spec));
        c.bench_function(&format!("join and leave/{legs} legs"), |b| {
            b.iter(|| {
                sim.engine.put_leg(&call, id.clone(), spec.clone());
                sim.engine.delete_leg(&call, &id);
            });
        });
    }
}

criterion_group! {
    name = benches;
    config = Criterion::default().warm_up_time(Duration::from_secs(1)).measurement_time(Duration::from_secs(2));
    targets = forwarding, fan_out, key_changes, joins
}
criterion_main!(benches);
