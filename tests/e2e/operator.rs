//! `mcx init`, `mcx doctor`, a restore, and what the processes tell a service manager.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixDatagram;
use std::process::Command;
use std::time::{Duration, SystemTime};

use mcx_loadgen::lab::Api;
use rustix::process::{Resource, Signal};

use crate::harness::*;

fn in_site(site: &Site, words: &str) -> Command {
    let mut command = mcx();
    command.args(words.split(' ')).current_dir(site.path(""));
    command
}

#[test]
fn init_gives_settings_that_start_and_overwrites_nothing() {
    let site = Site::new(Backend::Auto);
    assert_eq!(finish(in_site(&site, "init new")).0, Some(0));
    let token = fs::read_to_string(site.path("new/api.token")).unwrap();
    let mode = fs::metadata(site.path("new/api.token"))
        .unwrap()
        .permissions()
        .mode();
    assert_eq!((token.trim().len(), mode & 0o077), (64, 0));

    // Only the addresses are changed, to ones that no other program has.
    let start = |words: &str| {
        let mut command = in_site(&site, words);
        let text = |value: &Value| value.as_str().unwrap().to_owned();
        command.env(
            "MCX_KEYCTL__API__LISTEN",
            text(&site.keyctl_settings["api"]["listen"]),
        );
        command.env(
            "MCX_RELAY__METRICS__LISTEN",
            text(&site.relay_settings["metrics"]["listen"]),
        );
        command.env("MCX_RELAY__MEDIA__LISTEN", format!("['{}']", site.ip));
        site.spawn(command)
    };
    let _keyctl = start("keyctl serve --config new/keyctl.toml");
    let _relay = start("relay --config new/relay.toml");
    let api = Api::new(site.api.url(), token.trim(), None).unwrap();
    wait_until("readiness", || api.is_ready());
    api.put("/v1/calls/first", &json!({ "group": FIRE }))
        .unwrap();

    fs::write(site.path("new/relay.toml"), "# mine").unwrap();
    fs::remove_file(site.path("new/keyctl.toml")).unwrap();
    let (_, report) = finish(in_site(&site, "init new"));
    assert_mentions(&report, &["Kept new/relay.toml", "Wrote new/keyctl.toml"]);
    let read = |name| fs::read_to_string(site.path(name)).unwrap();
    assert_eq!(
        [read("new/relay.toml"), read("new/api.token")],
        ["# mine", &token]
    );
}

fn doctor(site: &Site) -> Command {
    // These write the two files.
    drop((site.relay_command(), site.keyctl_command()));
    in_site(site, "doctor")
}

#[test]
fn doctor_passes_a_running_site_and_warns_of_what_is_coming() {
    let site = Site::running(Backend::Mmsg);
    let soon = timestamp(SystemTime::now() + Duration::from_secs(5 * 3600));
    site.key(KeyType::Gmk, json!({ "group": FIRE, "expiry": soon }));
    fs::set_permissions(site.path("api.token"), PermissionsExt::from_mode(0o644)).unwrap();
    let report = wait_for("the key to be surveyed", || {
        let (code, report) = finish(sandbox::limited(doctor(&site), Resource::Nofile, 1024));
        assert_eq!(code, Some(0), "{report}");
        report.contains("a gmk expires in 5 h").then_some(report)
    });
    let expected = [
        "the relay is connected",
        "the mmsg back end works",
        "key sets last for",
        "4000-9999 hold 2000 calls",
        "1024, is too low",
        "chmod o= api.token",
        "net.core.wmem_max",
        "clock",
    ];
    assert_mentions(&report, &expected);
}

#[test]
fn doctor_names_each_fault_and_makes_no_file() {
    let mut site = Site::new(Backend::Auto);
    site.keyctl_settings["link"]["socket"] = json!("elsewhere.sock");
    fs::write(site.path("kms-keyprov.xml"), "<scrap").unwrap();
    let (code, report) = finish(doctor(&site));
    assert_eq!(code, Some(1));
    assert_mentions(
        &report,
        &[
            "elsewhere.sock",
            "kms-keyprov.xml",
            "no sidecar answers",
            "failed: 2",
        ],
    );
    assert!(!site.path("state").exists() && !site.path("run").exists());

    site.relay_settings["media"]["wokers"] = json!(2);
    let (code, report) = finish(doctor(&site));
    assert_eq!(code, Some(1));
    assert_mentions(&report, &["relay.toml, line", "`workers`"]);
}

#[test]
fn after_a_blind_restore_speech_goes_on_and_the_relay_asks_for_new_keys() {
    let mut site = Site::running(Backend::Auto);
    let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));
    site.floor_call([&mut engine, &mut ladder]);
    engine.takes_the_floor();
    assert_eq!(finish(in_site(&site, "keyctl store backup b")).0, Some(0));
    site.kill_keyctl();
    fs::remove_file(site.path("state/store.redb")).unwrap();
    assert_eq!(finish(in_site(&site, "keyctl store restore b")).0, Some(0));
    site.start();

    let mut events = site.events_after(Some("0"));
    engine.reaches([&ladder]);
    engine.release();
    events.expect("media_problem", json!({ "reason": "index_exhausted" }));
}

/// Stands in for systemd's socket.
struct Manager(UnixDatagram);

impl Manager {
    fn of(site: &Site, name: &str, mut command: Command) -> (Self, Daemon) {
        let socket = UnixDatagram::bind(site.path(name)).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        // As after an upgrade, the watchdog was set up for another process.
        command.env("NOTIFY_SOCKET", site.path(name));
        command.envs([("WATCHDOG_PID", "1"), ("WATCHDOG_USEC", "10000000")]);
        (Self(socket), site.spawn(command))
    }

    /// What follows `start` in the next line that has it.
    #[track_caller]
    fn hears(&self, start: &str) -> String {
        wait_for(start, || {
            let mut buffer = [0; 256];
            let len = self.0.recv(&mut buffer).unwrap();
            let mut lines = std::str::from_utf8(&buffer[..len]).unwrap().lines();
            lines.find_map(|line| Some(line.strip_prefix(start)?.to_owned()))
        })
    }
}

#[test]
fn the_service_manager_hears_of_readiness_a_reload_and_the_watchdog() {
    let site = Site::new(Backend::Auto);
    let (manager, keyctl) = Manager::of(&site, "keyctl.notify", site.keyctl_command());
    manager.hears("READY=1");
    manager.hears("WATCHDOG=1");
    drop(keyctl);

    let (manager, relay) = Manager::of(&site, "relay.notify", site.relay_command());
    manager.hears("READY=1");
    manager.hears("WATCHDOG=1");
    relay.signal(Signal::HUP);
    assert_ne!(manager.hears("MAINPID="), relay.id().to_string());
    assert_eq!(relay.exit_code(), Some(0));
    // More than the old relay can have left in the socket.
    (0..3).for_each(|_| drop(manager.hears("WATCHDOG=1")));
}
