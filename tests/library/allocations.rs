//! The bypass allocates no memory.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use ctdb_tests::{DEADLINE, cluster, eventually};
use libctdb::{Condition, Decision, ShareMode};

use crate::attach;

struct Incrementer;

thread_local!(static ALLOCATIONS: Cell<u64> = const { Cell::new(0) });

#[global_allocator]
static ALLOCATOR: Incrementer = Incrementer;

// SAFETY: the system's allocator does the work.
unsafe impl GlobalAlloc for Incrementer {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: `System` requires just what our caller has guaranteed.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: `System` requires just what our caller has guaranteed.
        unsafe { System.dealloc(block, layout) }
    }
}

#[test]
fn bypass_hits_on_a_small_record_allocate_nothing() {
    let cluster = cluster!(1);
    let (db, own) = (attach(&cluster, 0, true), Condition::custom(1));
    db.set_condition(own, |_, _| Decision::Admit).unwrap();
    let round = || {
        db.store(b"key", &[1; 100]).unwrap();
        db.fetch_locked(b"key").unwrap().update(|value| value[0] += 1).unwrap();
        db.open(b"key", ShareMode { handle: 1, access: 1, share: 7 }).unwrap();
        assert_eq!(db.fetch(b"key").unwrap().bytes()[0], 2);
        db.close(b"key", 1).unwrap();
        db.append(b"key", own, b"piece").unwrap();
        db.remove(b"key", own, b"piece").unwrap();
    };
    // The first rounds fill the buffers, and on a loaded machine any round may miss the bypass.
    eventually(DEADLINE, || {
        let before = (ALLOCATIONS.get(), db.client().stats().bypass);
        (0..10).for_each(|_| round());
        (ALLOCATIONS.get(), db.client().stats().bypass) == (before.0, before.1 + 80)
    });
}
