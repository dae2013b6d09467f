//! The requests of TS 33.179 D.2 and the checks on their answers. No I/O and no clock.

use jiff::{SignedDuration, Timestamp};
use mcx_documents::kms::{Message, Response, Secret, TransportKey, Verified};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use zeroize::Zeroizing;

use crate::error::quoted;
use crate::secret::unusable;
use crate::{Error, ErrorKind, KmsSettings, SecretText};

pub(super) const TREE: &str = "/keymanagement/identity/v1";
/// How far the time in a signed answer may be from ours.
const MAX_SKEW: SignedDuration = SignedDuration::from_secs(300);
/// The most transport keys that are kept, so that a KMS cannot fill the store with new ones.
const MAX_TRANSPORT_KEYS: usize = 4;
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

/// A request to the KMS.
#[derive(Clone, Copy)]
pub(super) enum Query<'a> {
    Init,
    /// The key set of one identity at one time.
    Keys(&'a str, i64),
    /// Whatever key sets the KMS has for the bearer of the token.
    AllKeys,
    /// The external certificates, unless this version is still the latest.
    Cache(Option<u64>),
}

impl Query<'_> {
    pub fn name(self) -> &'static str {
        match self {
            Self::Init => "init",
            Self::Keys(..) | Self::AllKeys => "keyprov",
            Self::Cache(_) => "certcache",
        }
    }

    /// The part of the request's path that follows [`TREE`].
    pub fn path(self) -> String {
        let name = self.name();
        match self {
            Self::Keys(uri, time) => {
                let time = mcx_mikey::Timestamp::from_unix(time.unsigned_abs()).ntp();
                format!("/{name}/{}/{time:016X}", utf8_percent_encode(uri, RESERVED))
            }
            Self::Cache(Some(number)) => format!("/{name}/{number}"),
            _ => format!("/{name}"),
        }
    }

    pub fn check_kind(self, message: &Message) -> Result<(), Error> {
        match (self, message) {
            (_, Message::Error { .. })
            | (Self::Init, Message::Init(_))
            | (Self::Keys(..) | Self::AllKeys, Message::KeyProv(_) | Message::Empty)
            | (Self::Cache(_), Message::CertCache { .. } | Message::Empty) => Ok(()),
            _ => Err(ErrorKind::Invalid.because("the answer holds another kind of message")),
        }
    }

    /// Refuses a signed answer that was not made for this query of `client`'s, just now.
    pub fn check_header(
        self,
        response: &Response,
        client: &str,
        now: Timestamp,
        not_before: Option<Timestamp>,
    ) -> Result<(), Error> {
        let replay = |fault: String| Err(ErrorKind::Replay.because(format!("the answer {fault}")));
        let user = response.user_uri.as_deref().unwrap_or_default();
        if user != client && !matches!(self, Self::Keys(uri, _) if uri == user) {
            return replay(format!("is for the user {}", quoted(user)));
        }
        // A proxy may change the scheme, the host and the escapes, but not the resource.
        let url = response.request_url.as_deref().unwrap_or_default();
        let plain = |text: &str| percent_decode_str(text).collect::<Vec<u8>>();
        if !plain(url).ends_with(&plain(&format!("{TREE}{}", self.path()))) {
            return replay(format!("is to a request for {}", quoted(url)));
        }
        match response.time {
            None => replay("has no time".into()),
            Some(time) if time.duration_since(now).abs() > MAX_SKEW => {
                replay(format!("is dated {time}, over {MAX_SKEW:#} from our clock"))
            }
            Some(time) if Some(time) < not_before => {
                replay(format!("is dated {time}, before a revocation"))
            }
            Some(_) => Ok(()),
        }
    }
}

/// The transport keys that the KMS may be using, newest first. Empty without the security
/// extension.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Transport {
    pub keys: Vec<TransportKey>,
    /// Identifies the configured key from which these descend.
    pub origin: String,
}

impl Transport {
    pub fn configured(settings: &KmsSettings) -> Result<Self, Error> {
        let (Some(path), Some(name)) = (&settings.transport_key_file, &settings.transport_key_id)
        else {
            return Ok(Self::default());
        };
        let key = transport_key(name, &SecretText::read(path)?, settings)
            .ok_or_else(|| unusable(path, "must hold 64 hex digits"))?;
        let origin = format!("{name} {}", key_in_hex(&key).fingerprint());
        Ok(Self {
            keys: vec![key],
            origin,
        })
    }

    /// The keys to keep after `answer`: its new ones are added, and those older than the one that
    /// signed it are dropped.
    pub fn after(&self, answer: &Verified) -> Self {
        let mut keys = self.keys.clone();
        if let Some(signer) = keys.iter().rposition(|key| key.name == answer.signed_with) {
            keys.truncate(signer + 1);
        }
        for key in &answer.new_transport_keys {
            if !keys.contains(key) {
                keys.insert(0, key.clone());
            }
            if keys.len() > MAX_TRANSPORT_KEYS {
                keys.remove(MAX_TRANSPORT_KEYS - 1);
            }
        }
        let origin = self.origin.clone();
        Self { keys, origin }
    }
}

pub(super) fn transport_key(
    name: &str,
    digits: &SecretText,
    settings: &KmsSettings,
) -> Option<TransportKey> {
    let mut key = Zeroizing::new([0; 32]);
    mcx_keys::hex_text::decode_to_slice(digits.expose(), &mut *key).ok()?;
    Some(TransportKey {
        name: name.into(),
        key: Secret::new(&key),
        derive: settings.derive_from_transport_key,
    })
}

pub(super) fn key_in_hex(key: &TransportKey) -> SecretText {
    hex::encode(key.key.expose()).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_path_is_that_of_example_4_in_annex_d() {
        let time: Timestamp = "2014-02-23T08:39:14Z".parse().unwrap();
        let path = Query::Keys("sip:user@example.org", time.as_second()).path();
        assert_eq!(path, "/keyprov/sip%3Auser%40example.org/D6B4323200000000");
    }
}
