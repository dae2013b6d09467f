//! The streams that one key group is being sent.

use std::time::Duration;

use mcx_link::KeyTag;
use mcx_srtp::{SrtpKey, Ssrc};

use super::own_stream::OwnStream;
use crate::call::egress::Moment;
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
    /// A Floor Taken has been sent for it, and no packet since.
    pub awaits_speech: bool,
    /// Listeners have been told the SSRC of `own`.
    pub is_announced: bool,
    /// `None` while it keeps the talker's numbering.
    pub own: Option<OwnStream>,
    pub key: Option<SendKey>,
    name: Option<Name>,
}

/// The SSRC by which the floor server names a talker. Another talker may take that name while a
/// message about this one still waits to be sent, so the name has a span.
#[derive(Clone, Copy)]
struct Name {
    ssrc: Ssrc,
    since: Moment,
    until: Option<Moment>,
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
            name: None,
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
            footprint.add_up_to(stream, &stream.key);
            if let Some(nonces) = stream.nonces() {
                footprint.add(marks.memory_of(nonces));
            }
        }
    }

    /// The stream, if there is just one, as for a listener with a single stream.
    #[inline]
    pub fn only(&self) -> Option<&Stream> {
        match &self.0[..] {
            [stream] => Some(stream),
            _ => None,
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

    /// From `now` on, makes `ssrc` the name of the stream at `at`, and of no other.
    pub fn give_name(&mut self, ssrc: Ssrc, at: Option<usize>, now: Moment) {
        for (position, stream) in self.0.iter_mut().enumerate() {
            if Some(position) == at {
                let earlier = stream.name.filter(|name| name.ssrc == ssrc);
                stream.name = Some(Name {
                    ssrc,
                    since: earlier.map_or(now, |name| name.since),
                    until: None,
                });
            } else if stream.is_named(ssrc)
                && let Some(name) = &mut stream.name
            {
                name.until = Some(now);
                stream.is_announced = false;
                stream.awaits_speech = false;
            }
        }
    }

    /// The stream that a floor message made at `moment` means by `ssrc`.
    pub fn named_at(&self, ssrc: Ssrc, moment: Moment) -> Option<&Stream> {
        let named = self.0.iter().filter_map(|stream| {
            let name = stream.name.filter(|name| name.ssrc == ssrc)?;
            let applies = name.since <= moment && name.until.is_none_or(|until| moment < until);
            applies.then_some((name.since, stream))
        });
        named
            .max_by_key(|&(since, _)| since)
            .map(|(_, stream)| stream)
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

impl Stream {
    #[inline]
    pub fn nonces(&self) -> Option<&Record> {
        let (_, record) = self.key.as_ref()?.nonces.as_ref()?;
        Some(record)
    }

    pub fn is_named(&self, ssrc: Ssrc) -> bool {
        self.name
            .is_some_and(|name| name.ssrc == ssrc && name.until.is_none())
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
