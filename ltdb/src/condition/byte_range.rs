//! Byte-range locks: their bytes in a piece, and the rules of Windows and POSIX for conflicts.

use std::ops::Range;

use byteorder::{BigEndian, ByteOrder};

/// A lock on some bytes of a file, which Windows' rules admit or refuse.
///
/// Two locks conflict if they overlap and either is exclusive. The one exception is that a handle
/// may add a shared lock on top of its own exclusive one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ByteRange {
    /// The number that the client has chosen for the handle that takes the lock.
    pub handle: u64,
    /// The first byte of the range.
    pub offset: u64,
    /// How many bytes the range has. An empty range still conflicts with one that surrounds it.
    pub length: u64,
    /// Whether the lock is exclusive, rather than shared.
    pub exclusive: bool,
}

impl ByteRange {
    /// The length of [`to_bytes`](Self::to_bytes).
    pub const LEN: usize = 25;
    /// How many leading bytes identify the lock in a remove: the handle, offset and length.
    pub const ID_LEN: usize = 24;
    /// One past the largest `off_t`.
    pub const POSIX_END: u64 = 1 << 63;

    /// Encodes the lock as the data of a piece. An append may add bytes of its own after these.
    #[inline]
    pub fn to_bytes(&self) -> [u8; Self::LEN] {
        let mut bytes = [u8::from(self.exclusive); Self::LEN];
        let id = [self.handle, self.offset, self.length];
        BigEndian::write_u64_into(&id, &mut bytes[..Self::ID_LEN]);
        bytes
    }

    /// Decodes a lock from the start of a piece's data. Returns `None` if `data` is too short.
    #[inline]
    pub fn from_bytes(data: &[u8]) -> Option<Self> {
        let bytes: &[u8; Self::LEN] = data.first_chunk()?;
        let [handle, offset, length] = [0, 8, 16].map(|at| BigEndian::read_u64(&bytes[at..]));
        Some(Self { handle, offset, length, exclusive: bytes[Self::ID_LEN] != 0 })
    }

    /// The bytes that the lock covers by the rules of POSIX, where a length of 0 means all from the
    /// offset on. Returns `None` if they go beyond the largest `off_t`.
    #[inline]
    pub fn posix_span(&self) -> Option<Range<u64>> {
        let end = if self.length == 0 {
            Self::POSIX_END
        } else {
            self.offset.checked_add(self.length)?
        };
        (self.offset < end && end <= Self::POSIX_END).then_some(self.offset..end)
    }

    /// Whether this lock, which is held, keeps `new` from being granted by the rules of POSIX. A
    /// handle's own locks never do, so it can upgrade them.
    #[inline]
    pub fn blocks_posix(&self, new: &Self, same_client: bool) -> bool {
        let spans = self.posix_span().zip(new.posix_span());
        spans.is_some_and(|(held, new)| held.start < new.end && new.start < held.end)
            && (self.exclusive || new.exclusive)
            && !(same_client && self.handle == new.handle)
    }

    #[inline]
    fn end(&self) -> u128 {
        u128::from(self.offset) + u128::from(self.length)
    }

    #[inline]
    pub(super) fn is_valid(&self) -> bool {
        self.end() <= 1 << 64
    }

    /// Whether this lock, which is held, keeps `new` from being granted.
    #[inline]
    pub(super) fn blocks(&self, new: &Self, same_client: bool) -> bool {
        let overlaps = u128::from(self.offset) < new.end() && u128::from(new.offset) < self.end();
        let same_handle = same_client && self.handle == new.handle;
        overlaps && (new.exclusive || self.exclusive && !same_handle)
    }
}
