//! SMB's share modes: which opens of one file may stand together.

use byteorder::{BigEndian, ByteOrder};

/// An open handle. Its piece starts with these fields, and may go on with the owner's own bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ShareMode {
    /// The owner's name for the handle.
    pub handle: u64,
    /// The NT access mask.
    pub access: u32,
    /// What other handles may do: 1 is read, 2 write and 4 delete.
    pub share: u32,
}

impl ShareMode {
    /// The size of the fields.
    pub const LEN: usize = 16;
    /// How many leading bytes a remove must give: the handle.
    pub const NAME: usize = 8;

    /// The fields as a piece holds them.
    #[inline]
    pub fn to_bytes(&self) -> [u8; Self::LEN] {
        let mut bytes = [0; Self::LEN];
        BigEndian::write_u64(&mut bytes, self.handle);
        BigEndian::write_u32(&mut bytes[8..], self.access);
        BigEndian::write_u32(&mut bytes[12..], self.share);
        bytes
    }

    /// The fields at the start of a piece, if it is long enough.
    #[inline]
    pub fn read(data: &[u8]) -> Option<Self> {
        let bytes: &[u8; Self::LEN] = data.first_chunk()?;
        let (access, share) = (BigEndian::read_u32(&bytes[8..]), BigEndian::read_u32(&bytes[12..]));
        Some(Self { handle: BigEndian::read_u64(bytes), access, share })
    }

    /// What the handle does to the file, in the bits of `share`.
    #[inline]
    fn uses(&self) -> u32 {
        const READ_OR_EXECUTE: u32 = 0x21;
        const WRITE_OR_APPEND: u32 = 0x6;
        const DELETE: u32 = 0x1_0000;
        let has = |mask| u32::from(self.access & mask != 0);
        has(READ_OR_EXECUTE) | has(WRITE_OR_APPEND) << 1 | has(DELETE) << 2
    }

    /// A handle that touches only attributes neither bars another nor is barred.
    #[inline]
    pub(super) fn bars(&self, new: &Self) -> bool {
        let (mine, theirs) = (self.uses(), new.uses());
        mine != 0 && theirs != 0 && (mine & !new.share | theirs & !self.share) != 0
    }
}
