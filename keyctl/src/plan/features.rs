//! What the running processes can do beyond release 0.1.0, while some are yet to be upgraded.
//!
//! An older relay passes over a field that it does not know, and would serve the leg wrongly. A
//! sidecar of release 0.1.0 cannot load a stored leg that has such a field. So a request that asks
//! for a new feature is refused until every process has it. A feature that only the settings ask
//! for is left out until then.

use std::collections::BTreeSet;
use std::net::IpAddr;

use mcx_link::{NetworkId, RelayInfo};

use crate::model::{CallRecord, LegRecord, NodeName};
use crate::problem::{Cause, Problem};
use crate::state::{State, Write};

/// The feature of keeping the CSKs of several users under one id.
pub const SHARED_KEY_IDS: &str = "shared_key_ids";
/// The feature of refusing a key by what is left of its purged tombstone.
pub const MERGED_TOMBSTONES: &str = "merged_tombstones";

/// The features of this sidecar: those that it shares with its release's relay, and its own.
pub fn of_this_sidecar() -> Vec<String> {
    let mut features = RelayInfo::current_features();
    features.extend([SHARED_KEY_IDS, MERGED_TOMBSTONES].map(String::from));
    features
}

/// What another live node of the cluster has reported.
pub struct NodeFeatures {
    pub node: NodeName,
    pub sidecar: Vec<String>,
    /// Missing until the node has met its relay.
    pub relay: Option<Vec<String>>,
}

/// The features of this node's relay, and of every other live node.
#[derive(Default)]
pub struct Features {
    /// The hello of the latest relay, which may have gone since.
    pub relay: Option<RelayInfo>,
    pub nodes: Vec<NodeFeatures>,
}

impl Features {
    /// Whether every process that could have to serve a call has `feature`.
    pub fn has(&self, feature: &str) -> bool {
        self.require(feature).is_ok()
    }

    /// Refuses `feature` unless every sidecar and every relay has it.
    pub fn require(&self, feature: &str) -> Result<(), Problem> {
        if let Some(relay) = &self.relay
            && lacks(&relay.features, feature)
        {
            return Err(not_upgraded(feature, "the relay"));
        }
        self.require_of_sidecars(feature)?;
        for NodeFeatures { node, relay, .. } in &self.nodes {
            let Some(relay) = relay else {
                let detail = format_args!(
                    "node {node} has not met its relay yet, which may be of an older release"
                );
                return Err(Cause::RelayAway.because(detail).within(feature));
            };
            if lacks(relay, feature) {
                return Err(not_upgraded(feature, &format!("the relay of node {node}")));
            }
        }
        Ok(())
    }

    pub fn require_of_sidecars(&self, feature: &str) -> Result<(), Problem> {
        for NodeFeatures { node, sidecar, .. } in &self.nodes {
            if lacks(sidecar, feature) {
                return Err(not_upgraded(
                    feature,
                    &format!("the sidecar of node {node}"),
                ));
            }
        }
        Ok(())
    }

    /// The addresses of this node's relay on `network`, or on its main network for `None`.
    pub fn advertised(&self, network: Option<&NetworkId>) -> &[IpAddr] {
        match (&self.relay, network) {
            (Some(relay), Some(name)) => relay.networks.get(name).map_or(&[], Vec::as_slice),
            (Some(relay), None) => &relay.advertised,
            (None, _) => &[],
        }
    }

    /// Refuses a network that this node's relay does not have.
    pub fn check_network(&self, name: &NetworkId) -> Result<(), Problem> {
        self.require("network")?;
        let Some(relay) = &self.relay else {
            return Ok(());
        };
        if relay.networks.contains_key(name) {
            return Ok(());
        }
        let known: Vec<_> = relay.networks.keys().map(NetworkId::as_str).collect();
        let known = if known.is_empty() {
            "none".into()
        } else {
            known.join(", ")
        };
        let detail = format_args!("relay.toml has no [media.networks.{name}]; it has {known}");
        Err(Problem::invalid("network", detail))
    }

    /// Refuses `write` if it adds a feature that some process lacks to the record in `state`.
    pub fn check(&self, state: &State, write: &Write) -> Result<(), Problem> {
        match write {
            Write::Call(id, Some(new)) => {
                let old = state.calls().get(id).map(|call| of_call(&call.record));
                let needed = &of_call(new) - &old.unwrap_or_default();
                needed.into_iter().try_for_each(|name| self.require(name))
            }
            Write::Leg(call, id, Some(new)) => {
                let old = state.calls().get(call).and_then(|call| call.legs.get(id));
                let old = old.map(|old| of_leg(old));
                for name in &of_leg(new) - &old.unwrap_or_default() {
                    self.require(name)?;
                }
                // An option that is set to its default asks nothing of a relay, but is stored.
                let mut stored = new.options.features();
                stored.try_for_each(|name| self.require_of_sidecars(name))
            }
            _ => Ok(()),
        }
    }
}

fn of_call(call: &CallRecord) -> BTreeSet<&'static str> {
    let idle_timeout = call.idle_timeout_s.map(|_| RelayInfo::IDLE_TIMES);
    let multi_talkers = call.multi_talkers.as_ref().map(|_| "multi_talkers");
    let of_spec = call.spec.features();
    of_spec.chain(idle_timeout).chain(multi_talkers).collect()
}

fn of_leg(leg: &LegRecord) -> BTreeSet<&'static str> {
    leg.spec.features().collect()
}

fn lacks(features: &[String], feature: &str) -> bool {
    !features.iter().any(|name| name == feature)
}

fn not_upgraded(feature: &str, process: &str) -> Problem {
    let detail =
        format_args!("{process} is of an older release, which lacks this; upgrade it first");
    Cause::NotUpgraded.because(detail).within(feature)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_that_has_not_met_its_relay_may_have_an_old_one() {
        let refusal = |relay| {
            let node = NodeFeatures {
                node: "b".into(),
                sidecar: of_this_sidecar(),
                relay,
            };
            let features = Features {
                relay: None,
                nodes: vec![node],
            };
            let refused = features.require(RelayInfo::IDLE_TIMES).err();
            refused.map(|problem| problem.cause)
        };
        assert_eq!(refusal(None), Some(Cause::RelayAway));
        assert_eq!(refusal(Some(Vec::new())), Some(Cause::NotUpgraded));
        assert_eq!(refusal(Some(RelayInfo::current_features())), None);
    }
}
