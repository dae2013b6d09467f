//! Turns what the floor server says into queued packets and events.

use std::sync::Arc;

use mcx_floor::{
    Audience, Event, FullMessage, Kind, Message, Notice, Output, ParticipantId, Requester,
};
use mcx_link::{DropReason, FloorChange};
use mcx_srtp::Ssrc;

use super::participants::Remotes;
use crate::Channel;
use crate::call::bursts::Grantee;
use crate::call::egress::Recipients;
use crate::call::legs::{Leg, LegIndex};
use crate::call::log::Member;
use crate::call::outlet::Outlet;

/// The floor server's [`Output`] within a call.
pub(super) struct Emitter<'a, 'call> {
    pub outlet: &'a mut Outlet<'call>,
    pub remotes: &'a Remotes,
    /// Those who were talking before this input, each with the SSRC by which the server names it.
    pub named: &'a [Option<(u32, ParticipantId)>],
}

impl Emitter<'_, '_> {
    /// Queues a message. One for many goes only to the legs whose `receive_only` is as given.
    fn emit(&mut self, to: Audience, message: &FullMessage<'_>, receive_only: Option<bool>) {
        let mut buffer = [0; mcx_floor::MAX_MESSAGE_LEN];
        let Ok(len) = message.encode(&mut buffer) else {
            return self
                .outlet
                .log
                .count_drops(self.outlet.cx, DropReason::Oversize, 1);
        };
        let rtcp = &buffer[..len];
        let kind = message.base.kind;
        if kind == Kind::Taken
            && let Some(name) = message.base.ssrc
        {
            self.foresee(to, name);
        }
        let outlet = &mut *self.outlet;
        let except = match to {
            Audience::One(id) if kind == Kind::Granted => {
                return outlet.send_grant(self.remotes.leg_of(id), rtcp);
            }
            Audience::One(id) => {
                return outlet.send_to(self.remotes.leg_of(id), Channel::Floor, rtcp);
            }
            // The others behind a trunk still need it.
            Audience::AllExcept(id) => id
                .map(|id| self.remotes.leg_of(id))
                .filter(|&leg| outlet.legs.get(leg).is_some_and(|leg| !leg.is_trunk)),
        };
        let recipients = Recipients {
            receive_only,
            ..Recipients::all_but(except)
        };
        if kind == Kind::Taken {
            outlet.send_taken(recipients, rtcp);
        } else {
            outlet.send_to_all(recipients, Channel::Floor, rtcp);
        }
    }

    /// Prepares the streams of the talker that a Floor Taken for `to` calls `name`.
    fn foresee(&mut self, to: Audience, name: u32) {
        let by_name = || {
            self.named
                .iter()
                .flatten()
                .rfind(|(ssrc, _)| *ssrc == name)
                .map(|&(_, id)| id)
        };
        let (talker, addressee) = match to {
            Audience::One(id) => (by_name(), Some(self.remotes.leg_of(id))),
            Audience::AllExcept(talker) => (talker.or_else(by_name), None),
        };
        if let Some(talker) = talker {
            self.outlet
                .foresee_talker(self.remotes.leg_of(talker), Ssrc(name), addressee);
        }
    }

    fn end_burst(&mut self, leg: LegIndex) {
        let outlet = &mut *self.outlet;
        outlet.fan_out.end_burst(Some(leg));
        for _ in 0..outlet.playout.abandon(leg) {
            outlet.log.drop_packet(
                outlet.cx,
                outlet.legs.get_mut(leg),
                DropReason::NotPermitted.into(),
            );
        }
    }
}

impl Output for Emitter<'_, '_> {
    fn send(&mut self, to: Audience, message: &Message<'_>) {
        self.emit(to, &FullMessage::from(*message), None);
    }

    fn send_full(&mut self, to: Audience, message: &FullMessage<'_>) {
        self.emit(to, message, None);
    }

    fn send_by_permission(
        &mut self,
        except: Option<ParticipantId>,
        message: &FullMessage<'_>,
        for_receive_only: &FullMessage<'_>,
    ) {
        self.emit(Audience::AllExcept(except), message, Some(false));
        self.emit(Audience::AllExcept(except), for_receive_only, Some(true));
    }

    fn notice(&mut self, notice: Notice) {
        let outlet = &mut *self.outlet;
        match notice {
            Notice::MediaFlow { id, wanted } => {
                outlet.set_media_flow(self.remotes.leg_of(id), wanted)
            }
            Notice::GrantUnused { id } => outlet.legs[self.remotes.leg_of(id)].ignores_grant = true,
            Notice::NotAuthorized { id, .. } => {
                let leg = outlet.legs.get_mut(self.remotes.leg_of(id));
                outlet
                    .log
                    .drop_packet(outlet.cx, leg, DropReason::NotPermitted.into());
            }
            _ => {}
        }
    }

    fn event(&mut self, event: Event) {
        self.event_about(event, Requester::default());
    }

    fn event_about(&mut self, event: Event, requester: Requester<'_>) {
        let (id, change) = match event {
            Event::Granted { id, .. } => {
                self.outlet.cx.counters.floor_grants.add(1);
                (Some(id), FloorChange::Granted)
            }
            Event::Revoked { id, cause } => (
                Some(id),
                FloorChange::Revoked {
                    cause: cause as u16,
                },
            ),
            Event::Denied { id, cause } => (
                Some(id),
                FloorChange::Denied {
                    cause: cause as u16,
                },
            ),
            Event::Queued { id, .. } => (Some(id), FloorChange::Queued),
            Event::Released { id, .. } => {
                self.end_burst(self.remotes.leg_of(id));
                (Some(id), FloorChange::Released)
            }
            Event::Idle => (None, FloorChange::Idle),
            Event::Inactivity => (None, FloorChange::Inactivity),
            Event::Dequeued { .. } => return,
        };
        let outlet = &*self.outlet;
        let leg = id.and_then(|id| outlet.legs.get(self.remotes.leg_of(id)));
        let user = match id.and_then(|id| self.remotes.get(id)) {
            Some(remote) => remote.user.clone(),
            None => leg.and_then(|leg| leg.spec.user.clone()),
        };
        let alias = shared_alias(leg, requester.alias);
        let member = Member {
            user: user.clone(),
            alias: alias.clone(),
            location: requester.location,
        };
        outlet.log.report_floor(outlet.cx, leg, member, change);

        let Some(leg) = leg.map(|leg| leg.index) else {
            return;
        };
        let outlet = &mut *self.outlet;
        let bursts = &mut outlet.log.bursts;
        match event {
            Event::Granted { id, priority } => {
                let grantee = Grantee {
                    participant: id,
                    user,
                    alias,
                    priority,
                };
                bursts.grant(outlet.cx, outlet.spec, &mut outlet.legs[leg], grantee);
            }
            Event::Revoked { id, cause } => bursts.note_revoked(leg, Some(id), cause as u16),
            Event::Released { id, reason } => {
                bursts.release(outlet.cx, outlet.legs, leg, id, reason);
            }
            _ => {}
        }
    }
}

/// Sharing the alias that call control gave saves an allocation.
fn shared_alias(leg: Option<&Leg>, alias: Option<&str>) -> Option<Arc<str>> {
    let given = leg.and_then(|leg| leg.spec.floor_options.alias.as_ref());
    alias.map(|alias| match given {
        Some(given) if **given == *alias => given.clone(),
        _ => alias.into(),
    })
}
