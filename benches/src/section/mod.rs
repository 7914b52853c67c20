//! What is measured.

mod alone;
mod compared;
mod persistent;

use std::fmt;

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use crate::session::Session;
use crate::system::System::{self, Etcd, MigrateAfter, NoPolling, Ours, Redis, Samba};

/// The size of a cluster, unless a case is about that.
const NODES: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Section {
    Throughput,
    Recovery,
    Failover,
    Memory,
    Idle,
    Placement,
    Growth,
    Persistent,
    All,
}

impl Section {
    /// The chosen sections, once each and in order.
    pub fn expand(chosen: &[Self]) -> Vec<Self> {
        let wanted =
            |it: &Self| *it != Self::All && (chosen.contains(it) || chosen.contains(&Self::All));
        Self::value_variants().iter().copied().filter(wanted).collect()
    }

    pub fn systems(self) -> &'static [System] {
        match self {
            Self::Throughput => &[Ours, Samba, NoPolling, Redis],
            Self::Recovery | Self::Failover | Self::Memory | Self::Idle => &[Ours, Samba],
            Self::Placement => &[
                MigrateAfter(0),
                MigrateAfter(1),
                MigrateAfter(2),
                MigrateAfter(4),
                MigrateAfter(16),
            ],
            Self::Persistent => &[Ours, Etcd],
            Self::Growth | Self::All => &[Ours],
        }
    }

    pub fn run(self, session: &mut Session) {
        match self {
            Self::Throughput => compared::throughput(session),
            Self::Recovery => compared::recovery(session),
            Self::Failover => compared::failover(session),
            Self::Memory => compared::memory(session),
            Self::Idle => compared::idle(session),
            Self::Placement => alone::placement(session),
            Self::Growth => alone::growth(session),
            Self::Persistent => persistent::run(session),
            Self::All => unreachable!("it is expanded first"),
        }
    }
}

impl fmt::Display for Section {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.to_possible_value().expect("no section is skipped").get_name())
    }
}
