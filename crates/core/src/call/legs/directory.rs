//! Finding a leg by its address or its key.

use std::cell::Cell;
use std::hash::Hash;
use std::net::{IpAddr, SocketAddr};

use foldhash::HashMap;
use mcx_link::{ControlKeys, KeyChainId};

use super::{Leg, LegIndex};
use crate::Channel;
use crate::footprint::Footprint;

/// The look-up tables behind [`Legs`](super::Legs).
#[derive(Default)]
#[repr(C)]
pub(super) struct Directory {
    /// The last address that was looked up, which is usually the talker's.
    last_found: Cell<Option<(Channel, SocketAddr, LegIndex)>>,
    // A talker's packet does not touch the rest.
    by_address: HashMap<(Channel, SocketAddr), LegIndex>,
    by_ip: Lists<IpAddr>,
    by_control_chain: Lists<KeyChainId>,
    with_own_keys: Lists<()>,
    controller: Option<LegIndex>,
    /// Trunks and multicast legs.
    remote_legs: usize,
}

impl Directory {
    #[inline]
    pub fn at(&self, channel: Channel, address: SocketAddr) -> Option<LegIndex> {
        if let Some((last_channel, last_address, leg)) = self.last_found.get()
            && last_channel == channel
            && last_address == address
        {
            return Some(leg);
        }
        let leg = *self.by_address.get(&(channel, address))?;
        self.last_found.set(Some((channel, address, leg)));
        Some(leg)
    }

    pub fn add_to_footprint(&self, footprint: &mut Footprint) {
        footprint.add(&self.last_found);
    }

    pub fn near(&self, ip: IpAddr) -> &[LegIndex] {
        self.by_ip.get(&ip)
    }

    pub fn using(&self, chain: &KeyChainId) -> &[LegIndex] {
        self.by_control_chain.get(chain)
    }

    pub fn with_own_keys(&self) -> &[LegIndex] {
        self.with_own_keys.get(&())
    }

    pub fn controller(&self) -> Option<LegIndex> {
        self.controller
    }

    pub fn has_remote_listeners(&self) -> bool {
        self.remote_legs > 0
    }

    /// Lists a leg under its present addresses and keys. An address stays with its first holder.
    pub fn add(&mut self, leg: &Leg) {
        let index = leg.index;
        self.remote_legs += usize::from(leg.is_trunk || leg.is_multicast());
        if leg.is_multicast() {
            return;
        }
        for key in addresses(leg) {
            self.by_address.entry(key).or_insert(index);
        }
        leg.paths.ips().for_each(|ip| self.by_ip.add(ip, index));
        control_chains(leg).for_each(|chain| self.by_control_chain.add(chain.clone(), index));
        if own_chains(leg).next().is_some() {
            self.with_own_keys.add((), index);
        }
        if leg.spec.controller {
            self.controller = Some(index);
        }
    }

    /// Undoes [`add`](Self::add), before the leg changes or leaves.
    pub fn remove(&mut self, leg: &Leg) {
        let index = leg.index;
        self.last_found.set(None);
        self.remote_legs -= usize::from(leg.is_trunk || leg.is_multicast());
        for key in addresses(leg) {
            if self.by_address.get(&key) == Some(&index) {
                self.by_address.remove(&key);
            }
        }
        leg.paths.ips().for_each(|ip| self.by_ip.remove(&ip, index));
        control_chains(leg).for_each(|chain| self.by_control_chain.remove(chain, index));
        self.with_own_keys.remove(&(), index);
        self.controller.take_if(|controller| *controller == index);
    }
}

fn addresses(leg: &Leg) -> impl Iterator<Item = (Channel, SocketAddr)> {
    Channel::ALL
        .into_iter()
        .filter_map(|channel| Some((channel, leg.paths.current(channel)?)))
}

/// Some may repeat.
fn control_chains(leg: &Leg) -> impl Iterator<Item = &KeyChainId> {
    let shared = [&leg.spec.rtcp_keys, &leg.spec.floor_keys]
        .into_iter()
        .filter_map(|keys| match keys {
            ControlKeys::Shared(chain) => Some(chain),
            _ => None,
        });
    shared.chain(own_chains(leg))
}

fn own_chains(leg: &Leg) -> impl Iterator<Item = &KeyChainId> {
    Channel::ALL
        .into_iter()
        .filter_map(|channel| leg.own_chains(channel))
        .flatten()
}

/// Sorted lists of legs.
struct Lists<K>(HashMap<K, Vec<LegIndex>>);

impl<K> Default for Lists<K> {
    fn default() -> Self {
        Self(HashMap::default())
    }
}

impl<K: Hash + Eq> Lists<K> {
    fn get(&self, key: &K) -> &[LegIndex] {
        self.0.get(key).map_or(&[], Vec::as_slice)
    }

    fn add(&mut self, key: K, leg: LegIndex) {
        let list = self.0.entry(key).or_default();
        if let Err(at) = list.binary_search(&leg) {
            list.insert(at, leg);
        }
    }

    fn remove(&mut self, key: &K, leg: LegIndex) {
        let Some(list) = self.0.get_mut(key) else {
            return;
        };
        if let Ok(at) = list.binary_search(&leg) {
            list.remove(at);
        }
        if list.is_empty() {
            self.0.remove(key);
        }
    }
}
