//! A relay that only keeps what it is told.

use std::collections::{BTreeMap, HashSet};
use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::JoinHandle;

use mcx_link::*;

/// A leg with this RTP port is refused.
pub const REFUSED_PORT: u16 = 666;

#[derive(Clone, Debug, PartialEq)]
pub struct Call {
    pub spec: Arc<CallSpec>,
    pub legs: BTreeMap<LegId, Arc<LegSpec>>,
    pub ports: Ports,
}

#[derive(Default)]
pub struct Held {
    pub rings: BTreeMap<String, KeyChain>,
    pub calls: BTreeMap<String, Call>,
    /// Every block that was handed over, in order.
    pub blocks: Vec<(KeyTag, IndexBlock)>,
    /// The kind of every request, in order.
    pub requests: Vec<String>,
    /// The rings that it held when each call was put.
    pub rings_before: BTreeMap<String, Vec<String>>,
    pub taken_ports: HashSet<u16>,
    /// Reads requests and answers none.
    pub frozen: bool,
    /// Says hello as release 0.1.0 does.
    pub is_released: bool,
    /// What it says of every leg.
    pub leg_status: LegStatus,
    stale: HashSet<String>,
    stream: Option<UnixStream>,
    stopping: bool,
}

pub struct Relay {
    held: Arc<Mutex<Held>>,
    socket: PathBuf,
    thread: Option<JoinHandle<()>>,
}

impl Relay {
    pub fn start(socket: &Path, held: Held) -> Self {
        let held = Arc::new(Mutex::new(held));
        let (listener, shared) = (UnixListener::bind(socket).unwrap(), held.clone());
        let accept = move || {
            for stream in listener.incoming().map(Result::unwrap) {
                let mut held = shared.lock().unwrap();
                if held.stopping {
                    return;
                }
                held.stream = stream.try_clone().ok();
                drop(held);
                serve(stream, &shared);
            }
        };
        Self {
            held,
            socket: socket.into(),
            thread: Some(std::thread::spawn(accept)),
        }
    }

    pub fn held(&self) -> MutexGuard<'_, Held> {
        self.held.lock().unwrap_or_else(|error| error.into_inner())
    }

    pub fn send(&self, message: Up) {
        self.held().send(&message);
    }

    pub fn leg(&self, call: &str, leg: &str) -> Arc<LegSpec> {
        self.held().calls[call].legs[&leg.into()].clone()
    }

    pub fn legs(&self, call: &str) -> Vec<String> {
        self.held().calls[call]
            .legs
            .keys()
            .map(LegId::to_string)
            .collect()
    }

    pub fn ring(&self, id: &str) -> KeyChain {
        self.held().rings[id].clone()
    }

    /// The ids in a ring, in its order.
    pub fn keys(&self, ring: &str) -> Vec<String> {
        let id = |context: KeyContext| match context.material {
            KeyMaterial::Mikey { id, .. } => id.to_string(),
            KeyMaterial::Master(_) => "master".into(),
        };
        self.ring(ring).keys.into_iter().map(id).collect()
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.held().stopping = true;
        if let Some(stream) = &self.held().stream {
            drop(stream.shutdown(Shutdown::Both));
        }
        drop(UnixStream::connect(&self.socket));
        drop(self.thread.take().map(JoinHandle::join));
        drop(std::fs::remove_file(&self.socket));
    }
}

fn serve(mut stream: UnixStream, held: &Mutex<Held>) -> Option<()> {
    loop {
        let mut header = [0; HEADER_LEN];
        stream.read_exact(&mut header).ok()?;
        let mut body = vec![0; frame_len(header).unwrap()];
        stream.read_exact(&mut body).ok()?;
        let mut held = held.lock().unwrap();
        let answer = match decode(&body).unwrap() {
            _ if held.frozen => continue,
            Down::Hello { version } => Up::Hello {
                version,
                relay: held.info(),
                serves_until_ms: None,
            },
            Down::Request { id, request } => Up::Reply {
                id,
                result: held.apply(request),
            },
        };
        held.send(&answer);
    }
}

fn refusal(kind: LinkErrorKind, leg: Option<&LegId>) -> LinkError {
    LinkError {
        kind,
        leg: leg.cloned(),
        field: leg.map(|_| "rtp".into()),
        detail: "the mock refuses".into(),
    }
}

impl Held {
    fn info(&self) -> RelayInfo {
        let mut info = RelayInfo {
            advertised: vec!["127.0.0.1".parse().unwrap(), "::1".parse().unwrap()],
            io: "mock".into(),
            workers: 1,
            ..RelayInfo::default()
        };
        if !self.is_released {
            info.features = RelayInfo::current_features();
            let inside = vec!["127.0.0.9".parse().unwrap()];
            info.networks.insert("inside".into(), inside);
        }
        info
    }

    fn send(&mut self, message: &Up) {
        drop(
            self.stream
                .as_ref()
                .unwrap()
                .write_all(&encode(message).unwrap()),
        );
    }

    fn check(&self, id: &LegId, leg: &LegSpec) -> Result<(), LinkError> {
        if let MediaKeys::Group { ring, .. } = &leg.media {
            assert!(
                self.rings.contains_key(ring.as_str()),
                "{ring} must come first"
            );
        }
        match leg.rtp.port() {
            REFUSED_PORT => Err(refusal(LinkErrorKind::Invalid, Some(id))),
            _ => Ok(()),
        }
    }

    fn call(&mut self, id: &CallId) -> Result<&mut Call, LinkError> {
        let call = self.calls.get_mut(id.as_str());
        call.ok_or(refusal(LinkErrorKind::NotFound, None))
    }

    fn ports(&self, id: &CallId, asked: Option<Ports>) -> Result<Ports, LinkError> {
        let used: HashSet<_> = self.calls.values().map(|call| call.ports.rtp).collect();
        let free = |port: &u16| !used.contains(port) && !self.taken_ports.contains(port);
        match (self.calls.get(id.as_str()), asked) {
            (Some(call), _) => Ok(call.ports),
            (None, Some(ports)) if free(&ports.rtp) => Ok(ports),
            (None, Some(_)) => Err(refusal(LinkErrorKind::PortsTaken, None)),
            (None, None) => {
                let rtp = (20_000..).step_by(4).find(free).unwrap();
                Ok(Ports {
                    rtp,
                    rtcp: rtp + 1,
                    floor: rtp + 2,
                })
            }
        }
    }

    fn apply(&mut self, request: Request) -> Result<Reply, LinkError> {
        // A node of a cluster sends these four times a second, whatever a test does.
        let is_periodic = matches!(
            request,
            Request::Load | Request::ExportMarks | Request::ServeUntil { .. }
        );
        if !is_periodic {
            let kind = format!("{request:?}");
            self.requests
                .extend(kind.split([' ', '(']).next().map(String::from));
        }
        match request {
            Request::BeginSync => {
                self.stale = self
                    .rings
                    .keys()
                    .chain(self.calls.keys())
                    .cloned()
                    .collect();
            }
            Request::EndSync => {
                self.rings.retain(|id, _| !self.stale.contains(id));
                self.calls.retain(|id, _| !self.stale.contains(id));
            }
            Request::PutRings(rings) => {
                for (id, mut ring) in rings {
                    assert!(ring.keys.len().max(ring.withdrawn.len()) <= MAX_CHAIN_KEYS);
                    for key in &mut ring.keys {
                        let block = key.indexes.take();
                        self.blocks
                            .extend(block.map(|block| (key.material.tag(), block)));
                    }
                    self.stale.remove(id.as_str());
                    self.rings.insert(id.to_string(), ring);
                }
            }
            Request::DeleteRing { id } => drop(self.rings.remove(id.as_str())),
            Request::AddIndexes { key, block } => self.blocks.push((key, block)),
            Request::PutCall {
                id,
                spec,
                legs,
                ports,
            } => {
                legs.iter().try_for_each(|(id, leg)| self.check(id, leg))?;
                let ports = self.ports(&id, ports)?;
                let rings = self.rings.keys().cloned().collect();
                self.rings_before.insert(id.to_string(), rings);
                self.stale.remove(id.as_str());
                self.calls
                    .insert(id.to_string(), Call { spec, legs, ports });
                return Ok(Reply::Ports(ports));
            }
            Request::DeleteCall { id } => drop(self.calls.remove(id.as_str())),
            Request::PutLeg { call, id, spec } => {
                self.check(&id, &spec)?;
                self.call(&call)?.legs.insert(id, spec);
            }
            Request::DeleteLeg { call, id } => drop(self.call(&call)?.legs.remove(&id)),
            Request::Floor { call, .. } => drop(self.call(&call)?),
            Request::Inspect { call, legs } => {
                let all = Vec::from_iter(self.call(&call)?.legs.keys().cloned());
                let legs = legs.unwrap_or(all).into_iter();
                return Ok(Reply::Call(Box::new(CallStatus {
                    received: 7,
                    drops: [(DropReason::Replayed, 2)].into(),
                    legs: legs.map(|id| (id, self.leg_status.clone())).collect(),
                    ..CallStatus::default()
                })));
            }
            Request::Load => {
                return Ok(Reply::Load(Load {
                    calls: self.calls.len(),
                    free_calls: 10_000,
                    ..Load::default()
                }));
            }
            Request::IdleTimes { .. } => assert!(!self.is_released),
            _ => {}
        }
        Ok(Reply::Done)
    }
}
