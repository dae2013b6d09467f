//! Policy: turns a request into record writes and requests for the relay, or refuses it.
//!
//! Planning changes nothing and does no I/O. [`crate::engine`] carries plans out.

pub mod calls;
pub mod features;
mod floor_options;
pub mod groups;
pub mod keys;
mod leg;
mod policy;
pub mod recorders;
pub mod sdp;
pub mod sessions;
mod speech;
mod tunnel;
pub mod upkeep;

use mcx_link::{CallId, KeyTag, Request, UnixMillis};

use self::features::Features;
use crate::events::Event;
use crate::problem::{Cause, Problem};
use crate::settings::Settings;
use crate::state::{Call, State, Write};

/// What a plan is made from.
#[derive(Clone, Copy)]
pub struct View<'a> {
    pub state: &'a State,
    pub settings: &'a Settings,
    pub features: &'a Features,
    /// The time of the key lifecycle, which never goes back.
    pub now: UnixMillis,
}

impl<'a> View<'a> {
    pub fn call(&self, id: &CallId) -> Result<&'a Call, Problem> {
        let call = self.state.calls().get(id);
        call.ok_or_else(|| Cause::NotFound.because(format_args!("there is no call {id}")))
    }
}

/// What a plan comes to: records to write, requests for the relay, and events. Key chains are not
/// among the requests, since the engine sends those that the writes change.
#[derive(Default)]
pub struct Change {
    pub writes: Vec<Write>,
    pub requests: Vec<Request>,
    /// Published once the change is stored and in force.
    pub events: Vec<Event>,
    /// Keys that cannot come back, so that their reserved indexes need no longer be known.
    pub forget: Vec<KeyTag>,
    /// Its legs were settled by SDP, so a key that is new to them has been drawn for them.
    pub is_by_sdp: bool,
}

impl Change {
    pub fn absorb(&mut self, mut other: Self) {
        self.append(&mut other);
    }

    /// Moves everything from `other` to the end of this change.
    pub fn append(&mut self, other: &mut Self) {
        self.writes.append(&mut other.writes);
        self.requests.append(&mut other.requests);
        self.events.append(&mut other.events);
        self.forget.append(&mut other.forget);
        self.is_by_sdp |= other.is_by_sdp;
    }

    /// Refuses a leg that brings back a key which was drawn for an earlier one. Nothing says any
    /// more which of its SRTCP indexes were used.
    pub fn check_drawn_key(&self, state: &State, write: &Write) -> Result<(), Problem> {
        match write {
            Write::Leg(.., Some(leg)) if !self.is_by_sdp && state.has_unused_drawn_key(leg) => {
                let detail = "this key was drawn for the SDP of a leg that has ended, and could \
                              repeat a key stream; give a new one";
                Err(Problem::invalid("srtp.send_key", detail))
            }
            _ => Ok(()),
        }
    }

    /// Removes the events, for a caller that publishes them at a time of its own choosing.
    pub fn take_events(&mut self) -> Vec<Event> {
        self.events.split_off(0)
    }
}

/// A change, and what its reply needs to know of the state before it.
pub type Planned<T> = Result<(Change, T), Problem>;

/// Whether a request made something or found it there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Put {
    New,
    Existing,
}

impl Put {
    /// The HTTP status that says so.
    pub fn status(self) -> u16 {
        match self {
            Self::New => 201,
            Self::Existing => 200,
        }
    }

    fn over<T>(old: Option<T>) -> Self {
        old.map_or(Self::New, |_| Self::Existing)
    }
}
