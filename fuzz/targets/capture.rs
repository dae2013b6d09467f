//! Captures and key files. What we write, we can read back whole.

#![no_main]

#[allow(dead_code)]
#[path = "../../crates/capture/tests/capture/samples.rs"]
mod samples;

use mcx_capture::{Keys, explain};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let _ = Keys::default().read(data);

    let mut keys = Keys::default();
    keys.read(samples::KEY_FILE.as_bytes()).unwrap();
    let mut decrypted = Vec::new();
    let Ok(report) = explain(data, keys, Some(&mut decrypted)) else {
        return;
    };
    assert!(
        !report
            .to_string()
            .contains(|c: char| c.is_control() && c != '\n')
    );

    let again = explain(&decrypted[..], Keys::default(), None).unwrap();
    let [report, again] = [report, again].map(|report| serde_json::to_value(report).unwrap());
    assert_eq!(report["frames"], again["frames"]);
});
