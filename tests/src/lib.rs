//! The helpers that the tests of real daemons and clients share.

mod child;
mod client;
mod cluster;
mod counter;
mod prerequisite;
mod raw;
mod sandbox;
mod tool;
mod wait;

pub use self::child::{Channel, Child, as_child};
pub use self::client::{attach, is_bypassed};
pub use self::cluster::TestCluster;
pub use self::counter::{Incrementer, count, increment};
pub use self::prerequisite::cannot_run;
pub use self::raw::RawClient;
pub use self::sandbox::{Shim, in_namespaces};
pub use self::tool::{RunResult, Shell, run};
pub use self::wait::{DEADLINE, eventually};
