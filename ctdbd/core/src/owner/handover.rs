//! Migration: from the DMASTER, through the LMASTER, to the new DMASTER.
//!
//! The old owner gives the record up before it sends it, and nothing but a recovery takes that
//! back. It keeps the value and its own clients' pieces, so a handover that a recovery cuts short
//! loses nothing. The LMASTER keeps only the new location.

use ctdb_protocol::message::{Body, Op, Reply};
use ctdb_protocol::{Image, Vnn};
use ltdb::{Change, Flags, Header, Key, Record, Store};

use super::visitor::Visitor;
use crate::name::Name;
use crate::placement::CHASE;
use crate::site::Site;

/// The REQID of a handover that nobody asked for.
const UNASKED: u32 = 0;

/// What the first piece of a small record counts beyond one access. Its remove is sure to follow,
/// and nobody else is at work on the record, so a move saves a round trip.
const FIRST_PIECE_BONUS: u16 = 2;
/// A value up to this size adds next to nothing to the cost of a handover.
const SMALL_VALUE: usize = 1024;

/// What decides whether a record moves.
#[derive(Clone, Copy)]
pub(super) struct Standing {
    pub header: Header,
    is_new: bool,
    /// Whether it is small, and has no pieces.
    is_unused: bool,
}

impl Standing {
    pub fn of(record: &Record, is_new: bool) -> Self {
        let is_small = record.value.is_none_or(|value| value.len() <= SMALL_VALUE);
        Self { header: record.header, is_new, is_unused: is_small && record.pieces.is_empty() }
    }
}

/// Where to send a request for a record that this node does not own.
///
/// Only the LMASTER's `hint` is always the newest, so every other node names the LMASTER.
pub(super) fn redirect<S: Store>(
    site: &mut Site<S>,
    key: &Key,
    hint: Option<Vnn>,
    hops: u8,
) -> Reply {
    let lmaster = site.lmaster(key);
    if lmaster != site.view.vnn {
        return Reply::Redirect(lmaster);
    }
    site.placement.chased(key.hash, hops);
    Reply::Redirect(hint.expect("an LMASTER owns every key that it has no entry for"))
}

/// Whether the record should move to the node that `visitor` is from.
pub(super) fn is_due<S: Store>(
    site: &mut Site<S>,
    key: &Key,
    Standing { header, is_new, is_unused }: Standing,
    visitor: &Visitor,
) -> bool {
    let (op, route) = (&visitor.request.op, visitor.request.route);
    if visitor.src == site.view.vnn || route.full || op.unlocks() || *op == Op::Delete {
        return false;
    }
    if is_new {
        let creates = matches!(op, Op::FetchLocked { .. } | Op::Append { .. });
        return creates && site.store.has_room(key.bytes.len());
    }
    let mut counted = header;
    visitor.count(&mut counted, site.view.vnn);
    let bonus = if is_unused && matches!(op, Op::Append { .. }) { FIRST_PIECE_BONUS } else { 0 };
    counted.lacount.saturating_add(bonus) > site.settings.migrate_after
        && route.hops < CHASE
        && header.guard.is_free(site.now)
        && !header.flags.has(Flags::ATTENDED)
        && site.placement.may_leave(key.hash, site.now)
}

/// Gives a record up to `dmaster`, in answer to its request `reqid`.
pub(super) fn give_up<S: Store>(site: &mut Site<S>, name: &Name, dmaster: Vnn, reqid: u32) {
    let key = name.key();
    let stored = site.store.get(&key);
    let record = site.view.owned(&key, stored).expect("only the DMASTER gives a record up");
    let image = record.image().copied();
    let Header { rsn, base, .. } = stored.unwrap_or_default().header;
    let copy = Header { rsn, base, dmaster, ..Header::default() };
    let change = record.retain(copy, |piece| piece.owner.node() == site.me.node);
    site.store.apply(&key, change);

    site.placement.left(key.hash, dmaster, site.now);
    site.counters.migrations_out += 1;
    let request = Body::RequestDmaster { dmaster, key: name.bytes.clone(), image };
    site.send(site.lmaster(&key), name.db, reqid, request);
}

/// Returns a vacant record to its LMASTER, which alone can collect it.
pub fn give_back<S: Store>(site: &mut Site<S>, name: &Name) {
    let lmaster = site.lmaster(&name.key());
    if lmaster != site.view.vnn {
        give_up(site, name, lmaster, UNASKED);
    }
}

/// The LMASTER's part: notes where the record goes, and sends it there.
pub fn pass_on<S: Store>(site: &mut Site<S>, name: &Name, dmaster: Vnn, reqid: u32, image: Image) {
    let key = name.key();
    if reqid == UNASKED {
        return site.install(&key, &image, Flags::IDLE);
    }
    // If the record is for this node, its arrival follows before anybody can look.
    let old = site.store.get(&key).unwrap_or_default().header;
    if old.dmaster != dmaster {
        site.store.apply(&key, Change::Header(Header { dmaster, ..old }));
    }
    let stay_ms = site.placement.take_stay_ms(key.hash);
    site.reply(dmaster, name.db, reqid, Reply::Dmaster { image, stay_ms });
}
