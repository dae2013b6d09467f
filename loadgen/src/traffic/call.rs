//! The clients of one call: their keys, and what each has heard.

use std::net::SocketAddr;
use std::sync::Arc;

use mcx_srtp::{Mki, PacketIndex, ReplayWindow};

use super::bursts::Bursts;
use super::floor::Turns;
use super::reach::Reach;
use crate::protection::{FloorContext, FloorKey, MediaKey, ReplayWindows};
use crate::speech::{self, Stamp};

/// Close to a wrap of the sequence number, so that every run crosses one.
const FIRST_INDEX: u64 = 65_400;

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
    pub(super) members: Vec<Listener>,
    pub(super) talkers: Vec<Talker>,
    pub(super) floor: Option<Floor>,
    /// For each guest seat, since when its occupant has been waiting for a first packet.
    pub(super) guests: Vec<Option<u64>>,
    pub(super) bursts: Bursts,
    pub(super) reach: Reach,
    serial: u64,
}

/// A member, and what it has heard.
pub(super) struct Listener {
    pub member: Member,
    /// The serial numbers of the call's frames, whichever stream brought them.
    pub frames: ReplayWindow,
    /// The SRTP indexes of each stream.
    pub streams: ReplayWindows,
}

/// A frame that a listener has decrypted and found intact.
pub(super) struct Frame {
    pub stamp: Stamp,
    pub index: Option<PacketIndex>,
}

/// A member who takes turns at talking.
pub(super) struct Talker {
    next_index: u64,
    sends: Arc<MediaKey>,
    /// The keys under which its speech may reach listeners, the newest last.
    heard_under: Vec<GroupKey>,
}

struct GroupKey {
    group: usize,
    key: Arc<MediaKey>,
}

/// The floor control of one call, as its members see it.
pub(super) struct Floor {
    pub relay: SocketAddr,
    pub turns: Turns,
    /// One for each member.
    pub contexts: Vec<FloorContext>,
}

impl Call {
    /// A call without floor control, in which seat 0 talks to `relay` all the time.
    /// `keys` says for each group how that speech is protected.
    pub fn new(relay: SocketAddr, members: Vec<Member>, keys: Vec<MediaKey>) -> Self {
        let fresh = |member| Listener {
            member,
            frames: ReplayWindow::default(),
            streams: ReplayWindows::default(),
        };
        let mut call = Self {
            relay,
            members: members.into_iter().map(fresh).collect(),
            talkers: Vec::new(),
            floor: None,
            guests: Vec::new(),
            bursts: Bursts::default(),
            reach: Reach::default(),
            serial: 0,
        };
        call.add_talker(keys);
        call
    }

    /// Lets the next seat talk too.
    pub(crate) fn add_talker(&mut self, keys: Vec<MediaKey>) {
        let heard_under: Vec<_> = (keys.into_iter().map(Arc::new).enumerate())
            .map(|(group, key)| GroupKey { group, key })
            .collect();
        let own_group = self.members[self.talkers.len()].member.group;
        self.talkers.push(Talker {
            next_index: FIRST_INDEX,
            sends: heard_under[own_group].key.clone(),
            heard_under,
        });
    }

    /// Makes the talkers ask the floor server at `relay`. There is a key for each member.
    pub(crate) fn control_floor(&mut self, relay: SocketAddr, keys: Vec<FloorKey>) {
        self.floor = Some(Floor {
            relay,
            turns: Turns::new(self.talkers.len()),
            contexts: keys.into_iter().map(FloorContext::new).collect(),
        });
    }

    /// Gives `group` a new GMK to listen under, as one key for each talker.
    pub(crate) fn learn_group_key(&mut self, group: usize, keys: &[Arc<MediaKey>]) {
        for (talker, key) in self.talkers.iter_mut().zip(keys) {
            let of_group = |known: &GroupKey| known.group == group;
            if talker
                .heard_under
                .iter()
                .filter(|key| of_group(key))
                .count()
                == FloorContext::KEYS_KEPT
                && let Some(oldest) = talker.heard_under.iter().position(of_group)
            {
                talker.heard_under.remove(oldest);
            }
            let key = key.clone();
            talker.heard_under.push(GroupKey { group, key });
        }
    }

    /// Makes the talkers of `group` send under keys that were learnt before.
    pub(crate) fn use_group_key(&mut self, group: usize, keys: &[Arc<MediaKey>]) {
        for ((talker, key), listener) in self.talkers.iter_mut().zip(keys).zip(&self.members) {
            if listener.member.group == group {
                talker.sends = key.clone();
            }
        }
    }

    pub(crate) fn learn_floor_key(&mut self, seat: usize, key: FloorKey) {
        if let Some(floor) = &mut self.floor {
            floor.contexts[seat].add_key(key);
        }
    }

    pub(crate) fn use_floor_key(&mut self, seat: usize, mki: Mki) {
        if let Some(floor) = &mut self.floor {
            floor.contexts[seat].send_under(mki);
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
        if let Some(pressed) = self.floor.as_mut().and_then(|it| it.turns.take_press()) {
            self.reach
                .begin_burst(self.serial, pressed, self.listeners());
        }
        let talker = &mut self.talkers[seat];
        let index = PacketIndex::from_u64(talker.next_index).expect("no run sends 2^48 packets");
        let serial = self.serial;
        self.bursts
            .sent(seat, self.members.len(), serial, scheduled);
        talker.next_index += 1;
        self.serial += 1;
        let len = speech::write(buffer, ssrc, index, Stamp { scheduled, serial }, payload);
        talker.sends.protect(buffer, len, index)
    }
}

impl Talker {
    /// Decrypts and checks a packet as a member of `group` would, whose streams are `received`.
    /// `ssrc` is the one that this talker sends with. Returns `None` if the packet names none of
    /// this talker's keys.
    pub fn hear(
        &self,
        ssrc: u32,
        group: usize,
        received: &ReplayWindows,
        packet: &mut [u8],
    ) -> Option<Result<Frame, &'static str>> {
        let unprotected = (self.heard_under.iter().rev())
            .filter(|known| known.group == group)
            .find_map(|known| known.key.unprotect(packet, received))?;
        let Ok(rtp) = unprotected else {
            return Some(Err("fails authentication"));
        };
        let frame = speech::read(&packet[..rtp.len], ssrc).map(|stamp| Frame {
            stamp,
            index: rtp.index,
        });
        Some(frame.ok_or("does not hold what the talker said"))
    }
}
