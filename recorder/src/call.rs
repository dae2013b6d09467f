//! The task that records one call, for as long as one leg of the recorder's lasts in it.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use mcx_audio::{Format, RtpMap};
use serde_json::Value;
use tokio::sync::mpsc::{Sender, UnboundedReceiver};
use tokio::task::{JoinHandle, spawn_blocking};
use tokio::time::{Instant, sleep, sleep_until};

use crate::Shared;
use crate::bursts::{Bursts, CallFacts, Ending};
use crate::matching::BurstRecord;
use crate::receiver::{Received, Receiver};
use crate::sidecar::Failure;
use crate::supervisor::Notice;

/// While anybody talks, the port is read this often. That takes fewer system calls than waking for
/// each packet.
const READ_EVERY: Duration = Duration::from_millis(40);
/// The most datagrams in one reading, so that a flood holds up no other call.
const READ_AT_ONCE: usize = 256;
/// How long a burst that the call's end has cut off waits for its record.
const LAST_RECORD: Duration = Duration::from_millis(100);
const RETRY_UNAVAILABLE: Duration = Duration::from_millis(500);
const RETRY_REFUSED: Duration = Duration::from_secs(5);

/// What the supervisor tells a call's task.
pub enum Order {
    /// Look whether the recorder is still in the call.
    Check,
    Attach(BurstRecord),
}

/// What a check has found, or has brought about.
enum Standing {
    Joined(CallFacts),
    /// The call is there, without the leg that had joined. It may be a new call with the same id.
    Dropped,
    /// The call is over, or is not one to record.
    Gone,
}

/// Why a task ends.
#[derive(PartialEq, Eq)]
enum Exit {
    Gone,
    /// Another task is to join, with a new port and key.
    Again,
    Stopping,
}

struct Task {
    shared: Arc<Shared>,
    call: String,
    receiver: Receiver,
    bursts: Bursts,
    has_joined: bool,
    checking: Option<JoinHandle<Result<Standing, Failure>>>,
    next_check: Option<Instant>,
    /// Why it has last failed to join, which is logged once.
    failure: Option<String>,
}

/// Records `call` until it ends, or until `orders` is closed.
pub async fn record(
    shared: Arc<Shared>,
    call: String,
    mut orders: UnboundedReceiver<Order>,
    notices: Sender<Notice>,
) {
    let metrics = shared.metrics.clone();
    metrics.calls_waiting.add(1);
    let receiver = match Receiver::open(&shared.settings.media) {
        Ok(receiver) => receiver,
        Err(error) => {
            tracing::error!(call, %error, "cannot open a port, so a call is not recorded");
            metrics.join_failures.add(1);
            sleep(RETRY_REFUSED).await;
            metrics.calls_waiting.subtract(1);
            drop(orders);
            _ = notices.send(Notice::Check(call)).await;
            return;
        }
    };
    let mut task = Task {
        bursts: Bursts::new(shared.clone(), call.clone()),
        shared,
        call: call.clone(),
        receiver,
        has_joined: false,
        checking: None,
        next_check: Some(Instant::now()),
        failure: None,
    };
    let exit = task.run(&mut orders).await;
    task.read();
    match task.has_joined {
        true => metrics.calls.subtract(1),
        false => metrics.calls_waiting.subtract(1),
    }
    if exit == Exit::Stopping {
        return task.stop().await;
    }
    if task.bursts.is_busy() {
        sleep(LAST_RECORD).await;
    }
    let mut wants_check = exit == Exit::Again || task.next_check.is_some();
    orders.close();
    while let Ok(order) = orders.try_recv() {
        match order {
            Order::Check => wants_check = true,
            Order::Attach(record) => task.bursts.attach(record),
        }
    }
    task.bursts.close(Ending::LegEnded);
    if wants_check {
        _ = notices.send(Notice::Check(call)).await;
    }
}

impl Task {
    async fn run(&mut self, orders: &mut UnboundedReceiver<Order>) -> Exit {
        let mut next_read = Instant::now();
        loop {
            let is_busy = self.bursts.is_busy();
            let may_check = self.checking.is_none() && self.next_check.is_some();
            tokio::select! {
                () = sleep_until(next_read), if is_busy => {
                    next_read = Instant::now() + READ_EVERY;
                    self.read();
                }
                _ = self.receiver.socket.readable(), if !is_busy => {
                    self.read();
                    tokio::task::yield_now().await;
                }
                order = orders.recv() => match order {
                    Some(Order::Check) => self.next_check = Some(Instant::now()),
                    Some(Order::Attach(record)) => self.bursts.attach(record),
                    None => return Exit::Stopping,
                },
                () = sleep_until(self.next_check.unwrap_or(next_read)), if may_check => {
                    self.begin_check();
                }
                Some(Ok(answer)) = async { Some(self.checking.as_mut()?.await) } => {
                    self.checking = None;
                    if let Some(exit) = self.on_answer(answer) {
                        return exit;
                    }
                }
            }
        }
    }

    fn read(&mut self) {
        let mut buffer = [0; 2048];
        let now = crate::spool::now();
        for _ in 0..READ_AT_ONCE {
            let len = match self.receiver.socket.try_recv(&mut buffer) {
                Ok(len) => len,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                Err(_) => continue,
            };
            match self.receiver.unprotect(&mut buffer[..len]) {
                Ok(Received::Rtp(ssrc, rtp)) => self.bursts.hear(now, ssrc, rtp),
                Ok(Received::Rtcp(rtcp)) => self.bursts.follow_floor(now, rtcp),
                Err(_) => self.shared.metrics.packets_refused.add(1),
            }
        }
        self.bursts.tick(now);
    }

    fn begin_check(&mut self) {
        self.next_check = None;
        let shared = self.shared.clone();
        let call = self.call.clone();
        let leg = self.receiver.leg(&shared.settings.media);
        let has_joined = self.has_joined;
        self.checking = Some(spawn_blocking(move || {
            check(&shared, &call, &leg, has_joined)
        }));
    }

    fn on_answer(&mut self, answer: Result<Standing, Failure>) -> Option<Exit> {
        let failure = match answer {
            Ok(Standing::Joined(facts)) => {
                self.on_joined(facts);
                return None;
            }
            Ok(Standing::Dropped) => return Some(Exit::Again),
            Ok(Standing::Gone) | Err(Failure::NotFound) => return Some(Exit::Gone),
            Err(failure) => failure,
        };
        let pause = match failure {
            Failure::Refused(_) => RETRY_REFUSED,
            _ => RETRY_UNAVAILABLE,
        };
        self.next_check.get_or_insert(Instant::now() + pause);
        if !self.has_joined {
            self.shared.metrics.join_failures.add(1);
            let error = failure.to_string();
            if self.failure.replace(error.clone()).as_ref() != Some(&error) {
                tracing::warn!(call = self.call, error, "cannot join a call; trying on");
            }
        }
        None
    }

    fn on_joined(&mut self, facts: CallFacts) {
        if !std::mem::replace(&mut self.has_joined, true) {
            tracing::info!(call = self.call, group = facts.group, "recording a call");
            self.shared.metrics.calls_waiting.subtract(1);
            self.shared.metrics.calls.add(1);
        }
        self.bursts.learn(facts);
    }

    async fn stop(mut self) {
        self.bursts.close(Ending::RecorderStopped);
        if let Some(checking) = self.checking {
            self.has_joined |= matches!(checking.await, Ok(Ok(Standing::Joined(_))));
        }
        if self.has_joined {
            let Self { shared, call, .. } = self;
            _ = spawn_blocking(move || shared.sidecar.leave(&call, &shared.settings.name)).await;
        }
    }
}

/// Looks at the call, and joins it with `leg` unless that has been done before.
fn check(shared: &Shared, id: &str, leg: &Value, has_joined: bool) -> Result<Standing, Failure> {
    let name = &shared.settings.name;
    let call = shared.sidecar.call(id)?;
    if !shared.settings.wants(call["group"].as_str()) {
        return Ok(Standing::Gone);
    }
    let present = &call["legs"][name];
    if !has_joined {
        shared.sidecar.join(id, name, leg)?;
    } else if present.is_null() {
        return Ok(Standing::Dropped);
    } else if present["rtp"] != leg["rtp"] {
        tracing::error!(
            call = id,
            name,
            "another recorder has this name, and has taken the leg"
        );
        return Ok(Standing::Gone);
    }
    Ok(Standing::Joined(CallFacts {
        group: call["group"].as_str().map(String::from),
        format: format_of(&call),
        has_floor_server: call["floor_control"] == "server",
    }))
}

/// The codec that the call names, or else one that a member has agreed on by SDP.
fn format_of(call: &Value) -> Option<Format> {
    let legs = call["legs"].as_object()?.values();
    let codec = ([call].into_iter().chain(legs)).find_map(|view| view["codec"].as_str())?;
    RtpMap::parse(codec)?.format
}
