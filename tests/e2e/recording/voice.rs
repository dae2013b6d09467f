//! `mcx record`.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use rustix::process::Signal;

use super::*;

/// A call in PCMU that a recorder has joined.
struct Scene {
    recorder: Recorder,
    call: Call,
    engine: Radio,
    ladder: Radio,
    site: Site,
}

impl Scene {
    fn new(fields: Value, adjust: impl FnOnce(&mut Recorder)) -> Self {
        let site = Site::running(Backend::Auto);
        let mut recorder = Recorder::new(&site);
        adjust(&mut recorder);
        recorder.start(&site);
        let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));
        engine.options["alias"] = "sip:driver@example.org".into();
        ladder.options["anonymous"] = true.into();
        let fields = merged(json!({ "codec": PCMU.codec }), &fields);
        let call = site.call("incident", fields, [&mut engine, &mut ladder]);
        recorder.has_joined(1);
        Self {
            recorder,
            call,
            engine,
            ladder,
            site,
        }
    }

    fn plain() -> Self {
        Self::new(json!({}), |_| {})
    }

    #[track_caller]
    fn stored(&self, count: usize) -> Vec<Stored> {
        Stored::all(&self.recorder.folder, count)
    }

    fn metrics(&self) -> String {
        let url = format!("http://{}:19465", self.site.ip);
        let api = mcx_loadgen::lab::Api::new(&url, "none", None).unwrap();
        api.metrics().unwrap().0
    }

    #[track_caller]
    fn reports(&self, line: &str) {
        wait_until(line, || self.metrics().lines().any(|other| other == line));
    }
}

#[test]
fn each_burst_of_a_chosen_group_has_a_file_with_its_record() {
    let mut scene = Scene::plain();
    let site = &scene.site;
    site.put("/v1/calls/other", json!({ "group": POLICE }));
    PCMU.take_turn(&mut scene.engine);
    PCMU.take_turn(&mut scene.engine);
    PCMU.take_turn(&mut scene.ladder);
    let stored = scene.stored(3);
    let of_leg = |leg: &str| stored.iter().filter(|one| one.record["leg"] == leg).count();
    assert_eq!([of_leg("engine"), of_leg("ladder")], [2, 1]);
    for one in &stored {
        one.assert_whole();
        let user = format!("sip:{}@example.org", one.record["leg"].as_str().unwrap());
        let expected = json!({
            "type": "burst", "call": "incident", "group": FIRE, "user": user,
            "packets": 20, "lost": 5, "cause": "released",
        });
        assert_has(&one.record, expected);
        let of_file = json!({ "format": "PCMU", "duration_ms": 500, "packets": 20, "lost": 5 });
        assert_has(&one.record["recording"], of_file);
        assert_eq!(
            one.path.metadata().unwrap().permissions().mode() & 0o777,
            0o600
        );
    }
    assert_eq!(site.get("/v1/calls/other")["leg_count"], 0);
    scene.reports("mcx_recorder_recordings_total 3");
    let manual = include_str!("../../../docs/recorder.md");
    for line in scene
        .metrics()
        .lines()
        .filter(|line| !line.starts_with('#'))
    {
        assert_mentions(manual, &[line.split(' ').next().unwrap()]);
    }

    scene.recorder.daemon().signal(Signal::TERM);
    assert_eq!(scene.recorder.daemon().exit_code(), Some(0));
    assert_eq!(site.get(&scene.call.path)["leg_count"], 2);
    let audit = fs::read_to_string(site.path("state/audit.log")).unwrap();
    for kind in ["recorder_joined", "recorder_left"] {
        let line = audit.lines().find(|line| line.contains(kind)).unwrap();
        assert_mentions(line, &["incident", "\"by\"", "\"peer\""]);
    }
}

#[test]
fn talkers_without_floor_control_each_get_a_file() {
    let mut scene = Scene::new(json!({ "floor_control": "none" }), |_| {});
    PCMU.speak(&mut scene.engine);
    PCMU.speak(&mut scene.ladder);
    let stored = scene.stored(2);
    for radio in [&scene.engine, &scene.ladder] {
        let own = stored.iter().find(|one| one.record["user"] == radio.user);
        own.unwrap().assert_whole();
        assert_has(
            &own.unwrap().record,
            json!({ "ssrc": radio.ssrc, "cause": "silence" }),
        );
    }
}

#[test]
fn a_recorder_neither_talks_nor_keeps_a_call_alive() {
    let mut scene = Scene::plain();
    let site = &scene.site;
    let call = &scene.call;
    let grant = json!({ "action": "grant", "leg": "recorder" });
    let (status, _) = site.ask(Method::POST, &format!("{}/floor", call.path), &grant);
    assert_eq!(status, 409);
    let (status, _) = site.ask(Method::PUT, &call.leg_path("recorder"), &scene.engine.leg());
    assert_eq!(status, 409);
    // The application server lists the legs that it knows of.
    site.floor_call([&mut scene.engine]);
    assert_eq!(
        site.get(&call.path)["legs"]["recorder"]["receive_only"],
        true
    );
    scene.engine.press();
    scene.engine.gets(Kind::Deny);
    let leave = format!("{}/leave?end_if_empty=true", call.leg_path("engine"));
    site.api.request(Method::POST, &leave).send().unwrap();
    assert_eq!(site.ask(Method::GET, &call.path, &json!({})).0, 404);
    scene.reports("mcx_recorder_calls 0");

    // Nor does one that is thrown out and comes back, over and over.
    site.put(&call.path, json!({ "group": FIRE, "idle_timeout_s": 2 }));
    wait_until("the call to time out", || {
        site.ask(Method::DELETE, &call.leg_path("recorder"), &json!({}));
        site.ask(Method::GET, &call.path, &json!({})).0 == 404
    });
    scene.recorder.has_joined(3);
}

#[test]
fn a_crash_loses_neither_a_finished_burst_nor_the_start_of_the_next() {
    let mut scene = Scene::plain();
    // So the finished burst is still waiting for its record.
    scene.site.kill_keyctl();
    PCMU.take_turn(&mut scene.engine);
    scene.ladder.takes_the_floor();
    PCMU.speak(&mut scene.ladder);
    scene.reports("mcx_recorder_packets_total 40");
    scene.recorder.daemon = None;
    scene.recorder.start(&scene.site);
    let stored = scene.stored(2);
    stored.iter().for_each(Stored::assert_whole);
    let with_cause = |cause: &str| stored.iter().find(|one| one.record["cause"] == cause);
    let expected = json!({
        "user": scene.engine.user, "alias": "sip:driver@example.org", "incomplete": true,
    });
    assert_has(&with_cause("floor").unwrap().record, expected);
    assert!(with_cause("recorder_crashed").is_some());

    scene.ladder.leaves_the_floor();
    scene.site.start();
    scene.recorder.has_joined(1);
    scene.ladder.takes_the_floor();
    PCMU.speak(&mut scene.ladder);
    scene.ladder.leaves_the_floor();
    scene.stored(3)[2].assert_whole();
}

#[test]
fn recording_goes_on_through_restarts_and_in_a_new_call_with_the_same_id() {
    let mut scene = Scene::plain();
    scene.site.restart_keyctl();
    scene.site.restart_relay();
    scene.engine.takes_the_floor();
    PCMU.speak(&mut scene.engine);
    scene.site.upgrade_relay();
    scene.engine.leaves_the_floor();
    let stored = scene.stored(1);
    stored[0].assert_whole();
    assert_has(&stored[0].record, json!({ "leg": "engine", "packets": 20 }));

    scene.site.delete(&scene.call.path);
    let members = [&mut scene.engine, &mut scene.ladder];
    scene.site.floor_call(members);
    scene.recorder.has_joined(2);
    scene.engine.takes_the_floor();
    PCMU.speak(&mut scene.engine);
    scene.reports("mcx_recorder_packets_total 40");
    scene.site.delete(&scene.call.path);
    let stored = scene.stored(2);
    stored[1].assert_whole();
    assert_has(
        &stored[1].record,
        json!({ "leg": "engine", "cause": "call_ended" }),
    );
}

#[test]
fn encrypted_bursts_wait_in_memory_while_the_disk_fails() {
    let identities = [(); 2].map(|()| age::pq::Identity::generate());
    let recipients = identities.each_ref().map(|key| key.to_public().to_string());
    let mut scene = Scene::new(json!({}), |recorder| {
        recorder.settings["recordings"]["age_recipients"] = json!(recipients);
    });
    fs::remove_dir(&scene.recorder.folder).unwrap();
    fs::write(&scene.recorder.folder, "not a folder").unwrap();
    PCMU.take_turn(&mut scene.engine);
    scene.recorder.daemon().logs("they wait in the spool");
    fs::remove_file(&scene.recorder.folder).unwrap();
    let stored = scene.stored(1).remove(0);
    assert_eq!(
        files_in(&scene.recorder.folder, ".wav.age"),
        std::slice::from_ref(&stored.path)
    );
    for identity in &identities {
        assert_whole(&age::decrypt(identity, &fs::read(&stored.path).unwrap()).unwrap());
    }
    scene.reports("mcx_recorder_spool_bytes 0");
    assert_eq!(files_in(scene.recorder.spool.path(), ".burst").len(), 0);
}

#[test]
fn retention_deletes_old_recordings_and_nothing_else() {
    let old = "20200131T06/20200131T060000.000Z_a_00000001";
    let kept = [
        "20200131T07/notes.txt",
        "mine/20200131T060000.000Z_a_00000001.json",
    ];
    let mut scene = Scene::new(json!({}), |recorder| {
        recorder.settings["recordings"]["retention_s"] = 3600.into();
        for name in [
            &format!("{old}.wav"),
            &format!("{old}.json"),
            kept[0],
            kept[1],
        ] {
            let path = recorder.folder.join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, "").unwrap();
        }
    });
    let folder = scene.recorder.folder.clone();
    wait_until("the old hour to go", || {
        !folder.join("20200131T06").exists()
    });
    PCMU.take_turn(&mut scene.engine);
    scene.reports("mcx_recorder_recordings_total 1");
    scene.recorder.daemon = None;
    scene.recorder.start(&scene.site);
    scene.recorder.has_joined(1);
    assert_eq!(files_in(&folder, ".wav").len(), 1);
    assert!(kept.iter().all(|name| folder.join(name).exists()));
}

#[test]
fn what_cannot_be_recorded_is_named() {
    let scene = Scene::plain();
    let opaque = json!({ "group": FIRE, "media": "opaque" });
    scene.site.put("/v1/calls/private", opaque);
    scene.recorder.daemon().logs("an opaque call");
    scene.reports("mcx_recorder_calls_unjoined 1");

    let secret = "AGE-SECRET-KEY-1NOTFORTHELOG";
    let spool = &scene.recorder.settings["recordings"]["spool"];
    for (change, words) in [
        (json!({ "groups": [] }), "at least one group"),
        (
            json!({ "media": { "listen": "0.0.0.0" } }),
            "media.advertise",
        ),
        (json!({ "media": { "ports": "9-1" } }), "media.ports"),
        (
            json!({ "recordings": { "age_recipients": [secret] } }),
            "not a public key",
        ),
        (
            json!({ "recordings": { "spool": spool } }),
            "another recorder",
        ),
    ] {
        let mut second = Recorder::new(&scene.site);
        second.settings = merged(second.settings.clone(), &change);
        let (code, log) = finish(second.command(&scene.site));
        assert_eq!(code, Some(1));
        assert_mentions(&log, &[words]);
        assert!(!log.contains(secret));
    }
}

fn output(command: &mut Command) -> Vec<u8> {
    let output = command.output().unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.success() && errors.is_empty(),
        "{command:?}: {errors}"
    );
    output.stdout
}

#[test]
#[ignore = "needs ffmpeg and age; run by scripts/outside-checks"]
fn age_opens_and_ffmpeg_plays_a_recording_of_each_codec() {
    const fn amr<const LEN: usize>(start: [u8; 2]) -> [u8; LEN] {
        let mut payload = [0; LEN];
        payload[0] = start[0];
        payload[1] = start[1];
        payload
    }
    let voices: [(&str, &[u8]); 7] = [
        (PCMU.codec, PCMU.frame),
        ("8 PCMA/8000", PCMU.frame),
        ("96 AMR/8000", &const { amr::<32>([0xf3, 0xc0]) }),
        (
            "96 AMR/8000 octet-align=1",
            &const { amr::<33>([0xf0, 0x3c]) },
        ),
        ("97 AMR-WB/16000", &const { amr::<33>([0xf1, 0x40]) }),
        (
            "97 AMR-WB/16000 octet-align=1",
            &const { amr::<34>([0xf0, 0x14]) },
        ),
        ("111 opus/48000/2", &[0xf8, 0xff, 0xfe]),
    ];
    let site = Site::running(Backend::Auto);
    let key = site.path("age.key");
    let made = Command::new("age-keygen").arg("-o").arg(&key).output();
    assert!(made.unwrap().status.success());
    let recipient = output(Command::new("age-keygen").arg("-y").arg(&key));
    let mut recorder = Recorder::new(&site);
    recorder.settings["recordings"]["age_recipients"] =
        json!([str::from_utf8(&recipient).unwrap()]);
    recorder.start(&site);
    let gmk = site.group_key(FIRE);
    for (number, (codec, frame)) in (1..).zip(voices) {
        let [mut engine, mut ladder] = site.radios(&gmk);
        let members = [&mut engine, &mut ladder];
        site.call(&format!("c{number}"), json!({ "codec": codec }), members);
        recorder.has_joined(number);
        Voice { codec, frame }.take_turn(&mut engine);
    }
    for (stored, (codec, _)) in Stored::all(&recorder.folder, 7).iter().zip(voices) {
        let name = codec.split([' ', '/']).nth(1).unwrap();
        assert_eq!(stored.record["recording"]["format"], name);
        let clear = stored.path.with_extension("");
        let mut age = Command::new("age");
        output(
            age.arg("-d")
                .arg("-i")
                .arg(&key)
                .arg("-o")
                .args([&clear, &stored.path]),
        );
        let mut ffmpeg = Command::new("ffmpeg");
        ffmpeg.args(["-v", "error", "-i"]).arg(&clear);
        let samples = output(ffmpeg.args(["-ar", "8000", "-f", "s8", "-"]));
        assert_eq!(samples.len(), 4_000, "{codec}");
    }
}
