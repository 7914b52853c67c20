//! The format of all that is stored. Checkpoints, logs, ledgers and backups are series of
//! checksummed frames, each of which holds one [`Item`]. Every later release must read what this
//! one writes.

use std::collections::BTreeMap;

use bytes::Bytes;
use ctdb_protocol::data::MAX_DIGITS;
use ctdb_protocol::limits::MAX_MESSAGE;
use ctdb_protocol::persistent::{Change, EVERYONE, Grant, Rights, Step, TermNumber, Wire};
use ctdb_protocol::wire::Reader;
use ctdb_protocol::{DbId, Incarnation, NodeId, NodeSet, wire_enum, wire_struct};
use ltdb::persistent::stored::{checksum, record_checksum};

use crate::disk::Fault;

/// The version of the format that this release writes.
pub const VERSION: u32 = 1;
/// The version of a copy that may have linked databases. Only its ledger has that in its header.
pub const LINKED_VERSION: u32 = 2;
/// The size of a frame's magic, length and checksum.
pub const FRAME_HEAD: usize = 16;
const MAGIC: [u8; 4] = *b"CTDB";

wire_struct! {
    /// A point in the history of transactions. Each entry holds its predecessor's position, so two
    /// logs that reach the same position are alike up to there.
    #[derive(Copy, Default)]
    pub struct Position {
        /// The number of the last transaction.
        pub number: u64,
        /// The checksum of the entry that holds it.
        pub checksum: u64,
    }
}

wire_struct! {
    /// Where a transaction came from, which also tells it from every other.
    #[derive(Copy, PartialOrd, Ord)]
    pub struct Origin {
        /// The client's node.
        pub node: NodeId,
        /// The incarnation of that node.
        pub life: Incarnation,
        /// The request's number within that incarnation.
        pub serial: u64,
    }
}

wire_struct! {
    /// The user who makes a request.
    #[derive(Copy)]
    pub struct User {
        /// The uid.
        pub id: u32,
        /// Whether the user administers its node, and so has all rights.
        pub is_admin: bool,
    }
}

/// The user of the transactions that a daemon makes by itself.
pub const DAEMON: User = User { id: 0, is_admin: true };

wire_struct! {
    /// A request for a change. Every node comes to the same outcome for it.
    pub struct Transaction {
        /// Where the request came from.
        pub origin: Origin,
        /// The user whose rights it needs.
        pub user: User,
        /// The database that it changes.
        pub db: DbId,
        /// The change.
        pub change: Change,
    }
}

impl Transaction {
    /// The sum that this stores, if it has the form that the coordinator gives to an increment.
    pub(crate) fn sum(&self) -> Option<Bytes> {
        let Change::Write { steps } = &self.change else { return None };
        let [Step::Expect { .. }, Step::Set { value, .. }] = &steps[..] else { return None };
        value.as_deref().filter(|value| value.len() <= MAX_DIGITS).map(Bytes::copy_from_slice)
    }
}

wire_struct! {
    /// Transactions that are committed together. An entry with none is a *commit record*, which
    /// says only that `previous` is committed.
    pub struct Entry {
        /// The position of the entry before this one.
        pub previous: Position,
        /// The transactions, which take the numbers after that of `previous`.
        pub transactions: Vec<Transaction>,
    }
}

wire_struct! {
    /// A database without its records. A *draft* is a nameless one that a restore is filling.
    #[derive(Default)]
    pub struct Database {
        /// Its id.
        pub id: DbId,
        /// Its name. A draft has none.
        pub name: String,
        /// For a draft, the database whose records it will replace.
        pub target: Option<DbId>,
        /// Its users' rights, by ascending uid.
        pub grants: Vec<Grant>,
        /// How many records it has.
        pub records: u64,
        /// The wrapping sum of their checksums.
        pub checksum: u64,
    }
}

/// The grant that marks a database as dropped. Format 1 has no change that removes a database, and
/// every release applies a grant alike.
pub const DROPPED: Grant = Grant { user: EVERYONE - 1, rights: Rights::DELETE };
/// How the refusal of a request for a missing database starts, in every release.
pub const NO_SUCH_DATABASE: &str = "there is no such persistent database";

impl Database {
    /// Whether the database was dropped, so that clients are told that it does not exist.
    pub fn is_dropped(&self) -> bool {
        self.grants.contains(&DROPPED)
    }

    /// What `user` may do to the database.
    pub fn rights(&self, user: User) -> Rights {
        let own = self.grants.iter().filter(|grant| [user.id, EVERYONE].contains(&grant.user));
        own.fold(if user.is_admin { Rights::ALL } else { Rights::NONE }, |all, it| all | it.rights)
    }
}

wire_struct! {
    /// A record in a checkpoint or a backup.
    pub struct Record {
        /// Its key.
        pub key: Bytes,
        /// Its value.
        pub value: Bytes,
        /// The number of the transaction that stored it.
        pub version: u64,
    }
}

wire_struct! {
    /// A period with one coordinator and one group of current copies.
    #[derive(Default)]
    pub struct Term {
        /// The term's number. [`Self::number()`] gives it with its type.
        pub number: u64,
        /// A random id of the history. It changes only when an operator forces a term.
        pub lineage: u64,
        /// Each node that records the term, with its ledger's id.
        pub members: Vec<(NodeId, u64)>,
    }
}

impl Term {
    /// The field `number`, with its type.
    pub fn number(&self) -> TermNumber {
        TermNumber(self.number)
    }

    /// The nodes that record the term.
    pub(crate) fn nodes(&self) -> NodeSet {
        self.members.iter().map(|&(node, _)| node).collect()
    }
}

wire_struct! {
    /// What a node must remember across crashes beside its log: above all, the terms that its copy
    /// has taken part in. It is stored in the file `ledger`.
    #[derive(Default)]
    pub struct Ledger {
        /// A random id, so that a new disk is not taken for the one that it replaces.
        pub id: u64,
        /// How often the ledger has been written.
        pub edition: u64,
        /// The last term that this node was told of.
        pub term: Term,
        /// The number of the last term that had this copy in its group.
        pub joined: u64,
        /// The history that this copy follows, or zero if it has none yet.
        pub lineage: u64,
        /// A log that ends before this transaction has been cut short.
        pub floor: u64,
        /// The persistent databases, so that a daemon knows them before it has read the log.
        pub names: Vec<DbId>,
    }
}

impl Ledger {
    /// The field `joined`, with its type.
    pub(crate) fn last_joined(&self) -> TermNumber {
        TermNumber(self.joined)
    }
}

wire_enum! {
    /// What a frame holds.
    pub enum Item {
        /// Starts a file: a snapshot as of `position`, or a log of what follows it.
        Header { version: u32, position: Position } = 1,
        /// In a snapshot, starts a database.
        Database { database: Database } = 2,
        /// Some records of the database that was started last.
        Records { records: Vec<Record> } = 3,
        /// Ends a snapshot of this many databases.
        End { databases: u32 } = 4,
        /// An entry of a log.
        Entry { entry: Entry } = 5,
        /// The contents of a ledger.
        Ledger { ledger: Ledger } = 6,
    }
}

impl Item {
    /// The header of a file of this release.
    pub fn header(position: Position) -> Self {
        Self::Header { version: VERSION, position }
    }

    /// The position in a header. Fails for any other item, and for a later format.
    pub fn into_header(self) -> Result<Position, Fault> {
        match self {
            Self::Header { version: ..=LINKED_VERSION, position } => Ok(position),
            Self::Header { version, .. } => Err(Fault::Unusable(format!(
                "it has format {version}, and this release reads up to {LINKED_VERSION}; upgrade CTDB"
            ))),
            _ => Err(Fault::Files("it has no header".into())),
        }
    }

    /// The item in its frame.
    pub fn frame(&self) -> Frame {
        self.frame_with(&[])
    }

    /// The item in its frame, followed there by a `trailer`, which release 0.1.0 skips.
    pub(crate) fn frame_with(&self, trailer: &[u8]) -> Frame {
        let mut bytes = vec![0; FRAME_HEAD];
        self.put(&mut bytes);
        bytes.extend_from_slice(trailer);
        let (head, body) = bytes.split_at_mut(FRAME_HEAD);
        head[..4].copy_from_slice(&MAGIC);
        head[4..8].copy_from_slice(&(body.len() as u32).to_be_bytes());
        head[8..].copy_from_slice(&checksum(&[body]).to_be_bytes());
        Frame(bytes.into())
    }
}

/// A frame whose checksum is right.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame(Bytes);

impl Frame {
    /// The length of the frame that starts with `head`, if one does.
    pub fn len_of(head: &[u8]) -> Option<usize> {
        let len = u32::from_be_bytes(*head.strip_prefix(&MAGIC)?.first_chunk()?) as usize;
        (len <= MAX_MESSAGE).then_some(FRAME_HEAD + len)
    }

    /// Takes the first frame from `bytes`.
    pub fn split(bytes: &mut Bytes) -> Result<Self, Fault> {
        let damaged = |why: &str| Fault::Files(why.into());
        let cut_short = || damaged("it is cut short");
        let head = bytes.get(..FRAME_HEAD).ok_or_else(cut_short)?;
        let len = Self::len_of(head).ok_or_else(|| damaged("a frame is missing"))?;
        let body = bytes.get(FRAME_HEAD..len).ok_or_else(cut_short)?;
        if checksum(&[body]).to_be_bytes() != head[8..] {
            return Err(damaged("a frame fails its checksum"));
        }
        Ok(Self(bytes.split_to(len)))
    }

    /// The frame's bytes, with its head.
    pub fn bytes(&self) -> &Bytes {
        &self.0
    }

    /// What follows the item in the frame.
    pub fn trailer(&self) -> Bytes {
        let mut body = Reader::new(self.0.slice(FRAME_HEAD..));
        let item_len = body.u8().and_then(|_| body.bytes()).map(|fields| 5 + fields.len());
        item_len.map_or(Bytes::new(), |len| self.0.slice(FRAME_HEAD + len..))
    }

    /// Decodes the item in the frame.
    pub fn item(&self) -> Result<Item, Fault> {
        Item::from_bytes(self.0.slice(FRAME_HEAD..)).map_err(|why| Fault::Unusable(why.to_string()))
    }
}

/// An entry together with its frame.
#[derive(Clone, Debug)]
pub struct FramedEntry {
    /// The entry.
    pub entry: Entry,
    /// Its bytes, which are the same on every node.
    pub frame: Frame,
}

impl FramedEntry {
    /// Puts a new entry in a frame.
    pub fn new(entry: Entry) -> Self {
        Self { frame: Item::Entry { entry: entry.clone() }.frame(), entry }
    }

    /// Takes the first entry from `bytes`.
    pub fn split(bytes: &mut Bytes) -> Result<Self, Fault> {
        let frame = Frame::split(bytes)?;
        match frame.item()? {
            Item::Entry { entry } => Ok(Self { entry, frame }),
            _ => Err(Fault::misplaced_frame()),
        }
    }

    /// The position that the history reaches with this entry.
    pub fn position(&self) -> Position {
        let checksum = u64::from_be_bytes(*self.frame.0[8..].first_chunk().expect("it has a head"));
        let count = self.entry.transactions.len() as u64;
        Position { number: self.entry.previous.number.saturating_add(count), checksum }
    }

    /// Whether a log that ends at `head` can take this as its next entry. That takes at least one
    /// transaction, and numbers that do not run out.
    pub(crate) fn follows(&self, head: Position) -> bool {
        let Entry { previous, transactions } = &self.entry;
        *previous == head && !transactions.is_empty() && self.position().number < u64::MAX
    }
}

/// Checks that a series of items is one whole snapshot.
#[derive(Default)]
pub struct SnapshotCheck {
    /// The position in the header, once that has come.
    pub position: Option<Position>,
    /// The database that records now belong to.
    pub db: DbId,
    /// Whether the end has come.
    pub is_complete: bool,
    /// For each database, the count and the checksum of the records that are yet to come.
    remaining: BTreeMap<DbId, (u64, u64)>,
}

impl SnapshotCheck {
    /// Checks the next item.
    pub fn take(&mut self, item: &Item) -> Result<(), Fault> {
        match item {
            _ if self.is_complete => return Err(Fault::misplaced_frame()),
            _ if self.position.is_none() => self.position = Some(item.clone().into_header()?),
            Item::Database { database } if !self.remaining.contains_key(&database.id) => {
                self.db = database.id;
                self.remaining.insert(database.id, (database.records, database.checksum));
            }
            Item::Records { records } => {
                let (count, sum) =
                    self.remaining.get_mut(&self.db).ok_or_else(Fault::misplaced_frame)?;
                for Record { key, value, .. } in records {
                    *count = count.wrapping_sub(1);
                    *sum = sum.wrapping_sub(record_checksum(key, value));
                }
            }
            Item::End { databases } if *databases as usize == self.remaining.len() => {
                if self.remaining.values().any(|&remaining| remaining != (0, 0)) {
                    return Err(Fault::Files("its records do not add up to its checksum".into()));
                }
                self.is_complete = true;
            }
            _ => return Err(Fault::misplaced_frame()),
        }
        Ok(())
    }
}
