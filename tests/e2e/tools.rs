//! `mcx demo` and `mcx loadgen`.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::path::Path;

use rustix::process::Signal;
use tempfile::TempDir;

use crate::harness::*;

/// The demo, and a folder with its log and its otherwise empty temporary folder.
fn demo(flags: &[&str]) -> (Daemon, TempDir) {
    let folder = tempfile::tempdir().unwrap();
    let temporary = folder.path().join("tmp");
    std::fs::create_dir(&temporary).unwrap();
    let mut command = mcx();
    command.arg("demo").args(flags).env("TMPDIR", temporary);
    (Daemon::spawn(command, &folder.path().join("log")), folder)
}

#[track_caller]
fn assert_cleaned_up(demo: &Daemon, folder: &TempDir) {
    let log = demo.log();
    let ids = log.split("(process ").skip(1);
    let ids = Vec::from_iter(ids.map(|rest| rest.split(')').next().unwrap()));
    assert_eq!(ids.len(), 2);
    assert!(ids.iter().all(|id| !Path::new("/proc").join(id).exists()));
    assert_eq!(folder.path().join("tmp").read_dir().unwrap().count(), 0);
}

#[test]
fn the_demo_runs_through_and_cleans_up() {
    let (demo, folder) = demo(&[]);
    assert_eq!(demo.exit_code(), Some(0));
    let story = demo.log().to_lowercase();
    assert_mentions(&story, &["forged", "replay", "queue", "emergency"]);
    assert_cleaned_up(&demo, &folder);
}

#[test]
fn the_demo_cleans_up_on_ctrl_c() {
    let (demo, folder) = demo(&["--stay"]);
    demo.logs("mcx keyctl (process");
    assert_eq!(folder.path().join("tmp").read_dir().unwrap().count(), 1);
    demo.signal(Signal::INT);
    assert!(demo.exit_code().is_some());
    assert_cleaned_up(&demo, &folder);
}

fn loadgen(site: &Site, flags: &str) -> Daemon {
    let mut command = mcx();
    command.args(["loadgen", "run", "--lab"]).arg(site.path(""));
    command.args(["--bind", "127.0.0.1"]).args(flags.split(' '));
    site.spawn(command)
}

#[test]
fn loadgen_takes_turns_and_removes_its_calls() {
    let site = Site::running(Backend::Auto);
    let flags = "--seconds 2 --calls 2 --listeners 4 --second-group 50 --burst 0.3 --json";
    let loadgen = loadgen(&site, flags);
    assert_eq!(loadgen.exit_code(), Some(0));
    assert!(site.metric("mcx_floor_grants_total") > 0);
    assert!(site.metric("mcx_packets_sealed_total") > 0);
    assert_eq!(site.get("/v1/calls")["calls"], json!([]));
}

#[test]
fn loadgen_fails_if_a_listener_gets_a_corrupt_packet() {
    let site = Site::running(Backend::Auto);
    let loadgen = loadgen(
        &site,
        "--seconds 120 --calls 1 --listeners 1 --floor none --joins 0",
    );
    let id = wait_for("its call", || {
        site.get("/v1/calls")["calls"][0].get("id").cloned()
    });
    let path = format!("/v1/calls/{}", id.as_str().unwrap());
    let address = |value: &Value| value.as_str().unwrap().parse::<SocketAddr>().unwrap();
    let (relay, listener) = wait_for("speech", || {
        let call = site.get(&path);
        let mut legs = call["legs"].as_object()?.values();
        let listener = legs.find(|leg| leg["status"]["sent"].as_u64() > Some(0))?;
        Some((address(&call["rtp"]), address(&listener["rtp"])))
    });

    // A copy of what the listener gets, and a sender that it takes for the relay, by its port.
    let tap = site.port(site.host(1));
    let leg = json!({ "user": "sip:tap@example.org", "rtp": tap.address() });
    site.put(&format!("{path}/legs/tap"), leg);
    let wire = Port::from(UdpSocket::bind((Ipv4Addr::new(127, 0, 0, 9), relay.port())).unwrap());
    // Until the measured part has surely begun.
    for _ in 0..100 {
        let mut packet = tap.receive();
        packet[20] ^= 1;
        wire.send(&packet, listener);
    }
    loadgen.signal(Signal::INT);
    assert_eq!(loadgen.exit_code(), Some(1));
    let log = loadgen.log();
    assert_mentions(log.lines().last().unwrap(), &["corrupt", "authentication"]);
}
