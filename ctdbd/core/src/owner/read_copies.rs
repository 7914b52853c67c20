//! Read copies: a record that many nodes read and few write is read by bypass on all of them.
//!
//! The DMASTER lends a copy with the reply to a fetch, and takes every copy back before the next
//! change. A holder that is cut off stops reading when its lease ends, and the recovery that
//! excludes it waits for that. Only records that have a value and no pieces are lent: pieces come
//! and go too often, and their removal must never wait.

use ctdb_protocol::message::{Body, Upkeep};
use ctdb_protocol::{ClientId, NodeId, NodeSet, Time, Vnn};
use ltdb::{Change, Flags, Guard, Header, Key, Record, Store};

use crate::check_in;
use crate::context::Context;
use crate::files::Obstacle;
use crate::key::OwnedKey;

/// Records a fetch by the node `reader`, and returns whether that node gets a read copy.
///
/// A record is lent when it is fetched again with no change between, and it is `shared`, which
/// means that the last access was another node's. One node's fetches alone make it migrate instead.
pub(super) fn try_lend(record: &mut Record, shared: bool, reader: NodeId) -> bool {
    let flags = record.header.flags;
    record.header.flags.set(Flags::FETCHED, true);
    let holders = match record.header.guard {
        Guard::Lent(holders) => holders,
        Guard::Free if flags.has(Flags::POPULAR) || shared && flags.has(Flags::FETCHED) => {
            NodeSet::EMPTY
        }
        Guard::Free | Guard::Locked(_) => return false,
    };
    if flags.has(Flags::PINNED)
        || flags.has(Flags::CHECKED_OUT)
        || record.value.is_none()
        || !record.pieces.is_empty()
    {
        return false;
    }
    record.header.flags.set(Flags::POPULAR, false);
    record.header.guard = Guard::Lent(holders | NodeSet::only(reader));
    true
}

/// Asks `holders` to give their copies up, except for those that were `asked` already.
pub(super) fn revoke<S: Store>(
    cx: &mut Context<S>,
    key: &OwnedKey,
    holders: NodeSet,
    asked: &mut NodeSet,
) {
    for holder in (holders - *asked).iter() {
        let vnn = cx.cluster.vnn_of(holder);
        cx.send(vnn, key.db, 0, Body::Upkeep(Upkeep::Revoke(key.bytes.clone())));
        cx.counters.copies_revoked += 1;
        asked.insert(holder);
    }
}

/// The holder's part: stops reading its copy, and tells the DMASTER whether a client used it.
/// An error says when to try again.
pub fn give_up<S: Store>(cx: &mut Context<S>, key: &OwnedKey, dmaster: Vnn) -> Result<(), Time> {
    let used = drop_copy(cx, &key.borrowed(), None)?;
    cx.send(dmaster, key.db, 0, Body::Upkeep(Upkeep::Revoked { key: key.bytes.clone(), used }));
    Ok(())
}

/// Ends any read copy that this node has of another node's record, in the LTDB and in the files.
/// Returns whether a client used the LTDB's, or else when to try again.
pub fn drop_copy<S: Store>(
    cx: &mut Context<S>,
    key: &Key,
    by: Option<ClientId>,
) -> Result<bool, Time> {
    if let Err(Obstacle::Busy(until)) = cx.files.revoke(key, by, cx.now) {
        return Err(until);
    }
    let Some(header) = cx.store.get(key).map(|copy| copy.header) else { return Ok(false) };
    if !header.flags.has(Flags::READ_COPY) {
        return Ok(false);
    }
    cx.store.apply(key, Change::Header(Header { flags: Flags::default(), ..header }));
    Ok(!header.flags.has(Flags::UNREAD))
}

/// Takes `holder` off the record's set of nodes with a read copy.
pub(super) fn returned<S: Store>(cx: &mut Context<S>, key: &Key, holder: NodeId, used: bool) {
    cx.edit_header(key, |header| {
        header.guard = check_in::without(header.guard, holder);
        header.flags.set(Flags::POPULAR, used || header.flags.has(Flags::POPULAR));
    });
}
