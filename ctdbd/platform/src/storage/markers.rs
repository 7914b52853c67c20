//! Markers: what a node must know of the persistent databases even if it was away or lost its disk.
//!
//! Each marker is the name of an empty file in `PATH.d`, so none is ever torn or replaced.

use std::path::Path;

use ctdb_protocol::persistent::Forced;
use ctdb_protocol::{DbId, Generation, NodeId};

use super::error::Result;
use super::files;

const NAME: &str = "persistent-";
const FORCED: &str = "forced-";
const REWOUND: &str = "rewound-";

/// A set of markers.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Markers {
    /// The databases that are persistent.
    pub names: Vec<DbId>,
    /// The terms that `ctdb persistent force` may have started without proof that a copy is
    /// current.
    pub forced: Vec<Forced>,
    /// Set if the map has gone back: a node's ledger was of this generation, which the map had not
    /// reached.
    pub rewound: Option<u64>,
}

impl Markers {
    /// The markers among the names of the files in `PATH.d`.
    pub(super) fn from_file_names(files: &[String]) -> Self {
        Self {
            names: files.iter().filter_map(|file| parse_name(file)).collect(),
            forced: files.iter().filter_map(|file| parse_forced(file)).collect(),
            rewound: files.iter().filter_map(|file| parse_rewound(file)).max(),
        }
    }

    /// The names of the files that stand for these markers.
    pub(super) fn file_names(&self) -> impl Iterator<Item = String> {
        let names = self.names.iter().map(|db| format!("{NAME}{:016x}", db.0));
        let forced = (self.forced.iter())
            .map(|Forced { term, node, ledger }| format!("{FORCED}{term}-{node}-{ledger:016x}"));
        names.chain(forced).chain(self.rewound.map(|generation| format!("{REWOUND}{generation}")))
    }

    /// The highest generation that these markers show to have been used.
    pub(super) fn last_generation(&self) -> Generation {
        let forced = self.forced.iter().map(|forced| forced.term_number().generation());
        forced.chain(self.rewound.map(Generation)).max().unwrap_or_default()
    }
}

/// Removes the markers that say that the map has gone back.
pub(super) fn clear_rewound(dir: &Path) -> Result<()> {
    let rewound = files::list(dir)?.into_iter().filter(|file| parse_rewound(file).is_some());
    rewound.map(|file| dir.join(file)).try_for_each(|path| files::remove(&path))
}

fn parse_rewound(file: &str) -> Option<u64> {
    file.strip_prefix(REWOUND)?.parse().ok()
}

fn parse_name(file: &str) -> Option<DbId> {
    u64::from_str_radix(file.strip_prefix(NAME)?, 16).ok().map(DbId)
}

fn parse_forced(file: &str) -> Option<Forced> {
    let (term, rest) = file.strip_prefix(FORCED)?.split_once('-')?;
    let (node, ledger) = rest.split_once('-')?;
    Some(Forced {
        term: term.parse().ok()?,
        node: NodeId::new(node.parse::<u8>().ok()?)?,
        ledger: u64::from_str_radix(ledger, 16).ok()?,
    })
}
