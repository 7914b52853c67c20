//! Administers persistent databases, as a client of the daemon.

mod backup;
mod new_file;
mod requests;
pub(crate) mod samba;

pub(crate) use self::backup::{drop_database, each_record, save_to_stdout};
pub use self::backup::{inspect, restore, save};
pub(crate) use self::requests::databases;
pub use self::requests::{commit, request, settled_status, status, trouble, verify, wait_for};
#[doc(hidden)]
pub use self::requests::{request as ask, settled_status as settled_standing, status as standing};
