//! SMB's share modes: their bytes in a piece, and which handles may be open on one file at once.

use byteorder::{BigEndian, ByteOrder};

/// An open handle on a file, which SMB's share modes admit or refuse.
///
/// Two handles can be open together if each one shares all that the other does to the file. A
/// handle that touches only attributes conflicts with no other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ShareMode {
    /// The number that the client has chosen for the handle.
    pub handle: u64,
    /// The NT access mask, with generic rights already mapped to specific ones.
    pub access: u32,
    /// What other handles may do: the sum of 1 to read, 2 to write and 4 to delete.
    pub share: u32,
}

impl ShareMode {
    /// The length of [`to_bytes`](Self::to_bytes).
    pub const LEN: usize = 16;
    /// How many leading bytes of the piece a remove compares. They hold the handle's number.
    pub const ID_LEN: usize = 8;

    /// Encodes the open as the data of a piece. An append may add bytes of its own after these.
    #[inline]
    pub fn to_bytes(&self) -> [u8; Self::LEN] {
        let mut bytes = [0; Self::LEN];
        BigEndian::write_u64(&mut bytes, self.handle);
        BigEndian::write_u32(&mut bytes[8..], self.access);
        BigEndian::write_u32(&mut bytes[12..], self.share);
        bytes
    }

    /// Decodes an open from the start of a piece's data. Returns `None` if `data` is too short.
    #[inline]
    pub fn from_bytes(data: &[u8]) -> Option<Self> {
        let bytes: &[u8; Self::LEN] = data.first_chunk()?;
        let (access, share) = (BigEndian::read_u32(&bytes[8..]), BigEndian::read_u32(&bytes[12..]));
        Some(Self { handle: BigEndian::read_u64(bytes), access, share })
    }

    /// What the handle does to the file, in the same three bits as `share`.
    #[inline]
    fn uses(&self) -> u32 {
        const READ_OR_EXECUTE: u32 = 0x21;
        const WRITE_OR_APPEND: u32 = 0x6;
        const DELETE: u32 = 0x1_0000;
        let has = |mask| u32::from(self.access & mask != 0);
        has(READ_OR_EXECUTE) | has(WRITE_OR_APPEND) << 1 | has(DELETE) << 2
    }

    /// Whether this handle, which is open, keeps `new` from being opened.
    #[inline]
    pub(super) fn blocks(&self, new: &Self) -> bool {
        Self::classes_clash(self.class(), new.class())
    }

    /// All that decides about conflicts: three bits for what it uses, above three for `share`.
    #[inline]
    pub(super) fn class(&self) -> u8 {
        (self.uses() << 3 | self.share & 7) as u8
    }

    #[inline]
    pub(super) fn classes_clash(held: u8, new: u8) -> bool {
        let (mine, theirs) = (held >> 3, new >> 3);
        mine != 0 && theirs != 0 && (mine & !new | theirs & !held) != 0
    }
}
