//! A tool's change to the node list, made as a person with an editor would make it.

use std::path::Path;

use ctdb_protocol::vnnmap::{self, Address, VnnMap};
use ctdb_protocol::{NodeId, NodeSet};

use super::claims::Claims;
use super::files::{self, Draft};
use super::map_file::MapFile;
use super::{Result, StorageError, resolve};

/// How often an edit starts again because the file was saved meanwhile.
const ATTEMPTS: usize = 16;

/// Lists `node` at `address`, or with `None` takes it out. Comments and others' edits stay.
pub fn edit_map(path: impl AsRef<Path>, node: NodeId, address: Option<&Address>) -> Result<()> {
    let path = resolve(path.as_ref())?;
    let claims = Claims::beside(&path);
    for _ in 0..ATTEMPTS {
        let bytes = files::read(&path)?;
        let file = MapFile::read(&path)?;
        // The file may lag, and an edit counts only as a difference from the generation it names.
        let newest = claims.newest()?.unwrap_or_else(|| file.map.clone());
        let mut next = VnnMap { nodes: file.edited(&claims, &newest)?, roster: newest.roster };
        match address {
            Some(address) => next.nodes.insert(node, address.clone()),
            None => next.nodes.remove(&node),
        };
        let text = vnnmap::rewrite(&bytes, &next, NodeSet(u64::MAX))
            .map_err(|cause| StorageError::Invalid { path: path.clone(), cause })?;
        let draft = Draft::write(path.parent().unwrap_or(&path), ".vnnmap-", &text)?;
        if files::read(&path)? == bytes {
            return draft.replace(&path);
        }
    }
    Err(StorageError::io("edit", &path, std::io::Error::other("others keep changing it")))
}
