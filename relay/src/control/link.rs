//! One connection from the sidecar.

use std::ops::Range;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use mcx_link::{Down, FrameError, LinkError, RelayInfo, Reply, Request, Up, VERSION, Wiped};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;
use tokio::net::unix::{OwnedReadHalf, OwnedWriteHalf};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio::time::timeout;

/// How many replies and events may wait for the sidecar to read them. Events take at most half of
/// this room, and no request is read while there is none left.
const OUTGOING: usize = 4096;
/// How many requests are read ahead of the one that is being executed.
const READ_AHEAD: usize = 256;
/// A peer must send its hello within this time, or a silent one could keep the real sidecar out.
const HELLO_WITHIN: Duration = Duration::from_secs(5);

/// The reply to a request that the workers are still executing. It is `None` if a worker has ended.
pub(super) type PendingReply =
    Pin<Box<dyn Future<Output = Option<Result<Reply, LinkError>>> + Send>>;

/// A request, with the id that its reply must carry.
pub(super) struct IncomingRequest {
    pub id: u64,
    pub request: Request,
}

/// What waits to be written to the sidecar.
enum Outgoing {
    Reply { id: u64, reply: PendingReply },
    Update(Up),
}

/// A connection from a sidecar. One task reads its requests, and another writes the replies in the
/// order of the requests.
pub(super) struct Connection {
    requests: mpsc::Receiver<IncomingRequest>,
    outgoing: mpsc::Sender<Outgoing>,
    has_hello: Arc<AtomicBool>,
    reader: JoinHandle<()>,
    writer: JoinHandle<()>,
}

/// Whether the peer runs as root, as our own user, or as the user `also`.
pub(super) fn is_trusted(stream: &UnixStream, also: Option<u32>) -> bool {
    let trusted = [Some(0), Some(rustix::process::geteuid().as_raw()), also];
    stream
        .peer_cred()
        .is_ok_and(|peer| trusted.contains(&Some(peer.uid())))
}

impl Connection {
    pub fn start(stream: UnixStream, relay: RelayInfo, serves_until_ms: Option<u64>) -> Self {
        let (read, write) = stream.into_split();
        let (incoming, requests) = mpsc::channel(READ_AHEAD);
        let (outgoing, to_write) = mpsc::channel(OUTGOING);
        let has_hello = Arc::<AtomicBool>::default();
        let reader_flag = has_hello.clone();
        let reader = tokio::spawn(async move {
            if let Err(error) = read_requests(read, &incoming, &reader_flag).await {
                tracing::warn!("closing the link: {error:#}");
                // Without this pause, a sidecar of another version would reconnect in a tight loop.
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        });
        let writer = tokio::spawn(async { drop(write_all(write, to_write).await) });
        let connection = Self {
            requests,
            outgoing,
            has_hello,
            reader,
            writer,
        };
        connection.send(Up::Hello {
            version: VERSION,
            relay,
            serves_until_ms,
        });
        connection
    }

    /// The next request that there is room to answer, or `None` when the connection has ended.
    pub async fn next_request(&mut self) -> Option<IncomingRequest> {
        // Only the control thread queues messages, so the room is still there for the reply.
        drop(self.outgoing.reserve().await.ok()?);
        self.requests.recv().await
    }

    pub fn has_hello(&self) -> bool {
        self.has_hello.load(Ordering::Relaxed)
    }

    pub fn has_room_for_updates(&self) -> bool {
        self.outgoing.capacity() > OUTGOING / 2
    }

    pub fn reply(&self, id: u64, reply: PendingReply) {
        self.queue(Outgoing::Reply { id, reply });
    }

    pub fn send(&self, update: Up) {
        self.queue(Outgoing::Update(update));
    }

    /// Lets the replies that are owed go out first.
    pub async fn close(mut self) {
        // Dropping the sender lets the writer end once it has written what is queued.
        self.outgoing = mpsc::channel(1).0;
        let _ = timeout(Duration::from_secs(1), &mut self.writer).await;
    }

    fn queue(&self, item: Outgoing) {
        // Room was checked, so this fails only if the connection has ended.
        let _ = self.outgoing.try_send(item);
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.reader.abort();
        self.writer.abort();
    }
}

async fn read_requests(
    read: OwnedReadHalf,
    requests: &mpsc::Sender<IncomingRequest>,
    has_hello: &AtomicBool,
) -> Result<()> {
    let mut frames = Frames::new(read);
    match timeout(HELLO_WITHIN, frames.next())
        .await
        .context("the peer sent no hello")??
    {
        Some(Down::Hello { version }) => {
            ensure!(
                version == VERSION,
                "the sidecar speaks version {version} of the link, and this relay version {VERSION}"
            );
        }
        Some(_) => bail!("the peer did not begin with a hello"),
        None => return Ok(()),
    }
    has_hello.store(true, Ordering::Relaxed);
    while let Some(message) = frames.next().await? {
        let Down::Request { id, request } = message else {
            bail!("the peer sent a second hello")
        };
        requests
            .send(IncomingRequest { id, request })
            .await
            .ok()
            .context("the relay is stopping")?;
    }
    Ok(())
}

/// Reads many frames in one system call. Unlike a `BufReader` it wipes them, as they hold keys.
struct Frames {
    read: OwnedReadHalf,
    buffer: Wiped,
    unread: Range<usize>,
}

impl Frames {
    fn new(read: OwnedReadHalf) -> Self {
        Self {
            read,
            buffer: Wiped::zeros(64 << 10, 0),
            unread: 0..0,
        }
    }

    /// `None` when the connection has ended.
    async fn next(&mut self) -> Result<Option<Down>, FrameError> {
        let mut header = [0; mcx_link::HEADER_LEN];
        if self.fill(&mut header).await.is_none() {
            return Ok(None);
        }
        let mut body = Wiped::zeros(mcx_link::frame_len(header)?, 0);
        self.fill(&mut body)
            .await
            .map(|()| mcx_link::decode(&body))
            .transpose()
    }

    async fn fill(&mut self, mut out: &mut [u8]) -> Option<()> {
        while !out.is_empty() {
            if self.unread.is_empty() {
                self.unread = 0..self
                    .read
                    .read(&mut self.buffer)
                    .await
                    .ok()
                    .filter(|&len| len > 0)?;
            }
            let len = out.len().min(self.unread.len());
            let taken = &mut self.buffer[self.unread.start..][..len];
            out.split_off_mut(..len)?.copy_from_slice(taken);
            taken.fill(0);
            self.unread.start += len;
        }
        Some(())
    }
}

async fn write_all(write: OwnedWriteHalf, mut outgoing: mpsc::Receiver<Outgoing>) -> Result<()> {
    let mut write = tokio::io::BufWriter::new(write);
    while let Some(item) = outgoing.recv().await {
        let message = match item {
            Outgoing::Reply { id, reply } => Up::Reply {
                id,
                result: reply.await.context("a worker has ended")?,
            },
            Outgoing::Update(update) => update,
        };
        write.write_all(&mcx_link::encode(&message)?).await?;
        if outgoing.is_empty() {
            write.flush().await?;
        }
    }
    Ok(())
}
