//! An LTDB on the heap, for simulations, and as the model that the real one is tested against.

use std::collections::BTreeMap;
use std::ops::{Bound, ControlFlow};

use ctdb_protocol::{ClientId, DbId, FastMap, Time};

use crate::bypass::View;
use crate::record::{Change, Header, Key, Record};
use crate::store::{Cursor, Store};

/// A [`Store`] on the heap. Its owner plays the clients' part with the `client_*` methods.
#[derive(Debug)]
pub struct MemoryStore {
    shards: Vec<Shard>,
    entered: Option<usize>,
    /// The view that the daemon has published to clients.
    pub view: View,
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

#[derive(Debug)]
struct OwnedRecord {
    header: Header,
    value: Option<Vec<u8>>,
    pieces: Vec<u8>,
}

impl OwnedRecord {
    fn record(&self) -> Record<'_> {
        Record { header: self.header, value: self.value.as_deref(), pieces: &self.pieces }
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
        Self { shards, entered: None, view: View::default(), full: false, held: FastMap::default() }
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
        let old = self.client_get(key).unwrap_or_default();
        let (header, (value, pieces)) = match &change {
            Change::None => return,
            Change::Header(header) => (*header, (old.value, old.pieces.into())),
            Change::Edit(header, edit) => (*header, edit.result(&old)),
            Change::Remove => {
                self.shard_of(key).records.remove(&join_key(key));
                return;
            }
        };
        let new = OwnedRecord { header, value: value.map(Vec::from), pieces: pieces.into_owned() };
        let shard = self.shard_of(key);
        shard.garbage |= new.record().is_vacant();
        shard.records.insert(join_key(key), new);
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

    fn apply(&mut self, key: &Key, change: Change<'_>) {
        self.assert_entered(key);
        self.client_apply(key, change);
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

    fn dismiss(&mut self, client: ClientId) -> i64 {
        self.held.remove(&client).unwrap_or(0)
    }
}
