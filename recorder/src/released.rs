//! Holds the recorder's settings and metrics against those of each release, in `tests/released`.

use std::fs;

use serde_json::Value;

use crate::metrics::Metrics;
use crate::settings::Settings;

/// This file of each release that had a recorder.
fn of_each_release(name: &str) -> Vec<String> {
    let releases = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/released")).unwrap();
    let paths = releases.map(|release| release.unwrap().path().join(name));
    let texts: Vec<_> = paths
        .filter_map(|path| fs::read_to_string(path).ok())
        .collect();
    assert!(!texts.is_empty(), "no release has {name}");
    texts
}

#[test]
fn every_setting_is_still_read_and_keeps_its_default() {
    for text in of_each_release("recorder-settings.json") {
        let files: Value = serde_json::from_str(&text).unwrap();
        let read = |name: &str| {
            let settings: Settings = serde_json::from_value(files[name].clone()).unwrap();
            format!("{settings:#?}")
        };
        assert_ne!(read("every"), read("required"));
        assert_eq!(read("defaults"), read("required"));
    }
}

#[test]
fn every_metric_keeps_its_name_and_type() {
    let now = Metrics::default().render();
    for text in of_each_release("recorder-metrics.txt") {
        for declaration in text.lines().filter(|line| line.starts_with("# TYPE")) {
            assert!(now.lines().any(|line| line == declaration), "{declaration}");
        }
    }
}
