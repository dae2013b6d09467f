//! Nodes a and b share an address.

use std::process::Command;

use super::lan::INTERFACE;
use super::scene::Scene;
use super::*;

const FLOATING: &str = "192.0.2.100";

fn pair() -> Cluster {
    let mut cluster = Cluster::new();
    for node in [A, B] {
        let allow = || std::fs::write("/proc/sys/net/ipv4/ip_nonlocal_bind", "1").unwrap();
        cluster.host(node).within(allow);
        cluster.nodes[node].relay_settings["media"]["listen"] = json!([FLOATING]);
    }
    cluster
}

/// As VRRP does.
fn move_address(cluster: &Cluster, from: usize, to: usize) {
    cluster
        .host(from)
        .ip(&format!("address del {FLOATING}/24 dev {INTERFACE}"));
    cluster
        .host(to)
        .ip(&format!("address add {FLOATING}/24 dev {INTERFACE}"));
    let [_, clients] = cluster.desk.network.as_ref().unwrap();
    clients.ip(&format!("neighbour flush to {FLOATING}"));
}

fn goes_on_at(scene: &mut Scene, node: usize) {
    scene.goes_on();
    wait_until("the calls to follow the address", || {
        ["speech", "floor"].map(|call| scene.cluster.node_of(call)) == [node; 2]
    });
    assert_eq!(scene.sources, [scene.rtp].into());
}

#[test]
#[ignore = "needs root, iproute2 and etcd; run by scripts/outside-checks"]
fn calls_follow_a_floating_address_and_keep_their_ports() {
    let cluster = pair();
    cluster
        .host(A)
        .ip(&format!("address add {FLOATING}/24 dev {INTERFACE}"));
    let mut scene = Scene::new(cluster.started());
    assert_eq!(scene.cluster.member(B)["standby"], true);
    let pinned = scene
        .cluster
        .desk
        .ask(Method::PUT, "/v1/calls/x?node=b", &json!({}));
    assert_eq!(pinned.0, 422);

    scene.cluster.kill(A);
    move_address(&scene.cluster, A, B);
    goes_on_at(&mut scene, B);
    scene.report("a node killed, floating address");
    scene.floor_works();
    scene.rewinds();

    scene.cluster.nodes[A].start();
    scene.talks_for(std::time::Duration::from_secs(2));
    scene.take_gap();
    move_address(&scene.cluster, B, A);
    goes_on_at(&mut scene, A);
    scene.report("the address moved between two live nodes");
    scene.end();
}

#[test]
#[ignore = "needs root, iproute2 and etcd; run by scripts/outside-checks"]
fn a_floating_address_outlasts_a_host_that_also_had_the_leader_of_etcd() {
    let cluster = pair();
    cluster
        .host(A)
        .ip(&format!("address add {FLOATING}/24 dev {INTERFACE}"));
    let mut scene = Scene::new(cluster.started());
    let leader = scene.cluster.etcd.leader();
    scene.talks_for(std::time::Duration::from_millis(100));
    scene.take_gap();
    scene.cluster.etcd.members[leader] = None;
    scene.cluster.kill(A);
    move_address(&scene.cluster, A, B);
    goes_on_at(&mut scene, B);
    scene.report("a node and etcd's leader killed, floating address");
    scene.end();
}

/// With the example's settings, but for what differs on the second node.
fn keepalived(cluster: &Cluster, node: usize) -> Daemon {
    let site = &cluster.nodes[node];
    let example = include_str!("../../../configs/keepalived.conf");
    let mut settings = example.replace("eth0", INTERFACE).replace("nobody", "root");
    if node == B {
        settings = settings
            .replace("192.0.2.12", "192.0.2.11")
            .replace("priority 110", "priority 100");
    }
    std::fs::write(site.path("keepalived.conf"), settings).unwrap();
    let mut command = Command::new("keepalived");
    command.args(["--dont-fork", "--log-console", "--no-syslog", "--vrrp"]);
    for (flag, file) in [
        ("-f", "keepalived.conf"),
        ("-p", "main.pid"),
        ("-r", "vrrp.pid"),
    ] {
        command.arg(flag).arg(site.path(file));
    }
    site.spawn(command)
}

#[test]
#[ignore = "needs root, iproute2, curl, keepalived and etcd; run by scripts/outside-checks"]
fn keepalived_moves_the_address_with_the_example_settings() {
    let cluster = pair().started();
    let first = keepalived(&cluster, A);
    first.logs("MASTER STATE");
    let second = keepalived(&cluster, B);
    second.logs("BACKUP STATE");
    wait_until("node b to stand by", || {
        cluster.member(B)["standby"] == true
    });
    let mut scene = Scene::new(cluster);

    scene
        .cluster
        .host(A)
        .ip(&format!("link set {INTERFACE} down"));
    goes_on_at(&mut scene, B);
    scene.report("a cable pulled, keepalived");
    scene.cluster.kill(A);
    scene.end();
}
