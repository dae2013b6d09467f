//! A seeded run over a network that loses, doubles and reorders, with members who come and go,
//! pick each other's SSRCs and restart their counters, and a relay that is killed and upgraded.

use std::collections::{BTreeSet, HashMap};
use std::net::SocketAddr;
use std::time::Duration;

use mcx_core::Channel;
use mcx_floor::{Indicator, Kind, Message};
use mcx_link::{FloorControl, KeyTag};
use mcx_srtp::{Mki, SrtpFields};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::client::{Client, open_srtcp};
use crate::sim::*;

const CALLS: [&str; 2] = ["one", "two"];
const TICK: Duration = Duration::from_millis(20);

struct InFlight {
    due: u32,
    call: &'static str,
    member: usize,
    channel: Channel,
    from: SocketAddr,
    bytes: Vec<u8>,
}

struct World {
    sim: Sim,
    rng: StdRng,
    members: Vec<Client>,
    network: Vec<InFlight>,
    tick: u32,
    /// What the relay sealed, by key, whether it is SRTCP, SSRC and index.
    sealed: HashMap<(KeyTag, Mki, bool, u32, u64), Vec<u8>>,
    forwarded: u64,
}

impl World {
    fn new(seed: u64, max_talkers: u8) -> Self {
        let radios = (0..6).map(|n| Client::member(n, &gmk(u32::from(n % 2) + 1)));
        let mut members: Vec<_> = radios
            .chain((6..8).map(|n| Client::gateway(n, n, 9)))
            .collect();
        for member in &mut members {
            let n = member.number;
            (
                member.spec.queueing,
                member.spec.may_preempt,
                member.spec.priority,
            ) = (n % 2 == 0, n % 3 == 0, n as u8);
        }
        let (mut sim, mut spec) = (Sim::new(), call_spec(FloorControl::Server));
        spec.floor.max_talkers = max_talkers;
        // The same SSRC in both calls, so that only the indexes keep their floor messages apart.
        for call in CALLS {
            sim.put_call(call, spec.clone(), &members.iter().collect::<Vec<_>>());
        }
        Self {
            sim,
            rng: StdRng::seed_from_u64(seed),
            members,
            network: Vec::new(),
            tick: 0,
            sealed: HashMap::new(),
            forwarded: 0,
        }
    }

    fn post(&mut self, call: &'static str, member: usize, channel: Channel, bytes: Vec<u8>) {
        let client = &self.members[member];
        let from = [
            client.spec.rtp,
            client.rtcp_address(),
            client.floor_address(),
        ][channel as usize];
        for _ in 0..[0, 1, 1, 1, 1, 1, 1, 2][self.rng.random_range(0..8)] {
            let due = self.tick + self.rng.random_range(0..5);
            self.network.push(InFlight {
                due,
                call,
                member,
                channel,
                from,
                bytes: bytes.clone(),
            });
        }
    }

    fn act(&mut self) {
        let (call, member) = (
            CALLS[self.rng.random_range(0..2)],
            self.rng.random_range(0..self.members.len()),
        );
        let (roll, words, clashing): (_, [u8; 8], _) = (
            self.rng.random_range(0..1000),
            self.rng.random(),
            1000 + self.rng.random_range(0..8),
        );
        let client = &mut self.members[member];
        let (channel, bytes) = match roll {
            0..800 => (Channel::Rtp, client.speech(&words)),
            800..850 => (Channel::Rtcp, client.report()),
            850..890 => (Channel::Floor, client.floor_message(Kind::Request)),
            890..895 => {
                let emergency = Message {
                    indicator: Some(Indicator::EMERGENCY),
                    ..Message::new(Kind::Request, client.ssrc)
                };
                (Channel::Floor, client.encode(&emergency))
            }
            895..975 => (Channel::Floor, client.floor_message(Kind::Release)),
            975..982 => return (client.ssrc, client.index) = (clashing, 100),
            _ => {
                let sent = match roll {
                    982..988 => self.sim.leave(call, client),
                    988..998 => self.sim.join(call, client),
                    _ => self.sim.restart(roll == 998),
                };
                return self.audit(&sent, &[]);
            }
        };
        self.post(call, member, channel, bytes);
    }

    fn deliver(&mut self, max_talkers: usize) {
        let due: Vec<_> = self
            .network
            .extract_if(.., |packet| packet.due <= self.tick)
            .collect();
        for packet in due {
            let sent = self
                .sim
                .send_to(packet.call, packet.channel, packet.from, &packet.bytes);
            let talkers = self
                .sim
                .engine
                .inspect(&packet.call.into(), Some(&[]))
                .unwrap()
                .talkers;
            assert!(talkers.len() <= max_talkers);
            if sent.iter().any(|sent| sent.channel == Channel::Rtp) {
                assert!(talkers.contains(&self.members[packet.member].id()));
                self.forwarded += 1;
            }
            self.audit(&sent, &packet.bytes);
        }
    }

    fn audit(&mut self, sent: &[Sent], cause: &[u8]) {
        // What passes as it came was sealed by its talker.
        for sent in sent.iter().filter(|sent| sent.bytes != cause) {
            let to = self
                .members
                .iter()
                .find(|member| member.spec.rtp.ip() == sent.to.ip())
                .unwrap();
            let nonce = if sent.channel == Channel::Rtp {
                let fields = SrtpFields::parse(&sent.bytes, to.framing()).unwrap();
                (
                    to.hears_under.tag(),
                    fields.mki,
                    false,
                    fields.header.ssrc.0,
                    fields.header.seq.into(),
                )
            } else {
                let (fields, _) = open_srtcp(&to.control_key, &sent.bytes);
                assert!(fields.index.get() >= FIRST_INDEX);
                (
                    to.control_key.tag(),
                    fields.mki,
                    true,
                    fields.ssrc.0,
                    fields.index.get().into(),
                )
            };
            assert_eq!(
                self.sealed
                    .entry(nonce)
                    .or_insert_with(|| sent.bytes.clone()),
                &sent.bytes,
                "{nonce:?}"
            );
        }
    }

    fn run(&mut self, ticks: u32, max_talkers: usize) {
        for _ in 0..ticks {
            self.tick += 1;
            (0..3).for_each(|_| self.act());
            self.deliver(max_talkers);
            let sent = self.sim.advance(TICK);
            self.audit(&sent, &[]);
        }
    }
}

#[test]
fn never_too_many_talkers_never_stuck_and_never_a_nonce_twice() {
    for seed in 0..8 {
        let max_talkers = 1 + seed as u8 % 2;
        let mut world = World::new(seed, max_talkers);
        world.run(1500, max_talkers.into());
        let kinds: BTreeSet<_> = world.sealed.keys().map(|nonce| nonce.2).collect();
        assert!(
            world.forwarded > 50 && kinds.len() == 2,
            "seed {seed} exercised too little"
        );

        world.sim.advance(Duration::from_secs(120));
        for (number, call) in (50..).zip(CALLS) {
            let mut newcomer = Client::member(number, &gmk(1));
            world.sim.join(call, &world.members[0]);
            world.sim.join(call, &newcomer);
            let sent = world.sim.send_to(
                call,
                Channel::Floor,
                newcomer.floor_address(),
                &newcomer.floor_message(Kind::Request),
            );
            assert_eq!(newcomer.is_told(&sent), [Kind::Granted], "seed {seed}");
        }
    }
}

fn lose_the_marks_again_and_again(arrival: mcx_core::Arrival) {
    let mut world = World::new(0, 2);
    for _ in 0..20 {
        world.run(150, 2);
        world.sim.shared.marks = mcx_core::Marks::in_memory(1 << 14);
        world.sim.restart_with(false, arrival);
    }
    assert!(world.forwarded > 50);
}

#[test]
fn running_calls_repeat_no_nonce_when_the_marks_are_lost() {
    lose_the_marks_again_and_again(mcx_core::Arrival::Restored);
}

#[test]
#[should_panic(expected = "KeyTag")]
fn the_audit_notices_when_new_calls_begin_under_old_keys_without_the_marks() {
    lose_the_marks_again_and_again(mcx_core::Arrival::New);
}
