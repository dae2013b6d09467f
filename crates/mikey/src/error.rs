//! Why a key set, a received message or a message to be sent was refused.
//!
//! Names that came from a peer are printed quoted and escaped.

use mcx_keys::KeyId;

use crate::identity::MAX_URI_LEN;
use crate::{ErrorNumber, MAX_MESSAGE_LEN};

/// A fault in a KMS certificate or key set.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum KeyError {
    #[error("the {0} URI must be 1 to {MAX_URI_LEN} bytes without control characters")]
    Uri(&'static str),
    #[error("the key period must be at least one second")]
    ZeroPeriod,
    #[error("invalid {field}: {cause}")]
    Invalid {
        field: &'static str,
        cause: mcx_ibc::Error,
    },
}

impl KeyError {
    pub(crate) fn of(field: &'static str) -> impl Fn(mcx_ibc::Error) -> Self {
        move |cause| Self::Invalid { field, cause }
    }
}

/// A message that is not well formed, or uses something that MCPTT does not.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ParseError {
    #[error("the message is longer than {MAX_MESSAGE_LEN} bytes")]
    TooLong,
    #[error("the message ends inside its {0}")]
    Truncated(&'static str),
    #[error("{0} bytes follow the last payload")]
    TrailingBytes(usize),
    #[error("the message has no {0}")]
    Missing(&'static str),
    #[error("the message has more than one {0}")]
    Repeated(&'static str),
    #[error("the message's {0} is malformed")]
    Malformed(&'static str),
    #[error("the message has data type {found}, not {expected}")]
    DataType { expected: u8, found: u8 },
    #[error("PRF {0} is not supported")]
    Prf(u8),
    #[error("timestamp type {0} is not supported")]
    TimestampType(u8),
    #[error("{field} {value} is not supported")]
    Unsupported { field: &'static str, value: u8 },
}

/// Why [`Keyring::open`](crate::Keyring::open) refused a message.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum OpenError {
    #[error(transparent)]
    Parse(#[from] ParseError),
    #[error("the purpose tag of CSB ID {0} names no key type")]
    UnknownKeyType(KeyId),
    /// `responder` is a URI, or a UID in hex.
    #[error("the message is addressed to {responder:?}, for whom there is no key set")]
    NoKeySet { responder: String },
    #[error(
        "there is no certificate for the initiator's KMS {kms:?}, \
         and the signature verifies under no other"
    )]
    UnknownKms { kms: String },
    #[error("the signature does not verify")]
    BadSignature,
    #[error("the SAKKE payload does not open: {0}")]
    Sakke(mcx_ibc::Error),
    #[error("the key parameters are unreadable: {0}")]
    KeyParameters(&'static str),
    #[error("the GMK-ID cannot be worked out without the hidden responder's URI")]
    HiddenResponder,
}

impl OpenError {
    /// What to tell the sender in an [`ErrorMessage`](crate::ErrorMessage).
    pub fn error_number(&self) -> ErrorNumber {
        match self {
            Self::Parse(ParseError::DataType { .. }) => ErrorNumber::INVALID_DATA_TYPE,
            Self::Parse(ParseError::Prf(_)) => ErrorNumber::INVALID_PRF,
            Self::Parse(ParseError::TimestampType(_)) => ErrorNumber::INVALID_TIMESTAMP,
            Self::Parse(_) | Self::UnknownKeyType(_) => ErrorNumber::UNSPECIFIED,
            Self::NoKeySet { .. } | Self::HiddenResponder => ErrorNumber::INVALID_ID,
            Self::UnknownKms { .. } => ErrorNumber::INVALID_CERTIFICATE,
            Self::BadSignature | Self::Sakke(_) | Self::KeyParameters(_) => {
                ErrorNumber::AUTHENTICATION_FAILURE
            }
        }
    }
}

/// Why a message could not be written.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BuildError {
    #[error("the purpose tag of key id {0} names no key type")]
    UnknownKeyType(KeyId),
    #[error("the {0} is too large for MIKEY")]
    TooLarge(&'static str),
    #[error("only a GMK, MKFC or MuSiK has groups")]
    GroupsNotAllowed,
    #[error("a group ID must be 1 to {MAX_URI_LEN} bytes without control characters")]
    GroupUri,
    #[error("the key cannot be encapsulated: {0}")]
    Sakke(mcx_ibc::Error),
}
