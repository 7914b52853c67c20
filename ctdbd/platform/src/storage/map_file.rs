//! The file at `PATH`, which administrators edit and daemons keep up to date.
//!
//! The file can lag behind the generation files: a publisher may have died before it refreshed the
//! file, or an editor may have saved what it loaded earlier. So an *edit* is how the file differs
//! from the generation that it names, which need not be the newest.

use std::path::Path;

use ctdb_protocol::NodeSet;
use ctdb_protocol::vnnmap::{self, ClusterId, Nodes, VnnMap};

use super::error::{Result, StorageError};
use super::files::{self, optional, parse_map};
use super::generations::GenerationFiles;
use super::identity;

/// How often a refresh starts again because the file was saved meanwhile.
const MAX_ATTEMPTS: usize = 3;

/// The contents of the map file, which have been parsed.
pub(super) struct MapFile<'a> {
    path: &'a Path,
    pub(super) bytes: Vec<u8>,
    pub(super) map: VnnMap,
}

impl<'a> MapFile<'a> {
    pub(super) fn read(path: &'a Path) -> Result<Self> {
        files::revalidate(path)?;
        let bytes = files::read(path)?;
        identity::check_map_file(path, &bytes)?;
        Ok(Self { path, map: parse_map(path, &bytes)?, bytes })
    }

    /// The nodes of `newest`, with the administrator's edits.
    pub(super) fn edited(&self, generations: &GenerationFiles, newest: &VnnMap) -> Result<Nodes> {
        let outdated = self.outdated(generations, newest)?;
        if outdated.is_empty() {
            return Ok(self.map.nodes.clone());
        }
        Ok(parse_map(self.path, self.rewrite(newest, outdated)?.as_bytes())?.nodes)
    }

    /// The nodes that have changed since the file's generation, and that nobody edited.
    fn outdated(&self, generations: &GenerationFiles, newest: &VnnMap) -> Result<NodeSet> {
        let Some(origin) = generations.find(&self.map.roster)? else { return Ok(NodeSet::EMPTY) };
        Ok(differences(&origin.nodes, &newest.nodes) - differences(&origin.nodes, &self.map.nodes))
    }

    /// The file's text with the roster of `next`, and with its lines for the `changed` nodes.
    pub(super) fn rewrite(&self, next: &VnnMap, changed: NodeSet) -> Result<String> {
        vnnmap::rewrite(&self.bytes, next, changed)
            .map_err(|cause| StorageError::Invalid { path: self.path.to_owned(), cause })
    }
}

/// Updates the file to `next`, whose base had the `previous` nodes. The caller must have pruned the
/// drafts.
///
/// The draft is written before the check that `next` is still the newest, and a later publisher
/// removes it before its own refresh. So a late rename fails, and cannot set the file back.
pub(super) fn refresh(
    path: &Path,
    generations: &GenerationFiles,
    previous: &Nodes,
    next: &VnnMap,
) -> Result<()> {
    let generation = next.roster.generation();
    for _ in 0..MAX_ATTEMPTS {
        files::recall(path);
        let file = optional(MapFile::read(path))?;
        let text = match &file {
            Some(file) => {
                let changed = differences(previous, &next.nodes);
                file.rewrite(next, changed | file.outdated(generations, next)?)?
            }
            None => next.to_string(),
        };
        let text = match identity::recorded(path)? {
            Some(cluster) if ClusterId::in_map(text.as_bytes()).is_none() => {
                cluster.label_map(&text)
            }
            _ => text,
        };
        let draft = generations.draft(generation, &text)?;
        if generations.newest()?.is_none_or(|newest| newest.roster.generation() != generation) {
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
