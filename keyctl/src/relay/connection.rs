//! One connection to the relay.

use std::collections::HashMap;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};
use std::time::Duration;

use anyhow::{bail, ensure};
use dashmap::DashMap;
use mcx_link::{
    Addresses, CallId, ConnectReport, Down, IdleTime, KeyTag, LegId, LinkError, LinkErrorKind,
    RelayInfo, RelayTroubles, Reply, Request, Up, Wiped,
};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;
use tokio::net::unix::{OwnedReadHalf, OwnedWriteHalf};
use tokio::sync::{Notify, mpsc, oneshot};

use crate::events::{Event, History, Requester, explain};
use crate::problem::{Cause, Problem};
use crate::settings;

/// A relay that leaves a request unanswered for this long counts as gone.
const REPLY_TIMEOUT: Duration = Duration::from_secs(5);
const FRAMES_PER_WRITE: usize = 256;

pub type Answer = Result<Reply, LinkError>;

/// The connection ended before the relay answered.
#[derive(Clone, Copy, Debug)]
pub struct Lost;

impl From<Lost> for Problem {
    fn from(Lost: Lost) -> Self {
        Cause::RelayAway.because("the relay did not answer")
    }
}

impl From<LinkError> for Problem {
    fn from(refusal: LinkError) -> Self {
        let cause = match refusal.kind {
            LinkErrorKind::Invalid => Cause::Invalid,
            LinkErrorKind::NotFound => Cause::NotFound,
            LinkErrorKind::Conflict => Cause::Conflict,
            LinkErrorKind::PortsTaken | LinkErrorKind::Limit => Cause::Limit,
            LinkErrorKind::Draining => Cause::Draining,
        };
        let problem = cause.because(refusal.detail);
        match refusal.field {
            Some(field) => problem.within(&field),
            None => problem,
        }
    }
}

/// What the relay has reported and the engine has yet to act on. A later report replaces an earlier
/// one on the same subject, so this stays bounded and reading the link never waits for the engine.
#[derive(Default)]
pub struct Updates {
    pub learnt: HashMap<(CallId, LegId), Addresses>,
    pub connects: HashMap<(CallId, LegId), ConnectReport>,
    pub indexes_wanted: HashMap<KeyTag, u32>,
}

/// One connection to the relay. Any thread can send requests on it; a task reads the answers.
pub struct Connection {
    frames: mpsc::UnboundedSender<Wiped>,
    info: OnceLock<RelayInfo>,
    next_id: AtomicU64,
    /// Where to deliver the answer to each request that is under way, by its id.
    waiting: DashMap<u64, oneshot::Sender<Answer>>,
    state: Mutex<ConnectionState>,
    closing: Notify,
    floor_changed: Notify,
    history: History,
    wake_engine: Box<dyn Fn() + Send + Sync>,
}

#[derive(Default)]
struct ConnectionState {
    updates: Option<Updates>,
    /// The keys that need indexes whether or not the store can be written, with how many.
    nearly_out: HashMap<KeyTag, u32>,
    troubles: RelayTroubles,
    first_deadline: Option<Duration>,
    closed: Option<String>,
    hung_up: bool,
}

impl Connection {
    /// Connects and says hello. `None` means that nothing listens.
    pub async fn dial(
        settings: &settings::Link,
        history: History,
        wake_engine: impl Fn() + Send + Sync + 'static,
    ) -> anyhow::Result<Option<Arc<Self>>> {
        use io::ErrorKind::{ConnectionRefused, NotFound};
        let stream = match UnixStream::connect(&settings.socket).await {
            Err(error) if matches!(error.kind(), NotFound | ConnectionRefused) => return Ok(None),
            stream => stream?,
        };
        let uid = stream.peer_cred()?.uid();
        let trusted = match settings.peer_uid {
            Some(allowed) => uid == allowed,
            None => uid == 0 || uid == rustix::process::geteuid().as_raw(),
        };
        ensure!(trusted, "it runs as user {uid}; see link.peer_uid");
        let (frames, outgoing) = mpsc::unbounded_channel();
        let version = mcx_link::VERSION;
        frames.send(mcx_link::encode(&Down::Hello { version })?)?;
        let connection = Arc::new(Self {
            frames,
            info: OnceLock::new(),
            next_id: AtomicU64::new(1),
            waiting: DashMap::new(),
            state: Mutex::default(),
            closing: Notify::new(),
            floor_changed: Notify::new(),
            history,
            wake_engine: Box::new(wake_engine),
        });
        tokio::spawn(connection.clone().run(stream, outgoing));
        Ok(Some(connection))
    }

    /// Known once the relay has said hello.
    pub fn info(&self) -> Option<&RelayInfo> {
        self.info.get()
    }

    /// Until when the relay could serve as this connection began, by the host's monotonic clock.
    pub fn first_deadline(&self) -> Option<Duration> {
        self.state().first_deadline
    }

    /// How long `call`, or each call for `None`, has gone without a packet. A call that has had
    /// none is left out. Gives nothing if the relay does not answer, or is too old to know.
    pub async fn idle_times(self: &Arc<Self>, call: Option<CallId>) -> Option<Vec<IdleTime>> {
        let mut features = self.info()?.features.iter();
        if !features.any(|name| name == RelayInfo::IDLE_TIMES) {
            return None;
        }
        match self.request(Request::IdleTimes { call }).await {
            Ok(Ok(Reply::IdleTimes(times))) => Some(times),
            _ => None,
        }
    }

    /// Why the connection ended, if it has.
    pub fn closed(&self) -> Option<String> {
        self.state().closed.clone()
    }

    /// Whether it was the relay that ended the connection.
    pub fn has_hung_up(&self) -> bool {
        self.state().hung_up
    }

    /// Returns once a call's floor has changed since this last returned.
    pub async fn floor_changed(&self) {
        self.floor_changed.notified().await;
    }

    pub fn take_updates(&self) -> Option<Updates> {
        self.state().updates.take()
    }

    pub fn take_keys_nearly_out(&self) -> HashMap<KeyTag, u32> {
        std::mem::take(&mut self.state().nearly_out)
    }

    /// What the relay last said was wrong.
    pub fn troubles(&self) -> RelayTroubles {
        self.state().troubles
    }

    pub fn close(&self, why: impl ToString) {
        self.state().closed.get_or_insert_with(|| why.to_string());
        self.waiting.clear();
        self.closing.notify_one();
        (self.wake_engine)();
    }

    /// Sends at once, so that requests can be pipelined. The answer need not be awaited.
    pub fn request(
        self: &Arc<Self>,
        request: Request,
    ) -> impl Future<Output = Result<Answer, Lost>> + use<> {
        let (answer, answered) = oneshot::channel();
        let id = self.next_id.fetch_add(1, Ordering::Relaxed);
        match mcx_link::encode(&Down::Request { id, request }) {
            Ok(frame) => {
                // Entered before the check, so that either `close` or this removes it.
                self.waiting.insert(id, answer);
                if self.state().closed.is_some() || self.frames.send(frame).is_err() {
                    self.waiting.remove(&id);
                }
            }
            Err(error) => drop(answer.send(Err(LinkError {
                kind: LinkErrorKind::Limit,
                leg: None,
                field: None,
                detail: error.to_string(),
            }))),
        }
        let connection = self.clone();
        async move {
            let Ok(answer) = tokio::time::timeout(REPLY_TIMEOUT, answered).await else {
                connection.close("it stopped answering");
                return Err(Lost);
            };
            answer.map_err(|_| Lost)
        }
    }

    /// Sends a request whose answer changes nothing.
    pub fn send(self: &Arc<Self>, request: Request) {
        drop(self.request(request));
    }

    fn state(&self) -> MutexGuard<'_, ConnectionState> {
        self.state.lock().expect("no holder of this lock panics")
    }

    async fn run(self: Arc<Self>, stream: UnixStream, outgoing: mpsc::UnboundedReceiver<Wiped>) {
        let (reader, writer) = stream.into_split();
        let error = tokio::select! {
            Err(error) = self.read(reader) => error,
            Err(error) = write(writer, outgoing) => error.into(),
            () = self.closing.notified() => return,
        };
        self.state().hung_up = true;
        self.close(error);
    }

    async fn read(&self, reader: OwnedReadHalf) -> anyhow::Result<()> {
        let mut reader = BufReader::with_capacity(64 << 10, reader);
        let Up::Hello {
            version,
            relay,
            serves_until_ms,
        } = mcx_link::decode(&read_frame(&mut reader).await?)?
        else {
            bail!("it did not say hello");
        };
        let ours = mcx_link::VERSION;
        ensure!(version == ours, "its link version is {version}, not {ours}");
        ensure!(!relay.advertised.is_empty(), "it advertises no address");
        self.state().first_deadline = serves_until_ms.map(Duration::from_millis);
        self.info.get_or_init(|| relay);
        (self.wake_engine)();
        loop {
            // What cannot be read is skipped: a newer relay may have more to tell.
            if let Ok(message) = mcx_link::decode(&read_frame(&mut reader).await?) {
                self.receive(message);
            }
        }
    }

    fn receive(&self, message: Up) {
        match message {
            Up::Hello { .. } => {}
            Up::Reply { id, result } => {
                if let Some((_, answer)) = self.waiting.remove(&id) {
                    drop(answer.send(result));
                }
            }
            Up::IndexesLow { key, wanted } => self.note(|updates| {
                updates.indexes_wanted.insert(key, wanted);
            }),
            Up::IndexesNearlyOut { key, wanted } => {
                self.state().nearly_out.insert(key, wanted);
                (self.wake_engine)();
            }
            Up::Troubles(troubles) => self.state().troubles = troubles,
            Up::Event(event) => self.receive_event(event),
        }
    }

    fn receive_event(&self, event: mcx_link::Event) {
        use mcx_link::Event::{Connect, Floor, Learnt, Lost, Problem};
        self.history.publish(&match event {
            Learnt {
                call,
                leg,
                addresses,
            } => {
                return self.note(|updates| {
                    updates.learnt.insert((call, leg), addresses);
                });
            }
            Connect(report) => {
                return self.note(|updates| {
                    let leg = (report.call.clone(), report.leg.clone());
                    updates.connects.insert(leg, report);
                });
            }
            Floor {
                call,
                leg,
                user,
                change,
                alias,
                location,
            } => {
                self.floor_changed.notify_one();
                Event::floor(call, leg, Requester::new(user, alias, location), change)
            }
            mcx_link::Event::Burst(burst) => Event::BurstEnded(burst.into()),
            mcx_link::Event::Overloaded { call, reason } => Event::CallOverloaded {
                call,
                reason,
                detail: explain(reason, None),
            },
            Problem {
                call,
                leg,
                reason,
                key_id,
                ssrc,
            } => Event::MediaProblem {
                call,
                leg,
                reason,
                detail: explain(reason, key_id),
                key_id,
                ssrc: ssrc.map(|ssrc| ssrc.0),
            },
            Lost { count } => Event::EventsLost { count: Some(count) },
        });
    }

    /// Gives back reports that could not be acted on, unless newer ones have come.
    pub fn keep_connects(&self, reports: HashMap<(CallId, LegId), ConnectReport>) {
        let mut state = self.state();
        let connects = &mut state.updates.get_or_insert_default().connects;
        for (leg, report) in reports {
            connects.entry(leg).or_insert(report);
        }
    }

    fn note(&self, add: impl FnOnce(&mut Updates)) {
        let mut state = self.state();
        if state.updates.is_none() {
            (self.wake_engine)();
        }
        add(state.updates.get_or_insert_default());
    }
}

async fn read_frame(reader: &mut (impl AsyncRead + Unpin)) -> anyhow::Result<Vec<u8>> {
    let mut header = [0; mcx_link::HEADER_LEN];
    if reader.read_exact(&mut header).await.is_err() {
        bail!("it closed the connection");
    }
    let mut body = vec![0; mcx_link::frame_len(header)?];
    reader.read_exact(&mut body).await?;
    Ok(body)
}

async fn write(
    mut writer: OwnedWriteHalf,
    mut outgoing: mpsc::UnboundedReceiver<Wiped>,
) -> io::Result<()> {
    let mut frames = Vec::new();
    while outgoing.recv_many(&mut frames, FRAMES_PER_WRITE).await > 0 {
        // Not a `BufWriter`, whose buffer would keep the keys.
        let len = frames.iter().map(|frame| frame.len()).sum();
        let mut bytes = Wiped::zeros(0, len);
        frames.drain(..).for_each(|f| bytes.append(&f));
        writer.write_all(&bytes).await?;
    }
    Ok(())
}
