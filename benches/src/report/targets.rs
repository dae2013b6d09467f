//! The targets other than those for line rate, each as a figure beside its bound.

use serde::Serialize;

use crate::case::Case;
use crate::contender::Contender::{self, Bare, Earlier, Rtpengine, Uring, Xdp};
use crate::results::{Figure, Figures, Results};
use crate::service::CHANGES_PER_SECOND;

#[derive(Clone, Copy, Debug, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Bound {
    AtLeast(f64),
    AtMost(f64),
    /// The figure is shown for its own sake.
    None,
}

impl Bound {
    pub fn verdict(self, measured: f64) -> Option<Verdict> {
        let met = match self {
            Self::AtLeast(least) => measured >= least,
            Self::AtMost(most) => measured <= most,
            Self::None => return None,
        };
        Some(if met { Verdict::Met } else { Verdict::Missed })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Met,
    Missed,
    /// The conditions of the target could not be brought about.
    NotShown,
    NotMeasured,
}

#[derive(Debug, Serialize)]
pub struct Target {
    pub case: Case,
    pub what: String,
    pub measured: f64,
    pub bound: Bound,
    pub verdict: Option<Verdict>,
    pub note: String,
}

/// The targets for which there are figures. `ours` is the back end that stands for mcx.
pub fn judge(results: &Results, ours: Option<Contender>) -> Vec<Target> {
    let Some(ours) = ours else {
        return Vec::new();
    };
    let mut judge = Judge {
        results,
        ours,
        targets: Vec::new(),
    };
    for case in [Case::OneToOne, Case::Hundred] {
        judge.speed(case, Uring, Earlier, 0.97);
    }
    for case in Case::FAN_OUT {
        if ours != Xdp {
            judge.speed(case, ours, Bare, 0.92);
            judge.speed(case, ours, Rtpengine, 2.0);
        }
        judge.speed(case, Xdp, Uring, 2.0);
    }
    for case in [Case::OneToOne, Case::Hundred] {
        judge.overload(case);
    }
    for case in super::CAPACITY_CASES {
        judge.latency(case);
    }
    judge.fairness();
    judge.scale();
    judge.churn(Case::Joins);
    judge.churn(Case::Rekeys);
    judge.join_cost();
    judge.grants();
    judge.restart();
    judge.workers();
    judge.targets
}

/// Each method returns `None`, and adds nothing more, when a figure is missing.
struct Judge<'a> {
    results: &'a Results,
    ours: Contender,
    targets: Vec<Target>,
}

impl<'a> Judge<'a> {
    fn add(&mut self, case: Case, what: &str, measured: f64, bound: Bound) -> &mut Target {
        self.targets.push_mut(Target {
            case,
            what: what.into(),
            measured,
            bound,
            verdict: bound.verdict(measured),
            note: String::new(),
        })
    }

    fn own(&self, case: Case) -> Figures<'a> {
        self.results.of(case, self.ours)
    }

    fn growth(&self, figure: Figure, from: Case, to: Case) -> Option<f64> {
        Some(self.own(to).median(figure)? / self.own(from).median(figure)?)
    }

    /// A rate that the generator capped says nothing of the relay, so then CPU time decides.
    fn speed(&mut self, case: Case, who: Contender, peer: Contender, least: f64) -> Option<()> {
        let (own, other) = (self.results.of(case, who), self.results.of(case, peer));
        let by_rate = own.median(Figure::Capacity)? / other.median(Figure::Capacity)?;
        let by_cpu = other.median(Figure::CpuNsPerPacket)? / own.median(Figure::CpuNsPerPacket)?;
        let (measured, note) = match own.generator_limited() || other.generator_limited() {
            true => (
                by_cpu,
                format!("by CPU, as the generator was the limit; {by_rate:.2} by rate"),
            ),
            false => (by_rate, format!("by rate; {by_cpu:.2} by CPU")),
        };
        let what = format!("speed, {who} / {peer}");
        self.add(case, &what, measured, Bound::AtLeast(least)).note = note;
        Some(())
    }

    fn overload(&mut self, case: Case) -> Option<()> {
        let own = self.own(case);
        let capacity = own.median(Figure::Capacity)?;
        let offered = own.median(Figure::OverloadOffered)? / capacity;
        let delivered = own.median(Figure::OverloadDelivered)? / capacity;
        let granted = own.total(Figure::OverloadGrants)? / own.total(Figure::OverloadPresses)?;
        let figures = [
            ("overload, delivered / capacity", delivered, 0.9),
            ("overload, grants / presses", granted, 1.0),
        ];
        for (what, measured, least) in figures {
            let target = self.add(case, what, measured, Bound::AtLeast(least));
            target.note = format!("offered {offered:.2} times the capacity");
            if target.verdict == Some(Verdict::Met) && (offered < 1.9 || own.generator_limited()) {
                target.verdict = Some(Verdict::NotShown);
                target.note += "; the generator was the limit";
            }
        }
        Some(())
    }

    fn latency(&mut self, case: Case) -> Option<()> {
        let bare = self.results.of(case, Bare).median(Figure::P99Us)?;
        let ratio = self.own(case).median(Figure::P99Us)? / bare;
        let what = format!("p99 at half the capacity, {} / bare", self.ours);
        self.add(case, &what, ratio, Bound::AtMost(1.5));
        Some(())
    }

    fn fairness(&mut self) -> Option<()> {
        let own = self.own(Case::SmallCalls);
        let ratio = own.median(Figure::BesideLargeP99Us)? / own.median(Figure::LargeFanOutUs)?;
        let what = "p99 beside a call of 1,000 / that call's fan-out";
        self.add(Case::SmallCalls, what, ratio, Bound::AtMost(0.5));
        Some(())
    }

    fn scale(&mut self) -> Option<()> {
        let (case, own) = (Case::TenThousandCalls, self.own(Case::TenThousandCalls));
        let megabytes = own.range(Figure::PeakMemoryBytes)?.1 / 1e6;
        self.add(
            case,
            "the relay's memory, MB",
            megabytes,
            Bound::AtMost(512.0),
        );
        let idle = own.median(Figure::IdleCpuShare)? * 100.0;
        self.add(case, "idle CPU, %", idle, Bound::AtMost(1.0));
        let ratio = self.growth(Figure::CpuNsPerPacket, Case::ThousandCalls, case)?;
        self.add(
            case,
            "CPU per packet / that of 1,000 calls",
            ratio,
            Bound::AtMost(1.25),
        );
        Some(())
    }

    fn churn(&mut self, case: Case) -> Option<()> {
        let own = self.own(case);
        let share = own.median(Figure::ChangesPerSecond)? / CHANGES_PER_SECOND;
        self.add(
            case,
            "changes made / 1,000 a second",
            share,
            Bound::AtLeast(0.98),
        );
        self.add(
            case,
            "packets lost",
            own.total(Figure::Lost)?,
            Bound::AtMost(0.0),
        );
        Some(())
    }

    fn join_cost(&mut self) -> Option<()> {
        let case = Case::JoinFiveThousand;
        for (figure, cost) in [(Figure::JoinUs, "time"), (Figure::JoinCpuUs, "CPU")] {
            let ratio = self.growth(figure, Case::JoinFifty, case)?;
            let what = format!("{cost} of a join / that in a call of 50");
            self.add(case, &what, ratio, Bound::AtMost(1.25));
        }
        Some(())
    }

    fn grants(&mut self) -> Option<()> {
        for case in [Case::GrantHundred, Case::GrantThousand] {
            let ratio = self.growth(Figure::GrantP50Us, Case::GrantTen, case)?;
            self.add(
                case,
                "press to grant / that in a call of 10",
                ratio,
                Bound::AtMost(1.5),
            );
        }
        Some(())
    }

    fn restart(&mut self) -> Option<()> {
        let (_, slowest) = self.own(Case::Restart).range(Figure::RestartUs)?;
        let what = "slowest return of 1,000 calls, ms";
        self.add(Case::Restart, what, slowest / 1e3, Bound::AtMost(350.0));
        Some(())
    }

    fn workers(&mut self) -> Option<()> {
        let case = Case::TwoWorkers;
        let ratio = self.growth(Figure::Capacity, Case::Hundred, case)?;
        let limited = self.own(case).generator_limited();
        let target = self.add(
            case,
            "rate at 1:100 / that of one worker",
            ratio,
            Bound::None,
        );
        if limited {
            target.note = "the generator was the limit".into();
        }
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn verdicts(generator_limited: f64) -> Vec<(f64, Option<Verdict>)> {
        let mut results = Results::default();
        let samples = [
            (Uring, 150.0, 5.0),
            (Uring, 9.0, 5.0),
            (Uring, 160.0, 5.0),
            (Rtpengine, 100.0, 10.0),
        ];
        for (contender, rate, cpu) in samples {
            let figures = [
                (Figure::Capacity, rate),
                (Figure::CpuNsPerPacket, cpu),
                (Figure::GeneratorLimited, generator_limited),
            ];
            results.record(Case::Hundred, contender, &figures);
        }
        let targets = judge(&results, Some(Uring));
        targets
            .iter()
            .map(|target| (target.measured, target.verdict))
            .collect()
    }

    #[test]
    fn the_median_rate_decides_unless_the_generator_capped_it() {
        assert_eq!(verdicts(0.0), [(1.5, Some(Verdict::Missed))]);
        assert_eq!(verdicts(1.0), [(2.0, Some(Verdict::Met))]);
    }
}
