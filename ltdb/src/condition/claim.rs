//! What an index needs to know of the built-in conditions, to narrow down which pieces to look at.

use std::ops::Range;

use ctdb_protocol::{ConditionId, DbId, KeyHash, Piece};

use super::byte_range::ByteRange;
use super::fair_lock::FairLock;
use super::share_mode::ShareMode;

/// What a piece keeps from others of its condition. One piece can block another only if their
/// classes [clash](Self::clashes) and their spans overlap.
pub struct Claim {
    pub class: u8,
    /// An end of `u64::MAX` stands for no end.
    pub span: Range<u64>,
}

impl Claim {
    /// Returns `None` if `piece` blocks no other, or if only its program's condition can tell.
    pub fn of(piece: &Piece) -> Option<Self> {
        let (class, start, length) = match piece.condition {
            ConditionId::UNIQUE => (0, KeyHash::of(DbId(0), piece.data).0, 1),
            ConditionId::SHARE_MODE => (ShareMode::from_bytes(piece.data)?.class(), 0, 1),
            ConditionId::BYTE_RANGE => {
                let lock = ByteRange::from_bytes(piece.data)?;
                (lock.exclusive.into(), lock.offset, lock.length)
            }
            ConditionId::POSIX_RANGE => {
                let lock = ByteRange::from_bytes(piece.data)?;
                return Some(Self { class: lock.exclusive.into(), span: lock.posix_span()? });
            }
            id => id.limit().map(|_| (0, 0, 1))?,
        };
        Some(Self { class, span: start..start.saturating_add(length) })
    }

    /// Whether `count` pieces of the class `held` can block this claim, under the condition `id`.
    pub fn clashes(&self, id: ConditionId, held: u8, count: usize) -> bool {
        match id {
            ConditionId::SHARE_MODE => ShareMode::classes_clash(held, self.class),
            ConditionId::BYTE_RANGE | ConditionId::POSIX_RANGE => held | self.class != 0,
            _ => id.limit().is_none_or(|limit| count >= limit.into()),
        }
    }
}

/// The part of a piece's data, or of a remove's, that tells which piece is meant.
#[inline(always)]
pub fn identity(id: ConditionId, data: &[u8]) -> Option<&[u8]> {
    match id {
        ConditionId::SHARE_MODE => data.get(..ShareMode::ID_LEN),
        ConditionId::BYTE_RANGE => data.get(..ByteRange::ID_LEN),
        ConditionId::LOCK => data.get(..FairLock::ID_LEN),
        _ => Some(data),
    }
}
