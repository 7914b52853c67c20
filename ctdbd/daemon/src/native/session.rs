//! Interprets a client's messages: answers HELLO and ATTACH, and turns the rest into requests.

use bytes::Bytes;
use ctdb_core::{Access, AttachError, DbKind};
use ctdb_protocol::data::DataRequest;
use ctdb_protocol::message::{Body, Failure, Message, Op, Session, Status, Welcome};
use ctdb_protocol::persistent::{PersistentReply, Wire};
use ctdb_protocol::wire::VERSION;
use ctdb_protocol::{ClientId, Rsn, Time};
use ltdb::Trays;
use ltdb::shared::LAYOUT;

use super::connection::Connection;
use super::server::Server;
use crate::clients::{AdminRequest, ReplyTo, Request, invalid};
use crate::core::Core;
use crate::persistent::ReplicaHandle;

/// Returns the request that `message` makes of another part, or else queues the answer itself.
#[inline]
pub fn handle_message(
    server: &mut Server,
    core: &mut Core,
    replica: &ReplicaHandle,
    now: Time,
    client: ClientId,
    mut message: Message,
) -> Option<Request> {
    // These RSNs stand for checkouts. A watch from any other that no record has ends at once too.
    if let Body::Request(request) = &mut message.body
        && Access::of(&request.op).is_some()
    {
        request.op = Op::Fetch { after: Some(Rsn(u64::MAX)) };
    }
    let connection = server.connection(client)?;
    let user = connection.user;
    let reply_to = ReplyTo { client, db: message.db, reqid: message.reqid };
    let data = DataRequest::of(&message.body);
    let answer = match message.body {
        Body::Session(Session::Hello { version }) if !connection.greeted => {
            let ltdb = server.ltdb_path();
            let connection = server.connection(client)?;
            let welcome = greet(connection, ltdb, core, now, version);
            // Only clients with a slot get trays, which bounds the daemon's mappings.
            if connection.has_client_slot && message.db == Trays::LAYOUT {
                connection.socket.offer_trays();
            }
            welcome
        }
        _ if !connection.greeted => Err(invalid("a client's first message must be HELLO")),
        Body::Request(_) | Body::Cancel { .. }
            if !core.catalog().persistent().contains(message.db) =>
        {
            return Some(Request::Temporary(message));
        }
        _ if data.as_ref().is_some_and(|it| !it.is_persistent()) => {
            // The name may have become persistent while the client's daemon was away.
            let is_persistent = core.catalog().persistent().contains(message.db);
            match data {
                Some(DataRequest::List { .. }) if is_persistent => {
                    return Some(Request::Persistent(user, message));
                }
                Some(DataRequest::Watch { .. }) if is_persistent => {
                    Err(invalid("the database has become persistent: attach it again"))
                }
                _ => return Some(Request::Temporary(message)),
            }
        }
        Body::Request(_) | Body::Cancel { .. } | Body::Session(Session::Persistent(_)) => {
            return Some(Request::Persistent(user, message));
        }
        Body::Session(Session::Admin(json)) => {
            return Some(Request::Admin(AdminRequest { reply_to, user, json }));
        }
        Body::Session(Session::Attach(name)) => {
            replica.check_attach(&name).and_then(|()| attach(core, now, client, name))
        }
        Body::Session(Session::Hello { .. }) => Err(invalid("HELLO may come only once")),
        Body::Unknown(code) => {
            Err(invalid(format!("this daemon does not know operation {code}; upgrade it")))
        }
        _ => Err(invalid("only daemons may send this message")),
    };
    let (_, reply) = match answer {
        Ok(session) => reply_to.reply(Body::Session(session)),
        Err(failure) => reply_to.refuse(failure),
    };
    server.send(client, &reply);
    None
}

fn greet(
    connection: &mut Connection,
    ltdb: Bytes,
    core: &mut Core,
    now: Time,
    version: u32,
) -> Result<Session, Failure> {
    if version == 0 {
        return Err(invalid(format!("there is no version 0; this daemon speaks {VERSION}")));
    }
    // Without a pidfd the daemon would miss the process's death, so it must stay out of the LTDB.
    let slot = connection.process.and_then(|_| core.store_mut().assign_client_slot(connection.id));
    (connection.greeted, connection.has_client_slot) = (true, slot.is_some());
    Ok(Session::Welcome(Welcome {
        version: version.min(VERSION),
        client: connection.id,
        now,
        layout: LAYOUT,
        seat: slot.unwrap_or_default(),
        ltdb: if slot.is_some() { ltdb } else { Bytes::new() },
        persistent: core.catalog().persistent().all(),
    }))
}

fn attach(core: &mut Core, now: Time, client: ClientId, name: String) -> Result<Session, Failure> {
    match core.handle_attach(now, client, name) {
        Ok(DbKind::Temporary) => Ok(Session::Attached),
        Ok(DbKind::Persistent) => Ok(Session::Persistent(PersistentReply::Attached.to_bytes())),
        Err(error @ AttachError::TooMany) => {
            Err(Failure::new(Status::TOO_LARGE, error.to_string()))
        }
        Err(error @ (AttachError::BadName(_) | AttachError::SameId { .. })) => {
            Err(invalid(error.to_string()))
        }
    }
}
