//! Draws each system's rate in each case of a section, as dots on a logarithmic scale.

use std::fmt::Write;

use anyhow::{Result, ensure};

use crate::metric::{Metric, times};
use crate::plan::{Section, System};
use crate::results::Results;

const WIDTH: f64 = 860.0;
const LEFT: f64 = 200.0;
const RIGHT: f64 = 730.0;
const TOP: f64 = 70.0;
const ROW: f64 = 30.0;

/// Each system's name, and its symbol as SVG around the origin. The shapes differ as well as the
/// colours, for readers who cannot tell the colours apart.
const SYMBOLS: [(System, &str, &str); 7] = [
    (System::Ours, "This project", r##"circle r="6" fill="#0072b2""##),
    (
        System::NoPolling,
        "without polling",
        r##"circle r="5" fill="none" stroke="#0072b2" stroke-width="2""##,
    ),
    (System::Samba, "Samba's CTDB", r##"path d="M-5-5h10v10h-10z" fill="#d55e00""##),
    (System::Redis, "Redis", r##"path d="M0-6l6 11h-12z" fill="#777""##),
    (System::Etcd, "etcd", r##"path d="M0 6l6-11h-12z" fill="#009e73""##),
    (System::Unclustered, "No cluster", r##"path d="M-1-8h2v16h-2z" fill="#000""##),
    (System::BareRelay { polls: true }, "Bare relay", r##"path d="M-1-8h2v16h-2z" fill="#000""##),
];

pub fn chart(results: &Results, section: Section) -> Result<String> {
    let rows = || {
        results
            .rows
            .iter()
            .filter(|row| row.section == section && row.median(Metric::OpsPerS).is_some())
    };
    let mut cases: Vec<_> = rows().map(|row| &*row.case).collect();
    cases.dedup();
    ensure!(!cases.is_empty(), "the chart needs the rates of the section {section}");
    let powers =
        || rows().filter_map(|row| row.median(Metric::OpsPerS)).map(|it| it.max(1.0).log10());
    let low = powers().fold(f64::MAX, f64::min).floor();
    let high = powers().fold(low, f64::max).floor() + 1.0;
    let x = |power: f64| LEFT + (power - low) / (high - low) * (RIGHT - LEFT);
    let bottom = TOP + ROW * cases.len() as f64;

    let mut svg = Svg::new(bottom + 56.0)?;
    svg.text(16.0, 24.0, "start", "Operations a second (logarithmic; further right is faster)")?;
    let shown =
        SYMBOLS.iter().filter(|(system, ..)| rows().any(|row| row.system == system.to_string()));
    for (index, (_, name, symbol)) in shown.enumerate() {
        let left = 24.0 + 135.0 * index as f64;
        svg.symbol(left, 48.0, symbol)?;
        svg.text(left + 12.0, 52.0, "start", name)?;
    }
    svg.text(WIDTH - 16.0, 52.0, "end", "Gain on Samba")?;
    for power in low as u32..=high as u32 {
        let unit = ["", " k", " M", " G"].get(power as usize / 3).unwrap_or(&"");
        svg.line((x(power.into()), TOP), (x(power.into()), bottom))?;
        svg.text(
            x(power.into()),
            bottom + 18.0,
            "middle",
            &format!("{}{unit}", 10u32.pow(power % 3)),
        )?;
    }
    for (index, case) in cases.iter().enumerate() {
        let y = TOP + ROW * (index as f64 + 0.5);
        svg.line((LEFT, y), (RIGHT, y))?;
        svg.text(LEFT - 14.0, y + 4.0, "end", case)?;
        for (system, _, symbol) in SYMBOLS.iter().rev() {
            if let Some(rate) = results.median(section, case, *system, Metric::OpsPerS) {
                svg.symbol(x(rate.max(1.0).log10()), y, symbol)?;
            }
        }
        let ours = results.find(section, case, System::Ours);
        if let Some(gain) = ours.and_then(|row| results.advantage(&results.rows[row])) {
            svg.text(WIDTH - 16.0, y + 4.0, "end", &times(gain))?;
        }
    }
    svg.text(16.0, bottom + 44.0, "start", &results.machine)?;
    Ok(svg.0 + "</svg>\n")
}

struct Svg(String);

impl Svg {
    fn new(height: f64) -> Result<Self> {
        let mut text = String::from(r#"<svg xmlns="http://www.w3.org/2000/svg" "#);
        write!(text, r#"width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}" "#)?;
        writeln!(text, r#"font-family="sans-serif" font-size="13">"#)?;
        writeln!(text, r#"<rect width="100%" height="100%" fill="white"/>"#)?;
        Ok(Self(text))
    }

    fn text(&mut self, x: f64, y: f64, anchor: &str, text: &str) -> std::fmt::Result {
        let text = text.replace(char::is_control, " ").replace('&', "&amp;").replace('<', "&lt;");
        writeln!(self.0, r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}">{text}</text>"#)
    }

    fn line(&mut self, (x1, y1): (f64, f64), (x2, y2): (f64, f64)) -> std::fmt::Result {
        writeln!(self.0, r##"<path d="M{x1:.1} {y1:.1}L{x2:.1} {y2:.1}" stroke="#ddd"/>"##)
    }

    fn symbol(&mut self, x: f64, y: f64, symbol: &str) -> std::fmt::Result {
        writeln!(self.0, r#"<{symbol} transform="translate({x:.1} {y:.1})"/>"#)
    }
}
