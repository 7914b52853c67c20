//! Finds the most requested keys in a fixed space, by the Space-Saving algorithm.

use std::time::Duration;

use ctdb_protocol::inquiry::{Blob, HotKey};
use ctdb_protocol::{DbId, KeyHash, Time};

/// A key that has more than one part in this many of the requests is sure to be among them.
const SLOTS: usize = 64;
const WINDOW: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct HotKeys {
    slots: Vec<Slot>,
    since: Time,
    /// What the last whole window found.
    found: Vec<HotKey>,
}

#[derive(Default)]
struct Slot {
    hash: u64,
    db: DbId,
    key: Vec<u8>,
    count: u64,
    /// The part of `count` that it took over from the key that it pushed out.
    inherited: u64,
}

impl HotKeys {
    pub fn add(&mut self, db: DbId, key: &[u8], weight: u32) {
        let hash = KeyHash::of(db, key).0;
        if let Some(slot) = self.slots.iter_mut().find(|slot| slot.hash == hash) {
            return slot.count += u64::from(weight);
        }
        if self.slots.len() < SLOTS {
            self.slots.push(Slot::default());
        }
        let slot = self.slots.iter_mut().min_by_key(|slot| slot.count).expect("there is one");
        (slot.hash, slot.db, slot.inherited) = (hash, db, slot.count);
        slot.count += u64::from(weight);
        key.clone_into(&mut slot.key);
    }

    pub fn tick(&mut self, now: Time) {
        let window = now - self.since;
        if window >= WINDOW {
            self.since = now;
            // The rest may owe their place to chance alone.
            let sure = self.slots.drain(..).filter(|slot| slot.count > 2 * slot.inherited);
            let hot = |Slot { db, key, count, inherited, .. }| HotKey {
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
