//! The message that tells an initiator why it was refused (RFC 3830 §5.1.2).

use std::fmt;

use mcx_keys::KeyId;

use crate::wire::numbers::{PRF_HMAC_SHA_256, data_type};
use crate::wire::{Message, Payload};
use crate::{BuildError, ParseError, SecurityPolicy, SessionMap, Timestamp};

/// The number in an error payload (RFC 3830 §6.12).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ErrorNumber(pub u8);

impl ErrorNumber {
    pub const AUTHENTICATION_FAILURE: Self = Self(0);
    pub const INVALID_TIMESTAMP: Self = Self(1);
    pub const INVALID_PRF: Self = Self(2);
    pub const INVALID_ID: Self = Self(7);
    pub const INVALID_CERTIFICATE: Self = Self(8);
    pub const INVALID_POLICY_PARAMETER: Self = Self(10);
    pub const INVALID_DATA_TYPE: Self = Self(11);
    pub const UNSPECIFIED: Self = Self(12);
}

impl fmt::Display for ErrorNumber {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const MEANINGS: [&str; 14] = [
            "authentication failure",
            "invalid timestamp",
            "PRF not supported",
            "MAC algorithm not supported",
            "encryption algorithm not supported",
            "hash function not supported",
            "Diffie-Hellman group not supported",
            "identity not supported",
            "certificate not supported",
            "security policy type not supported",
            "security policy parameters not supported",
            "data type not supported",
            "unspecified error",
            "message type not supported",
        ];
        match MEANINGS.get(usize::from(self.0)) {
            Some(meaning) => f.write_str(meaning),
            None => write!(f, "error {}", self.0),
        }
    }
}

/// A MIKEY error message. It is written unsigned, and a signature on one is not checked:
/// take it as a hint only.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ErrorMessage {
    /// That of the refused message.
    pub csb_id: KeyId,
    pub timestamp: Timestamp,
    pub errors: Vec<ErrorNumber>,
    /// What the responder would have accepted.
    pub policies: Vec<SecurityPolicy>,
}

impl ErrorMessage {
    /// The answer to `refused`, however malformed that is. It repeats that message's timestamp
    /// (RFC 3830 §5.2), or has `now` if there is none to be read.
    pub fn answering(refused: &[u8], error: ErrorNumber, now: Timestamp) -> Self {
        let csb_id = refused.get(4..).and_then(<[u8]>::first_chunk);
        let message = Message::parse(refused, data_type::SAKKE).ok();
        Self {
            csb_id: KeyId::from_bytes(csb_id.copied().unwrap_or_default()),
            timestamp: message.as_ref().and_then(timestamp_of).unwrap_or(now),
            errors: vec![error],
            policies: Vec::new(),
        }
    }

    pub fn parse(bytes: &[u8]) -> Result<Self, ParseError> {
        let message = Message::parse(bytes, data_type::ERROR)?;
        let mut parsed = Self {
            csb_id: message.csb_id,
            timestamp: timestamp_of(&message).ok_or(ParseError::Missing("timestamp payload"))?,
            errors: Vec::new(),
            policies: Vec::new(),
        };
        for payload in message.payloads {
            match payload {
                Payload::Error(number) => parsed.errors.push(ErrorNumber(number)),
                Payload::Policy(policy) => parsed.policies.push(policy),
                _ => {}
            }
        }
        Ok(parsed)
    }

    pub fn to_bytes(&self) -> Result<Vec<u8>, BuildError> {
        let mut payloads = vec![Payload::Timestamp(self.timestamp)];
        payloads.extend(self.errors.iter().map(|error| Payload::Error(error.0)));
        payloads.extend(self.policies.iter().cloned().map(Payload::Policy));
        let message = Message {
            data_type: data_type::ERROR,
            wants_verification: false,
            prf: PRF_HMAC_SHA_256,
            csb_id: self.csb_id,
            sessions: SessionMap::Empty,
            payloads,
        };
        message.write()
    }
}

fn timestamp_of(message: &Message) -> Option<Timestamp> {
    message.payloads.iter().find_map(|payload| match payload {
        Payload::Timestamp(time) => Some(*time),
        _ => None,
    })
}
