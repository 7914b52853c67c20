//! Migration: from the DMASTER, through the LMASTER, to the new DMASTER.
//!
//! The old owner gives the record up before it sends it, and nothing but a recovery takes that
//! back. It keeps the value and its own clients' pieces, so a handover that a recovery cuts short
//! loses nothing. The LMASTER keeps only the new location.

use ctdb_protocol::message::{Body, Op, Reply};
use ctdb_protocol::{Image, Vnn};
use ltdb::{Change, Flags, Header, Key, Record, Store};

use super::fanout;
use super::request::OwnerRequest;
use crate::context::Context;
use crate::error::Violation;
use crate::key::OwnedKey;
use crate::placement::CHASE_HOPS;

/// The REQID of a handover that nobody asked for.
const UNASKED: u32 = 0;

/// How many further accesses the first piece of a small record counts as. Its remove is sure to
/// follow, and nobody else is at work on the record, so a move saves a round trip.
const FIRST_PIECE_BONUS: u16 = 2;
/// A value up to this size adds next to nothing to the cost of a handover.
const SMALL_VALUE: usize = 1024;

/// The facts about a record that decide whether it moves.
#[derive(Clone, Copy)]
pub(super) struct Usage {
    pub header: Header,
    /// Whether the record is not stored yet.
    is_new: bool,
    /// Whether the record is small, and has no pieces.
    is_unused: bool,
    /// Whether the record has so many pieces that only a daemon works on them, wherever it is.
    is_crowded: bool,
}

impl Usage {
    pub fn of(record: &Record, is_new: bool) -> Self {
        let is_small = record.value.is_none_or(|value| value.len() <= SMALL_VALUE);
        let is_unused = is_small && record.pieces.is_empty();
        Self { header: record.header, is_new, is_unused, is_crowded: record.is_crowded() }
    }
}

/// Where to send a request for a record that this node does not own.
///
/// Only the LMASTER's `stored` DMASTER is always the newest, so every other node names the LMASTER.
pub(super) fn redirect<S: Store>(cx: &mut Context<S>, key: &Key, stored: Vnn, hops: u8) -> Reply {
    let lmaster = cx.cluster.lmaster(key);
    if lmaster != cx.cluster.vnn() {
        return Reply::Redirect(lmaster);
    }
    cx.placement.chased(key.hash, hops);
    Reply::Redirect(stored)
}

/// Whether the record should move to the node that sent `request`.
pub(super) fn is_due<S: Store>(
    cx: &mut Context<S>,
    key: &Key,
    Usage { header, is_new, is_unused, is_crowded }: Usage,
    request: &OwnerRequest,
) -> bool {
    let (op, route) = (&request.body.op, request.body.route);
    if request.src == cx.cluster.vnn() || route.full || op.unlocks() || *op == Op::Delete {
        return false;
    }
    if is_new {
        let moves = match op {
            Op::FetchLocked { .. } | Op::Append { .. } => true,
            // A full LMASTER must not fail the stores of a node that has room.
            Op::Store { value } => !cx.store.has_room(key.bytes.len() + value.len()),
            _ => false,
        };
        return moves && cx.store.has_room_for_header(key.bytes.len());
    }
    let mut counted = header;
    request.count_access(&mut counted, cx.cluster.vnn());
    let bonus = if is_unused && op.adds_piece() { FIRST_PIECE_BONUS } else { 0 };
    counted.lacount.saturating_add(bonus) > cx.settings.migrate_after
        && route.hops < CHASE_HOPS
        && !is_crowded
        && !fanout::is_behind(cx, cx.cluster.lmaster(key))
        && header.guard.is_free(cx.now)
        && !header.flags.has(Flags::PINNED)
        && cx.placement.may_leave(key.hash, cx.now)
}

/// Gives a record up to `dmaster`, in answer to its request `reqid`.
pub(super) fn give_up<S: Store>(
    cx: &mut Context<S>,
    owned_key: &OwnedKey,
    dmaster: Vnn,
    reqid: u32,
) {
    let key = owned_key.borrowed();
    let stored = cx.store.get(&key);
    let record = cx.cluster.view.owned(&key, stored).expect("only the DMASTER gives a record up");
    let image = record.image().copied();
    let Header { rsn, base, .. } = stored.unwrap_or_default().header;
    let copy = Header { rsn, base, dmaster, ..Header::default() };
    let change = record.retain(copy, |piece| piece.owner.node() == cx.cluster.me.node);
    cx.store.apply(&key, change);

    cx.budget.charge(image.packed_len());
    cx.placement.left(key.hash, dmaster, cx.now);
    cx.counters.migrations_out += 1;
    let request = Body::RequestDmaster { dmaster, key: owned_key.bytes.clone(), image };
    cx.send(cx.cluster.lmaster(&key), key.db, reqid, request);
}

/// Returns a vacant record to its LMASTER, which alone can collect it.
pub fn give_back<S: Store>(cx: &mut Context<S>, key: &OwnedKey) {
    let lmaster = cx.cluster.lmaster(&key.borrowed());
    if lmaster != cx.cluster.vnn() {
        give_up(cx, key, lmaster, UNASKED);
    }
}

/// The LMASTER's part: takes a record from `src`, stores where it goes, and sends it there.
pub fn pass_on<S: Store>(
    cx: &mut Context<S>,
    key: &OwnedKey,
    src: Vnn,
    dmaster: Vnn,
    reqid: u32,
    image: Image,
) {
    let key = key.borrowed();
    let is_lmaster = cx.cluster.lmaster(&key) == cx.cluster.vnn();
    if !is_lmaster || !cx.cluster.view.span.contains(dmaster) || cx.owned(&key).is_some() {
        return cx.reject(src, Violation::BadHandover);
    }
    if reqid == UNASKED {
        return cx.install(&key, &image, Flags::IDLE);
    }
    // The old owner cannot know of a slow link from here, so the record stops here instead.
    let size = image.packed_len();
    if fanout::is_large(size, true) && fanout::is_behind(cx, dmaster) && cx.store.has_room(size) {
        cx.install(&key, &image, Flags::default());
        return cx.reply(dmaster, key.db, reqid, Reply::Redirect(cx.cluster.vnn()));
    }
    // If the record is for this node, it is installed before the daemon leaves the shard.
    let old = cx.store.get(&key).unwrap_or_default().header;
    if old.dmaster != dmaster {
        cx.store.apply(&key, Change::Header(Header { dmaster, ..old }));
    }
    cx.budget.charge(image.packed_len());
    let stay_ms = cx.placement.take_stay_ms(key.hash);
    cx.reply(dmaster, key.db, reqid, Reply::Dmaster { image, stay_ms });
}
