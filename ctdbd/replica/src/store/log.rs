//! The transaction log: files of entries, each named for the transaction that it follows.

use bytes::Bytes;

use super::frames::{SLICE, read_frames};
use crate::disk::{Fault, Files};
use crate::format::{Entry, Frame, FramedEntry, Item, Position};

const PREFIX: &str = "log-";
const TEMPORARY_NAME: &str = "log.new";
/// Zeroes are written ahead of the entries, so that most syncs have no metadata to write.
const PADDING: usize = 128 << 10;

#[derive(Default)]
pub struct Log {
    /// The files, oldest first. Each starts where the one before it ends.
    segments: Vec<Segment>,
    /// The end of the last entry.
    head: Position,
    unsynced: bool,
}

/// One file of the log.
struct Segment {
    name: String,
    start: Position,
    /// Each entry's predecessor and offset.
    index: Vec<(Position, u64)>,
    /// The offset at which the last entry ends.
    end: u64,
    /// The offset up to which zeroes have been written.
    padded: u64,
}

/// How a position relates to a log.
pub enum Place {
    Within,
    BeforeStart,
    AfterEnd,
    /// The log covers the position's transaction number, but with other entries.
    OtherHistory,
}

/// The log's files, oldest first, each with the number of the transaction that it follows.
pub fn list(files: &mut impl Files) -> Result<Vec<(u64, String)>, Fault> {
    let numbered = |name: String| Some((name.strip_prefix(PREFIX)?.parse().ok()?, name));
    let mut names: Vec<_> = files.list()?.into_iter().filter_map(numbered).collect();
    names.sort();
    Ok(names)
}

impl Log {
    /// An empty log that goes on from `head`.
    pub fn after(head: Position) -> Self {
        Self { head, ..Self::default() }
    }

    pub fn head(&self) -> Position {
        self.head
    }

    /// Reads the next file. Returns its entries, and whether a commit record follows the last one.
    pub fn load(
        &mut self,
        files: &mut impl Files,
        name: &str,
    ) -> Result<(Vec<FramedEntry>, bool), Fault> {
        let bytes = Bytes::from(files.read(name, 0, usize::MAX)?);
        let (mut rest, len) = (bytes.clone(), bytes.len() as u64);
        let start = Frame::split(&mut rest)?.item()?.into_header()?;
        if start != self.head {
            let number = self.head.number;
            return Err(Fault::Files(format!("it does not follow transaction {number}")));
        }
        let end = len - rest.len() as u64;
        let mut segment = Segment { name: name.into(), start, index: Vec::new(), end, padded: end };
        let mut entries = Vec::new();
        let last_is_committed = loop {
            match FramedEntry::split(&mut rest) {
                Ok(entry) if entry.follows(self.head) => {
                    self.head = segment.push(&entry);
                    entries.push(entry);
                }
                Ok(FramedEntry { entry, .. }) => {
                    break entry.previous == self.head && entry.transactions.is_empty();
                }
                Err(Fault::Files(_)) => break false,
                Err(fault) => return Err(fault),
            }
        };
        // A crash can tear only the last entry, so a later one shows that the file is damaged.
        if has_later_entry(bytes.slice(segment.end as usize..), self.head) {
            let number = self.head.number + 1;
            return Err(Fault::Files(format!("transaction {number} is unreadable")));
        }
        self.segments.push(segment);
        Ok((entries, last_is_committed))
    }

    /// Makes a loaded log ready for appends: removes what a crash has torn, and syncs the rest.
    /// The transactions up to `floor` are known to have been synced.
    pub fn reopen(&mut self, files: &mut impl Files, floor: u64) -> Result<(), Fault> {
        let end = self.head.number;
        if end < floor {
            return Err(Fault::Files(format!("the log ends at transaction {end}, before {floor}")));
        }
        let Some(last) = self.segments.last() else { return self.start_file(files) };
        // After a failed sync, the kernel may show bytes that no later sync will write. So the
        // entries that are not known to be synced are written again.
        if let Some(&(_, start)) = last.index.iter().find(|(after, _)| after.number >= floor) {
            let (bytes, _) = read_frames(files, &last.name, start..last.end, usize::MAX)?;
            files.write(&last.name, start, &bytes)?;
        }
        self.truncate(files)
    }

    /// Removes all that follows the last entry, and syncs.
    fn truncate(&mut self, files: &mut impl Files) -> Result<(), Fault> {
        let last = self.last();
        last.padded = last.end;
        files.truncate(&last.name, last.end)?;
        self.unsynced = true;
        self.sync(files)
    }

    /// Starts a new file. Every entry so far must be committed.
    pub fn start_file(&mut self, files: &mut impl Files) -> Result<(), Fault> {
        self.sync(files)?;
        let (start, header) = (self.head, Item::header(self.head).frame());
        let (name, end) = (format!("{PREFIX}{:020}", start.number), header.bytes().len() as u64);
        files.truncate(TEMPORARY_NAME, 0)?;
        files.write(TEMPORARY_NAME, 0, header.bytes())?;
        files.sync(TEMPORARY_NAME)?;
        files.rename(TEMPORARY_NAME, &name)?;
        self.segments.pop_if(|last| last.index.is_empty());
        self.segments.push(Segment { name, start, index: Vec::new(), end, padded: end });
        Ok(())
    }

    /// Adds an entry, which must follow the head. If the disk is full, the log is as before.
    pub fn append(&mut self, files: &mut impl Files, framed: &FramedEntry) -> Result<(), Fault> {
        assert_eq!(framed.entry.previous, self.head);
        let (last, bytes) = (self.last(), framed.frame.bytes());
        let end = last.end + bytes.len() as u64;
        if end + PADDING as u64 / 2 > last.padded {
            files.write(&last.name, end.max(last.padded), &[0; PADDING])?;
            last.padded = end.max(last.padded) + PADDING as u64;
        }
        files.write(&last.name, last.end, bytes)?;
        (self.head, self.unsynced) = (last.push(framed), true);
        Ok(())
    }

    /// Writes a *commit record*: an empty entry, which says that the last one is committed. The
    /// next entry overwrites it, and a crash may lose it. While it is there, damage to the last
    /// entry cannot pass for a torn write.
    pub fn write_commit_record(&mut self, files: &mut impl Files) -> Result<(), Fault> {
        let record = FramedEntry::new(Entry { previous: self.head, transactions: Vec::new() });
        let last = self.last();
        Ok(files.write(&last.name, last.end, record.frame.bytes())?)
    }

    /// Removes the last entry, which must be uncommitted, and syncs.
    pub fn remove_last(&mut self, files: &mut impl Files) -> Result<(), Fault> {
        let last = self.last();
        let (previous, offset) = last.index.pop().expect("no file starts after a prepared entry");
        last.end = offset;
        self.head = previous;
        self.truncate(files)
    }

    pub fn sync(&mut self, files: &mut impl Files) -> Result<(), Fault> {
        if std::mem::take(&mut self.unsynced) {
            files.sync(&self.last().name)?;
        }
        Ok(())
    }

    /// Removes the files that hold nothing after the transaction `number`.
    pub fn trim(&mut self, files: &mut impl Files, number: u64) -> Result<(), Fault> {
        while self.segments.get(1).is_some_and(|next| next.start.number <= number) {
            files.remove(&self.segments.remove(0).name)?;
        }
        Ok(())
    }

    /// The transaction that the oldest entry follows.
    pub fn start(&self) -> u64 {
        self.segments.first().map_or(self.head.number, |first| first.start.number)
    }

    /// The size of the files that start at or after the transaction `number`.
    pub fn bytes_since(&self, number: u64) -> u64 {
        self.segments.iter().filter(|it| it.start.number >= number).map(|it| it.end).sum()
    }

    /// The size of the file that entries are appended to.
    pub fn last_file_len(&self) -> u64 {
        self.segments.last().map_or(0, |last| last.end)
    }

    pub fn place(&self, position: Position) -> Place {
        match position.number {
            _ if position == self.head || self.find(position).is_some() => Place::Within,
            number if number < self.start() => Place::BeforeStart,
            number if number > self.head.number => Place::AfterEnd,
            _ => Place::OtherHistory,
        }
    }

    /// A slice of the entries that follow `position`, and where they end.
    pub fn read_slice(
        &self,
        files: &mut impl Files,
        after: Position,
    ) -> Result<(Bytes, Position), Fault> {
        let Some((segment, first)) = self.find(after) else { return Ok((Bytes::new(), after)) };
        let start = segment.index[first].1;
        let next = segment.index.partition_point(|&(_, offset)| offset < start + SLICE as u64);
        let end = segment.index.get(next).map_or(segment.end, |&(_, offset)| offset);
        let (bytes, frames) = read_frames(files, &segment.name, start..end, usize::MAX)?;
        let mut last = frames.last().expect("read_frames returns at least one").bytes().clone();
        Ok((bytes, FramedEntry::split(&mut last)?.position()))
    }

    /// Checks the headers of the files.
    pub fn check_headers(&self, files: &mut impl Files) -> Result<(), Fault> {
        self.segments.iter().try_for_each(|segment| {
            let end = segment.index.first().map_or(segment.end, |&(_, offset)| offset);
            read_frames(files, &segment.name, 0..end, usize::MAX).map(drop)
        })
    }

    /// The file and the index of the entry that follows `position`.
    fn find(&self, position: Position) -> Option<(&Segment, usize)> {
        let later = self.segments.partition_point(|it| it.start.number <= position.number);
        let segment = &self.segments[later.checked_sub(1)?];
        let index = segment.index.binary_search_by_key(&position.number, |it| it.0.number).ok()?;
        (segment.index[index].0 == position).then_some((segment, index))
    }

    fn last(&mut self) -> &mut Segment {
        self.segments.last_mut().expect("an open log has a file")
    }
}

impl Segment {
    /// Adds an entry to the index, and returns its position.
    fn push(&mut self, framed: &FramedEntry) -> Position {
        self.index.push((framed.entry.previous, self.end));
        self.end += framed.frame.bytes().len() as u64;
        framed.position()
    }
}

/// Whether `rest` holds an entry that was written after the one that should follow `head`.
fn has_later_entry(rest: Bytes, head: Position) -> bool {
    (0..rest.len()).filter(|&start| Frame::len_of(&rest[start..]).is_some()).any(|start| {
        FramedEntry::split(&mut rest.slice(start..))
            .is_ok_and(|framed| framed.entry.previous.number > head.number)
    })
}
