//! The messages, as values. [`crate::wire`] turns them into bytes.

use bytes::Bytes;

use crate::{ClientId, ConditionId, DbId, Image, Rsn, Time, Vnn};

/// One message, between two daemons or between a client and its daemon.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    /// The database that it concerns, or zero.
    pub db: DbId,
    /// DESTNODE.
    pub dest: Vnn,
    /// SRCNODE.
    pub src: Vnn,
    /// REQID.
    pub reqid: u32,
    /// What it says.
    pub body: Body,
}

impl Message {
    /// A message between a client and its daemon, where VNNs play no part.
    pub fn local(db: DbId, reqid: u32, body: Body) -> Self {
        Self { db, dest: Vnn::NONE, src: Vnn::NONE, reqid, body }
    }
}

/// What a message says.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body {
    /// Asks for an operation on a record.
    Request(Request),
    /// Answers a request.
    Reply(Reply),
    /// Withdraws the request with this REQID, if it still waits. The request is what gets answered.
    Cancel {
        /// The request's key.
        key: Bytes,
    },
    /// CTDB_REQUEST_DMASTER: the sender has given a record up, and the LMASTER is to pass it on.
    RequestDmaster {
        /// The new DMASTER.
        dmaster: Vnn,
        /// The record's key.
        key: Bytes,
        /// The whole record.
        image: Image,
    },
    /// Housekeeping between daemons in normal operation.
    Upkeep(Upkeep),
    /// A step of a recovery.
    Recovery(Recovery),
    /// Between a client and its daemon, about anything but records.
    Session(Session),
    /// An operation code of a later version.
    Unknown(u32),
}

/// A request for an operation on one record.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    /// The record's key.
    pub key: Bytes,
    /// What to do.
    pub op: Op,
    /// REQTIMEOUT: how long to wait while another client has the record locked.
    pub timeout_ms: u32,
    /// How long to wait for an append's condition to hold, or for the change that `after` awaits.
    pub wait_ms: u32,
    /// What the client's daemon adds when it sends the request on.
    pub route: Route,
}

/// Whose request this is, and how it has travelled. A daemon ignores what its clients put here.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Route {
    /// The client that asks.
    pub client: ClientId,
    /// The client's own REQID, which names the lock or piece that the request makes or releases.
    pub ticket: u32,
    /// How often the request has been redirected.
    pub hops: u8,
    /// The base of the sender's copy of the record, so that it is not sent a value that it has.
    pub known: Rsn,
    /// The request may have been carried out already, before a recovery and after `known`.
    pub in_doubt: bool,
    /// The sender has no room, so the record is not to migrate to it.
    pub full: bool,
}

/// An operation on a record. `B` is a borrowed slice in the bypass, and [`Bytes`] in a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op<B = Bytes> {
    /// CTDB_REQ_FETCH.
    Fetch {
        /// Wait until the record's RSN is no longer this.
        after: Option<Rsn>,
    },
    /// CTDB_REQ_FETCH_LOCKED.
    FetchLocked {
        /// LCKTIMEOUT.
        lock_ms: u32,
        /// Wait until the record's RSN is no longer this.
        after: Option<Rsn>,
    },
    /// CTDB_REQ_STORE_UNLOCK.
    StoreUnlock {
        /// The new value. `None` deletes the record.
        value: Option<B>,
    },
    /// CTDB_REQ_UNLOCK.
    Unlock,
    /// A lock and a store in one. Only clients send it.
    Store {
        /// The new value.
        value: B,
    },
    /// CTDB_REQ_DELETE.
    Delete,
    /// CTDB_REQ_CONDITIONAL_APPEND.
    Append {
        /// CONDITIONID.
        condition: ConditionId,
        /// The new piece.
        data: B,
        /// The client has the record locked, and has run the condition itself at this RSN.
        /// The request releases the lock.
        checked_at: Option<Rsn>,
    },
    /// CTDB_REQ_REMOVE_TRIGGER.
    Remove {
        /// CONDITIONID.
        condition: ConditionId,
        /// What the condition finds the piece by.
        data: B,
        /// The ticket of the very piece, once the client's node has looked it up.
        piece: Option<u32>,
    },
}

impl<B> Op<B> {
    /// The same operation, with its bytes held another way.
    #[inline]
    pub fn map<'a, C>(&'a self, convert: impl FnOnce(&'a B) -> C) -> Op<C> {
        match *self {
            Self::Fetch { after } => Op::Fetch { after },
            Self::FetchLocked { lock_ms, after } => Op::FetchLocked { lock_ms, after },
            Self::StoreUnlock { ref value } => {
                Op::StoreUnlock { value: value.as_ref().map(convert) }
            }
            Self::Unlock => Op::Unlock,
            Self::Store { ref value } => Op::Store { value: convert(value) },
            Self::Delete => Op::Delete,
            Self::Append { condition, ref data, checked_at } => {
                Op::Append { condition, data: convert(data), checked_at }
            }
            Self::Remove { condition, ref data, piece } => {
                Op::Remove { condition, data: convert(data), piece }
            }
        }
    }

    /// Whether the operation needs the record's lock, and releases it.
    #[inline]
    pub fn unlocks(&self) -> bool {
        matches!(
            self,
            Self::StoreUnlock { .. } | Self::Unlock | Self::Append { checked_at: Some(_), .. }
        )
    }
}

/// The answer to a request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    /// CTDB_REPLY_FETCH.
    Fetched {
        /// The record.
        image: Image,
        /// The receiving node may serve reads from this image until it is revoked.
        lent: bool,
    },
    /// CTDB_REPLY_FETCH_LOCKED.
    Locked(Image),
    /// CTDB_REPLY_STORE_UNLOCK, with the record's new RSN.
    Stored(Rsn),
    /// CTDB_REPLY_UNLOCK.
    Unlocked,
    /// CTDB_REPLY_DELETE, with the tombstone's RSN.
    Deleted(Rsn),
    /// CTDB_REPLY_CONDITIONAL_APPEND. Between daemons it carries the value and the one new piece.
    Appended(Image),
    /// CTDB_REPLY_REMOVE_TRIGGER.
    Removed,
    /// CTDB_REPLY_REDIRECT, with the node to try next.
    Redirect(Vnn),
    /// CTDB_REPLY_DMASTER: the receiver now owns the record.
    Dmaster {
        /// The whole record.
        image: Image,
        /// Keep it this long, so that a request that is chasing it can catch up.
        stay_ms: u32,
    },
    /// The request waits at the DMASTER. Its real answer follows.
    Parked,
    /// CTDB_REPLY_ERROR.
    Error(Failure),
}

/// Why a request failed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failure {
    /// STATUS.
    pub status: Status,
    /// MSG, for people.
    pub message: String,
    /// After a conflict, the piece that was in the way, packed.
    pub obstacle: Bytes,
}

impl Failure {
    /// A failure with an explanation.
    pub fn new(status: Status, message: impl Into<String>) -> Self {
        Self { status, message: message.into(), obstacle: Bytes::new() }
    }
}

impl From<Status> for Failure {
    fn from(status: Status) -> Self {
        Self::new(status, String::new())
    }
}

/// A CTDB_ERR_* code. It is a number, since later versions may add more.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status(pub u32);

impl Status {
    /// The receiver is not the DMASTER, and the request has used up its redirects.
    pub const NOT_DMASTER: Self = Self(1);
    /// The message names a VNN of another generation.
    pub const VNN_MAP: Self = Self(2);
    /// The node's store failed.
    pub const INTERNAL_ERROR: Self = Self(3);
    /// The node's ramdisk is full.
    pub const NO_MEMORY: Self = Self(4);
    /// The record stayed locked, or did not change, for the whole timeout.
    pub const TIMEOUT: Self = Self(5);
    /// The lock has expired, or was lost in a recovery.
    pub const NOT_LOCKED: Self = Self(6);
    /// The condition refused the piece.
    pub const CONFLICT: Self = Self(7);
    /// The client has no such piece.
    pub const NOT_HELD: Self = Self(8);
    /// The request is malformed.
    pub const INVALID: Self = Self(9);
    /// The key or the record would pass a limit.
    pub const TOO_LARGE: Self = Self(10);
    /// The daemon does not have the condition.
    pub const UNKNOWN_CONDITION: Self = Self(11);
    /// The request was withdrawn, and had no effect.
    pub const CANCELLED: Self = Self(12);
    /// The node does not serve. The request had no effect.
    pub const UNAVAILABLE: Self = Self(13);
    /// Nobody can tell whether the request took effect.
    pub const OUTCOME_UNKNOWN: Self = Self(14);
    /// The client has too many requests in flight, or too many answers unread.
    pub const OVERFLOW: Self = Self(15);
    /// The client's user may not do this.
    pub const DENIED: Self = Self(16);
    /// A precondition of a transaction does not hold.
    pub const UNMET: Self = Self(17);
}

/// A record, named in a batch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry<T> {
    /// Its database.
    pub db: DbId,
    /// Its key.
    pub key: Bytes,
    /// What the batch says about it.
    pub about: T,
}

/// Housekeeping between daemons.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Upkeep {
    /// The DMASTER takes back the read copy of a key.
    Revoke(Bytes),
    /// The read copy is gone.
    Revoked {
        /// Its key.
        key: Bytes,
        /// Whether anybody had read it.
        used: bool,
    },
    /// Step one of a collection: drop what is older than these tombstones.
    Forget(Vec<Entry<Rsn>>),
    /// Done, but for the entries at these positions, which are in use.
    Forgotten(Vec<u32>),
    /// Step two: drop the tombstones.
    Purge(Vec<Entry<Rsn>>),
}

/// The steps of a recovery. SRCNODE tells which generation each belongs to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Recovery {
    /// The sender has stopped serving, and has sent its last answer of earlier generations.
    Frozen {
        /// The new generation.
        generation: u64,
        /// The highest RSN that the sender has seen collected.
        floor: Rsn,
        /// The VNN map of that generation, as text.
        map: Bytes,
    },
    /// To their LMASTER: the sender is the DMASTER of these records.
    Claims(Vec<Entry<()>>),
    /// To their LMASTER: the sender's copies of records that it does not own.
    Offers(Vec<Entry<Image>>),
    /// The sender has no more claims or offers. It asks about these records, which its clients
    /// were storing or deleting on a node that is now lost.
    Offered(Vec<Entry<()>>),
    /// One batch of claims or offers is stored, so another may be sent.
    Stored,
    /// The sender has rebuilt its records, and has waited out every lost lease. These are the bases
    /// of the records that it was asked about and owns. Who has this from everybody resumes.
    Recovered(Vec<Entry<Rsn>>),
}

/// Between a client and its daemon.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Session {
    /// A client's first message.
    Hello {
        /// The highest protocol version that the client speaks.
        version: u32,
    },
    /// The daemon's answer to it.
    Welcome(Welcome),
    /// Makes a database's name known. The answer is [`Session::Attached`].
    Attach(String),
    /// The database is ready.
    Attached,
    /// An administrative command, as JSON.
    Admin(Bytes),
    /// Its result, as JSON.
    AdminReply(Bytes),
    /// About persistent databases: see [`crate::persistent`].
    Persistent(Bytes),
}

/// What a new client needs to know.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Welcome {
    /// The protocol version that both will speak.
    pub version: u32,
    /// Who the client is.
    pub client: ClientId,
    /// The daemon's clock, so that a client can tell whether it reads the same one.
    pub now: Time,
    /// The version of the LTDB's layout.
    pub layout: u32,
    /// The client's seat in the LTDB.
    pub seat: u32,
    /// The LTDB's directory. Empty if the client is not to use the bypass.
    pub ltdb: Bytes,
    /// The databases that the daemon knows to be persistent.
    pub persistent: Vec<DbId>,
}
