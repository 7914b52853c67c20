//! `ctdbd demo`: starts three daemons, runs scenarios that check what they show, and cleans up.
//!
//! The scenarios run on a thread of their own. The main thread only prints and cleans up, so Ctrl-C
//! takes effect at once, whatever a scenario is waiting for.

mod load;
mod runner;
mod scenarios;

use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex};
use std::time::Instant;
use std::{env, panic, thread};

use anyhow::{Context, Result, anyhow};
use ctdb_platform::output::{self, StdoutClosed, format_duration};
use indicatif::{ProgressBar, ProgressStyle};
use nix::sys::signal::{SigSet, Signal};
use tempfile::TempDir;

use self::runner::{Event, Runner};
use self::scenarios::NODES;
use crate::bench::Trace;
use crate::cluster::LocalCluster;

/// Start three nodes on this machine, show what they do, and clean up
#[derive(Debug, clap::Args)]
pub struct Demo {
    /// Also replay a dbench load file, such as /usr/share/dbench/client.txt
    #[arg(long, value_name = "PATH")]
    load: Option<PathBuf>,
}

impl Demo {
    /// Runs the demo, and returns the program's exit status.
    pub fn run(self) -> ExitCode {
        match self.try_run() {
            Ok(None) => ExitCode::SUCCESS,
            Ok(Some(signal)) => ExitCode::from(128 + signal as u8),
            Err(error) if error.is::<StdoutClosed>() => ExitCode::from(128 + Signal::SIGPIPE as u8),
            Err(error) => {
                output::warn(format_args!("ctdbd demo: {error:#}"));
                ExitCode::FAILURE
            }
        }
    }

    /// Returns the signal that interrupted the demo, if one did.
    fn try_run(self) -> Result<Option<Signal>> {
        let trace = self.load.as_deref().map(Trace::load).transpose()?;
        let (events, received) = mpsc::channel();
        forward_signals(events.clone())?;

        let start = Instant::now();
        let dir =
            TempDir::with_prefix("ctdb-demo-").context("cannot make a temporary directory")?;
        let mut cluster = LocalCluster::create(dir.path(), NODES, env::current_exe()?, |_| ())?;
        cluster.up()?;
        let pids: Vec<_> = (0..NODES).filter_map(|node| cluster.pid(node)).collect();
        let place = if cluster.status(0)?.ramdisk { "a ramdisk" } else { "a disk, which is slow" };
        output::print(format_args!(
            "Started {NODES} daemons on loopback in {}: pids {pids:?}, with their records on {place}.",
            format_duration(start.elapsed())
        ))?;
        if cfg!(debug_assertions) {
            output::print("This is a debug build. For real figures, use --release.")?;
        }

        let runner = Runner { cluster: Arc::new(Mutex::new(cluster)), events };
        let background = runner.clone();
        thread::spawn(move || {
            let result = panic::catch_unwind(|| background.run(trace.as_ref()));
            background.send(Event::Finished(
                result.unwrap_or_else(|_| Err(anyhow!("a scenario panicked"))),
            ));
        });
        let outcome = print_events(&received);
        let cleaned = runner.cluster().down().and_then(|()| Ok(dir.close()?));
        let signal = outcome?;
        cleaned.context("cannot clean up")?;
        let how = if signal.is_some() { "Interrupted" } else { "All checks passed" };
        output::print(format_args!("\n{how}. The daemons and their files are gone."))?;
        Ok(signal)
    }
}

/// Turns a terminating signal into an event. Call this before any other thread starts, since
/// threads inherit the blocked signals.
fn forward_signals(events: Sender<Event>) -> Result<()> {
    let signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP]);
    signals.thread_block()?;
    thread::spawn(move || {
        signals.wait().map(|signal| events.send(Event::Interrupted(signal)).ok())
    });
    Ok(())
}

/// Prints events until the scenarios finish or a signal arrives.
fn print_events(events: &Receiver<Event>) -> Result<Option<Signal>> {
    let style = ProgressStyle::with_template("  {bar:40} {human_pos}/{human_len} operations")?;
    // A bar clears its line when it is dropped.
    let mut bar = None;
    loop {
        match events.recv()? {
            Event::Print(text) => {
                bar = None;
                output::print(text)?;
            }
            Event::Progress { done, of } => {
                bar.get_or_insert_with(|| ProgressBar::new(of).with_style(style.clone())).inc(done);
            }
            Event::Finished(result) => return result.map(|()| None),
            Event::Interrupted(signal) => return Ok(Some(signal)),
        }
    }
}
