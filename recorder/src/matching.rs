//! Finds the sidecar's record of a burst that the recorder has heard.
//!
//! Packets carry no id of their burst, so the two are matched by talker and time. A recording is
//! rather left without a record than given another talker's.

use std::collections::VecDeque;
use std::time::Duration;

use serde_json::Value;

/// How far the times of a record may be from those of a burst, if both name the same talker.
const LOOSELY: Duration = Duration::from_secs(2);
/// The same if they do not name one.
const CLOSELY: Duration = Duration::from_millis(250);
const KEPT_FOR: Duration = Duration::from_secs(10);

/// A `burst_ended` event.
pub struct BurstRecord {
    fields: Value,
    start: Duration,
    end: Duration,
}

/// What the recorder knows of a burst. Times are since 1970.
pub struct Heard<'a> {
    pub user: Option<&'a str>,
    pub ssrc: u32,
    /// Where the record's start is that of the first packet.
    pub start: Option<Duration>,
    pub end: Duration,
    pub packets: u64,
}

impl BurstRecord {
    /// `None` for a burst in which nothing was said.
    pub fn of_event(mut fields: Value) -> Option<Self> {
        let time = |name: &str| {
            let time: jiff::Timestamp = fields[name].as_str()?.parse().ok()?;
            Duration::try_from(time.as_duration()).ok()
        };
        let start = time("start")?;
        let end = time("end")?;
        fields.as_object_mut()?.remove("time");
        (fields["packets"].as_u64()? > 0).then_some(Self { fields, start, end })
    }

    pub fn is_opus(&self) -> bool {
        self.fields["codec"] == "opus"
    }

    /// Whether it is the same talker's, if that can be told.
    fn is_of(&self, heard: &Heard<'_>) -> Option<bool> {
        match self.fields["user"].as_str().zip(heard.user) {
            Some((own, named)) => Some(own == named),
            // The relay may have numbered the stream anew, so another SSRC shows nothing.
            None => (self.fields["ssrc"] == heard.ssrc).then_some(true),
        }
    }

    fn distance(&self, heard: &Heard<'_>) -> Duration {
        let of_start = heard.start.map(|start| start.abs_diff(self.start));
        of_start
            .unwrap_or_default()
            .max(heard.end.abs_diff(self.end))
    }
}

/// The latest records of one call.
#[derive(Default)]
pub struct Records(VecDeque<Entry>);

struct Entry {
    record: BurstRecord,
    arrived: Duration,
    is_taken: bool,
}

impl Records {
    /// The same record may come from each sidecar of a cluster.
    pub fn add(&mut self, now: Duration, record: BurstRecord) {
        self.0
            .retain(|entry| now.abs_diff(entry.arrived) < KEPT_FOR);
        if self
            .0
            .iter()
            .all(|entry| entry.record.fields != record.fields)
        {
            self.0.push_back(Entry {
                record,
                arrived: now,
                is_taken: false,
            });
        }
    }

    /// The fields of the record that fits, which no other burst then gets.
    pub fn take(&mut self, heard: &Heard<'_>) -> Option<Value> {
        let position = self.by_talker(heard).or_else(|| self.by_time(heard))?;
        self.0[position].is_taken = true;
        Some(self.0[position].record.fields.clone())
    }

    fn by_talker(&self, heard: &Heard<'_>) -> Option<usize> {
        let fitting = self.free().filter(|(_, record)| {
            record.is_of(heard) == Some(true) && heard.end.abs_diff(record.end) <= LOOSELY
        });
        let best = fitting.min_by_key(|(_, record)| {
            let packets = record.fields["packets"].as_u64().unwrap_or(0);
            let steps = record.distance(heard).as_millis() / CLOSELY.as_millis();
            (steps, packets.abs_diff(heard.packets))
        });
        best.map(|(position, _)| position)
    }

    fn by_time(&self, heard: &Heard<'_>) -> Option<usize> {
        let mut fitting = self.free().filter(|(_, record)| {
            record.is_of(heard).is_none() && record.distance(heard) <= CLOSELY
        });
        let (position, first) = fitting.next()?;
        let is_unambiguous = fitting.all(|(_, other)| {
            ["leg", "user"]
                .iter()
                .all(|name| other.fields[name] == first.fields[name])
        });
        is_unambiguous.then_some(position)
    }

    fn free(&self) -> impl Iterator<Item = (usize, &BurstRecord)> {
        let entries = self.0.iter().enumerate();
        let free = entries.filter(|(_, entry)| !entry.is_taken);
        free.map(|(position, entry)| (position, &entry.record))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// Each of `bursts` is a leg, its SSRC, and the second at which it ended.
    fn records(bursts: &[(&str, u32, u32)]) -> Records {
        let mut records = Records::default();
        for (leg, ssrc, second) in bursts.iter().chain(bursts) {
            let end = format!("1970-01-01T00:00:{second:02}Z");
            let fields = json!({
                "leg": leg, "user": leg, "ssrc": ssrc, "start": end, "end": end, "packets": 1,
            });
            records.add(Duration::ZERO, BurstRecord::of_event(fields).unwrap());
        }
        records
    }

    fn leg_of(records: &mut Records, user: Option<&str>, ssrc: u32, second: u64) -> Value {
        let heard = Heard {
            user,
            ssrc,
            start: None,
            end: Duration::from_secs(second),
            packets: 1,
        };
        records.take(&heard).unwrap_or_default()["leg"].clone()
    }

    #[test]
    fn a_record_goes_to_its_talker_once() {
        let mut records = records(&[("a", 1, 10), ("b", 2, 10)]);
        assert_eq!(leg_of(&mut records, Some("c"), 1, 10), Value::Null);
        assert_eq!(leg_of(&mut records, None, 2, 11), "b");
        assert_eq!(leg_of(&mut records, Some("a"), 9, 11), "a");
        assert_eq!(leg_of(&mut records, Some("a"), 9, 11), Value::Null);
    }

    #[test]
    fn an_unnamed_stream_gets_a_record_only_if_no_other_talkers_fits() {
        let mut records = records(&[("a", 1, 10), ("b", 2, 10), ("c", 3, 20)]);
        assert_eq!(leg_of(&mut records, None, 9, 10), Value::Null);
        assert_eq!(leg_of(&mut records, None, 9, 21), Value::Null);
        assert_eq!(leg_of(&mut records, None, 9, 20), "c");
    }
}
