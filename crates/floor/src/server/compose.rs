//! The messages that the server sends (TS 24.380 §8.2.5 to §8.2.14).

use std::time::Duration;

use super::state::{Member, Talker, Urgency};
use super::{Audience, Output, ParticipantId, Server};
use crate::config::MAX_TALKERS;
use crate::rtcp::MAX_VALUE_LEN;
use crate::{
    CallType, DenyCause, Indicator, Kind, Message, QueueInfo, RevokeCause, Source, SsrcList,
    UserList,
};

impl Server {
    pub(super) fn send_granted(&self, index: usize, now: Duration, out: &mut impl Output) {
        let talker = &self.talkers[index];
        let message = Message {
            ack_required: self.config.ack_granted,
            duration_secs: Some(self.seconds_left(talker, now)),
            priority: Some(talker.rank.priority),
            ssrc: self.talker_ssrc(talker.id),
            ..self.message(Kind::Granted, Some(talker))
        };
        self.send(Audience::One(talker.id), message, out);
    }

    /// Floor Taken to everybody else.
    pub(super) fn announce_talker(&mut self, index: usize, out: &mut impl Output) {
        self.send_taken(
            Audience::AllExcept(Some(self.talkers[index].id)),
            index,
            out,
        );
    }

    /// Tells a participant who is not talking who is.
    pub(super) fn send_state(&mut self, id: ParticipantId, out: &mut impl Output) {
        let to = Audience::One(id);
        let Some(latest) = self.talkers.len().checked_sub(1) else {
            return self.send_idle(to, false, out);
        };
        if self.talkers[latest].overriding {
            self.send_taken(to, 0, out);
        }
        self.send_taken(to, latest, out);
    }

    /// With `dual`, only the overriding talker's floor has become idle.
    pub(super) fn send_idle(&mut self, to: Audience, dual: bool, out: &mut impl Output) {
        let message = Message {
            sequence: Some(self.take_sequence()),
            indicator: Some(self.indicator(None).with(Indicator::DUAL_FLOOR, dual)),
            ..Message::new(Kind::Idle, self.ssrc)
        };
        self.send(to, message, out);
    }

    pub(super) fn send_release_multi_talker(&self, id: ParticipantId, out: &mut impl Output) {
        let message = Message {
            user_id: self.identity(id),
            ssrc: self.talker_ssrc(id),
            ..self.message(Kind::ReleaseMultiTalker, None)
        };
        self.send(Audience::AllExcept(Some(id)), message, out);
    }

    pub(super) fn send_deny(&self, id: ParticipantId, cause: DenyCause, out: &mut impl Output) {
        let message = Message {
            reject_cause: Some(cause as u16),
            ..self.message(Kind::Deny, None)
        };
        self.send(Audience::One(id), message, out);
    }

    pub(super) fn send_revoke(&self, id: ParticipantId, cause: RevokeCause, out: &mut impl Output) {
        let talker = self.talkers.iter().find(|talker| talker.id == id);
        let message = Message {
            reject_cause: Some(cause as u16),
            ..self.message(Kind::Revoke, talker)
        };
        self.send(Audience::One(id), message, out);
    }

    pub(super) fn send_position(
        &self,
        id: ParticipantId,
        index: Option<usize>,
        out: &mut impl Output,
    ) {
        let info = QueueInfo {
            position: index.map_or(QueueInfo::NOT_QUEUED, |index| index as u8 + 1),
            priority: index.map_or(0, |index| self.queue[index].rank.priority),
        };
        let message = Message {
            queue_info: Some(info),
            ..self.message(Kind::QueuePositionInfo, None)
        };
        self.send(Audience::One(id), message, out);
    }

    pub(super) fn send_ack(&self, id: ParticipantId, of: Kind, out: &mut impl Output) {
        let message = Message {
            source: Some(Source::CONTROLLING),
            acked_subtype: Some(of.subtype()),
            ..Message::new(Kind::Ack, self.ssrc)
        };
        self.send(Audience::One(id), message, out);
    }

    fn send_taken(&mut self, to: Audience, index: usize, out: &mut impl Output) {
        let sequence = self.take_sequence();
        let talker = &self.talkers[index];
        let (mut users, mut ssrcs) = ([0; MAX_VALUE_LEN], [[0; 4]; MAX_TALKERS]);
        let mut message = Message {
            granted_party: self.identity(talker.id),
            may_request: Some(self.config.call_type != CallType::Broadcast),
            sequence: Some(sequence),
            ssrc: self.talker_ssrc(talker.id),
            ..self.message(Kind::Taken, Some(talker))
        };
        if self.config.multi_talker() {
            // A list with a talker missing would say that it had stopped, so it is whole or absent.
            let names = self
                .talkers()
                .map(|id| self.identity(id).unwrap_or_default());
            message.granted_users = UserList::build(names, &mut users);
            message.granted_ssrcs = self.ssrc_list(&mut ssrcs);
        }
        self.send(to, message, out);
    }

    fn ssrc_list<'a>(&self, buffer: &'a mut [[u8; 4]; MAX_TALKERS]) -> Option<SsrcList<'a>> {
        let list = buffer.get_mut(..self.talkers.len())?;
        for (entry, id) in list.iter_mut().zip(self.talkers()) {
            *entry = self.talker_ssrc(id)?.to_be_bytes();
        }
        Some(SsrcList(list))
    }

    /// Adds what depends on the one addressee.
    fn send(&self, to: Audience, mut message: Message<'_>, out: &mut impl Output) {
        if let Audience::One(id) = to {
            let Some(Member {
                participant,
                floor_ssrc,
                ..
            }) = self.member(id)
            else {
                return;
            };
            message.indicator = message
                .indicator
                .map(|i| i.with(Indicator::QUEUEING, participant.queueing));
            message.may_request = message
                .may_request
                .map(|may| may && !participant.receive_only);
            if participant.behind_trunk && message.kind != Kind::Taken {
                message.ssrc = *floor_ssrc;
            }
        }
        out.send(to, &message);
    }

    fn message(&self, kind: Kind, about: Option<&Talker>) -> Message<'static> {
        Message {
            indicator: Some(self.indicator(about)),
            ..Message::new(kind, self.ssrc)
        }
    }

    fn indicator(&self, about: Option<&Talker>) -> Indicator {
        let call = self.config.call_type.indicator();
        let urgent = match about.map(|talker| talker.rank.urgency) {
            Some(Urgency::Emergency) => Some(Indicator::EMERGENCY),
            Some(Urgency::ImminentPeril) => Some(Indicator::IMMINENT_PERIL),
            _ => None,
        };
        let kind = match urgent {
            Some(urgent) => urgent.with(call, call != Indicator::NORMAL),
            None => call,
        };
        kind.with(Indicator::TEMPORARY_GROUP, self.config.temporary_group)
            .with(Indicator::MULTI_TALKER, self.config.multi_talker())
            .with(
                Indicator::DUAL_FLOOR,
                about.is_some_and(|talker| talker.overriding),
            )
    }

    fn talker_ssrc(&self, id: ParticipantId) -> Option<u32> {
        self.member(id)?.talker_ssrc(self.config.release)
    }

    /// Rounded up, since a client would take 0 as no time at all.
    fn seconds_left(&self, talker: &Talker, now: Duration) -> u16 {
        let Some(end) = self.burst_ends(talker) else {
            return u16::MAX;
        };
        let left = end.saturating_sub(if talker.heard {
            now
        } else {
            talker.burst_start
        });
        u16::try_from(left.as_millis().div_ceil(1000).max(1)).unwrap_or(u16::MAX)
    }

    fn take_sequence(&mut self) -> u16 {
        let sequence = self.next_sequence;
        self.next_sequence = sequence.wrapping_add(1);
        sequence
    }
}
