use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;

const MAX_LIMB: u32 = (1 << BITS) + (1 << 8);
/// The top limb of 1.001 p, less two for what the other limbs may add.
const MAX_TOP: u32 = P[TOP] + P[TOP] / 1000 - 2;

/// What the limbs add up to, worked out by `crypto-bigint` alone. They must be within bounds.
fn value(number: Fp) -> Residue {
    assert!(number.0.iter().all(|&limb| limb <= MAX_LIMB) && number.0[TOP] <= MAX_TOP);
    assert_eq!(number.0[LIMBS..], [0; SLOTS - LIMBS]);
    Residue::new(&join(&number.0))
}

/// 2^1064, the factor of Montgomery form.
fn factor() -> Residue {
    (0..1064).fold(Residue::ONE, |power, _| power.double())
}

fn largest() -> Fp {
    let mut number = Fp::ZERO;
    number.0[..TOP].fill(MAX_LIMB);
    number.0[TOP] = MAX_TOP;
    number
}

/// Limbs at the edges where a carry, a column or an estimate could go wrong.
fn awkward(rng: &mut StdRng) -> Fp {
    let mixed = rng.random::<bool>();
    let style = rng.random_range(0..7);
    let mut number = Fp::ZERO;
    for (limb, &of_p) in number.0[..TOP].iter_mut().zip(&P) {
        let random = rng.random::<u32>() & MASK;
        let choices = [0, 1, MASK, MAX_LIMB, of_p, of_p / 2, random];
        *limb = choices[if mixed { rng.random_range(0..7) } else { style }];
    }
    let random = rng.random_range(0..MAX_TOP - 2);
    let tops = [0, P[TOP] / 2, P[TOP] - 1, MAX_TOP - 2, random];
    number.0[TOP] = tops[rng.random_range(0..5)] + rng.random_range(0..3);
    number
}

#[test]
fn every_operation_agrees_with_crypto_bigint() {
    let rng = &mut StdRng::seed_from_u64(1);
    let factor = factor();
    for _ in 0..20_000 {
        let a = awkward(rng);
        let b = awkward(rng);
        let x = value(a);
        let y = value(b);
        assert_eq!(value(a + b), x + y);
        assert_eq!(value(a - b), x - y);
        assert_eq!(portable::add(&a, &b).0, (a + b).0);
        assert_eq!(portable::subtract(&a, &b).0, (a - b).0);
        assert_eq!(value(a * b) * factor, x * y);
        assert_eq!(a.to_residue() * factor, x);
        assert_eq!(value(Fp::from_residue(&x)), x * factor);
        assert_eq!(a == b, x == y);
    }
}

/// The chosen code is the wide code on a processor that has the instructions.
#[test]
fn the_chosen_multiplication_agrees_with_the_portable_one_and_with_crypto_bigint() {
    let rng = &mut StdRng::seed_from_u64(2);
    let factor = factor();
    for round in 0..20_000 {
        let mut number = || if round < 4 { largest() } else { awkward(rng) };
        let factors: Vec<_> = (0..=round % 4).map(|_| [number(), number()]).collect();
        let pairs: Vec<_> = factors.iter().map(|[a, b]| (a, b)).collect();
        let expected = factors
            .iter()
            .fold(Residue::ZERO, |sum, &[a, b]| sum + value(a) * value(b));
        let portable = value(portable::sum_of_products(&pairs));
        assert_eq!(portable * factor, expected);
        assert_eq!(value(chosen!(sum_of_products(&pairs))), portable);
    }
}

#[test]
fn each_entry_of_a_row_can_be_selected() {
    let rng = &mut StdRng::seed_from_u64(3);
    let row: Vec<_> = (0..64).map(|_| [awkward(rng), awkward(rng)]).collect();
    for (position, entry) in (0..).zip([&[Fp::ZERO; 2]].into_iter().chain(&row)) {
        assert!(select(&row, position) == *entry);
        assert!(portable::select(&row, position) == *entry);
    }
}

#[test]
fn p_is_zero() {
    assert!(Fp(P) == Fp::ZERO && Fp(P).invert().is_none());
    assert_eq!(Fp(P).to_bytes(), [0; LEN]);
}
