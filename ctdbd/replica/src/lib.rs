//! Persistent databases, as a state machine with no clock, no socket and no file of its own. The
//! daemon runs a [`Replica`] on a thread, and the simulator runs it on a disk that loses what was
//! not synced. `docs/persistent.md` has the promises, the protocol and the formats.
//!
//! Every node has a *copy* of all persistent databases, and one log of transactions. The
//! *coordinator* commits each log entry in two phases on the *group*: the copies that are
//! *current*, which means that they have every commit. A *term* is a period with one coordinator
//! and one group. `tests/sim/transcripts/commit.txt` shows the messages.
//!
//! | Job | Modules |
//! |---|---|
//! | The interface | `api` (events and outputs), `replica` (passes each event to a part) |
//! | Clients' requests | `request` (limits), `writes`, `increments`, `reads`, `browse`, `whole_reads`, `backup`, `following`, `drafts`, `sweep`, `status`, [`report`] |
//! | Replication | `coordinator`, `election`, `participant`, `stand_in`, `mirror`, `message`, `outbox` |
//! | Linked databases | [`linked`] (their data), [`sites`] (the protocol between sites) |
//! | This node's copy | `store`, [`mod@format`] (the bytes of its files), [`disk`] (the I/O that it needs) |

mod api;
mod backup;
mod browse;
mod coordinator;
pub mod disk;
mod drafts;
mod election;
mod following;
pub mod format;
mod increments;
mod limbo;
pub mod linked;
mod message;
mod mirror;
mod outbox;
mod participant;
mod reads;
mod released;
mod replica;
pub mod report;
mod request;
pub mod sites;
mod stand_in;
mod status;
mod store;
mod sweep;
mod whole_reads;
mod writes;

pub use self::api::{Event, Output, ReplyTo, Settings};
pub use self::following::{Follow, Update};
pub use self::message::{Checksum, MirrorReply, PeerMessage, Pull, ReplicaMessage};
pub use self::replica::Replica;
pub use self::request::check_request;
pub use self::stand_in::StandIn;
pub use self::store::{Delta, read_ledger};
