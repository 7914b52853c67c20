//! What clients and daemons say about persistent databases, in
//! [`Session::Persistent`]. See `docs/persistent.md`.

mod codec;
mod rights;
mod term;

use std::time::Duration;

use bytes::Bytes;

pub use self::codec::{Added, Wire, sized};
pub use self::rights::Rights;
pub use self::term::{Forced, ROUND_BITS, TermNumber};
use crate::limits::MAX_RECORD;
use crate::message::{Body, Op, Session};
use crate::{DbId, wire_enum, wire_struct};

/// The largest transaction, in encoded bytes. It fits the largest record.
pub const MAX_TRANSACTION: usize = MAX_RECORD + (1 << 20);
/// The most steps in a transaction.
pub const MAX_STEPS: usize = 1 << 16;
/// The most persistent databases in a cluster, those being restored included.
pub const MAX_DATABASES: usize = 128;
/// The most users with rights of their own on one database.
pub const MAX_GRANTS: usize = 256;
/// How long a daemon lets a request wait for its node to serve, or for its commit.
pub const PATIENCE: Duration = Duration::from_secs(20);
/// In a [`Grant`], every user who may connect to the daemon.
pub const EVERYONE: u32 = u32::MAX;

wire_struct! {
    /// One user's rights.
    #[derive(Copy)]
    pub struct Grant {
        /// A uid, or [`EVERYONE`].
        pub user: u32,
        /// What that user may do.
        pub rights: Rights,
    }
}

wire_enum! {
    /// A part of a transaction. Preconditions see the records as they were before it.
    pub enum Step {
        /// Stores a record, or deletes it if there is no value.
        Set { key: Bytes, value: Option<Bytes> } = 1,
        /// The record must have this value, or be missing if there is none.
        Expect { key: Bytes, value: Option<Bytes> } = 2,
        /// The record must date from the transaction with this number. A missing one has 0.
        ExpectVersion { key: Bytes, version: u64 } = 3,
    }
}

impl Step {
    /// The record that it is about.
    pub fn key(&self) -> &Bytes {
        let (Self::Set { key, .. } | Self::Expect { key, .. } | Self::ExpectVersion { key, .. }) =
            self;
        key
    }
}

wire_enum! {
    /// What a transaction does to its database.
    pub enum Change {
        /// Takes all steps, or none.
        Write { steps: Vec<Step> } = 1,
        /// Creates the database.
        Create { name: String } = 2,
        /// Replaces one user's rights.
        Grant { grant: Grant } = 3,
        /// Creates a nameless draft of `target` for a restore to fill, in place of any other.
        Draft { target: DbId } = 4,
        /// The draft, which must have this checksum, replaces its target's records.
        Adopt { checksum: u64 } = 5,
        /// Every node checks its copy as of this point.
        Verify = 6,
    }
}

wire_enum! {
    /// A client's request. The message's header names the database.
    pub enum Ask {
        /// Reads a record, once its version is no longer `after`. REPLY_FETCH answers it.
        Fetch { key: Bytes, after: Option<u64>, wait_ms: u32 } = 1,
        /// REPLY_STORE_UNLOCK answers it, with the transaction's number.
        Commit { change: Change } = 2,
        /// Asks where the bypass finds the database.
        Locate = 3,
        /// Asks for this node's state.
        Status = 4,
        /// Asks for the first or the next part of a backup.
        Export { first: bool } = 5,
        /// Has this node write a checkpoint, and trim its log.
        Checkpoint = 6,
        /// Has the cluster go on without the nodes that it waits for.
        Force = 7,
        /// Has this node, which is in limbo, replace its copy.
        Discard = 8,
    }
}

impl Ask {
    /// The request for an operation on a record, if persistent databases have that operation.
    pub fn for_op(key: Bytes, op: Op, wait_ms: u32) -> Result<Self, &'static str> {
        let value = match op {
            Op::Fetch { after } => {
                return Ok(Self::Fetch { key, after: after.map(|rsn| rsn.0), wait_ms });
            }
            Op::Store { value } => Some(value),
            Op::Delete => None,
            _ => return Err("a persistent database has no locks or pieces: use a transaction"),
        };
        Ok(Self::Commit { change: Change::Write { steps: vec![Step::Set { key, value }] } })
    }

    /// The request as a message's body.
    pub fn body(&self) -> Body {
        Body::Session(Session::Persistent(self.to_bytes()))
    }
}

wire_struct! {
    /// Where the bypass finds a database.
    pub struct Location {
        /// The version of the layout of both files.
        pub layout: u32,
        /// The path of the node's board.
        pub board: Bytes,
        /// The path of the LMDB file.
        pub file: Bytes,
        /// The file's place on the board.
        pub slot: u32,
        /// What that place shows for as long as the file is in use.
        pub serial: u64,
    }
}

wire_enum! {
    /// The daemon's answers, beside the replies about records.
    pub enum Answer {
        /// To ATTACH: the database is persistent.
        Attached = 1,
        /// To [`Ask::Locate`].
        Located { location: Location } = 2,
        /// A report, as JSON.
        Report { json: Bytes } = 3,
        /// A part of a backup.
        Part { bytes: Bytes, last: bool } = 4,
        /// The command is carried out.
        Done = 5,
    }
}

impl Answer {
    /// The answer as a message's body.
    pub fn body(&self) -> Body {
        Body::Session(Session::Persistent(self.to_bytes()))
    }
}
