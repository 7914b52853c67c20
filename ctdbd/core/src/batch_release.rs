//! Releases many pieces of a dead client with one request.
//!
//! A remove for each piece would take a round trip each. A *batch release* is a remove with a
//! reserved condition, whose data is a packed list of pieces. A daemon of release 0.1.0 finds no
//! piece with that condition and answers NOT_HELD, and the pieces are then removed one by one.

use std::ops::Range;

use bytes::Bytes;
use ctdb_protocol::message::Op;
use ctdb_protocol::{ClientId, ConditionId, Piece, Pieces};
use ltdb::Record;

/// The condition of a batch release. No append may have it.
pub const CONDITION: ConditionId = ConditionId(0xffff_ffff);
/// The most pieces in one batch.
pub const MAX_PIECES: usize = 4096;

/// A batch release whose pieces are yet to be chosen.
pub fn unfilled() -> Op {
    Op::Remove { condition: CONDITION, data: Bytes::new(), piece: None }
}

/// The packed pieces of `op`, if it is a batch release.
pub fn pieces_of(op: &Op) -> Option<&Bytes> {
    match op {
        Op::Remove { condition: CONDITION, data, .. } => Some(data),
        _ => None,
    }
}

/// Chooses the pieces of an unfilled batch release: the oldest that `client` has in `record`.
pub fn fill(op: &mut Op, client: ClientId, record: &Record) {
    if let Op::Remove { condition: CONDITION, data, .. } = op
        && data.is_empty()
    {
        let pieces = record.pieces().filter(|piece| piece.owner == client);
        *data = Pieces::pack(pieces.take(MAX_PIECES)).into();
    }
}

/// Where those of the `packed` pieces lie that `record` has.
pub fn places(record: &Record, packed: &[u8]) -> Vec<Range<usize>> {
    // Both lists are in the order of their RSNs, which a rollback may have given to two pieces.
    let released: Vec<Piece> = Pieces(packed).collect();
    let mut rest = &released[..];
    let found = record.pieces().places_from(0).filter(|(piece, _)| {
        rest = &rest[rest.iter().take_while(|it| it.rsn < piece.rsn).count()..];
        rest.iter().take_while(|it| it.rsn == piece.rsn).any(|it| it == piece)
    });
    found.map(|(_, place)| place).take(released.len()).collect()
}

/// The ordinary remove that releases `piece` alone.
pub fn single(piece: &Piece) -> Op {
    let (condition, data) = (piece.condition, Bytes::copy_from_slice(piece.data));
    Op::Remove { condition, data, piece: Some(piece.ticket) }
}
