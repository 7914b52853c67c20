//! The LTDB in shared memory, with real files, threads and processes.

mod access;
mod crashes;
mod fixture;
mod model;
mod sharing;
mod space;
