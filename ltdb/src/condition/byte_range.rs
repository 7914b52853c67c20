//! Byte-range locks, by Windows' rules.

use byteorder::{BigEndian, ByteOrder};

/// A lock. Its piece starts with these fields, and may go on with the owner's own bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ByteRange {
    /// The owner's name for the handle that takes the lock.
    pub handle: u64,
    /// The first byte.
    pub offset: u64,
    /// How many bytes. An empty range still conflicts with one that surrounds it.
    pub length: u64,
    /// Whether it is exclusive, rather than shared.
    pub exclusive: bool,
}

impl ByteRange {
    /// The size of the fields.
    pub const LEN: usize = 25;
    /// How many leading bytes a remove must give: the handle, the offset and the length.
    pub const NAME: usize = 24;

    /// The fields as a piece holds them.
    #[inline]
    pub fn to_bytes(&self) -> [u8; Self::LEN] {
        let mut bytes = [u8::from(self.exclusive); Self::LEN];
        let name = [self.handle, self.offset, self.length];
        BigEndian::write_u64_into(&name, &mut bytes[..Self::NAME]);
        bytes
    }

    /// The fields at the start of a piece, if it is long enough.
    #[inline]
    pub fn read(data: &[u8]) -> Option<Self> {
        let bytes: &[u8; Self::LEN] = data.first_chunk()?;
        let [handle, offset, length] = [0, 8, 16].map(|at| BigEndian::read_u64(&bytes[at..]));
        Some(Self { handle, offset, length, exclusive: bytes[Self::NAME] != 0 })
    }

    #[inline]
    fn end(&self) -> u128 {
        u128::from(self.offset) + u128::from(self.length)
    }

    #[inline]
    pub(super) fn is_valid(&self) -> bool {
        self.end() <= 1 << 64
    }

    /// A handle may add a shared lock on top of its own exclusive one.
    #[inline]
    pub(super) fn bars(&self, new: &Self, same_client: bool) -> bool {
        let overlaps = u128::from(self.offset) < new.end() && u128::from(new.offset) < self.end();
        let same_handle = same_client && self.handle == new.handle;
        overlaps && (new.exclusive || self.exclusive && !same_handle)
    }
}
