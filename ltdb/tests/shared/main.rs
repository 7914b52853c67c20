//! The LTDB in shared memory, with real files, threads and processes.

mod access;
mod crashes;
mod crowded;
mod fixture;
mod hints;
mod model;
#[path = "../../../tests/src/prerequisite.rs"]
mod prerequisite;
mod sharing;
mod space;
mod tdb;
