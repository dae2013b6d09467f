//! Three nodes on three members of etcd, each in a network namespace.
//!
//! With `--nocapture` the tests print the gaps they see. `docs/performance.md` has the command.

mod api;
mod failover;
mod faults;
mod features;
mod floating;
mod lan;
pub mod member;
mod outages;
mod proxy;
mod races;
mod recording;
mod refusals;
mod released;
mod scene;
mod sessions;
mod store;
mod talk;
mod trunks;
mod upkeep;

use std::net::IpAddr;

use mcx_loadgen::lab::Api;

use self::lan::{Etcd, Lan};
use crate::harness::*;

const NAMES: [&str; 3] = ["a", "b", "c"];
const A: usize = 0;
const B: usize = 1;
const C: usize = 2;

const STORE_KEY: &str = "6b65796b65796b65796b65796b65796b65796b65796b65796b65796b65796b65";

/// Longer than the default, so that a busy machine costs no node its lease.
fn lease_s() -> u64 {
    std::env::var("MCX_CLUSTER_LEASE").map_or(4, |text| text.parse().unwrap())
}

fn node_ip(node: usize) -> IpAddr {
    [192, 0, 2, 11 + node as u8].into()
}

struct Cluster {
    nodes: [Site; 3],
    /// The application server and the radios. It talks to node c.
    desk: Site,
    etcd: Etcd,
}

impl Cluster {
    fn running() -> Self {
        Self::new().started()
    }

    /// With etcd running, and no node.
    fn new() -> Self {
        Self::with_etcd(&[])
    }

    /// The same, with further flags for etcd.
    fn with_etcd(flags: &'static [&'static str]) -> Self {
        let lan = Lan::new();
        let etcd = Etcd::start(&lan, flags);
        let mut desk = Site::new(Backend::Auto);
        let nodes = [A, B, C].map(|node| Self::node(&lan, node, &desk.token));
        (desk.api, desk.relay_http) = (nodes[C].api.clone(), nodes[C].relay_http.clone());
        desk.network = Some([Namespace::new(), lan.hub]);
        Self { nodes, desk, etcd }
    }

    fn node(lan: &Lan, node: usize, token: &str) -> Site {
        let (mut site, ip) = (Site::new(Backend::Auto), node_ip(node));
        let host = lan.add_host(ip);
        // From inside, so that a node which is cut off can still be asked.
        let client = |port| host.within(|| Api::new(&format!("http://{ip}:{port}"), token, None));
        (site.api, site.relay_http) = (client(8470).unwrap(), client(9464).unwrap());
        (site.ip, site.token) = (ip, token.into());
        site.network = Some([host, Namespace::new()]);
        std::fs::write(site.path("api.token"), token).unwrap();
        std::fs::write(site.path("store.key"), STORE_KEY).unwrap();
        site.relay_settings["media"]["listen"] = json!([ip]);
        site.relay_settings["metrics"]["listen"] = json!("0.0.0.0:9464");
        let mut members = Etcd::urls();
        members.rotate_left(node);
        let settings = &mut site.keyctl_settings;
        settings["api"]["listen"] = json!("0.0.0.0:8470");
        settings["api"]["allow_plain_http"] = json!(true);
        settings["store"] = json!({ "etcd": members, "key_file": "store.key" });
        settings["cluster"] = json!({ "node": NAMES[node], "lease_s": lease_s() });
        site
    }

    fn started(mut self) -> Self {
        self.nodes.iter_mut().for_each(Site::start);
        self.is_whole();
        self
    }

    /// Waits until node c has all three with their loads.
    #[track_caller]
    fn is_whole(&self) {
        self.nodes.iter().for_each(Site::wait_until_ready);
        for node in [A, B, C] {
            wait_until("a node's load", || self.member(node)["load"].is_object());
        }
    }

    /// As node c sees it.
    fn member(&self, node: usize) -> Value {
        self.desk.get("/v1/cluster")["nodes"][node].take()
    }

    fn host(&self, node: usize) -> &Namespace {
        &self.nodes[node].network.as_ref().unwrap()[0]
    }

    fn kill(&mut self, node: usize) {
        self.nodes[node].kill_relay();
        self.nodes[node].kill_keyctl();
    }

    fn cut_the_power(&mut self) {
        self.etcd.stop();
        for node in [A, B, C] {
            self.kill(node);
        }
    }

    /// Kills the node's sidecar and starts another, without waiting for it.
    fn respawn_sidecar(&mut self, node: usize) {
        let site = &mut self.nodes[node];
        site.kill_keyctl();
        site.keyctl = Some(site.spawn(site.keyctl_command()));
    }

    /// Waits until every node reports this kind of trouble, or until none does.
    #[track_caller]
    fn all_have_trouble(&self, kind: &str, holds: bool) {
        for node in &self.nodes {
            wait_until(kind, || has_trouble(node, kind) == Some(holds));
        }
    }

    fn node_of(&self, call: &str) -> usize {
        let call = self.desk.get(&format!("/v1/calls/{call}"));
        NAMES.iter().position(|name| call["node"] == *name).unwrap()
    }

    /// One of the sidecar's metrics.
    fn metric(&self, node: usize, name: &str) -> u64 {
        self.nodes[node]
            .api
            .metrics()
            .unwrap()
            .sum(name, &[])
            .unwrap() as u64
    }
}

/// What the sidecar's metric says of this kind of trouble, if it answers.
fn has_trouble(site: &Site, kind: &str) -> Option<bool> {
    let metrics = site.api.metrics().ok()?;
    Some(metrics.sum("mcx_trouble", &[("kind", kind)])? == 1.0)
}

/// Waits until a trouble shows in the metric, the log, the status and `mcx doctor`.
#[track_caller]
fn shows_trouble(site: &Site, kind: &str, summary: &str) {
    wait_until(kind, || has_trouble(site, kind) == Some(true));
    site.keyctl().logs(kind);
    assert_mentions(&site.get("/v1/status")["troubles"].to_string(), &[kind]);
    let mut command = mcx();
    command.arg("doctor").current_dir(site.path(""));
    let doctor = site.spawn(command);
    doctor.exit_code();
    assert_mentions(&doctor.log(), &[summary]);
}

/// A leg that needs no radio.
fn listener(number: usize) -> Value {
    let rtp = format!("192.0.2.1:{}", 10_000 + 2 * number);
    json!({ "user": format!("sip:unit-{number}@example.org"), "rtp": rtp })
}
