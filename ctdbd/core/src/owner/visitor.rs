//! One request at its record's DMASTER, and one attempt to carry it out.

use std::time::Duration;

use bytes::Bytes;
use ctdb_protocol::message::{Failure, Op, Reply, Request, Status};
use ctdb_protocol::{Image, NodeSet, Pieces, Rsn, Time, Vnn};
use ltdb::{Blocker, Call, Change, Header, Key, Step, Store, Verdict, execute};

use super::{fanout, lending};
use crate::name::Name;
use crate::site::Site;

/// A request, and where it is from.
pub struct Visitor {
    pub src: Vnn,
    pub reqid: u32,
    pub request: Request,
    arrived: Time,
}

pub enum Attempt {
    /// The reply is sent.
    Answered {
        /// Whether a waiter could fare differently now.
        changed: bool,
    },
    /// The request must wait.
    Waits {
        /// When to try again, even if nothing changes.
        until: Option<Time>,
        /// The read copies that are in its way.
        revoke: NodeSet,
    },
}

impl Visitor {
    pub fn new(src: Vnn, reqid: u32, request: Request, arrived: Time) -> Self {
        Self { src, reqid, request, arrived }
    }

    /// Counts this request in LACCESSOR and LACOUNT. A lock and its release count as one.
    pub fn count(&self, header: &mut Header, me: Vnn) {
        if !self.request.op.unlocks() {
            let earlier = if header.laccessor == self.src { header.lacount } else { 0 };
            header.lacount = if self.src == me { 0 } else { earlier.saturating_add(1) };
            header.laccessor = self.src;
        }
    }

    /// Tries the request on a record that this node owns. Only the `first` try counts as an access.
    pub fn attempt<S: Store>(&self, site: &mut Site<S>, name: &Name, first: bool) -> Attempt {
        if !first && let Some(until) = fanout::delay(site, self) {
            return Attempt::Waits { until: Some(until), revoke: NodeSet::EMPTY };
        }
        let (key, route, me) = (name.key(), self.request.route, site.view.vnn);
        let fits = self.fits(site, &key);
        let op = match self.request.op.map(|bytes| &bytes[..]) {
            op if fits => op,
            op if op.unlocks() => Op::Unlock,
            _ => return self.answer(site, name, site.no_room(), false),
        };
        let in_doubt = route.in_doubt.then_some(route.known);
        let call = Call { db: name.db, client: route.client, ticket: route.ticket, op, in_doubt };

        let stored = site.store.get(&key);
        let is_stored = stored.is_some();
        if !is_stored && op == Op::Delete {
            return self.answer(site, name, Reply::Deleted(Rsn(0)), false);
        }
        let mut record = site.view.owned(&key, stored).expect("visitors come to the DMASTER");
        let before = record.header;
        if first {
            self.count(&mut record.header, me);
        }
        let Step { mut change, verdict } =
            execute(&record, &call, site.now, &*site.settings.conditions);
        let changed = change != Change::None;

        let outcome = match verdict {
            Verdict::Read(image) if changed => Ok(Reply::Locked(image.copied())),
            Verdict::Read(image) => {
                let borrower = site.roster.by_vnn(self.src).filter(|_| {
                    site.settings.read_copies && self.src != me && is_stored && !route.full
                });
                let lent = borrower.is_some_and(|borrower| {
                    lending::consider(&mut record, before.laccessor != self.src, borrower.peer.node)
                });
                site.counters.copies_lent += u64::from(lent);
                Ok(Reply::Fetched { image: site.last_read.copy(name, image), lent })
            }
            Verdict::Done(rsn) => Ok(match op {
                Op::Unlock => Reply::Unlocked,
                Op::Delete => Reply::Deleted(rsn),
                Op::Remove { .. } => Reply::Removed,
                Op::Append { .. } => Reply::Appended(Image { rsn, ..Image::default() }),
                _ => Reply::Stored(rsn),
            }),
            Verdict::Refused(status, why) => Ok(Reply::Error(Failure::new(status, why))),
            Verdict::Blocked(blocker) => self.blocked(blocker, site.now),
        };
        if !changed && is_stored && record.header != before {
            change = Change::Header(record.header);
        }
        site.store.apply(&key, change);

        let reply = match outcome {
            Err(waits) => return waits,
            Ok(Reply::Unlocked) if !fits => site.no_room(),
            Ok(Reply::Appended(Image { rsn, .. })) if self.src != me => {
                Reply::Appended(self.grant(site, &key, rsn))
            }
            Ok(reply) => reply,
        };
        self.answer(site, name, reply, changed)
    }

    fn answer<S: Store>(
        &self,
        site: &mut Site<S>,
        name: &Name,
        reply: Reply,
        changed: bool,
    ) -> Attempt {
        site.reply(self.src, name.db, self.reqid, reply);
        Attempt::Answered { changed }
    }

    /// Whether the store has room for what the request would add.
    fn fits<S: Store>(&self, site: &mut Site<S>, key: &Key) -> bool {
        let (added, replaces) = match &self.request.op {
            Op::Store { value } | Op::StoreUnlock { value: Some(value) } => (value.len(), true),
            // Its piece may be there already, and a refusal would leave it there for good.
            Op::Append { .. } if self.request.route.in_doubt => return true,
            Op::Append { data, .. } => (data.len(), false),
            Op::FetchLocked { .. } => (0, true),
            _ => return true,
        };
        site.store.has_room(key.bytes.len() + added)
            || replaces && site.store.get(key).is_some_and(|old| old.image().packed_len() >= added)
    }

    /// The error for a request whose time is up, or else how long it may wait.
    fn blocked(&self, blocker: Blocker, now: Time) -> Result<Reply, Attempt> {
        let after = |ms: u32| self.arrived + Duration::from_millis(ms.into());
        let Request { timeout_ms, wait_ms, .. } = self.request;
        let waits = |until| Err(Attempt::Waits { until: Some(until), revoke: NodeSet::EMPTY });
        let failure = match blocker {
            // Copies come back within a round trip, or there is a recovery.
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

    /// What the client's node must note of the piece that got `rsn`: the piece, and the value that
    /// it was admitted beside, unless that node has it already.
    fn grant<S: Store>(&self, site: &mut Site<S>, key: &Key, rsn: Rsn) -> Image {
        let record = site.store.get(key).expect("a record with a piece is stored");
        let base = record.header.base;
        let value = record.value.filter(|_| base != self.request.route.known);
        let pieces = Pieces::pack(record.pieces().find(|piece| piece.rsn == rsn));
        Image { rsn, base, value: value.map(Bytes::copy_from_slice), pieces: pieces.into() }
    }
}
