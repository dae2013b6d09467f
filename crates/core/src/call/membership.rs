//! Legs joining, changing and leaving, which every part of the call must hear of. None of it
//! depends on the size of the call, except where a multicast leg comes or goes.

use std::collections::BTreeMap;
use std::mem::discriminant;
use std::rc::Rc;
use std::sync::Arc;

use mcx_link::{Attachment, BurstEnd, CallSpec, LegId, LegSpec};

use super::floor::Entrant;
use super::legs::{Leg, LegIndex, LegKeys};
use super::playout::Playout;
use super::{Call, new_floor, record_of_call};
use crate::context::Context;
use crate::marks::RecordId;

/// Why a call's legs are being put.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrival {
    New,
    /// The call was running before, on a relay that has gone. Its legs ask for nothing by joining.
    Restored,
}

impl Call {
    /// Changes the call and replaces its legs. Those that stay keep their streams.
    pub fn replace(
        &mut self,
        cx: &mut Context,
        spec: Arc<CallSpec>,
        legs: BTreeMap<LegId, Arc<LegSpec>>,
        arrival: Arrival,
    ) {
        for index in self.select_legs(|leg| !legs.contains_key(&leg.id)) {
            self.remove_leg(cx, index);
        }

        let old = std::mem::replace(&mut self.spec, spec);
        self.legs.set_call(record_of_call(&self.log.id, &self.spec));
        let is_restored = arrival == Arrival::Restored && self.legs.is_empty();
        if is_restored {
            self.playout.awaits_first_words = false;
            self.fan_out.records_are_incomplete |= cx
                .marks
                .read_note(self.boot_note(cx), cx.now.wall)
                .is_none();
        }
        self.note_complete_records(cx);
        let has_new_floor = old.floor_control != self.spec.floor_control;
        if has_new_floor {
            (self.log.bursts).end_all(cx, &mut self.legs, BurstEnd::CallChanged);
            self.playout = Playout::new();
            self.floor = new_floor(cx, &self.spec, self.legs.call());
        } else if old.floor != self.spec.floor {
            let (floor, mut outlet) = self.floor_and_outlet(cx);
            floor.configure(&mut outlet);
        }
        let is_rekeyed = old.media != self.spec.media
            || old.floor_ssrc != self.spec.floor_ssrc
            || old.format != self.spec.format;
        let changed =
            self.select_legs(|leg| is_rekeyed || !same_but_for_learnt(&leg.spec, &legs[&leg.id]));
        for &index in &changed {
            self.legs.unlist(index);
        }
        for index in changed {
            self.change_leg(cx, index, legs[&self.legs[index].id].clone());
        }

        let all_enter_floor = has_new_floor || self.legs.is_empty();
        let mut entrants = Vec::new();
        if has_new_floor {
            entrants.extend(self.legs.iter().map(|leg| Entrant {
                leg: leg.index,
                requests: false,
            }));
        }
        self.legs.reserve(legs.len() - self.legs.len());
        for (id, spec) in legs {
            if let Some(index) = self.legs.named(&id) {
                self.legs[index].spec = spec;
            } else {
                let requests = spec.implicit_request && arrival == Arrival::New;
                let leg = self.add_leg(cx, id, spec, arrival);
                entrants.push(Entrant { leg, requests });
            }
        }
        if is_restored && self.fan_out.records_are_incomplete {
            self.note_lost_records(cx);
        }
        let (floor, mut outlet) = self.floor_and_outlet(cx);
        if all_enter_floor {
            return floor.open(&mut outlet, &entrants, is_restored);
        }
        for entrant in entrants {
            floor.join(&mut outlet, entrant);
        }
    }

    pub fn put_leg(&mut self, cx: &mut Context, id: LegId, spec: Arc<LegSpec>) {
        let known = self.legs.named(&id);
        let requests = spec.implicit_request;
        match known {
            Some(index) if same_but_for_learnt(&self.legs[index].spec, &spec) => {
                self.legs[index].spec = spec;
                self.legs[index].media_streams.expect_restart();
            }
            Some(index) => {
                self.legs.unlist(index);
                self.change_leg(cx, index, spec);
            }
            None => {
                let leg = self.add_leg(cx, id, spec, Arrival::New);
                let (floor, mut outlet) = self.floor_and_outlet(cx);
                floor.join(&mut outlet, Entrant { leg, requests });
            }
        }
        if requests && let Some(leg) = known {
            let (floor, mut outlet) = self.floor_and_outlet(cx);
            floor.request(&mut outlet, leg);
        }
    }

    pub fn delete_leg(&mut self, cx: &mut Context, id: &LegId) {
        if let Some(index) = self.legs.named(id) {
            self.remove_leg(cx, index);
        }
    }

    /// Whether the leg `id` is here, and would come to, change or leave a session under `spec`.
    pub fn changes_session(&self, id: &LegId, spec: &LegSpec) -> bool {
        let Some(index) = self.legs.named(id) else {
            return false;
        };
        match (&self.legs[index].spec.session, &spec.session) {
            (Some(old), Some(new)) => !old.is_same(new),
            (old, new) => old.is_some() || new.is_some(),
        }
    }

    /// Removes the legs that have joined through a session and are `unwanted`.
    pub fn remove_session_legs(
        &mut self,
        cx: &mut Context,
        unwanted: impl Fn(&LegId, &Attachment) -> bool,
    ) {
        let is_unwanted = |leg: &Leg| {
            let attachment = leg.spec.session.as_ref();
            attachment.is_some_and(|attachment| unwanted(&leg.id, attachment))
        };
        for index in self.select_legs(is_unwanted) {
            self.remove_leg(cx, index);
        }
    }

    /// Queues what must be sent before the call is deleted.
    pub fn end(&mut self, cx: &mut Context) {
        (self.log.bursts).end_all(cx, &mut self.legs, BurstEnd::CallEnded);
        self.session_control(cx).release_all();
        let mut dispatch = self.egress.dispatch(cx, &mut self.log);
        self.bearers.remove_all(&mut dispatch, &mut self.legs);
    }

    /// Leaves word for a later process on this host that the marks know all that the call has sent.
    pub(super) fn note_complete_records(&self, cx: &Context) {
        /// Often enough that a table which is full evicts dead records first, and so seldom that
        /// idle calls cause few writes to `marks.file`.
        const RENEW_AFTER_SECS: u32 = 600;
        let id = self.boot_note(cx);
        let note = cx.marks.read_note(id, cx.now.wall);
        if !self.fan_out.records_are_incomplete
            && note.is_none_or(|note| note.age_secs >= RENEW_AFTER_SECS)
        {
            cx.marks.write_note(&mut id.into(), 0, cx.now.wall);
        }
    }

    /// Leaves word for later calls under the same keys that the marks may lack some used indexes.
    fn note_lost_records(&self, cx: &Context) {
        let mut chains: Vec<_> = (self.legs.iter())
            .filter_map(|leg| Some(&leg.keys.send.keyed()?.chain))
            .collect();
        chains.dedup_by(|one, other| Rc::ptr_eq(one, other));
        for chain in chains {
            for key in chain.keys().iter() {
                let mut note = key.lost_records_note().into();
                cx.marks.write_note(&mut note, 0, cx.now.wall);
            }
        }
    }

    fn boot_note(&self, cx: &Context) -> RecordId {
        cx.boot.join(self.legs.call())
    }

    pub(super) fn keys_for(&self, cx: &mut Context, id: &LegId, spec: &LegSpec) -> LegKeys {
        LegKeys::resolve(cx, &self.log.id, &self.spec, self.legs.call(), id, spec)
    }

    /// Makes a new or changed leg known to the bearers and the fan-out.
    pub(super) fn connect_leg(&mut self, cx: &mut Context, index: LegIndex) {
        if self.legs[index].is_trunk {
            self.ingress.sources.expect_trunks();
        }
        let mut dispatch = self.egress.dispatch(cx, &mut self.log);
        self.bearers
            .add(&mut dispatch, &mut self.legs[index], self.spec.floor_ssrc);
        if self.legs[index].is_multicast() {
            self.fan_out.place_all(cx, &mut self.legs);
        } else {
            self.fan_out.place(cx, &mut self.legs, index);
        }
        if self.legs[index].listener.is_some() && !self.legs[index].is_recorder() {
            self.playout.note_listener(index, cx.now.monotonic);
            let (_, outlet) = self.floor_and_outlet(cx);
            if outlet.playout.awaits_first_words && outlet.has_audience(&outlet.legs[index]) {
                self.playout.awaits_first_words = false;
            }
        }
    }

    fn select_legs(&self, wanted: impl Fn(&Leg) -> bool) -> Vec<LegIndex> {
        self.legs
            .iter()
            .filter(|leg| wanted(leg))
            .map(|leg| leg.index)
            .collect()
    }

    fn add_leg(
        &mut self,
        cx: &mut Context,
        id: LegId,
        spec: Arc<LegSpec>,
        arrival: Arrival,
    ) -> LegIndex {
        let keys = self.keys_for(cx, &id, &spec);
        let index = self.legs.add(cx, id, spec, keys);
        let has_session = self.session_control(cx).adopt(index);
        self.connect_leg(cx, index);
        if arrival == Arrival::New {
            self.fan_out.note_fresh_start(cx, &self.legs, index);
        }
        if has_session {
            self.session_control(cx).connect(index);
        } else if arrival == Arrival::New {
            self.legs[index].floor_order.reset();
            self.legs[index].report_order.reset();
        }
        index
    }

    fn remove_leg(&mut self, cx: &mut Context, index: LegIndex) {
        self.log.bursts.end_leg(cx, &mut self.legs, index);
        self.session_control(cx).release(index);
        self.legs.unlist(index);
        let (floor, mut outlet) = self.floor_and_outlet(cx);
        floor.leave(&mut outlet, index);
        let mut leg = self.legs.remove(index);
        self.bearers
            .remove(&mut self.egress.dispatch(cx, &mut self.log), &mut leg);
        self.ingress.forget(&mut leg);
        self.fan_out.remove(&mut leg);
        self.fan_out.end_burst(Some(index));
        if leg.is_multicast() {
            self.fan_out.place_all(cx, &mut self.legs);
        }
    }

    /// The leg must be [unlisted](super::legs::Legs::unlist).
    fn change_leg(&mut self, cx: &mut Context, index: LegIndex, spec: Arc<LegSpec>) {
        let keys = self.keys_for(cx, &self.legs[index].id, &spec);
        let is_same_party = self.legs[index].is_same_party(&spec);
        if !is_same_party {
            self.log.bursts.end_leg(cx, &mut self.legs, index);
        }
        let leg = &mut self.legs[index];
        self.log.bursts.settle(cx, leg);
        let was_multicast = leg.is_multicast();
        // A gateway that changes its key or its address may start all its SRTP contexts anew.
        let may_start_afresh =
            !is_same_party || leg.spec.media != spec.media || leg.spec.rtp != spec.rtp;
        let has_same_context = keys.streams == leg.keys.streams
            && discriminant(&keys.receive) == discriminant(&leg.keys.receive);
        if !is_same_party || !has_same_context {
            self.ingress.forget(leg);
        }
        if !is_same_party {
            let (floor, mut outlet) = self.floor_and_outlet(cx);
            floor.leave(&mut outlet, index);
        }
        if self.legs[index].spec.role != spec.role {
            let mut dispatch = self.egress.dispatch(cx, &mut self.log);
            self.bearers.remove(&mut dispatch, &mut self.legs[index]);
        }
        self.legs.change(index, spec, keys);
        self.connect_leg(cx, index);
        if may_start_afresh {
            self.fan_out.note_fresh_start(cx, &self.legs, index);
        }
        if was_multicast {
            self.fan_out.place_all(cx, &mut self.legs);
        }
        let (floor, mut outlet) = self.floor_and_outlet(cx);
        if is_same_party {
            floor.update(&mut outlet, index);
        } else {
            floor.join(
                &mut outlet,
                Entrant {
                    leg: index,
                    requests: false,
                },
            );
        }
    }
}

/// For a leg that we have, we know better than the sidecar what was learnt, and whether
/// its Connect was accepted.
fn same_but_for_learnt(old: &LegSpec, new: &LegSpec) -> bool {
    old == new
        || *old
            == LegSpec {
                learnt: old.learnt,
                session: old.session.clone(),
                ..new.clone()
            }
}
