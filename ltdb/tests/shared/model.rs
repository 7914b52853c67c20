//! Random changes from both sides have the same effect as on a `MemoryStore`.

use std::ops::ControlFlow;

use ctdb_protocol::message::Op;
use ctdb_protocol::{ClientId, ConditionId, NodeSet, Piece, Pieces, Rsn, Time, Vnn};
use fastrand::Rng;
use ltdb::condition::BuiltIn;
use ltdb::shared::{Geometry, now};
use ltdb::{Change, Cursor, Edit, Flags, Guard, Header, Lock, MemoryStore, Record, Store, bypass};

use crate::fixture::{Client, FETCH, Ltdb, VNN, key};

struct Pair {
    real: Ltdb,
    model: MemoryStore,
    client: Client,
    keys: Vec<Vec<u8>>,
    rng: Rng,
    /// Each value or piece has at most one of these sizes.
    sizes: &'static [usize],
    /// How often the bypass missed where the model's would have hit.
    misses: usize,
}

impl Pair {
    fn new(seed: u64, geometry: Geometry) -> Self {
        let mut real = Ltdb::new(geometry);
        // Long keys differ only in their last byte, far beyond what LMDB can hold.
        let edges = [1, 502, 503, 504, 4096]
            .into_iter()
            .flat_map(|len| [1, 2].map(|last| [vec![0; len - 1], vec![last]].concat()));
        let keys = (0..150).map(|n| format!("key {n}").into_bytes()).chain(edges).chain([vec![]]);
        let (client, model) = (real.client(), MemoryStore::new(geometry.shards));
        let (rng, sizes) = (Rng::with_seed(seed), &[0, 30, 30, 200, 200, 3000, 20_000, 100_000]);
        Self { real, model, client, keys: keys.collect(), rng, sizes, misses: 0 }
    }

    fn bytes(&mut self) -> Vec<u8> {
        let most = self.sizes[self.rng.usize(..self.sizes.len())];
        let mut bytes = vec![0; self.rng.usize(..=most)];
        self.rng.fill(&mut bytes);
        bytes
    }

    fn header(&mut self) -> Header {
        let rng = &mut self.rng;
        let deadline = Time([0, u64::MAX][rng.usize(..2)]);
        let guard = match rng.u8(..8) {
            0 => Guard::Lent(NodeSet(rng.u64(..))),
            1 => {
                Guard::Locked(Lock { client: ClientId(rng.u64(..)), ticket: rng.u32(..), deadline })
            }
            _ => Guard::Free,
        };
        Header {
            rsn: Rsn(rng.u64(..)),
            base: Rsn(rng.u64(..)),
            dmaster: if rng.u8(..8) == 0 { Vnn(rng.u32(..)) } else { VNN },
            laccessor: Vnn(rng.u32(..)),
            lacount: rng.u16(..),
            flags: Flags(if rng.bool() { rng.u8(..) } else { 0 }),
            guard,
        }
    }

    /// Makes a few changes without leaving the shard, so that they share a transaction.
    fn daemon_step(&mut self) {
        let shard = self.rng.usize(..self.model.shards());
        self.real.enter(shard);
        for _ in 0..self.rng.usize(..12) {
            let name = self.keys[self.rng.usize(..self.keys.len())].clone();
            let (key, header, data) = (key(&name), self.header(), self.bytes());
            if key.shard(self.model.shards()) != shard {
                continue;
            }
            assert_eq!(self.real.store.get(&key), self.model.client_get(&key));
            let (owner, condition) = (self.client.id, ConditionId::ALWAYS);
            let piece = Piece { owner, rsn: header.rsn, ticket: 0, condition, data: &data };
            let old = self.model.client_get(&key).unwrap_or_default();
            let packed = Pieces::pack([piece]);
            let change = match self.rng.u8(..8) {
                0 => Change::Remove,
                1 => Change::Header(header),
                2 => Change::Edit(header, Edit::Replace { value: None, pieces: &[] }),
                3 => Change::Edit(header, Edit::Replace { value: Some(&data), pieces: &packed }),
                4 => Change::Edit(header, Edit::Append(piece)),
                5 => old.retain(header, |piece| piece.data.len() % 2 == 0),
                6 => {
                    let first = old.pieces().next().map_or(0, |piece| piece.packed_len());
                    Change::Edit(header, Edit::Cut(0..first))
                }
                _ => Change::Edit(header, Edit::Replace { value: Some(&data), pieces: &[] }),
            };
            self.real.store.apply(&key, change.clone());
            self.model.client_apply(&key, change);
            assert_eq!(self.real.store.get(&key), self.model.client_get(&key));
        }
        self.real.store.leave();
    }

    fn client_step(&mut self) {
        let (name, data) = (self.keys[self.rng.usize(..self.keys.len())].clone(), self.bytes());
        let (key, condition) = (key(&name), ConditionId::ALWAYS);
        let stored = self.model.client_get(&key);
        let pieces: Vec<_> = stored.unwrap_or_default().pieces().collect();
        let held = self.rng.choice(pieces).map_or(vec![], |piece| piece.data.to_vec());
        let call = self.client.call(match self.rng.u8(..12) {
            0 | 1 => FETCH,
            2 => Op::FetchLocked { lock_ms: u32::MAX, after: None },
            3 => Op::Unlock,
            4 => Op::StoreUnlock { value: Some(&data) },
            5 => Op::Store { value: &data },
            6 => Op::Delete,
            7..10 => Op::Append { condition, data: &data, checked_at: None },
            _ => Op::Remove { condition, data: &held, piece: None },
        });
        let expected = bypass(&self.client.bypass.view(), now(), &key, stored, &call, &BuiltIn);
        let hit = self.client.bypass.run(&key, &call, &BuiltIn, |verdict| {
            assert_eq!(Some(verdict), expected.as_ref().map(|step| step.verdict));
        });
        let Some(mut change) = expected.map(|step| step.change) else { return };
        if hit.is_none() {
            self.misses += 1;
            // The garbage flag is set ahead of the change, so a miss may raise a false alarm.
            self.real.store.take_garbage(key.shard(self.model.shards()));
            return;
        }
        self.real.enter(key.shard(self.model.shards()));
        let actual = self.real.store.get(&key);
        // The two sides read the clock at different moments.
        if let Some(Header { guard: Guard::Locked(lock), .. }) = change.header_mut()
            && let Some(Guard::Locked(taken)) = actual.map(|record| record.header.guard)
        {
            lock.deadline = taken.deadline;
        }
        self.model.client_apply(&key, change);
        assert_eq!(actual, self.model.client_get(&key));
        self.real.store.leave();
    }

    /// Scans a shard on both sides in short stretches, with other work in between.
    fn scan_step(&mut self) {
        let shard = self.rng.usize(..self.model.shards());
        let mut expected: Vec<_> =
            self.model.records().map(|(key, _)| key.bytes.to_vec()).collect();
        expected.retain(|name| key(name).shard(self.model.shards()) == shard);
        let (mut cursor, mut seen, mut finished) = (Cursor::default(), Vec::new(), false);
        while !finished {
            let header = self.header();
            self.real.enter(shard);
            finished = self.real.store.scan(&mut cursor, |key, record: &mut Record| {
                assert_eq!(Some(*record), self.model.client_get(&key));
                seen.push(key.bytes.to_vec());
                if self.rng.u8(..8) == 0 {
                    record.header = header;
                    self.model.client_apply(&key, Change::Header(header));
                }
                if self.rng.u8(..8) == 0 {
                    ControlFlow::Break(())
                } else {
                    ControlFlow::Continue(())
                }
            });
            self.real.store.maintain(self.real.time);
        }
        seen.sort();
        assert_eq!(seen, expected);
        // Only the model counts a scan's changes as garbage, because `client_apply` made them.
        self.model.take_garbage(shard);
        self.real.store.take_garbage(shard);
    }

    fn run(&mut self, steps: usize) {
        for _ in 0..steps {
            match self.rng.u8(..100) {
                0 => self.scan_step(),
                1 => self.real.finish_maintenance(),
                2..30 => self.daemon_step(),
                _ => self.client_step(),
            }
            for shard in 0..self.model.shards() {
                assert_eq!(self.real.store.take_garbage(shard), self.model.take_garbage(shard));
            }
        }
    }
}

#[test]
fn a_roomy_store_behaves_like_the_model_and_never_misses() {
    for seed in 0..4 {
        let mut pair = Pair::new(seed, Geometry { shards: 2, shard_bytes: 256 << 20 });
        pair.run(5000);
        assert_eq!(pair.misses, 0, "seed {seed}");
        assert_eq!(pair.real.store.usage().records, pair.model.records().count() as u64);
    }
}

#[test]
fn a_store_that_is_too_small_still_behaves_like_the_model() {
    for seed in 0..4 {
        let mut pair = Pair::new(seed, Geometry { shards: 2, shard_bytes: 1 << 20 });
        pair.run(5000);
        assert!(pair.misses > 0, "seed {seed} never filled the store");
    }
}

#[test]
fn small_records_that_the_daemon_adds_and_resizes_inside_a_leaf_stay_in_order() {
    let mut pair = Pair::new(0, Geometry { shards: 1, shard_bytes: 256 << 20 });
    pair.sizes = &[0, 30, 200, 1100];
    for round in 0..6000u32 {
        // Some keys sort after all others, and the rest fall anywhere.
        let number = if round % 3 == 0 { u32::MAX / 2 + round } else { pair.rng.u32(..1 << 30) };
        let name = [&b"new"[..], &number.to_be_bytes()].concat();
        pair.real.enter(0);
        for _ in 0..pair.rng.u8(1..4) {
            let (header, value) = (pair.header(), pair.bytes());
            let change = Change::Edit(header, Edit::Replace { value: Some(&value), pieces: &[] });
            pair.real.store.apply(&key(&name), change.clone());
            pair.model.client_apply(&key(&name), change);
        }
        pair.real.store.leave();
        pair.keys.push(name);
        pair.client_step();
        if round % 10 == 0 {
            pair.daemon_step();
        }
    }
    pair.scan_step();
    assert_eq!(pair.real.store.usage().records, pair.model.records().count() as u64);
    for name in &pair.keys {
        pair.real.enter(0);
        assert_eq!(pair.real.store.get(&key(name)), pair.model.client_get(&key(name)));
        pair.real.store.apply(&key(name), Change::Remove);
    }
    pair.real.store.leave();
    assert_eq!(pair.real.store.usage().records, 0);
}
