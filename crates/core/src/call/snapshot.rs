//! A call's state on its way to a new process, in the handover format.
//!
//! The types here are that format, apart from the state that they are made from. A reader passes
//! over fields that it does not know, so a new one needs only a default. Streams have no state
//! here: they go on from their records in the marks.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use mcx_link::{LegId, LegSpec};
use mcx_srtp::Ssrc;
use serde::{Deserialize, Serialize};

use super::Call;
use super::bursts::OpenBurst;
use super::floor::{Floor, FloorState};
use super::ingress::Reporter;
use super::legs::{Leg, LegIndex, Path, Paths};
use super::sessions::HeldState;
use crate::context::Context;

/// What packets have changed in a call.
#[derive(Serialize, Deserialize)]
pub struct CallState {
    /// The floor knows legs by their indexes, so they keep them.
    legs: Vec<(LegIndex, LegId, PathsState)>,
    floor: FloorState,
    /// Each SSRC with its leg and the time of its last packet. Answers from an external floor
    /// server find their members by these.
    reporters: Vec<(Ssrc, (LegIndex, Duration))>,
    /// The marks may lack indexes that the call has used.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    records_are_incomplete: bool,
    /// Listeners were told of SSRCs that end with this process.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    has_own_streams: bool,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    sessions: Vec<HeldState>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    bursts: Vec<OpenBurst>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct PathsState {
    by_channel: [PathState; 3],
    proven_ip: Option<IpAddr>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct PathState {
    signalled: Option<SocketAddr>,
    learnt: Option<SocketAddr>,
    confirmed: bool,
}

impl PathsState {
    fn of(paths: &Paths) -> Self {
        let state = |path: Path| PathState {
            signalled: path.signalled,
            learnt: path.learnt,
            confirmed: path.confirmed,
        };
        Self {
            by_channel: paths.by_channel.map(state),
            proven_ip: paths.proven_ip,
        }
    }

    fn to_paths(self, spec: &LegSpec) -> Paths {
        let mut paths = Paths::new(spec);
        paths.proven_ip = self.proven_ip;
        paths.by_channel = self.by_channel.map(|state| Path {
            signalled: state.signalled,
            learnt: state.learnt,
            confirmed: state.confirmed,
            ..Path::default()
        });
        paths
    }
}

impl Call {
    pub fn snapshot(&self, cx: &Context) -> CallState {
        let leg_state = |leg: &Leg| (leg.index, leg.id.clone(), PathsState::of(leg.paths()));
        let reporters = self.ingress.sources.reporters();
        CallState {
            legs: self.legs.iter().map(leg_state).collect(),
            floor: self.floor.snapshot(),
            sessions: self.sessions.snapshot(),
            bursts: self.log.bursts.snapshot(&self.legs, cx.now.wall),
            records_are_incomplete: self.fan_out.records_are_incomplete,
            has_own_streams: self.fan_out.has_own_streams() || self.fan_out.needs_announcement,
            reporters: reporters
                .map(|(ssrc, reporter)| (ssrc, (reporter.leg, reporter.last_heard)))
                .collect(),
        }
    }

    pub fn restore(
        &mut self,
        cx: &mut Context,
        state: CallState,
        specs: &BTreeMap<LegId, Arc<LegSpec>>,
    ) {
        if self.legs.is_empty() {
            self.adopt_legs(cx, &state, specs);
        }
        let mut moved = Vec::new();
        for (index, _, paths) in state.legs {
            if let Some(leg) = self.legs.get(index) {
                let paths = paths.to_paths(&leg.spec);
                if paths != *leg.paths() {
                    self.legs.unlist(index);
                    moved.push((index, paths));
                }
            }
        }
        for (index, paths) in moved {
            self.legs.set_paths(index, paths);
            self.fan_out.place(cx, &mut self.legs, index);
        }
        self.fan_out.records_are_incomplete = state.records_are_incomplete;
        self.fan_out.needs_announcement = state.has_own_streams;
        self.floor = Floor::restore(state.floor, self.legs.call());
        self.playout.awaits_first_words = false;
        let (floor, mut outlet) = self.floor_and_outlet(cx);
        floor.restore_media_flow(&mut outlet);
        self.session_control(cx).restore(state.sessions);
        self.log.bursts.restore(cx, &self.legs, state.bursts);
        self.tidy(cx);
        let reporters = state.reporters.into_iter();
        let reporters =
            reporters.map(|(ssrc, (leg, last_heard))| (ssrc, Reporter { leg, last_heard }));
        self.ingress
            .sources
            .adopt_reporters(&mut self.legs, reporters);
    }

    fn adopt_legs(
        &mut self,
        cx: &mut Context,
        state: &CallState,
        specs: &BTreeMap<LegId, Arc<LegSpec>>,
    ) {
        let mut legs = Vec::with_capacity(state.legs.len());
        for (index, id, _) in &state.legs {
            if let Some(spec) = specs.get(id) {
                let keys = self.keys_for(cx, id, spec);
                legs.push(Leg::new(
                    cx,
                    *index,
                    id.clone(),
                    spec.clone(),
                    keys,
                    self.legs.sockets_for(spec),
                ));
            }
        }
        let indexes: Vec<_> = legs.iter().map(|leg| leg.index).collect();
        self.legs.adopt(legs);
        for index in indexes {
            self.session_control(cx).adopt(index);
            self.connect_leg(cx, index);
        }
    }
}
