//! Calls and legs, and what the relay is told of them.

use mcx_keys::CsId;
use mcx_link::{ControlKeys, FloorControl, MediaKeys, MediaMode, NatPolicy, Role};
use serde_json::json;

use crate::support::relay::REFUSED_PORT;
use crate::support::*;

fn shared(ring: impl ToString) -> ControlKeys {
    ControlKeys::Shared(ring.to_string().into())
}

#[test]
fn a_call_gets_its_defaults_and_shows_no_secret() {
    let rig = Rig::new("[floor_server]\nqueue_limit = 5");
    let b = json!({"user": LADDER, "rtp": "[::1]:5014", "group": POLICE, "mki_length": 4});
    let legs = json!({"a": member(ENGINE, 5004), "b": b, "c": gateway(5024)});
    let request = json!({"group": FIRE, "floor_server": {"max_talk_ms": 9000}, "legs": legs});
    let call = rig.put("/v1/calls/c", &request).is(201);
    assert_eq!(
        (&call["rtp"], &call["floor"]),
        (&json!("127.0.0.1:20000"), &json!("127.0.0.1:20002"))
    );
    assert_eq!(call["legs"]["b"]["relay"]["rtcp"], "[::1]:20001");
    assert_eq!(
        call["legs"]["c"]["srtp"],
        json!({"suite": "AEAD_AES_128_GCM"})
    );
    assert!(
        !rig.get("/v1/calls/c")
            .is(200)
            .to_string()
            .contains(&SEND_KEY[..12])
    );

    let spec = rig.relay().held().calls["c"].spec.clone();
    assert_eq!(
        (spec.media, spec.floor_control),
        (MediaMode::Verified, FloorControl::Server)
    );
    assert_eq!((spec.floor.queue_limit, spec.floor.max_talk_ms), (5, 9000));
    let (a, b, c) = ["a", "b", "c"].map(|leg| rig.relay().leg("c", leg)).into();
    let group = |uri, mki_length| MediaKeys::Group {
        ring: format!("gmk:{uri}").into(),
        also_accept: Vec::new(),
        mki_length,
        roc_rate: 1,
    };
    assert_eq!((&a.media, &b.media), (&group(FIRE, 8), &group(POLICE, 4)));
    assert_eq!(
        (&a.floor_keys, a.nat, a.may_preempt),
        (&shared(format!("csk:{ENGINE}")), NatPolicy::Follow, true)
    );
    assert!(matches!(c.media, MediaKeys::Own { roc_rate: 0, .. }));
    assert!(matches!(c.rtcp_keys, ControlKeys::Own { .. }));

    assert_eq!(rig.put("/v1/calls/c", &request).is(200), call);
    assert_eq!(rig.relay().held().calls["c"].spec, spec);
}

#[test]
fn legs_are_replaced_only_if_they_are_given() {
    let rig = Rig::new("");
    rig.fire_call();
    rig.put("/v1/calls/c/legs/b", member(LADDER, 5014)).is(201);
    rig.put("/v1/calls/c", json!({"group": POLICE})).is(200);
    assert_eq!(rig.relay().legs("c"), ["a", "b"]);
    eventually(|| {
        !rig.relay()
            .held()
            .rings
            .contains_key(&format!("gmk:{FIRE}"))
    });
    rig.put(
        "/v1/calls/c",
        json!({"group": POLICE, "legs": {"b": member(LADDER, 5014)}}),
    )
    .is(200);
    assert_eq!(rig.relay().legs("c"), ["b"]);
    rig.delete("/v1/calls/c/legs/b").is(204);
    rig.get("/v1/calls/c/legs/b").refused(404, "no leg b");
    rig.delete("/v1/calls/c").is(204);
    rig.put("/v1/calls/c/legs/b", member(LADDER, 5014))
        .refused(404, "no call c");
    eventually(|| rig.relay().held().rings.is_empty());
    assert!(rig.relay().held().calls.is_empty());
}

#[test]
fn a_bad_leg_is_refused_by_its_field_and_changes_nothing() {
    let rig = Rig::new("");
    let before = rig.fire_call();
    let keys = |suite, send| json!({"suite": suite, "receive_key": RECEIVE_KEY, "send_key": send});
    let bearer = json!({"control": "239.1.1.1:9", "key": "none", "tmgi": "12"});
    for (fields, field) in [
        (json!({"user": null}), "user"),
        (json!({"user": "sip:a\n"}), "user"),
        (json!({"rtp": "0.0.0.0:5004"}), "rtp"),
        (json!({"rtp": format!("127.0.0.1:{REFUSED_PORT}")}), "rtp"),
        (json!({"floor": "127.0.0.1:0"}), "floor"),
        (json!({"mki_length": 5}), "mki_length"),
        (json!({"mki_length": 4, "trunk": true}), "mki_length"),
        (json!({"priority": 256}), "priority"),
        (json!({"floor_key": "0abc1234"}), "floor_key"),
        (json!({"controller": true}), "controller"),
        (json!({"srtp": "none"}), "srtp"),
        (
            json!({"srtp": keys("AEAD_AES_128_GCM", RECEIVE_KEY)}),
            "srtp.send_key",
        ),
        (json!({"srtp": keys("AEAD_AES_256_GCM", SEND_KEY)}), "srtp"),
        (
            json!({"srtp": keys("F8_128_HMAC_SHA1_80", SEND_KEY)}),
            "srtp.suite",
        ),
        (
            json!({"multicast": {"bearer": bearer}}),
            "multicast.bearer.tmgi",
        ),
        (json!({"colour": "red"}), "colour"),
    ] {
        let leg = with(member(LADDER, 5014), fields);
        assert_eq!(
            rig.put("/v1/calls/c/legs/b", &leg).is(422)["field"],
            field,
            "{leg}"
        );
        let call = json!({"group": FIRE, "legs": {"b": leg}});
        assert_eq!(
            rig.put("/v1/calls/c", &call).is(422)["field"],
            format!("legs.b.{field}")
        );
        rig.put("/v1/calls/new", &call).is(422);
    }
    assert_eq!(
        rig.put("/v1/calls/c", json!({"group": FIRE})).is(200),
        before
    );
    rig.get("/v1/calls/new").is(404);
}

#[test]
fn a_bad_call_is_refused_by_its_field() {
    let rig = Rig::new("");
    for (call, field) in [
        (json!({"media": "clear"}), "media"),
        (json!({"follow_grants": true}), "follow_grants"),
        (json!({"rtp_port_only": true}), "rtp_port_only"),
        (
            json!({"floor_server": {"max_talkers": 0}}),
            "floor_server.max_talkers",
        ),
        (json!({"floor_server": {"t1": 1}}), "floor_server.t1"),
        (
            json!({"private": {"initiator": "a"}, "media": "verified"}),
            "private.key_id",
        ),
        (
            json!({"private": {"initiator": "a"}, "group": FIRE}),
            "group",
        ),
        (json!({"legs": {"a": member(ENGINE, 5004)}}), "legs.a.group"),
        (json!({"legs": {"a": {}}}), "legs.a.rtp"),
    ] {
        assert_eq!(rig.put("/v1/calls/c", call).is(422)["field"], field);
    }
}

#[test]
fn a_private_call_has_a_crypto_session_for_each_direction() {
    let rig = Rig::new("");
    let legs = json!({"a": member(ENGINE, 5004), "b": member(LADDER, 5014)});
    let call = json!({"private": {"initiator": "b", "key_id": "10000001"}, "legs": legs});
    assert_eq!(rig.put("/v1/calls/p", &call).is(201)["media"], "opaque");
    rig.put("/v1/calls/p", with(call, json!({"media": "verified"})))
        .is(200);
    for (leg, sends, hears) in [("b", CsId(0), CsId(1)), ("a", CsId(1), CsId(0))] {
        let (ring, roc_rate) = ("key:10000001".into(), 0);
        assert_eq!(
            rig.relay().leg("p", leg).media,
            MediaKeys::Private {
                ring,
                sends,
                hears,
                roc_rate
            }
        );
    }
}

#[test]
fn the_first_leg_with_an_spk_controls_an_external_call() {
    let rig = Rig::new("");
    let trunk =
        |port| json!({"rtp": format!("127.0.0.1:{port}"), "trunk": true, "floor_key": "30000001"});
    let call = json!({"group": FIRE, "floor_control": "external"});
    let legs = json!({"legs": {"a": member(ENGINE, 5004), "up": trunk(6000)}});
    rig.put("/v1/calls/c", with(call.clone(), legs)).is(201);
    rig.put("/v1/calls/c/legs/down", trunk(6010)).is(201);
    rig.put("/v1/calls/c", call).is(200);
    let controls = ["a", "up", "down"].map(|leg| rig.relay().leg("c", leg).controller);
    assert_eq!(controls, [false, true, false]);
    let second = with(trunk(6010), json!({"controller": true}));
    rig.put("/v1/calls/c/legs/down", second)
        .refused(422, "leg up is already");
}

#[test]
fn a_multicast_leg_prefers_the_musik_to_the_mkfc() {
    let rig = Rig::new("");
    rig.fire_call();
    let bearer = json!({"control": "239.1.1.1:7000", "key": "50000001", "tmgi": "0a0b0c"});
    let leg = json!({"rtp": "239.1.1.2:7002", "floor": "239.1.1.2:7004", "multicast": {"bearer": bearer}});
    rig.put("/v1/calls/c/legs/m", leg).is(201);
    let Role::Multicast(multicast) = rig.relay().leg("c", "m").role.clone() else {
        panic!("not a multicast leg");
    };
    let bearer = multicast.bearer.unwrap();
    assert_eq!(
        (multicast.ttl, bearer.tmgi, bearer.keys),
        (16, vec![10, 11, 12], shared("key:50000001"))
    );
    assert_eq!(bearer.announced_floor_port, Some(7004));
    let ring = format!("multicast:{FIRE}");
    for id in ["40000001", "60000001"] {
        rig.put_key(id, json!({"group": FIRE})).is(201);
        assert_eq!(rig.relay().keys(&ring), [id]);
    }
}

#[test]
fn an_implicit_request_is_made_once() {
    let mut rig = Rig::new("");
    rig.fire_call();
    let leg = with(member(LADDER, 5014), json!({"implicit_request": true}));
    rig.put("/v1/calls/c/legs/b", &leg).is(201);
    assert!(rig.relay().leg("c", "b").implicit_request);
    rig.restart_relay(Default::default());
    assert!(!rig.relay().leg("c", "b").implicit_request);
    rig.put("/v1/calls/c/legs/b", &leg).is(200);
    assert!(!rig.relay().leg("c", "b").implicit_request);
}

#[test]
fn concurrent_joins_stand_or_fall_one_by_one() {
    let mut rig = Rig::new("");
    rig.fire_call();
    let join = |n: u16| {
        let (port, status) = if n.is_multiple_of(5) {
            (REFUSED_PORT, 422)
        } else {
            (6000 + 4 * n, 201)
        };
        let leg = member(&format!("sip:unit-{n}@example.org"), port);
        rig.put(&format!("/v1/calls/c/legs/{n}"), leg).is(status);
    };
    std::thread::scope(|scope| {
        for first in 0..20 {
            scope.spawn(move || (first..200).step_by(20).for_each(join));
        }
    });
    let calls = rig.relay().held().calls.clone();
    assert_eq!(calls["c"].legs.len(), 161);
    let whole_calls = rig
        .relay()
        .held()
        .requests
        .iter()
        .filter(|kind| *kind == "PutCall")
        .count();
    assert_eq!(whole_calls, 1);
    rig.restart();
    assert_eq!(rig.relay().held().calls, calls);
}

#[test]
fn lists_are_paged_and_ids_may_hold_any_text() {
    let mut rig = Rig::new("");
    for id in ["a%2Fb%252F", "b", "%C3%BC"] {
        let call = json!({"legs": {"x/y": gateway(5004)}});
        rig.put(&format!("/v1/calls/{id}"), call).is(201);
    }
    rig.restart();
    assert_eq!(rig.relay().legs("a/b%2F"), ["x/y"]);
    let page = rig.get("/v1/calls?limit=2").is(200);
    assert_eq!(
        (&page["calls"][0]["id"], &page["next"]),
        (&json!("a/b%2F"), &json!("b"))
    );
    assert_eq!(page["calls"][0]["status"]["drops"], json!({"replayed": 2}));
    let page = rig.get("/v1/calls?limit=2&after=b").is(200);
    assert_eq!(
        (&page["calls"][0]["id"], &page["next"]),
        (&json!("ü"), &json!(null))
    );
}

#[test]
fn a_leg_is_diagnosed_in_words() {
    let rig = Rig::new("");
    rig.fire_call();
    let diagnosis = || rig.get("/v1/calls/c/legs/a").is(200)["diagnosis"].take();
    assert_eq!(
        diagnosis(),
        format!("no GMK of {FIRE} has arrived; no CSK of {ENGINE} has arrived")
    );
    rig.put_key("0abc1234", json!({"group": FIRE})).is(201);
    rig.put_key("20000001", json!({"user": ENGINE})).is(201);
    assert_eq!(diagnosis(), json!(null));
    rig.delete("/v1/keys/0abc1234").is(204);
    assert_eq!(diagnosis(), "key 0abc1234 is revoked");
    let borrowed = with(member(LADDER, 5014), json!({"floor_key": "20000001"}));
    rig.put("/v1/calls/c/legs/b", borrowed)
        .refused(422, "another user's CSK");
}

#[test]
fn a_dispatcher_orders_the_floor() {
    let rig = Rig::new("");
    rig.fire_call();
    rig.post("/v1/calls/c/floor", r#"{"action": "grant", "leg": "a"}"#)
        .is(204);
    rig.post("/v1/calls/c/floor", r#"{"action": "grant"}"#)
        .refused(422, "leg");
    rig.post("/v1/calls/d/floor", r#"{"action": "revoke"}"#)
        .is(404);
    rig.post("/v1/drain", "").is(204);
    assert!(
        rig.relay()
            .held()
            .requests
            .ends_with(&["Floor", "Floor", "Drain"].map(String::from))
    );
}
