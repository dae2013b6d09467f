//! Choosing the numbering that a key group gets a talker under.
//!
//! A talker's SSRC and index are kept while that repeats no nonce and every listener can follow
//! them. Otherwise the talker gets a stream of the relay's own, and stays on it.

use std::cell::Ref;

use mcx_link::CallSpec;
use mcx_srtp::{PacketIndex, Ssrc};

use super::listeners::{KeyGroup, Listeners};
use super::own_stream::OwnStream;
use super::streams::Stream;
use crate::call::ingress::{HALF_SEQUENCE_RANGE, Position};
use crate::call::legs::{Keyed, Leg, MediaProtection, Scheme};
use crate::context::Context;
use crate::keys::Key;

/// Who talks, and what that means for the numbering.
#[derive(Clone, Copy)]
pub(super) struct Talker<'a> {
    pub leg: &'a Leg,
    pub call: &'a CallSpec,
    /// The marks have every index that the relay has used in this call.
    pub records_are_complete: bool,
}

/// Settles, ahead of a burst, which SSRC `group` will see for the talker that the floor server
/// calls `name`. Says whether that differs from what the group has been hearing.
pub(super) fn foresee(
    cx: &mut Context,
    group: &mut KeyGroup,
    talker: Talker<'_>,
    name: Ssrc,
    is_anothers: bool,
) -> bool {
    let leg = talker.leg;
    let is_converted = leg
        .keys
        .formats
        .differs_from(group.key.formats, talker.call);
    let KeyGroup {
        protection,
        listeners,
        streams,
        ..
    } = group;
    let position = leg.media_streams.position_of(leg.is_trunk.then_some(name));
    let source = position.map_or(name, |position| position.ssrc);
    let is_meant = |stream: &Stream| {
        listeners.single.is_some()
            || stream.talker == leg.reference()
                && (stream.source == source || leg.is_trunk && stream.is_named(name))
    };
    let found = streams.iter().position(is_meant);
    let keyed = protection.keyed();
    let needs_own = match &*protection {
        MediaProtection::Opaque => return false,
        _ if listeners.single.is_some() || is_anothers => true,
        _ if position.is_some_and(|position| position.is_broken) => true,
        MediaProtection::Keyed(keyed)
            if is_converted && !matches!(keyed.scheme, Scheme::Direct(_)) =>
        {
            true
        }
        _ => keyed.is_some_and(|keyed| {
            !shares_key(leg, keyed) && (must_renumber(talker, keyed) || has_lost_records(cx, keyed))
        }),
    };
    let is_tracked =
        needs_own || listeners.some_guess_roc || keyed.is_some_and(|keyed| !shares_key(leg, keyed));
    let at = found
        .or_else(|| is_tracked.then(|| streams.add(leg.reference(), source, cx.now.monotonic)));
    streams.give_name(name, at, cx.jobs.moment());
    if !leg.is_trunk {
        streams.stop_awaiting(leg.reference());
    }
    let Some(at) = at else {
        return false;
    };
    let stream = streams.get_mut(at);
    let before = stream.own.as_ref().map(|own| own.ssrc);
    let is_lost = |Position { index, .. }| !can_follow(listeners, stream, index);
    let is_member = |keyed: &Keyed| {
        let is_watched = stream
            .key
            .as_ref()
            .and_then(|key| key.talker_legs.as_ref())
            .map(|legs| legs.has_leg());
        keyed.scheme == Scheme::PerTalker
            && !shares_key(leg, keyed)
            && is_watched.unwrap_or_else(|| {
                cx.memberships
                    .watch(leg.keys.talker, &keyed.chain.id)
                    .has_leg()
            })
    };
    if needs_own
        || before.is_some()
        || position.is_some_and(is_lost)
        || keyed.is_some_and(is_member)
    {
        let key = keyed.and_then(|keyed| Some((keyed, keyed.chain.active(cx.now.wall).ok()?)));
        own_stream(
            cx,
            listeners,
            stream,
            leg,
            key.as_ref().map(|(keyed, key)| (*keyed, &**key)),
        );
    }
    stream.is_announced = true;
    stream.awaits_speech = true;
    stream.last_used = cx.now.monotonic;
    before != stream.own.as_ref().map(|own| own.ssrc)
}

/// Whether the leg's packets can be expected to pass to these listeners as they come.
fn shares_key(leg: &Leg, keyed: &Keyed) -> bool {
    let theirs = leg.keys.receive.keyed();
    theirs.is_some_and(|theirs| theirs.chain.id == keyed.chain.id && theirs.scheme == keyed.scheme)
}

/// Whether the listeners who have to guess the rollover counter will guess that of `index`.
#[inline]
pub(super) fn can_follow(listeners: &Listeners, stream: &Stream, index: PacketIndex) -> bool {
    let is_near = stream
        .last_index
        .is_none_or(|last| index.get() < last + HALF_SEQUENCE_RANGE);
    let all_are_in_step = stream.newcomers_seen == listeners.newcomers;
    !listeners.some_guess_roc || is_near && (all_are_in_step || index.roc() == 0)
}

/// Whether the talker's numbering may have been used under these keys without the marks knowing.
#[inline]
pub(super) fn must_renumber(talker: Talker<'_>, keyed: &Keyed) -> bool {
    let is_group = |keyed: &Keyed| keyed.scheme == Scheme::PerTalker;
    let is_between_groups =
        is_group(keyed) && talker.leg.keys.receive.keyed().is_some_and(is_group);
    !talker.records_are_complete || talker.call.own_streams_between_groups && is_between_groups
}

/// Whether a call that lost some of its records was sending under the key that `keyed` now uses.
pub(super) fn has_lost_records(cx: &Context, keyed: &Keyed) -> bool {
    let now = cx.now.wall;
    let is_noted = |key: Ref<'_, Key>| cx.marks.read_note(key.lost_records_note(), now).is_some();
    keyed.chain.active(now).is_ok_and(is_noted)
}

/// The relay's own numbering for `stream`. It is begun if there is none that all can follow.
pub(super) fn own_stream<'a>(
    cx: &mut Context,
    listeners: &Listeners,
    stream: &'a mut Stream,
    talker: &Leg,
    key: Option<(&Keyed, &Key)>,
) -> &'a mut OwnStream {
    if stream.own.is_none()
        && let Some(single) = &listeners.single
    {
        stream.own = single.resume(
            cx,
            key.map(|(keyed, key)| key.derivation(keyed.scheme.cs_id(), None)),
        );
        stream.newcomers_seen = listeners.newcomers;
    }
    if listeners.some_guess_roc && stream.newcomers_seen != listeners.newcomers {
        stream.own.take_if(|own| !own.suits_newcomers());
    }
    stream.own.get_or_insert_with(|| {
        stream.is_announced = false;
        OwnStream::start(cx, talker.keys.call, key.map(|(_, key)| key))
    })
}
