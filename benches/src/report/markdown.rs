//! The tables.

use clap::ValueEnum;
use mcx_loadgen::text::{count, time};

use super::Conditions;
use super::targets::{Bound, Target, Verdict};
use crate::case::Case;
use crate::contender::Contender;
use crate::results::{Figure, Figures, Results};

/// A heading, the figure whose median it shows, and how that is written.
type Column = (&'static str, Figure, fn(f64) -> String);

const CPU: Column = ("CPU per packet", Figure::CpuNsPerPacket, |ns| {
    time(ns / 1e3)
});
const MEMORY: Column = ("Memory", Figure::PeakMemoryBytes, |bytes| {
    format!("{:.0} MB", bytes / 1e6)
});
const LOST: Column = ("Packets lost", Figure::Lost, count);

/// A table has a row for each case and contender that has the figure of its first column.
const TABLES: &[(&str, &[Column])] = &[
    (
        "Capacity: delivered packets a second with under 0.01 % loss",
        &[
            ("Packets/s (range)", Figure::Capacity, count),
            CPU,
            MEMORY,
            ("By AF_XDP", Figure::XdpShare, percent),
            ("Limit", Figure::GeneratorLimited, |share| {
                if share >= 0.5 { "generator" } else { "relay" }.into()
            }),
        ],
    ),
    (
        "Latency from the scheduled send time, at half the capacity",
        &[
            ("Packets/s", Figure::LatencyRate, count),
            ("p50", Figure::P50Us, time),
            ("p99", Figure::P99Us, time),
            ("p99.9", Figure::P999Us, time),
        ],
    ),
    (
        "Offered twice the capacity",
        &[
            ("Offered/s", Figure::OverloadOffered, count),
            ("Delivered/s", Figure::OverloadDelivered, count),
            ("Press to grant, p50", Figure::OverloadGrantP50Us, time),
        ],
    ),
    (
        "Small calls beside a call of 1,000 listeners",
        &[
            ("p99 alone", Figure::AloneP99Us, time),
            ("p99 beside it", Figure::BesideLargeP99Us, time),
            ("Its whole fan-out", Figure::LargeFanOutUs, time),
        ],
    ),
    (
        "Many calls of ten members, at 90,000 packets a second",
        &[
            ("Idle CPU", Figure::IdleCpuShare, percent),
            CPU,
            MEMORY,
            LOST,
        ],
    ),
    (
        "Changes beside 50,000 packets a second",
        &[("Changes/s", Figure::ChangesPerSecond, count), LOST],
    ),
    (
        "One join",
        &[
            ("Time to the answer", Figure::JoinUs, time),
            (
                "CPU of both processes, with leaving",
                Figure::JoinCpuUs,
                time,
            ),
        ],
    ),
    (
        "Press to grant",
        &[
            ("p50", Figure::GrantP50Us, time),
            ("p99", Figure::GrantP99Us, time),
        ],
    ),
    (
        "After a kill",
        &[("Until all calls are back", Figure::RestartUs, time)],
    ),
];

const CAVEATS: &str = "\
- veth is not a network card: the sender's core also pays for delivery to the generator.
- rtpengine runs in user space on one thread; its kernel module was not measured. It decrypts
  and sends in clear, which is less work than re-encrypting.
- `bare` forwards on io_uring without cryptography or checks. Its latency is taken at mcx's rate.
- In `mixed` cases half the listeners are in another group. The peers have no such work, and
  their figures for the plain case stand for them.
- A rate also counts as too high when a queue builds up: the median latency grows by 10 ms
  during the trial, or p99 is over 100 ms.
";

pub(super) fn render(results: &Results, targets: &[Target], conditions: &Conditions) -> String {
    let Conditions {
        processor,
        cores,
        kernel,
        repeats,
        trial_seconds,
        total_seconds,
        ..
    } = conditions;
    let listeners = match conditions.sockets {
        true => "have sockets",
        false => "read frames",
    };
    let rtpengine = conditions.rtpengine.as_deref().unwrap_or("not installed");
    let mut text = format!(
        "{processor}, {cores} cores; Linux {kernel}; rtpengine {rtpengine}; listeners {listeners}.\n\
         Medians of {repeats}, from trials of {trial_seconds} s; the run took {total_seconds} s.\n"
    );
    let headings = ["Case", "Figure", "Measured", "Target", "Verdict", "Note"];
    text += &table(
        "Targets",
        &headings,
        targets.iter().map(target_row).collect(),
    );
    for (title, columns) in TABLES {
        let headings = ["Case", "Relay"]
            .into_iter()
            .chain(columns.iter().map(|column| column.0));
        text += &table(
            title,
            &Vec::from_iter(headings),
            figure_rows(results, columns),
        );
    }
    let failures = results.failures.iter().map(|failure| {
        let reason = failure
            .reason
            .replace(char::is_control, " ")
            .replace('`', "'");
        let reason = format!("`{}`", reason.replace('|', "\\|"));
        vec![
            failure.case.to_string(),
            failure.contender.to_string(),
            reason,
        ]
    });
    text += &table(
        "Could not be measured",
        &["Case", "Relay", "Why"],
        failures.collect(),
    );
    text += &format!("\n{CAVEATS}");
    if *cores < 3 {
        text +=
            "- With two workers on two cores, one of them shares its core with the generator.\n";
    }
    text
}

fn target_row(target: &Target) -> Vec<String> {
    let bound = match target.bound {
        Bound::AtLeast(least) => format!("≥ {least}"),
        Bound::AtMost(most) => format!("≤ {most}"),
        Bound::None => String::new(),
    };
    let verdict = match target.verdict {
        Some(Verdict::Met) => "met",
        Some(Verdict::Missed) => "**missed**",
        Some(Verdict::NotShown) => "not shown",
        None => "",
    };
    let (case, measured) = (target.case.to_string(), format!("{:.2}", target.measured));
    vec![
        case,
        target.what.clone(),
        measured,
        bound,
        verdict.into(),
        target.note.clone(),
    ]
}

fn figure_rows(results: &Results, columns: &[Column]) -> Vec<Vec<String>> {
    let mut rows = Vec::new();
    for &case in Case::value_variants() {
        for &contender in Contender::value_variants() {
            let figures = results.of(case, contender);
            if contender.runs(case) && figures.median(columns[0].1).is_some() {
                let cells = columns.iter().map(|column| cell(figures, column));
                rows.push(
                    [case.to_string(), contender.to_string()]
                        .into_iter()
                        .chain(cells)
                        .collect(),
                );
            }
        }
    }
    rows
}

fn cell(figures: Figures<'_>, &(_, figure, show): &Column) -> String {
    let median = figures.median(figure).map_or("-".into(), show);
    match figures.range(figure) {
        Some((least, most)) if figure == Figure::Capacity && least < most => {
            format!("{median} ({} to {})", show(least), show(most))
        }
        _ => median,
    }
}

fn percent(share: f64) -> String {
    format!("{:.2} %", share * 100.0)
}

/// Padded, to be readable on a terminal too. A table without rows is left out.
fn table(title: &str, headings: &[&str], mut rows: Vec<Vec<String>>) -> String {
    if rows.is_empty() {
        return String::new();
    }
    rows.insert(0, headings.iter().map(ToString::to_string).collect());
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    let widths: Vec<_> = (0..headings.len()).filter_map(width).collect();
    rows.insert(1, widths.iter().map(|&width| "-".repeat(width)).collect());
    let line = |row: &Vec<String>| {
        let cells = row
            .iter()
            .zip(&widths)
            .map(|(cell, width)| format!("| {cell:width$} "));
        cells.collect::<String>() + "|\n"
    };
    format!(
        "\n### {title}\n\n{}",
        rows.iter().map(line).collect::<String>()
    )
}
