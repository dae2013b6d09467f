//! The time in a message.

use std::time::{SystemTime, UNIX_EPOCH};

/// From the start of NTP time, by which timestamps and key periods count, to that of Unix time.
pub const SECONDS_1900_TO_1970: u64 = 2_208_988_800;

/// A 64-bit NTP time (RFC 3830 §6.6). Its seconds wrap in 2036; it is read as 1968 to 2104.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Timestamp(u64);

impl Timestamp {
    pub fn from_unix(seconds: u64) -> Self {
        Self(seconds.wrapping_add(SECONDS_1900_TO_1970) << 32)
    }

    /// Whole seconds since 1970; 0 for an earlier time.
    pub fn unix(self) -> u64 {
        self.since_1900().saturating_sub(SECONDS_1900_TO_1970)
    }

    /// From 32 bits of seconds and 32 of fraction.
    pub fn from_ntp(bits: u64) -> Self {
        Self(bits)
    }

    pub fn ntp(self) -> u64 {
        self.0
    }

    pub(crate) fn since_1900(self) -> u64 {
        let wrapped = self.0 >> 63 == 0;
        u64::from(wrapped) << 32 | self.0 >> 32
    }
}

/// Drops the fraction of a second.
impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        Self::from_unix(time.duration_since(UNIX_EPOCH).map_or(0, |d| d.as_secs()))
    }
}
