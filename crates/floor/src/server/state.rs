//! The records that a server keeps. Timers store when they started, so new settings apply at once.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Participant, ParticipantId};
use crate::rtcp::MAX_VALUE_LEN;
use crate::{Config, Indicator, Release, RevokeCause};

pub(super) fn after(start: Duration, ms: u32) -> Duration {
    start.saturating_add(Duration::from_millis(ms.into()))
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Member {
    pub participant: Participant,
    pub floor_ssrc: Option<u32>,
    pub media_ssrc: Option<u32>,
    /// The User ID of its latest request, behind a trunk.
    pub claimed_user: String,
    /// Until then, media without permission is dropped with no new Floor Revoke.
    pub quiet_until: Duration,
    /// It was told that it has no permission, and each further packet extends `quiet_until`.
    pub intruding: bool,
}

impl Member {
    pub fn new(participant: Participant) -> Self {
        let room = if participant.behind_trunk {
            MAX_VALUE_LEN
        } else {
            0
        };
        Self {
            floor_ssrc: participant.floor_ssrc,
            media_ssrc: participant.media_ssrc,
            claimed_user: String::with_capacity(room),
            quiet_until: Duration::ZERO,
            intruding: false,
            participant,
        }
    }

    /// What was learnt from packets stays, unless call control says something new.
    pub fn update(&mut self, participant: Participant) {
        if participant.floor_ssrc != self.participant.floor_ssrc {
            self.floor_ssrc = participant.floor_ssrc;
        }
        if participant.media_ssrc != self.participant.media_ssrc {
            self.media_ssrc = participant.media_ssrc;
        }
        if !participant.behind_trunk {
            self.claimed_user.clear();
        }
        self.participant = participant;
    }

    pub fn claim_user(&mut self, user: Option<&str>) {
        if let Some(user) = user.filter(|user| self.participant.behind_trunk && fits(user)) {
            user.clone_into(&mut self.claimed_user);
        }
    }

    pub fn identity(&self) -> Option<&str> {
        [
            Some(self.claimed_user.as_str()),
            self.participant.user.as_deref(),
        ]
        .into_iter()
        .flatten()
        .find(|user| fits(user))
    }

    /// The SSRC that names it as a talker. A far relay knows its members by floor SSRC alone.
    pub fn talker_ssrc(&self, release: Release) -> Option<u32> {
        if release >= Release(19) && !self.participant.behind_trunk {
            self.media_ssrc.or(self.floor_ssrc)
        } else {
            self.floor_ssrc.or(self.media_ssrc)
        }
    }
}

fn fits(user: &str) -> bool {
    (1..=MAX_VALUE_LEN).contains(&user.len())
}

/// Anything above `Normal` pre-empts. TS 24.380 §4.1.1.4 leaves the order to local policy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) enum Urgency {
    Normal,
    Preemptive,
    ImminentPeril,
    Emergency,
    Dispatcher,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Rank {
    pub urgency: Urgency,
    pub priority: u8,
}

impl Rank {
    pub fn of(
        participant: &Participant,
        asked: Option<u8>,
        indicator: Indicator,
        config: &Config,
    ) -> Self {
        let priority = asked.unwrap_or(u8::MAX).min(participant.priority);
        let urgency = if participant.may_preempt && indicator.contains(Indicator::EMERGENCY) {
            Urgency::Emergency
        } else if participant.may_preempt && indicator.contains(Indicator::IMMINENT_PERIL) {
            Urgency::ImminentPeril
        } else if config
            .preemptive_priority
            .is_some_and(|least| priority >= least)
        {
            Urgency::Preemptive
        } else {
            Urgency::Normal
        };
        Self { urgency, priority }
    }
}

/// A request for the floor.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Claim {
    pub id: ParticipantId,
    /// The rank with which it competes for the floor.
    pub rank: Rank,
    /// The rank with which it will hold the floor. An implicit request competes with less, and a
    /// dispatcher's grant with more: a new emergency can interrupt the talker so chosen.
    pub talking_rank: Rank,
    /// The queue position that the requester last heard.
    pub told: Option<u8>,
    /// Its `Event::Queued` has gone out.
    pub reported: bool,
    /// A dispatcher chose somebody else while it waited, and it must not undo that choice.
    pub passed_over: bool,
}

impl Claim {
    pub fn new(id: ParticipantId, rank: Rank) -> Self {
        Self {
            id,
            rank,
            talking_rank: rank,
            told: None,
            reported: false,
            passed_over: false,
        }
    }

    pub fn competing_as(mut self, urgency: Urgency) -> Self {
        self.rank.urgency = urgency;
        self
    }

    pub fn is_dispatched(&self) -> bool {
        self.rank.urgency == Urgency::Dispatcher
    }

    pub fn preempts(&self, talker: &Talker) -> bool {
        self.rank.urgency > Urgency::Normal
            && self.rank > talker.rank
            && !(self.passed_over && talker.dispatched)
    }
}

/// A message that is sent again a limited number of times.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Repeat {
    last_sent: Duration,
    repeats: u8,
}

/// The interval in milliseconds, and the most repeats.
pub(super) type Schedule = (u32, u8);

impl Repeat {
    pub fn start(now: Duration) -> Self {
        Self {
            last_sent: now,
            repeats: 0,
        }
    }

    pub fn due(&self, (interval_ms, limit): Schedule) -> Option<Duration> {
        (self.repeats < limit).then(|| after(self.last_sent, interval_ms))
    }

    /// Whether to send now; if so, counts it.
    pub fn fire(&mut self, schedule: Schedule, now: Duration) -> bool {
        let due = self.due(schedule).is_some_and(|due| due <= now);
        if due {
            *self = Self {
                last_sent: now,
                repeats: self.repeats + 1,
            };
        }
        due
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Talker {
    pub id: ParticipantId,
    pub rank: Rank,
    /// It holds the second floor of dual floor control (§6.3.6).
    pub overriding: bool,
    /// A dispatcher gave it the floor.
    pub dispatched: bool,
    /// Media has come since the grant.
    pub heard: bool,
    /// T1.
    pub last_media: Duration,
    /// T2. Before the first packet it runs to no effect, so that media only ever puts the
    /// server's next deadline off.
    pub burst_start: Duration,
    /// T20.
    pub granted_repeat: Option<Repeat>,
    pub revocation: Option<Revocation>,
}

impl Talker {
    pub fn is_revoked(&self) -> bool {
        self.revocation.is_some()
    }
}

/// The state 'G: pending Floor Revoke' (§6.3.4.5).
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Revocation {
    pub cause: RevokeCause,
    /// T3.
    pub since: Duration,
    /// T8.
    pub repeat: Repeat,
}

/// The state 'U: not permitted but sends media' (§6.3.5.7).
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Intruder {
    pub id: ParticipantId,
    /// T8.
    pub repeat: Repeat,
}

/// The state 'G: Floor Idle' (§6.3.4.3).
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Idle {
    /// T4, until it has been reported.
    pub since: Option<Duration>,
    /// T7.
    pub repeat: Option<Repeat>,
}
