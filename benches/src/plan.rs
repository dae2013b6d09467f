//! The parts of a run, their order, and their shares of its time.

use anyhow::Result;
use mcx_loadgen::interrupt;

use crate::case::{self, Case};
use crate::{Bench, Row, computing, null_card, service, throughput};

/// What is measured in one go.
#[derive(Clone, Copy)]
enum Part {
    /// Cases whose capacities are compared with each other.
    Heat(&'static [Case]),
    Row(Row),
}

/// Each part with about the seconds that it needs. What one leaves unused goes to those after it,
/// so the short parts come first.
const PARTS: [(Part, f64); 16] = [
    (Part::Row(Row::Cipher), 5.0),
    (Part::Row(Row::IMessage), 25.0),
    (Part::Row(Row::CallCore), 25.0),
    (Part::Row(Row::FirstFrame), 15.0),
    (Part::Row(Row::NullCard), 120.0),
    (Part::Row(Row::Fairness), 25.0),
    (Part::Row(Row::Scale), 55.0),
    (Part::Row(Row::Churn), 25.0),
    (Part::Row(Row::JoinCost), 15.0),
    (Part::Row(Row::Grants), 30.0),
    (Part::Row(Row::Restart), 20.0),
    (Part::Heat(&[Case::OneToOne]), 220.0),
    (Part::Heat(&[Case::OneToOneSockets]), 40.0),
    (Part::Heat(&[Case::HundredSockets]), 50.0),
    (
        Part::Heat(&[Case::Hundred, Case::HundredMixed, Case::TwoWorkers]),
        180.0,
    ),
    (Part::Heat(&[Case::Thousand, Case::ThousandMixed]), 170.0),
];

/// Kept back from the last part, which looks at the time only between rounds.
const RESERVE: f64 = 20.0;

/// Measures the chosen rows, and writes the results after each part.
pub fn run(bench: &mut Bench) -> Result<()> {
    let mut parts = PARTS.to_vec();
    parts.retain(|&(part, _)| match part {
        Part::Heat(heat) => !throughput::visits(bench, heat).is_empty(),
        Part::Row(row) => bench.wants(row),
    });
    let mut needed = RESERVE + parts.iter().map(|(_, seconds)| seconds).sum::<f64>();
    for (part, seconds) in parts {
        bench.budget.begin_part(seconds / needed);
        needed -= seconds;
        match part {
            Part::Heat(heat) => throughput::measure(bench, heat)?,
            Part::Row(row) => measure_row(bench, row)?,
        }
        bench.save()?;
    }
    Ok(())
}

fn measure_row(bench: &mut Bench, row: Row) -> Result<()> {
    let compute = match row {
        Row::Cipher => computing::cipher::measure,
        Row::CallCore => computing::call_core,
        Row::IMessage => computing::i_message,
        Row::NullCard => return null_card::measure(bench),
        _ => return service::measure(bench, row),
    };
    let outcome = bench.guarded(compute);
    interrupt::check()?;
    if let Err(error) = outcome {
        let name = case::name(&row);
        eprintln!("{name}: FAILED: {error:#}");
        bench.results.failed_rows.insert(name, format!("{error:#}"));
    }
    Ok(())
}
