//! A call in which somebody always has the floor, with everything that arrives in a nonce audit.

use mcx_srtp::Suite;

use crate::harness::*;
use crate::nonces::{Ledger, Protocol};

/// The first two members take turns at talking.
const TALKERS: usize = 2;
const GATEWAY: usize = 2;
/// In another group, so that the relay encrypts for it too.
const PATROL: usize = 3;

/// Two radios of one group, a gateway, and a radio of another group, in a call with floor control.
pub struct Crew {
    pub radios: [Radio; 4],
    pub call: Call,
    pub nonces: Ledger,
    talker: usize,
}

impl Crew {
    /// Makes the call `id`, and has the first radio take the floor.
    pub fn new(site: &Site, id: &str, fire: &Key, police: &Key) -> Self {
        let mut radios: [_; 4] = site.radios(fire);
        radios[GATEWAY].use_suite(Suite::Aes128Gcm);
        radios[PATROL].gmks = vec![police.clone()];
        radios[PATROL].options["group"] = POLICE.into();
        let mut crew = Self {
            call: site.call(id, json!({}), radios.each_mut()),
            radios,
            nonces: Ledger::default(),
            talker: 0,
        };
        crew.take_the_floor();
        crew
    }

    /// Who has the floor.
    pub fn talker(&mut self) -> &mut Radio {
        &mut self.radios[self.talker]
    }

    /// Gives a new GMK to the members of `group`.
    pub fn add_group_key(&mut self, group: &str, gmk: &Key) {
        let members = match group {
            POLICE => &mut self.radios[PATROL..],
            _ => &mut self.radios[..TALKERS],
        };
        for member in members {
            member.gmks.push(gmk.clone());
        }
    }

    /// Says some words that may be lost, as while a relay is down.
    pub fn talk(&mut self) {
        for _ in 0..5 {
            self.talker().say(&rand::random::<[u8; 16]>());
        }
    }

    /// The talker is heard without asking again. Then the floor passes to the other talker, whom
    /// everybody is told of and hears.
    #[track_caller]
    pub fn assert_heard(&mut self) {
        self.assert_talker_is_heard();
        self.listen_to_floor();
        let release = self.talker().release();
        self.record_own(&release);
        (0..self.radios.len()).for_each(|member| self.await_message(member, Kind::Idle));
        self.talker = (self.talker + 1) % TALKERS;
        self.take_the_floor();
        self.assert_talker_is_heard();
    }

    #[track_caller]
    pub fn assert_talker_is_heard(&mut self) {
        let words = rand::random::<[u8; 16]>();
        self.talker().say(&words);
        let talker = &self.radios[self.talker];
        for listener in self.radios.iter().filter(|radio| radio.name != talker.name) {
            loop {
                let packet = listener.rtp.receive();
                let keys = listener.hears_under(talker);
                self.nonces.record(Protocol::Srtp, &keys, &packet);
                if listener.open(talker, &packet).1 == words {
                    break;
                }
            }
        }
    }

    /// Takes in the floor messages that have arrived, and gives their kinds.
    pub fn listen_to_floor(&mut self) -> Vec<Kind> {
        let mut kinds = Vec::new();
        for member in 0..self.radios.len() {
            for packet in self.radios[member].floor.drain() {
                kinds.push(self.open_message(member, packet));
            }
        }
        kinds
    }

    /// No nonce was used twice, among at least `least` of each protocol.
    #[track_caller]
    pub fn assert_nonces_are_unique(&self, least: usize) {
        assert_eq!(self.nonces.repeats, []);
        for protocol in [Protocol::Srtp, Protocol::Srtcp] {
            assert!(self.nonces.count(protocol) >= least, "{protocol:?}");
        }
    }

    #[track_caller]
    fn take_the_floor(&mut self) {
        let request = self.talker().press();
        self.record_own(&request);
        for member in 0..self.radios.len() {
            let is_talker = member == self.talker;
            self.await_message(
                member,
                if is_talker {
                    Kind::Granted
                } else {
                    Kind::Taken
                },
            );
        }
    }

    /// A CSK serves both directions, so the client's own packets are in the audit too.
    fn record_own(&mut self, packet: &[u8]) {
        let keys = control_keys(&self.radios[self.talker]);
        self.nonces.record(Protocol::Srtcp, &keys, packet);
    }

    #[track_caller]
    fn await_message(&mut self, member: usize, kind: Kind) {
        loop {
            let packet = self.radios[member].floor.receive();
            if self.open_message(member, packet) == kind {
                return;
            }
        }
    }

    #[track_caller]
    fn open_message(&mut self, member: usize, packet: Vec<u8>) -> Kind {
        let radio = &self.radios[member];
        self.nonces
            .record(Protocol::Srtcp, &control_keys(radio), &packet);
        radio.open_rtcp(packet).message().kind
    }
}

fn control_keys(radio: &Radio) -> Vec<Keying> {
    let own = radio.pair.iter().map(|[_, hears]| hears.clone());
    radio
        .csks
        .iter()
        .rev()
        .map(Keying::control)
        .chain(own)
        .collect()
}
