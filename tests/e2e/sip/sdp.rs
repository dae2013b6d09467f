//! The routes that take and give SDP.

mod directions;
mod floor;
mod formats;
mod phones;

use base64::prelude::{BASE64_STANDARD, Engine};
use mcx_keys::CsId;
use mcx_mikey::{LabKms, MessageBuilder, Timestamp};
use mcx_srtp::{MasterKey, Suite};

use super::{after, description, multipart, tune};
use crate::harness::*;

const CALL: &str = "/v1/calls/incident";
const CREATE: &str = "create=true&group=sip:fire@example.org";
/// Makes a call in which everybody may talk at any time.
const OPEN: &str = "create=true&group=sip:fire@example.org&floor_control=none";

/// The status and text of the reply.
fn post(site: &Site, radio: &Radio, step: &str, query: &str, body: &str) -> (u16, String) {
    let (name, user) = (&radio.name, &radio.user);
    let path = format!("{CALL}/legs/{name}/{step}?user={user}&{query}");
    let request = site.api.request(Method::POST, &path);
    let reply = request.body(body.to_owned()).send().unwrap();
    (reply.status().as_u16(), reply.text().unwrap())
}

#[track_caller]
fn step(site: &Site, radio: &mut Radio, step: &str, query: &str, body: &str) -> String {
    let (status, text) = post(site, radio, step, query, body);
    assert!(status < 300, "{status} {text}");
    if status != 204 {
        tune(radio, CALL, &text);
    }
    text
}

#[track_caller]
fn join(site: &Site, radio: &mut Radio, query: &str) -> String {
    let offer = description(radio, "", "mc_queueing;mc_priority=5");
    step(site, radio, "offer", query, &offer)
}

#[track_caller]
fn refused(site: &Site, radio: &Radio, step: &str, query: &str, body: &str, words: &str) {
    let (status, text) = post(site, radio, step, query, body);
    assert_eq!(status, 422, "{text}");
    assert_mentions(&text, &[words]);
}

fn say_as(radio: &mut Radio, payload_type: u8, payload: &[u8]) {
    let (index, mut rtp) = radio.plain_speech(payload);
    rtp[1] = payload_type;
    radio.send(&radio.talks_under().seal(&rtp, index));
}

fn payload_type(packet: &[u8]) -> u8 {
    packet[1] & 0x7f
}

fn leg(site: &Site, radio: &Radio) -> Value {
    site.get(&format!("{CALL}/legs/{}", radio.name))
}

fn version(sdp: &str) -> &str {
    after(sdp, "o=").split(' ').nth(2).unwrap()
}

fn crypto(tag: u32, key: &Keying) -> String {
    format!(
        "a=crypto:{tag} {} inline:{}\r\n",
        key.master.suite(),
        key.base64()
    )
}

/// Makes the radio a gateway that talks under `sends`, and hears under the relay's key of `tag`.
fn use_keys(radio: &mut Radio, sends: &Keying, sdp: &str, tag: u32) -> String {
    let suite = sends.master.suite();
    let key = after(sdp, &format!("a=crypto:{tag} {suite} inline:"));
    let hears = Keying {
        master: MasterKey::new(suite, &BASE64_STANDARD.decode(key).unwrap()).unwrap(),
        ..sends.clone()
    };
    radio.pair = Some([sends.clone(), hears]);
    radio.csks.clear();
    key.into()
}

fn key_mgmt(message: &[u8]) -> String {
    format!("a=key-mgmt:mikey {}\r\n", BASE64_STANDARD.encode(message))
}

/// The line in which one radio gives a key to another.
fn between(from: &Radio, to: &Radio, key: &Key) -> String {
    let kms = LabKms::from_seed("kms.example.org", 86_400, 0, &[7; 32]).unwrap();
    let (time, rng) = (Timestamp::from_unix(1_800_000_000), &mut rand::rng());
    let period = kms.certificate().period_number(time);
    let signer = kms.issue_signer(&from.user, period, rng).unwrap();
    let recipient = kms.identity(&to.user, period).unwrap().recipient();
    let message = MessageBuilder::new(key.id, &key.secret, &key.rand, time);
    key_mgmt(&message.build(&signer, &recipient, rng).unwrap())
}

#[test]
fn members_join_either_way_round_talk_and_leave() {
    let site = Site::running(Backend::Auto);
    let [mut engine, mut ladder, mut medic] = site.radios(&site.group_key(FIRE));

    let floor = "mc_queueing;mc_priority=9;mc_implicit_request;mc_granted";
    let offer = description(&engine, "a=rtcp-mux\r\n", floor);
    let info = ("application/vnd.3gpp.mcptt-info+xml", "<mcpttinfo/>");
    let body = multipart(&[info, ("application/sdp", &offer)]);
    let answer = step(
        &site,
        &mut engine,
        "offer",
        &format!("{CREATE}&priority=3"),
        &body,
    );
    let agreed = "mc_queueing;mc_priority=3;mc_implicit_request;mc_ssrc=";
    assert_mentions(&answer, &[agreed]);
    assert_mentions(&answer, &["a=rtcp-mux"]);
    engine.gets(Kind::Granted);

    // A member cannot give itself a priority.
    let answer = join(&site, &mut ladder, CREATE);
    assert_mentions(&answer, &["mc_priority=1\r\n"]);
    assert_eq!(leg(&site, &ladder)["priority"], 0);

    let offer = step(&site, &mut medic, "invite", "priority=7", "");
    assert_mentions(&offer, &["MCPTT mc_queueing;mc_priority=7;mc_floor_ssrc="]);
    let answer = description(&medic, "", "mc_priority=4");
    step(&site, &mut medic, "answer", "priority=7", &answer);
    let shown = leg(&site, &medic);
    assert_eq!(
        (&shown["priority"], &shown["queueing"]),
        (&json!(4), &json!(false))
    );
    assert_eq!(step(&site, &mut medic, "invite", "", ""), offer);
    engine.reaches([&ladder, &medic]);

    for (name, status) in [
        ("engine", 200),
        ("engine", 200),
        ("ladder", 200),
        ("medic", 404),
    ] {
        site.post(
            &format!("{CALL}/legs/{name}/leave?end_if_empty=true"),
            json!({}),
        );
        assert_eq!(site.ask(Method::GET, CALL, &Value::Null).0, status);
    }
    assert_eq!(post(&site, &medic, "answer", CREATE, &answer).0, 404);
}

#[test]
fn a_repeated_offer_keeps_ports_keys_and_streams_across_a_restart() {
    let mut site = Site::running(Backend::Auto);
    let [mut engine, mut console] = site.radios(&site.group_key(FIRE));
    join(&site, &mut engine, &format!("{CREATE}&floor_control=none"));
    let sends = Keying::gateway(Suite::Aes128CmSha1_80);
    let offer = description(&console, &crypto(7, &sends), "mc_queueing");
    let answer = step(&site, &mut console, "offer", "srtp=sdes", &offer);
    let key = use_keys(&mut console, &sends, &answer, 7);
    engine.reaches([&console]);
    let packet = console.say(b"go ahead");
    engine.hears(&console, b"go ahead");

    site.restart_keyctl();
    assert_eq!(
        post(&site, &console, "offer", "", &offer),
        (200, answer.clone())
    );
    console.send(&packet);
    site.drops("replayed", 1);
    engine.reaches([&console]);
    console.reaches([&engine]);
    let elsewhere = [site.get(CALL).to_string(), site.keyctl().log()];
    assert!(elsewhere.iter().all(|text| !text.contains(&key[..20])));

    // A gateway with a new key gets a new one, in the next version of the description.
    let sends = Keying::gateway(Suite::Aes128CmSha1_80);
    let offer = description(&console, &crypto(7, &sends), "mc_queueing");
    let second = step(&site, &mut console, "offer", "", &offer);
    assert_ne!(use_keys(&mut console, &sends, &second, 7), key);
    assert_eq!((version(&answer), version(&second)), ("1", "2"));
    engine.reaches([&console]);
    let keyless = description(&console, "", "mc_queueing");
    assert_eq!(post(&site, &console, "offer", "", &keyless).0, 422);

    // The indexes under our first key are forgotten, so no leg can have it again.
    let suite = Suite::Aes128CmSha1_80.name();
    let srtp = json!({ "suite": suite, "receive_key": sends.base64(), "send_key": key });
    let leg = json!({ "rtp": console.rtp.address(), "srtp": srtp });
    let (status, problem) = site.ask(Method::PUT, &format!("{CALL}/legs/console"), &leg);
    assert_eq!((status, &problem["field"]), (422, &json!("srtp.send_key")));
    assert_mentions(&problem.to_string(), &["a leg that has ended"]);
    engine.reaches([&console]);
}

#[test]
fn an_invited_gateway_may_answer_after_a_restart() {
    let mut site = Site::running(Backend::Auto);
    let [mut engine, mut console] = site.radios(&site.group_key(FIRE));
    join(&site, &mut engine, &format!("{CREATE}&floor_control=none"));
    let sends = Keying::gateway(Suite::Aes128CmSha1_80);
    let answer = description(&console, &crypto(2, &sends), "mc_queueing");
    assert_eq!(post(&site, &console, "answer", "srtp=sdes", &answer).0, 409);
    let offer = step(&site, &mut console, "invite", "srtp=sdes", "");
    use_keys(&mut console, &sends, &offer, 2);

    site.put(CALL, json!({ "group": FIRE, "floor_control": "none" }));
    site.restart_keyctl();
    for _ in 0..2 {
        step(&site, &mut console, "answer", "srtp=sdes", &answer);
        engine.reaches([&console]);
        console.reaches([&engine]);
    }
    assert_eq!(version(&step(&site, &mut console, "invite", "", "")), "2");
}

#[test]
fn a_new_offer_cannot_undo_what_the_server_has_put() {
    let site = Site::running(Backend::Auto);
    let [mut engine] = site.radios(&site.group_key(FIRE));
    join(&site, &mut engine, &format!("{CREATE}&priority=5"));
    engine.options = json!({ "receive_only": true });
    site.put(&format!("{CALL}/legs/engine"), engine.leg());
    let answer = join(&site, &mut engine, "");
    assert!(!answer.contains("mc_priority"), "{answer}");
    assert_eq!(
        (version(&answer), &leg(&site, &engine)["receive_only"]),
        ("2", &json!(true))
    );
}

#[test]
fn what_the_relay_cannot_do_is_refused_by_name_and_leaves_nothing() {
    let site = Site::running(Backend::Auto);
    let [mut engine, ladder] = site.radios(&site.group_key(FIRE));
    let with = |audio: &str| description(&ladder, audio, "mc_queueing");
    let (good, key) = (with(""), Keying::gateway(Suite::Aes128Gcm));
    let foreign = between(&ladder, &engine, &Key::random(KeyType::Pck));
    let refuses = |query: &str, offer: &str, words: &str| {
        let (status, text) = post(&site, &ladder, "offer", query, offer);
        assert!(
            (400..500).contains(&status) && !text.contains(&key.base64()),
            "{text}"
        );
        assert_mentions(&text, &[words]);
    };
    refuses("", &good, "there is no call");
    refuses("create=true", &good, "needs a group");
    refuses("priorty=1", &good, "priorty");
    refuses(&format!("{CREATE}&srtp=sdes"), &good, "no a=crypto");
    refuses(&format!("{CREATE}&srtp=none"), &good, "asks for SRTP");
    for (offer, words) in [
        (good.replace("RTP/SAVP", "UDP/TLS/RTP/SAVPF"), "DTLS-SRTP"),
        (good.replace("AMR-WB", "AMR WB"), "a=rtpmap"),
        (with(&crypto(1, &key)), "srtp=sdes"),
        (with(&foreign), "is addressed to"),
        (
            multipart(&[("text/plain", "a"), ("text/plain", "b")]),
            "no application/sdp",
        ),
    ] {
        refuses(CREATE, &offer, words);
    }
    assert_eq!(site.get("/v1/calls")["calls"], json!([]));

    join(&site, &mut engine, CREATE);
    let other_codec = good.replace("AMR-WB/16000", "AMR/8000");
    refuses("", &other_codec, "the call uses");
    refuses("", &with("a=fmtp:96 octet-align=1;crc=1\r\n"), "crc=1");
    let floorless = good.split("m=application").next().unwrap();
    refuses("floor_by=dtmf", floorless, "no telephone-event");
    refuses("codec=8+PCMA/8000", &good, "the call uses 96 AMR-WB/16000");
    assert_eq!(post(&site, &ladder, "answer", "", &other_codec).0, 422);
    assert_eq!(site.get(CALL)["leg_count"], 1);
}

#[test]
fn our_offers_have_the_codec_of_the_call() {
    let site = Site::running(Backend::Auto);
    let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));
    let offer = description(&engine, "a=fmtp:104 octet-align=1\r\n", "mc_queueing");
    let offer = offer
        .replace("SAVP 96", "SAVP 104")
        .replace("map:96", "map:104");
    step(&site, &mut engine, "offer", CREATE, &offer);
    assert_eq!(
        leg(&site, &engine)["codec"],
        "104 AMR-WB/16000 octet-align=1"
    );
    let ours = step(&site, &mut ladder, "invite", "", "");
    assert_mentions(&ours, &["RTP/SAVP 104\r\n", "a=fmtp:104 octet-align=1\r\n"]);
}

#[test]
fn members_who_call_at_once_share_one_call() {
    let site = Site::running(Backend::Auto);
    let mut radios: [Radio; 6] = site.radios(&site.group_key(FIRE));
    std::thread::scope(|scope| {
        for radio in &mut radios {
            scope.spawn(|| join(&site, radio, CREATE));
        }
    });
    let [engine, ladder, .., command] = &mut radios;
    engine.takes_the_floor();
    engine.reaches([ladder, command]);
    assert_eq!(site.get(CALL)["leg_count"], 6);
}

#[test]
fn a_mikey_message_for_us_is_taken_from_an_offer() {
    let site = Site::running(Backend::Auto);
    let [mut engine, ladder] = site.radios(&site.group_key(FIRE));
    engine.csks.push(Key::random(KeyType::Csk));
    let message = site.lab.client_message(&engine.csks[1], &engine.user);
    let line = key_mgmt(&message.unwrap());
    let stolen = description(&ladder, &line, "mc_queueing");
    assert_eq!(post(&site, &ladder, "offer", CREATE, &stolen).0, 403);
    let offer = description(&engine, &line, "mc_implicit_request");
    for _ in 0..2 {
        step(&site, &mut engine, "offer", CREATE, &offer);
    }
    let key = site.get(&format!("/v1/keys/{}", engine.csks[1].id));
    assert_eq!(key["user"], *engine.user);
}

#[test]
fn a_private_calls_key_is_passed_to_the_other_party() {
    let site = Site::running(Backend::Auto);
    let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));
    let pck = Key::random(KeyType::Pck);
    let line = between(&engine, &ladder, &pck);
    let without_floor = |sdp: String| sdp.split("m=application").next().unwrap().to_owned();

    let offer = without_floor(description(&engine, &line, ""));
    let answer = step(
        &site,
        &mut engine,
        "offer",
        "create=true&private=true",
        &offer,
    );
    assert!(!answer.contains("key-mgmt"));
    assert_mentions(&step(&site, &mut ladder, "invite", "", ""), &[&line]);
    let answer = without_floor(description(&ladder, "", ""));
    step(&site, &mut ladder, "answer", "", &answer);

    let [there, back] = [CsId(0), CsId(1)].map(|cs_id| Keying::private(&pck, cs_id));
    (engine.pair, ladder.pair) = (Some([there.clone(), back.clone()]), Some([back, there]));
    engine.reaches([&ladder]);
    ladder.reaches([&engine]);
}
