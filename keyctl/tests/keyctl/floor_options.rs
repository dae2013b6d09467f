//! Emergencies, rights on the floor, the non-controlling role and tunnels to broadcast centres.

use mcx_link::{FloorOptions, Tunnel};
use serde_json::{Value, json};

use crate::support::relay::Held;
use crate::support::*;

fn rights() -> Value {
    json!({"emergency": true, "alias": "sip:driver-12@example.org", "anonymous": true,
        "initiator": true, "may_cancel_queued": true, "may_revoke": true})
}

fn tunnelled(rtp: &str, multicast: Value) -> Value {
    let multicast = with(json!({"tunnel": "127.0.0.1:7000"}), multicast);
    json!({"rtp": rtp, "multicast": multicast})
}

#[test]
fn options_reach_the_relay_are_shown_and_survive_a_restart() {
    let mut rig = Rig::new("");
    let legs = json!({
        "a": with(member(ENGINE, 5004), rights()),
        "b": member(LADDER, 5014),
        "v4": tunnelled("239.1.1.1:5000", json!({})),
        "v6": tunnelled("[ff35::1]:5000", json!({"tunnel_source": "2001:db8::1"})),
    });
    let call = json!({"group": FIRE, "floor_server": {"max_talkers": 2},
        "multi_talkers": [ENGINE], "legs": legs});
    rig.put("/v1/calls/c", call).is(201);
    let part = json!({"floor_control": "external", "non_controlling": true});
    assert_eq!(
        rig.put("/v1/calls/d", part).is(201)["non_controlling"],
        true
    );
    rig.restart();
    rig.restart_relay(Held::default());

    assert!(rig.relay().held().calls["d"].spec.non_controlling);
    let expected = FloorOptions {
        emergency: true,
        alias: Some("sip:driver-12@example.org".into()),
        anonymous: true,
        initiator: true,
        may_cancel_queued: true,
        may_revoke: true,
        never_multi_talker: false,
        recorder: false,
    };
    assert_eq!(rig.relay().leg("c", "a").floor_options, expected);
    assert!(rig.relay().leg("c", "b").floor_options.never_multi_talker);
    let shown = rig.get("/v1/calls/c").is(200);
    assert_eq!(shown["multi_talkers"], json!([ENGINE]));
    assert_eq!(
        with(shown["legs"]["a"].clone(), rights()),
        shown["legs"]["a"]
    );
    for (leg, source) in [("v4", "127.0.0.1"), ("v6", "2001:db8::1")] {
        let tunnel = Tunnel {
            to: "127.0.0.1:7000".parse().unwrap(),
            source: source.parse().unwrap(),
        };
        assert_eq!(rig.relay().leg("c", leg).tunnel, Some(tunnel));
        assert_eq!(shown["legs"][leg]["multicast"]["tunnel_source"], source);
    }
}

#[test]
fn only_a_new_emergency_makes_a_leg_that_is_there_request_the_floor() {
    let rig = Rig::new("");
    rig.fire_call();
    let leg = |emergency| {
        let options = json!({"implicit_request": true, "emergency": emergency});
        with(member(ENGINE, 5004), options)
    };
    for whole_call in [false, true] {
        for (emergency, requests) in [(false, false), (true, true), (true, false)] {
            if whole_call {
                let call = json!({"group": FIRE, "legs": {"a": leg(emergency)}});
                rig.put("/v1/calls/c", call).is(200);
            } else {
                rig.put("/v1/calls/c/legs/a", leg(emergency)).is(200);
            }
            assert_eq!(rig.relay().leg("c", "a").implicit_request, requests);
        }
    }
}

#[test]
fn what_cannot_work_is_refused_with_its_cause() {
    let rig = Rig::new("");
    rig.fire_call();
    for (call, words) in [
        (json!({"non_controlling": true}), "external"),
        (json!({"multi_talkers": [ENGINE]}), "max_talkers"),
        (json!({"idle_timeout_s": 0}), "at least 1"),
    ] {
        rig.put("/v1/calls/d", call).refused(422, words);
    }
    let group = "239.1.1.1:5000";
    let long_alias = json!({"alias": "a".repeat(256)});
    let other_family = json!({"floor": "[ff35::1]:5002"});
    for (leg, words) in [
        (with(member(ENGINE, 5004), long_alias), "255"),
        (tunnelled(group, json!({"tunnel": group})), "one host"),
        (tunnelled(group, json!({"tunnel_source": "::1"})), "family"),
        (with(tunnelled(group, json!({})), other_family), "family"),
    ] {
        rig.put("/v1/calls/c/legs/x", leg).refused(422, words);
    }
}

#[test]
fn an_older_relay_gets_none_of_them() {
    let mut rig = Rig::new("");
    let mut released = Held::default();
    released.is_released = true;
    rig.restart_relay(released);
    rig.fire_call();
    for (field, value) in rights().as_object().unwrap() {
        let leg = with(member(ENGINE, 5004), json!({ field: value }));
        rig.put("/v1/calls/c/legs/a", leg).refused(409, field);
    }
    rig.put("/v1/calls/c/legs/m", tunnelled("239.1.1.1:5000", json!({})))
        .refused(409, "multicast.tunnel");
    let listed = json!({"floor_server": {"max_talkers": 2}, "multi_talkers": []});
    rig.put("/v1/calls/d", listed).refused(409, "multi_talkers");
    let part = json!({"floor_control": "external", "non_controlling": true});
    rig.put("/v1/calls/d", part).refused(409, "non_controlling");
}
