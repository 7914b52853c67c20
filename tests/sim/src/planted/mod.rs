//! Tests the simulator itself: plants known bugs in a copy of the core, and requires a failure.

mod bugs;
mod workspace;

pub use self::bugs::{BUGS, Bug, CaughtBy};
pub use self::workspace::{PlantError, Workspace};
