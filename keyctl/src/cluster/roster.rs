//! The nodes as etcd has them, and which of them should have a call. Nothing here does I/O.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use mcx_etcd::Revision;
use mcx_link::{CallId, Load};
use rand::seq::IndexedRandom;
use sha2::{Digest, Sha256};

use super::heartbeat::{Heartbeat, PROTOCOL};
use crate::model::NodeName;
use crate::problem::{Cause, Problem};

/// How long a call waits for its floating address to turn up on a node.
const ADDRESS_WAIT: Duration = Duration::from_secs(4);
/// A node's last heartbeat may follow its last renewal by a beat, and take a while to arrive.
const HEARTBEAT_LAG: Duration = Duration::from_millis(500);
/// A node without a lease that has been silent for this long is taken to be switched off.
const GONE_AFTER: Duration = Duration::from_secs(60);

/// The nodes of the cluster, by name.
#[derive(Clone, Default)]
pub struct Roster(BTreeMap<NodeName, Member>);

/// What is known of one node.
#[derive(Clone, Default)]
pub struct Member {
    /// Its lease lasts.
    pub live: bool,
    /// When we saw that end.
    pub left: Option<Instant>,
    /// The revision at which it got its latest lease.
    pub joined_at: Revision,
    /// When the watch last brought a heartbeat that showed its relay at work.
    pub heard: Option<Instant>,
    pub heartbeat: Heartbeat,
}

impl Member {
    /// How long its relay may go on serving if its lease ends now. That is no time at all if the
    /// lease has run out, and up to a whole lease if etcd has ended it early.
    pub fn time_left(&self) -> Duration {
        let lease = Duration::from_millis(self.heartbeat.untold_ms);
        match self.heard {
            Some(heard) if heard.elapsed() + HEARTBEAT_LAG < lease => lease,
            _ => Duration::ZERO,
        }
    }

    pub fn holds(&self, address: Option<&IpAddr>) -> bool {
        self.live && self.heartbeat.holds_address && self.address() == address
    }

    fn address(&self) -> Option<&IpAddr> {
        self.heartbeat.advertised.first()
    }

    fn takes_calls(&self) -> bool {
        let has_room = |load: Load| !load.draining && load.free_calls > 0;
        self.live && self.heartbeat.load.is_some_and(has_room)
    }

    /// By the time that its workers are busy, in steps of a fifth, and then by calls and legs.
    fn weight(&self) -> (u8, usize) {
        let load = self.heartbeat.load.unwrap_or_default();
        ((load.busy * 5.0) as u8, load.calls + load.legs)
    }
}

impl Roster {
    pub fn member(&mut self, name: &str) -> &mut Member {
        self.0.entry(name.into()).or_default()
    }

    pub fn forget(&mut self, name: &str) {
        self.0
            .retain(|known, member| member.live || **known != *name);
    }

    pub fn get(&self, name: &str) -> Option<&Member> {
        self.0.get(name)
    }

    pub fn all(&self) -> impl Iterator<Item = (&NodeName, &Member)> {
        self.0.iter()
    }

    pub fn live(&self) -> impl Iterator<Item = (&NodeName, &Member)> {
        self.all().filter(|(_, member)| member.live)
    }

    pub fn is_live(&self, name: &str) -> bool {
        self.get(name).is_some_and(|member| member.live)
    }

    /// Whether every node that runs keeps this release's [`PROTOCOL`].
    pub fn is_all_current(&self) -> bool {
        self.all().all(|(_, member)| {
            let runs = member.live || member.heard.is_some_and(|at| at.elapsed() < GONE_AFTER);
            !runs || member.heartbeat.protocol >= PROTOCOL
        })
    }

    /// Whether the address that `member` advertises is now on another node.
    pub fn is_standby(&self, member: &Member) -> bool {
        !member.heartbeat.holds_address
            && self.all().any(|(_, other)| other.holds(member.address()))
    }

    /// Whether another node has `address` and could take the calls that use it.
    pub fn has_failover_target(&self, own: &str, address: Option<&IpAddr>) -> bool {
        let is_target = |member: &Member| member.holds(address) && member.takes_calls();
        self.all()
            .any(|(name, member)| **name != *own && is_target(member))
    }

    /// Those that take calls, and of them those that clients are sure to reach, if there are any.
    fn candidates(&self, passed_over: &[NodeName]) -> Vec<(&NodeName, &Member)> {
        let willing = self.all().filter(|(name, member)| {
            member.takes_calls() && !self.is_standby(member) && !passed_over.contains(name)
        });
        // An address that nobody else advertises is taken to be that of a one-to-one NAT.
        let (sure, unsure): (Vec<_>, _) = willing.partition(|(_, member)| {
            let sharing = self
                .all()
                .filter(|(_, other)| other.address() == member.address());
            member.heartbeat.holds_address || sharing.count() == 1
        });
        if sure.is_empty() { unsure } else { sure }
    }

    /// The node for a new call: the less loaded of two at random, since the least loaded of all
    /// would get every call until it next reports.
    pub fn choose_node(&self, passed_over: &[NodeName]) -> Result<NodeName, Problem> {
        let candidates = self.candidates(passed_over);
        let two = candidates.sample(&mut rand::rng(), 2);
        if let Some((name, _)) = two.min_by_key(|(_, member)| member.weight()) {
            return Ok((*name).clone());
        }
        let active = self.live().filter(|(_, member)| !self.is_standby(member));
        let loads: Vec<_> = active
            .filter_map(|(_, member)| member.heartbeat.load)
            .collect();
        Err(match loads.iter().all(|load| load.draining) {
            _ if loads.is_empty() => Cause::RelayAway.because("no node of the cluster has a relay"),
            true => Cause::Draining.because("every node that could take the call is draining"),
            false => Cause::Limit.because("no node has room for a call; see /v1/cluster"),
        })
    }

    /// The node that a caller has named for a new call.
    pub fn check_named_node(&self, named: &NodeName) -> Result<NodeName, Problem> {
        let why = match self.get(named).filter(|member| member.live) {
            None => "no such node is live; see /v1/cluster",
            Some(member) if self.is_standby(member) => {
                "it stands by: its address is on another node"
            }
            Some(_) => return Ok(named.clone()),
        };
        Err(Problem::invalid("node", why))
    }

    /// The node that is to take a call whose own has left, if one is to by now. All nodes come
    /// to the same one.
    pub fn failover_target(
        &self,
        call: &CallId,
        owner: &str,
        address: Option<&IpAddr>,
    ) -> Option<&NodeName> {
        let mut targets: Vec<_> = self
            .all()
            .filter(|(_, m)| m.holds(address) && m.takes_calls())
            .collect();
        if targets.is_empty() {
            let left = self.get(owner).and_then(|member| member.left);
            let sharing = self
                .all()
                .filter(|(_, m)| m.address() == address && m.takes_calls());
            if sharing.count() > 0 && left.is_some_and(|at| at.elapsed() < ADDRESS_WAIT) {
                return None;
            }
            targets = self.candidates(&[]);
        }
        let score = |name: &&NodeName| {
            let hash = Sha256::new_with_prefix(call.as_str()).chain_update(name.as_bytes());
            hash.finalize()
        };
        targets.into_iter().map(|(name, _)| name).max_by_key(score)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    /// Each node with the last byte of its address, and whether it holds that.
    fn roster(nodes: &[(&str, u8, bool)]) -> Roster {
        let mut roster = Roster::default();
        for &(name, host, holds_address) in nodes {
            let member = roster.member(name);
            member.live = true;
            member.heartbeat.advertised = vec![address(host)];
            member.heartbeat.holds_address = holds_address;
            member.heartbeat.load = Some(Load {
                free_calls: 10,
                ..Load::default()
            });
        }
        roster
    }

    fn address(host: u8) -> IpAddr {
        [192, 0, 2, host].into()
    }

    fn load<'a>(roster: &'a mut Roster, name: &str) -> &'a mut Load {
        roster.member(name).heartbeat.load.as_mut().unwrap()
    }

    fn chosen_nodes(roster: &Roster) -> Vec<String> {
        let names = (0..200).map(|_| roster.choose_node(&[]).unwrap().to_string());
        Vec::from_iter(BTreeSet::from_iter(names))
    }

    #[test]
    fn a_new_call_avoids_nodes_that_are_full_draining_or_standing_by() {
        let mut nodes = roster(&[
            ("a", 1, true),
            ("b", 1, false),
            ("c", 3, true),
            ("d", 4, false),
        ]);
        assert_eq!(chosen_nodes(&nodes), ["a", "c", "d"]);
        load(&mut nodes, "c").legs = 1;
        assert_eq!(chosen_nodes(&nodes), ["a", "d"]);
        load(&mut nodes, "a").draining = true;
        load(&mut nodes, "d").free_calls = 0;
        assert_eq!(chosen_nodes(&nodes), ["c"]);
        assert_eq!(
            nodes.choose_node(&["c".into()]).unwrap_err().cause,
            Cause::Limit
        );
    }

    #[test]
    fn only_a_lease_that_ends_soon_after_a_heartbeat_has_ended_early() {
        let lease = Duration::from_secs(60);
        let mut member = Member::default();
        member.heartbeat.untold_ms = lease.as_millis() as u64;
        assert_eq!(member.time_left(), Duration::ZERO);
        member.heard = Some(Instant::now());
        assert_eq!(member.time_left(), lease);
        // A node that resigns says so first.
        member.heartbeat.untold_ms = 0;
        assert_eq!(member.time_left(), Duration::ZERO);
    }

    #[test]
    fn a_call_waits_for_its_floating_address_but_not_for_ever() {
        let mut nodes = roster(&[("a", 1, true), ("b", 1, false), ("c", 3, true)]);
        let failover_target = |nodes: &Roster| {
            nodes
                .failover_target(&"x".into(), "a", Some(&address(1)))
                .cloned()
        };
        nodes.member("a").live = false;
        nodes.member("a").left = Some(Instant::now() + ADDRESS_WAIT * 100);
        assert_eq!(failover_target(&nodes), None);
        nodes.member("a").left = None;
        assert_eq!(failover_target(&nodes).as_deref(), Some("c"));
        nodes.member("b").heartbeat.holds_address = true;
        assert_eq!(failover_target(&nodes).as_deref(), Some("b"));
    }
}
