//! The public types for the two kinds of piece that a file server needs: open handles and
//! byte-range locks.
//!
//! Their encoding and their rules are in [`ltdb::condition`] alone, and these types delegate to it.
//! They cannot be re-exports: both crates have released a `to_bytes`, with different receivers.

use ltdb::condition as rules;

/// An open handle on a file, which SMB's share modes admit or refuse.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ShareMode {
    /// This client's number for the handle.
    pub handle: u64,
    /// The NT access mask, with generic rights already mapped to specific ones.
    pub access: u32,
    /// What other handles may do: the sum of 1 to read, 2 to write and 4 to delete.
    pub share: u32,
}

impl ShareMode {
    /// Encodes the handle as the data of a [`SHARE_MODE`](crate::Condition::SHARE_MODE) piece.
    /// The caller may add bytes of its own after these.
    #[inline]
    pub fn to_bytes(self) -> [u8; 16] {
        let Self { handle, access, share } = self;
        rules::ShareMode { handle, access, share }.to_bytes()
    }

    /// Reads what [`to_bytes`](Self::to_bytes) wrote, from the start of `data`.
    pub fn from_bytes(data: &[u8]) -> Option<Self> {
        let rules::ShareMode { handle, access, share } = rules::ShareMode::from_bytes(data)?;
        Some(Self { handle, access, share })
    }
}

/// A lock on some bytes of a file, which Windows' rules admit or refuse.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ByteRange {
    /// This client's number for the handle that takes the lock.
    pub handle: u64,
    /// The offset of the first byte.
    pub offset: u64,
    /// How many bytes are locked.
    pub length: u64,
    /// Whether the lock is exclusive, rather than shared.
    pub exclusive: bool,
}

impl ByteRange {
    /// Encodes the lock as the data of a [`BYTE_RANGE`](crate::Condition::BYTE_RANGE) piece.
    /// The caller may add bytes of its own after these.
    #[inline]
    pub fn to_bytes(self) -> [u8; 25] {
        let Self { handle, offset, length, exclusive } = self;
        rules::ByteRange { handle, offset, length, exclusive }.to_bytes()
    }

    /// Reads what [`to_bytes`](Self::to_bytes) wrote, from the start of `data`.
    pub fn from_bytes(data: &[u8]) -> Option<Self> {
        let rules::ByteRange { handle, offset, length, exclusive } =
            rules::ByteRange::from_bytes(data)?;
        Some(Self { handle, offset, length, exclusive })
    }
}
