//! A queue of future events. Those that are due at the same time keep the order of their planning.

use std::collections::BTreeMap;
use std::time::Duration;

pub struct Agenda<T> {
    items: BTreeMap<(u64, u64), T>,
    planned: u64,
}

impl<T> Default for Agenda<T> {
    fn default() -> Self {
        Self { items: BTreeMap::new(), planned: 0 }
    }
}

impl<T> Agenda<T> {
    pub fn plan(&mut self, at: Duration, item: T) {
        self.planned += 1;
        self.items.insert((at.as_nanos() as u64, self.planned), item);
    }

    /// When the first item is due, or `Duration::MAX` if there is none.
    pub fn due(&self) -> Duration {
        self.items.first_key_value().map_or(Duration::MAX, |(key, _)| Duration::from_nanos(key.0))
    }

    /// Takes the first item if it is due by `now`.
    pub fn pop_due(&mut self, now: Duration) -> Option<T> {
        if self.due() <= now { self.pop() } else { None }
    }

    pub fn pop(&mut self) -> Option<T> {
        self.items.pop_first().map(|(_, item)| item)
    }
}
