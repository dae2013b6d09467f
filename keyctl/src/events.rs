//! What happened, for `/v1/events` and the audit log.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;

use mcx_identity::Notice;
use mcx_keys::{KeyId, KeyType};
use mcx_link::{Addresses, CallId, DropReason, FloorChange, LegId};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use tokio::sync::watch;

use crate::model::{KeyRecord, NodeName, Signer, Uri};
use crate::time::{Time, wall_clock};

/// The upper bits of an id count the sidecar's starts, so ids rise across restarts.
const RUN_SHIFT: u32 = 40;
/// The most that a reader takes at once, and so the most that a stalled one holds.
const READ_BATCH: usize = 64;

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
    MediaProblem {
        call: CallId,
        leg: LegId,
        reason: DropReason,
        detail: String,
        key_id: Option<KeyId>,
        ssrc: Option<u32>,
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
    /// By a group document.
    CallEnded {
        call: CallId,
        detail: String,
    },
    /// By a group document.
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

#[derive(Clone, Debug, Serialize)]
pub struct Floor {
    call: CallId,
    leg: Option<LegId>,
    user: Option<Arc<str>>,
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
            key_id: key.id,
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
        user: Option<Arc<str>>,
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
            user,
            cause,
        })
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
        fields.insert("time".into(), Time(wall_clock()).to_string().into());
        fields.extend(node.map(|node| ("node".into(), node.into())));
        Rendered {
            kind: fields["type"].as_str().unwrap_or_default().into(),
            audited: fields.contains_key("by"),
            json: Value::Object(fields).to_string(),
        }
    }
}

pub struct Rendered {
    pub kind: String,
    pub json: String,
    /// It names who caused it, and belongs in the audit log.
    pub audited: bool,
}

/// A drop's cause, in words.
pub fn explain(reason: DropReason, key_id: Option<KeyId>) -> String {
    match (reason.explanation().strip_prefix("its key "), key_id) {
        (Some(rest), Some(id)) => format!("key {id} {rest}"),
        _ => format!("a packet was dropped because {}", reason.explanation()),
    }
}

/// The latest events. Readers keep only their place in it.
#[derive(Clone)]
pub struct History {
    all: watch::Sender<Log>,
    /// In a cluster: this node's name, and its own events, which the others read.
    own: Option<(NodeName, watch::Sender<Log>)>,
}

struct Log {
    capacity: usize,
    /// The id of `events[0]`.
    first: u64,
    events: VecDeque<Arc<Rendered>>,
}

impl Log {
    fn end(&self) -> u64 {
        self.first + self.events.len() as u64
    }

    fn push(&mut self, event: Arc<Rendered>) {
        if self.events.len() == self.capacity {
            self.events.pop_front();
            self.first += 1;
        }
        self.events.push_back(event);
    }
}

impl History {
    pub fn new(run: u64, capacity: usize, node: Option<NodeName>) -> Self {
        let log = || {
            watch::Sender::new(Log {
                capacity,
                first: (run << RUN_SHIFT) + 1,
                events: VecDeque::new(),
            })
        };
        Self {
            all: log(),
            own: node.map(|node| (node, log())),
        }
    }

    pub fn publish(&self, event: &Event) -> Arc<Rendered> {
        let event = Arc::new(event.render_at(self.own.as_ref().map(|(node, _)| &**node)));
        if let Some((_, own)) = &self.own {
            own.send_modify(|log| log.push(event.clone()));
        }
        self.add(event.clone());
        event
    }

    /// Adds an event that other nodes do not get from this one.
    pub fn add(&self, event: Arc<Rendered>) {
        self.all.send_modify(|log| log.push(event));
    }

    /// Reads what follows the event `last`, or else what happens from now on. After 0 comes
    /// all that is kept.
    pub fn reader(&self, last: Option<u64>) -> Reader {
        Reader::new(&self.all, last)
    }

    /// Reads only what was published here, with ids of its own.
    pub fn own_reader(&self, last: u64) -> Reader {
        Reader::new(self.own_log(), Some(last))
    }

    pub fn last_own(&self) -> u64 {
        self.own_log().borrow().end() - 1
    }

    fn own_log(&self) -> &watch::Sender<Log> {
        self.own.as_ref().map_or(&self.all, |(_, own)| own)
    }

    pub fn readers(&self) -> usize {
        self.all.receiver_count()
    }
}

pub struct Reader {
    log: watch::Receiver<Log>,
    next: u64,
}

impl Reader {
    fn new(log: &watch::Sender<Log>, last: Option<u64>) -> Self {
        Self {
            next: match last {
                None => log.borrow().end(),
                Some(0) => log.borrow().first,
                Some(id) => id.saturating_add(1),
            },
            log: log.subscribe(),
        }
    }

    /// Waits for events, and gives them with their ids. A gap is an `events_lost`.
    pub async fn read(&mut self) -> Option<Vec<(u64, Arc<Rendered>)>> {
        let next = self.next;
        let log = self.log.wait_for(|log| log.end() != next).await.ok()?;
        if !(log.first..log.end()).contains(&next) {
            let same_run = next >> RUN_SHIFT == log.first >> RUN_SHIFT;
            let count = log.first.checked_sub(next).filter(|_| same_run);
            self.next = log.first;
            let lost = Event::EventsLost { count }.render();
            return Some(vec![(log.first - 1, Arc::new(lost))]);
        }
        let unread = log.events.range((next - log.first) as usize..).cloned();
        let batch: Vec<_> = (next..).zip(unread).take(READ_BATCH).collect();
        self.next += batch.len() as u64;
        Some(batch)
    }
}
