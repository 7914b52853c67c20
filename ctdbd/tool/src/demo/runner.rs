//! Runs the demo's scenarios in order, and sends their output to the main thread.

use std::path::PathBuf;
use std::sync::mpsc::Sender;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result};
use libctdb::{Client, Database};
use nix::sys::signal::Signal;

use super::load;
use super::scenarios::{self, NODES};
use crate::bench::Trace;
use crate::cluster::LocalCluster;

/// What the main thread receives from the runner and from the thread that waits for signals.
pub(super) enum Event {
    Print(String),
    /// Another `done` operations are complete, of a total of `of`.
    Progress {
        done: u64,
        of: u64,
    },
    Finished(Result<()>),
    Interrupted(Signal),
}

#[derive(Clone)]
pub(super) struct Runner {
    pub(super) cluster: Arc<Mutex<LocalCluster>>,
    pub(super) events: Sender<Event>,
}

impl Runner {
    pub(super) fn run(&self, trace: Option<&Trace>) -> Result<()> {
        let nodes = &self.clients()?;
        self.scenario("Two nodes open one file", || scenarios::conflict(nodes))?;
        self.scenario("A waiter is woken from another node", || scenarios::waiter(nodes))?;
        self.scenario("Records move to the node that uses them", || scenarios::migration(nodes))?;
        self.scenario("A client on each node opens and closes", || load::contend(nodes))?;
        if let Some(trace) = trace {
            let progress = |done, of| self.send(Event::Progress { done, of });
            self.scenario("A client on each node replays the trace", || {
                load::replay(nodes, trace, &progress)
            })?;
        }
        self.scenario("A node dies while it holds a lock", || {
            scenarios::crash(nodes, |node| self.cluster().kill(node))
        })
    }

    fn clients(&self) -> Result<[Database; NODES]> {
        let sockets: [PathBuf; NODES] = std::array::from_fn(|n| self.cluster().socket(n).into());
        let [a, b, c] = sockets.map(|socket| Client::connect_to(socket)?.attach("files"));
        Ok([a?, b?, c?])
    }

    fn scenario(&self, title: &str, scenario: impl FnOnce() -> Result<String>) -> Result<()> {
        self.send(Event::Print(format!("\n{title}")));
        let summary = scenario().context("a check failed")?;
        self.send(Event::Print(format!("  {}", summary.replace('\n', "\n  "))));
        Ok(())
    }

    pub(super) fn send(&self, event: Event) {
        // Sending fails after an interruption, when the main thread no longer listens.
        self.events.send(event).ok();
    }

    pub(super) fn cluster(&self) -> MutexGuard<'_, LocalCluster> {
        self.cluster.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
