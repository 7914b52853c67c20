//! The LTDB: one node's records, and the operations on them.
//!
//! An operation is a pure function from a record to a [`Change`], written once, in [`execute`].
//! The daemon applies the change through a [`Store`]. A client applies it by itself, in shared
//! memory, wherever [`bypass()`] allows.
//!
//! | Module | Holds |
//! |---|---|
//! | [`condition`] | The built-in conditions of conditional appends |
//! | [`shared`] | The store that the daemon and its clients map. [`MemoryStore`] is its model |
//! | [`persistent`] | The node's copies of the persistent databases |
//! | `tdb` | The files that Samba maps |
//!
//! This crate is internal to the project. Programs use `libctdb`.

mod bypass;
mod clock;
pub mod condition;
mod descriptors;
mod guarded;
mod index;
mod lmdb_page;
mod mapping;
mod memory;
mod operation;
pub mod persistent;
mod record;
mod released;
pub mod shared;
mod store;
#[doc(hidden)]
pub mod tdb;
mod trays;

pub use bypass::{View, bypass};
#[doc(hidden)]
pub use descriptors::receive_with_descriptors;
#[doc(hidden)]
pub use index::PieceIndex;
#[doc(hidden)]
pub use mapping::Mapping;
pub use memory::MemoryStore;
pub use operation::{
    Blocker, Call, Step, Verdict, execute, execute_indexed, find_piece, find_piece_indexed,
};
pub use record::{Change, Edit, Flags, Guard, Header, Key, Lock, Record};
pub use store::{Cursor, Store};
#[doc(hidden)]
pub use trays::Trays;
