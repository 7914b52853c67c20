//! The file at `PATH`, which administrators edit and daemons keep up to date.
//!
//! It can lag behind the claims: a publisher died before it refreshed the file, or an editor saved
//! what it had loaded earlier. So an *edit* is how the file differs from the generation that it
//! names, which need not be the newest.

use std::path::Path;

use ctdb_protocol::NodeSet;
use ctdb_protocol::vnnmap::{self, Nodes, VnnMap};

use super::claims::Claims;
use super::files::{self, optional};
use super::{Result, StorageError, parse};

/// How often a refresh starts again because the file was saved meanwhile.
const ATTEMPTS: usize = 3;

/// A map file that parses.
pub(super) struct MapFile<'a> {
    path: &'a Path,
    bytes: Vec<u8>,
    pub(super) map: VnnMap,
}

impl<'a> MapFile<'a> {
    pub(super) fn read(path: &'a Path) -> Result<Self> {
        let bytes = files::read(path)?;
        Ok(Self { path, map: parse(path, &bytes)?, bytes })
    }

    /// The nodes of `newest`, with the administrator's edits.
    pub(super) fn edited(&self, claims: &Claims, newest: &VnnMap) -> Result<Nodes> {
        let outdated = self.outdated(claims, newest)?;
        if outdated.is_empty() {
            return Ok(self.map.nodes.clone());
        }
        Ok(parse(self.path, self.rewrite(newest, outdated)?.as_bytes())?.nodes)
    }

    /// The nodes that have changed since the file's generation, and that nobody edited.
    fn outdated(&self, claims: &Claims, newest: &VnnMap) -> Result<NodeSet> {
        let Some(origin) = claims.find(&self.map.roster)? else { return Ok(NodeSet::EMPTY) };
        Ok(differences(&origin.nodes, &newest.nodes) - differences(&origin.nodes, &self.map.nodes))
    }

    fn rewrite(&self, next: &VnnMap, changed: NodeSet) -> Result<String> {
        vnnmap::rewrite(&self.bytes, next, changed)
            .map_err(|cause| StorageError::Invalid { path: self.path.to_owned(), cause })
    }
}

/// Brings the file up to `next`, whose base had the `previous` nodes. Prune the drafts first.
///
/// The draft is written before the check that `next` is still the newest, and a later publisher
/// removes it before its own refresh. So a late rename fails, and cannot set the file back.
pub(super) fn refresh(path: &Path, claims: &Claims, previous: &Nodes, next: &VnnMap) -> Result<()> {
    let generation = next.roster.generation;
    for _ in 0..ATTEMPTS {
        let file = optional(MapFile::read(path))?;
        let text = match &file {
            Some(file) => {
                let changed = differences(previous, &next.nodes);
                file.rewrite(next, changed | file.outdated(claims, next)?)?
            }
            None => next.to_string(),
        };
        let draft = claims.draft(generation, &text)?;
        if claims.newest()?.is_none_or(|newest| newest.roster.generation != generation) {
            return Ok(());
        }
        let outcome = match file {
            None => draft.link(path),
            Some(file) if files::read(path)? == file.bytes => draft.replace(path),
            Some(_) => continue,
        };
        return optional(outcome).map(drop);
    }
    Ok(())
}

/// The nodes that are in only one of the lists, or that have another address in each.
fn differences(a: &Nodes, b: &Nodes) -> NodeSet {
    a.keys().chain(b.keys()).filter(|node| a.get(node) != b.get(node)).copied().collect()
}
