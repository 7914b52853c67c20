//! The messages, limits and encoding of persistent databases. `docs/persistent.md` describes them.
//!
//! These messages travel inside [`Session::Persistent`](crate::message::Session::Persistent).

mod codec;
mod request;
mod rights;
mod term;

use std::time::Duration;

pub use self::codec::{Added, Wire, sized};
pub use self::request::{
    Change, EVERYONE, Grant, Location, PersistentReply, PersistentRequest, Step,
};
pub use self::rights::Rights;
pub use self::term::{Forced, ROUND_BITS, TermNumber};
#[doc(hidden)]
pub use self::{PersistentReply as Answer, PersistentRequest as Ask, REQUEST_TIMEOUT as PATIENCE};
use crate::limits::MAX_RECORD;

/// The largest transaction, in encoded bytes. It fits the largest record.
pub const MAX_TRANSACTION: usize = MAX_RECORD + (1 << 20);
/// The most steps in a transaction.
pub const MAX_STEPS: usize = 1 << 16;
/// The most persistent databases in a cluster, those being restored included.
pub const MAX_DATABASES: usize = 128;
/// The most users with rights of their own on one database.
pub const MAX_GRANTS: usize = 256;
/// How long a daemon lets a request wait for its node to serve, or for its commit.
pub const REQUEST_TIMEOUT: Duration = Duration::from_secs(20);
