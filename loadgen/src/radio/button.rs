//! A client's side of floor control (TS 24.380 §6.2.4). It does no I/O and reads no clock.

use std::time::Duration;

use mcx_floor::Kind;

/// T100 and T101: when a Floor Release or a Floor Request is sent again.
const REPEAT: Duration = Duration::from_millis(500);
const MAX_REQUESTS: u8 = 10;
const MAX_RELEASES: u8 = 3;

/// The push-to-talk button of a radio, and what the floor server has said to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Button {
    #[default]
    Up,
    Requesting(Attempts),
    Queued,
    Talking,
    Releasing(Attempts),
}

/// How often a message was sent without an answer, and when it is due next.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Attempts {
    sent: u8,
    due: Duration,
}

/// What a radio has to do about its button.
#[derive(Debug, PartialEq, Eq)]
pub enum Duty {
    Send(Kind),
    /// No Floor Request was answered.
    GiveUp,
}

impl Button {
    pub fn press(&mut self) {
        if matches!(self, Self::Up | Self::Releasing(_)) {
            *self = Self::Requesting(Attempts::default());
        }
    }

    pub fn release(&mut self) {
        if !matches!(self, Self::Up | Self::Releasing(_)) {
            *self = Self::Releasing(Attempts::default());
        }
    }

    /// Takes a message of the floor server. A grant counts even if nobody pressed, since a
    /// dispatcher can give the floor.
    pub fn hear(&mut self, kind: Kind) {
        *self = match (kind, *self) {
            (Kind::Granted, Self::Up | Self::Requesting(_) | Self::Queued) => Self::Talking,
            (Kind::QueuePositionInfo, Self::Requesting(_)) => Self::Queued,
            (Kind::Deny, Self::Requesting(_) | Self::Queued) => Self::Up,
            (Kind::Revoke, Self::Up | Self::Talking) => Self::Releasing(Attempts::default()),
            // The server has forgotten its queue, as after a restart.
            (Kind::Idle, Self::Queued) => Self::Requesting(Attempts::default()),
            (Kind::Idle, Self::Talking) => Self::Up,
            (Kind::Idle | Kind::Taken, Self::Releasing(Attempts { sent: 1.., .. })) => Self::Up,
            (_, unchanged) => unchanged,
        };
    }

    pub fn poll(&mut self, now: Duration) -> Option<Duty> {
        let (attempts, kind, most) = match self {
            Self::Requesting(attempts) => (attempts, Kind::Request, MAX_REQUESTS),
            Self::Releasing(attempts) => (attempts, Kind::Release, MAX_RELEASES),
            _ => return None,
        };
        if now < attempts.due {
            return None;
        }
        if attempts.sent == most {
            *self = Self::Up;
            return (kind == Kind::Request).then_some(Duty::GiveUp);
        }
        attempts.sent += 1;
        attempts.due = now + REPEAT;
        Some(Duty::Send(kind))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_is_repeated_and_then_given_up() {
        let mut button = Button::Up;
        button.press();
        let duties = (0..100).filter_map(|step| button.poll(REPEAT / 4 * step));
        let duties: Vec<_> = duties.collect();
        assert_eq!(duties.len(), usize::from(MAX_REQUESTS) + 1);
        assert_eq!(duties[0], Duty::Send(Kind::Request));
        assert_eq!(duties.last(), Some(&Duty::GiveUp));
        assert_eq!(button, Button::Up);
    }

    #[test]
    fn a_queued_radio_waits_in_silence_and_lets_go_when_it_is_revoked() {
        let mut button = Button::Up;
        button.press();
        button.hear(Kind::QueuePositionInfo);
        button.hear(Kind::Taken);
        assert_eq!(button.poll(REPEAT * 100), None);
        button.hear(Kind::Granted);
        assert_eq!(button, Button::Talking);

        button.hear(Kind::Revoke);
        // Neither a repeated grant nor news of the next talker spares it the release.
        button.hear(Kind::Granted);
        button.hear(Kind::Taken);
        assert_eq!(button.poll(REPEAT * 100), Some(Duty::Send(Kind::Release)));
        button.hear(Kind::Idle);
        assert_eq!(button, Button::Up);
    }
}
