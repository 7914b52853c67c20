//! Every operation on a record that this node owns, for the bypass and the daemon alike.

use std::ops::Range;
use std::time::Duration;

use ctdb_protocol::data::Update;
use ctdb_protocol::limits::{MAX_PIECES, MAX_RECORD};
use ctdb_protocol::message::{Op, Status};
use ctdb_protocol::{ClientId, ConditionId, DbId, Image, NodeSet, Piece, Pieces, Rsn, Time};

use crate::condition::claim::identity;
use crate::condition::{self, Conditions, FairLock, Judgement};
use crate::index::PieceIndex;
use crate::record::{Change, Edit, Flags, Guard, Header, Lock, Record};

/// An operation, and who asks for it.
#[derive(Clone, Copy, Debug)]
pub struct Call<'a> {
    /// The database, since each has its own conditions.
    pub db: DbId,
    /// The client that asks.
    pub client: ClientId,
    /// The client's REQID. It names the lock or piece that the call makes, or the lock it releases.
    pub ticket: u32,
    /// The operation, with its arguments.
    pub op: Op<&'a [u8]>,
    /// Set when the call is retried after a recovery, because a lost node may have done it already.
    /// The record's `base` was at least this RSN at that time.
    pub in_doubt: Option<Rsn>,
}

/// The effect of an operation, and its result.
#[derive(Debug)]
pub struct Step<'c, 'r> {
    /// The change that the caller must apply to the record.
    pub change: Change<'c>,
    /// The result to report to the client.
    pub verdict: Verdict<'r>,
}

/// The result of an operation. It borrows from the record as it was before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict<'r> {
    /// A fetch, locked or not, found these contents. A claim finds only its piece's RSN.
    Read(Image<&'r [u8]>),
    /// The operation is done. This is the record's new RSN, or zero if a delete found no record.
    Done(Rsn),
    /// The operation has to wait.
    Blocked(Blocker<'r>),
    /// The operation is refused, with this status and an explanation that may be empty.
    Refused(Status, &'static str),
}

/// What an operation would have to wait for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Blocker<'r> {
    /// This lock has to be released, or to expire.
    Lock(Lock),
    /// The append's condition has to hold. This piece, if the condition named one, is in the way.
    Conflict(Option<Piece<'r>>),
    /// The record has to change from the RSN that the fetch gave.
    Unchanged,
    /// These nodes have to give up their read copies.
    Lent(NodeSet),
}

/// Works out what `call` does to `record` at `now`.
#[inline(always)]
pub fn execute<'c, 'r>(
    record: &Record<'r>,
    call: &Call<'c>,
    now: Time,
    conditions: &(impl Conditions + ?Sized),
) -> Step<'c, 'r> {
    execute_indexed(record, None, call, now, conditions)
}

/// Like [`execute`], with the record's `index` if it has one. Where several pieces are in an
/// append's way, an index names any of them.
#[doc(hidden)]
#[inline(always)]
pub fn execute_indexed<'c, 'r>(
    record: &Record<'r>,
    index: Option<&mut PieceIndex>,
    call: &Call<'c>,
    now: Time,
    conditions: &(impl Conditions + ?Sized),
) -> Step<'c, 'r> {
    let unchanged = |verdict| Step { change: Change::None, verdict };
    attempt(record, index, call, now, conditions).unwrap_or_else(unchanged)
}

/// The body of [`execute`]. `Err` carries every verdict that leaves the record as it is, a
/// successful fetch included.
#[inline(always)]
fn attempt<'c, 'r>(
    record: &Record<'r>,
    mut index: Option<&mut PieceIndex>,
    call: &Call<'c>,
    now: Time,
    conditions: &(impl Conditions + ?Sized),
) -> Result<Step<'c, 'r>, Verdict<'r>> {
    let header = record.header;
    let freed = Header { guard: Guard::Free, ..header };
    match call.op {
        Op::Fetch { after } => {
            require_changed(&header, after)?;
            Err(Verdict::Read(record.image()))
        }
        Op::FetchLocked { lock_ms, after } => {
            require_changed(&header, after)?;
            require_unguarded(&header, now)?;
            let deadline = now + Duration::from_millis(lock_ms.into());
            let guard = Guard::Locked(Lock { client: call.client, ticket: call.ticket, deadline });
            let change = Change::Header(Header { guard, ..header });
            Ok(Step { change, verdict: Verdict::Read(record.image()) })
        }
        Op::Unlock => {
            require_lock(&header, call, now)?;
            Ok(Step { change: Change::Header(freed), verdict: Verdict::Done(header.rsn) })
        }
        Op::StoreUnlock { value } => {
            require_lock(&header, call, now)?;
            Ok(replace(record, freed, value).unwrap_or_else(|refusal| unlock(freed, refusal)))
        }
        Op::Store { value } => {
            require_unguarded(&header, now)?;
            replace(record, freed, Some(value))
        }
        Op::Delete => {
            // Repeating a delete that may have been done would destroy a later store. It is safe
            // only if it changes nothing and has no lock to wait for, so that it cannot time out.
            let is_no_op = record.is_vacant() && header.guard.is_free(now);
            if call.in_doubt.is_some_and(|base| header.base > base) && !is_no_op {
                let why = "the node that had the record was lost, and the record has changed since";
                return Err(Verdict::Refused(Status::OUTCOME_UNKNOWN, why));
            }
            require_unguarded(&header, now)?;
            replace(record, freed, None)
        }
        Op::Append { data, .. } if call.op.is_claim() => {
            Err(claim(record, index, call.client, data))
        }
        Op::Append { data, .. } if call.op.is_update() => {
            require_unguarded(&header, now)?;
            // A change borrows its value, so the caller works a sum out and stores that.
            let Some(Update::Put(expect, value)) = Update::decode(data) else {
                return Err(Verdict::Refused(Status::INVALID, "the update is malformed"));
            };
            expect.check(&record.image()).map_err(|why| Verdict::Refused(Status::UNMET, why))?;
            replace(record, freed, value)
        }
        Op::Append { condition, data, checked_at } => {
            let (owner, ticket) = (call.client, call.ticket);
            if call.in_doubt.is_some()
                && let Some((piece, _)) = find_piece_indexed(
                    record,
                    index.as_deref_mut(),
                    owner,
                    condition,
                    data,
                    Some(ticket),
                )
            {
                return Err(Verdict::Done(piece.rsn));
            }
            let piece = Piece { owner, rsn: header.rsn.next(), ticket, condition, data };
            let Some(checked_at) = checked_at else {
                require_unguarded(&header, now)?;
                admit(record, index.as_deref_mut(), call.db, &piece, conditions)?;
                return append(record, index, freed, piece);
            };
            require_lock(&header, call, now)?;
            let stale = Verdict::Refused(Status::NOT_LOCKED, "a piece went during the check");
            let step = if header.rsn == checked_at {
                append(record, index, freed, piece)
            } else {
                Err(stale)
            };
            Ok(step.unwrap_or_else(|refusal| unlock(freed, refusal)))
        }
        // A remove waits for no lock, so that closing a file can never deadlock.
        Op::Remove { condition, data, piece } => {
            match find_piece_indexed(record, index, call.client, condition, data, piece) {
                Some((_, place)) => Ok(edit(header, Edit::Cut(place))),
                None => Err(Verdict::Refused(Status::NOT_HELD, "")),
            }
        }
    }
}

/// Tells whether a client's place in the line of a fair lock holds that lock.
fn claim<'r>(
    record: &Record<'r>,
    index: Option<&mut PieceIndex>,
    client: ClientId,
    data: &[u8],
) -> Verdict<'r> {
    let Some(claim) = FairLock::from_bytes(data) else {
        return Verdict::Refused(Status::INVALID, "a claim takes 13 bytes");
    };
    index.into_iter().for_each(|index| index.count_pass(record.pieces));
    match claim.find(client, record.pieces()) {
        Some((piece, None)) => Verdict::Read(Image { rsn: piece.rsn, ..Image::default() }),
        Some((_, ahead)) => Verdict::Blocked(Blocker::Conflict(ahead)),
        None => Verdict::Refused(Status::NOT_HELD, ""),
    }
}

/// Finds the oldest piece of `owner` that a remove of `data` identifies. Returns it with its byte
/// range in the packed pieces.
#[inline(always)]
pub fn find_piece<'r>(
    record: &Record<'r>,
    owner: ClientId,
    condition: ConditionId,
    data: &[u8],
    ticket: Option<u32>,
) -> Option<(Piece<'r>, Range<usize>)> {
    find_piece_indexed(record, None, owner, condition, data, ticket)
}

/// Like [`find_piece`], with the record's `index` if it has one.
#[doc(hidden)]
#[inline(always)]
pub fn find_piece_indexed<'r>(
    record: &Record<'r>,
    index: Option<&mut PieceIndex>,
    owner: ClientId,
    condition: ConditionId,
    data: &[u8],
    ticket: Option<u32>,
) -> Option<(Piece<'r>, Range<usize>)> {
    let name = (owner, condition, data);
    let indexed = index.map(|it| it.find(record.pieces, name, |held| is_meant(held, name, ticket)));
    if let Some(found) = indexed.flatten() {
        return found;
    }
    record.pieces().first_match(
        #[inline(always)]
        |held| is_meant(held, name, ticket),
    )
}

#[inline(always)]
fn is_meant(
    held: &Piece,
    (owner, condition, data): (ClientId, ConditionId, &[u8]),
    ticket: Option<u32>,
) -> bool {
    held.owner == owner
        && held.condition == condition
        && ticket.is_none_or(|ticket| ticket == held.ticket)
        && identity(condition, data) == identity(condition, held.data)
}

#[inline(always)]
fn require_changed(header: &Header, after: Option<Rsn>) -> Result<(), Verdict<'static>> {
    if after == Some(header.rsn) { Err(Verdict::Blocked(Blocker::Unchanged)) } else { Ok(()) }
}

#[inline(always)]
fn require_unguarded(header: &Header, now: Time) -> Result<(), Verdict<'static>> {
    match header.guard {
        Guard::Locked(lock) if now < lock.deadline => Err(Verdict::Blocked(Blocker::Lock(lock))),
        Guard::Lent(holders) => Err(Verdict::Blocked(Blocker::Lent(holders))),
        Guard::Locked(_) | Guard::Free => Ok(()),
    }
}

#[inline(always)]
fn require_lock(header: &Header, call: &Call, now: Time) -> Result<(), Verdict<'static>> {
    match header.guard {
        Guard::Locked(Lock { client, ticket, deadline })
            if (client, ticket) == (call.client, call.ticket) && now < deadline =>
        {
            Ok(())
        }
        _ => Err(Verdict::Refused(Status::NOT_LOCKED, "")),
    }
}

#[inline(always)]
fn admit<'r>(
    record: &Record<'r>,
    index: Option<&mut PieceIndex>,
    db: DbId,
    piece: &Piece,
    conditions: &(impl Conditions + ?Sized),
) -> Result<(), Verdict<'r>> {
    let judgement = condition::judge(record, index, db, piece, conditions);
    match judgement.map_err(|obstacle| Verdict::Blocked(Blocker::Conflict(Some(obstacle))))? {
        Judgement::Admit => Ok(()),
        Judgement::Refuse(place) => {
            let obstacle = place.and_then(|place| record.pieces().nth(place));
            Err(Verdict::Blocked(Blocker::Conflict(obstacle)))
        }
        Judgement::Invalid(why) => Err(Verdict::Refused(Status::INVALID, why)),
        Judgement::Unknown => Err(Verdict::Refused(Status::UNKNOWN_CONDITION, "")),
    }
}

const TOO_LARGE: Verdict = Verdict::Refused(Status::TOO_LARGE, "a record holds at most 16 MiB");

#[inline(always)]
fn append<'c, 'r>(
    record: &Record,
    index: Option<&mut PieceIndex>,
    header: Header,
    piece: Piece<'c>,
) -> Result<Step<'c, 'r>, Verdict<'r>> {
    let packed = record.image().packed_len() + piece.packed_len();
    // A record that is smaller than this cannot be near either limit, so its pieces need not be
    // counted.
    if packed > MAX_PIECES * Piece::HEAD {
        let (count, data) = index.and_then(|it| it.totals(record.pieces)).unwrap_or_else(|| {
            record.pieces().fold((0, 0), |(count, data), held| (count + 1, data + held.data.len()))
        });
        if count >= MAX_PIECES {
            return Err(Verdict::Refused(Status::TOO_LARGE, "a record has at most 131,072 pieces"));
        }
        if record.value.map_or(0, <[u8]>::len) + data + piece.data.len() > MAX_RECORD {
            return Err(TOO_LARGE);
        }
    }
    Ok(edit(header, Edit::Append(piece)))
}

#[inline(never)]
fn has_fair_lock(pieces: &[u8]) -> bool {
    Pieces(pieces).any(|piece| piece.condition == ConditionId::LOCK)
}

#[inline(always)]
fn replace<'c, 'r>(
    record: &Record,
    header: Header,
    value: Option<&'c [u8]>,
) -> Result<Step<'c, 'r>, Verdict<'r>> {
    if value.is_some_and(|value| value.len() > MAX_RECORD) {
        return Err(TOO_LARGE);
    }
    // The holder would not hear of its loss, and a rival would be granted the lock beside it.
    if !record.pieces.is_empty() && has_fair_lock(record.pieces) {
        let why = "the record is a lock that is held; to free it, end the process that \
                   `ctdb holders` shows";
        return Err(Verdict::Refused(Status::INVALID, why));
    }
    Ok(edit(Header { base: header.rsn.next(), ..header }, Edit::Replace { value, pieces: &[] }))
}

#[inline(always)]
fn edit<'c, 'r>(mut header: Header, edit: Edit<'c>) -> Step<'c, 'r> {
    header.rsn = header.rsn.next();
    header.flags.set(Flags::IDLE, false);
    header.flags.set(Flags::FETCHED, false);
    Step { change: Change::Edit(header, edit), verdict: Verdict::Done(header.rsn) }
}

/// Releases the lock and reports `verdict`: a call that unlocks does so even when the rest of it
/// fails.
#[inline(always)]
fn unlock<'c>(freed: Header, verdict: Verdict<'_>) -> Step<'c, '_> {
    Step { change: Change::Header(freed), verdict }
}
