//! Reads a backup, with the [trailers](crate::linked::trailers) that a linked database adds to it.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use bytes::Bytes;
use ctdb_protocol::DbId;
use ctdb_protocol::persistent::Wire;
use ltdb::persistent::stored::{key_of, lmdb_key};

use super::marks::decode;
use super::{Databases, Old, Snapshot, SnapshotOwner};
use crate::disk::{Fault, Tables};
use crate::format::Item;
use crate::linked::batch::Mark;
use crate::linked::state::{HEAD, Head, MARK, SITES, TOMBSTONE, hash_of, hidden_key, number_in};
use crate::linked::trailers::{BackupHead, BackupMarks};

/// The most tombstones in one frame.
const MAX_TOMBSTONES: usize = 256;

/// The numbers in a tombstone's key: its author, its time, and the two halves of its key's hash.
type Place = [u64; 4];

fn place_of(key: &[u8]) -> Place {
    [1, 2, 3, 4].map(|index| number_in(key, index))
}

impl<T: Tables> Databases<T> {
    /// Makes the snapshot of `db` that `owner` has just started keep the stamps too, if it has any.
    pub fn keep_stamps(&mut self, owner: SnapshotOwner, db: DbId) {
        if self.linked.get(db).is_some()
            && let Some(snapshot) = self.snapshots.get_mut(&owner)
        {
            snapshot.watch(SITES);
        }
    }

    /// A backup's next item and its trailer, unless its snapshot has been given up. The tombstones
    /// come ahead of the records, in frames of no records.
    pub fn read_backup(&mut self, owner: SnapshotOwner) -> Result<Option<(Item, Bytes)>, Fault> {
        if let Some((snapshot, db)) = self.with_stamps(owner)
            && let Some(first) = snapshot.next_tombstone
        {
            let (tombstones, next) = self.tombstones_then(snapshot, db, first)?;
            self.snapshots.entry(owner).and_modify(|it| it.next_tombstone = next);
            let trailer = BackupMarks { stamps: Vec::new(), tombstones }.to_bytes();
            return Ok(Some((Item::Records { records: Vec::new() }, trailer)));
        }
        let Some(item) = self.read_snapshot(owner)? else { return Ok(None) };
        let trailer = match (&item, self.with_stamps(owner)) {
            (Item::Database { .. }, Some((snapshot, db))) => {
                let head = self.read_then(snapshot, &hidden_key(HEAD, db, &[]))?;
                let Head { seen, horizon, .. } = head.ok_or_else(Fault::bad_record)?;
                self.snapshots.entry(owner).and_modify(|it| it.next_tombstone = Some([0; 4]));
                BackupHead { seen, horizon }.to_bytes()
            }
            (Item::Records { records }, Some((snapshot, db))) => {
                let stamps = records.iter().map(|record| {
                    self.mark_then(snapshot, db, hash_of(db, &record.key))
                        .map(|it| (it.stamp, it.born))
                });
                let stamps = stamps.collect::<Result<_, _>>()?;
                BackupMarks { stamps, tombstones: Vec::new() }.to_bytes()
            }
            _ => Bytes::new(),
        };
        Ok(Some((item, trailer)))
    }

    /// The owner's snapshot and the database that it reads, if it keeps the stamps.
    fn with_stamps(&self, owner: SnapshotOwner) -> Option<(&Snapshot, DbId)> {
        let snapshot = self.snapshots.get(&owner).filter(|it| it.needs(SITES))?;
        Some((snapshot, snapshot.reading()?))
    }

    /// A record of the hidden database, as it was when the snapshot began.
    fn read_then<W: Wire>(&self, snapshot: &Snapshot, key: &[u8]) -> Result<Option<W>, Fault> {
        let lmdb_key = lmdb_key(key);
        let entry = match snapshot.saved(SITES).and_then(|saved| saved.get(&lmdb_key)) {
            Some(old) => old.clone(),
            None => self.entry(SITES, &lmdb_key, usize::MAX)?,
        };
        Old::check(&lmdb_key, entry)?.map(|old| decode(old.value())).transpose()
    }

    fn mark_then(&self, snapshot: &Snapshot, db: DbId, hash: [u64; 2]) -> Result<Mark, Fault> {
        self.read_then(snapshot, &hidden_key(MARK, db, &hash))?.ok_or_else(Fault::bad_record)
    }

    /// Some of the snapshot's tombstones, from `first` on, and where any further ones start.
    fn tombstones_then(
        &self,
        snapshot: &Snapshot,
        db: DbId,
        first: Place,
    ) -> Result<(Vec<Mark>, Option<Place>), Fault> {
        // Each of them is either still here, or was saved as it went.
        let mut places = BTreeSet::new();
        self.scan_hidden(TOMBSTONE, db, &first, |key, _| {
            places.insert(place_of(key));
            let is_enough = places.len() > MAX_TOMBSTONES;
            Ok(if is_enough { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        })?;
        let [from, to] = [first, [u64::MAX; 4]].map(|it| lmdb_key(&hidden_key(TOMBSTONE, db, &it)));
        let saved = snapshot.saved(SITES).map(|saved| saved.range(from..=to)).unwrap_or_default();
        let gone = saved.filter_map(|(lmdb_key, entry)| key_of(lmdb_key, entry.as_ref()?));
        places.extend(gone.take(MAX_TOMBSTONES + 1).map(place_of));

        let (mut places, mut marks) = (places.into_iter(), Vec::new());
        for place @ [.., high, low] in places.by_ref().take(MAX_TOMBSTONES) {
            if self.read_then::<u64>(snapshot, &hidden_key(TOMBSTONE, db, &place))?.is_some() {
                marks.push(self.mark_then(snapshot, db, [high, low])?);
            }
        }
        Ok((marks, places.next()))
    }
}
