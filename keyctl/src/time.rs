//! Wall-clock time.

use std::fmt;
use std::time::SystemTime;

use jiff::SignedDuration;
use jiff::civil::{DateTime, datetime};
use jiff::fmt::temporal::Pieces;
use jiff::tz::Offset;
use mcx_link::UnixMillis;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use utoipa::ToSchema;

pub const SECOND: u64 = 1000;
pub const HOUR: u64 = 3600 * SECOND;
pub const DAY: u64 = 24 * HOUR;

// Times are reckoned from civil dates, since a `jiff::Timestamp` ends a day before the year 9999 does.
const EPOCH: DateTime = datetime(1970, 1, 1, 0, 0, 0, 0);
const LAST_SECOND: DateTime = datetime(9999, 12, 31, 23, 59, 59, 0);

pub fn wall_clock() -> UnixMillis {
    let since_1970 = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    since_1970.as_millis() as u64
}

/// What a step of the host's clock has left open about the key time. [`mcx_clock`] explains it.
#[derive(Clone, Copy, Debug, Default)]
pub struct ClockDoubt {
    /// How much of the key time rests only on the word of a clock that has jumped.
    pub unproven: u64,
    /// How far the host's clock is ahead of the key time, while a step is being ignored.
    pub host_ahead: i64,
}

/// A length of time in the largest unit that fits it twice.
pub fn span(millis: u64) -> String {
    match millis / SECOND {
        seconds @ ..120 => format!("{seconds} s"),
        seconds @ ..7200 => format!("{} min", seconds / 60),
        ..172_800 => format!("{} h", millis / HOUR),
        _ => format!("{} days", (millis + HOUR) / DAY),
    }
}

/// A time as in RFC 3339.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ToSchema)]
#[schema(value_type = String, format = DateTime)]
pub struct Time(pub UnixMillis);

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // MIKEY's 40 bits of seconds reach beyond the year 9999, which RFC 3339 cannot write.
        let millis = i64::try_from(self.0).unwrap_or(i64::MAX);
        let time = EPOCH.checked_add(SignedDuration::from_millis(millis));
        write!(f, "{}Z", time.unwrap_or(LAST_SECOND))
    }
}

impl Serialize for Time {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Time {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::parse(&String::deserialize(deserializer)?).ok_or_else(|| {
            de::Error::custom("expected an RFC 3339 time, such as 2030-01-31T06:00:00Z")
        })
    }
}

impl Time {
    /// The last day of 9999 is a common way to say "never". There the hour and the zone make no
    /// difference, so they may be left out.
    fn parse(text: &str) -> Option<Self> {
        let pieces = Pieces::parse(text.trim()).ok()?;
        let (time, offset) = match (pieces.time(), pieces.to_numeric_offset()) {
            (Some(time), Some(offset)) => (time, offset),
            (time, _) if pieces.date().year() == LAST_SECOND.year() => {
                (time.unwrap_or(LAST_SECOND.time()), Offset::UTC)
            }
            _ => return None,
        };
        let local = DateTime::from_parts(pieces.date(), time).duration_since(EPOCH);
        let since_1970 = local - SignedDuration::from_secs(offset.seconds().into());
        Some(Self(since_1970.as_millis().max(0) as u64))
    }
}

/// The seconds from `now` until `time`, where `None` is never.
pub fn seconds_until(time: Option<UnixMillis>, now: UnixMillis) -> f64 {
    time.map_or(f64::INFINITY, |at| (at as f64 - now as f64) / 1000.0)
}
