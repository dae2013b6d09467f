//! Faults in a seeded order, injected into three talking nodes.
//!
//! `MCX_CLUSTER_FAULT_SEED` and `MCX_CLUSTER_FAULT_STEPS` make the run different or longer. Each
//! step is a fault of etcd, of a node, or one of each at once, with changes asked for throughout.

use std::collections::BTreeMap;
use std::thread::sleep;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::lan::SMALL_QUOTA;
use super::talk::Talk;
use super::*;
use crate::clock::{give_own_clock, set_clock};

#[derive(Clone, Copy, Debug)]
enum EtcdFault {
    None,
    Down,
    LeaderStalled,
    AllStalled,
    Full,
}

#[derive(Clone, Copy, Debug)]
enum NodeFault {
    SidecarRestarted,
    RelayRestarted,
    /// Both processes, for longer than the lease.
    Killed,
    PowerCutOfAll,
    ClockStepped,
}

const ETCD_FAULTS: [EtcdFault; 6] = [
    EtcdFault::None,
    EtcdFault::None,
    EtcdFault::Down,
    EtcdFault::LeaderStalled,
    EtcdFault::AllStalled,
    EtcdFault::Full,
];
const NODE_FAULTS: [NodeFault; 5] = [
    NodeFault::SidecarRestarted,
    NodeFault::RelayRestarted,
    NodeFault::Killed,
    NodeFault::PowerCutOfAll,
    NodeFault::ClockStepped,
];

struct Run {
    cluster: Cluster,
    talk: Talk,
    rng: StdRng,
    /// What a read of each path must show, going by the changes that were acknowledged.
    acknowledged: BTreeMap<String, Shown>,
    changes: usize,
}

#[derive(Debug, PartialEq)]
enum Shown {
    Present,
    Revoked,
    Absent,
}

impl Run {
    fn new(seed: u64) -> Self {
        let mut cluster = Cluster::with_etcd(SMALL_QUOTA);
        for node in &mut cluster.nodes {
            give_own_clock(node, "+0");
        }
        let cluster = cluster.started();
        // On a slow machine, no later change may be acknowledged in time.
        let key = cluster.desk.key(KeyType::Spk, json!({}));
        Self {
            talk: Talk::start(&cluster),
            cluster,
            rng: StdRng::seed_from_u64(seed),
            acknowledged: [(format!("/v1/keys/{}", key.id), Shown::Present)].into(),
            changes: 1,
        }
    }

    /// Asks some node to add a leg or a key, and perhaps to take it away again.
    fn change(&mut self) {
        self.changes += 1;
        let api = &self.cluster.nodes[self.rng.random_range(0..3)].api;
        let call = NAMES[self.rng.random_range(0..3)];
        let is_leg: bool = self.rng.random();
        let takes_away: bool = self.rng.random();
        let (path, body, afterwards) = if is_leg {
            let path = format!("/v1/calls/floor-{call}/legs/extra-{}", self.changes);
            (path, listener(1000 + self.changes), Shown::Absent)
        } else {
            let key = Key::random(KeyType::Spk);
            let body = json!({ "key": key.secret, "rand": key.rand });
            (format!("/v1/keys/{}", key.id), body, Shown::Revoked)
        };
        // A change that is not acknowledged may have been made or not.
        let succeeds = |method| {
            let request = api.request(method, &path).json(&body);
            let reply = request.timeout(Duration::from_secs(2)).send();
            reply.is_ok_and(|reply| reply.status().is_success())
        };
        if !succeeds(Method::PUT) {
            return;
        }
        if !takes_away {
            self.acknowledged.insert(path, Shown::Present);
        } else if succeeds(Method::DELETE) {
            self.acknowledged.insert(path, afterwards);
        }
    }

    fn step(&mut self, number: u64) {
        let etcd_fault = *ETCD_FAULTS.choose(&mut self.rng).unwrap();
        let node_fault = *NODE_FAULTS.choose(&mut self.rng).unwrap();
        let node = self.rng.random_range(0..3);
        println!(
            "step {number}: etcd {etcd_fault:?}, node {} {node_fault:?}",
            NAMES[node]
        );
        self.change();
        let etcd = &mut self.cluster.etcd;
        match etcd_fault {
            EtcdFault::None => {}
            EtcdFault::Down => etcd.stop(),
            EtcdFault::LeaderStalled => etcd.stall(&[etcd.leader()], Duration::from_secs(5)),
            EtcdFault::AllStalled => etcd.stall(&[0, 1, 2], Duration::from_secs(5)),
            EtcdFault::Full => etcd.fill(),
        }
        self.change();
        self.hit(node, node_fault);
        self.change();

        self.cluster.etcd.start_missing();
        if matches!(etcd_fault, EtcdFault::Full) {
            // Speech does not wait for room, though a relay without SRTCP indexes is not ready.
            for site in &mut self.cluster.nodes {
                if site.relay.is_none() {
                    site.relay = Some(site.spawn(site.relay_command()));
                    site.keyctl = Some(site.spawn(site.keyctl_command()));
                }
            }
            wait_until("the API", || self.cluster.desk.api.get("/v1/calls").is_ok());
            self.is_heard();
            self.cluster.etcd.make_room();
        }
        self.start_nodes(node);
        set_clock(&self.cluster.nodes[node], "+0");
        self.cluster.all_have_trouble("etcd_full", false);
        self.cluster.all_have_trouble("quorum_lost", false);
        self.cluster.is_whole();
        self.change();
        self.is_heard();
        self.talk.floors_work();
    }

    fn hit(&mut self, node: usize, fault: NodeFault) {
        let cluster = &mut self.cluster;
        match fault {
            NodeFault::SidecarRestarted => cluster.respawn_sidecar(node),
            NodeFault::RelayRestarted => {
                let site = &mut cluster.nodes[node];
                site.kill_relay();
                site.relay = Some(site.spawn(site.relay_command()));
            }
            NodeFault::Killed => {
                cluster.kill(node);
                sleep(Duration::from_secs(lease_s() + 1));
            }
            NodeFault::PowerCutOfAll => cluster.cut_the_power(),
            NodeFault::ClockStepped => {
                let offset = ["+365d", "-365d", "+10m"].choose(&mut self.rng).unwrap();
                set_clock(&cluster.nodes[node], offset);
                sleep(Duration::from_secs(2));
            }
        }
    }

    /// Starts what is not running, beginning with node `first`.
    fn start_nodes(&mut self, first: usize) {
        for node in [first, (first + 1) % 3, (first + 2) % 3] {
            self.cluster.nodes[node].start();
        }
    }

    /// Waits until every call is heard at the address that the API gives for it.
    fn is_heard(&mut self) {
        let since = self.talk.now();
        wait_until("every call to be heard", || {
            self.talk.follow(&self.cluster);
            [A, B, C]
                .iter()
                .all(|node| self.talk.is_heard(*node, since))
        });
    }

    fn end(self) {
        for node in &self.cluster.nodes {
            for (path, expected) in &self.acknowledged {
                let shown = match node.ask(Method::GET, path, &json!({})) {
                    (200, record) if record["state"] == "revoked" => Shown::Revoked,
                    (200, _) => Shown::Present,
                    (404, _) => Shown::Absent,
                    other => panic!("{path}: {other:?}"),
                };
                assert_eq!(shown, *expected, "{path}");
            }
        }
        println!(
            "{} of {} changes were acknowledged",
            self.acknowledged.len(),
            self.changes
        );
        self.talk.end();
    }
}

#[test]
#[ignore = "needs root, iproute2, libfaketime and etcd; run by scripts/outside-checks"]
fn a_talking_cluster_outlasts_faults_in_any_order() {
    let number = |name, usual| std::env::var(name).map_or(usual, |text| text.parse().unwrap());
    let seed = number("MCX_CLUSTER_FAULT_SEED", 1);
    println!("seed {seed}");
    let mut run = Run::new(seed);
    for step in 1..=number("MCX_CLUSTER_FAULT_STEPS", 2) {
        run.step(step);
    }
    run.end();
}
