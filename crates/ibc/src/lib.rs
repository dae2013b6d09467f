//! The identity-based cryptography under MIKEY-SAKKE: [`sakke`] carries a key to an identity
//! and [`eccsi`] signs as one.
//!
//! A user's public key is its name. A key management server (KMS) holds a master secret, and
//! issues each user the private keys that belong to that name.
//!
//! No branch or memory address depends on a secret, as long as this crate and its big-number
//! dependencies are built without overflow checks and debug assertions. The exceptions are verdicts
//! that the caller learns anyway, such as whether a key is valid, and `tests/constant_time.rs`
//! checks that there is no other. Keys and the tables made from them are wiped on drop. Randomness
//! is an argument.
//!
//! The only `unsafe` code is in `sakke/fp/wide.rs`, which multiplies with AVX2 where the
//! processor has it.

pub mod eccsi;
pub mod sakke;

#[cfg(test)]
mod testing;

use sha2::{Digest, Sha256};

/// Why a key, signature or encapsulation was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("it has {found} bytes, not {expected}")]
    Length { expected: usize, found: usize },
    #[error("it is not an uncompressed point on the curve")]
    NotOnCurve,
    #[error("it is not in the curve's prime-order subgroup")]
    NotInSubgroup,
    #[error("it is zero, or not less than the group's order")]
    OutOfRange,
    #[error("it was not issued for this identity by this KMS")]
    WrongKey,
    #[error("the KMS's master secret admits no key for this identity")]
    UnusableIdentity,
    #[error("the signature does not verify")]
    BadSignature,
    #[error("the re-encryption check fails")]
    BadEncapsulation,
}

/// The first octet of an uncompressed point.
const UNCOMPRESSED: u8 = 4;

/// Makes public a verdict that was computed from a secret. This is the only branch on a secret that
/// the check under valgrind allows, and the result is a constant, which valgrind no longer tracks.
#[inline(never)]
fn reveal(verdict: impl Into<bool>) -> bool {
    if verdict.into() {
        std::hint::black_box(true)
    } else {
        false
    }
}

fn sha256(parts: &[&[u8]]) -> [u8; 32] {
    let mut hash = Sha256::new();
    parts.iter().for_each(|part| hash.update(part));
    hash.finalize().into()
}

fn exactly<const N: usize>(bytes: &[u8]) -> Result<&[u8; N], Error> {
    bytes.try_into().map_err(|_| Error::Length {
        expected: N,
        found: bytes.len(),
    })
}
