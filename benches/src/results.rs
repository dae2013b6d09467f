//! Every figure of every repeat.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::case::Case;
use crate::computing::Work;
use crate::contender::Contender;

/// Rates are of delivered packets a second. A flag is 0 or 1, so its median is the majority.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Figure {
    Capacity,
    GeneratorLimited,
    CpuNsPerPacket,
    PeakMemoryBytes,
    XdpShare,
    XdpReceivedShare,
    SendingRate,
    WireGigabits,
    UserSeconds,
    CpuSeconds,
    LatencyRate,
    P50Us,
    P99Us,
    P999Us,
    OverloadOffered,
    OverloadDelivered,
    OverloadP99Us,
    OverloadPresses,
    OverloadGrants,
    OverloadGrantP50Us,
    AloneP99Us,
    BesideLargeP99Us,
    LargeFanOutUs,
    IdleCpuShare,
    Lost,
    ChangesPerSecond,
    JoinUs,
    JoinCpuUs,
    GrantP50Us,
    GrantP99Us,
    PressToLastListenerUs,
    FrameToLastListenerUs,
    RestartUs,
}

#[derive(Debug, Serialize)]
pub struct Failure {
    pub case: Case,
    pub contender: Contender,
    pub reason: String,
}

#[derive(Debug, Default, Serialize)]
pub struct Results {
    samples: BTreeMap<Case, BTreeMap<Contender, BTreeMap<Figure, Vec<f64>>>>,
    /// Nanoseconds for work that needs no network.
    times: BTreeMap<Work, Vec<f64>>,
    pub failures: Vec<Failure>,
    /// The reason for each row that failed as a whole.
    pub failed_rows: BTreeMap<String, String>,
}

impl Results {
    pub fn record(&mut self, case: Case, contender: Contender, figures: &[(Figure, f64)]) {
        let samples = self
            .samples
            .entry(case)
            .or_default()
            .entry(contender)
            .or_default();
        for &(figure, value) in figures {
            samples.entry(figure).or_default().push(value);
        }
    }

    pub fn record_time(&mut self, work: Work, nanoseconds: f64) {
        self.times.entry(work).or_default().push(nanoseconds);
    }

    /// The median, in nanoseconds.
    pub fn time(&self, work: Work) -> Option<f64> {
        Some(median(self.times.get(&work)?))
    }

    pub fn fail(&mut self, case: Case, contender: Contender, reason: String) {
        self.failures.push(Failure {
            case,
            contender,
            reason,
        });
    }

    pub fn has_failed(&self, case: Case, contender: Contender) -> bool {
        (self.failures.iter()).any(|failure| (failure.case, failure.contender) == (case, contender))
    }

    pub fn of(&self, case: Case, contender: Contender) -> Figures<'_> {
        let case = if contender.is_ours() || (contender.is_earlier() && case.has_own_keys()) {
            case
        } else {
            case.for_peers()
        };
        Figures(
            self.samples
                .get(&case)
                .and_then(|case| case.get(&contender)),
        )
    }
}

/// One contender's figures in one case. Each is `None` if it was not measured.
#[derive(Clone, Copy)]
pub struct Figures<'a>(Option<&'a BTreeMap<Figure, Vec<f64>>>);

impl Figures<'_> {
    pub fn median(self, figure: Figure) -> Option<f64> {
        Some(median(self.0?.get(&figure)?))
    }

    pub fn samples(self, figure: Figure) -> Option<usize> {
        Some(self.0?.get(&figure)?.len())
    }

    /// The part of the CPU time for each packet that is spent in user space, in nanoseconds.
    pub fn user_ns_per_packet(self) -> Option<f64> {
        let share = self.total(Figure::UserSeconds)? / self.total(Figure::CpuSeconds)?;
        Some(share * self.median(Figure::CpuNsPerPacket)?)
    }

    /// The least and the greatest.
    pub fn range(self, figure: Figure) -> Option<(f64, f64)> {
        let sorted = self.sorted(figure)?;
        Some((sorted[0], sorted[sorted.len() - 1]))
    }

    pub fn total(self, figure: Figure) -> Option<f64> {
        Some(self.sorted(figure)?.iter().sum())
    }

    pub fn generator_limited(self) -> bool {
        self.median(Figure::GeneratorLimited)
            .is_some_and(|share| share >= 0.5)
    }

    fn sorted(self, figure: Figure) -> Option<Vec<f64>> {
        let mut values = self.0?.get(&figure)?.clone();
        values.sort_by(f64::total_cmp);
        Some(values)
    }
}

/// There must be a value.
fn median(values: &[f64]) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    f64::midpoint(sorted[(sorted.len() - 1) / 2], sorted[sorted.len() / 2])
}
