//! Numbers modulo q, which multiply points.

use crypto_bigint::modular::ConstMontyForm;
use crypto_bigint::{CtLt, U1024, const_monty_params};

use super::parameters;

const_monty_params!(Modulus, U1024, parameters::Q);

pub type Fq = ConstMontyForm<Modulus, { U1024::LIMBS }>;

pub const ORDER: U1024 = U1024::from_be_hex(parameters::Q);

/// Refuses a number that is not below q.
pub fn from_bytes(bytes: &[u8; U1024::BYTES]) -> Option<Fq> {
    let number = U1024::from_be_slice(bytes);
    number.ct_lt(&ORDER).to_bool().then(|| Fq::new(&number))
}
