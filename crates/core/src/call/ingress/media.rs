//! The way in for RTP: key, index, replay check, authentication, commit.

use std::cell::Ref;

use mcx_keys::{KeyId, UserSalt};
use mcx_link::{DropReason, KeyTag};
use mcx_srtp::{Error, Framing, PacketIndex, RtpHeader, RtpStream, SrtpFields, SrtpKey, Ssrc};

use super::history::{History, Trace};
use super::stream::{ReceiveKey, Stream};
use super::{Freshness, Sources};
use crate::call::Scratch;
use crate::call::legs::{Keyed, Leg, MediaProtection, Scheme};
use crate::context::{Context, Serial};
use crate::fault::Fault;
use crate::keys::{Derivation, Key};
use crate::marks::RecordId;
use crate::rate::Rate;

/// Keys derived for talkers behind a trunk whose packets then fail to authenticate.
const FAILED_DERIVATIONS: Rate = Rate::new(2_000, 2_000);

/// Packets of one leg that are tried under other rollover counters than the expected one.
const RETRIES: Rate = Rate::new(200, 200);

/// A jump of more indexes than this begins an epoch, which keeps the history's ranges narrow.
const LONG_JUMP: u64 = 1000;

/// An RTP packet that passed every check that its leg allows. It is in the scratch space.
#[derive(Clone, Copy)]
pub(crate) struct AcceptedMedia {
    pub header: RtpHeader,
    pub index: PacketIndex,
    pub len: usize,
    /// The master key and the framing under which it came.
    pub protected_as: Option<(Derivation, Framing)>,
    /// It has a payload, and so is no keep-alive.
    pub is_speech: bool,
    pub freshness: Freshness,
    /// Another packet may have had its nonce, so its own bytes must go no further.
    pub may_repeat_nonce: bool,
    /// The same for all packets of one unbroken numbering.
    pub epoch: Serial,
}

/// A packet that authenticated, and has not changed anything yet.
struct Unprotected {
    header: RtpHeader,
    index: PacketIndex,
    len: usize,
    protected_as: Option<(Derivation, Framing)>,
    /// Why the stream's replay window refuses it, if it does.
    staleness: Option<Error>,
}

#[inline]
pub(super) fn accept(
    cx: &mut Context,
    scratch: &mut Scratch,
    sources: &mut Sources,
    leg: &mut Leg,
    packet: &[u8],
) -> Result<AcceptedMedia, Fault> {
    if leg.spec.rtcp_mux && matches!(packet.get(1), Some(64..=95)) {
        return Err(DropReason::PayloadType.into());
    }
    scratch.derived = None;
    let unprotected = unprotect(cx, scratch, leg, packet)?;
    cx.prefetcher.fetch_more();
    commit(cx, scratch, sources, leg, packet, &unprotected)
}

#[inline]
fn unprotect(
    cx: &Context,
    scratch: &mut Scratch,
    leg: &mut Leg,
    packet: &[u8],
) -> Result<Unprotected, Fault> {
    let plain = scratch.plain.fill(packet);
    let Some(keyed) = leg.keys.receive.keyed() else {
        return number_unauthenticated(cx, leg, packet);
    };
    let now = cx.now.monotonic;
    let fields = SrtpFields::parse(packet, keyed.framing)?;
    let ssrc = fields.header.ssrc;
    let key = find_key(cx, keyed, fields.mki.key_id().map(KeyId::from_bytes))?;
    let claimed = claimed_salt(&key, &fields)?;
    let stream = leg
        .media_streams
        .slot_of(ssrc)
        .map(|slot| leg.media_streams.get(slot));
    let fits = |held: &&ReceiveKey| {
        held.derivation.tag == key.tag && (claimed.is_none() || claimed == held.derivation.salt)
    };
    let held = stream.and_then(|stream| stream.key.as_ref()).filter(fits);
    let receive_key = match held {
        Some(held) => held,
        None => {
            if leg.is_trunk && !leg.budgets.derivations.has_token(FAILED_DERIVATIONS, now) {
                return Err(DropReason::RateLimited.into());
            }
            let derivation = derivation(leg, &key, keyed.scheme, claimed)?;
            cx.counters.keys_derived.add(1);
            scratch.derived.insert(ReceiveKey {
                derivation,
                nonces: derivation.nonces(ssrc).into(),
                cipher: SrtpKey::new(&key.master(derivation)),
            })
        }
    };
    let state = stream.map_or_else(|| recall(cx, leg, ssrc).0, |stream| stream.state);
    let found = |index, len, staleness| Unprotected {
        header: fields.header,
        index,
        len,
        protected_as: Some((receive_key.derivation, keyed.framing)),
        staleness,
    };
    let error = match state.open(&receive_key.cipher, plain, &fields) {
        Ok(opened) => return Ok(found(opened.index, opened.len, None)),
        Err(error) => error,
    };
    let may_restart = held.is_none() || stream.is_some_and(|stream| stream.may_restart(now));
    if may_restart && error != Error::IndexExhausted && leg.budgets.retries.take(RETRIES, now) {
        for roc in other_rocs(cx, leg, &fields, state) {
            let index = PacketIndex::new(roc, fields.header.seq);
            if let Ok(len) = receive_key.cipher.open(plain, &fields, index) {
                return Ok(found(index, len, state.admit(index.seq(), Some(roc)).err()));
            }
        }
    }
    if scratch.derived.take().is_some() {
        leg.budgets.derivations.take(FAILED_DERIVATIONS, now);
    }
    Err(Fault {
        key_id: key.id,
        ssrc: Some(ssrc),
        ..error.into()
    })
}

/// Gives clear or opaque RTP its index.
fn number_unauthenticated(cx: &Context, leg: &Leg, packet: &[u8]) -> Result<Unprotected, Fault> {
    let header = RtpHeader::parse(packet)?;
    let state = match leg.media_streams.slot_of(header.ssrc) {
        Some(slot) => leg.media_streams.get(slot).state,
        None => recall(cx, leg, header.ssrc).0,
    };
    let highest = state.highest().unwrap_or(PacketIndex::new(0, 0));
    let (index, staleness) = match state.admit(header.seq, None) {
        Ok(index) => (index, None),
        Err(_) if !has_replay_check(leg) => (highest, None),
        Err(error) => (highest.nearest(header.seq)?, Some(error)),
    };
    Ok(Unprotected {
        header,
        index,
        len: packet.len(),
        protected_as: None,
        staleness,
    })
}

/// The rollover counters that a sender may have, other than by going on from its last packet:
/// it may have started again, jumped ahead, or kept its counter across a change of key.
#[cold]
fn other_rocs(
    cx: &Context,
    leg: &Leg,
    fields: &SrtpFields,
    state: RtpStream,
) -> impl Iterator<Item = u32> + use<> {
    let rocs = fields.roc.map(|carried| [carried; 6]).unwrap_or_else(|| {
        let before_rekey = || {
            cx.marks
                .read_note(roc_note(leg, fields.header.ssrc), cx.now.wall)
        };
        let last = (state.highest().map(PacketIndex::roc))
            .or_else(|| Some(before_rekey()?.value as u32))
            .unwrap_or(0);
        [
            0,
            1,
            leg.spec.first_roc,
            last,
            last.saturating_add(1),
            last.saturating_add(2),
        ]
    });
    (0..rocs.len())
        .filter(move |&at| !rocs[..at].contains(&rocs[at]))
        .map(move |at| rocs[at])
}

/// The note of a stream's rollover counter. Unlike its windows, it outlasts a gateway's new key.
fn roc_note(leg: &Leg, ssrc: Ssrc) -> RecordId {
    leg.keys.leg.child(&ssrc.0.to_be_bytes())
}

/// Where a stream that we do not hold has got to, by the marks.
#[cold]
fn recall(cx: &Context, leg: &Leg, ssrc: Ssrc) -> (RtpStream, History) {
    let id = leg.keys.streams.child(&ssrc.0.to_be_bytes());
    let history = History::find(&cx.marks, id, cx.now.wall);
    let highest = cx
        .marks
        .highest(history.window())
        .and_then(|index| PacketIndex::from_u64(index).ok());
    let state = highest.map_or(RtpStream::at_roc(leg.spec.first_roc), RtpStream::after);
    (state, history)
}

#[inline]
fn commit(
    cx: &mut Context,
    scratch: &mut Scratch,
    sources: &mut Sources,
    leg: &mut Leg,
    bytes: &[u8],
    packet: &Unprotected,
) -> Result<AcceptedMedia, Fault> {
    let Unprotected {
        header,
        index,
        len,
        protected_as,
        ..
    } = *packet;
    let now = cx.now;
    let slot = match leg.media_streams.slot_of(header.ssrc) {
        Some(slot) => slot,
        None => add_stream(cx, sources, leg, header.ssrc)?,
    };
    let last_roc = leg
        .media_streams
        .get(slot)
        .state
        .highest()
        .map(PacketIndex::roc);
    let fingerprint = bytes.get(len..len + 2).unwrap_or(&bytes[len - 2..]);
    let trace = Trace {
        index: index.get(),
        timestamp: header.timestamp,
        fingerprint: u16::from_be_bytes([fingerprint[0], fingerprint[1]]),
    };
    let has_replay_check = has_replay_check(leg);
    // The replay check comes before the limits are charged: anybody can replay.
    if has_replay_check {
        check_history(cx, leg, slot, packet, trace)?;
    }
    if !leg
        .budgets
        .media
        .take(cx.rates(leg.is_trunk).media, now.monotonic)
    {
        return Err(DropReason::RateLimited.into());
    }
    if index.roc() != last_roc.unwrap_or(0) {
        cx.marks.write_note(
            &mut roc_note(leg, header.ssrc).into(),
            index.roc().into(),
            now.wall,
        );
    }
    let stream = leg.media_streams.get_mut(slot);
    if scratch.derived.is_some() {
        stream.key = scratch.derived.take();
    }
    let is_newest_here = !has_replay_check || stream.take_index(cx, trace)?;
    stream.record(&header, index, now.monotonic);
    let nonce = match &mut stream.key {
        Some(key) => cx.marks.receive(&mut key.nonces, index.get(), now.wall),
        None => Ok(true),
    };
    let is_opaque = matches!(leg.keys.receive, MediaProtection::Opaque);
    Ok(AcceptedMedia {
        header,
        index,
        len,
        protected_as,
        is_speech: is_opaque || !header.payload(&scratch.plain[..len]).is_empty(),
        freshness: match (is_newest_here, nonce) {
            (true, Ok(true)) => Freshness::Newest,
            (true, _) => Freshness::NewestInCall,
            (false, _) => Freshness::Late,
        },
        // The relay at the far end of a trunk has seen to that, and it may share our marks.
        may_repeat_nonce: !leg.is_trunk
            && matches!(nonce, Err(DropReason::Replayed | DropReason::TooOld)),
        epoch: stream.epoch,
    })
}

#[cold]
fn add_stream(
    cx: &mut Context,
    sources: &mut Sources,
    leg: &mut Leg,
    ssrc: Ssrc,
) -> Result<usize, DropReason> {
    let rates = cx.rates(leg.is_trunk);
    if !leg
        .budgets
        .new_streams
        .take(rates.new_streams, cx.now.monotonic)
    {
        return Err(DropReason::TooManyStreams);
    }
    if leg.media_streams.len() >= rates.max_streams
        && let Some(idlest) = leg.media_streams.remove_idlest()
    {
        sources.remove_stream(leg, idlest);
    }
    sources.add_stream(cx, leg, ssrc);
    let (state, history) = recall(cx, leg, ssrc);
    Ok(leg.media_streams.add(ssrc, Stream::new(cx, state, history)))
}

/// Refuses a packet that was received before, and begins an epoch where the numbering breaks.
#[inline]
fn check_history(
    cx: &mut Context,
    leg: &mut Leg,
    slot: usize,
    packet: &Unprotected,
    trace: Trace,
) -> Result<(), Fault> {
    let now = cx.now;
    let stream = leg.media_streams.get_mut(slot);
    let derivation = packet.protected_as.map(|(derivation, _)| derivation);
    let used_up_to = || match derivation {
        Some(derivation) => cx.marks.highest(derivation.nonces(packet.header.ssrc)),
        None => Some(u64::MAX),
    };
    let key = derivation.map_or(KeyTag(0), |derivation| derivation.tag);
    stream.history.use_key(&cx.marks, key, used_up_to, now.wall);
    let highest = stream.highest();
    // Anybody can forge clear RTP, so there the history serves only to drop duplicates.
    let is_clear = matches!(leg.keys.receive, MediaProtection::Clear);
    let refusal = |error: Error| Fault {
        key_id: derivation.and_then(|derivation| derivation.key_id),
        ssrc: Some(packet.header.ssrc),
        ..error.into()
    };
    match packet.staleness {
        None if !is_clear && stream.history.was_seen_earlier(trace, highest) => {
            return Err(refusal(Error::Replayed));
        }
        // No late packet, but a new numbering that happens to begin just behind the old one.
        None if Some(trace.index) < highest
            && (stream.history.is_out_of_time(trace)
                || is_clear && stream.is_far_in_time(trace.timestamp))
            && (is_clear || stream.may_restart(now.monotonic)) => {}
        None if highest.is_none_or(|highest| trace.index <= highest + LONG_JUMP) => return Ok(()),
        None => {}
        Some(_)
            if is_clear
                && (!stream.is_running(now.monotonic)
                    || stream.is_far_in_time(trace.timestamp)) => {}
        Some(error) if stream.history.was_seen(trace, highest) => return Err(refusal(error)),
        Some(_) => {}
    }
    if leg
        .budgets
        .new_streams
        .take(cx.rates(leg.is_trunk).new_streams, now.monotonic)
    {
        stream.begin_epoch(cx, packet.index);
    } else if packet.staleness.is_some() {
        return Err(DropReason::TooManyStreams.into());
    }
    Ok(())
}

/// Any member can derive any talker's key, so a member's key follows from who it is and never
/// from what its MKI says.
fn derivation(
    leg: &Leg,
    key: &Key,
    scheme: Scheme,
    claimed: Option<UserSalt>,
) -> Result<Derivation, Fault> {
    if scheme != Scheme::PerTalker {
        return Ok(key.derivation(scheme.cs_id(), None));
    }
    let salt = if leg.is_trunk && claimed.is_some() {
        claimed
    } else {
        leg.spec.user.as_ref().and_then(|user| key.user_salt(user))
    };
    if salt.is_none() || (claimed.is_some() && claimed != salt) {
        return Err(Fault::key(DropReason::WrongSender, key.id));
    }
    Ok(key.derivation(None, salt))
}

/// Opaque media is for its receivers to check. On a trunk we do so anyway, to end loops.
fn has_replay_check(leg: &Leg) -> bool {
    leg.is_trunk || !matches!(leg.keys.receive, MediaProtection::Opaque)
}

fn find_key<'a>(cx: &Context, keyed: &'a Keyed, id: Option<KeyId>) -> Result<Ref<'a, Key>, Fault> {
    let now = cx.now.wall;
    keyed.chain.accepted(id, now).or_else(|fault| {
        keyed
            .also
            .iter()
            .find_map(|chain| chain.accepted(id, now).ok())
            .ok_or(fault)
    })
}

fn claimed_salt(key: &Key, fields: &SrtpFields) -> Result<Option<UserSalt>, Fault> {
    let Some((id, guk_id)) = key.id.zip(fields.mki.guk_id()) else {
        return Ok(None);
    };
    let salt = id.salt_of(KeyId::from_bytes(guk_id));
    salt.map(Some)
        .ok_or(Fault::key(DropReason::WrongSender, key.id))
}
