//! One call. It is made of parts with state of their own, which a packet passes in this order:
//!
//! | Part | Question that it answers |
//! |---|---|
//! | [`Legs`], [`Locator`] | Whose address is this, or whose has it become? |
//! | [`Ingress`] | Is the packet authentic and fresh? |
//! | [`Floor`] | May this leg talk? |
//! | [`Playout`] | Can it be heard yet? |
//! | [`FanOut`] | Who listens, and under which key? |
//! | [`Egress`] | What leaves next? |
//! | [`Bearers`] | Must a broadcast bearer be told of the conversation? |
//!
//! [`Sessions`] tells the clients of pre-established sessions that they are in the call.
//! [`bursts`] reports each talker's turn when it is over.

mod addresses;
mod bearers;
mod bursts;
mod egress;
mod fanout;
mod floor;
mod guess;
mod held;
mod hints;
mod ingress;
mod legs;
mod locator;
mod log;
mod membership;
mod outlet;
mod playout;
mod reports;
mod sessions;
mod snapshot;
mod speech;
pub(crate) mod status;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use mcx_link::{CallId, CallSpec, DropReason, FloorCommand, LinkError, NetworkId};

use self::bearers::Bearers;
use self::egress::Egress;
pub(crate) use self::egress::JobPool;
use self::fanout::{Conversion, FanOut};
use self::floor::Floor;
pub(crate) use self::hints::Hints;
use self::ingress::{Accepted, Content, Ingress, ReceiveKey};
use self::legs::{LegIndex, Legs};
use self::locator::{Locator, Stray};
use self::log::CallLog;
pub use self::membership::Arrival;
use self::outlet::Outlet;
use self::playout::Playout;
pub use self::sessions::SessionLoan;
use self::sessions::Sessions;
pub(crate) use self::sessions::{SessionControl, talking_sessions};
pub use self::snapshot::CallState;
use self::speech::SpeechPath;
use crate::buffer::PacketBuffer;
use crate::context::Context;
use crate::fault::Fault;
use crate::footprint::Footprint;
use crate::marks::{Marks, RecordId};
use crate::{CallHandle, CallSockets, Channel, Destination, MAX_DATAGRAM, Outbox, SocketId};

/// A conversation among legs. It leads each packet through its parts, and keeps the parts in step
/// as legs come and go.
#[repr(C)]
pub(crate) struct Call {
    spec: Arc<CallSpec>,
    /// A copy of the specification's, which saves each packet a step.
    is_session: bool,
    floor: Floor,
    playout: Playout,
    egress: Egress,
    bearers: Bearers,
    fan_out: FanOut,
    legs: Legs,
    ingress: Ingress,
    log: CallLog,
    // A packet of speech does not touch the rest.
    locator: Locator,
    sessions: Sessions,
}

/// A worker's working space for the packet in hand.
#[derive(Default)]
pub(crate) struct Scratch {
    /// The packet as it was before its sender protected it.
    plain: PacketBuffer,
    /// The packet as one group of listeners gets it.
    outgoing: PacketBuffer,
    /// A key that was derived for the packet. It is kept only if the packet authenticates.
    derived: Option<ReceiveKey>,
    /// The records in which the packet has taken its index. Two groups can share a key, and
    /// protecting the same packet again only repeats the same bytes.
    protected_under: Vec<(RecordId, Conversion)>,
}

/// The parent of the records in the marks that are about one call. A call that is deleted and made
/// again has another floor SSRC, and so other records.
fn record_of_call(id: &CallId, spec: &CallSpec) -> RecordId {
    RecordId::new(&[
        b"call",
        id.as_str().as_bytes(),
        &spec.floor_ssrc.0.to_be_bytes(),
    ])
}

/// A session has a floor port, but no floor.
fn new_floor(cx: &Context, spec: &CallSpec, call: RecordId) -> Floor {
    if spec.is_session {
        Floor::Open
    } else {
        Floor::new(cx, spec, call)
    }
}

impl Call {
    pub fn new(
        cx: &Context,
        handle: CallHandle,
        id: CallId,
        spec: Arc<CallSpec>,
        sockets: CallSockets,
    ) -> Self {
        let record = record_of_call(&id, &spec);
        Self {
            legs: Legs::new(sockets, record),
            locator: Locator::default(),
            ingress: Ingress::default(),
            floor: new_floor(cx, &spec, record),
            playout: Playout::new(),
            fan_out: FanOut::default(),
            egress: Egress::new(handle),
            bearers: Bearers::default(),
            sessions: Sessions::default(),
            is_session: spec.is_session,
            log: CallLog::new(id),
            spec,
        }
    }

    pub fn receive(
        &mut self,
        cx: &mut Context,
        scratch: &mut Scratch,
        channel: Channel,
        from: SocketAddr,
        packet: &[u8],
    ) {
        self.log.received += 1;
        let leg = self.legs.at(channel, from);
        let stray = Stray {
            channel,
            from,
            packet,
        };
        let result = match leg {
            _ if cx.is_fenced() => Err(DropReason::Fenced.into()),
            _ if packet.len() > MAX_DATAGRAM => Err(DropReason::Oversize.into()),
            Some(leg) => self
                .receive_from(cx, scratch, leg, channel, packet)
                .or_else(|fault| self.receive_refused(cx, scratch, leg, stray, fault)),
            None => self.receive_stray(cx, scratch, stray),
        };
        if let Err(fault) = result {
            self.log
                .drop_packet(cx, leg.map(|leg| &mut self.legs[leg]), fault);
        }
    }

    fn receive_from(
        &mut self,
        cx: &mut Context,
        scratch: &mut Scratch,
        leg: LegIndex,
        channel: Channel,
        packet: &[u8],
    ) -> Result<(), Fault> {
        let content = Content::of(&self.legs[leg], channel, packet);
        // Checked before the cryptography, so that shedding load is cheap.
        if content == Content::Media
            && (cx.waited > cx.stale_after || !self.egress.has_room_for_media(cx))
        {
            return Err(DropReason::Overloaded.into());
        }
        let accepted = self
            .ingress
            .accept(cx, scratch, &mut self.legs[leg], content, packet)?;
        self.legs[leg].confirm(channel);
        self.forward(cx, scratch, leg, packet, &accepted)
    }

    /// Passes on a packet that ingress has accepted.
    #[inline]
    fn forward(
        &mut self,
        cx: &mut Context,
        scratch: &mut Scratch,
        leg: LegIndex,
        packet: &[u8],
        accepted: &Accepted,
    ) -> Result<(), Fault> {
        self.log.last_accepted = Some(cx.now.monotonic);
        match accepted {
            Accepted::Media(_) if self.legs[leg].is_outside_call => Err(DropReason::NoRoute.into()),
            Accepted::Media(media) => {
                let (floor, outlet) = self.floor_and_outlet(cx);
                SpeechPath {
                    floor,
                    outlet,
                    scratch,
                }
                .offer(leg, media, packet)
            }
            Accepted::Control(control) => {
                self.legs[leg].control_received += 1;
                let rtcp = &mut scratch.plain[..control.len];
                let has_floor_messages = floor::has_floor_messages(rtcp)?;
                let has_session = self.is_session || self.legs[leg].spec.session.is_some();
                if has_session
                    && control.channel == Channel::Floor
                    && !self.session_control(cx).receive(leg, rtcp)?
                {
                    return Ok(());
                }
                if self.legs[leg].is_outside_call {
                    return Err(DropReason::NoRoute.into());
                }
                let (floor, mut outlet) = self.floor_and_outlet(cx);
                if control.channel == Channel::Floor {
                    floor.receive(&mut outlet, leg, control.ssrc, rtcp)
                } else if has_floor_messages && floor.is_controlled() {
                    // Protected again by us, a member's own "Floor Granted" would look like the server's.
                    Err(DropReason::NoRoute.into())
                } else {
                    reports::forward(&mut outlet, leg, control.ssrc, rtcp)
                }
            }
        }
    }

    /// Adds at most `quota` datagrams, for which `outbox` has room.
    pub fn transmit(&mut self, cx: &mut Context, quota: usize, outbox: &mut Outbox) {
        let mut dispatch = self.egress.dispatch(cx, &mut self.log);
        dispatch.transmit(&mut self.legs, &mut self.fan_out, quota, outbox);
    }

    /// Adds what a packet of speech from `talker` touches.
    #[cold]
    pub fn add_to_footprint(&self, marks: &Marks, talker: SocketAddr, footprint: &mut Footprint) {
        let Some(talker) = self.legs.at(Channel::Rtp, talker) else {
            return;
        };
        let talker = &self.legs[talker];
        footprint.add_up_to(self, &self.bearers);
        self.legs.add_to_footprint(footprint);
        self.ingress.sources.add_to_footprint(footprint);
        footprint.add_up_to(&self.log, &self.log.last_accepted);
        talker.add_to_footprint(marks, footprint);
        footprint.add(&*self.spec);
        if let Floor::Local(floor) = &self.floor {
            footprint.add(&**floor);
        }
        self.fan_out.add_to_footprint(marks, talker, footprint);
    }

    pub fn has_output(&self) -> bool {
        self.egress.has_output()
    }

    pub fn next_timer(&self) -> Option<Duration> {
        let timers = [
            self.floor.next_timer(),
            self.playout.next_timer(),
            self.bearers.next_timer(),
            self.sessions.next_timer(),
            self.log.bursts.next_timer(),
        ];
        timers.into_iter().flatten().min()
    }

    /// Whether running the timers would do anything. Speech puts them off without saying so.
    pub fn has_due_timer(&mut self, cx: &Context) -> bool {
        self.log.bursts.put_off_checks(cx, &self.legs);
        self.next_timer().is_some_and(|due| due <= cx.now.monotonic)
    }

    pub fn run_timers(&mut self, cx: &mut Context, scratch: &mut Scratch) {
        self.session_control(cx).run_timers();
        self.log.bursts.run_timers(cx, &mut self.legs);
        let (floor, outlet) = self.floor_and_outlet(cx);
        let mut speech = SpeechPath {
            floor,
            outlet,
            scratch,
        };
        speech.play_out();
        speech.floor.run_timers(&mut speech.outlet);
        let mut dispatch = self.egress.dispatch(cx, &mut self.log);
        self.bearers.run_timers(&mut dispatch, &mut self.legs);
    }

    pub fn floor_command(
        &mut self,
        cx: &mut Context,
        command: &FloorCommand,
    ) -> Result<(), LinkError> {
        let (floor, mut outlet) = self.floor_and_outlet(cx);
        floor.command(&mut outlet, command)
    }

    pub fn announce_floor(&mut self, cx: &mut Context) {
        let (floor, mut outlet) = self.floor_and_outlet(cx);
        floor.announce(&mut outlet);
    }

    /// Wipes the keys that are no longer in force, and keeps the call's notes in the marks fresh.
    pub fn tidy(&mut self, cx: &mut Context) {
        let now = cx.now;
        self.note_complete_records(cx);
        let (floor, outlet) = self.floor_and_outlet(cx);
        floor.refresh_notes(&outlet);
        for leg in self.legs.iter_mut() {
            leg.wipe_stale_keys(now.wall);
        }
        self.fan_out.wipe_stale_keys(now.wall);
    }

    pub fn count_drops(&mut self, cx: &Context, reason: DropReason, count: u64) {
        self.log.count_drops(cx, reason, count);
    }

    /// Counts a copy that the host refused to send.
    pub fn note_send_failure(&mut self, cx: &Context, destination: Destination) {
        self.count_unsent(cx, Some(destination.leg as LegIndex));
        self.egress.note_loss();
    }

    /// Counts a copy that the host took, and could not deliver.
    pub fn note_undelivered(&mut self, cx: &Context, channel: Channel, to: SocketAddr) {
        self.count_unsent(cx, self.legs.at(channel, to));
    }

    fn count_unsent(&mut self, cx: &Context, leg: Option<LegIndex>) {
        let mut leg = leg.and_then(|leg| self.legs.get_mut(leg));
        if let Some(leg) = &mut leg {
            leg.send_failures += 1;
        }
        self.log.sent = self.log.sent.saturating_sub(1);
        self.log.drop_packet(cx, leg, DropReason::SendFailed.into());
    }

    pub fn sockets(&self) -> impl Iterator<Item = SocketId> {
        self.legs.all_sockets()
    }

    pub fn add_network(&mut self, network: NetworkId, sockets: CallSockets) {
        self.legs.add_network(network, sockets);
    }

    /// Whether the call stands for a pre-established session.
    #[inline]
    pub fn is_session(&self) -> bool {
        self.is_session
    }

    pub fn report_connects(&self, cx: &Context) {
        Sessions::report_again(self, cx);
    }

    fn session_control<'a>(&'a mut self, cx: &'a mut Context) -> SessionControl<'a> {
        SessionControl { call: self, cx }
    }

    /// Splits the call into the floor and the parts that it acts on.
    #[inline]
    fn floor_and_outlet<'a>(&'a mut self, cx: &'a mut Context) -> (&'a mut Floor, Outlet<'a>) {
        let outlet = Outlet {
            cx,
            spec: &self.spec,
            legs: &mut self.legs,
            sources: &mut self.ingress.sources,
            playout: &mut self.playout,
            fan_out: &mut self.fan_out,
            egress: &mut self.egress,
            bearers: &mut self.bearers,
            log: &mut self.log,
        };
        (&mut self.floor, outlet)
    }
}
