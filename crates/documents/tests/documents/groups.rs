//! Group documents and GKTP documents.

use mcx_documents::ErrorKind;
use mcx_documents::gms::{self, Group, Item, KeyKind, Keys, Member, Payload, Policy, Regroup};

use crate::samples::*;

pub fn read(text: &str) -> Vec<Item> {
    gms::read(text.as_bytes(), None).unwrap()
}

pub fn group() -> Group {
    let member = |uri: &str, priority, receive_only| {
        (
            uri.to_owned(),
            Member {
                priority,
                receive_only,
            },
        )
    };
    Group {
        uri: "sip:fire@example.org".into(),
        name: Some("Löschzug Süd".into()),
        members: [
            member("sip:engine-7@example.org", Some(3), false),
            member("sip:recorder@example.org", None, true),
        ]
        .into(),
        max_participants: Some(20),
        policy: Policy {
            priority: Some(5),
            protect_media: true,
            protect_floor_control: false,
            multicast_floor_control: false,
        },
        regroups: vec![Regroup {
            temporary_group: "sip:flood@example.org".into(),
            constituents: vec![
                "sip:fire@example.org".into(),
                "sip:police@example.org".into(),
            ],
            policy: Policy {
                multicast_floor_control: true,
                ..Policy::default()
            },
        }],
        ..Group::default()
    }
}

pub fn keys() -> Keys {
    let payload = |kind, id: &str, temporary_group: Option<&str>, last| Payload {
        kind,
        id: Some(id.into()),
        temporary_group: temporary_group.map(str::to_owned),
        message: Ok(vec![0x01, 0x1a, 0x05, last]),
    };
    Keys {
        group: Some("sip:fire@example.org".into()),
        payloads: vec![
            payload(KeyKind::Gmk, "now", None, 1),
            payload(KeyKind::Gmk, "next", None, 2),
            payload(KeyKind::Gmk, "now", Some("sip:flood@example.org"), 3),
            payload(KeyKind::Mkfc, "now", None, 4),
        ],
    }
}

#[test]
fn reads_a_group_and_stores_it() {
    assert_eq!(read(GROUP), [Item::Group(group())]);
    let stored = serde_json::to_string(&group()).unwrap();
    assert_eq!(serde_json::from_str::<Group>(&stored).unwrap(), group());
    assert!(
        serde_json::from_str::<Group>("{}")
            .unwrap()
            .policy
            .protect_media
    );
}

#[test]
fn reads_disabled_and_temporary_groups() {
    let text = GROUP
        .replace("on-network-regrouped", "on-network-temporary")
        .replace("<list>", "<gi:on-network-disabled/><list>");
    let constituents = Some(group().regroups.remove(0).constituents);
    assert_eq!(
        read(&text),
        [Item::Group(Group {
            disabled: true,
            constituents,
            regroups: vec![],
            ..group()
        })]
    );
    let enabled = GROUP.replace(
        "<list>",
        "<gi:on-network-disabled>false</gi:on-network-disabled><list>",
    );
    assert_eq!(read(&enabled), [Item::Group(group())]);
}

const NAMESPACE: &str = "urn:3gpp:ns:mcpttGroupInfo:1.0";
const RECEIVE_ONLY: &str = "<gi:on-network-recvonly/>";

#[test]
fn rights_are_read_under_misspelt_namespaces_and_inside_extensions() {
    let text = GROUP.replace("<list>", "<gi:on-network-disabled/><list>");
    let mut documents = Vec::new();
    for namespace in [
        "urn:3GPP:ns:mcpttGroupInfo:1.0",
        "URN:3gpp:ns:mcpttGroupInfo:1.0",
        " urn:3gpp:ns:mcpttGroupInfo:1.0 ",
        "urn: 3gpp:ns:mcpttGroupInfo:1.0",
        "urn:3gpp :ns:mcpttGroupInfo:2.0",
        "3gpp:ns:mcpttGroupInfo:1.0",
        "http://www.3gpp.org/ns/mcpttGroupInfo",
    ] {
        documents.push(text.replace(NAMESPACE, namespace));
    }
    documents.push(
        text.replace("urn:oma:", "URN:OMA:")
            .replace("urn:ietf", " urn:IETF"),
    );
    for wrapper in ["anyExt", "gi:anyExt", "v:anyExt"] {
        let mut wrapped = text.clone();
        for right in [
            RECEIVE_ONLY,
            "<gi:on-network-disabled/>",
            "<gi:user-priority>3</gi:user-priority>",
            "<gi:require-multicast-floor-control-signalling/>",
        ] {
            wrapped = wrapped.replace(right, &format!("<{wrapper}>{right}</{wrapper}>"));
        }
        documents.push(wrapped);
    }
    for document in documents {
        let expected = Group {
            disabled: true,
            ..group()
        };
        assert_eq!(read(&document), [Item::Group(expected)], "{document}");
    }
}

#[test]
fn a_restriction_that_would_not_be_read_refuses_the_document() {
    for (text, expected) in [
        (
            GROUP.replace(NAMESPACE, "urn:3gp:ns:mcpttGroupInfo:1.0"),
            "<user-priority> is in the namespace \"urn:3gp:",
        ),
        (
            GROUP.replace("<list>", "<v:on-network-disabled/><list>"),
            "<on-network-disabled> is in the namespace",
        ),
        (
            GROUP.replace("<list>", "<v:more><gi:on-network-disabled/></v:more><list>"),
            "belongs in a standard <list-service>",
        ),
        (
            GROUP.replace("rl:entry", "v:entry"),
            "belongs in a standard <entry>",
        ),
        (
            GROUP.replace(
                RECEIVE_ONLY,
                &format!(
                    "{RECEIVE_ONLY}<anyExt><on-network-recvonly>0</on-network-recvonly></anyExt>"
                ),
            ),
            "is given twice",
        ),
    ] {
        let error = gms::read(text.as_bytes(), None).unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn key_payloads_are_read_in_any_spelling_of_hex() {
    for spelling in ["01:1A:05:03", "0X011A0503", "0x01, 0x1a,\n0x05, 0x03"] {
        let text = gktp_document().replace("011a0503", spelling);
        assert_eq!(read(&text), [Item::Keys(keys())], "{spelling}");
    }
}

#[test]
fn a_document_that_could_be_misread_is_refused() {
    for (text, expected) in [
        (
            GROUP.replace(
                "<v:protect-media>",
                "<v:protect-media must-understand='true'>",
            ),
            "line 17: <protect-media> is marked must-understand",
        ),
        (
            gktp_document().replace("<k:GMK-GKTPs>", "<k:GMK-GKTPs><k:new must-understand='1'/>"),
            "line 2: <new> is marked must-understand",
        ),
        (
            GROUP.replace(">3<", ">256<"),
            "line 6: <user-priority> is \"256\", not a whole number from 0 to 255",
        ),
        (
            GROUP.replace("recorder", "engine-7"),
            "line 7: <entry> lists sip:engine-7@example.org again",
        ),
        (
            GROUP.replace("recorder", "AAAA;iv=BBBB;key-id=CCCC"),
            "line 7: <entry> has an encrypted URI",
        ),
        (
            GROUP.replace("</list>", "<external anchor='x'/></list>"),
            "line 8: <external> is not supported",
        ),
        (
            GROUP.replace("</list>", "</list><list/>"),
            "line 8: <list> is given twice",
        ),
        (
            GROUP.replace("icsi.mcptt", "icsi.mcvideo"),
            "line 9: <supported-services> does not include MCPTT",
        ),
        (
            gktp_document().replace(GKTPS, ""),
            "line 1: <list-service> has no <list>",
        ),
        (init(), "line 1: <KmsResponse> is not a group document"),
    ] {
        let error = gms::read(text.as_bytes(), None).unwrap_err().to_string();
        assert!(error.starts_with(expected), "{error}");
    }
}

#[test]
fn reads_and_writes_key_payloads() {
    let bare = Keys {
        group: None,
        ..keys()
    };
    for (text, expected) in [
        (gktp_document(), keys()),
        (keys().to_xml(), keys()),
        (GKTPS.into(), bare.clone()),
        (bare.to_xml(), bare),
    ] {
        assert_eq!(read(&text), [Item::Keys(expected)]);
    }
}

#[test]
fn one_bad_payload_does_not_hide_the_others() {
    let text = gktp_document()
        .replace("ARoFAg==", "01 1")
        .replace("temporary-MCPTT-group-ID", "other");
    let [Item::Keys(found)] = &read(&text)[..] else {
        panic!("not keys")
    };
    let results: Vec<_> = found
        .payloads
        .iter()
        .map(|p| p.message.clone().map_err(|e| e.to_string()))
        .collect();
    assert_eq!(
        results,
        [
            Ok(vec![0x01, 0x1a, 0x05, 1]),
            Err("line 5: <GKTP> has an odd number of hex digits".into()),
            Err(
                "line 6: <on-network-regrouped-GKTPs> has no temporary-MCPTT-group-ID attribute"
                    .into()
            ),
            Ok(vec![0x01, 0x1a, 0x05, 4]),
        ]
    );
}

#[test]
fn payloads_and_changes_are_limited() {
    let half = format!("<GMK-GKTPs>{}</GMK-GKTPs>", "<GKTP>01</GKTP>".repeat(2049));
    let part = ("Content-Type: application/xml", half.as_str());
    for text in [
        format!("<GKTPs>{half}{half}</GKTPs>"),
        multipart(&[part, part]),
        patch(&"<remove/>".repeat(16_385)),
    ] {
        assert_eq!(
            gms::read(text.as_bytes(), None).unwrap_err().kind(),
            ErrorKind::Limit
        );
    }
}
