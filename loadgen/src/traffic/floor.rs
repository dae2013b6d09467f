//! A call's talkers taking turns: press, wait for the grant, talk, release.

use mcx_floor::Kind;

use super::report::Tally;

const MILLISECOND: u64 = 1_000_000;
/// T100 and T101 of TS 24.380: when a Release or a Request is repeated.
const REPEAT: u64 = 500 * MILLISECOND;
const MAX_RELEASES: u8 = 3;

/// When talkers talk. In nanoseconds, like all times here.
#[derive(Clone, Copy)]
pub struct Rhythm {
    pub burst: u64,
    pub pause: u64,
    /// From one packet of a talker to its next.
    pub interval: u64,
    /// Nobody presses or talks from here on.
    pub end: u64,
}

/// What a talker does in one slot of the schedule.
#[derive(Debug, PartialEq, Eq)]
pub enum Action {
    Wait,
    Speak,
    /// Sends the last packet of the burst, and Floor Release right behind it.
    SpeakAndRelease,
    Send(Kind),
}

#[derive(Clone, Copy)]
enum State {
    Quiet { until: u64 },
    Pressed { at: u64, repeat: u64 },
    Talking { since: u64, until: u64 },
    Releasing { repeat: u64, sent: u8 },
}

/// Whose turn it is in one call, and how far that talker has got.
pub struct Turns {
    state: State,
    /// The seat whose turn it is.
    pub talker: usize,
    talkers: usize,
    /// The share of a whole burst that the next one lasts.
    next_burst: f64,
    /// When the talker pressed, from the grant until its first frame.
    granted_press: Option<u64>,
}

impl Turns {
    pub fn new(talkers: usize) -> Self {
        Self {
            state: State::Quiet { until: 0 },
            talker: 0,
            talkers,
            next_burst: 1.0,
            granted_press: None,
        }
    }

    /// `phase`, from 0 to 1, keeps calls from all changing talker at the same moment.
    pub fn begin(&mut self, now: u64, phase: f64, rhythm: Rhythm) {
        let until = now + (rhythm.pause as f64 * phase) as u64;
        self.state = State::Quiet { until };
        self.next_burst = 1.0 - phase;
    }

    pub fn is_quiet(&self) -> bool {
        matches!(self.state, State::Quiet { .. })
    }

    pub fn talking_since(&self) -> Option<u64> {
        match self.state {
            State::Talking { since, .. } => Some(since),
            _ => None,
        }
    }

    /// Whether the talker has the floor and has yet to speak.
    pub fn is_about_to_speak(&self) -> bool {
        self.granted_press.is_some() && self.talking_since().is_some()
    }

    /// When the talker pressed, if this is asked for the first frame of its burst.
    pub fn take_press(&mut self) -> Option<u64> {
        self.granted_press.take()
    }

    /// What the talker does in the slot at `now`.
    pub fn step(&mut self, now: u64, rhythm: Rhythm, tally: &mut Tally) -> Action {
        match &mut self.state {
            State::Quiet { until } if (*until..rhythm.end).contains(&now) => {
                let repeat = now + REPEAT;
                self.state = State::Pressed { at: now, repeat };
                tally.floor.requests += 1;
                return Action::Send(Kind::Request);
            }
            State::Pressed { repeat, .. } if now >= *repeat => {
                if now < rhythm.end + REPEAT {
                    *repeat = now + REPEAT;
                    tally.floor.repeated_requests += 1;
                    return Action::Send(Kind::Request);
                }
                self.release(now);
            }
            State::Talking { until, .. } => {
                if now + rhythm.interval < rhythm.end.min(*until) {
                    return Action::Speak;
                }
                self.state = State::Releasing {
                    repeat: now + REPEAT,
                    sent: 1,
                };
                return if now < rhythm.end {
                    Action::SpeakAndRelease
                } else {
                    Action::Send(Kind::Release)
                };
            }
            State::Releasing { repeat, sent } if now >= *repeat => {
                if *sent < MAX_RELEASES {
                    *repeat = now + REPEAT;
                    *sent += 1;
                    return Action::Send(Kind::Release);
                }
                self.pass_on(now, rhythm);
            }
            _ => {}
        }
        Action::Wait
    }

    /// Takes a message that reached the talker at `now`.
    pub fn hear(&mut self, kind: Kind, now: u64, rhythm: Rhythm, tally: &mut Tally) {
        match (kind, self.state) {
            (Kind::Granted, State::Pressed { at, .. }) => {
                tally.floor.granted += 1;
                tally.press_to_grant.record(now.saturating_sub(at));
                let until = now + (rhythm.burst as f64 * self.next_burst) as u64;
                self.state = State::Talking { since: now, until };
                self.next_burst = 1.0;
                self.granted_press = Some(at);
            }
            (Kind::Deny, State::Pressed { .. }) => {
                tally.floor.denied += 1;
                self.pass_on(now, rhythm);
            }
            (Kind::Revoke, State::Talking { .. }) => {
                tally.floor.revoked += 1;
                self.release(now);
            }
            (Kind::Idle, State::Releasing { sent: 1.., .. }) => self.pass_on(now, rhythm),
            _ => {}
        }
    }

    fn release(&mut self, at: u64) {
        self.state = State::Releasing {
            repeat: at,
            sent: 0,
        };
    }

    fn pass_on(&mut self, now: u64, rhythm: Rhythm) {
        self.talker = (self.talker + 1) % self.talkers;
        self.state = State::Quiet {
            until: now + rhythm.pause,
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: u64 = 1000 * MILLISECOND;
    const RHYTHM: Rhythm = Rhythm {
        burst: 5 * SECOND,
        pause: SECOND,
        interval: 20 * MILLISECOND,
        end: 60 * SECOND,
    };

    #[test]
    fn a_talker_speaks_only_between_grant_and_release() {
        let mut turns = Turns::new(2);
        let tally = &mut Tally::default();
        assert_eq!(turns.step(0, RHYTHM, tally), Action::Send(Kind::Request));
        assert_eq!(turns.step(REPEAT - 1, RHYTHM, tally), Action::Wait);
        assert_eq!(
            turns.step(REPEAT, RHYTHM, tally),
            Action::Send(Kind::Request)
        );
        turns.hear(Kind::Granted, SECOND, RHYTHM, tally);
        let last_slot = 6 * SECOND - RHYTHM.interval;
        assert_eq!(turns.step(last_slot - 1, RHYTHM, tally), Action::Speak);
        assert_eq!(
            turns.step(last_slot, RHYTHM, tally),
            Action::SpeakAndRelease
        );
        assert_eq!(turns.step(6 * SECOND, RHYTHM, tally), Action::Wait);
        assert_eq!(
            turns.step(7 * SECOND, RHYTHM, tally),
            Action::Send(Kind::Release)
        );
        turns.hear(Kind::Idle, 7 * SECOND, RHYTHM, tally);
        assert_eq!((turns.talker, turns.is_quiet()), (1, true));

        // The wait is counted from the press, not from the repeat that got through.
        let wait = tally.press_to_grant.percentiles().unwrap();
        assert!((wait.max_us - 1e6).abs() < 1e4, "{wait:?}");
        assert_eq!(
            (tally.floor.requests, tally.floor.repeated_requests),
            (1, 1)
        );
    }

    #[test]
    fn a_silent_server_does_not_keep_the_run_from_ending() {
        let mut turns = Turns::new(2);
        let tally = &mut Tally::default();
        for now in (0..64 * SECOND).step_by(20 * MILLISECOND as usize) {
            assert_ne!(turns.step(now, RHYTHM, tally), Action::Speak);
        }
        assert!(turns.is_quiet());
    }
}
