//! All that is stored. Checkpoints, logs, ledgers and backups are series of checksummed frames,
//! each of which holds one [`Item`]. Every later release must read what this one writes.

use std::collections::BTreeMap;

use bytes::Bytes;
use ctdb_protocol::limits::MAX_MESSAGE;
use ctdb_protocol::persistent::{Change, EVERYONE, Grant, Rights, TermNumber, Wire};
pub use ctdb_protocol::persistent::{Forced, ROUND_BITS};
use ctdb_protocol::{DbId, Incarnation, NodeId, wire_enum, wire_struct};
use ltdb::persistent::stored::{checksum, record_checksum};

use super::disk::Fault;

/// The version that this release writes.
pub const VERSION: u32 = 1;
/// The size of a frame's magic, length and checksum.
pub const FRAME_HEAD: usize = 16;
const MAGIC: [u8; 4] = *b"CTDB";

wire_struct! {
    /// A point in the history. Each entry holds its predecessor's, so it stands for all before it.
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
        /// The life of that node.
        pub life: Incarnation,
        /// Counts the requests of that life.
        pub serial: u64,
    }
}

wire_struct! {
    /// Who asks.
    #[derive(Copy)]
    pub struct User {
        /// The uid.
        pub id: u32,
        /// Whether it administers its node, and so has all rights.
        pub is_admin: bool,
    }
}

wire_struct! {
    /// A request for a change. Every node comes to the same verdict on it.
    pub struct Transaction {
        /// Where it came from.
        pub origin: Origin,
        /// Whose it is.
        pub user: User,
        /// Its database.
        pub db: DbId,
        /// What it does.
        pub change: Change,
    }
}

wire_struct! {
    /// Transactions that are committed together. One with none says that `previous` is committed.
    pub struct Entry {
        /// Its predecessor.
        pub previous: Position,
        /// They take the next numbers.
        pub transactions: Vec<Transaction>,
    }
}

wire_struct! {
    /// A database, less its records.
    #[derive(Default)]
    pub struct Database {
        /// Its id.
        pub id: DbId,
        /// Its name. A draft has none.
        pub name: String,
        /// What it is a draft of.
        pub target: Option<DbId>,
        /// Its users' rights, by ascending uid.
        pub grants: Vec<Grant>,
        /// How many records it has.
        pub records: u64,
        /// The wrapping sum of their checksums.
        pub checksum: u64,
    }
}

impl Database {
    /// What `user` may do to it.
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
    /// A stretch of time with one master and one set of copies.
    #[derive(Default)]
    pub struct Term {
        /// It grows from term to term.
        pub number: u64,
        /// Names the history. It changes only when an operator overrides a wait.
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
}

wire_struct! {
    /// What a node knows of its copy's standing.
    #[derive(Default)]
    pub struct Ledger {
        /// Drawn at random, so that a new disk is not taken for the one that it replaces.
        pub id: u64,
        /// Counts the writes.
        pub edition: u64,
        /// The last term that this node was told of.
        pub term: Term,
        /// The last term that began with this copy up to date.
        pub joined: u64,
        /// The history that this copy follows.
        pub lineage: u64,
        /// A log that ends before this transaction has been cut short.
        pub floor: u64,
        /// The persistent databases, for the time until the log is read.
        pub names: Vec<DbId>,
    }
}

wire_enum! {
    /// What a frame holds.
    pub enum Item {
        /// Starts a file: a snapshot as of `position`, or a log of what follows it.
        Header { version: u32, position: Position } = 1,
        /// In a snapshot, starts a database.
        Database { database: Database } = 2,
        /// Some of its records.
        Records { records: Vec<Record> } = 3,
        /// Ends a snapshot of this many databases.
        End { databases: u32 } = 4,
        /// In a log.
        Entry { entry: Entry } = 5,
        /// In a ledger.
        Ledger { ledger: Ledger } = 6,
    }
}

impl Item {
    /// The header of a file of this release.
    pub fn header(position: Position) -> Self {
        Self::Header { version: VERSION, position }
    }

    /// The position in a header that this release can go on from.
    pub fn into_header(self) -> Result<Position, Fault> {
        match self {
            Self::Header { version: ..=VERSION, position } => Ok(position),
            Self::Header { version, .. } => Err(Fault::Unusable(format!(
                "it has format {version}, and this release reads up to {VERSION}; upgrade CTDB"
            ))),
            _ => Err(Fault::Files("it has no header".into())),
        }
    }

    /// The item in its frame.
    pub fn frame(&self) -> Frame {
        let mut bytes = vec![0; FRAME_HEAD];
        self.put(&mut bytes);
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

    /// All its bytes.
    pub fn bytes(&self) -> &Bytes {
        &self.0
    }

    /// What it holds.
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
            _ => Err(Fault::Files("a frame is out of place".into())),
        }
    }

    /// Where the history stands after it.
    pub fn position(&self) -> Position {
        let checksum = u64::from_be_bytes(*self.frame.0[8..].first_chunk().expect("it has a head"));
        let number = self.entry.previous.number + self.entry.transactions.len() as u64;
        Position { number, checksum }
    }
}

/// Checks that a series of items is one whole snapshot.
#[derive(Default)]
pub struct SnapshotCheck {
    /// From the header.
    pub position: Option<Position>,
    /// The database that records now belong to.
    pub db: DbId,
    /// Whether the end has come.
    pub is_complete: bool,
    /// For each database, the count and the checksum of the records that are yet to come.
    owed: BTreeMap<DbId, (u64, u64)>,
}

impl SnapshotCheck {
    /// Takes the next item.
    pub fn take(&mut self, item: &Item) -> Result<(), Fault> {
        let misplaced = || Fault::Files("a frame is out of place".into());
        match item {
            _ if self.is_complete => return Err(misplaced()),
            _ if self.position.is_none() => self.position = Some(item.clone().into_header()?),
            Item::Database { database } if !self.owed.contains_key(&database.id) => {
                self.db = database.id;
                self.owed.insert(database.id, (database.records, database.checksum));
            }
            Item::Records { records } => {
                let (count, sum) = self.owed.get_mut(&self.db).ok_or_else(misplaced)?;
                for Record { key, value, .. } in records {
                    *count = count.wrapping_sub(1);
                    *sum = sum.wrapping_sub(record_checksum(key, value));
                }
            }
            Item::End { databases } if *databases as usize == self.owed.len() => {
                if self.owed.values().any(|&owed| owed != (0, 0)) {
                    return Err(Fault::Files("its records do not add up to its checksum".into()));
                }
                self.is_complete = true;
            }
            _ => return Err(misplaced()),
        }
        Ok(())
    }
}
