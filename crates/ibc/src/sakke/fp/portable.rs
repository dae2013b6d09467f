//! Arithmetic modulo p on any processor.
//!
//! For multiplication two limbs make one of 56 bits, and a whole column of a product fits in a `u128`.

use std::array;
use std::hint::black_box;

use super::{Fp, MINUS_P, NEGATIVE_INVERSE, TOP, TWICE_P, multiples_of_p};

const LIMBS: usize = 19;
const BITS: usize = 2 * super::BITS;
const MASK: u64 = (1 << BITS) - 1;

type Limbs = [u64; LIMBS];

const P: Limbs = joined(&super::P);

/// Repeats a block with `$k` a constant from 0 to 18, so that the loops in it unroll.
macro_rules! for_each_limb {
    ($k:ident, $block:block) => {
        for_each_limb!($k, $block, 0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18)
    };
    ($k:ident, $block:block, $($n:literal)*) => {
        $({
            let $k: usize = $n;
            $block
        })*
    };
}

pub fn add(x: &Fp, y: &Fp) -> Fp {
    carried(array::from_fn(|i| x.0[i] + y.0[i]))
}

pub fn subtract(x: &Fp, y: &Fp) -> Fp {
    carried(array::from_fn(|i| x.0[i] + TWICE_P[i] - y.0[i]))
}

/// Takes p from a sum or difference as often as it can, and carries each limb into the next.
#[inline(always)]
fn carried(limbs: super::Limbs) -> Fp {
    let times = multiples_of_p(limbs[TOP]);
    let mut carry = 0;
    Fp(array::from_fn(|i| {
        let limb = limbs[i].wrapping_add(times.wrapping_mul(MINUS_P[i]));
        (limb & super::MASK) + std::mem::replace(&mut carry, limb >> super::BITS)
    }))
}

/// As [`super::select`]. It is inlined so that `wide` can compile it for its instructions.
#[inline(always)]
pub fn select<const N: usize>(row: &[[Fp; N]], position: u64) -> [Fp; N] {
    let mut found = [Fp::ZERO; N];
    for (candidate, entry) in (1..).zip(row) {
        let is_wanted = (position ^ candidate).wrapping_sub(1) >> 63;
        // Hidden from the optimiser, which might otherwise turn the mask into a branch.
        let mask = black_box(is_wanted.wrapping_neg() as u32);
        for (found, number) in found.iter_mut().zip(entry) {
            for (limb, other) in found.0.iter_mut().zip(&number.0) {
                *limb |= other & mask;
            }
        }
    }
    found
}

/// The sum of the products, divided by 2^1064 modulo p.
pub fn sum_of_products(pairs: &[(&Fp, &Fp)]) -> Fp {
    let mut columns = [0; 2 * LIMBS];
    for (x, y) in pairs {
        add_product(&mut columns, &joined(&x.0), &joined(&y.0));
    }
    let limbs = reduce(&columns);
    Fp(array::from_fn(|i| {
        let pair = limbs.get(i / 2).unwrap_or(&0);
        (pair >> (i % 2 * super::BITS)) as u32 & super::MASK
    }))
}

#[inline(always)]
const fn joined(short: &super::Limbs) -> Limbs {
    let mut limbs = [0; LIMBS];
    let mut i = 0;
    while i < LIMBS {
        limbs[i] = short[2 * i] as u64 + ((short[2 * i + 1] as u64) << super::BITS);
        i += 1;
    }
    limbs
}

fn product(a: u64, b: u64) -> u128 {
    u128::from(a) * u128::from(b)
}

/// `x[i]·y[j] + x[j]·y[i]`, less `x[i]·y[i] + x[j]·y[j]`, in one multiplication. This halves the
/// multiplications of a product (arbitrary-degree Karatsuba: Scott, 2015). It may be negative, so
/// sums wrap on the way to a column's true value.
#[inline(always)]
fn cross(x: &Limbs, y: &Limbs, i: usize, j: usize) -> u128 {
    let dx = x[i] as i64 - x[j] as i64;
    let dy = y[j] as i64 - y[i] as i64;
    (i128::from(dx) * i128::from(dy)) as u128
}

/// `sum` and the [`cross`] terms of one column, from limb `first` on.
#[inline(always)]
fn add_crosses(mut sum: u128, x: &Limbs, y: &Limbs, first: usize, column: usize) -> u128 {
    for i in first..column.div_ceil(2) {
        sum = sum.wrapping_add(cross(x, y, i, column - i));
    }
    sum
}

/// Not inlined, nor is [`reduce`]: one copy of each fits the processor's instruction caches.
#[inline(never)]
fn add_product(columns: &mut [u128; 2 * LIMBS], x: &Limbs, y: &Limbs) {
    let mut diagonal = [0; LIMBS];
    // The sum of `x[i]·y[i]` over the limbs that reach the column.
    let mut window = 0;
    for_each_limb!(k, {
        diagonal[k] = product(x[k], y[k]);
        window += diagonal[k];
        columns[k] = add_crosses(columns[k] + window, x, y, 0, k);
    });
    for_each_limb!(k, {
        window -= diagonal[k];
        columns[LIMBS + k] = add_crosses(columns[LIMBS + k] + window, x, y, k + 1, LIMBS + k);
    });
}

/// Montgomery's reduction: adds the multiple m of p that clears the low half, and keeps the high
/// half.
#[inline(never)]
fn reduce(columns: &[u128; 2 * LIMBS]) -> Limbs {
    let mut m = [0; LIMBS];
    let mut out = [0; LIMBS];
    let mut diagonal = [0; LIMBS];
    let mut window = 0;
    let mut carry = 0_u128;
    for_each_limb!(k, {
        // Limb 0 is not paired, since its partner m[k] is yet to be found.
        let mut sum = add_crosses(columns[k] + window, &m, &P, 1, k).wrapping_add(carry);
        sum += product(m[0], P[k]);
        m[k] = (sum as u64).wrapping_mul(NEGATIVE_INVERSE) & MASK;
        carry = (sum + product(m[k], P[0])) >> BITS;
        if k > 0 {
            diagonal[k] = product(m[k], P[k]);
            window += diagonal[k];
        }
    });
    for_each_limb!(k, {
        window -= diagonal[k];
        carry += add_crosses(columns[LIMBS + k] + window, &m, &P, k + 1, LIMBS + k);
        out[k] = carry as u64 & MASK;
        carry >>= BITS;
    });
    debug_assert_eq!(carry, 0);
    out
}
