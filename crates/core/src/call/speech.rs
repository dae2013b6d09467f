//! The way of accepted speech: past the floor, through any delay, and into the fan-out.

use std::time::Duration;

use mcx_link::{DropReason, FloorBy, MediaMode};

use super::Scratch;
use super::bursts::Talk;
use super::fanout::Permitted;
use super::floor::{Floor, Signal};
use super::held::Held;
use super::ingress::{AcceptedMedia, usual_clock_rate};
use super::legs::LegIndex;
use super::outlet::Outlet;
use super::playout::Pace;
use crate::audio::{self, Listening};
use crate::fault::Fault;

/// A word begins more softly than the level at which it is noticed, so the quiet packets of this
/// long before go with it.
const ONSET: Duration = Duration::from_millis(100);
/// How much speech is held for a leg whose voice has pre-empted a talker, until that one lets go.
const LONGEST_HANDOVER: Duration = Duration::from_secs(1);
const MAX_ONSET_PACKETS: usize = 100;

/// In delayed speech, what is quieter than this many decibels below full scale is a pause.
const PAUSE_DB: u8 = 55;

/// The parts of a call that speech passes, borrowed for one packet or one timer.
pub(super) struct SpeechPath<'a> {
    pub floor: &'a mut Floor,
    pub outlet: Outlet<'a>,
    pub scratch: &'a mut Scratch,
}

impl SpeechPath<'_> {
    /// Forwards a packet if its leg may talk. `bytes` is the datagram as it came.
    #[inline]
    pub fn offer(
        &mut self,
        leg: LegIndex,
        media: &AcceptedMedia,
        bytes: &[u8],
    ) -> Result<(), Fault> {
        if self.outlet.legs[leg].talk != Talk::Plain {
            return self.offer_outside_plain_burst(leg, media, bytes);
        }
        if !self.is_permitted(leg, media) {
            return Err(refusal(media.is_speech));
        }
        self.pass(leg, media, Some(bytes))
    }

    #[inline(never)]
    fn offer_outside_plain_burst(
        &mut self,
        leg: LegIndex,
        media: &AcceptedMedia,
        bytes: &[u8],
    ) -> Result<(), Fault> {
        if self.outlet.legs[leg].spec.floor_by != FloorBy::Messages {
            return self.offer_without_messages(leg, media, bytes);
        }
        if !self.is_permitted(leg, media) {
            return Err(refusal(media.is_speech));
        }
        self.note_speech(leg, media);
        self.pass(leg, media, Some(bytes))
    }

    /// Shows the call's account of bursts a permitted packet, if it is the first of one.
    #[inline]
    fn note_speech(&mut self, leg: LegIndex, media: &AcceptedMedia) {
        let outlet = &mut self.outlet;
        let talker = &mut outlet.legs[leg];
        if talker.talk == Talk::Uncounted && media.is_speech {
            let bursts = &mut outlet.log.bursts;
            bursts.note_speech(outlet.cx, outlet.spec, talker, media);
        }
    }

    /// Sends the delayed speech that is due.
    pub fn play_out(&mut self) {
        let Some(leg) = self.outlet.playout.talker() else {
            return;
        };
        let call = self.outlet.spec;
        let pace = |held: &Held| Pace {
            clock_rate: call
                .clock_rate
                .unwrap_or(usual_clock_rate(held.media.header.payload_type)),
            catches_up: call.media == MediaMode::Verified,
        };
        while let Some(held) =
            self.outlet
                .playout
                .pop_due(self.outlet.cx, pace, &mut self.scratch.plain)
        {
            // This also keeps the floor's end-of-media timer from running out.
            let result =
                match self
                    .floor
                    .permits(&mut self.outlet, leg, held.media.header.ssrc, true)
                {
                    true => self.forward(leg, &held.media, None),
                    false => Err(refusal(true)),
                };
            self.count(leg, result);
        }
        if let Some(finished) = self.outlet.playout.finish()
            && finished.is_released
        {
            self.floor.release(&mut self.outlet, finished.leg);
        }
    }

    #[inline]
    fn is_permitted(&mut self, leg: LegIndex, media: &AcceptedMedia) -> bool {
        !self.outlet.playout.is_released(leg)
            && self
                .floor
                .permits(&mut self.outlet, leg, media.header.ssrc, media.is_speech)
    }

    /// For a leg that asks for the floor by its voice or its keys, and so sends all the time.
    fn offer_without_messages(
        &mut self,
        leg: LegIndex,
        media: &AcceptedMedia,
        bytes: &[u8],
    ) -> Result<(), Fault> {
        let signal = self.signal(leg, media);
        let is_taking_over = self.floor.follow_signal(&mut self.outlet, leg, signal);
        let is_voice = signal == Signal::Voice;
        if matches!(signal, Signal::Key { .. }) {
            self.outlet.fan_out.skip(media);
            return Err(refusal(false));
        }
        let is_permitted = self.is_permitted(leg, media);
        if is_permitted {
            self.note_speech(leg, media);
        }
        let talker = &mut self.outlet.legs[leg];
        if is_permitted && talker.onset.is_empty() {
            return self.pass(leg, media, Some(bytes));
        }
        let by_voice = matches!(talker.spec.floor_by, FloorBy::Voice { .. });
        let now = self.outlet.cx.now.monotonic;
        if !is_permitted && (!by_voice || is_voice && !is_taking_over) {
            let dropped = talker.onset.clear();
            self.count_many(leg, dropped, refusal(false));
            return Err(refusal(is_voice));
        }
        talker.onset.push(
            Held {
                media: *media,
                arrived: now,
                is_voice,
            },
            &self.scratch.plain,
        );
        self.trim_onset(leg, now);
        if is_permitted {
            self.pass_onset(leg, now);
        }
        Ok(())
    }

    fn signal(&self, leg: LegIndex, media: &AcceptedMedia) -> Signal {
        let talker = &self.outlet.legs[leg];
        let header = &media.header;
        let is_event = talker.keys.formats.events == Some(header.payload_type);
        match (
            talker.spec.floor_by,
            header.payload(&self.scratch.plain[..media.len]),
        ) {
            (FloorBy::Dtmf { press, release }, &[code, ..])
                if is_event && (code == press || code == release) =>
            {
                Signal::Key {
                    presses: code == press,
                    releases: code == release,
                    timestamp: header.timestamp,
                }
            }
            (FloorBy::Voice { threshold_db, .. }, _)
                if !is_event && self.is_voice(leg, media, threshold_db) =>
            {
                Signal::Voice
            }
            _ => Signal::Nothing,
        }
    }

    /// Drops what is too old to be the start of the word that comes now.
    fn trim_onset(&mut self, leg: LegIndex, now: Duration) {
        while let onset = &mut self.outlet.legs[leg].onset
            && let Some(oldest) = onset.front()
            && let kept_for = if oldest.is_voice {
                LONGEST_HANDOVER
            } else {
                ONSET
            }
            && (oldest.arrived + kept_for < now || onset.len() > MAX_ONSET_PACKETS)
        {
            onset.discard_oldest();
            self.count(leg, Err(refusal(oldest.is_voice)));
        }
    }

    fn pass_onset(&mut self, leg: LegIndex, now: Duration) {
        let oldest = self.outlet.legs[leg].onset.front();
        // A jitter buffer takes a few packets at once, but not a second's worth.
        if oldest.is_some_and(|oldest| oldest.arrived + ONSET < now)
            && self.outlet.playout.talker().is_none()
        {
            self.outlet.playout.begin(self.outlet.cx, leg, true);
        }
        while let Some(held) = self.outlet.legs[leg].onset.pop(&mut self.scratch.plain) {
            let result = self.pass(leg, &held.media, None);
            self.count(leg, result);
        }
    }

    /// Forwards permitted speech, or holds it if it cannot be heard yet.
    #[inline]
    fn pass(
        &mut self,
        leg: LegIndex,
        media: &AcceptedMedia,
        bytes: Option<&[u8]>,
    ) -> Result<(), Fault> {
        if self.outlet.playout.awaits_first_words && media.is_speech {
            self.meet_first_words(leg);
        }
        if self.outlet.playout.talker() == Some(leg) {
            self.delay(leg, media);
            return Ok(());
        }
        self.forward(leg, media, bytes)
    }

    #[cold]
    fn meet_first_words(&mut self, leg: LegIndex) {
        let outlet = &mut self.outlet;
        let talker = &outlet.legs[leg];
        if !self.floor.is_local() || talker.is_trunk || outlet.has_audience(talker) {
            outlet.playout.awaits_first_words = false;
        } else if outlet.playout.talker().is_none() {
            outlet.playout.begin(outlet.cx, leg, false);
        }
    }

    #[cold]
    fn delay(&mut self, leg: LegIndex, media: &AcceptedMedia) {
        let is_opaque = self.outlet.spec.media == MediaMode::Opaque;
        let held = Held {
            media: *media,
            arrived: self.outlet.cx.now.monotonic,
            is_voice: is_opaque || self.is_voice(leg, media, PAUSE_DB),
        };
        if !is_opaque {
            // Its timestamps will change, which only a stream of the relay's own allows.
            self.outlet.legs[leg]
                .media_streams
                .mark_broken(media.header.ssrc);
        }
        let discarded = self.outlet.playout.hold(held, &self.scratch.plain);
        self.count_many(leg, discarded as usize, DropReason::Overloaded.into());
    }

    /// Hands a packet to the fan-out. One that was held has no `bytes` but its clear ones.
    #[inline]
    fn forward(
        &mut self,
        leg: LegIndex,
        media: &AcceptedMedia,
        bytes: Option<&[u8]>,
    ) -> Result<(), Fault> {
        let outlet = &mut self.outlet;
        let plain = &self.scratch.plain[..media.len];
        let continuity =
            outlet
                .sources
                .note_forwarded(outlet.cx, outlet.legs, leg, media, plain)?;
        if media.is_speech {
            outlet.note_conversation();
        }
        let rank = if outlet.fan_out.has_single_streams() {
            self.floor.rank(outlet, leg)
        } else {
            0
        };
        let before_packet = outlet.cx.jobs.moment();
        let permitted = Permitted {
            leg,
            media,
            bytes,
            continuity,
            rank,
        };
        let mut dispatch = outlet.egress.dispatch(outlet.cx, outlet.log);
        outlet.fan_out.forward(
            &mut dispatch,
            self.scratch,
            outlet.spec,
            outlet.legs,
            &permitted,
        );
        if outlet.fan_out.needs_announcement {
            outlet.cx.jobs.backdate(Some(before_packet));
            self.floor.repeat_taken(outlet, leg);
            outlet.cx.jobs.backdate(None);
            outlet.fan_out.needs_announcement = false;
        }
        Ok(())
    }

    fn is_voice(&self, leg: LegIndex, media: &AcceptedMedia, threshold_db: u8) -> bool {
        let talker = &self.outlet.legs[leg];
        let listening = Listening {
            codec: self.outlet.spec.codec,
            amr_packing: talker.keys.formats.payload.amr_packing,
            level_extension: talker.spec.audio_level_extension,
            threshold_db,
        };
        audio::is_voice(listening, &media.header, &self.scratch.plain[..media.len])
    }

    /// Counts the drop of a packet that was held, and so has no caller to return it to.
    fn count(&mut self, leg: LegIndex, result: Result<(), Fault>) {
        if let Err(fault) = result {
            self.outlet
                .log
                .drop_packet(self.outlet.cx, self.outlet.legs.get_mut(leg), fault);
        }
    }

    fn count_many(&mut self, leg: LegIndex, packets: usize, fault: Fault) {
        for _ in 0..packets {
            self.count(leg, Err(fault));
        }
    }
}

/// The drop of a packet whose leg may not talk. Only for speech is that worth a diagnosis.
fn refusal(is_speech: bool) -> Fault {
    if is_speech {
        DropReason::NotPermitted.into()
    } else {
        DropReason::KeepAlive.into()
    }
}
