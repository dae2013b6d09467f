//! The way out of a call for floor messages and reports.

use mcx_floor::{Kind, Message, Source};
use mcx_link::CallSpec;
use mcx_srtp::Ssrc;

use super::bearers::Bearers;
use super::egress::{Egress, Recipients, Target};
use super::fanout::FanOut;
use super::ingress::Sources;
use super::legs::{Leg, LegIndex, Legs};
use super::log::CallLog;
use super::playout::Playout;
use crate::Channel;
use crate::context::Context;

/// The parts of a call that floor control reads and sends through, borrowed for one input.
pub(super) struct Outlet<'a> {
    pub cx: &'a mut Context,
    pub spec: &'a CallSpec,
    pub legs: &'a mut Legs,
    pub sources: &'a mut Sources,
    pub playout: &'a mut Playout,
    pub fan_out: &'a mut FanOut,
    pub egress: &'a mut Egress,
    pub bearers: &'a mut Bearers,
    pub log: &'a mut CallLog,
}

impl Outlet<'_> {
    /// Queues clear RTCP for one leg. It is protected as it leaves.
    pub fn send_to(&mut self, leg: LegIndex, channel: Channel, rtcp: &[u8]) {
        self.send_to_leg(leg, channel, rtcp, false);
    }

    /// The same for a Floor Granted, whose delay is measured.
    pub fn send_grant(&mut self, leg: LegIndex, rtcp: &[u8]) {
        self.send_to_leg(leg, Channel::Floor, rtcp, true);
    }

    /// Queues clear RTCP for many legs.
    pub fn send_to_all(&mut self, recipients: Recipients, channel: Channel, rtcp: &[u8]) {
        self.enqueue(
            Target::Legs {
                channel,
                recipients,
                is_taken: false,
            },
            rtcp,
        );
    }

    /// Queues floor messages that announce a talker to many legs.
    pub fn send_taken(&mut self, recipients: Recipients, rtcp: &[u8]) {
        self.note_conversation();
        self.enqueue(
            Target::Legs {
                channel: Channel::Floor,
                recipients,
                is_taken: true,
            },
            rtcp,
        );
    }

    /// Settles which SSRC `addressee`, or every listener for `None`, will see for the talker that a
    /// Floor Taken calls `name`.
    pub fn foresee_talker(&mut self, talker: LegIndex, name: Ssrc, addressee: Option<LegIndex>) {
        let Some(talker) = self.legs.get(talker) else {
            return;
        };
        let latest = talker
            .media_streams
            .position_of(talker.is_trunk.then_some(name));
        let is_anothers =
            self.sources
                .is_anothers(self.cx, talker, latest.map_or(name, |latest| latest.ssrc));
        let addressee = addressee.map(|leg| &self.legs[self.legs[leg].multicast.unwrap_or(leg)]);
        self.fan_out
            .foresee(self.cx, self.spec, talker, name, is_anothers, addressee);
    }

    /// Whether anybody but a recorder would hear `talker`.
    pub fn has_audience(&self, talker: &Leg) -> bool {
        let listens = |leg: &Leg| leg.listener.is_some() && !leg.is_recorder();
        self.fan_out.has_listener_besides(talker)
            && (self.legs.iter()).any(|leg| leg.index != talker.index && listens(leg))
    }

    /// Stops or resumes the unicast speech of a leg that has asked for that.
    pub fn set_media_flow(&mut self, leg: LegIndex, is_wanted: bool) {
        if !self.legs[leg].is_trunk {
            self.legs[leg].has_stopped_speech = !is_wanted;
            self.fan_out.place(self.cx, self.legs, leg);
        }
    }

    /// Answers a floor message that asks for an acknowledgement, where the floor server does not.
    pub fn acknowledge(&mut self, leg: LegIndex, message: &Message<'_>, source: Source) {
        if message.ack_required {
            let ack = Message {
                source: Some(source),
                acked_subtype: Some(message.kind.subtype()),
                ..Message::new(Kind::Ack, self.spec.floor_ssrc.0)
            };
            self.send_message(leg, &ack);
        }
    }

    pub fn send_message(&mut self, leg: LegIndex, message: &Message<'_>) {
        let mut buffer = [0; mcx_floor::MAX_MESSAGE_LEN];
        if let Ok(len) = message.encode(&mut buffer) {
            self.send_to(leg, Channel::Floor, &buffer[..len]);
        }
    }

    /// Call this before speech or a Floor Taken is queued, so that a bearer's announcement goes first.
    #[inline]
    pub fn note_conversation(&mut self) {
        let mut dispatch = self.egress.dispatch(self.cx, self.log);
        self.bearers.note_conversation(&mut dispatch, self.legs);
    }

    fn send_to_leg(&mut self, leg: LegIndex, channel: Channel, rtcp: &[u8], is_grant: bool) {
        if let Some(leg) = self.legs.get(leg) {
            let leg = leg.reference();
            self.enqueue(
                Target::Leg {
                    channel,
                    leg,
                    is_grant,
                },
                rtcp,
            );
        }
    }

    fn enqueue(&mut self, target: Target, packet: &[u8]) {
        self.egress
            .dispatch(self.cx, self.log)
            .enqueue(target, packet);
    }
}
