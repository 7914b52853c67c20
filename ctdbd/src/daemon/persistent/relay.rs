//! What the event loop passes to and from the replica.

use bytes::Bytes;
use ctdb_protocol::message::{Body, Failure, Message, Reply, Request, Session, Status};
use ctdb_protocol::persistent::{Ask, Change, MAX_DATABASES, Wire};
use ctdb_protocol::text::Quoted;
use ctdb_protocol::{ClientId, DbId, NodeId, NodeSet, Time};
use ltdb::shared::now;

use super::names::Claim;
use crate::daemon::life::Life;
use crate::daemon::session::invalid;
use crate::persistent::format::User;
use crate::persistent::{self, Asker, Event, Letter, Output};

/// What a request weighs beside its bytes.
const OVERHEAD: usize = 1024;

impl Life<'_> {
    /// Tells the replica and the bypass of any change to the generation or the lease.
    #[inline]
    pub fn follow_core(&mut self) {
        let (generation, lease) = self.core.tenure();
        if generation != self.host.persistent.generation {
            self.change_generation(generation);
        }
        if lease != self.host.persistent.lease {
            self.host.persistent.show_lease(lease);
        }
    }

    /// Takes a client's message about a persistent database.
    pub fn ask_replica(&mut self, client: ClientId, Message { db, reqid, body, .. }: Message) {
        let admin_group = self.host.admin_group;
        let Some(connection) = self.clients.get(client) else { return };
        connection.is_persistent = true;
        let user = User { id: connection.uid(), is_admin: connection.is_admin(admin_group) };
        let asker = Asker { client, user, db, reqid };
        let (weight, ask) = match body {
            Body::Request(Request { key, op, wait_ms, .. }) => {
                let mut weight = key.len();
                op.map(|data| weight += data.len());
                (weight, Ask::for_op(key, op, wait_ms).map_err(invalid))
            }
            Body::Session(Session::Persistent(bytes)) => {
                let unreadable =
                    |why| invalid(format!("the daemon cannot read this request: {why}"));
                (bytes.len(), Ask::from_bytes(bytes).map_err(unreadable))
            }
            _ => return self.host.persistent.tell(Event::Cancel(client, reqid)),
        };
        let taken = ask.and_then(|ask| match ask {
            Ask::Commit { change: Change::Create { .. } }
                if self.host.config.mirror_peers.is_empty() =>
            {
                self.claim(asker, ask)
            }
            ask => self.offer(asker, ask, weight),
        });
        if let Err(failure) = taken {
            self.refuse(asker, failure);
        }
    }

    /// Takes a letter from another member.
    pub fn handle_letter(&mut self, from: NodeId, bytes: Bytes) {
        self.follow_core();
        match Letter::from_bytes(bytes) {
            Ok(Letter::Replica { generation, round, note }) => {
                self.host.persistent.tell(Event::Note { from, generation, round, note });
            }
            Ok(Letter::Names { names }) => self.learn(&names),
            Ok(Letter::Claim { db }) => {
                let taken = self.reserve(db);
                self.post(NodeSet::only(from), &Letter::Claimed { db, taken });
            }
            Ok(Letter::Claimed { db, taken }) => self.count(db, from, taken),
            Ok(Letter::Release { db }) => self.host.persistent.names.release(db),
            Err(error) => tracing::warn!("ignored a message from node {from}: {error}"),
        }
    }

    /// Carries out what the replica has asked for.
    pub fn hear_replica(&mut self) {
        while let Ok((life, output)) = self.host.persistent.outputs.try_recv() {
            match output {
                Output::Names(names) => {
                    self.learn(&names);
                    self.host.persistent.names.own.clone_from(&names);
                    self.post(self.members(), &Letter::Names { names });
                }
                _ if life != self.host.persistent.life => {}
                Output::Reply(client, message) => self.clients.answer(client, &message),
                Output::Send(node, bytes) => self.core.send(node, envelope(bytes)),
                Output::Pull { .. } => unreachable!("the keeper takes it to a peer"),
            }
        }
    }

    #[cold]
    fn change_generation(&mut self, generation: u64) {
        let status = self.core.status(now());
        let (members, listed) = (status.roster.staying(), status.nodes.keys().copied().collect());
        let persistent = &mut self.host.persistent;
        // The replica must not take the lease of the last generation for one of this.
        persistent.show_lease(Time::ZERO);
        persistent.generation = generation;
        persistent.tell(Event::Generation { generation, members, listed });
        // These go ahead of the recovery's last message, so no member serves before it has them.
        let names = persistent.names.own.clone();
        if !names.is_empty() {
            self.post(members, &Letter::Names { names });
        }
        for claim in &mut self.host.persistent.names.claims {
            claim.awaited = members;
        }
        let claimed: Vec<_> =
            self.host.persistent.names.claims.iter().map(|it| it.asker.db).collect();
        claimed.into_iter().for_each(|db| self.canvass(db));
    }

    fn offer(&mut self, asker: Asker, ask: Ask, weight: usize) -> Result<(), Failure> {
        let why = "too many requests wait for this node's disk; ask again later";
        let is_taken = self.host.persistent.offer(Event::Ask(asker, ask), weight + OVERHEAD);
        if is_taken { Ok(()) } else { Err(Failure::new(Status::OVERFLOW, why)) }
    }

    fn claim(&mut self, asker: Asker, ask: Ask) -> Result<(), Failure> {
        persistent::check(asker, &ask)?;
        let (awaited, claims) = (self.members(), &mut self.host.persistent.names.claims);
        if self.host.persistent.generation == 0 || !awaited.contains(self.host.config.node) {
            return Err(Failure::new(
                Status::UNAVAILABLE,
                "this node is not a member; see `ctdb status`",
            ));
        }
        if claims.len() == MAX_DATABASES {
            return Err(Failure::new(Status::OVERFLOW, "too many creations wait; ask again later"));
        }
        claims.push(Claim { asker, ask, awaited, taken: NodeSet::EMPTY });
        self.canvass(asker.db);
        Ok(())
    }

    fn canvass(&mut self, db: DbId) {
        self.post(self.members(), &Letter::Claim { db });
        let taken = self.reserve(db);
        self.count(db, self.host.config.node, taken);
    }

    /// Says whether the name is taken by a temporary database, and reserves it if not.
    fn reserve(&mut self, db: DbId) -> bool {
        let taken = self.databases.contains(db);
        if !taken {
            self.host.persistent.names.reserve(db, now());
        }
        taken
    }

    fn count(&mut self, db: DbId, node: NodeId, taken: bool) {
        for Claim { asker, ask, taken, .. } in self.host.persistent.names.count(db, node, taken) {
            let offered = match &ask {
                Ask::Commit { change: Change::Create { name } } if !taken.is_empty() => {
                    self.host.persistent.names.release(asker.db);
                    self.post(self.members(), &Letter::Release { db: asker.db });
                    Err(invalid(format!(
                        "{} has been used as a temporary database on {taken}, and a name is one or \
                         the other; choose another, or restart the daemon there first",
                        Quoted(name)
                    )))
                }
                _ => self.offer(asker, ask, 0),
            };
            if let Err(failure) = offered {
                self.refuse(asker, failure);
            }
        }
    }

    /// A client may have attached one of these as temporary before this node joined. It finds out
    /// when it connects again.
    fn learn(&mut self, names: &[DbId]) {
        self.host.persistent.names.learn(names);
        for name in names.iter().filter_map(|&db| self.databases.remove(db)) {
            let why = format!("{} was attached as temporary, and is persistent", Quoted(&name));
            self.host.note_incident(format!("{why}, so all clients must connect again"));
            self.clients.expel_all(&why);
        }
    }

    fn members(&self) -> NodeSet {
        self.core.status(now()).roster.staying()
    }

    fn post(&mut self, nodes: NodeSet, letter: &Letter) {
        let bytes = letter.to_bytes();
        nodes.iter().for_each(|node| self.core.send(node, envelope(bytes.clone())));
    }

    fn refuse(&mut self, asker: Asker, failure: Failure) {
        let body = Body::Reply(Reply::Error(failure));
        self.clients.answer(asker.client, &Message::local(asker.db, asker.reqid, body));
    }
}

fn envelope(letter: Bytes) -> Message {
    Message::local(DbId(0), 0, Body::Session(Session::Persistent(letter)))
}
