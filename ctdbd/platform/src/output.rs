//! Printing that survives a closed pipe and keeps control characters off the terminal.

use std::fmt::Display;
use std::io::{self, ErrorKind, Write};
use std::time::Duration;

use anyhow::{Context, Result};

/// The reader of standard output has gone, which calls for no message.
#[derive(Debug, thiserror::Error)]
#[error("standard output is closed")]
pub struct Closed;

/// Prints `text` and a line end on standard output, and flushes them.
pub fn print(text: impl Display) -> Result<()> {
    write(tame(&format!("{text}\n")).as_bytes())
}

/// Writes bytes to standard output as they are, and flushes them.
pub fn write(bytes: &[u8]) -> Result<()> {
    let mut out = io::stdout().lock();
    match out.write_all(bytes).and_then(|()| out.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Err(Closed.into()),
        written => written.context("cannot write to standard output"),
    }
}

/// Prints a line on standard error, if that can be done.
pub fn warn(text: impl Display) {
    io::stderr().write_all(tame(&format!("{text}\n")).as_bytes()).ok();
}

/// Escapes all control characters but line ends, in a way that is valid inside JSON too.
pub fn tame(text: &str) -> String {
    let mut tamed = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() && c != '\n' {
            tamed += &format!("\\u{:04x}", u32::from(c));
        } else {
            tamed.push(c);
        }
    }
    tamed
}

/// Lines cells up in columns. The first `left` are text, and the others are numbers.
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

/// A number to three digits or so, such as `4.20 M`.
pub fn amount(number: f64) -> String {
    match number {
        1e6.. => format!("{} M", digits(number / 1e6)),
        1e3.. => format!("{} k", digits(number / 1e3)),
        _ => digits(number),
    }
}

/// A span in the unit that suits it, such as `18.5 us`.
pub fn span(span: Duration) -> String {
    match span.as_secs_f64() {
        seconds @ 172_800.0.. => format!("{:.0} days", seconds / 86_400.0),
        seconds @ 7200.0.. => format!("{:.0} h", seconds / 3600.0),
        seconds @ 600.0.. => format!("{:.0} min", seconds / 60.0),
        seconds @ 1.0.. => format!("{} s", digits(seconds)),
        seconds @ 1e-3.. => format!("{} ms", digits(seconds * 1e3)),
        seconds @ 1e-6.. => format!("{} us", digits(seconds * 1e6)),
        _ => format!("{} ns", span.as_nanos()),
    }
}

/// A number with no more decimals than make three digits.
pub fn digits(number: f64) -> String {
    let decimals = usize::from(number < 100.0) + usize::from(number < 10.0);
    format!("{number:.decimals$}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_never_reach_the_terminal() {
        assert_eq!(tame("a\x1b[2J\u{9b}\r\né"), "a\\u001b[2J\\u009b\\u000d\né");
    }

    #[test]
    fn figures_take_the_unit_that_suits_them() {
        assert_eq!([4_204_000.0, 18_460.0, 512.0].map(amount), ["4.20 M", "18.5 k", "512"]);
        let spans = [90, 18_460, 2_500_000_000].map(Duration::from_nanos).map(span);
        assert_eq!(spans, ["90 ns", "18.5 us", "2.50 s"]);
    }
}
