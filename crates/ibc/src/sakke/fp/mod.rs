//! Arithmetic modulo p, on which nearly all of SAKKE's time is spent.
//!
//! Inversion, comparison and encoding are left to `crypto-bigint`, which also checks the rest in
//! the tests. That is done by `wide` where the processor allows, and otherwise by `portable`.
//! Both reduce a sum of products only once. No branch or index depends on a value.

#[cfg(all(feature = "constant-time-check", target_arch = "x86_64"))]
pub mod check;
mod portable;
#[cfg(target_arch = "x86_64")]
mod wide;

use std::hint::black_box;
use std::ops::{Add, Mul, Neg, Sub};

use crypto_bigint::modular::ConstMontyForm;
use crypto_bigint::{Choice, CtEq, CtLt, U1024, const_monty_params};
use zeroize::{DefaultIsZeroes, Zeroizing};

use super::parameters;
use crate::reveal;

/// The length of a number on the wire.
pub const LEN: usize = 128;

const BITS: usize = 28;
const MASK: u32 = (1 << BITS) - 1;
const LIMBS: usize = 37;
const TOP: usize = LIMBS - 1;
/// The limbs, and zeros that fill the last vector of eight.
const SLOTS: usize = 40;

const_monty_params!(Modulus, U1024, parameters::P);
type Residue = ConstMontyForm<Modulus, { U1024::LIMBS }>;
/// The least significant limb comes first.
type Limbs = [u32; SLOTS];

const PRIME: U1024 = U1024::from_be_hex(parameters::P);
const P: Limbs = split(&PRIME);
/// -1 / p modulo 2^56, by Newton's iteration.
const NEGATIVE_INVERSE: u64 = {
    let lowest = P[0] as u64 | (P[1] as u64) << BITS;
    let mut inverse = 1_u64;
    let mut correct_bits = 1;
    while correct_bits < 2 * BITS {
        inverse = inverse.wrapping_mul(2_u64.wrapping_sub(lowest.wrapping_mul(inverse)));
        correct_bits *= 2;
    }
    inverse.wrapping_neg()
};
/// -p, with only its top limb negative.
const MINUS_P: Limbs = {
    let mut limbs = split(&PRIME.wrapping_neg());
    limbs[TOP] = (P[TOP] + 1).wrapping_neg();
    limbs
};
/// 2 p, with each limb so large that a number's limb can be taken from it.
const TWICE_P: Limbs = {
    let mut limbs = P;
    let mut i = 0;
    while i < LIMBS {
        let borrowed = if i < TOP { 2 << BITS } else { 0 };
        let lent = if i > 0 { 2 } else { 0 };
        limbs[i] = 2 * P[i] + borrowed - lent;
        i += 1;
    }
    limbs
};

/// Calls an operation of `wide` if the processor allows, and otherwise that of `portable`.
macro_rules! chosen {
    ($operation:ident($($argument:expr),*)) => {
        cfg_select! {
            target_arch = "x86_64" => {
                match wide::Wide::detect() {
                    Some(wide) => wide.$operation($($argument),*),
                    None => portable::$operation($($argument),*),
                }
            }
            _ => { portable::$operation($($argument),*) }
        }
    };
}

/// A number x modulo p, held in Montgomery form as x·2^1064 modulo p.
///
/// Its limbs count 28 bits each. Carries move only to the next limb, so that all can move at once.
/// A limb is therefore at most 2^28 + 2^8, and the whole is below 1.001 p.
///
/// The operators copy their operands, so the inner loops use [`Fp::plus`] and its like.
#[derive(Clone, Copy)]
#[repr(align(32))]
pub struct Fp(Limbs);

impl Default for Fp {
    fn default() -> Self {
        Self::ZERO
    }
}

impl DefaultIsZeroes for Fp {}

impl Fp {
    pub const ZERO: Self = Self([0; SLOTS]);
    pub const ONE: Self = Self::from_residue(&Residue::ONE);

    pub const fn from_hex(hex: &str) -> Self {
        Self::from_residue(&Residue::new(&U1024::from_be_hex(hex)))
    }

    /// Reads [`LEN`] bytes, refusing a number that is not below p.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let number = U1024::from_be_slice(bytes);
        let reduced = reveal(number.ct_lt(&PRIME));
        reduced.then(|| Self::from_residue(&Residue::new(&number)))
    }

    pub fn to_bytes(self) -> [u8; LEN] {
        let mut bytes = [0; LEN];
        bytes.copy_from_slice(self.to_residue().retrieve().to_be_bytes().as_slice());
        bytes
    }

    /// Reveals whether the number is zero, which has no inverse.
    pub fn invert(&self) -> Option<Self> {
        let inverse = self.to_residue().invert();
        reveal(inverse.is_some()).then(|| Self::from_residue(inverse.as_inner_unchecked()))
    }

    /// The same for a number that is public, in less time.
    pub fn invert_public(&self) -> Option<Self> {
        let inverse = self.to_residue().invert_vartime().into_option()?;
        Some(Self::from_residue(&inverse))
    }

    /// Compares in constant time.
    pub fn is(&self, other: &Self) -> Choice {
        (*self - *other).to_residue().ct_eq(&Residue::ZERO)
    }

    #[inline(always)]
    pub fn plus(&self, other: &Self) -> Self {
        chosen!(add(self, other))
    }

    #[inline(always)]
    pub fn minus(&self, other: &Self) -> Self {
        chosen!(subtract(self, other))
    }

    #[inline(always)]
    pub fn times(&self, other: &Self) -> Self {
        Self::sum_of_products([(self, other)])
    }

    #[inline(always)]
    pub fn negated(&self) -> Self {
        Self::ZERO.minus(self)
    }

    #[inline(always)]
    pub fn square(&self) -> Self {
        self.times(self)
    }

    #[inline(always)]
    pub fn double(&self) -> Self {
        self.plus(self)
    }

    #[inline(always)]
    pub fn triple(&self) -> Self {
        self.double().plus(self)
    }

    /// Takes the value of `other` if `bit` is 1, and keeps its own if it is 0.
    #[inline]
    pub fn assign_if(&mut self, other: &Self, bit: u64) {
        // Hidden from the optimiser, which might otherwise turn the mask into a branch.
        let mask = black_box(bit.wrapping_neg() as u32);
        for (limb, other) in self.0.iter_mut().zip(&other.0) {
            *limb ^= (*limb ^ other) & mask;
        }
    }

    /// The sum of up to four products, for the price of one reduction.
    #[inline(always)]
    pub fn sum_of_products<const N: usize>(pairs: [(&Self, &Self); N]) -> Self {
        const { assert!(N <= 4) };
        chosen!(sum_of_products(&pairs))
    }

    const fn from_residue(residue: &Residue) -> Self {
        // `Residue` has the factor 2^1024 already.
        const REST: Residue = Residue::new(&U1024::from_u64(1 << (1064 - 1024)));
        Self(split(residue.mul(&REST).as_montgomery()))
    }

    fn to_residue(self) -> Residue {
        // A product with the plain number 1 takes the factor 2^1064 away.
        const PLAIN_ONE: Fp = Fp(split(&U1024::ONE));
        Residue::new(&join(&(self * PLAIN_ONE).0))
    }
}

/// How often p can be taken from a sum or difference, whose value is from 0 to 3.001 p. Its top
/// limb alone shows that.
#[inline(always)]
fn multiples_of_p(top: u32) -> u32 {
    let exceeds = |times: u32| (times * (P[TOP] + 1) - 1).wrapping_sub(top) >> 31;
    // Hidden from the optimiser, which might otherwise branch on it.
    black_box(exceeds(1) + exceeds(2) + exceeds(3))
}

/// Reveals the result, and nothing else.
impl PartialEq for Fp {
    fn eq(&self, other: &Self) -> bool {
        reveal(self.is(other))
    }
}

impl Add for Fp {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        self.plus(&other)
    }
}

impl Sub for Fp {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        self.minus(&other)
    }
}

impl Neg for Fp {
    type Output = Self;

    fn neg(self) -> Self {
        self.negated()
    }
}

impl Mul for Fp {
    type Output = Self;

    fn mul(self, other: Self) -> Self {
        self.times(&other)
    }
}

/// Every inverse for the price of one and three multiplications each; `None` if any number is zero.
pub fn invert_all(numbers: impl Iterator<Item = Fp> + Clone) -> Option<Zeroizing<Vec<Fp>>> {
    // Sized first, since growing it would leave unwiped copies behind.
    let mut slots = Zeroizing::new(Vec::with_capacity(numbers.clone().count()));
    slots.extend(numbers);
    let mut products_before = Zeroizing::new(vec![Fp::ZERO; slots.len()]);
    let mut product = Fp::ONE;
    for (before, &number) in products_before.iter_mut().zip(slots.iter()) {
        (*before, product) = (product, product * number);
    }
    let mut inverse = product.invert()?;
    for (slot, &before) in slots.iter_mut().zip(products_before.iter()).rev() {
        (*slot, inverse) = (inverse * before, inverse * *slot);
    }
    Some(slots)
}

/// The entry of `row` at `position`, counted from 1, or zeros for position 0. Every entry is read.
pub fn select<const N: usize>(row: &[[Fp; N]], position: u64) -> [Fp; N] {
    chosen!(select(row, position))
}

const fn split(number: &U1024) -> Limbs {
    let mut limbs = [0; SLOTS];
    let mut i = 0;
    while i < LIMBS {
        let rest = number.shr_vartime((i * BITS) as u32);
        limbs[i] = rest.as_words()[0] as u32 & MASK;
        i += 1;
    }
    limbs
}

fn join(limbs: &Limbs) -> U1024 {
    let append = |sum: U1024, &limb| {
        let shifted = sum.shl_vartime(BITS as u32);
        shifted.wrapping_add(&U1024::from_u32(limb))
    };
    limbs.iter().rev().fold(U1024::ZERO, append)
}

#[cfg(test)]
mod tests;
