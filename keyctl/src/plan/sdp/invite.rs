//! Members whom the server invites, and members who leave.

use std::net::{Ipv6Addr, SocketAddr};
use std::sync::Arc;

use mcx_link::{CallId, LegId};
use mcx_sdp::{Agreement, Bandwidth, Direction, FloorParameters, Format, Offer, Profile};
use mcx_srtp::{MasterKey, Ssrc};

use super::floor::FreshSsrcs;
use super::keys::to_sdp;
use super::settle::Outcome;
use super::terms::NOWHERE;
use super::{Gateway, Negotiation, Remote, Sdp, Terms, Written, codec};
use crate::model::{CallRecord, Fingerprint, FloorBy, LegRecord, Session, Srtp};
use crate::plan::{Change, Planned, Put, View, calls};
use crate::problem::{Cause, Problem};
use crate::state::{Call, Write};

/// Their keys are in the call's record, which each invitation writes anew.
const MAX_INVITED_GATEWAYS: usize = 256;
const AUDIO_LEVEL_ID: u8 = 1;

/// What cannot be worked out again of our offer to a new member.
pub struct Invitation {
    pub ssrcs: FreshSsrcs,
    pub fingerprint: Fingerprint,
}

impl Negotiation<'_> {
    /// Our offer, to a new member or again to one who is in the call.
    pub fn invite(&self) -> Planned<Sdp> {
        let has_unknown_lines =
            |session: &Session| !session.usual_lines && session.agreed.media.is_empty();
        if self.session().is_some_and(has_unknown_lines) {
            return Err(Cause::Conflict.because(
                "our offer cannot keep the media lines of this session; let the member offer",
            ));
        }
        let mut change = Change::default();
        let mut allowed = self.allowed.clone();
        let mut keys: Vec<_> = self.send_key().into_iter().collect();
        if self.invites_gateway() {
            keys = self.asked.keys.for_offer();
            change
                .writes
                .push(self.set_offered_keys(Some(keys.clone()))?);
            let send = keys[0].clone();
            let receive = keys[1].clone();
            allowed.srtp = Some(Srtp::Keys { receive, send });
        }
        let peer = self.asked.terms.ipv6.map(|ipv6| match ipv6 {
            true => (Ipv6Addr::LOCALHOST, 0).into(),
            false => NOWHERE,
        });
        let (offer, written) = self.offer(peer, &keys)?;
        // A member who could not join is not invited.
        calls::put_leg(self.view, &self.asked.call, &self.asked.leg, &allowed)?;
        change.writes.extend(self.record_offer(&offer, &written));
        Ok((change, written.text))
    }

    /// Joins or changes the leg by the member's answer to [`invite`](Self::invite).
    pub fn accept(&self, remote: &Remote) -> Planned<Put> {
        let answer = self.checked(remote)?;
        let offered = self.call.record.offered_keys.get(&self.asked.leg);
        let keys = match (self.invites_gateway(), offered) {
            (true, Some(keys)) => keys.clone(),
            (true, None) => return Err(Cause::Conflict.because("the gateway was not invited")),
            (false, _) => self.send_key().into_iter().collect(),
        };
        let (mut offer, mut written) = self.offer(Some(answer.audio.rtp), &keys)?;
        // The call may have changed since, so the offer that was sent may differ from this one.
        (written.version, written.fingerprint) = match self.session() {
            Some(sent) => (sent.version, sent.ours),
            None => (1, self.asked.invited_with.unwrap_or(Fingerprint::UNKNOWN)),
        };
        // A repeated answer still has the tag that its key had in the first offer.
        if let ([key], [line, ..]) = (&keys[..], &answer.audio.crypto[..])
            && line.tag == 2
        {
            offer.send_keys.push(to_sdp(key));
        }
        let mut agreement = offer.accept(answer)?;
        let call_format = self.as_offered(&offer, &mut agreement);
        let (mut change, put) = self.settle(&Outcome {
            member: answer,
            fingerprint: remote.fingerprint,
            local: &offer.local,
            written: &written,
            agreement: &agreement,
            call_format: &call_format,
            requests_floor: false,
        })?;
        if self.invites_gateway() {
            self.withdraw_keys(&mut change)?;
        }
        Ok((change, put))
    }

    /// A member who renumbers hears under its own numbers, but sends under ours (RFC 3264 §6.1).
    /// Gives the agreed format under our number, which a call without one then takes.
    fn as_offered(&self, offer: &Offer, agreement: &mut Agreement) -> Format {
        let renumber = |theirs: &mut Format| {
            let ours = offer.formats.iter().find(|ours| ours.is_compatible(theirs));
            theirs.payload_type = ours.unwrap_or(theirs).payload_type;
        };
        // A leg has one number for events. Here it matters more that its own keys are recognised.
        if let (Some(events), Some(FloorBy::Dtmf)) = (&mut agreement.events, self.allowed.floor_by)
        {
            renumber(events);
        }
        let mut format = agreement.format.clone();
        if self.codec.converts() {
            renumber(&mut format);
        }
        format
    }

    /// Notes in the session of a leg that is in the call what it has been offered.
    fn record_offer(&self, offer: &Offer, written: &Written) -> Option<Write> {
        let mut session = Session {
            version: written.version,
            ours: written.fingerprint,
            ..self.session()?.clone()
        };
        if let Some(floor) = offer.local.floor {
            session.agreed.floor_ssrc_from_member = floor.parameters.floor_ssrc.map(Ssrc);
        }
        if Some(&session) == self.session() {
            return None;
        }
        let record = LegRecord {
            session: Some(Arc::new(session)),
            ..self.old?.clone()
        };
        let call = self.asked.call.clone();
        Some(Write::Leg(
            call,
            self.asked.leg.clone(),
            Some(Arc::new(record)),
        ))
    }

    /// Takes the keys that were offered out of the call's record, which `change` may already write.
    fn withdraw_keys(&self, change: &mut Change) -> Result<(), Problem> {
        for write in &mut change.writes {
            if let Write::Call(_, Some(record)) = write {
                Arc::make_mut(record).offered_keys.remove(&self.asked.leg);
                return Ok(());
            }
        }
        change.writes.push(self.set_offered_keys(None)?);
        Ok(())
    }

    /// The key that the relay sends under to a gateway that is in the call, and stays one.
    fn send_key(&self) -> Option<MasterKey> {
        match (&self.old?.options.srtp, self.protection.gateway?) {
            (Some(Srtp::Keys { send, .. }), Gateway::Sdes) => Some(send.clone()),
            _ => None,
        }
    }

    fn invites_gateway(&self) -> bool {
        self.protection.gateway == Some(Gateway::Sdes) && self.send_key().is_none()
    }

    fn set_offered_keys(&self, keys: Option<Vec<MasterKey>>) -> Result<Write, Problem> {
        set_offered_keys(&self.asked.call, self.call, &self.asked.leg, keys)
    }

    fn offer(
        &self,
        peer: Option<SocketAddr>,
        keys: &[MasterKey],
    ) -> Result<(Offer, Written), Problem> {
        let mut local = self.local(peer, self.offered_floor())?;
        if self.protection.gateway.is_none() {
            local.mikey = self.callers_message();
        }
        if self.allowed.receive_only {
            local.direction = Direction::SEND_ONLY;
        }
        // A leg keeps the profile that it has, unless the server changes its protection.
        let transport = self.session().and_then(|session| session.agreed.transport);
        let is_unchanged = self.protection.gateway == Terms::gateway_of(self.old);
        let profile = match transport {
            Some(kept) if is_unchanged && kept.is_secure => Profile::Savp,
            Some(_) if is_unchanged => Profile::Avp,
            _ => self.protection.profile(),
        };
        let formats = self.offered_formats()?;
        let mut offer = Offer::new(local, profile, formats[0].clone());
        offer.feedback = transport.is_some_and(|kept| kept.feedback);
        offer.bandwidth = Bandwidth::for_format(&formats[0], offer.local.rtp.is_ipv6());
        offer.formats = formats;
        // Where the relay cannot repack, settling refuses the leg and says why.
        offer.repacks = true;
        if self.wants_audio_level() {
            let kept = self
                .session()
                .and_then(|session| session.agreed.audio_level);
            offer.audio_level = kept.or(Some(AUDIO_LEVEL_ID));
        }
        if let Some(session) = self.session() {
            offer.earlier_media.clone_from(&session.agreed.media);
        }
        offer.send_keys = keys.iter().map(to_sdp).collect();
        let written = self.write(|version| {
            offer.local.version = version;
            Ok(offer.to_sdp()?)
        })?;
        Ok((offer, written))
    }

    /// Speech, and for a phone or a gateway also its keypad.
    fn offered_formats(&self) -> Result<Vec<Format>, Problem> {
        let is_gateway = self.protection.gateway.is_some();
        let own = self.session().map(|session| &session.codec);
        let mut formats = self.codec.offered(own, is_gateway)?;
        let has_keypad = is_gateway || self.allowed.floor_by == Some(FloorBy::Dtmf);
        match self
            .session()
            .and_then(|session| session.agreed.events.as_ref())
        {
            Some(kept) if kept.0.payload_type != formats[0].payload_type => {
                formats.push(kept.0.clone());
            }
            _ if has_keypad && self.codec.converts() => {
                formats.push(codec::events_to_offer(&formats));
            }
            _ => {}
        }
        Ok(formats)
    }

    /// A leg that takes the floor by voice or keypad needs no floor line, but keeps one that it has.
    /// In a call without floor control, that line says so.
    fn offered_floor(&self) -> Option<FloorParameters> {
        let transport = self.session().and_then(|session| session.agreed.transport);
        let has_line = transport.is_some_and(|kept| kept.has_floor_line);
        let by_messages = matches!(self.allowed.floor_by, None | Some(FloorBy::Messages));
        match self.floor_parameters(None) {
            Some(parameters) if has_line || by_messages => Some(parameters),
            None if has_line => Some(FloorParameters {
                no_floor_control: true,
                floor_ssrc: self.floor_ssrc(None),
                ..FloorParameters::default()
            }),
            _ => None,
        }
    }

    /// The PCK, on its way from the caller of a private call to the other party.
    fn callers_message(&self) -> Option<Vec<u8>> {
        let caller = &self.call.record.private.as_ref()?.initiator;
        if *caller == self.asked.leg {
            return None;
        }
        let leg = self.call.legs.get(caller)?;
        leg.session.as_ref()?.mikey.clone()
    }
}

fn set_offered_keys(
    id: &CallId,
    call: &Call,
    leg: &LegId,
    keys: Option<Vec<MasterKey>>,
) -> Result<Write, Problem> {
    let mut record = CallRecord::clone(&call.record);
    match keys {
        Some(keys) => record.offered_keys.insert(leg.clone(), keys),
        None => record.offered_keys.remove(leg),
    };
    if record.offered_keys.len() > MAX_INVITED_GATEWAYS {
        return Err(Cause::Limit.because(format_args!(
            "{MAX_INVITED_GATEWAYS} gateways of this call have neither answered nor left"
        )));
    }
    Ok(Write::Call(id.clone(), Some(Arc::new(record))))
}

/// Removes a leg or its invitation, if there is one, and with `end_call` a call that is then empty.
pub fn leave(view: View, id: &CallId, leg: &LegId, end_call: bool) -> Result<Change, Problem> {
    let Some(call) = view.state.calls().get(id) else {
        return Ok(Change::default());
    };
    if end_call && (call.legs.iter()).all(|(other, record)| other == leg || record.options.recorder)
    {
        return calls::delete_call(view, id);
    }
    let mut change = match call.legs.contains_key(leg) {
        true => calls::delete_leg(view, id, leg)?,
        false => Change::default(),
    };
    if call.record.offered_keys.contains_key(leg) {
        change.writes.push(set_offered_keys(id, call, leg, None)?);
    }
    Ok(change)
}
