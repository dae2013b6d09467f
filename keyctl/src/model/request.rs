//! The bodies of the API's requests about calls and legs. They refuse unknown fields, and their
//! doc comments are the text of `openapi.json`. None of them is stored: each becomes a type of
//! `model/options.rs` as it arrives.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use mcx_keys::{KeyId, hex_text};
use mcx_link::{LegId, NetworkId};
use mcx_srtp::Suite;
use serde::{Deserialize, Deserializer, Serialize};
use utoipa::openapi::{ObjectBuilder, OneOfBuilder, RefOr, Schema, Type};
use utoipa::{PartialSchema, ToSchema};
use zeroize::Zeroizing;

use super::srtp::EncodedKeys;
use super::{
    BearerOptions, Codec, ConnectOptions, FloorBy, FloorMode, KeyChoice, LegOptions, Media,
    MulticastOptions, NO_ADDRESS, Nat, PrivateCall, SessionType, Srtp, Stream, Uri,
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

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct LegRequest {
    /// The member's MCPTT ID. Only media under this user's GUK-ID is accepted from the leg.
    pub user: Option<Uri>,
    /// Required, unless the leg joins through a `session`.
    #[schema(value_type = String, required = false, examples("127.0.0.1:5004"))]
    pub rtp: Option<SocketAddr>,
    /// By default the port above `rtp`.
    #[schema(value_type = Option<String>)]
    pub rtcp: Option<SocketAddr>,
    #[serde(default)]
    pub rtcp_mux: bool,
    /// Where floor messages go.
    #[schema(value_type = Option<String>)]
    pub floor: Option<SocketAddr>,
    /// The group whose GMK this leg uses; by default the call's.
    pub group: Option<Uri>,
    #[schema(value_type = Option<Srtp>)]
    pub srtp: Option<SrtpRequest>,
    /// 8 (the default in a group) or 4.
    pub mki_length: Option<u8>,
    /// RCCm3's R, or 0 for none. By default 1 under a GMK, otherwise 0.
    pub roc_rate: Option<u16>,
    /// The ROC at which the leg's streams start.
    #[serde(default)]
    pub roc: u32,
    /// Protects floor messages and RTCP. By default the user's CSK, or the leg's `srtp` keys.
    pub floor_key: Option<KeyChoice>,
    pub priority: Option<u8>,
    #[serde(default)]
    pub queueing: bool,
    #[serde(default)]
    pub receive_only: bool,
    /// May pre-empt by signalling an emergency or imminent peril. By default true.
    pub may_preempt: Option<bool>,
    /// Requests the floor on joining.
    #[serde(default)]
    pub implicit_request: bool,
    pub nat: Option<Nat>,
    /// Lets a keep-alive that cannot be authenticated set an address that is not yet confirmed.
    #[serde(default)]
    pub trust_keepalives: bool,
    #[serde(default)]
    pub allow_unencrypted_srtcp: bool,
    /// Another relay, which carries many talkers.
    #[serde(default)]
    pub trunk: bool,
    /// The floor server of an `external` call. By default the only leg with an SPK.
    pub controller: Option<bool>,
    pub multicast: Option<MulticastRequest>,
    /// The multicast leg that this member hears instead of unicast.
    #[schema(value_type = Option<String>)]
    pub listening_to: Option<LegId>,
    /// By default `per_talker`, and for a gateway the setting `calls.gateway_stream`.
    pub stream: Option<Stream>,
    /// The IP address from which the member's SIP request came. It counts as signalled.
    #[schema(value_type = Option<String>, examples("192.0.2.7"))]
    pub source: Option<IpAddr>,
    /// This leg's number for the call's codec. By default the call's.
    #[schema(maximum = 127)]
    pub payload_type: Option<u8>,
    /// This leg's number for telephone events. By default none, and 101 with `floor_by: dtmf`.
    #[schema(maximum = 127)]
    pub events_payload_type: Option<u8>,
    /// One of the relay's `[media.networks]`. By default `[media]`'s own.
    #[schema(value_type = Option<String>)]
    pub network: Option<NetworkId>,
    /// How a leg without `floor` asks for the floor. By default `messages`.
    pub floor_by: Option<FloorBy>,
    /// The functional alias that Floor Taken announces.
    pub alias: Option<Uri>,
    /// The member has declared an emergency. Newly set together with `implicit_request`, it
    /// requests the floor.
    #[serde(default)]
    pub emergency: bool,
    /// No floor message names the member's identity, alias or location.
    #[serde(default)]
    pub anonymous: bool,
    /// The member may talk in a broadcast call.
    #[serde(default)]
    pub initiator: bool,
    /// The member may remove others' requests from the queue.
    #[serde(default)]
    pub may_cancel_queued: bool,
    /// The member may take the floor from a talker.
    #[serde(default)]
    pub may_revoke: bool,
    /// The leg only listens, to record. Its joining is in the audit log, and it keeps no call alive.
    #[serde(default)]
    pub recorder: bool,
    /// The pre-established session through which the leg joins. It gives the leg its user,
    /// addresses and keys.
    pub session: Option<String>,
    /// With `session`: the call's URI in the Connect message.
    pub session_identity: Option<Uri>,
    /// With `session`. By default `prearranged` in a group's call, and `private` in a private one.
    pub session_type: Option<SessionType>,
    /// With `session`: the user who calls.
    pub inviter: Option<Uri>,
    /// With `session`: the MIKEY message with a private call's key for this client, in base64.
    pub pck_message: Option<String>,
}

impl From<LegRequest> for LegOptions {
    fn from(request: LegRequest) -> Self {
        let LegRequest {
            user,
            rtp,
            rtcp,
            rtcp_mux,
            floor,
            group,
            srtp,
            mki_length,
            roc_rate,
            roc,
            floor_key,
            priority,
            queueing,
            receive_only,
            may_preempt,
            implicit_request,
            nat,
            trust_keepalives,
            allow_unencrypted_srtcp,
            trunk,
            controller,
            multicast,
            listening_to,
            stream,
            source,
            payload_type,
            events_payload_type,
            network,
            floor_by,
            alias,
            emergency,
            anonymous,
            initiator,
            may_cancel_queued,
            may_revoke,
            session,
            recorder,
            session_identity,
            session_type,
            inviter,
            pck_message,
        } = request;
        let connect = ConnectOptions {
            session,
            identity: session_identity,
            session_type,
            inviter,
            pck_message,
        };
        Self {
            connect: (connect != ConnectOptions::default()).then(|| connect.into()),
            user,
            rtp: rtp.unwrap_or(NO_ADDRESS),
            rtcp,
            rtcp_mux,
            floor,
            group,
            srtp: srtp.map(|SrtpRequest(srtp)| srtp),
            mki_length,
            roc_rate,
            roc,
            floor_key,
            priority,
            queueing,
            receive_only,
            may_preempt,
            implicit_request,
            nat,
            trust_keepalives,
            allow_unencrypted_srtcp,
            trunk,
            controller,
            multicast: multicast.map(Into::into),
            listening_to,
            stream,
            source,
            payload_type,
            events_payload_type,
            network,
            floor_by,
            alias,
            emergency,
            anonymous,
            initiator,
            may_cancel_queued,
            may_revoke,
            recorder,
        }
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
pub struct SrtpRequest(Srtp);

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
