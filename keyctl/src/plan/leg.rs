//! Checks a leg and applies its defaults.

use std::net::SocketAddr;
use std::sync::Arc;

use mcx_keys::{KeyId, KeyType};
use mcx_link::{
    Addresses, Bearer, CallId, ControlKeys, FloorControl, KeyChainId, LegId, LegSpec, MediaKeys,
    MediaMode, Multicast, Role,
};
use mcx_srtp::{Framing, MasterKey};

use super::keys;
use super::policy::{Policy, forbidden};
use super::{floor_options, sdp, sessions, speech, tunnel};
use crate::model::{
    BearerOptions, CallRecord, KeyChainName, KeyChoice, KeyRecord, LegOptions, LegRecord,
    NO_ADDRESS, PrivateCall, Session, Srtp, Uri,
};
use crate::problem::{Cause, Problem};

const DEFAULT_TTL: u8 = 16;
const MAX_M_LINE: u8 = 15;

/// A leg's options, with all else that is needed to turn them into a [`LegRecord`].
#[derive(Clone, Copy)]
pub struct Leg<'a> {
    pub policy: Policy<'a>,
    pub call_id: &'a CallId,
    pub call: &'a CallRecord,
    pub id: &'a LegId,
    pub options: &'a LegOptions,
    pub old: Option<&'a LegRecord>,
    pub controller: bool,
}

/// Collects the key chains that a leg names.
#[derive(Default)]
struct KeyChains(Vec<KeyChainName>);

impl KeyChains {
    fn name(&mut self, chain: KeyChainName) -> KeyChainId {
        let id = chain.id();
        if !self.0.contains(&chain) {
            self.0.push(chain);
        }
        id
    }

    fn shared(&mut self, chain: KeyChainName) -> ControlKeys {
        ControlKeys::Shared(self.name(chain))
    }
}

/// Whether a leg that does not say is a candidate for an external call's floor server.
pub fn may_control(call: &CallRecord, options: &LegOptions) -> bool {
    let key = options.floor_key.and_then(|choice| choice.0?.key_type());
    is_external(call) && options.controller.is_none() && key == Some(KeyType::Spk)
}

fn is_external(call: &CallRecord) -> bool {
    matches!(call.spec.floor_control, FloorControl::External { .. })
}

pub(super) fn require(holds: bool, field: &str, detail: &str) -> Result<(), Problem> {
    holds
        .then_some(())
        .ok_or_else(|| Problem::invalid(field, detail))
}

impl Leg<'_> {
    pub fn resolve(&self) -> Result<LegRecord, Problem> {
        self.resolve_with(None)
    }

    /// `settled` is the session that SDP has just agreed. Without it the leg keeps its own.
    pub fn resolve_with(&self, settled: Option<Arc<Session>>) -> Result<LegRecord, Problem> {
        if self.call.spec.is_session {
            return sessions::resolve_client(self, settled);
        }
        if let Some(connect) = &self.options.connect {
            let detail = "the leg has joined through a session, and has no SDP of its own";
            require(settled.is_none(), "sdp", detail)?;
            return sessions::resolve_borrower(self, connect);
        }
        // What a leg had from a pre-established session was not its own.
        let old = self.old.filter(|old| old.options.connect.is_none());
        Leg { old, ..*self }.resolve_alone(settled)
    }

    /// The same without regard to pre-established sessions.
    pub(super) fn resolve_alone(
        &self,
        settled: Option<Arc<Session>>,
    ) -> Result<LegRecord, Problem> {
        let options = self.options;
        let session = settled.or_else(|| self.old?.session_after(options));
        self.check(session.as_deref())?;
        self.policy.check_enabled(self.group())?;
        let mut chains = KeyChains::default();
        let role = self.role(&mut chains)?;
        let user = if role == Role::Member {
            options.user.as_ref()
        } else {
            None
        };
        let rights = self.policy.member(self.group(), user)?;
        let media = self.media_keys(&role, &mut chains)?;
        let control = self.control_keys(&role, &mut chains)?;
        let default_nat = self.policy.view.settings.calls.nat;
        let mut spec = LegSpec {
            floor_options: floor_options::resolve(self.call, options, &role)?,
            tunnel: tunnel::resolve(self.policy.view, options, self.old)?,
            user: options.user.as_ref().map(Uri::shared),
            role,
            controller: self.controller,
            rtp: options.rtp,
            rtcp: options.rtcp,
            rtcp_mux: options.rtcp_mux,
            floor: options.floor,
            nat: options.nat.unwrap_or(default_nat).into(),
            trust_keepalives: options.trust_keepalives,
            learnt: self.still_learnt(),
            media,
            first_roc: options.roc,
            rtcp_keys: control.clone(),
            floor_keys: control,
            allow_unencrypted_srtcp: options.allow_unencrypted_srtcp,
            priority: Iterator::min(options.priority.into_iter().chain(rights.priority))
                .unwrap_or(0),
            queueing: options.queueing,
            receive_only: options.receive_only || options.recorder || rights.receive_only,
            may_preempt: options.may_preempt.unwrap_or(true),
            implicit_request: false,
            listening_to: options.listening_to.clone(),
            source: options.source.map(|ip| ip.to_canonical()),
            network: options.network.clone(),
            ..LegSpec::new(options.rtp)
        };
        if let Some(session) = &session {
            sdp::apply_session(self.call, session, &mut spec)?;
        }
        speech::apply(self.policy.view, &self.call.spec, options, &mut spec)?;
        Ok(LegRecord {
            options: options.clone(),
            spec: Arc::new(spec),
            chains: chains.0,
            session,
        })
    }

    fn group(&self) -> Option<&Uri> {
        self.options.group.as_ref().or(self.call.group.as_ref())
    }

    fn check(&self, session: Option<&Session>) -> Result<(), Problem> {
        let options = self.options;
        require(
            options.rtp != NO_ADDRESS,
            "rtp",
            "is required, with a real address and a port above 0",
        )?;
        // A member may hold a call by giving no address (RFC 3264 §8.4).
        let is_held = session.is_some_and(|session| session.agreed.flow.is_held());
        if !(is_held && options.rtp.ip().is_unspecified()) {
            check_address("rtp", Some(options.rtp))?;
        }
        check_address("rtcp", options.rtcp)?;
        check_address("floor", options.floor)?;
        let source = options.source.map(|ip| ip.to_canonical());
        let is_host = source.is_none_or(|ip| !ip.is_unspecified() && !ip.is_multicast());
        require(is_host, "source", "needs the address of one host")?;
        if let Some(network) = &options.network {
            self.policy.view.features.check_network(network)?;
        }
        let controlled = !self.controller || is_external(self.call);
        require(controlled, "controller", "needs floor_control external")?;
        let grouped = options.group.is_some() && self.call.private.is_some();
        require(!grouped, "group", "a private call has no group")?;
        let to_itself = options.listening_to.as_ref() == Some(self.id);
        require(!to_itself, "listening_to", "must name another leg")
    }

    /// What was learnt of an address holds only while that address is signalled.
    fn still_learnt(&self) -> Addresses {
        let new = self.options;
        let same_peer =
            |old: &&LegRecord| old.options.user == new.user && old.options.nat == new.nat;
        let Some(LegRecord { spec: old, .. }) = self.old.filter(same_peer) else {
            return Addresses::default();
        };
        let same_rtcp = (old.rtcp, old.rtcp_mux) == (new.rtcp, new.rtcp_mux)
            && (new.rtcp.is_some() || old.rtp == new.rtp);
        let mut learnt = old.learnt;
        if old.rtp != new.rtp {
            learnt.rtp = None;
        }
        if !same_rtcp {
            learnt.rtcp = None;
        }
        if old.floor != new.floor {
            learnt.floor = None;
        }
        learnt
    }

    fn role(&self, chains: &mut KeyChains) -> Result<Role, Problem> {
        let options = self.options;
        if options.multicast.is_none() && !options.rtp.ip().is_multicast() {
            return Ok(if options.trunk {
                Role::Trunk
            } else {
                Role::Member
            });
        }
        require(!options.trunk, "trunk", "a multicast leg cannot be a trunk")?;
        let multicast = options.multicast.clone().unwrap_or_default();
        let bearer = multicast.bearer.map(|bearer| self.bearer(&bearer, chains));
        Ok(Role::Multicast(Box::new(Multicast {
            interface: multicast.interface,
            ttl: multicast.ttl.unwrap_or(DEFAULT_TTL),
            bearer: bearer
                .transpose()
                .map_err(|problem| problem.within("multicast.bearer"))?,
        })))
    }

    fn bearer(&self, options: &BearerOptions, chains: &mut KeyChains) -> Result<Bearer, Problem> {
        check_address("control", Some(options.control))?;
        check_address("announced_rtp", options.announced_rtp)?;
        let tmgi = hex::decode(&options.tmgi).unwrap_or_default();
        require(matches!(tmgi.len(), 3 | 6), "tmgi", "is 6 or 12 hex digits")?;
        let group = self
            .group()
            .ok_or_else(|| Cause::Invalid.because("a bearer needs a group to announce"))?;
        let floor_port = self.options.floor.map(|floor| floor.port());
        let floor_port = options.announced_floor_port.or(floor_port);
        let audio_m_line = options.audio_m_line.unwrap_or(1);
        let floor_m_line = options.floor_m_line.unwrap_or(floor_port.map_or(0, |_| 2));
        require(audio_m_line <= MAX_M_LINE, "audio_m_line", "is at most 15")?;
        require(floor_m_line <= MAX_M_LINE, "floor_m_line", "is at most 15")?;
        let keys = match options.key.0 {
            None => ControlKeys::Clear,
            Some(id) => {
                let is_mscck = id.key_type() == Some(KeyType::Mscck);
                require(is_mscck, "key", "an MSCCK-ID begins with 5")?;
                chains.shared(KeyChainName::Key(id))
            }
        };
        Ok(Bearer {
            control: options.control,
            keys,
            tmgi,
            group: group.shared(),
            audio_m_line,
            floor_m_line,
            announced_rtp: options.announced_rtp.unwrap_or(self.options.rtp),
            announced_floor_port: floor_port,
        })
    }

    fn media_keys(&self, role: &Role, chains: &mut KeyChains) -> Result<MediaKeys, Problem> {
        let verified = self.call.spec.media == MediaMode::Verified;
        match (&self.options.srtp, &self.call.private) {
            (Some(Srtp::None), _) => self.plain_media(),
            (Some(Srtp::Keys { receive, send }), _) => {
                require(verified, "srtp", "an opaque call cannot be re-encrypted")?;
                self.own_media(receive, send, chains)
            }
            (None, _) if !verified => self.mki_length(&[8, 4]).map(|_| MediaKeys::Clear),
            (None, Some(private)) => self.private_media(private, chains),
            (None, None) => self.group_media(role, chains),
        }
    }

    /// The first of `allowed` is the default.
    fn mki_length(&self, allowed: &[u8]) -> Result<u8, Problem> {
        let length = self.options.mki_length.unwrap_or(allowed[0]);
        let choices = allowed
            .iter()
            .map(u8::to_string)
            .collect::<Vec<_>>()
            .join(" or ");
        let detail = format!("must be {choices} for this leg");
        require(allowed.contains(&length), "mki_length", &detail).map(|()| length)
    }

    fn plain_media(&self) -> Result<MediaKeys, Problem> {
        let allowed = self.policy.view.settings.calls.allow_plain_rtp;
        let detail = "plain RTP needs the setting calls.allow_plain_rtp";
        require(allowed, "srtp", detail)?;
        let groups = [self.group(), self.call.group.as_ref()];
        let mut documents = groups.into_iter().flat_map(|g| self.policy.document(g));
        if documents.any(|document| document.policy.protect_media) {
            return Err(forbidden("srtp", "the group's media must be protected"));
        }
        self.mki_length(&[0])?;
        let rcc = self.options.roc_rate.is_some_and(|rate| rate != 0);
        require(!rcc, "roc_rate", "plain RTP carries no ROC").map(|()| MediaKeys::Clear)
    }

    fn own_media(
        &self,
        receive: &MasterKey,
        send: &MasterKey,
        chains: &mut KeyChains,
    ) -> Result<MediaKeys, Problem> {
        let detail = "must differ from receive_key, or both directions could share a key stream";
        require(receive != send, "srtp.send_key", detail)?;
        self.mki_length(&[0])?;
        let roc_rate = self.options.roc_rate.unwrap_or(0);
        Framing::new(send.suite(), 0, roc_rate).map_err(|e| Problem::invalid("roc_rate", e))?;
        Ok(MediaKeys::Own {
            suite: send.suite(),
            receive: chains.name(KeyChainName::own(receive, false)),
            send: chains.name(KeyChainName::own(send, true)),
            roc_rate,
        })
    }

    fn private_media(
        &self,
        private: &PrivateCall,
        chains: &mut KeyChains,
    ) -> Result<MediaKeys, Problem> {
        let id = private.key_id.ok_or_else(|| {
            let detail = "a leg of a verified private call needs this, or the call private.key_id";
            Problem::invalid("srtp", detail)
        })?;
        self.mki_length(&[4])?;
        let cs_ids = &self.policy.view.settings.cs_ids;
        let mut sends = cs_ids.pck_initiator;
        let mut hears = cs_ids.pck_receiver;
        if private.initiator != *self.id {
            std::mem::swap(&mut sends, &mut hears);
        }
        Ok(MediaKeys::Private {
            ring: chains.name(KeyChainName::Key(id)),
            sends,
            hears,
            roc_rate: self.options.roc_rate.unwrap_or(0),
        })
    }

    fn group_media(&self, role: &Role, chains: &mut KeyChains) -> Result<MediaKeys, Problem> {
        let group = self.group().ok_or_else(|| {
            let detail = "a leg of a verified call needs a group, its own or the call's, or srtp";
            Problem::invalid("group", detail)
        })?;
        let nameless = *role == Role::Member && self.options.user.is_none() && !self.controller;
        let detail = "is needed, since a member's media keys are derived from it";
        require(!nameless, "user", detail)?;
        let lengths: &[u8] = if *role == Role::Trunk { &[8] } else { &[8, 4] };
        let others = self.regrouped_with(group).into_iter();
        Ok(MediaKeys::Group {
            ring: chains.name(KeyChainName::Gmk(group.clone())),
            also_accept: others.map(|g| chains.name(KeyChainName::Gmk(g))).collect(),
            mki_length: self.mki_length(lengths)?,
            roc_rate: self.options.roc_rate.unwrap_or(1),
        })
    }

    /// In a temporary group's call a member may talk under that group's key or its own group's,
    /// so that it can change over before or after its leg does.
    fn regrouped_with(&self, group: &Uri) -> Vec<Uri> {
        let temporary = self.call.group.as_ref();
        if !temporary.is_some_and(|temporary| temporary.matches(group)) {
            let temporary = temporary.filter(|t| self.policy.is_regrouped(group, t));
            return Vec::from_iter(temporary.cloned());
        }
        let user = if self.options.trunk {
            None
        } else {
            self.options.user.as_ref()
        };
        let mut constituents = self.policy.constituents(temporary);
        constituents.retain(|own| self.policy.member(Some(own), user).is_ok());
        constituents
    }

    fn control_keys(&self, role: &Role, chains: &mut KeyChains) -> Result<ControlKeys, Problem> {
        let options = self.options;
        let document = self.policy.document(self.group());
        let protected = document.map(|document| document.policy.protect_floor_control);
        let keys = match (options.floor_key, &options.srtp) {
            (Some(KeyChoice(Some(id))), _) => {
                chains.shared(KeyChainName::Key(self.floor_key_record(id)?))
            }
            (Some(KeyChoice(None)), _) | (None, Some(Srtp::None)) => ControlKeys::Clear,
            (None, Some(Srtp::Keys { receive, send })) => ControlKeys::Own {
                suite: send.suite(),
                receive: chains.name(KeyChainName::own(receive, false)),
                send: chains.name(KeyChainName::own(send, true)),
            },
            (None, None) => match (role, self.group(), &options.user) {
                _ if protected == Some(false) => ControlKeys::Clear,
                (Role::Multicast(_), Some(group), _) => {
                    chains.shared(KeyChainName::Multicast(group.clone()))
                }
                (_, _, Some(user)) => chains.shared(KeyChainName::Csk(user.clone())),
                _ => ControlKeys::Off,
            },
        };
        if keys == ControlKeys::Clear && protected == Some(true) {
            let detail = "the group's floor control must be protected";
            return Err(forbidden("floor_key", detail));
        }
        Ok(keys)
    }

    /// The id of the record of the key that `floor_key` names.
    fn floor_key_record(&self, id: KeyId) -> Result<KeyId, Problem> {
        use KeyType::{Csk, Mkfc, Mscck, Musik, Spk};
        let for_rtcp = matches!(id.key_type(), Some(Csk | Spk | Mkfc | Mscck | Musik));
        let detail = "must be the id of a CSK, SPK, MKFC, MSCCK or MuSiK";
        require(for_rtcp, "floor_key", detail)?;
        let view = self.policy.view;
        if view.state.keys().with_id(id).next().is_none() {
            return Ok(id);
        }
        let user = self.options.user.as_ref();
        let is_usable = |key: &&KeyRecord| {
            let is_owned = key.user.is_some() || key.hidden_user.is_some();
            !is_owned || user.is_none_or(|user| key.owner().is(user.as_str()))
        };
        let key = keys::find_for(view, id, user).ok().filter(is_usable);
        let key = key.ok_or_else(|| Problem::invalid("floor_key", "is another user's CSK"))?;
        Ok(key.id)
    }
}

pub(super) fn check_address(field: &str, address: Option<SocketAddr>) -> Result<(), Problem> {
    let usable = address.is_none_or(|a| a.port() != 0 && !a.ip().to_canonical().is_unspecified());
    require(usable, field, "needs a real address and a port above 0")
}
