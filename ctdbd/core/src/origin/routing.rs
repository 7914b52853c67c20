//! Sends each call to where its record is, and acts on each kind of reply.

use std::time::Duration;

use ctdb_protocol::message::{Body, Failure, Op, Reply, Status};
use ctdb_protocol::{Image, Rsn, Time, Vnn};
use ltdb::{Flags, Store};

use super::call::{Absence, Call, RemoteLock, Stage};
use super::calls::Origin;
use super::shadow;
use crate::batch_release;
use crate::context::Context;
use crate::error::Violation;
use crate::files::{Access, Obstacle};
use crate::key::OwnedKey;
use crate::owner::read_copies;
use crate::placement::CHASE_HOPS;

/// The most redirects of one request. With the backoff between them, they take about 50 seconds.
const MAX_HOPS: u8 = 64;
/// The first backoff of a request whose record is in transit. Each further one is twice as long.
const FIRST_BACKOFF: Duration = Duration::from_micros(100);
const MAX_BACKOFF: Duration = Duration::from_secs(1);
/// The backoff of a checkout whose record is locked.
const LOCKED_BACKOFF: Duration = Duration::from_millis(5);

/// Sends whatever is ready to go for `key`.
pub fn advance<S: Store>(origin: &mut Origin, cx: &mut Context<S>, key: &OwnedKey) {
    while !cx.cluster.frozen
        && let Some(queue) = origin.queues.get_mut(key)
    {
        while let Some(&reqid) = queue.cancels.front() {
            if cx.budget.is_spent() {
                return origin.put_off(key);
            }
            queue.cancels.pop_front();
            cx.budget.charge(0);
            if let Some(Stage::Sent(peer)) = origin.calls.get(&reqid).map(|call| call.stage)
                && let Some(member) = cx.cluster.roster.member(peer.node)
            {
                cx.send(member.vnn, key.db, reqid, Body::Cancel { key: key.bytes.clone() });
            }
        }
        let Some(reqid) = queue.waiting.first() else { return };
        if origin.call(reqid).stage != Stage::Unsent {
            return;
        }
        if cx.budget.is_spent() {
            return origin.put_off(key);
        }
        start(origin, cx, key, reqid);
    }
}

/// Sends a call, or else has it back off or answers it.
fn start<S: Store>(origin: &mut Origin, cx: &mut Context<S>, key: &OwnedKey, reqid: u32) {
    match send(origin.call(reqid), cx, key, reqid) {
        Ok(None) => {}
        Ok(Some(until)) => back_off(origin, reqid, until),
        Err(reply) => {
            cx.budget.charge(0);
            origin.finish(cx, reqid, reply);
        }
    }
}

/// Sends a call, or returns when to try again. An error is the answer, if this node knows that.
fn send<S: Store>(
    call: &mut Call,
    cx: &mut Context<S>,
    key: &OwnedKey,
    reqid: u32,
) -> Result<Option<Time>, Reply> {
    let refuse = |status: Status| Reply::Error(status.into());
    if call.can_be_dropped() {
        return Err(refuse(Status::CANCELLED));
    }
    let (cluster, me, borrowed) = (cx.cluster, cx.cluster.vnn(), key.borrowed());
    let (stored, redirect) = (cx.store.get(&borrowed), call.redirect.take());
    batch_release::fill(&mut call.op, call.route.client, &stored.unwrap_or_default());
    if cluster.view.owned(&borrowed, stored).is_some() {
        call.stage = Stage::Sent(cluster.me);
        cx.send(me, key.db, reqid, Body::Request(call.request(true, cx.now)));
        return Ok(None);
    }

    let is_remove = matches!(call.op, Op::Remove { .. });
    let is_single = is_remove && batch_release::pieces_of(&call.op).is_none();
    let (stored, mut index) =
        if is_single { cx.store.get_indexed(&borrowed) } else { (stored, None) };
    let copy = stored.unwrap_or_default();
    let stored_dmaster = copy.header.dmaster;
    cx.budget.charge(call.bytes);
    let must_finish = call.begun || call.route.in_doubt;
    if call.op.unlocks() && !must_finish {
        // A lock keeps its record from moving, so one that was taken on this node has expired.
        return Err(refuse(Status::NOT_LOCKED));
    }
    if !must_finish || matches!(call.op, Op::Append { .. }) {
        call.route.known = copy.header.base;
    }
    let taken = shadow::take_piece(call, &copy, index.as_deref_mut());
    if is_remove {
        cx.budget.charge_bytes(index.map_or(copy.pieces.len(), |index| index.take_cost()));
    }
    if let Some(places) = taken {
        let header = copy.header;
        cx.store.cut(&borrowed, header, &places);
        call.begun = true;
    } else if is_remove && !call.begun {
        return Err(refuse(Status::NOT_HELD));
    }
    // A node that says it is full is neither handed the record, nor lent a copy.
    call.route.full = call.is_refresh || !cx.store.has_room(call.bytes);
    let moves = Access::of(&call.op) == Some(Access::Write);
    let grows = moves || matches!(call.op, Op::Store { .. } | Op::Append { .. });
    if call.route.full && grows && !must_finish && !call.op.is_claim() {
        return Err(cx.no_room());
    }
    // This saves the DMASTER the round trip of a revocation.
    if moves && let Err(until) = read_copies::drop_copy(cx, &borrowed, Some(call.route.client)) {
        return Ok(Some(until));
    }

    let lmaster = cluster.lmaster(&borrowed);
    let cached = redirect.or_else(|| cx.placement.location(key.hash));
    let cached = cached.filter(|&vnn| vnn != me && cluster.view.span.contains(vnn));
    let dest = if lmaster == me { stored_dmaster } else { cached.unwrap_or(lmaster) };
    // A recovery and a handover leave only members' VNNs here, but clients can write the store too.
    let member = cluster.roster.by_vnn(dest).ok_or_else(|| refuse(Status::NOT_DMASTER))?;
    cluster.check_update(&call.op, dest).map_err(Reply::Error)?;
    call.stage = Stage::Sent(member.peer);
    cx.counters.requests_sent += 1;
    cx.send(dest, key.db, reqid, Body::Request(call.request(false, cx.now)));
    Ok(None)
}

/// Takes a reply from `src`. While the node is frozen, only final answers count.
pub fn handle_reply<S: Store>(
    origin: &mut Origin,
    cx: &mut Context<S>,
    key: &OwnedKey,
    src: Vnn,
    reqid: u32,
    reply: Reply,
) {
    let is_sent = |call: &&mut Call| matches!(call.stage, Stage::Sent(_)) && call.key == *key;
    let Some(call) = origin.calls.get_mut(&reqid).filter(is_sent) else { return };
    let queue = origin.queues.get_mut(key).expect("every call is in its key's queue");
    let is_final = !matches!(reply, Reply::Redirect(_) | Reply::Dmaster { .. } | Reply::Parked);
    let access = Access::of(&call.op);
    match reply {
        Reply::Error(Failure { status: Status::VNN_MAP, .. }) => return,
        // A read copy does not outlast its generation, so a checkout is made again in the next.
        _ if (!is_final || access.is_some()) && cx.cluster.frozen => return,
        Reply::Parked if access.is_some() => return cx.reject(src, Violation::UnexpectedReply),
        // A parked call pins its record, so only a final answer can follow.
        _ if !is_final && call.is_parked => {
            return cx.reject(src, Violation::UnexpectedReply);
        }
        Reply::Parked => {
            call.is_parked = true;
            queue.cancels.extend(call.withdrawn.then_some(reqid));
            queue.waiting.remove(&mut origin.calls, reqid);
            queue.parked.push_back(&mut origin.calls, reqid);
            cx.placement.set_location(key.hash, src);
        }
        Reply::Dmaster { image, stay_ms } => {
            cx.install(&key.borrowed(), &image, Flags::default());
            // A checkout cannot be served remotely, so it would have to sit out any damping.
            let damp = cx.settings.migrate_after > 0 && access.is_none();
            cx.placement.arrived(key.hash, Duration::from_millis(stay_ms.into()), damp, cx.now);
            queue.arrived = queue.arrived.max(image.rsn);
            call.stage = Stage::Unsent;
            // The call goes on even if the budget is spent. Otherwise another node's request could
            // take the record away first, every time.
            start(origin, cx, key, reqid);
        }
        // The record is locked, so the calls behind this checkout go first. One may be the unlock.
        Reply::Redirect(next) if next == src && access.is_some() => {
            call.redirect = Some(next);
            queue.waiting.remove(&mut origin.calls, reqid);
            queue.waiting.push_back(&mut origin.calls, reqid);
            back_off(origin, reqid, cx.now + LOCKED_BACKOFF);
        }
        Reply::Redirect(next) => follow_redirect(origin, cx, reqid, next),
        Reply::Fetched { image, lent } if access.is_some() && src != cx.cluster.vnn() => {
            cx.placement.set_location(key.hash, src);
            match keep_in_files(cx, call, image, lent) {
                Ok(reply) => origin.finish(cx, reqid, reply),
                Err(until) => back_off(origin, reqid, until),
            }
        }
        answer => {
            cx.placement.set_location(key.hash, src);
            handle_answer(origin, cx, key, src, reqid, answer);
        }
    }
    advance(origin, cx, key);
}

fn follow_redirect<S: Store>(origin: &mut Origin, cx: &mut Context<S>, reqid: u32, next: Vnn) {
    let call = origin.call(reqid);
    cx.placement.set_location(call.key.hash, next);
    cx.counters.redirects += 1;
    call.route.hops = call.route.hops.saturating_add(1);
    call.redirect = Some(next);
    call.stage = Stage::Unsent;
    let Some(excess) = call.route.hops.checked_sub(CHASE_HOPS) else { return };
    // A call that has begun must end, or it would leave a lock or a piece behind.
    if call.route.hops >= MAX_HOPS && !call.begun && !call.route.in_doubt {
        let why = "the record was in transit after 64 redirects: is a link very slow?";
        return origin.finish(cx, reqid, Reply::Error(Failure::new(Status::NOT_DMASTER, why)));
    }
    let backoff = (FIRST_BACKOFF * (1 << excess.min(16))).min(MAX_BACKOFF);
    back_off(origin, reqid, cx.now + backoff);
}

fn back_off(origin: &mut Origin, reqid: u32, until: Time) {
    origin.call(reqid).stage = Stage::BackingOff;
    origin.backoffs.insert((until, reqid));
}

/// Puts the read copy that another node has lent for a checkout into the files. Returns the
/// client's answer, or else when to ask again: a copy that is kept waiting could be revoked.
fn keep_in_files<S: Store>(
    cx: &mut Context<S>,
    call: &Call,
    image: Image,
    lent: bool,
) -> Result<Reply, Time> {
    if !lent || Access::of(&call.op) == Some(Access::Write) {
        let why = "the record is on a node that runs release 0.1.0; upgrade all nodes";
        return Ok(Reply::Error(Failure::new(Status::INVALID, why)));
    }
    let (key, value) = (call.key.borrowed(), image.value.as_deref().unwrap_or_default());
    cx.budget.charge(value.len());
    match cx.files.put(&key, value, Access::Read, call.route.client, cx.now) {
        Ok(()) => Ok(Reply::Fetched { image, lent: false }),
        Err(Obstacle::Busy(until)) => Err(until),
        Err(Obstacle::Failed(why)) => Ok(Reply::Error(Failure::new(Status::INTERNAL_ERROR, why))),
    }
}

/// Keeps what a recovery will need of a final answer, and passes the answer on to the client. A
/// store on another node has two steps, so the answer to its first sends the second.
fn handle_answer<S: Store>(
    origin: &mut Origin,
    cx: &mut Context<S>,
    key: &OwnedKey,
    src: Vnn,
    reqid: u32,
    mut reply: Reply,
) {
    let call = origin.calls.get_mut(&reqid).expect("the call is under way");
    let queue = origin.queues.get_mut(key).expect("every call is in its key's queue");
    let (borrowed, is_remote) = (key.borrowed(), src != cx.cluster.vnn());
    let is_newer = |rsn: Rsn| is_remote && rsn > queue.arrived;
    let mut send_again = false;
    match (&call.op, &mut reply) {
        (Op::Store { .. }, Reply::Locked(image)) => {
            (call.begun, call.route.known, send_again) = (true, image.base, true);
        }
        (Op::Store { .. }, Reply::Error(Failure { status: Status::NOT_LOCKED, .. })) => {
            (call.begun, send_again) = (false, true);
        }
        (Op::Remove { .. }, Reply::Error(Failure { status: Status::NOT_HELD, .. })) => {
            let why = "the piece went during a recovery: removed, or replaced before that";
            reply = match call.absence {
                Absence::Replaced => reply,
                Absence::Unknown => Reply::Error(Failure::new(Status::OUTCOME_UNKNOWN, why)),
                Absence::Removed => Reply::Removed,
            };
        }
        (&Op::FetchLocked { lock_ms, .. }, Reply::Locked(image)) if is_remote => {
            let expired = cx.now + Duration::from_millis(lock_ms.into()) * 2;
            let lock = RemoteLock { key: key.clone(), reqid, base: image.base, expired };
            origin.remote_locks.insert((call.route.client, call.route.ticket), lock);
        }
        (_, &mut (Reply::Stored(rsn) | Reply::Deleted(rsn))) if is_newer(rsn) => {
            let value = call.value();
            shadow::merge(cx, &borrowed, src, Image { rsn, base: rsn, value, pieces: &[] });
        }
        (op, Reply::Fetched { image, .. }) if op.is_update() && is_newer(image.rsn) => {
            shadow::merge(cx, &borrowed, src, image.borrowed());
        }
        (_, Reply::Appended(image)) => {
            let image = std::mem::take(image);
            if is_newer(image.rsn) {
                shadow::merge(cx, &borrowed, src, image.borrowed());
            }
        }
        (_, Reply::Fetched { image, .. }) if call.is_refresh && is_newer(image.rsn) => {
            origin.refreshed_bytes += image.packed_len();
            shadow::refresh(cx, &borrowed, src, image.borrowed());
        }
        (_, Reply::Fetched { image, lent: lent @ true }) => {
            shadow::keep_read_copy(cx, &borrowed, src, image.borrowed());
            *lent = false;
        }
        _ => {}
    }
    if !send_again {
        return origin.finish(cx, reqid, reply);
    }
    call.stage = Stage::Unsent;
    call.route.hops = 0;
    if std::mem::take(&mut call.is_parked) {
        // This call holds the lock that the others in the queue may be waiting for, so it goes
        // next.
        queue.parked.remove(&mut origin.calls, reqid);
        queue.waiting.insert_after(&mut origin.calls, queue.waiting.first(), reqid);
    }
}
