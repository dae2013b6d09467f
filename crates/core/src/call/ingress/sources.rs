//! Which leg each SSRC of a call belongs to, and whether listeners can follow its numbering.

use std::time::Duration;

use foldhash::HashMap;
use mcx_link::DropReason;
use mcx_srtp::Ssrc;

use super::AcceptedMedia;
use super::echoes::Echoes;
use crate::call::legs::{Leg, LegIndex, Legs, MediaProtection};
use crate::context::Context;
use crate::fault::Fault;
use crate::footprint::Footprint;
use crate::marks::RecordId;

/// Another leg may use an SSRC that has sent no RTCP for this long.
const REPORTER_LAPSES: Duration = Duration::from_secs(30);

/// From this distance on, a receiver guesses the wrong rollover counter (RFC 3711 §3.3.1).
pub(crate) const HALF_SEQUENCE_RANGE: u64 = 1 << 15;

/// The owner that the relay's own SSRCs have in the marks.
const RELAY: u32 = 2;

/// The owners of a call's SSRCs. Listeners keep their state by SSRC, so they cannot follow a second
/// sender under one, or a sender that goes back.
#[derive(Default)]
#[repr(C)]
pub(crate) struct Sources {
    /// Two parties have sent under one SSRC at some time, so `senders` is worth a look.
    has_clash: bool,
    /// Present once the call has had a trunk.
    echoes: Option<Echoes>,
    /// The last legs to talk, each with the time of its last packet.
    recent: [Option<(LegIndex, Duration)>; 8],
    // A packet of speech does not touch the rest.
    /// For each SSRC, the last leg whose media under it was forwarded.
    speakers: HashMap<Ssrc, LegIndex>,
    /// SSRCs whose RTCP or floor messages have been forwarded.
    reporters: HashMap<Ssrc, Reporter>,
    /// The SSRCs under which legs other than trunks send media, forwarded or not.
    senders: HashMap<Ssrc, Senders>,
}

#[derive(Clone, Copy)]
pub(crate) struct Reporter {
    pub leg: LegIndex,
    pub last_heard: Duration,
}

struct Senders {
    first: RecordId,
    legs: usize,
    /// They are not all one party.
    clash: bool,
}

/// How a packet follows on what listeners were last sent under its SSRC.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Continuity {
    Follows,
    /// It is so far from the SSRC's first packet that a listener who has missed those in between
    /// would guess the wrong rollover counter.
    FarFromStart,
    /// It has gone back, or its SSRC is also another's.
    Broken,
}

/// The record of what a call's listeners have been sent under `ssrc`, and of whose that was.
fn forwarded_under(call: RecordId, ssrc: Ssrc) -> RecordId {
    call.child(&ssrc.0.to_be_bytes())
}

/// The note that two parties of a call have sent under `ssrc`. It tells a later process, which may
/// hear only one of them at first.
fn clash_note(call: RecordId, ssrc: Ssrc) -> RecordId {
    forwarded_under(call, ssrc).variant(2)
}

/// Takes `ssrc` for a stream of the relay's own, unless the call has used it.
pub(crate) fn reserve_ssrc(cx: &Context, call: RecordId, ssrc: Ssrc) -> bool {
    let mut record = forwarded_under(call, ssrc).into();
    !matches!(
        cx.marks.follow(&mut record, RELAY, 0, cx.now.wall),
        Err(DropReason::SsrcClash | DropReason::Replayed)
    )
}

impl Sources {
    pub fn expect_trunks(&mut self) {
        self.echoes.get_or_insert_with(Echoes::new);
    }

    /// Whether speech of `leg` under `ssrc` would clash with another party's.
    pub fn is_anothers(&self, cx: &Context, leg: &Leg, ssrc: Ssrc) -> bool {
        let owner = cx.marks.holder(forwarded_under(leg.keys.call, ssrc));
        let has_clashed = || {
            cx.marks
                .read_note(clash_note(leg.keys.call, ssrc), cx.now.wall)
        };
        let clashes = |senders: &Senders| senders.clash || senders.first != leg.keys.talker;
        owner.is_some_and(|owner| owner != leg.keys.talker.owner())
            || self.senders.get(&ssrc).is_some_and(clashes)
            || has_clashed().is_some()
    }

    /// Records that a packet of `leg` is about to be forwarded. It fails for one that has come
    /// round a loop.
    #[inline]
    pub fn note_forwarded(
        &mut self,
        cx: &Context,
        legs: &mut Legs,
        leg: LegIndex,
        media: &AcceptedMedia,
        plain: &[u8],
    ) -> Result<Continuity, Fault> {
        let ssrc = media.header.ssrc;
        let is_trunk = legs[leg].is_trunk;
        if let Some(echoes) = &mut self.echoes
            && echoes.is_echo(media, media.header.payload(plain), is_trunk)
        {
            return Err(Fault::ssrc(DropReason::SsrcClash, ssrc));
        }
        // A packet that was held may have outlived its stream.
        let Some(slot) = legs[leg].media_streams.slot_of(ssrc) else {
            return Ok(Continuity::Broken);
        };
        if !legs[leg].media_streams.get(slot).is_speaker {
            self.claim_speaker(cx, legs, leg, slot, media)?;
        }
        if media.is_speech {
            self.note_talking(leg, cx.now.monotonic);
        }
        let leg = &mut legs[leg];
        let stream = leg.media_streams.get_mut(slot);
        stream.is_broken |=
            self.has_clash && self.senders.get(&ssrc).is_some_and(|senders| senders.clash);
        let Some(record) = &mut stream.forwarded else {
            return Ok(Continuity::Follows);
        };
        if !stream.is_broken {
            match cx.marks.follow(
                record,
                leg.keys.talker.owner(),
                media.index.get(),
                cx.now.wall,
            ) {
                Ok(()) | Err(DropReason::MarksFull | DropReason::Overloaded) => {
                    let is_far = media.index.get() >= stream.first_forwarded + HALF_SEQUENCE_RANGE;
                    return Ok(if is_far {
                        Continuity::FarFromStart
                    } else {
                        Continuity::Follows
                    });
                }
                Err(_) => stream.is_broken = true,
            }
        }
        Ok(Continuity::Broken)
    }

    #[cold]
    fn claim_speaker(
        &mut self,
        cx: &Context,
        legs: &mut Legs,
        index: LegIndex,
        slot: usize,
        media: &AcceptedMedia,
    ) -> Result<(), Fault> {
        let ssrc = media.header.ssrc;
        let leg = &legs[index];
        let record = forwarded_under(leg.keys.call, ssrc);
        let is_opaque = matches!(leg.keys.receive, MediaProtection::Opaque);
        let other = self.speaker(ssrc).filter(|&other| other != index);
        // Opaque media cannot be numbered anew, so there a member's SSRC is not for a trunk to use.
        let is_a_members = is_opaque && other.is_some_and(|other| !legs[other].is_trunk);
        if leg.is_trunk && (is_a_members || cx.marks.holder(record) == Some(RELAY)) {
            return Err(Fault::ssrc(DropReason::SsrcClash, ssrc));
        }
        if let Some(other) = other
            && let Some(slot) = legs[other].media_streams.slot_of(ssrc)
        {
            legs[other].media_streams.get_mut(slot).is_speaker = false;
        }
        self.speakers.insert(ssrc, index);
        let clash = clash_note(legs[index].keys.call, ssrc);
        let stream = legs[index].media_streams.get_mut(slot);
        stream.is_speaker = true;
        stream.is_broken |= cx.marks.read_note(clash, cx.now.wall).is_some();
        if !is_opaque && stream.forwarded.is_none() {
            stream.forwarded = Some(record.into());
            let first = cx.marks.read_note(record.variant(1), cx.now.wall);
            // The earlier packets may all have gone in a stream of the relay's own.
            stream.first_forwarded = first
                .map_or(u64::MAX, |note| note.value)
                .min(media.index.get());
            cx.marks.write_note(
                &mut record.variant(1).into(),
                stream.first_forwarded,
                cx.now.wall,
            );
        }
        Ok(())
    }

    pub(super) fn add_stream(&mut self, cx: &Context, leg: &Leg, ssrc: Ssrc) {
        if leg.is_trunk {
            return;
        }
        let talker = leg.keys.talker;
        let senders = self.senders.entry(ssrc).or_insert(Senders {
            first: talker,
            legs: 0,
            clash: false,
        });
        senders.legs += 1;
        senders.clash |= senders.first != talker;
        self.has_clash |= senders.clash;
        if senders.clash {
            let mut note = clash_note(leg.keys.call, ssrc).into();
            cx.marks.write_note(&mut note, 0, cx.now.wall);
        }
    }

    pub(super) fn remove_stream(&mut self, leg: &Leg, ssrc: Ssrc) {
        if self.speaker(ssrc) == Some(leg.index) {
            self.speakers.remove(&ssrc);
        }
        if !leg.is_trunk
            && let Some(senders) = self.senders.get_mut(&ssrc)
        {
            senders.legs -= 1;
            if senders.legs == 0 {
                self.senders.remove(&ssrc);
            }
        }
    }

    pub fn add_to_footprint(&self, footprint: &mut Footprint) {
        footprint.add_up_to(self, &self.recent[0]);
    }

    pub fn speaker(&self, ssrc: Ssrc) -> Option<LegIndex> {
        self.speakers.get(&ssrc).copied()
    }

    pub fn reporter(&self, ssrc: Ssrc) -> Option<LegIndex> {
        self.reporters.get(&ssrc).map(|reporter| reporter.leg)
    }

    pub fn reporters(&self) -> impl Iterator<Item = (Ssrc, Reporter)> {
        self.reporters
            .iter()
            .map(|(&ssrc, &reporter)| (ssrc, reporter))
    }

    /// Takes over the reporters that another process knew.
    pub fn adopt_reporters(
        &mut self,
        legs: &mut Legs,
        reporters: impl Iterator<Item = (Ssrc, Reporter)>,
    ) {
        self.reporters.clear();
        for (ssrc, reporter) in reporters {
            if let Some(leg) = legs.get_mut(reporter.leg) {
                leg.control_streams.adopt(ssrc, reporter.last_heard);
                self.reporters.insert(ssrc, reporter);
            }
        }
    }

    /// Makes `ssrc` the leg's for RTCP and floor messages, unless it is another's.
    pub fn claim_reporter(
        &mut self,
        legs: &Legs,
        leg: LegIndex,
        ssrc: Ssrc,
        now: Duration,
    ) -> Result<(), Fault> {
        let speaker = self.speaker(ssrc).filter(|&other| !legs[other].is_trunk);
        let reporter = self
            .reporters
            .get(&ssrc)
            .filter(|reporter| now < reporter.last_heard + REPORTER_LAPSES);
        let is_same_user = |other: LegIndex| {
            !legs[leg].is_trunk && legs[other].keys.talker == legs[leg].keys.talker
        };
        match speaker.or(reporter.map(|reporter| reporter.leg)) {
            Some(other) if other != leg && !is_same_user(other) => {
                Err(Fault::ssrc(DropReason::SsrcClash, ssrc))
            }
            _ => {
                self.reporters.insert(
                    ssrc,
                    Reporter {
                        leg,
                        last_heard: now,
                    },
                );
                Ok(())
            }
        }
    }

    pub(super) fn release_reporter(&mut self, ssrc: Ssrc, leg: LegIndex) {
        if self.reporter(ssrc) == Some(leg) {
            self.reporters.remove(&ssrc);
        }
    }

    /// Keeps the latest talker first, which is where the next packet looks.
    #[inline]
    fn note_talking(&mut self, leg: LegIndex, now: Duration) {
        let is_its_own =
            |entry: &Option<(LegIndex, Duration)>| entry.is_some_and(|(other, _)| other == leg);
        if !is_its_own(&self.recent[0]) {
            let own = self.recent.iter().position(is_its_own);
            let free = self.recent.iter().position(Option::is_none);
            let at = own.or(free).unwrap_or(self.recent.len() - 1);
            self.recent[..=at].rotate_right(1);
        }
        self.recent[0] = Some((leg, now));
    }

    /// The legs, of the last eight to talk, that did so within `span`.
    pub fn talked_within(
        &self,
        span: Duration,
        now: Duration,
    ) -> impl Iterator<Item = LegIndex> + use<> {
        self.recent
            .into_iter()
            .flatten()
            .filter(move |&(_, at)| at + span >= now)
            .map(|(leg, _)| leg)
    }

    pub(super) fn forget_talker(&mut self, leg: LegIndex) {
        for entry in &mut self.recent {
            entry.take_if(|(other, _)| *other == leg);
        }
    }
}
