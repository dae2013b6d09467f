//! A store or an audit log whose disk is full, nearly full or frozen.

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use rustix::fs::{CWD, RenameFlags, renameat_with};
use rustix::process::Signal;

use super::disk::Disk;
use super::node::Node;
use super::promises::Promises;
use crate::harness::*;

const BLOCKS: &str = "mcx_srtcp_index_blocks_total";

fn on_disk(make: fn(PathBuf) -> Disk) -> Node {
    let site = Site::new(Backend::Auto);
    let disk = make(site.path("disk"));
    Node::start(site, Some(disk))
}

/// Tries to end the talker's leg, its call and its key. No member may notice.
#[track_caller]
fn assert_refusals_change_nothing(node: &mut Node, cause: &str) {
    let crew = &mut node.crews[0];
    crew.listen_to_floor();
    let talker = crew.talker().name.clone();
    let gmk = format!("/v1/keys/{}", node.gmk.id);
    for path in [crew.call.leg_path(&talker), crew.call.path.clone(), gmk] {
        let (status, problem) = node.site.ask(Method::DELETE, &path, &Value::Null);
        assert_eq!(status, 503, "{problem}");
        assert_mentions(&problem.to_string(), &["nothing was changed", cause]);
        crew.assert_talker_is_heard();
    }
    assert_eq!(crew.listen_to_floor(), []);
}

/// Calls outlast `fault` and every restart during it, and changes work again after `mend`.
fn outlasts(mut node: Node, cause: &str, fault: fn(&Node), mend: fn(&Disk)) {
    let mut promises = Promises::default();
    promises
        .put_key(&node.site, KeyType::Spk, json!({}))
        .unwrap();
    fault(&node);
    wait_until("the trouble", || node.shows("store_unwritable"));
    node.site.keyctl().logs(cause);
    assert_refusals_change_nothing(&mut node, cause);

    for signal in [Signal::KILL, Signal::TERM] {
        node.site.restart_relay();
        node.assert_heard();
        node.end_sidecar(signal);
        node.assert_heard();
        node.site.start();
        node.assert_heard();
        node.end_sidecar(signal);
        node.site.restart_relay();
        node.assert_heard();
        node.site.upgrade_relay();
        node.assert_heard();
    }
    assert!(node.shows("store_unwritable"));
    assert_mentions(&node.doctor(), &["full, frozen or failing"]);
    assert_refusals_change_nothing(&mut node, cause);
    assert!(!promises.put_call(&node.site, 1));
    assert_eq!(promises.end_one(&node.site), Some(false));
    assert!(node.site.get("/v1/backup")["records"].is_object());

    mend(node.disk());
    node.await_no_trouble();
    assert!(promises.put_call(&node.site, 1));
    assert_eq!(promises.end_one(&node.site), Some(true));
    node.end_sidecar(Signal::KILL);
    node.site.restart_relay();
    node.assert_heard();
    promises.assert_kept(&node.site);
    assert!(promises.match_audit_log(&node.audit_log()));
    node.crews
        .iter()
        .for_each(|crew| crew.assert_nonces_are_unique(50));
}

#[test]
#[ignore = "needs root; run by scripts/outside-checks"]
fn calls_outlast_a_full_tmpfs_and_every_restart() {
    outlasts(
        on_disk(Disk::tmpfs),
        "space",
        |node| node.disk().fill(),
        Disk::make_room,
    );
}

#[test]
#[ignore = "needs root and e2fsprogs; run by scripts/outside-checks"]
fn calls_outlast_a_frozen_disk_and_every_restart() {
    let mut site = Site::new(Backend::Auto);
    let disk = Disk::ext4(site.path("disk"));
    // As on a host with one file system.
    site.relay_settings["marks"]["file"] = json!(disk.folder.join("relay.marks"));
    site.keyctl_settings["records"]["file"] = json!(disk.folder.join("records.jsonl"));
    outlasts(
        Node::start(site, Some(disk)),
        "the disk does not answer",
        Node::freeze,
        Disk::thaw,
    );
}

#[test]
#[ignore = "needs root; run by scripts/outside-checks"]
fn refusals_on_a_nearly_full_disk_use_up_no_indexes() {
    let mut node = on_disk(Disk::tmpfs);
    let mut promises = Promises::default();
    node.disk().leave_room(400 << 10);
    let blocks = node.sidecar_metric(BLOCKS, &[]);
    // More than a key has blocks.
    for _ in 0..1400 {
        assert!(!promises.put_call(&node.site, 20));
    }
    assert_eq!(node.sidecar_metric(BLOCKS, &[]), blocks);
    assert!(node.shows("store_unwritable"));
    promises
        .put_key(&node.site, KeyType::Spk, json!({}))
        .expect("room for a small change");
    node.site.restart_relay();
    node.assert_heard();
    node.disk().make_room();
    assert!(promises.put_call(&node.site, 20));
}

#[test]
#[ignore = "needs root; run by scripts/outside-checks"]
fn neither_process_is_ready_once_the_standby_indexes_are_used_up() {
    let mut node = on_disk(Disk::tmpfs);
    // A file that may not grow or change leaves the store not even its own free pages.
    let store = node.disk().folder.join("store.redb");
    let chattr = |flag| run(std::process::Command::new("chattr").arg(flag).arg(&store));
    node.disk().fill();
    chattr("+i");
    for _ in 0..32 {
        node.site.restart_relay();
    }
    node.assert_heard();
    node.site.kill_relay();
    node.site.relay = Some(node.site.spawn(node.site.relay_command()));
    wait_until("the trouble", || node.shows("no_indexes"));
    assert!(!node.site.api.is_ready() && !node.site.relay_http.is_ready());
    assert_mentions(&node.doctor(), &["no floor messages"]);
    node.crews[0].assert_talker_is_heard();

    chattr("-i");
    node.disk().make_room();
    node.await_no_trouble();
    node.site.wait_until_ready();
    node.assert_heard();
    node.crews
        .iter()
        .for_each(|crew| crew.assert_nonces_are_unique(10));
}

#[test]
#[ignore = "needs root; run by scripts/outside-checks"]
fn a_relay_gets_more_standby_indexes_before_it_runs_out() {
    let mut site = Site::new(Backend::Auto);
    site.relay_settings["limits"]["leg_control_packets_per_second"] = 100_000.into();
    let disk = Disk::tmpfs(site.path("disk"));
    let mut node = Node::start(site, Some(disk));
    node.disk().fill();
    node.site.restart_relay();
    let [engine, _, gateway, _] = &mut node.crews[0].radios;
    // Each round takes more than half of what the relay was given.
    for pause in [6, 0] {
        for _ in 0..4500 {
            let report = engine.seal_rtcp(&receiver_report(engine.ssrc));
            engine.rtcp.send(&report, engine.relay().rtcp.unwrap());
            gateway.open_rtcp(gateway.rtcp.receive());
        }
        // The relay reviews its indexes every 5 s.
        std::thread::sleep(Duration::from_secs(pause));
    }
    assert_eq!(node.site.dropped("no_indexes"), 0);
}

#[test]
#[ignore = "needs root and e2fsprogs; run by scripts/outside-checks"]
fn a_commit_that_a_freeze_catches_is_unconfirmed_until_the_thaw() {
    let mut node = on_disk(Disk::ext4);
    let put = |site: &Site, id: u32| {
        let body = json!({ "key": format!("{id:032x}"), "rand": "ab".repeat(16) });
        site.ask(Method::PUT, &format!("/v1/keys/3{id:07x}"), &body)
    };
    let is_unconfirmed = |reply: &Value| reply["type"] == "urn:mcx:problem:unconfirmed";
    let mut ids = 1..;
    // A freeze may also fall between two commits.
    let caught = (0..60).find_map(|_| {
        let (id, reply) = std::thread::scope(|scope| {
            let mut replies = ids.by_ref().map(|id| (id, put(&node.site, id)));
            let writer = scope.spawn(move || replies.find(|(_, (status, _))| *status != 201));
            std::thread::sleep(Duration::from_millis(100));
            node.disk().freeze();
            let (id, (_, reply)) = writer.join().unwrap().unwrap();
            (id, reply)
        });
        if is_unconfirmed(&reply) {
            return Some(id);
        }
        node.disk().thaw();
        node.await_no_trouble();
        None
    });
    let id = caught.expect("a freeze within a commit");
    assert!(is_unconfirmed(&put(&node.site, id).1));
    node.site.restart_relay();
    node.assert_heard();

    node.disk().thaw();
    node.await_no_trouble();
    assert_eq!(put(&node.site, id).0, 200);
    node.end_sidecar(Signal::KILL);
    node.site.start();
    assert_eq!(put(&node.site, id).0, 200);
    assert_eq!(
        node.audit_log().matches(&format!("\"3{id:07x}\"")).count(),
        1
    );
    node.assert_heard();
}

#[test]
fn audit_lines_outlast_a_crash_while_their_file_cannot_be_written() {
    let mut node = Node::start(Site::new(Backend::Auto), None);
    let mut promises = Promises::default();
    promises
        .put_key(&node.site, KeyType::Spk, json!({}))
        .unwrap();
    let log = node.site.path("state/audit.log");
    let aside = node.site.path("state/aside");
    for crashes in [false, true] {
        fs::rename(&log, &aside).unwrap();
        fs::create_dir(&log).unwrap();
        promises
            .put_key(&node.site, KeyType::Spk, json!({}))
            .unwrap();
        assert_eq!(promises.end_one(&node.site), Some(true));
        wait_until("the trouble", || node.shows("audit_unwritable"));
        if crashes {
            node.end_sidecar(Signal::KILL);
        }
        // In one step, since the sidecar would make a file that is missing.

        renameat_with(CWD, &log, CWD, &aside, RenameFlags::EXCHANGE).unwrap();
        fs::remove_dir(&aside).unwrap();
        node.site.start();
        node.await_no_trouble();
        assert!(promises.match_audit_log(&node.audit_log()));
    }
    // The store still has this line when the sidecar dies, and the log must not get it twice.
    promises
        .put_key(&node.site, KeyType::Spk, json!({}))
        .unwrap();
    node.site.restart_keyctl();
    assert!(promises.match_audit_log(&node.audit_log()));
}
