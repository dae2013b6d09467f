mod files;
mod key_files;
mod mirrors;
mod off_network;
mod samples;
mod streams;
mod tshark;

use mcx_capture::{Keys, Report};
use serde_json::Value;

fn keys(key_file: &str) -> Keys {
    let mut keys = Keys::default();
    if !key_file.is_empty() {
        keys.read(key_file.as_bytes()).unwrap();
    }
    keys
}

fn report(capture: &[u8], key_file: &str) -> Report {
    mcx_capture::explain(capture, keys(key_file), None).unwrap()
}

fn explain(capture: &[u8], key_file: &str) -> Value {
    serde_json::to_value(report(capture, key_file)).unwrap()
}

fn decrypt(capture: &[u8], key_file: &str) -> Vec<u8> {
    let mut output = Vec::new();
    mcx_capture::explain(capture, keys(key_file), Some(&mut output)).unwrap();
    output
}

/// The frames of a pcapng file.
fn frames_of(pcapng: &[u8]) -> Vec<Vec<u8>> {
    let mut reader = pcap_file::pcapng::PcapNgReader::new(pcapng).unwrap();
    let mut frames = Vec::new();
    while let Some(block) = reader.next_block() {
        frames.extend(
            block
                .unwrap()
                .0
                .into_enhanced_packet()
                .map(|packet| packet.data.into_owned()),
        );
    }
    frames
}

/// Checks the fields that `expected` has, and no others.
#[track_caller]
fn assert_has(found: &Value, expected: Value) {
    for (name, value) in expected.as_object().unwrap() {
        assert_eq!(&found[name], value, "{name} in {found:#}");
    }
}
