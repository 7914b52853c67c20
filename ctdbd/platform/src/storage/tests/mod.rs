//! Tests of the shared storage, on real files.

mod accidents;
mod basics;
mod cephfs;
mod edits;
mod evidence;
mod fixture;
mod identity;
mod stall;
