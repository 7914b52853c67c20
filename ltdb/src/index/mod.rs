//! The daemon's indexes of [crowded](Record::is_crowded) records, which live on its heap.
//!
//! A piece that is cut out of a crowded record leaves a hole, so that no other piece moves, and an
//! index can name pieces by their offsets. The bypass only ever appends to such a record. So an
//! index stays valid until the daemon's store rewrites the pieces, and it is dropped just then.

mod intervals;
mod piece_index;

use std::ops::Range;

use ctdb_protocol::{DbId, FastMap, Pieces};
pub use piece_index::PieceIndex;

use crate::record::{Change, Edit, Key, Record};

/// To cut out more pieces than this at once, it is quicker to start the index again.
const MAX_INDEXED_CUTS: usize = 1024;

/// The indexes of one store.
#[derive(Debug, Default)]
pub struct Indexes(FastMap<DbId, FastMap<Vec<u8>, PieceIndex>>);

impl Indexes {
    /// The index of `record`, if that is crowded. Each call does a slice of building it.
    #[inline]
    pub fn of(&mut self, key: &Key, record: Option<&Record>) -> Option<&mut PieceIndex> {
        let record = record.filter(|record| record.is_crowded())?;
        let index = self.entry(key);
        index.catch_up(record.pieces);
        Some(index)
    }

    /// Turns `places` in a record's `packed` pieces into holes. It closes all holes unless the record
    /// is crowded and they take less than a quarter. Returns the range that is left over at the end.
    pub fn cut(&mut self, key: &Key, packed: &mut [u8], places: &[Range<usize>]) -> Range<usize> {
        let (len, bytes) = (packed.len(), places.iter().map(Range::len).sum::<usize>());
        let is_indexed = len > Pieces::CROWDED && places.len() <= MAX_INDEXED_CUTS;
        let index = is_indexed.then(|| self.entry(key));
        let mut index = index.filter(|index| index.hole_bytes() + bytes < len / 4);
        for place in places {
            index.iter_mut().for_each(|index| index.cut(packed, place.clone()));
            Pieces::make_hole(&mut packed[place.clone()]);
        }
        if index.is_some() {
            return len..len;
        }
        self.remove(key);
        Pieces::close_holes(packed)..len
    }

    /// Drops a record's index if `change` rewrites its pieces.
    #[inline]
    pub fn notice(&mut self, key: &Key, change: &Change) {
        if !matches!(change, Change::None | Change::Header(_) | Change::Edit(_, Edit::Append(_))) {
            self.remove(key);
        }
    }

    #[inline]
    fn remove(&mut self, key: &Key) {
        if let Some(indexes) = self.0.get_mut(&key.db)
            && indexes.remove(key.bytes).is_some()
            && indexes.is_empty()
        {
            self.0.remove(&key.db);
        }
    }

    fn entry(&mut self, key: &Key) -> &mut PieceIndex {
        self.0.entry(key.db).or_default().entry(key.bytes.to_vec()).or_default()
    }
}
