//! What a backup of a linked database has beside its records, and the batches that restore it.
//! All of it is in the trailers of the backup's frames, which release 0.1.0 skips.

use bytes::Bytes;
use ctdb_protocol::persistent::Wire;
use ctdb_protocol::wire_struct;

use super::batch::{Batch, Edit, Mark, Update};
use super::stamp::{Seen, Stamp};
use crate::format::Record;

wire_struct! {
    /// The trailer of the frame that describes the database.
    pub struct BackupHead {
        /// The commits whose effect the backup holds.
        pub seen: Seen,
        /// The time of the latest tombstone that had been collected.
        pub horizon: u64,
    }
}

wire_struct! {
    /// The trailer of a frame of records.
    pub struct BackupMarks {
        /// The stamp and the birth of each record.
        pub stamps: Vec<(Stamp, Stamp)>,
        /// Some of the tombstones. A site that is restored may be the only one to pass them on.
        pub tombstones: Vec<Mark>,
    }
}

impl BackupHead {
    /// The batch that restores a frame of `records`, unless its `trailer` does not fit them.
    pub fn batch(&self, records: Vec<Record>, trailer: Bytes) -> Option<Batch> {
        let BackupMarks { stamps, tombstones } =
            BackupMarks::from_bytes(trailer).ok().filter(|it| it.stamps.len() == records.len())?;
        let update = |key, value, (stamp, born)| Update {
            stamp,
            edits: vec![Edit { key, value, born, ..Edit::default() }],
        };
        let live =
            records.into_iter().zip(stamps).map(|(it, at)| update(it.key, Some(it.value), at));
        let deleted = tombstones.into_iter().map(|it| update(it.key, None, (it.stamp, it.born)));
        let records = live.chain(deleted).collect();
        Some(Batch { their_seen: self.seen.clone(), records, ..Batch::default() })
    }

    /// The batch that follows those of all the frames.
    pub fn last_batch(self) -> Batch {
        Batch { covers: self.seen, horizon: self.horizon, ..Batch::default() }
    }
}
