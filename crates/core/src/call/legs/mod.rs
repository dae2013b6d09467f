//! A call's legs, with their addresses and keys.

mod ciphers;
mod directory;
mod index_order;
mod leg;
mod paths;
mod protection;

use std::net::{IpAddr, SocketAddr};
use std::ops::{Index, IndexMut};
use std::sync::Arc;

use foldhash::HashMap;
use mcx_link::{CallId, KeyChainId, LegId, LegSpec, NetworkId};
use slab::Slab;

use self::directory::Directory;
pub(super) use self::index_order::IndexOrder;
pub(super) use self::leg::{Continuity, Leg, LegIndex, LegRef};
pub(super) use self::paths::{Basis, Path, Paths};
pub(super) use self::protection::{ControlProtection, Keyed, LegKeys, MediaProtection, Scheme};
use crate::context::Context;
use crate::footprint::Footprint;
use crate::marks::RecordId;
use crate::{CallSockets, Channel, SocketId};

/// The legs of a call. One is found by name, address or key at a cost that does not grow with
/// their number. A leg's addresses and keys change only here, so the look-ups stay true.
#[repr(C)]
pub(super) struct Legs {
    legs: Slab<Leg>,
    directory: Directory,
    // A packet of speech does not touch the rest.
    by_id: HashMap<LegId, LegIndex>,
    /// The call's sockets on the main network, and on each other that it has been given.
    sockets: CallSockets,
    networks: Vec<(NetworkId, CallSockets)>,
    /// Those of the pre-established sessions that its legs have borrowed.
    borrowed: HashMap<CallId, CallSockets>,
    /// The parent of the records in the marks that are about this call.
    call: RecordId,
}

impl Legs {
    pub fn new(sockets: CallSockets, call: RecordId) -> Self {
        Self {
            legs: Slab::new(),
            by_id: HashMap::default(),
            directory: Directory::default(),
            sockets,
            networks: Vec::new(),
            borrowed: HashMap::default(),
            call,
        }
    }

    pub fn call(&self) -> RecordId {
        self.call
    }

    pub fn set_call(&mut self, call: RecordId) {
        self.call = call;
    }

    /// The gateways: legs with keys of their own, which no MKI names.
    pub fn with_own_keys(&self) -> &[LegIndex] {
        self.directory.with_own_keys()
    }

    pub fn all_sockets(&self) -> impl Iterator<Item = SocketId> {
        let others = self.networks.iter().map(|(_, sockets)| *sockets);
        others.chain([self.sockets]).flat_map(CallSockets::ids)
    }

    pub fn add_network(&mut self, network: NetworkId, sockets: CallSockets) {
        self.networks.push((network, sockets));
    }

    pub fn borrow_sockets(&mut self, session: CallId, sockets: CallSockets) {
        self.borrowed.insert(session, sockets);
    }

    pub fn return_sockets(&mut self, session: &CallId) {
        self.borrowed.remove(session);
    }

    /// The sockets that serve a leg. It has none on a network that the call was not given.
    pub fn sockets_for(&self, spec: &LegSpec) -> CallSockets {
        if let Some(attachment) = &spec.session {
            let borrowed = self.borrowed.get(&attachment.session);
            return borrowed.copied().unwrap_or_default();
        }
        let Some(wanted) = &spec.network else {
            return self.sockets;
        };
        let found = self.networks.iter().find(|(network, _)| network == wanted);
        found.map(|(_, sockets)| *sockets).unwrap_or_default()
    }

    pub fn len(&self) -> usize {
        self.legs.len()
    }

    pub fn is_empty(&self) -> bool {
        self.legs.is_empty()
    }

    /// Every leg's index is below this.
    pub fn index_limit(&self) -> LegIndex {
        self.legs.capacity()
    }

    pub fn get(&self, index: LegIndex) -> Option<&Leg> {
        self.legs.get(index)
    }

    pub fn get_mut(&mut self, index: LegIndex) -> Option<&mut Leg> {
        self.legs.get_mut(index)
    }

    /// Whether the leg has not left since the reference was made.
    pub fn contains(&self, reference: LegRef) -> bool {
        self.legs
            .get(reference.index)
            .is_some_and(|leg| leg.reference() == reference)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Leg> {
        self.legs.iter().map(|(_, leg)| leg)
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Leg> {
        self.legs.iter_mut().map(|(_, leg)| leg)
    }

    pub fn named(&self, id: &LegId) -> Option<LegIndex> {
        self.by_id.get(id).copied()
    }

    #[inline]
    pub fn at(&self, channel: Channel, address: SocketAddr) -> Option<LegIndex> {
        self.directory.at(channel, address)
    }

    pub fn add_to_footprint(&self, footprint: &mut Footprint) {
        footprint.add(&self.legs);
        self.directory.add_to_footprint(footprint);
    }

    /// The legs that were signalled at `ip`, or have proven to be there.
    pub fn near(&self, ip: IpAddr) -> &[LegIndex] {
        self.directory.near(ip)
    }

    /// The legs that have `chain` for their floor messages or RTCP, or as a gateway's own key.
    pub fn using(&self, chain: &KeyChainId) -> &[LegIndex] {
        self.directory.using(chain)
    }

    /// The leg behind which another server controls the floor.
    pub fn controller(&self) -> Option<LegIndex> {
        self.directory.controller()
    }

    /// Whether a trunk or a multicast leg reaches listeners whom we do not know.
    pub fn has_remote_listeners(&self) -> bool {
        self.directory.has_remote_listeners()
    }

    pub fn reserve(&mut self, additional: usize) {
        self.legs.reserve_exact(additional);
    }

    pub fn add(
        &mut self,
        cx: &mut Context,
        id: LegId,
        spec: Arc<LegSpec>,
        keys: LegKeys,
    ) -> LegIndex {
        let index = self.legs.vacant_key();
        let sockets = self.sockets_for(&spec);
        self.legs
            .insert(Leg::new(cx, index, id, spec, keys, sockets));
        self.list(index);
        index
    }

    /// Fills an empty call with legs that keep the indexes which they had in another process.
    pub fn adopt(&mut self, legs: Vec<Leg>) {
        let indexes: Vec<_> = legs.iter().map(|leg| leg.index).collect();
        self.legs = legs.into_iter().map(|leg| (leg.index, leg)).collect();
        for index in indexes {
            self.list(index);
        }
    }

    /// Takes an [unlisted](Self::unlist) leg out of the call.
    pub fn remove(&mut self, index: LegIndex) -> Leg {
        let leg = self.legs.remove(index);
        self.by_id.remove(&leg.id);
        leg
    }

    /// Frees a leg's addresses ahead of its change or removal. Where several legs change at once they all do
    /// this first, since they may be swapping addresses.
    pub fn unlist(&mut self, index: LegIndex) {
        self.directory.remove(&self.legs[index]);
    }

    /// Gives an [unlisted](Self::unlist) leg a new specification and keys, and lists it again.
    pub fn change(&mut self, index: LegIndex, spec: Arc<LegSpec>, keys: LegKeys) {
        let sockets = self.sockets_for(&spec);
        self.legs[index].change(spec, keys, sockets);
        self.list(index);
    }

    /// Gives an [unlisted](Self::unlist) leg other addresses, and lists it again.
    pub fn set_paths(&mut self, index: LegIndex, paths: Paths) {
        self.legs[index].paths = paths;
        self.list(index);
    }

    /// Lets a leg go on where another leg of the same client has left off.
    pub fn continue_from(&mut self, index: LegIndex, continuity: Continuity) {
        self.unlist(index);
        self.legs[index].continue_from(continuity);
        self.list(index);
    }

    /// Lets `act` change a leg's addresses.
    pub fn readdress(&mut self, index: LegIndex, act: impl FnOnce(&mut Paths, &LegSpec)) {
        self.unlist(index);
        let leg = &mut self.legs[index];
        act(&mut leg.paths, &leg.spec);
        self.list(index);
    }

    fn list(&mut self, index: LegIndex) {
        let leg = &self.legs[index];
        self.by_id.insert(leg.id.clone(), index);
        self.directory.add(leg);
    }
}

impl Index<LegIndex> for Legs {
    type Output = Leg;

    fn index(&self, index: LegIndex) -> &Leg {
        &self.legs[index]
    }
}

impl IndexMut<LegIndex> for Legs {
    fn index_mut(&mut self, index: LegIndex) -> &mut Leg {
        &mut self.legs[index]
    }
}
