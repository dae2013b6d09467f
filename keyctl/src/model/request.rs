//! The bodies of the API's requests about calls, and the parts of those about legs. They refuse
//! unknown fields, and their doc comments are the text of `openapi.json`. None of them is stored:
//! each becomes a type of `model/options.rs` as it arrives.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use mcx_keys::{KeyId, hex_text};
use mcx_link::LegId;
use mcx_srtp::Suite;
use serde::{Deserialize, Deserializer, Serialize};
use utoipa::openapi::{ObjectBuilder, OneOfBuilder, RefOr, Schema, Type};
use utoipa::{PartialSchema, ToSchema};
use zeroize::Zeroizing;

use super::srtp::EncodedKeys;
use super::{
    BearerOptions, Codec, FloorMode, KeyChoice, LegOptions, LegRequest, Media, MulticastOptions,
    PrivateCall, Srtp, Uri,
};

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
    /// Under `external` floor control, the relay is a non-controlling function: it names each
    /// member to the controlling one in Track Info.
    #[serde(default)]
    pub non_controlling: bool,
    /// The only users who may talk beside another. It needs `floor_server.max_talkers` above 1.
    #[schema(max_items = 1024)]
    pub multi_talkers: Option<Vec<Uri>>,
    /// Opens one port instead of three. Needs `floor_control: none`.
    #[serde(default)]
    pub rtp_port_only: bool,
    /// The call's codec and its usual payload type. Without it the call keeps the one that it has.
    pub codec: Option<Codec>,
    /// Ends the call after so many seconds without an accepted packet or a change. By default
    /// never.
    #[schema(minimum = 1)]
    pub idle_timeout_s: Option<u32>,
    /// Replaces the call's legs. Without it the call keeps those that it has.
    #[schema(value_type = Option<BTreeMap<String, LegRequest>>)]
    #[serde(default, deserialize_with = "legs_by_name")]
    pub legs: Option<BTreeMap<LegId, LegOptions>>,
}

/// Reads the ids as plain strings, since only those show in the path of an error.
fn legs_by_name<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<BTreeMap<LegId, LegOptions>>, D::Error> {
    let legs = Option::<BTreeMap<String, LegRequest>>::deserialize(deserializer)?;
    Ok(legs.map(|legs| {
        legs.into_iter()
            .map(|(id, leg)| (id.into(), leg.into()))
            .collect()
    }))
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

impl From<Private> for PrivateCall {
    fn from(request: Private) -> Self {
        let Private { initiator, key_id } = request;
        Self { initiator, key_id }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct MulticastRequest {
    /// By default the routing table decides.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub interface: Option<String>,
    /// By default 16.
    pub ttl: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bearer: Option<BearerRequest>,
    /// A broadcast centre, which gets whole IP packets inside UDP (MB2-U). The leg's own addresses
    /// are then the destinations of the inner packets.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>, examples("192.0.2.9:7000"))]
    pub tunnel: Option<SocketAddr>,
    /// The source of the inner packets. By default the relay's address of their family.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub tunnel_source: Option<IpAddr>,
}

impl From<MulticastRequest> for MulticastOptions {
    fn from(request: MulticastRequest) -> Self {
        let MulticastRequest {
            interface,
            ttl,
            bearer,
            tunnel,
            tunnel_source,
        } = request;
        Self {
            interface,
            ttl,
            bearer: bearer.map(Into::into),
            tunnel,
            tunnel_source,
        }
    }
}

/// What Map Group To Bearer announces.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct BearerRequest {
    /// The general purpose subchannel.
    #[schema(value_type = String)]
    pub control: SocketAddr,
    /// The MSCCK.
    pub key: KeyChoice,
    #[schema(pattern = "^([0-9a-fA-F]{6}){1,2}$")]
    #[serde(deserialize_with = "plain_hex")]
    pub tmgi: String,
    /// By default 1.
    pub audio_m_line: Option<u8>,
    /// By default 2, or 0 for a leg without `floor`.
    pub floor_m_line: Option<u8>,
    /// By default the leg's `rtp`.
    #[schema(value_type = Option<String>)]
    pub announced_rtp: Option<SocketAddr>,
    /// By default the port of the leg's `floor`.
    pub announced_floor_port: Option<u16>,
}

/// Leaves only the digits of hex, which is the form that is stored. Planning refuses other text.
fn plain_hex<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    let text = String::deserialize(deserializer)?;
    Ok(match hex_text::decode(&text) {
        Ok(bytes) if 2 * bytes.len() != text.len() => hex::encode(&*bytes),
        _ => text,
    })
}

impl From<BearerRequest> for BearerOptions {
    fn from(request: BearerRequest) -> Self {
        let BearerRequest {
            control,
            key,
            tmgi,
            audio_m_line,
            floor_m_line,
            announced_rtp,
            announced_floor_port,
        } = request;
        Self {
            control,
            key,
            tmgi,
            audio_m_line,
            floor_m_line,
            announced_rtp,
            announced_floor_port,
        }
    }
}

/// A leg's `srtp` field, read strictly.
pub struct SrtpRequest(pub(super) Srtp);

impl<'de> Deserialize<'de> for SrtpRequest {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Srtp::read::<SrtpKeys, D>(deserializer).map(Self)
    }
}

/// Keys of the leg's own: master key and salt in base64, as in an SDP `a=crypto` line.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct SrtpKeys {
    #[schema(value_type = String, pattern = "^(AEAD_AES_(128|256)_GCM|AES_CM_128_HMAC_SHA1_(80|32))$")]
    suite: Suite,
    /// What the relay receives under.
    #[schema(value_type = String)]
    receive_key: Zeroizing<String>,
    #[schema(value_type = String)]
    send_key: Zeroizing<String>,
}

impl From<SrtpKeys> for EncodedKeys {
    fn from(request: SrtpKeys) -> Self {
        let SrtpKeys {
            suite,
            receive_key,
            send_key,
        } = request;
        Self {
            suite,
            receive_key,
            send_key,
        }
    }
}

impl PartialSchema for Srtp {
    fn schema() -> RefOr<Schema> {
        let none = ObjectBuilder::new()
            .schema_type(Type::String)
            .enum_values(Some(["none"]))
            .description(Some("Plain RTP, if the settings allow it."));
        OneOfBuilder::new()
            .item(none)
            .item(SrtpKeys::schema())
            .into()
    }
}

impl ToSchema for Srtp {}
