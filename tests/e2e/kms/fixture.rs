//! Stores that releases wrote, which every later one must open. `tests/stores/README.md` says how
//! to add one. This is among the KMS's tests because only those can make every kind of record.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use mcx_keys::{KeyType, Tgk};
use mcx_loadgen::lab::{Key, Radio};
use mcx_mikey::{MessageBuilder, Timestamp};
use reqwest::Method;
use serde_json::{Map, Value, json};

use super::mock::{Issuer, MockKms, Reply, now};
use super::site::*;

const FILES: [&str; 2] = ["store.redb", "store.key"];
const KINDS: [&str; 7] = [
    "call",
    "check",
    "credential",
    "group",
    "key",
    "leg",
    "progress",
];
/// The fields of a call or a session that differ from run to run.
const PASSING: [&str; 6] = ["rtp", "rtcp", "floor", "relay", "status", "state"];
/// So that no fixture's identity keys run out.
const CENTURY: u64 = 1200 * MONTH;

fn gmk() -> Key {
    Key {
        id: "00000002".parse().unwrap(),
        secret: Tgk::new([2; 16]),
        rand: [9; 16].into(),
    }
}

fn start(kms: MockKms, issuer: &Issuer) -> Site {
    let token_file = issuer.server.file("refresh", "refresh-0");
    let oidc = format!(
        "[oidc]\n{}client_id = 'mcx'\ngrant = 'refresh_token'\nrefresh_token_file = {token_file:?}",
        reach(&issuer.server, "issuer")
    );
    Site::start(kms, &oidc)
}

/// Nothing here may end, or be purged, as time passes.
fn add_keys(site: &Site) {
    let put = |id: &str, mut key: Value| {
        (key["key"], key["rand"]) = (id.repeat(4).into(), "09".repeat(16).into());
        site.deployment
            .api()
            .put(&format!("/v1/keys/{id}"), &key)
            .unwrap();
    };
    put("00000001", json!({ "group": GROUP }));
    site.deployment.api().delete("/v1/keys/00000001").unwrap();
    answers(
        site.post(site.message(&site.kms.lab(), MANAGER, &gmk(), now())),
        201,
        "",
    );
    let later = json!({ "group": GROUP, "activation": "2200-01-01T00:00:00Z", "expiry": "2300-01-01T00:00:00Z" });
    put("00000003", later);
    put("10000001", json!({}));
    put("20000001", json!({ "user": USER }));
    put(
        "30000001",
        json!({ "cs_id": 9, "srtcp_indexes": [1 << 30, i32::MAX] }),
    );
    put("40000001", json!({ "group": GROUP }));
    put("50000001", json!({}));
    put("60000001", json!({ "group": GROUP }));
    site.deployment
        .api()
        .post(
            "/v1/keys",
            &json!({ "type": "csk", "recipients": ["sip:ladder-2@example.org"] }),
        )
        .unwrap();

    // A CSK whose owner is known only by a hash.
    let (lab, csk, time) = (
        site.kms.lab(),
        Key::random(KeyType::Csk),
        Timestamp::from_unix(now()),
    );
    let (period, rng) = (lab.certificate().period_number(time), &mut rand::rng());
    let signer = lab
        .issue_signer("sip:boat-1@example.org", period, rng)
        .unwrap();
    let message = MessageBuilder::new(csk.id, &csk.secret, &csk.rand, time).hide_identities();
    let us = lab.identity(SERVER, period).unwrap().recipient();
    answers(
        site.post(message.build(&signer, &us, rng).unwrap()),
        201,
        "uid",
    );
}

/// Gives the paths of what it made.
fn add_calls(site: &Site) -> [String; 4] {
    let api = site.deployment.api();
    let document = format!(
        "<group xmlns='urn:oma:xml:poc:list-service' xmlns:gi='urn:3gpp:ns:mcpttGroupInfo:1.0'>\
         <list-service uri='{GROUP}'><list><entry uri='{USER}'><gi:user-priority>3</gi:user-priority>\
         </entry></list></list-service></group>"
    );
    answers(
        api.request(Method::POST, "/v1/documents").body(document),
        200,
        "201",
    );
    // On a loopback address that nothing else uses.
    let at = |port: u16| format!("127.255.0.86:{port}");
    let [receive, send] = ["AQEB", "AgIC"].map(|three| three.repeat(10));
    let srtp =
        json!({ "suite": "AES_CM_128_HMAC_SHA1_80", "receive_key": receive, "send_key": send });
    let bearer = json!({ "control": at(7000), "key": "50000001", "tmgi": "0a0b0c" });
    let group = json!({ "group": GROUP, "floor_server": { "max_talkers": 2 }, "legs": {
        "member": { "user": USER, "rtp": at(5004), "floor": at(5006), "listening_to": "cell" },
        "gateway": { "rtp": at(5024), "srtp": srtp },
        "cell": { "rtp": at(7002), "floor": at(7004), "multicast": { "bearer": bearer } },
    }});
    let private = json!({ "private": { "initiator": "a", "key_id": "10000001" }, "media": "verified", "legs": {
        "a": { "user": USER, "rtp": at(5034) },
        "b": { "user": "sip:ladder-2@example.org", "rtp": at(5044), "nat": "strict" },
    }});
    let partner = json!({ "group": GROUP, "floor_control": "external", "legs": {
        "trunk": { "rtp": at(6004), "floor": at(6006), "trunk": true, "floor_key": "30000001" },
    }});
    let paths = [
        "calls/group",
        "calls/private",
        "calls/partner%2F1",
        &format!("groups/{GROUP}"),
    ];
    let paths = paths.map(|path| format!("/v1/{path}"));
    for (path, call) in paths.iter().zip([group, private, partner]) {
        api.put(path, &call).unwrap();
    }
    paths
}

/// A leg that came by SDP, and a gateway that has yet to answer an invitation.
fn add_sessions(site: &Site) -> String {
    let offer = "v=0\r\no=- 1 1 IN IP4 127.255.0.86\r\ns=-\r\nc=IN IP4 127.255.0.86\r\nt=0 0\r\n\
                 m=audio 5054 RTP/SAVP 96\r\na=rtpmap:96 AMR-WB/16000\r\n\
                 m=application 5056 udp MCPTT\r\na=fmtp:MCPTT mc_queueing\r\n";
    let post = |rest: &str| {
        let path = format!("/v1/calls/sip/legs/{rest}");
        site.deployment.api().request(Method::POST, &path)
    };
    let join = format!("a/offer?create=true&group={GROUP}&user={USER}");
    answers(post(&join).body(offer), 201, "m=audio");
    answers(post("console/invite?srtp=sdes"), 200, "a=crypto");
    "/v1/calls/sip".into()
}

/// A pre-established session, and a call that uses it and the fields which are stored only if set.
fn add_optional_fields(site: &Site) -> [String; 2] {
    let api = site.deployment.api();
    let session = json!({ "user": USER, "rtp": "127.255.0.86:5064", "floor": "127.255.0.86:5066" });
    let call = json!({ "group": GROUP, "codec": "96 AMR-WB/16000", "idle_timeout_s": 86_400, "legs": {
        "driver": {
            "session": "driver", "session_identity": "sip:options@example.org",
            "alias": "driver", "emergency": true, "payload_type": 104,
        },
    }});
    let paths = ["/v1/sessions/driver", "/v1/calls/options"];
    for (path, body) in paths.iter().zip([session, call]) {
        api.put(path, &body).unwrap();
    }
    paths.map(String::from)
}

/// Without the relay's addresses and its counts, which are not the same from run to run.
fn lasting(mut reply: Value) -> Value {
    let fields = reply.as_object_mut().unwrap();
    fields.retain(|name, _| !PASSING.contains(&name.as_str()));
    let legs = fields.get_mut("legs").and_then(Value::as_object_mut);
    for leg in legs.into_iter().flat_map(Map::values_mut) {
        let fields = leg.as_object_mut().unwrap();
        fields.retain(|name, _| !["relay", "status", "diagnosis"].contains(&name.as_str()));
    }
    reply
}

pub fn write(folder: &Path) {
    let issuer = Issuer::start();
    let mut site = start(MockKms::start(CENTURY, 86_400), &issuer);
    eventually(|| site.metric("mcx_kms_successes_total") > 0.0);
    add_keys(&site);
    let paths = add_calls(&site).into_iter();
    let paths = paths.chain([add_sessions(&site), "/v1/keys".into()]);
    let paths = paths.chain(add_optional_fields(&site));
    let get = |path: &str| site.deployment.api().get(path).unwrap();
    let replies = Value::from_iter(paths.map(|path| (path.clone(), lasting(get(&path)))));
    fs::create_dir(folder).unwrap();
    for (name, json) in [
        ("replies.json", replies),
        ("backup.json", get("/v1/backup")),
    ] {
        fs::write(folder.join(name), format!("{json:#}\n")).unwrap();
    }
    site.deployment.keyctl.kill();
    copy_store(&site.deployment.folder().join("state"), folder);
}

pub fn copy_store(from: &Path, to: &Path) {
    for name in FILES {
        fs::write(to.join(name), fs::read(from.join(name)).unwrap()).unwrap();
    }
}

/// Later releases may add fields.
fn assert_holds(now: &Value, then: &Value, at: &str) {
    match (now, then) {
        (Value::Object(_), Value::Object(fields)) => {
            for (name, value) in fields {
                assert_holds(&now[name], value, &format!("{at}.{name}"));
            }
        }
        (Value::Array(items), Value::Array(before)) if items.len() == before.len() => {
            (items.iter().zip(before)).for_each(|(now, then)| assert_holds(now, then, at));
        }
        _ => assert_eq!(now, then, "{at}"),
    }
}

pub fn read(folder: &Path, name: &str) -> Value {
    serde_json::from_slice(&fs::read(folder.join(name)).unwrap()).unwrap()
}

fn record_names(backup: &Value) -> BTreeSet<&str> {
    let names = backup["records"].as_object().unwrap().keys();
    BTreeSet::from_iter(names.map(|name| name.trim_start_matches("own/a/")))
}

/// Its identity keys can only come from the store.
pub fn start_without_kms() -> Site {
    let (kms, issuer) = (MockKms::start(CENTURY, 86_400), Issuer::start());
    kms.state().instead = Some(Reply::HangUp);
    issuer.state().instead = Some(Reply::HangUp);
    let mut site = start(kms, &issuer);
    site.issuer = Some(issuer);
    site
}

/// Runs a sidecar on the store, then on its backup.
fn check(folder: &Path) {
    let mut site = start_without_kms();
    let home = site.deployment.folder().to_owned();
    for restore in [false, true] {
        site.deployment.keyctl.kill();
        copy_store(folder, &home.join("state"));
        if restore {
            let mut command = Command::new(MCX);
            command
                .args(["keyctl", "store", "restore"])
                .arg(folder.join("backup.json"));
            let output = command.current_dir(&home).output().unwrap();
            assert!(
                String::from_utf8_lossy(&output.stdout).contains("carried over"),
                "{output:?}"
            );
        }
        site.deployment.restart_keyctl().unwrap();
        check_running(&site, folder);
    }
}

pub fn check_running(site: &Site, folder: &Path) {
    let api = site.deployment.api();
    for (path, then) in read(folder, "replies.json").as_object().unwrap() {
        assert_holds(&api.get(path).unwrap(), then, path);
    }
    assert!(site.metric("mcx_identity_expiry_seconds") > 0.0);
    let legs = site
        .deployment
        .relay_metrics()
        .unwrap()
        .sum("mcx_relay_legs", &[]);
    assert_eq!(legs, Some(site.metric("mcx_stored_legs")));

    let (now, then) = (api.get("/v1/backup").unwrap(), read(folder, "backup.json"));
    assert_eq!(record_names(&now), record_names(&then));
    let reserved = then["reserved"].as_object().unwrap();
    assert!(!reserved.is_empty());
    for (key, before) in reserved {
        let after = &now["reserved"][key];
        assert!(
            after[0] == before[0] && after[1].as_u64() > before[1].as_u64(),
            "{key}"
        );
    }

    // The secret itself is whole if the relay can verify speech under it.
    let [mut talker, listener] = [USER; 2].map(|user| Radio::new(user, &gmk()).unwrap());
    let legs = json!({ "a": talker.leg(), "b": listener.leg() });
    let call = json!({ "group": GROUP, "floor_control": "none", "legs": legs });
    let relay = api.put_call("new", &call).unwrap();
    let packet = talker.speech(b"still here");
    talker.send(&packet, relay.rtp).unwrap();
    assert_eq!(listener.hear(&talker).unwrap().payload, b"still here");
}

#[test]
fn a_store_of_this_release_has_every_kind_of_record() {
    let scratch = tempfile::tempdir().unwrap();
    let folder =
        std::env::var_os("MCX_KEEP_STORE").map_or(scratch.path().join("store"), Into::into);
    write(&folder);
    let backup = read(&folder, "backup.json");
    let kinds = record_names(&backup)
        .into_iter()
        .filter_map(|name| name.split('/').next());
    assert_eq!(BTreeSet::from_iter(kinds), KINDS.into());
    check(&folder.canonicalize().unwrap());
}

pub fn releases() -> Vec<PathBuf> {
    let stores = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/stores")).unwrap();
    let paths = stores.map(|entry| entry.unwrap().path());
    let folders = Vec::from_iter(paths.filter(|path| path.is_dir()));
    assert!(!folders.is_empty());
    folders
}

#[test]
fn the_stores_of_earlier_releases_open_whole() {
    releases().iter().for_each(|folder| check(folder));
}
