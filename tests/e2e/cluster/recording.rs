//! The recorder and the call records, when a node dies.

use super::*;
use crate::recording::{PCMU, Recorder, Stored, assert_has};

#[test]
#[ignore = "needs root, iproute2 and etcd; run by scripts/outside-checks"]
fn the_recorder_follows_a_call_to_another_node() {
    let mut cluster = Cluster::new();
    for node in &mut cluster.nodes {
        node.keyctl_settings["records"] = json!({ "file": "records.jsonl" });
    }
    let mut cluster = cluster.started();
    let desk = &cluster.desk;
    std::fs::write(desk.path("api.token"), &desk.token).unwrap();
    let urls = [A, B].map(|node| format!("http://{}:8470", node_ip(node)));
    let mut recorder = Recorder::new(desk);
    recorder.settings["sidecar"] = json!({ "urls": urls, "token_file": "api.token" });
    recorder.settings["metrics"] = json!({});
    recorder.start(desk);
    let [mut engine, mut ladder] = desk.radios(&desk.group_key(FIRE));
    desk.put("/v1/calls/incident?node=a", json!({ "group": FIRE }));
    desk.floor_call([&mut engine, &mut ladder]);
    recorder.has_joined(1);
    PCMU.take_turn(&mut engine);
    Stored::all(&recorder.folder, 1);

    let mut events = desk.events();
    cluster.kill(A);
    let moved = events.expect("call_moved", json!({ "call": "incident" }));
    engine.call = Some(Call::new("/v1/calls/incident", &moved));
    PCMU.take_turn(&mut engine);
    for stored in Stored::all(&recorder.folder, 2) {
        stored.assert_whole();
        assert_has(&stored.record, json!({ "leg": "engine", "packets": 20 }));
    }
    let records = cluster.nodes[cluster.node_of("incident")].path("records.jsonl");
    let records = std::fs::read_to_string(records).unwrap();
    assert_mentions(&records, &["\"failover\"", "\"burst\"", FIRE]);

    (cluster.desk).put("/v1/calls/later", json!({ "group": FIRE }));
    recorder.has_joined(2);
}
