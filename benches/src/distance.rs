//! How long a cache line takes from the generator's core to the relay's.
//!
//! A hypervisor can move a virtual core at any time, and with it change that time sevenfold.
//! Every packet makes the trip, so only trials at one distance can be compared.

use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};
use std::{hint, thread};

use anyhow::Result;
use mcx_loadgen::interrupt;

use crate::stage::pin;

const TRIPS: u32 = 200;
const ROUNDS: u32 = 9;
/// Up to this multiple of the shortest distance counts as the same.
const TOLERANCE: f64 = 2.5;
/// An idle core is placed anew when it wakes.
const PAUSE: Duration = Duration::from_millis(10);
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy)]
pub struct Distance {
    relay_core: usize,
    /// In nanoseconds.
    pub shortest: f64,
}

impl Distance {
    /// Call it on the generator's core.
    pub fn survey(relay_core: usize) -> Result<Self> {
        let mut shortest = f64::INFINITY;
        for _ in 0..200 {
            shortest = shortest.min(measure(relay_core)?);
            interrupt::sleep(PAUSE)?;
        }
        Ok(Self {
            relay_core,
            shortest,
        })
    }

    pub fn is_short(self) -> Result<bool> {
        Ok(measure(self.relay_core)? <= TOLERANCE * self.shortest)
    }

    /// Gives up after a few seconds.
    pub fn await_short(self) -> Result<()> {
        let began = Instant::now();
        while !self.is_short()? && began.elapsed() < PATIENCE {
            interrupt::sleep(PAUSE)?;
        }
        Ok(())
    }
}

/// The median round, in nanoseconds for one way.
fn measure(other_core: usize) -> Result<f64> {
    let turn = AtomicU32::new(0);
    let pass = |number| {
        while turn.load(Ordering::Acquire) != number {
            hint::spin_loop();
        }
        turn.store(number + 1, Ordering::Release);
    };
    thread::scope(|scope| {
        let (pinned, is_there) = std::sync::mpsc::channel();
        scope.spawn(move || {
            let result = pin(other_core);
            let plays = result.is_ok();
            if pinned.send(result).is_ok() && plays {
                (0..ROUNDS * TRIPS).for_each(|trip| pass(2 * trip + 1));
            }
        });
        is_there.recv()??;
        let round = |round| {
            let began = Instant::now();
            (round * TRIPS..(round + 1) * TRIPS).for_each(|trip| pass(2 * trip));
            began.elapsed()
        };
        let mut times = Vec::from_iter((0..ROUNDS).map(round));
        times.sort();
        Ok(times[times.len() / 2].as_nanos() as f64 / f64::from(2 * TRIPS))
    })
}
