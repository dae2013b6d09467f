//! Any node answers any request.

use std::collections::BTreeSet;
use std::thread;
use std::time::Instant;

use super::lan::{MEMBERS, cut, heal};
use super::*;
use crate::sip::{description, tune};

fn legs_of(site: &Site, path: &str) -> BTreeSet<String> {
    site.get(path)["legs"]
        .as_object()
        .unwrap()
        .keys()
        .cloned()
        .collect()
}

fn listeners(numbers: std::ops::Range<usize>) -> Value {
    Value::Object(
        numbers
            .map(|n| (format!("unit-{n}"), listener(n)))
            .collect(),
    )
}

#[test]
#[ignore = "needs root, iproute2 and etcd; run by scripts/outside-checks"]
fn the_nodes_act_as_one() {
    let cluster = Cluster::running();
    one_call_through_all_nodes(&cluster);
    what_one_node_sealed_is_not_taken_back_by_another(&cluster);
    sdp_and_xml_go_through_any_node(&cluster);
    racing_writers_agree(&cluster);
    a_document_reaches_the_calls_of_every_node(&cluster);
    a_request_needs_a_token_or_a_pass(&cluster);
}

fn one_call_through_all_nodes(cluster: &Cluster) {
    let ([a, b, c], desk) = (&cluster.nodes, &cluster.desk);
    let mut events = b.events();
    let gmk = b.group_key(FIRE);
    let [mut engine, mut ladder] = desk.radios(&gmk);
    let mut call = desk.call("one%2Fcall?node=a", json!({}), [&mut engine]);
    call.path = "/v1/calls/one%2Fcall".into();
    b.join(&call, &mut ladder);
    engine.takes_the_floor();
    engine.reaches([&ladder]);
    events.expect("floor_granted", json!({ "call": "one/call", "node": "a" }));
    assert_eq!(c.leg_status(&ladder)["sent"], a.leg_status(&ladder)["sent"]);
    assert_eq!(
        b.get("/v1/calls")["calls"][0]["status"]["talkers"],
        json!(["engine"])
    );
    c.post(
        &format!("{}/floor", call.path),
        json!({ "action": "revoke" }),
    );
    engine.gets(Kind::Revoke);
    assert_eq!(
        c.ask(Method::PUT, &format!("{}?node=b", call.path), &json!({}))
            .0,
        409
    );
    assert_eq!(
        c.ask(Method::PUT, "/v1/calls/other?node=z", &json!({})).0,
        422
    );

    // Only the relay that has the call was given its keys.
    let blocks = [A, B, C].map(|node| cluster.metric(node, "mcx_srtcp_index_blocks_total"));
    assert_eq!(blocks, [2, 0, 0]);
    c.revoke(&gmk);
    engine.say(b"too late");
    a.drops("key_revoked", 1);
    events.expect(
        "key_revoked",
        json!({ "key_id": gmk.id, "node": "c", "by": "token" }),
    );
    b.delete(&call.path);
    assert_eq!(c.get("/v1/calls")["calls"], json!([]));
}

fn what_one_node_sealed_is_not_taken_back_by_another(cluster: &Cluster) {
    let desk = &cluster.desk;
    let [mut engine, mut ladder] = desk.radios(&desk.group_key(FIRE));
    let first = desk.call("first?node=a", json!({}), [&mut engine, &mut ladder]);
    desk.call("second?node=b", json!({}), [&mut engine, &mut ladder]);
    let granted = engine.takes_the_floor().packet;
    engine.floor.send(&granted, first.floor.unwrap());
    cluster.nodes[A].drops("reflected", 1);
    desk.delete("/v1/calls/first");
    desk.delete("/v1/calls/second");
}

fn sdp_and_xml_go_through_any_node(cluster: &Cluster) {
    let ([a, b, c], desk) = (&cluster.nodes, &cluster.desk);
    let text = |site: &Site, path: &str, body: String| {
        let reply = site
            .api
            .request(Method::POST, path)
            .body(body)
            .send()
            .unwrap();
        let (status, text) = (reply.status(), reply.text().unwrap());
        assert!(status.is_success(), "{status} {text}");
        text
    };
    let [mut engine, mut ladder] = desk.radios(&desk.group_key(FIRE));
    let path = "/v1/calls/offered";
    for (site, radio) in [(b, &mut engine), (c, &mut ladder)] {
        let (name, user) = (&radio.name, &radio.user);
        let offer = format!("{path}/legs/{name}/offer?user={user}&create=true&group={FIRE}");
        let answer = text(site, &offer, description(radio, "", "mc_priority=5"));
        tune(radio, path, &answer);
    }
    assert_eq!(engine.relay().rtp.ip(), node_ip(cluster.node_of("offered")));
    engine.takes_the_floor();
    engine.reaches([&ladder]);
    a.delete(path);

    let (xml, body) = (
        format!("/v1/keys/{}/xml", engine.csks[0].id),
        "<a>secret</a>",
    );
    let hidden = text(a, &format!("{xml}/encrypt?elements=a"), body.into());
    assert!(!hidden.contains("secret"));
    assert!(text(b, &format!("{xml}/decrypt"), hidden).ends_with(body));
}

fn racing_writers_agree(cluster: &Cluster) {
    for round in 0..10 {
        let (call, key) = (
            format!("/v1/calls/race-{round}"),
            format!("/v1/keys/3000000{round}"),
        );
        let race = |node: usize| {
            let site = &cluster.nodes[node];
            let secret = json!({ "key": format!("{node:032}"), "rand": "22".repeat(16) });
            let key = site.ask(Method::PUT, &key, &secret).0;
            let (status, reply) = site.ask(Method::PUT, &call, &json!({ "group": FIRE }));
            site.put(&format!("{call}/legs/{node}"), listener(node));
            (key, status, reply["rtp"].to_string())
        };
        let outcomes = thread::scope(|scope| {
            [A, B, C]
                .map(|node| scope.spawn(move || race(node)))
                .map(|racer| racer.join().unwrap())
        });
        let mut keys = outcomes.each_ref().map(|outcome| outcome.0);
        let mut calls = outcomes.each_ref().map(|outcome| outcome.1);
        keys.sort();
        calls.sort();
        assert_eq!((keys, calls), ([201, 409, 409], [200, 200, 201]));
        assert!(
            outcomes.iter().all(|outcome| outcome.2 == outcomes[0].2),
            "{outcomes:?}"
        );
        assert_eq!(legs_of(&cluster.desk, &call).len(), 3);
    }
    let carried = cluster.nodes.each_ref().map(|node| {
        node.get("/v1/status")["relay"]["load"]["calls"]
            .as_u64()
            .unwrap()
    });
    assert_eq!(carried.iter().sum::<u64>(), 10);
    assert!(!carried.contains(&10), "one node has all calls");
}

fn a_document_reaches_the_calls_of_every_node(cluster: &Cluster) {
    let document = format!(
        "<group xmlns='urn:oma:xml:poc:list-service'><list-service uri='{FIRE}'><list>\
         <entry uri='sip:unit-1@example.org'/></list></list-service></group>"
    );
    let request = cluster.desk.api.request(Method::POST, "/v1/documents");
    let reply: Value = request.body(document).send().unwrap().json().unwrap();
    assert_eq!(reply["results"][0]["status"], 201, "{reply}");
    for call in cluster.nodes[A].get("/v1/calls")["calls"]
        .as_array()
        .unwrap()
    {
        assert_eq!(call["leg_count"], 1, "{call}");
    }
}

fn a_request_needs_a_token_or_a_pass(cluster: &Cluster) {
    let api = &cluster.desk.api;
    let status = |request: reqwest::blocking::RequestBuilder| request.send().unwrap().status();
    assert_eq!(
        status(api.request(Method::POST, "/peer/events").body("0")),
        401
    );
    assert_eq!(
        status(
            api.request(Method::GET, "/v1/keys")
                .header("mcx-peer", "AAAA")
        ),
        401
    );
}

#[test]
#[ignore = "needs root, iproute2, nftables and etcd; run by scripts/outside-checks"]
fn a_watch_resumes_after_a_reconnect_and_after_compaction() {
    let cluster = Cluster::running();
    let (b, desk) = (&cluster.nodes[B], &cluster.desk);
    let gmk = desk.group_key(FIRE);
    for compacts in [false, true] {
        desk.put("/v1/calls/ended?node=a", json!({}));
        assert_eq!(b.get("/v1/calls")["calls"][0]["id"], "ended");
        cut(cluster.host(B), MEMBERS);
        desk.delete("/v1/calls/ended");
        let key = desk.key(KeyType::Spk, json!({}));
        if compacts {
            desk.revoke(&gmk);
            let revision = cluster.etcd.ctl("get anything")["header"]["revision"].take();
            cluster.etcd.ctl(&format!("compact {revision}"));
        }
        heal(cluster.host(B));
        b.wait_until_ready();
        assert_eq!(b.get(&format!("/v1/keys/{}", key.id))["state"], "active");
        assert_eq!(b.get("/v1/calls")["calls"], json!([]));
        assert_eq!(b.keyctl().log().contains("compacted"), compacts);
    }
    assert_eq!(b.get(&format!("/v1/keys/{}", gmk.id))["state"], "revoked");
    let [mut engine, mut ladder] = desk.radios(&desk.group_key(FIRE));
    desk.call(
        "after?node=b",
        json!({ "floor_control": "none" }),
        [&mut engine, &mut ladder],
    );
    engine.reaches([&ladder]);
}

#[test]
#[ignore = "needs root, iproute2 and etcd; run by scripts/outside-checks"]
fn a_call_of_5000_legs_changes_all_at_once() {
    let mut cluster = Cluster::new();
    // Without optimisation a relay takes seconds over such a call.
    for node in &mut cluster.nodes {
        node.keyctl_settings["cluster"]["lease_s"] = json!(3 * lease_s());
    }
    let (mut cluster, path) = (cluster.started(), "/v1/calls/large");
    let began = Instant::now();
    let call = |legs| json!({ "group": FIRE, "legs": listeners(legs) });
    cluster.desk.put("/v1/calls/large?node=a", call(0..5000));
    println!(
        "a call of 5,000 legs: {:.2} s",
        began.elapsed().as_secs_f64()
    );

    // The node dies while it writes other legs.
    let commits = |etcd: &Etcd| etcd.entries("state/head/commit/a")[0].writes;
    let (before, api) = (commits(&cluster.etcd), cluster.nodes[A].api.clone());
    let writer = thread::spawn(move || api.put(path, &call(5000..10_000)).is_ok());
    wait_until("the first new legs", || commits(&cluster.etcd) > before);
    cluster.kill(A);
    let acknowledged = writer.join().unwrap();
    wait_until("the call to move", || {
        cluster.desk.get("/v1/calls")["calls"][0]["node"] != "a"
    });
    let legs = legs_of(&cluster.desk, path);
    let are = |numbers| {
        legs == listeners(numbers)
            .as_object()
            .unwrap()
            .keys()
            .cloned()
            .collect()
    };
    assert!(
        are(5000..10_000) || (are(0..5000) && !acknowledged),
        "{} legs",
        legs.len()
    );
    assert_eq!(
        [B, C]
            .map(|node| cluster.nodes[node].metric("mcx_relay_legs"))
            .iter()
            .sum::<u64>(),
        5000
    );

    cluster.desk.delete(path);
    assert_eq!(cluster.etcd.entries("state/leg/").len(), 0);
}

#[test]
#[ignore = "needs root, iproute2 and etcd; run by scripts/outside-checks"]
fn a_join_costs_one_transaction_at_most() {
    const JOINS: usize = 100;
    let cluster = Cluster::running();
    let desk = &cluster.desk;
    desk.put("/v1/calls/counted?node=a", json!({ "group": FIRE }));
    let writes = |prefix| -> u64 { cluster.etcd.entries(prefix).iter().map(|e| e.writes).sum() };
    let count = |what: &str, clients: usize, act: &(dyn Fn(usize) + Sync)| {
        let (before, began) = (
            [writes("state/head/commit/"), writes("indexes/")],
            Instant::now(),
        );
        thread::scope(|scope| {
            for client in 0..clients {
                scope.spawn(move || (client..JOINS).step_by(clients).for_each(act));
            }
        });
        let each = began.elapsed().as_secs_f64() * 1000.0 * clients as f64 / JOINS as f64;
        let [commits, blocks] = [
            writes("state/head/commit/") - before[0],
            writes("indexes/") - before[1],
        ];
        println!("{JOINS} {what}: {commits} commits, {blocks} reservations, {each:.1} ms each");
        assert!((1..=JOINS as u64).contains(&commits));
        blocks
    };
    let path = |n| format!("/v1/calls/counted/legs/{n}");
    let log_on = |n| drop(desk.key(KeyType::Csk, json!({ "user": listener(n)["user"] })));
    let (join, leave) = (
        |n| drop(desk.put(&path(n), listener(n))),
        |n| desk.delete(&path(n)),
    );
    assert_eq!(count("CSKs", 1, &log_on), 0);
    assert_eq!(count("first joins", 1, &join), JOINS as u64);
    assert_eq!(count("leaves", 1, &leave), 0);
    assert_eq!(count("later joins", 1, &join), 0);
    assert_eq!(count("leaves from 20 clients", 20, &leave), 0);
    assert_eq!(count("later joins from 20 clients", 20, &join), 0);
    for prefix in [
        "state/leg/",
        "state/record/key/",
        "state/record/call/",
        "state/head/commit/",
        "indexes/",
        "state/pulse/",
    ] {
        let entry = &cluster.etcd.entries(prefix)[0];
        println!("{prefix}: {} bytes", entry.key.len() + entry.value.len());
    }
}
