//! Writes valid inputs for each target into `corpus/TARGET`, for the fuzzer to start from.

#[allow(dead_code)]
#[path = "../../crates/capture/tests/capture/samples.rs"]
mod captures;
#[allow(dead_code)]
#[path = "../../crates/documents/tests/documents/samples.rs"]
mod documents;
#[path = "../targets/lab.rs"]
mod lab;
#[allow(dead_code)]
#[path = "../../crates/sdp/tests/sdp/samples.rs"]
mod sdp;

use std::path::Path;
use std::{fs, io};

use mcx_floor::{
    BearerMessage, FullMessage, Indicator, Kind, Location, Message, QueuePurpose, SessionIdentity,
    SessionKind, SessionMessage, SessionType, Subchannel, Tmgi, TrackedMember,
};
use mcx_keys::{CsId, KeyId, KeyType, Tgk};
use mcx_link::*;
use mcx_mikey::{
    GenericSession, KeyParameters, Layout, MessageBuilder, SecurityPolicy, SessionMap,
};
use rand::Rng;

type Seeds = Vec<Vec<u8>>;

const GROUP: &str = "sip:fire@example.org";

fn main() -> io::Result<()> {
    let rtp = b"\x91\x60\0\x05time\0\0\0\x01csrc\xbe\xde\0\x01extnspeech, and room for a trailer";
    let rtcp = b"\x80\xc9\0\x01\0\0\0\x01\x80\xcc\0\x02\0\0\0\x01MCPT, and room for a trailer";
    let framed = |packet: &[u8]| (0..48).map(|choice| [&[choice], packet].concat()).collect();
    let targets: Vec<(&str, Seeds)> = vec![
        ("call_core", call_core()),
        ("capture", capture()),
        ("floor", floor()),
        ("frame", frame()),
        ("key_parameters", key_parameters()),
        ("link", link()),
        ("mikey", mikey()),
        ("multipart", multipart()),
        ("sdp", vec![sdp::CLIENT.into(), sdp::GATEWAY.into()]),
        ("srtcp", framed(rtcp)),
        ("srtp", framed(rtp)),
        ("xml", xml()),
    ];
    for (target, seeds) in targets {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR"))
            .join("../corpus")
            .join(target);
        fs::create_dir_all(&folder)?;
        for (number, seed) in seeds.iter().enumerate() {
            fs::write(folder.join(format!("seed-{number}")), seed)?;
        }
    }
    Ok(())
}

/// Any bytes are a valid script for this target.
fn call_core() -> Seeds {
    let mut seeds = vec![vec![0; 600]; 500];
    let mut rng = lab::rng();
    seeds.iter_mut().for_each(|seed| rng.fill_bytes(seed));
    seeds
}

fn capture() -> Seeds {
    let mut seeds = vec![captures::KEY_FILE.into()];
    for version in [4, 6] {
        for (link, header) in captures::links(version) {
            let (protected, plain) = captures::talk_burst();
            let payloads = protected.iter().chain(&plain[..1]);
            let pcap = captures::pcap(
                link,
                payloads.map(|payload| [header.clone(), captures::ip(version, payload)].concat()),
            );
            let mut pcapng = Vec::new();
            mcx_capture::explain(&pcap[..], Default::default(), Some(&mut pcapng)).unwrap();
            seeds.extend([pcap, pcapng]);
        }
    }
    seeds
}

/// The first byte asks the target to mend the checksums.
fn frame() -> Seeds {
    let seed = |version, ether_type: u16| {
        let packet = captures::ip(version, b"speech");
        [&[1][..], &[0; 12], &ether_type.to_be_bytes(), &packet].concat()
    };
    vec![seed(4, 0x0800), seed(6, 0x86dd)]
}

fn floor() -> Seeds {
    let buf = &mut [0; mcx_floor::MAX_MESSAGE_LEN];
    let mut seeds = Seeds::new();
    for kind in [
        Kind::Request,
        Kind::Granted,
        Kind::Taken,
        Kind::Deny,
        Kind::Ack,
    ] {
        let message = Message {
            priority: Some(3),
            reject_cause: Some(1),
            reject_phrase: Some("busy"),
            granted_party: Some("sip:engine-7@example.org"),
            indicator: Some(Indicator::NORMAL),
            ssrc: Some(7),
            ..Message::new(kind, 1)
        };
        let len = message.encode(buf).unwrap();
        seeds.push(buf[..len].into());
    }
    for kind in [
        Kind::Request,
        Kind::RevokeRequest,
        Kind::QueuedRequests,
        Kind::UnicastMediaFlowControl,
    ] {
        let mut message = FullMessage::from(Message::new(kind, 2));
        message.alias = Some("sip:driver@example.org");
        message.location = Location::new(6, &[1; 6]);
        message.queue_purpose = Some(QueuePurpose::CANCEL);
        message.wants_media = Some(false);
        message.user_to_revoke = Some("sip:engine-7@example.org");
        let member = TrackedMember {
            reference: 9,
            queueing: true,
            participant_type: "unknown",
        };
        let len = message.encode_upwards(member, buf).unwrap();
        seeds.push(buf[..len].into());
    }
    let mut connect = SessionMessage::new(SessionKind::Connect, 1);
    connect.identity = Some(SessionIdentity {
        session_type: SessionType::PREARRANGED,
        uri: GROUP,
    });
    connect.pck_message = Some(&[1; 8]);
    let len = connect.encode(buf).unwrap();
    seeds.push(buf[..len].into());
    let map = BearerMessage::Map {
        sender_ssrc: 1,
        group: GROUP,
        tmgi: Tmgi {
            service_id: [1; 3],
            plmn: Some([2; 3]),
        },
        subchannel: Subchannel {
            audio_line: 1,
            floor_line: 2,
            floor_port: 5006,
            media_port: 5004,
            address: [239, 0, 0, 1].into(),
        },
    };
    let len = map.encode(buf).unwrap();
    seeds.push(buf[..len].into());
    seeds.push(seeds.concat());
    seeds
}

fn key_parameters() -> Seeds {
    let clear =
        b"\0\0\0\0\x01\0\x6b\0\0\0\0\x6c\0\0\0\0\x04fire\0\x18\x01\x7b\0\x14sip:fire@example.org";
    let envelope = [
        &[0x43][..],
        &[0; 10],
        &[1],
        &[2; 16],
        &[0, 0, 0, 1],
        &[0, 0, 20],
        &[3; 20],
    ];
    vec![clear.into(), envelope.concat()]
}

fn mikey() -> Seeds {
    let (client, server) = lab::client_and_server();
    let builder = |key_type| {
        MessageBuilder::new(
            KeyId::new(key_type, 1),
            &Tgk::new([1; 16]),
            &[5; 16].into(),
            lab::now(),
        )
    };
    let gmk = |layout| {
        builder(KeyType::Gmk)
            .sessions(SessionMap::GenericId(vec![GenericSession::srtp(
                CsId::GROUP,
                &[0, 0, 0, 1],
            )]))
            .policy(SecurityPolicy::group_call())
            .parameters(
                KeyParameters {
                    groups: vec![GROUP.into()],
                    ..KeyParameters::default()
                },
                layout,
            )
    };
    let mut seeds = Seeds::new();
    for builder in [
        builder(KeyType::Csk).hide_identities(),
        gmk(Layout::Ts33179),
        gmk(Layout::Ts33180).sakke_to_self(),
    ] {
        let message = builder
            .build(&client, &server.identity().recipient(), &mut lab::rng())
            .unwrap();
        let error =
            mcx_mikey::ErrorMessage::answering(&message, mcx_mikey::ErrorNumber(0), lab::now());
        seeds.extend([
            [&[lab::SIGN_AGAIN], &message[..]].concat(),
            mcx_mikey::key_mgmt_line(&message).into(),
            hex::encode(&message).into(),
            error.to_bytes().unwrap(),
            message,
        ]);
    }
    seeds
}

fn xml() -> Seeds {
    use documents::*;
    let response = mcx_documents::kms::Response::parse(key_prov().as_bytes(), &[]).unwrap();
    let changes = patch(
        "<remove sel='*/*/list/entry[@uri=\"sip:engine-7@example.org\"]'/>\
         <replace sel='group/list-service/gi:protect-media/text()'>0</replace>\
         <add sel='*/*/list/entry[1]' pos='after'><entry uri='sip:a@example.org'/></add>",
    );
    vec![
        init().into(),
        utf16(&init(), u16::to_le_bytes),
        key_prov().into(),
        response
            .to_signed_xml(&transport_key(1), Some(&transport_key(2)))
            .unwrap()
            .as_bytes()
            .into(),
        request().to_signed_xml(&transport_key(1)).unwrap().into(),
        format!(
            "<?xml version='1.0' encoding='ISO-8859-1'?>{}",
            documents::GROUP
        )
        .into(),
        gktp_document().into(),
        notification(&format!(
            "<element sel='{KEYS_SEL}/~~/*/*/k:GKTPs'>{GKTPS}</element>"
        ))
        .into(),
        changes.into(),
    ]
}

fn multipart() -> Seeds {
    let body = documents::multipart(&[
        (
            "Content-Type: application/sdp;\r\n charset=\"utf-8\"",
            "v=0",
        ),
        (
            "Content-Transfer-Encoding: quoted-printable",
            "<a b=3D'c'=\r\n/>",
        ),
        ("Content-Transfer-Encoding: base64", "PGEvPg=="),
        (
            "Content-Type: multipart/mixed;boundary=b2",
            "--b2\r\n\r\ninner\r\n--b2--",
        ),
    ]);
    ["", "multipart/mixed;boundary=\"b1\""]
        .map(|content_type| format!("{content_type}\n{body}").into())
        .into()
}

fn link() -> Seeds {
    let leg = LegSpec {
        media: MediaKeys::Group {
            ring: "g".into(),
            also_accept: vec!["h".into()],
            mki_length: 8,
            roc_rate: 1,
        },
        floor_keys: ControlKeys::Shared("c".into()),
        ..LegSpec::new(([192, 0, 2, 1], 5004).into())
    };
    let spec = CallSpec::new(mcx_srtp::Ssrc(1));
    let key = |material| KeyContext {
        material,
        accept_from: 0,
        active_from: 1,
        until: Some(2),
        indexes: Some(IndexBlock {
            first: 1,
            start: 2,
            end: 3,
            last: false,
            shared_end: 0,
        }),
    };
    let keys = vec![
        key(KeyMaterial::Mikey {
            id: KeyId(1),
            key: Tgk::new([1; 16]),
            rand: [2; 16].into(),
            cs_id: CsId::GROUP,
        }),
        key(KeyMaterial::Master(mcx_srtp::MasterKey::aes_128_gcm(
            &[1; 16], &[2; 12],
        ))),
    ];
    let requests = [
        Request::PutCall {
            id: "c".into(),
            spec: spec.into(),
            legs: [("a".into(), leg.into())].into(),
            ports: None,
        },
        Request::PutRings(vec![(
            "g".into(),
            KeyChain {
                keys,
                withdrawn: vec![(KeyId(2), Withdrawn::Revoked)],
            },
        )]),
        Request::Floor {
            call: "c".into(),
            command: FloorCommand::Grant("a".into()),
        },
    ];
    let replies = [
        Up::Event(Event::Lost { count: 1 }),
        Up::Reply {
            id: 1,
            result: Ok(Reply::Ports(Ports {
                rtp: 2,
                rtcp: 3,
                floor: 4,
            })),
        },
    ];
    let down = requests.map(|request| encode(&Down::Request { id: 1, request }));
    down.into_iter()
        .chain(replies.iter().map(encode))
        .map(|frame| frame.unwrap().to_vec())
        .collect()
}
