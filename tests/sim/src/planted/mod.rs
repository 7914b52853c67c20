//! Tests the simulator itself: plants known bugs in a copy of the product, and requires a failure.

mod app_bugs;
mod bugs;
mod linked_bugs;
mod load_bugs;
mod lock_bugs;
mod replica_bugs;
mod samba_bugs;
mod workspace;

pub use self::bugs::{BUGS, Bug, CaughtBy};
pub use self::workspace::{PlantError, Workspace};

/// The bugs in the core and the library, and then those in the replica.
pub fn all_bugs() -> impl Iterator<Item = &'static Bug> {
    [
        BUGS,
        samba_bugs::SAMBA_BUGS,
        load_bugs::LOAD_BUGS,
        app_bugs::APP_BUGS,
        lock_bugs::LOCK_BUGS,
        replica_bugs::REPLICA_BUGS,
        linked_bugs::LINKED_BUGS,
    ]
    .into_iter()
    .flatten()
}
