//! What a node keeps of records that live elsewhere, so that a recovery can rebuild them.
//!
//! Its copy has each piece of its own clients, noted before the client hears of the grant and
//! dropped before the release is sent, and each value that one of them saw stored.

use bytes::Bytes;
use ctdb_protocol::message::Op;
use ctdb_protocol::{Image, Vnn};
use ltdb::{Change, Edit, Flags, Header, Key, Record, Store, find_piece};

use super::call::Call;
use crate::site::Site;

/// Adds what `dmaster` reported to this node's copy.
pub fn note<S: Store>(site: &mut Site<S>, key: &Key, dmaster: Vnn, image: Image<&[u8]>) {
    let stored = site.store.get(key);
    if site.view.owned(key, stored).is_some() {
        return;
    }
    let blank = Record { header: Header { dmaster, ..Header::default() }, ..Record::default() };
    let change = stored.unwrap_or(blank).merge(image);
    site.store.apply(key, change);
}

/// Keeps the whole record that `dmaster` has lent, for the bypass to read.
pub fn borrow<S: Store>(site: &mut Site<S>, key: &Key, dmaster: Vnn, image: Image<&[u8]>) {
    let flags = Flags(Flags::READ_COPY.0 | Flags::UNREAD.0);
    let header = Header { rsn: image.rsn, base: image.base, dmaster, flags, ..Header::default() };
    site.store.apply(key, Change::replace(header, image));
}

/// Finds the note of the piece that a remove means, and names that very piece in the call.
///
/// Returns the change that drops the note, or `None` if the client has no such piece.
pub fn resolve(call: &mut Call, copy: &Record) -> Option<Change<'static>> {
    let Op::Remove { condition, data, piece } = &mut call.op else { return None };
    let (found, place) = find_piece(copy, call.route.client, *condition, data, *piece)?;
    // With all its bytes, even a DMASTER that does not know the condition will find it.
    if data != found.data {
        *data = Bytes::copy_from_slice(found.data);
    }
    *piece = Some(found.ticket);
    Some(Change::Edit(copy.header, Edit::Cut(place)))
}
