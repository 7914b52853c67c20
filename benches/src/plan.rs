//! Names what can be measured: the systems, the sections, and which systems each section runs.

use std::fmt;

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use self::System::{BareRelay, Etcd, MigrateAfter, NoPolling, Ours, Redis, Samba, Unclustered};

/// The number of nodes in a cluster, except in the cases that vary it.
pub const NODES: usize = 3;

/// A database to measure, with its settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum System {
    Ours,
    NoPolling,
    MigrateAfter(u32),
    Samba,
    Redis,
    Etcd,
    /// One smbd with no cluster, which no daemon can beat.
    Unclustered,
    /// The packets of a workload with no database, which no daemon can beat either.
    BareRelay {
        polls: bool,
    },
}

/// The client code that drives a system. Systems that differ only in settings share a driver.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Driver {
    Ours,
    Samba,
    Redis,
    Etcd,
}

impl System {
    pub fn driver(self) -> Driver {
        match self {
            Self::Ours | Self::NoPolling | Self::MigrateAfter(_) => Driver::Ours,
            Self::Unclustered | Self::BareRelay { .. } => Driver::Ours,
            Self::Samba => Driver::Samba,
            Self::Redis => Driver::Redis,
            Self::Etcd => Driver::Etcd,
        }
    }
}

impl fmt::Display for System {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ours => f.write_str("ours"),
            Self::NoPolling => f.write_str("ours, no polling"),
            Self::MigrateAfter(count) => write!(f, "migrate_after = {count}"),
            Self::Samba => f.write_str("samba"),
            Self::Redis => f.write_str("redis"),
            Self::Unclustered => f.write_str("no cluster"),
            Self::BareRelay { polls: true } => f.write_str("bare relay"),
            Self::BareRelay { polls: false } => f.write_str("bare relay, no polling"),
            Self::Etcd => f.write_str("etcd"),
        }
    }
}

/// A group of measurements that can be chosen on the command line. `README.md` describes each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Section {
    Smb,
    Throughput,
    Recovery,
    Failover,
    Memory,
    Idle,
    Placement,
    Growth,
    Delay,
    Persistent,
    Locks,
    Linked,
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
            Self::Smb => &[Ours, Samba, Unclustered],
            Self::Throughput => &[
                Ours,
                Samba,
                NoPolling,
                Redis,
                BareRelay { polls: true },
                BareRelay { polls: false },
            ],
            Self::Recovery | Self::Failover | Self::Memory | Self::Idle => &[Ours, Samba],
            Self::Delay => &[Ours, Samba, NoPolling],
            Self::Placement => &[
                MigrateAfter(0),
                MigrateAfter(1),
                MigrateAfter(2),
                MigrateAfter(4),
                MigrateAfter(16),
            ],
            Self::Persistent => &[Ours, Etcd],
            Self::Locks => &[Ours, Etcd, Redis],
            Self::Growth | Self::Linked | Self::All => &[Ours],
        }
    }
}

impl fmt::Display for Section {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.to_possible_value().expect("no section is skipped").get_name())
    }
}
