//! An LTDB on the heap, for simulations, and as the model that the real one is tested against.

use std::collections::BTreeMap;
use std::ops::{Bound, ControlFlow, Range};
use std::slice;

use ctdb_protocol::data::PrefixFilter;
use ctdb_protocol::{ClientId, DbId, FastMap, Pieces, Time};

use crate::bypass::View;
use crate::index::{Indexes, PieceIndex};
use crate::record::{Change, Edit, Header, Key, Record};
use crate::store::{Cursor, Store};

/// A [`Store`] on the heap. Its owner plays the clients' part with the `client_*` methods.
#[derive(Debug)]
pub struct MemoryStore {
    shards: Vec<Shard>,
    entered: Option<usize>,
    indexes: Indexes,
    /// The view that the daemon has published to clients.
    pub view: View,
    /// The keys whose changes the bypass must leave to the daemon.
    #[doc(hidden)]
    pub watched: PrefixFilter,
    /// Makes [`Store::has_room`] answer no.
    pub full: bool,
    /// For each client, what [`Store::dismiss`] is to return.
    pub held: FastMap<ClientId, i64>,
}

#[derive(Debug, Default)]
struct Shard {
    records: BTreeMap<Vec<u8>, OwnedRecord>,
    garbage: bool,
    clients_inside: usize,
}

#[derive(Debug, Default)]
struct OwnedRecord {
    header: Header,
    value: Option<Vec<u8>>,
    pieces: Vec<u8>,
}

impl OwnedRecord {
    fn record(&self) -> Record<'_> {
        Record { header: self.header, value: self.value.as_deref(), pieces: &self.pieces }
    }

    fn edit(&mut self, edit: &Edit) {
        match edit {
            Edit::Append(piece) => self.pieces.extend(Pieces::pack([*piece])),
            Edit::Cut(cut) => drop(self.pieces.drain(cut.clone())),
            _ => {
                let (value, pieces) = edit.result(&self.record());
                (self.value, self.pieces) = (value.map(Vec::from), pieces.into_owned());
            }
        }
    }
}

fn join_key(key: &Key) -> Vec<u8> {
    [&key.db.0.to_be_bytes(), key.bytes].concat()
}

fn split_key(joined: &[u8]) -> Key<'_> {
    let (db, bytes) = joined.split_first_chunk().expect("a stored key starts with its database");
    Key::new(DbId(u64::from_be_bytes(*db)), bytes)
}

impl MemoryStore {
    /// An empty store. The number of shards is a power of two.
    pub fn new(shards: usize) -> Self {
        assert!(shards.is_power_of_two());
        let shards = (0..shards).map(|_| Shard::default()).collect();
        let (indexes, view, watched, held) = Default::default();
        Self { shards, entered: None, indexes, view, watched, full: false, held }
    }

    /// Looks a record up, as a client does.
    pub fn client_get(&self, key: &Key) -> Option<Record<'_>> {
        self.shards[key.shard(self.shards.len())]
            .records
            .get(&join_key(key))
            .map(OwnedRecord::record)
    }

    /// Changes a record, as a client does.
    pub fn client_apply(&mut self, key: &Key, change: Change<'_>) {
        if let Change::Edit(header, Edit::Cut(place)) = &change
            && self.client_get(key).is_some_and(|record| record.is_crowded())
        {
            return self.cut_pieces(key, *header, slice::from_ref(place));
        }
        self.indexes.notice(key, &change);
        self.write(key, change);
    }

    fn cut_pieces(&mut self, key: &Key, header: Header, places: &[Range<usize>]) {
        let shard = key.shard(self.shards.len());
        let stored = self.shards[shard].records.get_mut(&join_key(key));
        let packed = &mut stored.expect("pieces are cut out of a stored record").pieces;
        let rest = self.indexes.cut(key, packed, places);
        self.write(key, Change::Edit(header, Edit::Cut(rest)));
    }

    fn write(&mut self, key: &Key, change: Change<'_>) {
        let (Shard { records, garbage, .. }, joined) = (self.shard_of(key), join_key(key));
        let (header, edit) = match change {
            Change::None => return,
            Change::Header(header) => (header, None),
            Change::Edit(header, edit) => (header, Some(edit)),
            Change::Remove => return drop(records.remove(&joined)),
        };
        let stored = records.entry(joined).or_default();
        stored.header = header;
        edit.inspect(|edit| stored.edit(edit));
        *garbage |= stored.record().is_vacant();
    }

    /// Locks the shard of `key` for a client, which keeps the daemon out.
    pub fn client_enter(&mut self, key: &Key) {
        self.shard_of(key).clients_inside += 1;
    }

    /// Undoes [`Self::client_enter`]: the client has finished, or was expelled.
    pub fn client_leave(&mut self, key: &Key) {
        self.shard_of(key).clients_inside -= 1;
    }

    /// Whether a client is in the shard of `key`.
    pub fn has_client_at(&self, key: &Key) -> bool {
        self.shards[key.shard(self.shards.len())].clients_inside > 0
    }

    /// Every record of every shard.
    pub fn records(&self) -> impl Iterator<Item = (Key<'_>, Record<'_>)> {
        let all = self.shards.iter().flat_map(|shard| &shard.records);
        all.map(|(joined, stored)| (split_key(joined), stored.record()))
    }

    fn shard_of(&mut self, key: &Key) -> &mut Shard {
        let shard = key.shard(self.shards.len());
        &mut self.shards[shard]
    }

    fn assert_entered(&self, key: &Key) {
        assert_eq!(self.entered, Some(key.shard(self.shards.len())), "outside the key's shard");
    }
}

impl Store for MemoryStore {
    fn shards(&self) -> usize {
        self.shards.len()
    }

    fn try_enter(&mut self, shard: usize, _: Time) -> bool {
        self.entered = (self.shards[shard].clients_inside == 0).then_some(shard);
        self.entered.is_some()
    }

    fn leave(&mut self) {
        self.entered = None;
    }

    fn get(&mut self, key: &Key) -> Option<Record<'_>> {
        self.assert_entered(key);
        self.client_get(key)
    }

    fn get_indexed(&mut self, key: &Key) -> (Option<Record<'_>>, Option<&mut PieceIndex>) {
        self.assert_entered(key);
        let records = &self.shards[key.shard(self.shards.len())].records;
        let record = records.get(&join_key(key)).map(OwnedRecord::record);
        (record, self.indexes.of(key, record.as_ref()))
    }

    fn apply(&mut self, key: &Key, change: Change<'_>) {
        self.assert_entered(key);
        self.client_apply(key, change);
    }

    fn cut(&mut self, key: &Key, header: Header, places: &[Range<usize>]) {
        self.assert_entered(key);
        self.cut_pieces(key, header, places);
    }

    fn has_room(&mut self, _: usize) -> bool {
        !self.full
    }

    fn scan(
        &mut self,
        cursor: &mut Cursor,
        mut visit: impl FnMut(Key<'_>, &mut Record<'_>) -> ControlFlow<()>,
    ) -> bool {
        let shard = &mut self.shards[self.entered.expect("a scan is made inside a shard")];
        let rest = (Bound::Excluded(cursor.0.clone()), Bound::Unbounded);
        for (joined, stored) in shard.records.range_mut(rest) {
            let mut record = stored.record();
            let flow = visit(split_key(joined), &mut record);
            stored.header = record.header;
            if flow.is_break() {
                cursor.0.clone_from(joined);
                return false;
            }
        }
        true
    }

    fn take_garbage(&mut self, shard: usize) -> bool {
        std::mem::take(&mut self.shards[shard].garbage)
    }

    fn show(&mut self, view: View) {
        self.view = view;
    }

    fn show_watched(&mut self, filter: &PrefixFilter) {
        self.watched.clone_from(filter);
    }

    fn dismiss(&mut self, client: ClientId) -> i64 {
        self.held.remove(&client).unwrap_or(0)
    }
}
