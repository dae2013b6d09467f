//! XML protection under the keys that the sidecar holds.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use mcx_documents::protection::Xpk;
use reqwest::Method;
use serde_json::json;

use crate::support::*;

const CSK: &str = "20000001";
const BODY: &str = r#"<info entity="sip:fire@example.org"><token>secret</token></info>"#;

fn text(rig: &Rig, path: &str, body: &str) -> String {
    let request = rig.request(Method::POST, &format!("/v1/keys/{path}"));
    let response = request.body(body.to_owned()).send().unwrap();
    assert_eq!(response.status(), 200, "{:?}", response.text());
    response.text().unwrap()
}

fn held(id: &str) -> [u8; 16] {
    hex::decode(secret(id)).unwrap().try_into().unwrap()
}

#[test]
fn a_client_and_the_server_understand_each_other() {
    let rig = Rig::new("");
    rig.put_key(CSK, json!({"user": ENGINE})).is(201);
    let client = Xpk::derived(0x2000_0001, &held(CSK), ENGINE);
    let hidden = text(
        &rig,
        "20000001/xml/encrypt?elements=token&attributes=entity",
        BODY,
    );
    assert!(!hidden.contains("secret") && !hidden.contains(FIRE));
    assert!(client.decrypt(hidden.as_bytes()).unwrap().ends_with(BODY));
    assert!(text(&rig, "20000001/xml/decrypt", &hidden).ends_with(BODY));
    rig.post("/v1/keys/20000001/xml/decrypt?derive=false", &hidden)
        .refused(422, "does not authenticate");

    let signatures = text(&rig, "20000001/xml/sign?content_id=info", BODY);
    client.verify(BODY.as_bytes(), "info", &signatures).unwrap();
    let verify = |body: &str| {
        let request =
            json!({"body": STANDARD.encode(body), "content_id": "info", "signatures": signatures});
        rig.post("/v1/keys/20000001/xml/verify", request.to_string())
    };
    verify(BODY).is(204);
    let problem = verify("<info/>").refused(422, "has been changed");
    assert_eq!(problem["type"], "urn:mcx:problem:unverified");
}

#[test]
fn an_spk_needs_a_user_unless_it_is_used_as_it_is() {
    let rig = Rig::new("");
    rig.put_key("30000001", json!({})).is(201);
    let (path, id, spk) = (
        "30000001/xml/sign?content_id=a",
        0x3000_0001,
        held("30000001"),
    );
    rig.post(&format!("/v1/keys/{path}"), BODY)
        .refused(422, "user: is needed");
    for (query, peer) in [
        (format!("user={LADDER}"), Xpk::derived(id, &spk, LADDER)),
        ("derive=false".into(), Xpk::direct(id, &spk)),
    ] {
        let signature = text(&rig, &format!("{path}&{query}"), BODY);
        peer.verify(BODY.as_bytes(), "a", &signature).unwrap();
    }
}

#[test]
fn a_key_that_may_not_serve_is_refused_by_name() {
    let rig = Rig::new("[keys]\noverlap_s = 600");
    let decrypt = |id: &str| rig.post(&format!("/v1/keys/{id}/xml/decrypt"), BODY);
    decrypt(CSK).refused(404, "no key 20000001");
    rig.put_key("00000001", json!({"group": FIRE})).is(201);
    decrypt("00000001").refused(422, "key 00000001 is of type gmk");

    rig.put_key(CSK, json!({"user": ENGINE})).is(201);
    rig.post(&format!("/v1/keys/{CSK}/xml/decrypt?user={LADDER}"), BODY)
        .refused(422, "is not the owner");
    rig.post("/v1/keys/20000001/xml/decrypt", "<!DOCTYPE a><a/>")
        .refused(422, "DTDs");
    rig.delete("/v1/keys/20000001").is(204);
    decrypt(CSK).refused(409, "key 20000001 is revoked");

    rig.put_key("30000001", json!({"activation": time(now() + 3_600_000)}))
        .is(201);
    decrypt("30000001").refused(409, "key 30000001 is pending");
    rig.put_key(
        "20000002",
        json!({"user": LADDER, "expiry": time(now() + 4000)}),
    )
    .is(201);
    eventually(|| rig.key_state("20000002") == "expired");
    decrypt("20000002").refused(409, "key 20000002 is expired");
}
