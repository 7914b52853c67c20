//! Prints results and formats figures. A closed pipe is an error rather than a panic, and text
//! never takes control characters to the terminal.

use std::fmt::Display;
use std::io::{self, ErrorKind, Write};
use std::time::Duration;

use anyhow::{Context, Result};

/// The reader of standard output has gone. A program should exit without reporting this.
#[derive(Debug, thiserror::Error)]
#[error("standard output is closed")]
pub struct StdoutClosed;

/// Prints `text` and a line end on standard output, and flushes them.
pub fn print(text: impl Display) -> Result<()> {
    write(escape_controls(&format!("{text}\n")).as_bytes())
}

/// Writes bytes to standard output as they are, and flushes them.
pub fn write(bytes: &[u8]) -> Result<()> {
    let mut out = io::stdout().lock();
    match out.write_all(bytes).and_then(|()| out.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Err(StdoutClosed.into()),
        written => written.context("cannot write to standard output"),
    }
}

/// Prints a line on standard error. A failure is ignored, since there is nowhere to report it.
pub fn warn(text: impl Display) {
    io::stderr().write_all(escape_controls(&format!("{text}\n")).as_bytes()).ok();
}

/// Escapes all control characters but line ends, in a way that is valid inside JSON too.
pub fn escape_controls(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() && c != '\n' {
            escaped += &format!("\\u{:04x}", u32::from(c));
        } else {
            escaped.push(c);
        }
    }
    escaped
}

/// Aligns cells in columns: the first `left` columns to the left, and the others to the right.
pub fn table(rows: &[Vec<String>], left: usize) -> String {
    let width = |column: usize| {
        rows.iter().filter_map(|row| Some(row.get(column)?.chars().count())).max().unwrap_or(0)
    };
    let line = |row: &Vec<String>| {
        let cells = row.iter().enumerate().map(|(column, cell)| match width(column) {
            width if column < left => format!("{cell:<width$}"),
            width => format!("{cell:>width$}"),
        });
        cells.collect::<Vec<_>>().join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

/// Formats a number with a metric prefix and about three digits, such as `4.20 M`.
pub fn format_number(number: f64) -> String {
    match number {
        1e6.. => format!("{} M", three_digits(number / 1e6)),
        1e3.. => format!("{} k", three_digits(number / 1e3)),
        _ => three_digits(number),
    }
}

/// Formats a duration in the unit that suits it, such as `18.5 us`.
pub fn format_duration(duration: Duration) -> String {
    match duration.as_secs_f64() {
        seconds @ 172_800.0.. => format!("{:.0} days", seconds / 86_400.0),
        seconds @ 7200.0.. => format!("{:.0} h", seconds / 3600.0),
        seconds @ 600.0.. => format!("{:.0} min", seconds / 60.0),
        seconds @ 1.0.. => format!("{} s", three_digits(seconds)),
        seconds @ 1e-3.. => format!("{} ms", three_digits(seconds * 1e3)),
        seconds @ 1e-6.. => format!("{} us", three_digits(seconds * 1e6)),
        _ => format!("{} ns", duration.as_nanos()),
    }
}

/// Formats a number with as many decimals as make three digits, such as `4.20` or `512`.
pub fn three_digits(number: f64) -> String {
    let decimals = usize::from(number < 100.0) + usize::from(number < 10.0);
    format!("{number:.decimals$}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_never_reach_the_terminal() {
        assert_eq!(escape_controls("a\x1b[2J\u{9b}\r\né"), "a\\u001b[2J\\u009b\\u000d\né");
    }

    #[test]
    fn figures_take_the_unit_that_suits_them() {
        assert_eq!([4_204_000.0, 18_460.0, 512.0].map(format_number), ["4.20 M", "18.5 k", "512"]);
        let durations = [90, 18_460, 2_500_000_000].map(Duration::from_nanos).map(format_duration);
        assert_eq!(durations, ["90 ns", "18.5 us", "2.50 s"]);
    }
}
