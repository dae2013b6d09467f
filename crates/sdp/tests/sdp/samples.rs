//! Descriptions for the tests, written with LF.

use std::net::SocketAddr;

use mcx_sdp::{Answer, Floor, FloorParameters, Local, SrtpKey, Suite};

pub const CLIENT: &str = "v=0
o=engine-7 1 1 IN IP4 192.0.2.7
s=-
c=IN IP4 192.0.2.7
t=0 0
m=audio 5004 RTP/SAVP 8 96 97 101
a=rtpmap:96 AMR-WB/16000/1
i=speech
a=fmtp:96 octet-align=1; max-red=0
a=rtpmap:97 AMR-WB/16000
a=rtpmap:101 telephone-event/16000
a=ptime:20
a=maxptime:240
a=ssrc:77 cname:engine-7
a=key-mgmt:mikey ARoFAQ==
m=video 5008 RTP/AVP 99 100
c=IN IP4 camera.example.org
m=application 5006 udp MCPTT
a=fmtp:MCPTT mc_queueing;mc_priority=5;mc_granted;mc_implicit_request;mc_floor_ssrc=3166165441
";

/// The key of its first line is the example of RFC 4568 §4.
pub const GATEWAY: &str = "v=0
o=- 1 1 IN IP4 192.0.2.9
s=-
t=0 0
m=audio 6000 RTP/SAVP 0
c=IN IP4 192.0.2.9
a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:PS1uQCVeeCFCanVmcjkpPywjNWhcYD0mXXtxaVBR|2^20|1:32
a=crypto:2 AEAD_AES_128_GCM inline:AgICAgICAgICAgICAgICAgICAgICAgICAgICAg==|2^31 WSH=128
a=rtcp:6003
a=rtcp-mux
a=sendonly
";

pub fn socket(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

pub fn key(suite: Suite, byte: u8) -> SrtpKey {
    SrtpKey::new(suite, &vec![byte; suite.key_length()]).unwrap()
}

/// A relay that allows everything, up to priority 3.
pub fn local() -> Local {
    let mut local = Local::new(42, socket("192.0.2.1:20000"), socket("192.0.2.1:20001"));
    local.rtcp_mux = true;
    local.floor = Some(Floor {
        address: socket("192.0.2.1:20002"),
        parameters: FloorParameters {
            queueing: true,
            priority: Some(3),
            granted: true,
            implicit_request: true,
            ssrc: Some(77),
            floor_ssrc: Some(9),
            no_floor_control: false,
        },
    });
    local
}

pub fn keyed_answer() -> Answer {
    let mut answer = Answer::new(local());
    answer.send_key = Some(key(Suite::AeadAes128Gcm, 1));
    answer
}
