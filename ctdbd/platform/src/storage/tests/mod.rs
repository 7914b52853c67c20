//! Tests of the shared storage, on real files.

mod accidents;
mod basics;
mod edits;
mod evidence;
mod fixture;
mod stall;
