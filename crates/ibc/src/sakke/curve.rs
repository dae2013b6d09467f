//! The curve y² = x³ - 3x over F_p. Its points form a cyclic group of order 4q.

use zeroize::DefaultIsZeroes;

use super::fp::{self, Fp};
use super::fq::ORDER;
use super::table::Group;
use super::{POINT_LEN, parameters};
use crate::{Error, UNCOMPRESSED, exactly, reveal};

/// `[x, y]`.
pub type Affine = [Fp; 2];

pub const GENERATOR: Affine = [
    Fp::from_hex(parameters::GENERATOR_X),
    Fp::from_hex(parameters::GENERATOR_Y),
];

/// Checks that the point is on the curve, but not that it is in the subgroup.
pub fn decode(bytes: &[u8]) -> Result<Affine, Error> {
    let [form, coordinates @ ..] = exactly::<POINT_LEN>(bytes)?;
    let (x, y) = coordinates.split_at(fp::LEN);
    let (x, y) = Fp::from_bytes(x)
        .zip(Fp::from_bytes(y))
        .ok_or(Error::NotOnCurve)?;
    let valid = *form == UNCOMPRESSED && y.square() == x.square() * x - x.triple();
    valid.then_some([x, y]).ok_or(Error::NotOnCurve)
}

pub fn encode([x, y]: &Affine) -> [u8; POINT_LEN] {
    let mut bytes = [UNCOMPRESSED; POINT_LEN];
    bytes[1..=fp::LEN].copy_from_slice(&x.to_bytes());
    bytes[1 + fp::LEN..].copy_from_slice(&y.to_bytes());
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
        let inverse = self.z.invert()?;
        Some([self.x * inverse, self.y * inverse])
    }

    pub fn equals(&self, &[x, y]: &Affine) -> bool {
        reveal(self.x.is(&(self.z * x)) & self.y.is(&(self.z * y)) & !self.z.is(&Fp::ZERO))
    }

    /// The sum of two points, from `x1·x2`, ... and `x1·y2 + x2·y1`, ...
    fn from_products([xx, yy, zz]: [&Fp; 3], [xy, xz, yz]: [&Fp; 3]) -> Self {
        let xz3 = xz.triple();
        let zz3 = zz.triple();
        let plus = yy.plus(&xz3);
        let minus = yy.minus(&xz3);
        let u = xx.plus(&zz3).triple();
        let v = xx.triple().minus(&zz3);
        Self {
            x: Fp::sum_of_products([(xy, &plus), (yz, &u)]),
            y: Fp::sum_of_products([(&plus, &minus), (&v.negated(), &u)]),
            z: Fp::sum_of_products([(yz, &minus), (xy, &v)]),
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
        let xx = self.x * other.x;
        let yy = self.y * other.y;
        let zz = self.z * other.z;
        let xy = (self.x + self.y) * (other.x + other.y) - xx - yy;
        let xz = (self.x + self.z) * (other.x + other.z) - xx - zz;
        let yz = (self.y + self.z) * (other.y + other.z) - yy - zz;
        Self::from_products([&xx, &yy, &zz], [&xy, &xz, &yz])
    }

    fn add_entry(&self, [x, y]: &Affine) -> Self {
        let xx = self.x.times(x);
        let yy = self.y.times(y);
        let xy = self.x.plus(&self.y).times(&x.plus(y)).minus(&xx).minus(&yy);
        let xz = self.z.times(x).plus(&self.x);
        let yz = self.z.times(y).plus(&self.y);
        Self::from_products([&xx, &yy, &self.z], [&xy, &xz, &yz])
    }

    fn fraction(&self) -> (Affine, Fp) {
        ([self.x, self.y], self.z)
    }

    fn assign_if(&mut self, other: &Self, bit: u64) {
        self.x.assign_if(&other.x, bit);
        self.y.assign_if(&other.y, bit);
        self.z.assign_if(&other.z, bit);
    }
}
