//! The Rust client library, against real daemons.

mod library {
    mod allocations;
    mod conditions;
    mod data;
    mod examples;
    mod freed_queue;
    mod locks;
    mod pauses;
    mod posix_ranges;
    mod queue;
    mod reconnect;
    mod records;
    mod threads;
    mod trays;
}

use ctdb_tests::{DEADLINE, TestCluster, eventually};
use libctdb::{Client, Database};

/// A new client of `node`, and its handle on the tests' database.
fn attach(cluster: &TestCluster, node: usize, bypass: bool) -> Database {
    let builder = Client::builder().socket(cluster.socket(node)).bypass(bypass);
    let client = builder.reconnect_timeout(DEADLINE).connect().unwrap();
    client.attach("test").unwrap().with_timeout(DEADLINE).with_lock_timeout(DEADLINE)
}

/// Waits until `db`'s client has sent `count` operations to its daemon.
fn await_sent(db: &Database, count: u64) {
    eventually(DEADLINE, || db.client().stats().socket >= count);
}
