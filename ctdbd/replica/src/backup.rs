//! Serves a backup to a client: a snapshot of one database, a frame for each request.

use ctdb_protocol::ClientId;
use ctdb_protocol::message::{Body, Failure, Status};
use ctdb_protocol::persistent::{PersistentReply, Rights};

use crate::api::ReplyTo;
use crate::disk::{Files, Tables};
use crate::format::Item;
use crate::request::{MAX_JOBS, too_many_jobs};
use crate::store::{ReplicaStore, SnapshotOwner};

/// Takes the snapshot that the client's backup will read.
pub fn start<F: Files, T: Tables>(
    store: &mut ReplicaStore<F, T>,
    ReplyTo { client, user, db, .. }: ReplyTo,
    is_in_limbo: bool,
    is_mirror: bool,
) -> Result<(), Failure> {
    if is_in_limbo {
        // The prepared entry may be what sets this copy apart, so the backup must include it. An
        // administrator needs no check first, and so can save a database that this entry creates.
        if !user.is_admin {
            store.databases.authorize(db, user, Rights::ADMINISTER)?;
        }
        store.commit();
    }
    store.databases.authorize(db, user, Rights::ADMINISTER)?;
    if store.databases.snapshot_count() >= MAX_JOBS {
        return Err(too_many_jobs());
    }
    store.databases.start_snapshot(SnapshotOwner::Backup(client), Some(db));
    // A mirror may have been fed by one of release 0.1.0, which does not keep stamps up to date.
    if !is_mirror {
        store.databases.keep_stamps(SnapshotOwner::Backup(client), db);
    }
    Ok(())
}

pub fn next_part<F: Files, T: Tables>(
    store: &mut ReplicaStore<F, T>,
    client: ClientId,
) -> Result<Body, Failure> {
    let part = store.databases.read_backup(SnapshotOwner::Backup(client));
    let Some((item, trailer)) = store.ok_or_repair(part).flatten() else {
        let why =
            "the database was replaced, repaired or changed too much meanwhile; back it up again";
        return Err(Failure::new(Status::UNAVAILABLE, why));
    };
    let bytes = item.frame_with(&trailer).bytes().clone();
    Ok(PersistentReply::Part { bytes, last: matches!(item, Item::End { .. }) }.body())
}
