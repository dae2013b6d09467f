//! The Tate-Lichtenbaum pairing (RFC 6508 §3.2) with one argument fixed.
//!
//! The pairing is symmetric, so Miller's loop can walk the multiples of the receiver's key rather
//! than those of the sender's point. The walk is then done once, and each pairing only evaluates
//! the curves that it left behind. Factors in F_p, vertical lines among them, vanish in PF_p and
//! are dropped. The order of operations depends on q alone.

use std::sync::LazyLock;

use crypto_bigint::U1024;
use zeroize::{Zeroize, Zeroizing};

use super::curve::{Affine, Point};
use super::fp::{Fp, invert_all};
use super::fq::ORDER;
use super::pfp::Pfp;
use super::table::Group;

/// The non-adjacent form of q - 1, from the digit after its leading 1 downwards.
static DIGITS: LazyLock<Vec<i8>> = LazyLock::new(|| {
    let mut rest = ORDER.wrapping_sub(&U1024::ONE);
    let mut digits = Vec::new();
    while rest != U1024::ONE {
        let digit = [0, 1, 0, -1][(rest.as_words()[0] & 3) as usize];
        if digit < 0 {
            rest = rest.wrapping_add(&U1024::ONE);
        }
        rest = rest.shr_vartime(1);
        digits.push(digit);
    }
    digits.reverse();
    digits
});

/// A pairing with one argument fixed, held as the curves that Miller's loop evaluates. It is as
/// secret as the fixed point.
pub struct Pairing(Zeroizing<Vec<Step>>);

/// The coefficients of the curve for one digit, or for two.
///
/// A doubling and the step after it cost a quarter less as one curve than as two (Costello and
/// Stebila, 2010). Longer runs gain nothing more.
#[derive(Zeroize)]
enum Step {
    /// A doubling, and an addition if there is one: `y + c0 + c1·x + c2·x²`.
    Single([Fp; 3]),
    /// Two doublings: `y·(x + b) + c0 + c1·x + c2·x²`.
    Doublings { b: Fp, c: [Fp; 3] },
    /// Two doublings and an addition: the same, and `c3·x³`.
    DoublingsAndAddition { b: Fp, c: [Fp; 4] },
}

/// The curve `y + c0 + c1·x + c2·x²` of one digit: a tangent, or with an addition a parabola
/// (Eisenträger, Lauter and Montgomery, 2003).
#[derive(Zeroize)]
struct Curve {
    c: [Fp; 3],
    adds: bool,
    /// The x coordinate of the point that is doubled.
    start: Fp,
}

/// A line by its slope and one of its points.
struct Line<'a> {
    slope: Fp,
    through: &'a Affine,
}

impl Pairing {
    /// `None` unless `fixed` has order q.
    pub fn new(fixed: &Affine) -> Option<Self> {
        let curves = curves(fixed)?;
        let mut steps = Zeroizing::new(Vec::with_capacity(curves.len()));
        let mut divisors = Zeroizing::new(Vec::with_capacity(curves.len()));
        let mut curves = curves.iter();
        while let Some(first) = curves.next() {
            let second = if first.adds { None } else { curves.next() };
            let (step, divisor) = match second {
                Some(second) => merge(first, second),
                None => (Step::Single(first.c), Fp::ONE),
            };
            steps.push(step);
            divisors.push(divisor);
        }
        let inverses = invert_all(divisors.iter().copied())?;
        for (step, &inverse) in steps.iter_mut().zip(inverses.iter()) {
            let (b, c) = match step {
                Step::Single(_) => continue,
                Step::Doublings { b, c } => (b, &mut c[..]),
                Step::DoublingsAndAddition { b, c } => (b, &mut c[..]),
            };
            for coefficient in c.iter_mut().chain([b]) {
                *coefficient = *coefficient * inverse;
            }
        }
        Some(Self(steps))
    }

    /// The pairing of the fixed point with the public point `[x, y]`; `None` for the point of order 2.
    ///
    /// A component of order 2 or 4 in the argument does not change the result, so such a point
    /// reveals nothing about the fixed one.
    pub fn with(&self, &[x, y]: &Affine) -> Option<Fp> {
        // Each curve is evaluated at (-x, i·y) and divided by y.
        let x0 = y.invert_public()?;
        let x1 = -(x0 * x);
        let x2 = -(x1 * x);
        let x3 = -(x2 * x);
        let quadratic =
            |[c0, c1, c2]: &[Fp; 3]| Fp::sum_of_products([(c0, &x0), (c1, &x1), (c2, &x2)]);
        let cubic = |[c0, c1, c2, c3]: &[Fp; 4]| {
            Fp::sum_of_products([(c0, &x0), (c1, &x1), (c2, &x2), (c3, &x3)])
        };
        let mut value = Pfp::IDENTITY;
        for step in self.0.iter() {
            let squared = value.square();
            let curve = match step {
                Step::Single(c) => {
                    value = squared.mul_monic(&quadratic(c));
                    continue;
                }
                Step::Doublings { b, c } => Pfp {
                    re: quadratic(c),
                    im: b.minus(&x),
                },
                Step::DoublingsAndAddition { b, c } => Pfp {
                    re: cubic(c),
                    im: b.minus(&x),
                },
            };
            value = squared.square().add(&curve);
        }
        // The final power is (p + 1) / q = 4.
        value.square().square().representative()
    }
}

/// The curve of each digit.
fn curves(fixed: &Affine) -> Option<Zeroizing<Vec<Curve>>> {
    let points = walk(fixed)?;
    let slopes = slopes(fixed, &points)?;
    let mut lines = slopes.iter().zip(points.iter());
    let mut next_line = || {
        lines
            .next()
            .map(|(&slope, through)| Line { slope, through })
    };
    let mut curves = Zeroizing::new(Vec::with_capacity(DIGITS.len()));
    let mut divisors = Zeroizing::new(Vec::with_capacity(DIGITS.len()));
    for &digit in DIGITS.iter() {
        let tangent = next_line()?;
        let [x, y] = *tangent.through;
        let adds = digit != 0;
        let c = if adds {
            let chord = next_line()?;
            divisors.push(-(tangent.slope + chord.slope));
            parabola(&tangent, &chord)
        } else {
            [tangent.slope * x - y, -tangent.slope, Fp::ZERO]
        };
        curves.push(Curve { c, adds, start: x });
    }
    let inverses = invert_all(divisors.iter().copied())?;
    let parabolas = curves.iter_mut().filter(|curve| curve.adds);
    for (curve, &inverse) in parabolas.zip(inverses.iter()) {
        curve.c = curve.c.map(|c| c * inverse);
    }
    Some(curves)
}

/// The square of the tangent `first`, times `second`, over the square of the vertical between them.
/// Also returns the coefficient of `x·y`, by which the others are yet to be divided.
fn merge(first: &Curve, second: &Curve) -> (Step, Fp) {
    // On the curve y² = f(x), (y + a)²·(y + b) is y·(s + 2ab) + (s·b + 2a·f), where s = f + a².
    // Both parts are multiples of the vertical's square, so their terms below x² are not needed.
    let [a0, a1, _] = first.c;
    let [b0, b1, b2] = second.c;
    let s0 = a0.square();
    let s1 = (a0 * a1).double() - Fp::ONE.triple();
    let s2 = a1.square();
    let mut with_y = [
        s2 + Fp::sum_of_products([(&a0, &b2), (&a1, &b1)]).double(),
        Fp::ONE + (a1 * b2).double(),
    ];
    let mut without_y = [
        Fp::sum_of_products([(&s0, &b2), (&s1, &b1), (&s2, &b0)]) - a1.double().triple(),
        Fp::sum_of_products([(&s1, &b2), (&s2, &b1)]) + b0 + a0.double(),
        s2 * b2 + b1 + a1.double(),
        b2,
    ];
    divide_by_square(&mut with_y, second.start);
    divide_by_square(&mut without_y, second.start);
    let [b, divisor] = with_y;
    let [c @ .., _] = without_y;
    let step = if second.adds {
        Step::DoublingsAndAddition { b, c: without_y }
    } else {
        Step::Doublings { b, c }
    };
    (step, divisor)
}

/// Turns a polynomial's coefficients from x² upwards into those of its quotient by `(x - root)²`.
fn divide_by_square(coefficients: &mut [Fp], root: Fp) {
    for _ in 0..2 {
        for i in (1..coefficients.len()).rev() {
            coefficients[i - 1] = coefficients[i - 1] + coefficients[i] * root;
        }
    }
}

fn signed(&[x, y]: &Affine, digit: i8) -> Affine {
    [x, if digit < 0 { -y } else { y }]
}

/// Every doubling (0) and addition (±1) on the way to `[q - 1]`.
fn operations() -> impl Iterator<Item = i8> + Clone {
    DIGITS
        .iter()
        .flat_map(|&digit| [Some(0), (digit != 0).then_some(digit)])
        .flatten()
}

/// The point that each operation starts from, if the last one ends at `-fixed`.
fn walk(fixed: &Affine) -> Option<Zeroizing<Vec<Affine>>> {
    let mut points = Zeroizing::new(Vec::with_capacity(operations().count()));
    let mut point = Point::from(*fixed);
    for operation in operations() {
        points.push(point);
        point = match operation {
            0 => point.double(),
            digit => point.add_entry(&signed(fixed, digit)),
        };
    }
    point.equals(&signed(fixed, -1)).then_some(())?;
    Point::normalize(&points).map(Zeroizing::new)
}

/// The slope of each operation's tangent or chord.
fn slopes(fixed: &Affine, points: &[Affine]) -> Option<Zeroizing<Vec<Fp>>> {
    let starts = operations().zip(points);
    let mut slopes = invert_all(starts.clone().map(|(operation, &[x, y])| match operation {
        0 => y.double(),
        _ => x - fixed[0],
    }))?;
    for (slope, (operation, &[x, y])) in slopes.iter_mut().zip(starts) {
        *slope = *slope
            * match operation {
                0 => (x.square() - Fp::ONE).triple(),
                digit => y - signed(fixed, digit)[1],
            };
    }
    Some(slopes)
}

/// The tangent at T times the chord through 2T, over the vertical at 2T.
/// Its y coefficient, left out here, is minus the sum of the slopes.
fn parabola(tangent: &Line, chord: &Line) -> [Fp; 3] {
    let [x, y] = *chord.through;
    let product = tangent.slope * chord.slope;
    let constant = (x - product) * x - Fp::ONE.triple() + (tangent.slope - chord.slope) * y;
    [constant, x + product, Fp::ONE]
}
