//! Administers persistent databases, as a client of the daemon.

mod backup;
mod backup_file;
mod export;
mod new_file;
mod requests;
pub(crate) mod samba;
#[doc(hidden)]
pub mod sites;

pub(crate) use self::backup::{drop_database, save_to_stdout};
pub use self::backup::{inspect, restore, save};
pub(crate) use self::export::each_record;
pub(crate) use self::requests::{TROUBLE_TIMEOUT, databases};
pub use self::requests::{commit, request, settled_status, status, trouble, verify, wait_for};
#[doc(hidden)]
pub use self::requests::{request as ask, settled_status as settled_standing, status as standing};
