//! Call records: a line of JSON for each call, leg and talk burst, and their lines in the log.
//!
//! ```text
//! engine, link ── notes ──▶ bookkeeper ── lines ──▶ writer ──▶ file
//! ```
//!
//! Both queues are bounded, and nobody waits for room in them. What does not fit is counted, and
//! becomes a `gap` line. Only the writer's thread touches the disk. No note holds a key.

mod book;
mod file;
mod line;
mod log;
mod note;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::time::Duration;

use mcx_link::{CallId, UnixMillis};

use self::book::Book;
use self::file::Writer;
use self::line::{Gap, GapCause, Line};
use self::log::CallLog;
pub use self::note::Note;
use crate::events::Event;
use crate::settings::Settings;
use crate::state::Call;
use crate::telemetry::Metrics;
use crate::time::wall_clock;

/// How many changes and events may wait for the bookkeeper. One change may have many notes.
const WAITING_CHANGES: usize = 32_768;
const TICK: Duration = Duration::from_millis(100);
/// How long a sidecar that stops waits for the disk.
const LAST_WRITE: Duration = Duration::from_secs(2);

/// The sidecar's end of the call records. Dropping it writes what is still waiting.
pub struct Records {
    inbox: Inbox,
    /// Is disconnected once the bookkeeper and the writer have both ended.
    ended: Receiver<()>,
}

#[derive(Clone)]
struct Inbox {
    queue: SyncSender<Message>,
    /// Notes that found the queue full.
    overflow: Arc<AtomicU64>,
}

enum Message {
    Notes(UnixMillis, Vec<Note>),
    Stop,
}

impl Inbox {
    fn send(&self, notes: Vec<Note>) {
        let count = notes.len() as u64;
        let message = Message::Notes(wall_clock(), notes);
        if count > 0 && self.queue.try_send(message).is_err() {
            self.overflow.fetch_add(count, Ordering::Relaxed);
        }
    }
}

impl Records {
    /// Starts the threads. Without `records.file` there are only the lines in the log.
    pub fn start(settings: &Settings, metrics: Arc<Metrics>) -> std::io::Result<Self> {
        let (queue, messages) = mpsc::sync_channel(WAITING_CHANGES);
        let (running, ended) = mpsc::channel();
        let inbox = Inbox {
            queue,
            overflow: Arc::default(),
        };
        let bookkeeper = Bookkeeper {
            book: Book::default(),
            log: CallLog::default(),
            writer: Writer::start(settings, metrics, running)?,
            overflow: inbox.overflow.clone(),
        };
        let thread = std::thread::Builder::new().name("records".into());
        thread.spawn(move || bookkeeper.run(&messages))?;
        Ok(Self { inbox, ended })
    }

    /// Takes the notes of a change that has been stored.
    pub fn note(&self, notes: Vec<Note>) {
        self.inbox.send(notes);
    }

    /// Takes on a call that began before this process had it.
    pub fn adopt(&self, id: &CallId, call: &Call) {
        self.inbox.send(Note::of_adopted(id, call));
    }

    /// What the history of events calls with each of this node's.
    pub fn observer(&self) -> impl Fn(&Event) + Send + Sync + 'static {
        let inbox = self.inbox.clone();
        move |event| inbox.send(Note::of_event(event).into_iter().collect())
    }
}

impl Drop for Records {
    fn drop(&mut self) {
        if self.inbox.queue.send(Message::Stop).is_ok() {
            _ = self.ended.recv_timeout(LAST_WRITE);
        }
    }
}

/// The thread that turns notes into lines.
struct Bookkeeper {
    book: Book,
    log: CallLog,
    writer: Option<Writer>,
    overflow: Arc<AtomicU64>,
}

impl Bookkeeper {
    fn run(mut self, messages: &Receiver<Message>) {
        loop {
            match messages.recv_timeout(TICK) {
                Ok(Message::Notes(time, notes)) => {
                    for note in notes {
                        self.log.note(&note);
                        let line = self.book.enter(time, note);
                        self.write(line);
                    }
                }
                Err(RecvTimeoutError::Timeout) => {}
                Ok(Message::Stop) | Err(RecvTimeoutError::Disconnected) => break,
            }
            self.tick();
        }
        let last = self.book.close(wall_clock());
        self.write(last);
    }

    fn tick(&mut self) {
        let settled = self.book.take_settled();
        self.write(settled);
        let count = self.overflow.swap(0, Ordering::Relaxed);
        if count > 0 {
            let gap = Gap::at(wall_clock(), GapCause::QueueFull);
            self.write([Line::Gap(Gap {
                count: Some(count),
                ..gap
            })]);
        }
        self.log.tick();
        if let Some(writer) = &mut self.writer {
            writer.confess();
        }
    }

    fn write(&mut self, lines: impl IntoIterator<Item = Line>) {
        if let Some(writer) = &mut self.writer {
            lines.into_iter().for_each(|line| writer.send(line));
        }
    }
}
