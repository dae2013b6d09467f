//! Calls go on while etcd is down, stalled or full, and return to their nodes after a power cut.

use std::thread::sleep;
use std::time::Duration;

use super::lan::{SERVERS, SMALL_QUOTA, cut, heal};
use super::talk::Talk;
use super::*;

fn leases(count: u64) -> Duration {
    Duration::from_secs(count * lease_s())
}

/// Where each call is, by its id.
fn places(cluster: &Cluster) -> Vec<Value> {
    let list = cluster.desk.get("/v1/calls");
    let calls = list["calls"].as_array().unwrap().iter();
    calls
        .map(|call| json!([call["id"], call["node"], call["rtp"]]))
        .collect()
}

fn stop_etcd(cluster: &mut Cluster) {
    cluster.etcd.stop();
    cluster.all_have_trouble("quorum_lost", true);
}

/// Waits until every node has its lease and takes changes.
fn recovers(cluster: &Cluster) {
    cluster.all_have_trouble("quorum_lost", false);
    cluster.all_have_trouble("etcd_full", false);
    cluster.is_whole();
    for name in NAMES {
        let path = format!("/v1/calls/floor-{name}/legs/late");
        wait_until("a change", || {
            cluster.desk.api.put(&path, &listener(1)).is_ok()
        });
    }
}

#[test]
#[ignore = "needs root, iproute2 and etcd; run by scripts/outside-checks"]
fn no_relay_falls_silent_when_sidecars_restart_while_etcd_is_down() {
    let mut cluster = Cluster::running();
    let mut talk = Talk::start(&cluster);
    let before = places(&cluster);
    let since = talk.now();
    stop_etcd(&mut cluster);
    shows_trouble(&cluster.nodes[B], "quorum_lost", "cannot use etcd");

    // It is away for longer than its lease.
    cluster.nodes[A].kill_keyctl();
    sleep(leases(1) + Duration::from_secs(1));
    cluster.respawn_sidecar(A);
    cluster.all_have_trouble("quorum_lost", true);
    cluster.respawn_sidecar(B);
    // Beyond every promise that the old sidecars gave or got.
    sleep(leases(1) + Duration::from_secs(9));
    assert_eq!(talk.missed(since), [0; 3]);
    talk.floors_work();
    let restarted = &cluster.nodes[A];
    assert!(restarted.api.is_ready());
    let (status, problem) = restarted.ask(Method::GET, "/v1/status", &json!({}));
    assert_eq!(status, 503);
    assert_mentions(&problem.to_string(), &["waits for a quorum of etcd"]);
    assert_eq!(cluster.desk.get("/v1/calls/speech-a")["node"], "a");

    cluster.etcd.start_missing();
    recovers(&cluster);
    assert_eq!(talk.missed(since), [0; 3]);
    assert_eq!(places(&cluster), before);
    talk.end();
}

#[test]
#[ignore = "needs root, iproute2, nftables and etcd; run by scripts/outside-checks"]
fn a_sidecar_that_starts_without_etcd_is_fenced_before_its_calls_move() {
    let mut cluster = Cluster::running();
    let mut talk = Talk::start(&cluster);
    stop_etcd(&mut cluster);
    cluster.respawn_sidecar(A);
    cluster.all_have_trouble("quorum_lost", true);

    // Node a holds extended promises now, and the others get etcd back without it.
    cut(cluster.host(A), SERVERS);
    cluster.respawn_sidecar(B);
    cluster.etcd.start_missing();
    wait_until("the call to move", || {
        cluster.desk.get("/v1/calls")["calls"][3]["node"] != "a"
    });
    for _ in 0..2 {
        let since = talk.now();
        let dropped = cluster.nodes[A].dropped("fenced");
        sleep(leases(1));
        assert!(!talk.is_heard(A, since));
        assert!(cluster.nodes[A].dropped("fenced") > dropped);
        // Starting again does not help it.
        cluster.respawn_sidecar(A);
    }
    wait_until("the trouble", || {
        has_trouble(&cluster.nodes[A], "fenced") == Some(true)
    });
    heal(cluster.host(A));
    recovers(&cluster);
    talk.follow(&cluster);
    talk.end();
}

#[test]
#[ignore = "needs root, iproute2, nftables and etcd; run by scripts/outside-checks"]
fn a_lone_node_goes_on_without_etcd_only_if_it_was_never_silent() {
    let mut cluster = Cluster::new();
    cluster.nodes[A].start();
    let desk = &mut cluster.desk;
    let node_c = std::mem::replace(&mut desk.api, cluster.nodes[A].api.clone());
    let [mut engine, mut ladder] = desk.radios(&desk.group_key(FIRE));
    let fields = json!({ "floor_control": "none" });
    desk.call("lone", fields, [&mut engine, &mut ladder]);
    desk.api = node_c;
    let is_heard = |engine: &mut Radio| {
        engine.say(b"is anybody there");
        sleep(Duration::from_millis(200));
        !ladder.rtp.drain().is_empty()
    };

    cut(cluster.host(A), SERVERS);
    wait_until("the outage to be a long one", || {
        has_trouble(&cluster.nodes[A], "quorum_lost") == Some(true)
    });
    cluster.respawn_sidecar(A);
    // Beyond the longest time that the old sidecar can have given the relay.
    sleep(leases(1) + Duration::from_secs(9));
    assert!(is_heard(&mut engine));

    // Node c joins while a's sidecar is away, so a never learns of it.
    cluster.nodes[A].kill_keyctl();
    wait_until("silence", || !is_heard(&mut engine));
    cluster.nodes[C].keyctl_settings["cluster"]["return_wait_s"] = 1.into();
    cluster.nodes[C].start();
    wait_until("the call to move", || cluster.node_of("lone") == C);
    cluster.respawn_sidecar(A);
    wait_until("the sidecar", || {
        has_trouble(&cluster.nodes[A], "quorum_lost") == Some(true)
    });
    sleep(leases(1));
    assert!(!is_heard(&mut engine), "two nodes serve the call");

    let path = "/v1/calls/lone";
    engine.call = Some(Call::new(path, &cluster.desk.get(path)));
    wait_until("speech through node c", || is_heard(&mut engine));
}

#[test]
#[ignore = "needs root, iproute2 and etcd; run by scripts/outside-checks"]
fn calls_return_to_their_own_nodes_after_a_power_cut() {
    let mut cluster = Cluster::running();
    let talk = Talk::start(&cluster);
    let before = places(&cluster);
    cluster.cut_the_power();

    // The first sidecar is even up before etcd.
    cluster.respawn_sidecar(B);
    wait_until("it to wait", || {
        has_trouble(&cluster.nodes[B], "quorum_lost") == Some(true)
    });
    cluster.etcd.start_missing();
    for node in [B, A, C] {
        cluster.nodes[node].start();
        let since = talk.now();
        wait_until("its call", || talk.is_heard(node, since));
        sleep(Duration::from_secs(5));
    }
    assert_eq!(places(&cluster), before);
    talk.end();
}

#[test]
#[ignore = "needs root, iproute2 and etcd; run by scripts/outside-checks"]
fn a_node_that_does_not_return_from_a_power_cut_loses_its_calls() {
    let mut cluster = Cluster::running();
    let mut talk = Talk::start(&cluster);
    cluster.cut_the_power();
    cluster.etcd.start_missing();
    for node in [B, C] {
        cluster.nodes[node].keyctl_settings["cluster"]["return_wait_s"] = 8.into();
        cluster.nodes[node].start();
    }
    let mut events = cluster.desk.events_after(Some("0"));
    events.expect("call_moved", json!({ "call": "speech-a" }));
    wait_until("the other call", || cluster.node_of("floor-a") != A);
    assert_eq!(cluster.node_of("speech-c"), C);
    talk.follow(&cluster);
    talk.end();
}

#[test]
#[ignore = "needs root, iproute2, strace and etcd; run by scripts/outside-checks"]
fn a_stall_of_etcd_costs_no_speech_and_moves_no_call() {
    let cluster = Cluster::running();
    let talk = Talk::start(&cluster);
    let before = places(&cluster);
    let etcd = &cluster.etcd;
    let time = Duration::from_secs(5).max(leases(1) + Duration::from_secs(1));
    let stalls: [(&str, &dyn Fn()); 4] = [
        ("the leader", &|| etcd.stall(&[etcd.leader()], time)),
        ("the leader's disk", &|| {
            etcd.stall_disk(etcd.leader(), time)
        }),
        // What 3.4.23 does after some stalls, and here for certain.
        ("a lease", &|| etcd.revoke_lease("a")),
        ("every member", &|| etcd.stall(&[0, 1, 2], time)),
    ];
    for (what, stall) in stalls {
        let since = talk.now();
        stall();
        sleep(leases(1));
        recovers(&cluster);
        assert_eq!(talk.missed(since), [0; 3], "{what}");
        assert_eq!(places(&cluster), before, "{what}");
        let ended = cluster
            .nodes
            .each_ref()
            .map(|node| node.keyctl().log().matches("lease early").count());
        println!("leases ended early so far, after {what}: {ended:?}");
    }
    cluster.nodes[A].keyctl().logs("ended the lease early");
    talk.end();
}

#[test]
#[ignore = "needs root, iproute2 and etcd; run by scripts/outside-checks"]
fn a_full_etcd_is_reported_and_calls_survive_restarts() {
    let mut cluster = Cluster::with_etcd(SMALL_QUOTA).started();
    let mut talk = Talk::start(&cluster);
    let before = places(&cluster);
    let since = talk.now();
    cluster.etcd.fill();
    cluster.all_have_trouble("etcd_full", true);
    shows_trouble(&cluster.nodes[B], "etcd_full", "at its quota");
    let (status, problem) = cluster
        .desk
        .ask(Method::DELETE, "/v1/calls/speech-a", &json!({}));
    assert_eq!(status, 503);
    assert_mentions(&problem.to_string(), &["quota", "calls go on"]);
    cluster.nodes[A].restart_keyctl();
    talk.floors_work();
    assert_eq!(talk.missed(since), [0; 3]);

    // Node b is away until its lease has ended, and a full etcd gives it no other.
    cluster.nodes[B].kill_keyctl();
    wait_until("its lease to end", || cluster.member(B)["live"] == false);
    cluster.nodes[B].start();
    talk.goes_on();
    let since = talk.now();
    sleep(leases(1));
    talk.floors_work();
    assert_eq!(talk.missed(since), [0; 3]);
    cluster.nodes[A].restart_relay();
    talk.goes_on();

    let since = talk.now();
    cluster.etcd.make_room();
    recovers(&cluster);
    assert_eq!(talk.missed(since), [0; 3]);
    assert_eq!(places(&cluster), before);
    talk.end();
}

#[test]
#[ignore = "needs root, iproute2, nftables and etcd; run by scripts/outside-checks"]
fn a_node_that_serves_alone_protects_no_xml() {
    let mut cluster = Cluster::new();
    cluster.nodes[A].keyctl_settings["cluster"]["serve_alone"] = true.into();
    let cluster = cluster.started();
    let talk = Talk::start(&cluster);
    let spk = cluster.desk.key(KeyType::Spk, json!({}));
    let sign = || {
        let path = format!("/v1/keys/{}/xml/sign?derive=false&content_id=x", spk.id);
        let request = cluster.nodes[A].api.request(Method::POST, &path);
        request.body("<a/>").send().unwrap().status()
    };
    assert_eq!(sign(), 200);
    cut(cluster.host(A), SERVERS);
    cluster.desk.revoke(&spk);
    assert_eq!(sign(), 503);
    talk.goes_on();
}
