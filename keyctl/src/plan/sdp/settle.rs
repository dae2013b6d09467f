//! Turns what offer and answer have agreed into a leg, and into the call's codec.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use mcx_link::Request;
use mcx_sdp::{Agreement, Description, FloorParameters, Format, Local, Profile};
use mcx_srtp::Ssrc;

use super::{Negotiation, Written, codec, keys};
use crate::model::{
    Agreed, CallRecord, Fingerprint, FloorBy, Flow, LegOptions, LegRecord, MediaLines, Session,
    Transport,
};
use crate::plan::calls::{self, Settled};
use crate::plan::{Change, Planned, Put};
use crate::problem::Problem;
use crate::state::Write;

/// In bytes, for all media lines of a session together.
const MAX_KEPT_MEDIA_LEN: usize = 1024;

/// A finished exchange of offer and answer.
pub struct Outcome<'a> {
    pub member: &'a Description,
    /// Of the member's description.
    pub fingerprint: Fingerprint,
    pub local: &'a Local,
    pub written: &'a Written,
    pub agreement: &'a Agreement,
    /// What the call takes as its format, if it has none yet.
    pub call_format: &'a Format,
    /// The member asks for the floor with this very exchange.
    pub requests_floor: bool,
}

impl Negotiation<'_> {
    /// Puts the leg as both sides have agreed.
    pub(super) fn settle(&self, outcome: &Outcome) -> Planned<Put> {
        let format = &outcome.agreement.format;
        self.codec.check(format).map_err(|p| p.within("sdp"))?;
        let session = self.new_session(outcome)?;
        let options = self.agreed_options(outcome);
        if options.floor_by == Some(FloorBy::Dtmf) && session.agreed.events.is_none() {
            let detail = "is dtmf, but the member has no telephone-event for its codec";
            return Err(Problem::invalid("floor_by", detail));
        }

        let call = &self.asked.call;
        let id = &self.asked.leg;
        let record = CallRecord {
            spec: Arc::new(self.codec.call_spec(outcome.call_format)),
            ..CallRecord::clone(&self.call.record)
        };
        let settled = Some(Settled {
            call: &record,
            session: Arc::new(session),
        });
        let (mut change, put) = calls::put_settled_leg(self.view, call, id, &options, settled)?;
        let leg = self.leg_after(&change);
        if record.spec != self.call.record.spec {
            let mut legs = self.call.legs.clone();
            legs.insert(id.clone(), leg.clone());
            let whole = calls::replace(call, Some(self.call), record, legs);
            change.writes = whole.writes;
            change.requests = whole.requests;
        }
        // A joining leg's request is already among the requests.
        if outcome.requests_floor && self.old.is_some() {
            let mut spec = leg.spec.clone();
            Arc::make_mut(&mut spec).implicit_request = true;
            let requests = &mut change.requests;
            requests.retain(|request| !matches!(request, Request::PutLeg { .. }));
            requests.push(Request::PutLeg {
                call: call.clone(),
                id: id.clone(),
                spec,
            });
        }
        change.is_by_sdp = true;
        Ok((change, put))
    }

    fn leg_after(&self, change: &Change) -> Arc<LegRecord> {
        let written = change.writes.iter().find_map(|write| match write {
            Write::Leg(_, _, record) => record.as_ref(),
            _ => None,
        });
        let leg = written.or(self.call.legs.get(&self.asked.leg));
        leg.expect("a leg is written unless it is there").clone()
    }

    fn new_session(&self, outcome: &Outcome) -> Result<Session, Problem> {
        let private = self.call.record.private.as_ref();
        let is_caller = private.is_some_and(|private| private.initiator == self.asked.leg);
        let mikey = if is_caller {
            outcome.member.audio.mikey.clone()
        } else {
            None
        };
        Ok(Session {
            codec: codec::storable(&outcome.agreement.format)?,
            version: outcome.written.version,
            ours: outcome.written.fingerprint,
            theirs: outcome.fingerprint,
            usual_lines: has_usual_lines(&outcome.written.text),
            priority: self.allowed.priority,
            queueing: self.allowed.queueing,
            receive_only: self.allowed.receive_only,
            mikey: mikey.or_else(|| self.session()?.mikey.clone()),
            agreed: self.agreed(outcome)?,
        })
    }

    fn agreed(&self, outcome: &Outcome) -> Result<Agreed, Problem> {
        let Outcome { agreement, .. } = outcome;
        let audio = &outcome.member.audio;
        let events = agreement.events.as_ref();
        let floor = floor_parameters(agreement);
        let our_floor = outcome.local.floor.map(|floor| floor.parameters);
        let from_member = our_floor.and_then(|ours| ours.floor_ssrc);
        // Both directions share a key, so an answer that only repeats our SSRC does not get it.
        let to_member = match from_member {
            Some(ours) => floor.floor_ssrc.filter(|theirs| *theirs != ours),
            None => None,
        };
        let before = self.session().map(|session| session.agreed.flow);
        let lines = if self.call.record.spec.is_session {
            MediaLines::of(&outcome.written.text)
        } else {
            None
        };
        Ok(Agreed {
            lines,
            events: events.map(codec::storable).transpose()?,
            converts_events: self.codec.converts(),
            audio_level: agreement.audio_level,
            flow: Flow::after(before, audio),
            transport: Some(Transport {
                is_secure: audio.profile == Profile::Savp,
                feedback: audio.feedback,
                has_floor_line: our_floor.is_some(),
            }),
            media: unusual_media(&outcome.written.text),
            floor_ssrc_to_member: to_member.map(Ssrc),
            floor_ssrc_from_member: from_member.map(Ssrc),
            audio_ssrc: floor.ssrc.map(Ssrc),
        })
    }

    fn agreed_options(&self, outcome: &Outcome) -> LegOptions {
        let Outcome { agreement, .. } = outcome;
        let allowed = self.allowed.clone();
        let floor = floor_parameters(agreement);
        let floor_address = match agreement.floor {
            _ if floor.no_floor_control => None,
            // A member who holds the call still has to learn that it has lost the floor.
            Some(floor) if floor.address.ip().is_unspecified() => allowed.floor,
            floor => floor.map(|floor| floor.address),
        };
        let rtcp_mux = agreement.rtcp == agreement.rtp;
        let has_rtcp_address = !rtcp_mux && !agreement.rtcp.ip().is_unspecified();
        let priority = floor.priority.map(|agreed| self.rights.limit(agreed));
        LegOptions {
            rtp: in_family_of(outcome.local.rtp, agreement.rtp),
            rtcp: has_rtcp_address.then_some(agreement.rtcp),
            rtcp_mux,
            floor: floor_address,
            srtp: agreement.srtp.as_ref().map(keys::from_sdp).or(allowed.srtp),
            priority: priority.or(allowed.priority),
            queueing: floor.queueing,
            receive_only: allowed.receive_only || !agreement.direction.sends,
            implicit_request: floor.implicit_request,
            // The session has the numbers.
            payload_type: None,
            events_payload_type: None,
            // A member with a floor line uses that.
            floor_by: if floor_address.is_some() {
                None
            } else {
                allowed.floor_by
            },
            ..allowed
        }
    }
}

/// All are off or absent without a floor line.
fn floor_parameters(agreement: &Agreement) -> FloorParameters {
    let floor = agreement.floor.map(|floor| floor.parameters);
    floor.unwrap_or_default()
}

/// A member may write "no address" in either family. The relay needs it in its own.
fn in_family_of(relay: SocketAddr, mut member: SocketAddr) -> SocketAddr {
    if member.ip().is_unspecified() {
        member.set_ip(match relay.ip().to_canonical() {
            IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        });
    }
    member
}

/// The values of the media lines in one of our descriptions, if our next offer has to know them.
fn unusual_media(text: &str) -> Vec<String> {
    let media = text.lines().filter_map(|line| line.strip_prefix("m="));
    let length: usize = media.clone().map(str::len).sum();
    if has_usual_lines(text) || length > MAX_KEPT_MEDIA_LEN {
        return Vec::new();
    }
    media.map(String::from).collect()
}

/// Whether one of our descriptions has the audio first, and declines nothing.
fn has_usual_lines(text: &str) -> bool {
    let mut media = text.lines().filter(|line| line.starts_with("m="));
    media
        .clone()
        .all(|line| line.split(' ').nth(1) != Some("0"))
        && media.next().is_some_and(|line| line.starts_with("m=audio"))
}
