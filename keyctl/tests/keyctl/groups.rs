//! Group documents and GKTP documents.

use mcx_documents::gms::{KeyKind, Keys, Payload};
use mcx_link::{ControlKeys, MediaKeys};
use serde_json::{Value, json};

use crate::support::domain::*;
use crate::support::*;

const FLOOD: &str = "sip:flood@example.org";

fn document(uri: &str, members: &[(&str, &str)], settings: &str) -> String {
    let entry = |(uri, rights): &(&str, &str)| format!("<entry uri='{uri}'>{rights}</entry>");
    format!(
        "<group xmlns='urn:oma:xml:poc:list-service' xmlns:gi='urn:3gpp:ns:mcpttGroupInfo:1.0'>\
         <list-service uri='{uri}'><list>{}</list>{settings}</list-service></group>",
        String::from_iter(members.iter().map(entry))
    )
}

fn notification(content: &str) -> String {
    let selector = format!("org.openmobilealliance.groups/global/byGroupID/{FIRE}");
    format!(
        "<xcap-diff xmlns='urn:ietf:params:xml:ns:xcap-diff'><document sel='{selector}' {content}</xcap-diff>"
    )
}

#[track_caller]
fn statuses(rig: &Rig, body: String) -> Vec<Value> {
    let outcomes = rig.post("/v1/documents", body).is(200);
    outcomes["results"]
        .as_array()
        .unwrap()
        .iter()
        .map(|result| result["status"].clone())
        .collect()
}

#[test]
fn a_document_gives_defaults_and_limits() {
    let mut rig = Rig::new("[calls]\nallow_plain_rtp = true");
    let boat = "sip:boat-1@example.org";
    let members = [
        (ENGINE, "<gi:user-priority>3</gi:user-priority>"),
        (LADDER, "<gi:on-network-recvonly/>"),
        (boat, ""),
    ];
    let limit = "<gi:on-network-max-participant-count>2</gi:on-network-max-participant-count>";
    assert_eq!(statuses(&rig, document(FIRE, &members, limit)), [201]);
    rig.restart();
    assert_eq!(rig.fire_call()["legs"]["a"]["priority"], 3);
    let put = |leg: &str, user, fields| {
        rig.put(
            &format!("/v1/calls/c/legs/{leg}"),
            with(member(user, 5014), fields),
        )
    };
    assert_eq!(
        put("a", ENGINE, json!({"priority": 9})).is(200)["priority"],
        3
    );
    assert_eq!(
        put("a", ENGINE, json!({"priority": 1})).is(200)["priority"],
        1
    );
    put("b", "sip:stranger@example.org", json!({})).refused(403, "not a member");
    put("b", LADDER, json!({"floor_key": "none"})).refused(403, "must be protected");
    put("b", LADDER, json!({"srtp": "none"})).refused(403, "must be protected");
    assert_eq!(put("b", LADDER, json!({})).is(201)["receive_only"], true);
    put("c", boat, json!({})).refused(403, "allows 2 participants");
    rig.put("/v1/calls/c/legs/recorder", gateway(5024)).is(201);

    assert_eq!(
        rig.get(&format!("/v1/groups/{FIRE}")).is(200)["max_participants"],
        2
    );
    rig.delete(&format!("/v1/groups/{FIRE}")).is(204);
    assert!(!rig.relay().leg("c", "b").receive_only);
    put("c", boat, json!({"srtp": "none"})).is(201);
}

#[test]
fn an_unprotected_group_needs_no_keys() {
    let rig = Rig::new("");
    let flags = "<gi:protect-media>false</gi:protect-media>\
                 <gi:protect-floor-control-signalling>false</gi:protect-floor-control-signalling>";
    statuses(&rig, document(FIRE, &[(ENGINE, "")], flags));
    assert_eq!(rig.fire_call()["media"], "opaque");
    assert_eq!(rig.relay().leg("c", "a").floor_keys, ControlKeys::Clear);
}

#[test]
fn changes_to_a_document_reach_running_calls() {
    let rig = Rig::new("");
    rig.fire_call();
    rig.put("/v1/calls/c/legs/b", member(LADDER, 5014)).is(201);
    let removal = format!(
        "previous-etag='1' new-etag='2'><remove sel='*/*/list/entry[@uri=\"{LADDER}\"]'/></document>"
    );
    assert_eq!(statuses(&rig, notification(&removal)), [409]);
    statuses(
        &rig,
        document(
            FIRE,
            &[
                (ENGINE, "<gi:user-priority>7</gi:user-priority>"),
                (LADDER, ""),
            ],
            "",
        ),
    );
    assert_eq!(rig.relay().leg("c", "a").priority, 7);
    assert_eq!(statuses(&rig, notification(&removal)), [200]);
    assert_eq!(rig.relay().legs("c"), ["a"]);
    assert_eq!(rig.event("leg_ended")["leg"], "b");

    assert_eq!(statuses(&rig, notification("previous-etag='2'/>")), [200]);
    assert!(rig.relay().held().calls.is_empty());
    assert_eq!(rig.event("call_ended")["call"], "c");
    rig.put("/v1/calls/c", json!({"group": FIRE}))
        .refused(403, "disabled");
}

#[test]
fn regrouped_members_may_talk_under_either_key() {
    let rig = Rig::new("");
    let ids = [FIRE, POLICE]
        .map(|uri| format!("<gi:constituent-MCPTT-group-ID>{uri}</gi:constituent-MCPTT-group-ID>"));
    let temporary = format!(
        "<gi:on-network-temporary><gi:constituent-MCPTT-group-IDs>{}\
         </gi:constituent-MCPTT-group-IDs></gi:on-network-temporary>",
        ids.concat()
    );
    let parts = [
        document(FIRE, &[(ENGINE, "")], ""),
        document(POLICE, &[(LADDER, "")], ""),
        document(FLOOD, &[(FIRE, ""), (POLICE, "")], &temporary),
        "<other/>".into(),
    ];
    let parts = parts.map(|part| format!("--b\r\nContent-Type: application/xml\r\n\r\n{part}\r\n"));
    assert_eq!(
        statuses(&rig, parts.concat() + "--b--\r\n"),
        [201, 201, 201, 200]
    );

    let legs = json!({"a": member(ENGINE, 5004), "b": with(member(LADDER, 5014), json!({"group": POLICE}))});
    let call = rig
        .put("/v1/calls/c", json!({"group": FLOOD, "legs": legs}))
        .is(201);
    assert_eq!(call["floor_server"]["temporary_group"], true);
    for (leg, hears, also) in [("a", FLOOD, FIRE), ("b", POLICE, FLOOD)] {
        let MediaKeys::Group {
            ring, also_accept, ..
        } = rig.relay().leg("c", leg).media.clone()
        else {
            panic!("not a group leg");
        };
        assert_eq!(
            (ring, also_accept),
            (
                format!("gmk:{hears}").into(),
                vec![format!("gmk:{also}").into()]
            )
        );
    }
    rig.put(
        "/v1/calls/c/legs/x",
        member("sip:stranger@example.org", 5024),
    )
    .is(403);
    statuses(&rig, document(FIRE, &[], ""));
    assert_eq!(rig.relay().legs("c"), ["b"]);
}

#[test]
fn each_key_payload_has_its_own_result() {
    let rig = Rig::with_identity("", "");
    let payload = |kind, id: &str, signer, temporary: Option<&str>| Payload {
        kind,
        id: Some(id.into()),
        temporary_group: temporary.map(String::from),
        message: Ok(message(id, 1, 0).by(signer)),
    };
    let payloads = vec![
        payload(KeyKind::Gmk, "00000001", MANAGER, None),
        payload(KeyKind::Gmk, "00000002", ENGINE, None),
        payload(KeyKind::Gmk, "20000003", ENGINE, None),
        payload(KeyKind::Gmk, "00000004", MANAGER, Some(FLOOD)),
        payload(KeyKind::Mkfc, "40000005", MANAGER, None),
    ];
    let xml = Keys {
        group: Some(FIRE.into()),
        payloads,
    }
    .to_xml();
    let outcomes = rig.post("/v1/documents", xml).is(200);
    let brief = |r: &Value| json!([r["name"], r["status"], r["key"]["groups"]]);
    let mut results = Vec::from_iter(outcomes["results"].as_array().unwrap().iter().map(brief));
    results.sort_by_key(Value::to_string);
    let expected = json!([
        ["00000001", 201, [FIRE]],
        ["00000002", 403, null],
        ["00000004", 201, [FLOOD]],
        ["20000003", 422, null],
        ["40000005", 201, [FIRE]],
    ]);
    assert_eq!(
        (json!(results), &outcomes["refused"]),
        (expected, &json!(2))
    );
    rig.post("/v1/documents", "<group>").is(400);
    rig.post("/v1/documents", "<other/>")
        .refused(422, "not a group document");
}
