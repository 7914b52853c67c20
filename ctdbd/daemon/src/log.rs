//! The log. A thread writes it, so that a slow or stuck reader never holds up the event loop.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::{Duration, Instant};
use std::{fmt, mem, thread};

use ctdb_protocol::Time;
use tracing::Level;

/// The most lines that wait to be written. Further ones are dropped, and counted.
const MAX_LINES: usize = 1024;
/// Longer lines are cut, in bytes.
const MAX_LINE: usize = 4096;
/// How long an exit waits for the last lines.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);
/// The least time between two warnings of one [`Throttle`].
const THROTTLE_INTERVAL: Duration = Duration::from_secs(10);

/// A handle that queues lines for the log's thread.
#[derive(Clone)]
pub struct Log {
    lines: SyncSender<Vec<u8>>,
    counts: Arc<Counts>,
}

#[derive(Default)]
struct Counts {
    queued: AtomicU64,
    written: AtomicU64,
    dropped: AtomicU64,
}

impl Log {
    /// Sends this process's `tracing` events to standard error.
    pub fn start(level: Level) -> io::Result<Self> {
        let log = Self::to(io::stderr())?;
        let writer = log.clone();
        let format = tracing_subscriber::fmt().with_max_level(level).with_target(false);
        format.with_writer(move || writer.clone()).try_init().map_err(io::Error::other)?;
        Ok(log)
    }

    fn to(sink: impl Write + Send + 'static) -> io::Result<Self> {
        let (lines, queue) = mpsc::sync_channel(MAX_LINES);
        let log = Self { lines, counts: Arc::default() };
        let counts = log.counts.clone();
        thread::Builder::new().name("log".into()).spawn(move || drain(&queue, &counts, sink))?;
        Ok(log)
    }

    /// How many lines found the queue full.
    pub fn dropped(&self) -> u64 {
        self.counts.dropped.load(Relaxed)
    }

    /// Waits a bounded time for the queue to empty.
    pub fn finish(&self) {
        let (start, Counts { queued, written, .. }) = (Instant::now(), &*self.counts);
        while written.load(Relaxed) < queued.load(Relaxed) && start.elapsed() < FLUSH_TIMEOUT {
            thread::sleep(Duration::from_millis(1));
        }
    }
}

/// Each write is one `tracing` event, and becomes one line.
impl Write for Log {
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        let count = match self.lines.try_send(event[..event.len().min(MAX_LINE)].to_vec()) {
            Ok(()) => &self.counts.queued,
            Err(_) => &self.counts.dropped,
        };
        count.fetch_add(1, Relaxed);
        Ok(event.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn drain(queue: &Receiver<Vec<u8>>, counts: &Counts, mut sink: impl Write) {
    let mut reported = 0;
    for event in queue {
        let mut text = one_line(&event);
        let dropped = counts.dropped.load(Relaxed);
        if let lost @ 1.. = dropped - mem::replace(&mut reported, dropped) {
            text += &format!("{lost} lines were dropped, because this log is read too slowly\n");
        }
        // There is nowhere left to report a failure to.
        sink.write_all(text.as_bytes()).ok();
        counts.written.fetch_add(1, Relaxed);
    }
}

/// Escapes control characters, so that quoted input can neither forge a line nor steer a terminal.
fn one_line(event: &[u8]) -> String {
    let mut line = String::with_capacity(event.len() + 1);
    for c in String::from_utf8_lossy(event.trim_ascii_end()).chars() {
        if c.is_control() { line.extend(c.escape_default()) } else { line.push(c) }
    }
    line + "\n"
}

/// Keeps a warning that others can cause at will from filling the log.
#[derive(Default)]
pub struct Throttle {
    quiet_until: Time,
    skipped: u64,
}

impl Throttle {
    pub fn warn(&mut self, now: Time, message: impl fmt::Display) {
        if let Some(message) = self.filter(now, message) {
            tracing::warn!("{message}");
        }
    }

    /// Returns the text to report, unless the last one is too recent.
    pub fn filter(&mut self, now: Time, message: impl fmt::Display) -> Option<String> {
        if now < self.quiet_until {
            self.skipped += 1;
            return None;
        }
        self.quiet_until = now + THROTTLE_INTERVAL;
        Some(match mem::take(&mut self.skipped) {
            0 => message.to_string(),
            skipped => format!("{message} (and {skipped} more like it)"),
        })
    }
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader};

    use super::*;

    #[test]
    fn an_event_stays_one_harmless_line() {
        assert_eq!(one_line(b"a\nERROR \x1b[2J\xff\n"), "a\\nERROR \\u{1b}[2J\u{fffd}\n");
    }

    #[test]
    fn a_throttle_counts_the_warnings_that_it_holds_back() {
        let (mut throttle, later) = (Throttle::default(), Time::ZERO + THROTTLE_INTERVAL);
        let passed = [Time::ZERO, Time(1), Time(2), later].map(|now| throttle.filter(now, "bad"));
        assert_eq!(
            passed,
            [Some("bad".into()), None, None, Some("bad (and 2 more like it)".into())]
        );
    }

    #[test]
    fn a_reader_that_stalls_costs_lines_and_is_told_how_many() {
        let (reader, writer) = io::pipe().unwrap();
        let mut log = Log::to(writer).unwrap();
        let total = 4 * MAX_LINES as u64;
        (0..total).for_each(|_| log.write_all(&[b'x'; 2 * MAX_LINE]).unwrap());
        let dropped = log.dropped();
        drop(log);

        let lines: Vec<_> = BufReader::new(reader).lines().map(Result::unwrap).collect();
        let kept = lines.iter().filter(|line| line.len() == MAX_LINE).count() as u64;
        let told = lines.iter().filter_map(|line| line.split_once(' ')?.0.parse::<u64>().ok());
        assert!(dropped > 0);
        assert_eq!((kept, told.sum()), (total - dropped, dropped));
    }
}
