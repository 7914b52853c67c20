//! One request at its record's DMASTER, and one attempt to carry it out.

use std::time::Duration;

use bytes::Bytes;
use ctdb_protocol::message::{Failure, Op, Reply, Request, Status};
use ctdb_protocol::{DbId, Image, NodeSet, Pieces, Rsn, Time, Vnn};
use ltdb::{Blocker, Call, Change, Header, Key, Step, Store, Verdict, execute};

use super::fanout::{self, SharedImage};
use super::read_copies;
use crate::context::Context;
use crate::key::OwnedKey;

/// A request that has reached its record's DMASTER, from this node or another.
pub struct OwnerRequest {
    pub src: Vnn,
    pub reqid: u32,
    pub body: Request,
    arrived: Time,
}

pub enum Attempt {
    /// The reply has been sent.
    Answered {
        /// Whether the record has changed, so that a waiter could fare differently now.
        changed: bool,
    },
    /// The request must wait.
    Waits {
        /// When to try again, even if nothing changes.
        until: Option<Time>,
        /// The read copies that are in the request's way.
        revoke: NodeSet,
    },
}

impl OwnerRequest {
    pub fn new(src: Vnn, reqid: u32, body: Request, arrived: Time) -> Self {
        Self { src, reqid, body, arrived }
    }

    /// Counts this request in LACCESSOR and LACOUNT. A lock and its release count as one.
    pub fn count_access(&self, header: &mut Header, me: Vnn) {
        if !self.body.op.unlocks() {
            let earlier = if header.laccessor == self.src { header.lacount } else { 0 };
            header.lacount = if self.src == me { 0 } else { earlier.saturating_add(1) };
            header.laccessor = self.src;
        }
    }

    /// Tries the request on a record that this node owns. Only the `first` try counts as an access.
    pub fn attempt<S: Store>(
        &self,
        cx: &mut Context<S>,
        owned_key: &OwnedKey,
        shared: &mut SharedImage,
        first: bool,
    ) -> Attempt {
        if !first
            && matches!(self.body.op, Op::Fetch { .. })
            && let Some(until) = fanout::delay(cx, self.src)
        {
            return Attempt::Waits { until: Some(until), revoke: NodeSet::EMPTY };
        }
        let (key, route, me) = (owned_key.borrowed(), self.body.route, cx.cluster.vnn());
        let fits = self.fits(cx, &key);
        // A store under a lock that does not fit must still release that lock.
        let op = match self.body.op.map(|bytes| &bytes[..]) {
            op if fits => op,
            op if op.unlocks() => Op::Unlock,
            _ => return self.answer(cx, key.db, cx.no_room(), false),
        };
        let in_doubt = route.in_doubt.then_some(route.known);
        let call = Call { db: key.db, client: route.client, ticket: route.ticket, op, in_doubt };

        let stored = cx.store.get(&key);
        let is_stored = stored.is_some();
        if !is_stored && op == Op::Delete {
            return self.answer(cx, key.db, Reply::Deleted(Rsn(0)), false);
        }
        let mut record =
            cx.cluster.view.owned(&key, stored).expect("a record with waiters stays here");
        let before = record.header;
        if first {
            self.count_access(&mut record.header, me);
        }
        let Step { mut change, verdict } =
            execute(&record, &call, cx.now, &*cx.settings.conditions);
        let changed = change != Change::None;

        let outcome = match verdict {
            Verdict::Read(image) if changed => Ok(Reply::Locked(image.copied())),
            Verdict::Read(image) => {
                let reader = cx.cluster.node_of(self.src).filter(|_| {
                    cx.settings.read_copies && self.src != me && is_stored && !route.full
                });
                let lent = reader.is_some_and(|reader| {
                    read_copies::try_lend(&mut record, before.laccessor != self.src, reader)
                });
                cx.counters.copies_lent += u64::from(lent);
                Ok(Reply::Fetched { image: shared.copy(owned_key, image), lent })
            }
            Verdict::Done(rsn) => Ok(match op {
                Op::Unlock => Reply::Unlocked,
                Op::Delete => Reply::Deleted(rsn),
                Op::Remove { .. } => Reply::Removed,
                Op::Append { .. } => Reply::Appended(Image { rsn, ..Image::default() }),
                _ => Reply::Stored(rsn),
            }),
            Verdict::Refused(status, why) => Ok(Reply::Error(Failure::new(status, why))),
            Verdict::Blocked(blocker) => self.blocked(blocker, cx.now),
        };
        if !changed && is_stored && record.header != before {
            change = Change::Header(record.header);
        }
        cx.store.apply(&key, change);

        let reply = match outcome {
            Err(waits) => return waits,
            Ok(Reply::Unlocked) if !fits => cx.no_room(),
            Ok(Reply::Appended(Image { rsn, .. })) if self.src != me => {
                Reply::Appended(self.grant(cx, &key, rsn))
            }
            Ok(reply) => reply,
        };
        self.answer(cx, key.db, reply, changed)
    }

    fn answer<S: Store>(
        &self,
        cx: &mut Context<S>,
        db: DbId,
        reply: Reply,
        changed: bool,
    ) -> Attempt {
        cx.reply(self.src, db, self.reqid, reply);
        Attempt::Answered { changed }
    }

    /// Whether the store has room for what the request would add.
    fn fits<S: Store>(&self, cx: &mut Context<S>, key: &Key) -> bool {
        let (added, replaces) = match &self.body.op {
            Op::Store { value } | Op::StoreUnlock { value: Some(value) } => (value.len(), true),
            // The piece may be there already, and a refusal would leave it there for good.
            Op::Append { .. } if self.body.route.in_doubt => return true,
            Op::Append { data, .. } => (data.len(), false),
            Op::FetchLocked { .. } => (0, true),
            _ => return true,
        };
        cx.store.has_room(key.bytes.len() + added)
            || replaces && cx.store.get(key).is_some_and(|old| old.image().packed_len() >= added)
    }

    /// The reply to a blocked request whose time is up, or else how long the request may wait.
    fn blocked(&self, blocker: Blocker, now: Time) -> Result<Reply, Attempt> {
        let after = |ms: u32| self.arrived + Duration::from_millis(ms.into());
        let Request { timeout_ms, wait_ms, .. } = self.body;
        let waits = |until| Err(Attempt::Waits { until: Some(until), revoke: NodeSet::EMPTY });
        let failure = match blocker {
            // Read copies come back within a round trip, or there is a recovery.
            Blocker::Lent(revoke) => return Err(Attempt::Waits { until: None, revoke }),
            Blocker::Lock(lock) => {
                let deadline = after(timeout_ms.max(wait_ms));
                if now < deadline {
                    return waits(deadline.min(lock.deadline));
                }
                Failure::new(Status::TIMEOUT, format!("the record is locked by {}", lock.client))
            }
            _ if now < after(wait_ms) => return waits(after(wait_ms)),
            Blocker::Unchanged => Failure::new(Status::TIMEOUT, "the record has not changed"),
            Blocker::Conflict(piece) => {
                Failure { obstacle: Pieces::pack(piece).into(), ..Status::CONFLICT.into() }
            }
        };
        Ok(Reply::Error(failure))
    }

    /// What the client's node must keep in its shadow copy of the piece that got `rsn`: that piece,
    /// and the value that it was admitted beside, unless that node has the value already.
    fn grant<S: Store>(&self, cx: &mut Context<S>, key: &Key, rsn: Rsn) -> Image {
        let record = cx.store.get(key).expect("a record with a piece is stored");
        let base = record.header.base;
        let value = record.value.filter(|_| base != self.body.route.known);
        let pieces = Pieces::pack(record.pieces().find(|piece| piece.rsn == rsn));
        Image { rsn, base, value: value.map(Bytes::copy_from_slice), pieces: pieces.into() }
    }
}
