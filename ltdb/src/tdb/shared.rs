//! A tdb file that the daemon makes, and that smbd maps too.

use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;

use nix::libc::{F_UNLCK, F_WRLCK};

use super::chain::Chain;
use super::error::Error;
use super::file::{File, mode_word};
use super::format::Record;
use super::free_list::FreeList;
use super::mutex::{self, Held};

/// What kind of file to make.
#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// The number of hash chains, from 1 to 1,048,576. Each takes 44 bytes.
    pub chains: u32,
    /// Whether clients traverse the file. Freeing a record then takes a system call.
    pub is_traversed: bool,
}

/// Where a record's data is. It holds until the record is deleted or outgrows its room.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    offset: u32,
    len: usize,
}

/// A tdb file with mutexes, which is removed on drop. No method waits for a client, and none
/// trusts what the file holds.
pub struct Tdb {
    file: File,
    is_traversed: bool,
}

impl Tdb {
    /// The flags that clients give to `tdb_open`: clear if first, no sync, no nesting, Jenkins's
    /// hash, and mutexes.
    pub const OPEN_FLAGS: u32 = 0x1c41;
    /// The further flag that makes a client count its changes in the sequence number.
    pub const SEQUENCE_FLAG: u32 = 0x80;

    /// Makes an empty file with mode 0600, in place of any that has this name.
    pub fn create(path: &Path, options: Options) -> Result<Self, Error> {
        if !(1..=1 << 20).contains(&options.chains) {
            return Err(Error::invalid("a tdb file has from 1 to 1,048,576 chains"));
        }
        Ok(Self { file: File::create(path, options.chains)?, is_traversed: options.is_traversed })
    }

    /// The file's name.
    pub fn path(&self) -> &Path {
        self.file.path()
    }

    /// The file's size in bytes. This takes a system call, since clients grow the file too.
    pub fn size(&self) -> u64 {
        self.file.size()
    }

    /// Locks a key's chain. A holder that has died is no obstacle.
    pub fn try_lock<'a>(&'a mut self, key: &'a [u8]) -> Result<Locked<'a>, Error> {
        self.try_borrow(key, |_| false)
    }

    /// Locks a key's chain, or else works under its holder's lock if `lends` says so of that thread.
    /// The caller must know that the thread keeps the lock, and leaves the chain alone, meanwhile.
    pub fn try_borrow<'a>(
        &'a mut self,
        key: &'a [u8],
        lends: impl Fn(u32) -> bool,
    ) -> Result<Locked<'a>, Error> {
        self.file.check_whole()?;
        let chain = Chain::of(&self.file, key);
        let held = match mutex::try_lock(&self.file.mapping, mutex::of_chain(chain.index())) {
            Err(Error::Busy { holder }) if lends(holder) => None,
            locked => Some(locked?),
        };
        if self.file.mapping.word(mutex::ALL_RECORDS_MODE).load(SeqCst) != mode_word(F_UNLCK) {
            // If this succeeds, whoever had all records has finished or died.
            drop(AllRecords::try_lock(&self.file)?);
        }
        Ok(Locked { tdb: self, chain, _held: held })
    }

    /// Zeroes four bytes of a record's data without a lock. A reader sees each byte either as it
    /// was or as zero. The caller must know that no client moves the record.
    ///
    /// # Panics
    ///
    /// If the bytes are not within the data that was stored.
    pub fn clear_word(&self, place: Place, offset: usize) {
        assert!(offset + 4 <= place.len, "the word is outside the record's data");
        if let Ok(start) = self.file.locate(place.offset, place.len) {
            (0..4).for_each(|byte| self.file.mapping.byte(start + offset + byte).store(0, SeqCst));
        }
    }

    /// Adds one to the sequence number, which makes smbd drop what it has cached from the file.
    pub fn bump_sequence(&self) {
        self.file.sequence().fetch_add(1, SeqCst);
    }

    /// Stores (`Some`) or deletes (`None`) many keys, and bumps the sequence number. A key's last
    /// change counts. Once a client has seen one of the changes it sees them all, and `Busy` or
    /// `Full` means that none was made.
    ///
    /// A traversal that is under way holds nothing up. It meets each lasting key once, with the
    /// value that the key has at that moment.
    pub fn try_write_all(&mut self, changes: &[(&[u8], Option<&[u8]>)]) -> Result<(), Error> {
        self.write_all(changes, false)
    }

    /// Like [`Self::try_write_all`], but also deletes every key that `changes` does not name.
    pub fn try_replace_all(&mut self, changes: &[(&[u8], Option<&[u8]>)]) -> Result<(), Error> {
        self.write_all(changes, true)
    }

    fn write_all(
        &mut self,
        changes: &[(&[u8], Option<&[u8]>)],
        deletes_others: bool,
    ) -> Result<(), Error> {
        self.file.check_whole()?;
        let all_records = AllRecords::try_lock(&self.file)?;
        all_records.shut_out_clients()?;
        let free_list = FreeList::try_lock(&self.file)?;
        let others = if deletes_others { Chain::all_keys(&self.file)? } else { Vec::new() };
        let deletions = others.iter().map(|key| (&key[..], None));
        let last_first = deletions.chain(changes.iter().copied()).rev();
        let mut changes =
            Vec::from_iter(last_first.map(|(key, value)| (Chain::of(&self.file, key), value)));
        // A chain's records are scattered over the file, so it pays to finish one before the next.
        changes.sort_by(|(a, _), (b, _)| a.order(b));
        changes.dedup_by(|(a, _), (b, _)| a.order(b).is_eq());

        // All space is found before anything changes.
        let mut steps = Vec::with_capacity(changes.len());
        let planned = changes.into_iter().try_for_each(|(chain, value)| {
            let old = chain.find()?;
            let needs_space = |value: &&[u8]| !old.is_some_and(|old| old.record.fits(value.len()));
            let space =
                value.filter(needs_space).map(|it| free_list.allocate(chain.key.len() + it.len()));
            steps.push((chain, value, space.transpose()?, old.map(|old| old.record)));
            Ok(())
        });
        if planned.is_err() {
            let mut spaces = steps.into_iter().rev().filter_map(|(_, _, space, _)| space);
            return spaces.try_for_each(|space| free_list.release(space)).and(planned);
        }
        for (chain, value, space, old) in steps {
            match (value, space, old) {
                (Some(value), Some(space), None) => drop(chain.insert(space, None, &[value])?),
                (Some(value), None, Some(old)) => chain.fill(&old, &[value])?,
                (Some(value), Some(space), Some(_)) => {
                    // An earlier step may have changed the link that leads to the record.
                    chain.insert(space, chain.find()?, &[value])?;
                    chain.sweep(&free_list, self.is_traversed)?;
                }
                (None, _, Some(old)) => {
                    chain.mark_dead(&old)?;
                    chain.sweep(&free_list, self.is_traversed)?;
                }
                (_, _, None) => {}
            }
        }
        self.bump_sequence();
        Ok(())
    }
}

/// The mutex for all records. Dropping this lets clients in again.
struct AllRecords<'a> {
    file: &'a File,
    _held: Held<'a>,
}

impl<'a> AllRecords<'a> {
    fn try_lock(file: &'a File) -> Result<Self, Error> {
        Ok(Self { file, _held: mutex::try_lock(&file.mapping, mutex::ALL_RECORDS)? })
    }

    /// Makes clients wait before they use a chain, and fails if one is in a chain already.
    fn shut_out_clients(&self) -> Result<(), Error> {
        let mapping = &self.file.mapping;
        mapping.word(mutex::ALL_RECORDS_MODE).store(mode_word(F_WRLCK), SeqCst);
        (0..self.file.chains).try_for_each(|chain| mutex::pass(mapping, mutex::of_chain(chain)))
    }
}

impl Drop for AllRecords<'_> {
    fn drop(&mut self) {
        self.file.mapping.word(mutex::ALL_RECORDS_MODE).store(mode_word(F_UNLCK), SeqCst);
    }
}

/// A key whose chain is locked until this is dropped. No method bumps the sequence number.
pub struct Locked<'a> {
    tdb: &'a Tdb,
    chain: Chain<'a>,
    _held: Option<Held<'a>>,
}

impl Locked<'_> {
    /// The record's data.
    pub fn get(&self) -> Result<Option<Vec<u8>>, Error> {
        let Some(found) = self.chain.find()? else { return Ok(None) };
        let mut data = vec![0; found.record.data_len as usize];
        self.tdb.file.read(found.record.data_offset(), &mut data)?;
        self.tdb.file.check_whole().map(|()| Some(data))
    }

    /// Makes the concatenation of `parts` the record's data. Only a record that is new or has
    /// outgrown its room needs the free list, and so can meet `Busy` or `Full`.
    pub fn store(&mut self, parts: &[&[u8]]) -> Result<Place, Error> {
        let len = parts.iter().map(|part| part.len()).sum();
        let place = |record: Record| Place { offset: record.data_offset(), len };
        let old = self.chain.find()?;
        if let Some(old) = old.filter(|old| old.record.fits(len)) {
            return self.chain.fill(&old.record, parts).map(|()| place(old.record));
        }
        let free_list = FreeList::try_lock(&self.tdb.file)?;
        let space = free_list.allocate(self.chain.key.len() + len)?;
        let record = self.chain.insert(space, old, parts)?;
        self.chain.sweep(&free_list, self.tdb.is_traversed)?;
        Ok(place(record))
    }

    /// Deletes the record, if there is one. This never meets `Busy` or `Full`: while a client has
    /// the free list, the space is left for the next deletion or allocation in this chain to free.
    pub fn delete(&mut self) -> Result<(), Error> {
        let Some(found) = self.chain.find()? else { return Ok(()) };
        self.chain.mark_dead(&found.record)?;
        match FreeList::try_lock(&self.tdb.file) {
            Ok(free_list) => self.chain.sweep(&free_list, self.tdb.is_traversed),
            Err(_) => Ok(()),
        }
    }

    /// Does what [`Tdb::bump_sequence`] does, before any client can see this chain's changes.
    pub fn bump_sequence(&self) {
        self.tdb.bump_sequence();
    }
}
