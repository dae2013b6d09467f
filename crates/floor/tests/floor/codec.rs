//! Framing and fields, from bytes written out by hand.

use mcx_floor::*;

use crate::call::*;

const REQUEST: &str = "80cc0003 00000007 4d435054 00020300";

fn kinds(datagram: &str, release: u8) -> Vec<Result<Kind, ParseError>> {
    messages(&hex(datagram), release.try_into().unwrap())
        .map(|m| m.map(|m| m.kind))
        .collect()
}

fn with_fields(fields: &str) -> Vec<u8> {
    let words = hex(fields).len() / 4 + 2;
    hex(&format!("82cc{words:04x} 00000007 4d435054 {fields}"))
}

#[test]
fn floor_messages_are_found_among_other_packets() {
    let datagram = format!(
        "80c90001 00000007 {REQUEST} 80cc0002 00000007 4d435043 94cc0002 00000007 4d435054"
    );
    assert_eq!(kinds(&datagram, 18), [Ok(Kind::Request), Ok(Kind::Release)]);
    let bytes = hex(&datagram);
    let found: Vec<_> = packets(&bytes).map(Result::unwrap).collect();
    assert_eq!((found[0].packet_type(), found[0].app_name()), (201, None));
    assert_eq!(found[1].as_bytes(), hex(REQUEST));
    assert_eq!(found[2].app_name(), Some(*b"MCPC"));
}

#[test]
fn padding_is_not_read_as_a_field() {
    for padded in [
        "a0cc0004 00000007 4d435054 00020300 0d020004",
        "80cc0004 00000007 4d435054 00020300 00000000",
    ] {
        assert_eq!(decode(&hex(padded)), decode(&hex(REQUEST)));
    }
}

#[test]
fn bad_framing_is_named_and_ends_the_datagram() {
    let cases = [
        ("80cc", ParseError::Truncated),
        ("80cc0003 00000007 4d435054", ParseError::Truncated),
        ("80cc0001 00000007", ParseError::Truncated),
        ("40cc0002 00000007 4d435054", ParseError::Version),
        ("a0cc0003 00000007 4d435054 00000000", ParseError::Padding),
        ("a0cc0003 00000007 4d435054 00000005", ParseError::Padding),
    ];
    for (bad, error) in cases {
        assert_eq!(
            kinds(&format!("{REQUEST} {bad}"), 18),
            [Ok(Kind::Request), Err(error)]
        );
    }
}

#[test]
fn a_bad_field_spoils_only_its_message() {
    for (field, id) in [
        ("04036162", 4),
        ("0d018000", 13),
        ("0602c328", 6),
        ("c0010000", 192),
        ("0f020200", 15),
        ("10020100", 16),
    ] {
        let datagram = hex::encode(with_fields(field)) + REQUEST;
        assert_eq!(
            kinds(&datagram, 18),
            [Err(ParseError::BadField(id)), Ok(Kind::Request)]
        );
    }
}

#[test]
fn unknown_fields_are_skipped() {
    let long = format!("c00101 {}", "08".repeat(257));
    let bytes = with_fields(&format!(
        "13010000 bf03ffff ff000000 {long} 6b020001 08020009"
    ));
    assert_eq!(
        decode(&bytes),
        Message {
            sequence: Some(9),
            ..Message::new(Kind::Taken, 7)
        }
    );
}

#[test]
fn the_release_decides_what_a_subtype_means() {
    let cases = [
        (14, 16, None),
        (14, 17, Some(Kind::QueuedCancel)),
        (14, 18, Some(Kind::QueuedRequests)),
        (15, 14, None),
        (15, 15, Some(Kind::ReleaseMultiTalker)),
        (7, 18, None),
        (7, 19, Some(Kind::RevokeRequest)),
        (11, 17, Some(Kind::UnicastMediaFlowControl)),
        (12, 19, None),
    ];
    for (subtype, release, kind) in cases {
        let datagram = format!("8{subtype:x}cc0002 00000007 4d435054");
        assert_eq!(kinds(&datagram, release), Vec::from_iter(kind.map(Ok)));
    }
}

#[test]
fn legacy_ids_mean_the_same_as_the_current_ones() {
    let legacy = [
        102, 103, 104, 105, 106, 108, 109, 110, 111, 112, 113, 114, 115, 116,
    ];
    for (current, legacy) in legacy.into_iter().enumerate() {
        let [current, legacy] = [current, legacy].map(|id| with_fields(&format!("{id:02x}024142")));
        assert_ne!(decode(&legacy), Message::new(Kind::Taken, 7));
        assert_eq!(decode(&legacy), decode(&current));
    }
}

#[test]
fn small_departures_are_tolerated() {
    assert_eq!(
        decode(&with_fields("04066162 63000000")).granted_party,
        Some("abc")
    );
    assert_eq!(decode(&with_fields("0e040000 00090000")).ssrc, Some(9));
    assert_eq!(decode(&with_fields("0c021100")).acked_subtype, Some(1));
    assert_eq!(
        decode(&with_fields("02040001 fffe0000")).reject_cause,
        Some(1)
    );
    let one_spare_byte = with_fields("10060100 00000009");
    assert!(
        decode(&one_spare_byte)
            .granted_ssrcs
            .unwrap()
            .iter()
            .eq([9])
    );
}

#[test]
fn a_message_is_written_with_zero_padding() {
    let deny = Message {
        reject_cause: Some(1),
        reject_phrase: Some("busy!"),
        ack_required: true,
        ..Message::new(Kind::Deny, 7)
    };
    let bytes = hex("93cc0005 00000007 4d435054 02070001 62757379 21000000");
    assert_eq!(encode(&deny), bytes);
    assert_eq!(decode(&bytes), deny);
    for len in 0..bytes.len() {
        assert_eq!(deny.encode(&mut vec![0; len]), Err(EncodeError::TooLong));
    }
}

#[test]
fn oversized_values_and_messages_are_refused() {
    let text = "x".repeat(256);
    let mut message = Message {
        user_id: Some(&text),
        ..Message::new(Kind::Request, 7)
    };
    assert_eq!(
        message.encode(&mut [0; 2000]),
        Err(EncodeError::BadField(6))
    );
    let longest = Some(&text[1..]);
    (
        message.user_id,
        message.granted_party,
        message.queued_user_id,
    ) = (longest, longest, longest);
    message.track_info = longest.map(str::as_bytes);
    assert_eq!(message.encode(&mut [0; 2000]), Err(EncodeError::TooLong));
}
