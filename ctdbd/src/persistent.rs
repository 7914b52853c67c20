//! Persistent databases, under their released names. New code uses [`ctdb_replica`] and
//! [`ctdb_tool::persistent`].

pub use ctdb_replica::{Event, Output, Pull, Replica, Settings};
#[doc(hidden)]
pub use ctdb_replica::{
    MirrorReply as Feed, PeerMessage as Letter, ReplicaMessage as Note, ReplyTo as Asker,
    check_request as check, read_ledger as remembered,
};
pub use ctdb_tool::persistent as admin;

/// The released names of [`ctdb_replica::disk`].
pub mod disk {
    pub use ctdb_replica::disk::{Fault, Files, Tables};
}

/// The released names of [`ctdb_replica::format`].
pub mod format {
    pub use ctdb_protocol::persistent::{Forced, ROUND_BITS};
    #[doc(hidden)]
    pub use ctdb_replica::format::FramedEntry as Sealed;
    pub use ctdb_replica::format::{
        Database, Entry, FRAME_HEAD, Frame, Item, Ledger, Origin, Position, Record, SnapshotCheck,
        Term, Transaction, User, VERSION,
    };
}

/// The released names of [`ctdb_replica::report`].
pub mod report {
    #[doc(hidden)]
    pub use ctdb_replica::report::{
        CheckedCopy as Checked, ReplicaStatus as Standing, SweepReport as Verified,
    };
    pub use ctdb_replica::report::{Database, Lag, STALLED, body, user_name};
}
