//! Numbers that each thread keeps to itself, so that threads on the bypass share no cache line.

use std::cell::Cell;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicU32, AtomicU64};

/// A number for a request, a lock or a piece. It is never zero, and repeats only after 2^32.
#[inline]
pub fn ticket() -> u32 {
    const BLOCK: u32 = 1024;
    static NEXT_BLOCK: AtomicU32 = AtomicU32::new(0);
    thread_local!(static NEXT: Cell<u32> = const { Cell::new(0) });

    let mut ticket = NEXT.get();
    if ticket.is_multiple_of(BLOCK) {
        ticket = NEXT_BLOCK.fetch_add(BLOCK, Relaxed) + 1;
    }
    NEXT.set(ticket.wrapping_add(1));
    ticket
}

/// The first threads each have a lane of every [`Counter`]. The rest share one more.
const LANES: usize = u64::BITS as usize;
static LANES_TAKEN: AtomicU64 = AtomicU64::new(0);

struct Lane(usize);

thread_local!(static LANE: Lane = Lane::take());

impl Lane {
    fn take() -> Self {
        let set_lowest_zero = |taken: u64| Some(taken | taken.checked_add(1)?);
        let (Ok(taken) | Err(taken)) = LANES_TAKEN.fetch_update(AcqRel, Acquire, set_lowest_zero);
        Self(taken.trailing_ones() as usize)
    }
}

impl Drop for Lane {
    fn drop(&mut self) {
        if self.0 < LANES {
            LANES_TAKEN.fetch_and(!(1 << self.0), AcqRel);
        }
    }
}

/// An exact count that a thread adds to with a plain load and store.
pub struct Counter([Padded; LANES + 1]);

#[repr(align(64))]
struct Padded(AtomicU64);

impl Default for Counter {
    fn default() -> Self {
        Self([const { Padded(AtomicU64::new(0)) }; LANES + 1])
    }
}

impl Counter {
    #[inline]
    pub fn add_one(&self) {
        match LANE.try_with(|lane| lane.0) {
            Ok(lane @ ..LANES) => self.0[lane].0.store(self.0[lane].0.load(Relaxed) + 1, Relaxed),
            _ => _ = self.0[LANES].0.fetch_add(1, Relaxed),
        }
    }

    pub fn total(&self) -> u64 {
        self.0.iter().map(|lane| lane.0.load(Relaxed)).sum()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;
    use std::sync::{Barrier, Mutex};

    use super::*;

    #[test]
    fn more_threads_than_lanes_lose_no_count_and_share_no_ticket() {
        const THREADS: usize = LANES + 8;
        const EACH: usize = 3000;
        let (counter, all_started) = (Counter::default(), Barrier::new(THREADS));
        let tickets = Mutex::new(HashSet::new());
        std::thread::scope(|scope| {
            for _ in 0..THREADS {
                scope.spawn(|| {
                    (0..EACH).for_each(|_| counter.add_one());
                    let mine: Vec<_> = (0..EACH).map(|_| ticket()).collect();
                    tickets.lock().unwrap().extend(mine);
                    all_started.wait();
                });
            }
        });
        let tickets = tickets.into_inner().unwrap();
        assert_eq!(counter.total(), (THREADS * EACH) as u64);
        assert_eq!(tickets.len(), THREADS * EACH);
        assert!(!tickets.contains(&0));
    }
}
