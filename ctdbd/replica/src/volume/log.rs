//! The transaction log: files of entries, each named for the transaction that it follows.

use bytes::Bytes;

use super::{SLICE, read_frames};
use crate::disk::{Fault, Files};
use crate::format::{Entry, Frame, FramedEntry, Item, Position};

const PREFIX: &str = "log-";
const DRAFT: &str = "log.new";
/// Zeroes are written ahead of the entries, so that most syncs have no metadata to write.
const PADDING: usize = 128 << 10;

#[derive(Default)]
pub struct Log {
    /// Oldest first. Each starts where the one before it ends.
    segments: Vec<Segment>,
    /// The end of the last entry.
    pub head: Position,
    unsynced: bool,
}

struct Segment {
    name: String,
    start: Position,
    /// Each entry's predecessor and offset.
    index: Vec<(Position, u64)>,
    end: u64,
    padded: u64,
}

/// How a position relates to a log.
pub enum Place {
    Within,
    Before,
    Beyond,
    Elsewhere,
}

/// What one file of the log holds.
pub struct Contents {
    pub entries: Vec<FramedEntry>,
    /// Whether it says that its last entry is committed.
    pub is_committed: bool,
}

/// The log's files, oldest first, each with the number of the transaction that it follows.
pub fn list(files: &mut impl Files) -> Result<Vec<(u64, String)>, Fault> {
    let numbered = |name: String| Some((name.strip_prefix(PREFIX)?.parse().ok()?, name));
    let mut names: Vec<_> = files.list()?.into_iter().filter_map(numbered).collect();
    names.sort();
    Ok(names)
}

impl Log {
    pub fn after(head: Position) -> Self {
        Self { head, ..Self::default() }
    }

    /// Reads the file that comes next, and takes it in.
    pub fn load(&mut self, files: &mut impl Files, name: &str) -> Result<Contents, Fault> {
        let bytes = Bytes::from(files.read(name, 0, usize::MAX)?);
        let (mut rest, len) = (bytes.clone(), bytes.len() as u64);
        let start = Frame::split(&mut rest)?.item()?.into_header()?;
        if start != self.head {
            return Err(Fault::Files(format!(
                "it does not follow transaction {}",
                self.head.number
            )));
        }
        let end = len - rest.len() as u64;
        let mut segment = Segment { name: name.into(), start, index: Vec::new(), end, padded: end };
        let mut contents = Contents { entries: Vec::new(), is_committed: false };
        loop {
            match FramedEntry::split(&mut rest) {
                Ok(sealed) if sealed.entry.previous != self.head => break,
                Ok(sealed) if sealed.entry.transactions.is_empty() => {
                    contents.is_committed = true;
                    break;
                }
                Ok(sealed) => {
                    self.head = segment.note(&sealed);
                    contents.entries.push(sealed);
                }
                Err(Fault::Files(_)) => break,
                Err(fault) => return Err(fault),
            }
        }
        if has_later_entry(bytes.slice(segment.end as usize..), self.head) {
            return Err(Fault::Files(format!(
                "transaction {} is unreadable",
                self.head.number + 1
            )));
        }
        self.segments.push(segment);
        Ok(contents)
    }

    /// Clears away what a crash has torn, and makes the rest last. The transactions up to `floor`
    /// are known to be on the disk.
    pub fn reopen(&mut self, files: &mut impl Files, floor: u64) -> Result<(), Fault> {
        let Some(last) = self.segments.last() else { return self.roll(files) };
        // After a sync has failed, the kernel may show bytes that no later sync will write.
        if let Some(&(_, start)) = last.index.iter().find(|(after, _)| after.number >= floor) {
            let (bytes, _) = read_frames(files, &last.name, start..last.end, usize::MAX)?;
            files.write(&last.name, start, &bytes)?;
        }
        self.cut(files)
    }

    /// Removes all that follows the last entry, and syncs.
    fn cut(&mut self, files: &mut impl Files) -> Result<(), Fault> {
        let last = self.last();
        last.padded = last.end;
        files.truncate(&last.name, last.end)?;
        self.unsynced = true;
        self.sync(files)
    }

    /// Starts a new file. Every entry so far is committed.
    pub fn roll(&mut self, files: &mut impl Files) -> Result<(), Fault> {
        self.sync(files)?;
        let (start, header) = (self.head, Item::header(self.head).frame());
        let (name, end) = (format!("{PREFIX}{:020}", start.number), header.bytes().len() as u64);
        files.truncate(DRAFT, 0)?;
        files.write(DRAFT, 0, header.bytes())?;
        files.sync(DRAFT)?;
        files.rename(DRAFT, &name)?;
        self.segments.pop_if(|last| last.index.is_empty());
        self.segments.push(Segment { name, start, index: Vec::new(), end, padded: end });
        Ok(())
    }

    /// Adds an entry, which lasts once it is synced. If the disk is full, the log is as before.
    pub fn append(&mut self, files: &mut impl Files, sealed: &FramedEntry) -> Result<(), Fault> {
        assert_eq!(sealed.entry.previous, self.head);
        let (last, bytes) = (self.last(), sealed.frame.bytes());
        let end = last.end + bytes.len() as u64;
        if end + PADDING as u64 / 2 > last.padded {
            files.write(&last.name, end.max(last.padded), &[0; PADDING])?;
            last.padded = end.max(last.padded) + PADDING as u64;
        }
        files.write(&last.name, last.end, bytes)?;
        (self.head, self.unsynced) = (last.note(sealed), true);
        Ok(())
    }

    /// Notes that the last entry is committed. The next one overwrites the note, and a crash may
    /// lose it. While it is there, damage to that entry cannot pass for a torn write.
    pub fn mark_committed(&mut self, files: &mut impl Files) -> Result<(), Fault> {
        let mark = FramedEntry::new(Entry { previous: self.head, transactions: Vec::new() });
        let last = self.last();
        Ok(files.write(&last.name, last.end, mark.frame.bytes())?)
    }

    /// Removes the last entry, for good.
    pub fn retract(&mut self, files: &mut impl Files) -> Result<(), Fault> {
        let last = self.last();
        let (previous, offset) = last.index.pop().expect("a file starts after a committed entry");
        last.end = offset;
        self.head = previous;
        self.cut(files)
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
    pub fn first(&self) -> u64 {
        self.segments.first().map_or(self.head.number, |first| first.start.number)
    }

    /// The size of the files that start at or after the transaction `number`.
    pub fn bytes_since(&self, number: u64) -> u64 {
        self.segments.iter().filter(|it| it.start.number >= number).map(|it| it.end).sum()
    }

    /// The size of the file that is being written.
    pub fn open_bytes(&self) -> u64 {
        self.segments.last().map_or(0, |last| last.end)
    }

    pub fn place(&self, position: Position) -> Place {
        match position.number {
            _ if position == self.head || self.find(position).is_some() => Place::Within,
            number if number < self.first() => Place::Before,
            number if number > self.head.number => Place::Beyond,
            _ => Place::Elsewhere,
        }
    }

    /// A slice of the entries that follow `position`, and where they end.
    pub fn read(
        &self,
        files: &mut impl Files,
        after: Position,
    ) -> Result<(Bytes, Position), Fault> {
        let Some((segment, first)) = self.find(after) else { return Ok((Bytes::new(), after)) };
        let start = segment.index[first].1;
        let next = segment.index.partition_point(|&(_, offset)| offset < start + SLICE as u64);
        let end = segment.index.get(next).map_or(segment.end, |&(_, offset)| offset);
        let (bytes, frames) = read_frames(files, &segment.name, start..end, usize::MAX)?;
        let mut last = frames.last().expect("the range is not empty").bytes().clone();
        Ok((bytes, FramedEntry::split(&mut last)?.position()))
    }

    /// Checks the headers of the files.
    pub fn check_headers(&self, files: &mut impl Files) -> Result<(), Fault> {
        self.segments.iter().try_for_each(|segment| {
            let end = segment.index.first().map_or(segment.end, |&(_, offset)| offset);
            read_frames(files, &segment.name, 0..end, usize::MAX).map(drop)
        })
    }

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
    fn note(&mut self, sealed: &FramedEntry) -> Position {
        self.index.push((sealed.entry.previous, self.end));
        self.end += sealed.frame.bytes().len() as u64;
        sealed.position()
    }
}

/// Whether `rest` holds an entry that was written after the one that should follow `head`.
fn has_later_entry(rest: Bytes, head: Position) -> bool {
    (0..rest.len()).filter(|&start| Frame::len_of(&rest[start..]).is_some()).any(|start| {
        FramedEntry::split(&mut rest.slice(start..))
            .is_ok_and(|sealed| sealed.entry.previous.number > head.number)
    })
}
