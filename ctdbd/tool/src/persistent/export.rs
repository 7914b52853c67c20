//! Reads one moment of a database from the daemon, as the frames of a backup.

use anyhow::{Result, bail};
use bytes::Bytes;
use ctdb_protocol::DbId;
use ctdb_protocol::persistent::{PersistentReply, PersistentRequest};
use ctdb_replica::format::{Frame, Item, Record, SnapshotCheck};
use libctdb::Client;

use super::requests::{WRONG_ANSWER, request};

/// Passes each frame of a backup of the database `name` to `take`.
pub(super) fn export(
    client: &Client,
    name: &str,
    mut take: impl FnMut(Bytes) -> Result<()>,
) -> Result<()> {
    // An export fails at once while the copy does not serve, but this waits for a recovery to end.
    request(client, DbId::of(name), &PersistentRequest::Locate).ok();
    for part in 0.. {
        let PersistentReply::Part { bytes, last } =
            request(client, DbId::of(name), &PersistentRequest::Export { first: part == 0 })?
        else {
            bail!(WRONG_ANSWER);
        };
        take(bytes)?;
        if last {
            break;
        }
    }
    Ok(())
}

/// Passes each frame of a backup of the database `name` to `take`, checked, with what it holds.
pub(super) fn each_item(
    client: &Client,
    name: &str,
    mut take: impl FnMut(Bytes, Item) -> Result<()>,
) -> Result<()> {
    let mut check = SnapshotCheck::default();
    export(client, name, |bytes| {
        let item = Frame::split(&mut bytes.clone()).and_then(|frame| frame.item())?;
        check.take(&item)?;
        take(bytes, item)
    })
}

/// Passes the records of the database `name`, as of one moment, to `take` in batches.
pub(crate) fn each_record(
    client: &Client,
    name: &str,
    mut take: impl FnMut(Vec<Record>) -> Result<()>,
) -> Result<()> {
    each_item(client, name, |_, item| match item {
        Item::Records { records } => take(records),
        _ => Ok(()),
    })
}
