//! Planned ends: a new relay takes over, or the relay drains.

use std::mem::replace;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use mcx_srtp::Suite;
use rustix::process::Signal;

use crate::harness::sandbox::{Verdict, filtered, wrapped};
use crate::harness::*;

on_both_backends!(
    upgrades_under_load_lose_and_double_nothing,
    sighup_starts_a_successor_and_survives_one_that_fails,
    the_old_relay_goes_on_if_the_new_one_dies_while_taking_the_sockets,
    a_call_and_the_relay_end_cleanly_with_sends_in_flight,
);

/// A talker without RCC who is about to wrap, a listener behind a NAT, a gateway, and one who
/// waits in the queue.
fn incident(site: &Site) -> [Radio; 4] {
    let mut radios = site.radios(&site.group_key(FIRE));
    let [engine, ladder, gateway, rescue] = &mut radios;
    engine.use_framing(8, 0);
    engine.index = 65_500;
    gateway.use_suite(Suite::Aes128Gcm);
    rescue.options["queueing"] = true.into();
    site.floor_call([engine, ladder, gateway, rescue]);
    let _signalled = replace(&mut ladder.rtp, site.port(site.host(1)));
    ladder.say(b"");
    site.drops("keep_alive", 1);
    engine.takes_the_floor();
    rescue.press();
    rescue.gets(Kind::QueuePositionInfo);
    radios
}

/// Does `act` during an incident, which must not notice.
#[track_caller]
fn assert_unnoticed(site: &mut Site, act: impl FnOnce(&mut Site)) {
    let [mut engine, ladder, gateway, mut rescue] = incident(site);
    let before = ladder.gets(Kind::Taken).index;
    under_load(&mut engine, &[&ladder, &gateway], |_| act(site));

    engine.release();
    rescue.gets(Kind::Granted);
    assert!(ladder.gets(Kind::Taken).index > before);
    rescue.reaches([&engine, &ladder, &gateway]);
    site.leave(&gateway);
}

fn upgrades_under_load_lose_and_double_nothing(backend: Backend) {
    assert_unnoticed(&mut Site::running(backend), |site| {
        site.upgrade_relay();
        site.relay_settings["media"]["workers"] = 2.into();
        site.relay_settings["media"]["io"] = "mmsg".into();
        site.upgrade_relay();
        site.relay_settings["media"]["io"] = "auto".into();
        site.upgrade_relay();
    });
}

#[test]
fn an_upgrade_needs_no_sidecar() {
    assert_unnoticed(&mut Site::running(Backend::Auto), |site| {
        site.kill_keyctl();
        site.hand_over_to(site.spawn_successor());
        wait_until("readiness", || site.relay_http.is_ready());
        site.start();
    });
}

fn sighup_starts_a_successor_and_survives_one_that_fails(backend: Backend) {
    assert_unnoticed(&mut Site::running(backend), |site| {
        let file = site.path("relay.toml");
        let settings = std::fs::read(&file).unwrap();
        std::fs::write(&file, "[media]\nworkers = 0\n").unwrap();
        site.relay().signal(Signal::HUP);
        site.relay().logs("this one goes on");

        std::fs::write(&file, settings).unwrap();
        site.relay().signal(Signal::HUP);
        assert_eq!(site.relay().exit_code(), Some(0));
        site.wait_until_ready();
    });
}

fn the_old_relay_goes_on_if_the_new_one_dies_while_taking_the_sockets(backend: Backend) {
    assert_unnoticed(&mut Site::running(backend), |site| {
        let mut command = filtered(site.relay_command(), libc::SYS_recvmsg, None, Verdict::Kill);
        command.arg("--upgrade");
        assert_eq!(site.spawn(command).exit_code(), None);
        site.relay().logs("the upgrade failed");
        site.wait_until_ready();
        site.upgrade_relay();
    });
}

/// The new relay's main thread sends three messages: it asks, then has the old one pause, and then
/// says that it has everything. strace kills or stops it at each.
#[test]
#[ignore = "needs root and strace; run by scripts/outside-checks"]
fn the_old_relay_goes_on_if_the_new_one_dies_or_hangs_at_any_step() {
    for backend in [Backend::Auto, Backend::Mmsg] {
        assert_unnoticed(&mut Site::running(backend), |site| {
            for (failures, (signal, step)) in (1..).zip([("KILL", 2), ("KILL", 3), ("STOP", 3)]) {
                let inject = format!("inject=sendto:error=EINTR:signal={signal}:when={step}");
                let strace = ["strace", "-e", "trace=sendto", "-e", &inject];
                let mut command = wrapped(&strace, &site.relay_command());
                command.arg("--upgrade");
                let _successor = site.spawn(command);
                let failed = || site.relay().log().matches("the upgrade failed").count();
                wait_until("the upgrade to fail", || failed() == failures);
                site.wait_until_ready();
            }
            site.upgrade_relay();
        });
    }
}

/// Not on io_uring: valgrind 3.19 holds its one lock while a worker waits in `io_uring_enter`, so no
/// other thread runs. Nor could it see the kernel use a buffer that the ring was lent.
#[test]
#[ignore = "needs valgrind; run by scripts/outside-checks"]
fn valgrind_finds_no_fault_in_upgrade_and_teardown() {
    const FRAME: Duration = Duration::from_millis(20);
    let mut site = Site::running(Backend::Mmsg);
    let known = concat!(
        "--suppressions=",
        env!("CARGO_MANIFEST_DIR"),
        "/tests/e2e/ring.supp"
    );
    let valgrind = ["valgrind", "--error-exitcode=99", "--fair-sched=yes", known];
    site.adjust = Box::new(move |command| wrapped(&valgrind, &command));
    let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));
    site.open_call([&mut engine, &mut ladder]);
    // Under valgrind a new process takes so long over its first packet that it sheds the next ones.
    for _ in 0..2 {
        thread::scope(|scope| {
            let (_upgrading, upgraded) = mpsc::channel::<()>();
            let engine = &mut engine;
            scope.spawn(move || {
                while upgraded.recv_timeout(FRAME) == Err(RecvTimeoutError::Timeout) {
                    engine.say(b"meanwhile");
                }
            });
            site.upgrade_relay();
        });
        wait_until("speech to go on", || {
            engine.say(b"afterwards");
            let mut packets = ladder.rtp.drain().into_iter();
            packets.any(|packet| ladder.open(&engine, &packet).1 == b"afterwards")
        });
    }
    assert_ends_cleanly_in_mid_speech(&site);
}

fn a_call_and_the_relay_end_cleanly_with_sends_in_flight(backend: Backend) {
    assert_ends_cleanly_in_mid_speech(&Site::running(backend));
}

/// Deletes calls, and then stops the relay, each with a burst to 100 listeners under way.
#[track_caller]
fn assert_ends_cleanly_in_mid_speech(site: &Site) {
    let [mut talker] = site.radios(&Key::random(KeyType::Gmk));
    let listeners = [(); 100].map(|()| site.port(site.host(1)));
    let mut legs = json!({ &talker.name: talker.leg() });
    for (number, port) in listeners.iter().enumerate() {
        legs[number.to_string()] = json!({ "rtp": port.address() });
    }
    let fields = json!({ "media": "opaque", "floor_control": "none", "legs": legs });
    for round in (0..3).rev() {
        let call = site.call("busy", fields.clone(), [&mut talker]);
        let mut burst = Vec::from_iter((0..30).map(|_| talker.say(b"in flight")));
        let first = listeners[0].receive();
        if round > 0 {
            site.delete(&call.path);
        } else {
            site.relay().signal(Signal::INT);
            assert_eq!(site.relay().exit_code(), Some(0));
        }
        // A buffer that was freed or used again too early would show as other bytes.
        burst.sort();
        let mut heard = listeners.iter().flat_map(Port::drain).chain([first]);
        assert!(heard.all(|packet| burst.binary_search(&packet).is_ok()));
    }
}

#[test]
fn a_drain_by_api_takes_no_new_call_and_ends_with_the_last() {
    let site = Site::running(Backend::Auto);
    let [mut engine, mut ladder, mut medic] = site.radios(&site.group_key(FIRE));
    let call = site.open_call([&mut engine, &mut ladder]);

    site.post("/v1/drain", json!({}));
    wait_until("unreadiness", || site.relay_status("/readyz") == Some(503));
    assert_eq!(site.relay_status("/healthz"), Some(200));
    let (status, problem) = site.ask(Method::PUT, "/v1/calls/new", &json!({ "group": FIRE }));
    assert_eq!(status, 503);
    assert_mentions(&problem.to_string(), &["draining"]);
    site.join(&call, &mut medic);
    engine.reaches([&ladder, &medic]);

    site.delete(&call.path);
    assert_eq!(site.relay().exit_code(), Some(0));
}

#[test]
fn sigterm_gives_running_calls_a_bounded_time() {
    let mut site = Site::running(Backend::Auto);
    site.relay().signal(Signal::TERM);
    assert_eq!(site.relay().exit_code(), Some(0));

    site.relay_settings["drain"]["seconds"] = 1.into();
    site.restart_relay();
    site.open_call([]);
    let began = std::time::Instant::now();
    site.relay().signal(Signal::TERM);
    assert_eq!(site.relay().exit_code(), Some(0));
    assert!(began.elapsed().as_secs() >= 1);
}
