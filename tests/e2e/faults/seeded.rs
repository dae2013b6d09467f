//! Faults in random order. Those of the disk and the clock last, so the others come on top of them.
//!
//! After each step every call is heard and its floor passes on. At the end nothing that was
//! acknowledged is lost, nothing that was refused has happened, and no nonce was used twice.

use rustix::process::Signal;

use super::disk::Disk;
use super::node::Node;
use super::promises::Promises;
use super::schedule;
use crate::clock::{give_own_clock, set_clock};
use crate::harness::*;

#[derive(Clone, Copy, Debug)]
enum Fault {
    KillRelay,
    KillSidecar,
    StopSidecar,
    KillBoth,
    UpgradeRelay,
    RekeyGroup(&'static str),
    RekeyTalker,
    Changes,
    RefusedRequests,
    Disk(DiskState),
    /// The offset of both processes' wall clock.
    Clock(&'static str),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum DiskState {
    Sound,
    NearlyFull,
    Full,
    Frozen,
}

/// These need no privileges.
const OF_PROCESSES: [Fault; 11] = [
    Fault::KillRelay,
    Fault::KillSidecar,
    Fault::StopSidecar,
    Fault::KillBoth,
    Fault::UpgradeRelay,
    Fault::RekeyGroup(FIRE),
    Fault::RekeyGroup(POLICE),
    Fault::RekeyTalker,
    Fault::Changes,
    Fault::Changes,
    Fault::RefusedRequests,
];

const OF_THE_HOST: [Fault; 8] = [
    Fault::Disk(DiskState::NearlyFull),
    Fault::Disk(DiskState::Full),
    Fault::Disk(DiskState::Frozen),
    Fault::Disk(DiskState::Sound),
    Fault::Disk(DiskState::Sound),
    Fault::Clock("+365d"),
    Fault::Clock("-2h"),
    Fault::Clock("+0"),
];

struct Run {
    node: Node,
    promises: Promises,
    disk: DiskState,
}

impl Run {
    fn play(node: Node, seed: u64, deck: &[Fault]) {
        let mut run = Self {
            node,
            promises: Promises::default(),
            disk: DiskState::Sound,
        };
        let faults = schedule::deal(seed, deck);
        for (step, fault) in faults.iter().enumerate() {
            println!("seed {seed}, step {step}: {fault:?}");
            run.node.talk();
            run.inject(*fault);
            run.node.assert_heard();
        }
        run.set_disk(DiskState::Sound);
        for fault in [Fault::Changes, Fault::KillBoth] {
            run.inject(fault);
            run.node.assert_heard();
        }
        let Self { node, promises, .. } = &run;
        promises.assert_kept(&node.site);
        assert!(promises.match_audit_log(&node.audit_log()));
        for crew in &node.crews {
            crew.assert_nonces_are_unique(4 * faults.len());
        }
        let Promises {
            acknowledged,
            refused,
            ..
        } = promises;
        println!("seed {seed}: {acknowledged} changes acknowledged, {refused} refused");
    }

    fn inject(&mut self, fault: Fault) {
        let node = &mut self.node;
        match fault {
            Fault::KillRelay => node.site.restart_relay(),
            Fault::KillSidecar => self.restart_sidecar(Signal::KILL),
            Fault::StopSidecar => self.restart_sidecar(Signal::TERM),
            Fault::KillBoth => {
                node.end_sidecar(Signal::KILL);
                node.site.restart_relay();
            }
            Fault::UpgradeRelay => {
                let successor = node.site.spawn_successor();
                node.talk();
                node.site.hand_over_to(successor);
                node.site.wait_until_ready();
            }
            Fault::RekeyGroup(group) => {
                if let Some(gmk) = self.put_key(KeyType::Gmk, json!({ "group": group })) {
                    for crew in &mut self.node.crews {
                        crew.add_group_key(group, &gmk);
                    }
                }
            }
            Fault::RekeyTalker => {
                let user = node.crews[0].talker().user.clone();
                let csk = self.put_key(KeyType::Csk, json!({ "user": user }));
                self.node.crews[0].talker().csks.extend(csk);
            }
            Fault::Changes => self.make_changes(),
            Fault::RefusedRequests => self.ask_in_vain(),
            Fault::Disk(state) => self.set_disk(state),
            Fault::Clock(offset) => set_clock(&node.site, offset),
        }
    }

    fn restart_sidecar(&mut self, signal: Signal) {
        self.node.end_sidecar(signal);
        self.node.assert_heard();
        self.node.site.start();
    }

    fn put_key(&mut self, key_type: KeyType, fields: Value) -> Option<Key> {
        let key = self.promises.put_key(&self.node.site, key_type, fields);
        self.check_answer(key.is_some());
        key
    }

    fn make_changes(&mut self) {
        self.put_key(KeyType::Spk, json!({}));
        for gateways in [1, 50] {
            let is_taken = self.promises.put_call(&self.node.site, gateways);
            self.check_answer(is_taken);
        }
        for _ in 0..2 {
            if let Some(is_taken) = self.promises.end_one(&self.node.site) {
                self.check_answer(is_taken);
            }
        }
    }

    #[track_caller]
    fn check_answer(&self, is_taken: bool) {
        if self.disk != DiskState::NearlyFull {
            assert_eq!(is_taken, self.disk == DiskState::Sound);
        }
    }

    /// Requests that would cut the talker off, if any part of them took effect.
    fn ask_in_vain(&mut self) {
        let Node { site, crews, .. } = &mut self.node;
        let call = crews[0].call.clone();
        let talker = crews[0].talker();
        let leg = call.leg_path(&talker.name);
        // Only the relay knows that this is its own port.
        let looped = merged(talker.leg(), &json!({ "rtp": call.rtp }));
        let whole = json!({ "group": FIRE, "legs": { "looped": looped } });
        for (path, body) in [(&leg, &looped), (&call.path, &whole)] {
            let (status, reply) = site.ask(Method::PUT, path, body);
            assert!(matches!(status, 422 | 503), "{status} {reply}");
        }
        if matches!(self.disk, DiskState::Full | DiskState::Frozen) {
            for path in [&leg, &call.path] {
                assert_eq!(site.ask(Method::DELETE, path, &Value::Null).0, 503);
            }
        }
    }

    fn set_disk(&mut self, state: DiskState) {
        let node = &self.node;
        match std::mem::replace(&mut self.disk, state) {
            DiskState::Sound => {}
            DiskState::NearlyFull | DiskState::Full => node.disk().make_room(),
            DiskState::Frozen => node.disk().thaw(),
        }
        wait_until("the store to recover", || !node.shows("store_unwritable"));
        match state {
            DiskState::Sound => {}
            DiskState::NearlyFull => node.disk().leave_room(400 << 10),
            DiskState::Full => node.disk().fill(),
            DiskState::Frozen => node.freeze(),
        }
    }
}

#[test]
fn a_node_outlasts_crashes_rekeys_and_refusals_in_any_order() {
    for seed in schedule::seeds() {
        let node = Node::start(Site::new(Backend::Auto), None);
        Run::play(node, seed, &OF_PROCESSES);
    }
}

#[test]
#[ignore = "needs root, e2fsprogs and libfaketime; run by scripts/outside-checks"]
fn a_node_outlasts_them_with_faults_of_its_disk_and_clock_on_top() {
    for seed in schedule::seeds() {
        let mut site = Site::new(Backend::Auto);
        give_own_clock(&mut site, "+0");
        let disk = Disk::ext4(site.path("disk"));
        let deck = [&OF_PROCESSES[..], &OF_THE_HOST].concat();
        Run::play(Node::start(site, Some(disk)), seed, &deck);
    }
}
