//! Numbers modulo p and q, and the group PF_p in which pairings lie (RFC 6508 §2.1).

use crypto_bigint::modular::{ConstMontyForm, ConstMontyParams};
use crypto_bigint::{CtLt, U1024, const_monty_params};
use zeroize::Zeroizing;

use super::parameters;
use super::table::Group;

/// The length of a number on the wire.
pub const LEN: usize = 128;

const_monty_params!(P, U1024, parameters::P);
const_monty_params!(Q, U1024, parameters::Q);

type Residue<M> = ConstMontyForm<M, { U1024::LIMBS }>;
/// A coordinate.
pub type Fp = Residue<P>;
/// A multiplier of points.
pub type Fq = Residue<Q>;

pub const ORDER: U1024 = U1024::from_be_hex(parameters::Q);

pub const fn constant(hex: &str) -> Fp {
    Fp::new(&U1024::from_be_hex(hex))
}

/// Reads [`LEN`] bytes, refusing a number that is not below the modulus.
pub fn from_bytes<M: ConstMontyParams<{ U1024::LIMBS }>>(bytes: &[u8]) -> Option<Residue<M>> {
    let number = U1024::from_be_slice(bytes);
    let reduced = number.ct_lt(M::PARAMS.modulus().as_ref());
    reduced.to_bool().then(|| Residue::new(&number))
}

pub fn to_bytes(number: &Fp) -> [u8; LEN] {
    let mut bytes = [0; LEN];
    bytes.copy_from_slice(number.retrieve().to_be_bytes().as_slice());
    bytes
}

pub fn triple(number: &Fp) -> Fp {
    number.double() + number
}

/// Every inverse for the price of one and three multiplications each; `None` if any number is zero.
pub fn invert_all(numbers: impl Iterator<Item = Fp> + Clone) -> Option<Zeroizing<Vec<Fp>>> {
    let numbers = collect_secret(numbers);
    let mut inverses = Zeroizing::new(vec![Fp::ZERO; numbers.len()]);
    let mut product = Fp::ONE;
    for (slot, number) in inverses.iter_mut().zip(numbers.iter()) {
        *slot = product;
        product *= number;
    }
    let mut inverse = product.invert().into_option()?;
    for (slot, number) in inverses.iter_mut().zip(numbers.iter()).rev() {
        *slot *= inverse;
        inverse *= number;
    }
    Some(inverses)
}

/// Sizes the vector first, since growing it would leave unwiped copies behind.
fn collect_secret(numbers: impl Iterator<Item = Fp> + Clone) -> Zeroizing<Vec<Fp>> {
    let mut all = Zeroizing::new(Vec::with_capacity(numbers.clone().count()));
    all.extend(numbers);
    all
}

/// `re + i·im` in F_p², up to a factor in F_p.
#[derive(Clone, Copy)]
pub struct Pfp {
    pub re: Fp,
    pub im: Fp,
}

impl Pfp {
    pub fn square(&self) -> Self {
        Self {
            re: (self.re + self.im) * (self.re - self.im),
            im: (self.re * self.im).double(),
        }
    }

    /// Multiplies by `re + i`.
    pub fn mul_monic(&self, re: &Fp) -> Self {
        Self {
            re: self.re * re - self.im,
            im: self.im * re + self.re,
        }
    }

    /// The one number that stands for this element, `im / re`.
    pub fn representative(&self) -> Option<Fp> {
        Some(self.im * self.re.invert().into_option()?)
    }
}

/// A table entry `[t]` is `1 + i·t`, whose inverse is `1 - i·t`.
impl Group<1> for Pfp {
    const IDENTITY: Self = Self {
        re: Fp::ONE,
        im: Fp::ZERO,
    };

    fn double(&self) -> Self {
        self.square()
    }

    fn add(&self, other: &Self) -> Self {
        Self {
            re: self.re * other.re - self.im * other.im,
            im: self.re * other.im + self.im * other.re,
        }
    }

    fn add_entry(&self, [t]: &[Fp; 1]) -> Self {
        Self {
            re: self.re - self.im * t,
            im: self.im + self.re * t,
        }
    }

    fn fraction(&self) -> ([Fp; 1], Fp) {
        ([self.im], self.re)
    }

    fn select(&self, other: &Self, choice: crypto_bigint::Choice) -> Self {
        Self {
            re: self.re.select(&other.re, choice),
            im: self.im.select(&other.im, choice),
        }
    }
}
