//! Activation, replacement, expiry and revocation.

use mcx_link::Withdrawn;
use serde_json::{Value, json};

use crate::support::*;

const HOUR: u64 = 3_600_000;

fn ring() -> String {
    format!("gmk:{FIRE}")
}

fn from(activation: u64) -> Value {
    json!({"group": FIRE, "activation": time(activation)})
}

#[test]
fn a_future_key_is_pushed_with_its_times() {
    let rig = Rig::new("[keys]\noverlap_s = 600");
    rig.fire_call();
    let (at, expiry) = (now() + HOUR, now() + 5 * HOUR);
    rig.put_key("00000001", json!({"group": FIRE})).is(201);
    rig.relay().held().requests.clear();
    let next = with(from(at), json!({"expiry": time(expiry)}));
    assert_eq!(rig.put_key("00000002", next).is(201)["state"], "pending");
    rig.put_key("00000003", json!({"group": POLICE})).is(201);
    assert_eq!(rig.relay().held().requests, ["PutRings"]);
    let times = rig
        .relay()
        .ring(&ring())
        .keys
        .into_iter()
        .map(|k| (k.accept_from, k.active_from, k.until));
    assert_eq!(
        Vec::from_iter(times),
        [(0, 0, Some(at + 600_000)), (at - 600_000, at, Some(expiry))]
    );
    assert_eq!(rig.metric(r#"mcx_keys{type="gmk",state="pending"}"#), 1.0);
    assert!(
        (14_400.0..=18_000.0).contains(&rig.metric(r#"mcx_key_next_expiry_seconds{type="gmk"}"#))
    );

    rig.delete("/v1/keys/00000002").is(204);
    assert_eq!(
        rig.relay().ring(&ring()).keys[0].until,
        None,
        "it never took effect"
    );
}

#[test]
fn a_late_key_leaves_its_predecessor_the_whole_overlap() {
    let rig = Rig::new("[keys]\noverlap_s = 600");
    rig.fire_call();
    rig.put_key("00000001", from(now() - 3 * HOUR)).is(201);
    let arrival = now();
    rig.put_key("00000003", from(now() - HOUR)).is(201);
    rig.put_key("00000002", from(now() - 2 * HOUR)).is(201);
    assert_eq!(
        rig.relay().keys(&ring()),
        ["00000001", "00000002", "00000003"]
    );
    let until = rig.relay().ring(&ring()).keys[0].until.unwrap();
    assert!(until >= arrival + 600_000);
    assert_eq!(
        [rig.key_state("00000002"), rig.key_state("00000003")],
        ["retiring", "active"]
    );

    rig.delete("/v1/keys/00000003").is(204);
    assert_eq!(rig.relay().ring(&ring()).keys[1].until, Some(until));
}

#[test]
fn a_revoked_successor_revives_nothing() {
    let mut rig = Rig::new("[keys]\noverlap_s = 0");
    rig.fire_call();
    rig.put_key("00000001", json!({"group": FIRE})).is(201);
    rig.put_key("00000002", json!({"group": FIRE})).is(201);
    rig.delete("/v1/keys/00000002").is(204);
    let withdrawn = [
        ("00000002", Withdrawn::Revoked),
        ("00000001", Withdrawn::Expired),
    ];
    for _ in 0..2 {
        let ring = rig.relay().ring(&ring());
        assert!(ring.keys.is_empty());
        assert_eq!(
            ring.withdrawn,
            withdrawn.map(|(id, why)| (id.parse().unwrap(), why))
        );
        rig.put_key("00000002", json!({"group": FIRE}))
            .refused(409, "revoked");
        rig.put_key("00000001", json!({"group": FIRE}))
            .refused(409, "expired");
        rig.restart();
    }
}

#[test]
fn time_activates_and_expires_keys_and_the_audit_log_says_so() {
    let rig = Rig::new("");
    rig.fire_call();
    let at = now() + 3000;
    rig.put_key(
        "00000001",
        with(from(at), json!({"expiry": time(at + 2000)})),
    )
    .is(201);
    rig.put_key("30000001", json!({})).is(201);
    rig.delete("/v1/keys/30000001").is(204);
    rig.event("key_expired");
    assert!(rig.relay().keys(&ring()).is_empty());
    assert_eq!(rig.key_state("00000001"), "expired");

    let log = std::fs::read_to_string(rig.path("state/audit.log")).unwrap();
    let lines = log
        .lines()
        .map(|line| serde_json::from_str::<Value>(line).unwrap());
    let mut entries = Vec::from_iter(lines.map(|e| json!([e["key_id"], e["type"], e["by"]])));
    entries.sort_by_key(|entry| entry[0].to_string());
    let expected = json!([
        ["00000001", "key_added", "token"],
        ["00000001", "key_activated", "schedule"],
        ["00000001", "key_expired", "schedule"],
        ["30000001", "key_added", "token"],
        ["30000001", "key_revoked", "token"],
    ]);
    assert_eq!(json!(entries), expected);
    assert!(!log.contains(&secret("30000001")));
}

#[test]
fn keys_that_change_fast_do_not_outgrow_a_ring() {
    let rig = Rig::new("[keys]\noverlap_s = 3600");
    rig.fire_call();
    for n in 1..=40 {
        rig.put_key(&format!("{n:08}"), json!({"group": FIRE}))
            .is(201);
    }
    for n in 41..=56 {
        rig.put_key(&format!("{n:08}"), from(now() + n * HOUR))
            .is(201);
    }
    rig.put_key("00000057", from(now() + HOUR))
        .refused(409, "already waiting");
    assert_eq!(
        rig.relay().keys(&ring()),
        Vec::from_iter((25..=56).map(|n| format!("{n:08}")))
    );
    let page = rig.get("/v1/keys?state=pending&limit=10").is(200);
    assert_eq!(
        (&page["keys"][0]["key_id"], &page["next"]),
        (&json!("00000041"), &json!("00000050"))
    );
}

#[test]
fn a_csk_that_a_leg_names_outlasts_its_successor_until_log_off() {
    let mut rig = Rig::new("[keys]\noverlap_s = 0\nretention_s = 0\ncsk_freshness_s = 0");
    rig.fire_call();
    rig.put_key("20000001", json!({"user": ENGINE})).is(201);
    let other_device = with(member(ENGINE, 5014), json!({"floor_key": "20000001"}));
    rig.put("/v1/calls/c/legs/b", other_device).is(201);
    rig.put_key("20000002", json!({"user": ENGINE})).is(201);
    rig.restart();
    let (by_user, by_id) = (format!("csk:{ENGINE}"), "key:20000001");
    assert_eq!(
        [rig.relay().keys(&by_user), rig.relay().keys(by_id)],
        [["20000002"], ["20000001"]]
    );
    rig.delete(&format!("/v1/keys?user={ENGINE}")).is(204);
    assert!(rig.relay().keys(&by_user).is_empty() && rig.relay().keys(by_id).is_empty());

    rig.put_key("30000001", json!({})).is(201);
    rig.delete("/v1/keys/30000001").is(204);
    rig.restart();
    rig.event("key_purged");
    assert_eq!(
        [
            rig.get("/v1/keys/20000001").status,
            rig.get("/v1/keys/30000001").status
        ],
        [404, 200]
    );
}

#[test]
fn a_key_keeps_its_cs_id() {
    let rig = Rig::new("");
    rig.put_key("30000001", json!({"cs_id": 9})).is(201);
    rig.put_key("30000001", json!({"cs_id": 9})).is(200);
    rig.put_key("30000001", json!({"cs_id": 8}))
        .refused(409, "another CS ID");
}

#[test]
fn a_bad_key_is_refused_by_its_field() {
    let rig = Rig::new("[limits]\nkeys = 1");
    for (id, fields, field) in [
        ("70000001", json!({}), "key_id"),
        ("00000001", json!({}), "groups"),
        (
            "30000001",
            json!({"key": "0123456789abcdef0123456789abcde"}),
            "key",
        ),
        ("30000001", json!({"rand": ""}), "rand"),
        ("30000001", json!({"user": ENGINE}), "user"),
        ("30000001", json!({"expiry": time(now() - 1)}), "expiry"),
        ("30000001", json!({"activation": "tomorrow"}), "activation"),
        (
            "30000001",
            json!({"srtcp_indexes": [5, 1u32 << 31]}),
            "srtcp_indexes",
        ),
    ] {
        let problem = rig.put_key(id, fields).is(422);
        assert_eq!(problem["field"], field);
        assert!(!problem.to_string().contains("0123456789"));
    }
    rig.put_key("30000001", json!({})).is(201);
    rig.put_key("30000001", json!({})).is(200);
    rig.put_key("30000001", json!({"key": secret("30000002")}))
        .refused(409, "another key");
    rig.put_key("30000002", json!({}))
        .refused(503, "limits.keys");
}
