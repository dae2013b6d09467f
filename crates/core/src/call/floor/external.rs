//! The participating function (TS 24.380 §6.4): floor messages pass between the members and
//! another server, which decides.
//!
//! With one member, as the specification has it, everything passes unchanged. With several, Taken
//! and Idle go to all, and an answer to the member whose SSRC or user it names, or else to the
//! one that spoke last.

use mcx_floor::{FullMessage, Indicator, Kind, Message, Source};
use mcx_link::{BurstEnd, DropReason, FloorChange};
use mcx_srtp::Ssrc;
use serde::{Deserialize, Serialize};

use super::{Command, MAX_MESSAGES, upward};
use crate::Channel;
use crate::call::egress::Recipients;
use crate::call::legs::LegIndex;
use crate::call::log::Member;
use crate::call::outlet::Outlet;
use crate::fault::Fault;

const MAX_GRANTED: usize = 32;

/// Passes floor messages to and from the controlling server, and follows what it decides.
pub(crate) struct ExternalFloor {
    /// Only a member who was granted the floor may talk.
    follow_grants: bool,
    granted: Vec<LegIndex>,
    /// The member who was granted the floor over another talker.
    overriding: Option<LegIndex>,
    last_to_ask: Option<LegIndex>,
    /// So that a repeated Idle is no event.
    is_idle: bool,
    /// The latest Taken or Idle.
    last_announcement: Vec<u8>,
}

/// An [`ExternalFloor`] in the handover format.
#[derive(Serialize, Deserialize)]
pub(crate) struct ExternalState {
    follow_grants: bool,
    granted: Vec<LegIndex>,
    last_to_ask: Option<LegIndex>,
    is_idle: bool,
    state: Vec<u8>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    overriding: Option<LegIndex>,
}

/// Whom a message from the controlling server is for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Addressee {
    One(LegIndex),
    All {
        except: Option<LegIndex>,
        by_multicast: bool,
    },
    Nobody,
}

impl ExternalFloor {
    pub fn new(follow_grants: bool) -> Self {
        Self {
            follow_grants,
            granted: Vec::with_capacity(2),
            overriding: None,
            last_to_ask: None,
            is_idle: true,
            last_announcement: Vec::new(),
        }
    }

    pub fn snapshot(&self) -> ExternalState {
        ExternalState {
            follow_grants: self.follow_grants,
            granted: self.granted.clone(),
            overriding: self.overriding,
            last_to_ask: self.last_to_ask,
            is_idle: self.is_idle,
            state: self.last_announcement.clone(),
        }
    }

    pub fn restore(state: ExternalState) -> Self {
        Self {
            follow_grants: state.follow_grants,
            granted: state.granted,
            overriding: state.overriding,
            last_to_ask: state.last_to_ask,
            is_idle: state.is_idle,
            last_announcement: state.state,
        }
    }

    pub fn may_talk(&self, leg: LegIndex) -> bool {
        !self.follow_grants || self.granted.contains(&leg)
    }

    pub fn forget(&mut self, leg: LegIndex) {
        self.granted.retain(|&other| other != leg);
        self.overriding.take_if(|other| *other == leg);
        self.last_to_ask.take_if(|other| *other == leg);
    }

    pub(super) fn command(&mut self, command: Command) -> Result<(), &'static str> {
        if !self.follow_grants {
            return Err("every leg may talk; set follow_grants, or receive_only on a leg");
        }
        match command {
            Command::Grant(leg) => _ = self.grant(leg),
            Command::Revoke(Some(leg)) => self.granted.retain(|&other| other != leg),
            Command::Revoke(None) => self.granted.clear(),
        }
        Ok(())
    }

    /// Says whether the grant is news.
    fn grant(&mut self, leg: LegIndex) -> bool {
        self.is_idle = false;
        let is_new = !self.granted.contains(&leg);
        if is_new {
            if self.granted.len() == MAX_GRANTED {
                self.granted.remove(0);
            }
            self.granted.push(leg);
        }
        is_new
    }

    pub fn receive(
        &mut self,
        outlet: &mut Outlet<'_>,
        from: LegIndex,
        ssrc: Ssrc,
        rtcp: &[u8],
    ) -> Result<(), Fault> {
        let controller = outlet.legs.controller().ok_or(DropReason::NoRoute)?;
        if from == controller && outlet.spec.non_controlling {
            self.pass_down_tracked(outlet, controller, rtcp)
        } else if from == controller {
            self.pass_down(outlet, controller, rtcp)
        } else {
            self.pass_up(outlet, from, ssrc, controller, rtcp)
        }
    }

    /// Sends the controller's last Floor Taken to the members again, as each of them must now read it.
    pub fn repeat_taken(&self, outlet: &mut Outlet<'_>) {
        let mut messages =
            mcx_floor::messages(&self.last_announcement, outlet.spec.floor.release).flatten();
        if let Some(controller) = outlet.legs.controller()
            && let Some(taken) = messages.find(|message| message.kind == Kind::Taken)
        {
            let to = self.addressee(outlet, controller, &taken);
            foresee_talker(outlet, controller, &taken);
            // A Taken always has addressees.
            _ = deliver(outlet, controller, to, &self.last_announcement);
        }
    }

    /// Tells a late entrant the state, where the controller is a relay and knows nothing of it.
    pub fn repeat_state(&self, outlet: &mut Outlet<'_>, leg: LegIndex) {
        let is_behind_relay = |controller| controller != leg && outlet.legs[controller].is_relay();
        if !self.last_announcement.is_empty()
            && !self.granted.contains(&leg)
            && outlet.legs.controller().is_none_or(is_behind_relay)
        {
            outlet.send_to(leg, Channel::Floor, &self.last_announcement);
        }
    }

    fn pass_up(
        &mut self,
        outlet: &mut Outlet<'_>,
        from: LegIndex,
        ssrc: Ssrc,
        controller: LegIndex,
        rtcp: &[u8],
    ) -> Result<(), Fault> {
        let is_tracked = outlet.spec.non_controlling;
        // Without Track Info the controller tells members apart by SSRC, so none may be borrowed.
        let claim = outlet
            .sources
            .claim_reporter(outlet.legs, from, ssrc, outlet.cx.now.monotonic);
        if !is_tracked {
            claim?;
        }
        let sender = &outlet.legs[from];
        let is_trunk = sender.is_trunk;
        let release = outlet.spec.floor.release;
        let messages = || mcx_floor::full_messages(rtcp, release).flatten();
        let names_another = |message: Message<'_>| {
            let users = message.user_id.zip(sender.spec.user.as_deref());
            message.sender_ssrc != ssrc.0 || users.is_some_and(|(named, own)| named != own)
        };
        if !is_trunk && messages().any(|message| names_another(message.base)) {
            return Err(DropReason::WrongSender.into());
        }
        for message in messages().filter(|message| message.base.kind != Kind::Ack) {
            self.last_to_ask = Some(from);
            if message.base.kind == Kind::Release && !is_trunk {
                self.granted.retain(|&other| other != from);
            }
        }
        let is_vouched_for = is_tracked || !is_trunk && outlet.legs[controller].is_relay();
        if !is_vouched_for {
            outlet.send_to(controller, Channel::Floor, rtcp);
            return Ok(());
        }
        for message in messages().take(MAX_MESSAGES) {
            // The controller sends one copy of the speech for all, so only we can stop a member's.
            if message.base.kind == Kind::UnicastMediaFlowControl {
                outlet.acknowledge(from, &message.base, Source::PARTICIPATING);
                outlet.set_media_flow(from, message.wants_media != Some(false));
                continue;
            }
            let mut buffer = [0; mcx_floor::MAX_MESSAGE_LEN];
            let len = upward::write(outlet.spec, &outlet.legs[from], message, &mut buffer)?;
            outlet.send_to(controller, Channel::Floor, &buffer[..len]);
        }
        Ok(())
    }

    /// Gives each message that names a member in its Track Info to that member, without the reference.
    fn pass_down_tracked(
        &mut self,
        outlet: &mut Outlet<'_>,
        controller: LegIndex,
        rtcp: &[u8],
    ) -> Result<(), Fault> {
        let mut outcome = Ok(());
        for packet in mcx_floor::packets(rtcp).flatten() {
            let message = FullMessage::parse(packet, outlet.spec.floor.release)
                .ok()
                .flatten();
            let Some((message, reference)) =
                message.and_then(|message| Some((message, message.reference()?)))
            else {
                outcome = outcome.and(self.pass_down(outlet, controller, packet.as_bytes()));
                continue;
            };
            let member = outlet
                .legs
                .iter()
                .find(|leg| leg.index != controller && upward::reference_of(leg) == reference);
            let mut buffer = [0; mcx_floor::MAX_MESSAGE_LEN];
            let (Some(member), Ok(len)) = (
                member.map(|leg| leg.index),
                message.downwards().encode(&mut buffer),
            ) else {
                outcome = Err(DropReason::NoRoute.into());
                continue;
            };
            if matches!(message.base.kind, Kind::Granted | Kind::Revoke) {
                self.observe(outlet, &message.base, Addressee::One(member));
            }
            foresee_talker(outlet, controller, &message.base);
            outlet.send_to(member, Channel::Floor, &buffer[..len]);
        }
        outcome
    }

    /// Packets that go the same way stay in one datagram.
    fn pass_down(
        &mut self,
        outlet: &mut Outlet<'_>,
        controller: LegIndex,
        rtcp: &[u8],
    ) -> Result<(), Fault> {
        let mut start = 0;
        let mut end = 0;
        let mut run = None;
        let mut outcome = Ok(());
        for packet in mcx_floor::packets(rtcp).flatten() {
            if let Ok(Some(message)) = Message::parse(packet, outlet.spec.floor.release) {
                let to = self.addressee(outlet, controller, &message);
                self.observe(outlet, &message, to);
                if matches!(
                    message.kind,
                    Kind::Taken | Kind::Idle | Kind::ReleaseMultiTalker
                ) {
                    outlet.fan_out.end_burst(None);
                    foresee_talker(outlet, controller, &message);
                }
                if matches!(message.kind, Kind::Taken | Kind::Idle) {
                    packet.as_bytes().clone_into(&mut self.last_announcement);
                }
                if let Some(before) = run.replace(to).filter(|&before| before != to) {
                    outcome = outcome.and(deliver(outlet, controller, before, &rtcp[start..end]));
                    start = end;
                }
            }
            end += packet.as_bytes().len();
        }
        let to = run.unwrap_or(Addressee::All {
            except: None,
            by_multicast: false,
        });
        outcome.and(deliver(outlet, controller, to, &rtcp[start..]))
    }

    fn addressee(
        &self,
        outlet: &Outlet<'_>,
        controller: LegIndex,
        message: &Message<'_>,
    ) -> Addressee {
        let is_trunk = outlet.legs[controller].is_relay() || outlet.spec.non_controlling;
        let is_member = |leg: &LegIndex| *leg != controller;
        let by_ssrc = named_member(outlet, controller, message);
        let members = || {
            outlet
                .legs
                .iter()
                .filter(|leg| is_member(&leg.index) && !leg.only_overhears())
        };
        let only = match members().nth(1) {
            None if !is_trunk => members().next().map(|leg| leg.index),
            _ => None,
        };
        if matches!(
            message.kind,
            Kind::Taken | Kind::Idle | Kind::ReleaseMultiTalker
        ) {
            // Members of a non-controlling function may share an SSRC; the grant shows which is meant.
            let has_ssrc = |&leg: &LegIndex| {
                message
                    .ssrc
                    .is_some_and(|ssrc| outlet.legs[leg].uses_ssrc(Ssrc(ssrc)))
            };
            let named = match outlet.spec.non_controlling {
                true => self.granted.iter().copied().rfind(has_ssrc),
                false => by_ssrc,
            };
            let talker = named.filter(|&leg| {
                message.kind == Kind::Taken && only.is_none() && !outlet.legs[leg].is_trunk
            });
            return Addressee::All {
                except: talker,
                by_multicast: !message.ack_required,
            };
        }
        let by_user = || {
            let user = message.user_id.or(message.queued_user_id)?;
            members()
                .find(|leg| leg.spec.user.as_deref() == Some(user))
                .map(|leg| leg.index)
        };
        let guess = || match message.kind {
            _ if is_trunk => None,
            Kind::Revoke => self.granted.last().copied(),
            _ => self.last_to_ask,
        };
        only.or(by_ssrc)
            .or_else(by_user)
            .or_else(guess)
            .map_or(Addressee::Nobody, Addressee::One)
    }

    /// Follows who has the floor.
    fn observe(&mut self, outlet: &mut Outlet<'_>, message: &Message<'_>, to: Addressee) {
        let shares_floor = message.indicator.is_some_and(|bits| {
            bits.0 & (Indicator::MULTI_TALKER.0 | Indicator::DUAL_FLOOR.0) != 0
        });
        let is_dual = message
            .indicator
            .is_some_and(|bits| bits.0 & Indicator::DUAL_FLOOR.0 != 0);
        if let (Kind::Granted, Addressee::One(leg)) = (message.kind, to) {
            self.overriding.take_if(|other| *other == leg);
            self.overriding = is_dual.then_some(leg).or(self.overriding);
        }
        let (leg, change) = match (message.kind, to) {
            // It ends only the overriding talker, and the first goes on (TS 24.380 §6.3.6.3.6).
            (Kind::Idle, _) if is_dual => {
                let overriding = self.overriding.take();
                return self.granted.retain(|&leg| Some(leg) != overriding);
            }
            (Kind::Granted, Addressee::One(leg)) if self.grant(leg) => {
                (Some(leg), FloorChange::Granted)
            }
            (Kind::Revoke, Addressee::One(leg)) => (
                Some(leg),
                FloorChange::Revoked {
                    cause: message.reject_cause.unwrap_or(255),
                },
            ),
            // While one of ours overrides, a plain Idle is about the talker whom it overrode.
            (Kind::Idle, _)
                if self
                    .overriding
                    .is_some_and(|leg| self.granted.contains(&leg)) =>
            {
                return self.granted.retain(|&leg| Some(leg) == self.overriding);
            }
            (Kind::Idle, _) if !self.is_idle => {
                self.granted.clear();
                (None, FloorChange::Idle)
            }
            (Kind::Taken, Addressee::All { except, .. }) => {
                let talker = except.or_else(|| outlet.sources.reporter(Ssrc(message.ssrc?)));
                let is_talker = |&leg: &LegIndex| {
                    Some(leg) == talker
                        || message
                            .granted_party
                            .is_some_and(|user| outlet.legs[leg].spec.user.as_deref() == Some(user))
                };
                self.granted.retain(|leg| shares_floor || is_talker(leg));
                let bursts = &mut outlet.log.bursts;
                bursts.follow_taken(outlet.cx, outlet.legs, message.granted_party, shares_floor);
                self.is_idle = false;
                return;
            }
            (Kind::ReleaseMultiTalker, _) => {
                let talker = message
                    .ssrc
                    .and_then(|ssrc| outlet.sources.reporter(Ssrc(ssrc)));
                return self.granted.retain(|&leg| Some(leg) != talker);
            }
            _ => return,
        };
        self.is_idle = change == FloorChange::Idle;
        let leg = leg.map(|leg| &outlet.legs[leg]);
        let member = Member {
            user: leg.and_then(|leg| leg.spec.user.clone()),
            ..Member::default()
        };
        outlet.log.report_floor(outlet.cx, leg, member, change);
        let bursts = &mut outlet.log.bursts;
        match (leg, change) {
            (Some(leg), FloorChange::Revoked { cause }) => {
                bursts.note_revoked(leg.index, None, cause);
            }
            (_, FloorChange::Idle) => bursts.end_all(outlet.cx, outlet.legs, BurstEnd::Released),
            _ => {}
        }
    }
}

/// The member whose SSRC a message from the controller names.
fn named_member(
    outlet: &Outlet<'_>,
    controller: LegIndex,
    message: &Message<'_>,
) -> Option<LegIndex> {
    let ssrc = Ssrc(message.ssrc?);
    let as_controller_sees_it = Ssrc(ssrc.0 ^ outlet.legs[controller].floor_order.mask());
    let sources = &outlet.sources;
    (sources
        .reporter(as_controller_sees_it)
        .or_else(|| sources.speaker(ssrc)))
    .filter(|&leg| leg != controller)
}

fn foresee_talker(outlet: &mut Outlet<'_>, controller: LegIndex, message: &Message<'_>) {
    if message.kind == Kind::Taken
        && let Some(name) = message.ssrc
    {
        let talker = named_member(outlet, controller, message).unwrap_or(controller);
        outlet.foresee_talker(talker, Ssrc(name), None);
    }
}

fn deliver(
    outlet: &mut Outlet<'_>,
    controller: LegIndex,
    to: Addressee,
    rtcp: &[u8],
) -> Result<(), Fault> {
    match to {
        Addressee::One(leg) => outlet.send_to(leg, Channel::Floor, rtcp),
        Addressee::All {
            except,
            by_multicast,
        } => {
            let recipients = Recipients {
                except: [Some(controller), except],
                by_multicast,
                receive_only: None,
                report: None,
            };
            let mut messages = mcx_floor::messages(rtcp, outlet.spec.floor.release).flatten();
            if messages.any(|message| message.kind == Kind::Taken) {
                outlet.send_taken(recipients, rtcp);
            } else {
                outlet.send_to_all(recipients, Channel::Floor, rtcp);
            }
        }
        Addressee::Nobody => return Err(DropReason::NoRoute.into()),
    }
    Ok(())
}
