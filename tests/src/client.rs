//! Makes libctdb clients for tests.

use libctdb::{Client, Database};

use crate::wait::DEADLINE;

/// A new client of the daemon at `socket`, with the database `test` and long timeouts.
pub fn attach(socket: impl AsRef<std::path::Path>, bypass: bool) -> Database {
    let builder = Client::builder().socket(socket.as_ref()).bypass(bypass);
    let client = builder.reconnect_timeout(DEADLINE).connect().unwrap();
    client.attach("test").unwrap().with_timeout(DEADLINE).with_lock_timeout(10 * DEADLINE)
}

/// Runs `work`, and returns whether the bypass did all of it.
pub fn is_bypassed(db: &Database, work: impl FnOnce()) -> bool {
    let before = db.client().stats();
    work();
    let after = db.client().stats();
    after.bypass > before.bypass && after.socket == before.socket
}
