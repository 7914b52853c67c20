//! A client that works as smbd does. It reads and writes the node's tdb file itself, and asks the
//! daemon only for a record that is on another node.

use std::ffi::CStr;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use ctdb_tool::bench::{Key, Piece, Target, VALUE_LEN, Workload, count_write, write_count};

use super::tdb::Tdb;
use super::wire::{Call, Control, Wire, word};
use crate::system::common::split_pieces;

/// A record in a tdb starts with a header of this size, and these are the indexes of two of
/// its 32-bit words.
const HEADER: usize = 24;
const DMASTER: usize = 2;
const FLAGS: usize = 4;
/// The flags that say that other nodes have read-only copies, and that this record is such a copy.
const HAS_COPIES: u32 = 0x0100_0000;
const IS_COPY: u32 = 0x0200_0000;

pub struct Client {
    wire: Wire,
    tdb: Tdb,
    node: u32,
    db: u32,
    /// How to read a record that is elsewhere.
    fetch: Call,
    record: Vec<u8>,
}

impl Client {
    /// Reads the node's copy into `self.record`. Returns whether this node is its DMASTER, and
    /// the record's flags.
    #[inline]
    fn load(&mut self, key: &Key) -> (bool, u32) {
        self.tdb.fetch(key, &mut self.record);
        let header = self.record.get(..HEADER).unwrap_or_default();
        (word(header, DMASTER) == Some(self.node), word(header, FLAGS).unwrap_or(0))
    }

    #[inline]
    fn contents(&mut self, key: &Key) -> Result<&[u8]> {
        match self.load(key) {
            (owned, flags) if owned || flags & IS_COPY != 0 => Ok(&self.record[HEADER..]),
            _ => self.wire.call(self.fetch, self.db, key),
        }
    }

    /// Changes a record, header and all, once it is locked and this node alone has it.
    #[inline]
    fn update(&mut self, key: &Key, change: impl FnOnce(&mut Vec<u8>) -> Result<()>) -> Result<()> {
        loop {
            self.tdb.lock(key)?;
            if let (true, flags) = self.load(key)
                && flags & HAS_COPIES == 0
            {
                let stored =
                    change(&mut self.record).and_then(|()| self.tdb.store(key, &self.record));
                return self.tdb.unlock(key).and(stored);
            }
            self.tdb.unlock(key)?;
            self.wire.call(Call::Migrate, self.db, key)?;
        }
    }
}

impl Target for Client {
    fn connect(socket: &Path, workload: Workload) -> Result<Self> {
        let mut wire = Wire::connect(socket)?;
        let (node, _) = wire.control(Control::NodeNumber, &[])?;
        let name = format!("bench-{workload}.tdb\0");
        let db =
            word(wire.control(Control::Attach, name.as_bytes())?.1, 0).context("no database")?;
        let id = &db.to_ne_bytes();
        let flags = word(wire.control(Control::OpenFlags, id)?.1, 0).context("no flags")?;
        let path = CStr::from_bytes_until_nul(wire.control(Control::DatabasePath, id)?.1)?;
        let tdb = Tdb::open(path, flags)?;
        let mut fetch = Call::Fetch;
        if workload == Workload::ReadMostly {
            wire.control(Control::AllowReadOnly, id)?;
            fetch = Call::FetchCopy;
        }
        Ok(Self { wire, tdb, node, db, fetch, record: Vec::new() })
    }

    #[inline]
    fn read(&mut self, key: &Key) -> Result<u64> {
        write_count(self.contents(key)?)
    }

    #[inline]
    fn write(&mut self, key: &Key) -> Result<()> {
        self.update(key, |record| {
            record.resize(HEADER + VALUE_LEN, 0);
            count_write(&mut record[HEADER..]);
            Ok(())
        })
    }

    #[inline]
    fn append(&mut self, key: &Key, piece: &Piece) -> Result<()> {
        self.update(key, |record| {
            ensure!(!split_pieces(&record[HEADER..]).contains(piece), "the piece is there already");
            record.extend_from_slice(piece);
            Ok(())
        })
    }

    #[inline]
    fn remove(&mut self, key: &Key, piece: &Piece) -> Result<()> {
        self.update(key, |record| {
            let later = split_pieces(&record[HEADER..]).iter().rev().position(|it| it == piece);
            let end = record.len() - later.context("the piece is not there")? * piece.len();
            record.drain(end - piece.len()..end);
            Ok(())
        })
    }

    fn pieces(&mut self, key: &Key) -> Result<usize> {
        Ok(split_pieces(self.contents(key)?).len())
    }
}
