//! Tests the simulator itself: plants known bugs in a copy of the product, and requires a failure.

mod bugs;
mod replica_bugs;
mod samba_bugs;
mod workspace;

pub use self::bugs::{BUGS, Bug, CaughtBy};
pub use self::workspace::{PlantError, Workspace};

/// The bugs in the core, and then those in the replica.
pub fn all_bugs() -> impl Iterator<Item = &'static Bug> {
    BUGS.iter().chain(samba_bugs::SAMBA_BUGS).chain(replica_bugs::REPLICA_BUGS)
}
