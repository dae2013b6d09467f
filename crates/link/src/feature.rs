//! What a relay can serve beyond release 0.1.0.
//!
//! An older relay passes over fields that it does not know, and would serve a call wrongly rather
//! than refuse it. So a relay lists its features in its hello, and the sidecar refuses a request
//! that needs one which is not listed. A feature has the name of the API field that asks for it.

use crate::{CallSpec, FloorBy, LegSpec, StreamMode};

/// A feature's name, and whether a specification needs it.
type Feature<Spec> = (&'static str, fn(&Spec) -> bool);

const OF_CALLS: &[Feature<CallSpec>] = &[
    ("own_streams_between_groups", |call| {
        call.own_streams_between_groups
    }),
    ("session", |call| call.is_session),
    ("non_controlling", |call| call.non_controlling),
    ("floor_server", |call| {
        call.floor.setting_newer_than_0_1().is_some()
    }),
];

const OF_LEGS: &[Feature<LegSpec>] = &[
    ("stream", |leg| leg.stream != StreamMode::PerTalker),
    ("source", |leg| leg.source.is_some()),
    ("payload_type", |leg| {
        leg.format != Default::default() || leg.events_payload_type.is_some()
    }),
    ("direction", |leg| leg.send_only),
    ("floor_by", |leg| leg.floor_by != FloorBy::Messages),
    ("floor_ssrc", |leg| leg.floor_ssrc.is_some()),
    ("emergency", |leg| leg.floor_options.emergency),
    ("alias", |leg| leg.floor_options.alias.is_some()),
    ("anonymous", |leg| leg.floor_options.anonymous),
    ("initiator", |leg| leg.floor_options.initiator),
    ("may_cancel_queued", |leg| {
        leg.floor_options.may_cancel_queued
    }),
    ("may_revoke", |leg| leg.floor_options.may_revoke),
    ("multi_talkers", |leg| leg.floor_options.never_multi_talker),
    ("recorder", |leg| leg.floor_options.recorder),
    ("multicast.tunnel", |leg| leg.tunnel.is_some()),
    ("network", |leg| leg.network.is_some()),
    ("session_identity", |leg| leg.session.is_some()),
];

/// The features of this release.
pub fn features() -> impl Iterator<Item = &'static str> {
    let of_calls = OF_CALLS.iter().map(|(name, _)| *name);
    of_calls.chain(OF_LEGS.iter().map(|(name, _)| *name))
}

impl CallSpec {
    /// The features that a relay must have to serve this call, apart from those of its legs.
    pub fn features(&self) -> impl Iterator<Item = &'static str> {
        needed(OF_CALLS, self)
    }
}

impl LegSpec {
    /// The features that a relay must have to serve this leg.
    pub fn features(&self) -> impl Iterator<Item = &'static str> {
        needed(OF_LEGS, self)
    }
}

fn needed<Spec>(all: &'static [Feature<Spec>], spec: &Spec) -> impl Iterator<Item = &'static str> {
    all.iter()
        .filter(|(_, is_needed)| is_needed(spec))
        .map(|(name, _)| *name)
}
