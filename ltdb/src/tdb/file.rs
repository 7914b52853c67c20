//! A shared tdb file as bytes: its creation and growth, its `fcntl` locks, and checked access.

use std::cell::Cell;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::{fs, io};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::libc::{F_RDLCK, F_UNLCK, F_WRLCK, SEEK_SET, c_int, c_short, flock};

use super::error::Error;
use super::format::{self, Record, header};
use super::{hash, mutex};
use crate::guarded::{Guarded, SPAN, page_size};
use crate::shared::allocate;

/// A client that can lock this byte for writing takes the file to be unused, and wipes it.
const IN_USE_BYTE: u32 = 4;

/// A file grows by a quarter, within these bounds. The upper one keeps a step to a few milliseconds.
const MIN_GROWTH: usize = 64 << 10;
const MAX_GROWTH: usize = 4 << 20;

const CUT_SHORT: Error = Error::Damaged("it was cut short");

/// The word at `mutex::ALL_RECORDS_MODE` for one of `fcntl`'s lock types.
pub fn mode_word(mode: c_int) -> u32 {
    let [first, second] = (mode as c_short).to_ne_bytes();
    u32::from_ne_bytes([first, second, 0, 0])
}

pub fn byte_lock(mode: c_int, offset: u32) -> flock {
    flock { l_type: mode as _, l_whence: SEEK_SET as _, l_start: offset as _, l_len: 1, l_pid: 0 }
}

/// An open file, which is removed on drop. Offsets are the format's: they leave out the mutexes.
pub struct File {
    path: PathBuf,
    handle: fs::File,
    pub mapping: Guarded,
    pub chains: u32,
    mutex_area: usize,
    /// The offset of the file's end when we last asked. Clients may have moved it further since.
    known_end: Cell<u32>,
}

impl File {
    pub fn create(path: &Path, chains: u32) -> Result<Self, Error> {
        // Clients may still map a file that is there, so it is replaced and not reused.
        let _ = fs::remove_file(path);
        let handle =
            fs::File::options().read(true).write(true).create_new(true).mode(0o600).open(path)?;
        let mapping = Guarded::new(&handle).inspect_err(|_| drop(fs::remove_file(path)))?;
        let mutex_area = mutex::of_chain(chains).next_multiple_of(page_size());
        let known_end = Cell::new(format::chain_link(chains));
        let file = Self { path: path.into(), handle, mapping, chains, mutex_area, known_end };
        file.initialise()?;
        Ok(file)
    }

    fn initialise(&self) -> io::Result<()> {
        const MUTEXES_PER_WRITE: usize = 2048;
        fcntl(&self.handle, FcntlArg::F_OFD_SETLK(&byte_lock(F_RDLCK, IN_USE_BYTE)))?;
        allocate(&self.handle, 0, self.mutex_area + self.known_end.get() as usize)?;
        let write = |offset: usize, bytes: &[u8]| self.handle.write_all_at(bytes, offset as u64);
        let header = format::new_header(self.chains, hash::jenkins, self.mutex_area as u32);
        write(0, &header)?;
        write(self.mutex_area, &header)?;
        write(mutex::ALL_RECORDS, &mutex::unlocked())?;
        write(mutex::ALL_RECORDS_MODE, &mode_word(F_UNLCK).to_ne_bytes())?;
        let mutexes = mutex::unlocked().repeat(MUTEXES_PER_WRITE);
        let end = mutex::of_chain(self.chains);
        (mutex::FREE_LIST..end)
            .step_by(mutexes.len())
            .try_for_each(|offset| write(offset, &mutexes[..mutexes.len().min(end - offset)]))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn size(&self) -> u64 {
        self.handle.metadata().map_or(0, |found| found.len())
    }

    /// Asks the kernel where the file ends now.
    fn find_end(&self) -> Result<u32, Error> {
        let size = self.handle.metadata()?.len().min(SPAN as u64) as usize;
        let end = size.saturating_sub(self.mutex_area) as u32;
        if end < self.known_end.get() { Err(CUT_SHORT) } else { Ok(end) }
    }

    /// Adds at least `len` bytes, backed by memory, and returns their offset and number. The caller
    /// holds the free list, as everybody does who grows the file.
    pub fn grow(&self, len: u32) -> Result<(u32, u32), Error> {
        let start = self.find_end()?;
        if !start.is_multiple_of(4) {
            return Err(Error::Damaged("its size is not a multiple of 4"));
        }
        let size = self.mutex_area + start as usize;
        let grow_by = |len: usize| {
            let added = (size + len).next_multiple_of(page_size()) - size;
            if size + added > SPAN {
                return Err(Errno::EFBIG);
            }
            // Some filesystems keep the part that they could allocate.
            allocate(&self.handle, size, added)
                .inspect_err(|_| drop(self.handle.set_len(size as u64)))?;
            Ok(added as u32)
        };
        let usual = (start as usize / 4).clamp(MIN_GROWTH, MAX_GROWTH).max(len as usize);
        let added = grow_by(usual).or_else(|_| grow_by(len as usize)).map_err(io::Error::from)?;
        self.known_end.set(start + added);
        Ok((start, added))
    }

    /// Whether a client's traversal has stopped at this record, and will go on from its link.
    pub fn is_visited(&self, record: &Record) -> bool {
        let mut lock = byte_lock(F_WRLCK, record.offset);
        let asked = fcntl(&self.handle, FcntlArg::F_OFD_GETLK(&mut lock));
        asked.is_err() || lock.l_type != F_UNLCK as c_short
    }

    /// Fails if the file has lost its last page or its header. It makes no system call.
    pub fn check_whole(&self) -> Result<(), Error> {
        self.load(self.known_end.get() - 4)?;
        if self.load(header::VERSION)? == format::VERSION {
            Ok(())
        } else {
            Err(Error::Damaged("its header was overwritten"))
        }
    }

    fn check_pages(&self) -> Result<(), Error> {
        if self.mapping.has_lost_pages() { Err(CUT_SHORT) } else { Ok(()) }
    }

    /// Where a range is in the mapping, if the file has it.
    pub fn locate(&self, offset: u32, len: usize) -> Result<usize, Error> {
        let end = u64::from(offset) + len as u64;
        if end > self.known_end.get().into() {
            if end > self.find_end()?.into() {
                return Err(Error::Damaged("an offset leads beyond its end"));
            }
            // A client that fails to grow the file cuts it back, so only what is in use is certain.
            self.known_end.set((end as u32).next_multiple_of(4));
        }
        Ok(self.mutex_area + offset as usize)
    }

    pub fn sequence(&self) -> &AtomicU32 {
        self.mapping.word(self.mutex_area + header::SEQUENCE as usize)
    }

    pub fn load(&self, offset: u32) -> Result<u32, Error> {
        let value = self.mapping.word(self.locate(offset, 4)?).load(Acquire);
        self.check_pages().map(|()| value)
    }

    pub fn store(&self, offset: u32, value: u32) -> Result<(), Error> {
        self.mapping.word(self.locate(offset, 4)?).store(value, Release);
        self.check_pages()
    }

    pub fn read(&self, offset: u32, into: &mut [u8]) -> Result<(), Error> {
        self.mapping.read(self.locate(offset, into.len())?, into);
        self.check_pages()
    }

    pub fn write(&self, offset: u32, bytes: &[u8]) -> Result<(), Error> {
        self.mapping.write(self.locate(offset, bytes.len())?, bytes);
        self.check_pages()
    }

    /// Reads the head of a record, and checks that all of the record is in the file.
    pub fn record(&self, offset: u32) -> Result<Record, Error> {
        if offset < format::chain_link(self.chains) || !offset.is_multiple_of(4) {
            return Err(Error::Damaged("a link leads to where no record can start"));
        }
        let mut head = [[0; 4]; 6];
        self.read(offset, head.as_flattened_mut())?;
        let record = Record::decode(offset, head.map(u32::from_ne_bytes))?;
        self.locate(offset, record.size() as usize)?;
        Ok(record)
    }

    /// Writes a record's head and tail.
    pub fn write_record(&self, record: &Record) -> Result<(), Error> {
        self.write(record.offset, record.encode().map(u32::to_ne_bytes).as_flattened())?;
        self.store(record.end() - Record::TAIL, record.size())
    }
}

impl Drop for File {
    fn drop(&mut self) {
        // The name may belong to a newer file by now.
        let identity = |found: io::Result<fs::Metadata>| found.ok().map(|it| (it.dev(), it.ino()));
        if identity(fs::symlink_metadata(&self.path)) == identity(self.handle.metadata()) {
            let _ = fs::remove_file(&self.path);
        }
    }
}
