//! Lays a frame out as lines of text that fit a window.

use std::time::Duration;

use console::{measure_text_width, truncate_str};
use ctdb_platform::output::{escape_controls, format_duration, format_number, table};
use ctdb_protocol::DbId;

use super::sample::{Frame, KeyRates, Rates};
use crate::words::quote;

/// The columns of the nodes' table. A narrow window loses them from the right.
const COLUMNS: [&str; 10] = [
    "NODE", "OPS/S", "BYPASS", "MIGR/S", "P50", "P99", "REMOTE/S", "WAITS/S", "CLIENTS", "RECORDS",
];
/// The least width of a figure, so that the columns stay put as the figures change.
const MIN_COLUMN_WIDTH: usize = 7;

#[derive(Clone, Copy)]
pub(crate) struct Size {
    pub(crate) columns: usize,
    pub(crate) rows: usize,
}

pub(crate) fn draw(frame: &Frame, size: Size) -> Vec<String> {
    let mut lines = vec![format!("ctdb top: generation {}", frame.generation), String::new()];
    match &frame.trouble {
        Some(trouble) => {
            lines.extend(trouble.split("; ").map(|part| escape_controls(part).replace('\n', " ")))
        }
        None => {
            // The total comes first, so that a short window keeps it.
            let mut nodes = nodes(frame, size.columns);
            nodes.truncate((size.rows * 2 / 3).max(4) - 2);
            lines.extend(nodes);
            lines.push(String::new());
            let legend = legend(frame);
            let room = size.rows.saturating_sub(lines.len());
            let legend = if room >= legend.len() + 3 { &legend[..] } else { &[] };
            lines.extend(keys(&frame.hot_keys, size.columns).into_iter().take(room - legend.len()));
            lines.extend(legend.iter().map(|&line| line.to_owned()));
        }
    }
    lines.truncate(size.rows);
    lines.iter().map(|line| truncate(line, size.columns)).collect()
}

fn nodes(frame: &Frame, columns: usize) -> Vec<String> {
    let mut rows = vec![COLUMNS.map(String::from).to_vec()];
    rows.extend([&frame.total].into_iter().chain(&frame.nodes).map(row));
    rows[0][1..].iter_mut().for_each(|heading| *heading = format!("{heading:>MIN_COLUMN_WIDTH$}"));
    loop {
        let text = table(&rows, 1);
        if rows[0].len() == 2 || text.lines().all(|line| line.len() <= columns) {
            return text.lines().map(String::from).collect();
        }
        rows.iter_mut().for_each(|row| drop(row.pop()));
    }
}

fn row(rates: &Rates) -> Vec<String> {
    let time =
        |ns: Option<u64>| ns.map_or("-".into(), |ns| format_duration(Duration::from_nanos(ns)));
    vec![
        rates.node.map_or("all".into(), |node| node.to_string()),
        rate(rates.ops_per_s),
        rates.bypass_share.map_or("-".into(), |share| format!("{:.1}%", 100.0 * share)),
        rate(rates.migrations_per_s),
        time(rates.p50_ns),
        time(rates.p99_ns),
        rate(rates.remote_per_s),
        rate(rates.waits_per_s),
        rates.clients.to_string(),
        rates.records.to_string(),
    ]
}

fn keys(keys: &[KeyRates], columns: usize) -> Vec<String> {
    let line =
        |requests: &str, changes: &str, name: &str| format!("{requests:>10}  {changes:>9}  {name}");
    let room = columns.saturating_sub(line("", "", "").len());
    let names = keys.iter().map(|it| format!("{} {}", quote(it.db.as_bytes()), quote(&it.key.0)));
    let names = shorten(&names.collect::<Vec<_>>(), room);
    let keys =
        keys.iter().zip(names).map(|(KeyRates { requests_per_s, changes_per_s, .. }, name)| {
            line(&rate(*requests_per_s), &rate(*changes_per_s), &name)
        });
    [line("REQUESTS/S", "CHANGES/S", "DATABASE AND KEY")].into_iter().chain(keys).collect()
}

/// Cuts the middle out of names that are wider than `room`. If that makes some look alike, each
/// gets a hash of its whole text in the gap.
fn shorten(names: &[String], room: usize) -> Vec<String> {
    let cut = |name: &String, gap: &str| {
        if measure_text_width(name) <= room {
            return name.clone();
        }
        let kept = room.saturating_sub(gap.len());
        let backwards: String = name.chars().rev().collect();
        let end: String = truncate_str(&backwards, kept - kept / 3, "").chars().rev().collect();
        format!("{}{gap}{end}", truncate_str(name, kept / 3, ""))
    };
    let plain: Vec<_> = names.iter().map(|name| cut(name, "...")).collect();
    let distinct =
        |(name, short): (&String, &String)| match plain.iter().filter(|it| *it == short).count() {
            1 => short.clone(),
            _ => cut(name, &format!("..#{:06x}..", DbId::of(name).0 >> 40)),
        };
    names.iter().zip(&plain).map(distinct).collect()
}

fn legend(frame: &Frame) -> [&'static str; 3] {
    let changes = if frame.scanned_all {
        "CHANGES/S includes the bypass. Reads by bypass are not shown by key."
    } else {
        "CHANGES/S includes the bypass, but sees only some records: there are too many."
    };
    ["", "P50, P99 and REQUESTS/S are of requests to daemons, so without the bypass.", changes]
}

fn rate(per_s: f64) -> String {
    if per_s == 0.0 { "0".into() } else { format_number(per_s) }
}

fn truncate(line: &str, columns: usize) -> String {
    if measure_text_width(line) <= columns {
        line.into()
    } else {
        truncate_str(line, columns, ">").into()
    }
}

#[cfg(test)]
mod tests {
    use ctdb_protocol::inquiry::Blob;

    use super::*;

    #[test]
    fn long_keys_can_be_told_apart_wherever_they_differ() {
        let long = "/share/projects".repeat(9);
        let name =
            |n| [format!("{n}{long}"), format!("{long}{n}{long}"), format!("{long}/{n}.doc")];
        let names: Vec<_> = (0..9).flat_map(name).collect();
        let short = std::collections::BTreeSet::from_iter(shorten(&names, 40));
        assert_eq!(short.len(), names.len());
        assert!(
            short.iter().all(|it| it.len() <= 40) && short.iter().any(|it| it.ends_with("/7.doc"))
        );
    }

    #[test]
    fn a_frame_fits_any_window_and_has_no_control_characters() {
        let key = Blob(["\x1b[2J\n日本語".repeat(40).as_bytes(), b"\xff"].concat());
        let hot = |_| KeyRates {
            db: "db".into(),
            key: key.clone(),
            requests_per_s: 1e6,
            changes_per_s: 0.0,
        };
        let nodes = (0..9).map(|node| Rates { node: Some(node), ..Rates::default() }).collect();
        let busy = Frame { nodes, hot_keys: (0..30).map(hot).collect(), ..Frame::default() };
        let troubled = Frame { trouble: Some("\x1b[2J\n; more".into()), ..Frame::default() };
        for (columns, rows) in [(1, 1), (2, 3), (21, 6), (80, 24), (300, 100)] {
            for frame in [&busy, &troubled] {
                let lines = draw(frame, Size { columns, rows });
                assert!((1..=rows).contains(&lines.len()));
                for line in lines {
                    assert!(measure_text_width(&line) <= columns, "{line}");
                    assert!(!line.contains(char::is_control), "{line:?}");
                }
            }
        }
    }
}
