//! The tdb files of Samba's temporary databases, which the core checks records out to.
//!
//! `set` has all of a node's files, and `database` one of them. `holds` keeps a record in its file
//! until its client has had the time to use it, and `stalls` notices a lock that is kept too long.

mod database;
mod holds;
mod set;
mod stalls;

pub use self::database::{Database, number_of};
pub use self::holds::Holds;
pub use self::set::{AttachError, TdbFiles};
pub use self::stalls::Stall;
