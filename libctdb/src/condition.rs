//! The names of conditions, and the answers that a custom condition can give.

use ctdb_protocol::ConditionId;

/// The test that a piece must pass to be appended.
///
/// A built-in condition looks only at the pieces that it admitted itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Condition(pub(crate) ConditionId);

impl Condition {
    /// Admits every piece.
    pub const ALWAYS: Self = Self(ConditionId::ALWAYS);
    /// Admits a piece unless an equal one is there.
    pub const UNIQUE: Self = Self(ConditionId::UNIQUE);
    /// Admits a [`ShareMode`](crate::ShareMode). A remove compares only the handle.
    pub const SHARE_MODE: Self = Self(ConditionId::SHARE_MODE);
    /// Admits a [`ByteRange`](crate::ByteRange). A remove compares the handle, offset and length.
    pub const BYTE_RANGE: Self = Self(ConditionId::BYTE_RANGE);
    /// Admits a [`ByteRange`](crate::ByteRange) unless another handle's conflicts with it, by the
    /// rules of POSIX. [`RangeLocks`](crate::RangeLocks) splits and merges such pieces.
    pub const POSIX_RANGE: Self = Self(ConditionId::POSIX_RANGE);

    /// Admits a piece while fewer than `limit` are there: a mutex for 1, else a semaphore.
    pub const fn at_most(limit: u16) -> Self {
        Self(ConditionId::at_most(limit))
    }

    /// The condition with this [`id`](Self::id), for
    /// [`Database::set_condition`](crate::Database::set_condition) to define.
    ///
    /// A program picks its ids below `0xfff0_0000`. The ids from there up are built in.
    pub const fn custom(id: u32) -> Self {
        Self(ConditionId(id))
    }

    /// The number by which the protocol and the C API know the condition.
    pub const fn id(self) -> u32 {
        self.0.0
    }
}

/// A custom condition's answer about a new piece.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Decision {
    /// The piece may be appended.
    Admit,
    /// The piece conflicts with the one at this index in [`Record::pieces`](crate::Record::pieces).
    Conflict(usize),
    /// The piece is refused, but not because of any single piece in the record.
    Refuse,
    /// The piece is malformed, so waiting would not help.
    Invalid,
}
