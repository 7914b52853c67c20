//! The report for a terminal: a table of medians for each section, and then the targets.

use ctdb_platform::output::table;

use super::targets;
use crate::metric::times;
use crate::results::{Results, Row};

/// The whole report, for a terminal.
pub fn text(results: &Results) -> String {
    let Results { machine, rounds, millis, rows, failures } = results;
    let mut parts =
        vec![format!("{machine}. Medians; rounds: {rounds}; each workload: {millis} ms.")];
    parts.extend(rows.chunk_by(|a, b| a.section == b.section).map(|rows| section(results, rows)));
    parts.extend(targets::text(results));
    parts.extend(failures.iter().map(|failure| format!("FAILED {failure}")));
    parts.join("\n\n")
}

fn section(results: &Results, rows: &[Row]) -> String {
    let mut metrics: Vec<_> = rows.iter().flat_map(|row| row.samples.keys().copied()).collect();
    metrics.sort_unstable();
    metrics.dedup();
    let mut heading = vec![rows[0].section.to_string().to_uppercase(), String::new()];
    heading.extend(metrics.iter().map(|metric| metric.heading().into()));
    if rows.iter().any(|row| results.advantage(row).is_some()) {
        heading.push("gain on samba".into());
    }
    let mut lines = vec![heading];
    for case in rows.chunk_by(|a, b| a.case == b.case) {
        for (place, row) in case.iter().enumerate() {
            let mut line =
                vec![if place == 0 { row.case.clone() } else { String::new() }, row.system.clone()];
            line.extend(
                metrics
                    .iter()
                    .map(|&it| row.median(it).map_or("-".into(), |value| it.format(value))),
            );
            line.extend(results.advantage(row).map(times));
            lines.push(line);
        }
    }
    table(&lines, 2)
}
