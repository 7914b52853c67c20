//! Tests of the shared storage, on real files.

mod accidents;
mod basics;
mod edits;
mod fixture;
mod stall;
