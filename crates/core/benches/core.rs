//! The call core without the kernel: what a packet, a key change and a join cost.

#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../tests/engine/client.rs"]
mod client;
#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../tests/engine/sim.rs"]
mod sim;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use criterion::{BatchSize, Criterion, Throughput, criterion_group, criterion_main};
use mcx_core::{CallHandle, ChainKeys, Channel, Marks};
use mcx_link::{DropReason, FloorControl, KeyChain};

use crate::client::Client;
use crate::sim::{Sim, call_spec, gmk, in_force, ring_of};

/// The packets that a busy worker takes from the kernel at once.
const BATCH: u64 = 32;

/// One packet from each call's talker in turn, from its arrival until the outbox has its copies.
fn packets(c: &mut Criterion, name: &str, calls: u32, groups: &[u32], idle_keys: u32) {
    let mut sim = Sim::new();
    sim.shared.marks = Marks::in_memory(1 << 19);
    sim.restart(false);
    (0..idle_keys).for_each(|n| sim.provide(&gmk(1 << 24 | n)));
    let mut talkers = Vec::new();
    for call in 0..calls {
        let members: Vec<_> = (0..)
            .zip(groups)
            .map(|(n, group)| Client::member(n, &gmk(2 * call + group)))
            .collect();
        sim.put_call(
            &call.to_string(),
            call_spec(FloorControl::None),
            &members.iter().collect::<Vec<_>>(),
        );
        talkers.push((sim.handle(&call.to_string()), members[0].clone()));
    }
    let mut turn = 0;
    let mut next = || {
        turn = (turn + 1) % talkers.len();
        let (call, talker) = &mut talkers[turn];
        (*call, talker.spec.rtp, talker.speech(&[7; 33]))
    };
    let mut next_batch = || (0..BATCH).map(|_| next()).collect::<Vec<_>>();
    let mut relay = |batch: &mut Vec<(CallHandle, SocketAddr, Vec<u8>)>| {
        sim.now.monotonic += Duration::from_millis(BATCH);
        sim.engine.set_time(sim.now);
        sim.engine.expect(batch.iter().map(|(call, ..)| *call));
        for (call, from, packet) in batch {
            sim.engine.receive(*call, Channel::Rtp, *from, packet);
        }
        while sim.engine.has_output() {
            sim.engine.transmit(&mut sim.outbox);
            sim.engine.sent(&mut sim.outbox);
        }
    };
    // Each talker's first packet derives its keys.
    for _ in 0..u64::from(calls).div_ceil(BATCH) {
        relay(&mut next_batch());
    }
    let mut group = c.benchmark_group(format!("{BATCH} packets"));
    group.throughput(Throughput::Elements(BATCH));
    group.bench_function(name, |b| {
        b.iter_batched_ref(&mut next_batch, &mut relay, BatchSize::NumIterations(8))
    });
    assert!(
        DropReason::ALL
            .iter()
            .all(|&reason| sim.dropped(reason) == 0)
    );
}

fn forwarding(c: &mut Criterion) {
    packets(c, "1:1/verify", 1, &[0, 0], 0);
    packets(c, "1:1/re-encrypt", 1, &[0, 1], 0);
    packets(c, "1:1/re-encrypt/100,000 keys", 1, &[0, 1], 100_000);
    packets(c, "1:1/re-encrypt/10,000 calls", 10_000, &[0, 1], 80_000);
    packets(
        c,
        "1:100/two groups",
        1,
        &(0..=100).map(|n| n % 2).collect::<Vec<_>>(),
        0,
    );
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
    targets = forwarding, key_changes, joins
}
criterion_main!(benches);
