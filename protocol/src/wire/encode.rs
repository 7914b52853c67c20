//! Writes messages.

use bytes::{BufMut, BytesMut};

use super::{NO_VALUE, flag, opcode};
use crate::message::{Body, Entry, Message, Op, Recovery, Reply, Request, Session, Upkeep};
use crate::{Image, Rsn};

impl Message {
    /// Appends the message to `out`, with its length in front.
    pub fn encode(&self, out: &mut BytesMut) {
        let start = out.len();
        out.put_u32(0);
        out.put_u64(self.db.0);
        for word in [0, self.dest.0, self.src.0, self.reqid] {
            out.put_u32(word);
        }
        let operation = body(&self.body, out);
        let length = (out.len() - start - 4) as u32;
        out[start..][..4].copy_from_slice(&length.to_be_bytes());
        out[start + 12..][..4].copy_from_slice(&operation.to_be_bytes());
    }
}

/// Writes what follows the REQID, and returns the OPERATION. So do the functions that it calls.
fn body(body: &Body, out: &mut BytesMut) -> u32 {
    match body {
        Body::Request(inner) => request(inner, out),
        Body::Reply(inner) => reply(inner, out),
        Body::Cancel { key } => {
            bytes(key, out);
            opcode::CANCEL
        }
        Body::RequestDmaster { dmaster, key, image: record } => {
            out.put_u32(0); // REQTIMEOUT: a handover waits for no lock.
            out.put_u32(dmaster.0);
            bytes(key, out);
            image(record, out);
            opcode::REQUEST_DMASTER
        }
        Body::Upkeep(inner) => upkeep(inner, out),
        Body::Recovery(inner) => recovery(inner, out),
        Body::Session(inner) => session(inner, out),
        Body::Unknown(operation) => *operation,
    }
}

fn request(request: &Request, out: &mut BytesMut) -> u32 {
    let number = |rsn: &Option<Rsn>| rsn.map(|rsn| rsn.0);
    let (operation, leading, data, argument): (_, _, Option<&[u8]>, _) = match &request.op {
        Op::Fetch { after } => (opcode::REQ_FETCH, None, None, number(after)),
        Op::FetchLocked { lock_ms, after } => {
            (opcode::REQ_FETCH_LOCKED, Some(*lock_ms), None, number(after))
        }
        Op::StoreUnlock { value } => {
            (opcode::REQ_STORE_UNLOCK, None, Some(value.as_deref().unwrap_or_default()), None)
        }
        Op::Unlock => (opcode::REQ_UNLOCK, None, None, None),
        Op::Store { value } => (opcode::REQ_STORE, None, Some(value), None),
        Op::Delete => (opcode::REQ_DELETE, None, None, None),
        Op::Append { condition, data, checked_at } => {
            (opcode::REQ_CONDITIONAL_APPEND, Some(condition.0), Some(data), number(checked_at))
        }
        Op::Remove { condition, data, piece } => {
            (opcode::REQ_REMOVE_TRIGGER, Some(condition.0), Some(data), piece.map(u64::from))
        }
    };
    out.put_u32(request.timeout_ms);
    if let Some(word) = leading {
        out.put_u32(word);
    }
    bytes(&request.key, out);
    if let Some(data) = data {
        bytes(data, out);
    }

    let route = &request.route;
    let flags = [
        (flag::ARGUMENT, argument.is_some()),
        (flag::NO_VALUE, matches!(request.op, Op::StoreUnlock { value: None })),
        (flag::FULL, route.full),
        (flag::IN_DOUBT, route.in_doubt),
    ];
    out.put_u32(request.wait_ms);
    out.put_u8(flags.iter().map(|&(bit, set)| if set { bit } else { 0 }).sum());
    out.put_u64(argument.unwrap_or(0));
    out.put_u64(route.client.0);
    out.put_u32(route.ticket);
    out.put_u8(route.hops);
    out.put_u64(route.known.0);
    operation
}

fn reply(reply: &Reply, out: &mut BytesMut) -> u32 {
    match reply {
        Reply::Fetched { image: record, lent } => {
            image(record, out);
            out.put_u8(u8::from(*lent));
            opcode::REPLY_FETCH
        }
        Reply::Locked(record) => {
            image(record, out);
            opcode::REPLY_FETCH_LOCKED
        }
        Reply::Stored(rsn) => {
            out.put_u64(rsn.0);
            opcode::REPLY_STORE_UNLOCK
        }
        Reply::Unlocked => opcode::REPLY_UNLOCK,
        Reply::Deleted(rsn) => {
            out.put_u64(rsn.0);
            opcode::REPLY_DELETE
        }
        Reply::Appended(record) => {
            if *record != Image::default() {
                image(record, out);
            }
            opcode::REPLY_CONDITIONAL_APPEND
        }
        Reply::Removed => opcode::REPLY_REMOVE_TRIGGER,
        Reply::Redirect(dmaster) => {
            out.put_u32(dmaster.0);
            opcode::REPLY_REDIRECT
        }
        Reply::Dmaster { image: record, stay_ms } => {
            image(record, out);
            out.put_u32(*stay_ms);
            opcode::REPLY_DMASTER
        }
        Reply::Parked => opcode::REPLY_PARKED,
        Reply::Error(failure) => {
            out.put_u32(failure.status.0);
            bytes(failure.message.as_bytes(), out);
            bytes(&failure.obstacle, out);
            opcode::REPLY_ERROR
        }
    }
}

fn upkeep(upkeep: &Upkeep, out: &mut BytesMut) -> u32 {
    match upkeep {
        Upkeep::Revoke(key) => {
            bytes(key, out);
            opcode::REVOKE
        }
        Upkeep::Revoked { key, used } => {
            bytes(key, out);
            out.put_u8(u8::from(*used));
            opcode::REVOKED
        }
        Upkeep::Forget(batch) => {
            entries(batch, out, rsn);
            opcode::FORGET
        }
        Upkeep::Forgotten(kept) => {
            out.put_u32(kept.len() as u32);
            kept.iter().for_each(|&position| out.put_u32(position));
            opcode::FORGOTTEN
        }
        Upkeep::Purge(batch) => {
            entries(batch, out, rsn);
            opcode::PURGE
        }
    }
}

fn recovery(recovery: &Recovery, out: &mut BytesMut) -> u32 {
    match recovery {
        Recovery::Frozen { generation, floor, map } => {
            out.put_u64(*generation);
            out.put_u64(floor.0);
            bytes(map, out);
            opcode::FROZEN
        }
        Recovery::Claims(batch) => {
            entries(batch, out, |(), _| {});
            opcode::CLAIMS
        }
        Recovery::Offers(batch) => {
            entries(batch, out, image);
            opcode::OFFERS
        }
        Recovery::Offered(doubts) => {
            entries(doubts, out, |(), _| {});
            opcode::OFFERED
        }
        Recovery::Stored => opcode::STORED,
        Recovery::Recovered(bases) => {
            entries(bases, out, rsn);
            opcode::RECOVERED
        }
    }
}

fn session(session: &Session, out: &mut BytesMut) -> u32 {
    match session {
        Session::Hello { version } => {
            out.put_u32(*version);
            opcode::HELLO
        }
        Session::Welcome(welcome) => {
            out.put_u32(welcome.version);
            out.put_u64(welcome.client.0);
            out.put_u64(welcome.now.0);
            out.put_u32(welcome.layout);
            out.put_u32(welcome.seat);
            bytes(&welcome.ltdb, out);
            out.put_u32(welcome.persistent.len() as u32);
            welcome.persistent.iter().for_each(|db| out.put_u64(db.0));
            opcode::WELCOME
        }
        Session::Attach(name) => {
            bytes(name.as_bytes(), out);
            opcode::ATTACH
        }
        Session::Attached => opcode::ATTACHED,
        Session::Admin(json) => {
            bytes(json, out);
            opcode::ADMIN
        }
        Session::AdminReply(json) => {
            bytes(json, out);
            opcode::ADMIN_REPLY
        }
        Session::Persistent(inner) => {
            bytes(inner, out);
            opcode::PERSISTENT
        }
    }
}

fn rsn(rsn: &Rsn, out: &mut BytesMut) {
    out.put_u64(rsn.0);
}

fn bytes(bytes: &[u8], out: &mut BytesMut) {
    out.put_u32(bytes.len() as u32);
    out.put_slice(bytes);
}

/// The specification's DATALEN and DATA, then what tells the value and the pieces apart.
fn image(image: &Image, out: &mut BytesMut) {
    out.reserve(image.packed_len());
    out.put_u32(image.parts().map(<[u8]>::len).sum::<usize>() as u32);
    image.parts().for_each(|part| out.put_slice(part));
    out.put_u64(image.rsn.0);
    out.put_u64(image.base.0);
    out.put_u32(image.value.as_ref().map_or(NO_VALUE, |value| value.len() as u32));
    out.put_u32(image.pieces().count() as u32);
    image.pieces().for_each(|piece| out.put_slice(&piece.head()));
}

fn entries<T>(batch: &[Entry<T>], out: &mut BytesMut, about: impl Fn(&T, &mut BytesMut)) {
    out.put_u32(batch.len() as u32);
    for entry in batch {
        out.put_u64(entry.db.0);
        bytes(&entry.key, out);
        about(&entry.about, out);
    }
}
