//! Sorts a client's messages: requests go to the core, and the daemon answers the rest.

use std::os::unix::ffi::OsStrExt;

use bytes::Bytes;
use ctdb_protocol::limits::MAX_DB_NAME;
use ctdb_protocol::message::{Body, Failure, Message, Reply, Session, Status, Welcome};
use ctdb_protocol::persistent::{Answer, Wire};
use ctdb_protocol::text::Quoted;
use ctdb_protocol::wire::VERSION;
use ctdb_protocol::{ClientId, DbId, FastMap, Time};
use ltdb::shared::LAYOUT;

use super::clients::Clients;
use super::life::Life;

/// The most databases that may be attached on one node.
const MAX_DATABASES: usize = 4096;

/// Whom to answer.
#[derive(Clone, Copy)]
pub struct Asker {
    pub client: ClientId,
    db: DbId,
    reqid: u32,
}

impl Asker {
    pub fn answer(self, answer: Result<Session, Failure>, clients: &mut Clients) {
        let body = answer.map_or_else(|failure| Body::Reply(Reply::Error(failure)), Body::Session);
        clients.answer(self.client, &Message::local(self.db, self.reqid, body));
    }
}

pub fn invalid(why: impl Into<String>) -> Failure {
    Failure::new(Status::INVALID, why)
}

impl Life<'_> {
    pub fn handle_message(&mut self, now: Time, client: ClientId, message: Message) {
        let Some(connection) = self.clients.get(client) else { return };
        let asker = Asker { client, db: message.db, reqid: message.reqid };
        let (names, db) = (&self.host.persistent.names, message.db);
        let answer = match (connection.greeted, message.body) {
            (true, body @ (Body::Request(_) | Body::Cancel { .. })) if !names.contains(db) => {
                if let Body::Request(request) = &body
                    && let Some(weight) = self.meter.sample()
                {
                    self.hot_keys.add(message.db, &request.key, weight);
                    if request.wait_ms == 0 {
                        self.meter.start(now, client, message.reqid, weight);
                    }
                }
                return self.core.handle_client(now, client, Message { body, ..message });
            }
            (
                true,
                body @ (Body::Request(_)
                | Body::Cancel { .. }
                | Body::Session(Session::Persistent(_))),
            ) => return self.ask_replica(client, Message { body, ..message }),
            (false, Body::Session(Session::Hello { version })) => self.greet(now, client, version),
            (false, _) => Err(invalid("a client's first message must be HELLO")),
            (_, Body::Session(Session::Hello { .. })) => Err(invalid("HELLO may come only once")),
            (_, Body::Session(Session::Attach(name)))
                if names.is_reserved(DbId::of(&name), now) =>
            {
                Ok(Session::Persistent(Answer::Attached.to_bytes()))
            }
            (_, Body::Session(Session::Attach(name))) => {
                self.databases.attach(name.clone()).inspect(|_| self.announce_name(now, name))
            }
            (_, Body::Session(Session::Admin(json))) => match self.command(now, asker, &json) {
                Ok(None) => return,
                Ok(Some(answer)) => Ok(answer),
                Err(failure) => Err(failure),
            },
            (_, Body::Unknown(code)) => {
                Err(invalid(format!("this daemon does not know operation {code}; upgrade it")))
            }
            _ => Err(invalid("only daemons may send this message")),
        };
        asker.answer(answer, &mut self.clients);
    }

    fn greet(&mut self, now: Time, client: ClientId, version: u32) -> Result<Session, Failure> {
        if version == 0 {
            return Err(invalid(format!("there is no version 0; this daemon speaks {VERSION}")));
        }
        let connection = self.clients.get(client).expect("its message is being handled");
        // A process whose death we would not hear of must stay out of the LTDB.
        let seat = connection.process.and_then(|_| self.core.store_mut().seat(client));
        (connection.greeted, connection.seated) = (true, seat.is_some());
        let ltdb = seat.map(|_| Bytes::copy_from_slice(self.ltdb.as_os_str().as_bytes()));
        Ok(Session::Welcome(Welcome {
            version: version.min(VERSION),
            client,
            now,
            layout: LAYOUT,
            seat: seat.unwrap_or_default(),
            ltdb: ltdb.unwrap_or_default(),
            persistent: self.host.persistent.names.all(),
        }))
    }
}

/// The names of the databases that this node's clients have attached.
#[derive(Default)]
pub struct Databases(FastMap<DbId, String>);

impl Databases {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn contains(&self, db: DbId) -> bool {
        self.0.contains_key(&db)
    }

    pub fn remove(&mut self, db: DbId) -> Option<String> {
        self.0.remove(&db)
    }

    fn attach(&mut self, name: String) -> Result<Session, Failure> {
        let (id, quoted) = (DbId::of(&name), Quoted(&name));
        if !(1..=MAX_DB_NAME).contains(&name.len()) || name.contains(char::is_control) {
            return Err(invalid(format!(
                "{quoted} is no database name, which has 1 to {MAX_DB_NAME} bytes and no control \
                 characters"
            )));
        }
        match self.0.get(&id) {
            Some(known) if *known == name => {}
            Some(known) => {
                let known = Quoted(known);
                return Err(invalid(format!(
                    "{quoted} has the id of {known}; choose another name"
                )));
            }
            None if self.len() == MAX_DATABASES => {
                let why =
                    format!("this node has its limit of {MAX_DATABASES} databases; reuse one");
                return Err(Failure::new(Status::TOO_LARGE, why));
            }
            None => drop(self.0.insert(id, name)),
        }
        Ok(Session::Attached)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_with_the_id_of_another_is_refused() {
        let mut databases = Databases::default();
        databases.0.insert(DbId::of("late"), "early".into());
        assert!(databases.attach("late".into()).unwrap_err().message.contains("\"early\""));
    }

    #[test]
    fn a_full_table_takes_known_names_only() {
        let mut databases = Databases::default();
        (0..MAX_DATABASES).for_each(|n| drop(databases.attach(n.to_string()).unwrap()));
        assert_eq!(databases.attach("new".into()).unwrap_err().status, Status::TOO_LARGE);
        assert_eq!(databases.attach("0".into()), Ok(Session::Attached));
    }
}
