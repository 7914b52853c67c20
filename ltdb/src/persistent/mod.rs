//! A node's copy of the persistent databases: one LMDB file for each, which only the daemon writes.
//!
//! A client maps a file and the [`ControlPage`] read-only, and walks LMDB's pages by itself. It takes no
//! lock and no reader slot, so nothing that it does can hold the daemon up or keep a page from
//! being reused. It finds out afterwards whether a commit has overtaken it.

mod board;
mod reader;
pub mod stored;
mod sys;
mod table;
mod tree;

pub use board::{ControlFile, ControlPage};
pub use reader::Reader;
pub use table::{AccessList, Changes, Table};
pub use tree::EntryVisitor;

#[doc(hidden)]
pub use self::{
    AccessList as Readers, ControlFile as BoardFile, ControlPage as Board, EntryVisitor as Visit,
};

/// The version of the board and of the entries in LMDB. A client with another uses the socket.
pub const LAYOUT: u32 = 1;

/// The largest LMDB file, in bytes.
pub const MAX_FILE: usize = 64 << 30;
