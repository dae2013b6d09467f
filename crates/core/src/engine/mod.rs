//! The calls of one worker, and the order in which they are served.

mod sessions;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use mcx_link::{
    CallId, CallSpec, CallStatus, DropReason, FloorCommand, KeyChainId, LegId, LegSpec, LinkError,
    NetworkId,
};
use slab::Slab;

use crate::call::{Call, Scratch, status};
use crate::context::Context;
use crate::schedule::{SendTurns, Timers};
use crate::{
    Arrival, CallSockets, CallState, ChainKeys, Channel, Counters, Now, Outbox, SharedState,
    SocketId,
};

/// The most datagrams that a call sends before the next call has its turn.
const TURN: usize = 32;

/// Names a call within an engine, until the call is deleted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct CallHandle(usize);

impl CallHandle {
    pub(crate) fn index(self) -> usize {
        self.0
    }
}

/// The calls of one worker thread. Datagrams and commands go in, and batches to send come out.
pub struct Engine {
    calls: Slab<ScheduledCall>,
    by_id: HashMap<CallId, CallHandle>,
    cx: Context,
    scratch: Box<Scratch>,
    turns: SendTurns,
    timers: Timers,
    next_to_tidy: usize,
}

#[repr(C)]
struct ScheduledCall {
    /// The call is waiting for a turn at sending.
    awaits_turn: bool,
    /// The call's entry among the timers that counts.
    timer: Option<Duration>,
    /// Of a pre-established session: the call that has borrowed it.
    lent_to: Option<CallHandle>,
    call: Call,
}

impl Engine {
    /// `seed` must be random and new: the SSRCs of the relay's own streams follow from it.
    pub fn new(shared: SharedState, counters: Arc<Counters>, now: Now, seed: u64) -> Self {
        Self {
            calls: Slab::new(),
            by_id: HashMap::default(),
            cx: Context::new(shared, counters, now, seed),
            scratch: Box::default(),
            turns: SendTurns::default(),
            timers: Timers::new(),
            next_to_tidy: 0,
        }
    }

    pub fn set_time(&mut self, now: Now) {
        self.cx.now = now;
    }

    /// From `deadline` on everything is dropped, since another node may have taken the calls.
    /// If that had begun and now ends, every leg is told the state of its floor, which it may have missed.
    pub fn serve_until(&mut self, deadline: Duration) {
        let was_fenced = self.cx.is_fenced();
        self.cx.serve_until = deadline;
        if was_fenced && !self.cx.is_fenced() {
            let ids: Vec<_> = self.by_id.keys().cloned().collect();
            for id in ids {
                self.with_call(&id, Call::announce_floor);
            }
        }
    }

    /// Names the calls of the datagrams that will be handed over next, in their order, so that each
    /// call's state is fetched from memory in good time. A wrong list does no harm.
    #[inline]
    pub fn expect(&mut self, calls: impl Iterator<Item = CallHandle>) {
        self.cx.prefetcher.expect(calls);
    }

    /// Handles a datagram that has just come to one of a call's ports.
    pub fn receive(
        &mut self,
        handle: CallHandle,
        channel: Channel,
        from: SocketAddr,
        packet: &[u8],
    ) {
        self.receive_after(Duration::ZERO, handle, channel, from, packet);
    }

    /// The same for one that has `waited` since it reached the host. That counts towards the age
    /// at which speech is shed.
    #[inline]
    pub fn receive_after(
        &mut self,
        waited: Duration,
        handle: CallHandle,
        channel: Channel,
        from: SocketAddr,
        packet: &[u8],
    ) {
        self.cx.waited = waited;
        self.cx.prefetcher.fetch_next();
        let Some(entry) = self.calls.get_mut(handle.0) else {
            return;
        };
        self.cx.counters.received.add(1);
        if entry.call.is_session() {
            return self.receive_for_session(handle, channel, from, packet);
        }
        entry
            .call
            .receive(&mut self.cx, &mut self.scratch, channel, from, packet);
        if channel == Channel::Rtp
            && entry.call.has_output()
            && let Some(footprint) = self.cx.prefetcher.renew(handle)
        {
            footprint.add(&entry.awaits_turn);
            entry.call.add_to_footprint(&self.cx.marks, from, footprint);
        }
        self.schedule(handle);
    }

    /// Counts datagrams that were lost before the engine saw them.
    pub fn count_lost(&mut self, handle: CallHandle, reason: DropReason, count: u64) {
        let handle = self.receiver(handle);
        if let Some(entry) = self.calls.get_mut(handle.0) {
            entry.call.count_drops(&self.cx, reason, count);
        }
    }

    /// Counts a datagram that the kernel took, and later found that it could not deliver to `to`.
    pub fn count_undelivered(&mut self, handle: CallHandle, channel: Channel, to: SocketAddr) {
        let handle = self.receiver(handle);
        if let Some(entry) = self.calls.get_mut(handle.0) {
            entry.call.note_undelivered(&self.cx, channel, to);
        }
    }

    /// False while a batch of packets for few listeners waits. Leaving media in the kernel then
    /// keeps the worker sending, where taking it in would be work thrown away. Packets for many
    /// listeners are cheap to take in, and are shed here.
    pub fn wants_media(&self) -> bool {
        self.cx.jobs.short_jobs() < Outbox::CAPACITY
    }

    pub fn has_output(&self) -> bool {
        !self.turns.is_empty()
    }

    /// Fills `outbox`, which must be empty. Call [`sent`](Self::sent) when it has left.
    pub fn transmit(&mut self, outbox: &mut Outbox) {
        // A quarter of each batch is kept for the backlogged calls, or they could starve.
        let kept = if self.turns.backlogged.is_empty() {
            0
        } else {
            Outbox::CAPACITY / 4
        };
        while outbox.room() > kept
            && let Some(handle) = self.turns.fresh.pop_front()
        {
            self.take_turn(handle, outbox.room() - kept, outbox);
        }
        // Bounded, since a turn can pass without a datagram.
        for _ in 0..Outbox::CAPACITY {
            if outbox.room() == 0 {
                break;
            }
            let Some(handle) = self.turns.backlogged.pop_front() else {
                break;
            };
            self.take_turn(handle, outbox.room(), outbox);
        }
    }

    /// Records that `outbox` has left, but for the copies marked as failed, and empties it.
    pub fn sent(&mut self, outbox: &mut Outbox) {
        let mut sent = outbox.len() as u64;
        for (handle, destination) in outbox.failures() {
            sent -= 1;
            if let Some(entry) = self.calls.get_mut(handle.0) {
                entry.call.note_send_failure(&self.cx, destination);
            }
        }
        self.cx.counters.sent.add(sent);
        outbox.record_delays(&self.cx.counters, self.cx.now.monotonic);
        outbox.clear();
    }

    /// When [`run_timers`](Self::run_timers) is next due.
    pub fn next_timer(&self) -> Option<Duration> {
        self.timers.next()
    }

    pub fn run_timers(&mut self) {
        while self.call_with_due_timer().is_some() {
            self.run_next_timer();
        }
    }

    /// The call whose timer [`run_next_timer`](Self::run_next_timer) would run, if one is due. A
    /// driver first hands that call the speech which is waiting for it. That is costly, so timers
    /// which speech has put off meanwhile are only set anew.
    pub fn call_with_due_timer(&mut self) -> Option<CallHandle> {
        loop {
            let (at, handle) = self.timers.due(self.cx.now.monotonic)?;
            let entry = self.calls.get_mut(handle.0);
            if let Some(entry) = entry.filter(|entry| entry.timer == Some(at)) {
                if entry.call.has_due_timer(&self.cx) {
                    return Some(handle);
                }
                entry.timer = None;
                self.cx.timers_changed = true;
                self.schedule(handle);
            }
            self.timers.pop_due(self.cx.now.monotonic);
        }
    }

    pub fn run_next_timer(&mut self) {
        if let Some((at, handle)) = self.timers.pop_due(self.cx.now.monotonic)
            && let Some(entry) = self.calls.get_mut(handle.0)
            && entry.timer == Some(at)
        {
            entry.timer = None;
            entry.call.run_timers(&mut self.cx, &mut self.scratch);
            self.cx.timers_changed = true;
            self.schedule(handle);
        }
    }

    /// Sets the age at which speech is shed. It starts as [`STALE_AFTER`](crate::STALE_AFTER).
    pub fn shed_after(&mut self, age: Duration) {
        self.cx.stale_after = age;
    }

    /// Does the housekeeping of one `parts`th of the calls, such as wiping keys that were derived
    /// from keys no longer in force.
    pub fn tidy(&mut self, parts: usize) {
        let slots = self.calls.capacity();
        for _ in 0..slots.div_ceil(parts) {
            self.next_to_tidy = (self.next_to_tidy + 1) % slots;
            if let Some(entry) = self.calls.get_mut(self.next_to_tidy) {
                entry.call.tidy(&mut self.cx);
            }
        }
        self.cx.chains.drop_unused();
    }

    /// Takes effect for the next packet. Those already queued are still sent.
    pub fn put_key_chain(&mut self, id: &KeyChainId, keys: ChainKeys) {
        self.cx.chains.put(id, keys);
    }

    /// Adds an empty call, to be filled by [`put_call`](Self::put_call) or
    /// [`restore`](Self::restore).
    pub fn open_call(
        &mut self,
        id: CallId,
        spec: Arc<CallSpec>,
        sockets: impl FnOnce(CallHandle) -> CallSockets,
    ) -> CallHandle {
        let handle = CallHandle(self.calls.vacant_key());
        self.calls.insert(ScheduledCall {
            call: Call::new(&self.cx, handle, id.clone(), spec, sockets(handle)),
            awaits_turn: false,
            timer: None,
            lent_to: None,
        });
        self.by_id.insert(id, handle);
        self.cx.prefetcher.add_call(handle);
        self.turns.reserve(self.calls.len());
        handle
    }

    /// Gives a call sockets on a further network. That must come before any leg names it, and once.
    pub fn add_network(
        &mut self,
        id: &CallId,
        network: NetworkId,
        sockets: impl FnOnce(CallHandle) -> CallSockets,
    ) {
        if let Some(&handle) = self.by_id.get(id) {
            self.calls[handle.0]
                .call
                .add_network(network, sockets(handle));
        }
    }

    /// Changes a call and replaces its legs; those that stay keep their streams.
    pub fn put_call(
        &mut self,
        id: &CallId,
        spec: Arc<CallSpec>,
        legs: BTreeMap<LegId, Arc<LegSpec>>,
        arrival: Arrival,
    ) {
        // A session may pass from a leg that goes to one that comes.
        self.with_call(id, |call, cx| {
            call.remove_session_legs(cx, |leg, _| !legs.contains_key(leg));
        });
        self.offer_sessions(id, legs.iter());
        self.with_call(id, |call, cx| call.replace(cx, spec, legs, arrival));
    }

    pub fn put_leg(&mut self, call: &CallId, id: LegId, spec: Arc<LegSpec>) {
        self.offer_sessions(call, [(&id, &spec)].into_iter());
        self.with_call(call, |call, cx| call.put_leg(cx, id, spec));
    }

    pub fn delete_leg(&mut self, call: &CallId, id: &LegId) {
        self.with_call(call, |call, cx| call.delete_leg(cx, id));
    }

    /// Removes a call once `send` has sent its last datagrams, and returns its sockets.
    pub fn delete_call(
        &mut self,
        id: &CallId,
        outbox: &mut Outbox,
        mut send: impl FnMut(&mut Outbox),
    ) -> Option<Vec<SocketId>> {
        self.recall_session(id);
        let handle = self.by_id.remove(id)?;
        self.calls[handle.0].call.end(&mut self.cx);
        self.return_sessions(handle);
        while self.calls[handle.0].call.has_output() {
            self.calls[handle.0]
                .call
                .transmit(&mut self.cx, outbox.room(), outbox);
            send(outbox);
            self.sent(outbox);
        }
        let entry = self.calls.remove(handle.0);
        if entry.awaits_turn {
            self.turns.remove(handle);
        }
        Some(entry.call.sockets().collect())
    }

    /// Carries out a dispatcher's command. `None` if there is no such call.
    pub fn floor_command(
        &mut self,
        id: &CallId,
        command: &FloorCommand,
    ) -> Option<Result<(), LinkError>> {
        self.with_call(id, |call, cx| call.floor_command(cx, command))
    }

    /// The state of a call and of `legs`, or of all its legs for `None`.
    pub fn inspect(&self, id: &CallId, legs: Option<&[LegId]>) -> Option<CallStatus> {
        Some(status::of_call(
            &self.calls[self.by_id.get(id)?.0].call,
            self.cx.now,
            legs,
        ))
    }

    /// The calls that have accepted a packet in this process, each with the time since its last.
    pub fn idle_times(&self) -> impl Iterator<Item = (&CallId, Duration)> {
        self.by_id
            .keys()
            .filter_map(|id| Some((id, self.idle_time(id)?)))
    }

    /// The same for one call.
    pub fn idle_time(&self, id: &CallId) -> Option<Duration> {
        status::idle_time(&self.calls[self.by_id.get(id)?.0].call, self.cx.now)
    }

    /// Reports again every learnt address and answer to a Connect that the sidecar does not know.
    pub fn report_learnt(&self) {
        for (_, entry) in &self.calls {
            if entry.lent_to.is_none() {
                status::report_learnt(&entry.call, &self.cx);
                entry.call.report_connects(&self.cx);
            }
        }
    }

    /// What another process needs, besides the calls' specifications and the marks, to go on.
    /// Sessions come first, since they must be restored before the calls that have borrowed them.
    pub fn snapshot(&self) -> Vec<(CallId, CallState)> {
        let mut calls: Vec<_> = self.by_id.iter().collect();
        calls.sort_by_key(|(_, handle)| !self.calls[handle.0].call.is_session());
        calls
            .into_iter()
            .map(|(id, handle)| (id.clone(), self.calls[handle.0].call.snapshot(&self.cx)))
            .collect()
    }

    /// Gives a call a snapshot's state, and if it has no legs yet, the legs.
    pub fn restore(&mut self, id: &CallId, state: CallState, legs: &BTreeMap<LegId, Arc<LegSpec>>) {
        self.offer_sessions(id, legs.iter());
        self.with_call(id, |call, cx| call.restore(cx, state, legs));
    }

    fn with_call<T>(
        &mut self,
        id: &CallId,
        act: impl FnOnce(&mut Call, &mut Context) -> T,
    ) -> Option<T> {
        let handle = *self.by_id.get(id)?;
        let result = act(&mut self.calls[handle.0].call, &mut self.cx);
        self.after_command(handle);
        Some(result)
    }

    fn after_command(&mut self, handle: CallHandle) {
        self.cx.timers_changed = true;
        self.schedule(handle);
        self.return_sessions(handle);
    }

    fn take_turn(&mut self, handle: CallHandle, room: usize, outbox: &mut Outbox) {
        let entry = &mut self.calls[handle.0];
        entry.call.transmit(&mut self.cx, room.min(TURN), outbox);
        entry.awaits_turn = entry.call.has_output();
        if entry.awaits_turn {
            self.turns.backlogged.push_back(handle);
        }
    }

    /// Follows every input to a call, which may have queued packets or moved a timer.
    fn schedule(&mut self, handle: CallHandle) {
        let entry = &mut self.calls[handle.0];
        if !entry.awaits_turn && entry.call.has_output() {
            entry.awaits_turn = true;
            self.turns.fresh.push_back(handle);
        }
        if self.cx.timers_changed {
            self.cx.timers_changed = false;
            if let Some(due) = entry.call.next_timer() {
                self.timers
                    .arm(handle, &mut entry.timer, due, self.cx.now.monotonic);
            }
        }
    }
}
