//! The conditions of conditional appends.
//!
//! A built-in condition looks only at the pieces that it admitted itself, so one record can carry
//! a file's open handles and its byte-range locks.

mod byte_range;
mod share_mode;

pub use byte_range::ByteRange;
use ctdb_protocol::{ConditionId, DbId, Image, Piece};
pub use share_mode::ShareMode;

use crate::record::Record;

/// A condition's answer to whether a new piece may be appended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Judgement {
    /// The piece may be appended.
    Admit,
    /// The piece is refused. If one of the record's pieces is the reason, this is its index.
    Refuse(Option<usize>),
    /// The piece is not of the kind that the condition takes, for this reason.
    Invalid(&'static str),
    /// This process has no condition with that id.
    Unknown,
}

/// The conditions that programs have registered.
pub trait Conditions {
    /// Runs condition `id` of `db`, to tell whether `data` may be appended to `record`.
    fn judge(&self, db: DbId, id: ConditionId, record: Image<&[u8]>, data: &[u8]) -> Judgement;
}

/// No conditions but the built-in ones.
#[derive(Clone, Copy, Debug, Default)]
pub struct BuiltIn;

impl Conditions for BuiltIn {
    fn judge(&self, _: DbId, _: ConditionId, _: Image<&[u8]>, _: &[u8]) -> Judgement {
        Judgement::Unknown
    }
}

/// Runs the condition of the piece `new`, be it built in or `registered`.
#[inline(always)]
pub(crate) fn judge(
    record: &Record,
    db: DbId,
    new: &Piece,
    registered: &(impl Conditions + ?Sized),
) -> Judgement {
    let Piece { condition: id, data, owner, .. } = *new;
    let mut held = record.pieces().enumerate().filter(|(_, piece)| piece.condition == id);
    let obstacle = match id {
        ConditionId::ALWAYS => None,
        ConditionId::UNIQUE => held.find(|(_, piece)| piece.data == data),
        ConditionId::SHARE_MODE => {
            let Some(new) = ShareMode::from_bytes(data) else {
                return Judgement::Invalid("a share mode takes 16 bytes");
            };
            held.find(|(_, piece)| {
                ShareMode::from_bytes(piece.data).is_some_and(|old| old.blocks(&new))
            })
        }
        ConditionId::BYTE_RANGE => {
            let Some(new) = ByteRange::from_bytes(data) else {
                return Judgement::Invalid("a byte-range lock takes 25 bytes");
            };
            if !new.is_valid() {
                return Judgement::Invalid("the range ends beyond the last possible byte");
            }
            held.find(|(_, piece)| {
                ByteRange::from_bytes(piece.data)
                    .is_some_and(|old| old.blocks(&new, piece.owner == owner))
            })
        }
        _ if id < ConditionId::FIRST_BUILT_IN => {
            return registered.judge(db, id, record.image(), data);
        }
        _ => match id.limit() {
            Some(0) => return Judgement::Refuse(None),
            Some(limit) => held.nth(usize::from(limit) - 1),
            None => return Judgement::Invalid("this version has no built-in condition of that id"),
        },
    };
    obstacle.map_or(Judgement::Admit, |(index, _)| Judgement::Refuse(Some(index)))
}

/// Whether the `data` of a remove identifies the piece whose data is `held`.
#[inline]
pub(crate) fn identifies(id: ConditionId, data: &[u8], held: &[u8]) -> bool {
    match id {
        ConditionId::SHARE_MODE => data.get(..ShareMode::ID_LEN) == held.get(..ShareMode::ID_LEN),
        ConditionId::BYTE_RANGE => data.get(..ByteRange::ID_LEN) == held.get(..ByteRange::ID_LEN),
        _ => data == held,
    }
}
