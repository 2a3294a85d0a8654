//! The chart: Jube's speed as a multiple of each peer's, on a logarithmic scale so that a loss looks as
//! large as the same win. It has the rows with a target.

use super::{Results, Row, SUITES, Side, Target, Unit, Verdict, in_suite};

const WIDTH: f64 = 900.0;
const LINE: f64 = 19.0;
/// Where a ratio of 1 lies, how wide a doubling is, and the ratios at the two edges.
const PARITY: f64 = 550.0;
const DOUBLING: f64 = 66.0;
const SCALE: [f64; 8] = [0.125, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0];
const TOP: f64 = 62.0;

const MET: &str = "#2a7ab0";
const MISSED: &str = "#d9622b";
const NOT_JUDGED: &str = "#a9b4bd";
const INK: &str = "#222";

pub fn chart(results: &Results, names: &[&str]) -> String {
    let (mut body, mut y) = (String::new(), TOP);
    for (suite, heading) in &SUITES[..3] {
        let names = in_suite(suite, names);
        let rows = results
            .in_order(&names)
            .flat_map(|measured| measured.rows.iter().map(move |row| (measured, row)));
        let is_shown =
            |row: &Row| row.unit == Unit::PerSecond && row.sides.iter().any(|side| side.target.is_some());
        for (index, (measured, row)) in rows.filter(|(_, row)| is_shown(row)).enumerate() {
            if index == 0 {
                body += &text(12.0, y + LINE, r#"font-weight="bold""#, heading);
                y += LINE * 1.2;
            }
            body += &text(12.0, y + LINE, "", &row.title);
            for peer in row.sides.iter().skip(1) {
                y += LINE;
                body += &bar(row, peer, measured.verdict(row, peer), y).unwrap_or_default();
            }
            y += 4.0;
        }
    }
    let height = y + LINE;
    let mut svg = format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 {WIDTH} {height:.0}\" font-family=\"sans-serif\" \
         font-size=\"12\" fill=\"{INK}\">\n<rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\n"
    );
    svg += &text(
        12.0,
        22.0,
        r#"font-size="15" font-weight="bold""#,
        "Jube's speed as a multiple of each peer's",
    );
    svg += &text(12.0, 40.0, "", "Bar: median. Line: spread of the pairs. Diamond: target.");
    for (x, colour, meaning) in
        [(560.0, MET, "target met"), (670.0, MISSED, "missed"), (760.0, NOT_JUDGED, "not judged")]
    {
        svg += &(stroke((x, 18.0), (x + 14.0, 18.0), colour, 12) + &text(x + 20.0, 22.0, "", meaning));
    }
    for ratio in SCALE {
        let x = place(ratio);
        svg += &stroke((x, TOP), (x, y + 6.0), if ratio == 1.0 { INK } else { "#e2e5e8" }, 1);
        svg += &text(x, TOP - 5.0, r#"text-anchor="middle""#, &format!("{ratio}×"));
    }
    svg + &body + "</svg>\n"
}

fn bar(row: &Row, peer: &Side, verdict: Option<Verdict>, baseline: f64) -> Option<String> {
    const RIGHT: &str = r#"text-anchor="end""#;
    let (ratio, y) = (row.ratio(peer)?, baseline - 4.0);
    let colour = match verdict {
        Some(Verdict::Met) => MET,
        Some(Verdict::Missed) => MISSED,
        Some(Verdict::Noisy) | None => NOT_JUDGED,
    };
    let mut svg = text(place(SCALE[0]) - 10.0, baseline, RIGHT, &peer.name);
    svg += &stroke((PARITY, y), (place(ratio.median), y), colour, 13);
    svg += &stroke((place(ratio.least), y), (place(ratio.most), y), INK, 1);
    if let Some(Target::AtLeast(target) | Target::AtLeastAndP99(target)) = peer.target {
        svg += &format!("<path d=\"M{:.1} {y:.1}l5 -5l5 5l-5 5z\" stroke=\"#fff\"/>\n", place(target) - 5.0);
    }
    Some(svg + &text(WIDTH - 16.0, baseline, RIGHT, &format!("{}×", Unit::Number.show(ratio.median))))
}

fn place(ratio: f64) -> f64 {
    PARITY + DOUBLING * ratio.clamp(SCALE[0], SCALE[SCALE.len() - 1]).log2()
}

fn stroke((x1, y1): (f64, f64), (x2, y2): (f64, f64), colour: &str, width: u32) -> String {
    format!("<path d=\"M{x1:.1} {y1:.1}L{x2:.1} {y2:.1}\" stroke=\"{colour}\" stroke-width=\"{width}\"/>\n")
}

fn text(x: f64, y: f64, style: &str, words: &str) -> String {
    let words = words.replace('&', "&amp;").replace('<', "&lt;");
    format!("<text x=\"{x:.1}\" y=\"{y:.1}\" {style}>{words}</text>\n")
}
