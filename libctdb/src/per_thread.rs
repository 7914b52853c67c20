//! Tickets and counters that are split by thread, so that the bypass writes no shared cache line.

use std::cell::Cell;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicU32, AtomicU64};

// A seed replays only if its tickets do not depend on what other threads have drawn.
#[cfg(feature = "simulated")]
pub use crate::sys::ticket;

/// Draws a *ticket*: a number that identifies a request, a lock or a piece within this process.
///
/// A ticket is never zero, and repeats only after 2^32. Each thread reserves a block at a time.
#[cfg(not(feature = "simulated"))]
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

/// This many threads have a stripe of their own in every [`Counter`]. The rest share one more.
const STRIPES: usize = u64::BITS as usize;
/// A bit for each stripe that a live thread owns.
static STRIPES_TAKEN: AtomicU64 = AtomicU64::new(0);

/// The index of a thread's stripe. It is `STRIPES` for the shared one.
struct Stripe(usize);

thread_local!(static STRIPE: Stripe = Stripe::take());

impl Stripe {
    fn take() -> Self {
        let set_lowest_zero = |taken: u64| Some(taken | taken.checked_add(1)?);
        let (Ok(taken) | Err(taken)) = STRIPES_TAKEN.fetch_update(AcqRel, Acquire, set_lowest_zero);
        Self(taken.trailing_ones() as usize)
    }
}

impl Drop for Stripe {
    fn drop(&mut self) {
        if self.0 < STRIPES {
            STRIPES_TAKEN.fetch_and(!(1 << self.0), AcqRel);
        }
    }
}

/// An exact counter. A thread with its own stripe adds to it with a plain load and store.
pub struct Counter([Padded; STRIPES + 1]);

#[repr(align(64))]
struct Padded(AtomicU64);

impl Default for Counter {
    fn default() -> Self {
        Self([const { Padded(AtomicU64::new(0)) }; STRIPES + 1])
    }
}

impl Counter {
    #[inline]
    pub fn add_one(&self) {
        match STRIPE.try_with(|stripe| stripe.0) {
            Ok(stripe @ ..STRIPES) => {
                self.0[stripe].0.store(self.0[stripe].0.load(Relaxed) + 1, Relaxed)
            }
            _ => _ = self.0[STRIPES].0.fetch_add(1, Relaxed),
        }
    }

    pub fn total(&self) -> u64 {
        self.0.iter().map(|stripe| stripe.0.load(Relaxed)).sum()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;
    use std::sync::{Barrier, Mutex};

    use super::*;

    #[test]
    fn more_threads_than_stripes_lose_no_count_and_share_no_ticket() {
        const THREADS: usize = STRIPES + 8;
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
