//! What is kept of a leg's offers and answers.

use std::fmt;
use std::sync::Arc;

use mcx_sdp::{Audio, Format};
use mcx_srtp::Ssrc;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use utoipa::ToSchema;

use super::{LegOptions, LegRecord, MediaLines};

const MAX_CODEC_LEN: usize = 1024;

/// The state of a leg's SDP negotiation.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Session {
    pub codec: Codec,
    /// Of our latest description.
    pub version: u64,
    pub ours: Fingerprint,
    /// Of the member's latest description.
    pub theirs: Fingerprint,
    /// Whether the media lines are those of an offer of ours: audio, then perhaps the floor.
    pub usual_lines: bool,
    /// These three are what the server allowed, of which the member may have taken less.
    pub priority: Option<u8>,
    pub queueing: bool,
    pub receive_only: bool,
    /// The caller's message for the other party of a private call.
    pub mikey: Option<Vec<u8>>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub agreed: Agreed,
}

/// What only SDP can say about a leg. It holds until the next offer or answer, also if the server
/// puts the leg in between.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Agreed {
    /// Telephone events (RFC 4733).
    #[serde(skip_serializing_if = "is_default")]
    pub events: Option<Codec>,
    /// Whether the relay renumbers `events`. Otherwise it passes them on like speech.
    #[serde(skip_serializing_if = "is_default")]
    pub converts_events: bool,
    /// The id of the header extension with the member's audio level (RFC 6464).
    #[serde(skip_serializing_if = "is_default")]
    pub audio_level: Option<u8>,
    #[serde(skip_serializing_if = "is_default")]
    pub flow: Flow,
    /// Missing in a session of release 0.1.0.
    #[serde(skip_serializing_if = "is_default")]
    pub transport: Option<Transport>,
    /// The values of our `m=` lines, unless they are the usual ones or too long to keep.
    #[serde(skip_serializing_if = "is_default")]
    pub media: Vec<String>,
    /// The member's `mc_floor_ssrc`, which goes in the header of floor messages to it.
    #[serde(skip_serializing_if = "is_default")]
    pub floor_ssrc_to_member: Option<Ssrc>,
    /// Our `mc_floor_ssrc`.
    #[serde(skip_serializing_if = "is_default")]
    pub floor_ssrc_from_member: Option<Ssrc>,
    /// Our `mc_ssrc`.
    #[serde(skip_serializing_if = "is_default")]
    pub audio_ssrc: Option<Ssrc>,
    /// Of a pre-established session, whose Connect messages name them.
    #[serde(skip_serializing_if = "is_default")]
    pub lines: Option<MediaLines>,
}

pub(super) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// Whether a member takes speech, and why not.
///
/// SDP says `sendonly` both for a source, such as a radio receiver, and for a phone that holds the
/// call and plays music (RFC 3264 §8.4). A source is a member who says so from the start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Flow {
    #[default]
    Listening,
    /// It neither hears nor is heard.
    Held,
    /// It is heard, and hears nothing.
    Source,
    /// A source that has stopped for now.
    HeldSource,
}

impl Flow {
    /// What a member's description means. `before` is `None` if this is its first.
    pub fn after(before: Option<Self>, audio: &Audio) -> Self {
        let only_sends = audio.direction.sends && !audio.rtp.ip().is_unspecified();
        match before {
            _ if audio.direction.receives => Self::Listening,
            None | Some(Self::Source | Self::HeldSource) if only_sends => Self::Source,
            Some(Self::Source | Self::HeldSource) => Self::HeldSource,
            None | Some(Self::Listening | Self::Held) => Self::Held,
        }
    }

    pub fn is_held(self) -> bool {
        matches!(self, Self::Held | Self::HeldSource)
    }
}

/// The form of the session's media lines, which our next offer has to keep (RFC 3264 §8).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Transport {
    /// The profile is `RTP/SAVP` or `RTP/SAVPF`.
    pub is_secure: bool,
    /// The profile is `RTP/AVPF` or `RTP/SAVPF`.
    pub feedback: bool,
    pub has_floor_line: bool,
}

impl LegRecord {
    /// Rights that the server puts are those that the member's next offer is held to.
    pub fn session_after(&self, options: &LegOptions) -> Option<Arc<Session>> {
        let mut session = self.session.clone()?;
        if *options != self.options {
            let allowed = Arc::make_mut(&mut session);
            allowed.priority = options.priority;
            allowed.queueing = options.queueing;
            allowed.receive_only = options.receive_only;
        }
        Some(session)
    }
}

/// Tells whether a description has changed, without keeping it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fingerprint(pub u64);

impl Fingerprint {
    /// Of a description that is no longer known, and so differs from any other.
    pub const UNKNOWN: Self = Self(0);

    pub fn of(text: &str) -> Self {
        let digest = Sha256::digest(text);
        let first = digest.first_chunk().expect("a digest has 32 bytes");
        Self(u64::from_be_bytes(*first))
    }
}

/// The value of `a=rtpmap`, and then that of any `a=fmtp` without its payload type.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "String", into = "String")]
#[schema(value_type = String, examples("96 AMR-WB/16000 octet-align=1"))]
pub struct Codec(pub Format);

impl Codec {
    /// Whether packets of one can be passed on, unchanged, as the other.
    pub fn matches(&self, other: &Format) -> bool {
        self.0.is_compatible(other) && self.0.payload_type == other.payload_type
    }

    fn read(text: &str) -> Option<Format> {
        let mut words = text.splitn(3, ' ');
        let payload_type = words.next()?.parse().ok().filter(|number| *number < 128)?;
        let mut map = words.next()?.splitn(3, '/');
        Some(Format {
            payload_type,
            encoding: map.next().filter(|name| !name.is_empty())?.into(),
            clock_rate: map.next()?.parse().ok()?,
            channels: map.next().unwrap_or("1").parse().ok()?,
            parameters: words.next().map(String::from),
        })
    }

    /// Whether it can be stored, which an overlong one or a name with a space cannot.
    pub fn reads_back(&self) -> bool {
        Self::try_from(self.to_string()).is_ok_and(|read| read == *self)
    }
}

impl TryFrom<String> for Codec {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let printable = text.bytes().all(|byte| matches!(byte, b' '..=b'~' | b'\t'));
        let format = if printable && text.len() <= MAX_CODEC_LEN {
            Self::read(&text)
        } else {
            None
        };
        format
            .map(Self)
            .ok_or("a codec is written as 96 AMR-WB/16000, and then any parameters")
    }
}

impl From<Codec> for String {
    fn from(codec: Codec) -> Self {
        codec.to_string()
    }
}

impl fmt::Display for Codec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.0.payload_type, self.0)?;
        (self.0.parameters.iter()).try_for_each(|parameters| write!(f, " {parameters}"))
    }
}
