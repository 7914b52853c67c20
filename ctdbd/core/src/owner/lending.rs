//! Read copies: a record that many nodes read and few write is read by bypass on all of them.
//!
//! The DMASTER lends a copy with the reply to a fetch, and takes every copy back before the next
//! change. A holder that is cut off stops reading when its lease ends, and the recovery that
//! excludes it waits for that. Only records that have a value and no pieces are lent: pieces come
//! and go too often, and their removal must never wait.

use ctdb_protocol::message::{Body, Upkeep};
use ctdb_protocol::{NodeId, NodeSet, Vnn};
use ltdb::{Flags, Guard, Key, Record, Store};

use crate::name::Name;
use crate::site::Site;

/// Notes a fetch by `borrower`, and says whether it gets a read copy.
///
/// A record is lent when it is fetched again with no change between, and it is `shared`: the last
/// access was another node's. One node's fetches alone make it migrate instead.
pub(super) fn consider(record: &mut Record, shared: bool, borrower: NodeId) -> bool {
    let flags = record.header.flags;
    record.header.flags.set(Flags::FETCHED, true);
    let holders = match record.header.guard {
        Guard::Lent(holders) => holders,
        Guard::Free if flags.has(Flags::POPULAR) || shared && flags.has(Flags::FETCHED) => {
            NodeSet::EMPTY
        }
        Guard::Free | Guard::Locked(_) => return false,
    };
    if flags.has(Flags::ATTENDED) || record.value.is_none() || !record.pieces.is_empty() {
        return false;
    }
    record.header.flags.set(Flags::POPULAR, false);
    record.header.guard = Guard::Lent(holders | NodeSet::only(borrower));
    true
}

/// Asks those `holders` for their copies that have not been asked yet.
pub(super) fn revoke<S: Store>(
    site: &mut Site<S>,
    name: &Name,
    holders: NodeSet,
    asked: &mut NodeSet,
) {
    for holder in (holders - *asked).iter() {
        let vnn = site.roster.member(holder).expect("a recovery ends every loan").vnn;
        site.send(vnn, name.db, 0, Body::Upkeep(Upkeep::Revoke(name.bytes.clone())));
        site.counters.copies_revoked += 1;
        asked.insert(holder);
    }
}

/// The holder's part: stops reading its copy, and says so.
pub fn surrender<S: Store>(site: &mut Site<S>, name: &Name, dmaster: Vnn) {
    let mut used = false;
    site.amend(&name.key(), |header| {
        used = !header.flags.has(Flags::UNREAD);
        header.flags = Flags::default();
    });
    site.send(dmaster, name.db, 0, Body::Upkeep(Upkeep::Revoked { key: name.bytes.clone(), used }));
}

/// Strikes `holder` off the record's loans.
pub(super) fn returned<S: Store>(site: &mut Site<S>, key: &Key, holder: NodeId, used: bool) {
    site.amend(key, |header| {
        let Guard::Lent(holders) = header.guard else { return };
        let rest = holders.without(holder);
        header.guard = if rest.is_empty() { Guard::Free } else { Guard::Lent(rest) };
        header.flags.set(Flags::POPULAR, used || header.flags.has(Flags::POPULAR));
    });
}
