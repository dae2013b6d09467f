//! `mcx radio`, and the speech of `mcx demo --stay`.

use std::fs;
use std::path::Path;
use std::process::Command;

use mcx_audio::g711::Law;
use mcx_audio::wav::Sound;
use rustix::process::Signal;

use crate::harness::*;

fn radio(folder: &Path, words: &str) -> Command {
    let mut command = mcx();
    command
        .current_dir(folder)
        .arg("radio")
        .args(words.split(' '));
    command
}

/// A radio that is in the call `incident`.
fn joined(site: &Site, flags: &str) -> Daemon {
    let radio = site.spawn(radio(&site.path(""), &format!("join incident {flags}")));
    radio.logs("Joined");
    radio
}

/// Writes a sound in which no two packets are alike.
fn write_sound(site: &Site, name: &str, packets: usize) -> Vec<i16> {
    let samples = (0..160 * packets).map(|at| (at * at / 7 % 40_000) as i32 - 20_000);
    let sound = Sound {
        sample_rate: 8000,
        samples: samples.map(|sample| sample as i16).collect(),
    };
    fs::write(site.path(name), sound.to_wav()).unwrap();
    sound.samples
}

fn read_sound(path: &Path) -> Vec<i16> {
    Sound::from_wav(&fs::read(path).unwrap()).unwrap().samples
}

#[test]
fn what_one_radio_plays_another_writes_down() {
    let site = Site::running(Backend::Auto);
    let played = write_sound(&site, "in.wav", 15);
    let without_floor = json!({ "group": FIRE, "floor_control": "none", "codec": "8 PCMA/8000" });
    for (law, call) in [(Law::Mu, None), (Law::A, Some(without_floor))] {
        if let Some(call) = &call {
            site.put("/v1/calls/incident", call.clone());
        }
        let flags = format!("--group {FIRE} --hear {law:?}.wav --until-quiet 1");
        let listener = joined(&site, &flags);
        let talker = joined(&site, "--play in.wav --user sip:engine@example.org");
        assert_eq!(talker.exit_code(), Some(0));
        assert_eq!(listener.exit_code(), Some(0));
        assert_mentions(&listener.log(), &["0.30 s from 15 packets, 0 lost"]);
        let coded: Vec<_> = played.iter().map(|&s| law.decode(law.encode(s))).collect();
        assert!(read_sound(&site.path(&format!("{law:?}.wav"))) == coded);

        let calls = &site.get("/v1/calls")["calls"];
        if call.is_some() {
            assert_eq!(calls[0]["leg_count"], 0);
        } else {
            assert_mentions(&listener.log(), &["sip:engine@example.org talks"]);
            assert_eq!(calls, &json!([]), "its maker has ended the call");
        }
    }
}

#[test]
fn a_radio_waits_in_the_queue_is_heard_by_a_member_and_yields_to_an_emergency() {
    let site = Site::running(Backend::Auto);
    let long = write_sound(&site, "long.wav", 3000);
    write_sound(&site, "short.wav", 5);
    let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));
    let fields = json!({ "floor_server": { "ack_granted": true } });
    site.call("incident", fields, [&mut engine, &mut ladder]);
    engine.takes_the_floor();

    // The harness opens a packet under the key of the user that it expects.
    let [talker] = site.radios(&engine.gmks[0]);
    let queued = joined(&site, &format!("--play long.wav --user {}", talker.user));
    queued.logs("Queued in position 1");
    engine.release();
    let (_, first) = ladder.open(&talker, &ladder.rtp.receive());
    let coded: Vec<_> = long[..160].iter().map(|&s| Law::Mu.encode(s)).collect();
    assert!(first.ends_with(&coded));

    let urgent = joined(&site, "--play short.wav --emergency");
    assert_eq!(urgent.exit_code(), Some(0));
    assert_eq!(queued.exit_code(), Some(1));
    assert_mentions(&queued.log(), &["revoked", "pre-empted"]);
    assert_eq!(site.get("/v1/calls/incident")["leg_count"], 2);
}

#[test]
fn a_radio_says_why_it_cannot_take_part_and_leaves_nothing_behind() {
    let site = Site::running(Backend::Auto);
    let played = write_sound(&site, "in.wav", 1);
    for (call, fields) in [
        ("incident", json!({})),
        ("wideband", json!({ "codec": "96 AMR-WB/16000" })),
        ("opaque", json!({ "media": "opaque" })),
    ] {
        site.put(
            &format!("/v1/calls/{call}"),
            merged(json!({ "group": FIRE }), &fields),
        );
    }
    for (flags, why) in [
        ("nowhere", "there is no call \"nowhere\""),
        ("incident --play missing.wav", "missing.wav"),
        ("incident --play keyctl.toml", "not a WAV file"),
        ("incident --play in.wav", "nobody else is in the call"),
        ("incident --hear in.wav", "cannot make in.wav"),
        ("incident --hear out.wav --seconds 0.1", "nothing was heard"),
        ("wideband --play in.wav", "only PCMU and PCMA"),
        ("wideband --hear out.wav", "name the file .awb"),
        ("opaque", "end to end"),
    ] {
        let (code, output) = finish(radio(&site.path(""), &format!("join {flags}")));
        assert_eq!(code, Some(1), "{flags}: {output}");
        assert_mentions(&output, &[why]);
    }
    assert!(read_sound(&site.path("in.wav")) == played);

    // Taken for G.711, this would be written as noise.
    let [mut engine] = site.radios(&site.group_key(FIRE));
    site.call("incident", json!({}), [&mut engine]);
    let puzzled = joined(&site, "--hear out.wav --until-quiet 0.1");
    engine.takes_the_floor();
    engine.say(b"some other codec");
    assert_eq!(puzzled.exit_code(), Some(1));
    assert_mentions(&puzzled.log(), &["the call names no codec"]);
    site.leave(&engine);
    assert!(!site.path("out.wav").exists());

    let interrupted = joined(&site, "--priority 3");
    interrupted.signal(Signal::INT);
    assert_eq!(interrupted.exit_code(), Some(0));
    let calls = site.get("/v1/calls");
    assert!(
        calls["calls"]
            .as_array()
            .unwrap()
            .iter()
            .all(|call| call["leg_count"] == 0)
    );

    let ended = joined(&site, "--priority 3");
    site.delete("/v1/calls/incident");
    assert_eq!(ended.exit_code(), Some(0));
    assert_mentions(&ended.log(), &["has ended the call"]);
}

#[test]
fn the_sidecar_takes_the_two_mikey_messages() {
    let site = Site::running(Backend::Auto);
    let user = "sip:engine-7@example.org";
    let (code, output) = finish(radio(
        &site.path(""),
        &format!("keys --group {FIRE} --user {user}"),
    ));
    assert_eq!(code, Some(0), "{output}");
    let [gmk, csk] = ["gmk.mikey", "csk.mikey"].map(|name| {
        let key = site
            .api
            .post_mikey(&fs::read(site.path(name)).unwrap())
            .unwrap();
        assert_mentions(
            &output,
            &[&format!("{name}: key {}", key["key_id"].as_str().unwrap())],
        );
        key
    });
    assert_eq!(json!([gmk["type"], gmk["groups"]]), json!(["gmk", [FIRE]]));
    assert_eq!(json!([csk["type"], csk["user"]]), json!(["csk", user]));
}

#[test]
fn the_demo_stays_with_a_console_and_sound_that_a_radio_hears() {
    let folder = tempfile::tempdir().unwrap();
    let mut command = mcx();
    command
        .args(["demo", "--stay"])
        .env("TMPDIR", folder.path());
    let demo = Daemon::spawn(command, &folder.path().join("log"));
    demo.logs("Your turn");
    demo.logs("Settings and logs are in");
    let log = demo.log();
    let word_with = |part: &str| {
        log.split_whitespace()
            .find(|word| word.contains(part))
            .unwrap()
    };
    let (url, token) = word_with("/console/")
        .split_once("/console/#token=")
        .unwrap();
    let api = mcx_loadgen::lab::Api::new(url, token, None).unwrap();
    assert_eq!(api.get("/v1/status").unwrap()["calls"], 3);

    let flags = format!(
        "join incident --config {} --hear out.wav --seconds 3",
        word_with("keyctl.toml")
    );
    let (code, output) = finish(radio(folder.path(), &flags));
    assert_eq!(code, Some(0), "{output}");
    let heard = read_sound(&folder.path().join("out.wav"));
    assert!(heard.iter().any(|&sample| sample > 2000));
    demo.signal(Signal::INT);
    assert_eq!(demo.exit_code(), Some(0));
}

/// ffmpeg reads both files, so neither our resampling nor our G.711 judges itself.
#[test]
#[ignore = "needs espeak-ng and ffmpeg; run by scripts/outside-checks"]
fn spoken_words_arrive_as_ffmpeg_hears_them() {
    let site = Site::running(Backend::Auto);
    let output_of = |program: &str, words: &str| {
        let mut command = Command::new(program);
        let output = command
            .current_dir(site.path(""))
            .args(words.split(' '))
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
        output.stdout
    };
    output_of("espeak-ng", "-w words.wav Smoke,on,the,second,floor");
    output_of(
        "ffmpeg",
        "-i words.wav -ar 48000 -ac 2 -c:a pcm_s24le in.wav",
    );
    let listener = joined(
        &site,
        &format!("--group {FIRE} --hear out.wav --until-quiet 1"),
    );
    assert_eq!(joined(&site, "--play in.wav").exit_code(), Some(0));
    assert_eq!(listener.exit_code(), Some(0));

    let [played, heard] = ["in.wav", "out.wav"].map(|name| -> Vec<f32> {
        let bytes = output_of("ffmpeg", &format!("-i {name} -ar 8000 -ac 1 -f f32le -"));
        bytes
            .as_chunks()
            .0
            .iter()
            .map(|&sample| f32::from_le_bytes(sample))
            .collect()
    });
    assert!(played.len() > 8000 && played.len().abs_diff(heard.len()) <= 160);
    let product =
        |one: &[f32], other: &[f32]| one.iter().zip(other).map(|(a, b)| a * b).sum::<f32>();
    let likeness =
        product(&played, &heard) / (product(&played, &played) * product(&heard, &heard)).sqrt();
    assert!(likeness > 0.95, "the correlation is only {likeness}");
}
