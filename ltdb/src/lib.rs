//! The LTDB: one node's records, and what may be done to them.
//!
//! An operation is a pure function from a record to a [`Change`], written once, in [`execute`].
//! The daemon applies it through a [`Store`]. A client applies it by itself, in shared memory,
//! wherever [`bypass`] allows.
//!
//! This crate is internal to the project. Programs use `libctdb`.

mod bypass;
pub mod condition;
mod memory;
mod operation;
pub mod persistent;
mod record;
mod released;
pub mod shared;
mod store;

pub use bypass::{View, bypass};
pub use memory::MemoryStore;
pub use operation::{Blocker, Call, Step, Verdict, execute, find_piece};
pub use record::{Change, Edit, Flags, Guard, Header, Key, Lock, Record};
pub use store::{Cursor, Store};
