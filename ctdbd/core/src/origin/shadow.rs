//! The *shadow copy*: what a node keeps of a record that lives elsewhere, for a recovery to
//! rebuild the record from.
//!
//! It has the last value that a client of this node saw stored, and each piece of this node's
//! clients. A piece is added before its client hears of the grant, and is dropped before its
//! release is sent. So a recovery neither loses a piece that is held, nor revives a released one.

use std::ops::Range;

use bytes::Bytes;
use ctdb_protocol::message::Op;
use ctdb_protocol::{Image, Vnn};
use ltdb::{Change, Edit, Flags, Header, Key, PieceIndex, Record, Store, find_piece_indexed};

use super::call::Call;
use crate::batch_release;
use crate::context::Context;
use crate::error::Violation;

/// Adds what `dmaster` has reported to the shadow copy.
pub fn merge<S: Store>(cx: &mut Context<S>, key: &Key, dmaster: Vnn, image: Image<&[u8]>) {
    let stored = cx.store.get(key);
    if cx.cluster.view.owned(key, stored).is_some() {
        return;
    }
    let blank = Record { header: Header { dmaster, ..Header::default() }, ..Record::default() };
    let copy = stored.unwrap_or(blank);
    let change = copy.merge(image);
    let is_appended =
        image.rsn > copy.header.rsn && matches!(change, Change::Edit(_, Edit::Append(_)));
    cx.budget.charge_bytes(image.packed_len() + if is_appended { 0 } else { copy.pieces.len() });
    cx.store.apply(key, change);
}

/// Takes the record's present value in place of the shadow copy's, unless it is larger. No client
/// of this node has asked for it, so it must take no room. Keeping the older value is always safe.
pub fn refresh<S: Store>(cx: &mut Context<S>, key: &Key, dmaster: Vnn, image: Image<&[u8]>) {
    let size = |value: Option<&[u8]>| value.map_or(0, <[u8]>::len);
    let Some(copy) = cx.store.get(key) else { return };
    // Each piece of this node's clients is in the shadow copy already, or is on its way.
    let image = if size(image.value) <= size(copy.value) {
        Image { pieces: &[][..], ..image }
    } else {
        Image { rsn: image.rsn, ..Image::default() }
    };
    merge(cx, key, dmaster, image);
}

/// Keeps the whole record that `dmaster` has lent, for the bypass to read.
pub fn keep_read_copy<S: Store>(cx: &mut Context<S>, key: &Key, dmaster: Vnn, image: Image<&[u8]>) {
    if cx.owned(key).is_some() {
        return cx.reject(dmaster, Violation::UnexpectedReadCopy);
    }
    let flags = Flags(Flags::READ_COPY.0 | Flags::UNREAD.0);
    let header = Header { rsn: image.rsn, base: image.base, dmaster, flags, ..Header::default() };
    cx.budget.charge_bytes(image.packed_len());
    cx.store.apply(key, Change::replace(header, image));
}

/// Finds the piece that a remove means in the shadow `copy`, and names that very piece in the call.
///
/// Returns the places to cut out of the copy, or `None` if the client has no such piece.
pub fn take_piece(
    call: &mut Call,
    copy: &Record,
    index: Option<&mut PieceIndex>,
) -> Option<Vec<Range<usize>>> {
    if let Some(packed) = batch_release::pieces_of(&call.op) {
        return Some(batch_release::places(copy, packed)).filter(|places| !places.is_empty());
    }
    let Op::Remove { condition, data, piece } = &mut call.op else { return None };
    let (found, place) =
        find_piece_indexed(copy, index, call.route.client, *condition, data, *piece)?;
    // Given all the piece's bytes, even a DMASTER that does not know the condition will find it.
    if data != found.data {
        *data = Bytes::copy_from_slice(found.data);
    }
    *piece = Some(found.ticket);
    Some(Vec::from([place]))
}
