//! The store: sealed, and never silently empty.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::json;

use crate::support::*;

const RECORDS: redb::TableDefinition<&str, &[u8]> = redb::TableDefinition::new("records");

fn filled() -> Rig {
    let mut rig = Rig::new("");
    rig.put_key("30000001", json!({})).is(201);
    rig.put_key("30000002", json!({})).is(201);
    rig.put("/v1/calls/c", json!({"legs": {"g": gateway(5024)}}))
        .is(201);
    rig.server = None;
    rig
}

fn edit(rig: &Rig, change: impl FnOnce(&mut redb::Table<&str, &[u8]>)) {
    let database = redb::Database::open(rig.path("state/store.redb")).unwrap();
    let transaction = database.begin_write().unwrap();
    change(&mut transaction.open_table(RECORDS).unwrap());
    transaction.commit().unwrap();
}

#[track_caller]
fn refuses(rig: &mut Rig, words: &str) {
    let error = rig.start_error();
    assert!(error.contains(words), "{error}");
}

#[test]
fn files_are_private_and_hold_no_key() {
    let mut rig = filled();
    fs::remove_file(rig.path("api.token")).unwrap();
    rig.restart();
    let mode = |name| fs::metadata(rig.path(name)).unwrap().permissions().mode() & 0o777;
    let names = [
        "state",
        "state/store.redb",
        "state/store.key",
        "state/audit.log",
        "api.token",
    ];
    assert_eq!(names.map(mode), [0o700, 0o600, 0o600, 0o600, 0o600]);
    let stored = fs::read(rig.path("state/store.redb")).unwrap();
    let key = secret("30000001");
    for secret in [
        key.as_bytes(),
        &hex::decode(&key).unwrap(),
        &SEND_KEY.as_bytes()[..20],
    ] {
        assert!(!stored.windows(secret.len()).any(|bytes| bytes == secret));
    }
}

#[test]
fn a_wrong_or_missing_key_is_refused() {
    let mut rig = filled();
    let key = fs::read(rig.path("state/store.key")).unwrap();
    rig.write("state/store.key", "ab".repeat(32));
    refuses(&mut rig, "sealed under another key");
    rig.write("state/store.key", "ab");
    refuses(&mut rig, "64 hex digits");
    fs::remove_file(rig.path("state/store.key")).unwrap();
    refuses(&mut rig, "store.key is missing");
    rig.write("state/store.key", key);
    rig.restart();
    assert_eq!(rig.key_state("30000001"), "active");
}

#[test]
fn a_damaged_or_missing_store_is_refused() {
    let mut rig = filled();
    let whole = fs::read(rig.path("state/store.redb")).unwrap();
    let mut flipped = whole.clone();
    for at in (0..whole.len()).filter(|at| whole[*at..].starts_with(b"key/30000001")) {
        flipped[at + 5] ^= 1;
    }
    for damaged in [&[], &whole[..100], &whole[..whole.len() / 2], &flipped[..]] {
        rig.write("state/store.redb", damaged);
        refuses(&mut rig, "damaged");
    }
    fs::remove_file(rig.path("state/store.redb")).unwrap();
    refuses(&mut rig, "is missing, though its key is there");
}

#[test]
fn a_record_under_another_name_or_a_newer_format_is_refused() {
    let mut rig = filled();
    edit(&rig, |records| {
        let other = records
            .remove("key/30000002")
            .unwrap()
            .unwrap()
            .value()
            .to_vec();
        records.insert("key/30000001", &other[..]).unwrap();
    });
    refuses(&mut rig, "\"key/30000001\": it is damaged");
    edit(&rig, |records| {
        drop(records.insert("format", &[0, 0, 0, 2][..]))
    });
    refuses(&mut rig, "a newer release");
}

#[test]
fn a_reservation_that_was_taken_back_gives_its_key_no_more_indexes() {
    use redb::ReadableTable;
    let mut rig = filled();
    let database = redb::Database::open(rig.path("state/store.redb")).unwrap();
    let transaction = database.begin_write().unwrap();
    let table = redb::TableDefinition::<u64, &[u8]>::new("reserved");
    let mut reserved = transaction.open_table(table).unwrap();
    let first = reserved.first().unwrap();
    let (tag, mut value) = first.map(|(k, v)| (k.value(), v.value().to_vec())).unwrap();
    value.copy_within(0..4, 4);
    reserved.insert(tag, &value[..]).unwrap();
    drop(reserved);
    transaction.commit().unwrap();
    drop(database);
    rig.restart();
    let (key, block) = *rig.relay().held().blocks.last().unwrap();
    assert_eq!((key.0, block.start, block.last), (tag, block.end, true));
}

#[test]
fn two_sidecars_cannot_share_a_store() {
    let mut rig = Rig::new("");
    let _first = rig.server.take();
    refuses(&mut rig, "another process is using it");
}

/// The limit on file size binds the whole process, so the test runs in one of its own.
#[test]
fn a_failed_commit_leaves_memory_and_relay_as_they_were() {
    const ALONE: &str = "MCX_TEST_ALONE";
    if std::env::var_os(ALONE).is_none() {
        let name = std::thread::current().name().unwrap().to_owned();
        let mut alone = Command::new("sh");
        alone.args(["-c", r#"trap '' XFSZ; exec "$0" --exact "$1""#]);
        alone.arg(std::env::current_exe().unwrap()).arg(name);
        let report = String::from_utf8(alone.env(ALONE, "1").output().unwrap().stdout).unwrap();
        return assert!(report.contains("ok. 1 passed"), "{report}");
    }
    let mut rig = Rig::new("");
    rig.put_key("00000001", json!({"group": FIRE})).is(201);
    rig.fire_call();
    let snapshot = |rig: &Rig| {
        let shown = (rig.get("/v1/calls/c").is(200), rig.get("/v1/keys").is(200));
        let held = rig.relay().held();
        (shown, held.calls.clone(), held.rings.clone())
    };
    let (before, usual) = (snapshot(&rig), getrlimit(Resource::Fsize));
    setrlimit(
        Resource::Fsize,
        Rlimit {
            current: Some(0),
            ..usual
        },
    )
    .unwrap();
    rig.delete("/v1/keys/00000001")
        .refused(503, "nothing was changed");
    rig.put("/v1/calls/c/legs/g", gateway(5024)).is(503);
    rig.put("/v1/calls/d", "{}").is(503);
    rig.delete("/v1/calls/c").is(503);
    assert_eq!(snapshot(&rig), before);
    assert!(rig.relay().held().blocks.is_empty());
    setrlimit(Resource::Fsize, usual).unwrap();
    rig.put("/v1/calls/d", "{}").is(201);
    rig.restart();
    assert_eq!(snapshot(&rig).0, before.0);
}
