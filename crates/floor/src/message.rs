//! Floor control messages (TS 24.380 §8.2).

use serde::{Deserialize, Serialize};

use crate::{ConfigError, Indicator, QueueInfo, Source, SsrcList, UserList};

/// The 3GPP release that the peers speak, 13 to 19; 18 by default.
///
/// Multi-talker control needs 15. Subtype 14 changes its meaning in 18. From 19 the SSRC field of
/// Floor Granted and Floor Taken names the talker's media stream rather than its floor messages.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "u8", into = "u8")]
pub struct Release(pub(crate) u8);

impl Default for Release {
    fn default() -> Self {
        Self(18)
    }
}

impl TryFrom<u8> for Release {
    type Error = ConfigError;

    fn try_from(number: u8) -> Result<Self, ConfigError> {
        ConfigError::check_range("release", number.into(), 13, 19).map(|()| Self(number))
    }
}

impl From<Release> for u8 {
    fn from(release: Release) -> Self {
        release.0
    }
}

/// The type of a floor control message (§8.2.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Kind {
    /// Floor Request.
    Request,
    /// Floor Granted.
    Granted,
    /// Floor Taken.
    Taken,
    /// Floor Deny.
    Deny,
    /// Floor Release.
    Release,
    /// Floor Idle.
    Idle,
    /// Floor Revoke.
    Revoke,
    /// Floor Revoke Request, from Release 19.
    RevokeRequest,
    /// Floor Queue Position Request.
    QueuePositionRequest,
    /// Floor Queue Position Info.
    QueuePositionInfo,
    /// Floor Ack.
    Ack,
    /// Unicast Media Flow Control, from Release 17.
    UnicastMediaFlowControl,
    /// Floor Queued Cancel, in Release 17 only.
    QueuedCancel,
    /// Queued Floor Requests, from Release 18.
    QueuedRequests,
    /// Floor Release Multi Talker, from Release 15.
    ReleaseMultiTalker,
}

impl Kind {
    /// The RTCP APP subtype, without the bit that asks for an acknowledgement.
    pub fn subtype(self) -> u8 {
        match self {
            Self::Request => 0,
            Self::Granted => 1,
            Self::Taken => 2,
            Self::Deny => 3,
            Self::Release => 4,
            Self::Idle => 5,
            Self::Revoke => 6,
            Self::RevokeRequest => 7,
            Self::QueuePositionRequest => 8,
            Self::QueuePositionInfo => 9,
            Self::Ack => 10,
            Self::UnicastMediaFlowControl => 11,
            Self::QueuedCancel | Self::QueuedRequests => 14,
            Self::ReleaseMultiTalker => 15,
        }
    }

    pub(crate) fn from_subtype(subtype: u8, release: Release) -> Option<Self> {
        Some(match (subtype, release.0) {
            (0, _) => Self::Request,
            (1, _) => Self::Granted,
            (2, _) => Self::Taken,
            (3, _) => Self::Deny,
            (4, _) => Self::Release,
            (5, _) => Self::Idle,
            (6, _) => Self::Revoke,
            (7, 19..) => Self::RevokeRequest,
            (8, _) => Self::QueuePositionRequest,
            (9, _) => Self::QueuePositionInfo,
            (10, _) => Self::Ack,
            (11, 17..) => Self::UnicastMediaFlowControl,
            (14, 17) => Self::QueuedCancel,
            (14, 18..) => Self::QueuedRequests,
            (15, 15..) => Self::ReleaseMultiTalker,
            _ => return None,
        })
    }
}

/// One `MCPT` message. Text is borrowed from the datagram, and is the sender's to choose.
///
/// To make one, write `Message { priority: Some(3), ..Message::new(Kind::Request, ssrc) }`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Message<'a> {
    /// The type.
    pub kind: Kind,
    /// The sender wants a Floor Ack.
    pub ack_required: bool,
    /// The SSRC in the RTCP header.
    pub sender_ssrc: u32,
    /// Floor Priority; 255 is the highest.
    pub priority: Option<u8>,
    /// Duration: how many seconds the talker may talk.
    pub duration_secs: Option<u16>,
    /// Reject Cause. Floor Deny and Floor Revoke number their causes differently.
    pub reject_cause: Option<u16>,
    /// The text after the Reject Cause; written only with one.
    pub reject_phrase: Option<&'a str>,
    /// Queue Info.
    pub queue_info: Option<QueueInfo>,
    /// Granted Party's Identity.
    pub granted_party: Option<&'a str>,
    /// Permission to Request the Floor.
    pub may_request: Option<bool>,
    /// User ID.
    pub user_id: Option<&'a str>,
    /// Queue Size.
    pub queue_size: Option<u16>,
    /// Message Sequence Number.
    pub sequence: Option<u16>,
    /// Queued User ID.
    pub queued_user_id: Option<&'a str>,
    /// Source.
    pub source: Option<Source>,
    /// Track Info, undecoded.
    pub track_info: Option<&'a [u8]>,
    /// Message Type: the [`Kind::subtype`] that a Floor Ack answers.
    pub acked_subtype: Option<u8>,
    /// Floor Indicator.
    pub indicator: Option<Indicator>,
    /// The SSRC field.
    pub ssrc: Option<u32>,
    /// List of Granted Users.
    pub granted_users: Option<UserList<'a>>,
    /// List of SSRCs.
    pub granted_ssrcs: Option<SsrcList<'a>>,
}

impl Message<'_> {
    /// A message without fields.
    pub fn new(kind: Kind, sender_ssrc: u32) -> Self {
        Self {
            kind,
            ack_required: false,
            sender_ssrc,
            priority: None,
            duration_secs: None,
            reject_cause: None,
            reject_phrase: None,
            queue_info: None,
            granted_party: None,
            may_request: None,
            user_id: None,
            queue_size: None,
            sequence: None,
            queued_user_id: None,
            source: None,
            track_info: None,
            acked_subtype: None,
            indicator: None,
            ssrc: None,
            granted_users: None,
            granted_ssrcs: None,
        }
    }
}
