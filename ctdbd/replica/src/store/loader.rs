//! Rebuilds the databases from the checkpoint and the log, a slice at a time.

use super::checkpoint::{self, CheckpointWriter};
use super::databases::Databases;
use super::frames::{SLICE, read_frames};
use super::log::{self, Log};
use crate::disk::{Fault, Files, Tables};
use crate::format::{FramedEntry, Item, Position, SnapshotCheck};
use crate::message::CheckpointId;

#[derive(Default)]
pub struct Loader {
    check: SnapshotCheck,
    /// The checkpoint, with the number of bytes that have been read as its length.
    pub checkpoint: CheckpointId,
    /// The log's files that are yet to be read, newest first.
    unread: Vec<String>,
    pub log: Log,
    /// The log's last entry, unless it is known to be committed.
    pub prepared: Option<FramedEntry>,
}

impl Loader {
    /// Prepares to load. A directory that has never held data gets an empty checkpoint.
    pub fn start(files: &mut impl Files) -> Result<Self, Fault> {
        CheckpointWriter::remove_file(files);
        if log::list(files)?.is_empty() && !files.list()?.iter().any(|it| it == checkpoint::NAME) {
            let mut writer = CheckpointWriter::default();
            for item in [Item::header(Position::default()), Item::End { databases: 0 }] {
                writer.add(files, &item.frame(), &item)?;
            }
            writer.install(files)?;
        }
        Ok(Self::default())
    }

    /// Loads a slice of the checkpoint, or one file of the log. Returns false if none was left.
    pub fn load_slice(
        &mut self,
        files: &mut impl Files,
        databases: &mut Databases<impl Tables>,
    ) -> Result<bool, Fault> {
        if !self.check.is_complete {
            return self.read_checkpoint(files, databases).map(|()| true);
        }
        let Some(name) = self.unread.pop() else { return Ok(false) };
        let loaded = self.log.load(files, &name).and_then(|(mut entries, last_is_committed)| {
            // Only the very last entry can be in doubt: the next is made only once it is committed.
            if self.unread.is_empty() && !last_is_committed {
                self.prepared = entries.pop();
            }
            databases.apply(&entries, |_, _| {})
        });
        loaded.map(|()| true).map_err(|fault| fault.in_file(&name))
    }

    fn read_checkpoint(
        &mut self,
        files: &mut impl Files,
        databases: &mut Databases<impl Tables>,
    ) -> Result<(), Fault> {
        let range = self.checkpoint.len..u64::MAX;
        let (bytes, frames) = read_frames(files, checkpoint::NAME, range, SLICE)?;
        self.checkpoint.len += bytes.len() as u64;
        for frame in frames {
            let item = frame.item().and_then(|item| self.check.take(&item).map(|()| item));
            databases.load(self.check.db, item.map_err(|it| it.in_file(checkpoint::NAME))?)?;
        }
        if self.check.is_complete {
            self.checkpoint.position = databases.applied();
            self.log = Log::after(databases.applied());
            for (follows, name) in log::list(files)?.into_iter().rev() {
                if follows < databases.applied().number {
                    files.remove(&name)?;
                } else {
                    self.unread.push(name);
                }
            }
        }
        Ok(())
    }
}
