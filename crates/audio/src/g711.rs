//! ITU-T G.711, the telephone codec: 8,000 samples a second, of one byte each.

use serde::{Deserialize, Serialize};

/// The µ-law adds this to a sample, so that each segment begins at a power of two.
const MU_BIAS: u16 = 0x84;
/// The A-law inverts every other bit.
const A_INVERSION: u8 = 0x55;
const POSITIVE: u8 = 0x80;

/// One of the two ways to squeeze a sample into a byte.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Law {
    /// PCMU, payload type 0.
    Mu,
    /// PCMA, payload type 8.
    A,
}

impl Law {
    /// The sample on a 16-bit scale (tables 1 and 2 of G.711).
    #[inline]
    pub fn decode(self, byte: u8) -> i16 {
        let code = i16::from(byte ^ self.inversion());
        let step = code & 0x0f;
        let magnitude = match (self, code >> 4 & 7) {
            (Self::Mu, segment) => (((step << 3) + MU_BIAS as i16) << segment) - MU_BIAS as i16,
            (Self::A, 0) => (step << 4) + 8,
            (Self::A, segment) => ((step << 4) + 0x108) << (segment - 1),
        };
        if byte & POSITIVE == 0 {
            -magnitude
        } else {
            magnitude
        }
    }

    /// The byte whose interval holds `sample`.
    pub fn encode(self, sample: i16) -> u8 {
        let bias = if self == Self::Mu { MU_BIAS } else { 0 };
        let magnitude = (sample.unsigned_abs() + bias).min(0x7fff);
        let segment = (magnitude | 0x80).ilog2() - 7;
        let shift = match self {
            Self::Mu => segment + 3,
            Self::A => segment.max(1) + 3,
        };
        let code = (segment as u8) << 4 | (magnitude >> shift) as u8 & 0x0f;
        let sign = if sample < 0 { 0 } else { POSITIVE };
        sign | (code ^ self.inversion())
    }

    /// The bits below the sign that are inverted on the wire.
    fn inversion(self) -> u8 {
        match self {
            Self::Mu => 0x7f,
            Self::A => A_INVERSION,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_ends_of_both_laws_have_the_values_of_g711() {
        let mu = [0xff, 0x7f, 0x80, 0x00].map(|byte| Law::Mu.decode(byte));
        assert_eq!(mu, [0, 0, 32_124, -32_124]);
        let a = [0xd5, 0x55, 0xaa, 0x2a].map(|byte| Law::A.decode(byte));
        assert_eq!(a, [8, -8, 32_256, -32_256]);
    }

    #[test]
    fn every_sample_is_coded_to_within_its_step() {
        for law in [Law::Mu, Law::A] {
            for sample in i16::MIN..=i16::MAX {
                let error = law.decode(law.encode(sample)).abs_diff(sample);
                assert!(error <= 8 + sample.unsigned_abs() / 30, "{law:?} {sample}");
            }
        }
    }
}
