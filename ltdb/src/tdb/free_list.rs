//! The free space of a shared tdb file.
//!
//! The list has links in one direction only. So a free record can absorb the record on its right
//! at once, but is itself absorbed only when a search passes it. Space is cut from a record's right
//! end, so that it can go back the cheap way.

use nix::errno::Errno;

use super::error::Error;
use super::file::File;
use super::format::{CircleCheck, FREE, FREE_LIST, LIVE, Record, chain_link};
use super::mutex::{self, Held};

/// A smaller remainder would hold no record of Samba's, and only lengthen the list.
const MIN_REMAINDER: u32 = 64;

/// The locked free list.
pub struct FreeList<'a> {
    file: &'a File,
    _held: Held<'a>,
}

impl<'a> FreeList<'a> {
    pub fn try_lock(file: &'a File) -> Result<Self, Error> {
        Ok(Self { file, _held: mutex::try_lock(&file.mapping, mutex::FREE_LIST)? })
    }

    /// Returns a record that is in no list, with room for `len` bytes and a quarter more.
    pub fn allocate(&self, len: usize) -> Result<Record, Error> {
        let room = (len + len / 4 + Record::TAIL as usize).next_multiple_of(4);
        let room = i32::try_from(room).map_err(|_| Error::Full(Errno::EFBIG.into()))? as u32;
        // The second search finds what the first one merged behind itself.
        for _ in 0..2 {
            if let Some(record) = self.search(room)? {
                return Ok(record);
            }
        }
        let (offset, size) = self.file.grow(Record::HEAD + room)?;
        // Merged into a free record that a killed client left out of the list, this would be lost.
        self.cut(Record { offset, room: size - Record::HEAD, ..Record::default() }, room)
    }

    /// Takes back a record that is in no list.
    pub fn release(&self, record: Record) -> Result<(), Error> {
        match self.free_record_before(&record) {
            Some(left) => self.absorb(left, &record),
            None => self.push(record),
        }
    }

    fn push(&self, record: Record) -> Result<(), Error> {
        let next = self.file.load(FREE_LIST)?;
        self.file.write_record(&Record { next, state: FREE, ..record })?;
        self.file.store(FREE_LIST, record.offset)
    }

    /// Takes `room` bytes from the first record that has them, and merges neighbours on the way.
    fn search(&self, room: u32) -> Result<Option<Record>, Error> {
        let (mut link, mut circle) = (FREE_LIST, CircleCheck::default());
        loop {
            let offset = self.file.load(link)?;
            if offset == 0 {
                return Ok(None);
            }
            circle.visit(offset)?;
            let record = self.file.record(offset)?;
            if record.state != FREE {
                return Err(Error::Damaged("the free list holds a record that is in use"));
            }
            if let Some(left) = self.free_record_before(&record) {
                self.file.store(link, record.next)?;
                self.absorb(left, &record)?;
            } else if record.room >= room {
                self.file.store(link, record.next)?;
                return self.cut(record, room).map(Some);
            } else {
                link = offset;
            }
        }
    }

    /// Cuts a record from a free one that is in no list. The remainder goes to the list's
    /// front, so that the next search need not pass the same small records again.
    fn cut(&self, free: Record, room: u32) -> Result<Record, Error> {
        let mut taken =
            Record { offset: free.offset, room: free.room, state: LIVE, ..Record::default() };
        if free.room - room >= MIN_REMAINDER {
            let remainder = Record { room: free.room - room - Record::HEAD, ..free };
            self.push(remainder)?;
            (taken.offset, taken.room) = (remainder.end(), room);
        }
        self.file.write_record(&taken)?;
        Ok(taken)
    }

    /// A client that was killed can leave a wrong tail or unused bytes, which only prevent a merge.
    fn free_record_before(&self, record: &Record) -> Option<Record> {
        let size = self.file.load(record.offset - Record::TAIL).ok()?;
        let offset = record.offset.checked_sub(size)?;
        if size < Record::HEAD || offset < chain_link(self.file.chains) {
            return None;
        }
        let left = self.file.record(offset).ok()?;
        (left.state == FREE && left.size() == size).then_some(left)
    }

    fn absorb(&self, left: Record, right: &Record) -> Result<(), Error> {
        // A damaged list that still leads to the old head must not find a record there.
        self.file.store(right.offset + Record::STATE_FIELD, 0)?;
        // The link may have changed since `left` was read, so it is left alone.
        self.file.store(left.offset + Record::ROOM_FIELD, left.room + right.size())?;
        self.file.store(right.end() - Record::TAIL, left.size() + right.size())
    }
}
