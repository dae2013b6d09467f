//! Changing some fields of a leg.

use reqwest::Method;
use serde_json::{Value, json};

use crate::commands::keyctl_at;
use crate::support::*;

const LEG: &str = "/v1/calls/c/legs/a";

fn patch(rig: &Rig, body: Value) -> Reply {
    rig.send(rig.request(Method::PATCH, LEG).body(body.to_string()))
}

#[test]
fn a_patch_gives_what_a_put_of_the_whole_leg_would() {
    let mut rig = Rig::new("");
    rig.fire_call();
    let rights = json!({"priority": 3, "queueing": true, "may_revoke": true, "nat": "strict"});
    for base in [
        member(ENGINE, 5004),
        with(gateway(5004), json!({"floor": "127.0.0.1:5006"})),
    ] {
        let whole = with(base, rights.clone());
        for (change, outcome) in [
            (json!({}), json!({})),
            (json!({"priority": 9}), json!({"priority": 9})),
            (
                json!({"rtp": "127.0.0.1:6004"}),
                json!({"rtp": "127.0.0.1:6004"}),
            ),
            (
                json!({"may_revoke": null, "nat": null}),
                json!({"may_revoke": false, "nat": null}),
            ),
        ] {
            let expected = rig.put(LEG, with(whole.clone(), outcome)).is(200);
            let spec = rig.relay().held().calls["c"].legs.clone();
            rig.put(LEG, &whole).is(200);
            assert_eq!(patch(&rig, change.clone()).is(200), expected, "{change}");
            assert_eq!(rig.relay().held().calls["c"].legs, spec, "{change}");
        }
    }
    patch(&rig, json!({"priority": 7})).is(200);
    rig.restart();
    assert_eq!(rig.get(LEG).is(200)["priority"], 7);
}

#[test]
fn a_refused_patch_changes_nothing() {
    let rig = Rig::new("");
    patch(&rig, json!({})).is(404);
    rig.fire_call();
    let before = rig.get(LEG).is(200);
    for (body, field) in [
        (json!({"priority": 1, "priorty": null}), "priorty"),
        (json!({"priority": 300}), "priority"),
        (json!({"rtp": null}), "rtp"),
        (
            json!({"srtp": {"suite": "AEAD_AES_128_GCM"}}),
            "srtp.receive_key",
        ),
    ] {
        assert_eq!(patch(&rig, body).is(422)["field"], field);
    }
    assert_eq!(rig.get(LEG).is(200), before);
    rig.delete(LEG).is(204);
    patch(&rig, json!({"rtp": "127.0.0.1:5004"})).is(404);
}

#[test]
fn patches_of_different_fields_at_the_same_time_all_hold() {
    let rig = Rig::new("");
    rig.fire_call();
    let fields = [
        "queueing",
        "receive_only",
        "anonymous",
        "may_revoke",
        "emergency",
    ];
    let requests = fields.map(|field| rig.request(Method::PATCH, LEG).json(&json!({field: true})));
    std::thread::scope(|scope| {
        for request in requests {
            scope.spawn(|| assert_eq!(request.send().unwrap().status(), 200));
        }
    });
    let leg = rig.get(LEG).is(200);
    assert!(fields.iter().all(|field| leg[field] == true), "{leg}");
}

#[test]
fn a_member_who_is_patched_on_hold_talks_again_afterwards() {
    let rig = Rig::new("");
    rig.put("/v1/calls/c", json!({"group": FIRE})).is(201);
    let offer = |version: u8, direction: &str| {
        let sdp = format!(
            "v=0\r\no=- 1 {version} IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n\
             m=audio 5004 RTP/SAVP 96\r\na=rtpmap:96 AMR-WB/16000\r\na={direction}\r\n\
             m=application 5006 udp MCPTT\r\n"
        );
        assert!(rig.post(&format!("{LEG}/offer?user={ENGINE}"), sdp).status < 300);
        rig.get(LEG).is(200)["receive_only"] == true
    };
    assert!(offer(1, "recvonly"));
    patch(&rig, json!({"anonymous": true})).is(200);
    assert!(!offer(2, "sendrecv"));
    patch(&rig, json!({"receive_only": true})).is(200);
    assert!(offer(3, "sendrecv"));
}

#[test]
fn the_command_sets_numbers_flags_and_text() {
    let rig = Rig::new("");
    rig.put_key("20000001", json!({"user": ENGINE})).is(201);
    rig.fire_call();
    let set = |fields: &str| keyctl_at(&rig, &format!("legs set c a {fields}"));
    set("priority=7 receive-only=true floor_key=20000001").unwrap();
    set("alias=sip:chief@example.org receive_only=").unwrap();
    let leg = rig.get(LEG).is(200);
    assert_eq!(
        json!([leg["user"], leg["priority"], leg["floor_key"], leg["alias"]]),
        json!([ENGINE, 7, "20000001", "sip:chief@example.org"])
    );
    assert_ne!(leg["receive_only"], true);
    assert!(set("priority").unwrap_err().contains("FIELD=VALUE"));
    assert!(
        set("priority=high")
            .unwrap_err()
            .contains("priority: expected a whole number from 0 to 255")
    );
}
