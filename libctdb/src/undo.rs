//! Takes back a lock or a piece that the program will never be told of.
//!
//! One request does that, the protocol's *undo*, and needs no further help from this process. A
//! daemon of release 0.1.0 does not know it. So an [`Undo`] also follows the answers, whichever
//! thread reads them, and releases the grant by ordinary requests if it has to.

use bytes::Bytes;
use ctdb_protocol::message::{Body, Message, Op, Reply, Request, Route};
use ctdb_protocol::{ClientId, ConditionId, DbId};

use crate::per_thread;

pub struct Undo {
    pub client: ClientId,
    pub db: DbId,
    pub key: Bytes,
    /// The ticket of the lock or piece.
    pub ticket: u32,
    /// The condition and data of an append.
    pub piece: Option<(ConditionId, Bytes)>,
    pub awaits: Awaits,
}

/// The request whose answer comes next.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Awaits {
    /// The request that may be granted.
    Grant,
    /// A request that was made under the record's lock, and keeps it.
    Recheck,
    /// The undo of a piece that is known to be granted.
    Undo,
    /// A fetch, which shows whether an ordinary remove would take the right piece.
    Record,
    /// The last request.
    Release,
}

impl Undo {
    /// The undo, as a request to the daemon.
    pub fn request(&self) -> Message {
        let data = self.piece.as_ref().map(|(id, data)| [&id.0.to_be_bytes(), &data[..]].concat());
        let (data, piece) = (data.unwrap_or_default().into(), Some(self.ticket));
        self.message(per_thread::ticket(), Op::Remove { condition: ConditionId::UNDO, data, piece })
    }

    /// Takes the awaited answer, and returns the next request if one is needed.
    pub fn advance(&mut self, answer: &Body) -> Option<Message> {
        let Body::Reply(reply) = answer else { return None };
        match (std::mem::replace(&mut self.awaits, Awaits::Release), reply) {
            (Awaits::Recheck, _) | (Awaits::Grant, Reply::Locked(_)) => {
                Some(self.message(self.ticket, Op::Unlock))
            }
            (Awaits::Grant, Reply::Appended(_)) => {
                self.awaits = Awaits::Undo;
                Some(self.request())
            }
            (Awaits::Undo, Reply::Error(_)) => {
                self.awaits = Awaits::Record;
                Some(self.message(per_thread::ticket(), Op::Fetch { after: None }))
            }
            (Awaits::Record, Reply::Fetched { image, .. }) => {
                let (condition, data) = self.piece.clone()?;
                let record = ltdb::Record { pieces: &image.pieces, ..ltdb::Record::default() };
                let find =
                    |ticket| ltdb::find_piece(&record, self.client, condition, &data, ticket);
                // An ordinary remove takes the oldest match, which must be as good as this piece.
                let is_safe = find(Some(self.ticket)).is_some() && find(None)?.0.data == data;
                let remove = Op::Remove { condition, data, piece: None };
                is_safe.then(|| self.message(per_thread::ticket(), remove))
            }
            _ => None,
        }
    }

    fn message(&self, reqid: u32, op: Op) -> Message {
        let (key, route) = (self.key.clone(), Route::default());
        let request = Request { key, op, timeout_ms: 0, wait_ms: 0, route };
        Message::local(self.db, reqid, Body::Request(request))
    }
}

#[cfg(test)]
mod tests {
    use ctdb_protocol::message::Status;
    use ctdb_protocol::{Image, Piece, Pieces, Rsn};

    use super::*;

    const OWNER: ClientId = ClientId(1);
    const RANGE: ConditionId = ConditionId::BYTE_RANGE;

    /// Whether the piece with ticket 2 is removed, if the daemon lacks undos and the record has
    /// these pieces, each given by its ticket and whether it is an exclusive lock.
    fn removes_beside(pieces: &[(u32, bool)]) -> bool {
        let data = |exclusive| [&[0; 24][..], &[u8::from(exclusive)]].concat();
        let (db, key, piece) = (DbId(7), Bytes::new(), Some((RANGE, data(false).into())));
        let mut undo = Undo { client: OWNER, db, key, ticket: 2, piece, awaits: Awaits::Grant };
        for reply in [Reply::Appended(Image::default()), Reply::Error(Status::NOT_HELD.into())] {
            assert!(undo.advance(&Body::Reply(reply)).is_some());
        }
        let pack = |&(ticket, exclusive): &(u32, bool)| {
            let data = &data(exclusive);
            Pieces::pack([Piece { owner: OWNER, rsn: Rsn(1), ticket, condition: RANGE, data }])
        };
        let image = Image { pieces: pieces.iter().flat_map(pack).collect(), ..Image::default() };
        undo.advance(&Body::Reply(Reply::Fetched { image, lent: false })).is_some()
    }

    #[test]
    fn an_old_daemon_gets_an_ordinary_remove_unless_that_would_take_another_piece() {
        assert!(removes_beside(&[(2, false)]));
        assert!(removes_beside(&[(1, false), (2, false)]));
        assert!(!removes_beside(&[(1, true), (2, false)]));
        assert!(!removes_beside(&[(3, false)]));
    }
}
