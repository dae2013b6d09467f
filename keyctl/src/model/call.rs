//! Calls.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use mcx_keys::KeyId;
use mcx_link::{Addresses, CallSpec, LegId, Ports};
use mcx_srtp::MasterKey;
use serde::{Deserialize, Deserializer, Serialize};
use utoipa::ToSchema;

use super::{LegRequest, Uri};

#[derive(Clone, Debug, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct CallRequest {
    /// The group whose GMK the legs use.
    pub group: Option<Uri>,
    /// By default `verified`, and `opaque` for a private call.
    pub media: Option<Media>,
    /// By default `server`.
    pub floor_control: Option<FloorMode>,
    pub private: Option<Private>,
    /// Fields that replace those of the `[floor_server]` settings.
    #[schema(value_type = Option<mcx_floor::Config>)]
    pub floor_server: Option<serde_json::Map<String, serde_json::Value>>,
    /// Under `external` floor control, a member may talk only while it is granted the floor.
    #[serde(default)]
    pub follow_grants: bool,
    /// Opens one port instead of three. Needs `floor_control: none`.
    #[serde(default)]
    pub rtp_port_only: bool,
    /// Replaces the call's legs. Without it the call keeps those that it has.
    #[schema(value_type = Option<BTreeMap<String, LegRequest>>)]
    #[serde(default, deserialize_with = "legs_by_name")]
    pub legs: Option<BTreeMap<LegId, LegRequest>>,
}

/// Reads the ids as plain strings, since only those show in the path of an error.
fn legs_by_name<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<BTreeMap<LegId, LegRequest>>, D::Error> {
    let legs = Option::<BTreeMap<String, LegRequest>>::deserialize(deserializer)?;
    Ok(legs.map(|legs| legs.into_iter().map(|(id, leg)| (id.into(), leg)).collect()))
}

/// `verified`: the relay authenticates every packet. `opaque`: it forwards by address and floor.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Media {
    Verified,
    Opaque,
}

/// Who arbitrates the floor: the relay, another server, or nobody.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum FloorMode {
    Server,
    External,
    None,
}

/// Marks a private call.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Private {
    /// The leg of the caller.
    #[schema(value_type = String)]
    pub initiator: LegId,
    /// The PCK-ID, which a verified call needs.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>, pattern = "^1[0-9a-fA-F]{7}$")]
    pub key_id: Option<KeyId>,
}

/// A call without its legs.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CallRecord {
    pub group: Option<Uri>,
    pub private: Option<Private>,
    pub spec: Arc<CallSpec>,
    /// Missing only between planning a new call and the relay's answer.
    pub place: Option<Place>,
    /// The send keys that gateways have been offered, until they answer.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub offered_keys: BTreeMap<LegId, Vec<MasterKey>>,
}

impl CallRecord {
    /// In a cluster, the node that has the call.
    pub fn node(&self) -> Option<&NodeName> {
        self.place.as_ref()?.node.as_ref()
    }

    /// The same call, at the same addresses for now, on `node`.
    pub fn given_to(&self, node: &NodeName) -> Self {
        let mut record = self.clone();
        if let Some(place) = &mut record.place {
            place.node = Some(node.clone());
        }
        record
    }

    /// The relay's addresses for this call, in the family of `peer` if the relay has that.
    pub fn addresses(&self, peer: Option<SocketAddr>) -> Addresses {
        let Some(Place {
            addresses, ports, ..
        }) = &self.place
        else {
            return Addresses::default();
        };
        let is_v4 = peer.map(|peer| peer.ip().to_canonical().is_ipv4());
        let of_family = addresses.iter().find(|ip| Some(ip.is_ipv4()) == is_v4);
        let at = |port| Some(SocketAddr::new(*of_family.or(addresses.first())?, port));
        Addresses {
            rtp: at(ports.rtp),
            rtcp: at(ports.rtcp).filter(|_| !self.spec.rtp_port_only),
            floor: at(ports.floor).filter(|_| !self.spec.rtp_port_only),
        }
    }
}

/// Where clients reach a call.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Place {
    /// The preferred one first.
    pub addresses: Vec<IpAddr>,
    pub ports: Ports,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub node: Option<NodeName>,
}

/// `cluster.node` of some sidecar.
pub type NodeName = Arc<str>;
