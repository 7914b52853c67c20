//! What a message can say: one variant for each OPERATION.

use bytes::Bytes;

use super::status::Failure;
use crate::ids::{ClientId, ConditionId, DbId, Rsn, Vnn};
use crate::record::Image;
use crate::time::Time;

/// A message's OPERATION, and the fields that follow the header.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body {
    /// Asks for an operation on a record.
    Request(Request),
    /// Answers a request.
    Reply(Reply),
    /// Withdraws the request with this REQID, if it still waits. Only that request gets a reply.
    Cancel {
        /// The request's key.
        key: Bytes,
    },
    /// CTDB_REQUEST_DMASTER: the sender has given a record up, and the LMASTER is to hand it over.
    RequestDmaster {
        /// The new DMASTER.
        dmaster: Vnn,
        /// The record's key.
        key: Bytes,
        /// The whole record.
        image: Image,
    },
    /// Revocation of read copies and collection of tombstones, between daemons.
    Upkeep(Upkeep),
    /// A step of a recovery.
    Recovery(Recovery),
    /// Everything else: a client's handshake, administration, and persistent databases.
    Session(Session),
    /// An OPERATION that this version does not know.
    Unknown(u32),
}

/// A request for an operation on one record.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    /// The record's key.
    pub key: Bytes,
    /// The operation.
    pub op: Op,
    /// REQTIMEOUT: how long to wait while another client has the record locked.
    pub timeout_ms: u32,
    /// How long to wait for an append's condition to hold, or for the change that `after` awaits.
    pub wait_ms: u32,
    /// The fields that the client's daemon adds when it forwards the request.
    pub route: Route,
}

/// Whose request this is, and how it has travelled. A daemon ignores what its clients put here.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Route {
    /// The client that made the request.
    pub client: ClientId,
    /// The client's own REQID. It identifies the lock or piece that the request makes or releases.
    pub ticket: u32,
    /// How often the request has been redirected.
    pub hops: u8,
    /// The [`Image::base`] of the sender's copy of the record. If that is still current, the reply
    /// can leave out the value.
    pub known: Rsn,
    /// A recovery interrupted the request, so it may have taken effect already, after `known`.
    pub in_doubt: bool,
    /// The sender's LTDB is full, so the record must not migrate to the sender.
    pub full: bool,
}

/// An operation on a record. `B` is a borrowed slice in the bypass, and [`Bytes`] in a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op<B = Bytes> {
    /// CTDB_REQ_FETCH: reads the record.
    Fetch {
        /// If set, the request waits until the record's RSN differs from this.
        after: Option<Rsn>,
    },
    /// CTDB_REQ_FETCH_LOCKED: locks the record and reads it.
    FetchLocked {
        /// LCKTIMEOUT: how long the lock lasts unless it is released.
        lock_ms: u32,
        /// If set, the request waits until the record's RSN differs from this.
        after: Option<Rsn>,
    },
    /// CTDB_REQ_STORE_UNLOCK: replaces a record that the client has locked, and unlocks it.
    StoreUnlock {
        /// The new value. `None` deletes the record.
        value: Option<B>,
    },
    /// CTDB_REQ_UNLOCK: unlocks the record and leaves it unchanged.
    Unlock,
    /// Replaces the record once it is unlocked. Between daemons this becomes a lock and a store.
    Store {
        /// The new value.
        value: B,
    },
    /// CTDB_REQ_DELETE: deletes the value and all pieces.
    Delete,
    /// CTDB_REQ_CONDITIONAL_APPEND: adds a piece, if the condition admits it.
    Append {
        /// CONDITIONID.
        condition: ConditionId,
        /// The new piece.
        data: B,
        /// If set, the client has the record locked, and has run the condition itself at this RSN.
        /// The append then releases the lock.
        checked_at: Option<Rsn>,
    },
    /// CTDB_REQ_REMOVE_TRIGGER: removes one of the client's pieces, and retries waiting requests.
    Remove {
        /// CONDITIONID.
        condition: ConditionId,
        /// The piece's data, or the leading part by which its condition identifies it.
        data: B,
        /// The piece's ticket, which the client's node fills in so that a retry removes no other.
        piece: Option<u32>,
    },
}

impl<B> Op<B> {
    /// The same operation, with its data converted by `convert`.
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

    /// Whether the operation is a [claim](ConditionId::CLAIM), which is an append only in form.
    #[inline]
    pub fn is_claim(&self) -> bool {
        matches!(self, Self::Append { condition: ConditionId::CLAIM, checked_at: None, .. })
    }

    /// Whether the operation is an append that leaves a piece. A claim or an update leaves none.
    #[inline(always)]
    pub fn adds_piece(&self) -> bool {
        matches!(self, Self::Append { .. }) && !self.is_claim() && !self.is_update()
    }

    /// Whether the operation takes the record's lock or adds a piece, which its client then holds.
    #[inline(always)]
    pub fn acquires(&self) -> bool {
        matches!(self, Self::FetchLocked { .. }) || self.adds_piece()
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
        /// The image is a read copy: the receiving node may serve reads from it until a revoke.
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
        /// How long the receiver must keep the record, so that a redirected request can reach it.
        stay_ms: u32,
    },
    /// The request is waiting at the DMASTER. Its final reply follows later.
    Parked,
    /// CTDB_REPLY_ERROR.
    Error(Failure),
}

/// One record's entry in a batch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry<T> {
    /// The record's database.
    pub db: DbId,
    /// The record's key.
    pub key: Bytes,
    /// What the batch says about the record.
    pub about: T,
}

/// The messages between daemons that revoke read copies and collect tombstones.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Upkeep {
    /// The DMASTER takes back the read copy of a key.
    Revoke(Bytes),
    /// Answers [`Self::Revoke`]: the sender has dropped its read copy.
    Revoked {
        /// The record's key.
        key: Bytes,
        /// Whether any client read the copy.
        used: bool,
    },
    /// Step one of a collection: the receiver replaces its older copies with these tombstones.
    Forget(Vec<Entry<Rsn>>),
    /// Answers [`Self::Forget`], with the positions of the entries that were skipped as in use.
    Forgotten(Vec<u32>),
    /// Step two of a collection: the receiver drops these tombstones.
    Purge(Vec<Entry<Rsn>>),
}

/// The steps of a recovery. SRCNODE tells which generation each belongs to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Recovery {
    /// The sender has stopped serving, and has sent its last reply of earlier generations.
    Frozen {
        /// The new generation.
        generation: u64,
        /// The highest RSN that the sender has seen collected.
        floor: Rsn,
        /// The VNN map of that generation, as text.
        map: Bytes,
    },
    /// The sender is the DMASTER of these records. The receiver is their LMASTER.
    Claims(Vec<Entry<()>>),
    /// The sender's copies of records that it does not own. The receiver is their LMASTER.
    Offers(Vec<Entry<Image>>),
    /// The sender has sent all its [`Self::Claims`] and [`Self::Offers`]. It asks about these
    /// records, which its clients were storing or deleting on a node that is now lost.
    Offered(Vec<Entry<()>>),
    /// Acknowledges one batch of [`Self::Claims`] or [`Self::Offers`], so that another may follow.
    Stored,
    /// The sender has rebuilt its records, and every excluded node's lease has run out. The batch
    /// gives the [`Image::base`] of each record that [`Self::Offered`] asked about and the sender
    /// owns. A node serves again once it has this message from every member.
    Recovered(Vec<Entry<Rsn>>),
}

/// The messages that are about neither temporary records nor recovery.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Session {
    /// A client's first message.
    Hello {
        /// The highest protocol version that the client speaks.
        version: u32,
    },
    /// The daemon's answer to [`Self::Hello`].
    Welcome(Welcome),
    /// Registers a database's name with the daemon. The answer is [`Self::Attached`].
    Attach(String),
    /// The database is ready.
    Attached,
    /// An administrative command, as JSON.
    Admin(Bytes),
    /// The result of [`Self::Admin`], as JSON.
    AdminReply(Bytes),
    /// An encoded message about persistent databases: see [`crate::persistent`].
    Persistent(Bytes),
}

/// What a new client needs to know.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Welcome {
    /// The protocol version that both will speak.
    pub version: u32,
    /// The id that the daemon has given the client.
    pub client: ClientId,
    /// The daemon's clock, so that a client can tell whether it reads the same one.
    pub now: Time,
    /// The version of the LTDB's layout.
    pub layout: u32,
    /// The number of the client's slot in the LTDB.
    pub seat: u32,
    /// The LTDB's directory. Empty if the client is not to use the bypass.
    pub ltdb: Bytes,
    /// The databases that the daemon knows to be persistent.
    pub persistent: Vec<DbId>,
}
