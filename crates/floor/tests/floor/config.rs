//! Settings as an operator writes them.

use mcx_floor::Config;
use serde_json::{Value, from_value, json};

#[test]
fn omitted_settings_take_their_defaults() {
    let config: Config =
        from_value(json!({ "release": 19, "call_type": "imminent_peril" })).unwrap();
    assert_eq!(
        (u8::from(config.release), config.end_of_media_ms),
        (19, 4000)
    );
    assert_eq!(from_value::<Config>(json!({})).unwrap(), Config::default());
    assert_eq!(Config::default().validate(), Ok(()));
}

#[test]
fn errors_name_the_field() {
    let cases = [
        (json!({ "t1": 5 }), "unknown field `t1`"),
        (
            json!({ "release": 12 }),
            "release must be from 13 to 19, not 12",
        ),
        (
            json!({ "max_talkers": 0 }),
            "max_talkers must be from 1 to 16, not 0",
        ),
        (
            json!({ "queue_limit": 201 }),
            "queue_limit must be from 0 to 200",
        ),
        (json!({ "end_of_media_ms": 0 }), "end_of_media_ms must"),
        (json!({ "max_talk_ms": 1 }), "max_talk_ms must"),
        (json!({ "idle_repeat_ms": 0 }), "idle_repeat_ms must"),
        (json!({ "revoke_repeats": 255 }), "revoke_repeats must"),
        (
            json!({ "max_talkers": 2, "dual_floor": true }),
            "dual_floor needs max_talkers to be 1",
        ),
        (
            json!({ "max_talkers": 2, "release": 14 }),
            "max_talkers needs release 15",
        ),
    ];
    for (settings, expected) in cases {
        let error = refusal(settings);
        assert!(error.starts_with(expected), "{error}");
    }
}

fn refusal(settings: Value) -> String {
    match from_value::<Config>(settings) {
        Ok(config) => config.validate().unwrap_err().to_string(),
        Err(error) => error.to_string(),
    }
}
