//! The relay as the floor server of a call: the controlling function of TS 24.380 §6.3.

mod recovery;

use std::sync::Arc;
use std::time::Duration;

use mcx_floor::{
    Audience, CommandError, FullMessage, Join, Kind, Message, Participant, ParticipantId, Server,
    Source,
};
use mcx_link::{CallSpec, DropReason, FloorBy};
use mcx_srtp::Ssrc;
use serde::{Deserialize, Serialize};

use super::emitter::Emitter;
use super::journal::Journal;
use super::participants::{Remote, Remotes, describe, id_of_leg, options_of};
use super::switches::{Action, Signal, Standing, Switches};
use super::{Command, Entrant, Holders, MAX_MESSAGES};
use crate::call::legs::LegIndex;
use crate::call::outlet::Outlet;
use crate::context::Context;
use crate::fault::Fault;
use crate::marks::RecordId;

/// More floor messages than a node can have numbered since it last told the others of its notes.
const SEQUENCE_MARGIN: u16 = 2048;

/// The most talkers that a floor server allows.
const MAX_NAMED: usize = 16;

/// Drives an [`mcx_floor::Server`] with a call's legs as its participants.
pub(crate) struct LocalFloor {
    server: Server,
    remotes: Remotes,
    journal: Journal,
    switches: Switches,
}

/// A [`LocalFloor`] in the handover format.
#[derive(Serialize, Deserialize)]
pub(crate) struct LocalState {
    server: Server,
    remotes: Remotes,
}

/// Whether a message can set off one for every leg.
fn is_costly(kind: Kind) -> bool {
    matches!(
        kind,
        Kind::Request | Kind::RevokeRequest | Kind::QueuedCancel | Kind::QueuedRequests
    )
}

impl LocalFloor {
    pub(super) fn new(cx: &Context, spec: &CallSpec, call: RecordId) -> Self {
        let journal = Journal::new(call);
        // Without a note the clock serves, so that the number still tends to go upwards.
        let first_sequence = match journal.read(&cx.marks, cx.now.wall) {
            Some(noted) => noted.next_sequence.wrapping_add(SEQUENCE_MARGIN),
            None => (cx.now.wall / 250) as u16,
        };
        Self {
            server: Server::new(
                spec.floor.clone(),
                spec.floor_ssrc.0,
                first_sequence,
                cx.now.monotonic,
            ),
            remotes: Remotes::default(),
            journal,
            switches: Switches::default(),
        }
    }

    pub(super) fn snapshot(&self) -> LocalState {
        LocalState {
            server: self.server.clone(),
            remotes: self.remotes.clone(),
        }
    }

    pub(super) fn restore(LocalState { server, remotes }: LocalState, call: RecordId) -> Self {
        Self {
            server,
            remotes,
            journal: Journal::new(call),
            switches: Switches::default(),
        }
    }

    pub(super) fn next_timer(&self) -> Option<Duration> {
        [self.server.poll_timeout(), self.switches.next_timer()]
            .into_iter()
            .flatten()
            .min()
    }

    pub(super) fn holders(&self) -> Holders {
        let leg = |id| self.remotes.leg_of(id);
        Holders {
            talkers: self.server.talkers().map(leg).collect(),
            queue: self.server.queue().map(leg).collect(),
        }
    }

    #[inline]
    pub(super) fn permits(
        &mut self,
        outlet: &mut Outlet<'_>,
        leg: LegIndex,
        ssrc: Ssrc,
        is_speech: bool,
    ) -> bool {
        let now = outlet.cx.now.monotonic;
        let is_trunk = outlet.legs[leg].is_trunk;
        let server = &mut self.server;
        let out = &mut Emitter {
            outlet,
            remotes: &self.remotes,
            named: &[],
        };
        let mut permitted = false;
        if is_trunk {
            // The far relay knows which of its members has the grant; we only know the trunk.
            let talkers = server.talkers().len();
            for position in 0..talkers {
                let talker = server.talkers().nth(position);
                let talker = talker.filter(|&id| self.remotes.leg_of(id) == leg);
                permitted |=
                    talker.is_some_and(|id| !is_speech || server.on_media(id, ssrc.0, now, out));
            }
        } else if is_speech {
            let id = id_of_leg(leg);
            let announced = server.announced_ssrc(id);
            permitted = server.on_media(id, ssrc.0, now, out);
            outlet.legs[leg].ignores_grant = false;
            // Only now may the server have learnt the SSRC to announce.
            outlet.fan_out.needs_announcement |= server.announced_ssrc(id) != announced;
        } else {
            permitted = server.may_talk(id_of_leg(leg));
        }
        outlet.cx.timers_changed |= !permitted;
        permitted
    }

    pub(super) fn receive(
        &mut self,
        outlet: &mut Outlet<'_>,
        leg: LegIndex,
        rtcp: &[u8],
    ) -> Result<(), Fault> {
        let mut outcome = Err(DropReason::KeepAlive);
        for message in mcx_floor::full_messages(rtcp, outlet.spec.floor.release).take(MAX_MESSAGES)
        {
            let Ok(message) = message else {
                outcome = outcome.or(Err(DropReason::Malformed));
                continue;
            };
            let sender = &mut outlet.legs[leg];
            let rate = outlet.cx.rates(sender.is_trunk).floor_requests;
            if is_costly(message.base.kind)
                && !sender
                    .budgets
                    .floor_requests
                    .take(rate, outlet.cx.now.monotonic)
            {
                return Err(DropReason::RateLimited.into());
            }
            let id = if sender.is_trunk {
                self.remote_sender(outlet, leg, &message)
            } else if self.puts_off(outlet, leg, &message.base) {
                outcome = Ok(());
                continue;
            } else {
                id_of_leg(leg)
            };
            self.drive(outlet, |server, now, out| {
                server.on_full_message(id, &message, now, out)
            });
            self.drop_remotes(outlet, |server, id, _| !server.is_involved(id));
            outcome = Ok(());
        }
        Ok(outcome?)
    }

    pub(super) fn open(
        &mut self,
        outlet: &mut Outlet<'_>,
        entrants: &[Entrant],
        is_restored: bool,
    ) {
        // Read first, since joining writes the journal anew.
        let noted = is_restored
            .then(|| self.journal.read(&outlet.cx.marks, outlet.cx.now.wall))
            .flatten();
        for entrant in entrants {
            self.join(outlet, entrant.leg, Join::Silent);
        }
        if let Some(noted) = noted {
            self.resume(outlet, &noted);
        }
        for entrant in entrants.iter().filter(|entrant| entrant.requests) {
            self.join(outlet, entrant.leg, Join::ImplicitRequest);
        }
        if self.server.talkers().len() == 0
            && entrants
                .iter()
                .any(|entrant| !outlet.legs[entrant.leg].is_multicast())
        {
            self.announce(outlet);
        }
    }

    pub(super) fn announce(&mut self, outlet: &mut Outlet<'_>) {
        let talkers: Vec<_> = self.server.talkers().collect();
        self.drive(outlet, |server, _, out| {
            if talkers.is_empty() {
                server.announce_state(Audience::AllExcept(None), out);
            }
            for talker in talkers {
                server.repeat_taken(talker, out);
            }
        });
    }

    pub(super) fn repeat_taken(&mut self, outlet: &mut Outlet<'_>, leg: LegIndex) {
        let talkers = self.server.talkers().len();
        for position in 0..talkers {
            let talker = self.server.talkers().nth(position);
            if let Some(id) = talker.filter(|&id| self.remotes.leg_of(id) == leg) {
                self.drive(outlet, |server, _, out| server.repeat_taken(id, out));
            }
        }
    }

    pub(super) fn rank(&self, leg: LegIndex) -> u16 {
        let at_leg = self
            .server
            .talkers()
            .filter(|&id| self.remotes.leg_of(id) == leg);
        at_leg
            .filter_map(|id| self.server.talker_rank(id))
            .max()
            .unwrap_or(0)
    }

    pub(super) fn join(&mut self, outlet: &mut Outlet<'_>, leg: LegIndex, how: Join) {
        if !outlet.legs[leg].only_overhears() {
            let joiner = describe(&outlet.legs[leg]);
            let options = options_of(&outlet.legs[leg]);
            self.drive(outlet, |server, now, out| {
                server.join_with(id_of_leg(leg), joiner, options, how, now, out)
            });
        }
    }

    pub(super) fn repeat_state(&mut self, outlet: &mut Outlet<'_>, leg: LegIndex) {
        let id = id_of_leg(leg);
        if !self.server.is_involved(id) && !outlet.legs[leg].is_multicast() {
            self.drive(outlet, |server, _, out| {
                server.announce_state(Audience::One(id), out)
            });
        }
    }

    pub(super) fn update(&mut self, outlet: &mut Outlet<'_>, leg: LegIndex) {
        let changed = describe(&outlet.legs[leg]);
        let options = options_of(&outlet.legs[leg]);
        self.drive(outlet, |server, now, out| {
            server.set_options(id_of_leg(leg), options, now, out);
            server.update(id_of_leg(leg), changed, now, out);
        });
    }

    pub(super) fn leave(&mut self, outlet: &mut Outlet<'_>, leg: LegIndex) {
        self.switches.forget(leg);
        self.drop_remotes(outlet, |_, _, remote| remote.trunk == leg);
        self.drive(outlet, |server, now, out| {
            server.leave(id_of_leg(leg), now, out)
        });
    }

    pub(super) fn configure(&mut self, outlet: &mut Outlet<'_>) {
        let config = outlet.spec.floor.clone();
        self.drive(outlet, |server, now, out| {
            server.set_config(config, now, out)
        });
    }

    pub(super) fn run_timers(&mut self, outlet: &mut Outlet<'_>) {
        while let Some(leg) = self.switches.pop_silent(outlet.cx.now.monotonic) {
            self.let_go(outlet, leg);
        }
        self.drive(outlet, |server, now, out| server.on_timeout(now, out));
    }

    pub(super) fn follow_signal(
        &mut self,
        outlet: &mut Outlet<'_>,
        leg: LegIndex,
        signal: Signal,
    ) -> bool {
        // A leg on hold may play music, which asks for nothing.
        if outlet.legs[leg].spec.receive_only {
            return false;
        }
        let id = id_of_leg(leg);
        let standing = Standing {
            is_involved: self.server.is_involved(id) && !outlet.playout.is_released(leg),
            talkers: self.server.talkers().len(),
        };
        let hang = match outlet.legs[leg].spec.floor_by {
            FloorBy::Voice { hang_ms, .. } => Duration::from_millis(hang_ms.into()),
            _ => Duration::ZERO,
        };
        let timer = self.switches.next_timer();
        match self
            .switches
            .follow(leg, signal, standing, hang, outlet.cx.now.monotonic)
        {
            Some(Action::Press) if outlet.playout.set_released(leg, false) => {}
            Some(Action::Press) => {
                _ = self.drive(outlet, |server, now, out| server.press(id, now, out))
            }
            Some(Action::Release) => self.let_go(outlet, leg),
            None => {}
        }
        outlet.cx.timers_changed |= timer != self.switches.next_timer();
        let is_one_leaving = self.server.saved_talkers().count() < self.server.talkers().len();
        is_one_leaving && self.server.queue().next() == Some(id)
    }

    pub(super) fn request(&mut self, outlet: &mut Outlet<'_>, leg: LegIndex) {
        outlet.playout.set_released(leg, false);
        self.drive(outlet, |server, now, out| {
            server.implicit_request(id_of_leg(leg), now, out)
        });
    }

    pub(super) fn release(&mut self, outlet: &mut Outlet<'_>, leg: LegIndex) {
        self.drive(outlet, |server, now, out| {
            server.release(id_of_leg(leg), now, out)
        });
    }

    pub(super) fn restore_media_flow(&self, outlet: &mut Outlet<'_>) {
        for leg in 0..outlet.legs.index_limit() {
            let id = id_of_leg(leg);
            if outlet.legs.get(leg).is_some()
                && self.server.participant(id).is_some()
                && !self.server.wants_media(id)
            {
                outlet.set_media_flow(leg, false);
            }
        }
    }

    /// Releases the floor for a leg, or has that done once its delayed speech has been played.
    fn let_go(&mut self, outlet: &mut Outlet<'_>, leg: LegIndex) {
        if !outlet.playout.set_released(leg, true) {
            self.release(outlet, leg);
        }
    }

    /// Keeps the Floor Release of a talker whose speech is delayed from the server, and answers it.
    fn puts_off(&self, outlet: &mut Outlet<'_>, leg: LegIndex, message: &Message<'_>) -> bool {
        match message.kind {
            Kind::Request => _ = outlet.playout.set_released(leg, false),
            Kind::Release if outlet.playout.set_released(leg, true) => {
                outlet.acknowledge(leg, message, Source::CONTROLLING);
                // The last number went to others, so it is new to the talker and leaves the next one so.
                let sequence = Some(self.server.next_sequence().wrapping_sub(1));
                outlet.send_message(
                    leg,
                    &Message {
                        sequence,
                        ..Message::new(Kind::Idle, outlet.spec.floor_ssrc.0)
                    },
                );
                return true;
            }
            _ => {}
        }
        false
    }

    pub(super) fn command(
        &mut self,
        outlet: &mut Outlet<'_>,
        command: Command,
    ) -> Result<(), CommandError> {
        let leg = match command {
            Command::Grant(leg) => {
                return self.drive(outlet, |server, now, out| {
                    server.grant(id_of_leg(leg), now, out)
                });
            }
            Command::Revoke(leg) => leg,
        };
        // Revoking from one leg also ends its wait.
        let meant: Vec<_> = match leg {
            Some(leg) => (self.server.queue().chain(self.server.talkers()))
                .filter(|&id| self.remotes.leg_of(id) == leg)
                .collect(),
            None => self.server.talkers().collect(),
        };
        let mut has_revoked = false;
        for id in meant {
            has_revoked |= self
                .drive(outlet, |server, now, out| server.revoke(id, now, out))
                .is_ok();
        }
        if has_revoked || leg.is_none() {
            Ok(())
        } else {
            Err(CommandError::NotTalking)
        }
    }

    /// Gives the server an input, with the time and a place for its output.
    fn drive<T>(
        &mut self,
        outlet: &mut Outlet<'_>,
        act: impl FnOnce(&mut Server, Duration, &mut Emitter<'_, '_>) -> T,
    ) -> T {
        outlet.cx.timers_changed = true;
        self.server
            .set_remote_listeners(outlet.legs.has_remote_listeners());
        let now = outlet.cx.now.monotonic;
        let mut named = [None; MAX_NAMED];
        for (entry, id) in named.iter_mut().zip(self.server.talkers()) {
            *entry = self.server.announced_ssrc(id).map(|ssrc| (ssrc, id));
        }
        let out = &mut Emitter {
            outlet,
            remotes: &self.remotes,
            named: &named,
        };
        let result = act(&mut self.server, now, out);
        for talker in self.server.saved_talkers() {
            let leg = self.remotes.leg_of(talker.id);
            outlet.log.bursts.note_rank(leg, talker.id, talker.rank);
        }
        self.write_journal(outlet);
        result
    }

    /// The participant who sent a message through `trunk`. It is added if need be.
    fn remote_sender(
        &mut self,
        outlet: &mut Outlet<'_>,
        trunk: LegIndex,
        message: &FullMessage<'_>,
    ) -> ParticipantId {
        let ssrc = message.base.sender_ssrc;
        let reference = message.reference();
        self.remotes
            .find(trunk, ssrc, reference)
            .unwrap_or_else(|| {
                let user = message.base.user_id.map(Arc::from);
                self.add_remote(
                    outlet,
                    Remote {
                        trunk,
                        ssrc,
                        user,
                        reference,
                    },
                )
            })
    }

    fn add_remote(&mut self, outlet: &mut Outlet<'_>, remote: Remote) -> ParticipantId {
        let joiner = Participant {
            user: remote.user.clone(),
            behind_trunk: true,
            floor_ssrc: Some(remote.ssrc),
            media_ssrc: None,
            ..describe(&outlet.legs[remote.trunk])
        };
        let options = options_of(&outlet.legs[remote.trunk]);
        let id = self.remotes.add(remote);
        self.drive(outlet, |server, now, out| {
            server.join_with(id, joiner, options, Join::Silent, now, out)
        });
        id
    }

    fn drop_remotes(
        &mut self,
        outlet: &mut Outlet<'_>,
        goes: impl Fn(&Server, ParticipantId, &Remote) -> bool,
    ) {
        for id in self.remotes.ids() {
            if self
                .remotes
                .get(id)
                .is_some_and(|remote| goes(&self.server, id, remote))
            {
                self.drive(outlet, |server, now, out| server.leave(id, now, out));
                self.remotes.remove(id);
            }
        }
    }
}
