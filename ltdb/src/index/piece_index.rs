//! The index of one crowded record.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{ControlFlow, Range};

use ctdb_protocol::{ClientId, ConditionId, DbId, KeyHash, Piece, Pieces};

use super::intervals::Intervals;
use crate::condition::claim::{self, Claim};

/// How many pieces one operation adds to an index that is behind. That takes about a millisecond.
const BUILD_SLICE: usize = 1024;
/// Adding a piece takes about as long as reading this many bytes of the record.
const BUILD_COST: usize = 2048;
/// A search gives up after this many candidates that do not match, as a pass is then quicker.
const MAX_MISSES: usize = 64;

/// A search's result. `None` means that the index cannot tell, and the caller must make a pass.
type Found<T> = Option<Option<T>>;

/// Finds pieces of a crowded record without reading all of them. See [`crate::Store::get_indexed`].
#[derive(Debug, Default)]
pub struct PieceIndex {
    /// The offset up to which the pieces are indexed.
    end: usize,
    hole_bytes: usize,
    /// Each piece's offset, under the hash of what a remove knows it by.
    names: BTreeSet<(u64, u32)>,
    /// The offsets of the pieces that can be in another's way, by condition and class of claim.
    claims: BTreeMap<(ConditionId, u8), Intervals>,
    cost: usize,
}

impl PieceIndex {
    /// The work done on the record's pieces since the last call, in bytes read or the like.
    pub fn take_cost(&mut self) -> usize {
        std::mem::take(&mut self.cost)
    }

    pub(super) fn hole_bytes(&self) -> usize {
        self.hole_bytes
    }

    pub(super) fn catch_up(&mut self, packed: &[u8]) {
        let mut rest = Pieces(packed).places_from(self.end);
        for (piece, place) in rest.by_ref().take(BUILD_SLICE) {
            self.names.insert((name(piece.owner, piece.condition, piece.data), place.start as u32));
            if let Some(Claim { class, span }) = Claim::of(&piece) {
                let claims = self.claims.entry((piece.condition, class)).or_default();
                claims.insert(span, place.start as u32);
            }
            self.cost += BUILD_COST;
        }
        self.end = rest.next().map_or(packed.len(), |(_, place)| place.start);
    }

    /// Forgets the pieces in `cut`, which is about to become a hole.
    pub(super) fn cut(&mut self, packed: &[u8], cut: Range<usize>) {
        self.hole_bytes += cut.len();
        for (piece, place) in Pieces(&packed[..cut.end]).places_from(cut.start) {
            let offset = place.start as u32;
            if self.names.remove(&(name(piece.owner, piece.condition, piece.data), offset))
                && let Some(Claim { class, span }) = Claim::of(&piece)
                && let Some(claims) = self.claims.get_mut(&(piece.condition, class))
            {
                claims.remove(span.start, offset);
            }
        }
    }

    /// How many pieces there are, and how many bytes of data they have.
    pub(crate) fn totals(&mut self, packed: &[u8]) -> Option<(usize, usize)> {
        self.answer(packed, |index| {
            let count = index.names.len();
            Some((count, packed.len() - index.hole_bytes - count * Piece::HEAD))
        })
    }

    /// The oldest piece that `is_meant`, among those that a remove of `data` could identify.
    pub(crate) fn find<'r>(
        &mut self,
        packed: &'r [u8],
        (owner, condition, data): (ClientId, ConditionId, &[u8]),
        is_meant: impl Fn(&Piece) -> bool,
    ) -> Found<(Piece<'r>, Range<usize>)> {
        let name = name(owner, condition, data);
        self.answer(packed, |index| {
            let mut named = index.names.range((name, 0)..=(name, u32::MAX));
            let mut test = tester(packed, is_meant);
            conclude(named.try_for_each(|&(_, offset)| test(offset)))
        })
    }

    /// Some piece that `blocks` the piece `new`, among those of the same built-in condition.
    pub(crate) fn obstacle<'r>(
        &mut self,
        packed: &'r [u8],
        new: &Piece,
        blocks: impl Fn(&Piece) -> bool,
    ) -> Found<Piece<'r>> {
        let (id, claim) = (new.condition, Claim::of(new)?);
        let found = self.answer(packed, |index| {
            let mut test = tester(packed, blocks);
            let classes = index.claims.range((id, 0)..=(id, u8::MAX));
            let mut rivals =
                classes.filter(|&(&(_, class), held)| claim.clashes(id, class, held.len()));
            conclude(rivals.try_for_each(|(_, held)| held.overlapping(&claim.span, &mut test)))
        })?;
        Some(found.map(|(piece, _)| piece))
    }

    /// Runs `query` if the index is complete. Where there is no answer, counts the caller's pass.
    fn answer<T>(&mut self, packed: &[u8], query: impl FnOnce(&Self) -> Option<T>) -> Option<T> {
        let answer = if self.end == packed.len() { query(self) } else { None };
        if answer.is_none() {
            self.count_pass(packed);
        }
        answer
    }

    pub(crate) fn count_pass(&mut self, packed: &[u8]) {
        self.cost += packed.len();
    }
}

fn name(owner: ClientId, condition: ConditionId, data: &[u8]) -> u64 {
    let seed = DbId(owner.0.rotate_left(32) ^ u64::from(condition.0));
    KeyHash::of(seed, claim::identity(condition, data).unwrap_or_default()).0
}

/// Tests candidates by their offsets. It breaks with the first match, or with `None` to give up.
fn tester<'r>(
    packed: &'r [u8],
    matches: impl Fn(&Piece) -> bool,
) -> impl FnMut(u32) -> ControlFlow<Option<(Piece<'r>, Range<usize>)>> {
    let mut misses = 0;
    move |offset| {
        let found = Pieces(packed).places_from(offset as usize).next().filter(|it| matches(&it.0));
        misses += 1;
        if found.is_some() || misses > MAX_MISSES {
            return ControlFlow::Break(found);
        }
        ControlFlow::Continue(())
    }
}

fn conclude<T>(search: ControlFlow<Option<T>>) -> Found<T> {
    match search {
        ControlFlow::Break(found) => found.map(Some),
        ControlFlow::Continue(()) => Some(None),
    }
}
