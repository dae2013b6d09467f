//! Times how long speech takes to reach the last of a call's listeners.
//!
//! The first frame of a burst waits behind the Floor Taken that every listener gets. A later frame
//! shows what the fan-out takes by itself.

use super::report::Tally;
use crate::speech::Stamp;

/// The frame of a burst that is timed by itself. The one before may still queue behind the first.
const LATER_FRAME: u64 = 2;
/// A frame that some listener never hears is forgotten when this many newer ones are watched.
const MAX_WATCHED: usize = 8;

/// The frames of one call that are being timed.
#[derive(Default)]
pub struct Reach(Vec<Watched>);

struct Watched {
    serial: u64,
    /// For the first frame of a burst, when its talker pressed.
    pressed: Option<u64>,
    listeners_left: usize,
    last_arrival: u64,
}

impl Reach {
    /// Notes that the frame `serial` begins a burst.
    pub fn begin_burst(&mut self, serial: u64, pressed: u64, listeners: usize) {
        // The burst before may have been too short to have its later frame.
        self.0.retain(|watched| watched.serial < serial);
        self.0.drain(..self.0.len().saturating_sub(MAX_WATCHED));
        for (serial, pressed) in [(serial, Some(pressed)), (serial + LATER_FRAME, None)] {
            self.0.push(Watched {
                serial,
                pressed,
                listeners_left: listeners,
                last_arrival: 0,
            });
        }
    }

    /// Notes that one more listener has a frame.
    pub fn heard(&mut self, stamp: Stamp, arrived: u64, tally: &mut Tally) {
        let Some(position) = self.0.iter().position(|it| it.serial == stamp.serial) else {
            return;
        };
        let watched = &mut self.0[position];
        watched.last_arrival = watched.last_arrival.max(arrived);
        watched.listeners_left -= 1;
        if watched.listeners_left > 0 {
            return;
        }
        let (times, since) = match watched.pressed {
            Some(pressed) => (&mut tally.press_to_last_listener, pressed),
            None => (&mut tally.frame_to_last_listener, stamp.scheduled),
        };
        times.record(watched.last_arrival.saturating_sub(since));
        self.0.remove(position);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_counts_once_its_last_listener_has_it() {
        let mut reach = Reach::default();
        let mut tally = Tally::default();
        let mut hear = |reach: &mut Reach, serial, scheduled, arrived| {
            reach.heard(Stamp { scheduled, serial }, arrived, &mut tally);
        };
        // One listener misses the only frame of the first burst.
        reach.begin_burst(0, 0, 2);
        hear(&mut reach, 0, 5, 9);
        // Listeners are not read in the order in which they got a frame.
        reach.begin_burst(1, 100, 2);
        for (serial, scheduled) in [(1, 110), (2, 200), (3, 300)] {
            hear(&mut reach, serial, scheduled, scheduled + 40 + serial);
            hear(&mut reach, serial, scheduled, scheduled + 20);
        }
        let first = tally.press_to_last_listener.percentiles().unwrap();
        let later = tally.frame_to_last_listener.percentiles().unwrap();
        assert_eq!((first.count, first.max_us), (1, 0.051));
        assert_eq!((later.count, later.max_us), (1, 0.043));
    }
}
