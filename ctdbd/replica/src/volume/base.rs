//! The checkpoint that the log starts from: how one is written, received and read back.

use bytes::Bytes;
use ctdb_protocol::wire_struct;

use super::log::{self, Log};
use super::state::{Outcome, State};
use super::{SLICE, read_frames};
use crate::disk::{Fault, Files, Tables};
use crate::format::{Frame, FramedEntry, Item, Origin, Position, SnapshotCheck};

pub const NAME: &str = "checkpoint";
const DRAFT: &str = "checkpoint.new";
/// A draft is synced this often, so that no one sync holds commits up for long. In bytes.
const SYNC_EVERY: u64 = 4 << 20;

wire_struct! {
    /// Tells one checkpoint from another.
    #[derive(Copy, Default)]
    pub struct Base {
        pub position: Position,
        pub len: u64,
    }
}

/// A checkpoint that is being written, from this node's copy or another's.
#[derive(Default)]
pub struct Draft {
    pub len: u64,
    check: SnapshotCheck,
}

impl Draft {
    pub fn start(files: &mut impl Files) -> Result<Self, Fault> {
        files.truncate(DRAFT, 0)?;
        Ok(Self::default())
    }

    /// Adds a frame, and says whether it was the last.
    pub fn add(
        &mut self,
        files: &mut impl Files,
        frame: &Frame,
        item: &Item,
    ) -> Result<bool, Fault> {
        self.check.take(item)?;
        files.check_room(frame.bytes().len())?;
        files.write(DRAFT, self.len, frame.bytes())?;
        let before = self.len;
        self.len += frame.bytes().len() as u64;
        if self.check.is_complete || before / SYNC_EVERY != self.len / SYNC_EVERY {
            files.sync(DRAFT)?;
        }
        Ok(self.check.is_complete)
    }

    /// Makes the whole draft the checkpoint.
    pub fn install(self, files: &mut impl Files) -> Result<Base, Fault> {
        files.rename(DRAFT, NAME)?;
        Ok(Base { position: self.check.position.expect("it is complete"), len: self.len })
    }

    pub fn discard(files: &mut impl Files) {
        files.remove(DRAFT).ok();
    }
}

/// Rebuilds the state from the checkpoint and the log, a slice at a time.
#[derive(Default)]
pub struct Loader {
    check: SnapshotCheck,
    offset: u64,
    /// The log's files that are yet to be read, newest first.
    files: Vec<String>,
    pub log: Log,
    /// The last entry, unless it is known to be committed.
    pub tail: Option<FramedEntry>,
}

impl Loader {
    /// Gives a directory that has never held data an empty checkpoint.
    pub fn start(files: &mut impl Files) -> Result<Self, Fault> {
        Draft::discard(files);
        if log::list(files)?.is_empty() && !files.list()?.iter().any(|name| name == NAME) {
            let mut draft = Draft::default();
            let items = [Item::header(Position::default()), Item::End { databases: 0 }];
            items.iter().try_for_each(|item| draft.add(files, &item.frame(), item).map(drop))?;
            draft.install(files)?;
        }
        Ok(Self::default())
    }

    /// Reads a slice. After the last one, it returns the checkpoint.
    pub fn work(
        &mut self,
        files: &mut impl Files,
        state: &mut State<impl Tables>,
    ) -> Result<Option<Base>, Fault> {
        if !self.check.is_complete {
            self.read_checkpoint(files, state)?;
        } else if let Some(name) = self.files.pop() {
            self.read_log(files, state, &name).map_err(|fault| fault.in_file(&name))?;
        } else {
            let position = self.check.position.expect("it is complete");
            return Ok(Some(Base { position, len: self.offset }));
        }
        Ok(None)
    }

    fn read_checkpoint(
        &mut self,
        files: &mut impl Files,
        state: &mut State<impl Tables>,
    ) -> Result<(), Fault> {
        let (bytes, frames) = read_frames(files, NAME, self.offset..u64::MAX, SLICE)?;
        self.offset += bytes.len() as u64;
        for frame in frames {
            let item = frame.item().and_then(|item| self.check.take(&item).map(|()| item));
            state.load(self.check.db, item.map_err(|fault| fault.in_file(NAME))?)?;
        }
        if self.check.is_complete {
            self.log = Log::after(state.applied);
            for (follows, name) in log::list(files)?.into_iter().rev() {
                if follows < state.applied.number {
                    files.remove(&name)?;
                } else {
                    self.files.push(name);
                }
            }
        }
        Ok(())
    }

    fn read_log(
        &mut self,
        files: &mut impl Files,
        state: &mut State<impl Tables>,
        name: &str,
    ) -> Result<(), Fault> {
        let log::Contents { mut entries, is_committed } = self.log.load(files, name)?;
        // An entry is made only when the one before it is committed.
        if self.files.is_empty() && !is_committed {
            self.tail = entries.pop();
        }
        entries.iter().try_for_each(|sealed| state.apply(sealed, |_: Origin, _: Outcome| {}))?;
        state.show()
    }
}

/// A slice of the checkpoint's frames.
pub fn read(files: &mut impl Files, base: Base, offset: u64) -> Result<Bytes, Fault> {
    Ok(read_frames(files, NAME, offset..base.len, SLICE)?.0)
}
