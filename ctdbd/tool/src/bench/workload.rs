//! The workloads, and the settings of one run.

use std::fmt;
use std::path::PathBuf;

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use super::meter::Limit;
use super::trace::NETBENCH_PATH;

/// What the clients do. Keys have 24 bytes, values 100 and pieces 32.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
pub enum Workload {
    /// Read 10,000 records that the client's node owns, at random
    LocalRead,
    /// The same, with lock, change and store
    LocalWrite,
    /// Replay the opens, closes and locks of a trace, on fresh keys each pass
    Netbench,
    /// Store fresh keys
    Create,
    /// Store a given number of fresh keys
    Fill,
    /// Store fresh keys, with 64 in flight
    Pipeline,
    /// One process appends to a key through each node in turn, then removes through each; 64 keys
    Ring,
    /// Append and remove on 10,000 shared keys, at random
    Spread,
    /// Append and remove on one shared key
    Hot,
    /// Read 1,000 shared keys at random, and write one time in 1,000
    ReadMostly,
    /// Append and remove on 10,000 keys of the client's own, which another client created
    Private,
    /// Append and remove on 100 keys, and take over the next client's every 100 ms
    Shifting,
    /// Append and remove on one key of the client's own, which holds other pieces too
    Pieces,
}

impl fmt::Display for Workload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.to_possible_value().expect("no workload is skipped").get_name())
    }
}

/// One run of a workload.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Job {
    /// What the clients do.
    pub workload: Workload,
    /// When each client stops.
    pub limit: Limit,
    /// The nodes' addresses. Each gets a client process, except that [`Workload::Ring`] has one
    /// process for all.
    pub addresses: Vec<PathBuf>,
    /// How many keys a client chooses from.
    pub keys: u64,
    /// How many pieces [`Workload::Pieces`] has on its record, including the one that it appends
    /// and removes.
    pub pieces: u64,
    /// The load file of [`Workload::Netbench`].
    pub trace: PathBuf,
    /// A random part of every key, so that no two runs use the same records.
    pub(crate) nonce: u64,
}

impl Job {
    /// A run with the workload's usual sizes.
    pub fn new(workload: Workload, limit: Limit, addresses: Vec<PathBuf>) -> Self {
        let keys = match workload {
            Workload::Hot | Workload::Pieces => 1,
            Workload::Ring => 64,
            Workload::Shifting => 100,
            Workload::ReadMostly => 1000,
            _ => 10_000,
        };
        let (trace, nonce) = (NETBENCH_PATH.into(), fastrand::u64(..));
        Self { workload, limit, addresses, keys, pieces: 100, trace, nonce }
    }

    /// How many client processes the run takes.
    pub fn clients(&self) -> usize {
        if self.workload == Workload::Ring { 1 } else { self.addresses.len() }
    }
}
