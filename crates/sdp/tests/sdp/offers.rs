//! Inviting a member.

use mcx_sdp::{
    Agreement, Description, Error, ErrorKind, Floor, FloorParameters, Format, Offer, Profile, Suite,
};

use crate::samples::*;

fn invitation() -> Offer {
    let mut local = local();
    let parameters = FloorParameters {
        queueing: true,
        priority: Some(3),
        ..FloorParameters::default()
    };
    local.floor = Some(Floor {
        address: socket("192.0.2.2:20002"),
        parameters,
    });
    Offer::new(local, Profile::Savp, Format::amr_wb(97))
}

fn accept(offer: &Offer, answer: &str) -> Result<Agreement, Error> {
    offer.accept(&Description::parse(answer).unwrap())
}

#[test]
fn writes_an_offer() {
    let mut offer = invitation();
    offer.local.mikey = Some(vec![0x01, 0x1a, 0x05, 0x01]);
    let expected = "v=0
o=- 42 1 IN IP4 192.0.2.1
s=-
c=IN IP4 192.0.2.1
t=0 0
m=audio 20000 RTP/SAVP 97
i=speech
a=rtpmap:97 AMR-WB/16000
a=ptime:20
a=maxptime:240
a=rtcp:20001 IN IP4 192.0.2.1
a=rtcp-mux
a=sendrecv
a=key-mgmt:mikey ARoFAQ==
m=application 20002 udp MCPTT
c=IN IP4 192.0.2.2
a=fmtp:MCPTT mc_queueing;mc_priority=3
";
    assert_eq!(*offer.to_sdp().unwrap(), expected.replace('\n', "\r\n"));
    for formats in [
        vec![],
        vec![Format::amr_wb(72)],
        vec![Format {
            encoding: "a\nb".into(),
            ..Format::amr_wb(96)
        }],
    ] {
        offer.formats = formats;
        assert_eq!(offer.to_sdp().unwrap_err().kind(), ErrorKind::Local);
    }
}

#[test]
fn an_answer_cannot_take_more_than_was_offered() {
    let agreement = accept(&invitation(), CLIENT).unwrap();
    assert_eq!(
        (agreement.format, agreement.rtcp),
        (Format::amr_wb(97), socket("192.0.2.7:5005"))
    );
    assert_eq!(
        agreement.floor.unwrap().parameters.to_string(),
        "mc_queueing;mc_priority=3"
    );
    assert_eq!(
        accept(&invitation(), &CLIENT.replace("5006", "0"))
            .unwrap()
            .floor,
        None
    );
}

#[test]
fn a_gateway_picks_one_of_our_keys() {
    let mut offer = invitation();
    offer.send_keys = vec![key(Suite::AeadAes256Gcm, 3), key(Suite::AeadAes128Gcm, 1)];
    assert!(
        offer
            .to_sdp()
            .unwrap()
            .contains("\r\na=crypto:2 AEAD_AES_128_GCM inline:AQEB")
    );
    let answer = GATEWAY.replace("SAVP 0", "SAVP 97\na=rtpmap:97 amr-wb/16000");
    let keys = accept(&offer, &answer).unwrap().srtp.unwrap();
    assert_eq!(
        (keys.send, keys.receive),
        (key(Suite::AeadAes128Gcm, 1), key(Suite::AeadAes128Gcm, 2))
    );

    for (answer, cause) in [
        (
            answer.replace("RTP/SAVP", "RTP/AVP"),
            "the answer has RTP/AVP, and the offer RTP/SAVP",
        ),
        (
            answer.replace("a=crypto", "a=other"),
            "the answer has no a=crypto",
        ),
        (
            answer.replace("a=crypto:2", "a=crypto:1"),
            "a=crypto:1 AEAD_AES_128_GCM was not offered",
        ),
        (GATEWAY.into(), "the answer has \"PCMU/8000\""),
    ] {
        let error = accept(&offer, &answer).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}
