//! The checkpoint is a snapshot of all databases, from which the log goes on. This module writes a
//! new one, either from this node's databases or from the slices that another node sends.

use bytes::Bytes;

use super::databases::{Databases, SnapshotOwner};
use super::frames::{SLICE, read_frames};
use super::log::Log;
use crate::disk::{Fault, Files, Tables};
use crate::format::{Frame, Item, SnapshotCheck};
use crate::message::CheckpointId;

pub const NAME: &str = "checkpoint";
const TEMPORARY_NAME: &str = "checkpoint.new";
/// A new checkpoint is synced after this many bytes, so that no one sync holds commits up for long.
const SYNC_EVERY: u64 = 4 << 20;

/// The installed checkpoint, and the next one while it is being written.
#[derive(Default)]
pub struct Checkpoints {
    pub installed: CheckpointId,
    /// Whether to write a checkpoint however short the log is, and to keep no log before it.
    is_requested: bool,
    /// Whether the checkpoint that is being written began after the last request, and so meets it.
    meets_request: bool,
    /// Writes a snapshot of this node's databases.
    local: Option<CheckpointWriter>,
    /// Writes this checkpoint of another node.
    incoming: Option<(CheckpointId, CheckpointWriter)>,
}

/// What came of a slice of another node's checkpoint.
pub enum Received {
    /// More slices are needed.
    Part,
    /// The checkpoint is whole and synced, and can be installed.
    Whole(CheckpointWriter),
    /// The slice is damaged, so the transfer must start again.
    Damaged,
}

impl Checkpoints {
    pub fn request(&mut self) {
        (self.is_requested, self.meets_request) = (true, false);
    }

    /// Forgets any unfinished checkpoint, without touching the disk.
    pub fn reset(&mut self) {
        (self.local, self.incoming) = (None, None);
    }

    /// The checkpoint that is being received, and how many of its bytes are here.
    pub fn partial(&self) -> Option<(CheckpointId, u64)> {
        self.incoming.as_ref().map(|(id, writer)| (*id, writer.len))
    }

    /// Whether to start a checkpoint. Waiting until the log has outgrown both `log_bytes` and the
    /// last checkpoint means that each byte is written a bounded number of times.
    pub fn is_due(&self, log: &Log, log_bytes: u64) -> bool {
        let logged = log.bytes_since(self.installed.position.number);
        let is_wanted = self.is_requested || logged > self.installed.len.max(log_bytes);
        is_wanted && self.local.is_none() && self.incoming.is_none()
    }

    /// Starts a checkpoint of the `databases`. Every entry in the `log` must be applied to them.
    pub fn start(
        &mut self,
        files: &mut impl Files,
        log: &mut Log,
        databases: &mut Databases<impl Tables>,
    ) -> Result<(), Fault> {
        files.check_room(self.installed.len as usize)?;
        log.start_file(files)?;
        self.local = Some(CheckpointWriter::start(files)?);
        self.meets_request = self.is_requested;
        databases.start_snapshot(SnapshotOwner::Checkpoint, None);
        Ok(())
    }

    /// Writes a slice of the checkpoint that was started. Returns false if there is none.
    pub fn write_slice(
        &mut self,
        files: &mut impl Files,
        log: &mut Log,
        databases: &mut Databases<impl Tables>,
    ) -> Result<bool, Fault> {
        let Some(writer) = &mut self.local else { return Ok(false) };
        let Some(item) = databases.read_snapshot(SnapshotOwner::Checkpoint)? else {
            self.abandon(files, databases);
            return Ok(true);
        };
        writer.add(files, &item.frame(), &item)?;
        if let Some(writer) = self.local.take_if(|writer| writer.check.is_complete) {
            let old = std::mem::replace(&mut self.installed, writer.install(files)?);
            // The log since the old checkpoint spares a node that was away for a moment a full
            // copy.
            let keep_after = if self.is_requested { self.installed } else { old };
            self.is_requested &= !self.meets_request;
            log.trim(files, keep_after.position.number)?;
        }
        Ok(true)
    }

    /// Gives up the checkpoint that was started, if there is one.
    pub fn abandon(&mut self, files: &mut impl Files, databases: &mut Databases<impl Tables>) {
        if self.local.take().is_some() {
            databases.drop_snapshot(SnapshotOwner::Checkpoint);
            CheckpointWriter::remove_file(files);
        }
    }

    /// Gives up the checkpoint that is being received, if there is one. It would otherwise keep
    /// this node from writing its own.
    pub fn abandon_incoming(&mut self, files: &mut impl Files) {
        if self.incoming.take().is_some() {
            CheckpointWriter::remove_file(files);
        }
    }

    /// Writes the `frames` that are at `offset` in another node's checkpoint `id`.
    pub fn receive(
        &mut self,
        files: &mut impl Files,
        databases: &mut Databases<impl Tables>,
        (id, offset): (CheckpointId, u64),
        mut frames: Bytes,
    ) -> Result<Received, Fault> {
        self.abandon(files, databases);
        let mut writer = match self.incoming.take() {
            _ if offset == 0 => {
                CheckpointWriter::remove_file(files);
                files.check_room(databases.room_for_checkpoint(id.len))?;
                CheckpointWriter::start(files)?
            }
            Some((partial, writer)) if (partial, writer.len) == (id, offset) => writer,
            // The slice does not follow on, so the next pull asks for the first one.
            _ => {
                CheckpointWriter::remove_file(files);
                return Ok(Received::Part);
            }
        };
        while !frames.is_empty() {
            match Frame::split(&mut frames).and_then(|it| writer.add(files, &it, &it.item()?)) {
                Ok(()) if writer.check.is_complete => return Ok(Received::Whole(writer)),
                Ok(()) => {}
                Err(fault) => {
                    CheckpointWriter::remove_file(files);
                    return if let Fault::Files(_) = fault {
                        Ok(Received::Damaged)
                    } else {
                        Err(fault)
                    };
                }
            }
        }
        self.incoming = Some((id, writer));
        Ok(Received::Part)
    }
}

/// Writes a checkpoint under a temporary name, and checks that its frames add up to a snapshot.
#[derive(Default)]
pub struct CheckpointWriter {
    len: u64,
    check: SnapshotCheck,
}

impl CheckpointWriter {
    fn start(files: &mut impl Files) -> Result<Self, Fault> {
        files.truncate(TEMPORARY_NAME, 0)?;
        Ok(Self::default())
    }

    /// Appends a `frame`, which holds the `item`.
    pub fn add(&mut self, files: &mut impl Files, frame: &Frame, item: &Item) -> Result<(), Fault> {
        self.check.take(item)?;
        files.check_room(frame.bytes().len())?;
        files.write(TEMPORARY_NAME, self.len, frame.bytes())?;
        let before = self.len;
        self.len += frame.bytes().len() as u64;
        if self.check.is_complete || before / SYNC_EVERY != self.len / SYNC_EVERY {
            files.sync(TEMPORARY_NAME)?;
        }
        Ok(())
    }

    /// Replaces the old checkpoint with this one, which must be whole.
    pub fn install(self, files: &mut impl Files) -> Result<CheckpointId, Fault> {
        files.rename(TEMPORARY_NAME, NAME)?;
        let position = self.check.position.expect("a whole checkpoint has a header");
        Ok(CheckpointId { position, len: self.len })
    }

    /// Removes an unfinished checkpoint. If that fails, the next one overwrites it.
    pub fn remove_file(files: &mut impl Files) {
        files.remove(TEMPORARY_NAME).ok();
    }
}

/// Reads a slice of the installed checkpoint `id`. The `offset` must be less than its length.
pub fn read_slice(files: &mut impl Files, id: CheckpointId, offset: u64) -> Result<Bytes, Fault> {
    Ok(read_frames(files, NAME, offset..id.len, SLICE)?.0)
}
