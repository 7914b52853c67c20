//! Changes one node in the map file, as a person with an editor would.

use std::path::Path;

use ctdb_protocol::vnnmap::{Address, VnnMap};
use ctdb_protocol::{NodeId, NodeSet};

use super::error::{Result, StorageError};
use super::files::{self, AsOwner, Draft, resolve};
use super::generations::GenerationFiles;
use super::map_file::MapFile;

/// How often an edit starts again because the file was saved meanwhile.
const MAX_ATTEMPTS: usize = 16;

/// Lists `node` at `address`, or removes it if that is `None`. Comments and other edits stay.
pub fn edit_map(path: impl AsRef<Path>, node: NodeId, address: Option<&Address>) -> Result<()> {
    let path = resolve(path.as_ref())?;
    let _owner = AsOwner::of_directory(&path);
    let generations = GenerationFiles::beside(&path);
    for _ in 0..MAX_ATTEMPTS {
        files::recall(&path);
        let file = MapFile::read(&path)?;
        // The file may lag, and an edit is a difference from the generation that the file names.
        let newest = generations.newest()?.unwrap_or_else(|| file.map.clone());
        let mut next = VnnMap { nodes: file.edited(&generations, &newest)?, roster: newest.roster };
        match address {
            Some(address) => next.nodes.insert(node, address.clone()),
            None => next.nodes.remove(&node),
        };
        let text = file.rewrite(&next, NodeSet(u64::MAX))?;
        let draft = Draft::write(path.parent().unwrap_or(&path), ".vnnmap-", &text)?;
        if files::read(&path)? == file.bytes {
            return draft.replace(&path);
        }
    }
    Err(StorageError::io("edit", &path, std::io::Error::other("others keep changing it")))
}
