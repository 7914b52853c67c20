//! One request at its record's DMASTER, and one attempt to carry it out.

use std::time::Duration;

use bytes::Bytes;
use ctdb_protocol::data::{Update, add};
use ctdb_protocol::message::{Failure, Op, Reply, Request, Route, Status};
use ctdb_protocol::{ConditionId, DbId, Image, NodeSet, Piece, Pieces, Rsn, Time, Vnn};
use ltdb::{
    Blocker, Call, Change, Edit, Header, Key, Record, Step, Store, Verdict, execute_indexed,
};

use super::fanout::{self, SharedImage};
use super::lines::{Holder, Standing};
use super::read_copies;
use crate::batch_release;
use crate::context::Context;
use crate::key::OwnedKey;

/// However short its timeouts, a request waits this long for a process that has the record in a
/// file. Such a process is usually through within microseconds.
const MIN_FILES_WAIT_MS: u32 = 1000;

/// A request that has reached its record's DMASTER, from this node or another.
pub struct OwnerRequest {
    pub src: Vnn,
    pub reqid: u32,
    pub body: Request,
    arrived: Time,
}

pub enum Attempt {
    /// The reply has been sent. If the record has `changed`, `freed` says for whom that matters.
    Answered {
        changed: bool,
        freed: Freed,
    },
    Waits(Wait),
}

/// Why a request cannot be answered yet.
pub struct Wait {
    pub cause: WaitsFor,
    /// When to try again, even if nothing changes.
    pub until: Option<Time>,
    /// When the lock expires that is in the request's way.
    pub lock_expiry: Option<Time>,
    /// The read copies that are in the request's way.
    pub revoke: NodeSet,
    /// Whether the attempt has taken something back from the files, which may free any waiter.
    pub wakes_all: bool,
    /// The line that the request stands in, if the piece in its way blocks others like it.
    pub standing: Option<Box<Standing>>,
}

/// What must happen before a waiting request is worth another try.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum WaitsFor {
    /// The older requests have been tried. This one has not been tried at all.
    Turn,
    /// Its deadline has come.
    Deadline,
    /// This node's files let go of the record. The request has not been tried yet.
    Files,
    /// The record's lock is released.
    Lock,
    /// All read copies are back.
    ReadCopies,
    /// The piece with this RSN is gone.
    Piece(Rsn),
    /// It has become the first in its line. A shared lock also goes on once its own handle has
    /// taken the byte exclusively.
    Predecessor(Option<Holder>),
    /// Some piece of this mutex or semaphore is gone.
    Vacancy(u32),
    /// The record's contents have changed in any way.
    Change,
}

/// The waiters that a change to a record may have unblocked.
pub enum Freed {
    All,
    Some(Vec<WaitsFor>),
}

/// What an attempt needs beside the record.
pub struct Scratch<'a> {
    pub image: &'a mut SharedImage,
    /// Whether the record has waiters. If it has none, nobody needs to know what was freed.
    pub pinned: bool,
    /// Whether this node's clients have too many answers left to read.
    pub clients_are_behind: bool,
}

/// What a node can run out of.
#[derive(Clone, Copy)]
enum Shortage {
    Room,
    Rsns,
}

impl Shortage {
    fn reply<S: Store>(self, cx: &Context<S>) -> Reply {
        let why = "the record has used up its RSNs, and no recovery can start; see `ctdb status`";
        match self {
            Self::Room => cx.no_room(),
            Self::Rsns => Reply::Error(Failure::new(Status::UNAVAILABLE, why)),
        }
    }
}

impl Wait {
    pub fn of(cause: WaitsFor, until: Option<Time>) -> Self {
        Self {
            cause,
            until,
            lock_expiry: None,
            revoke: NodeSet::EMPTY,
            wakes_all: false,
            standing: None,
        }
    }
}

impl WaitsFor {
    /// Whether all requests that wait for this are blocked for as long as the oldest of them is.
    pub fn blocks_whole_group(self) -> bool {
        matches!(self, Self::Lock | Self::ReadCopies | Self::Vacancy(_))
    }
}

impl Freed {
    const NOBODY: Self = Self::Some(Vec::new());

    /// Works out whom `change` to `record` may unblock. A batch release has `released` its pieces.
    fn by(change: &Change, record: &Record, released: Option<&[u8]>) -> Self {
        let (header, gone) = match change {
            Change::None => return Self::NOBODY,
            Change::Header(header) => (header, released),
            Change::Edit(header, Edit::Append(_)) => (header, Some(&[][..])),
            Change::Edit(header, Edit::Cut(place)) => (header, Some(&record.pieces[place.clone()])),
            Change::Edit(..) | Change::Remove => return Self::All,
        };
        let mut causes = Vec::new();
        causes.extend((header.guard != record.header.guard).then_some(WaitsFor::Lock));
        causes.extend(gone.map(|_| WaitsFor::Change));
        for piece in Pieces(gone.unwrap_or_default()) {
            causes.push(cause_of(piece.condition, Some(piece)));
        }
        Self::Some(causes)
    }
}

/// About how many bytes an operation has had to read or move. `searched` is what a search of the
/// record's pieces has cost, if there was one.
fn bytes_touched(searched: usize, change: &Change, verdict: &Verdict, op: Op<&[u8]>) -> usize {
    match (op, verdict, change) {
        _ if op.is_claim() => searched,
        (_, Verdict::Read(image), _) => image.packed_len(),
        (_, _, Change::Edit(_, Edit::Replace { value, .. })) => value.map_or(0, <[u8]>::len),
        (Op::Append { data, .. } | Op::Remove { data, .. }, ..) => searched + data.len(),
        _ => 0,
    }
}

/// What an append under `condition` waits for, if `obstacle` is the piece in its way.
fn cause_of(condition: ConditionId, obstacle: Option<Piece>) -> WaitsFor {
    match obstacle {
        // A program's own condition may depend on anything in the record.
        _ if condition < ConditionId::FIRST_BUILT_IN => WaitsFor::Change,
        _ if condition.limit().is_some() => WaitsFor::Vacancy(condition.0),
        Some(piece) => WaitsFor::Piece(piece.rsn),
        None => WaitsFor::Change,
    }
}

impl OwnerRequest {
    pub fn new(src: Vnn, reqid: u32, body: Request, arrived: Time) -> Self {
        Self { src, reqid, body, arrived }
    }

    /// Whether the request could take something that an older one waits for. A read or a release
    /// cannot, and neither can the holder of the record's lock.
    pub fn competes(&self) -> bool {
        !(self.body.op.unlocks() || matches!(self.body.op, Op::Fetch { .. } | Op::Remove { .. }))
    }

    /// Whether the request has waited for the files as long as it would for a lock. One that is in
    /// doubt waits on, since only a try can tell what a lost node has carried out.
    pub fn has_waited_out_files(&self, now: Time) -> bool {
        let longest = self.body.timeout_ms.max(self.body.wait_ms).max(MIN_FILES_WAIT_MS);
        !self.body.route.in_doubt && now >= self.arrived + Duration::from_millis(longest.into())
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
        scratch: Scratch,
        first: bool,
    ) -> Attempt {
        cx.budget.charge(0);
        let (key, route, me) = (owned_key.borrowed(), self.body.route, cx.cluster.vnn());
        // An old node would keep the wrong shadow copy of an update, and repeat it after a recovery.
        if let Err(failure) = cx.cluster.check_update(&self.body.op, self.src) {
            return self.answer(cx, key.db, Reply::Error(failure));
        }
        let mut op = self.body.op.map(|bytes| &bytes[..]);
        let released = batch_release::pieces_of(&self.body.op).map(|packed| &packed[..]);
        let mut shortage = (!self.fits(cx, &key)).then_some(Shortage::Room);
        if let Some(until) = self.delay(cx, &key, &scratch) {
            return Attempt::Waits(Wait::of(WaitsFor::Deadline, Some(until)));
        }

        let (stored, mut index) = match op {
            Op::Append { .. } | Op::Remove { .. } if released.is_none() => {
                cx.store.get_indexed(&key)
            }
            _ => (cx.store.get(&key), None),
        };
        let is_stored = stored.is_some();
        if !is_stored && op == Op::Delete {
            return self.answer(cx, key.db, Reply::Deleted(Rsn(0)));
        }
        let mut record =
            cx.cluster.view.owned(&key, stored).expect("a record with waiters stays here");
        let before = record.header;
        // The last sixteenth of a generation's RSNs is kept for removes, which must never fail.
        if cx.cluster.view.has_used(before.rsn, 15) && self.needs_rsn() {
            shortage = Some(Shortage::Rsns);
        }
        match shortage {
            // A store under a lock must release that lock, even if the store itself is refused.
            Some(_) if op.unlocks() => op = Op::Unlock,
            Some(shortage) => {
                let refusal = shortage.reply(cx);
                return self.answer(cx, key.db, refusal);
            }
            None => {}
        }
        let sum = match Update::of(&self.body.op) {
            Some(Update::Add(amount)) if before.guard.is_free(cx.now) => {
                match add(record.value, amount) {
                    Ok(sum) => Some(sum),
                    Err(why) => {
                        let refusal = Reply::Error(Failure::new(Status::INVALID, why));
                        return self.answer(cx, key.db, refusal);
                    }
                }
            }
            _ => None,
        };
        let op = sum.as_deref().map_or(op, |value| Op::Store { value });
        let in_doubt = route.in_doubt.then_some(route.known);
        let call = Call { db: key.db, client: route.client, ticket: route.ticket, op, in_doubt };
        if first {
            self.count_access(&mut record.header, me);
        }
        let cuts = released.map(|packed| batch_release::places(&record, packed));
        let Step { mut change, verdict } = match &cuts {
            None => execute_indexed(
                &record,
                index.as_deref_mut(),
                &call,
                cx.now,
                &*cx.settings.conditions,
            ),
            Some(cuts) => {
                let header = Header { rsn: before.rsn.next(), ..record.header };
                let change = if cuts.is_empty() { Change::None } else { Change::Header(header) };
                Step { change, verdict: Verdict::Done(header.rsn) }
            }
        };
        let changed = change != Change::None;
        if changed && (matches!(change, Change::Edit(..)) || cuts.is_some()) {
            cx.outbox.note_change(&key);
        }
        let freed =
            if scratch.pinned { Freed::by(&change, &record, released) } else { Freed::NOBODY };
        let searched = index.map_or(record.pieces.len(), |index| index.take_cost());
        cx.budget.charge_bytes(bytes_touched(searched, &change, &verdict, op));

        let outcome = match verdict {
            Verdict::Read(image) if changed => Ok(Reply::Locked(image.copied())),
            Verdict::Read(image) if op.is_claim() => {
                Ok(Reply::Fetched { image: image.copied(), lent: false })
            }
            Verdict::Read(image) => {
                let reader = cx.cluster.node_of(self.src).filter(|_| {
                    cx.settings.read_copies && self.src != me && is_stored && !route.full
                });
                let lent = reader.is_some_and(|reader| {
                    read_copies::try_lend(&mut record, before.laccessor != self.src, reader)
                });
                cx.counters.copies_lent += u64::from(lent);
                Ok(Reply::Fetched { image: scratch.image.copy(owned_key, image), lent })
            }
            Verdict::Done(rsn) => Ok(match op {
                Op::Unlock => Reply::Unlocked,
                Op::Delete => Reply::Deleted(rsn),
                Op::Remove { .. } => Reply::Removed,
                _ if op.adds_piece() => Reply::Appended(Image { rsn, ..Image::default() }),
                _ if sum.is_some() => {
                    let image = Image { rsn, base: rsn, value: sum.clone(), pieces: Bytes::new() };
                    Reply::Fetched { image, lent: false }
                }
                _ => Reply::Stored(rsn),
            }),
            Verdict::Refused(status, why) => Ok(Reply::Error(Failure::new(status, why))),
            Verdict::Blocked(blocker) => self.blocked(blocker, cx.now),
        };
        if !changed && is_stored && record.header != before {
            change = Change::Header(record.header);
        }
        match (cuts, change) {
            (Some(cuts), Change::Header(header)) if changed => cx.store.cut(&key, header, &cuts),
            (_, change) => cx.store.apply(&key, change),
        }

        let reply = match outcome {
            Err(wait) => return Attempt::Waits(wait),
            Ok(Reply::Unlocked) => shortage.map_or(Reply::Unlocked, |it| it.reply(cx)),
            Ok(Reply::Appended(Image { rsn, .. })) if self.src != me => {
                Reply::Appended(self.grant(cx, &key, rsn))
            }
            Ok(reply) => reply,
        };
        cx.reply(self.src, key.db, self.reqid, reply);
        Attempt::Answered { changed, freed }
    }

    /// Answers a request that has changed nothing.
    pub fn answer<S: Store>(&self, cx: &mut Context<S>, db: DbId, reply: Reply) -> Attempt {
        cx.reply(self.src, db, self.reqid, reply);
        Attempt::Answered { changed: false, freed: Freed::NOBODY }
    }

    /// Until when to put the request off, because its answer would be large and its reader is behind.
    fn delay<S: Store>(&self, cx: &mut Context<S>, key: &Key, scratch: &Scratch) -> Option<Time> {
        let is_remote = self.src != cx.cluster.vnn();
        let (after, is_behind) = match self.body.op {
            Op::Fetch { after } if !is_remote => (after, scratch.clients_are_behind),
            Op::Fetch { after } | Op::FetchLocked { after, .. } => {
                (after, fanout::is_behind(cx, self.src))
            }
            // A grant may carry the value, and a refusal carries a piece.
            Op::Append { checked_at: None, .. } => (None, fanout::is_behind(cx, self.src)),
            _ => return None,
        };
        let record = is_behind.then(|| cx.store.get(key))??;
        let is_large = fanout::is_large(record.image().packed_len(), is_remote);
        (is_large && Some(record.header.rsn) != after).then(|| cx.now + fanout::RETRY)
    }

    /// Whether the store has room for what the request would add.
    fn fits<S: Store>(&self, cx: &mut Context<S>, key: &Key) -> bool {
        let (added, replaces) = match &self.body.op {
            Op::Store { value } | Op::StoreUnlock { value: Some(value) } => (value.len(), true),
            // The piece may be there already, and a refusal would leave it there for good.
            Op::Append { .. } if self.body.route.in_doubt => return true,
            claim if claim.is_claim() => return true,
            // A counter seldom grows, so it goes on counting on a full node.
            Op::Append { .. } if matches!(Update::of(&self.body.op), Some(Update::Add(_))) => {
                (0, true)
            }
            Op::Append { data, .. } => (data.len(), self.body.op.is_update()),
            Op::FetchLocked { .. } => (0, true),
            _ => return true,
        };
        cx.store.has_room(key.bytes.len() + added)
            || replaces && cx.store.get(key).is_some_and(|old| old.image().packed_len() >= added)
    }

    /// Whether the request would take an RSN, and can be refused without leaving a piece behind.
    fn needs_rsn(&self) -> bool {
        match self.body.op {
            Op::Store { .. } | Op::StoreUnlock { .. } | Op::Delete => true,
            Op::Append { .. } => !self.body.route.in_doubt && !self.body.op.is_claim(),
            _ => false,
        }
    }

    /// The reply to a blocked request whose time is up, or else what the request waits for.
    fn blocked(&self, blocker: Blocker, now: Time) -> Result<Reply, Wait> {
        let after = |ms: u32| self.arrived + Duration::from_millis(ms.into());
        let Request { timeout_ms, wait_ms, .. } = self.body;
        let failure = match (blocker, &self.body.op) {
            // Read copies come back within a round trip, or there is a recovery.
            (Blocker::Lent(revoke), _) => {
                return Err(Wait { revoke, ..Wait::of(WaitsFor::ReadCopies, None) });
            }
            (Blocker::Lock(lock), _) => {
                let wait = Wait::of(WaitsFor::Lock, Some(after(timeout_ms.max(wait_ms))));
                if Some(now) < wait.until {
                    return Err(Wait { lock_expiry: Some(lock.deadline), ..wait });
                }
                Failure::new(Status::TIMEOUT, format!("the record is locked by {}", lock.client))
            }
            (Blocker::Conflict(piece), &Op::Append { condition, ref data, .. })
                if now < after(wait_ms) =>
            {
                let wait = Wait::of(cause_of(condition, piece), Some(after(wait_ms)));
                let obstacle = piece.filter(|piece| piece.condition == condition);
                let standing =
                    obstacle.and_then(|it| Standing::of(self.body.route.client, data, &it));
                return Err(Wait { standing: standing.map(Box::new), ..wait });
            }
            _ if now < after(wait_ms) => {
                return Err(Wait::of(WaitsFor::Change, Some(after(wait_ms))));
            }
            (Blocker::Unchanged, _) => Failure::new(Status::TIMEOUT, "the record has not changed"),
            (Blocker::Conflict(piece), _) => {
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
        let Route { client: owner, ticket, .. } = self.body.route;
        let Op::Append { condition, ref data, .. } = self.body.op else {
            unreachable!("only an append is granted a piece");
        };
        let pieces = Pieces::pack([Piece { owner, rsn, ticket, condition, data }]);
        cx.budget.charge_bytes(value.map_or(0, <[u8]>::len));
        Image { rsn, base, value: value.map(Bytes::copy_from_slice), pieces: pieces.into() }
    }
}
