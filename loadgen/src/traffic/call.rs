//! The clients of one call: their keys, and what each has heard.

use std::net::SocketAddr;
use std::sync::Arc;

use mcx_srtp::{Mki, PacketIndex, ReplayWindow};

use super::floor::Turns;
use crate::protection::{FloorKey, MediaKey};
use crate::speech::{self, Stamp};

/// Close to a wrap of the sequence number, so that every run crosses one.
const FIRST_INDEX: u64 = 65_400;
/// How many keys a client remembers, for packets that were on their way during a change.
const KEYS_KEPT: usize = 32;

/// A member as the generator needs to know it.
#[derive(Clone, Copy, Debug)]
pub struct Member {
    /// Which of the call's groups, or kinds of protection, it belongs to.
    pub group: usize,
    /// The relay's port from which it hears speech.
    pub relay_port: u16,
}

/// A call whose members sit at the generator's seats 0, 1, 2 and so on.
pub struct Call {
    pub(super) relay: SocketAddr,
    pub(super) members: Vec<(Member, ReplayWindow)>,
    pub(super) talkers: Vec<Talker>,
    pub(super) floor: Option<Floor>,
    /// For each guest seat, since when its occupant has been waiting for a first packet.
    pub(super) guests: Vec<Option<u64>>,
    serial: u64,
}

pub(super) struct Talker {
    next_index: u64,
    sends: Arc<MediaKey>,
    /// With the group that hears under it; the newest last.
    heard: Vec<(usize, Arc<MediaKey>)>,
}

pub(super) struct Floor {
    pub relay: SocketAddr,
    pub turns: Turns,
    pub keys: Vec<FloorKeys>,
}

pub(super) struct FloorKeys {
    /// The newest last.
    pub known: Vec<FloorKey>,
    sends: Mki,
}

impl FloorKeys {
    pub fn sending(&mut self) -> &mut FloorKey {
        let newest = self.known.len() - 1;
        let chosen = self.known.iter().position(|key| key.mki() == self.sends);
        &mut self.known[chosen.unwrap_or(newest)]
    }
}

impl Call {
    /// A call without floor control, in which seat 0 talks to `relay` all the time.
    /// `keys` says for each group how that speech is protected.
    pub fn new(relay: SocketAddr, members: Vec<Member>, keys: Vec<MediaKey>) -> Self {
        let fresh = |member| (member, ReplayWindow::default());
        let mut call = Self {
            relay,
            members: members.into_iter().map(fresh).collect(),
            talkers: Vec::new(),
            floor: None,
            guests: Vec::new(),
            serial: 0,
        };
        call.add_talker(keys);
        call
    }

    /// Lets the next seat talk too.
    pub(crate) fn add_talker(&mut self, keys: Vec<MediaKey>) {
        let heard: Vec<_> = keys.into_iter().map(Arc::new).enumerate().collect();
        let own_group = self.members[self.talkers.len()].0.group;
        self.talkers.push(Talker {
            next_index: FIRST_INDEX,
            sends: heard[own_group].1.clone(),
            heard,
        });
    }

    /// Makes the talkers ask the floor server at `relay`. There is a key for each member.
    pub(crate) fn control_floor(&mut self, relay: SocketAddr, keys: Vec<FloorKey>) {
        let only = |key: FloorKey| FloorKeys {
            sends: key.mki(),
            known: vec![key],
        };
        self.floor = Some(Floor {
            relay,
            turns: Turns::new(self.talkers.len()),
            keys: keys.into_iter().map(only).collect(),
        });
    }

    /// Gives `group` a new GMK to listen under, as one key for each talker.
    pub(crate) fn learn_group_key(&mut self, group: usize, keys: &[Arc<MediaKey>]) {
        for (talker, key) in self.talkers.iter_mut().zip(keys) {
            let of_group = |(heard_by, _): &(usize, _)| *heard_by == group;
            if talker.heard.iter().filter(|key| of_group(key)).count() == KEYS_KEPT
                && let Some(oldest) = talker.heard.iter().position(of_group)
            {
                talker.heard.remove(oldest);
            }
            talker.heard.push((group, key.clone()));
        }
    }

    /// Makes the talkers of `group` send under keys that were learnt before.
    pub(crate) fn use_group_key(&mut self, group: usize, keys: &[Arc<MediaKey>]) {
        for ((talker, key), (member, _)) in self.talkers.iter_mut().zip(keys).zip(&self.members) {
            if member.group == group {
                talker.sends = key.clone();
            }
        }
    }

    pub(crate) fn learn_floor_key(&mut self, seat: usize, key: FloorKey) {
        if let Some(floor) = &mut self.floor {
            let known = &mut floor.keys[seat].known;
            if known.len() == KEYS_KEPT {
                known.remove(0);
            }
            known.push(key);
        }
    }

    pub(crate) fn use_floor_key(&mut self, seat: usize, mki: Mki) {
        if let Some(floor) = &mut self.floor {
            floor.keys[seat].sends = mki;
        }
    }

    /// Starts the clock for a late entry at guest seat `guest`.
    pub(crate) fn expect_guest(&mut self, guest: usize, since: u64) {
        self.guests.resize(self.guests.len().max(guest + 1), None);
        self.guests[guest] = Some(since);
    }

    pub(super) fn listeners(&self) -> usize {
        self.members.len() - 1
    }

    /// Writes the next protected packet of the talker at `seat`.
    pub(super) fn speak(
        &mut self,
        seat: usize,
        ssrc: u32,
        scheduled: u64,
        payload: usize,
        buffer: &mut [u8],
    ) -> usize {
        let talker = &mut self.talkers[seat];
        let (index, serial) = (talker.index(), self.serial);
        talker.next_index += 1;
        self.serial += 1;
        let len = speech::write(buffer, ssrc, index, Stamp { scheduled, serial }, payload);
        talker.sends.seal(buffer, len, index)
    }
}

impl Talker {
    fn index(&self) -> PacketIndex {
        PacketIndex::from_u64(self.next_index).expect("no run sends 2^48 packets")
    }

    /// Decrypts and checks a packet of this talker as a member of `group` would.
    pub fn hear(&self, group: usize, packet: &mut [u8]) -> Result<Stamp, &'static str> {
        let len = (self.heard.iter().rev())
            .filter(|(heard_by, _)| *heard_by == group)
            .find_map(|(_, key)| key.open(packet, self.index()))
            .ok_or("is not under a key of the listener's group")?
            .map_err(|_| "fails authentication")?;
        speech::read(&packet[..len]).ok_or("does not hold what the talker said")
    }
}
