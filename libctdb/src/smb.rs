//! The two kinds of piece that a file server needs: open handles and byte-range locks.

use ltdb::condition as rules;

use crate::{Condition, Database, Result};

/// An open handle on a file, which SMB's share modes admit or refuse.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ShareMode {
    /// This client's name for the handle.
    pub handle: u64,
    /// The NT access mask, with generic rights already mapped to specific ones.
    pub access: u32,
    /// What other handles may do: the sum of 1 to read, 2 to write and 4 to delete.
    pub share: u32,
}

impl ShareMode {
    /// The data of its piece. An append under [`Condition::SHARE_MODE`] may add bytes after it.
    #[inline]
    pub fn to_bytes(self) -> [u8; 16] {
        let Self { handle, access, share } = self;
        rules::ShareMode { handle, access, share }.to_bytes()
    }

    /// Reads what [`to_bytes`](Self::to_bytes) wrote, from the start of `data`.
    pub fn from_bytes(data: &[u8]) -> Option<Self> {
        let rules::ShareMode { handle, access, share } = rules::ShareMode::read(data)?;
        Some(Self { handle, access, share })
    }
}

/// A lock on some bytes of a file, which Windows' rules admit or refuse.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ByteRange {
    /// This client's name for the handle that takes the lock.
    pub handle: u64,
    /// The first byte.
    pub offset: u64,
    /// How many bytes.
    pub length: u64,
    /// Whether the lock is exclusive, rather than shared.
    pub exclusive: bool,
}

impl ByteRange {
    /// The data of its piece. An append under [`Condition::BYTE_RANGE`] may add bytes after it.
    #[inline]
    pub fn to_bytes(self) -> [u8; 25] {
        let Self { handle, offset, length, exclusive } = self;
        rules::ByteRange { handle, offset, length, exclusive }.to_bytes()
    }

    /// Reads what [`to_bytes`](Self::to_bytes) wrote, from the start of `data`.
    pub fn from_bytes(data: &[u8]) -> Option<Self> {
        let rules::ByteRange { handle, offset, length, exclusive } = rules::ByteRange::read(data)?;
        Some(Self { handle, offset, length, exclusive })
    }
}

/// Open files and byte-range locks. One record can carry both for a file.
impl Database {
    /// Notes an open handle on the file `key`, unless another handle's share mode is in the way.
    ///
    /// ```no_run
    /// use libctdb::{Client, Error, ShareMode};
    ///
    /// let files = Client::connect()?.attach("files")?;
    /// match files.open(b"report.doc", ShareMode { handle: 1, access: 0x3, share: 1 }) {
    ///     Ok(()) => files.close(b"report.doc", 1)?,
    ///     Err(Error::Conflict(conflict)) => println!("sharing violation: {conflict}"),
    ///     Err(other) => return Err(other),
    /// }
    /// # Ok::<(), Error>(())
    /// ```
    pub fn open(&self, key: &[u8], mode: ShareMode) -> Result<()> {
        self.append(key, Condition::SHARE_MODE, &mode.to_bytes())
    }

    /// Removes what [`open`](Self::open) noted. The handle's byte-range locks stay.
    pub fn close(&self, key: &[u8], handle: u64) -> Result<()> {
        let data = ShareMode { handle, access: 0, share: 0 }.to_bytes();
        self.remove(key, Condition::SHARE_MODE, &data[..rules::ShareMode::NAME])
    }

    /// Locks a range of the file `key`, unless another lock is in the way.
    ///
    /// ```no_run
    /// use libctdb::{ByteRange, Client};
    ///
    /// let files = Client::connect()?.attach("files")?;
    /// let range = ByteRange { handle: 1, offset: 0, length: 512, exclusive: true };
    /// files.lock_range(b"ledger.db", range)?;
    /// files.unlock_range(b"ledger.db", 1, 0, 512)?;
    /// # Ok::<(), libctdb::Error>(())
    /// ```
    pub fn lock_range(&self, key: &[u8], range: ByteRange) -> Result<()> {
        self.append(key, Condition::BYTE_RANGE, &range.to_bytes())
    }

    /// Releases the handle's oldest lock on exactly this range.
    pub fn unlock_range(&self, key: &[u8], handle: u64, offset: u64, length: u64) -> Result<()> {
        let data = ByteRange { handle, offset, length, exclusive: false }.to_bytes();
        self.remove(key, Condition::BYTE_RANGE, &data[..rules::ByteRange::NAME])
    }
}
