//! The conditions of conditional appends.
//!
//! A built-in condition looks only at the pieces that it admitted itself, so one record can carry
//! a file's open handles and its byte-range locks.

mod byte_range;
pub(crate) mod claim;
mod fair_lock;
mod share_mode;

pub use byte_range::ByteRange;
use ctdb_protocol::{ConditionId, DbId, Image, Piece};
#[doc(hidden)]
pub use fair_lock::FairLock;
pub use share_mode::ShareMode;

use crate::index::PieceIndex;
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

/// Runs the condition of the piece `new`, be it built in or `registered`. An error is the piece
/// that a built-in condition has found in the way.
#[inline(always)]
pub(crate) fn judge<'r>(
    record: &Record<'r>,
    index: Option<&mut PieceIndex>,
    db: DbId,
    new: &Piece,
    registered: &(impl Conditions + ?Sized),
) -> Result<Judgement, Piece<'r>> {
    let Piece { condition: id, data, owner, .. } = *new;
    let obstacle = match id {
        ConditionId::ALWAYS => None,
        ConditionId::UNIQUE => find_obstacle(
            record,
            index,
            new,
            0,
            #[inline(always)]
            |held| held.data == data,
        ),
        ConditionId::SHARE_MODE => {
            let Some(open) = ShareMode::from_bytes(data) else {
                return Ok(Judgement::Invalid("a share mode takes 16 bytes"));
            };
            find_obstacle(
                record,
                index,
                new,
                0,
                #[inline(always)]
                |held| ShareMode::from_bytes(held.data).is_some_and(|old| old.blocks(&open)),
            )
        }
        ConditionId::BYTE_RANGE => {
            let Some(lock) = ByteRange::from_bytes(data) else {
                return Ok(Judgement::Invalid("a byte-range lock takes 25 bytes"));
            };
            if !lock.is_valid() {
                return Ok(Judgement::Invalid("the range ends beyond the last possible byte"));
            }
            find_obstacle(
                record,
                index,
                new,
                0,
                #[inline(always)]
                |held| {
                    ByteRange::from_bytes(held.data)
                        .is_some_and(|old| old.blocks(&lock, held.owner == owner))
                },
            )
        }
        ConditionId::POSIX_RANGE => return judge_posix_range(record, index, new),
        ConditionId::LOCK => return judge_fair_lock(record, index, data),
        _ if id < ConditionId::FIRST_BUILT_IN => {
            index.into_iter().for_each(|index| index.count_pass(record.pieces));
            return Ok(registered.judge(db, id, record.image(), data));
        }
        _ => match id.limit() {
            Some(0) => return Ok(Judgement::Refuse(None)),
            Some(limit) => find_obstacle(record, index, new, usize::from(limit) - 1, |_| true),
            None => {
                return Ok(Judgement::Invalid("this version has no built-in condition of that id"));
            }
        },
    };
    obstacle.map_or(Ok(Judgement::Admit), Err)
}

fn judge_posix_range<'r>(
    record: &Record<'r>,
    index: Option<&mut PieceIndex>,
    new: &Piece,
) -> Result<Judgement, Piece<'r>> {
    let Some(lock) = ByteRange::from_bytes(new.data) else {
        return Ok(Judgement::Invalid("a byte-range lock takes 25 bytes"));
    };
    if lock.posix_span().is_none() {
        return Ok(Judgement::Invalid("the range ends beyond the last possible byte"));
    }
    let blocks = |held: &Piece| {
        ByteRange::from_bytes(held.data)
            .is_some_and(|old| old.blocks_posix(&lock, held.owner == new.owner))
    };
    find_obstacle(record, index, new, 0, blocks).map_or(Ok(Judgement::Admit), Err)
}

fn judge_fair_lock<'r>(
    record: &Record<'r>,
    index: Option<&mut PieceIndex>,
    data: &[u8],
) -> Result<Judgement, Piece<'r>> {
    let Some(place) = FairLock::from_bytes(data) else {
        return Ok(Judgement::Invalid("a fair lock takes 13 bytes"));
    };
    if place.ttl_ms > 0 && !place.is_timed {
        return Ok(Judgement::Invalid("this node runs release 0.1.0; upgrade all nodes"));
    }
    if !place.at_once {
        return Ok(Judgement::Admit);
    }
    index.into_iter().for_each(|index| index.count_pass(record.pieces));
    let mut line = record.pieces().filter(|held| held.condition == ConditionId::LOCK);
    line.find(|held| FairLock::from_bytes(held.data).is_some_and(|old| old.blocks(&place)))
        .map_or(Ok(Judgement::Admit), Err)
}

/// One of the pieces that `blocks` the piece `new`, if there are more than `allowed` of them.
#[inline(always)]
fn find_obstacle<'r>(
    record: &Record<'r>,
    index: Option<&mut PieceIndex>,
    new: &Piece,
    allowed: usize,
    blocks: impl Fn(&Piece) -> bool,
) -> Option<Piece<'r>> {
    if let Some(found) = index.and_then(|index| index.obstacle(record.pieces, new, &blocks)) {
        return found;
    }
    let (condition, mut rivals) = (new.condition, 0);
    let obstacle = record.pieces().first_match(
        #[inline(always)]
        |held| {
            rivals += usize::from(held.condition == condition && blocks(held));
            rivals > allowed
        },
    );
    obstacle.map(|(piece, _)| piece)
}
