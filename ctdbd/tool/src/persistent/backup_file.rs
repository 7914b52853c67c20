//! Reads and checks a backup's file.

use std::fs::File;
use std::io::{BufReader, Read};
use std::path::Path;

use anyhow::{Context, Result, anyhow};
use bytes::Bytes;
use ctdb_protocol::persistent::Wire;
use ctdb_replica::disk::Fault;
use ctdb_replica::format::{Database, FRAME_HEAD, Frame, Item, Record, SnapshotCheck};
use ctdb_replica::linked::BackupHead;

/// Checks a backup frame by frame, and passes each batch of its records to `take`, with the
/// trailer of their frame. Returns its database, which has a [`BackupHead`] if it is linked.
pub(super) fn read(
    path: &Path,
    mut take: impl FnMut(Vec<Record>, Bytes) -> Result<()>,
) -> Result<(Database, Option<BackupHead>)> {
    let failed = || format!("cannot read {path:?}");
    let unusable = |fault| match fault {
        Fault::Files(why) => {
            anyhow!("{path:?} is damaged, or no backup: {why}; use another")
        }
        fault => anyhow!("{path:?} cannot be used: {fault}"),
    };
    let mut file = BufReader::new(File::open(path).with_context(failed)?);
    let (mut check, mut databases) = (SnapshotCheck::default(), Vec::new());
    loop {
        let mut bytes = Vec::new();
        file.by_ref().take(FRAME_HEAD as u64).read_to_end(&mut bytes).with_context(failed)?;
        if bytes.is_empty() && check.is_complete {
            break;
        }
        let rest = Frame::len_of(&bytes).map_or(0, |len| len - FRAME_HEAD);
        file.by_ref().take(rest as u64).read_to_end(&mut bytes).with_context(failed)?;
        let frame = Frame::split(&mut Bytes::from(bytes)).map_err(unusable)?;
        match frame.item().and_then(|item| check.take(&item).map(|()| item)).map_err(unusable)? {
            Item::Database { database } => {
                databases.push((database, BackupHead::from_bytes(frame.trailer()).ok()))
            }
            Item::Records { records } => take(records, frame.trailer())?,
            _ => {}
        }
    }
    let count = databases.len();
    (databases.pop().filter(|_| count == 1))
        .with_context(|| format!("{path:?} holds {count} databases, and a backup holds one"))
}
