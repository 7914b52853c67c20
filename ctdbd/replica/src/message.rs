//! What replicas say to each other.
//!
//! A field that a later release adds goes last, as an [`Added`].

use bytes::Bytes;
use ctdb_protocol::persistent::Added;
use ctdb_protocol::{DbId, NodeId, NodeSet, wire_enum, wire_struct};

use super::format::{Forced, Ledger, Position, Term, Transaction};
use super::volume::{Pull, Supply};

wire_enum! {
    /// A message between the persistent sides of two daemons.
    pub enum PeerMessage {
        /// From one replica to another. It counts only in this generation and this round of it.
        Replica { generation: u64, round: u64, note: ReplicaMessage } = 1,
        /// These databases are persistent.
        Names { names: Vec<DbId> } = 2,
        /// The sender wants to make this name persistent.
        Claim { db: DbId } = 3,
        /// Answers that: whether the sender has a temporary database of the name.
        Claimed { db: DbId, taken: bool } = 4,
        /// Some member has, so the name stays temporary.
        Release { db: DbId } = 5,
    }
}

wire_enum! {
    /// What one replica tells another.
    pub enum ReplicaMessage {
        /// The master starts a round, and whatever belongs to earlier ones is over.
        Call = 1,
        /// A member answers.
        Report { report: Report } = 2,
        /// The master cannot start a term. If it is `brief`, that will pass by itself.
        Wait { why: String, nodes: NodeSet, brief: bool } = 3,
        /// The master proposes a term.
        Plan { plan: Plan } = 4,
        /// A member has the term, or the entry, on its disk.
        Ack = 5,
        /// All have. The first one of a round starts the term.
        Commit = 6,
        /// A member passes a client's request to the master.
        Submit { transaction: Transaction } = 7,
        /// The master sends the next entry.
        Prepare { frame: Bytes } = 8,
        /// A member has no room for it.
        Refuse { why: String } = 9,
        /// A member has news, and asks for a new round. With `force`, an operator ends the wait.
        Nudge { force: bool } = 10,
        /// A member asks for what it lacks.
        Pull { pull: Pull } = 11,
        /// It gets it.
        Supply { supply: Supply } = 12,
        /// In any round: the sender has checked its copy for the receiver's request `serial`.
        Finding { serial: u64, finding: Finding } = 13,
        /// In any round: the receiver's copy differs from most, and is to be replaced.
        Condemn = 14,
        /// The master has been waiting for these members for a while.
        Slow { nodes: NodeSet } = 15,
    }
}

wire_struct! {
    /// A member's standing.
    pub struct Report {
        /// Its ledger, unless that cannot be written.
        pub ledger: Option<Ledger>,
        /// Where its log ends, unless its copy cannot be used.
        pub head: Option<Position>,
        /// It is still reading its files.
        pub loading: bool,
        /// In this life, it has been in every group since one whose term started.
        pub current: bool,
        /// It has just caught up.
        pub near: bool,
        /// It has failed to catch up.
        pub apart: bool,
        /// The newest format that its release can apply.
        pub version: u32,
        /// What it has seen on the shared storage of terms that were forced.
        pub forced: Vec<Forced>,
        /// The shared storage says that the map has gone back.
        pub rewound: bool,
        /// An operator has asked it for a force, and still waits for the outcome.
        pub force: Added<bool>,
    }
}

wire_struct! {
    /// How a term is to begin.
    pub struct Plan {
        /// What every member records.
        pub term: Term,
        /// The copies that every commit will cover.
        pub group: NodeSet,
        /// Where their logs must end first.
        pub target: Position,
        /// A node that has all of that.
        pub source: NodeId,
        /// Why the entry after the target is aborted, if a member has refused it.
        pub refusal: Option<String>,
        /// The newest format that all members can apply. No entry of the term may need a later one.
        pub version: u32,
    }
}

wire_struct! {
    /// What a node has found in its copy.
    pub struct Finding {
        /// The transaction that it checked the copy as of.
        pub number: u64,
        /// A checksum of all databases and their rights.
        pub checksum: u64,
        /// What was wrong, if anything.
        pub damage: Option<String>,
    }
}

wire_struct! {
    /// What a mirror gets for a [`Pull`].
    pub struct MirrorReply {
        /// The slice.
        pub supply: Supply,
        /// The last transaction that the sender has heard of.
        pub newest: u64,
        /// How long ago the sender had all that the cluster had. Zero from a member.
        pub age_ms: u64,
        /// Whether the sender is a member of the cluster.
        pub is_member: bool,
    }
}

#[cfg(test)]
mod tests {
    use ctdb_protocol::persistent::Wire;

    use super::*;

    wire_struct! {
        struct LaterFinding {
            pub number: u64,
            pub checksum: u64,
            pub damage: Option<String>,
            pub extra: Added<u32>,
        }
    }

    wire_enum! {
        enum LaterNote {
            Finding { serial: u64, finding: LaterFinding, more: Added<bool> } = 13,
        }
    }

    #[test]
    fn releases_before_and_after_an_added_field_read_each_other() {
        let finding = Finding { number: 1, checksum: 2, damage: None };
        let earlier = ReplicaMessage::Finding { serial: 3, finding };
        let later = |extra, more| LaterNote::Finding {
            serial: 3,
            finding: LaterFinding { number: 1, checksum: 2, damage: None, extra: Added(extra) },
            more: Added(more),
        };
        assert_eq!(LaterNote::from_bytes(earlier.to_bytes()).unwrap(), later(0, false));
        assert_eq!(LaterNote::from_bytes(later(4, true).to_bytes()).unwrap(), later(4, true));
        assert_eq!(ReplicaMessage::from_bytes(later(4, true).to_bytes()).unwrap(), earlier);
    }
}
