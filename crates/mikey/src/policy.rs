//! Security policy payloads (RFC 3830 §6.10, RFC 4771 §4, RFC 7714 §14.3).

use crate::wire::bytes::{Reader, put_counted, uint};
use crate::{BuildError, ParseError};

const SRTP: u8 = 0;

const ENCRYPTION: u8 = 0;
const KEY_LENGTH: u8 = 1;
const AUTHENTICATION: u8 = 2;
const SALT_LENGTH: u8 = 4;
const PRF: u8 = 5;
const DERIVATION_RATE: u8 = 6;
const SRTP_ENCRYPTED: u8 = 7;
const ROC_RATE: u8 = 13;
const SRTP_AUTHENTICATION: u8 = 14;
const SRTP_TAG_LENGTH: u8 = 18;
const SRTCP_TAG_LENGTH: u8 = 19;
const AEAD_TAG_LENGTH: u8 = 20;

const AES_GCM: u8 = 6;
const NO_AUTHENTICATION: u8 = 0;
const RCC_M3: u8 = 4;

/// The parameters that decide whether a policy is MCPTT's, each with the values that are.
const SUPPORTED: [(u8, &str, &[u8]); 9] = [
    (ENCRYPTION, "encryption algorithm", &[AES_GCM]),
    (KEY_LENGTH, "session key length", &[16]),
    (
        AUTHENTICATION,
        "authentication algorithm",
        &[NO_AUTHENTICATION, RCC_M3],
    ),
    (SALT_LENGTH, "session salt length", &[12]),
    (PRF, "SRTP PRF", &[0]),
    (DERIVATION_RATE, "key derivation rate", &[0]),
    (SRTP_ENCRYPTED, "SRTP encryption switch", &[1]),
    (
        SRTP_AUTHENTICATION,
        "SRTP authentication algorithm",
        &[NO_AUTHENTICATION, RCC_M3],
    ),
    (AEAD_TAG_LENGTH, "AEAD tag length", &[16]),
];

/// One SP payload, as it was sent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SecurityPolicy {
    /// What crypto sessions call it.
    pub number: u8,
    /// 0 is SRTP.
    pub protocol: u8,
    /// Type and value.
    pub parameters: Vec<(u8, Vec<u8>)>,
}

/// A policy asks for something other than AEAD_AES_128_GCM, with or without RCCm3.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the security policy's {field} is {value}, which is not supported")]
pub struct UnsupportedPolicy {
    pub field: &'static str,
    pub value: u64,
}

impl SecurityPolicy {
    /// The default profile of private calls (TS 33.179 table E.3-1), as policy 0.
    pub fn private_call() -> Self {
        Self::gcm_with(&[])
    }

    /// The default profile of group calls (TS 33.179 table E.2-1), as policy 0.
    pub fn group_call() -> Self {
        Self::gcm_with(&[
            (AUTHENTICATION, RCC_M3),
            (ROC_RATE, 1),
            (SRTP_TAG_LENGTH, 4),
            (SRTCP_TAG_LENGTH, 0),
        ])
    }

    /// Names the first parameter that rules out MCPTT's suite. An absent one rules out nothing.
    pub fn check(&self) -> Result<(), UnsupportedPolicy> {
        if self.protocol != SRTP {
            return Err(UnsupportedPolicy {
                field: "protocol",
                value: self.protocol.into(),
            });
        }
        for (kind, field, allowed) in SUPPORTED {
            let refused = |value: &u64| !allowed.iter().any(|&a| u64::from(a) == *value);
            if let Some(value) = self.values(kind).find(refused) {
                return Err(UnsupportedPolicy { field, value });
            }
        }
        Ok(())
    }

    /// RCCm3's rate R, if the policy asks for that mode.
    pub fn roc_rate(&self) -> Option<u64> {
        let mut algorithms = self
            .values(SRTP_AUTHENTICATION)
            .chain(self.values(AUTHENTICATION));
        (algorithms.next()? == u64::from(RCC_M3)).then(|| self.values(ROC_RATE).next().unwrap_or(1))
    }

    fn values(&self, kind: u8) -> impl Iterator<Item = u64> {
        let matching = self.parameters.iter().filter(move |(k, _)| *k == kind);
        matching.map(|(_, value)| uint(value))
    }

    fn gcm_with(more: &[(u8, u8)]) -> Self {
        let gcm = [
            (ENCRYPTION, AES_GCM),
            (KEY_LENGTH, 16),
            (SALT_LENGTH, 12),
            (PRF, 0),
            (DERIVATION_RATE, 0),
            (AEAD_TAG_LENGTH, 16),
        ];
        let mut parameters: Vec<_> = gcm.iter().chain(more).map(|&(k, v)| (k, vec![v])).collect();
        parameters.sort();
        Self {
            number: 0,
            protocol: SRTP,
            parameters,
        }
    }

    pub(crate) fn read(reader: &mut Reader) -> Result<Self, ParseError> {
        let (number, protocol) = (reader.u8()?, reader.u8()?);
        let mut list = Reader::new(reader.counted(2)?, reader.part);
        let mut parameters = Vec::new();
        while let Ok(kind) = list.u8() {
            let value = list
                .counted(1)
                .map_err(|_| ParseError::Malformed(list.part))?;
            parameters.push((kind, value.into()));
        }
        Ok(Self {
            number,
            protocol,
            parameters,
        })
    }

    pub(crate) fn write(&self, out: &mut Vec<u8>) -> Result<(), BuildError> {
        let mut list = Vec::new();
        for (kind, value) in &self.parameters {
            list.push(*kind);
            put_counted(&mut list, 1, value, "policy parameter")?;
        }
        out.extend([self.number, self.protocol]);
        put_counted(out, 2, &list, "security policy")
    }
}
