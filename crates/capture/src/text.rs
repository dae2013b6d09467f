//! The report as text. Whatever came from the capture or the key file is escaped.

use std::cmp::Reverse;
use std::fmt::{self, Display, Formatter};
use std::net::SocketAddr;

use mcx_documents::printable;
use mcx_keys::{CsId, KeyType};

use crate::Report;
use crate::analysis::{MAX_FLOOR_MESSAGES, MAX_STREAMS};
use crate::copies::{self, Sum};
use crate::report::{ControlMessage, Failure, Kind, Protection, Quality, StreamReport, Time};

const MAX_NAMED_RECEIVERS: usize = 5;

impl Display for Report {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        self.summary(f)?;
        for copies in copies::streams(&self.streams) {
            self.copies(f, &copies)?;
        }
        if !self.floor.is_empty() {
            writeln!(f, "\nFloor control")?;
        }
        for copies in copies::messages(&self.floor) {
            let entry = copies[0];
            let note = if entry.authenticated {
                ""
            } else {
                " (unprotected)"
            };
            writeln!(
                f,
                "{:9.3} s  {} -> {}  {}{note}",
                self.seconds(entry.time),
                entry.from,
                receivers(entry.to, copies.len()),
                entry.said
            )?;
        }
        match self.unlisted_floor_messages {
            0 => Ok(()),
            more => writeln!(f, "and {more} more, over the limit of {MAX_FLOOR_MESSAGES}"),
        }
    }
}

impl Report {
    fn summary(&self, f: &mut Formatter) -> fmt::Result {
        write!(f, "{}", count(self.frames, "frame"))?;
        if let Some(start) = self.start.and_then(Time::date) {
            write!(f, " from {start:.3}")?;
        }
        let (opened, packets) = self.streams.iter().fold((0, 0), |sum, stream| {
            (sum.0 + stream.opened, sum.1 + stream.packets)
        });
        writeln!(
            f,
            ": {}, {opened} of {} opened",
            count(self.streams.len() as u64, "stream"),
            count(packets, "packet")
        )?;
        if let Some(damage) = &self.damage {
            writeln!(
                f,
                "Reading stopped after frame {}: {}",
                self.frames,
                printable(damage)
            )?;
        }
        let skipped = [
            (self.skipped.not_rtp, "not RTP or RTCP"),
            (
                self.skipped.lone_packets,
                "a lone packet that looks like RTP or RTCP, and that no key fits",
            ),
            (self.skipped.fragments, "IP fragments are not reassembled"),
            (
                self.skipped.unknown_link_type,
                "the link type is not Ethernet, Linux cooked, loopback or raw IP",
            ),
            (
                self.skipped.over_stream_limit,
                &format!("over the limit of {MAX_STREAMS} streams"),
            ),
        ];
        for (frames, why) in skipped.into_iter().filter(|(frames, _)| *frames > 0) {
            writeln!(f, "Skipped {}: {why}", count(frames, "frame"))?;
        }
        Ok(())
    }

    /// One stream, or the sum of its copies with the receivers that have fared worst.
    fn copies(&self, f: &mut Formatter, copies: &[&StreamReport]) -> fmt::Result {
        let sum = Sum::of(copies);
        self.stream(f, &sum.total, &receivers(sum.total.to, copies.len()))?;
        if sum.under_other_keys > 0 {
            writeln!(f, "  {} opened with other keys", sum.under_other_keys)?;
        }
        if sum.with_other_problems > 0 {
            writeln!(
                f,
                "  {} did not open for other causes",
                sum.with_other_problems
            )?;
        }
        if copies.len() == 1 {
            return Ok(());
        }
        let missed = |copy: &StreamReport| {
            let lost = copy.quality.as_ref().map_or(0, |quality| quality.lost);
            lost + copy.packets - copy.opened - copy.clear
        };
        let mut troubled = copies.to_vec();
        troubled.retain(|copy| missed(copy) > 0);
        troubled.sort_by_key(|copy| Reverse(missed(copy)));
        for copy in troubled.iter().take(MAX_NAMED_RECEIVERS) {
            writeln!(f, "  to {}: {} lost or not opened", copy.to, missed(copy))?;
        }
        match troubled.len().saturating_sub(MAX_NAMED_RECEIVERS) {
            0 => Ok(()),
            more => writeln!(f, "  and {more} more such receivers; --json lists each"),
        }
    }

    fn stream(&self, f: &mut Formatter, stream: &StreamReport, to: &str) -> fmt::Result {
        let StreamReport { from, ssrc, .. } = stream;
        let kind = if stream.kind == Kind::Rtp {
            "RTP"
        } else {
            "RTCP"
        };
        writeln!(f, "\n{kind} {from} -> {to}, SSRC {ssrc}")?;
        let first = self.seconds(stream.first);
        let last = self.seconds(stream.last);
        write!(
            f,
            "  {} from {first:.3} s to {last:.3} s",
            count(stream.packets, "packet")
        )?;
        stream
            .quality
            .iter()
            .try_for_each(|quality| write!(f, ", {quality}"))?;
        writeln!(f)?;
        stream
            .keys
            .iter()
            .try_for_each(|key| writeln!(f, "  {key}"))?;
        if stream.clear > 0 {
            writeln!(f, "  {} unprotected", stream.clear)?;
        }
        for problem in &stream.problems {
            writeln!(
                f,
                "  {} did not open: {}",
                problem.packets, problem.diagnosis
            )?;
        }
        Ok(())
    }

    fn seconds(&self, time: Time) -> f64 {
        time.0.as_secs_f64() - self.start.unwrap_or_default().0.as_secs_f64()
    }
}

fn receivers(first: SocketAddr, copies: usize) -> String {
    match copies {
        1 => first.to_string(),
        _ => format!("{copies} receivers"),
    }
}

fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

impl Display for Quality {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        write!(
            f,
            "payload type {}, {} lost, {} duplicated, {} out of order",
            self.payload_type, self.lost, self.duplicates, self.out_of_order
        )?;
        self.peak_jitter_ms
            .iter()
            .try_for_each(|jitter| write!(f, ", jitter up to {jitter:.1} ms"))
    }
}

impl Display for Protection {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        write!(f, "{} opened with ", self.packets)?;
        self.gateway
            .iter()
            .try_for_each(|number| write!(f, "gateway key {number}"))?;
        let name = self
            .key_type
            .map_or("key".into(), |key_type| key_type.name().to_uppercase());
        self.key_id
            .iter()
            .try_for_each(|id| write!(f, "{name} {id}"))?;
        match (&self.user, self.guk_id) {
            (Some(user), Some(_)) => write!(f, ", sent by {}", printable(user))?,
            (None, Some(guk_id)) => write!(f, ", sent by an unnamed user with GUK-ID {guk_id}")?,
            (Some(user), None) => write!(f, " of {}", printable(user))?,
            (None, None) => {}
        }
        if self.key_type == Some(KeyType::Pck) {
            match self.cs_id {
                Some(CsId::PRIVATE_INITIATOR) => write!(f, ", sent by the caller")?,
                Some(CsId::PRIVATE_RECEIVER) => write!(f, ", sent by the called user")?,
                _ => {}
            }
        }
        write!(f, "\n    {}", self.suite)?;
        self.cs_id
            .iter()
            .try_for_each(|id| write!(f, ", CS ID {}", id.0))?;
        match self.mki_length {
            0 => write!(f, ", no MKI")?,
            len => write!(f, ", {len}-byte MKI")?,
        }
        match self.roc_rate {
            None => {}
            Some(0) => write!(f, ", no RCC")?,
            Some(rate) => write!(f, ", RCC with R = {rate}")?,
        }
        self.first_roc
            .iter()
            .try_for_each(|roc| write!(f, ", from ROC {roc}"))?;
        match self.unencrypted {
            0 => Ok(()),
            packets => write!(f, ", {packets} authenticated but not encrypted"),
        }
    }
}

impl Display for Failure {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        match self {
            Self::MissingKey { key_id } => write!(f, "the MKI seems to name key {key_id}, which was not given"),
            Self::WrongKey { key_id } => write!(f, "the MKI names key {key_id}, but the tag is wrong; the sender has another key or RAND, or a ROC over 255 without RCC"),
            Self::UnknownTalker { key_id } => write!(f, "the 4-byte MKI names GMK {key_id} but no talker; give the talker's URI, or check the key and RAND"),
            Self::Damaged { key_id } => write!(f, "the tag is wrong, though key {key_id} opened earlier packets; these are damaged or forged"),
            Self::NoKeyFits => f.write_str("no key fits; the packets are unprotected, damaged, or under a key that was not given"),
            Self::Cut => f.write_str("the capture holds only their beginning; capture again with a snapshot length of 0"),
            Self::SearchLimit => f.write_str("the search for keys reached its limit; give fewer keys and users, or filter the capture"),
        }
    }
}

impl Display for ControlMessage {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let escaped = |text: &Option<String>| text.as_deref().map(printable);
        let details = [
            escaped(&self.user),
            escaped(&self.group),
            self.priority.map(|priority| format!("priority {priority}")),
            self.duration_secs.map(|seconds| format!("for {seconds} s")),
            self.queue_position
                .map(|position| format!("position {position}")),
            self.cause.map(|cause| format!("cause {cause}")),
            escaped(&self.text),
            self.emergency.then(|| "emergency".into()),
            self.imminent_peril.then(|| "imminent peril".into()),
        ];
        f.write_str(self.message)?;
        details
            .iter()
            .flatten()
            .try_for_each(|detail| write!(f, ", {detail}"))
    }
}
