//! Helpers for state that threads share.

use std::hash::Hash;
use std::sync::{Mutex, MutexGuard, PoisonError};

use arc_swap::ArcSwap;
use ctdb_protocol::FastMap;

/// A map that is copied on each write. It has no lock that a `fork` could leave held in the child.
pub type CowMap<K, V> = ArcSwap<FastMap<K, V>>;

/// Replaces `map` with a copy that also has this entry.
pub fn cow_insert<K: Copy + Eq + Hash, V: Clone>(map: &CowMap<K, V>, key: K, value: &V) {
    map.rcu(|old| {
        let mut new = FastMap::clone(old);
        new.insert(key, value.clone());
        new
    });
}

/// Locks a mutex, and ignores poisoning. The caller's code never runs under the library's mutexes,
/// so a panic there cannot leave their data half changed.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
