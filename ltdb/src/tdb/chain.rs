//! One key's record in its chain. The caller has shut everybody else out of that chain.

use std::cmp::Ordering;

use super::error::Error;
use super::file::File;
use super::format::{CircleCheck, DEAD, FREE, LIVE, Record, chain_link};
use super::free_list::FreeList;
use super::hash;

/// A key, and the chain that it belongs in.
pub struct Chain<'a> {
    file: &'a File,
    pub key: &'a [u8],
    hash: u32,
}

/// A live record, and the offset of the link that leads to it.
#[derive(Clone, Copy)]
pub struct Found {
    link: u32,
    pub record: Record,
}

impl<'a> Chain<'a> {
    pub fn of(file: &'a File, key: &'a [u8]) -> Self {
        Self { file, key, hash: hash::jenkins(key) }
    }

    pub fn index(&self) -> u32 {
        self.hash % self.file.chains
    }

    /// Orders keys by their chains.
    pub fn order(&self, other: &Self) -> Ordering {
        self.index().cmp(&other.index()).then_with(|| self.key.cmp(other.key))
    }

    /// The keys of the live records in all chains.
    pub fn all_keys(file: &File) -> Result<Vec<Vec<u8>>, Error> {
        let (any, mut keys) = (Chain::of(file, &[]), Vec::new());
        for index in 0..file.chains {
            let (mut link, mut circle) = (chain_link(index), CircleCheck::default());
            while let Some(record) = any.follow(link, &mut circle)? {
                if record.state == LIVE {
                    let mut key = vec![0; record.key_len as usize];
                    file.read(record.key_offset(), &mut key)?;
                    keys.push(key);
                }
                link = record.offset;
            }
        }
        Ok(keys)
    }

    /// Follows a link of the chain.
    fn follow(&self, link: u32, circle: &mut CircleCheck) -> Result<Option<Record>, Error> {
        let offset = self.file.load(link)?;
        if offset == 0 {
            return Ok(None);
        }
        circle.visit(offset)?;
        let record = self.file.record(offset)?;
        if record.state == FREE {
            return Err(Error::Damaged("a chain holds a free record"));
        }
        Ok(Some(record))
    }

    pub fn find(&self) -> Result<Option<Found>, Error> {
        let (mut link, mut circle) = (chain_link(self.index()), CircleCheck::default());
        while let Some(record) = self.follow(link, &mut circle)? {
            if record.state == LIVE && record.hash == self.hash && self.has_key(&record)? {
                return Ok(Some(Found { link, record }));
            }
            link = record.offset;
        }
        // In the page where a file was cut, lost links read as 0 and raise no fault.
        self.file.check_whole().map(|()| None)
    }

    fn has_key(&self, record: &Record) -> Result<bool, Error> {
        const STEP: usize = 64;
        if record.key_len as usize != self.key.len() {
            return Ok(false);
        }
        for (part, offset) in
            self.key.chunks(STEP).zip((record.key_offset()..record.end()).step_by(STEP))
        {
            let stored = &mut [0; STEP][..part.len()];
            self.file.read(offset, stored)?;
            if stored != part {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Replaces the data of a record that has the room.
    pub fn fill(&self, record: &Record, parts: &[&[u8]]) -> Result<(), Error> {
        let mut offset = record.data_offset();
        for part in parts {
            self.file.write(offset, part)?;
            offset += part.len() as u32;
        }
        self.file.store(record.offset + Record::DATA_LEN_FIELD, offset - record.data_offset())
    }

    /// Makes newly allocated space the key's record. It goes just before the one that it replaces,
    /// so that a traversal meets the key exactly once, wherever that traversal has stopped.
    pub fn insert(
        &self,
        space: Record,
        old: Option<Found>,
        parts: &[&[u8]],
    ) -> Result<Record, Error> {
        let link = old.map_or(chain_link(self.index()), |old| old.link);
        let (next, key_len) = (self.file.load(link)?, self.key.len() as u32);
        let record = Record { next, key_len, hash: self.hash, ..space };
        self.file.write_record(&record)?;
        self.file.write(record.key_offset(), self.key)?;
        self.fill(&record, parts)?;
        self.file.store(link, record.offset)?;
        old.map_or(Ok(()), |old| self.mark_dead(&old.record))?;
        Ok(record)
    }

    pub fn mark_dead(&self, record: &Record) -> Result<(), Error> {
        self.file.store(record.offset + Record::STATE_FIELD, DEAD)
    }

    /// Frees the chain's dead records, but for those at which a traversal has stopped.
    pub fn sweep(&self, free_list: &FreeList, is_traversed: bool) -> Result<(), Error> {
        let (mut link, mut circle) = (chain_link(self.index()), CircleCheck::default());
        while let Some(record) = self.follow(link, &mut circle)? {
            if record.state == DEAD && !(is_traversed && self.file.is_visited(&record)) {
                self.file.store(link, record.next)?;
                free_list.release(record)?;
            } else {
                link = record.offset;
            }
        }
        Ok(())
    }
}
