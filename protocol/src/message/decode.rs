//! Reads the body of a message. Whatever follows the fields that this version knows is skipped.

use bytes::Bytes;

use super::body::{Body, Entry, Op, Recovery, Reply, Request, Route, Session, Upkeep, Welcome};
use super::codes::*;
use super::status::{Failure, Status};
use crate::ids::{ClientId, ConditionId, DbId, Rsn, Vnn};
use crate::record::{Image, Piece, Pieces};
use crate::time::Time;
use crate::wire::{DecodeError, Reader};

type Result<T> = std::result::Result<T, DecodeError>;

pub(super) fn body(operation: u32, from: &mut Reader) -> Result<Body> {
    Ok(match operation {
        REQ_FETCH
        | REQ_FETCH_LOCKED
        | REQ_STORE_UNLOCK
        | REQ_DELETE
        | REQ_UNLOCK
        | REQ_CONDITIONAL_APPEND
        | REQ_REMOVE_TRIGGER
        | REQ_STORE => Body::Request(request(operation, from)?),
        CANCEL => Body::Cancel { key: from.key()? },
        REQUEST_DMASTER => {
            from.u32()?; // Skips REQTIMEOUT, which a handover does not use.
            Body::RequestDmaster {
                dmaster: Vnn(from.u32()?),
                key: from.key()?,
                image: image(from)?,
            }
        }

        REPLY_FETCH => Body::Reply(Reply::Fetched { image: image(from)?, lent: from.u8()? != 0 }),
        REPLY_FETCH_LOCKED => Body::Reply(Reply::Locked(image(from)?)),
        REPLY_STORE_UNLOCK => Body::Reply(Reply::Stored(rsn(from)?)),
        REPLY_UNLOCK => Body::Reply(Reply::Unlocked),
        REPLY_DELETE => Body::Reply(Reply::Deleted(rsn(from)?)),
        REPLY_CONDITIONAL_APPEND => Body::Reply(Reply::Appended(from.trailing(image)?)),
        REPLY_REMOVE_TRIGGER => Body::Reply(Reply::Removed),
        REPLY_REDIRECT => Body::Reply(Reply::Redirect(Vnn(from.u32()?))),
        REPLY_DMASTER => Body::Reply(Reply::Dmaster { image: image(from)?, stay_ms: from.u32()? }),
        REPLY_PARKED => Body::Reply(Reply::Parked),
        REPLY_ERROR => Body::Reply(Reply::Error(Failure {
            status: Status(from.u32()?),
            message: from.text()?,
            obstacle: from.trailing(Reader::bytes)?,
        })),

        HELLO => Body::Session(Session::Hello { version: from.u32()? }),
        WELCOME => Body::Session(Session::Welcome(Welcome {
            version: from.u32()?,
            client: ClientId(from.u64()?),
            now: Time(from.u64()?),
            layout: from.u32()?,
            seat: from.u32()?,
            ltdb: from.bytes()?,
            persistent: from.trailing(|from| from.list(|from| from.u64().map(DbId)))?,
        })),
        ATTACH => Body::Session(Session::Attach(from.text()?)),
        ATTACHED => Body::Session(Session::Attached),
        ADMIN => Body::Session(Session::Admin(from.bytes()?)),
        ADMIN_REPLY => Body::Session(Session::AdminReply(from.bytes()?)),
        PERSISTENT => Body::Session(Session::Persistent(from.bytes()?)),

        REVOKE => Body::Upkeep(Upkeep::Revoke(from.key()?)),
        REVOKED => Body::Upkeep(Upkeep::Revoked { key: from.key()?, used: from.u8()? != 0 }),
        FORGET => Body::Upkeep(Upkeep::Forget(entries(from, rsn)?)),
        FORGOTTEN => Body::Upkeep(Upkeep::Forgotten(from.list(Reader::u32)?)),
        PURGE => Body::Upkeep(Upkeep::Purge(entries(from, rsn)?)),

        FROZEN => Body::Recovery(Recovery::Frozen {
            generation: from.u64()?,
            floor: rsn(from)?,
            map: from.bytes()?,
        }),
        CLAIMS => Body::Recovery(Recovery::Claims(entries(from, |_| Ok(()))?)),
        OFFERS => Body::Recovery(Recovery::Offers(entries(from, image)?)),
        OFFERED => Body::Recovery(Recovery::Offered(entries(from, |_| Ok(()))?)),
        STORED => Body::Recovery(Recovery::Stored),
        RECOVERED => Body::Recovery(Recovery::Recovered(entries(from, rsn)?)),

        unknown => Body::Unknown(unknown),
    })
}

fn request(operation: u32, from: &mut Reader) -> Result<Request> {
    let of_piece = matches!(operation, REQ_CONDITIONAL_APPEND | REQ_REMOVE_TRIGGER);
    let has_data = of_piece || matches!(operation, REQ_STORE_UNLOCK | REQ_STORE);

    let timeout_ms = from.u32()?;
    // This word is the CONDITIONID or the LCKTIMEOUT.
    let leading = if of_piece || operation == REQ_FETCH_LOCKED { from.u32()? } else { 0 };
    let key = from.key()?;
    let data = if has_data { from.bytes()? } else { Bytes::new() };

    let wait_ms = from.trailing(Reader::u32)?;
    let flags = from.trailing(Reader::u8)?;
    let has = |bit| flags & bit != 0;
    let argument = has(flag::ARGUMENT).then_some(from.trailing(Reader::u64)?);
    let route = Route {
        client: ClientId(from.trailing(Reader::u64)?),
        ticket: from.trailing(Reader::u32)?,
        hops: from.trailing(Reader::u8)?,
        known: from.trailing(rsn)?,
        in_doubt: has(flag::IN_DOUBT),
        full: has(flag::FULL),
    };

    let condition = ConditionId(leading);
    let op = match operation {
        REQ_FETCH => Op::Fetch { after: argument.map(Rsn) },
        REQ_FETCH_LOCKED => Op::FetchLocked { lock_ms: leading, after: argument.map(Rsn) },
        REQ_STORE_UNLOCK => Op::StoreUnlock { value: (!has(flag::DELETES)).then_some(data) },
        REQ_UNLOCK => Op::Unlock,
        REQ_STORE => Op::Store { value: data },
        REQ_DELETE => Op::Delete,
        REQ_CONDITIONAL_APPEND => Op::Append { condition, data, checked_at: argument.map(Rsn) },
        REQ_REMOVE_TRIGGER => {
            let too_wide = |_| DecodeError::Malformed("a piece's ticket does not fit in 32 bits");
            let piece = argument.map(u32::try_from).transpose().map_err(too_wide)?;
            Op::Remove { condition, data, piece }
        }
        _ => return Err(DecodeError::Malformed("the operation is not a request")),
    };
    Ok(Request { key, op, timeout_ms, wait_ms, route })
}

fn rsn(from: &mut Reader) -> Result<Rsn> {
    from.u64().map(Rsn)
}

/// Reads a record, and puts each piece's header back in front of its data.
fn image(from: &mut Reader) -> Result<Image> {
    const MISMATCH: DecodeError =
        DecodeError::Malformed("a record's value and pieces do not add up to its DATALEN");
    let mut data = Reader::new(from.bytes()?);
    let (rsn, base) = (rsn(from)?, rsn(from)?);
    let value = match from.u32()? {
        NO_VALUE => None,
        len => Some(data.take(len as usize).map_err(|_| MISMATCH)?),
    };
    let count = from.u32()? as usize;
    let heads = from.take(count.saturating_mul(Piece::HEAD))?;
    let data = data.rest();
    let mut rest = &data[..];
    let pieces = heads.as_chunks().0.iter().map_while(|head| Piece::take(head, &mut rest));
    let pieces = Pieces::pack(pieces);
    if pieces.len() != heads.len() + data.len() || !rest.is_empty() {
        return Err(MISMATCH);
    }
    Ok(Image { rsn, base, value, pieces: pieces.into() })
}

fn entries<T>(from: &mut Reader, about: fn(&mut Reader) -> Result<T>) -> Result<Vec<Entry<T>>> {
    from.list(|from| Ok(Entry { db: DbId(from.u64()?), key: from.key()?, about: about(from)? }))
}
