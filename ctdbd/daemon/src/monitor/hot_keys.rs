//! Finds the most requested keys in a fixed space, by the Space-Saving algorithm.
//!
//! There is a fixed number of counters. A key that has none takes over the lowest one, with its
//! count.

use std::time::Duration;

use ctdb_protocol::inquiry::{Blob, HotKey};
use ctdb_protocol::{DbId, KeyHash, Time};

/// How many keys are counted at once. A key with more than `1 / MAX_COUNTERS` of the requests is
/// sure to be among them.
const MAX_COUNTERS: usize = 64;
const WINDOW: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct HotKeys {
    counters: Vec<Counter>,
    since: Time,
    /// The hot keys of the last whole window.
    found: Vec<HotKey>,
}

#[derive(Default)]
struct Counter {
    hash: u64,
    db: DbId,
    key: Vec<u8>,
    count: u64,
    /// The part of `count` that this key took over from the key that it pushed out.
    inherited: u64,
}

impl HotKeys {
    pub fn add(&mut self, db: DbId, key: &[u8], weight: u32) {
        let hash = KeyHash::of(db, key).0;
        if let Some(counter) = self.counters.iter_mut().find(|counter| counter.hash == hash) {
            return counter.count += u64::from(weight);
        }
        if self.counters.len() < MAX_COUNTERS {
            self.counters.push(Counter::default());
        }
        let counter =
            self.counters.iter_mut().min_by_key(|counter| counter.count).expect("one was pushed");
        (counter.hash, counter.db, counter.inherited) = (hash, db, counter.count);
        counter.count += u64::from(weight);
        key.clone_into(&mut counter.key);
    }

    pub fn tick(&mut self, now: Time) {
        let window = now - self.since;
        if window >= WINDOW {
            self.since = now;
            // A key whose count is mostly inherited may have its counter by chance alone.
            let sure =
                self.counters.drain(..).filter(|counter| counter.count > 2 * counter.inherited);
            let hot = |Counter { db, key, count, inherited, .. }| HotKey {
                db: db.0,
                key: Blob(key),
                per_s: (count - inherited) as f64 / window.as_secs_f64(),
            };
            self.found = sure.map(hot).collect();
        }
    }

    pub fn found(&self) -> &[HotKey] {
        &self.found
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_hot_key_stands_out_from_many_cold_ones_until_it_cools() {
        let mut keys = HotKeys::default();
        for n in 0..10_000u32 {
            keys.add(DbId(1), &n.to_be_bytes(), 1);
            if n % 10 == 0 {
                keys.add(DbId(1), b"hot", 1);
            }
        }
        keys.tick(Time::ZERO + WINDOW);
        let found: Vec<_> = keys.found().iter().map(|it| (&it.key.0[..], it.per_s)).collect();
        assert_eq!(found, [(&b"hot"[..], 1000.0)]);
        keys.tick(Time::ZERO + 2 * WINDOW);
        assert!(keys.found().is_empty());
    }
}
