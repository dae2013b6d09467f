//! What happened, for `/v1/events` and the audit log.

mod audit;
mod burst;
mod history;
mod requester;

use std::net::SocketAddr;
use std::sync::Arc;

use mcx_identity::Notice;
use mcx_keys::{KeyId, KeyType};
use mcx_link::{Addresses, CallId, DropReason, FloorChange, LegId};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

pub use self::audit::AuditLog;
pub use self::burst::Burst;
pub use self::history::{History, Reader};
pub use self::requester::Requester;
use crate::model::{KeyRecord, NodeName, Signer, Uri};
use crate::time::{Time, wall_clock};

/// Something that happened. It serialises as readers of `/v1/events` see it.
#[derive(Clone, Debug, Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum Event {
    FloorGranted(Floor),
    FloorQueued(Floor),
    FloorDenied(Floor),
    FloorRevoked(Floor),
    FloorReleased(Floor),
    FloorIdle(Floor),
    FloorInactivity(Floor),
    BurstEnded(Burst),
    CallStarted {
        call: CallId,
        group: Option<Uri>,
    },
    RecorderJoined {
        call: CallId,
        leg: LegId,
        /// Where the speech goes.
        rtp: SocketAddr,
        #[serde(flatten)]
        by: Actor,
    },
    /// Without `by`, it has gone with its call, or because the call has changed.
    RecorderLeft {
        call: CallId,
        leg: LegId,
        #[serde(flatten)]
        by: Option<Actor>,
    },
    MediaProblem {
        call: CallId,
        leg: LegId,
        reason: DropReason,
        detail: String,
        key_id: Option<KeyId>,
        ssrc: Option<u32>,
    },
    /// The relay is too busy for packets of a call, whose legs it cannot name.
    CallOverloaded {
        call: CallId,
        reason: DropReason,
        detail: String,
    },
    AddressLearnt {
        call: CallId,
        leg: LegId,
        #[serde(flatten)]
        addresses: Addresses,
    },
    CallMoved {
        call: CallId,
        #[serde(flatten)]
        addresses: Addresses,
    },
    /// This node has the call now. A `call_moved` tells if its addresses have changed.
    CallTakenOver {
        call: CallId,
        from: NodeName,
    },
    NodeJoined {
        node: NodeName,
    },
    NodeLeft {
        node: NodeName,
    },
    /// A restarted relay refused a call, or one of its legs. It stays stored.
    RestoreFailed {
        call: CallId,
        leg: Option<LegId>,
        detail: String,
    },
    /// The sidecar has ended a call without being asked to.
    CallEnded {
        call: CallId,
        cause: EndCause,
        detail: String,
    },
    /// The client of a pre-established session has accepted a call.
    SessionConnected {
        session: String,
        call: CallId,
        leg: LegId,
    },
    /// It has refused, with a `reason_code`, or has not answered. Its leg ends.
    SessionConnectFailed {
        session: String,
        call: CallId,
        leg: LegId,
        reason_code: Option<u16>,
        detail: String,
    },
    /// By a group document, or because its session has failed to connect or was deleted.
    LegEnded {
        call: CallId,
        leg: LegId,
        detail: String,
    },
    GroupChanged {
        group: Uri,
        #[serde(flatten)]
        by: Actor,
    },
    GroupRemoved {
        group: Uri,
        #[serde(flatten)]
        by: Actor,
    },
    KeyAdded(Key),
    KeyChanged(Key),
    KeyIssued(Key),
    KeyActivated(Key),
    KeyExpired(Key),
    KeyRevoked(Key),
    KeyPurged(Key),
    /// The KMS gave or took a certificate or one of our own keys.
    IdentityChanged {
        #[serde(flatten)]
        notice: Notice,
        #[serde(flatten)]
        by: Actor,
    },
    KmsFailed {
        reason: &'static str,
        detail: String,
    },
    KmsRecovered,
    /// Our own access token cannot be renewed.
    TokenFailed {
        reason: &'static str,
        detail: String,
    },
    TokenRecovered,
    LoggedIn {
        user: String,
        #[serde(flatten)]
        by: Actor,
    },
    RelayConnected,
    RelayDisconnected,
    /// `count` is missing where it is not known, as across a restart.
    EventsLost {
        count: Option<u64>,
    },
}

/// Why the sidecar has ended a call.
#[derive(Clone, Copy, Debug, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum EndCause {
    /// The group's document no longer allows it.
    GroupPolicy,
    /// It has outlasted its `idle_timeout_s`.
    IdleTimeout,
}

#[derive(Clone, Debug, Serialize)]
pub struct Floor {
    pub call: CallId,
    pub leg: Option<LegId>,
    #[serde(flatten)]
    pub requester: Requester,
    cause: Option<u16>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Key {
    key_id: KeyId,
    key_type: KeyType,
    user: Option<Uri>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    groups: Vec<Uri>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub recipients: Vec<Uri>,
    #[serde(flatten)]
    by: Actor,
}

impl Key {
    pub fn new(key: &KeyRecord, by: &Actor) -> Self {
        Self {
            key_id: key.key_id(),
            key_type: key.key_type,
            user: key.user.clone(),
            groups: key.groups.clone(),
            recipients: Vec::new(),
            by: by.clone(),
        }
    }
}

/// Who caused a change.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Actor {
    by: Arc<str>,
    peer: Option<SocketAddr>,
    signer: Option<String>,
}

impl Actor {
    /// The passing of time.
    pub fn schedule() -> Self {
        Self {
            by: "schedule".into(),
            peer: None,
            signer: None,
        }
    }

    pub fn kms() -> Self {
        Self {
            by: "kms".into(),
            ..Self::schedule()
        }
    }

    /// A client of the API, known by the credential that it showed.
    pub fn client(credential: &str, peer: SocketAddr) -> Self {
        Self {
            by: credential.into(),
            peer: Some(peer),
            signer: None,
        }
    }

    /// This client, passing on what `signer` signed.
    pub fn relaying(&self, signer: &Signer) -> Self {
        Self {
            signer: Some(signer.to_string()),
            ..self.clone()
        }
    }
}

impl Event {
    pub fn floor(
        call: CallId,
        leg: Option<LegId>,
        requester: Requester,
        change: FloorChange,
    ) -> Self {
        let (event, cause): (fn(Floor) -> Self, _) = match change {
            FloorChange::Granted => (Self::FloorGranted, None),
            FloorChange::Queued => (Self::FloorQueued, None),
            FloorChange::Denied { cause } => (Self::FloorDenied, Some(cause)),
            FloorChange::Revoked { cause } => (Self::FloorRevoked, Some(cause)),
            FloorChange::Released => (Self::FloorReleased, None),
            FloorChange::Idle => (Self::FloorIdle, None),
            FloorChange::Inactivity => (Self::FloorInactivity, None),
        };
        event(Floor {
            call,
            leg,
            requester,
            cause,
        })
    }

    /// Whether it tells of a request by which a recorder has joined or left.
    pub fn is_recorders_request(&self) -> bool {
        matches!(
            self,
            Self::RecorderJoined { .. } | Self::RecorderLeft { by: Some(_), .. }
        )
    }

    /// The event's JSON, with the time and without fields that have no value.
    pub fn render(&self) -> Rendered {
        self.render_at(None)
    }

    fn render_at(&self, node: Option<&str>) -> Rendered {
        let Ok(Value::Object(fields)) = serde_json::to_value(self) else {
            unreachable!("an event serialises as an object");
        };
        let mut fields: Map<_, _> = fields.into_iter().filter(|(_, v)| !v.is_null()).collect();
        name_session(&mut fields);
        fields.insert("time".into(), Time(wall_clock()).to_string().into());
        fields.extend(node.map(|node| ("node".into(), node.into())));
        Rendered {
            kind: fields["type"].as_str().unwrap_or_default().into(),
            audited: fields.contains_key("by"),
            json: Value::Object(fields).to_string(),
        }
    }
}

/// Rewrites an event about the call that stands for a pre-established session.
fn name_session(fields: &mut Map<String, Value>) {
    let call = fields.get("call").and_then(Value::as_str).map(CallId::from);
    let Some(session) = call.as_ref().and_then(CallId::session) else {
        return;
    };
    fields.remove("call");
    fields.remove("leg");
    fields.insert("session".into(), session.into());
    if let Some(rest) = fields["type"]
        .as_str()
        .and_then(|kind| kind.strip_prefix("call_"))
    {
        fields["type"] = format!("session_{rest}").into();
    }
}

/// An event as JSON, written once for all its readers.
pub struct Rendered {
    pub kind: String,
    pub json: String,
    /// It names who caused it, and belongs in the audit log.
    pub audited: bool,
}

/// A drop's cause, in words.
pub fn explain(reason: DropReason, key_id: Option<KeyId>) -> String {
    if let Some(words) = delivery_failure(reason) {
        return words.into();
    }
    match (reason.explanation().strip_prefix("its key "), key_id) {
        (Some(rest), Some(id)) => format!("key {id} {rest}"),
        _ => format!("a packet was dropped because {}", reason.explanation()),
    }
}

/// Words for the causes that are no fault of one packet, with what to do about them.
fn delivery_failure(reason: DropReason) -> Option<&'static str> {
    Some(match reason {
        DropReason::SendFailed => {
            "the relay cannot send to the leg: its host has no route to the address, or the \
             address does not answer; check the address, the leg's network and the firewall"
        }
        DropReason::Overloaded => {
            "speech was dropped because it had waited too long: the relay is overloaded, or a \
             caller talked for too long before anybody answered"
        }
        DropReason::SocketOverflow => {
            "packets were lost because they arrived faster than the relay could read them: \
             the relay is overloaded, or the call's port is being flooded"
        }
        DropReason::Outranked => {
            "the leg missed a talker, because its single stream was carrying one who goes first; \
             with stream per_talker it hears all who talk at once"
        }
        DropReason::SsrcClash => {
            "a packet was dropped because another sender already uses its SSRC: \
             trunks form a loop, or two legs send RTCP as one source"
        }
        _ => return None,
    })
}
