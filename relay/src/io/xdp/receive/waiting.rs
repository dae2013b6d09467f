//! A queue in the order of arrival, from which one call's items can also be taken out of turn.

use std::collections::VecDeque;

/// Items that wait, each for a call. Calls are named by small numbers.
pub(super) struct Waiting<T> {
    /// An item that was taken out of turn leaves a gap, but never at the front.
    slots: VecDeque<Option<Slot<T>>>,
    /// The serial number of the front slot.
    first_serial: u32,
    /// By call.
    chains: Vec<Option<Chain>>,
}

struct Slot<T> {
    item: T,
    call: u32,
    /// The serial number of the call's next item, unless this is its last.
    next: u32,
}

/// The serial numbers of a call's first and last item.
#[derive(Clone, Copy)]
struct Chain {
    first: u32,
    last: u32,
}

impl<T> Waiting<T> {
    pub fn with_capacity(capacity: usize) -> Self {
        Self {
            slots: VecDeque::with_capacity(capacity),
            first_serial: 0,
            chains: Vec::new(),
        }
    }

    /// Must come before any other use of this number.
    pub fn add_call(&mut self, call: u32) {
        let len = self.chains.len().max(call as usize + 1);
        self.chains.resize(len, None);
    }

    pub fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.slots.len() == self.slots.capacity()
    }

    #[inline]
    pub fn push(&mut self, call: u32, item: T) {
        let serial = self.first_serial.wrapping_add(self.slots.len() as u32);
        let mut first = serial;
        if let Some(chain) = self.chains[call as usize] {
            first = chain.first;
            let at = self.position(chain.last);
            self.slots[at].as_mut().expect("it is chained").next = serial;
        }
        self.chains[call as usize] = Some(Chain {
            first,
            last: serial,
        });
        self.slots.push_back(Some(Slot {
            item,
            call,
            next: serial,
        }));
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.slots.iter().flatten().map(|slot| &slot.item)
    }

    /// The call that has the oldest item of all.
    #[inline]
    pub fn first_call(&self) -> Option<u32> {
        Some(self.slots.front()?.as_ref()?.call)
    }

    #[inline]
    pub fn first_of(&self, call: u32) -> Option<&T> {
        let at = self.position(self.chains[call as usize]?.first);
        Some(&self.slots[at].as_ref()?.item)
    }

    #[inline]
    pub fn pop_first_of(&mut self, call: u32) -> Option<T> {
        let chain = self.chains[call as usize]?;
        let at = self.position(chain.first);
        let slot = self.slots[at].take()?;
        self.chains[call as usize] = (chain.first != chain.last).then_some(Chain {
            first: slot.next,
            last: chain.last,
        });
        while self.slots.pop_front_if(|slot| slot.is_none()).is_some() {
            self.first_serial = self.first_serial.wrapping_add(1);
        }
        Some(slot.item)
    }

    fn position(&self, serial: u32) -> usize {
        serial.wrapping_sub(self.first_serial) as usize
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn it_agrees_with_a_plain_list_also_when_serial_numbers_wrap() {
        let mut rng = StdRng::seed_from_u64(1);
        let mut waiting = Waiting::with_capacity(64);
        waiting.first_serial = u32::MAX - 100;
        waiting.add_call(4);
        let mut plain: Vec<(u32, usize)> = Vec::new();
        for item in 0..5000 {
            let call = rng.random_range(0..5);
            if rng.random() && !waiting.is_full() {
                waiting.push(call, item);
                plain.push((call, item));
            } else {
                let at = plain.iter().position(|entry| entry.0 == call);
                let expected = at.map(|at| plain.remove(at).1);
                assert_eq!(waiting.first_of(call), expected.as_ref());
                assert_eq!(waiting.pop_first_of(call), expected);
            }
            assert_eq!(waiting.first_call(), plain.first().map(|entry| entry.0));
            assert_eq!(waiting.is_empty(), plain.is_empty());
        }
    }
}
