//! What the main process and the client processes both need.

use std::time::Duration;

use anyhow::Result;
use ctdbd::admin::{Request, Status};
use libctdb::Client;

pub const NODES: usize = 5;

/// Nanoseconds on the clock that all processes share.
pub fn now() -> u64 {
    ltdb::shared::now().0
}

/// Asks a client's daemon for its status.
pub fn status(client: &Client, timeout: Duration) -> Result<Status> {
    Ok(serde_json::from_slice(&client.admin(&serde_json::to_vec(&Request::Status)?, timeout)?)?)
}
