//! `[records] file`, and the lines about calls in the log.

use rustix::fs::{CWD, Mode, mkfifoat};
use rustix::process::Signal;

use super::*;

const FILE: &str = "records/calls.jsonl";

fn site_with(more: Value) -> Site {
    let mut site = Site::new(Backend::Auto);
    site.keyctl_settings["records"] = merged(json!({ "file": FILE }), &more);
    site
}

fn parse(text: &str) -> Vec<Value> {
    let whole = text
        .split_inclusive('\n')
        .filter(|line| line.ends_with('\n'));
    whole
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

/// Waits for the first line that has all of `fields`.
#[track_caller]
fn line(site: &Site, fields: Value) -> Value {
    wait_for(&format!("a record with {fields}"), || {
        let lines = parse(&fs::read_to_string(site.path(FILE)).unwrap_or_default());
        (lines.into_iter()).find(|line| merged(line.clone(), &fields) == *line)
    })
}

/// Makes and ends a call with so many legs, which is one line more than that.
fn short_call(site: &Site, id: &str, legs: u16) {
    let leg = |number| json!({ "rtp": format!("127.0.0.1:{}", 10_000 + 2 * number) });
    let legs: Value = (0..legs).map(|n| (format!("{n:0200}"), leg(n))).collect();
    let path = format!("/v1/calls/{id}");
    let call = json!({ "media": "opaque", "floor_control": "none", "legs": legs });
    site.put(&path, call);
    site.delete(&path);
}

#[test]
fn each_call_leg_and_burst_has_a_line_and_shows_in_the_log() {
    let site = site_with(json!({})).started();
    let gmk = site.group_key(FIRE);
    let [mut engine, mut ladder, mut medic] = site.radios(&gmk);
    engine.options = json!({ "priority": 5, "alias": "sip:driver@example.org" });
    ladder.options = json!({ "emergency": true });
    medic.use_suite(mcx_srtp::Suite::Aes128Gcm);
    let call = site.floor_call([&mut engine, &mut ladder, &mut medic]);
    PCMU.take_turn(&mut engine);
    engine.takes_the_floor();
    ladder.press();
    engine.gets(Kind::Revoke);
    engine.release();
    ladder.gets(Kind::Granted);
    ladder.reaches([&engine]);
    site.leave(&engine);
    site.delete(&call.path);

    let first = line(&site, json!({ "type": "burst", "cause": "released" }));
    let expected = json!({
        "call": "incident", "group": FIRE, "leg": "engine", "user": engine.user,
        "alias": "sip:driver@example.org", "priority": 5, "emergency": false,
        "packets": 20, "lost": 5, "ssrc": engine.ssrc,
    });
    assert_has(&first, expected);
    let time = |name: &str| first[name].as_str().unwrap().parse::<jiff::Timestamp>();
    let duration = time("end").unwrap().duration_since(time("start").unwrap());
    assert_eq!(first["duration_ms"], duration.as_millis() as u64);
    line(&site, json!({ "leg": "engine", "cause": "preempted" }));
    let last = line(&site, json!({ "type": "burst", "cause": "call_ended" }));
    assert_has(&last, json!({ "emergency": true, "packets": 1 }));
    let leg = line(&site, json!({ "type": "leg", "leg": "engine" }));
    assert_has(
        &leg,
        json!({ "cause": "left", "bursts": 2, "packets": 20, "lost": 5 }),
    );
    let leg = line(&site, json!({ "type": "leg", "leg": "ladder" }));
    assert_has(
        &leg,
        json!({ "cause": "call_ended", "bursts": 1, "emergency": true }),
    );
    let whole = line(&site, json!({ "type": "call" }));
    assert_has(
        &whole,
        json!({ "cause": "deleted", "legs": 3, "bursts": 3, "packets": 21 }),
    );

    let text = fs::read_to_string(site.path(FILE)).unwrap();
    assert_eq!(parse(&text).len(), 7, "{text}");
    let gmk = json!(gmk.secret);
    for key in [&gmk, &medic.options["srtp"]["send_key"]] {
        assert!(!text.contains(key.as_str().unwrap()));
    }
    site.keyctl().logs("a call has ended");
    let words = [
        "a call has started",
        "a leg has joined",
        "the floor is granted",
        "a leg has left",
    ];
    assert_mentions(&site.keyctl().log(), &words);
}

#[test]
fn a_call_without_floor_control_has_bursts_and_an_idle_one_its_cause() {
    let site = site_with(json!({})).started();
    let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));
    let fields = json!({ "floor_control": "none", "idle_timeout_s": 3 });
    site.call("open", fields, [&mut engine, &mut ladder]);
    PCMU.speak(&mut engine);
    let burst = line(&site, json!({ "type": "burst", "user": engine.user }));
    assert_has(
        &burst,
        json!({ "cause": "silence", "packets": 20, "lost": 5 }),
    );
    line(&site, json!({ "type": "call", "cause": "idle_timeout" }));
}

#[test]
fn restarts_leave_gaps_and_a_burst_waits_for_the_sidecar() {
    let mut site = site_with(json!({})).started();
    let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));
    let call = site.floor_call([&mut engine, &mut ladder]);
    wait_until("the file", || site.path(FILE).exists());
    site.kill_keyctl();
    PCMU.take_turn(&mut engine);
    site.start();
    let gap = line(&site, json!({ "type": "gap", "cause": "sidecar_down" }));
    assert!(gap["start"].is_string() && gap["end"].is_string());
    line(
        &site,
        json!({ "type": "burst", "group": FIRE, "packets": 20 }),
    );
    site.restart_relay();
    line(&site, json!({ "type": "gap", "cause": "relay_away" }));
    site.delete(&call.path);
    site.keyctl().signal(Signal::TERM);
    line(
        &site,
        json!({ "type": "call", "incomplete": true, "bursts": 1 }),
    );
}

#[test]
fn a_disk_that_hangs_delays_no_call_and_what_is_dropped_is_counted() {
    let mut site = site_with(json!({ "queue": 10 }));
    fs::create_dir(site.path("records")).unwrap();
    // Opening a pipe waits until somebody reads it.
    mkfifoat(CWD, site.path(FILE), Mode::RUSR | Mode::WUSR).unwrap();
    site.start();
    short_call(&site, "many", 49);
    let lost = || {
        site.api
            .metrics()
            .unwrap()
            .sum("mcx_records_lost_total", &[])
    };
    wait_until("lines to be dropped", || lost() == Some(40.0));
    let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));
    site.floor_call([&mut engine, &mut ladder]);
    engine.takes_the_floor();
    engine.reaches([&ladder]);

    fs::rename(site.path(FILE), site.path("pipe")).unwrap();
    let _reader = fs::File::open(site.path("pipe")).unwrap();
    line(
        &site,
        json!({ "type": "gap", "cause": "queue_full", "count": 40 }),
    );
    assert_eq!(
        parse(&fs::read_to_string(site.path(FILE)).unwrap()).len(),
        11
    );
}

#[test]
fn a_file_that_cannot_be_written_is_a_trouble_and_loses_nothing() {
    let mut site = site_with(json!({}));
    fs::write(site.path("records"), "not a folder").unwrap();
    site.start();
    short_call(&site, "early", 1);
    let has_trouble = || {
        site.get("/v1/status")
            .to_string()
            .contains("records_failing")
    };
    wait_until("the trouble", has_trouble);
    fs::remove_file(site.path("records")).unwrap();
    line(&site, json!({ "type": "call", "call": "early" }));
    wait_until("the trouble to pass", || !has_trouble());
}

#[test]
fn a_full_file_is_rotated_and_the_oldest_goes() {
    let mut site = site_with(json!({ "max_megabytes": 1, "keep_files": 2 }));
    let numbered = |number| site.path(&format!("{FILE}.{number}"));
    let [first, second, third] = [1, 2, 3].map(numbered);
    let nearly_full = format!("{}\n", json!({ "filler": "x".repeat((1 << 20) - 1000) }));
    fs::create_dir(site.path("records")).unwrap();
    fs::write(site.path(FILE), nearly_full).unwrap();
    fs::write(&first, "older").unwrap();
    fs::write(&second, "oldest").unwrap();
    site.start();
    short_call(&site, "a", 5);
    wait_until("the file to fill", || {
        first.metadata().is_ok_and(|file| file.len() > 5)
            || site
                .path(FILE)
                .metadata()
                .is_ok_and(|file| file.len() > 1 << 20)
    });
    short_call(&site, "b", 0);
    line(&site, json!({ "call": "b" }));
    let texts = [&first, &site.path(FILE)].map(|path| fs::read_to_string(path).unwrap());
    assert_eq!(parse(&texts.concat()).len(), 1 + 1 + 6 + 1);
    assert_eq!(fs::read_to_string(second).unwrap(), "older");
    assert!(!third.exists());
}
