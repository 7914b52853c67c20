//! Writes a message.

use bytes::{BufMut, BytesMut};

use super::body::{Body, Entry, Op, Recovery, Reply, Request, Session, Upkeep};
use super::codes::*;
use crate::ids::{DbId, Rsn, Vnn};
use crate::record::Image;

/// Where OPERATION lies in a message: after the length and the database id.
const OPERATION_OFFSET: usize = 12;

/// A message that is being appended to a buffer. Each method writes the field that it is named for.
#[must_use]
pub(super) struct Writer<'a> {
    out: &'a mut BytesMut,
    /// Where the message starts in `out`.
    start: usize,
}

impl<'a> Writer<'a> {
    /// Starts a message. Its length and its OPERATION are filled in later.
    pub fn header(out: &'a mut BytesMut, db: DbId, dest: Vnn, src: Vnn, reqid: u32) -> Self {
        Self { start: out.len(), out }.u32(0).u64(db.0).u32(0).u32(dest.0).u32(src.0).u32(reqid)
    }

    /// Fills in the message's length.
    pub fn finish(self) {
        let (length, rest) = self.out[self.start..].split_at_mut(4);
        length.copy_from_slice(&(rest.len() as u32).to_be_bytes());
    }

    pub fn body(self, body: &Body) -> Self {
        match body {
            Body::Request(request) => self.request(request),
            Body::Reply(reply) => self.reply(reply),
            Body::Cancel { key } => self.operation(CANCEL).bytes(key),
            // REQTIMEOUT is 0, because a handover waits for no lock.
            Body::RequestDmaster { dmaster, key, image } => {
                self.operation(REQUEST_DMASTER).u32(0).u32(dmaster.0).bytes(key).image(image)
            }
            Body::Upkeep(upkeep) => self.upkeep(upkeep),
            Body::Recovery(recovery) => self.recovery(recovery),
            Body::Session(session) => self.session(session),
            Body::Unknown(code) => self.operation(*code),
        }
    }

    fn request(self, request: &Request) -> Self {
        let Request { key, op, timeout_ms, wait_ms, route } = request;
        let number = |rsn: &Option<Rsn>| rsn.map(|rsn| rsn.0);
        // The leading word is the CONDITIONID or the LCKTIMEOUT.
        let (code, leading, data, argument): (_, _, Option<&[u8]>, _) = match op {
            Op::Fetch { after } => (REQ_FETCH, None, None, number(after)),
            Op::FetchLocked { lock_ms, after } => {
                (REQ_FETCH_LOCKED, Some(*lock_ms), None, number(after))
            }
            Op::StoreUnlock { value } => {
                (REQ_STORE_UNLOCK, None, Some(value.as_deref().unwrap_or_default()), None)
            }
            Op::Unlock => (REQ_UNLOCK, None, None, None),
            Op::Store { value } => (REQ_STORE, None, Some(value), None),
            Op::Delete => (REQ_DELETE, None, None, None),
            Op::Append { condition, data, checked_at } => {
                (REQ_CONDITIONAL_APPEND, Some(condition.0), Some(data), number(checked_at))
            }
            Op::Remove { condition, data, piece } => {
                (REQ_REMOVE_TRIGGER, Some(condition.0), Some(data), piece.map(u64::from))
            }
        };
        let flags = [
            (flag::ARGUMENT, argument.is_some()),
            (flag::DELETES, matches!(op, Op::StoreUnlock { value: None })),
            (flag::FULL, route.full),
            (flag::IN_DOUBT, route.in_doubt),
        ];
        let flags = flags.iter().map(|&(bit, set)| if set { bit } else { 0 }).sum();

        let this = self.operation(code).u32(*timeout_ms).each(leading, Self::u32);
        let this = this.bytes(key).each(data, Self::bytes);
        // The 2006 plan's fields end here, and ours follow.
        let this = this.u32(*wait_ms).u8(flags).u64(argument.unwrap_or(0));
        this.u64(route.client.0).u32(route.ticket).u8(route.hops).rsn(&route.known)
    }

    fn reply(self, reply: &Reply) -> Self {
        match reply {
            Reply::Fetched { image, lent } => self.operation(REPLY_FETCH).image(image).bool(*lent),
            Reply::Locked(image) => self.operation(REPLY_FETCH_LOCKED).image(image),
            Reply::Stored(rsn) => self.operation(REPLY_STORE_UNLOCK).rsn(rsn),
            Reply::Unlocked => self.operation(REPLY_UNLOCK),
            Reply::Deleted(rsn) => self.operation(REPLY_DELETE).rsn(rsn),
            Reply::Appended(image) => {
                let image = Some(image).filter(|&image| *image != Image::default());
                self.operation(REPLY_CONDITIONAL_APPEND).each(image, Self::image)
            }
            Reply::Removed => self.operation(REPLY_REMOVE_TRIGGER),
            Reply::Redirect(dmaster) => self.operation(REPLY_REDIRECT).u32(dmaster.0),
            Reply::Dmaster { image, stay_ms } => {
                self.operation(REPLY_DMASTER).image(image).u32(*stay_ms)
            }
            Reply::Parked => self.operation(REPLY_PARKED),
            Reply::Error(failure) => {
                let this = self.operation(REPLY_ERROR).u32(failure.status.0);
                this.bytes(failure.message.as_bytes()).bytes(&failure.obstacle)
            }
        }
    }

    fn upkeep(self, upkeep: &Upkeep) -> Self {
        match upkeep {
            Upkeep::Revoke(key) => self.operation(REVOKE).bytes(key),
            Upkeep::Revoked { key, used } => self.operation(REVOKED).bytes(key).bool(*used),
            Upkeep::Forget(batch) => self.operation(FORGET).batch(batch, Self::rsn),
            Upkeep::Forgotten(kept) => self.operation(FORGOTTEN).list(kept, |to, &at| to.u32(at)),
            Upkeep::Purge(batch) => self.operation(PURGE).batch(batch, Self::rsn),
        }
    }

    fn recovery(self, recovery: &Recovery) -> Self {
        match recovery {
            Recovery::Frozen { generation, floor, map } => {
                self.operation(FROZEN).u64(*generation).rsn(floor).bytes(map)
            }
            Recovery::Claims(batch) => self.operation(CLAIMS).batch(batch, |to, ()| to),
            Recovery::Offers(batch) => self.operation(OFFERS).batch(batch, Self::image),
            Recovery::Offered(batch) => self.operation(OFFERED).batch(batch, |to, ()| to),
            Recovery::Stored => self.operation(STORED),
            Recovery::Recovered(batch) => self.operation(RECOVERED).batch(batch, Self::rsn),
        }
    }

    fn session(self, session: &Session) -> Self {
        match session {
            Session::Hello { version } => self.operation(HELLO).u32(*version),
            Session::Welcome(welcome) => {
                let this = self.operation(WELCOME).u32(welcome.version).u64(welcome.client.0);
                let this = this.u64(welcome.now.0).u32(welcome.layout).u32(welcome.seat);
                this.bytes(&welcome.ltdb).list(&welcome.persistent, |to, db| to.u64(db.0))
            }
            Session::Attach(name) => self.operation(ATTACH).bytes(name.as_bytes()),
            Session::Attached => self.operation(ATTACHED),
            Session::Admin(json) => self.operation(ADMIN).bytes(json),
            Session::AdminReply(json) => self.operation(ADMIN_REPLY).bytes(json),
            Session::Persistent(inner) => self.operation(PERSISTENT).bytes(inner),
        }
    }

    /// Writes the 2006 plan's DATALEN and DATA, and then the fields that tell the value and the
    /// pieces in DATA apart.
    fn image(self, image: &Image) -> Self {
        self.out.reserve(image.packed_len());
        let data_len = image.parts().map(<[u8]>::len).sum::<usize>() as u32;
        let value_len = image.value.as_ref().map_or(NO_VALUE, |value| value.len() as u32);
        let this = self.u32(data_len).each(image.parts(), Self::raw);
        let this = this.rsn(&image.rsn).rsn(&image.base).u32(value_len);
        this.u32(image.pieces().count() as u32).each(image.pieces(), |to, it| to.raw(&it.head()))
    }

    fn batch<T>(self, batch: &[Entry<T>], about: impl Fn(Self, &T) -> Self) -> Self {
        self.list(batch, |to, entry| about(to.u64(entry.db.0).bytes(&entry.key), &entry.about))
    }

    /// Writes a count, and then the items.
    fn list<T>(self, items: &[T], write: impl Fn(Self, &T) -> Self) -> Self {
        self.u32(items.len() as u32).each(items, write)
    }

    /// Writes the items with no count. An `Option` gives a field that only some messages have.
    fn each<I: IntoIterator>(self, items: I, write: impl Fn(Self, I::Item) -> Self) -> Self {
        items.into_iter().fold(self, write)
    }

    /// Fills in the header's OPERATION.
    fn operation(self, code: u32) -> Self {
        self.out[self.start + OPERATION_OFFSET..][..4].copy_from_slice(&code.to_be_bytes());
        self
    }

    /// Writes a length, and then the bytes.
    fn bytes(self, bytes: &[u8]) -> Self {
        self.u32(bytes.len() as u32).raw(bytes)
    }

    fn rsn(self, rsn: &Rsn) -> Self {
        self.u64(rsn.0)
    }

    fn bool(self, value: bool) -> Self {
        self.u8(value.into())
    }

    fn u8(self, number: u8) -> Self {
        self.raw(&[number])
    }

    fn u32(self, number: u32) -> Self {
        self.raw(&number.to_be_bytes())
    }

    fn u64(self, number: u64) -> Self {
        self.raw(&number.to_be_bytes())
    }

    #[inline]
    fn raw(self, bytes: &[u8]) -> Self {
        self.out.put_slice(bytes);
        self
    }
}
