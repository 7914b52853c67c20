//! What a node must know of the persistent databases even if it was away, or has lost its disk.
//!
//! Each fact is the name of an empty file in `PATH.d`, so none is ever torn, and none is replaced.

use std::fs::File;
use std::path::Path;

use ctdb_protocol::persistent::{Forced, ROUND_BITS};
use ctdb_protocol::{DbId, NodeId};

use super::{Result, Storage, files};

const NAME: &str = "persistent-";
const FORCED: &str = "forced-";
const REWOUND: &str = "rewound-";

/// Facts about the persistent databases.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Marks {
    /// These are persistent.
    pub names: Vec<DbId>,
    /// These terms may have started without proof.
    pub forced: Vec<Forced>,
    /// A node's ledger was of this generation when the map was of an earlier one.
    pub rewound: Option<u64>,
}

impl Marks {
    pub(super) fn among(files: &[String]) -> Self {
        Self {
            names: files.iter().filter_map(|file| parse_name(file)).collect(),
            forced: files.iter().filter_map(|file| parse_forced(file)).collect(),
            rewound: files.iter().filter_map(|file| parse_rewound(file)).max(),
        }
    }

    /// The last generation that they show to have been used.
    pub(super) fn last_generation(&self) -> u64 {
        let forced = self.forced.iter().map(|forced| forced.term >> ROUND_BITS);
        forced.chain(self.rewound).max().unwrap_or(0)
    }
}

impl Storage {
    /// Reads all marks.
    pub fn marks(&self) -> Result<Marks> {
        Ok(Marks::among(&self.own_listing()?))
    }

    /// Adds marks, for good.
    pub fn mark(&self, marks: &Marks) -> Result<()> {
        let names = marks.names.iter().map(|db| format!("{NAME}{:016x}", db.0));
        let forced = (marks.forced.iter())
            .map(|Forced { term, node, ledger }| format!("{FORCED}{term}-{node}-{ledger:016x}"));
        let rewound = marks.rewound.map(|generation| format!("{REWOUND}{generation}"));
        for path in names.chain(forced).chain(rewound).map(|file| self.claims.dir().join(file)) {
            if !files::exists(&path)? {
                files::step("create", &path, |path| File::create(path)?.sync_all())?;
            }
        }
        files::sync(self.claims.dir())?;
        self.own_listing().map(drop)
    }

    /// A directory that is missing, or is another one, must not pass for one without marks.
    fn own_listing(&self) -> Result<Vec<String>> {
        let files = files::list(self.claims.dir())?;
        self.lock.check_among(&files)?;
        Ok(files)
    }
}

/// Removes the marks that say that the map has gone back.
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
