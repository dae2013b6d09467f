//! Multiplication of a fixed, public base by a secret number, in constant time.
//!
//! The number is written in signed digits of [`WIDTH`] bits. Row `n` of the table holds the
//! multiples 1 to 32 of the base shifted by `n * PASSES` digits, and every look-up reads its
//! whole row. That is why a larger table is no faster: reading it costs what its additions save.

use std::marker::PhantomData;

use zeroize::Zeroizing;

use super::fp::{self, Fp, invert_all};
use super::fq::Fq;

const WIDTH: usize = 6;
const ROW: usize = 1 << (WIDTH - 1);
/// Enough for the 1,022 bits of q and a carry.
const DIGITS: usize = 171;
/// Each row serves this many digits, which shrinks the table for the price of a few doublings.
const PASSES: usize = 3;

/// A group, written additively, whose elements have a short form of `N` numbers.
/// Negating the last of them gives the inverse element.
pub trait Group<const N: usize>: Copy {
    const IDENTITY: Self;

    fn double(&self) -> Self;
    fn add(&self, other: &Self) -> Self;
    fn add_entry(&self, entry: &[Fp; N]) -> Self;
    /// The short form, as numerators and their common denominator.
    fn fraction(&self) -> ([Fp; N], Fp);
    /// As [`Fp::assign_if`].
    fn assign_if(&mut self, other: &Self, bit: u64);

    /// The short forms, unless an element has none.
    fn normalize(elements: &[Self]) -> Option<Vec<[Fp; N]>> {
        let inverses = invert_all(elements.iter().map(|element| element.fraction().1))?;
        let divide = |(element, &inverse): (&Self, &Fp)| element.fraction().0.map(|n| n * inverse);
        Some(elements.iter().zip(inverses.iter()).map(divide).collect())
    }
}

/// Precomputed multiples of one base, which make multiplying it by a secret number fast.
pub struct Table<G, const N: usize> {
    entries: Vec<[Fp; N]>,
    group: PhantomData<G>,
}

impl<G: Group<N>, const N: usize> Table<G, N> {
    /// `base` must have order q.
    pub fn new(mut base: G) -> Self {
        let mut multiples = Vec::with_capacity(DIGITS / PASSES * ROW);
        for _ in 0..DIGITS / PASSES {
            let mut multiple = base;
            multiples.push(multiple);
            for _ in 1..ROW {
                multiple = multiple.add(&base);
                multiples.push(multiple);
            }
            base = (WIDTH - 1..WIDTH * PASSES).fold(multiple, |sum, _| sum.double());
        }
        Self {
            entries: G::normalize(&multiples).expect("q divides none of the multipliers"),
            group: PhantomData,
        }
    }

    pub fn mul(&self, number: &Fq) -> G {
        let digits = signed_digits(number);
        let mut sum = G::IDENTITY;
        for pass in (0..PASSES).rev() {
            for (row, digits) in self.entries.chunks(ROW).zip(digits.chunks(PASSES)) {
                let (entry, nonzero) = look_up(row, digits[pass]);
                sum.assign_if(&sum.add_entry(&entry), nonzero);
            }
            if pass > 0 {
                sum = (0..WIDTH).fold(sum, |sum, _| sum.double());
            }
        }
        sum
    }
}

/// Digits from -32 to 31, least significant first.
fn signed_digits(number: &Fq) -> Zeroizing<[i8; DIGITS]> {
    let mut rest = Zeroizing::new(number.retrieve());
    let mut digits = Zeroizing::new([0; DIGITS]);
    let mut carry = 0;
    for digit in digits.iter_mut() {
        let value = (rest.as_words()[0] & ((1 << WIDTH) - 1)) as i8 + carry;
        carry = (value + ROW as i8) >> WIDTH;
        *digit = value - (carry << WIDTH);
        // The time depends on the shift alone, which is fixed.
        *rest = rest.shr_vartime(WIDTH as u32);
    }
    digits
}

/// The entry for `digit`, and 1 if there is one: zero has none.
fn look_up<const N: usize>(row: &[[Fp; N]], digit: i8) -> ([Fp; N], u64) {
    let sign = digit >> 7;
    let magnitude = ((digit ^ sign) - sign) as u64;
    let mut found = fp::select(row, magnitude);
    let negated = -found[N - 1];
    found[N - 1].assign_if(&negated, sign as u64 & 1);
    (found, magnitude.wrapping_neg() >> 63)
}
