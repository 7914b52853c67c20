//! The daemon's logic, with no I/O and no clock. The daemon and the simulator run this same code.
//!
//! Start at [`Core`], which passes each event to the part that it concerns:
//!
//! | Part | Job |
//! |---|---|
//! | `origin` | Sends the requests of this node's clients to their records, and answers the clients |
//! | `owner` | Carries requests out on the records that this node owns, and hands records over |
//! | `dispatcher` | Enters a record's shard, and then calls `origin` or `owner` |
//! | `files`, `check_in` | Let Samba's processes work on records, and take the records back |
//! | `messages` | Passes messages between clients, and says whether a client still lives |
//! | `data`, `feeds` | List keys, watch prefixes, and keep messages until their subscribers take them |
//! | `cleanup` | Releases what dead clients held |
//! | `collector` | Drops the tombstones of deleted records |
//! | `refresh` | Replaces large values in shadow copies that are out of date |
//! | `membership` | Decides who is in the cluster, and for how long this node may serve |
//! | `recovery` | Rebuilds the records when the members change |
//! | `catalog` | Agrees with the other members on database names and plug-ins |

#![forbid(unsafe_code)]

mod api;
mod asker;
mod batch_release;
mod budget;
mod catalog;
mod check_in;
mod cleanup;
mod cluster;
mod collector;
mod context;
mod data;
mod dispatcher;
mod error;
mod feeds;
mod files;
mod key;
mod membership;
mod messages;
mod node;
mod origin;
mod outbox;
mod owner;
mod placement;
mod recovery;
mod refresh;
mod scan;
mod stuck_links;
mod timers;

pub use self::api::{
    Command, Counters, CreationId, DbKind, Effect, PastRecovery, Settings, State, Status,
};
pub use self::catalog::{Catalog, Fingerprint, PersistentNames, PluginDifference};
pub use self::error::{
    AttachError, Cause, CreateError, Exclusion, Fatal, StorageFailure, TooManyTopics, Trouble,
    Violation,
};
pub use self::files::{Access, Files, NoFiles, Obstacle};
pub use self::messages::Probe;
pub use self::node::Core;
