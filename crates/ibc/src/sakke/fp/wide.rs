//! Arithmetic modulo p with AVX2, which multiplies four pairs of limbs in one instruction. This is
//! the only `unsafe` code in the crate, and the tests compare it with the portable code.
//!
//! A multiplication reads every other limb of a vector. So the columns of a product are kept apart,
//! the even ones in some vectors and the odd ones in others. A column has 64 bits, and holds all
//! its terms without a carry: at most 37 of 56 bits from each of four products, and 38 of 57 bits
//! from the reduction.

#![allow(unsafe_code)]

use std::arch::x86_64::*;
use std::arch::{asm, is_x86_feature_detected};
use std::mem::transmute;

use super::{
    BITS, Fp, LIMBS, Limbs, MASK, MINUS_P, NEGATIVE_INVERSE, P, SLOTS, TOP, TWICE_P,
    multiples_of_p, portable,
};

/// Of 64 bits each, in a vector.
const LANES: usize = 4;
/// The vectors that hold the even columns of one number, or the odd ones.
const VECTORS: usize = SLOTS / 2 / LANES;
/// The reduction removes this many low columns by table, and two more in Montgomery's way.
const FOLDED: usize = 36;
/// Zeros on both sides of a factor, so that a vector may begin before it or end after it.
const MARGIN: usize = 8;

const ZERO: __m256i = vector([0; LANES]);
const PRIME: Columns = Columns::of(&P, 0);
const PRIME_SHIFTED: Columns = Columns::of(&P, 1);

/// Entry j is 2^(28·j) / 2^(28·36) modulo p: what a unit in column j is worth from column 36 on.
static FOLDS: [Columns; FOLDED] = {
    let mut folds = [PRIME; FOLDED];
    let mut worth = [0; SLOTS];
    worth[0] = 1;
    let mut column = FOLDED;
    while column > 0 {
        column -= 1;
        worth = divided_by_radix(&worth);
        folds[column] = Columns::of(&worth, 0);
    }
    folds
};

/// Proof that the processor has AVX2.
#[derive(Clone, Copy)]
pub struct Wide(());

impl Wide {
    #[inline]
    pub fn detect() -> Option<Self> {
        #[cfg(feature = "constant-time-check")]
        if super::check::is_portable() {
            return None;
        }
        is_x86_feature_detected!("avx2").then_some(Self(()))
    }

    /// The sum of up to four products, divided by 2^1064 modulo p.
    #[inline]
    pub fn sum_of_products(self, pairs: &[(&Fp, &Fp)]) -> Fp {
        #[cfg(feature = "constant-time-check")]
        super::check::count_wide_multiplication();
        // SAFETY: `self` shows that the processor has AVX2.
        unsafe { sum_of_products(pairs) }
    }

    #[inline]
    pub fn add(self, x: &Fp, y: &Fp) -> Fp {
        // SAFETY: `self` shows that the processor has AVX2.
        unsafe { add(x, y) }
    }

    #[inline]
    pub fn subtract(self, x: &Fp, y: &Fp) -> Fp {
        // SAFETY: `self` shows that the processor has AVX2.
        unsafe { subtract(x, y) }
    }

    pub fn select<const N: usize>(self, row: &[[Fp; N]], position: u64) -> [Fp; N] {
        // SAFETY: `self` shows that the processor has AVX2.
        unsafe { select(row, position) }
    }
}

#[target_feature(enable = "avx2")]
fn select<const N: usize>(row: &[[Fp; N]], position: u64) -> [Fp; N] {
    portable::select(row, position)
}

#[target_feature(enable = "avx2")]
fn add(x: &Fp, y: &Fp) -> Fp {
    let mut sum = packed(x.0);
    for (sum, addend) in sum.iter_mut().zip(packed(y.0)) {
        *sum = _mm256_add_epi32(*sum, addend);
    }
    carried(sum, x.0[TOP] + y.0[TOP])
}

#[target_feature(enable = "avx2")]
fn subtract(x: &Fp, y: &Fp) -> Fp {
    let mut difference = packed(TWICE_P);
    for (i, difference) in difference.iter_mut().enumerate() {
        let own = _mm256_sub_epi32(packed(x.0)[i], packed(y.0)[i]);
        *difference = _mm256_add_epi32(*difference, own);
    }
    carried(difference, x.0[TOP] + TWICE_P[TOP] - y.0[TOP])
}

/// Takes p from a sum or difference as often as it can, and carries each limb into the next.
#[target_feature(enable = "avx2")]
#[inline]
fn carried(mut sum: [__m256i; VECTORS], top_limb: u32) -> Fp {
    let times = _mm256_set1_epi32(multiples_of_p(top_limb) as i32);
    let mask = _mm256_set1_epi32(MASK as i32);
    let one_up = _mm256_setr_epi32(7, 0, 1, 2, 3, 4, 5, 6);
    let mut from_below = ZERO;
    for (sum, minus_p) in sum.iter_mut().zip(packed(MINUS_P)) {
        let reduced = _mm256_add_epi32(*sum, _mm256_mullo_epi32(minus_p, times));
        let carries = _mm256_srli_epi32::<{ BITS as i32 }>(reduced);
        let turned_up = _mm256_permutevar8x32_epi32(carries, one_up);
        let carries = _mm256_blend_epi32::<0x01>(turned_up, from_below);
        from_below = turned_up;
        *sum = _mm256_add_epi32(_mm256_and_si256(reduced, mask), carries);
    }
    Fp(limbs(sum))
}

/// The 73 columns of a sum of products, and zeros above them.
#[repr(C, align(32))]
struct Product {
    even: [u64; SLOTS],
    odd: [u64; SLOTS],
}

/// Forty columns.
#[derive(Clone, Copy)]
struct Columns {
    even: [__m256i; VECTORS],
    odd: [__m256i; VECTORS],
}

#[target_feature(enable = "avx2")]
fn sum_of_products(pairs: &[(&Fp, &Fp)]) -> Fp {
    let mut sum = Product {
        even: [0; SLOTS],
        odd: [0; SLOTS],
    };
    let mut padded = [0; MARGIN + SLOTS + MARGIN];
    for (x, y) in pairs {
        padded[MARGIN..][..SLOTS].copy_from_slice(&y.0);
        add_product(&mut sum, &x.0, &padded);
    }
    reduce(&sum)
}

/// This is assembly because it needs all sixteen registers, and a compiler would spill some. It has
/// no branch, and each address in it is a fixed distance from a pointer.
#[target_feature(enable = "avx2")]
#[inline]
fn add_product(sum: &mut Product, x: &Limbs, y: &[u32; MARGIN + SLOTS + MARGIN]) {
    // SAFETY: the code reads limbs 0 to 36 of `x`, and limbs -6 to 43 of the number in `y`, which
    // its margins cover. It reads and writes the first 36 columns of each half of `sum`, which is
    // aligned for vectors. It changes only vector registers, which the C convention gives up.
    unsafe {
        asm!(
            // The assembler unrolls all of this. First come the even columns, then the odd ones.
            ".irp odd, 0, 1",
            // Register k holds every other column from 8·k + odd on.
            ".irp k, 0, 1, 2, 3, 4, 5, 6, 7, 8",
            r"vmovdqa ymm\k, [{sum} + {half} * \odd + 32 * \k]",
            ".endr",
            ".irp s, 0, 1, 2, 3, 4, 5, 6, 7",
            // Register 10 + a holds limb 8·a + s of x in each lane.
            ".irp a, 0, 1, 2, 3, 4",
            r".if 8 * \a + \s <= 36",
            r"vpbroadcastd ymm1\a, dword ptr [{x} + 4 * (8 * \a + \s)]",
            ".endif",
            ".endr",
            // Register 9 holds the limbs of y whose products with those belong in register a + b.
            ".irp b, 0, 1, 2, 3, 4, 5",
            r".if (8 * \b + \odd + 6 >= \s) && (8 * \b + \odd <= 36 + \s)",
            r"vmovdqu ymm9, [{y} + 4 * ({margin} + 8 * \b + \odd - \s)]",
            ".irp a, 0, 1, 2, 3, 4",
            ".irp k, 0, 1, 2, 3, 4, 5, 6, 7, 8",
            r".if (\k == \a + \b) && (8 * \a + \s <= 36)",
            r"vpmuludq ymm15, ymm9, ymm1\a",
            r"vpaddq ymm\k, ymm\k, ymm15",
            ".endif",
            ".endr",
            ".endr",
            ".endif",
            ".endr",
            ".endr",
            ".irp k, 0, 1, 2, 3, 4, 5, 6, 7, 8",
            r"vmovdqa [{sum} + {half} * \odd + 32 * \k], ymm\k",
            ".endr",
            ".endr",
            sum = in(reg) &raw mut *sum,
            x = in(reg) x.as_ptr(),
            y = in(reg) y.as_ptr(),
            half = const size_of::<Product>() / 2,
            margin = const MARGIN,
            clobber_abi("C"),
            options(nostack, preserves_flags),
        );
    }
    // There was no register left for column 72, which has one term.
    sum.even[TOP] += u64::from(x[TOP]) * u64::from(y[MARGIN + TOP]);
}

/// Divides by 2^1064 modulo p.
///
/// Montgomery's reduction clears one column after another, and each waits for the last. Here the
/// low columns are replaced all at once by what they are worth. That leaves a number under 2^35 p,
/// which two of Montgomery's steps bring below 1.001 p.
#[target_feature(enable = "avx2")]
#[inline]
fn reduce(product: &Product) -> Fp {
    let mut low = Columns::read(product, 0);
    low.even[VECTORS - 1] = _mm256_blend_epi32::<0xf0>(low.even[VECTORS - 1], ZERO);
    low.odd[VECTORS - 1] = _mm256_blend_epi32::<0xf0>(low.odd[VECTORS - 1], ZERO);
    let low = limbs(low.carried().carried().packed());

    let mut sum = Columns::read(product, FOLDED);
    // What was carried out of the folded columns.
    sum.even[0] = _mm256_add_epi64(sum.even[0], vector([low[FOLDED].into(), 0, 0, 0]));
    sum.odd[0] = _mm256_add_epi64(sum.odd[0], vector([low[FOLDED + 1].into(), 0, 0, 0]));
    for (&limb, fold) in low.iter().zip(&FOLDS) {
        sum.add_multiple(fold, limb);
    }

    let lowest = |vector| _mm_cvtsi128_si64(_mm256_castsi256_si128(vector)) as u64;
    let two_columns = lowest(sum.even[0]).wrapping_add(lowest(sum.odd[0]) << BITS);
    let multiple = two_columns.wrapping_mul(NEGATIVE_INVERSE);
    sum.add_multiple(&PRIME, multiple as u32 & MASK);
    sum.add_multiple(&PRIME_SHIFTED, (multiple >> BITS) as u32 & MASK);
    // The lowest two limbs are now zero, and make one lane.
    Fp(limbs(one_lane_down(sum.carried().carried().packed())))
}

impl Columns {
    /// `limbs`, from column `first` on.
    const fn of(limbs: &Limbs, first: usize) -> Self {
        let mut halves = [[0; SLOTS / 2]; 2];
        let mut i = 0;
        while i < LIMBS {
            halves[(first + i) % 2][(first + i) / 2] = limbs[i] as u64;
            i += 1;
        }
        Self {
            even: vectors(halves[0]),
            odd: vectors(halves[1]),
        }
    }

    /// The columns of `product` from the even column `first` on.
    #[inline(always)]
    fn read(product: &Product, first: usize) -> Self {
        let read = |half: &[u64]| vectors(*half[first / 2..].first_chunk().expect("80 columns"));
        Self {
            even: read(&product.even),
            odd: read(&product.odd),
        }
    }

    #[target_feature(enable = "avx2")]
    #[inline]
    fn add_multiple(&mut self, other: &Self, factor: u32) {
        let factor = _mm256_set1_epi32(factor as i32);
        for i in 0..VECTORS {
            self.even[i] = _mm256_add_epi64(self.even[i], _mm256_mul_epu32(other.even[i], factor));
            self.odd[i] = _mm256_add_epi64(self.odd[i], _mm256_mul_epu32(other.odd[i], factor));
        }
    }

    /// Moves what each column has above 28 bits into the next. Twice leaves at most 2^28 + 2^8.
    #[target_feature(enable = "avx2")]
    #[inline]
    fn carried(mut self) -> Self {
        let mask = _mm256_set1_epi64x(MASK.into());
        let mut from_below = ZERO;
        for i in 0..VECTORS {
            let from_even = _mm256_srli_epi64::<{ BITS as i32 }>(self.even[i]);
            let from_odd = _mm256_srli_epi64::<{ BITS as i32 }>(self.odd[i]);
            let turned_up = _mm256_permute4x64_epi64::<0b10_01_00_11>(from_odd);
            let into_even = _mm256_blend_epi32::<0x03>(turned_up, from_below);
            from_below = turned_up;
            self.even[i] = _mm256_add_epi64(_mm256_and_si256(self.even[i], mask), into_even);
            self.odd[i] = _mm256_add_epi64(_mm256_and_si256(self.odd[i], mask), from_even);
        }
        self
    }

    /// The columns in their order, in 32 bits each.
    #[target_feature(enable = "avx2")]
    #[inline]
    fn packed(mut self) -> [__m256i; VECTORS] {
        for i in 0..VECTORS {
            self.even[i] = _mm256_or_si256(self.even[i], _mm256_slli_epi64::<32>(self.odd[i]));
        }
        self.even
    }
}

#[target_feature(enable = "avx2")]
#[inline]
fn one_lane_down(mut vectors: [__m256i; VECTORS]) -> [__m256i; VECTORS] {
    let mut from_above = ZERO;
    for vector in vectors.iter_mut().rev() {
        let turned_down = _mm256_permute4x64_epi64::<0b00_11_10_01>(*vector);
        *vector = _mm256_blend_epi32::<0xc0>(turned_down, from_above);
        from_above = turned_down;
    }
    vectors
}

/// `number` / 2^28 modulo p.
const fn divided_by_radix(number: &Limbs) -> Limbs {
    let multiple = (number[0] as u64).wrapping_mul(NEGATIVE_INVERSE) & MASK as u64;
    let mut quotient = [0; SLOTS];
    let mut column = number[0] as u64 + multiple * P[0] as u64;
    let mut i = 1;
    while i < SLOTS {
        column = (column >> BITS) + number[i] as u64 + multiple * P[i] as u64;
        quotient[i - 1] = column as u32 & MASK;
        i += 1;
    }
    quotient
}

#[inline(always)]
const fn vector(lanes: [u64; LANES]) -> __m256i {
    // SAFETY: both types are plain integers of the same size, for which any bits are valid.
    unsafe { transmute(lanes) }
}

#[inline(always)]
const fn vectors(lanes: [u64; VECTORS * LANES]) -> [__m256i; VECTORS] {
    // SAFETY: both types are plain integers of the same size, for which any bits are valid.
    unsafe { transmute(lanes) }
}

#[inline(always)]
fn limbs(vectors: [__m256i; VECTORS]) -> Limbs {
    // SAFETY: both types are plain integers of the same size, for which any bits are valid.
    unsafe { transmute(vectors) }
}

#[inline(always)]
fn packed(limbs: Limbs) -> [__m256i; VECTORS] {
    // SAFETY: both types are plain integers of the same size, for which any bits are valid.
    unsafe { transmute(limbs) }
}
