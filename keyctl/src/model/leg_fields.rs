//! The fields of a leg, listed once for the API's strict type and for the stored one.
//!
//! A new field goes at the end of the list at the bottom, and into [`LegOptions::features`] if a
//! sidecar of an earlier release must not load it.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use mcx_link::{LegId, NetworkId};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::ToSchema;

use super::request::SrtpRequest;
use super::session::is_default;
use super::{
    ConnectOptions, FloorBy, KeyChoice, MulticastOptions, MulticastRequest, Nat, SessionType, Srtp,
    Stream, Uri,
};

/// The `rtp` of a leg whose request has none.
pub const NO_ADDRESS: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::UNSPECIFIED), 0);

/// Defines [`LegRequest`] and [`LegOptions`] from the fields that have the same type in both. The
/// few that differ are spelt out here.
///
/// Release 0.1.0 refuses a record with a field that it does not know. So its own fields are always
/// stored, and the later ones only if they are set.
macro_rules! leg_fields {
    (
        always_stored { $($(#[$($old_note:tt)*])* $old:ident: $old_type:ty,)* }
        stored_if_set { $($(#[$($new_note:tt)*])* $new:ident: $new_type:ty,)* }
    ) => {
        #[derive(Deserialize, ToSchema)]
        #[serde(deny_unknown_fields)]
        pub struct LegRequest {
            /// Required, unless the leg joins through a `session`.
            #[schema(value_type = String, required = false, examples("127.0.0.1:5004"))]
            pub rtp: Option<SocketAddr>,
            #[schema(value_type = Option<Srtp>)]
            pub srtp: Option<SrtpRequest>,
            pub multicast: Option<MulticastRequest>,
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
            $($(#[$($old_note)*])* #[serde(default)] pub $old: $old_type,)*
            $($(#[$($new_note)*])* #[serde(default)] pub $new: $new_type,)*
        }

        /// What the caller asked of a leg, before defaults are applied. It passes over unknown
        /// fields, so that a record of a later release loads.
        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
        pub struct LegOptions {
            pub rtp: SocketAddr,
            pub srtp: Option<Srtp>,
            pub multicast: Option<MulticastOptions>,
            #[serde(default, skip_serializing_if = "Option::is_none")]
            pub connect: Option<Box<ConnectOptions>>,
            $(#[serde(default)] pub $old: $old_type,)*
            $(#[serde(default, skip_serializing_if = "is_default")] pub $new: $new_type,)*
        }

        impl From<LegRequest> for LegOptions {
            fn from(request: LegRequest) -> Self {
                let connect = ConnectOptions {
                    session: request.session,
                    identity: request.session_identity,
                    session_type: request.session_type,
                    inviter: request.inviter,
                    pck_message: request.pck_message,
                };
                Self {
                    rtp: request.rtp.unwrap_or(NO_ADDRESS),
                    srtp: request.srtp.map(|SrtpRequest(srtp)| srtp),
                    multicast: request.multicast.map(Into::into),
                    connect: (!is_default(&connect)).then(|| connect.into()),
                    $($old: request.$old,)*
                    $($new: request.$new,)*
                }
            }
        }

        impl LegOptions {
            /// The request that gives these options, with every field but the secret `srtp`.
            pub(super) fn to_request(&self) -> Value {
                let connect = self.connect.clone().unwrap_or_default();
                let mut request = json!({
                    "rtp": self.rtp,
                    "multicast": self.multicast,
                    "session": connect.session,
                    "session_identity": connect.identity,
                    "session_type": connect.session_type,
                    "inviter": connect.inviter,
                    "pck_message": connect.pck_message,
                });
                $(request[stringify!($old)] = json!(self.$old);)*
                $(request[stringify!($new)] = json!(self.$new);)*
                request
            }
        }
    };
}

impl LegOptions {
    /// The features that a sidecar must have to load these options, where the leg that they give
    /// may need none.
    pub fn features(&self) -> impl Iterator<Item = &'static str> {
        [
            self.stream.map(|_| "stream"),
            self.source.map(|_| "source"),
            self.payload_type.map(|_| "payload_type"),
            self.events_payload_type.map(|_| "payload_type"),
            self.network.as_ref().map(|_| "network"),
            self.floor_by.map(|_| "floor_by"),
        ]
        .into_iter()
        .flatten()
    }
}

leg_fields! {
    always_stored {
        /// The member's MCPTT ID. Only media under this user's GUK-ID is accepted from the leg.
        user: Option<Uri>,
        /// By default the port above `rtp`.
        #[schema(value_type = Option<String>)]
        rtcp: Option<SocketAddr>,
        rtcp_mux: bool,
        /// Where floor messages go.
        #[schema(value_type = Option<String>)]
        floor: Option<SocketAddr>,
        /// The group whose GMK this leg uses; by default the call's.
        group: Option<Uri>,
        /// 8 (the default in a group) or 4.
        mki_length: Option<u8>,
        /// RCCm3's R, or 0 for none. By default 1 under a GMK, otherwise 0.
        roc_rate: Option<u16>,
        /// The ROC at which the leg's streams start.
        roc: u32,
        /// Protects floor messages and RTCP. By default the user's CSK, or the leg's `srtp` keys.
        floor_key: Option<KeyChoice>,
        priority: Option<u8>,
        queueing: bool,
        receive_only: bool,
        /// May pre-empt by signalling an emergency or imminent peril. By default true.
        may_preempt: Option<bool>,
        /// Requests the floor on joining.
        implicit_request: bool,
        nat: Option<Nat>,
        /// Lets a keep-alive that cannot be authenticated set an address that is not yet confirmed.
        trust_keepalives: bool,
        allow_unencrypted_srtcp: bool,
        /// Another relay, which carries many talkers.
        trunk: bool,
        /// The floor server of an `external` call. By default the only leg with an SPK.
        controller: Option<bool>,
        /// The multicast leg that this member hears instead of unicast.
        #[schema(value_type = Option<String>)]
        listening_to: Option<LegId>,
    }
    stored_if_set {
        /// By default `per_talker`, and for a gateway the setting `calls.gateway_stream`.
        stream: Option<Stream>,
        /// The IP address from which the member's SIP request came. It counts as signalled.
        #[schema(value_type = Option<String>, examples("192.0.2.7"))]
        source: Option<IpAddr>,
        /// This leg's number for the call's codec. By default the call's.
        #[schema(maximum = 127)]
        payload_type: Option<u8>,
        /// This leg's number for telephone events. By default none, and 101 with `floor_by: dtmf`.
        #[schema(maximum = 127)]
        events_payload_type: Option<u8>,
        /// One of the relay's `[media.networks]`. By default `[media]`'s own.
        #[schema(value_type = Option<String>)]
        network: Option<NetworkId>,
        /// How a leg without `floor` asks for the floor. By default `messages`.
        floor_by: Option<FloorBy>,
        /// The functional alias that Floor Taken announces.
        alias: Option<Uri>,
        /// The member has declared an emergency. Newly set together with `implicit_request`, it
        /// requests the floor.
        emergency: bool,
        /// No floor message names the member's identity, alias or location.
        anonymous: bool,
        /// The member may talk in a broadcast call.
        initiator: bool,
        /// The member may remove others' requests from the queue.
        may_cancel_queued: bool,
        /// The member may take the floor from a talker.
        may_revoke: bool,
        /// The leg only listens, to record. Its joining is in the audit log, and it keeps no call alive.
        recorder: bool,
    }
}
