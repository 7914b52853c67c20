//! What the event loop passes to and from the replica.

use std::time::Duration;

use bytes::Bytes;
use ctdb_platform::storage::Marks;
use ctdb_protocol::message::{Body, Failure, Message, Reply, Request, Session, Status};
use ctdb_protocol::persistent::{Ask, Change, Wire};
use ctdb_protocol::{ClientId, DbId, NodeId, NodeSet, Time};
use ctdb_replica::format::User;
use ctdb_replica::report::{self, Standing};
use ctdb_replica::{Asker, Event, Letter, Output};
use ltdb::shared::now;

use super::pending::{self, Kind};
use crate::life::Life;
use crate::map::Subject;
use crate::session::invalid;

/// A replica that has been in one step for this long is stalled.
const STALL: Duration = Duration::from_secs(5);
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
        let user = User { id: connection.uid(), is_admin: connection.is_admin(admin_group) };
        let asker =
            Asker { client, user, db, reqid, ticket: self.host.persistent.pending.ticket() };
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
            _ => {
                if self.host.persistent.pending.cancel(client, reqid) {
                    self.host.persistent.tell(Event::Cancel(client, reqid));
                }
                return;
            }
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
        while let Ok((life, outputs)) = self.host.persistent.outputs.try_recv() {
            let is_current = life == self.host.persistent.life;
            for output in outputs {
                match output {
                    Output::Names(names) => self.publish_names(names),
                    _ if !is_current => {}
                    Output::Reply(asker, body) => {
                        if self.host.persistent.pending.remove(asker) {
                            self.reply(asker, body);
                        }
                    }
                    Output::Send(node, bytes) => self.core.send(node, envelope(bytes)),
                    Output::Mark(term, forced) => {
                        self.mark(Subject::Term(term), Marks { forced, ..Marks::default() });
                    }
                    Output::Pull { .. } => unreachable!("the keeper takes it to a peer"),
                }
            }
        }
    }

    /// Answers what a stalled replica would have answered by now.
    pub fn stand_in_for_replica(&mut self, now: Time) {
        let (node, silence) = (self.host.config.node, self.host.persistent.gauges.silence(now));
        if silence < STALL {
            return;
        }
        let why = format!(
            "the persistent copy on node {node} has waited {} s for its disk; check that disk, or \
             stop that node",
            silence.as_secs()
        );
        for pending::Request { asker, kind, .. } in self.host.persistent.pending.expire(now) {
            match kind {
                Kind::Status => self.reply(asker, report::body(&Standing::stalled(node, &why))),
                Kind::Read => self.refuse(asker, Failure::new(Status::UNAVAILABLE, &why)),
                Kind::Change => self.refuse(asker, Failure::new(Status::OUTCOME_UNKNOWN, &why)),
            }
        }
    }

    fn publish_names(&mut self, names: Vec<DbId>) {
        self.learn(&names);
        self.post(self.members(), &Letter::Names { names: names.clone() });
        // The shared storage may be newer than the databases.
        self.mark(Subject::Known, Marks { names, ..Marks::default() });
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
        // They include any name whose mark has failed, which only the running members know.
        let names = persistent.names.all();
        if !names.is_empty() {
            self.post(members, &Letter::Names { names });
        }
        self.canvass_again(members);
    }

    pub(super) fn offer(&mut self, asker: Asker, ask: Ask, weight: usize) -> Result<(), Failure> {
        if !self.host.persistent.offer(asker, ask, weight + OVERHEAD) {
            let why = "too many requests wait for this node's disk; ask again later";
            return Err(Failure::new(Status::OVERFLOW, why));
        }
        if let Some(connection) = self.clients.get(asker.client) {
            connection.is_persistent = true;
        }
        Ok(())
    }

    pub(super) fn members(&self) -> NodeSet {
        self.core.status(now()).roster.staying()
    }

    pub(super) fn post(&mut self, nodes: NodeSet, letter: &Letter) {
        let bytes = letter.to_bytes();
        nodes.iter().for_each(|node| self.core.send(node, envelope(bytes.clone())));
    }

    pub(super) fn refuse(&mut self, asker: Asker, failure: Failure) {
        self.reply(asker, Body::Reply(Reply::Error(failure)));
    }

    fn reply(&mut self, asker: Asker, body: Body) {
        self.clients.answer(asker.client, &Message::local(asker.db, asker.reqid, body));
    }
}

fn envelope(letter: Bytes) -> Message {
    Message::local(DbId(0), 0, Body::Session(Session::Persistent(letter)))
}
