//! Fan-out: one packet of speech becomes one job for each list of listeners who get the same bytes.

mod format;
mod listeners;
mod numbering;
mod own_stream;
mod protect;
mod rename;
mod single;
mod streams;

use foldhash::HashMap;
use mcx_link::{CallSpec, DropReason, UnixMillis};
use mcx_srtp::Ssrc;
use slab::Slab;

pub(super) use self::format::{Conversion, Formats};
use self::listeners::{GroupKey, KeyGroup};
pub(super) use self::listeners::{ListRef, Listener, ListenerRef, ListenerSlot};
use self::numbering::Talker;
use self::own_stream::OwnStream;
use self::protect::Speech;
pub(super) use self::rename::{View, is_sender_report, mask_sender};
use self::single::Bursts;
use super::Scratch;
use super::egress::{Dispatch, Target};
use super::ingress::{AcceptedMedia, Continuity};
use super::legs::{Leg, LegIndex, Legs};
use crate::Channel;
use crate::context::Context;
use crate::fault::Fault;
use crate::footprint::Footprint;
use crate::marks::Marks;

/// With no more listeners than this, taking a packet in is a good part of all its cost.
const FEW_LISTENERS: usize = 16;

/// A footprint has room for about so many key groups.
const FOOTPRINT_GROUPS: usize = 3;

/// Knows who listens to a call under which key, and prepares each packet for them.
#[derive(Default)]
#[repr(C)]
pub(super) struct FanOut {
    groups: Slab<KeyGroup>,
    /// How many of the groups are listeners with a single stream.
    singles: usize,
    /// The call has run on a host whose marks we lack, or that lost some in a crash.
    pub records_are_incomplete: bool,
    /// Some listeners may have been told of another SSRC than the next packet will have.
    pub needs_announcement: bool,
    // Only single streams have a packet of speech touch any of the rest.
    by_key: HashMap<GroupKey, usize>,
    bursts: Bursts,
}

/// A packet that its leg may send to the others.
pub(super) struct Permitted<'a> {
    pub leg: LegIndex,
    pub media: &'a AcceptedMedia,
    /// The datagram as it came, unless it was held.
    pub bytes: Option<&'a [u8]>,
    pub continuity: Continuity,
    /// Where several talk, a single stream carries the highest.
    pub rank: u16,
}

impl FanOut {
    /// Queues a packet for everybody but its talker.
    #[inline]
    pub fn forward(
        &mut self,
        dispatch: &mut Dispatch<'_>,
        scratch: &mut Scratch,
        call: &CallSpec,
        legs: &mut Legs,
        packet: &Permitted<'_>,
    ) {
        scratch.protected_under.clear();
        dispatch.cx.prefetcher.fetch_more();
        let media = packet.media;
        let burst = (self.singles > 0 && media.is_speech).then(|| {
            let is_trunk = legs[packet.leg].is_trunk;
            self.bursts.note(
                dispatch.cx,
                packet.leg,
                is_trunk,
                media.header.ssrc,
                packet.rank,
            )
        });
        let has_many_groups = self.groups.len() > FOOTPRINT_GROUPS;
        let mut groups_left = self.groups.len();
        for index in 0.. {
            if groups_left == 0 {
                break;
            }
            if has_many_groups {
                self.prefetch_after(index, &dispatch.cx.marks);
            }
            let Some(group) = self.groups.get_mut(index) else {
                continue;
            };
            groups_left -= 1;
            let formats = legs[packet.leg].keys.formats;
            let Some(conversion) =
                formats.convert(media.header.payload_type, group.key.formats, call)
            else {
                group.streams.skip(media);
                continue;
            };
            if let Some(single) = &group.listeners.single {
                if single.leg == packet.leg {
                    continue;
                }
                let Some(burst) = burst else {
                    group.streams.skip(media);
                    continue;
                };
                if self.bursts.outrank(burst, single.leg) {
                    dispatch.drop_packet(&mut legs[single.leg], DropReason::Outranked.into());
                    continue;
                }
            }
            let speech = Speech {
                talker: Talker {
                    leg: &legs[packet.leg],
                    call,
                    records_are_complete: !self.records_are_incomplete,
                },
                media,
                bytes: packet.bytes,
                conversion,
                continuity: packet.continuity,
                burst: burst.map(|burst| burst.serial),
            };
            if let Err(fault) = forward_to(
                dispatch,
                scratch,
                index,
                group,
                &speech,
                &mut self.needs_announcement,
            ) {
                dispatch.drop_packet(&mut legs[packet.leg], fault);
            }
        }
    }

    /// Leaves a packet that is meant for the relay alone out of the relay's own streams.
    pub fn skip(&mut self, media: &AcceptedMedia) {
        for (_, group) in self.groups.iter_mut() {
            group.streams.skip(media);
        }
    }

    pub fn has_listener_besides(&self, leg: &Leg) -> bool {
        let listeners = self.groups.iter().map(|(_, group)| group.listeners.len());
        listeners.sum::<usize>() > usize::from(leg.listener.is_some())
    }

    /// Adds what a packet of `talker` touches in the first key groups.
    pub fn add_to_footprint(&self, marks: &Marks, talker: &Leg, footprint: &mut Footprint) {
        footprint.add_up_to(self, &self.needs_announcement);
        for (index, group) in self.groups.iter().take(FOOTPRINT_GROUPS) {
            footprint.add(group);
            footprint.add(&group.listeners.framings[..]);
            let is_own = talker
                .listener
                .is_some_and(|own| own.list.key_group == index);
            if group.listeners.len() == usize::from(is_own) {
                continue;
            }
            if let Some(keyed) = group.protection.keyed() {
                keyed.chain.add_to_footprint(footprint);
            }
            group.streams.add_to_footprint(marks, footprint);
            let listeners = group
                .listeners
                .framings
                .iter()
                .flat_map(|framing| &framing.listeners);
            for (_, listener) in listeners.take(FEW_LISTENERS) {
                footprint.add(listener);
            }
        }
    }

    pub fn has_single_streams(&self) -> bool {
        self.singles > 0
    }

    /// Settles which SSRC listeners will see for a talker that a Floor Taken calls `name`: all of
    /// them, or only those who share a key with `addressee`.
    pub fn foresee(
        &mut self,
        cx: &mut Context,
        call: &CallSpec,
        talker: &Leg,
        name: Ssrc,
        is_anothers: bool,
        addressee: Option<&Leg>,
    ) {
        let own_group = talker.listener.map(|own| own.list.key_group);
        let talker = Talker {
            leg: talker,
            call,
            records_are_complete: !self.records_are_incomplete,
        };
        let Some(addressee) = addressee else {
            self.needs_announcement = false;
            for (index, group) in &mut self.groups {
                if group.listeners.len() > usize::from(own_group == Some(index)) {
                    numbering::foresee(cx, group, talker, name, is_anothers);
                }
            }
            return;
        };
        if let Some(listener) = addressee.listener {
            let group = &mut self.groups[listener.list.key_group];
            let has_changed = numbering::foresee(cx, group, talker, name, is_anothers);
            self.needs_announcement |= has_changed && group.listeners.len() > 1;
        }
    }

    /// Notes that one leg, or every leg for `None`, has stopped talking.
    pub fn end_burst(&mut self, leg: Option<LegIndex>) {
        self.bursts.end(leg);
    }

    /// How the call's streams appear to `leg`, or `None` if they all appear as they are sent.
    #[inline]
    pub fn view_of(&self, legs: &Legs, leg: LegIndex) -> Option<View<'_>> {
        let listener = legs[legs[leg].multicast.unwrap_or(leg)].listener?;
        let group = &self.groups[listener.list.key_group];
        (!group.streams.is_empty() || group.listeners.single.is_some()).then_some(View(group))
    }

    pub fn has_own_streams(&self) -> bool {
        self.groups
            .iter()
            .any(|(_, group)| group.streams.any_is_own())
    }

    /// Gives a leg the place among the listeners that its keys, address and multicast call for.
    pub fn place(&mut self, cx: &mut Context, legs: &mut Legs, index: LegIndex) {
        let listening_to = legs[index].spec.listening_to.as_ref();
        let multicast = listening_to
            .and_then(|id| legs.named(id))
            .filter(|&other| legs[other].is_multicast() && !legs[index].is_multicast());
        if multicast != legs[index].multicast {
            legs[index].multicast = multicast;
            self.note_newcomer(legs, index);
        }
        let leg = &mut legs[index];
        let is_returning = std::mem::replace(&mut leg.was_placed, true) && leg.listener.is_none();
        let (None, Some(destination)) = (multicast, leg.destination(Channel::Rtp)) else {
            return self.take_from_group(leg);
        };
        if let Some(ListenerRef { list, slot }) = leg.listener
            && let group = &mut self.groups[list.key_group]
            && group.suits(list.framing_group, leg)
        {
            group.listeners.framings[list.framing_group].listeners[slot].destination = destination;
            return;
        }
        self.take_from_group(leg);
        let new_group = || {
            let group = KeyGroup::new(cx.serial(), leg);
            self.singles += usize::from(group.listeners.single.is_some());
            self.groups.insert(group)
        };
        let key_group = *self
            .by_key
            .entry(GroupKey::of(leg))
            .or_insert_with(new_group);
        let group = &mut self.groups[key_group];
        let (framing_group, slot) = group.listeners.add(leg, destination);
        let list = ListRef {
            key_group,
            serial: group.serial,
            framing_group,
        };
        leg.listener = Some(ListenerRef { list, slot });
        // While a leg is on hold, Floor Taken names the talker's SSRC and not that of its group.
        self.needs_announcement |= is_returning && group.streams.any_is_own();
    }

    /// Removes a leg that stays in the call, and may from now on see the present talker under
    /// another SSRC than it was told.
    fn take_from_group(&mut self, leg: &mut Leg) {
        self.needs_announcement |= leg
            .listener
            .is_some_and(|old| self.groups[old.list.key_group].streams.any_is_own());
        self.remove(leg);
    }

    /// Places every leg anew, as when a multicast leg has come or gone.
    pub fn place_all(&mut self, cx: &mut Context, legs: &mut Legs) {
        for index in 0..legs.index_limit() {
            if legs.get(index).is_some() {
                self.place(cx, legs, index);
            }
        }
    }

    /// Notes that a leg may have lost what it knew of the running streams, or never got them.
    pub fn note_fresh_start(&mut self, cx: &Context, legs: &Legs, leg: LegIndex) {
        self.note_newcomer(legs, leg);
        if let Some(listener) = legs[leg].listener
            && let KeyGroup {
                listeners, streams, ..
            } = &mut self.groups[listener.list.key_group]
            && let Some(single) = &mut listeners.single
            && !streams
                .iter()
                .any(|stream| stream.own.as_ref().is_some_and(OwnStream::suits_newcomers))
        {
            single.erase(cx);
        }
    }

    /// Takes a leg off the listeners.
    pub fn remove(&mut self, leg: &mut Leg) {
        let Some(ListenerRef { list, slot }) = leg.listener.take() else {
            return;
        };
        let listeners = &mut self.groups[list.key_group].listeners;
        leg.sent += listeners.remove(list.framing_group, slot).sent;
        if listeners.len() == 0 {
            let group = self.groups.remove(list.key_group);
            self.singles -= usize::from(group.listeners.single.is_some());
            self.by_key.remove(&group.key);
        }
    }

    /// The listeners of a list. A later key group in the same slot must not get bytes that were
    /// not made for it, so there are none once the list's own has gone.
    #[inline]
    pub fn listeners(&mut self, list: ListRef) -> Option<&mut Slab<Listener>> {
        let group = self.groups.get_mut(list.key_group)?;
        (group.serial == list.serial)
            .then(|| &mut group.listeners.framings[list.framing_group].listeners)
    }

    /// The packets of speech that a leg has been sent in its present place.
    pub fn sent_to(&self, leg: &Leg) -> u64 {
        leg.listener.map_or(0, |ListenerRef { list, slot }| {
            self.groups[list.key_group].listeners.framings[list.framing_group].listeners[slot].sent
        })
    }

    pub fn wipe_stale_keys(&mut self, now: UnixMillis) {
        for (_, group) in &mut self.groups {
            if let Some(keyed) = group.protection.keyed() {
                group
                    .streams
                    .retain_keys(|tag| keyed.chain.accepts(tag, now));
            }
        }
    }

    /// Has the next two key groups fetched from memory while the one at `index` is served.
    fn prefetch_after(&self, index: usize, marks: &Marks) {
        if let Some(group) = self.groups.get(index + 1) {
            group.prefetch_records(marks);
        }
        if let Some(group) = self.groups.get(index + 2) {
            group.prefetch_state();
        }
    }

    fn note_newcomer(&mut self, legs: &Legs, leg: LegIndex) {
        if let Some(ListenerRef { list, .. }) = legs[legs[leg].multicast.unwrap_or(leg)].listener {
            self.groups[list.key_group]
                .listeners
                .note_newcomer(list.framing_group);
        }
    }
}

/// Queues a packet for the listeners of the key group at `index`.
#[inline]
fn forward_to(
    dispatch: &mut Dispatch<'_>,
    scratch: &mut Scratch,
    index: usize,
    group: &mut KeyGroup,
    speech: &Speech<'_>,
    is_renamed: &mut bool,
) -> Result<(), Fault> {
    let mut prepared = None;
    for at in 0..group.listeners.framings.len() {
        let list = ListRef {
            key_group: index,
            serial: group.serial,
            framing_group: at,
        };
        let own_place = speech.talker.leg.listener.filter(|own| own.list == list);
        let framing = group.listeners.framings[at].framing;
        let listeners = group.listeners.framings[at].listeners.len();
        if listeners == usize::from(own_place.is_some()) {
            continue;
        }
        let prepared = match &prepared {
            Some(prepared) => prepared,
            None => prepared.insert(protect::prepare(
                dispatch.cx,
                scratch,
                group,
                speech,
                framing,
                is_renamed,
            )?),
        };
        let target = Target::Listeners {
            list,
            talker: own_place.map(|own| own.slot),
            is_short: listeners <= FEW_LISTENERS,
        };
        let packet = prepared.in_framing(scratch, speech, framing)?;
        match group.listeners.framings[at].tunnel {
            None => dispatch.try_enqueue(target, packet)?,
            Some(headers) => dispatch.try_enqueue_wrapped(target, headers, packet)?,
        }
    }
    Ok(())
}
