//! Link frames in both directions. Whatever is read can be written and read again.

#![no_main]

use mcx_link::{Down, HEADER_LEN, MAX_FRAME_LEN, Up, decode, encode, frame_len};

fn round_trip<T: serde::Serialize + serde::de::DeserializeOwned>(body: &[u8]) {
    if let Ok(message) = decode::<T>(body) {
        decode::<T>(&encode(&message).unwrap()[HEADER_LEN..]).unwrap();
    }
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((header, body)) = data.split_first_chunk() else {
        return;
    };
    assert!(frame_len(*header).unwrap_or(0) <= MAX_FRAME_LEN);
    round_trip::<Down>(body);
    round_trip::<Up>(body);
});
