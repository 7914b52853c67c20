//! The messages between the agents of two sites. Either may send each of them.
//!
//! A field that a later release adds goes last, as an `Added`. An unknown kind of message, probe or
//! answer ends the connection, so a later release may send one only to a peer that has announced it
//! in such a field of its `State`.

use ctdb_protocol::persistent::Wire;
use ctdb_protocol::{DbId, wire_enum, wire_struct};

use crate::linked::ranges::Range;
use crate::linked::{Seen, Update};

wire_enum! {
    /// A message from one site to another.
    #[non_exhaustive]
    pub enum SiteMessage {
        /// The sender's author, and the databases that it offers. It is the first message, and is
        /// repeated when it changes. Those that are as in the last `State` are only named.
        State { author: u64, changed: Vec<Summary>, unchanged: Vec<DbId> } = 1,
        /// The sender has taken in `Updates` of this total `cost`. With none, it is a heartbeat.
        Ack { cost: u64 } = 2,
        /// Asks for every commit to `db` that is not in `seen`, from now on.
        Follow { db: DbId, seen: Seen } = 3,
        /// The next commits. With `is_last`, the sender has no more for now.
        Updates { db: DbId, updates: Vec<Update>, cost: u64, is_last: bool } = 4,
        /// The sender's backlog no longer has what the receiver lacks, so the `Follow` has ended.
        TooOld { db: DbId, seen: Seen, horizon: u64 } = 5,
        /// Asks how these ranges differ at the receiver.
        Compare { db: DbId, seen: Seen, probes: Vec<Probe> } = 6,
        /// Answers the first of those probes, and as many more as fit.
        Compared { db: DbId, seen: Seen, answers: Vec<Answer> } = 7,
        /// The sender closes the connection.
        Bye { why: String } = 8,
        /// The sender has got a `State`, so another may follow.
        Noted = 9,
    }
}

impl SiteMessage {
    /// About how much memory the message takes while it waits to be sent.
    pub fn size(&self) -> usize {
        let of_updates = |updates: &[Update]| updates.iter().map(Update::size).sum::<usize>();
        let of_answer = |answer: &Answer| match answer {
            Answer::Parts { .. } => size_of::<Answer>(),
            Answer::Marks { records, lacked, .. } => of_updates(records) + size_of_val(&lacked[..]),
        };
        size_of::<Self>()
            + match self {
                Self::Updates { updates, .. } => of_updates(updates),
                Self::Compared { seen, answers, .. } => {
                    seen.to_bytes().len() + answers.iter().map(of_answer).sum::<usize>()
                }
                _ => self.to_bytes().len(),
            }
    }
}

wire_struct! {
    /// One database at one site.
    pub struct Summary {
        pub name: String,
        pub seen: Seen,
        /// The checksum of its marks, without the tombstones.
        pub checksum: u64,
        /// The newest receipt of each site that shares it, directly or through others.
        pub receipts: Vec<Receipt>,
    }
}

wire_struct! {
    /// What one site has seen of a database, and whom it shares that with.
    pub struct Receipt {
        pub site: u32,
        pub name: String,
        /// A later receipt of that site has a higher number.
        pub number: u64,
        pub seen: Seen,
        /// Its peers' ids. Zero stands for a peer that it has yet to hear from.
        pub peers: Vec<u32>,
        /// Whether it offers the database to a peer that is in reach and does not have it.
        pub is_spreading: bool,
    }
}

wire_enum! {
    /// What the asking site has in one range.
    pub enum Probe {
        /// The checksum of each part.
        Parts { range: Range, checksums: Vec<u64> } = 1,
        /// The fingerprint of each mark.
        Marks { range: Range, fingerprints: Vec<u64> } = 2,
    }
}

wire_enum! {
    /// The answer to the [`Probe`] of the same name.
    pub enum Answer {
        /// One bit for each part that differs, from the lowest bit on.
        Parts { differing: u32 } = 1,
        /// For the hashes up to `last`: the records and tombstones that the asking site has not
        /// seen, and those of its fingerprints that no mark here has.
        Marks { last: u64, records: Vec<Update>, lacked: Vec<u64> } = 2,
    }
}
