//! A node's copy of the persistent databases: one LMDB file for each, which only the daemon writes.
//!
//! The daemon holds a [`Table`] for each file, and a client a [`Reader`]. The client maps the file
//! and the [`ControlPage`] read-only, and walks LMDB's pages by itself. It takes no lock, not even
//! LMDB's for readers, so nothing that it does can hold the daemon up or keep a page from being
//! reused. It checks after each read whether a commit has overtaken it.

mod acl;
mod control;
mod reader;
pub mod stored;
mod table;
mod tree;

pub use control::{ControlFile, ControlPage, LAYOUT, MAX_FILE};
pub use reader::Reader;
pub use table::{AccessList, Changes, Table};
pub use tree::EntryVisitor;

#[doc(hidden)]
pub use self::{
    AccessList as Readers, ControlFile as BoardFile, ControlPage as Board, EntryVisitor as Visit,
};
