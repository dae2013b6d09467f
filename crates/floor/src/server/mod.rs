//! The on-network floor control server (TS 24.380 §6.3.4, §6.3.5).
//!
//! An input changes the talkers or the queue, and `settle` then draws the consequences. Work is
//! bounded by the limits on talkers, queue and intruders, whatever the size of the call.

mod arbiter;
mod compose;
mod inputs;
mod interface;
mod state;
mod timers;

use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use self::interface::{
    Audience, CommandError, EndReason, Event, Join, Output, Participant, ParticipantId,
};
use self::state::{Claim, Idle, Intruder, Member, Rank, Talker, Urgency};
use crate::config::{MAX_QUEUE_LIMIT, MAX_TALKERS};
use crate::{Config, DenyCause, RevokeCause};

/// How many senders without permission have their Floor Revoke repeated; others get it once.
const MAX_INTRUDERS: usize = 32;

/// The floor of one call.
///
/// `now` is the time since any fixed origin, and must not go back. After a call that takes an
/// [`Output`], ask [`poll_timeout`](Self::poll_timeout) again. Only [`join`](Self::join) allocates,
/// except that a deserialized or cloned server grows its short lists anew. Ids that are not in the
/// call are ignored.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Server {
    config: Config,
    ssrc: u32,
    next_sequence: u16,
    members: Vec<Option<Member>>,
    member_count: usize,
    remote_listeners: bool,
    /// In the order of their grants.
    talkers: Vec<Talker>,
    /// Highest rank first, then by arrival.
    queue: Vec<Claim>,
    intruders: Vec<Intruder>,
    /// Between inputs, present exactly when there is no talker.
    idle: Option<Idle>,
}

impl Server {
    /// An idle floor, with T4 running. `config` should have passed [`Config::validate`].
    pub fn new(config: Config, ssrc: u32, first_sequence: u16, now: Duration) -> Self {
        Self {
            config,
            ssrc,
            next_sequence: first_sequence,
            members: Vec::new(),
            member_count: 0,
            remote_listeners: false,
            talkers: Vec::new(),
            queue: Vec::new(),
            intruders: Vec::new(),
            idle: Some(Idle {
                since: Some(now),
                repeat: None,
            }),
        }
    }

    /// The settings in force.
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// Changes the settings, running timers included. Talkers beyond a lowered limit are cut off
    /// without grace, lowest rank first.
    pub fn set_config(&mut self, config: Config, now: Duration, out: &mut impl Output) {
        self.config = config;
        self.drop_finished_intruders();
        let overridden = self.config.dual_floor && self.talkers.iter().any(|t| t.overriding);
        while self.talkers.len() > self.talker_limit() + usize::from(overridden) {
            let index = self
                .weakest_talker(|_| true)
                .expect("talkers above the limit");
            self.revoke_talker(index, RevokeCause::NoResources, now, out);
            self.end_burst(index, EndReason::Revoked, now, out);
        }
        self.talkers
            .iter_mut()
            .for_each(|talker| talker.overriding &= overridden);
        self.settle(now, out);
    }

    /// Says whether a trunk or multicast leg reaches listeners who are not participants here.
    /// While one does, a lone participant is not denied the floor.
    pub fn set_remote_listeners(&mut self, present: bool) {
        self.remote_listeners = present;
    }

    /// Adds a participant. Whoever had the id leaves first.
    pub fn join(
        &mut self,
        id: ParticipantId,
        participant: Participant,
        how: Join,
        now: Duration,
        out: &mut impl Output,
    ) {
        self.leave(id, now, out);
        let rank = Rank::of(
            &participant,
            None,
            self.config.call_type.indicator(),
            &self.config,
        );
        let claim = Claim::new(id, rank).competing_as(Urgency::Normal);
        let requests = how == Join::ImplicitRequest && !participant.receive_only;
        let queueing = participant.queueing;
        self.add_member(id, Member::new(participant));

        if requests && self.admits(&claim) {
            return self.start_burst(claim, true, now, out);
        }
        if how != Join::Silent {
            self.send_state(id, out);
        }
        if requests && queueing {
            self.contend(claim, now, out);
        }
    }

    /// Changes a participant. One that became receive-only loses the floor or its place in the
    /// queue. A request keeps the rank with which it was made.
    pub fn update(
        &mut self,
        id: ParticipantId,
        participant: Participant,
        now: Duration,
        out: &mut impl Output,
    ) {
        let receive_only = participant.receive_only;
        let Some(member) = self.member_mut(id) else {
            return;
        };
        member.update(participant);
        if receive_only {
            self.withdraw(
                id,
                RevokeCause::NoPermission,
                DenyCause::ReceiveOnly,
                now,
                out,
            );
        }
        self.settle(now, out);
    }

    /// Removes a participant. Nothing more is sent to it, and its id is free.
    pub fn leave(&mut self, id: ParticipantId, now: Duration, out: &mut impl Output) {
        if self.member(id).is_some() {
            self.give_up(id, EndReason::Left, now, out);
            self.members[id.0 as usize] = None;
            self.member_count -= 1;
            self.settle(now, out);
        }
    }

    /// Gives the floor to a participant on a dispatcher's word, ahead of the queue. If the floor
    /// is full, a talker of any rank is pre-empted, and the grant follows when it has stopped.
    /// Requests that were waiting by then do not pre-empt the new talker; later ones can.
    pub fn grant(
        &mut self,
        id: ParticipantId,
        now: Duration,
        out: &mut impl Output,
    ) -> Result<(), CommandError> {
        let participant = self
            .participant(id)
            .ok_or(CommandError::UnknownParticipant)?;
        if participant.receive_only {
            return Err(CommandError::ReceiveOnly);
        }
        let mut rank = Rank::of(
            participant,
            None,
            self.config.call_type.indicator(),
            &self.config,
        );
        if let Some(index) = self.talker_index(id) {
            if !self.talkers[index].is_revoked() {
                return Ok(());
            }
            self.end_burst(index, EndReason::Revoked, now, out);
        }
        if let Some(index) = self.queue_index(id) {
            rank = self.queue.remove(index).talking_rank;
        }
        self.queue
            .insert(0, Claim::new(id, rank).competing_as(Urgency::Dispatcher));
        self.settle(now, out);
        Ok(())
    }

    /// Takes the floor, or its place in the queue, from a participant on a dispatcher's word.
    pub fn revoke(
        &mut self,
        id: ParticipantId,
        now: Duration,
        out: &mut impl Output,
    ) -> Result<(), CommandError> {
        self.member(id).ok_or(CommandError::UnknownParticipant)?;
        if !self.withdraw(id, RevokeCause::Other, DenyCause::Other, now, out) {
            return Err(CommandError::NotTalking);
        }
        self.settle(now, out);
        Ok(())
    }

    /// Whether the participant's media is forwarded, as it is through the revoke grace.
    #[inline]
    pub fn may_talk(&self, id: ParticipantId) -> bool {
        self.talker_index(id).is_some()
    }

    /// Whether the participant talks, waits, or is still being told to stop sending.
    pub fn is_involved(&self, id: ParticipantId) -> bool {
        self.may_talk(id)
            || self.queue_index(id).is_some()
            || self.intruders.iter().any(|i| i.id == id)
    }

    /// Those who may talk, in the order of their grants.
    pub fn talkers(&self) -> impl ExactSizeIterator<Item = ParticipantId> {
        self.talkers.iter().map(|talker| talker.id)
    }

    /// Those who wait, the next first.
    pub fn queue(&self) -> impl ExactSizeIterator<Item = ParticipantId> {
        self.queue.iter().map(|claim| claim.id)
    }

    /// The participant as it was last given.
    pub fn participant(&self, id: ParticipantId) -> Option<&Participant> {
        self.member(id).map(|member| &member.participant)
    }

    /// The identity that Floor Taken announces for the participant.
    pub fn identity(&self, id: ParticipantId) -> Option<&str> {
        self.member(id)?.identity()
    }

    /// Also makes the room that the lists can need with this many members.
    fn add_member(&mut self, id: ParticipantId, member: Member) {
        fn make_room<T>(list: &mut Vec<T>, len: usize) {
            list.reserve(len.saturating_sub(list.len()));
        }
        let index = id.0 as usize;
        if index >= self.members.len() {
            self.members.resize_with(index + 1, || None);
        }
        self.members[index] = Some(member);
        self.member_count += 1;
        let count = self.member_count;
        make_room(&mut self.talkers, count.min(MAX_TALKERS));
        make_room(
            &mut self.queue,
            count.min(MAX_QUEUE_LIMIT + MAX_TALKERS + 1),
        );
        make_room(&mut self.intruders, count.min(MAX_INTRUDERS));
    }

    fn member(&self, id: ParticipantId) -> Option<&Member> {
        self.members.get(id.0 as usize)?.as_ref()
    }

    fn member_mut(&mut self, id: ParticipantId) -> Option<&mut Member> {
        self.members.get_mut(id.0 as usize)?.as_mut()
    }

    #[inline]
    fn talker_index(&self, id: ParticipantId) -> Option<usize> {
        self.talkers.iter().position(|talker| talker.id == id)
    }

    fn queue_index(&self, id: ParticipantId) -> Option<usize> {
        self.queue.iter().position(|claim| claim.id == id)
    }

    fn talker_limit(&self) -> usize {
        usize::from(self.config.max_talkers).clamp(1, MAX_TALKERS)
    }

    fn queue_limit(&self) -> usize {
        usize::from(self.config.queue_limit).min(MAX_QUEUE_LIMIT)
    }
}
