//! SDP, as an offer and as an answer. What we answer is plain ASCII that we can read ourselves.

#![no_main]

#[allow(dead_code)]
#[path = "../../crates/sdp/tests/sdp/samples.rs"]
mod samples;

use mcx_sdp::{Description, Format, Offer, Profile};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Ok(description) = Description::parse(&String::from_utf8_lossy(data)) else {
        return;
    };
    let _ = Offer::new(samples::local(), Profile::Savp, Format::amr_wb(96)).accept(&description);
    if let Ok((answer, _)) = description.answer(&samples::keyed_answer()) {
        let printable = |line: &str| line.bytes().all(|byte| (b' '..=b'~').contains(&byte));
        assert!(answer.split("\r\n").all(printable));
        Description::parse(&answer).unwrap();
    }
});
