//! A client's requests about persistent databases, and the daemon's replies.

use bytes::Bytes;

use super::codec::Wire;
use super::rights::Rights;
use crate::data::{Expect, Update};
use crate::ids::DbId;
use crate::message::{Body, Op, Session};
use crate::{wire_enum, wire_struct};

/// The user in a [`Grant`] that stands for every user who may connect to the daemon.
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
        /// The transaction with this number must have stored the record. A missing record has 0.
        ExpectVersion { key: Bytes, version: u64 } = 3,
    }
}

impl Step {
    /// A precondition on a key that nobody uses. It says that the transaction's other preconditions
    /// are meant for this site's records alone, without which a linked database refuses them.
    pub const WITHIN_SITE: Self =
        Self::ExpectVersion { key: Bytes::from_static(b"\0ctdb within site"), version: 0 };

    /// The key of the record that the step is about.
    pub fn key(&self) -> &Bytes {
        let (Self::Set { key, .. } | Self::Expect { key, .. } | Self::ExpectVersion { key, .. }) =
            self;
        key
    }
}

wire_enum! {
    /// What a transaction does to its database.
    pub enum Change {
        /// Applies all the steps, or none.
        Write { steps: Vec<Step> } = 1,
        /// Creates the database.
        Create { name: String } = 2,
        /// Replaces one user's rights.
        Grant { grant: Grant } = 3,
        /// Creates a draft: a nameless database that a restore of `target` fills. It replaces any
        /// earlier draft of `target`.
        Draft { target: DbId } = 4,
        /// The draft, which must have this checksum, replaces its target's records.
        Adopt { checksum: u64 } = 5,
        /// Makes every node check its copy as of this transaction.
        Verify = 6,
    }
}

impl Change {
    /// A change that asks the coordinator to add `amount` to a record. Until the coordinator has
    /// rewritten it, it has a precondition that never holds, so every release applies it alike.
    pub fn increment(key: Bytes, amount: i64) -> Self {
        let expect = |version| Step::ExpectVersion { key: key.clone(), version };
        Self::Write { steps: [u64::MAX, u64::MAX - 1, amount as u64].map(expect).into() }
    }

    /// The key and the amount, if this came from [`Self::increment`].
    pub fn as_increment(&self) -> Option<(&Bytes, i64)> {
        let Self::Write { steps } = self else { return None };
        let [_, _, Step::ExpectVersion { key, version }] = &steps[..] else { return None };
        let amount = *version as i64;
        (*self == Self::increment(key.clone(), amount)).then_some((key, amount))
    }

    fn update(key: Bytes, data: &Bytes) -> Option<Self> {
        let (expect, value) = match Update::decode(data)? {
            Update::Add(amount) => return Some(Self::increment(key, amount)),
            Update::Put(expect, value) => (expect, value.map(|value| data.slice_ref(value))),
        };
        let expect = match (expect, key.clone()) {
            (Expect::Missing, key) => Step::Expect { key, value: None },
            (Expect::Value(old), key) => Step::Expect { key, value: Some(data.slice_ref(old)) },
            (Expect::Rsn(version), key) => Step::ExpectVersion { key, version },
        };
        Some(Self::Write { steps: vec![expect, Step::Set { key, value }] })
    }
}

wire_enum! {
    /// A client's request. The message's header names the database.
    pub enum PersistentRequest {
        /// Reads a record, once its version differs from `after`. The reply is REPLY_FETCH.
        Fetch { key: Bytes, after: Option<u64>, wait_ms: u32 } = 1,
        /// Commits a change. The reply is REPLY_STORE_UNLOCK, with the transaction's number.
        Commit { change: Change } = 2,
        /// Asks where the bypass finds the database.
        Locate = 3,
        /// Asks for this node's state.
        Status = 4,
        /// Asks for the first or the next part of a backup.
        Export { first: bool } = 5,
        /// Makes this node write a checkpoint, and trim its log.
        Checkpoint = 6,
        /// Makes the cluster go on without the nodes that it is waiting for.
        Force = 7,
        /// Makes this node replace its copy, which holds transactions that the cluster lacks.
        Discard = 8,
    }
}

impl PersistentRequest {
    /// The request for an operation on a record, if persistent databases have that operation.
    pub fn for_op(key: Bytes, op: Op, wait_ms: u32) -> Result<Self, &'static str> {
        let value = match op {
            Op::Fetch { after } => {
                return Ok(Self::Fetch { key, after: after.map(|rsn| rsn.0), wait_ms });
            }
            Op::Store { value } => Some(value),
            Op::Delete => None,
            Op::Append { ref data, .. } if op.is_update() => {
                let change = Change::update(key, data).ok_or("the update is malformed")?;
                return Ok(Self::Commit { change });
            }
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
        /// The path of the node's board: the shared memory that says when the bypass may read.
        pub board: Bytes,
        /// The path of the LMDB file.
        pub file: Bytes,
        /// The index of the file's slot on the board.
        pub slot: u32,
        /// The number that the slot holds for as long as the file is in use.
        pub serial: u64,
    }
}

wire_enum! {
    /// The daemon's reply to a request that no ordinary reply about a record fits.
    pub enum PersistentReply {
        /// Answers ATTACH, if the database is persistent.
        Attached = 1,
        /// Answers [`PersistentRequest::Locate`].
        Located { location: Location } = 2,
        /// A report, as JSON.
        Report { json: Bytes } = 3,
        /// A part of a backup.
        Part { bytes: Bytes, last: bool } = 4,
        /// The command has been carried out.
        Done = 5,
    }
}

impl PersistentReply {
    /// The reply as a message's body.
    pub fn body(&self) -> Body {
        Body::Session(Session::Persistent(self.to_bytes()))
    }
}
