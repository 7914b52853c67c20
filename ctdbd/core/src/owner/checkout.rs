//! One attempt at a checkout, at its record's DMASTER.
//!
//! A checkout that must wait is not parked, because the record may move on before its turn comes.
//! It is then redirected, like a request that has just arrived.

use bytes::Bytes;
use ctdb_protocol::message::{Failure, Reply, Status};
use ctdb_protocol::{Image, NodeSet, Time};
use ltdb::{Change, Flags, Guard, Header, Key, Store};

use super::read_copies;
use super::request::OwnerRequest;
use crate::check_in;
use crate::context::Context;
use crate::files::{Access, Obstacle};
use crate::key::OwnedKey;

pub enum Outcome {
    /// The reply has been sent.
    Answered,
    /// The record is free, and is to be handed to the node that asks.
    Moves,
    /// The checkout waits until this time, or else for read copies to come back.
    Waits(Option<Time>),
}

/// Tries a checkout. `revoking` has the nodes that have been asked to give their read copies up.
pub fn attempt<S: Store>(
    cx: &mut Context<S>,
    key: &OwnedKey,
    request: &OwnerRequest,
    revoking: &mut NodeSet,
) -> Outcome {
    cx.budget.charge(0);
    let borrowed = key.borrowed();
    if cx.store.get(&borrowed).is_none() && !cx.store.has_room(key.bytes.len()) {
        cx.reply(request.src, key.db, request.reqid, cx.no_room());
        return Outcome::Answered;
    }
    let header = header_of(cx, &borrowed);
    let outcome = match (header.guard, Access::of(&request.body.op)) {
        // The lock's release may stand behind this request in its node's queue. So the request goes
        // back there, as a redirect to this very node.
        (Guard::Locked(lock), _) if cx.now < lock.deadline => {
            cx.reply(request.src, key.db, request.reqid, Reply::Redirect(cx.cluster.vnn()));
            Ok(Outcome::Answered)
        }
        (_, Some(Access::Write)) => for_writing(cx, key, header, request, revoking),
        // A writer waits for these copies, and new ones could keep it waiting for ever.
        _ if !revoking.is_empty() => Ok(Outcome::Waits(None)),
        _ => for_reading(cx, &borrowed, header, request),
    };
    outcome.unwrap_or_else(|obstacle| match obstacle {
        Obstacle::Busy(until) => Outcome::Waits(Some(until)),
        Obstacle::Failed(why) => {
            let refusal = Reply::Error(Failure::new(Status::INTERNAL_ERROR, why));
            cx.reply(request.src, key.db, request.reqid, refusal);
            Outcome::Answered
        }
    })
}

/// Lends a read copy. That goes for a vacant record too: a process may remember that it found
/// nothing, and only a revocation tells it otherwise.
fn for_reading<S: Store>(
    cx: &mut Context<S>,
    key: &Key,
    header: Header,
    request: &OwnerRequest,
) -> Result<Outcome, Obstacle> {
    if header.flags.has(Flags::CHECKED_OUT) {
        check_in::take_back(cx, key, None)?;
    }
    let is_remote = request.src != cx.cluster.vnn();
    let record = cx.owned(key).expect("the record is owned");
    let (mut header, image) = (record.header, Image { pieces: &[][..], ..record.image() }.copied());
    if !is_remote {
        let value = image.value.as_deref().unwrap_or_default();
        cx.files.put(key, value, Access::Read, request.body.route.client, cx.now)?;
    }
    let reader = cx.cluster.node_of(request.src).into_iter().collect();
    header.guard = Guard::Lent(holders(&header) | reader);
    header.flags.set(Flags::IDLE, false);
    cx.store.apply(key, Change::Header(header));
    cx.budget.charge_bytes(image.packed_len());
    cx.counters.copies_lent += u64::from(is_remote);
    cx.reply(request.src, key.db, request.reqid, Reply::Fetched { image, lent: is_remote });
    Ok(Outcome::Answered)
}

fn for_writing<S: Store>(
    cx: &mut Context<S>,
    owned_key: &OwnedKey,
    header: Header,
    request: &OwnerRequest,
    revoking: &mut NodeSet,
) -> Result<Outcome, Obstacle> {
    let (key, me, client) = (owned_key.borrowed(), cx.cluster.me.node, request.body.route.client);
    let asker = cx.cluster.node_of(request.src).unwrap_or(me);
    if asker != me && !cx.placement.may_leave(key.hash, cx.now) {
        return Err(Obstacle::Busy(cx.placement.stays_until(key.hash)));
    }
    // A node gives its own read copy up before it asks for the record. If it has been asked to,
    // its answer is still awaited, since that wakes the requests that wait for the copies.
    if asker != me && (holders(&header) - *revoking).contains(asker) {
        read_copies::returned(cx, &key, asker, false);
    }
    read_copies::revoke(cx, owned_key, holders(&header).without(me).without(asker), revoking);
    if asker != me || !header.flags.has(Flags::CHECKED_OUT) {
        check_in::take_back(cx, &key, Some(client))?;
    }
    if !revoking.is_empty() {
        return Ok(Outcome::Waits(None));
    }
    if asker != me {
        return Ok(Outcome::Moves);
    }

    let record = cx.cluster.view.owned(&key, cx.store.get(&key)).expect("the record is owned");
    let (mut header, value) = (record.header, record.value.unwrap_or_default());
    cx.budget.charge_bytes(value.len());
    cx.files.put(&key, value, Access::Write, client, cx.now)?;
    header.guard = Guard::Lent(NodeSet::only(me));
    header.flags.set(Flags::CHECKED_OUT, true);
    header.flags.set(Flags::IDLE, false);
    cx.store.apply(&key, Change::Header(header));
    let image = Image { rsn: header.rsn, base: header.base, value: None, pieces: Bytes::new() };
    cx.reply(request.src, key.db, request.reqid, Reply::Fetched { image, lent: false });
    Ok(Outcome::Answered)
}

fn header_of<S: Store>(cx: &mut Context<S>, key: &Key) -> Header {
    cx.owned(key).expect("a checkout is tried at the record's DMASTER").header
}

/// The nodes that have a copy of the record with this header.
pub fn holders(header: &Header) -> NodeSet {
    if let Guard::Lent(holders) = header.guard { holders } else { NodeSet::EMPTY }
}
