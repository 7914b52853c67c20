//! What a node must know of the persistent databases even if it was away, or has lost its disk.
//!
//! Each fact is the name of an empty file in `PATH.d`, so none is ever torn, and none is replaced.

use std::fs::File;

use ctdb_protocol::{DbId, NodeId};

use super::{Result, Storage, files};
use crate::persistent::format::Forced;

const NAME: &str = "persistent-";
const FORCED: &str = "forced-";

/// Facts about the persistent databases.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Marks {
    /// These are persistent.
    pub names: Vec<DbId>,
    /// These terms may have started without proof.
    pub forced: Vec<Forced>,
}

impl Storage {
    /// Reads all marks.
    pub fn marks(&self) -> Result<Marks> {
        let files = files::list(self.claims.dir())?;
        Ok(Marks {
            names: files.iter().filter_map(|file| parse_name(file)).collect(),
            forced: files.iter().filter_map(|file| parse_forced(file)).collect(),
        })
    }

    /// Adds marks, for good.
    pub fn mark(&self, marks: &Marks) -> Result<()> {
        let names = marks.names.iter().map(|db| format!("{NAME}{:016x}", db.0));
        let forced = (marks.forced.iter())
            .map(|Forced { term, node, ledger }| format!("{FORCED}{term}-{node}-{ledger:016x}"));
        for path in names.chain(forced).map(|file| self.claims.dir().join(file)) {
            if !files::exists(&path)? {
                files::step("create", &path, |path| File::create(path)?.sync_all())?;
            }
        }
        files::sync(self.claims.dir())
    }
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
