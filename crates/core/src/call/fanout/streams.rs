//! The streams that one key group is being sent.

use std::time::Duration;

use mcx_link::KeyTag;
use mcx_srtp::{SrtpKey, Ssrc};

use super::own_stream::OwnStream;
use crate::call::ingress::AcceptedMedia;
use crate::call::legs::LegRef;
use crate::context::Serial;
use crate::footprint::Footprint;
use crate::keys::Derivation;
use crate::marks::{Marks, Record};
use crate::memberships::Watch;

/// From this many streams on, a new one takes the place of one that has been idle for a while.
const USUAL_STREAMS: usize = 32;
const IDLE: Duration = Duration::from_secs(10);
/// From this many on, it takes the place of the idlest.
const MAX_STREAMS: usize = 1024;

/// The latest talkers of a key group. One whose packets pass unchanged may have no entry.
#[derive(Default)]
pub(super) struct Streams(Vec<Stream>);

/// One talker's speech, as one key group gets it.
#[repr(C)]
pub(super) struct Stream {
    pub talker: LegRef,
    /// The SSRC under which the talker sends.
    pub source: Ssrc,
    /// The key group's count of newcomers at the last packet.
    pub newcomers_seen: u32,
    /// The talker's index at the last packet.
    pub last_index: Option<u64>,
    pub last_used: Duration,
    /// The SSRC by which the floor server names the talker.
    pub named: Option<Ssrc>,
    /// A Floor Taken has been sent for it, and no packet since.
    pub awaits_speech: bool,
    /// Listeners have been told the SSRC of `own`.
    pub is_announced: bool,
    /// `None` while it keeps the talker's numbering.
    pub own: Option<OwnStream>,
    pub key: Option<SendKey>,
}

/// The session keys under which a stream is sent.
#[repr(C)]
pub(super) struct SendKey {
    /// The talker's packets that it was derived for.
    pub epoch: Serial,
    pub derivation: Derivation,
    /// The indexes that have been used under the key, and for which SSRC.
    pub nonces: Option<(Ssrc, Record)>,
    /// Tells whether the talker can itself send under this key.
    pub talker_legs: Option<Watch>,
    pub cipher: SrtpKey,
}

impl Streams {
    /// The position of the stream for a talker's packet.
    #[inline]
    pub fn find(&self, talker: LegRef, source: Ssrc) -> Option<usize> {
        let of_talker = || {
            self.0
                .iter()
                .enumerate()
                .filter(|(_, stream)| stream.talker == talker)
        };
        // A talker need not speak under the SSRC that was expected of it.
        of_talker()
            .find(|(_, stream)| stream.source == source)
            .or_else(|| of_talker().find(|(_, stream)| stream.awaits_speech))
            .map(|(at, _)| at)
    }

    #[cold]
    pub fn add(&mut self, talker: LegRef, source: Ssrc, now: Duration) -> usize {
        let stream = Stream {
            talker,
            source,
            newcomers_seen: 0,
            last_index: None,
            last_used: now,
            named: None,
            awaits_speech: false,
            is_announced: false,
            own: None,
            key: None,
        };
        let count = self.0.len();
        match (0..count).min_by_key(|&at| self.0[at].last_used) {
            Some(idlest)
                if count >= MAX_STREAMS
                    || count >= USUAL_STREAMS && now >= self.0[idlest].last_used + IDLE =>
            {
                self.0[idlest] = stream;
                idlest
            }
            _ => {
                self.0.reserve_exact(1);
                self.0.push(stream);
                count
            }
        }
    }

    pub fn get_mut(&mut self, at: usize) -> &mut Stream {
        &mut self.0[at]
    }

    pub fn iter(&self) -> impl Iterator<Item = &Stream> {
        self.0.iter()
    }

    /// Adds the stream that was used last, with its record.
    pub fn add_to_footprint(&self, marks: &Marks, footprint: &mut Footprint) {
        if let Some(stream) = self.0.iter().max_by_key(|stream| stream.last_used) {
            footprint.add(stream);
            if let Some((_, nonces)) = stream.key.as_ref().and_then(|key| key.nonces.as_ref()) {
                marks.add_to_footprint(nonces, footprint);
            }
        }
    }

    pub fn any_is_own(&self) -> bool {
        self.0.iter().any(|stream| stream.own.is_some())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Leaves a keep-alive out of the relay's own streams.
    pub fn skip(&mut self, media: &AcceptedMedia) {
        for own in self.0.iter_mut().filter_map(|stream| stream.own.as_mut()) {
            own.skip(media);
        }
    }

    /// Makes `name` that of the stream at `at`, and of no other.
    pub fn give_name(&mut self, name: Ssrc, at: Option<usize>) {
        for (position, stream) in self.0.iter_mut().enumerate() {
            if Some(position) == at {
                stream.named = Some(name);
            } else if stream.named == Some(name) {
                stream.named = None;
                stream.is_announced = false;
                stream.awaits_speech = false;
            }
        }
    }

    /// Gives up waiting for the speech that earlier Floor Takens announced for `talker`.
    pub fn stop_awaiting(&mut self, talker: LegRef) {
        for stream in self.0.iter_mut().filter(|stream| stream.talker == talker) {
            stream.awaits_speech = false;
        }
    }

    /// Wipes the session keys that were derived from other keys than those `in_force`.
    pub fn retain_keys(&mut self, in_force: impl Fn(KeyTag) -> bool) {
        for stream in &mut self.0 {
            stream.key.take_if(|key| !in_force(key.derivation.tag));
        }
    }
}

impl SendKey {
    /// The record of the indexes that have been used under this key with `ssrc`.
    #[inline]
    pub fn nonces_for(&mut self, ssrc: Ssrc) -> &mut Record {
        self.nonces.take_if(|(other, _)| *other != ssrc);
        let (_, record) = self
            .nonces
            .get_or_insert_with(|| (ssrc, self.derivation.nonces(ssrc).into()));
        record
    }
}
