//! Keeps account of talk bursts, for the call records.
//!
//! Only the first packet of a burst comes here. The others are counted afterwards, from the
//! counters that each leg and stream has anyway.

use std::sync::Arc;
use std::time::Duration;

use mcx_floor::{EndReason, ParticipantId, RevokeCause};
use mcx_link::{Burst, BurstEnd, CallId, CallSpec, Event, FloorBy, FloorControl, UnixMillis};
use mcx_srtp::Ssrc;
use serde::{Deserialize, Serialize};

use super::ingress::AcceptedMedia;
use super::legs::{Leg, LegIndex, Legs};
use crate::context::Context;

/// Where the relay is not the floor server, a pause of this long ends a burst.
const PAUSE: Duration = Duration::from_secs(1);
/// There a leg may also talk for ever, so its speech is reported in parts of this length.
const LONGEST_MS: u64 = 300_000;

/// The classes of urgency in the upper byte of a talker's rank, as the floor server stores it.
const IMMINENT_PERIL: u8 = 2;
const EMERGENCY: u8 = 3;

/// Whether a leg's next packet of speech must be shown to [`Bursts::note_speech`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Talk {
    /// It must.
    Uncounted,
    /// The leg is in a burst, and asks for the floor by messages or not at all.
    Plain,
    /// The leg is in a burst, and each of its packets may press or release.
    Signalling,
}

/// The bursts of one call that are not over.
pub(super) struct Bursts {
    call: CallId,
    open: Vec<OpenBurst>,
    /// The talker whom an external floor server has last announced.
    far_talker: Option<Arc<str>>,
}

/// A burst that is not over. This is also its form in the handover format.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct OpenBurst {
    leg: LegIndex,
    /// Its talker at the relay's floor server, which tells apart those behind one trunk.
    participant: Option<ParticipantId>,
    /// All but its end, and the packets of the present `run`.
    report: Burst,
    /// Why the talker has been told to stop.
    revoked: Option<BurstEnd>,
    /// When to look for a pause, if no floor server will end the burst.
    check_at: Option<Duration>,
    #[serde(skip)]
    run: Option<Run>,
}

/// Where a leg's counters stood just before a packet of the burst.
#[derive(Clone, Copy)]
struct Run {
    ssrc: Ssrc,
    first_index: u64,
    packets_before: u64,
}

/// Whom the relay's floor server has granted the floor.
pub(super) struct Grantee {
    pub participant: ParticipantId,
    pub user: Option<Arc<str>>,
    pub alias: Option<Arc<str>>,
    pub priority: u8,
}

impl Bursts {
    pub fn new(call: CallId) -> Self {
        Self {
            call,
            open: Vec::new(),
            far_talker: None,
        }
    }

    pub fn grant(&mut self, cx: &Context, call: &CallSpec, leg: &mut Leg, grantee: Grantee) {
        let mut burst = self.new_burst(cx, call, leg);
        burst.participant = Some(grantee.participant);
        burst.report.user = grantee.user;
        burst.report.alias = grantee.alias;
        burst.report.priority = grantee.priority;
        self.open.push(burst);
        leg.talk = Talk::Uncounted;
    }

    /// Starts to count at a packet that the floor has permitted. Without a grant, it begins a burst.
    #[cold]
    pub fn note_speech(
        &mut self,
        cx: &mut Context,
        call: &CallSpec,
        leg: &mut Leg,
        media: &AcceptedMedia,
    ) {
        if !self.open.iter().any(|burst| burst.leg == leg.index) {
            let mut burst = self.new_burst(cx, call, leg);
            if call.floor_control != FloorControl::Server {
                burst.check_at = Some(cx.now.monotonic + PAUSE);
                cx.timers_changed = true;
            }
            if leg.is_trunk {
                burst.report.user = self.far_talker.clone();
            }
            self.open.push(burst);
        }
        for burst in self.open.iter_mut().filter(|burst| burst.leg == leg.index) {
            burst.report.ssrc.get_or_insert(media.header.ssrc);
            burst.run.get_or_insert(Run {
                ssrc: media.header.ssrc,
                first_index: media.index.get(),
                packets_before: rtp_packets(leg).saturating_sub(1),
            });
        }
        leg.talk = match leg.spec.floor_by {
            FloorBy::Messages => Talk::Plain,
            _ => Talk::Signalling,
        };
    }

    /// Takes note of a talker's rank at the relay's floor server, which may rise in a burst.
    pub fn note_rank(&mut self, leg: LegIndex, participant: ParticipantId, rank: u16) {
        let [urgency, priority] = (rank & 0x7fff).to_be_bytes();
        for burst in &mut self.open {
            if burst.is_of(leg, Some(participant)) {
                burst.report.priority = burst.report.priority.max(priority);
                burst.report.emergency |= urgency == EMERGENCY;
                burst.report.imminent_peril |= urgency == IMMINENT_PERIL;
            }
        }
    }

    /// Takes note that a talker was sent a Floor Revoke with `cause`.
    pub fn note_revoked(&mut self, leg: LegIndex, participant: Option<ParticipantId>, cause: u16) {
        let cause = match cause {
            _ if cause == RevokeCause::BurstTooLong as u16 => BurstEnd::TooLong,
            _ if cause == RevokeCause::Preempted as u16 => BurstEnd::Preempted,
            _ => BurstEnd::Revoked,
        };
        for burst in &mut self.open {
            if burst.is_of(leg, participant) {
                burst.revoked.get_or_insert(cause);
            }
        }
    }

    /// Ends the burst of a talker whom the relay's floor server has released.
    pub fn release(
        &mut self,
        cx: &Context,
        legs: &mut Legs,
        leg: LegIndex,
        participant: ParticipantId,
        reason: EndReason,
    ) {
        let cause = match reason {
            EndReason::Released => BurstEnd::Released,
            EndReason::EndOfMedia => BurstEnd::EndOfMedia,
            EndReason::Left => BurstEnd::Left,
            _ => BurstEnd::Revoked,
        };
        self.end_if(cx, legs, cause, |burst| burst.is_of(leg, Some(participant)));
    }

    /// Follows an external floor server, which has given the floor to `talker`. Unless the floor
    /// `is_shared`, that ends the bursts of other users.
    pub fn follow_taken(
        &mut self,
        cx: &Context,
        legs: &mut Legs,
        talker: Option<&str>,
        is_shared: bool,
    ) {
        if self.far_talker.as_deref() != talker {
            self.far_talker = talker.map(Arc::from);
        }
        if talker.is_some() && !is_shared {
            self.end_if(cx, legs, BurstEnd::Released, |burst| {
                let user = burst.report.user.as_deref();
                user.is_some() && user != talker
            });
        }
    }

    pub fn end_leg(&mut self, cx: &Context, legs: &mut Legs, leg: LegIndex) {
        self.end_if(cx, legs, BurstEnd::Left, |burst| burst.leg == leg);
    }

    pub fn end_all(&mut self, cx: &Context, legs: &mut Legs, cause: BurstEnd) {
        self.far_talker = None;
        self.end_if(cx, legs, cause, |_| true);
    }

    /// Takes over what a leg has counted, before a change that may reset its streams.
    pub fn settle(&mut self, cx: &Context, leg: &mut Leg) {
        for burst in self.open.iter_mut().filter(|burst| burst.leg == leg.index) {
            burst.settle(leg, cx.now.wall);
        }
        leg.talk = Talk::Uncounted;
    }

    pub fn next_timer(&self) -> Option<Duration> {
        self.open.iter().filter_map(|burst| burst.check_at).min()
    }

    /// Ends the bursts that have paused, or have grown too long.
    pub fn run_timers(&mut self, cx: &Context, legs: &mut Legs) {
        self.put_off_checks(cx, legs);
        let now = cx.now;
        while let Some(position) = self.open.iter().position(|burst| burst.is_due(cx)) {
            let burst = self.open.swap_remove(position);
            let leg = &mut legs[burst.leg];
            match idle_time(cx, leg) {
                idle if idle >= PAUSE => {
                    let last_packet = now.wall.saturating_sub(idle.as_millis() as u64);
                    burst.report(cx, leg, last_packet, BurstEnd::Silence);
                }
                _ => burst.report(cx, leg, now.wall, BurstEnd::Continued),
            }
        }
    }

    /// Moves on the timers that are due for bursts which go on.
    pub fn put_off_checks(&mut self, cx: &Context, legs: &Legs) {
        for burst in self.open.iter_mut().filter(|burst| burst.is_due(cx)) {
            let idle = idle_time(cx, &legs[burst.leg]);
            if idle < PAUSE && cx.now.wall < burst.report.start + LONGEST_MS {
                burst.check_at = Some(cx.now.monotonic + PAUSE - idle);
            }
        }
    }

    /// The open bursts with all that they have counted, for the process that takes over.
    pub fn snapshot(&self, legs: &Legs, now: UnixMillis) -> Vec<OpenBurst> {
        let mut open = self.open.clone();
        for burst in &mut open {
            burst.settle(&legs[burst.leg], now);
        }
        open
    }

    pub fn restore(&mut self, cx: &Context, legs: &Legs, mut open: Vec<OpenBurst>) {
        open.retain(|burst| legs.get(burst.leg).is_some());
        // This process has not heard their streams yet.
        for check_at in open.iter_mut().flat_map(|burst| &mut burst.check_at) {
            *check_at = cx.now.monotonic + PAUSE;
        }
        self.open = open;
    }

    fn new_burst(&self, cx: &Context, call: &CallSpec, leg: &Leg) -> OpenBurst {
        let report = Burst {
            call: self.call.clone(),
            leg: leg.id.clone(),
            user: leg.spec.user.clone(),
            alias: leg.spec.floor_options.alias.clone(),
            priority: leg.spec.priority,
            emergency: leg.spec.floor_options.emergency && !leg.is_trunk,
            imminent_peril: false,
            ssrc: None,
            codec: call.codec,
            start: cx.now.wall,
            end: cx.now.wall,
            packets: 0,
            lost: 0,
            cause: BurstEnd::Other,
        };
        OpenBurst {
            leg: leg.index,
            participant: None,
            report,
            revoked: None,
            check_at: None,
            run: None,
        }
    }

    fn end_if(
        &mut self,
        cx: &Context,
        legs: &mut Legs,
        cause: BurstEnd,
        is_over: impl Fn(&OpenBurst) -> bool,
    ) {
        for burst in self.open.extract_if(.., |burst| is_over(burst)) {
            let leg = &mut legs[burst.leg];
            burst.report(cx, leg, cx.now.wall, cause);
        }
    }
}

/// The time since the leg's last packet of speech.
fn idle_time(cx: &Context, leg: &Leg) -> Duration {
    let streams = leg.media_streams.status(cx.now.monotonic);
    let idle_ms = streams.iter().map(|stream| stream.idle_ms).min();
    idle_ms.map_or(PAUSE, Duration::from_millis)
}

impl OpenBurst {
    fn is_due(&self, cx: &Context) -> bool {
        self.check_at.is_some_and(|at| at <= cx.now.monotonic)
    }

    fn is_of(&self, leg: LegIndex, participant: Option<ParticipantId>) -> bool {
        self.leg == leg && (self.participant.is_none() || self.participant == participant)
    }

    /// Adds the present run to the report.
    fn settle(&mut self, leg: &Leg, now: UnixMillis) {
        let Some(run) = self.run.take() else {
            return;
        };
        let packets = rtp_packets(leg).saturating_sub(run.packets_before);
        let position = leg.media_streams.position_of(Some(run.ssrc));
        let next_index = position.map_or(0, |position| position.index.get() + 1);
        let missing = next_index.saturating_sub(run.first_index + packets);
        self.report.packets += packets;
        // No codec sends more than a packet in 5 ms, so with more missing the numbering has jumped.
        if missing <= 100 + now.saturating_sub(self.report.start) / 5 {
            self.report.lost += missing;
        }
    }

    fn report(mut self, cx: &Context, leg: &mut Leg, end: UnixMillis, cause: BurstEnd) {
        self.settle(leg, end);
        leg.talk = Talk::Uncounted;
        self.report.end = end.max(self.report.start);
        self.report.cause = self.revoked.unwrap_or(cause);
        cx.events.push(Event::Burst(self.report));
    }
}

fn rtp_packets(leg: &Leg) -> u64 {
    leg.received - leg.control_received
}
