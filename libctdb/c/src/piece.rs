//! A piece as C sees it: in a record, in a condition's view, and in a conflict.

use libctdb::Piece;

use crate::data::ctdb_data;

/// What one conditional append added to a record.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct ctdb_piece<'a> {
    /// The bytes that were appended.
    data: ctdb_data<'a>,
    /// The ctdb_client_id() of the piece's owner.
    owner: u64,
    /// The number of the node that the owner runs on.
    node: u32,
    /// The owner's process id, on that node.
    pid: u32,
    /// The condition that admitted the piece.
    condition_id: u32,
}

impl<'a> ctdb_piece<'a> {
    pub fn new(piece: Piece<'a>) -> Self {
        Self {
            data: ctdb_data::new(piece.data()),
            owner: piece.owner(),
            node: piece.node(),
            pid: piece.pid(),
            condition_id: piece.condition().id(),
        }
    }
}
