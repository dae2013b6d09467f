//! The group PF_p, in which pairings lie (RFC 6508 §2.1).

use super::fp::Fp;
use super::table::Group;

/// `re + i·im` in F_p², up to a factor in F_p.
#[derive(Clone, Copy)]
pub struct Pfp {
    pub re: Fp,
    pub im: Fp,
}

impl Pfp {
    pub fn square(&self) -> Self {
        Self {
            re: self.re.plus(&self.im).times(&self.re.minus(&self.im)),
            im: self.re.times(&self.im).double(),
        }
    }

    /// Multiplies by `re + i`.
    pub fn mul_monic(&self, re: &Fp) -> Self {
        Self {
            re: self.re.times(re).minus(&self.im),
            im: self.im.times(re).plus(&self.re),
        }
    }

    /// The one number that stands for this element, `im / re`.
    pub fn representative(&self) -> Option<Fp> {
        Some(self.im * self.re.invert()?)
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
            re: Fp::sum_of_products([(&self.re, &other.re), (&self.im.negated(), &other.im)]),
            im: Fp::sum_of_products([(&self.re, &other.im), (&self.im, &other.re)]),
        }
    }

    fn add_entry(&self, &[t]: &[Fp; 1]) -> Self {
        Self {
            re: self.re - self.im * t,
            im: self.im + self.re * t,
        }
    }

    fn fraction(&self) -> ([Fp; 1], Fp) {
        ([self.im], self.re)
    }

    fn assign_if(&mut self, other: &Self, bit: u64) {
        self.re.assign_if(&other.re, bit);
        self.im.assign_if(&other.im, bit);
    }
}
