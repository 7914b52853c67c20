//! `ctdbd demo`: three real daemons, a few scenes that check what they show, and no trace left.
//!
//! The scenes play on a thread of their own. The main thread only prints and cleans up, so Ctrl-C
//! takes effect at once, whatever a scene is waiting for.

mod load;
mod scenes;

use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;
use std::{env, panic, thread};

use anyhow::{Context, Result, anyhow};
use ctdb_platform::output::{self, StdoutClosed, format_duration};
use indicatif::{ProgressBar, ProgressStyle};
use libctdb::{Client, Database};
use nix::sys::signal::{SigSet, Signal};
use tempfile::TempDir;

use crate::bench::Trace;
use crate::cluster::LocalCluster;

const NODES: usize = 3;

/// Start three nodes on this machine, show what they do, and clean up
#[derive(Debug, clap::Args)]
pub struct Demo {
    /// Also replay a dbench load file, such as /usr/share/dbench/client.txt
    #[arg(long, value_name = "PATH")]
    load: Option<PathBuf>,
}

/// What the main thread is told.
enum Cue {
    Say(String),
    Progress { done: u64, of: u64 },
    Over(Result<()>),
    Interrupted(Signal),
}

/// What the scenes have to work with.
#[derive(Clone)]
struct Stage {
    cluster: Arc<Mutex<LocalCluster>>,
    cues: Sender<Cue>,
}

impl Demo {
    pub fn run(self) -> ExitCode {
        match self.perform() {
            Ok(None) => ExitCode::SUCCESS,
            Ok(Some(signal)) => ExitCode::from(128 + signal as u8),
            Err(error) if error.is::<StdoutClosed>() => ExitCode::from(128 + Signal::SIGPIPE as u8),
            Err(error) => {
                output::warn(format_args!("ctdbd demo: {error:#}"));
                ExitCode::FAILURE
            }
        }
    }

    /// Returns the signal that cut it short, if one did.
    fn perform(self) -> Result<Option<Signal>> {
        let trace = self.load.as_deref().map(Trace::load).transpose()?;
        let (cues, heard) = mpsc::channel();
        forward_signals(cues.clone())?;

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

        let stage = Stage { cluster: Arc::new(Mutex::new(cluster)), cues };
        let players = stage.clone();
        thread::spawn(move || {
            let result = panic::catch_unwind(|| players.play(trace.as_ref()));
            players.cue(Cue::Over(result.unwrap_or_else(|_| Err(anyhow!("a scene panicked")))));
        });
        let ending = follow(&heard);
        let cleaned = stage.cluster().down().and_then(|()| Ok(dir.close()?));
        let signal = ending?;
        cleaned.context("cannot clean up")?;
        let how = if signal.is_some() { "Interrupted" } else { "All checks passed" };
        output::print(format_args!("\n{how}. The daemons and their files are gone."))?;
        Ok(signal)
    }
}

/// Must come before any other thread starts, since those inherit the blocked signals.
fn forward_signals(cues: Sender<Cue>) -> Result<()> {
    let signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP]);
    signals.thread_block()?;
    thread::spawn(move || signals.wait().map(|signal| cues.send(Cue::Interrupted(signal)).ok()));
    Ok(())
}

/// Shows the scenes until they are over, or a signal comes.
fn follow(cues: &Receiver<Cue>) -> Result<Option<Signal>> {
    let style = ProgressStyle::with_template("  {bar:40} {human_pos}/{human_len} operations")?;
    // A bar clears its line when it is dropped.
    let mut bar = None;
    loop {
        match cues.recv()? {
            Cue::Say(text) => {
                bar = None;
                output::print(text)?;
            }
            Cue::Progress { done, of } => {
                bar.get_or_insert_with(|| ProgressBar::new(of).with_style(style.clone())).inc(done);
            }
            Cue::Over(result) => return result.map(|()| None),
            Cue::Interrupted(signal) => return Ok(Some(signal)),
        }
    }
}

impl Stage {
    fn play(&self, trace: Option<&Trace>) -> Result<()> {
        let nodes = &self.clients()?;
        self.scene("Two nodes open one file", || scenes::conflict(nodes))?;
        self.scene("A waiter is woken from another node", || scenes::waiter(nodes))?;
        self.scene("Records move to the node that uses them", || scenes::migration(nodes))?;
        self.scene("A client on each node opens and closes", || load::contend(nodes))?;
        if let Some(trace) = trace {
            let progress = |done, of| self.cue(Cue::Progress { done, of });
            self.scene("A client on each node replays the trace", || {
                load::replay(nodes, trace, &progress)
            })?;
        }
        self.scene("A node dies while it holds a lock", || {
            scenes::crash(nodes, |node| self.cluster().kill(node))
        })
    }

    fn clients(&self) -> Result<[Database; NODES]> {
        let sockets: [PathBuf; NODES] = std::array::from_fn(|n| self.cluster().socket(n).into());
        let [a, b, c] = sockets.map(|socket| Client::connect_to(socket)?.attach("files"));
        Ok([a?, b?, c?])
    }

    fn scene(&self, title: &str, scene: impl FnOnce() -> Result<String>) -> Result<()> {
        self.cue(Cue::Say(format!("\n{title}")));
        let told = scene().context("a check failed")?;
        self.cue(Cue::Say(format!("  {}", told.replace('\n', "\n  "))));
        Ok(())
    }

    fn cue(&self, cue: Cue) {
        // After an interruption, nobody listens.
        self.cues.send(cue).ok();
    }

    fn cluster(&self) -> MutexGuard<'_, LocalCluster> {
        self.cluster.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
