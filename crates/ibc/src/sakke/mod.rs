//! SAKKE key encapsulation (RFC 6508) with parameter set 1 of RFC 6509.
//!
//! Tables are built on first use and kept with the key that they belong to, so keep the keys.

mod curve;
mod fp;
mod fq;
mod pairing;
mod parameters;
mod pfp;
mod table;
#[cfg(test)]
mod tests;

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock, OnceLock};

use crypto_bigint::U1024;
use subtle::{Choice, ConditionallySelectable, ConstantTimeEq};
use zeroize::Zeroizing;

use self::curve::{Affine, Point};
use self::fp::Fp;
use self::fq::Fq;
use self::pairing::Pairing;
use self::pfp::Pfp;
use self::table::{Group, Table};
use crate::{Error, exactly, sha256};

#[cfg(all(feature = "constant-time-check", target_arch = "x86_64"))]
#[doc(hidden)]
pub use self::fp::check;

/// The length of a KMS's master secret.
pub const SECRET_LEN: usize = fp::LEN;
/// The length of a KMS's public key, or of an RSK.
pub const POINT_LEN: usize = 1 + 2 * fp::LEN;
/// The length of the key that is carried, the shared secret value.
pub const SSV_LEN: usize = 16;
/// The length of `R || H`.
pub const ENCAPSULATED_LEN: usize = POINT_LEN + SSV_LEN;

/// A recipient's own table halves the cost of sending, and costs about this many such halves.
const USES_BEFORE_TABLE: usize = 20;
/// More leading zero octets than this occur once in 2^64 keys.
const MAX_STRIPPED: usize = 8;

const G: Fp = Fp::from_hex(parameters::G);
static GENERATOR: LazyLock<PointTable> = LazyLock::new(|| Table::new(curve::GENERATOR.into()));
static POWERS_OF_G: LazyLock<Table<Pfp, 1>> =
    LazyLock::new(|| Table::new(Pfp { re: Fp::ONE, im: G }));

type PointTable = Table<Point, 2>;

/// A KMS's public key, Z. Clones share one table.
#[derive(Clone)]
pub struct PublicKey(Arc<PointWithTable>);

/// A point, and the table of its multiples once that has been needed.
struct PointWithTable {
    point: Affine,
    table: OnceLock<PointTable>,
}

impl PublicKey {
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let point = curve::decode(bytes)?;
        if !curve::in_subgroup(&point) {
            return Err(Error::NotInSubgroup);
        }
        Ok(Self::new(point))
    }

    pub fn to_bytes(&self) -> [u8; POINT_LEN] {
        curve::encode(self.point())
    }

    fn new(point: Affine) -> Self {
        Self(Arc::new(PointWithTable {
            point,
            table: OnceLock::new(),
        }))
    }

    fn point(&self) -> &Affine {
        &self.0.point
    }

    fn table(&self) -> &PointTable {
        self.0
            .table
            .get_or_init(|| Table::new((*self.point()).into()))
    }
}

/// A KMS's master secret, z.
pub struct MasterSecret {
    secret: Zeroizing<Fq>,
    public: PublicKey,
}

impl MasterSecret {
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let secret = fq::from_bytes(exactly::<SECRET_LEN>(bytes)?).ok_or(Error::OutOfRange)?;
        let secret = Zeroizing::new(secret);
        let point = GENERATOR.mul(&secret).to_affine();
        let public = PublicKey::new(point.ok_or(Error::OutOfRange)?);
        Ok(Self { secret, public })
    }

    pub fn public_key(&self) -> &PublicKey {
        &self.public
    }

    /// RFC 6508 §6.1.1.
    pub fn issue(&self, id: &[u8]) -> Result<ReceiverKey, Error> {
        let identity = Recipient::new(&self.public, id);
        let inverse = fq::invert(&(identity.number + *self.secret));
        let inverse = Zeroizing::new(inverse.ok_or(Error::UnusableIdentity)?);
        let rsk = GENERATOR.mul(&inverse).to_affine();
        Ok(ReceiverKey {
            identity,
            rsk: Zeroizing::new(rsk.ok_or(Error::UnusableIdentity)?),
            pairing: OnceLock::new(),
        })
    }
}

/// An identity to which keys are sent. Cheap to make; it builds a table if it is used often.
pub struct Recipient {
    kms: PublicKey,
    id: Box<[u8]>,
    number: Fq,
    uses: AtomicUsize,
    table: OnceLock<Option<PointTable>>,
}

impl Recipient {
    pub fn new(kms: &PublicKey, id: &[u8]) -> Self {
        let radix = Fq::new(&U1024::from_u16(256));
        let append = |sum: Fq, &byte: &u8| sum * radix + Fq::new(&U1024::from_u8(byte));
        Self {
            kms: kms.clone(),
            id: id.into(),
            number: id.iter().fold(Fq::ZERO, append),
            uses: AtomicUsize::new(0),
            table: OnceLock::new(),
        }
    }

    /// RFC 6508 §6.2.1.
    pub fn encapsulate(&self, ssv: &[u8; SSV_LEN]) -> Result<[u8; ENCAPSULATED_LEN], Error> {
        let r = self.exponent(ssv);
        let point = if self.uses.fetch_add(1, Ordering::Relaxed) < USES_BEFORE_TABLE {
            // [r]([b]P + Z), from tables that all of the KMS's users share.
            let rb = Zeroizing::new(*r * self.number);
            GENERATOR.mul(&rb).add(&self.kms.table().mul(&r))
        } else {
            self.table()?.mul(&r)
        };
        let point = point.to_affine().ok_or(Error::UnusableIdentity)?;
        let mut out = [0; ENCAPSULATED_LEN];
        out[..POINT_LEN].copy_from_slice(&curve::encode(&point));
        out[POINT_LEN..].copy_from_slice(&*masked(ssv, &mask(&*power_of_g(&r))));
        Ok(out)
    }

    /// Whether g^r begins with a zero octet, which some receivers mishandle.
    pub fn has_short_w(&self, ssv: &[u8; SSV_LEN]) -> bool {
        power_of_g(&self.exponent(ssv))[0] == 0
    }

    /// r = HashToIntegerRange(SSV || b, q).
    fn exponent(&self, ssv: &[u8; SSV_LEN]) -> Zeroizing<Fq> {
        let bytes = expand::<{ fp::LEN }>(&[ssv, &self.id]);
        Zeroizing::new(Fq::new(&U1024::from_be_slice(&*bytes)))
    }

    /// `[b]P + Z`.
    fn point(&self) -> Option<Affine> {
        let sum = GENERATOR.mul(&self.number).add_entry(self.kms.point());
        sum.to_affine()
    }

    fn table(&self) -> Result<&PointTable, Error> {
        let build = || self.point().map(|point| Table::new(point.into()));
        let table = self.table.get_or_init(build);
        table.as_ref().ok_or(Error::UnusableIdentity)
    }
}

/// One identity's receiver secret key, the RSK.
pub struct ReceiverKey {
    identity: Recipient,
    rsk: Zeroizing<Affine>,
    pairing: OnceLock<Pairing>,
}

/// What [`ReceiverKey::decapsulate`] recovers.
pub struct Decapsulated {
    pub ssv: Zeroizing<[u8; SSV_LEN]>,
    /// The sender hashed g^r without its leading zero octets, against RFC 6508 §4.
    pub stripped_w: bool,
}

impl ReceiverKey {
    /// Validates a key received from a KMS (RFC 6508 §6.1.2).
    pub fn new(kms: &PublicKey, id: &[u8], rsk: &[u8]) -> Result<Self, Error> {
        let rsk = Zeroizing::new(curve::decode(rsk)?);
        let pairing = Pairing::new(&rsk).ok_or(Error::NotInSubgroup)?;
        let identity = Recipient::new(kms, id);
        let value = identity.point().and_then(|point| pairing.with(&point));
        if value != Some(G) {
            return Err(Error::WrongKey);
        }
        Ok(Self {
            identity,
            rsk,
            pairing: pairing.into(),
        })
    }

    pub fn expose_rsk(&self) -> Zeroizing<[u8; POINT_LEN]> {
        Zeroizing::new(curve::encode(&self.rsk))
    }

    /// RFC 6508 §6.2.2. The re-encryption check also proves that R is in the subgroup.
    pub fn decapsulate(&self, encapsulated: &[u8]) -> Result<Decapsulated, Error> {
        let (point, hint) = exactly::<ENCAPSULATED_LEN>(encapsulated)?.split_at(POINT_LEN);
        let point = curve::decode(point)?;
        let hint = exactly(hint)?;
        let prepare = || Pairing::new(&self.rsk).expect("an issued key has order q");
        let w = self.pairing.get_or_init(prepare).with(&point);
        let w = Zeroizing::new(w.ok_or(Error::NotInSubgroup)?.to_bytes());
        // The second try is made whatever w begins with. Otherwise the time taken to refuse a
        // chosen point would tell its sender something about the pairing with our key.
        for (mask, stripped_w) in [(mask(&*w), false), (stripped_mask(&w), true)] {
            let ssv = masked(hint, &mask);
            let r = self.identity.exponent(&ssv);
            if self.identity.table()?.mul(&r).equals(&point) {
                return Ok(Decapsulated { ssv, stripped_w });
            }
        }
        Err(Error::BadEncapsulation)
    }
}

fn power_of_g(r: &Fq) -> Zeroizing<[u8; fp::LEN]> {
    let w = POWERS_OF_G.mul(r).representative();
    Zeroizing::new(w.expect("i has even order, and g odd").to_bytes())
}

/// HashToIntegerRange (RFC 6508 §5.1) before its final reduction.
fn expand<const N: usize>(parts: &[&[u8]]) -> Zeroizing<[u8; N]> {
    let digest = Zeroizing::new(sha256(parts));
    let mut chain = [0; 32];
    let mut out = Zeroizing::new([0; N]);
    for block in out.chunks_mut(32) {
        chain = sha256(&[&chain]);
        block.copy_from_slice(&sha256(&[&chain, &*digest]));
    }
    out
}

/// HashToIntegerRange(w, 2^128).
fn mask(w: &[u8]) -> Zeroizing<[u8; SSV_LEN]> {
    let block = expand::<32>(&[w]);
    Zeroizing::new(std::array::from_fn(|i| block[32 - SSV_LEN + i]))
}

/// The mask of `w` without its leading zero octets, in a time that does not depend on them.
fn stripped_mask(w: &[u8; fp::LEN]) -> Zeroizing<[u8; SSV_LEN]> {
    let mut chosen = mask(w);
    let mut all_zero = Choice::from(1);
    for count in 1..=MAX_STRIPPED {
        all_zero &= w[count - 1].ct_eq(&0);
        for (byte, candidate) in chosen.iter_mut().zip(mask(&w[count..]).iter()) {
            byte.conditional_assign(candidate, all_zero);
        }
    }
    chosen
}

fn masked(value: &[u8; SSV_LEN], mask: &[u8; SSV_LEN]) -> Zeroizing<[u8; SSV_LEN]> {
    Zeroizing::new(std::array::from_fn(|i| value[i] ^ mask[i]))
}
