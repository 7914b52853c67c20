//! The messages that replicas exchange.
//!
//! A field that a later release adds goes last, as an [`Added`].

use bytes::Bytes;
use ctdb_protocol::persistent::{Added, Forced};
use ctdb_protocol::{DbId, NodeId, NodeSet, wire_enum, wire_struct};

use crate::format::{Ledger, Position, Term, Transaction};

wire_enum! {
    /// A message between two daemons about persistent databases. Replicas send only the first
    /// variant. The others are the agreement on database names, which is the core's job.
    pub enum PeerMessage {
        /// From one replica to another. It counts only in this generation and this round of it.
        Replica { generation: u64, round: u64, note: ReplicaMessage } = 1,
        /// These databases are persistent.
        Names { names: Vec<DbId> } = 2,
        /// The sender wants to reserve this name for a persistent database.
        Claim { db: DbId } = 3,
        /// Answers `Claim`: whether the sender has a temporary database of that name.
        Claimed { db: DbId, taken: bool } = 4,
        /// The reservation has failed, so the name stays temporary.
        Release { db: DbId } = 5,
    }
}

wire_enum! {
    /// A message from one replica to another. A *round* is one attempt by the coordinator to start
    /// a term, and lasts as long as that term.
    pub enum ReplicaMessage {
        /// The coordinator starts a round, which ends all earlier ones, and asks for reports.
        Call = 1,
        /// A participant answers `Call` with the state of its copy.
        Report { report: Report } = 2,
        /// The coordinator cannot start a term without `nodes`. A `brief` wait ends by itself.
        Wait { why: String, nodes: NodeSet, brief: bool } = 3,
        /// The coordinator proposes a term.
        Plan { plan: Plan } = 4,
        /// A participant has synced the proposed term or entry to its disk.
        Ack = 5,
        /// Every participant has acknowledged. The first `Commit` of a round starts the term, and
        /// each later one commits an entry.
        Commit = 6,
        /// A participant passes a client's transaction to the coordinator.
        Submit { transaction: Transaction } = 7,
        /// The coordinator proposes the next entry of the log.
        Prepare { frame: Bytes } = 8,
        /// A participant's disk has no room for the proposed entry.
        Refuse { why: String } = 9,
        /// A participant asks for a new round, because the state of its copy has changed or, with
        /// `force`, because an operator has ended the wait.
        Nudge { force: bool } = 10,
        /// A participant that is behind asks another for the next slice of what it lacks.
        Pull { pull: Pull } = 11,
        /// The answer to `Pull`.
        Supply { supply: PullReply } = 12,
        /// The sender has checked its copy for the receiver's sweep `serial`. Counts in any round.
        Finding { serial: u64, finding: Finding } = 13,
        /// The receiver's copy differs from most, and must be replaced. Counts in any round.
        Condemn = 14,
        /// The coordinator has been waiting for these participants for a while.
        Slow { nodes: NodeSet } = 15,
    }
}

wire_struct! {
    /// The state of a participant's copy, from which the coordinator plans a term.
    #[derive(Default)]
    pub struct Report {
        /// The participant's ledger, unless that cannot be written.
        pub ledger: Option<Ledger>,
        /// Where its log ends, unless its copy cannot be used.
        pub head: Option<Position>,
        /// Whether it is still reading its files.
        pub loading: bool,
        /// Whether this incarnation has joined a term's group, and has been in every group since.
        pub current: bool,
        /// Whether the copy has just caught up, so that it lacks few entries.
        pub near: bool,
        /// Whether the copy has failed to catch up.
        pub apart: bool,
        /// The newest format that the participant's release can apply.
        pub version: u32,
        /// The markers of forced terms that it has seen on the shared storage.
        pub forced: Vec<Forced>,
        /// Whether it has seen a marker that says that the map's generation has gone back.
        pub rewound: bool,
        /// Whether an operator has run `force` on this node, and still waits for the outcome.
        pub force: Added<bool>,
        /// The drafts that its clients are filling. Release 0.1.0 does not say.
        pub drafts: Added<Option<Vec<DbId>>>,
    }
}

wire_struct! {
    /// The coordinator's proposal for a term.
    pub struct Plan {
        /// What every participant writes to its ledger.
        pub term: Term,
        /// The copies that every commit will reach.
        pub group: NodeSet,
        /// Where the group's logs must end before the term starts.
        pub target: Position,
        /// A node whose log reaches the target. The others pull from it.
        pub source: NodeId,
        /// Why the entry after the target is aborted, if a participant has refused it.
        pub refusal: Option<String>,
        /// The newest format that all members can apply. No entry of the term may need a later one.
        pub version: u32,
        /// The drafts that the members have reported.
        pub drafts: Added<Vec<DbId>>,
        /// The members that have said which drafts their clients are filling.
        pub drafts_from: Added<NodeSet>,
        /// If no copy has stayed current, a random number for the site's new author. Otherwise zero.
        pub renewal: Added<u64>,
    }
}

wire_struct! {
    /// The result of one node's check of its copy, in a sweep.
    pub struct Finding {
        /// The last transaction that the check covered.
        pub number: u64,
        /// A checksum of all databases and their rights.
        pub checksum: u64,
        /// What was wrong, if anything.
        pub damage: Option<String>,
    }
}

wire_struct! {
    /// Tells one checkpoint from another.
    #[derive(Copy, Default)]
    pub struct CheckpointId {
        /// The last entry that the checkpoint covers.
        pub position: Position,
        /// The length of its file.
        pub len: u64,
    }
}

wire_struct! {
    /// A request for the next slice of what a copy lacks.
    pub struct Pull {
        /// The history that the copy follows.
        pub lineage: u64,
        /// The last entry that it knows to be committed.
        pub applied: Position,
        /// Where its log ends.
        pub head: Position,
        /// Whether the copy is to be replaced, so that it needs the checkpoint.
        pub whole: bool,
        /// The checkpoint that it has received a part of, and how many bytes.
        pub partial: Option<(CheckpointId, u64)>,
    }
}

wire_enum! {
    /// The answer to a [`Pull`].
    pub enum PullReply {
        /// The entries after `applied`. Those up to the transaction `committed` are committed.
        Entries { frames: Bytes, committed: u64 } = 1,
        /// A slice of the checkpoint, since the log does not reach back far enough.
        Checkpoint { id: CheckpointId, offset: u64, frames: Bytes, lineage: u64 } = 2,
        /// The requester's whole log is part of this other lineage, which it may therefore adopt.
        AdoptLineage { lineage: u64 } = 3,
        /// The requester has transactions that are not in this history, or cannot show otherwise.
        Diverged { why: String } = 4,
        /// The requester's log is longer than the sender's, which ends at transaction `number`.
        Behind { number: u64 } = 5,
        /// The sender's copy cannot be read just now.
        NotReady = 6,
    }
}

wire_struct! {
    /// The answer to a mirror's [`Pull`].
    pub struct MirrorReply {
        /// The slice.
        pub supply: PullReply,
        /// The last transaction that the sender knows of.
        pub newest: u64,
        /// How long ago the sender had all that the cluster had. For a member, that is how long an
        /// entry has been in doubt.
        pub age_ms: u64,
        /// Whether the sender is a member of the cluster, and not another mirror.
        pub is_member: bool,
    }
}

wire_struct! {
    /// What a member's databases add up to. It follows a [`MirrorReply`], for the mirror's sweep.
    #[derive(Copy)]
    pub struct Checksum {
        /// The last entry that it covers.
        pub position: Position,
        /// A checksum of all named databases and their rights.
        pub sum: u64,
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
        enum LaterMessage {
            Finding { serial: u64, finding: LaterFinding, more: Added<bool> } = 13,
        }
    }

    #[test]
    fn releases_before_and_after_an_added_field_read_each_other() {
        let finding = Finding { number: 1, checksum: 2, damage: None };
        let earlier = ReplicaMessage::Finding { serial: 3, finding };
        let later = |extra, more| LaterMessage::Finding {
            serial: 3,
            finding: LaterFinding { number: 1, checksum: 2, damage: None, extra: Added(extra) },
            more: Added(more),
        };
        assert_eq!(LaterMessage::from_bytes(earlier.to_bytes()).unwrap(), later(0, false));
        assert_eq!(LaterMessage::from_bytes(later(4, true).to_bytes()).unwrap(), later(4, true));
        assert_eq!(ReplicaMessage::from_bytes(later(4, true).to_bytes()).unwrap(), earlier);
    }
}
