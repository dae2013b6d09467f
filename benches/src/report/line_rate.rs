//! The targets for line rate. Each has its line whenever its row was chosen, measured or not.

use serde::Serialize;

use super::targets::{Bound, Verdict};
use crate::Row;
use crate::case::Case;
use crate::computing::Work;
use crate::computing::cipher::{Library, SPEECH, Trial, VIDEO};
use crate::contender::Contender::{self, Bare, BareXdp, Mmsg, Rtpengine, Uring, Xdp, XdpBoth};
use crate::results::{Figure, Figures, Results};

/// With less than this share of its packets by AF_XDP, a relay does not stand for AF_XDP.
const MIN_XDP_SHARE: f64 = 0.95;
/// What two timings of the same code differ by.
const TIMING_NOISE: f64 = 0.05;

#[derive(Debug, Serialize)]
pub struct Line {
    pub what: String,
    pub measured: Option<f64>,
    pub bound: Bound,
    pub verdict: Option<Verdict>,
    pub note: String,
}

/// A figure, and how far it can be trusted.
struct Finding {
    value: f64,
    note: String,
    may_be_too_low: bool,
    may_be_too_high: bool,
}

impl Finding {
    fn new(value: f64, note: String) -> Self {
        Self {
            value,
            note,
            may_be_too_low: false,
            may_be_too_high: false,
        }
    }

    /// A verdict stands unless the doubt about the figure could turn it.
    fn verdict(&self, bound: Bound) -> Option<Verdict> {
        let verdict = bound.verdict(self.value)?;
        let is_above = (verdict == Verdict::Met) == matches!(bound, Bound::AtLeast(_));
        let is_doubtful = if is_above {
            self.may_be_too_high
        } else {
            self.may_be_too_low
        };
        Some(if is_doubtful {
            Verdict::NotShown
        } else {
            verdict
        })
    }

    /// Takes note of what kept a relay below its own limit, if anything did.
    fn is_held_back(&mut self, contender: Contender, figures: Figures<'_>) -> bool {
        let shares = [Figure::XdpShare, Figure::XdpReceivedShare];
        let shares = shares.into_iter().filter_map(|share| figures.median(share));
        let share = shares.fold(1.0, f64::min);
        if share < MIN_XDP_SHARE {
            self.note += &format!("; only {:.0} % went by AF_XDP", share * 100.0);
        }
        if figures.generator_limited() {
            self.note += &format!("; the generator was the limit for {contender}");
        }
        share < MIN_XDP_SHARE || figures.generator_limited()
    }
}

/// The lines so far, for the rows that were chosen.
struct Sheet<'a> {
    rows: &'a [Row],
    lines: Vec<Line>,
}

impl Sheet<'_> {
    fn add(&mut self, row: Row, what: &str, bound: Bound, finding: Option<Finding>) {
        if !self.rows.contains(&row) {
            return;
        }
        self.lines.push(Line {
            what: what.into(),
            measured: finding.as_ref().map(|finding| finding.value),
            bound,
            verdict: match &finding {
                Some(finding) => finding.verdict(bound),
                None => Some(Verdict::NotMeasured),
            },
            note: finding.map(|finding| finding.note).unwrap_or_default(),
        });
    }
}

pub fn judge(results: &Results, rows: &[Row]) -> Vec<Line> {
    let mut sheet = Sheet {
        rows,
        lines: Vec::new(),
    };
    judge_null_card(&mut sheet, results);
    judge_veth(&mut sheet, results);
    judge_delays(&mut sheet, results);
    judge_computing(&mut sheet, results);
    sheet.lines
}

fn judge_null_card(sheet: &mut Sheet<'_>, results: &Results) {
    let mut add = |what, bound, finding| sheet.add(Row::NullCard, what, bound, finding);
    add(
        "1:1,000 by AF_XDP to the null card, against the bare AF_XDP sender",
        Bound::AtLeast(0.9),
        speed(results, Case::NullThousand, Xdp, BareXdp),
    );
    add(
        "Our user-space time for each listener there, ns",
        Bound::AtMost(25.0),
        user_time(results),
    );
    add(
        "1:1,000 on io_uring to the null card, against its bare sender",
        Bound::AtLeast(0.95),
        speed(results, Case::NullThousand, Uring, Bare),
    );
    add(
        "The same with a key and a stream for each listener",
        Bound::AtLeast(0.85),
        speed(results, Case::NullOwnKeys, Uring, Bare),
    );
    add(
        "1,200 bytes by AF_XDP to the null card, re-encrypted 1:1, Gbit/s",
        Bound::None,
        gigabits(results, Case::NullVideo),
    );
    add(
        "The same at 1:1,000 with a key for each listener, Gbit/s",
        Bound::None,
        gigabits(results, Case::NullOwnKeysVideo),
    );
}

fn judge_veth(sheet: &mut Sheet<'_>, results: &Results) {
    let one_to_one = [
        (
            "by AF_XDP both ways, against rtpengine",
            XdpBoth,
            Rtpengine,
            4.0,
        ),
        ("on io_uring, against the bare forwarder", Uring, Bare, 0.9),
        ("on io_uring, against rtpengine", Uring, Rtpengine, 1.8),
        ("on io_uring, against our own `mmsg`", Uring, Mmsg, 1.05),
    ];
    for (how, ours, peer, least) in one_to_one {
        let finding = speed(results, Case::OneToOne, ours, peer);
        let what = format!("1:1 re-encrypted {how}");
        sheet.add(Row::OneToOne, &what, Bound::AtLeast(least), finding);
    }
    for case in Case::FAN_OUT {
        let what = format!("Fan-out by AF_XDP on veth, against rtpengine: {case}");
        let finding = speed(results, case, Xdp, Rtpengine);
        sheet.add(Row::FanOut, &what, Bound::AtLeast(4.5), finding);
    }
    let with_sockets = [
        ("1:1 on io_uring", Case::OneToOneSockets, Uring),
        ("1:100 on io_uring", Case::HundredSockets, Uring),
        ("1:100 by AF_XDP", Case::HundredSockets, Xdp),
    ];
    for (how, case, ours) in with_sockets {
        let what = format!("With sockets as listeners, against rtpengine: {how}");
        let finding = speed(results, case, ours, Rtpengine);
        sheet.add(Row::Sockets, &what, Bound::None, finding);
    }
}

fn judge_delays(sheet: &mut Sheet<'_>, results: &Results) {
    sheet.add(
        Row::FirstFrame,
        "Press to the first frame at the last of 1,000 listeners, against one frame's fan-out",
        Bound::AtMost(2.5),
        first_frame(results.of(Case::FirstFrame, Uring)),
    );
    let figures = results.of(Case::OneToOne, Uring);
    let delivered = || {
        let share =
            figures.median(Figure::OverloadDelivered)? / figures.median(Figure::Capacity)?;
        let (note, is_short) = overload_offer(figures)?;
        Some(Finding {
            may_be_too_high: is_short,
            ..Finding::new(share, note)
        })
    };
    let p99 = || {
        let (note, is_short) = overload_offer(figures)?;
        Some(Finding {
            may_be_too_low: is_short,
            ..Finding::new(figures.median(Figure::OverloadP99Us)? / 1e3, note)
        })
    };
    let what = "Offered twice the capacity at 1:1: the share of the peak that is delivered";
    sheet.add(Row::Overload, what, Bound::AtLeast(0.9), delivered());
    sheet.add(Row::Overload, "Its p99, ms", Bound::AtMost(150.0), p99());
}

fn judge_computing(sheet: &mut Sheet<'_>, results: &Results) {
    let ratio = |slower, faster, unit_ns: f64, unit| {
        let slower = results.time(slower)?;
        let faster = results.time(faster)?;
        let note = format!("{:.2} and {:.2} {unit}", slower / unit_ns, faster / unit_ns);
        Some(Finding::new(slower / faster, note))
    };
    sheet.add(
        Row::CallCore,
        "The call core's time with 10,000 calls taking turns, against one call",
        Bound::AtMost(1.4),
        ratio(Work::TenThousandCalls, Work::OneCall, 1e3, "µs"),
    );
    sheet.add(
        Row::Cipher,
        "The speed of our cipher, against `ring`'s",
        Bound::AtLeast(1.0 - TIMING_NOISE),
        cipher_speed(results),
    );
    sheet.add(
        Row::IMessage,
        "I_MESSAGEs opened a second, against wolfSSL",
        Bound::AtLeast(10.0),
        ratio(Work::OpenMessageInWolfssl, Work::OpenMessage, 1e6, "ms"),
    );
}

/// The ratio of the rates.
fn speed(results: &Results, case: Case, ours: Contender, peer: Contender) -> Option<Finding> {
    let rate = match case.place_on_null_card() {
        Some(_) => Figure::SendingRate,
        None => Figure::Capacity,
    };
    let own = results.of(case, ours);
    let other = results.of(case, peer);
    let by_cpu = other.median(Figure::CpuNsPerPacket)? / own.median(Figure::CpuNsPerPacket)?;
    let note = format!("{by_cpu:.2} by CPU time");
    let mut finding = Finding::new(own.median(rate)? / other.median(rate)?, note);
    finding.may_be_too_low = finding.is_held_back(ours, own);
    finding.may_be_too_high = finding.is_held_back(peer, other);
    Some(finding)
}

fn user_time(results: &Results) -> Option<Finding> {
    let own = results.of(Case::NullThousand, Xdp);
    let note = format!(
        "of {:.0} ns in all, by timer ticks over {:.0} s",
        own.median(Figure::CpuNsPerPacket)?,
        own.total(Figure::CpuSeconds)?,
    );
    let mut finding = Finding::new(own.user_ns_per_packet()?, note);
    finding.may_be_too_high = finding.is_held_back(Xdp, own);
    Some(finding)
}

fn gigabits(results: &Results, case: Case) -> Option<Finding> {
    let own = results.of(case, Xdp);
    let gigabits = own.median(Figure::WireGigabits)?;
    let busy = own.median(Figure::SendingRate)? * own.median(Figure::CpuNsPerPacket)? / 1e9;
    let note = format!(
        "with Ethernet's overhead; {:.1} by CPU time",
        gigabits / busy
    );
    let mut finding = Finding::new(gigabits, note);
    finding.may_be_too_low = finding.is_held_back(Xdp, own);
    Some(finding)
}

fn first_frame(figures: Figures<'_>) -> Option<Finding> {
    let first = figures.median(Figure::PressToLastListenerUs)? / 1e3;
    let later = figures.median(Figure::FrameToLastListenerUs)? / 1e3;
    let note = format!("{first:.1} and {later:.1} ms, Floor Taken included");
    Some(Finding::new(first / later, note))
}

/// Says what was offered, and whether that was short of twice the relay's capacity.
fn overload_offer(figures: Figures<'_>) -> Option<(String, bool)> {
    let offered = figures.median(Figure::OverloadOffered)? / figures.median(Figure::Capacity)?;
    let is_short = offered < 2.0 || figures.generator_limited();
    let cause = if is_short {
        "; the generator was the limit"
    } else {
        ""
    };
    Some((format!("offered {offered:.2} times{cause}"), is_short))
}

/// Compares what the longer payload adds, which leaves out SRTP's own work for each packet.
fn cipher_speed(results: &Results) -> Option<Finding> {
    let added = |library| {
        let time = |payload| {
            results.time(Work::Encrypt(Trial {
                library,
                payload,
                keys: 1000,
            }))
        };
        Some(time(VIDEO)? - time(SPEECH)?)
    };
    let note = "by what 1,200 bytes take more than 33; the target is 1, less the noise".into();
    Some(Finding::new(
        added(Library::Ring)? / added(Library::Srtp)?,
        note,
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The verdict on AF_XDP both ways, whose target is 400 here.
    fn verdict(rate: f64, limited: Option<Contender>, received_share: f64) -> Option<Verdict> {
        let mut results = Results::default();
        for (contender, rate) in [(XdpBoth, rate), (Rtpengine, 100.0)] {
            let figures = [
                (Figure::Capacity, rate),
                (Figure::CpuNsPerPacket, 1e9 / rate),
                (
                    Figure::GeneratorLimited,
                    f64::from(limited == Some(contender)),
                ),
            ];
            results.record(Case::OneToOne, contender, &figures);
        }
        results.record(
            Case::OneToOne,
            XdpBoth,
            &[(Figure::XdpReceivedShare, received_share)],
        );
        judge(&results, &[Row::OneToOne])[0].verdict
    }

    #[test]
    fn a_verdict_stands_unless_a_relay_that_was_held_back_could_turn_it() {
        assert_eq!(verdict(410.0, None, 1.0), Some(Verdict::Met));
        assert_eq!(verdict(390.0, None, 1.0), Some(Verdict::Missed));
        assert_eq!(verdict(410.0, Some(XdpBoth), 1.0), Some(Verdict::Met));
        assert_eq!(verdict(390.0, Some(XdpBoth), 1.0), Some(Verdict::NotShown));
        assert_eq!(
            verdict(410.0, Some(Rtpengine), 1.0),
            Some(Verdict::NotShown)
        );
        assert_eq!(verdict(390.0, Some(Rtpengine), 1.0), Some(Verdict::Missed));
        assert_eq!(verdict(390.0, None, 0.5), Some(Verdict::NotShown));
    }

    #[test]
    fn a_chosen_row_without_figures_keeps_its_line() {
        let lines = judge(&Results::default(), &[Row::IMessage]);
        assert_eq!(lines.len(), 1);
        assert_eq!(lines[0].verdict, Some(Verdict::NotMeasured));
    }
}
