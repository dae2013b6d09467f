//! Floor and bearer messages. Whatever is read and can be written again reads the same.

#![no_main]

use mcx_floor::{BearerMessage, MAX_MESSAGE_LEN, Release, messages, packets};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut buf = [0; MAX_MESSAGE_LEN];
    for release in [13, 17, 19].map(|number| Release::try_from(number).unwrap()) {
        for message in messages(data, release).flatten() {
            if let Ok(len) = message.encode(&mut buf) {
                assert_eq!(messages(&buf[..len], release).next(), Some(Ok(message)));
            }
        }
    }
    for packet in packets(data).flatten() {
        if let Ok(Some(message)) = BearerMessage::parse(packet)
            && let Ok(len) = message.encode(&mut buf)
        {
            let packet = packets(&buf[..len]).next().unwrap().unwrap();
            assert_eq!(BearerMessage::parse(packet), Ok(Some(message)));
        }
    }
});
