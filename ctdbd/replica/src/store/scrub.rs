//! Reads the checkpoint and the log back from the disk, a slice at a time, to find damage.

use super::checkpoint;
use super::replica_store::ReplicaStore;
use crate::disk::{Fault, Files};
use crate::format::Position;
use crate::message::CheckpointId;

/// What to read next.
#[derive(Clone, Copy)]
pub enum Scrub {
    Start,
    /// This checkpoint, from this offset.
    Checkpoint(CheckpointId, u64),
    /// The entries after this position.
    Log(Position),
}

impl Scrub {
    /// Checks a slice, and returns whether there are more.
    pub fn check_slice<T>(
        &mut self,
        store: &mut ReplicaStore<impl Files, T>,
    ) -> Result<bool, Fault> {
        let (files, installed) = (&mut store.files, store.checkpoints.installed);
        *self = match *self {
            Self::Checkpoint(id, offset) if id == installed && offset < id.len => Self::Checkpoint(
                id,
                offset + checkpoint::read_slice(files, id, offset)?.len() as u64,
            ),
            Self::Checkpoint(id, _) if id == installed => {
                store.log.check_headers(files)?;
                Self::Log(id.position)
            }
            // If a new checkpoint has replaced the one that was being read, the scrub starts again.
            Self::Start | Self::Checkpoint(..) => Self::Checkpoint(installed, 0),
            Self::Log(after) => match store.log.read_slice(files, after)? {
                (_, end) if end == after || end == store.log.head() => return Ok(false),
                (_, end) => Self::Log(end),
            },
        };
        Ok(true)
    }
}
