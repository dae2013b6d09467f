//! What participants send: floor messages and media (TS 24.380 §6.3.5).

use std::time::Duration;

use super::state::{Claim, Intruder, Rank, Repeat, after};
use super::{EndReason, Event, MAX_INTRUDERS, Output, ParticipantId, Server};
use crate::{DenyCause, Kind, Message, RevokeCause};

impl Server {
    /// Handles an authenticated message. Kinds that a server does not act on are ignored.
    pub fn on_message(
        &mut self,
        id: ParticipantId,
        message: &Message<'_>,
        now: Duration,
        out: &mut impl Output,
    ) {
        let Some(member) = self.member_mut(id) else {
            return;
        };
        match message.kind {
            Kind::Request | Kind::Release | Kind::QueuePositionRequest => {
                member.floor_ssrc = Some(message.sender_ssrc);
            }
            Kind::Ack => return self.on_ack(id, message),
            _ => return,
        }
        if message.ack_required {
            self.send_ack(id, message.kind, out);
        }
        match message.kind {
            Kind::Request => self.on_request(id, message, now, out),
            Kind::Release => self.on_release(id, now, out),
            _ => self.send_position(id, self.queue_index(id), out),
        }
    }

    /// Notes an authenticated packet of speech (not a keep-alive), and says whether to forward it.
    ///
    /// When this returns `true`, nothing was output and [`poll_timeout`](Self::poll_timeout) is no
    /// earlier than before.
    #[inline]
    pub fn on_media(
        &mut self,
        id: ParticipantId,
        ssrc: u32,
        now: Duration,
        out: &mut impl Output,
    ) -> bool {
        let Some(talker) = self.talkers.iter_mut().find(|talker| talker.id == id) else {
            self.on_unpermitted_media(id, now, out);
            return false;
        };
        talker.last_media = now;
        if !talker.heard {
            talker.heard = true;
            talker.burst_start = now;
            talker.granted_repeat = None;
            if let Some(member) = self.member_mut(id) {
                member.media_ssrc = Some(ssrc);
            }
        }
        true
    }

    /// One round of revokes per burst: another starts only after a pause of T1, or a Floor Release.
    #[cold]
    fn on_unpermitted_media(&mut self, id: ParticipantId, now: Duration, out: &mut impl Output) {
        let pause_ends = after(now, self.config.end_of_media_ms);
        let Some(member) = self.member_mut(id) else {
            return;
        };
        let quiet = now < member.quiet_until;
        if !quiet || member.intruding {
            member.intruding = true;
            member.quiet_until = pause_ends;
        }
        if quiet {
            return;
        }
        self.forget_intruder(id);
        if self.intruders.len() < MAX_INTRUDERS && self.config.revoke_repeats > 0 {
            self.intruders.push(Intruder {
                id,
                repeat: Repeat::start(now),
            });
        }
        let cause = RevokeCause::NoPermission;
        self.send_revoke(id, cause, out);
        out.event(Event::Revoked { id, cause });
    }

    fn on_ack(&mut self, id: ParticipantId, ack: &Message<'_>) {
        if ack.acked_subtype == Some(Kind::Granted.subtype())
            && let Some(index) = self.talker_index(id)
        {
            self.talkers[index].granted_repeat = None;
        }
    }

    fn on_request(
        &mut self,
        id: ParticipantId,
        request: &Message<'_>,
        now: Duration,
        out: &mut impl Output,
    ) {
        let Some(participant) = self.participant(id) else {
            return;
        };
        let indicator = request.indicator.unwrap_or_default();
        let rank = Rank::of(participant, request.priority, indicator, &self.config);
        let heard_elsewhere = self.remote_listeners || participant.behind_trunk;
        if let Some(index) = self.talker_index(id) {
            return self.on_talkers_request(index, rank, now, out);
        }
        if participant.receive_only {
            return self.deny(id, DenyCause::ReceiveOnly, out);
        }
        if self.member_count == 1 && !heard_elsewhere {
            return self.deny(id, DenyCause::OnlyOneParticipant, out);
        }
        // A late Floor Revoke would make the client give up its new request.
        self.forget_intruder(id);
        if let Some(member) = self.member_mut(id) {
            member.claim_user(request.user_id);
        }
        self.contend(Claim::new(id, rank), now, out);
    }

    /// The talker missed our last message, or has declared an emergency while talking.
    /// T1 keeps running: requests alone must not hold the floor.
    fn on_talkers_request(
        &mut self,
        index: usize,
        rank: Rank,
        now: Duration,
        out: &mut impl Output,
    ) {
        let talker = &mut self.talkers[index];
        let id = talker.id;
        if let Some(revocation) = talker.revocation {
            return self.send_revoke(id, revocation.cause, out);
        }
        let before = talker.rank;
        talker.rank = before.max(rank);
        self.send_granted(index, now, out);
        if rank.urgency > before.urgency {
            self.announce_talker(index, out);
        }
    }

    fn on_release(&mut self, id: ParticipantId, now: Duration, out: &mut impl Output) {
        if !self.may_talk(id) {
            // The client repeats its Floor Release until it hears the state.
            self.send_state(id, out);
            self.expect_stragglers(id, now);
        }
        self.give_up(id, EndReason::Released, now, out);
        self.settle(now, out);
    }
}
