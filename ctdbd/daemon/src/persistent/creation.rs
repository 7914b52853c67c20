//! What comes before a creation reaches the replica, and how a node learns the persistent names.

use ctdb_platform::storage::Marks;
use ctdb_protocol::message::{Failure, Status};
use ctdb_protocol::persistent::{Ask, Change, MAX_DATABASES, PATIENCE};
use ctdb_protocol::text::Quoted;
use ctdb_protocol::{DbId, NodeId, NodeSet, Time};
use ctdb_replica::{Asker, Event, Letter};
use ltdb::shared::now;

use super::names::Claim;
use crate::life::Life;
use crate::map::{Job, Subject};
use crate::session::invalid;

impl Life<'_> {
    /// Takes the marks that were read with the map, before the core acts on that.
    pub fn heed_marks(&mut self, Marks { names, forced, rewound }: Marks) {
        self.learn(&names);
        let (persistent, marks) = (&mut self.host.persistent, (forced, rewound.is_some()));
        if persistent.marks != marks {
            persistent.marks.clone_from(&marks);
            let (forced, rewound) = marks;
            persistent.tell(Event::Marks { forced, rewound });
        }
    }

    /// Goes on with what has waited for marks to be written.
    pub fn marked(&mut self, subject: Subject, result: Result<(), String>) {
        match (subject, result) {
            (Subject::Term(term), result) => self.host.persistent.tell(Event::Marked(term, result)),
            (Subject::Creation(db), result) => {
                for Claim { asker, ask, .. } in self.host.persistent.names.conclude(db) {
                    let marked =
                        result.clone().map_err(|why| Failure::new(Status::UNAVAILABLE, why));
                    if let Err(failure) = marked.and_then(|()| self.offer(asker, ask, 0)) {
                        self.refuse(asker, failure);
                    }
                }
            }
            (Subject::Known, Ok(())) => {}
            (Subject::Known, Err(why)) => tracing::warn!("persistent names are unmarked: {why}"),
        }
    }

    /// Refuses the creations that have waited too long, and goes on with those behind them.
    pub fn expire_claims(&mut self, now: Time) {
        let (late, still_claimed) = self.host.persistent.names.expire(now);
        for Claim { asker, awaited, .. } in late {
            let who =
                if awaited.is_empty() { "the shared storage".into() } else { awaited.to_string() };
            let why = format!("nothing was created, since {who} has yet to answer");
            self.refuse(asker, Failure::new(Status::UNAVAILABLE, why));
        }
        still_claimed.into_iter().for_each(|db| self.canvass(db));
    }

    pub(super) fn mark(&mut self, subject: Subject, marks: Marks) {
        if self.host.map.has_room() {
            self.host.map.submit(Job::Mark(subject, marks));
        } else {
            self.marked(subject, Err("the shared storage does not answer".into()));
        }
    }

    pub(super) fn claim(&mut self, asker: Asker, ask: Ask) -> Result<(), Failure> {
        ctdb_replica::check(asker, &ask)?;
        let (awaited, persistent) = (self.members(), &mut self.host.persistent);
        let unavailable = |why| Err(Failure::new(Status::UNAVAILABLE, why));
        if persistent.generation == 0 || !awaited.contains(self.host.config.node) {
            return unavailable("this node is not a member; see `ctdb status`");
        }
        // A mark stays, so none is made for a creation that is sure to fail.
        if self.host.config.persistent_dir.is_none() {
            return unavailable("this node has no `persistent_dir`; set one, and restart it");
        }
        if !persistent.names.has_room_for(asker.db) {
            let why = format!("the cluster has its limit of {MAX_DATABASES} persistent databases");
            return Err(Failure::new(Status::TOO_LARGE, why));
        }
        let claims = &mut persistent.names.claims;
        if claims.len() == MAX_DATABASES {
            return Err(Failure::new(Status::OVERFLOW, "too many creations wait; ask again later"));
        }
        claims.push(Claim {
            asker,
            ask,
            awaited,
            taken: NodeSet::EMPTY,
            deadline: now() + PATIENCE,
        });
        self.canvass(asker.db);
        Ok(())
    }

    /// Asks the members of a new generation about the creations that wait.
    pub(super) fn canvass_again(&mut self, members: NodeSet) {
        let claims = &mut self.host.persistent.names.claims;
        claims.iter_mut().for_each(|claim| claim.awaited = members);
        let claimed: Vec<_> = claims.iter().map(|claim| claim.asker.db).collect();
        claimed.into_iter().for_each(|db| self.canvass(db));
    }

    fn canvass(&mut self, db: DbId) {
        self.post(self.members(), &Letter::Claim { db });
        let taken = self.reserve(db);
        self.count(db, self.host.config.node, taken);
    }

    /// Says whether the name is taken by a temporary database, and reserves it if not.
    pub(super) fn reserve(&mut self, db: DbId) -> bool {
        let taken = self.databases.contains(db);
        if !taken {
            self.host.persistent.names.reserve(db, now());
        }
        taken
    }

    pub(super) fn count(&mut self, db: DbId, node: NodeId, taken: bool) {
        let Some(taken) = self.host.persistent.names.count(db, node, taken) else { return };
        if taken.is_empty() {
            // Even if the creation fails, since the mark may stay.
            self.learn(&[db]);
            self.post(self.members(), &Letter::Names { names: vec![db] });
            return self.mark(Subject::Creation(db), Marks { names: vec![db], ..Marks::default() });
        }
        self.host.persistent.names.release(db);
        self.post(self.members(), &Letter::Release { db });
        for Claim { asker, ask, .. } in self.host.persistent.names.conclude(db) {
            let Ask::Commit { change: Change::Create { name } } = ask else {
                unreachable!("only a creation makes a claim")
            };
            let why = format!(
                "{} has been used as a temporary database on {taken}, and a name is one or the \
                 other; choose another, or restart the daemon there first",
                Quoted(&name)
            );
            self.refuse(asker, invalid(why));
        }
    }

    /// A client may have attached one of these as temporary before this node joined. It finds out
    /// when it connects again.
    pub(super) fn learn(&mut self, names: &[DbId]) {
        self.host.persistent.names.learn(names);
        for name in names.iter().filter_map(|&db| self.databases.remove(db)) {
            let why = format!("{} was attached as temporary, and is persistent", Quoted(&name));
            self.host.note_incident(format!("{why}, so all clients must connect again"));
            self.clients.expel_all(&why);
        }
    }
}
