//! Map and Unmap Group To Bearer.

use mcx_floor::*;

use crate::call::hex;

const GROUP: &str = "sip:f";
pub const MAP_V4: &str = "80cc000a 00000007 4d434d43 02057369 703a6600 01060a0b 0c00f110 000e1200 00001388 0000138a ef010203";

pub fn map(address: &str, floor_line: u8, plmn: Option<[u8; 3]>) -> BearerMessage<'static> {
    let floor_port = if floor_line == 0 { 0 } else { 5000 };
    BearerMessage::Map {
        sender_ssrc: 7,
        group: GROUP,
        tmgi: Tmgi {
            service_id: [10, 11, 12],
            plmn,
        },
        subchannel: Subchannel {
            audio_line: 1,
            floor_line,
            floor_port,
            media_port: 5002,
            address: address.parse().unwrap(),
        },
    }
}

pub fn write(message: &BearerMessage<'_>) -> Vec<u8> {
    let mut buffer = vec![0xff; MAX_MESSAGE_LEN];
    let len = message.encode(&mut buffer).unwrap();
    buffer.truncate(len);
    buffer
}

pub fn read(datagram: &[u8]) -> Result<Option<BearerMessage<'_>>, ParseError> {
    BearerMessage::parse(packets(datagram).next().unwrap()?)
}

#[test]
fn messages_match_their_bytes() {
    let map_v6 = "80cc000c 00000007 4d434d43 02057369 703a6600 01030a0b 0c000000 00161010 0000138a ff3e0000 00000000 00000000 00000001";
    let cases = [
        (map("239.1.2.3", 2, Some([0x00, 0xf1, 0x10])), MAP_V4),
        (map("ff3e::1", 0, None), map_v6),
        (
            BearerMessage::Unmap {
                sender_ssrc: 7,
                group: GROUP,
            },
            "81cc0004 00000007 4d434d43 02057369 703a6600",
        ),
    ];
    for (message, bytes) in cases {
        assert_eq!(write(&message), hex(bytes));
        assert_eq!(read(&hex(bytes)), Ok(Some(message)));
    }
}

#[test]
fn the_legacy_name_and_group_field_are_accepted() {
    let legacy = MAP_V4.replace("4d434d43 02", "4d434350 03");
    assert_eq!(read(&hex(&legacy)).unwrap(), read(&hex(MAP_V4)).unwrap());
}

#[test]
fn other_messages_are_skipped_and_faults_are_named() {
    let cases = [
        ("80cc", "82cc", Ok(None)),
        ("4d434d43", "4d435054", Ok(None)),
        ("0205", "0905", Err(ParseError::MissingField(2))),
        ("0106", "0906", Err(ParseError::MissingField(1))),
        ("0106", "0105", Err(ParseError::BadField(1))),
        ("000e1200", "000e1210", Err(ParseError::BadField(0))),
        ("00001388", "00011388", Err(ParseError::BadField(0))),
    ];
    for (from, to, expected) in cases {
        assert_eq!(read(&hex(&MAP_V4.replace(from, to))), expected);
    }
    assert_eq!(
        map("239.1.2.3", 16, None).encode(&mut [0; 100]),
        Err(EncodeError::BadField(0))
    );
}
