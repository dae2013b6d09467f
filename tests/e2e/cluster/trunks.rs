//! One group on several nodes.

use super::*;

fn trunk(spk: &Key, to: &Call) -> Value {
    json!({ "trunk": true, "floor_key": spk.id, "rtp": to.rtp, "rtcp": to.rtcp, "floor": to.floor })
}

#[test]
#[ignore = "needs root, iproute2 and etcd; run by scripts/outside-checks"]
fn a_group_spans_the_nodes_by_trunks() {
    let mut cluster = Cluster::running();
    let desk = &cluster.desk;
    let [mut engine, mut ladder, mut medic] = desk.radios(&desk.group_key(FIRE));
    let hub = desk.call("hub?node=a", json!({}), [&mut engine]);
    for (node, radio) in [("b", &mut ladder), ("c", &mut medic)] {
        let external = json!({ "floor_control": "external", "follow_grants": true });
        let part = desk.call(&format!("part-{node}?node={node}"), external, [radio]);
        let spk = desk.key(KeyType::Spk, json!({}));
        desk.put(
            &format!("/v1/calls/part-{node}/legs/hub"),
            trunk(&spk, &hub),
        );
        desk.put(
            &format!("/v1/calls/hub/legs/part-{node}"),
            trunk(&spk, &part),
        );
    }
    for round in 0..2 {
        for (talker, others) in [(0, [1, 2]), (1, [2, 0]), (2, [0, 1])] {
            let mut radios = [&mut engine, &mut ladder, &mut medic].map(Some);
            let talker = radios[talker].take().unwrap();
            let [first, second] = others.map(|other| radios[other].take().unwrap());
            talker.takes_the_floor();
            for other in [&first, &second] {
                let taken = other.gets(Kind::Taken);
                assert_eq!(taken.message().granted_party, Some(&*talker.user));
            }
            talker.reaches([first, second]);
            first.press();
            first.gets(Kind::Deny);
            talker.leaves_the_floor();
            first.gets(Kind::Idle);
            second.gets(Kind::Idle);
        }
        // It gets new blocks of the SPKs' indexes, beyond those of the other two.
        if round == 0 {
            cluster.nodes[A].restart_keyctl();
        }
    }
    assert_eq!(
        cluster
            .nodes
            .each_ref()
            .map(|node| node.dropped("reflected")),
        [0; 3]
    );
}

#[test]
#[ignore = "needs root, iproute2 and etcd; run by scripts/outside-checks"]
fn a_trunk_goes_on_once_it_is_told_where_its_hub_has_moved() {
    let mut cluster = Cluster::running();
    let desk = &cluster.desk;
    let [mut engine, mut ladder] = desk.radios(&desk.group_key(FIRE));
    let mut hub = desk.call("hub?node=a", json!({}), [&mut engine]);
    let external = json!({ "floor_control": "external", "follow_grants": true });
    let part = desk.call("part?node=c", external, [&mut ladder]);
    let spk = desk.key(KeyType::Spk, json!({}));
    desk.put("/v1/calls/part/legs/hub", trunk(&spk, &hub));
    desk.put("/v1/calls/hub/legs/part", trunk(&spk, &part));
    ladder.takes_the_floor();
    ladder.reaches([&engine]);
    ladder.leaves_the_floor();

    // So that the hub cannot come to the part's node.
    desk.post("/v1/drain", json!({}));
    wait_until("node c to drain", || {
        cluster.nodes[B].get("/v1/cluster")["nodes"][C]["load"]["draining"] == true
    });
    let mut events = desk.events();
    cluster.kill(A);
    let moved = events.expect("call_moved", json!({ "call": "hub", "node": "b" }));
    let address = |channel: &str| moved[channel].as_str().unwrap().parse().ok();
    (hub.rtp, hub.rtcp, hub.floor) = (address("rtp").unwrap(), address("rtcp"), address("floor"));
    cluster
        .desk
        .put("/v1/calls/part/legs/hub", trunk(&spk, &hub));
    engine.call = Some(hub);
    engine.floor.drain();
    ladder.takes_the_floor();
    engine.gets(Kind::Taken);
    ladder.reaches([&engine]);
}
