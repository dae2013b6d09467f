//! Protecting a packet of speech for one key group, under the talker's numbering or the relay's.

use std::cell::Ref;

use mcx_keys::UserSalt;
use mcx_link::DropReason;
use mcx_srtp::{Framing, GCM_TAG_LEN, Mki, PacketIndex, SrtpKey};

use super::Conversion;
use super::listeners::{KeyGroup, Listeners};
use super::numbering::{Talker, can_follow, has_lost_records, must_renumber, own_stream};
use super::own_stream::OwnStream;
use super::streams::{SendKey, Stream};
use crate::call::Scratch;
use crate::call::ingress::{AcceptedMedia, Continuity, HALF_SEQUENCE_RANGE, usual_clock_rate};
use crate::call::legs::{Keyed, MediaProtection, Scheme};
use crate::context::{Context, Serial};
use crate::fault::Fault;
use crate::keys::Key;

/// The packet in hand.
pub(super) struct Speech<'a> {
    pub talker: Talker<'a>,
    pub media: &'a AcceptedMedia,
    pub bytes: Option<&'a [u8]>,
    pub conversion: Conversion,
    pub continuity: Continuity,
    /// Its burst, in a call that has single streams.
    pub burst: Option<Serial>,
}

/// The packet as one key group wants it, in the framing that it happens to have.
pub(super) enum Prepared {
    /// The bytes that came, which for SRTP have this MKI and framing.
    AsItCame(Option<(Mki, Framing)>),
    /// In `Scratch::plain`.
    Plain,
    /// In `Scratch::outgoing`.
    Rewritten {
        len: usize,
        trailer: Option<Trailer>,
    },
}

/// What follows the ciphertext of a packet that the relay has protected.
#[derive(Clone, Copy)]
pub(super) struct Trailer {
    body_len: usize,
    mki: Mki,
    index: PacketIndex,
    framing: Framing,
}

/// Gives a packet the form that `group` wants. Sets `is_renamed` if the listeners must be told of
/// the SSRC that it has there.
#[inline]
pub(super) fn prepare(
    cx: &mut Context,
    scratch: &mut Scratch,
    group: &mut KeyGroup,
    speech: &Speech<'_>,
    framing: Option<Framing>,
    is_renamed: &mut bool,
) -> Result<Prepared, Fault> {
    let KeyGroup {
        protection,
        listeners,
        streams,
        ..
    } = group;
    let media = speech.media;
    let unchanged = match protection {
        MediaProtection::Opaque => return Ok(Prepared::AsItCame(None)),
        _ if speech.conversion.changes_packet() => None,
        MediaProtection::Clear => Some(Prepared::Plain),
        MediaProtection::Keyed(keyed) => pass_through(cx, keyed, media),
    };
    let is_usable = speech.continuity != Continuity::Broken
        && listeners.single.is_none()
        && !(media.may_repeat_nonce && matches!(unchanged, Some(Prepared::AsItCame(_))));
    let talker = speech.talker.leg.reference();
    let found = match listeners.single {
        Some(_) => (!streams.is_empty()).then_some(0),
        None => streams.find(talker, media.header.ssrc),
    };
    let (at, unchanged) = match (found, unchanged) {
        (None, Some(unchanged)) if is_usable && !listeners.some_guess_roc => return Ok(unchanged),
        (None, unchanged) => (
            streams.add(talker, media.header.ssrc, cx.now.monotonic),
            unchanged,
        ),
        (Some(at), unchanged) => (at, unchanged),
    };
    let stream = streams.get_mut(at);
    let keeps_numbering = is_usable
        && stream.own.is_none()
        && (speech.continuity == Continuity::Follows
            || stream.last_index.is_some()
            || !listeners.some_guess_roc)
        && can_follow(listeners, stream, media.index);
    let keyed = protection.keyed().zip(framing);
    let mut prepared = None;
    if keeps_numbering {
        prepared = match (unchanged, keyed) {
            (None, Some((keyed, framing))) => {
                protect_as_numbered(cx, scratch, listeners, stream, speech, keyed, framing)?
            }
            (None, None) => Some(Prepared::Rewritten {
                len: convert(scratch, speech)?,
                trailer: None,
            }),
            (unchanged, _) => unchanged,
        };
    }
    let prepared = match prepared {
        Some(prepared) => prepared,
        None => {
            let prepared = renumber(cx, scratch, listeners, stream, speech, keyed)?;
            *is_renamed |= !stream.is_announced;
            stream.is_announced = true;
            prepared
        }
    };
    stream.talker = talker;
    stream.source = media.header.ssrc;
    stream.newcomers_seen = listeners.newcomers;
    stream.last_index = Some(media.index.get());
    stream.last_used = cx.now.monotonic;
    stream.awaits_speech = false;
    Ok(prepared)
}

/// The packet as it came, if the key under which it came is one that these listeners accept.
#[inline]
fn pass_through(cx: &Context, keyed: &Keyed, media: &AcceptedMedia) -> Option<Prepared> {
    let (derivation, framing) = media.protected_as?;
    let is_theirs = framing.suite() == keyed.framing.suite()
        && keyed
            .scheme
            .cs_id()
            .is_none_or(|cs_id| cs_id == derivation.cs_id)
        && keyed.chain.accepts(derivation.tag, cx.now.wall);
    is_theirs.then(|| Prepared::AsItCame(Some((derivation.mki(), framing))))
}

/// Protects the packet under the talker's SSRC and index, unless that could repeat a nonce.
#[inline]
fn protect_as_numbered(
    cx: &mut Context,
    scratch: &mut Scratch,
    listeners: &Listeners,
    stream: &mut Stream,
    speech: &Speech<'_>,
    keyed: &Keyed,
    framing: Framing,
) -> Result<Option<Prepared>, Fault> {
    // Under a key that the talker can derive, its own packet may have these numbers too.
    let is_derived = !matches!(keyed.scheme, Scheme::Direct(_));
    if must_renumber(speech.talker, keyed) || is_derived && speech.conversion.changes_packet() {
        return Ok(None);
    }
    let AcceptedMedia { header, index, .. } = *speech.media;
    let len = convert(scratch, speech)?;
    let send_key = send_key(cx, stream, speech, keyed, &keyed.chain.active(cx.now.wall)?);
    if send_key
        .talker_legs
        .as_mut()
        .is_some_and(|legs| legs.has_leg_now(&cx.memberships))
    {
        return Ok(None);
    }
    let is_first = send_key.nonces.is_none();
    if is_first && has_lost_records(cx, keyed) {
        return Ok(None);
    }
    let nonces = send_key.nonces_for(header.ssrc);
    // These listeners may remember the SSRC from another call or process.
    let is_far = |last: u64| index.get() >= last + HALF_SEQUENCE_RANGE;
    if is_first && listeners.some_guess_roc && cx.marks.highest(nonces.id).is_some_and(is_far) {
        return Ok(None);
    }
    match cx.marks.protect(
        nonces,
        index.get(),
        speech.talker.leg.keys.talker.holder(),
        cx.now.wall,
    ) {
        Ok(()) => scratch.protected_under.push((nonces.id, speech.conversion)),
        Err(_)
            if scratch
                .protected_under
                .contains(&(nonces.id, speech.conversion)) => {}
        Err(_) => return Ok(None),
    }
    encrypt(cx, scratch, send_key, len, index, framing).map(Some)
}

/// Puts the packet into a stream of the relay's own, and protects it if the listeners have a key.
fn renumber(
    cx: &mut Context,
    scratch: &mut Scratch,
    listeners: &mut Listeners,
    stream: &mut Stream,
    speech: &Speech<'_>,
    keyed: Option<(&Keyed, Framing)>,
) -> Result<Prepared, Fault> {
    let header = speech.media.header;
    let leg = speech.talker.leg;
    let key = keyed
        .map(|(keyed, _)| keyed.chain.active(cx.now.wall))
        .transpose()?;
    let key_in_chain = keyed
        .zip(key.as_deref())
        .map(|((keyed, _), key)| (keyed, key));
    let clock_rate = speech
        .talker
        .call
        .clock_rate
        .unwrap_or(usual_clock_rate(header.payload_type));
    let burst = listeners.single.as_ref().and(speech.burst);
    // The second attempt has a new SSRC, and is for when somebody else has used the first.
    for _ in 0..2 {
        let len = convert(scratch, speech)?;
        let own = own_stream(cx, listeners, stream, leg, key_in_chain);
        let numbers = own.number(speech.media, burst, clock_rate, cx.now.monotonic);
        own.packets = own.packets.wrapping_add(1);
        own.octets = own.octets.wrapping_add((len - header.len) as u32);
        numbers.write(&mut scratch.outgoing);
        let mut prepared = Prepared::Rewritten { len, trailer: None };
        if let Some(((keyed, framing), key)) = keyed.zip(key.as_ref()) {
            let send_key = send_key(cx, stream, speech, keyed, key);
            let holder = leg.keys.call.holder();
            // An SSRC that nobody had needs no record to be safe, so a full table stops nothing.
            let taken = cx.marks.protect(
                send_key.nonces_for(numbers.ssrc),
                numbers.index.get(),
                holder,
                cx.now.wall,
            );
            if matches!(taken, Err(DropReason::IndexUsed | DropReason::SsrcClash)) {
                stream.own = Some(OwnStream::start(cx, leg.keys.call, Some(key)));
                stream.is_announced = false;
                continue;
            }
            prepared = encrypt(cx, scratch, send_key, len, numbers.index, framing)?;
        }
        if let Some((single, own)) = listeners.single.as_mut().zip(stream.own.as_ref()) {
            single.save(cx, own, stream.key.as_ref().map(|key| key.derivation));
        }
        return Ok(prepared);
    }
    Err(Fault::ssrc(DropReason::IndexUsed, header.ssrc))
}

/// The stream's session keys under `key`, which are derived if need be.
#[inline]
fn send_key<'a>(
    cx: &Context,
    stream: &'a mut Stream,
    speech: &Speech<'_>,
    keyed: &Keyed,
    key: &Ref<'_, Key>,
) -> &'a mut SendKey {
    let is_per_talker = keyed.scheme == Scheme::PerTalker;
    let epoch = speech.media.epoch;
    stream
        .key
        .take_if(|old| old.derivation.tag != key.tag || is_per_talker && old.epoch != epoch);
    stream.key.get_or_insert_with(|| {
        let leg = speech.talker.leg;
        let salt = is_per_talker.then(|| talker_salt(key, speech));
        let derivation = key.derivation(keyed.scheme.cs_id(), salt);
        cx.counters.keys_derived.add(1);
        SendKey {
            epoch,
            derivation,
            nonces: None,
            talker_legs: is_per_talker
                .then(|| cx.memberships.watch(leg.keys.talker, &keyed.chain.id)),
            cipher: SrtpKey::new(&key.master(derivation)),
        }
    })
}

/// The talker's User Salt in the listeners' group. Listeners derive from the MKI, so where we do
/// not know the user (behind a trunk, or a gateway without one) any steady value serves.
fn talker_salt(key: &Key, speech: &Speech<'_>) -> UserSalt {
    let leg = speech.talker.leg;
    let arrived_with = match speech.media.protected_as {
        Some((derivation, _)) if leg.is_trunk => derivation.salt,
        _ => None,
    };
    arrived_with
        .or_else(|| key.user_salt(leg.spec.user.as_ref()?))
        .unwrap_or(UserSalt::new(leg.keys.talker.holder()))
}

/// Puts the clear packet into `Scratch::outgoing` in the listeners' format, and gives its length.
#[inline]
fn convert(scratch: &mut Scratch, speech: &Speech<'_>) -> Result<usize, DropReason> {
    let plain = &scratch.plain[..speech.media.len];
    speech.conversion.apply(
        speech.talker.call,
        &speech.media.header,
        plain,
        &mut scratch.outgoing,
    )
}

/// Protects the first `len` bytes of `Scratch::outgoing` in place.
#[inline]
fn encrypt(
    cx: &mut Context,
    scratch: &mut Scratch,
    key: &SendKey,
    len: usize,
    index: PacketIndex,
    framing: Framing,
) -> Result<Prepared, Fault> {
    cx.prefetcher.fetch_more();
    let mki = key.derivation.mki();
    let protected_len = key
        .cipher
        .seal(&mut scratch.outgoing, len, index, mki, framing)?;
    cx.counters.sealed.add(1);
    let trailer = Trailer {
        body_len: len + GCM_TAG_LEN,
        mki,
        index,
        framing,
    };
    Ok(Prepared::Rewritten {
        len: protected_len,
        trailer: Some(trailer),
    })
}

impl Prepared {
    /// The bytes for one framing group. Only key groups with AES-GCM have several, and for those
    /// only the trailer differs.
    #[inline]
    pub fn in_framing<'a>(
        &self,
        scratch: &'a mut Scratch,
        speech: &Speech<'a>,
        wanted: Option<Framing>,
    ) -> Result<&'a [u8], Fault> {
        let media = speech.media;
        // Only opaque packets go as they came after being held, and for those the two are the same.
        let as_it_came = speech.bytes.unwrap_or(&scratch.plain[..media.len]);
        let trailer = match (self, wanted) {
            (&Self::AsItCame(Some((mki, has))), Some(framing)) if has != framing => {
                scratch.outgoing.fill(as_it_came);
                Trailer {
                    body_len: media.len + GCM_TAG_LEN,
                    mki,
                    index: media.index,
                    framing,
                }
            }
            (
                &Self::Rewritten {
                    trailer: Some(has), ..
                },
                Some(framing),
            ) if has.framing != framing => Trailer { framing, ..has },
            // The framing that it was made for comes first, so its trailer has not been overwritten.
            (&Self::Rewritten { len, .. }, _) => return Ok(&scratch.outgoing[..len]),
            (Self::AsItCame(_), _) => return Ok(as_it_came),
            (Self::Plain, _) => return Ok(&scratch.plain[..media.len]),
        };
        let Trailer {
            body_len,
            mki,
            index,
            framing,
        } = trailer;
        let len = framing.write_trailer(&mut scratch.outgoing, body_len, mki, index)?;
        Ok(&scratch.outgoing[..len])
    }
}
