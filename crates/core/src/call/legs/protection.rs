//! How a leg's packets are protected, with the names of its key chains resolved.

use std::rc::Rc;

use mcx_keys::CsId;
use mcx_link::{
    CallId, CallSpec, ControlKeys, KeyTag, LegId, LegSpec, MediaKeys, MediaMode, UnixMillis,
};
use mcx_srtp::{Framing, Suite};

use super::leg::carries_many_talkers;
use crate::Channel;
use crate::call::fanout::Formats;
use crate::context::Context;
use crate::keys::{KeyChain, KeyChains};
use crate::marks::RecordId;
use crate::memberships::Membership;

/// The keys of a leg, and the names under which its use of them is recorded.
#[repr(C)]
pub(crate) struct LegKeys {
    pub receive: MediaProtection,
    /// Who speaks through the leg, in whichever call.
    pub talker: RecordId,
    /// The parent of the records about its call.
    pub call: RecordId,
    /// Its payload formats, which like its keys depend on the call too.
    pub formats: Formats,
    // A packet of speech does not touch the rest.
    pub send: MediaProtection,
    rtcp: ControlProtection,
    floor: ControlProtection,
    /// The parent of the replay windows of its streams.
    pub streams: RecordId,
    /// The parent of the other records about the leg.
    pub leg: RecordId,
    /// Counts the leg in each group under whose keys it may talk.
    _memberships: Vec<Membership>,
}

impl LegKeys {
    pub fn resolve(
        cx: &mut Context,
        call_id: &CallId,
        call: &CallSpec,
        call_record: RecordId,
        id: &LegId,
        spec: &LegSpec,
    ) -> Self {
        let chains = &mut cx.chains;
        let (receive, send) = MediaProtection::resolve(call.media, &spec.media, chains);
        let call_id = call_id.as_str().as_bytes();
        // All trunks of a call count as one sender, so a packet that comes round a loop is a replay.
        let talker = match (carries_many_talkers(spec), &spec.user) {
            (true, _) => RecordId::new(&[b"trunk", call_id]),
            (_, Some(user)) => RecordId::new(&[b"user", user.as_bytes()]),
            (_, None) => RecordId::new(&[b"leg", call_id, id.as_str().as_bytes()]),
        };
        // A stream outlasts a group's rekey, but new gateway or private keys start a new context.
        let context = match receive.keyed() {
            Some(keyed) if keyed.scheme != Scheme::PerTalker => keyed.chain.id.as_str(),
            _ => "",
        };
        let scope = [
            call_id,
            &call.floor_ssrc.0.to_be_bytes(),
            context.as_bytes(),
        ]
        .join(&0);
        let in_groups = receive
            .keyed()
            .filter(|keyed| keyed.scheme == Scheme::PerTalker && !carries_many_talkers(spec));
        let groups = in_groups
            .into_iter()
            .flat_map(|keyed| keyed.also.iter().chain([&keyed.chain]));
        Self {
            _memberships: groups
                .map(|chain| cx.memberships.join(talker, &chain.id))
                .collect(),
            formats: Formats::of(call, spec),
            call: call_record,
            leg: call_record.child(&[b"leg ", id.as_str().as_bytes()].concat()),
            streams: talker.child(&scope),
            talker,
            receive,
            send,
            rtcp: ControlProtection::resolve(&spec.rtcp_keys, chains),
            floor: ControlProtection::resolve(&spec.floor_keys, chains),
        }
    }

    /// The protection of floor messages for [`Channel::Floor`], and otherwise that of RTCP.
    pub fn control(&self, channel: Channel) -> &ControlProtection {
        match channel {
            Channel::Floor => &self.floor,
            _ => &self.rtcp,
        }
    }

    /// Whether the key with `tag` is in force for the leg's floor messages or RTCP.
    pub fn control_accepts(&self, tag: KeyTag, now: UnixMillis) -> bool {
        [&self.rtcp, &self.floor]
            .into_iter()
            .filter_map(ControlProtection::keyed)
            .any(|chains| chains.receive.accepts(tag, now) || chains.send.accepts(tag, now))
    }
}

/// One direction of a leg's RTP.
#[derive(Clone)]
pub(crate) enum MediaProtection {
    /// End to end; we pass the bytes on.
    Opaque,
    Clear,
    Keyed(Keyed),
}

/// SRTP under the keys of a chain.
#[derive(Clone)]
pub(crate) struct Keyed {
    pub chain: Rc<KeyChain>,
    /// Further chains under which packets are accepted.
    pub also: Box<[Rc<KeyChain>]>,
    pub scheme: Scheme,
    pub framing: Framing,
    /// Every packet has its rollover counter, so a receiver need not guess it (RFC 4771).
    pub always_carries_roc: bool,
}

/// How a master key follows from a chain's key.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Scheme {
    /// A group call: a key is derived for each talker.
    PerTalker,
    /// A private call: a key is derived for each direction, which is a crypto session.
    Session(CsId),
    /// A gateway: the key is the master key.
    Direct(Suite),
}

impl Scheme {
    pub fn cs_id(self) -> Option<CsId> {
        match self {
            Self::Session(cs_id) => Some(cs_id),
            _ => None,
        }
    }
}

impl MediaProtection {
    /// What we receive under, and what we send under. `keys` has passed validation.
    pub fn resolve(mode: MediaMode, keys: &MediaKeys, chains: &mut KeyChains) -> (Self, Self) {
        let framing = |suite, mki_len: u8, roc_rate| {
            let framing = Framing::new(suite, mki_len.into(), roc_rate);
            (framing.expect("validated with the request"), roc_rate == 1)
        };
        let keyed = |chain, scheme, (framing, always_carries_roc)| Keyed {
            always_carries_roc,
            chain,
            also: Box::default(),
            scheme,
            framing,
        };
        let (receive, send) = match (mode, keys) {
            (MediaMode::Opaque, _) => return (Self::Opaque, Self::Opaque),
            (_, MediaKeys::Clear) => return (Self::Clear, Self::Clear),
            (
                _,
                MediaKeys::Group {
                    ring: chain,
                    also_accept,
                    mki_length,
                    roc_rate,
                },
            ) => {
                let framing = framing(Suite::Aes128Gcm, *mki_length, *roc_rate);
                let send = keyed(chains.get(chain), Scheme::PerTalker, framing);
                let also = also_accept.iter().map(|id| chains.get(id)).collect();
                (
                    Keyed {
                        also,
                        ..send.clone()
                    },
                    send,
                )
            }
            (
                _,
                MediaKeys::Private {
                    ring: chain,
                    sends,
                    hears,
                    roc_rate,
                },
            ) => {
                let framing = framing(Suite::Aes128Gcm, 4, *roc_rate);
                [sends, hears]
                    .map(|&cs_id| keyed(chains.get(chain), Scheme::Session(cs_id), framing))
                    .into()
            }
            (
                _,
                MediaKeys::Own {
                    suite,
                    receive,
                    send,
                    roc_rate,
                },
            ) => {
                let framing = framing(*suite, 0, *roc_rate);
                [receive, send]
                    .map(|id| keyed(chains.get(id), Scheme::Direct(*suite), framing))
                    .into()
            }
        };
        (Self::Keyed(receive), Self::Keyed(send))
    }

    pub fn keyed(&self) -> Option<&Keyed> {
        match self {
            Self::Keyed(keyed) => Some(keyed),
            _ => None,
        }
    }
}

impl Keyed {
    pub fn accepts(&self, tag: KeyTag, now: UnixMillis) -> bool {
        self.chain.accepts(tag, now) || self.also.iter().any(|chain| chain.accepts(tag, now))
    }
}

/// A leg's RTCP, or its floor messages.
pub(crate) enum ControlProtection {
    Off,
    Clear,
    Keyed(ControlChains),
}

/// SRTCP under the keys of a chain for each direction, which may be the same.
#[derive(Clone)]
pub(crate) struct ControlChains {
    pub receive: Rc<KeyChain>,
    pub send: Rc<KeyChain>,
    pub suite: Suite,
    pub mki_len: usize,
}

impl ControlProtection {
    pub fn resolve(keys: &ControlKeys, chains: &mut KeyChains) -> Self {
        let (receive, send, suite, mki_len) = match keys {
            ControlKeys::Off => return Self::Off,
            ControlKeys::Clear => return Self::Clear,
            ControlKeys::Shared(chain) => (chain, chain, Suite::Aes128Gcm, 4),
            ControlKeys::Own {
                suite,
                receive,
                send,
            } => (receive, send, *suite, 0),
        };
        Self::Keyed(ControlChains {
            receive: chains.get(receive),
            send: chains.get(send),
            suite,
            mki_len,
        })
    }

    pub fn keyed(&self) -> Option<&ControlChains> {
        match self {
            Self::Keyed(chains) => Some(chains),
            _ => None,
        }
    }
}
