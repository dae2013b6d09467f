//! The curve y² = x³ - 3x over F_p. Its points form a cyclic group of order 4q.

use crypto_bigint::{Choice, CtEq};
use zeroize::DefaultIsZeroes;

use super::field::{self, Fp, ORDER, triple};
use super::table::Group;
use super::{POINT_LEN, parameters};
use crate::{Error, UNCOMPRESSED, exactly};

/// `[x, y]`.
pub type Affine = [Fp; 2];

pub const GENERATOR: Affine = [
    field::constant(parameters::GENERATOR_X),
    field::constant(parameters::GENERATOR_Y),
];

/// Checks that the point is on the curve, but not that it is in the subgroup.
pub fn decode(bytes: &[u8]) -> Result<Affine, Error> {
    let [form, coordinates @ ..] = exactly::<POINT_LEN>(bytes)?;
    let (x, y) = coordinates.split_at(field::LEN);
    let (x, y): (Fp, Fp) = field::from_bytes(x)
        .zip(field::from_bytes(y))
        .ok_or(Error::NotOnCurve)?;
    let on_curve = y.square().ct_eq(&(x.square() * x - triple(&x)));
    let valid = *form == UNCOMPRESSED && on_curve.to_bool();
    valid.then_some([x, y]).ok_or(Error::NotOnCurve)
}

pub fn encode([x, y]: &Affine) -> [u8; POINT_LEN] {
    let mut bytes = [UNCOMPRESSED; POINT_LEN];
    bytes[1..=field::LEN].copy_from_slice(&field::to_bytes(x));
    bytes[1 + field::LEN..].copy_from_slice(&field::to_bytes(y));
    bytes
}

/// Whether `[q]point` is the point at infinity.
pub fn in_subgroup(point: &Affine) -> bool {
    let product = (0..ORDER.bit_width())
        .rev()
        .fold(Point::IDENTITY, |sum, bit| match ORDER.bit_vartime(bit) {
            true => sum.double().add_entry(point),
            false => sum.double(),
        });
    product.z == Fp::ZERO && product.y != Fp::ZERO
}

/// The point `(x / z, y / z)`.
///
/// The addition law is that of Renes, Costello and Batina (2016) with a = -3 and b = 0. It has
/// no special case inside the subgroup. Outside, two points that differ by the point of order 2
/// give `(0, 0, 0)`, as does every later sum; that equals no point and has no affine form.
#[derive(Clone, Copy, Default)]
pub struct Point {
    x: Fp,
    y: Fp,
    z: Fp,
}

impl DefaultIsZeroes for Point {}

impl From<Affine> for Point {
    fn from([x, y]: Affine) -> Self {
        Self { x, y, z: Fp::ONE }
    }
}

impl Point {
    pub fn to_affine(self) -> Option<Affine> {
        let inverse = self.z.invert().into_option()?;
        Some([self.x * inverse, self.y * inverse])
    }

    pub fn equals(&self, [x, y]: &Affine) -> bool {
        let same = self.x.ct_eq(&(self.z * x)) & self.y.ct_eq(&(self.z * y));
        (same & !self.z.ct_eq(&Fp::ZERO)).to_bool()
    }

    /// The sum of two points, from `x1·x2`, ... and `x1·y2 + x2·y1`, ...
    fn from_products([xx, yy, zz]: [Fp; 3], [xy, xz, yz]: [Fp; 3]) -> Self {
        let (xz3, zz3) = (triple(&xz), triple(&zz));
        let (plus, minus) = (yy + xz3, yy - xz3);
        let (u, v) = (triple(&(xx + zz3)), triple(&xx) - zz3);
        Self {
            x: xy * plus + yz * u,
            y: plus * minus - v * u,
            z: yz * minus + xy * v,
        }
    }
}

impl Group<2> for Point {
    const IDENTITY: Self = Self {
        x: Fp::ZERO,
        y: Fp::ONE,
        z: Fp::ZERO,
    };

    fn double(&self) -> Self {
        self.add(self)
    }

    fn add(&self, other: &Self) -> Self {
        let (xx, yy, zz) = (self.x * other.x, self.y * other.y, self.z * other.z);
        let xy = (self.x + self.y) * (other.x + other.y) - xx - yy;
        let xz = (self.x + self.z) * (other.x + other.z) - xx - zz;
        let yz = (self.y + self.z) * (other.y + other.z) - yy - zz;
        Self::from_products([xx, yy, zz], [xy, xz, yz])
    }

    fn add_entry(&self, [x, y]: &Affine) -> Self {
        let (xx, yy) = (self.x * x, self.y * y);
        let xy = (self.x + self.y) * (x + y) - xx - yy;
        let (xz, yz) = (self.z * x + self.x, self.z * y + self.y);
        Self::from_products([xx, yy, self.z], [xy, xz, yz])
    }

    fn fraction(&self) -> (Affine, Fp) {
        ([self.x, self.y], self.z)
    }

    fn select(&self, other: &Self, choice: Choice) -> Self {
        Self {
            x: self.x.select(&other.x, choice),
            y: self.y.select(&other.y, choice),
            z: self.z.select(&other.z, choice),
        }
    }
}
