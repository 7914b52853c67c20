//! Reads the opens, closes and byte-range locks of a dbench load file, such as the NetBench trace.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use ctdb_protocol::text::{self, Quoted};

use crate::words;

/// Where Debian's package `dbench` puts the NetBench trace.
pub const NETBENCH_PATH: &str = "/usr/share/dbench/client.txt";
/// The largest file, in bytes. NetBench's is a tenth of this.
const MAX_BYTES: u64 = 256 << 20;

/// The operations that succeeded in a trace. By its end, every handle is closed and every lock
/// released.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Trace {
    /// The operations, in order.
    pub steps: Vec<Step>,
    /// The files that the steps work on.
    pub paths: Vec<String>,
    /// The byte ranges that the steps lock, as offset and length.
    pub ranges: Vec<(u64, u64)>,
}

/// One open, close, lock or unlock. It holds only indexes, so that a long trace stays small in the
/// CPU's cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    /// The file's index in [`Trace::paths`].
    pub file: u32,
    /// A number that no other open has.
    pub handle: u32,
    /// For a lock or an unlock, the index in [`Trace::ranges`]. No other lock has the same.
    pub range: Option<u32>,
    /// Whether it opens or locks, rather than closes or unlocks.
    pub takes: bool,
}

impl Trace {
    /// Reads a load file.
    pub fn load(path: &Path) -> Result<Self> {
        let mut bytes = Vec::new();
        (File::open(path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes)))
            .with_context(|| {
                format!("cannot read the trace {path:?} (the package dbench has {NETBENCH_PATH})")
            })?;
        ensure!(bytes.len() as u64 <= MAX_BYTES, "{path:?} is over {} MiB", MAX_BYTES >> 20);
        Self::parse(&bytes).with_context(|| format!("{path:?} is not a usable dbench load file"))
    }

    /// The steps that release what is still held after the first `done` steps.
    pub fn releases_after(&self, done: usize) -> impl Iterator<Item = &Step> {
        let (past, rest) = self.steps.split_at(done);
        let taken: HashSet<_> = past.iter().map(|step| (step.handle, step.range)).collect();
        rest.iter().filter(move |step| taken.contains(&(step.handle, step.range)))
    }

    fn parse(bytes: &[u8]) -> Result<Self> {
        let mut parser = Parser::default();
        for (line, number) in text::decode(bytes)?.lines().zip(1u32..) {
            parser.line(line).with_context(|| format!("line {number}"))?;
        }
        while let Some((_, held)) = parser.open.pop_first() {
            parser.release(held);
        }
        ensure!(!parser.trace.steps.is_empty(), "it has no NTCreateX that ends in NT_STATUS_OK");
        Ok(parser.trace)
    }
}

#[derive(Default)]
struct Parser {
    trace: Trace,
    files: HashMap<String, u32>,
    /// For each open handle, by its number in the trace: the step that opened it, and then those of
    /// its locks.
    open: BTreeMap<u64, Vec<Step>>,
}

impl Parser {
    fn line(&mut self, line: &str) -> Result<()> {
        // Newer files start each line with a time.
        let line = line.trim().trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
        let verb = line.split_whitespace().next().unwrap_or_default();
        let rest = line.trim_start()[verb.len()..].trim_start();
        let verb = verb.to_ascii_lowercase();
        let (path, rest) = match &*verb {
            "ntcreatex" => (rest.strip_prefix('"').and_then(|rest| rest.split_once('"')))
                .context("NTCreateX needs a path in double quotes")?,
            "close" | "lockx" | "unlockx" => ("", rest),
            _ => return Ok(()),
        };
        let mut fields: Vec<_> = rest.split('#').take(1).flat_map(str::split_whitespace).collect();
        let status = fields.pop().unwrap_or_default().to_ascii_uppercase();
        ensure!(
            status.starts_with("NT_STATUS_"),
            "it is cut short, or has no NT_STATUS at its end"
        );
        if status != "NT_STATUS_OK" {
            return Ok(());
        }
        let number = |field: &&str| {
            words::number(field.as_bytes())
                .with_context(|| format!("{} is no number", Quoted(field)))
        };
        match (&*verb, &fields.iter().map(number).collect::<Result<Vec<u64>>>()?[..]) {
            ("ntcreatex", &[_, _, handle]) => self.open(path, handle),
            ("close", &[handle]) => {
                let held = self.open.remove(&handle).with_context(|| not_open(handle))?;
                self.release(held);
                Ok(())
            }
            ("lockx", &[handle, offset, length]) => self.lock(handle, (offset, length)),
            ("unlockx", &[handle, offset, length]) => self.unlock(handle, (offset, length)),
            _ => bail!("it has too many numbers, or too few"),
        }
    }

    fn open(&mut self, path: &str, handle: u64) -> Result<()> {
        let Trace { steps, paths, .. } = &mut self.trace;
        let file = *self.files.entry(path.into()).or_insert_with(|| {
            paths.push(path.into());
            paths.len() as u32 - 1
        });
        let step = Step { file, handle: steps.len() as u32, range: None, takes: true };
        steps.push(step);
        ensure!(self.open.insert(handle, vec![step]).is_none(), "handle {handle} is open already");
        Ok(())
    }

    fn lock(&mut self, handle: u64, range: (u64, u64)) -> Result<()> {
        let held = self.open.get_mut(&handle).with_context(|| not_open(handle))?;
        let step = Step { range: Some(self.trace.ranges.len() as u32), ..held[0] };
        self.trace.ranges.push(range);
        self.trace.steps.push(step);
        held.push(step);
        Ok(())
    }

    fn unlock(&mut self, handle: u64, range: (u64, u64)) -> Result<()> {
        let held = self.open.get_mut(&handle).with_context(|| not_open(handle))?;
        let ranges = &self.trace.ranges;
        let found =
            held.iter().position(|it| it.range.is_some_and(|n| ranges[n as usize] == range));
        let step = held.remove(found.with_context(|| format!("handle {handle} has no such lock"))?);
        self.release(vec![step]);
        Ok(())
    }

    fn release(&mut self, held: Vec<Step>) {
        self.trace.steps.extend(held.into_iter().rev().map(|step| Step { takes: false, ..step }));
    }
}

fn not_open(handle: u64) -> String {
    format!("handle {handle} is not open")
}

#[cfg(test)]
mod tests {
    use super::*;

    const OPEN: &str = "NTCreateX \"\\a b\" 0x40 0x1 7 NT_STATUS_OK\n";

    #[test]
    fn only_what_succeeded_is_replayed_and_what_is_left_is_released() {
        let text = format!(
            "{OPEN}NTCreateX \"\\x\" 0x40 0x1 8 NT_STATUS_OBJECT_NAME_NOT_FOUND\r\n\
             ReadX 7 0 1 1 NT_STATUS_OK\n\n0.25\tlockx 7 16 4 NT_STATUS_OK # why\n"
        );
        let trace = Trace::parse(text.as_bytes()).unwrap();
        let steps: Vec<_> = trace.steps.iter().map(|step| (step.range, step.takes)).collect();
        assert_eq!(steps, [(None, true), (Some(0), true), (Some(0), false), (None, false)]);
        assert!(trace.releases_after(1).eq([&trace.steps[3]]));
        assert_eq!((trace.paths, trace.ranges), (vec!["\\a b".to_owned()], vec![(16, 4)]));
    }

    #[test]
    fn a_fault_is_reported_with_its_line() {
        for (line, why) in [
            (OPEN, "handle 7 is open already"),
            ("Close 8 NT_STATUS_OK", "handle 8 is not open"),
            ("Close 7", "it is cut short"),
            ("Close seven NT_STATUS_OK", "\"seven\" is no number"),
            ("UnlockX 7 0 1 NT_STATUS_OK", "handle 7 has no such lock"),
        ] {
            let error = Trace::parse(format!("{OPEN}{line}").as_bytes()).unwrap_err();
            assert!(format!("{error:#}").starts_with(&format!("line 2: {why}")), "{error:#}");
        }
    }
}
