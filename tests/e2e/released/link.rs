//! The frames between the sidecar and the relay.

use std::os::unix::net::UnixStream;

use mcx_link::{Down, HEADER_LEN, Up, decode, encode};

use super::json::{assert_keeps, with_unknown_fields};
use super::{Release, read_frame, write_frame};
use crate::harness::*;

/// Reads `frame` into this build's types, and writes it again.
#[track_caller]
fn rewritten(sender: &str, frame: &Value) -> Value {
    let text = frame.to_string();
    let bytes = match sender {
        "sidecar" => decode::<Down>(text.as_bytes()).and_then(|frame| encode(&frame)),
        _ => decode::<Up>(text.as_bytes()).and_then(|frame| encode(&frame)),
    };
    let bytes = bytes.unwrap_or_else(|error| panic!("{error}: {text}"));
    serde_json::from_slice(&bytes[HEADER_LEN..]).unwrap()
}

#[test]
fn every_frame_is_read_and_written_again_as_it_was() {
    for release in Release::all() {
        for recorded in release.transcript("link.txt", &Site::new(Backend::Auto)) {
            assert_keeps(
                &recorded.frame,
                &rewritten(&recorded.sender, &recorded.frame),
            );
        }
    }
}

#[test]
fn unknown_fields_in_frames_are_passed_over() {
    for release in Release::all() {
        for recorded in release.transcript("link.txt", &Site::new(Backend::Auto)) {
            let extended = with_unknown_fields(&recorded.frame);
            assert_keeps(&recorded.frame, &rewritten(&recorded.sender, &extended));
        }
    }
}

/// A result without the wording of an error, and without what depends on the packets or the host.
fn essence(result: &Value) -> Value {
    let mut result = result.clone();
    for (path, names) in [
        ("/Err", &["detail"][..]),
        ("/Ok/load", &["busy", "free_calls"]),
        (
            "/Ok/call",
            &["talkers", "queue", "received", "sent", "drops"],
        ),
        ("/Ok", &["marks", "idle_times"]),
    ] {
        if let Some(Value::Object(fields)) = result.pointer_mut(path) {
            fields.retain(|name, _| !names.contains(&name.as_str()));
        }
    }
    if let Some(Value::Object(legs)) = result.pointer_mut("/Ok/call/legs") {
        for leg in legs.values_mut() {
            *leg = json!({ "media_key": leg["media_key"], "floor_key": leg["floor_key"] });
        }
    }
    result
}

#[test]
fn the_relay_answers_the_recorded_requests_as_the_release_did() {
    for release in Release::all() {
        let mut site = Site::new(Backend::Auto);
        site.relay = Some(site.spawn(site.relay_command()));
        let link = wait_for("the link", || {
            UnixStream::connect(site.path("run/relay.sock")).ok()
        });
        let mut replies = 0;
        for recorded in release.transcript("link.txt", &site) {
            let mut frame = recorded.frame;
            if recorded.sender == "sidecar" {
                write_frame(&link, &frame);
            } else if let Some(hello) = frame.get_mut("hello") {
                // The back end depends on the host.
                hello["relay"].as_object_mut().unwrap().remove("io");
                assert_keeps(&frame, &read_frame(&link));
            } else if let Some(expected) = frame.get("reply") {
                let mut frames = std::iter::repeat_with(|| read_frame(&link));
                let reply = frames
                    .find_map(|frame| frame.get("reply").cloned())
                    .unwrap();
                assert_eq!(reply["id"], expected["id"]);
                assert_keeps(&essence(&expected["result"]), &essence(&reply["result"]));
                replies += 1;
            }
        }
        assert!(replies > 0);
    }
}
