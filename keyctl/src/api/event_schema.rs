//! The schema of an event, for `openapi.json`. No value of these types is ever made.
//!
//! It is one flat object, from which a generator makes one class. The tests check the events that
//! they read against it.

#![allow(dead_code, reason = "only the schemas of these types are used")]

use utoipa::ToSchema;

use crate::model::Uri;
use crate::time::Time;

/// The `data` of a server-sent event. A field without a value is left out. Later releases may add
/// types and fields.
#[derive(ToSchema)]
pub struct Event {
    r#type: EventType,
    time: Time,
    /// In a cluster: the node on which it happened, or that joined or left.
    node: Option<String>,
    call: Option<String>,
    leg: Option<String>,
    /// A pre-established session.
    session: Option<String>,
    user: Option<String>,
    /// The member's functional alias.
    alias: Option<String>,
    location: Option<EventLocation>,
    group: Option<Uri>,
    cause: Option<EventCause>,
    /// Why packets were dropped, or why a server could not be used.
    reason: Option<String>,
    /// With which a session's client refused a call.
    reason_code: Option<u16>,
    /// The cause in words.
    detail: Option<String>,
    ssrc: Option<u32>,
    /// A leg's learnt address for speech, or a call's new one.
    rtp: Option<String>,
    rtcp: Option<String>,
    floor: Option<String>,
    /// The node that had the call.
    from: Option<String>,
    /// Of a talk burst, as are the fields up to `lost`.
    priority: Option<u8>,
    emergency: Option<bool>,
    imminent_peril: Option<bool>,
    #[schema(value_type = Option<Value>)]
    codec: Option<serde_json::Value>,
    start: Option<Time>,
    end: Option<Time>,
    duration_ms: Option<u64>,
    packets: Option<u64>,
    lost: Option<u64>,
    key_id: Option<String>,
    key_type: Option<String>,
    /// The groups of a key.
    groups: Option<Vec<Uri>>,
    /// Those for whom a key's messages were made.
    recipients: Option<Vec<Uri>>,
    /// Who caused it: `token`, `oidc:` and a subject, `schedule` or `kms`.
    by: Option<String>,
    /// The address that the request came from.
    peer: Option<String>,
    /// Who signed the key's MIKEY message.
    signer: Option<String>,
    /// What the KMS has changed, such as `key_set_added`.
    change: Option<String>,
    /// The key period of a key set.
    period: Option<u64>,
    /// The KMS of a certificate.
    kms: Option<String>,
    /// The id of a transport key.
    id: Option<String>,
    /// How many events were lost, if that is known.
    count: Option<u64>,
}

#[derive(ToSchema)]
#[schema(rename_all = "snake_case")]
enum EventType {
    FloorGranted,
    FloorQueued,
    FloorDenied,
    FloorRevoked,
    FloorReleased,
    FloorIdle,
    FloorInactivity,
    BurstEnded,
    MediaProblem,
    CallOverloaded,
    AddressLearnt,
    CallStarted,
    CallMoved,
    CallTakenOver,
    CallEnded,
    LegEnded,
    RestoreFailed,
    RecorderJoined,
    RecorderLeft,
    NodeJoined,
    NodeLeft,
    SessionConnected,
    SessionConnectFailed,
    SessionMoved,
    SessionTakenOver,
    SessionOverloaded,
    SessionEnded,
    GroupChanged,
    GroupRemoved,
    KeyAdded,
    KeyChanged,
    KeyIssued,
    KeyActivated,
    KeyExpired,
    KeyRevoked,
    KeyPurged,
    IdentityChanged,
    KmsFailed,
    KmsRecovered,
    TokenFailed,
    TokenRecovered,
    LoggedIn,
    RelayConnected,
    RelayDisconnected,
    EventsLost,
}

/// The cause code of a floor message, or else the name of why something has ended.
#[derive(serde::Serialize, ToSchema)]
#[serde(untagged)]
enum EventCause {
    Code(u16),
    Name(String),
}

/// Where a member says that it is.
#[derive(ToSchema)]
struct EventLocation {
    r#type: String,
    /// As the floor message codes it, in hex.
    value: String,
    latitude: Option<f64>,
    longitude: Option<f64>,
}
