//! Answering a member's offer.

use mcx_sdp::{
    Agreement, Answer, Description, Direction, Error, ErrorKind, Format, SrtpKeys, Suite,
};

use crate::samples::*;

fn answer(offer: &str, answer: &Answer) -> Result<(String, Agreement), Error> {
    let (text, agreement) = Description::parse(offer).unwrap().answer(answer)?;
    Ok((text.to_string(), agreement))
}

#[test]
fn answers_a_client_line_for_line() {
    let (text, agreement) = answer(CLIENT, &Answer::new(local())).unwrap();
    let expected = "v=0
o=- 42 1 IN IP4 192.0.2.1
s=-
c=IN IP4 192.0.2.1
t=0 0
m=audio 20000 RTP/SAVP 96
i=speech
a=rtpmap:96 AMR-WB/16000
a=fmtp:96 octet-align=1; max-red=0
a=ptime:20
a=maxptime:240
a=rtcp:20001 IN IP4 192.0.2.1
a=sendrecv
m=video 0 RTP/AVP 99
m=application 20002 udp MCPTT
a=fmtp:MCPTT mc_queueing;mc_priority=3;mc_granted;mc_implicit_request;mc_ssrc=77;mc_floor_ssrc=9
";
    assert_eq!(text, expected.replace('\n', "\r\n"));
    let floor = agreement.floor.unwrap();
    assert_eq!(floor.address, socket("192.0.2.7:5006"));
    assert_eq!(
        (floor.parameters.priority, floor.parameters.floor_ssrc),
        (Some(3), Some(3_166_165_441))
    );
    assert_eq!(
        (agreement.rtcp, agreement.srtp),
        (socket("192.0.2.7:5005"), None)
    );
}

#[test]
fn an_answer_holds_only_floor_parameters_that_the_offer_allows() {
    let (start, _) = CLIENT.split_once("mc_queueing").unwrap();
    for (offered, ending) in [
        ("", "udp MCPTT"),
        ("mc_granted;mc_priority=2", ":MCPTT mc_priority=2"),
        (
            "mc_implicit_request",
            ":MCPTT mc_implicit_request;mc_ssrc=77",
        ),
    ] {
        let (text, _) = answer(&format!("{start}{offered}"), &Answer::new(local())).unwrap();
        assert!(text.trim_end().ends_with(ending), "{text}");
    }
}

#[test]
fn unused_lines_are_declined_in_their_place() {
    let offer = CLIENT.replace("m=audio", "m=audio 9 UDP/TLS/RTP/SAVP 0\nm=audio")
        + "m=audio 7000 RTP/AVP 0";
    let mut without_floor = Answer::new(local());
    without_floor.local.floor = None;
    let (text, agreement) = answer(&offer, &without_floor).unwrap();
    let media: Vec<_> = text
        .lines()
        .filter_map(|line| line.strip_prefix("m="))
        .collect();
    assert_eq!(
        media,
        [
            "audio 0 UDP/TLS/RTP/SAVP 0",
            "audio 20000 RTP/SAVP 96",
            "video 0 RTP/AVP 99",
            "application 0 udp MCPTT",
            "audio 0 RTP/AVP 0"
        ]
    );
    assert_eq!(agreement.floor, None);
}

#[test]
fn the_codec_and_its_framing_must_be_the_calls() {
    let mut wanted = keyed_answer();
    wanted.format = Some(Format::amr_wb(96));
    assert_eq!(
        answer(CLIENT, &wanted).unwrap().1.format,
        Format::amr_wb(97)
    );
    let both = CLIENT.replace("octet-align=1", "octet-align=0");
    wanted.format = Some(Format::amr_wb(97));
    assert_eq!(answer(&both, &wanted).unwrap().1.format.payload_type, 97);
    assert_eq!(
        answer(GATEWAY, &wanted).unwrap_err().to_string(),
        "the call uses \"AMR-WB/16000\", and the offer has only \"PCMU/8000\""
    );
}

#[test]
fn answers_a_gateway_with_a_key_of_our_own() {
    let (text, agreement) = answer(GATEWAY, &keyed_answer()).unwrap();
    let ending = "a=rtcp:20000 IN IP4 192.0.2.1\r\na=rtcp-mux\r\na=recvonly\r\n\
        a=crypto:2 AEAD_AES_128_GCM inline:AQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQ==\r\n";
    assert!(text.ends_with(ending), "{text}");
    assert_eq!(
        agreement.srtp,
        Some(SrtpKeys {
            receive: key(Suite::AeadAes128Gcm, 2),
            send: key(Suite::AeadAes128Gcm, 1)
        })
    );
    assert_eq!(
        (agreement.rtcp, agreement.direction),
        (
            agreement.rtp,
            Direction {
                sends: true,
                receives: false
            }
        )
    );

    let mut apart = keyed_answer();
    apart.local.rtcp_mux = false;
    let (text, agreement) = answer(GATEWAY, &apart).unwrap();
    assert_eq!(
        (text.contains("rtcp-mux"), agreement.rtcp),
        (false, socket("192.0.2.9:6003"))
    );
}

#[test]
fn keys_are_never_dropped_or_shared() {
    for (send_key, cause) in [
        (None, "the answer has no key"),
        (
            Some(key(Suite::AesCm128HmacSha1_80, 1)),
            "no usable a=crypto for AES_CM_128_HMAC_SHA1_80",
        ),
        (
            Some(key(Suite::AeadAes128Gcm, 2)),
            "repeats the relay's own key",
        ),
    ] {
        let mut ours = Answer::new(local());
        ours.send_key = send_key;
        let error = answer(GATEWAY, &ours).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn addresses_must_be_reachable() {
    let offer = GATEWAY.replace("IP4 192.0.2.9", "IP6 2001:db8::9");
    let mut ours = keyed_answer();
    assert_eq!(
        answer(&offer, &ours).unwrap_err().kind(),
        ErrorKind::Mismatch
    );
    (ours.local.rtp, ours.local.rtcp) =
        (socket("[2001:db8::1]:20000"), socket("[2001:db8::1]:20001"));
    assert!(
        answer(&offer, &ours)
            .unwrap()
            .0
            .contains("\r\nc=IN IP6 2001:db8::1\r\n")
    );
    ours.local.rtp = socket("[::]:20000");
    assert_eq!(answer(&offer, &ours).unwrap_err().kind(), ErrorKind::Local);
}

#[test]
fn the_offer_cannot_add_a_line() {
    let (text, _) = answer(
        &CLIENT.replace("max-red=0", "max-red=0\ra=injected"),
        &Answer::new(local()),
    )
    .unwrap();
    assert!(!text.contains("injected"));
    let mut offer = Description::parse(CLIENT).unwrap();
    offer.audio.formats[1].parameters = Some("a\r\na=injected".into());
    assert_eq!(
        offer.answer(&Answer::new(local())).unwrap_err().kind(),
        ErrorKind::Local
    );
}
