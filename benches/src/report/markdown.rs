//! The tables.

use clap::ValueEnum;
use mcx_loadgen::text::{count, time};

use super::line_rate::Line;
use super::targets::{Bound, Target, Verdict};
use super::{Conditions, Machine};
use crate::case::Case;
use crate::computing::Work;
use crate::computing::cipher::{KEY_COUNTS, Library, SPEECH, Trial, VIDEO};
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
const BY_XDP: Column = ("Sent by AF_XDP", Figure::XdpShare, percent);
const LIMIT: Column = ("Limit", Figure::GeneratorLimited, |share| {
    if share >= 0.5 { "generator" } else { "relay" }.into()
});
const LOST: Column = ("Packets lost", Figure::Lost, count);

/// A table has a row for each case and contender that has the figure of its first column.
const TABLES: &[(&str, &[Column])] = &[
    (
        "Capacity: delivered packets a second with under 0.01 % loss",
        &[
            ("Packets/s (samples)", Figure::Capacity, count),
            CPU,
            MEMORY,
            BY_XDP,
            ("Received by it", Figure::XdpReceivedShare, percent),
            LIMIT,
        ],
    ),
    (
        "Sending to the null card",
        &[
            ("Packets/s (samples)", Figure::SendingRate, count),
            CPU,
            ("In user space", Figure::UserSeconds, |ns| {
                format!("{ns:.0} ns")
            }),
            ("Gbit/s", Figure::WireGigabits, |rate| format!("{rate:.2}")),
            BY_XDP,
            LIMIT,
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
            ("p99", Figure::OverloadP99Us, time),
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
        "Until the last of 1,000 listeners has a frame",
        &[
            (
                "The first, from the press",
                Figure::PressToLastListenerUs,
                time,
            ),
            ("A later one", Figure::FrameToLastListenerUs, time),
            LOST,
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
- `bare-xdp` puts ready-made headers before each copy, without a UDP checksum.
- The null card counts frames and discards them, so nobody checks them. A relay is offered a fifth
  more than it can send. In `own-keys` cases each listener has a key and a stream of its own.
- At 1:1 the generator replays frames that it has prepared, and checks what it heard afterwards.
- In `mixed` cases half the listeners are in another group. The peers have no such work, and
  their figures for the plain case stand for them.
- A rate also counts as too high when a queue builds up: the median latency grows by 10 ms
  during the trial, or p99 is over 100 ms.
";

pub(super) fn render(
    results: &Results,
    line_rate: &[Line],
    targets: &[Target],
    conditions: &Conditions<'_>,
) -> String {
    let Conditions {
        machine:
            Machine {
                processor,
                cores,
                kernel,
                rtpengine,
            },
        repeats,
        trial_seconds,
        total_seconds,
        ..
    } = conditions;
    let listeners = match conditions.sockets {
        true => "have sockets",
        false => "read frames",
    };
    let rtpengine = rtpengine.as_deref().unwrap_or("not installed");
    let mut text = format!(
        "{processor}, {cores} cores; Linux {kernel}; rtpengine {rtpengine}; listeners {listeners}.\n\
         Medians, with up to {repeats} repeats, from trials of {trial_seconds} s; the run took {total_seconds} s.\n"
    );
    text += &table(
        "Targets for line rate",
        &["Work, on one core", "Measured", "Target", "Verdict", "Note"],
        line_rate.iter().map(line_row).collect(),
    );
    let headings = ["Case", "Figure", "Measured", "Target", "Verdict", "Note"];
    text += &table(
        "Other targets",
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
    text += &table(
        "Encrypting a packet with AES-128-GCM",
        &[
            "Bytes",
            "Keys in turn",
            "`aes-gcm`",
            "`ring`",
            "All of SRTP in `mcx-srtp`",
        ],
        cipher_rows(results),
    );
    text += &table(
        "Could not be measured",
        &["Case", "Relay", "Why"],
        failure_rows(results),
    );
    text += &format!("\n{CAVEATS}");
    if *cores < 3 {
        text +=
            "- With two workers on two cores, one of them shares its core with the generator.\n";
    }
    text
}

fn cipher_rows(results: &Results) -> Vec<Vec<String>> {
    let row = |payload: usize, keys: usize| {
        let mut row = vec![count(payload as f64), count(keys as f64)];
        for library in Library::ALL {
            let time = results.time(Work::Encrypt(Trial {
                library,
                payload,
                keys,
            }))?;
            row.push(format!("{time:.0} ns"));
        }
        Some(row)
    };
    let rows = [SPEECH, VIDEO].map(|payload| KEY_COUNTS.map(|keys| row(payload, keys)));
    rows.into_iter().flatten().flatten().collect()
}

fn failure_rows(results: &Results) -> Vec<Vec<String>> {
    let quoted = |reason: &str| {
        let reason = reason.replace(char::is_control, " ").replace('`', "'");
        format!("`{}`", reason.replace('|', "\\|"))
    };
    let cases = results.failures.iter().map(|failure| {
        vec![
            failure.case.to_string(),
            failure.contender.to_string(),
            quoted(&failure.reason),
        ]
    });
    let rows = results.failed_rows.iter();
    let rows = rows.map(|(row, reason)| vec![row.clone(), String::new(), quoted(reason)]);
    cases.chain(rows).collect()
}

fn line_row(line: &Line) -> Vec<String> {
    vec![
        line.what.clone(),
        line.measured
            .map_or("-".into(), |figure| format!("{figure:.2}")),
        bound(line.bound),
        verdict(line.verdict),
        line.note.clone(),
    ]
}

fn target_row(target: &Target) -> Vec<String> {
    vec![
        target.case.to_string(),
        target.what.clone(),
        format!("{:.2}", target.measured),
        bound(target.bound),
        verdict(target.verdict),
        target.note.clone(),
    ]
}

fn bound(bound: Bound) -> String {
    match bound {
        Bound::AtLeast(least) => format!("≥ {least}"),
        Bound::AtMost(most) => format!("≤ {most}"),
        Bound::None => String::new(),
    }
}

fn verdict(verdict: Option<Verdict>) -> String {
    let text = match verdict {
        Some(Verdict::Met) => "met",
        Some(Verdict::Missed) => "**missed**",
        Some(Verdict::NotShown) => "not shown",
        Some(Verdict::NotMeasured) => "not measured",
        None => "",
    };
    text.into()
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
    let value = match figure {
        // Single trials have too few ticks for a median.
        Figure::UserSeconds => figures.user_ns_per_packet(),
        _ => figures.median(figure),
    };
    let value = value.map_or("-".into(), show);
    let is_rate = matches!(figure, Figure::Capacity | Figure::SendingRate);
    match figures.range(figure).zip(figures.samples(figure)) {
        Some(((least, most), samples)) if is_rate && least < most => {
            format!("{value} ({samples} from {} to {})", show(least), show(most))
        }
        _ => value,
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
