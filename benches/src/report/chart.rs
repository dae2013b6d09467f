//! Capacity as a bar chart.

use clap::ValueEnum;
use mcx_loadgen::text::{count, time};

use super::CAPACITY_CASES;
use crate::case::Case;
use crate::contender::Contender;
use crate::results::{Figure, Results};

const WIDTH: f64 = 860.0;
const BARS_START: f64 = 170.0;
const LONGEST_BAR: f64 = 520.0;
const LINE: f64 = 20.0;

struct Bar {
    contender: Contender,
    rate: f64,
    range: (f64, f64),
    label: String,
}

pub fn render(results: &Results) -> String {
    let groups = CAPACITY_CASES.map(|case| (case, bars(results, case)));
    let all_bars = groups.iter().flat_map(|(_, bars)| bars);
    let highest = all_bars.map(|bar| bar.range.1).fold(1.0, f64::max);
    let length = |rate: f64| rate / highest * LONGEST_BAR;

    let title = "Speech packets delivered a second by one core, and CPU time for each";
    let mut body = text(16.0, 28.0, r#"font-size="16" font-weight="bold""#, title);
    let mut y = 44.0;
    for (case, bars) in groups.iter().filter(|(_, bars)| !bars.is_empty()) {
        y += 1.3 * LINE;
        body += &text(16.0, y, r#"font-weight="bold""#, &heading(*case));
        for bar in bars {
            y += LINE;
            let (name, colour) = look(bar.contender);
            let (least, most) = (
                BARS_START + length(bar.range.0),
                BARS_START + length(bar.range.1),
            );
            body += &text(BARS_START - 8.0, y, r#"text-anchor="end""#, name);
            body += &format!(
                "<rect x=\"{BARS_START}\" y=\"{:.1}\" width=\"{:.1}\" height=\"15\" fill=\"{colour}\"/>\n\
                 <path d=\"M{least:.1} {:.1}H{most:.1}\" stroke=\"#1f2328\"/>\n",
                y - 12.0,
                length(bar.rate),
                y - 4.5,
            );
            body += &text(most + 8.0, y, "", &bar.label);
        }
    }
    y += 1.8 * LINE;
    let key = "Medians over veth, with under 0.01 % loss; lines show the range. \
               * The generator was the limit.";
    body += &text(16.0, y, r##"fill="#59636e""##, key);
    let height = (y + 16.0).ceil();
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{WIDTH}\" height=\"{height}\" \
         viewBox=\"0 0 {WIDTH} {height}\" font-family=\"sans-serif\" font-size=\"13\" \
         fill=\"#1f2328\" role=\"img\">\n<title>{title}</title>\n\
         <rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\n{body}</svg>\n"
    )
}

fn bars(results: &Results, case: Case) -> Vec<Bar> {
    let bar = |&contender: &Contender| {
        let figures = results.of(case, contender);
        let rate = figures.median(Figure::Capacity)?;
        let cpu = time(figures.median(Figure::CpuNsPerPacket)? / 1e3);
        let mark = if figures.generator_limited() { "*" } else { "" };
        Some(Bar {
            contender,
            rate,
            range: figures.range(Figure::Capacity)?,
            label: format!("{}{mark} · {cpu}", count((rate / 1e3).round() * 1e3)),
        })
    };
    let measured = |contender: &&Contender| contender.runs(case);
    Contender::value_variants()
        .iter()
        .filter(measured)
        .filter_map(bar)
        .collect()
}

fn heading(case: Case) -> String {
    let calls = case.calls();
    let work = match calls.second_group {
        0 => "",
        all if all == calls.listeners => ", re-encrypted",
        _ => ", half re-encrypted for another group",
    };
    format!(
        "{} calls of 1:{}{work}",
        calls.count,
        count(calls.listeners as f64)
    )
}

fn look(contender: Contender) -> (&'static str, &'static str) {
    match contender {
        Contender::Uring => ("mcx, io_uring", "#2f7ed8"),
        Contender::Mmsg => ("mcx, sendmmsg", "#8fbcec"),
        Contender::Xdp => ("mcx, AF_XDP", "#17518f"),
        Contender::XdpBoth => ("mcx, AF_XDP both ways", "#0b2f57"),
        Contender::BareXdp => ("bare AF_XDP", "#7d858e"),
        Contender::Earlier => ("earlier mcx", "#7a6fb0"),
        Contender::EarlierXdp => ("earlier mcx, AF_XDP", "#554a8c"),
        Contender::Rtpengine => ("rtpengine", "#e69f00"),
        Contender::Bare => ("bare io_uring", "#aab1b9"),
    }
}

/// `content` is always this program's own, and holds no markup.
fn text(x: f64, y: f64, attributes: &str, content: &str) -> String {
    format!("<text x=\"{x:.1}\" y=\"{y:.1}\" {attributes}>{content}</text>\n")
}
