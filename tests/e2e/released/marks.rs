//! The marks file, which records the packet indexes that have been used. The recorded ones are
//! little-endian, as the hosts that wrote them were.

use std::fs;
use std::ops::Range;
use std::os::unix::net::UnixStream;

use mcx_keys::{KeyId, Tgk};
use mcx_srtp::{MasterKey, RtpHeader, Suite};
use rustix::process::Signal;

use super::upgrade::use_release;
use super::{Release, read_frame, write_frame};
use crate::harness::*;

/// The indexes of the speech that the recorded file has seen.
const SPOKEN: Range<u64> = 1000..1003;

fn fixed_key(key_type: KeyType, number: u8) -> Key {
    Key {
        id: KeyId::new(key_type, number.into()),
        secret: Tgk::new([number; 16]),
        rand: [0xab; 16].into(),
    }
}

/// A talker, and a gateway for which its speech is protected anew. Their keys and the talker's SSRC
/// are the same in every run.
fn radios(site: &Site) -> [Radio; 2] {
    let gmk = fixed_key(KeyType::Gmk, 1);
    site.provision(&gmk, json!({ "group": FIRE }));
    let [mut engine, mut gateway] = site.radios(&gmk);
    let csk = fixed_key(KeyType::Csk, 2);
    site.provision(&csk, json!({ "user": engine.user }));
    engine.options["floor_key"] = json!(csk.id);
    engine.csks = vec![csk];
    engine.ssrc = 0x0102_0304;
    engine.index = SPOKEN.start;

    let suite = Suite::Aes128Gcm;
    gateway.use_suite(suite);
    let [_, hears] = gateway.pair.as_mut().unwrap();
    hears.master = MasterKey::new(suite, &vec![3; suite.master_len()]).unwrap();
    gateway.options["srtp"]["send_key"] = hears.base64().into();
    [engine, gateway]
}

fn send_report(radio: &mut Radio) {
    let report = radio.seal_rtcp(&receiver_report(radio.ssrc));
    radio.rtcp.send(&report, radio.relay().rtcp.unwrap());
}

/// Moves the talker into a call that is the same in every run, and returns its one listener. The
/// replay marks of speech are filed under the call's random floor SSRC, so this goes past the API.
fn enter_fixed_call(site: &mut Site, engine: &mut Radio) -> Port {
    site.kill_keyctl();
    wait_until("the link to be free", || {
        site.metric("mcx_sidecar_connected") == 0
    });
    let listener = site.port(site.host(1));
    let leg = |port: &Port, media: Value| {
        json!({
            "user": engine.user, "role": "member", "rtp": port.address(), "nat": "strict",
            "media": media, "rtcp_keys": "off", "floor_keys": "off",
        })
    };
    let group = json!({ "ring": format!("gmk:{FIRE}"), "mki_length": 8, "roc_rate": 1 });
    let call = json!({
        "id": "fixed",
        "spec": { "media": "verified", "floor_control": "none", "floor": {}, "floor_ssrc": 7 },
        "legs": {
            "engine": leg(&engine.rtp, json!({ "group": group })),
            "listener": leg(&listener, json!("clear")),
        },
    });
    let link = UnixStream::connect(site.path("run/relay.sock")).unwrap();
    write_frame(&link, &json!({ "hello": { "version": 1 } }));
    write_frame(
        &link,
        &json!({ "request": { "id": 1, "request": { "put_call": call } } }),
    );
    let [_hello, reply] = [(); 2].map(|()| read_frame(&link));
    let port = reply["reply"]["result"]["Ok"]["ports"]["rtp"].as_u64();
    engine
        .call
        .as_mut()
        .unwrap()
        .rtp
        .set_port(port.expect("the call's port") as u16);
    engine.ssrc += 1;
    engine.index = SPOKEN.start;
    listener
}

/// Not a check: it makes the file for a new release's folder.
#[cfg_attr(feature = "upgrade-check", test)]
#[cfg_attr(not(feature = "upgrade-check"), expect(dead_code))]
fn record_marks() {
    let file = std::env::var_os("MCX_KEEP_MARKS").expect("MCX_KEEP_MARKS names the file to write");
    let mut site = Site::new(Backend::Auto);
    site.relay_settings["marks"]["capacity"] = 1024.into();
    use_release(&mut site);
    site.start();
    let [mut engine, mut gateway] = radios(&site);
    site.open_call([&mut engine, &mut gateway]);
    for _ in SPOKEN {
        engine.reaches([&gateway]);
    }
    send_report(&mut engine);
    gateway.rtcp.receive();
    let listener = enter_fixed_call(&mut site, &mut engine);
    for _ in SPOKEN {
        engine.say(b"once");
        listener.receive();
    }
    // A relay that is killed leaves its last records in shared memory only.
    site.relay().signal(Signal::INT);
    assert_eq!(site.relay().exit_code(), Some(0));
    fs::copy(site.path("run/relay.marks"), file).unwrap();
}

#[test]
fn a_released_marks_file_still_refuses_what_it_has_seen() {
    for release in Release::all() {
        let mut site = Site::new(Backend::Auto);
        let marks = fs::read(release.0.join("relay.marks")).unwrap();
        fs::create_dir(site.path("run")).unwrap();
        fs::write(site.path("run/relay.marks"), marks).unwrap();
        site.start();
        let [mut engine, mut gateway] = radios(&site);

        site.open_call([&mut engine, &mut gateway]);
        send_report(&mut engine);
        site.drops("replayed", 1);
        // This call has not seen them, but the gateway's key has been used with their SSRC and
        // indexes. So the speech must arrive under other numbers.
        for _ in SPOKEN {
            engine.say(b"again");
            let packet = gateway.hears(&engine, b"again");
            let (index, _) = gateway.open(&engine, &packet);
            let ssrc = RtpHeader::parse(&packet).unwrap().ssrc;
            assert!(ssrc.0 != engine.ssrc || !SPOKEN.contains(&index));
        }
        engine.reaches([&gateway]);

        let listener = enter_fixed_call(&mut site, &mut engine);
        engine.index = SPOKEN.end - 1;
        engine.say(b"again");
        site.drops("replayed", 2);
        engine.say(b"fresh");
        assert!(listener.receive().ends_with(b"fresh"));
    }
}
